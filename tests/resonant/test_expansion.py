import numpy as np
import pytest

import fastrwa as fr
from tests.structures import lamellar, paper_slab

ENERGY = np.linspace(2.7, 2.8, 11)


def expansion_error(solver, expansion, energy):
    exact = solver.s_matrix(energy=energy, kx=expansion.kx, ky=expansion.ky).between(expansion.channels)
    return np.abs(expansion.s_matrix(energy=energy).matrix - exact).max()


@pytest.fixture(scope="module", params=[0.1, 0.2])
def paper(request):
    solver = fr.Solver(paper_slab(), (5, 5), "li")
    return solver, fr.find_poles(solver, energy=(2.65, 2.85), max_decay=0.05, kx=request.param, ky=1.0, sheets="all")


def test_two_kz_expansion_matches_the_exact_matrix_and_spectrum(paper):
    solver, poles = paper
    expansion = fr.pole_expansion(solver, poles, energy=(2.7, 2.8), degree=3)
    assert expansion.error < 1e-5 and expansion_error(solver, expansion, ENERGY) < 1e-5
    for side in ("cover", "substrate"):
        exact = solver.spectrum(energy=ENERGY, kx=poles.kx, ky=1.0, side=side)
        np.testing.assert_allclose(
            expansion.spectrum(energy=ENERGY, side=side).transmittance("p"), exact.transmittance("p"), atol=1e-5
        )
    with pytest.raises(ValueError, match="outside this expansion's range"):
        expansion.spectrum(energy=2.81)


def test_default_expansion_holds_over_the_whole_window(paper):
    assert expansion_error(paper[0], fr.pole_expansion(*paper), np.linspace(2.65, 2.85, 11)) < 1e-5


def test_single_kz_expansion_fails_at_the_other_threshold(paper):
    solver, poles = paper
    expansion = fr.pole_expansion(solver, poles, [("substrate", (1, 0))], energy=(2.7, 2.8), degree=3)
    other = 0.1973269804 * np.hypot(poles.kx - 2 * np.pi / 0.3, 1.0) / 1.5
    assert expansion_error(solver, expansion, other) > 0.05 and expansion.error > 0.05


def test_energy_expansion_gives_the_airy_formula():
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.1), [fr.Layer(1.0, 4.0)]))
    expansion = fr.pole_expansion(
        solver, fr.find_poles(solver, frequency=(0.1, 1.1), max_decay=0.1), frequency=(0.4, 0.8)
    )
    frequency = np.linspace(0.4, 0.8, 9)
    airy = 1 / (1 + 9 / 16 * np.sin(4 * np.pi * frequency) ** 2)
    np.testing.assert_allclose(expansion.spectrum(frequency=frequency).transmittance("s"), airy, atol=1e-6)


def test_expansion_on_a_metal_counts_the_power_that_enters_it():
    solver, k = fr.Solver(lamellar(1.0, 0.4, 0.6, 4.0, -100 + 10j), (4, 0)), {"kx": 0.3, "ky": 0.2}
    poles = fr.find_poles(solver, wavelength=(1.3, 1.8), max_decay=0.3, **k)
    wavelength = np.linspace(1.35, 1.75, 41)
    ours = fr.pole_expansion(solver, poles).spectrum(wavelength=wavelength).transmittance("p")
    np.testing.assert_allclose(ours, solver.spectrum(wavelength=wavelength, **k).transmittance("p"), atol=1e-4)


def test_general_sum_has_the_exact_residues_with_four_thresholds():
    solver, k = fr.Solver(paper_slab(), (2, 2)), {"kx": 0.1, "ky": 0.25}
    poles = fr.find_poles(solver, energy=(2.7, 2.8), max_decay=0.03, sheets="all", **k)
    expansion = fr.pole_expansion(solver, poles, degree=1)
    near = poles.energy[poles.on_standard_sheet] + 1e-9
    exact = solver.s_matrix(energy=near, **k).between(expansion.channels)
    np.testing.assert_allclose(expansion.s_matrix(energy=near).matrix, exact, atol=1e-3 * np.abs(exact).max())
