"""How a quantity depends on what a layer or a cladding is made of, from the field and the adjoint field in it.

Numbers in brackets are the equations of docs/theory.md. Depths are in units of 1/k0 and wavevectors in units of k0.
Every derivative here is a complex-analytic one, with the batch on its first axis. If several fields are paired with
several adjoint fields, as `Entering.pairs` says, two axes for those come before it.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastrwa.analysis.gradients.copies import Entering
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.cladding import Cladding, IsotropicCladding
from fastrwa.fmm.equations import FourierMatrices
from fastrwa.fmm.layer import CompiledSlice, Slice, face_fields
from fastrwa.fmm.matrices import matmul
from fastrwa.fmm.scattering import Waves
from fastrwa.fmm.slabs import Slab
from fastrwa.fmm.uniform import UniformLayer
from fastrwa.kernels.solver.cladding import COVER

# Below this phase of a uniform layer, (1 - cos x)/x² and (x - sin x)/x³ at twice the phase come from series in x².
_THIN = 0.25
_SERIES = np.array([[(-1) ** k / math.factorial(2 * k + first) for first in (2, 3)] for k in range(7)])
# Below this |k + G|/k0, what a turn of the s and p axes adds is smaller than the rounding of its terms.
NO_TURN = 1e-8
# kz² this close to zero, relative to its two terms, is a threshold but for rounding.
_ON_THRESHOLD = 1e-14
# The component of the adjoint field and that of the field, between which each block of ε or μ stands, and its sign.
BLOCK_SIDES = ((0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, 1), (2, 2, 1), (0, 2, 1), (1, 2, 1), (2, 0, -1), (2, 1, -1))


class Sensitivity(NamedTuple):
    """Derivatives with respect to the depth, the media, and the x and y of each harmonic's wavevector."""

    depth: Any  # (batch,)
    eps: Any  # (batch,), or for a patterned layer {block: (batch, N, N)}
    mu: Any
    lateral: Any  # (batch, 2, N), or 0 if it was not asked for


def paired(adjoint: np.ndarray, field: np.ndarray, pairs: tuple[int, ...]) -> np.ndarray:
    """(*pairs, batch, n): the products of two arrays (batch, n, columns), summed over the copies."""
    if not pairs:
        return np.einsum("pnc,pnc->pn", adjoint, field)
    adjoint, field = (x.reshape(*x.shape[:2], -1, width) for x, width in zip((adjoint, field), pairs, strict=True))
    return np.einsum("pnka,pnkc->acpn", adjoint, field)


def both_faces(basis: PlaneWaves, slab: Slab, entering: Entering) -> tuple[np.ndarray, np.ndarray]:
    """`face_fields` of the field, and of the adjoint field."""
    field = face_fields(basis, slab.matrix, entering.field)
    if entering.is_self_adjoint:
        return field, field
    return field, face_fields(basis, slab.matrix.oriented(True), entering.adjoint)


def _on_face(fields: np.ndarray, face: int) -> np.ndarray:
    columns = fields.shape[-1] // 2
    return fields[..., face * columns : (face + 1) * columns]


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
    return np.where(np.abs(size) > NO_TURN, torque / size, 0)[:, None] * basis.direction[:, :, s]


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


def of_sheet(basis: PlaneWaves, sheet: Slab, entering: Entering, by_k: bool) -> Sensitivity:
    """`eps` (batch, 2, 2) is for Z0 times the conductivity, whose current makes h jump (25)."""
    field, adjoint = both_faces(basis, sheet, entering)
    e, partner = (np.array(basis.along_axes(_on_face(faces[0], 0))) for faces in (field, adjoint))
    by_conductance = -np.einsum("ipgc,jpgc->pij", partner, e) / 2
    return Sensitivity(0, by_conductance, None, for_turned_axes(basis, field, adjoint) if by_k else 0)


def of_uniform_layer(layer: UniformLayer, entering: Entering, by_k: bool) -> Sensitivity:
    """The integrals (26) in closed form, summed over the layer's copies."""
    medium, basis = layer.medium, layer.medium.basis
    (e, h), (a, b) = both_faces(basis, layer, entering)
    p, q, depth = medium.p, medium.q, basis.k0[:, None] * layer.thickness

    def summed(x: np.ndarray, y: np.ndarray, face: int = 0) -> np.ndarray:
        return paired(_on_face(x, face), _on_face(y, face), entering.pairs)

    ae, bh, be = summed(a, e), summed(b, h), summed(b, e)
    # q·ae - p·bh is constant in z, and their sum is the slope of -i·be.
    constant, rise = q * ae - p * bh, -1j * (summed(b, e, 1) - be)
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
        0.5j * constant.sum(axis=-1),
        by_q.sum(axis=-1) + by_response[..., basis.p].sum(axis=-1),
        by_p.sum(axis=-1) + by_response[..., basis.s].sum(axis=-1),
        along_wavevector(basis, -2 * ratio * by_square) if by_k else 0,
    )


class InSlice:
    """The integrals (26) by Gauss's rule, summed over a slice's copies. magnetic: μ or k is to be varied too.

    `depth` is the derivative with respect to the depth of the whole layer.
    """

    def __init__(self, part: Slice | CompiledSlice, entering: Entering, magnetic: bool) -> None:
        self._basis, self._pairs = part.basis, entering.pairs
        self._faces = faces, adjoint = both_faces(part.basis, part, entering)
        self._factor = 0.25j * part.basis.k0[:, None, None] * part.thickness
        *fields, slope = part.follow(faces, adjoint, magnetic)
        # (E or H, component, batch, columns and nodes, N)
        self._field, self._adjoint = (x.reshape(len(x) // 3, 3, x.shape[1], -1, x.shape[4]) for x in fields)
        self._nodes, (a, b) = fields[0].shape[3], _on_face(adjoint, 0)
        jump = paired(a, slope[1], self._pairs) - paired(b, slope[0], self._pairs)
        self.depth = 0.5j * jump.sum(axis=-1) / part.count

    def overlaps(self, medium: int, blocks: Iterable[int]) -> dict[int, np.ndarray]:
        """(batch, N, N) for each of these blocks of ε (medium 0) or μ (1): the derivatives for its entries."""
        found = {}
        for block in blocks:
            row, column, sign = BLOCK_SIDES[block]
            adjoint = sign * (-1) ** medium * self._factor * self._adjoint[medium, row]
            found[block] = adjoint.mT @ self._field[medium, column]
        return found

    def along(self, medium: int, changes: Mapping[int, np.ndarray]) -> np.ndarray:
        """(*pairs, batch): the derivative, if blocks of ε or μ change at these rates (1 or batch, N, N)."""
        total, length = 0, self._nodes * self._field.shape[-1]
        for block, change in changes.items():
            row, column, sign = BLOCK_SIDES[block]
            both = matmul(self._adjoint[medium, row], change), self._field[medium, column]
            adjoint, field = (x.reshape(len(x), -1, width, length) for x, width in zip(both, self._pairs, strict=True))
            total = total + sign * (-1) ** medium * (adjoint @ field.mT).sum(axis=1)
        return np.moveaxis(self._factor * total, 0, -1)

    def by_wavevector(self, matrices: FourierMatrices) -> np.ndarray:
        """(batch, 2, N), for the x and y of each harmonic's wavevector."""
        total = 0
        for medium, blocks in enumerate((matrices.eps, matrices.mu)):
            for plane, own, adjoint in ((self._adjoint, self._field, False), (self._field, self._adjoint, True)):
                normal = _z_component(blocks, own[medium], adjoint)
                total = total + np.einsum("apcg,pcg->pag", plane[1 - medium, :2], normal)
        signed = np.array([[-1], [1]]) * np.flip(total, axis=1)
        return self._factor * signed + for_turned_axes(self._basis, *self._faces)


def _z_component(blocks: np.ndarray | None, parts: np.ndarray, adjoint: bool) -> np.ndarray:
    """Ez from the blocks of ε and Ex, Ey and Dz, or Hz from those of μ and Hx, Hy and Bz (8)."""
    if blocks is None:
        return parts[2]
    total = parts[2] @ (blocks[:, 4] if adjoint else blocks[:, 4].mT)
    for block, (row, column, sign) in list(zip(blocks.swapaxes(0, 1), BLOCK_SIDES, strict=False))[5:]:
        if (column if adjoint else row) == 2:
            total += sign * (parts[row] @ block if adjoint else parts[column] @ block.mT)
    return total


def of_slice(
    part: Slice | CompiledSlice, matrices: FourierMatrices, entering: Entering, wanted: list[list[int]], by_k: bool
) -> Sensitivity:
    """wanted: the blocks of ε, and then any of μ, to give derivatives for."""
    inside = InSlice(part, entering, by_k or len(wanted) > 1)
    eps, mu = inside.overlaps(0, wanted[0]), inside.overlaps(1, wanted[1]) if len(wanted) > 1 else None
    return Sensitivity(inside.depth, eps, mu, inside.by_wavevector(matrices) if by_k else 0)
