"""A scattering matrix with labelled channels."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.points import Points
from fastrwa.results.setup import SIDES, Result, Setup, side_index, stored
from fastrwa.results.spectrum import Order


class Channel(NamedTuple):
    side: str
    order: tuple[int, int]
    polarization: str


@stored
@dataclass(frozen=True, eq=False)
class Channels:
    """The labels of the rows of a matrix or a vector: a sequence of (side, order, polarization)."""

    _setup: Setup = field(repr=False)
    sides: np.ndarray  # (count / 2,); each order has its s wave and then its p wave
    harmonics: np.ndarray  # (count / 2,), each order's position in the setup's basis

    def __len__(self) -> int:
        return 2 * len(self.sides)

    def __getitem__(self, row: int) -> Channel:
        m, n = self._setup.basis[self.harmonics[row // 2]]
        return Channel(SIDES[self.sides[row // 2]], (int(m), int(n)), "sp"[row % 2])

    def __iter__(self) -> Iterator[Channel]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self)} channels>"

    def index(self, side: str, order: Order, polarization: str) -> int:
        """The row of a channel."""
        if polarization not in ("s", "p"):
            raise InputError(f"polarization is {polarization!r}; use 's' or 'p'")
        found = np.flatnonzero((self.sides == side_index(side)) & (self.harmonics == self._setup.harmonic(order)))
        if not found.size:
            raise InputError(f"order {order!r} in the {side} is not among these channels; list(channels) shows them")
        return 2 * int(found[0]) + "sp".index(polarization)


@stored
@dataclass(frozen=True, eq=False)
class SMatrix(Result):
    """`matrix[..., i, j]` is the outgoing wave in channel i for a unit incoming wave in channel j.

    Amplitudes are those of E for s and of H (times the impedance of vacuum) for p, at x = y = 0 on the
    stack's outer faces. They are analytic in the energy. `np.asarray` gives the matrix.
    """

    setup: Setup = field(repr=False)
    points: Points = field(repr=False)
    channels: Channels
    matrix: np.ndarray = field(repr=False)  # (*shape, channels, channels)
    kz: np.ndarray = field(repr=False)  # (*shape, channels) in rad/µm, which tells the sheet

    def __post_init__(self) -> None:
        expected = (*self.points.shape, len(self.channels), len(self.channels))
        if self.matrix.shape != expected or self.kz.shape != expected[:-1]:
            raise InputError(f"the matrix has shape {self.matrix.shape}, but its points and channels need {expected}")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def element(self, outgoing: tuple[str, Any, str], incoming: tuple[str, Any, str]) -> np.ndarray:
        """One entry, with each channel as (side, order, polarization)."""
        return self.matrix[..., self.channels.index(*outgoing), self.channels.index(*incoming)]

    def between(self, channels: Iterable[tuple[str, Order, str]]) -> np.ndarray:
        """The square part between these channels, in their order."""
        rows = np.array([self.channels.index(*channel) for channel in channels], dtype=int)
        return self.matrix[..., rows[:, None], rows]

    def power_normalized(self) -> np.ndarray:
        """The matrix for waves of unit power: unitary between the open channels of a lossless stack."""
        k0 = np.broadcast_to(self.points.k0, self.points.shape)
        response = np.moveaxis(self.setup.claddings(k0)[::-1], (0, 1), (-1, -2))
        root = np.sqrt(self.kz / response[..., self.channels.sides, :].reshape(self.kz.shape))
        outgoing, incoming = root[..., :, None], root[..., None, :]
        ratio = np.divide(outgoing, incoming, out=(outgoing == incoming).astype(complex), where=incoming != 0)
        return self.matrix * ratio
