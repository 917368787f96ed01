"""fmmax, batched over wavelengths and compiled ahead of the timing with jax.jit."""

import functools

import fmmax
import jax
import jax.numpy as jnp
import numpy as np

from profiling.cases import Case
from profiling.peers.sampling import band_limited_grid

jax.config.update("jax_enable_x64", True)


def _expansion(case: Case) -> fmmax.Expansion:
    nx, ny = case.orders
    orders = [(m, n) for m in range(-nx, nx + 1) for n in range(-ny, ny + 1)]
    return fmmax.Expansion(np.array(sorted(orders, key=lambda order: order != (0, 0))))


def _s_matrix(modes, thicknesses):
    if len(modes) <= 3:
        return fmmax.stack_s_matrix(modes, list(thicknesses))
    # fmmax advises the scan for many layers, where the unrolled loop is slow to compile.
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *modes)
    return fmmax.stack_s_matrix_scan(stacked, thicknesses)


def _efficiencies(case: Case, wavelength, theta, phi):
    expansion = _expansion(case)
    lattice = fmmax.LatticeVectors(u=jnp.array([case.period, 0.0]), v=jnp.array([0.0, case.period]))
    k = fmmax.plane_wave_in_plane_wavevector(wavelength, theta, phi, jnp.asarray(1.0))

    def solve(eps):
        grid = jnp.asarray(np.atleast_2d(eps), complex)
        return fmmax.eigensolve_isotropic_media(wavelength, k, lattice, grid, expansion, fmmax.Formulation.FFT)

    uniform = functools.cache(solve)
    films = [uniform(eps) for _, eps in case.films]
    modes = [uniform(1.0), solve(band_limited_grid(case)), *films, uniform(case.substrate)]
    s_matrix = _s_matrix(modes, jnp.array([0.0, case.thickness, *(film[0] for film in case.films), 0.0]))

    # Amplitudes are those of Hx and Hy; H lies in the plane of incidence for s and across it for p.
    incident = jnp.zeros((*wavelength.shape, 2 * case.harmonics, 2), complex)
    incident = incident.at[..., 0, :].set(jnp.stack([jnp.cos(phi), -jnp.sin(phi)], -1))
    incident = incident.at[..., case.harmonics, :].set(jnp.stack([jnp.sin(phi), jnp.cos(phi)], -1))
    arriving, reflected = fmmax.amplitude_poynting_flux(incident, s_matrix.s21 @ incident, modes[0])
    transmitted, _ = fmmax.amplitude_poynting_flux(s_matrix.s11 @ incident, 0 * incident, modes[-1])
    powers = [power.sum(-2).real / arriving.sum(-2).real for power in (-reflected, transmitted)]
    return jnp.concatenate(powers, -1)


def prepare(case: Case):
    points = jax.ShapeDtypeStruct((case.peer_points,), float)
    compiled = jax.jit(functools.partial(_efficiencies, case)).lower(points, points, points).compile()

    def run(wavelengths):
        theta, phi = np.transpose([case.angles(wavelength) for wavelength in wavelengths])
        return np.asarray(compiled(wavelengths, theta, phi))

    return run
