"""The `threads=` argument, and the former names of what is now in kernels.backend.threads."""

# ruff: noqa: F401
from typing import Any

from fastrwa.kernels.backend.threads import blas_threads, equal_parts, run_tasks, split, thread_count, workspace
from fastrwa.structure import checks


def check_threads(threads: Any) -> int | None:
    return None if threads is None else checks.whole("threads", threads, 1)
