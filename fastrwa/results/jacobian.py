"""An array that was read from a spectrum, with its derivatives."""

import contextlib
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError
from fastrwa.results.spectrum import Spectrum

Reading = Callable[[Spectrum], ArrayLike]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """What a function reads from `spectrum`, and for each parameter's name its derivative, of the same shape."""

    spectrum: Spectrum = field(repr=False)
    value: np.ndarray
    derivatives: dict[str, np.ndarray]

    @property
    def matrix(self) -> np.ndarray:
        """(value.size, parameters): the Jacobian of `value.ravel()`, as `scipy.optimize.least_squares` takes it."""
        return np.stack([derivative.ravel() for derivative in self.derivatives.values()], axis=1)


def check_reading(function: Any) -> None:
    if not callable(function):
        raise InputError(f"function is {reprlib.repr(function)}; give one such as lambda s: s.reflectance('p')")


def read(function: Reading, spectrum: Spectrum) -> np.ndarray:
    result = function(spectrum)
    with contextlib.suppress(ValueError):
        if (array := np.array(result)).dtype.kind in "iufc":
            return array
    raise InputError(f"function returned {reprlib.repr(result)}; return one array of numbers, as np.concatenate gives")
