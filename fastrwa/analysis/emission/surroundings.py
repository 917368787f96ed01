"""The uniform layers and the claddings around the core. Each side is seen from the core, as a substrate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrwa.analysis.emission.dipole import Dipoles, Host, Jumps
from fastrwa.analysis.emission.sections import Items
from fastrwa.fmm.basis import PlaneWaves, SurfaceWaves
from fastrwa.fmm.cascade import Cascade
from fastrwa.fmm.cladding import standard_root
from fastrwa.fmm.scattering import Waves
from fastrwa.fmm.slabs import Nothing
from fastrwa.fmm.stack import Discretization, StackAtPoints
from fastrwa.kernels.backend.threads import workspace
from fastrwa.kernels.backend.vectors import LANES
from fastrwa.kernels.solver import dipole as kernels
from fastrwa.kernels.solver.cladding import SUBSTRATE
from fastrwa.kernels.surrogate.rays import BLOCK, AlongRays, close_along_rays
from fastrwa.structure import Material
from fastrwa.surrogate.closure import p_weights, s_weights


class Ends(NamedTuple):
    termination: kernels.Termination
    admittance: np.ndarray  # (P, 2, H), of the cladding's p and s waves
    log_det: np.ndarray  # (P,), if it was asked for. It vanishes at the poles of Γ


class Side:
    """sign: the direction of z that is outward. host: the medium of the dipoles, if they are on this side."""

    def __init__(self, inner: Items, outer: Items, cladding: Material, sign: int, host: Host | None) -> None:
        self._parts, self.cladding, self._sign, self.host = (inner, outer), cladding, sign, host
        self.is_bare = host is None and not inner and not outer and not cladding.is_perfect_conductor

    def ends(self, at: StackAtPoints, dipoles: Dipoles | None) -> Ends:
        """dipoles: None if they are in the core."""
        basis, cladding = at.basis, at.cladding(SUBSTRATE, material=self.cladding)
        root, count = basis.scale[0, 0], 0 if dipoles is None else len(dipoles.moments)
        of_dipoles = np.zeros((3, *basis.length.shape, count), dtype=complex)
        slabs = [at.section(items).matrix for items in self._parts]
        cascade, wave = Cascade(Nothing().matrix, slabs, cladding.matrix), np.ones((*basis.length.shape, 1))
        lit = cascade.illuminate(wave, None)
        reflection, gain = (array[..., 0] for array in lit.outgoing)
        power = np.zeros((len(reflection), count), dtype=complex)
        if self.host is not None and dipoles is not None:
            jumps = self._jumps(basis, dipoles, self.host, root**2)
            driven = cascade.solution(cascade.solve({1: jumps.emitted}))
            of_dipoles[:] = driven.outgoing[0], root * driven.outgoing[1], jumps.work(lit.planes[1])
            own = Waves(driven.planes[1].down, driven.planes[1].up - jumps.emitted.up)
            power = (jumps.work(own) - (jumps.h.conj() * jumps.e).real).sum(axis=1)
        shape = (len(power), 2, basis.p.stop)
        arrays = reflection.reshape(shape), (root * gain).reshape(shape), *of_dipoles.reshape(3, *shape, count)
        termination = kernels.Termination(basis.direction[:, :, basis.p], *arrays, power)  # type: ignore[call-arg]
        return Ends(termination, cladding.admittance.reshape(shape), cascade.log_det if at.determinant else np.zeros(1))

    def bare_ends(self, k0: np.ndarray, k: np.ndarray, vectors: np.ndarray, reference: float, count: int) -> Ends:
        """The same where only the cladding lies outside, for some harmonics. count: dipoles on the other side."""
        direction = k[:, :, None] + vectors.T
        squares = np.square(direction[:, 0]) + np.square(direction[:, 1])
        direction[:, 0][squares == 0] = 1.0
        direction /= np.sqrt(np.where(squares == 0, 1.0, squares))[:, None]
        eps, mu = (k0[:, None] * values(k0[:, None]) for values in (self.cladding.eps_at, self.cladding.mu_at))
        admittance = standard_root(eps * mu - squares)[:, None] * (1 / np.stack([eps, mu], axis=1))
        reflection, gain = np.empty((2, *admittance.shape), dtype=complex)
        for kind, weights in enumerate((p_weights, s_weights)):
            alpha, beta = weights(admittance[:, kind], reference)
            np.multiply(beta, np.reciprocal(alpha, out=gain[:, kind]), out=reflection[:, kind])
        nothing = np.zeros((3, *gain.shape, count), dtype=complex)
        termination = kernels.Termination(direction, reflection, gain, *nothing, nothing[0, :, 0, 0])  # type: ignore[call-arg]
        return Ends(termination, admittance, np.zeros(1))

    def _jumps(self, basis: PlaneWaves, dipoles: Dipoles, host: Host, reference: float) -> Jumps:
        y, x, z = np.moveaxis(dipoles.currents(basis.k, basis.vectors)[:, basis.harmonic], 2, 0)
        distinct, which = np.unique(basis.k0.real, return_inverse=True)
        vertical = self._sign / host.at(distinct)[0][which, 2, 2, None] * basis.lateral * basis.is_p
        along = basis.direction[:, 0, :, None] * x + basis.direction[:, 1, :, None] * y
        return Jumps(vertical[..., None] * z, -along, reference)


class Closure(NamedTuple):
    """A response whose leading channels have been terminated."""

    rest: np.ndarray  # (P, left, left), by columns
    waves: np.ndarray  # (P, 2, H, left): the p waves (of H) and the s waves (of E) in the claddings
    admittance: np.ndarray  # (P, 2, H), of those waves
    direction: np.ndarray  # (P, 2, H): the x and the y of each harmonic's p direction
    log_det: np.ndarray  # (P,), which vanishes at the poles that closing adds. A polynomial gives none


class Surroundings(NamedTuple):
    sides: Sequence[Side]
    discretization: Discretization
    reference: float  # the admittance in which the core's waves are measured

    def close(
        self,
        responses: np.ndarray | AlongRays,
        k0: np.ndarray,
        k: np.ndarray,
        harmonics: Sequence[np.ndarray],
        dipoles: Dipoles,
        kept: int = 0,
    ) -> Closure:
        """Terminate `harmonics` on each side at k0 (P,) and k (P, 2), leaving `kept` channels and the dipoles.

        responses: the core's matrices by columns, one flat row for each point; or a tile's polynomial.
        """
        outside = dipoles if any(side.host is not None for side in self.sides) else None
        found = []
        for side, own in zip(self.sides, harmonics, strict=True):
            vectors = self.discretization.harmonics.vectors[own]
            if len(own) and side.is_bare:
                found.append(side.bare_ends(k0, k, vectors, self.reference, len(outside.moments) if outside else 0))
            elif len(own):
                basis = SurfaceWaves(k0, k, vectors, self.reference)
                found.append(side.ends(StackAtPoints(self.discretization, basis, {}, "compiled", kept > 0), outside))
        *by_harmonic, powers = zip(*(each.termination for each in found), strict=True)
        joined = (np.ascontiguousarray(np.concatenate(part, axis=2)) for part in by_harmonic)
        ends = kernels.Termination(*joined, sum(powers))  # type: ignore[call-arg]
        left = kept + len(dipoles.moments)
        rest, waves, log_det = (
            np.empty((len(k0), *shape), complex) for shape in ((left, left), (*ends.gain.shape[1:], left), ())
        )
        if isinstance(responses, AlongRays):
            log_det.fill(np.nan)
            with workspace(1, (sum(responses.series.shape[1:]) + BLOCK) * LANES, float) as room:
                close_along_rays(responses, ends, rest, waves, room.reshape(-1, LANES))
        else:
            kernels.close(responses, ends, rest, waves, log_det)
        admittance = np.concatenate([each.admittance for each in found], axis=2)
        return Closure(rest, waves, admittance, ends.direction, log_det + sum(each.log_det for each in found))
