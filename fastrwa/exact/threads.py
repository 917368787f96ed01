"""The `threads=` argument."""

from typing import Any

from fastrwa.structure import checks


def check_threads(threads: Any) -> int | None:
    return None if threads is None else checks.whole("threads", threads, 1)
