"""torcwa on the CPU, without gradients."""

import numpy as np
import torch
import torcwa

from profiling.cases import Case
from profiling.peers.sampling import band_limited_grid


def _open_orders(case: Case, wavelength: float) -> list[tuple[int, int]]:
    """Every order that could carry power away."""
    reach = int(case.period / wavelength * (1 + max(1.0, np.sqrt(complex(case.substrate)).real)))
    along_x, along_y = (range(-min(reach, order), min(reach, order) + 1) for order in case.orders)
    return [(m, n) for m in along_x for n in along_y]


def prepare(case: Case):
    grid = torch.as_tensor(band_limited_grid(case))
    options = {"dtype": torch.complex128, "device": torch.device("cpu"), "stable_eig_grad": False}

    @torch.inference_mode()
    def point(wavelength):
        run = torcwa.rcwa(freq=1 / wavelength, order=list(case.orders), L=[case.period] * 2, **options)
        run.add_output_layer(eps=case.substrate)
        run.set_incident_angle(*case.angles(wavelength))
        for thickness, eps in ((case.thickness, grid), *case.films):
            run.add_layer(thickness=thickness, eps=eps)
        run.solve_global_smatrix()
        orders = _open_orders(case, wavelength)

        def power(port, polarization):
            return float(run.S_parameters(orders, port=port, polarization=polarization).abs().square().sum())

        ports = "reflection", "transmission"
        return [power(port, "s" + pol) + power(port, "p" + pol) for port in ports for pol in "sp"]

    return lambda wavelengths: np.array([point(float(wavelength)) for wavelength in wavelengths])
