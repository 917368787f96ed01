"""Poles of the scattering matrix, at one k and along a path."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.modes import Modes, ModesAlongK
from fastrwa.results.setup import stored
from fastrwa.results.smatrix import Channels
from fastrwa.structure import checks
from fastrwa.structure.units import UNITS, from_k0, spectral_argument, to_k0

# A pole on the window's edge belongs to it, whichever way rounding goes.
_ON_THE_EDGE = 1e-13
# Poles this close, relative to k0, in k0 and in every kz, are at one point.
_SAME_POLE, _SAME_SHEET = 1e-9, 1e-4


def _are_same(k0: complex, kz: np.ndarray, others: np.ndarray, their_kz: np.ndarray) -> np.ndarray:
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

    @property
    def depth(self) -> float:
        """The greatest |Im k0|."""
        return self.k0_corners[1].imag

    def holds(self, k0: Any) -> Any:
        """For a number or an array."""
        value, slack = from_k0(self.axis, k0), _ON_THE_EDGE * self.high
        is_within = (self.low - slack <= value.real) & (value.real <= self.high + slack)
        return is_within & (np.abs(value.imag) <= self.max_decay + slack)


@stored
@dataclass(frozen=True, eq=False)
class Poles(Modes):
    """Poles at one k, by rising energy; a degenerate pole appears once for each mode. Indexing selects some.

    Near pole i, S ≈ outer(output[i], input[i]) / (E - energy[i]) between `channels`, with E in eV.
    `count` is how many the argument principle gave, and `complete` says that all of them are here.
    `spurious` marks those that belong to the truncation of a metal pattern, or to the crowd at a material's resonance.
    """

    all_kz: np.ndarray = field(repr=False)  # (poles, 2 sides, N)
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
    spurious: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]  # not in files of format 1

    def __post_init__(self) -> None:
        self._check_kz()
        if self.spurious is None:
            checks.freeze(self, spurious=np.zeros(len(self), dtype=bool))

    @property
    def axis(self) -> str:
        return self.window.axis

    @property
    def physical(self) -> "Poles":
        """The poles that are not spurious."""
        return self[~self.spurious]

    @property
    def degenerate_ranks(self) -> np.ndarray:
        """Each pole's place among those that it is degenerate with, which decides its band."""
        if self._ranks is not None:
            return self._ranks
        return np.array(
            [
                _are_same(k0, kz, self.k0[:i], self.all_kz[:i]).sum()
                for i, (k0, kz) in enumerate(zip(self.k0, self.all_kz, strict=True))
            ],
            dtype=int,
        )

    def __len__(self) -> int:
        return len(self.k0)

    def __getitem__(self, which: Any) -> "Poles":
        rows = np.atleast_1d(np.arange(len(self))[which])
        complete = self.complete and len(set(rows.tolist())) == len(self)
        parts = {name: getattr(self, name)[rows] for name in ("k0", "all_kz", "output", "input", "spurious")}
        return replace(self, complete=complete, _ranks=self.degenerate_ranks[rows], **parts)

    def __repr__(self) -> str:
        axis = self.window.axis
        head = f"{len(self)} poles at kx = {self.kx:g}, ky = {self.ky:g}"
        head += "" if self.complete else ", not all in the window"
        rows = zip(from_k0(axis, self.k0), self.q_factor, self.on_standard_sheet, strict=True)
        lines = [
            f"  {axis} {value:.9f} {UNITS[axis]}  Q = {q:.4g}{'' if usual else f'  flipped {self.flipped(i)}'}"
            + ("  spurious" if self.spurious[i] else "")
            for i, (value, q, usual) in enumerate(rows)
        ]
        return "\n".join([head, *lines])


@stored
@dataclass(frozen=True, eq=False)
class Tracks(ModesAlongK):
    """Poles along a path. Arrays are (points, modes), and a column is one mode.

    An entry is NaN before its mode was taken up and after it was lost. `stack` is the one at the start.
    """

    all_kz: np.ndarray = field(repr=False)  # (points, modes, 2 sides, N)
    kx: np.ndarray = field(repr=False)  # (points,)
    ky: np.ndarray = field(repr=False)
    solves: int
    parameter: np.ndarray | None = field(default=None, repr=False)  # the structural parameter, if one varied
    axis: str = "energy"  # that of the poles' window
    channels: Channels | None = field(default=None, repr=False)  # the orders that are open anywhere
    output: np.ndarray | None = field(default=None, repr=False)  # (points, modes, channels); not in files of format 1

    def __post_init__(self) -> None:
        self._check_kz()

    @property
    def lost(self) -> np.ndarray:
        """(points, modes): True from the first point at which a mode could no longer be followed."""
        known = ~np.isnan(self.k0)
        return np.logical_or.accumulate(known, axis=0) & ~known | ~known.any(axis=0)
