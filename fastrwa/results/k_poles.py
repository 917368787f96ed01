"""Poles in a complex lateral wavevector, at one real frequency."""

from dataclasses import dataclass, field

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.points import OnSpectralAxis
from fastrwa.results.setup import Result, Setup, side_index, stored
from fastrwa.results.spectrum import Order
from fastrwa.structure.units import UNITS

# 10·log10(e) dB for each propagation length, and 1e4 µm in a cm.
_DB_UM_PER_CM = 1e5 / np.log(10)


@stored
@dataclass(frozen=True, eq=False)
class KPoles(Result, OnSpectralAxis):
    """Waves that travel along the stack as exp(i·k·distance), by falling Re k. A degenerate one appears once a mode.

    `count` is how many the argument principle gave, and `complete` says that all of them are here.
    """

    setup: Setup = field(repr=False)
    axis: str
    spectral: np.ndarray
    k: np.ndarray  # in rad/µm, along the direction in which it was sought
    kx: np.ndarray
    ky: np.ndarray
    all_kz: np.ndarray = field(repr=False)  # (poles, 2 sides, N)
    count: int
    complete: bool
    solves: int

    def __post_init__(self) -> None:
        if (
            self.all_kz.shape != (len(self.k), 2, len(self.setup.basis))
            or not self.k.shape == self.kx.shape == self.ky.shape
        ):
            raise InputError(f"kz has shape {self.all_kz.shape}, which does not fit poles of shape {self.k.shape}")

    def __len__(self) -> int:
        return len(self.k)

    @property
    def effective_index(self) -> np.ndarray:
        """k/k0."""
        return self.k / self.k0

    @property
    def propagation_length(self) -> np.ndarray:
        """1/(2·|Im k|) in µm, over which the intensity falls to 1/e. Im k < 0 is a wave that goes backward."""
        with np.errstate(divide="ignore"):
            return 0.5 / np.abs(self.k.imag)

    @property
    def loss_db_per_cm(self) -> np.ndarray:
        return _DB_UM_PER_CM / self.propagation_length

    def kz(self, order: Order, side: str) -> np.ndarray:
        """The z wavenumber of an order at each pole, in rad/µm. Im kz < 0 is a leak that grows away from the stack."""
        if side_index(side):
            self.stack.refuse("kz in the substrate", "substrate")
        return self.all_kz[:, side_index(side), self.setup.harmonic(order)]

    def __repr__(self) -> str:
        head = f"{len(self)} poles in k at {self.axis} {self.spectral:.9g} {UNITS[self.axis]}"
        rows = zip(self.effective_index, self.propagation_length, strict=True)
        lines = [f"  effective index {index:.9f}  propagation length {length:.4g} µm" for index, length in rows]
        return "\n".join([head + ("" if self.complete else ", not all in the window"), *lines])
