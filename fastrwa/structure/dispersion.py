"""Scalar functions of frequency, from which materials are made."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.structure import checks


class Dispersion(ABC):
    """One component of eps or mu as a function of k0 in rad/µm."""

    @abstractmethod
    def at(self, k0: NDArray[Any]) -> NDArray[np.complex128]:
        """Values of k0's shape."""

    @property
    def is_analytic(self) -> bool:
        return True

    def analytic(self, k0_range: tuple[float, float]) -> "Dispersion":
        return self


@dataclass(frozen=True)
class Constant(Dispersion):
    value: complex

    def __post_init__(self) -> None:
        checks.freeze(self, value=checks.number("value", self.value))

    def at(self, k0: NDArray[Any]) -> NDArray[np.complex128]:
        return np.full(k0.shape, self.value, dtype=complex)
