"""How a quantity depends on what a layer or a cladding is made of, from the field and the adjoint field in it.

Numbers in brackets are the equations of docs/theory.md. Depths are in units of 1/k0 and wavevectors in units of k0.
Every derivative here is a complex-analytic one, with the batch on its first axis.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.cladding import Cladding, IsotropicCladding
from fastrwa.fmm.equations import FourierMatrices
from fastrwa.fmm.layer import CompiledSlice, Slice, face_fields
from fastrwa.fmm.matrices import matmul
from fastrwa.fmm.scattering import Waves
from fastrwa.fmm.uniform import UniformLayer
from fastrwa.kernels.solver.cladding import COVER
from fastrwa.kernels.solver.slices import MOST_TERMS

# Below this phase of a uniform layer, (1 - cos x)/x² and (x - sin x)/x³ at twice the phase come from series in x².
_THIN = 0.25
_SERIES = np.array([[(-1) ** k / math.factorial(2 * k + first) for first in (2, 3)] for k in range(7)])
# Below this |k + G|/k0, what a turn of the s and p axes adds is smaller than the rounding of its terms.
_NO_TURN = 1e-8
# kz² this close to zero, relative to its two terms, is a threshold but for rounding.
_ON_THRESHOLD = 1e-14
# Gauss's rule on half a slice. Products of two fields vary as exp(-26 z) or exp(15 iz) at most, which it gets to 1e-9.
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(12)) + [[1], [0]]) / 2
# From Taylor's terms to the field at each node, times the root of its weight; and last to the slope on the face.
_SUMS = np.vstack([np.sqrt(_WEIGHTS)[:, None] * _NODES[:, None] ** np.arange(MOST_TERMS), np.arange(MOST_TERMS) == 1])
# The step that gives that slope in a layer of no thickness. Any would do that is within reach.
_ANY_STEP = 1e-30
# The component of the adjoint field and that of the field, between which each block of ε or μ stands, and its sign.
BLOCK_SIDES = ((0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, 1), (2, 2, 1), (0, 2, 1), (1, 2, 1), (2, 0, -1), (2, 1, -1))


class Sensitivity(NamedTuple):
    """Derivatives with respect to the depth, the media, and the x and y of each harmonic's wavevector."""

    depth: Any  # (batch,)
    eps: Any  # (batch,), or for a patterned layer {block: (batch, N, N)}
    mu: Any
    lateral: Any  # (batch, 2, N), or 0 if it was not asked for


def along_wavevector(basis: PlaneWaves, by_length: np.ndarray) -> np.ndarray:
    """(batch, 2, N): derivatives for the x and y of k + G, from those (batch, n) for its length in each channel."""
    x, y = basis.direction.swapaxes(0, 1)
    unit = np.where(basis.is_p, x, y), np.where(basis.is_p, y, -x)
    return np.stack([basis.per_harmonic(by_length * component) for component in unit], axis=1)


def for_turned_axes(basis: PlaneWaves, field: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
    """(batch, 2, N): what it adds that a slab is written along x and y, and its neighbours along s and p.

    Those axes turn with k + G, which makes the field jump on both faces (25). Arguments are from `face_fields`.
    """
    p, s, signs = basis.p, basis.s, np.repeat([0.5, -0.5], field.shape[-1] // 2)
    (e, h), (a, b), size = field, adjoint, basis.lateral[:, s]
    torque = (a[:, s] * h[:, p] - a[:, p] * h[:, s] - b[:, s] * e[:, p] + b[:, p] * e[:, s]) @ signs
    return np.where(np.abs(size) > _NO_TURN, torque / size, 0)[:, None] * basis.direction[:, :, s]


def cladding_face(cladding: Cladding, solution: Solution, adjoint: bool) -> tuple[np.ndarray, np.ndarray]:
    """e and h on a cladding's face, on its own side of any source there."""
    matrix, incoming = cladding.matrix.oriented(adjoint), solution.incoming[cladding.side]
    if cladding.side == COVER:
        up = solution.planes[0].up
        return cladding.basis.to_fields(Waves(matrix.leaving(Waves(incoming, up)).down, up))
    down = solution.planes[-1].down
    return cladding.basis.to_fields(Waves(down, matrix.leaving(Waves(down, incoming)).up))


def by_admittances(cladding: IsotropicCladding, field: Solution, adjoint: Solution) -> np.ndarray:
    """(batch, n). At fixed amplitudes, a new admittance makes e jump in a p channel and h in an s channel (25)."""
    e, h = cladding_face(cladding, adjoint, True)
    difference = field.incoming[cladding.side] - field.outgoing[cladding.side]
    return (np.where(cladding.basis.is_p[:, None], -h, e) * difference).sum(axis=2) / 2


def on_threshold(cladding: IsotropicCladding) -> np.ndarray:
    """(points, n)."""
    return np.abs(cladding.kz**2) <= _ON_THRESHOLD * cladding.basis.length**2


def admittance_slopes(cladding: IsotropicCladding) -> np.ndarray:
    """(3, points, n): each admittance's derivatives with respect to ε, μ and |k + G|; zero on a threshold."""
    medium, basis = cladding.medium, cladding.basis
    by_square = np.where(on_threshold(cladding), 0, 0.5 * basis.k0[:, None] / (cladding.kz * medium.response))
    by_response = -cladding.admittance / medium.response
    eps, mu = by_square * medium.mu + basis.is_p * by_response, by_square * medium.eps + ~basis.is_p * by_response
    return np.array([eps, mu, -2 * basis.lateral * by_square])


def of_uniform_layer(layer: UniformLayer, entering: Waves, adjoint: Waves, by_k: bool) -> Sensitivity:
    """The integrals (26) in closed form, summed over all pairs of waves that enter the layer's copies."""
    medium, basis, columns = layer.medium, layer.medium.basis, entering.down.shape[2]
    (e, h), (a, b) = face_fields(basis, layer.matrix, entering), face_fields(basis, layer.matrix, adjoint)
    p, q, depth = medium.p, medium.q, basis.k0[:, None] * layer.thickness

    def summed(x: np.ndarray, y: np.ndarray, face: slice = slice(columns)) -> np.ndarray:
        return np.einsum("pnc,pnc->pn", x[..., face], y[..., face])

    ae, bh, be = summed(a, e), summed(b, h), summed(b, e)
    # q·ae - p·bh is constant in z, and their sum is the slope of -i·be.
    constant, rise = q * ae - p * bh, -1j * (summed(b, e, slice(columns, None)) - be)
    of_e, of_h = (rise + constant * depth) / (2 * q), (rise - constant * depth) / (2 * p)
    # That loses digits in a thin layer or at a cutoff. There the integrals of c², cs and s², with c = cos(kz) and
    # s = sin(kz)/k, have short series.
    if (thin := np.abs(layer.phase) < _THIN).any():
        square, crossed = np.where(thin, 2 * layer.phase, 0) ** 2, 1j * (summed(a, h) + be)
        even, odd = np.polynomial.polynomial.polyval(square, _SERIES)
        cc, cs, ss = depth * (1 - square * odd / 2), depth**2 * even, 2 * depth**3 * odd
        of_e = np.where(thin, cc * ae + p * cs * crossed - p * p * ss * bh, of_e)
        of_h = np.where(thin, cc * bh + q * cs * crossed - q * q * ss * ae, of_h)
    by_q, by_p, ratio = 0.5j * of_e, -0.5j * of_h, basis.lateral / medium.response
    by_square = np.where(basis.is_p, by_p, by_q)
    by_response = by_square * ratio**2
    return Sensitivity(
        0.5j * constant.sum(axis=1),
        by_q.sum(axis=1) + by_response[:, basis.p].sum(axis=1),
        by_p.sum(axis=1) + by_response[:, basis.s].sum(axis=1),
        along_wavevector(basis, -2 * ratio * by_square) if by_k else 0,
    )


class AtNodes:
    """A field in a slice, at Gauss's nodes from both faces to the middle. entering: (batch, n, C).

    `electric` is Ex, Ey and Dz, and `magnetic` is Hx, Hy and Bz: what the blocks of ε and μ act on (8). Each is
    (batch, N, 2C·nodes). `slope` is M·(e, h) on the upper face.
    """

    def __init__(self, part: Slice | CompiledSlice, entering: Waves, adjoint: bool) -> None:
        basis, columns = part.basis, entering.down.shape[2]
        self._basis, self._adjoint, self.half = basis, adjoint, basis.k0 * part.thickness / 2
        self.faces = face_fields(basis, part.matrix.oriented(adjoint), entering)
        step = np.where(self.half == 0, _ANY_STEP, self.half)
        sums = part.follow(self.faces, step, _SUMS, adjoint)
        self.slope = sums[..., :columns, -1] / (1j * step[:, None, None])
        self._e, self._h = sums[..., :-1].reshape(*sums.shape[:3], -1)

    def electric(self) -> list[np.ndarray]:
        basis = self._basis
        return [*basis.along_axes(self._e), basis.per_harmonic((basis.is_p * -basis.lateral)[..., None] * self._h)]

    def magnetic(self) -> list[np.ndarray]:
        basis, (hy, minus_hx) = self._basis, self._basis.along_axes(self._h)
        return [-minus_hx, hy, basis.per_harmonic((~basis.is_p * basis.lateral)[..., None] * self._e)]

    def z_component(self, blocks: np.ndarray | None, parts: list[np.ndarray]) -> np.ndarray:
        """Ez from the blocks of ε and `electric`, or Hz from those of μ and `magnetic` (8)."""
        if blocks is None:
            return parts[2]
        total = np.zeros_like(parts[2])
        for block, (row, column, sign) in zip(blocks.swapaxes(0, 1), BLOCK_SIDES, strict=False):
            if (column if self._adjoint else row) == 2:
                total += sign * (matmul(parts[row].mT, block).mT if self._adjoint else matmul(block, parts[column]))
        return total


def of_slice(
    part: Slice | CompiledSlice,
    matrices: FourierMatrices,
    entering: Waves,
    adjoint: Waves,
    wanted: list[list[int]],
    by_k: bool,
) -> Sensitivity:
    """The integrals (26) by Gauss's rule, summed over all pairs of waves that enter the slice's copies.

    wanted: the blocks of ε, and then any of μ, to give derivatives for.
    """
    field, partner = AtNodes(part, entering, False), AtNodes(part, adjoint, True)
    factor, (a, b) = 0.5j * field.half[:, None, None], partner.faces[..., : entering.down.shape[2]]
    depth = 0.5j * (a * field.slope[1] - b * field.slope[0]).sum(axis=(1, 2)) / part.count
    e, e_partner = field.electric(), partner.electric()
    eps, mu, lateral = _overlaps(e_partner, e, wanted[0], factor), None, 0
    if by_k or len(wanted) > 1:
        h, h_partner = field.magnetic(), partner.magnetic()
        mu = _overlaps(h_partner, h, wanted[1], -factor) if len(wanted) > 1 else None
    if by_k:
        ez, ez_partner = field.z_component(matrices.eps, e), partner.z_component(matrices.eps, e_partner)
        hz, hz_partner = field.z_component(matrices.mu, h), partner.z_component(matrices.mu, h_partner)
        pairs = ((h_partner, ez), (h, ez_partner), (e_partner, hz), (e, hz_partner))
        x, y = (sum(np.einsum("pgc,pgc->pg", plane[axis], z) for plane, z in pairs) for axis in (0, 1))
        lateral = factor * np.stack([-y, x], axis=1) + for_turned_axes(part.basis, field.faces, partner.faces)
    return Sensitivity(depth, eps, mu, lateral)


def _overlaps(adjoint: list, field: list, blocks: Iterable[int], factor: np.ndarray) -> dict[int, np.ndarray]:
    sides = {block: BLOCK_SIDES[block] for block in blocks}
    return {block: matmul(adjoint[i] * (sign * factor), field[j].mT) for block, (i, j, sign) in sides.items()}
