import numpy as np
import pytest
from scipy import constants
from scipy.special import zeta

import fastrwa as fr
from fastrwa.errors import InputError, OutOfRangeError
from tests.analysis.fluctuations.bodies import GOLD, SILICON, gratings, plates, ridges

QUICK = {"tol": 1e-3, "check_harmonics": False}


def test_plates_match_califorce():
    gold = fr.casimir(plates(GOLD, 1.0), gap=0, temperature=300)
    assert [gold.energy, gold.pressure] == pytest.approx([-3.173382922e-10, -9.83229249e-4], rel=1e-7, abs=0)
    assert fr.casimir(plates(SILICON, 0.25), gap=0, temperature=0).pressure == pytest.approx(-0.0988034, rel=1e-6)


@pytest.mark.parametrize("lower", [-1e20, fr.PEC])
def test_ideal_mirrors_give_casimirs_law(lower):
    widths = np.array([0.1, 2.0])
    result = fr.casimir(plates(-1e20, 1.0, lower), gap=0, temperature=0, separation=widths)
    expected = -(np.pi**2) * constants.hbar * constants.c / (240 * (1e-6 * widths) ** 4)
    assert result.pressure == pytest.approx(expected, rel=1e-6)
    assert result.energy == pytest.approx(expected * 1e-6 * widths / 3, rel=1e-6, abs=0)


def test_hot_drude_plates_attract_half_as_much_as_a_plasmas():
    classical = -zeta(3) * constants.k * 300 / (8 * np.pi * 1e-4**3)
    for damping, expected in ((0.035, classical), (0.0, 2 * classical)):
        found = fr.casimir(plates(fr.Material.drude(9.0, damping), 100.0), gap=0, temperature=300).pressure
        assert found == pytest.approx(expected, rel=1e-3, abs=0)  # the skin depth is 2e-4 of the gap


def test_cold_plates_approach_zero_temperature():
    cold, zero = fr.casimir(plates(SILICON, 0.25), gap=0, temperature=[3, 0]).pressure
    assert cold == pytest.approx(zero, rel=1e-6)


def test_silicon_gratings_match_an_independent_calculation():
    result = fr.casimir(gratings(SILICON, 5, period=0.4, depth=0.1, gap=0.25), gap=1, temperature=0, tol=1e-3)
    assert result.pressure == pytest.approx(-0.051555, rel=1e-4)
    assert 0.051555 / 0.051407 - 1 < result.harmonics_error < 0.02  # against 41 orders


@pytest.mark.parametrize(
    "ridge", [ridges(SILICON, 0.4, 0.0), ridges(SILICON, 0.4, 0.1, SILICON), ridges(1.0001, 0.4, 1e-6)]
)
def test_ridges_of_no_depth_or_no_contrast_are_flat(ridge):
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.4), [ridge, fr.Layer(0.25)], SILICON, SILICON), 2)
    assert fr.casimir(solver, gap=1, temperature=0, **QUICK).pressure == pytest.approx(-0.0988034, rel=1e-3)


@pytest.mark.parametrize(("material", "temperature"), [(SILICON, 0), (GOLD, 600)])
def test_forces_are_the_derivatives_of_the_energy(material, temperature):
    solver, step = gratings(material, 2, period=0.8, depth=0.1, gap=0.3), 1e-3
    moves = step * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    separation, shift = np.concatenate([[0.3, 0.15] + moves, [[0.3, 0], [0.3, 0.4]]]).T
    result = fr.casimir(solver, gap=1, temperature=temperature, separation=separation, shift_x=shift, **QUICK)
    slopes = (result.energy[[1, 3]] - result.energy[[2, 4]]) / (2e-6 * step)
    assert [result.pressure[0], result.lateral_force_x[0]] == pytest.approx(-slopes, rel=1e-3)
    assert result.lateral_force_x[0] < 0  # the ridges pull into line
    assert abs(result.lateral_force[5:]).max() < 1e-9 * abs(result.pressure[0]) and not result.lateral_force_y.any()


def test_lateral_force_of_a_square_lattice_has_its_symmetry():
    layer = fr.Layer(0.1, 1.0, [fr.Rectangle((0.3, 0.3), eps=SILICON)])
    solver = fr.Solver(fr.Stack(fr.Lattice.square(0.6), [layer, fr.Layer(0.3), layer], SILICON, SILICON), 1)
    shifts = {"shift_x": [0.1, 0.0], "shift_y": [0.0, 0.1]}
    force = fr.casimir(solver, gap=1, temperature=1500, tol=1e-2, check_harmonics=False, **shifts).lateral_force
    assert force[0, 0] < 0 and force == pytest.approx(force[0, 0] * np.eye(2), abs=-1e-2 * force[0, 0])


def tabulated(material, low, high):
    wavelength = 1.239841984 / np.geomspace(low, high, 1200)
    index = material.n(wavelength=wavelength)
    return fr.Material.table(wavelength=wavelength, n=index.real, k=index.imag)


def test_a_wide_table_gives_the_force_of_its_model():
    model = fr.Material.lorentz([(2.0, 0.1, 0.02), (1.5, 10.0, 2.0)])
    exact, table = (
        fr.casimir(plates(m, 0.2), gap=0, temperature=300, tol=1e-2) for m in (model, tabulated(model, 0.003, 200))
    )
    assert abs(table.pressure - exact.pressure) < max(table.error, 1e-4 * abs(exact.pressure))


def test_a_narrow_table_is_refused_unless_a_model_goes_on_from_it():
    table = tabulated(GOLD, 0.6, 6)
    with pytest.raises(OutOfRangeError, match=r"covers 0\.6 to 6 eV.*below 0\.6 eV"):
        fr.casimir(plates(table, 1.0), gap=0, temperature=300)
    found = fr.casimir(plates(table, 1.0), gap=0, temperature=300, beyond_tables={table: GOLD})
    assert found.pressure == pytest.approx(-9.83229249e-4, rel=1e-5)


def test_a_complex_constant_is_refused():
    with pytest.raises(InputError, match="one frequency only"):
        fr.casimir(plates(-10 + 1j, 1.0), gap=0, temperature=0)
