"""grcwa on its NumPy backend."""

import grcwa
import numpy as np
from grcwa.rcwa import GetSMatrix, GetZPoyntingFlux

from profiling.cases import Case
from profiling.peers.sampling import band_limited_grid


def prepare(case: Case):
    grid = band_limited_grid(case)
    if case.lamellar:
        # There is no 1D path. With a short second period the circular truncation keeps one row of orders.
        second_period, wanted, truncation = case.period / case.harmonics, case.harmonics + 1, 0
    else:
        second_period, wanted, truncation = case.period, case.harmonics, 1

    def point(wavelength):
        lattice = [case.period, 0.0], [0.0, second_period]
        run = grcwa.obj(wanted, *lattice, 1 / wavelength, *case.angles(wavelength), verbose=0)
        run.Add_LayerUniform(0.0, 1.0)
        run.Add_LayerGrid(case.thickness, *grid.shape)
        for thickness, eps in (*case.films, (0.0, case.substrate)):
            run.Add_LayerUniform(thickness, eps)
        run.Init_Setup(Gmethod=truncation)
        run.GridLayer_geteps(grid.ravel())

        # RT_Solve would build the same S-matrix once for each polarisation.
        modes = run.q_list, run.phi_list, run.kp_list
        through, _, back, _ = GetSMatrix(0, run.Layer_N - 1, *modes, run.thickness_list)
        cover, substrate = ((run.omega, run.kp_list[i], run.phi_list[i], run.q_list[i]) for i in (0, -1))
        powers = []
        for s, p in ((1, 0), (0, 1)):
            run.MakeExcitationPlanewave(p, 0, s, 0)
            _, reflected = GetZPoyntingFlux(run.a0, back @ run.a0, *cover)
            transmitted, _ = GetZPoyntingFlux(through @ run.a0, run.bN, *substrate)
            powers.append((-reflected, transmitted))
        return np.real(np.transpose(powers).ravel() * run.normalization)

    return lambda wavelengths: np.array([point(wavelength) for wavelength in wavelengths])
