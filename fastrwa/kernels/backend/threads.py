"""What calls on several cores share, and Python work on plain threads. `parallel` runs a kernel on all cores."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numba
import numpy as np
import threadpoolctl
from numba.core.compiler_lock import global_compiler_lock

from fastrwa.kernels.backend.lapack import threaded
from fastrwa.kernels.backend.memory import reuse_freed_memory

Task = TypeVar("Task")
# Workspaces are kept between calls, since first touching fresh memory costs as much as a small solve.
_MOST_KEPT_BYTES = 256 * 2**20
_CACHE_LINE = 64


class _Shared:
    """What concurrent callers share: the BLAS setting to restore, and idle workspaces."""

    def __init__(self) -> None:
        self.lock, self.pid = threading.Lock(), os.getpid()
        self.callers = 0
        self.original: list[int] = []
        self.idle: list[np.ndarray] = []


_state = _Shared()


def _shared() -> _Shared:
    global _state
    if _state.pid != os.getpid():  # a forked child inherits the lock and the count, but not their owners
        _state = _Shared()
    return _state


# Held during a fork and while BLAS is set. Reentrant, since two threads may both register the hooks.
_forking = threading.RLock()


@functools.cache
def _guard_forks() -> None:
    """Keep a child from inheriting a lock that another thread holds: Numba's, OpenBLAS's or a cached property's."""

    def before() -> None:
        global_compiler_lock.acquire()
        _forking.acquire()

    def in_parent() -> None:
        _forking.release()
        global_compiler_lock.release()

    def in_child() -> None:
        in_parent()
        if sys.version_info < (3, 12):  # later, cached properties have no lock
            modules = [vars(module) for name, module in list(sys.modules.items()) if name.startswith("fastrwa.")]
            classes = [kind for module in modules for kind in module.values() if isinstance(kind, type)]
            for member in (member for kind in classes for member in vars(kind).values()):
                if isinstance(member, functools.cached_property):
                    member.lock = threading.RLock()  # type: ignore[attr-defined]

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=before, after_in_parent=in_parent, after_in_child=in_child)


def started_layer() -> str | None:
    """The name of Numba's threading layer, if anyone has started it."""
    try:
        return numba.threading_layer()
    except ValueError:
        return None


def thread_count(threads: int | None) -> int:
    """The number asked for, or else as many as Numba would use."""
    if threads is not None:
        return threads
    allowed = numba.get_num_threads() if started_layer() else numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return min(allowed, len(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else allowed


@functools.cache
def _libraries() -> list[Any]:
    return threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers


def _set_blas(counts: Sequence[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
    for library in _libraries():
        # From 3.8, threadpoolctl ignores every other thread, the host's too, until the one that set a limit lets go.
        getattr(library, "clear_controlling_thread", lambda: None)()


@contextlib.contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Set the process's BLAS threads, and restore them when the last concurrent caller leaves."""
    _guard_forks()
    state = _shared()
    with _forking, state.lock:
        if state.callers == 0:
            state.original = [library.get_num_threads() for library in _libraries()]
            _set_blas([count] * len(state.original))
            threaded[0] = count > 1
        state.callers += 1
    try:
        yield
    finally:
        with _forking, state.lock:
            state.callers -= 1
            if state.callers == 0:
                threaded[0] = False
                _set_blas(state.original)


class workspace:
    """A context that gives (workers, at least `size`) uninitialised numbers, with each row aligned to a cache line."""

    def __init__(self, workers: int, size: int, dtype: type) -> None:
        each = np.dtype(dtype).itemsize
        row = -(-size * each // _CACHE_LINE) * _CACHE_LINE
        self._state, wanted = _shared(), workers * row
        with self._state.lock:
            memory = self._state.idle.pop() if self._state.idle else None
        if memory is None or memory.size < wanted:
            memory = np.empty(wanted + _CACHE_LINE, np.uint8)
            memory = memory[-memory.ctypes.data % _CACHE_LINE :]
        self._memory, self._rows = memory, np.ndarray((workers, row // each), dtype, memory)

    def __enter__(self) -> np.ndarray:
        return self._rows

    def __exit__(self, error: type | None, *_: object) -> None:
        """After an error a worker may still be writing, so the memory is not used again."""
        with self._state.lock:
            if not error and self._memory.size + sum(map(len, self._state.idle)) <= _MOST_KEPT_BYTES:
                self._state.idle.append(self._memory)


def run_tasks(work: Callable[[Task], None], tasks: Sequence[Task], threads: int | None, large: bool = False) -> None:
    """Call `work` on every task. An error or Ctrl-C stops all threads after their current task.

    large: the tasks' matrices are big enough for BLAS to use the cores when there is only one task.
    """
    reuse_freed_memory()
    count = thread_count(threads)
    pending = list(reversed(tasks))
    errors: list[BaseException] = []

    def drain() -> None:
        try:
            while not errors:
                try:
                    task = pending.pop()
                except IndexError:
                    return
                work(task)
        except BaseException as error:
            errors.append(error)

    alone = large and len(tasks) * 2 <= count
    helpers = [threading.Thread(target=drain) for _ in range(0 if alone else min(count, len(tasks)) - 1)]
    with blas_threads(count if alone else 1):
        for helper in helpers:
            helper.start()
        drain()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]


def split(total: int, seconds_each: float, threads: int | None, most: int | None = None) -> list[slice]:
    """Slices of range(total) that are short enough to balance the threads and to answer Ctrl-C."""
    count = thread_count(threads)
    longest, shortest = 0.1, 0.001  # seconds; below the second, starting a thread does not pay
    size = min(max(total / (8 * count) if count > 1 else total, shortest / seconds_each), longest / seconds_each)
    return equal_parts(total, max(1, min(int(size), most or total)))


def equal_parts(total: int, most: int) -> list[slice]:
    """The fewest slices of range(total) that hold at most `most` each."""
    count = -(-total // most)
    return [slice(total * i // count, total * (i + 1) // count) for i in range(count)]
