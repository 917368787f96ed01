"""How much memory this process may use, and how it gets it."""

import contextlib
import functools
import os
import sys
from pathlib import Path

import numpy as np

_GROUPS = Path("/sys/fs/cgroup")
_REUSED_BYTES = 2**24


@functools.cache
def reuse_freed_memory() -> None:
    """Keep glibc from giving every batch's temporary arrays back to the system, which can double their cost.

    It holds on to twice the largest block that has been freed, so freeing one untouched block is enough.
    """
    np.empty(_REUSED_BYTES, np.uint8)


def usable_bytes() -> int:
    """The machine's memory, or less under `ulimit -v`, in a container or in a cluster's job."""
    return min(_installed(), *_address_space(), *_group_limits(), sys.maxsize)


def _installed() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    import psutil

    return psutil.virtual_memory().total


def _address_space() -> list[int]:
    try:
        import resource
    except ImportError:  # on Windows
        return []
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return [] if limit == resource.RLIM_INFINITY else [limit]


def _group_limits() -> list[int]:
    """Those of this process's control group on Linux, and of the groups above it."""
    limits = []
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controller, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            for folder in (Path(group), *Path(group).parents) if name else ():
                with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
                    limits.append(int(Path(f"{_GROUPS / controller}{folder}/{name}").read_text(encoding="ascii")))
    return limits


def spoken_bytes(count: float) -> str:
    count = min(count, 10**60)  # a whole number beyond this may not fit a float
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5 or unit == "PB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"
