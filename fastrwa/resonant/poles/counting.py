"""Counting and locating a surrogate's poles in a rectangle of k0, by the argument principle on each sheet."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastrwa.resonant.poles.roots import zeros_within
from fastrwa.resonant.poles.tiles import TileAtK
from fastrwa.surrogate.thresholds import branch_points, root_near, standard

# Contours keep this far, relatively, from a branch point, where the determinant may vanish.
_CLEARANCE = 1e-13
# The grid on which a strip is surveyed for the cuts of the standard sheet: columns and rows.
_SURVEY = (65, 5)


class Zeros(NamedTuple):
    k0: np.ndarray  # (P,)
    kz: np.ndarray  # (P, ports)


class _Strip:
    """A rectangle with no branch point between its sides, in which every kz has two analytic roots."""

    def __init__(self, tile: TileAtK, points: np.ndarray, low: complex, high: complex) -> None:
        self._tile, self._low, self._high, centre = tile, low, high, (low + high) / 2
        self._at_centre = standard(tile.squares(np.array([centre])))
        # kz/kz(centre) is near √(1 + (k0 - centre)·rate), or near 1 for an order with no branch point.
        self._centre, self._rates = centre, np.nan_to_num(1 / (centre - points))

    def kz(self, k0: np.ndarray) -> np.ndarray:
        """The roots that are standard at the centre."""
        guide = self._at_centre * np.sqrt(1 + (k0[:, None] - self._centre) * self._rates)
        return root_near(self._tile.squares(k0), guide)

    def sheets(self, free: np.ndarray) -> Iterator[tuple[np.ndarray, complex, complex]]:
        """The signs to search, each with the corners of the part in which it matters.

        The cuts of the standard sheet are curved, so they enter the strip beside a branch point.
        """
        x = np.linspace(self._low.real, self._high.real, _SURVEY[0])
        y = np.linspace(self._low.imag, self._high.imag, _SURVEY[1])
        k0 = (x[:, None] + 1j * y).ravel()
        is_open = self._tile.squares(k0).real > 0
        # A cut is a line on which kz² is imaginary.
        if not (is_open.any(axis=0) & ~is_open.all(axis=0) & ~free).any():
            flipped, parts = np.zeros((1, len(free)), dtype=bool), np.zeros(len(k0), dtype=int)
        else:
            kz = self.kz(k0)
            seen = ((kz * standard(kz * kz).conj()).real < 0) & ~free
            keys = np.packbits(seen, axis=1)
            _, first, parts = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_index=True, return_inverse=True)
            flipped = seen[first]
        for part, signs in enumerate(np.where(flipped, -1, 1)):
            columns, rows = np.divmod(np.flatnonzero(parts == part), len(y))
            low = complex(x[max(columns.min() - 1, 0)], y[max(rows.min() - 1, 0)])
            high = complex(x[min(columns.max() + 1, len(x) - 1)], y[min(rows.max() + 1, len(y) - 1)])
            for choice in itertools.product((1, -1), repeat=int(free.sum())):
                signs[free] = choice
                yield signs.copy(), low, high


def zeros_in(
    tile: TileAtK, low: complex, high: complex, free: np.ndarray | None = None, known: Zeros | None = None
) -> tuple[int, Zeros]:
    """How many poles lie in a rectangle, and those of them that were found. Raises Unresolved.

    They are on the standard sheet, or just behind one of its cuts. free: ports whose kz may have either sign.
    known: poles to leave out. They are divided out of the determinant, which makes its contour cheaper too.
    """
    ports, none = tile.ports, Zeros(np.empty(0, complex), np.empty((0, len(tile.ports)), complex))
    free, known = np.zeros(len(ports), dtype=bool) if free is None else free, known or none
    points = branch_points(tile.setup, tile.k, ports.side, ports.harmonic, high.real)
    edges = [low.real, *sorted(x for x in points.real if low.real < x < high.real), high.real]
    counted, found = 0, [none]
    for left, right in itertools.pairwise(edges):
        left, right = left * (1 + _CLEARANCE), right * (1 - _CLEARANCE)
        if right <= left:
            continue
        strip = _Strip(tile, points, complex(left, low.imag), complex(right, high.imag))
        sheet_of_known = np.where((strip.kz(known.k0) * known.kz.conj()).real < 0, -1, 1)
        for signs, first, last in strip.sheets(free):
            divided = known.k0[(sheet_of_known == signs).all(axis=1)]

            def logarithm(k0: np.ndarray, strip=strip, signs=signs, divided=divided) -> np.ndarray:  # type: ignore[no-untyped-def]
                return tile.log_determinant(k0, signs * strip.kz(k0)) - np.log(k0[:, None] - divided).sum(axis=1)

            count, zeros = zeros_within(logarithm, first, last)
            counted += abs(count)
            if zeros:
                found.append(Zeros(np.array(zeros), signs * strip.kz(np.array(zeros))))
    return counted, Zeros(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
