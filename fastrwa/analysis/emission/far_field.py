"""The power that a dipole sends into each direction of a cladding."""

import numpy as np

from fastrwa.analysis.emission.problem import Problem
from fastrwa.analysis.quadrature.zone import fold

# A direction along the surface is taken this far above it, in radians: the limit, to 1e-6, and never 0/0.
_GRAZING = 1e-6
_BATCH = 4096


def far_amplitudes(problem: Problem, energies: np.ndarray, theta: np.ndarray, phi: np.ndarray, side: int) -> np.ndarray:
    """(P, 2, dipoles): s and p amplitudes whose squared moduli are powers per steradian, relative to the bulk.

    energies: (P,), into problem.k0. theta, phi: (P,), in radians. Each direction costs one exact solve.
    """
    theta = np.clip(theta, _GRAZING - np.pi / 2, np.pi / 2 - _GRAZING)
    k0, index = problem.k0[energies], problem.cladding_index[side, energies]
    # At the normal, phi still tells s from p.
    sine = np.where(abs(theta) < _GRAZING**2, _GRAZING**2, np.sin(theta))
    lateral = (k0 * index * sine)[:, None] * np.stack([np.cos(phi), np.sin(phi)], axis=1)
    vectors, which = np.unique(fold(problem.lattice, lateral).round(9), axis=0, return_inverse=True)
    amplitudes = np.zeros((len(k0), 2, len(problem.dipole.moments)), complex)
    for i, vector in enumerate(vectors):
        harmonic = np.linalg.norm(problem.vectors - vector, axis=1).argmin(keepdims=True)
        chosen, near = np.flatnonzero((which.ravel() == i) & problem.transparent[side, energies]), (harmonic, harmonic)
        for part in (chosen[start : start + _BATCH] for start in range(0, len(chosen), _BATCH)):
            k = lateral[part] - problem.vectors[harmonic]
            response = problem.core.respond(k0[part], k, near, problem.dipole)
            closure = problem.around.close(response.matrix, k0[part], k, near, problem.dipole)
            eps, mu = problem.cladding_media[:, side, energies[part]]
            kz = mu * closure.admittance[:, 1, side].real
            scale = kz * np.sqrt((index / problem.bulk[energies])[part] / np.array([mu, eps]))
            amplitudes[part] = scale.T[..., None] * closure.waves[:, ::-1, side]
    return amplitudes
