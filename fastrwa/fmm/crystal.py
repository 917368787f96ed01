"""Half-spaces that have no s and p waves: a uniform crystal, and a perfect conductor.

In a crystal each harmonic has four plane waves, the eigenvectors of its own 4 x 4 layer equation (Berreman's). Two go
down and two go up. A pair is described by the reference waves of its own direction, which are smooth where the two
are degenerate and where one meets its threshold.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.fmm.basis import NO_DIRECTION, PlaneWaves
from fastrwa.fmm.cladding import Cladding
from fastrwa.fmm.equations import FourierMatrices, LayerEquations
from fastrwa.fmm.matrices import inverse, product
from fastrwa.fmm.scattering import ScatteringMatrix
from fastrwa.kernels.solver.cladding import COVER, SUBSTRATE
from fastrwa.structure import Material

DOWN, UP = 0, 1
# Off the real axis each wave is followed from the real point below or above it, so that cuts run straight down.
# The first step is this share of the way. Steps grow by the factor, or shrink by it down to the last share.
_FIRST_STEP, _STEP_FACTOR, _LEAST_STEP = 1 / 16, 4.0, 1e-12
# A step is too long if it turns the gap between a downward and an upward kz by an angle of less than this cosine,
# or widens it by more than this factor. Near a threshold the gap grows as the root of the distance.
_LEAST_COSINE, _MOST_GROWTH = 0.5, 3.0
# A wave whose decay and flux are both below this is on its threshold, where only loss tells down from up.
_ON_THRESHOLD, _TRACE_OF_LOSS = 3e-8, 1e-14j


def uniform_blocks(tensor: np.ndarray) -> np.ndarray:
    """(P, 9, 1, 1): tensors (P, 3, 3) in the form of `FourierMatrices`, for a single harmonic."""
    inverse = 1 / tensor[:, 2:, 2]
    from_normal, to_normal = tensor[:, :2, 2] * inverse, tensor[:, 2, :2] * inverse
    plane = tensor[:, :2, :2] - from_normal[:, :, None] * tensor[:, None, 2, :2]
    return np.hstack([plane.reshape(-1, 4), inverse, from_normal, to_normal])[..., None, None]


def between_channels(blocks: np.ndarray) -> np.ndarray:
    """(P, n, n), from each harmonic's matrix (P, N, 2, 2) between its p and its s channel."""
    count = blocks.shape[1]
    matrix = np.zeros((len(blocks), 2, count, 2, count), dtype=complex)
    np.einsum("pagbg->pgab", matrix)[...] = blocks
    return matrix.reshape(len(blocks), 2 * count, 2 * count)


def downwardness(k0: np.ndarray, roots: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Decay plus flux along z, each at most 1. In a passive medium they agree in sign, and seldom both vanish.

    k0: (P,). roots: (P, modes), kz/k0. waves: (P, down then up, modes), their reference waves.
    """
    k0 = k0[:, None]
    down, up = ((np.abs(part) ** 2).sum(axis=1) for part in np.split(waves, 2, axis=1))
    return (roots * k0 / np.abs(k0)).imag / (1 + np.abs(roots)) + (k0.imag == 0) * (down - up) / (down + up)


class CrystalWaves:
    """The plane waves of a uniform medium of any ε and μ, for each point and harmonic.

    `kz` is (2, P, N, 2) in rad/µm: the two that go DOWN, and the two that go UP. `vectors` (2, P, N, 2, 2) holds the
    reference waves of their own direction in columns, and `echo` the others for a unit of those.
    """

    def __init__(self, basis: PlaneWaves, material: Material) -> None:
        self.basis, self._material, self._shape = basis, material, (len(basis.k0), len(basis.vectors))
        material.refuse_singular(basis.k0)
        lateral = basis.k[:, None] + basis.vectors
        directed = np.abs(basis.length[:, basis.p]) > NO_DIRECTION * np.hypot(*basis.vectors.T)
        self._k = np.broadcast_to(lateral * directed[..., None], (*self._shape, 2)).reshape(-1, 2)
        self._k0 = np.repeat(basis.k0, self._shape[1])
        self._azimuth = np.broadcast_to([1, 1j] @ basis.direction[:, :, basis.p].real, self._shape).ravel()
        roots, columns = self._sorted_waves()
        own, other = (
            np.array([columns[:, :2, :2], columns[:, 2:, 2:]]),
            np.array([columns[:, 2:, :2], columns[:, :2, 2:]]),
        )
        self.kz = np.array(np.split(roots, 2, axis=1)).reshape(2, *self._shape, 2) * basis.k0[:, None, None]
        self.vectors = own.reshape(2, *self._shape, 2, 2)
        self.echo = other.reshape(self.vectors.shape) @ _inverse(self.vectors)

    def _equations_at(self, k0: np.ndarray, k: np.ndarray, which: Any, loss: ArrayLike = 0.0) -> LayerEquations:
        """With each harmonic as a point of its own. which: their places among all P·N."""
        distinct, index = np.unique(k0, return_inverse=True)
        eps, mu = (
            uniform_blocks(tensor(distinct)[index] + np.reshape(loss, (-1, 1, 1)) * np.eye(3))
            for tensor in (self._material.eps_matrix, self._material.mu_matrix)
        )
        return LayerEquations(PlaneWaves(k0, k, np.zeros((1, 2)), self._azimuth[which]), FourierMatrices(eps, mu))

    def _eigenwaves(self, k0: np.ndarray, k: np.ndarray, which: Any, loss: ArrayLike = 0.0) -> tuple[np.ndarray, ...]:
        """kz/k0 (M, 4) and the reference waves (M, down then up, 4)."""
        equations = self._equations_at(k0, k, which, loss)
        generator = equations.generator
        finite = np.isfinite(generator).all(axis=(1, 2), keepdims=True)
        roots, fields = np.linalg.eig(np.where(finite, generator, 0))
        waves = np.hstack(equations.basis.to_waves(fields[:, :2], fields[:, 2:]))
        return np.where(finite[:, 0], roots, np.nan), np.where(finite, waves, np.nan)

    def _sorted_waves(self) -> tuple[np.ndarray, ...]:
        """As `_eigenwaves`, with those that go down first."""
        k0, k = self._k0, self._k
        # Above the real axis nothing need be followed: there, as on it, a wave decays the way it goes.
        start = np.where(k0.imag < 0, k0.real, k0)
        roots, waves = self._eigenwaves(start, k.real, ...)
        if (unclear := np.abs(downwardness(start, roots, waves)).min(axis=1) < _ON_THRESHOLD).any():
            roots[unclear], waves[unclear] = self._eigenwaves(start[unclear], k.real[unclear], unclear, _TRACE_OF_LOSS)
        roots, waves = _ordered(roots, waves, downwardness(start, roots, waves))
        gone, step = np.where((start != k0) | k.imag.any(axis=1), 0.0, 1.0), np.full(len(k0), _FIRST_STEP)
        while (left := np.flatnonzero(gone < 1)).size:
            share = np.minimum(gone[left] + step[left], 1.0)
            place = start[left] + share * (k0 - start)[left], k[left].real + 1j * share[:, None] * k[left].imag
            new_roots, new_waves = self._eigenwaves(*place, left)
            # Each new wave's diagonal entry in the projector on the earlier downward pair is (1 ± gap/earlier gap)/2.
            overlap = _inverse(waves[left]) @ new_waves
            score = (_inverse(overlap)[:, :, :2] * overlap[:, :2].mT).sum(axis=2) - 0.5
            growth = 2 * np.abs(score).max(axis=1) / _MOST_GROWTH
            turns = (np.abs(score.real) < _LEAST_COSINE * np.abs(score)).any(axis=1)
            taken = ~(turns | (growth > 1)) | (step[left] < _LEAST_STEP)
            roots[left[taken]], waves[left[taken]] = _ordered(new_roots[taken], new_waves[taken], score[taken].real)
            gone[left[taken]] = share[taken]
            step[left] *= np.where(taken, _STEP_FACTOR, 1 / np.maximum(_STEP_FACTOR, 2 * growth**2))
        return roots, waves

    def travelling(self, way: int) -> np.ndarray:
        """(P, N, 2): which waves turn their phase faster than they decay, as those with Re kz² > 0 do elsewhere."""
        return np.abs(self.kz[way].imag) < np.abs(self._gaps(way).real) / 2

    @property
    def squares(self) -> np.ndarray:
        """(P, N, 2), rising: what stands for Re (kz/k0)², and passes through zero at each threshold."""
        return np.sort(((self._gaps(DOWN) / (2 * self.basis.k0[:, None, None])) ** 2).real, axis=-1)

    def _gaps(self, way: int) -> np.ndarray:
        """(P, N, 2): from the kz of each wave to the nearest of those that go the other way."""
        gaps = self.kz[way][..., :, None] - self.kz[1 - way][..., None, :]
        return np.take_along_axis(gaps, np.abs(gaps).argmin(axis=-1)[..., None], -1)[..., 0]

    def propagator(self, way: int, factors: np.ndarray) -> np.ndarray:
        """(P, N, 2, 2): what multiplies a pair's amplitudes, if its two waves are multiplied by factors (P, N, 2)."""
        return (self.vectors[way] * factors[..., None, :]) @ _inverse(self.vectors[way])

    def tangential(self, way: int) -> tuple[np.ndarray, np.ndarray]:
        """(P, N, 2, 2) twice: e and h of each harmonic, for unit amplitudes (12)."""
        scale = self.basis.scale.reshape(-1, 2, self._shape[1]).mT[..., None]
        return (np.eye(2) + self.echo[way]) / scale, (np.eye(2) - self.echo[way]) * (scale if way == DOWN else -scale)

    def admittance(self, way: int) -> np.ndarray:
        """(P, N, 2, 2): what takes e of a pair to its h."""
        e, h = self.tangential(way)
        return h @ _inverse(e)

    def with_normal(self, e: np.ndarray, h: np.ndarray) -> np.ndarray:
        """The result of `Slab.fields`, from e and h (P, n, Z)."""
        points, count = self._shape
        pairs = (field.reshape(points, 2, count, -1).swapaxes(1, 2).reshape(points * count, 2, -1) for field in (e, h))
        fields = self._equations_at(self._k0, self._k, ...).with_normal(*pairs).reshape(3, points, count, 2, -1)
        return fields.swapaxes(2, 3).reshape(3, *e.shape)

    @cached_property
    def unit_power(self) -> np.ndarray:
        """(P, N, 2, 2): takes the downward amplitudes to √F·e, where the flux is e†·F·e and √F is Hermitian.

        Their squared moduli add up to the flux. They are the p and s waves of unit power if the medium is isotropic.
        """
        echo = self.echo[DOWN]
        finite = np.isfinite(echo).all(axis=(2, 3), keepdims=True)
        echo = np.where(finite, echo, 0)
        values, vectors = np.linalg.eigh(np.eye(2) - echo.conj().mT @ echo)
        root = np.sqrt(np.maximum(values, 0))[..., None] * vectors.conj().mT
        e = np.where(finite, self.tangential(DOWN)[0], np.eye(2))
        # root·e⁻¹ is √F up to a unitary factor, which its singular vectors give. Only the inverse's direction matters.
        adjugate = np.trace(e, axis1=2, axis2=3)[..., None, None] * np.eye(2) - e
        left, _, right = np.linalg.svd(root @ adjugate * np.exp(-1j * np.angle(np.linalg.det(e)))[..., None, None])
        return np.where(finite, (left @ right).conj().mT @ root, np.nan)


class CrystalCladding(Cladding):
    """Its amplitudes are those of `CrystalWaves`. They share their flux, so `admittance` is only a placeholder."""

    def __init__(self, basis: PlaneWaves, material: Material, side: int, determinant: bool = False) -> None:
        self.waves, self._ways = CrystalWaves(basis, material), (UP, DOWN) if side == COVER else (DOWN, UP)
        self.admittance = np.ones_like(basis.lateral)
        outgoing, incoming = (tuple(map(between_channels, self.waves.tangential(way))) for way in self._ways)
        super().__init__(basis, side, outgoing, incoming, determinant)  # type: ignore[arg-type]
        if determinant:
            # The amplitudes depend on the reference admittance, which is not analytic. In their place the determinant
            # takes those for a fixed admittance of 1.
            e, h = self.outgoing
            fixed = np.linalg.slogdet(e + h if side == SUBSTRATE else e - h)
            self.matrix = self.matrix._replace(log_det=self.matrix.log_det - fixed[1] - 1j * np.angle(fixed[0]))

    def fields(self, outgoing: np.ndarray, incoming: np.ndarray, z: np.ndarray) -> np.ndarray:
        e = h = np.zeros((*outgoing.shape[:2], len(z)), dtype=complex)
        for amplitudes, (unit_e, unit_h), way in zip(
            (outgoing, incoming), (self.outgoing, self.incoming), self._ways, strict=True
        ):
            if amplitudes.any():
                vectors, kz = self.waves.vectors[way], self.waves.kz[way].mT.reshape(len(outgoing), -1, 1)
                each = product(between_channels(_inverse(vectors)), amplitudes)
                depth = np.abs(z) * (1 if self.side == SUBSTRATE else -1)
                waves = product(between_channels(vectors), each * np.exp(1j * np.where(each != 0, kz, 0) * depth))
                e, h = e + product(unit_e, waves), h + product(unit_h, waves)
        return self.waves.with_normal(e, h)


class CrystalWithPorts(Cladding):
    """A crystal in which the harmonics that have a `reference` (N,) end in that admittance instead.

    Every amplitude is that of e, which `admittance` says as it would of a p wave whose e and h are equal.
    """

    def __init__(
        self, basis: PlaneWaves, material: Material, side: int, reference: np.ndarray, determinant: bool = False
    ) -> None:
        sign, reference = 1.0 if side == SUBSTRATE else -1.0, reference[:, None, None]
        own = CrystalWaves(basis, material).admittance(DOWN if side == SUBSTRATE else UP)
        h, e = between_channels(np.where(reference > 0, sign * reference * np.eye(2), own)), np.ones_like(basis.lateral)
        self.admittance = sign * e
        super().__init__(basis, side, (e, h), (e, -h), determinant)


def perfect_mirror(basis: PlaneWaves, determinant: bool) -> ScatteringMatrix:
    """A plane on which e vanishes."""
    nothing = np.zeros_like(basis.lateral)
    return ScatteringMatrix.mirrored(
        nothing - 1, nothing, -2 * np.log(basis.scale + 0j).sum(1) if determinant else None
    )


class ConductorCladding(Cladding):
    """A perfect conductor. No wave enters it or comes out of it."""

    def __init__(self, basis: PlaneWaves, side: int, determinant: bool = False) -> None:
        self.basis, self.side, self.admittance = basis, side, np.zeros_like(basis.lateral)
        mirror = perfect_mirror(basis, determinant)
        # One face of a mirror has half of its determinant.
        matrix = mirror._replace(r_top=mirror.t_up, log_det=None if mirror.log_det is None else mirror.log_det / 2)
        self.matrix = matrix if side == COVER else matrix.upside_down()

    def fields(self, outgoing: np.ndarray, incoming: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.zeros((3, *outgoing.shape[:2], len(z)), dtype=complex)


def _ordered(roots: np.ndarray, waves: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(-score, axis=1)
    return np.take_along_axis(roots, order, 1), np.take_along_axis(waves, order[:, None], 2)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Of matrices with any leading axes; a singular one is left not finite."""
    return inverse(matrices.reshape(-1, *matrices.shape[-2:])).reshape(matrices.shape)
