"""Maxwell's equations in a patterned or anisotropic layer, as ordinary differential equations in z."""

from typing import NamedTuple

import numpy as np

from fastrwa.fmm.basis import Medium, PlaneWaves
from fastrwa.fmm.matrices import diagonal_of, full, matmul

# Taking one triangle of a product for the other multiplies rounding errors by about the layer's `contrast`.
# Above this, as in a good metal, whole products are taken.
MOST_CONTRAST = 15.0
# An inverse of such a matrix is symmetric to this share of its diagonal.
_ROUNDING = 2e-14
_TRANSPOSED_BLOCKS = [0, 2, 1, 3, 4]


class FourierMatrices(NamedTuple):
    """A layer's ε and μ between harmonics, each (1 or points, 5 or 9, N, N) as `LayerOperators` gives them."""

    eps: np.ndarray
    mu: np.ndarray | None = None  # None stands for 1
    index_bound: float = np.inf  # no mode propagates with a larger effective index

    @property
    def has_mirror(self) -> bool:
        """Whether z is a principal axis, so that the layer is its own image under z → -z."""
        return self.eps.shape[1] == 5 and (self.mu is None or self.mu.shape[1] == 5)

    @property
    def is_symmetric(self) -> bool:
        """Whether P and Q may be taken for symmetric, as in a centred, centrosymmetric pattern of mild contrast."""
        media = [blocks for blocks in (self.eps, self.mu) if blocks is not None]
        # The first row and column tell most patterns from symmetric ones at a glance.
        for rows in (slice(1), slice(None)):
            for blocks in media:
                skew = np.subtract(blocks[:, :, rows], blocks.mT[:, _TRANSPOSED_BLOCKS, rows], order="C", dtype=complex)
                if not np.abs(skew.view(float)).max() <= _ROUNDING * np.abs(blocks[:, :, 0, 0]).max():
                    return False
        return bool((np.prod([contrast(blocks) for blocks in media], axis=0) <= MOST_CONTRAST).all())


def contrast(blocks: np.ndarray) -> np.ndarray:
    """(...): the largest entry of ε in the plane times that of 1/ε, from blocks (..., 5, N, N)."""
    largest = np.abs(np.ascontiguousarray(blocks).view(blocks.real.dtype)).max(axis=(-2, -1))
    return largest[..., :4].max(axis=-1) * largest[..., 4]


class LayerEquations:
    """d(e, h)/dz = i·[[A, P], [Q, D]]·(e, h), with z in units of 1/k0 (10, 11). With a mirror in z, A = D = None."""

    def __init__(self, basis: PlaneWaves, matrices: FourierMatrices) -> None:
        self.basis, self.eps = basis, basis.medium(matrices.eps)
        self.mu = None if matrices.mu is None else basis.medium(matrices.mu, magnetic=True)
        p, s = basis.p, basis.s
        of_p, of_s = basis.lateral[:, p], basis.lateral[:, s]
        self.q = self.eps.plane.astype(complex)
        self.p = full(np.ones_like(basis.lateral)) if self.mu is None else self.mu.plane.astype(complex)
        self.p[:, p, p] -= of_p[:, :, None] * self.eps.inverse_zz * of_p[:, None]
        if self.mu is None:
            diagonal_of(self.q)[:, s] -= of_s**2
        else:
            self.q[:, s, s] -= of_s[:, :, None] * self.mu.inverse_zz * of_s[:, None]
        self.a = self.d = None
        if not matrices.has_mirror:
            self.a, self.d = np.zeros((2, *self.q.shape), dtype=complex)
            _couple(self.eps, p, -of_p, self.a, self.d)
            _couple(self.mu, s, of_s, self.d, self.a)

    @property
    def generator(self) -> np.ndarray:
        """(points, 2n, 2n): M. Its eigenvalues are the kz/k0 of the layer's modes."""
        a, d = (np.zeros_like(self.q) if block is None else block for block in (self.a, self.d))
        return np.block([[a, self.p], [self.q, d]])

    def slopes(self, e: np.ndarray, h: np.ndarray, adjoint: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """M·(e, h). The adjoint field has [[-Dᵀ, Pᵀ], [Qᵀ, -Aᵀ]] in place of M (24)."""
        p, q = (self.p.mT, self.q.mT) if adjoint else (self.p, self.q)
        if self.a is None or self.d is None:
            return matmul(p, h), matmul(q, e)
        if adjoint:
            return matmul(p, h) - matmul(self.d.mT, e), matmul(q, e) - matmul(self.a.mT, h)
        return matmul(p, h) + matmul(self.a, e), matmul(q, e) + matmul(self.d, h)

    def with_normal(self, e: np.ndarray, h: np.ndarray) -> np.ndarray:
        """The result of `Slab.fields`, from e and h (8, 9)."""
        p, s, lateral = self.basis.p, self.basis.s, self.basis.lateral[..., None]
        ez, hz = _normal(self.eps, -lateral[:, p] * h[:, p], e), _normal(self.mu, lateral[:, s] * e[:, s], h)
        return np.array([e, h, np.concatenate([ez, hz], axis=1)])


def _couple(medium: Medium | None, own: slice, curl: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Add to A and D what a medium's xz and yz entries give (11). curl: -K for ε, and K for μ."""
    if medium is not None and medium.to_normal is not None and medium.from_normal is not None:
        rows[:, own] += curl[:, :, None] * medium.to_normal
        columns[:, :, own] += medium.from_normal * curl[:, None]


def _normal(medium: Medium | None, flux_density: np.ndarray, tangential: np.ndarray) -> np.ndarray:
    """Ez from Dz and e, or Hz from Bz and h (8)."""
    if medium is None:
        return flux_density
    normal = medium.inverse_zz @ flux_density
    return normal if medium.to_normal is None else normal - medium.to_normal @ tangential
