"""The one decorator for compiled code, and a disk cache that cannot go stale."""

import functools
import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

_HERE = Path(__file__).parent
_SIBLING = re.compile(r"^from fastrwa\.kernels(?:\.(\w+) import| import ([\w, ]+))", re.MULTILINE)

# Fused multiply-adds and reordered sums let loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}


@functools.cache
def _fingerprint(path: Path) -> str:
    """A hash of a module and of every kernel module that it imports, directly or not.

    Numba looks only at the file of the function itself, so it would miss an edit to a callee.
    """
    source = path.read_bytes()
    digest = hashlib.sha256(source + numba.__version__.encode())
    for module, modules in _SIBLING.findall(source.decode()):
        for name in (module or modules).split(","):
            digest.update(_fingerprint(_HERE / f"{name.strip()}.py").encode())
    return digest.hexdigest()[:16]


def _private_temporary_folder() -> Path | None:
    """A folder that no other user can write to, since cached code is executed."""
    try:
        owner = os.getuid() if hasattr(os, "getuid") else None
        folder = Path(tempfile.gettempdir()) / f"fastrwa-{owner}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    trusted = owner is None or (status.st_uid == owner and not status.st_mode & 0o022)
    return folder if trusted and stat.S_ISDIR(status.st_mode) else None


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _preferred_folders() -> list[Path]:
    chosen = os.environ.get("FASTRWA_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen) / "fastrwa"]
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return [
        _HERE / "__pycache__",
        *([user / "fastrwa"] if user.is_absolute() and user.parent.is_dir() else []),
    ]


@functools.cache
def cache_folder() -> Path | None:
    """Where newly compiled kernels are saved, or None if nowhere can be written."""
    for folder in _preferred_folders():
        if _writable(folder):
            return folder
    return _private_temporary_folder()


class _Cache(caching._Cache):
    """One file per function, signature, processor and source fingerprint.

    Files are replaced atomically and there is no index, so processes that compile at once cannot
    confuse each other. A read-only folder is still read.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._enabled = True
        # Only the (de)serialisation is wanted; the constructor would demand a writable folder.
        self._format = caching.CompileResultCacheImpl.__new__(caching.CompileResultCacheImpl)

    @property
    def cache_path(self) -> str:
        return str(cache_folder())

    def _name(self, signature: Any, codegen: Any) -> str:
        source = Path(self._function.__code__.co_filename)
        key = repr((str(signature), codegen.magic_tuple(), sys.version, _fingerprint(source)))
        return f"{source.stem}.{self._function.__name__}.{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if not self._enabled:
            return None
        target_context.refresh()
        name = self._name(numba.core.sigutils.normalize_signature(sig)[0], target_context.codegen())
        for folder in filter(None, [*_preferred_folders(), cache_folder()]):
            try:
                payload = pickle.loads((folder / name).read_bytes())
            except Exception:  # absent or damaged: compile again
                continue
            return self._format.rebuild(target_context, payload)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        folder = cache_folder()
        if not self._enabled or folder is None or data.library.has_dynamic_globals:
            return
        name = self._name(numba.core.sigutils.normalize_signature(sig)[0], data.codegen)
        partial = folder / f"{name}.{os.urandom(6).hex()}"
        try:
            partial.write_bytes(numba.core.serialize.dumps(self._format.reduce(data)))
            partial.replace(folder / name)
        except OSError:  # a full disk costs a later compilation, not this result
            partial.unlink(missing_ok=True)

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def flush(self) -> None:
        """Nothing is held in memory."""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        compiled._cache = _Cache(function)
    return compiled
