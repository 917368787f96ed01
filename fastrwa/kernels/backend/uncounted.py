"""Steps that count no references."""

from collections.abc import Callable
from typing import Any

from fastrwa.kernels.backend.compile import step


def inner_step(function: Callable[..., Any]) -> Any:
    """A step that neither allocates nor returns an array, and calls only others of its kind.

    Numba counts a reference, by an atomic instruction, whenever an array is sliced or taken from a tuple. In a loop
    over points that can take longer than the arithmetic.
    """
    compiled = step(function)
    if compiled is not function:
        compiled.targetoptions["_nrt"] = False
    return compiled
