import numpy as np
import pytest
from scipy import constants
from scipy.integrate import quad

import fastrwa as fr
from fastrwa.errors import GainWarning

E, HBAR = constants.e, constants.hbar


def test_cold_intraband_graphene_is_drudes_formula_in_si_units():
    omega = 2 * np.pi * 3e12
    expected = 1j * E**2 * 0.2 * E / (np.pi * HBAR**2 * (omega + 1j / 0.25e-12))
    graphene = fr.graphene(0.2, relaxation_time_ps=0.25, temperature=0, interband=False)
    assert graphene.sigma(energy=HBAR * omega / E) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("level", "temperature"), [(0.0, 300), (0.03, 300), (-0.2, 300), (0.2, 20)])
@pytest.mark.parametrize("energy", [0.02, 0.4, 0.01 + 0.3j])
def test_graphene_matches_kubos_integrals_by_quadrature(level, temperature, energy):
    kt, shifted = constants.k * temperature / E, energy + 1j * HBAR / E / 0.05e-12

    def fermi(x):
        return (1 - np.tanh((x - level) / (2 * kt))) / 2

    def integral(function):
        near = quad(function, 0, 2, points=[0.01, abs(level), 0.2], complex_func=True, limit=200, epsabs=1e-11)
        return near[0] + quad(function, 2, np.inf, complex_func=True)[0]

    intraband = integral(lambda x: fermi(x) + 1 - fermi(-x)) / shifted
    interband = shifted * integral(lambda x: (fermi(-x) - fermi(x)) / (shifted**2 - 4 * x**2))
    sigma = fr.graphene(level, relaxation_time_ps=0.05, temperature=temperature).sigma(energy=energy)
    assert sigma == pytest.approx(1j * E**2 / (np.pi * HBAR) * (intraband + interband), rel=1e-7)


def test_graphene_at_zero_kelvin_is_the_limit_of_cold_graphene():
    zero, cold = (fr.graphene(0.2, relaxation_time_ps=0.1, temperature=t) for t in (0, 0.01))
    energy = [0.1, 0.4, 0.3 - 0.05j, 0.6 - 0.05j]
    assert zero.sigma(energy=energy) == pytest.approx(cold.sigma(energy=energy), rel=1e-6)


def test_function_and_film_give_siemens():
    function = fr.Conductivity.from_function(lambda energy: 1e-4j / (energy + 0.1j), of="energy", analytic=True)
    assert function.sigma(energy=0.5 - 0.01j) == pytest.approx(1e-4j / (0.5 + 0.09j), rel=1e-12)
    expected = -2j * np.pi * constants.c / 0.6e-6 * constants.epsilon_0 * (15 + 5j) * 0.65e-9
    assert fr.Conductivity.of_film(16 + 5j, 0.65e-3).sigma(wavelength=0.6) == pytest.approx(expected, rel=1e-8)


def test_sheet_with_gain_is_warned_of():
    with pytest.warns(GainWarning):
        fr.Stack(fr.Lattice.line(1), [fr.Sheet(-1e-4)])
