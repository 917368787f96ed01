"""Which fastrwa this is, so that the numbers of two releases never meet in one file."""

import functools
import hashlib
import importlib.metadata
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

_UNKNOWN = "unknown"


class Release(NamedTuple):
    version: str
    source: str  # a hash, since two checkouts can have one version

    def __str__(self) -> str:
        return f"fastrwa {self.version} (source {self.source})"


def version() -> str:
    try:
        return importlib.metadata.version("fastrwa")
    except importlib.metadata.PackageNotFoundError:
        return _UNKNOWN


@functools.cache
def this_release() -> Release:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(package.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return Release(version(), digest.hexdigest()[:12])


def call_in_release(expected: Release, function: Callable[..., Any], *arguments: Any) -> Any:
    """What a worker is sent. A release that lacks this check cannot even unpickle the call."""
    here = this_release()
    if here.source != expected.source or len({here.version, expected.version} - {_UNKNOWN}) > 1:
        raise ImportError(f"a worker has {here}, and this run has {expected}")
    return function(*arguments)
