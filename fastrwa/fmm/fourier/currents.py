"""The current in a patterned sheet, expanded in functions that vanish off the sheet.

A Fourier series cannot end a current at an edge, so its error would fall only as 1/N. Here the cell is cut into a grid
along the lattice vectors, which is finer toward the edges. The current along each vector is a sum of rooftops: hats
along it, times pulses across it, times the Bloch factor. Ohm's law then holds in Galerkin's sense.

The rooftops reach harmonics beyond the truncation. Those decay at once, so their field is that of a current between
two half-spaces, in the static limit. It is summed here, once for all frequencies and directions.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastrwa.errors import AccuracyWarning
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import piece_at, shape_outlines
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.matrices import matmul
from fastrwa.structure import Lattice, Layer, Sheet, Stripe

# Cells across a whole period, as (least, more for each order kept), by whether the pattern varies along one vector or
# along two. The error falls as their inverse square, and a solve costs the cube of the number of rooftops.
_CELLS = {1: (48, 1.0), 2: (14, 2.0)}
_MOST_ROOFTOPS = 1500
# A staircase has this share of those cells across the sheet's own width, but no more than the second across a period,
# which the sums over harmonics must resolve.
_STAIRCASE, _FINEST = 0.95, 128
# The sums over harmonics end at this order along each vector. What they leave out is about its inverse.
_LAST_ORDER = {1: 4096, 2: 256}
# Edges that agree to this share of a period are one edge.
_SAME_PLACE = 1e-9
_CONDUCTING, _EMPTY = 2.0, 1.0


def outline_of(sheet: Sheet) -> Pieces:
    """The sheet as the pieces of a layer."""
    parts = ((sheet.shapes, _CONDUCTING), (sheet.holes, _EMPTY))
    shapes = [replace(shape, eps=mark) for group, mark in parts for shape in group]  # type: ignore[type-var]
    return Pieces(Layer(0.0, _EMPTY if sheet.shapes else _CONDUCTING, shapes))


def conducts_at(sheet: Sheet, lattice: Lattice, points: np.ndarray) -> np.ndarray:
    """Whether the sheet covers each of the lateral points (..., 2)."""
    conducting = np.array([not sheet.shapes, *[True] * len(sheet.shapes), *[False] * len(sheet.holes)])
    return conducting[piece_at(outline_of(sheet), lattice, points)]


class _Axis(NamedTuple):
    """The cells along one lattice vector. `cuts` are in periods, and the last is the first plus one."""

    cuts: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        return (self.cuts[1:] + self.cuts[:-1]) / 2

    def transforms(self, orders: np.ndarray, hats: bool) -> np.ndarray:
        """(cells, orders): of each cell's pulse of unit area, or of the hat of unit height on its lower cut."""
        widths = np.diff(self.cuts)[:, None]
        pulses = np.sinc(widths * orders) * np.exp(-2j * np.pi * self.middles[:, None] * orders)
        if not hats:
            return pulses
        slopes = np.roll(pulses, 1, axis=0) - pulses
        return np.where(
            orders, slopes / (2j * np.pi * np.where(orders, orders, 1)), (np.roll(widths, 1, 0) + widths) / 2
        )

    def overlaps(self, first_hats: bool, second_hats: bool) -> np.ndarray:
        """(cells, cells): the integrals of the products of two kinds of function."""
        widths, own = np.diff(self.cuts), np.eye(len(self.cuts) - 1)
        # Each function's mean in each cell, and its rise across it.
        hat = (own + np.roll(own, 1, axis=0)) / 2, np.roll(own, 1, axis=0) - own
        (mean, rise), (other_mean, other_rise) = (
            hat if h else (own / widths, 0 * own) for h in (first_hats, second_hats)
        )
        return (mean * widths) @ other_mean.T + (rise * widths / 12) @ other_rise.T


class Rooftops:
    """The M currents that a patterned sheet can carry.

    `amplitudes` (N, M) are their Fourier coefficients, `along` (M, 2) their directions, and `overlaps` (M, M) the
    mean products of their sizes.
    """

    def __init__(self, sheet: Sheet, lattice: Lattice, harmonics: Harmonics) -> None:
        self._sheet, self._lattice, self._harmonics = sheet, lattice, harmonics
        self._vectors = np.array([lattice.a1, lattice.a2 or (-lattice.a1[1], lattice.a1[0])])
        edges, is_aligned = self._edges()
        self._varies = [bool(edges[axis].size or harmonics.reach[axis]) for axis in (0, 1)]
        self._dimensions = max(sum(self._varies), 1)
        least, more = _CELLS[self._dimensions]
        density = np.array([least + more * reach for reach in harmonics.reach])
        if not is_aligned:  # cells off the sheet cost nothing, so a small outline gets as many as a large one
            fill = self._covered([_cut(each, _FINEST / 2, graded=False) for each in edges]).mean()
            density = np.minimum(density * _STAIRCASE / np.sqrt(max(fill, 1 / _FINEST**2)), _FINEST)
        while True:
            self._axes = [_cut(edges[i], density[i] * self._varies[i], graded=is_aligned) for i in (0, 1)]
            covered = self._covered(self._axes)
            # A rooftop spans two conducting cells.
            self._active = [np.nonzero(covered & np.roll(covered, 1, axis)) for axis in (0, 1)]
            counts = [len(rows) for rows, _ in self._active]
            if sum(counts) <= max(_MOST_ROOFTOPS, 4 * len(harmonics)) or density.max() < 1:
                break
            density *= 0.9
        if not is_aligned:
            _warn_of_staircase(self._axes)
        self.along = np.repeat(self._vectors, counts, axis=0)
        self.amplitudes = np.vstack([self._transforms(way) for way in (0, 1)]).T
        self.overlaps = np.block([[self._overlaps(first, second) for second in (0, 1)] for first in (0, 1)])
        self._charges, self._mixed, self._currents, self.inductive = self._tail_sums()

    def capacitive(self, k: np.ndarray) -> np.ndarray:
        """(M, M): Σ ρ*·ρ / |G| beyond the truncation, where ρ = (k + G)·J stands for the charge.

        `inductive` is Σ J*·J / |G| for the part of J that lies across G.
        """
        shift = self.along @ k
        mixed = shift[:, None] * self._mixed + self._mixed.conj().T * shift
        return self._charges + mixed + shift[:, None] * self._currents * shift

    def _edges(self) -> tuple[list[np.ndarray], bool]:
        """Where the grid must be cut along each vector, and whether all edges then lie on the grid."""
        reciprocal = self._lattice.reciprocal
        edges, is_aligned = [list[float](), list[float]()], True
        for shape in outline_of(self._sheet).shapes:
            for ring in shape_outlines(shape, self._lattice):
                periods = ring @ reciprocal.T / (2 * np.pi)
                sides = np.abs(np.diff(periods, axis=0, append=periods[:1]))
                if isinstance(shape, Stripe):
                    crossed = (reciprocal[:, 1] == 0) | (
                        np.abs(reciprocal[:, 1]) < _SAME_PLACE * np.abs(reciprocal[:, 0])
                    )
                    periods = np.where(crossed & reciprocal.any(axis=1), periods, np.nan)
                elif sides.min(axis=1).max() > _SAME_PLACE:
                    periods, is_aligned = np.array([periods.min(axis=0), periods.max(axis=0)]), False
                for axis in (0, 1):
                    edges[axis] += periods[np.isfinite(periods[:, axis]), axis].tolist()
        places = [np.sort(np.mod(each, 1.0)) for each in edges]
        places = [each[np.diff(each, append=each[:1] + 1) > _SAME_PLACE] for each in places]
        if is_aligned:  # an edge that another shape hides, or that abuts its own image, is none
            covered = self._covered([_cut(each, 0, graded=False) for each in places])
            changes = [(covered != np.roll(covered, 1, axis)).any(axis=1 - axis) for axis in (0, 1)]
            places = [each[change[: len(each)]] for each, change in zip(places, changes, strict=True)]
        return places, is_aligned

    def _covered(self, axes: list[_Axis]) -> np.ndarray:
        middles = np.stack(np.meshgrid(*(axis.middles for axis in axes), indexing="ij"), axis=-1)
        return conducts_at(self._sheet, self._lattice, middles @ self._vectors)

    def _transforms(self, way: int) -> np.ndarray:
        """(rooftops along one vector, N)."""
        first, second = (
            self._axes[axis].transforms(self._harmonics.orders[:, axis], axis == way)[self._active[way][axis]]
            for axis in (0, 1)
        )
        return first * second

    def _overlaps(self, first: int, second: int) -> np.ndarray:
        rows, columns = self._active[first], self._active[second]
        u, v = (self._axes[i].overlaps(i == first, i == second)[rows[i][:, None], columns[i]] for i in (0, 1))
        return u * v

    def _tail_sums(self) -> np.ndarray:
        """(4, M, M): the sums behind `capacitive` and `inductive`."""
        reach = self._harmonics.reach
        last = [max(_LAST_ORDER[self._dimensions], 8 * reach[axis]) * self._varies[axis] for axis in (0, 1)]
        # The rooftops are real, so G and -G give conjugate terms, and half the orders along one vector are enough.
        outer = int(last[1] > last[0])
        orders = [np.arange(0 if axis == outer else -end, end + 1) for axis, end in enumerate(last)]
        vectors = np.stack(np.meshgrid(*orders, indexing="ij"), axis=-1) @ self._lattice.reciprocal
        length, kept = np.linalg.norm(vectors, axis=-1), self._harmonics.orders
        length[tuple((kept[kept[:, outer] >= 0] - [orders[0][0], orders[1][0]]).T)] = np.inf
        counted = np.expand_dims(np.where(orders[outer], 2.0, 1.0), 1 - outer) / length
        # A rooftop is a product of two factors, and each factor serves many.
        factors, places = {}, {}
        for axis, way in np.ndindex(2, 2):
            cells, places[axis, way] = np.unique(self._active[way][axis], return_inverse=True)
            factors[axis, way] = self._axes[axis].transforms(orders[axis], axis == way)[cells]
        blocks = {}
        for first, second in np.ndindex(2, 2):
            of_first, of_second = vectors @ self._vectors[first], vectors @ self._vectors[second]
            across = self._vectors[first] @ self._vectors[second] - of_first * of_second / length**2
            weights = np.array([of_first * of_second, of_second, np.ones_like(length), across]) * counted
            pairs = [(axis, way) for axis in (outer, 1 - outer) for way in (first, second)]
            sums = _double_sum(weights.mT if outer else weights, *(factors[pair] for pair in pairs))
            rows, columns, inner_rows, inner_columns = (places[pair] for pair in pairs)
            half = sums[:, inner_rows[:, None], inner_columns, rows[:, None], columns]
            blocks[first, second] = np.array([half[0].real, 1j * half[1].imag, half[2].real, half[3].real])
        return np.block([[blocks[first, second] for second in (0, 1)] for first in (0, 1)])


def _double_sum(weights: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """[w, k, l, i, j] = Σ weights[w, m, n]·a*[i, m]·b[j, m]·c*[k, n]·d[l, n], summed over one index at a time."""
    inner = matmul(weights, np.ascontiguousarray((c.conj()[:, None] * d).reshape(-1, weights.shape[2]).T))
    inner = inner.mT.reshape(-1, weights.shape[1])
    sums = np.zeros((len(inner), len(a), len(b)), dtype=complex)
    if len(inner) < len(a):
        for place in np.flatnonzero(inner.any(axis=1)):
            sums[place] = (a.conj() * inner[place]) @ b.T
    else:
        for i, row in enumerate(a):
            sums[:, i] = inner @ (row.conj() * b).T
    return sums.reshape(len(weights), len(c), len(d), len(a), len(b))


def _cut(edges: np.ndarray, density: float, *, graded: bool) -> _Axis:
    """Cells between the edges. Graded ones shrink toward both ends as Chebyshev's nodes do.

    Their number goes as the root of the length, which makes the first cell at every edge equally narrow.
    """
    ends = np.append(edges, edges[0] + 1) if edges.size else np.array([-0.5, 0.5])
    graded, cuts = graded and bool(edges.size), [ends[:1]]
    for low, high in zip(ends[:-1], ends[1:], strict=True):
        count = max(1, int(np.ceil(density * (np.sqrt(high - low) if graded else high - low) - _SAME_PLACE**0.5)))
        steps = np.arange(1, count + 1) / count
        cuts.append(low + (high - low) * (np.sin(np.pi * steps / 2) ** 2 if graded else steps))
    return _Axis(np.concatenate(cuts))


def _warn_of_staircase(axes: list[_Axis]) -> None:
    cells = [len(axis.middles) for axis in axes]
    warnings.warn(
        f"a Sheet has edges that do not run along the lattice vectors, and gets a staircase of {cells[0]} by "
        f"{cells[1]} cells; its resonances may be off by some per cent. More harmonics make the grid finer",
        AccuracyWarning,
        stacklevel=2,
    )
