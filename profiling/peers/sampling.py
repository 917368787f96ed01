"""A case's patterned layer as the pixel grids that the peers take."""

from fractions import Fraction

import numpy as np

from profiling.cases import Case


def _band_limited_profile(fill: float, order: int) -> np.ndarray:
    modes = np.arange(-2 * order, 2 * order + 1)
    return np.fft.ifft(np.fft.ifftshift(fill * np.sinc(fill * modes)), norm="forward").real


def band_limited_grid(case: Case) -> np.ndarray:
    """Permittivity on (4Nx + 1, 4Ny + 1) pixels whose FFT gives the shape's exact Fourier coefficients.

    Sampling the sharp edges on 300 × 300 pixels would cost a peer a larger FFT and an error of 5e-5,
    which could hide a real disagreement.
    """
    fill = case.width / case.period
    along_x = _band_limited_profile(fill, case.orders[0])
    along_y = np.ones(1) if case.lamellar else _band_limited_profile(fill, case.orders[1])
    return (case.eps_around + (case.eps_shape - case.eps_around) * np.outer(along_x, along_y)).astype(complex)


def tiled_grid(case: Case) -> np.ndarray:
    """Permittivity on the fewest equal tiles (y, x) that draw the centred shape exactly."""
    margin = Fraction((1 - case.width / case.period) / 2).limit_denominator(1000)
    inside = np.zeros(margin.denominator, bool)
    inside[margin.numerator : -margin.numerator] = True
    mask = inside[None, :] if case.lamellar else np.outer(inside, inside)
    return np.where(mask, case.eps_shape, case.eps_around).astype(complex)
