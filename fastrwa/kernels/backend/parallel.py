"""Running a kernel over frequencies, or any other items, on all cores.

The kernel is an ordinary one, `kernel(start, stop, worker, *arguments)`, and returns nothing. It treats the items from
`start` to `stop`, and may use whatever belongs to `worker`, a number below `thread_count(threads)`. Its arguments are
numbers, arrays and tuples of those.

The workers are the iterations of a `prange` where that is safe, and plain threads elsewhere. Of Numba's threading
layers only TBB is safe: GNU OpenMP kills a child that is forked after its use, and the work queue aborts when two
threads call it.
"""

import contextlib
import ctypes
import functools
import importlib
import os
import sys
import threading
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from fastrwa.kernels.backend import calls
from fastrwa.kernels.backend.threads import blas_threads, equal_parts, run_tasks, started_layer, thread_count

# Below so many seconds of work, waking another thread does not pay: one of TBB's, and a new one of Python's.
_LEAST_FOR_PRANGE, _LEAST_FOR_THREADS = 2e-4, 1e-3
# Parts are no shorter, in seconds, for a kernel's own set-up to stay small; and no longer, for workers to end together.
_SHORTEST_PART, _LONGEST_PART = 5e-5, 0.02
_PARTS_PER_WORKER, _FEW_PARTS = 8, 4
# Workers return to Python after this long, so that it can see Ctrl-C.
_ROUND_NANOSECONDS = 200_000_000
# Room for one call's arguments, in 8-byte words. An array takes five, and two for each dimension.
_ARGUMENT_WORDS = 1024
_TBB_LIBRARY, _LEAST_TBB_INTERFACE = "libtbb.so.12", 12060  # those that Numba asks for

_importing_process = os.getpid()
_entries: dict[tuple[Any, int], int] = {}


def _load_tbb() -> bool:
    """Whether a TBB that Numba accepts is now in the process. Numba does not look where the `tbb` wheel puts it."""
    from importlib import metadata

    def places() -> Any:
        yield _TBB_LIBRARY
        with contextlib.suppress(metadata.PackageNotFoundError):
            yield from (str(file.locate()) for file in metadata.files("tbb") or () if file.name == _TBB_LIBRARY)

    for place in places():
        with contextlib.suppress(OSError, AttributeError, ImportError):
            if ctypes.CDLL(place).TBB_runtime_interface_version() < _LEAST_TBB_INTERFACE:
                return False
            importlib.import_module("numba.np.ufunc.tbbpool")
            return True
    return False


@functools.cache
def _start_tbb() -> None:
    """Start Numba's threads on TBB, unless the host has asked for another layer."""
    config: Any = numba.config
    choice = str(config.THREADING_LAYER).lower()
    if choice == "default":
        choice = config.THREADING_LAYER_PRIORITY[0]
    if sys.platform == "linux" and choice in ("tbb", "safe", "forksafe", "threadsafe") and _load_tbb():
        import multiprocessing

        chosen = multiprocessing.get_start_method(allow_none=True)
        numba.get_num_threads()
        if chosen is None:  # Numba has fixed the start method by asking for it, but that choice is the host's
            multiprocessing.set_start_method(None, force=True)


def uses_prange(workers: int = 2) -> bool:
    """Whether so many workers, called from this thread, run in a `prange`.

    TBB can stop its threads for a fork only if the main thread alone has used them, and a child may find them broken.
    """
    if threading.current_thread() is not threading.main_thread() or os.getpid() != _importing_process:
        return False
    if started_layer() is None:
        _start_tbb()
    return started_layer() == "tbb" and workers <= numba.get_num_threads()


def parts_of(count: int, seconds_each: float, threads: int | None, most: int | None = None) -> list[slice]:
    """Slices of range(count) that keep the workers evenly busy. most: the most items in one."""
    if count == 1:
        return [slice(0, 1)]
    workers = thread_count(threads)
    size = max(count / (_PARTS_PER_WORKER * workers) if workers > 1 else count, _SHORTEST_PART / seconds_each)
    return equal_parts(count, max(1, min(int(min(size, _LONGEST_PART / seconds_each)), most or count)))


def run_kernel(kernel: Any, count: int, arguments: tuple, seconds_each: float, threads: int | None) -> None:
    """Run `kernel` over `count` items, of which each takes very roughly `seconds_each`."""
    threads = thread_count(threads)
    run_parts(kernel, [(arguments, parts_of(count, seconds_each, threads))], count * seconds_each, threads)


def run_parts(
    kernel: Any,
    work: Sequence[tuple[tuple, Sequence[slice]]],
    seconds: float,
    threads: int | None,
    large: bool = False,
) -> None:
    """Run `kernel` over several sets of arguments, each with its slices of items. The slices are started in order.

    seconds: roughly, for all of it on one core. large: as in `run_tasks`.
    An exception or Ctrl-C stops the workers within a round, or after their current part if that is longer.
    """
    if seconds < _LEAST_FOR_PRANGE:
        _one_by_one(kernel, work)
        return
    count, threads = sum([len(parts) for _, parts in work]), thread_count(threads)
    blas_alone = large and 2 * count <= threads
    workers = 1 if blas_alone else min(threads, count)
    in_prange = workers > 1 and uses_prange(workers)
    is_brief = seconds < _LEAST_FOR_THREADS  # and so its matrices are too small for BLAS to use its own threads
    with contextlib.nullcontext() if is_brief else blas_threads(threads if blas_alone else 1):
        # One worker too takes many long parts in compiled code, since each leaves Python's own data out of the cache.
        if in_prange or (not is_brief and count > (1 if workers > 1 else _FEW_PARTS)):
            _share(kernel, work, workers, in_prange)
        else:
            _one_by_one(kernel, work)


def _one_by_one(kernel: Any, work: Sequence[tuple[tuple, Sequence[slice]]]) -> None:
    for arguments, parts in work:
        for part in parts:
            kernel(part.start, part.stop, 0, *arguments)


def _entry(kernel: Any, relay: int, arguments: tuple) -> int:
    """The address of the kernel's machine code for such arguments. Each set of argument types has its own relay."""
    if (kernel, relay) not in _entries:
        signature = (numba.int64, numba.int64, numba.int64, *map(numba.typeof, arguments))
        kernel.compile(signature)
        compiled = kernel.overloads[signature]
        if not relay or compiled.signature.return_type != numba.none:
            raise TypeError(f"{kernel.__name__} must return nothing, and its arguments fit in {_ARGUMENT_WORDS} words")
        _entries[kernel, relay] = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return _entries[kernel, relay]


def _share(kernel: Any, work: Sequence[tuple[tuple, Sequence[slice]]], workers: int, in_prange: bool) -> None:
    rooms, rows, owners = np.empty((len(work), _ARGUMENT_WORDS), np.int64), [], []
    for (arguments, parts), room in zip(work, rooms, strict=True):
        relay, place = calls.store(arguments, room)
        entry = _entry(kernel, relay, arguments)
        rows += [(entry, relay, place, part.start, part.stop) for part in parts]
        owners += [arguments] * len(parts)
    table, state = np.array(rows, dtype=np.int64), np.array([0, -1], dtype=np.int64)
    while state[calls.NEXT] < len(table) and state[calls.FAILED] < 0:
        if in_prange:
            calls.work_together(table, state, workers, _ROUND_NANOSECONDS)
        elif workers == 1:
            calls.work_alone(table, state, 0, _ROUND_NANOSECONDS)
        else:
            run_tasks(lambda i: calls.work_alone(table, state, i, _ROUND_NANOSECONDS), range(workers), workers)
    if (failed := state[calls.FAILED]) >= 0:
        # An exception cannot leave a prange, so the part is run again here to raise it.
        kernel(*table[failed, calls.START :], 0, *owners[failed])
        raise MemoryError(f"a worker of {kernel.__name__} ran out of memory; use fewer threads")
