"""One run at a time in a folder, also on a file system that has no locks.

The lock is the system's lock on a file, which ends with its process. The file also names its holder, which is all
there is to go by where nothing can be locked. Windows cannot delete an open file, so the holder marks the file as
given up, closes it, and only then deletes it.
"""

import contextlib
import errno
import os
import platform
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import psutil

LOCK_NAME = "lock"
_GIVEN_UP = b"given up"
# A file that is given up is deleted within microseconds, unless its holder was killed just then.
_ATTEMPTS, _PAUSE_SECONDS = 20, 0.05
_held: set[Path] = set()  # the system's locks do not tell one thread of a process from another
_held_lock = threading.Lock()


class Busy(Exception):
    """Another run holds the folder."""


@contextlib.contextmanager
def locked(folder: Path, is_empty: Callable[[], bool]) -> Iterator[None]:
    """Make the folder and hold it. Afterwards it is removed, if `is_empty()` says that it has nothing to keep."""
    with _held_lock:
        if folder in _held:
            raise Busy
        _held.add(folder)
    remove = False
    try:
        with _acquire(folder) as file:
            try:
                yield
            finally:
                remove = is_empty()
                _write(file, _GIVEN_UP if remove else b"")
    finally:
        if remove:
            with contextlib.suppress(OSError):
                (folder / LOCK_NAME).unlink()
                folder.rmdir()
        _held.discard(folder)


def _acquire(folder: Path) -> IO[bytes]:
    for attempts_left in reversed(range(_ATTEMPTS)):
        folder.mkdir(exist_ok=True)
        with contextlib.ExitStack() as closing:
            file = closing.enter_context(open(folder / LOCK_NAME, "a+b", buffering=0))
            has_locks = _lock(file)
            file.seek(0)
            holder = file.read()
            if holder != _GIVEN_UP or not attempts_left:
                if not has_locks:
                    _check_holder(holder.decode(errors="replace"), folder)
                _write(file, _signature(os.getpid()).encode())
                closing.pop_all()
                break
        time.sleep(_PAUSE_SECONDS)
    return file


def _lock(file: IO[bytes]) -> bool:
    """Whether the file system has locks."""
    file.seek(0)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            # Unlike flock, this is not inherited by forked workers, which may outlive a killed run.
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            raise Busy from None
        return False
    return True


def _write(file: IO[bytes], content: bytes) -> None:
    with contextlib.suppress(OSError):  # a full disk is reported when the result is written
        file.truncate(0)
        file.write(content)


def _signature(pid: int) -> str:
    """With the time of its start, since a process's number is used again. Empty for one that has ended."""
    with contextlib.suppress(psutil.Error):
        if (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            return f"{pid} {process.create_time():.0f} {platform.node()}"
    return ""


def _check_holder(holder: str, folder: Path) -> None:
    parts = holder.split(" ", 2)
    if len(parts) < 3 or not parts[0].isdecimal():
        return
    if parts[2] != platform.node():
        warnings.warn(
            f"a run on {parts[2]} was writing {folder}, and this file system has no locks to tell whether it has "
            "ended; if it has not, stop one of the two",
            stacklevel=1,
        )
    elif holder == _signature(int(parts[0])):
        raise Busy
