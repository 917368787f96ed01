"""Adaptive resolution along one lattice vector (Granet, JOSA A 16, 2510), as a new set of harmonics.

x(u) has a small slope J at every edge. Among the functions exp(ikx)·Σ c_m·exp(2πi·m·u), the eigenfunctions of -i·∂/∂x
are orthonormal, and have the wavenumbers k + g with g independent of k. The low ones are plane waves, and the others
lie near the edges. So Fourier's method goes through unchanged, with g in place of G.

Positions are in periods, and g in units of 2π over the period.
"""

from collections.abc import Sequence

import numpy as np

from fastrwa.fmm.fourier.bands import Bands
from fastrwa.fmm.fourier.coefficients import Complex, Real
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.rules import Convolve, Rules
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.structure import Lattice, Layer

# The slope at the edges, relative to the mean slope in the narrowest interval.
_SLOPE = 0.005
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
    bands = [Bands(each, lattice, (0, 0)) for each in pieces]
    found = []
    for axis in (0, 1):
        cuts = np.unique(np.concatenate([each.cuts[axis] for each in bands]))
        wide = np.diff(cuts) > _SAME_EDGE
        starts, middles = cuts[:-1][wide], (cuts[:-1] + cuts[1:])[wide] / 2
        columns = []
        for layer, each in zip(layers, bands, strict=True):
            materials = np.array([0, *(layer.materials.index(shape.material) for shape in layer.shapes)])
            cells = np.moveaxis(materials[each.cells], axis, 0)[np.searchsorted(each.cuts[axis], middles) - 1]
            columns.append(cells[:, np.diff(each.cuts[1 - axis]) > _SAME_EDGE])
        labels = np.unique(np.hstack(columns), axis=0, return_inverse=True)[1].ravel()
        changes = labels != np.roll(labels, 1)
        found.append((starts[changes], labels[changes]))
    return found


class Stretch:
    """edges: (B,), rising within one period. labels: (B,), which tell the material after each edge.

    plane_reach: the orders up to this are given the wavenumbers of plane waves exactly.
    `orders` (n,) holds g, and `shares` (B, n, n) the matrix of the function that is 1 between two edges.
    """

    def __init__(self, edges: Real, labels: np.ndarray, reach: int, plane_reach: int) -> None:
        from scipy.linalg import eigh

        edges, labels = (edges, labels) if len(edges) else (np.array([-0.5]), np.zeros(1))
        self.edges, self._widths = edges, np.diff(edges, append=edges[0] + 1)
        self._spans = self._widths**_WIDTH_POWER / (self._widths**_WIDTH_POWER).sum()
        self._slopes = self._widths / self._spans
        self._swing = self._slopes - (_SLOPE * self._slopes.min() if len(edges) > 1 else 1.0)
        middle = _mirror(self._widths, labels)
        # u = 0 at the centre of the pattern, if it has one. The matrices about it are then real.
        self._centre = edges[middle or 0] + self._widths[middle or 0] / 2
        self._middles = np.cumsum(self._spans) - self._spans / 2
        self._middles -= self._middles[middle or 0]
        self._m = m = np.arange(-reach, reach + 1)
        parts = self._tables(np.arange(-2 * reach, 2 * reach + 1))[:, m[:, None] - m + 2 * reach]
        jacobian = parts.sum(axis=0)
        self.orders, vectors = eigh(np.diag(m * 1.0), jacobian if middle is None else jacobian.real)

        u = (np.arange(8 * len(m)) + 0.5) / (8 * len(m))
        x, slope = self._forward(u)
        overlap = ((np.exp(2j * np.pi * np.outer(u, m)) @ vectors) * np.exp(-2j * np.pi * np.outer(x, m))).T @ slope
        vectors = vectors * (np.exp(-1j * np.angle(overlap)) if middle is None else np.where(overlap.real < 0, -1, 1))
        # A wave and its opposite are conjugates. That is made to hold exactly, for the symmetries' sake.
        vectors[:, :reach], self.orders[:reach] = vectors[::-1, :reach:-1].conj(), -self.orders[:reach:-1]
        vectors[:, reach] = m == 0
        self.orders[np.abs(m) <= plane_reach] = m[np.abs(m) <= plane_reach]
        self._vectors = vectors * np.exp(2j * np.pi * m * self._centre)
        self.shares = self._vectors.conj().T @ parts @ self._vectors

    @property
    def inside(self) -> Real:
        """(B,): a position within each interval, from -1/2 to 1/2."""
        return (self.edges + self._widths * _INSIDE + 0.5) % 1 - 0.5

    def _tables(self, m: np.ndarray) -> Complex:
        """(B, M): the Fourier coefficients of J on each interval."""
        waves = np.outer(self._spans, m)
        swing = sum(weight * (np.sinc(waves - j) + np.sinc(waves + j)) / 2 for j, weight in enumerate(_SHAPE, 1))
        shape = self._slopes[:, None] * np.sinc(waves) + self._swing[:, None] * swing
        return self._spans[:, None] * shape * np.exp(-2j * np.pi * np.outer(self._middles, m))

    def _forward(self, u: Real) -> tuple[Real, Real]:
        """x from the centre, and J."""
        first = self._middles[0] - self._spans[0] / 2
        cells, u = np.divmod(u - first, 1.0)
        i = np.searchsorted(self._middles - self._spans / 2 - first, u, side="right") - 1
        u = u + first - self._middles[i]
        angle = 2 * np.pi * u / self._spans[i]
        x = self.edges[i] + self._widths[i] / 2 - self._centre + self._slopes[i] * u
        rise = sum(weight * np.sin(j * angle) / j for j, weight in enumerate(_SHAPE, 1)) * self._spans[i] / (2 * np.pi)
        swing = sum(weight * np.cos(j * angle) for j, weight in enumerate(_SHAPE, 1))
        return x + self._swing[i] * rise + cells, self._slopes[i] + self._swing[i] * swing

    def waves(self, x: Real) -> Complex:
        """(n, S): the periodic part of each harmonic at the positions x."""
        x = (x - self._centre) % 1
        u = np.full(len(x), 0.5)
        for halving in range(2, _HALVINGS + 2):
            u += np.where(self._forward(u)[0] < x, 1.0, -1.0) / 2**halving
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
    """Li's rule in the harmonics of two stretches. A band's matrix is no Toeplitz matrix there, but its share."""

    def __init__(self, bands: Bands, stretches: Sequence[Stretch], lattice: Lattice, harmonics: Harmonics) -> None:
        super().__init__("li", bands, [], lattice, harmonics)
        self._shares = [stretch.shares for stretch in stretches]
        own = [np.searchsorted(cuts, stretch.inside) - 1 for cuts, stretch in zip(bands.cuts, stretches, strict=True)]
        self._cells = bands.cells[np.ix_(*own)]

    def convolve(self, values: Complex) -> Complex:
        convolve, gather = self.within_bands(0)
        return gather(convolve(values))

    def within_bands(self, axis: int) -> tuple[Convolve, Convolve]:
        axis = 1 - axis if self.lattice.a1[0] == 0 else axis
        cells = self._cells.T if axis == 0 else self._cells
        m, n = (self.harmonics.orders[:, each] + self.harmonics.reach[each] for each in (axis, 1 - axis))

        def convolve(values: Complex) -> Complex:
            return np.tensordot(values.take(cells, axis=-1), self._shares[axis], 1)

        def gather(parts: Complex) -> Complex:
            if self.lattice.is_line and axis == 0:
                return parts[..., 0, :, :]
            along = enumerate(self._shares[1 - axis])
            return sum(parts[..., band, :, :].take(m, -2).take(m, -1) * share[np.ix_(n, n)] for band, share in along)

        return convolve, gather
