"""The scattering matrix of a patterned or anisotropic layer.

With δ half the thickness, the solutions are exp(∓iMδ) = C ∓ iMS on the two faces (16). C and S are functions of M²,
and a common factor of theirs changes nothing. There are three ways to get them:

    "series"        Padé's approximant for a thin slice, which is then doubled. It also gives the field inside.
    "compiled"      the same from the kernels, with thicker slices. It serves if z is a principal axis and k is real.
    "eigenvectors"  the textbook's way, for the whole layer at once. The other two are tested against it.
"""

import math
from typing import Literal

import numpy as np

from fastrwa.fmm.basis import PlaneWaves, acting_on_h
from fastrwa.fmm.equations import FourierMatrices, LayerEquations
from fastrwa.fmm.matrices import diagonal_of, invert_in_place, log_determinant, matmul
from fastrwa.fmm.scattering import ScatteringMatrix, Waves
from fastrwa.fmm.slabs import Slab, repeated
from fastrwa.fmm.uniform import damped_cosine_and_sine
from fastrwa.kernels.solver.slices import Layers, follow_fields, solve_slices

Method = Literal["series", "compiled", "eigenvectors"]

# The approximant of order 13 to exp(2ix), as the coefficients of x^2k in cos x and in sin(x)/x (17).
_ORDER = 13
_PADE = np.reshape(
    [(-1) ** (k // 2) * 2**k * math.comb(_ORDER, k) / math.perm(2 * _ORDER, k) for k in range(_ORDER + 1)], (-1, 2)
).T
# Its error is 1e-14 at this x = δ·‖M‖.
_SLICE_REACH = 3.0
# Taylor's series of exp(x) is exact to rounding after so many terms, up to that reach.
TAYLOR_TERMS = 28


class Slice(Slab):
    """A part of a layer that is thin enough for a power series. `count` of them make the layer."""

    def __init__(
        self, equations: LayerEquations, thickness: float | np.ndarray, matrix: ScatteringMatrix, count: int
    ) -> None:
        self.equations, self.basis = equations, equations.basis
        self.thickness, self.matrix, self.count = thickness / count, matrix, count

    def follow(self, faces: np.ndarray, half: np.ndarray, weights: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """(2, points, n, 2C, sums): weighted sums of the terms of Taylor's series of e and h, from each face inward.

        faces: as from `face_fields`. half: (points,), the step in units of 1/k0. weights: (sums, terms).
        """
        step = 1j * half[:, None, None] * np.repeat([1, -1], faces.shape[-1] // 2)
        terms = np.empty((TAYLOR_TERMS, *faces.shape), dtype=complex)
        terms[0] = faces
        for k in range(1, TAYLOR_TERMS):
            terms[k] = self.equations.slopes(terms[k - 1, 0], terms[k - 1, 1], adjoint)
            terms[k] *= step / k
        return np.tensordot(terms, weights[:, :TAYLOR_TERMS], (0, 1))

    def fields(self, entering: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        half = self.thickness / 2
        terms = self.follow(face_fields(self.basis, self.matrix, entering), self.basis.k0 * half, np.eye(TAYLOR_TERMS))
        # Each depth is reached from the nearer face.
        lower = depth > half
        column, share = copy + lower * entering.down.shape[2], np.where(lower, self.thickness - depth, depth) / half
        values = terms[..., column, -1]
        for k in range(TAYLOR_TERMS - 2, -1, -1):
            values = values * share + terms[..., column, k]
        return self.equations.with_normal(*values)


class CompiledSlice(Slab):
    """As `Slice`, from the kernels. It is thicker, and the field inside it is good only to 1e-9."""

    def __init__(self, basis: PlaneWaves, matrices: FourierMatrices, thickness: float | np.ndarray) -> None:
        blocks = matrices.eps if matrices.mu is None else np.hstack([matrices.eps, acting_on_h(matrices.mu)])
        self.basis, half = basis, basis.k0 * thickness / 2
        self._layers = Layers(np.ascontiguousarray(blocks, dtype=complex), basis.lateral, basis.direction, basis.p.stop)
        r, t = np.empty((2, len(half), basis.size, basis.size), dtype=complex)
        self.count = solve_slices(self._layers, half, matrices.index_bound, matrices.is_symmetric, basis.scale, r, t)
        self.thickness, self.matrix = thickness / self.count, ScatteringMatrix.mirrored(r, t)

    def follow(self, faces: np.ndarray, half: np.ndarray, weights: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """As `Slice.follow`. The lower face is an upper one in the mirror, which changes the sign of h."""
        start, lower = np.array(faces, order="C"), slice(faces.shape[-1] // 2, None)
        sums = np.empty((*faces.shape, len(weights)), dtype=complex)
        start[1, :, :, lower] *= -1
        follow_fields(self._layers, half, start, adjoint, weights, sums)
        sums[1, :, :, lower] *= -1
        return sums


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
    if method == "compiled" and matrices.has_mirror and np.isrealobj(basis.k) and not determinant:
        part = CompiledSlice(basis, matrices, thickness)
    else:
        equations, half = LayerEquations(basis, matrices), (basis.k0 * thickness / 2)[:, None, None]
        if method == "eigenvectors":
            return Slab(thickness, _by_eigenvectors(equations, half, determinant))
        part = Slice(equations, thickness, *_by_series(equations, half, determinant))
    return repeated(part, part.count)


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
