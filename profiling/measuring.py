"""Pinned worker processes, clocks and tables, shared by the benchmark and the scaling study."""

import contextlib
import multiprocessing
import os
import platform
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
CAN_PIN = hasattr(os, "sched_setaffinity")


def available_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if CAN_PIN else list(range(os.cpu_count() or 1))


@contextlib.contextmanager
def confined(cores: int, **environment: str) -> Iterator[None]:
    """Processes started inside this block, and every thread of theirs, keep to that many cores."""
    before = available_cores()
    variables = dict.fromkeys(_THREAD_VARIABLES, str(cores)) | {"JAX_PLATFORMS": "cpu"} | environment
    pin = os.sched_setaffinity if CAN_PIN else lambda process, cores: None
    with mock.patch.dict(os.environ, variables):
        pin(0, before[-cores:])
        try:
            yield
        finally:
            pin(0, before)


@contextlib.contextmanager
def worker(cores: int = 1, checkout: str | None = None) -> Iterator[Callable]:
    """A fresh, confined process; yields `call(function, *arguments)`, which runs there.

    checkout: the folder of another `fastrwa` for it to import, as `git worktree add FOLDER 5381e28` makes one.
    """
    with tempfile.TemporaryDirectory() as first, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        if checkout is not None:
            if not (package := Path(checkout, "fastrwa").absolute()).is_dir():
                raise SystemExit(f"{checkout} holds no fastrwa/; give the folder of a checkout")
            Path(first, "fastrwa").symlink_to(package)  # and not that checkout's own scripts
        with confined(cores), mock.patch.object(sys, "path", [first, *sys.path]):
            pool.submit(os.getpid).result()
        yield lambda function, *arguments: pool.submit(function, *arguments).result()


def timed(function: Callable, *arguments) -> tuple[float, object]:
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def median_of_warm(seconds: Sequence[float]) -> float:
    """The median of the repeats after the first, which is the warm-up unless it is the only one."""
    return statistics.median(seconds[1:] or seconds)


def unseen(wavelengths, repeat: int):
    """The same points to a part in a million, so that no solver can answer from a cache."""
    return wavelengths * (1 + 1e-7 * repeat)


def duration(seconds: float) -> str:
    scale, unit = next((pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= pair[0]), (1e-9, "ns"))
    return f"{float(f'{seconds / scale:.3g}'):g} {unit}"


def verdict(holds: bool) -> str:
    return "pass" if holds else "MISS"


def table_row(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(map(table_row, [header, ["---"] * len(header), *rows]))


def machine() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    pinning = "" if CAN_PIN else ", processes not pinned"
    return f"{processor}, {len(available_cores())} cores, Python {platform.python_version()}{pinning}"
