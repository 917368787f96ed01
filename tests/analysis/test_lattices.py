"""The lattices' integrals over the zone, against closed forms."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.analysis.quadrature.lattices import Integrand, Lattices, Scales
from fastrwa.analysis.quadrature.zone import whole_zone

K0 = np.linspace(1, 2, 40)
WIDTHS = np.array([0.3, 1.0])


def lattices(lattice, function, reach):
    def values(k0, k, wanted):
        return function(k0[:, None], np.hypot(*k.T)[:, None])[:, wanted]

    integrand = Integrand(values, WIDTHS, lambda k0: Scales(k0, 9 * k0, 0 * k0, np.full(len(k0), reach)))
    return Lattices(whole_zone(lattice, 1.0, around_gamma=True), 1.0, integrand)


@pytest.mark.parametrize("lattice", [fr.Lattice.line(0.3), fr.Lattice.square(0.3), fr.Lattice((0.3, 0), (0.1, 0.2))])
def test_gaussians_are_integrated_within_their_errors(lattice):
    found = lattices(lattice, lambda k0, k: np.exp(-((k / (k0 * WIDTHS)) ** 2)), 9.0)
    sums, is_left = found.refined(K0, lambda values, _: 0.05 * values, 2048)
    exact = np.pi * (K0[:, None] * WIDTHS) ** 2
    assert not is_left.any() and (sums.error <= 0.05 * sums.value).all()
    assert (abs((sums.value - exact).sum(axis=0)) < 2 * np.linalg.norm(sums.error, axis=0)).all()


def test_a_constant_gives_the_area_of_a_hexagonal_zone():
    lattice = fr.Lattice.hexagonal(1.0)
    sums = lattices(lattice, lambda k0, k: 0 * k + [1, 1], 100.0).refined(K0, lambda values, _: 0.01 * values, 2048)[0]
    assert sums.value.mean() == pytest.approx((2 * np.pi) ** 2 / lattice.area, rel=3e-3)


def test_a_narrow_ring_is_left_to_the_rays():
    found = lattices(fr.Lattice.square(1.0), lambda k0, k: 1 / (1 + ((k - k0) / [3e-3, 1.0]) ** 2), 9.0)
    assert found.refined(K0, lambda values, _: 0.05 * values, 256)[1].all()
