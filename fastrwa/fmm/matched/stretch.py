"""Adaptive resolution along one lattice vector (Granet, JOSA A 16, 2510), as a new set of harmonics.

x(u) has a small slope J at every edge. Among the functions exp(ikx)·Σ c_m·exp(2πi·m·u), the eigenfunctions of -i·∂/∂x
are orthonormal, and have the wavenumbers k + g with g independent of k (34). The low ones are plane waves, and the
others lie near the edges. So Fourier's method goes through unchanged, with g in place of G.

Positions are in periods, and g in units of 2π over the period.
"""

from collections.abc import Sequence

import numpy as np

from fastrwa.fmm.fourier.coefficients import Complex, Real
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.rules import Convolve, Rules
from fastrwa.fmm.fourier.strips import Strips
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.structure import Lattice, Layer

# The slope at the edges, relative to the mean slope in the narrowest interval.
_SLOPE = 0.006
# Within an interval J = slope + swing·(these weights of cos θ and cos 2θ), where θ = ±π at the edges.
# The second flattens J between the edges, where it limits which plane waves are resolved.
_SHAPE = (1.22, 0.22)
# An interval's width in u is this power of its width in x: a narrow ridge has the same two edges as a wide one.
_WIDTH_POWER = 0.4
# Widths that agree to this are mirror images.
_SAME_WIDTH = 1e-14
# Edges closer than this, in periods, are one edge that rounding has split.
_SAME_EDGE = 1e-12
# No hidden edge of a shape is likely to lie at this share of an interval.
_INSIDE = np.euler_gamma
# Halving an interval so often finds u(x) to rounding.
_HALVINGS = 53


def edges_along(layers: Sequence[Layer], lattice: Lattice) -> list[tuple[Real, np.ndarray]]:
    """For a1 and a2: where the material of some layer changes, and a label for what follows each such edge."""
    pieces = [Pieces(layer) for layer in layers]
    strips = [Strips(each, lattice, (0, 0)) for each in pieces]
    found = []
    for axis in (0, 1):
        cuts = np.unique(np.concatenate([each.cuts[axis] for each in strips]))
        wide = np.diff(cuts) > _SAME_EDGE
        starts, middles = cuts[:-1][wide], (cuts[:-1] + cuts[1:])[wide] / 2
        columns = []
        for layer, each in zip(layers, strips, strict=True):
            materials = np.array([0, *(layer.materials.index(shape.material) for shape in layer.shapes)])
            cells = np.moveaxis(materials[each.cells], axis, 0)[np.searchsorted(each.cuts[axis], middles) - 1]
            columns.append(cells[:, np.diff(each.cuts[1 - axis]) > _SAME_EDGE])
        labels = np.unique(np.hstack(columns), axis=0, return_inverse=True)[1].ravel()
        changes = labels != np.roll(labels, 1)
        found.append((starts[changes], labels[changes]))
    return found


def spans_for(widths: Real) -> Real:
    """The share of u that each interval gets."""
    return widths**_WIDTH_POWER / (widths**_WIDTH_POWER).sum()


class Grading:
    """x(u) for edges (B,) that rise within one period. spans: (B,), the intervals in u. `middles` holds their middles.

    origin: the interval in whose middle u = 0, and x = `centre`.
    """

    def __init__(self, edges: Real, spans: Real, origin: int = 0) -> None:
        self.edges, self.widths, self.spans = edges, np.diff(edges, append=edges[0] + 1), spans
        self._slopes = self.widths / spans
        least = (self._slopes**-4).sum() ** -0.25  # and smooth in the widths
        self._swing = self._slopes - (_SLOPE * least if len(edges) > 1 else 1.0)
        self.centre = edges[origin] + self.widths[origin] / 2
        self.middles = np.cumsum(spans) - spans / 2
        self.middles -= self.middles[origin]

    def at(self, u: Real) -> tuple[Real, Real]:
        """x and J."""
        first = self.middles[0] - self.spans[0] / 2
        cells, u = np.divmod(u - first, 1.0)
        i = np.searchsorted(self.middles - self.spans / 2 - first, u, side="right") - 1
        u = u + first - self.middles[i]
        angle = 2 * np.pi * u / self.spans[i]
        x = self.edges[i] + self.widths[i] / 2 + self._slopes[i] * u
        rise = sum(weight * np.sin(j * angle) / j for j, weight in enumerate(_SHAPE, 1)) * self.spans[i] / (2 * np.pi)
        swing = sum(weight * np.cos(j * angle) for j, weight in enumerate(_SHAPE, 1))
        return x + self._swing[i] * rise + cells, self._slopes[i] + self._swing[i] * swing

    def matrices(self, reach: int) -> Complex:
        """(B, n, n): [[J]] on each interval, between the harmonics in u."""
        m, differences = np.arange(2 * reach + 1), np.arange(-2 * reach, 2 * reach + 1)
        waves = np.outer(self.spans, differences)
        swing = sum(weight * (np.sinc(waves - j) + np.sinc(waves + j)) / 2 for j, weight in enumerate(_SHAPE, 1))
        shape = self._slopes[:, None] * np.sinc(waves) + self._swing[:, None] * swing
        tables = self.spans[:, None] * shape * np.exp(-2j * np.pi * np.outer(self.middles, differences))
        return tables[:, m[:, None] - m + 2 * reach]

    def eigenwaves(self, reach: int, plane_reach: int, is_even: bool = False) -> tuple[Real, Complex]:
        """g (n,), and the harmonics in u (n, n) of each wave's periodic part. is_even: J(-u) = J(u).

        plane_reach: the orders up to this are given the wavenumbers of plane waves exactly.
        """
        from scipy.linalg import eigh

        m, jacobian = np.arange(-reach, reach + 1), self.matrices(reach).sum(axis=0)
        orders, vectors = eigh(np.diag(m * 1.0), jacobian.real if is_even else jacobian)
        # Each takes the phase of its plane wave.
        u = (np.arange(8 * len(m)) + 0.5) / (8 * len(m))
        x, slope = self.at(u)
        plane = np.exp(-2j * np.pi * np.outer(x - self.centre, m))
        overlap = ((np.exp(2j * np.pi * np.outer(u, m)) @ vectors) * plane).T @ slope
        vectors = vectors * (np.where(overlap.real < 0, -1, 1) if is_even else np.exp(-1j * np.angle(overlap)))
        # A wave and its opposite are conjugates. That is made to hold exactly, for the symmetries' sake.
        vectors[:, :reach], orders[:reach] = vectors[::-1, :reach:-1].conj(), -orders[:reach:-1]
        vectors[:, reach] = m == 0
        return np.where(np.abs(m) <= plane_reach, m, orders), vectors * np.exp(2j * np.pi * m * self.centre)


class Stretch:
    """edges: (B,), rising within one period. labels: (B,), which tell the material after each edge.

    `orders` (n,) holds g, and `shares` (B, n, n) the matrix of the function that is 1 between two edges.
    """

    def __init__(self, edges: Real, labels: np.ndarray, reach: int, plane_reach: int) -> None:
        edges, labels = (edges, labels) if len(edges) else (np.array([-0.5]), np.zeros(1))
        widths = np.diff(edges, append=edges[0] + 1)
        # u = 0 at the centre of the pattern, if it has one. The matrices about it are then real.
        middle = _mirror(widths, labels)
        self._grading, self._m = Grading(edges, spans_for(widths), middle or 0), np.arange(-reach, reach + 1)
        self.orders, self._vectors = self._grading.eigenwaves(reach, plane_reach, middle is not None)
        self.shares = self._vectors.conj().T @ self._grading.matrices(reach) @ self._vectors

    @property
    def inside(self) -> Real:
        """(B,): a position within each interval, from -1/2 to 1/2."""
        return (self._grading.edges + self._grading.widths * _INSIDE + 0.5) % 1 - 0.5

    def waves(self, x: Real) -> Complex:
        """(n, S): the periodic part of each harmonic at the positions x."""
        x = (x - self._grading.centre) % 1 + self._grading.centre
        u = np.full(len(x), 0.5)
        for halving in range(2, _HALVINGS + 2):
            u += np.where(self._grading.at(u)[0] < x, 1.0, -1.0) / 2**halving
        return self._vectors.T @ np.exp(2j * np.pi * np.outer(self._m, u))


def _mirror(widths: Real, labels: np.ndarray) -> int | None:
    """An interval about whose middle the edges are symmetric; one about which the materials are too, if possible."""
    count = np.arange(len(widths))
    images = [(i, (2 * i - count) % len(widths)) for i in range(len(widths))]
    found = [
        (not (labels == labels[image]).all(), i)
        for i, image in images
        if abs(widths - widths[image]).max() < _SAME_WIDTH
    ]
    return min(found)[1] if found else None


class StretchedRules(Rules):
    """Li's rule in the harmonics of two stretches. A strip's matrix is no Toeplitz matrix there, but its share."""

    def __init__(self, strips: Strips, stretches: Sequence[Stretch], lattice: Lattice, harmonics: Harmonics) -> None:
        super().__init__("li", strips, [], lattice, harmonics)
        self._shares = [stretch.shares for stretch in stretches]
        own = [np.searchsorted(cuts, stretch.inside) - 1 for cuts, stretch in zip(strips.cuts, stretches, strict=True)]
        self._cells = strips.cells[np.ix_(*own)]

    def convolve(self, values: Complex) -> Complex:
        convolve, gather = self.within_strips(0)
        return gather(convolve(values))

    def within_strips(self, axis: int) -> tuple[Convolve, Convolve]:
        axis = 1 - axis if self.lattice.a1[0] == 0 else axis
        cells = self._cells.T if axis == 0 else self._cells
        m, n = (self.harmonics.orders[:, each] + self.harmonics.reach[each] for each in (axis, 1 - axis))

        def convolve(values: Complex) -> Complex:
            return np.tensordot(values.take(cells, axis=-1), self._shares[axis], 1)

        def gather(parts: Complex) -> Complex:
            if self.lattice.is_line and axis == 0:
                return parts[..., 0, :, :]
            along = enumerate(self._shares[1 - axis])
            terms = (parts[..., strip, :, :].take(m, -2).take(m, -1) * share[np.ix_(n, n)] for strip, share in along)
            return sum(terms, next(terms))

        return convolve, gather
