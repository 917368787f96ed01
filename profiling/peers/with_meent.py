"""meent, with its convolution matrices made once and its 1D TE/TM path.

Its JAX backend is left out: on one core it is slower than the other two.
"""

import contextlib

import meent
import numpy as np
from meent.on_numpy.emsolver.convolution_matrix import to_conv_mat_raster_continuous

from profiling.cases import Case
from profiling.peers.sampling import tiled_grid

_BACKENDS = {"numpy": 0, "torch": 2}


def _index(eps):
    """meent takes refractive indices, with loss as a negative imaginary part."""
    return np.sqrt(np.asarray(eps, complex)).conj()


def _convolution_matrices(case: Case, cell: np.ndarray) -> list[np.ndarray]:
    eps_xx, eps_yy, eps_zz_inverse = to_conv_mat_raster_continuous(cell, *case.orders)
    if not case.lamellar:
        # meent's eps_xx applies the two rules in the other order than Li's. Its eps_yy is Li's, and in a
        # square cell swapping the axes turns one into the other.
        side = 2 * case.orders[0] + 1
        eps_xx = eps_yy.reshape(-1, *[side] * 4).transpose(0, 2, 1, 4, 3).reshape(eps_yy.shape)
    return [eps_xx, eps_yy, eps_zz_inverse]


def prepare(case: Case, backend: str):
    pattern = tiled_grid(case)
    cell = _index([pattern, *(np.full_like(pattern, eps) for _, eps in case.films)])
    matrices = _convolution_matrices(case, cell)
    without_gradients = contextlib.nullcontext
    if backend == "torch":
        import torch

        matrices, without_gradients = [torch.as_tensor(matrix) for matrix in matrices], torch.inference_mode
    run = meent.call_mee(
        backend=_BACKENDS[backend],
        n_bot=complex(_index(case.substrate)),
        period=[case.period] * 2,
        thickness=[case.thickness, *(thickness for thickness, _ in case.films)],
        fto=list(case.orders),
        ucell=cell,
    )

    def solve_one_polarization(wavelength, pol):
        run.pol = pol
        return run.solve_for_conv(wavelength, *matrices).res

    def point(wavelength):
        run.theta, phi = case.angles(wavelength)
        if case.lamellar:
            results = [solve_one_polarization(wavelength, pol) for pol in (0, 1)]
        else:
            run.phi = phi
            both = run.solve_for_conv(wavelength, *matrices)
            results = [both.res_te_inc, both.res_tm_inc]
        return [float(r.de_ri.sum()) for r in results] + [float(r.de_ti.sum()) for r in results]

    def batch(wavelengths):
        with without_gradients():
            return np.array([point(float(wavelength)) for wavelength in wavelengths])

    return batch
