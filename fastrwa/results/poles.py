"""Poles of the scattering matrix, at one k and along a path."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.kernels.solver.kz import standard_roots
from fastrwa.results.setup import SIDES, Result, Setup, side_index, stored
from fastrwa.results.smatrix import Channels
from fastrwa.structure import checks
from fastrwa.structure.units import UNITS, from_k0, spectral_argument, to_k0

# A pole on the window's edge belongs to it, whichever way rounding goes.
_ON_THE_EDGE = 1e-13
# Poles this close, relative to k0, in k0 and in every kz, are at one point.
_SAME_POLE, _SAME_SHEET = 1e-9, 1e-4


def are_same(k0: complex, kz: np.ndarray, others: np.ndarray, their_kz: np.ndarray) -> np.ndarray:
    """Which of the other poles (P,), with kz (P, 2, N), are at the same point of the same sheet."""
    on_sheet = np.abs(their_kz - kz).max(axis=(1, 2)) < _SAME_SHEET * abs(k0)
    return on_sheet & (np.abs(others - k0) < _SAME_POLE * abs(k0))


def spectral_range(spectral: tuple[Any, Any, Any]) -> tuple[str, float, float]:
    """The axis and the ends, in rising order, of the one range among (energy, wavelength, frequency)."""
    axis, value = spectral_argument(*spectral)
    low, high = sorted(checks.pair(axis, value, checks.positive))
    if low == high:
        raise InputError(f"{axis} is {value!r}; give a range (low, high) with two different ends, in {UNITS[axis]}")
    return axis, low, high


@stored
@dataclass(frozen=True)
class Window:
    """The rectangle low <= Re <= high, |Im| <= max_decay on a spectral axis."""

    axis: str
    low: float
    high: float
    max_decay: float
    sheets: str = "standard"

    @classmethod
    def parse(cls, spectral: tuple[Any, Any, Any], max_decay: Any, sheets: Any) -> "Window":
        axis, low, high = spectral_range(spectral)
        if not isinstance(sheets, str) or sheets not in ("standard", "all"):
            raise InputError(f"sheets is {sheets!r}; use 'standard' or 'all'")
        decay = (high - low) / 4 if max_decay is None else checks.length("max_decay", max_decay)
        return cls(axis, low, high, decay, sheets)

    @property
    def k0_range(self) -> tuple[float, float]:
        low, high = np.sort(to_k0(self.axis, [self.low, self.high]))
        return float(low), float(high)

    @property
    def k0_corners(self) -> tuple[complex, complex]:
        """Opposite corners of a rectangle of k0 that holds the window, and has some height."""
        along = np.linspace(0, 1, 65)
        edge = np.concatenate([self.low + along * (self.high - self.low), np.repeat([self.low, self.high], 65)])
        k0 = to_k0(self.axis, edge + 1j * self.max_decay * np.concatenate([0 * along + 1, along, along]))
        height = max(np.abs(k0.imag).max(), 0.01 * np.ptp(k0.real))
        return complex(k0.real.min(), -height), complex(k0.real.max(), height)

    def holds(self, k0: complex) -> bool:
        value, slack = complex(from_k0(self.axis, k0)), _ON_THE_EDGE * self.high
        return self.low - slack <= value.real <= self.high + slack and abs(value.imag) <= self.max_decay + slack


@dataclass(frozen=True, eq=False)
class _Modes(Result):
    setup: Setup = field(repr=False)
    k0: np.ndarray = field(repr=False)  # complex ω/c in rad/µm
    _kz: np.ndarray = field(repr=False)  # (*k0.shape, 2 sides, N)

    def __post_init__(self) -> None:
        if self._kz.shape != (*self.k0.shape, 2, len(self.setup.basis)):
            raise InputError(f"kz has shape {self._kz.shape}, which does not fit poles of shape {self.k0.shape}")

    @property
    def energy(self) -> np.ndarray:
        """In eV; a decaying mode has a negative imaginary part."""
        return from_k0("energy", self.k0)

    @property
    def frequency(self) -> np.ndarray:
        return from_k0("frequency", self.k0)

    @property
    def wavelength(self) -> np.ndarray:
        return from_k0("wavelength", self.k0)

    @property
    def q_factor(self) -> np.ndarray:
        """Re E / (-2 Im E); infinite for a bound mode."""
        with np.errstate(divide="ignore"):
            return self.k0.real / (0.0 - 2 * self.k0.imag)

    def kz(self, order: Any, side: str) -> np.ndarray:
        """The z wavenumber of an order at each pole, in rad/µm. Its sign tells the sheet."""
        return self._kz[..., side_index(side), self.setup.harmonic(order)]

    @property
    def _is_flipped(self) -> np.ndarray:
        usual = standard_roots((self._kz**2).astype(complex).ravel()).reshape(self._kz.shape)
        return (self._kz * usual.conj()).real < 0

    @property
    def all_kz(self) -> np.ndarray:
        return self._kz

    is_flipped = _is_flipped

    @property
    def on_standard_sheet(self) -> np.ndarray:
        return ~self._is_flipped.any(axis=(-2, -1)) & ~np.isnan(self.k0)

    def flipped(self, index: Any) -> list[tuple[str, tuple[int, int]]]:
        """One pole's sheet, as the argument `flipped` of `Solver.s_matrix`."""
        pairs = np.argwhere(self._is_flipped[index]).tolist()
        return [(SIDES[side], tuple(self.setup.basis[harmonic].tolist())) for side, harmonic in pairs]


@stored
@dataclass(frozen=True, eq=False)
class Poles(_Modes):
    """Poles at one k, by rising energy; a degenerate pole appears once for each mode. Indexing selects some.

    Near pole i, S ≈ outer(output[i], input[i]) / (E - energy[i]) between `channels`, with E in eV.
    `count` is how many the argument principle gave, and `complete` says that all of them are here.
    """

    kx: float
    ky: float
    window: Window
    channels: Channels = field(repr=False)
    output: np.ndarray = field(repr=False)  # (poles, channels): |O>
    input: np.ndarray = field(repr=False)  # (poles, channels): <I|
    count: int
    complete: bool
    solves: int
    _ranks: np.ndarray | None = field(default=None, repr=False)  # of a selection, as they were in the whole set

    @property
    def _degenerate_ranks(self) -> np.ndarray:
        """Each pole's place among those that it is degenerate with, which decides its band."""
        if self._ranks is not None:
            return self._ranks
        return np.array(
            [
                are_same(k0, kz, self.k0[:i], self._kz[:i]).sum()
                for i, (k0, kz) in enumerate(zip(self.k0, self._kz, strict=True))
            ],
            dtype=int,
        )

    def __len__(self) -> int:
        return len(self.k0)

    def __getitem__(self, which: Any) -> "Poles":
        rows = np.atleast_1d(np.arange(len(self))[which])
        complete = self.complete and len(set(rows.tolist())) == len(self)
        parts = {name: getattr(self, name)[rows] for name in ("k0", "_kz", "output", "input")}
        return replace(self, complete=complete, _ranks=self._degenerate_ranks[rows], **parts)

    def __repr__(self) -> str:
        axis = self.window.axis
        head = f"{len(self)} poles at kx = {self.kx:g}, ky = {self.ky:g}"
        head += "" if self.complete else ", not all in the window"
        rows = zip(from_k0(axis, self.k0), self.q_factor, self.on_standard_sheet, strict=True)
        lines = [
            f"  {axis} {value:.9f} {UNITS[axis]}  Q = {q:.4g}{'' if usual else f'  flipped {self.flipped(i)}'}"
            for i, (value, q, usual) in enumerate(rows)
        ]
        return "\n".join([head, *lines])


@stored
@dataclass(frozen=True, eq=False)
class Tracks(_Modes):
    """Poles along a path. Arrays are (points, modes), and a column is one mode.

    An entry is NaN before its mode was taken up and after it was lost. `stack` is the one at the start.
    """

    kx: np.ndarray = field(repr=False)  # (points,)
    ky: np.ndarray = field(repr=False)
    solves: int
    parameter: np.ndarray | None = field(default=None, repr=False)  # the structural parameter, if one varied

    @property
    def shape(self) -> tuple[int, ...]:
        return self.k0.shape

    @property
    def lost(self) -> np.ndarray:
        """(points, modes): True from the first point at which a mode could no longer be followed."""
        known = ~np.isnan(self.k0)
        return np.logical_or.accumulate(known, axis=0) & ~known | ~known.any(axis=0)

    @property
    def distance(self) -> np.ndarray:
        """(points,): the length of the path in k so far, in rad/µm."""
        return np.concatenate([[0.0], np.cumsum(np.hypot(np.diff(self.kx), np.diff(self.ky)))])
