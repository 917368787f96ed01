"""E and H at a set of points."""

from dataclasses import dataclass, field

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.setup import Result, Setup, stored


@stored
@dataclass(frozen=True, eq=False)
class FieldValues(Result):
    """`E` and `H` are (3, *shape), with x, y and z first. H is multiplied by the impedance of vacuum.

    `x`, `y` and `z` are as they were given, and broadcast to `shape`.
    """

    setup: Setup = field(repr=False)
    k0: complex  # ω/c in rad/µm
    kx: float
    ky: float
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    z: np.ndarray = field(repr=False)
    E: np.ndarray = field(repr=False)
    H: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        if not self.E.shape == self.H.shape == (3, *self.shape):
            raise InputError(f"E and H have shapes {self.E.shape} and {self.H.shape}, but the points {self.shape}")

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.x.shape, self.y.shape, self.z.shape)

    @property
    def intensity(self) -> np.ndarray:
        """|E|²."""
        return (self.E.real**2 + self.E.imag**2).sum(axis=0)

    @property
    def poynting(self) -> np.ndarray:
        """(3, *shape): Re(E × H*)/2."""
        return np.cross(self.E, self.H.conj(), axis=0).real / 2
