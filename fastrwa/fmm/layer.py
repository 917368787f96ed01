"""The scattering matrix of a patterned or anisotropic layer.

With δ half the thickness, the solutions are exp(∓iMδ) = C ∓ iMS on the two faces (16). C and S are functions of M²,
and a common factor of theirs changes nothing. There are four ways to get them:

    "series"        Padé's approximant for a thin slice, which is then doubled. It also gives the field inside.
    "compiled"      the same from the kernels, with thicker slices. It serves if z is a principal axis and k is real.
    "whole"         as "compiled", and a tilted ε from the kernels too, but as one slab with no field inside.
    "eigenvectors"  the textbook's way, for the whole layer at once. The others are tested against it.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from fastrwa.fmm.basis import PlaneWaves, acting_on_h
from fastrwa.fmm.equations import FourierMatrices, LayerEquations
from fastrwa.fmm.matrices import diagonal_of, invert_in_place, log_determinant, matmul
from fastrwa.fmm.scattering import ScatteringMatrix, Waves
from fastrwa.fmm.slabs import Slab, repeated
from fastrwa.fmm.uniform import damped_cosine_and_sine
from fastrwa.kernels.solver.approximants import SLICE_LEVEL
from fastrwa.kernels.solver.slices import MOST_TERMS, Layers, follow_fields, solve_slices
from fastrwa.kernels.solver.tilted import solve_tilted

Method = Literal["series", "compiled", "whole", "eigenvectors"]

# The approximant of order 13 to exp(2ix), as the coefficients of x^2k in cos x and in sin(x)/x (17).
_ORDER = 13
_PADE = np.reshape(
    [(-1) ** (k // 2) * 2**k * math.comb(_ORDER, k) / math.perm(2 * _ORDER, k) for k in range(_ORDER + 1)], (-1, 2)
).T
# Its error is 1e-14 at this x = δ·‖M‖.
_SLICE_REACH = 3.0
# Among the nine blocks of (8): xy, yx, yz and zy.
_BLOCKS_WITH_ONE_Y = [1, 2, 6, 8]
# Taylor's series of exp(x) is exact to rounding after so many terms, up to that reach.
TAYLOR_TERMS = 28
# A product of two fields varies across half a slice as exp(2x), where x reaches from 0.6 to 13 at the kernels'
# levels. Gauss's rule integrates that to 1e-9 with so many nodes. A slice from the series reaches as far as level 1.
_GAUSS_NODES = (5, 8, 11, 11, 12, 12)
# The step that gives the slope in a layer of no thickness. Any would do that is within reach.
_ANY_STEP = 1e-30


def _gauss_sums(count: int) -> np.ndarray:
    """(count, MOST_TERMS): from Taylor's terms to the field at each node in (0, 1), times the root of its weight."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return np.sqrt(weights / 2)[:, None] * ((1 + nodes[:, None]) / 2) ** np.arange(MOST_TERMS)


_GAUSS_SUMS = [_gauss_sums(count) for count in _GAUSS_NODES]


class Followed(NamedTuple):
    """A field and its adjoint inside a slice, at Gauss's nodes from each face to the middle.

    Each is (3 or 6, batch, columns, nodes, N): Ex, Ey and Dz, then Hx, Hy and Bz, on which the blocks of ε and μ act
    (8). The sum of a product of the two over nodes and faces is its integral, in units of half the slice.
    """

    field: np.ndarray
    adjoint: np.ndarray
    slope: np.ndarray  # (2, batch, n, columns / 2): M·(e, h) of the field on the upper face


class Slice(Slab):
    """A part of a layer that is thin enough for a power series. `count` of them make the layer."""

    def __init__(
        self, equations: LayerEquations, thickness: float | np.ndarray, matrix: ScatteringMatrix, count: int
    ) -> None:
        self.equations, self.basis = equations, equations.basis
        self.thickness, self.matrix, self.count = thickness / count, matrix, count

    def _terms(self, faces: np.ndarray, half: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """(terms, *faces.shape): Taylor's series of e and h from each face inward, over the step `half` (points,)."""
        step = 1j * half[:, None, None] * np.repeat([1, -1], faces.shape[-1] // 2)
        terms = np.empty((TAYLOR_TERMS, *faces.shape), dtype=complex)
        terms[0] = faces
        for k in range(1, TAYLOR_TERMS):
            terms[k] = self.equations.slopes(terms[k - 1, 0], terms[k - 1, 1], adjoint)
            terms[k] *= step / k
        return terms

    def follow(self, faces: np.ndarray, adjoint_faces: np.ndarray, magnetic: bool) -> Followed:
        """Both are as from `face_fields`. magnetic: give H and B too."""
        basis, half, fields = self.basis, self.basis.k0 * self.thickness / 2, []
        for start, adjoint in ((faces, False), (adjoint_faces, True)):
            sums = np.tensordot(self._terms(start, half, adjoint), _GAUSS_SUMS[1][:, :TAYLOR_TERMS], (0, 1))
            e, h = sums.reshape(*start.shape[:3], -1)
            densities = basis.lateral[..., None] * np.where(basis.is_p[:, None], -h, e)  # Dz and Bz (9)
            cartesian = basis.cartesian(np.array([e, h, densities]))[: 6 if magnetic else 3]
            fields.append(cartesian.mT.reshape(*cartesian.shape[:2], *sums.shape[3:], -1))
        upper = faces[..., : faces.shape[-1] // 2]
        return Followed(fields[0], fields[1], np.array(self.equations.slopes(*upper)))

    def fields(self, entering: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        half = self.thickness / 2
        terms = self._terms(face_fields(self.basis, self.matrix, entering), self.basis.k0 * half)
        # Each depth is reached from the nearer face.
        lower = depth > half
        column, share = copy + lower * entering.down.shape[2], np.where(lower, self.thickness - depth, depth) / half
        values = terms[-1][..., column]
        for k in range(TAYLOR_TERMS - 2, -1, -1):
            values = values * share + terms[k][..., column]
        return self.equations.with_normal(*values)


class CompiledSlice(Slab):
    """As `Slice`, from the kernels. It is thicker, and the field inside it is good only to 1e-9."""

    def __init__(self, basis: PlaneWaves, matrices: FourierMatrices, thickness: float | np.ndarray) -> None:
        blocks = matrices.eps if matrices.mu is None else np.hstack([matrices.eps, acting_on_h(matrices.mu)])
        self.basis, half = basis, basis.k0 * thickness / 2
        self._layers = Layers(np.ascontiguousarray(blocks, dtype=complex), basis.lateral, basis.direction, basis.p.stop)
        r, t = np.empty((2, len(half), basis.size, basis.size), dtype=complex)
        self.is_symmetric = symmetric = matrices.is_symmetric
        self.count, level = solve_slices(self._layers, half, matrices.index_bound, symmetric, basis.scale, r, t)
        self.thickness, self.matrix = thickness / self.count, ScatteringMatrix.mirrored(r, t)
        self._sums = _GAUSS_SUMS[level if level < len(_GAUSS_SUMS) else SLICE_LEVEL]  # as in `solve_layer`

    def follow(self, faces: np.ndarray, adjoint_faces: np.ndarray, magnetic: bool) -> Followed:
        """As `Slice.follow`. In a symmetric slice both may be one array, which is then followed once."""
        half, (_, batch, size, columns) = self.basis.k0 * self.thickness / 2, faces.shape
        once = self.is_symmetric and adjoint_faces is faces
        start = tuple(np.ascontiguousarray(each) for each in (faces, faces[..., :0] if once else adjoint_faces))
        components, nodes = 6 if magnetic else 3, len(self._sums)
        out = tuple(np.empty((components, batch, each.shape[3], nodes, size // 2), dtype=complex) for each in start)
        slope, step = np.empty((2, batch, size, columns // 2), dtype=complex), np.where(half == 0, _ANY_STEP, half)
        follow_fields(self._layers, step, self.is_symmetric, self._sums, start, slope, out)
        return Followed(out[0], out[0] if once else out[1], slope)


def face_fields(basis: PlaneWaves, matrix: ScatteringMatrix, entering: Waves) -> np.ndarray:
    """(2, points, n, 2C): e and h on a slab's upper face, followed by those on its lower face."""
    leaving = matrix.leaving(entering)
    down, up = np.concatenate([entering.down, leaving.down], axis=2), np.concatenate([leaving.up, entering.up], axis=2)
    return np.array(basis.to_fields(Waves(down, up)))


def patterned_layer(
    basis: PlaneWaves, matrices: FourierMatrices, thickness: float | np.ndarray, method: Method, determinant: bool
) -> Slab:
    """thickness: in µm, for all points or for each. determinant: give the matrix its `log_det`."""
    part: Slice | CompiledSlice
    if method == "whole" and not matrices.has_mirror and matrices.mu is None and np.isrealobj(basis.k):
        return Slab(thickness, _tilted(basis, matrices.eps, basis.k0 * thickness / 2, determinant))
    if method in ("compiled", "whole") and matrices.has_mirror and np.isrealobj(basis.k) and not determinant:
        part = CompiledSlice(basis, matrices, thickness)
    else:
        equations, half = LayerEquations(basis, matrices), (basis.k0 * thickness / 2)[:, None, None]
        if method == "eigenvectors":
            return Slab(thickness, _by_eigenvectors(equations, half, determinant))
        part = Slice(equations, thickness, *_by_series(equations, half, determinant))
    return repeated(part, part.count)


def _tilted(basis: PlaneWaves, eps: np.ndarray, half: np.ndarray, determinant: bool) -> ScatteringMatrix:
    """From the kernel. If the plane of incidence is a mirror, the p and the s waves are solved apart."""
    eps, count = np.ascontiguousarray(eps, dtype=complex), basis.p.stop
    apart = 0 < count < basis.size and not basis.direction[:, 1, basis.p].any() and not eps[:, _BLOCKS_WITH_ONE_Y].any()
    blocks = np.zeros((4, len(half), basis.size, basis.size), dtype=complex)
    log_det = np.zeros(len(half), dtype=complex)
    for own, p_count in ((basis.p, count), (basis.s, 0)) if apart else ((slice(None), count),):
        lateral, direction, scale = (
            np.ascontiguousarray(a[..., own]) for a in (basis.lateral, basis.direction, basis.scale)
        )
        part = np.ascontiguousarray(blocks[..., own, own])
        log_det += solve_tilted(Layers(eps, lateral, direction, p_count), half, scale, determinant, part)
        if apart:
            blocks[..., own, own] = part
    return ScatteringMatrix(blocks[0], blocks[1], blocks[2], blocks[3], log_det if determinant else None)


def _squares(equations: LayerEquations) -> np.ndarray:
    """(1 or 2, points, m, m): M², or with a mirror in z its two blocks PQ and QP."""
    if equations.a is None:
        return np.array([matmul(equations.p, equations.q), matmul(equations.q, equations.p)])
    generator = equations.generator
    return matmul(generator, generator)[None]


def _by_series(equations: LayerEquations, half: np.ndarray, determinant: bool) -> tuple[ScatteringMatrix, int]:
    """The matrix of one slice (17), and how many slices make the layer."""
    first = _squares(equations)
    second = matmul(first, first)
    third = matmul(first, second)
    reach = np.abs(half[:, 0, 0]) * np.abs(third).sum(axis=2).max(axis=(0, 2)) ** (1 / 6)
    count = 2 ** math.ceil(math.log2(np.max(reach, initial=_SLICE_REACH, where=np.isfinite(reach)) / _SLICE_REACH))
    step = half / count
    parts = []
    for coefficients, power in zip(_PADE, (0, 1), strict=True):
        c = [coefficient * step ** (2 * k + power) for k, coefficient in enumerate(coefficients)]
        part = matmul(third, c[4] * first + c[5] * second + c[6] * third) + c[1] * first + c[2] * second + c[3] * third
        diagonal_of(part)[...] += c[0][..., 0]
        parts.append(part)
    matrix = _from_faces(equations, *parts)
    return matrix._replace(log_det=-log_determinant(matrix.t_up) if determinant else None), count


def _by_eigenvectors(equations: LayerEquations, half: np.ndarray, determinant: bool) -> ScatteringMatrix:
    """The eigenvectors are those of M², not of M, so nothing is inverted that a cutoff makes singular."""
    squares = _squares(equations)
    finite = np.isfinite(squares).all(axis=(2, 3), keepdims=True)
    values, vectors = np.linalg.eig(np.where(finite, squares, 0))
    cosine, sine, phase = damped_cosine_and_sine(np.where(finite, values[:, :, None], np.nan), half)
    matrix = _from_faces(equations, vectors * cosine, vectors * sine)
    if not determinant:
        return matrix._replace(log_det=None)
    common = (1j * phase.sum(axis=(2, 3)) + log_determinant(vectors)).sum(axis=0)
    if equations.a is not None:
        common = common - 1j * half[:, 0, 0] * diagonal_of(equations.generator).sum(axis=1)
    return matrix._replace(log_det=matrix.log_det - common)


def _from_faces(equations: LayerEquations, cosine: np.ndarray, sine: np.ndarray) -> ScatteringMatrix:
    """Outgoing waves over incoming ones (16). Its `log_det` is that of the incoming ones, common factor and all."""
    basis, n = equations.basis, equations.basis.size
    if equations.a is None:
        # e is even or odd in z, and the lower face tells all.
        faces = (cosine[0], 1j * matmul(equations.q, sine[0])), (1j * matmul(equations.p, sine[1]), cosine[1])
        (even, of_even), (odd, of_odd) = (_ratio(*basis.to_waves(e, h)) for e, h in faces)
        return ScatteringMatrix.mirrored((even + odd) / 2, (even - odd) / 2, of_even + of_odd)
    change = 1j * matmul(equations.generator, sine[0])
    top, bottom = (basis.to_waves(face[:, :n], face[:, n:]) for face in (cosine[0] - change, cosine[0] + change))
    s, log_det = _ratio(np.hstack([top.up, bottom.down]), np.hstack([top.down, bottom.up]))
    blocks = (np.ascontiguousarray(block) for block in (s[:, :n, :n], s[:, n:, :n], s[:, :n, n:], s[:, n:, n:]))
    return ScatteringMatrix(*blocks)._replace(log_det=log_det)


def _ratio(outgoing: np.ndarray, incoming: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """outgoing · incoming⁻¹, and log det incoming."""
    incoming = np.ascontiguousarray(incoming)
    log_det = invert_in_place(incoming)
    return matmul(outgoing, incoming), log_det
