import numpy as np
import pytest
from scipy.optimize import brentq

import fastrwa as fr
from fastrwa.errors import AccuracyWarning
from profiling import survey
from tests.structures import REFERENCE, lamellar, paper_slab

WINDOW = {"energy": (2.65, 2.85), "max_decay": 0.05, "ky": 1.0}


def film(*layers, **claddings):
    return fr.Solver(fr.Stack(fr.Lattice.line(0.1), [fr.Layer(*layer) for layer in layers], **claddings))


@pytest.fixture(scope="module")
def slab():
    return fr.Solver(paper_slab(), (5, 5), "li")


@pytest.mark.parametrize("kx", [0.02, 0.1, 0.2, 0.4])
def test_all_sheets_match_the_reference_poles(slab, kx):
    listed = sorted((pole for pole in REFERENCE["poles"] if pole["kx"] == kx), key=lambda pole: pole["energy"])
    poles = fr.find_poles(slab, kx=kx, sheets="all", **WINDOW)
    assert poles.complete and len(poles) == poles.count == len(listed)
    np.testing.assert_allclose(poles.energy, [complex(*pole["energy"]) for pole in listed], rtol=0, atol=1e-9)
    for order, key in (((1, 0), "kz(+1,0)"), ((-1, 0), "kz(-1,0)")):
        np.testing.assert_allclose(poles.kz(order, "substrate"), [complex(*pole[key]) for pole in listed], atol=1e-7)


def test_four_of_the_papers_poles_are_on_the_standard_sheet(slab):
    poles = fr.find_poles(slab, kx=0.02, **WINDOW)
    assert len(poles) == 4 and poles.on_standard_sheet.all()


def test_residues_match_the_exact_matrix_beside_each_pole():
    solver = fr.Solver(paper_slab(6.25 + 0.1j, center=(0.03, 0.01)), (2, 2))
    poles = fr.find_poles(solver, kx=0.1, sheets="all", **WINDOW)
    assert len(poles) > 4
    for i, energy in enumerate(poles.energy):
        near = solver.s_matrix(energy=energy + np.array([1e-7, -1e-7]), kx=0.1, ky=1.0, flipped=poles.flipped(i))
        above, below = near.between(poles.channels)
        residue = np.outer(poles.output[i], poles.input[i])
        np.testing.assert_allclose((above - below) * 1e-7 / 2, residue, atol=1e-5 * np.abs(residue).max())


def test_uniform_slab_has_each_fabry_perot_pole_twice():
    poles = fr.find_poles(film((1.0, 4.0)), frequency=(0.2, 1.1), max_decay=0.15)
    np.testing.assert_allclose(
        poles.frequency, np.repeat([1, 2, 3, 4], 2) / 4 - 1j * np.log(3) / (4 * np.pi), atol=1e-12
    )


def test_a_window_in_wavelength_holds_the_same_poles():
    poles = fr.find_poles(film((1.0, 4.0)), wavelength=(1.2, 2.2), max_decay=0.4)
    np.testing.assert_allclose(poles.frequency, np.repeat([2, 3], 2) / 4 - 1j * np.log(3) / (4 * np.pi), atol=1e-12)


def test_guided_modes_below_the_light_line_solve_the_slab_equation():
    def mismatch(k0, weight):
        inside, outside = np.sqrt(4 * k0**2 - 25), np.sqrt(25 - k0**2)
        return inside * np.sin(inside * 0.2) - weight * outside * np.cos(inside * 0.2)

    poles = fr.find_poles(film((0.4, 4.0)), frequency=(0.41, 0.7), max_decay=0.01, kx=5.0)
    expected = [brentq(mismatch, 2.51, 4.4, args=(weight,), xtol=1e-14) for weight in (1, 4)]
    np.testing.assert_allclose(poles.k0, expected, atol=1e-12)
    assert np.isinf(poles.q_factor).all()


def test_bragg_cavity_has_its_analytic_q_of_1e12():
    pairs, high = 20, 2.0
    mirror = [(0.25 / high, high**2), (0.25, 1.0)] * pairs
    poles = fr.find_poles(film(*mirror, (0.5 / high, high**2), *mirror[::-1]), frequency=(0.97, 1.02), max_decay=0.005)
    # The finesse π/T of the mirrors, times the cavity's order with its reach into them.
    q = np.pi * high ** (2 * pairs + 1) / 4 * (1 + 1 / (high - 1))
    assert q > 1e12
    np.testing.assert_allclose(poles.frequency.real, [1, 1], atol=1e-12)
    np.testing.assert_allclose(poles.q_factor, q, rtol=1e-3)


def test_symmetry_protected_mode_is_found_though_no_port_sees_it():
    solver = fr.Solver(lamellar(1.0, 0.4, 0.5, 6.0), (8, 0))
    at_gamma, beside = (fr.find_poles(solver, frequency=(0.5, 0.9), max_decay=0.002, kx=kx) for kx in (0.0, 1e-4))
    dark = np.isinf(at_gamma.q_factor)
    assert dark.any() and (beside.q_factor[dark] > 1e6).all() and np.isfinite(beside.q_factor).all()
    np.testing.assert_allclose(at_gamma.frequency, beside.frequency, atol=1e-6)


@pytest.mark.parametrize("seed", range(200, 206))
def test_count_matches_the_argument_principle_on_the_exact_solver(seed):
    rng = np.random.default_rng(seed)
    solver, k = survey.random_solver(rng), rng.uniform(0, 1, 2)
    poles = fr.find_poles(solver, frequency=(0.62, 0.7), max_decay=0.02, kx=k[0], ky=k[1])
    assert poles.complete and len(poles) == survey.count_on_exact_solver(solver, (0.62, 0.7), 0.02, k)


def test_empty_space_has_no_poles_on_any_sheet():
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.3, 1.0)]), (2, 0))
    poles = fr.find_poles(solver, frequency=(0.9, 1.1), kx=0.1, sheets="all")
    assert poles.complete and len(poles) == 0


def test_endless_poles_of_a_patterned_metal_are_reported_with_their_place():
    solver = fr.Solver(lamellar(0.6, 0.05, 0.3, fr.Material.drude(9.0, 0.07), 2.25), (10, 0), "li")
    with pytest.warns(AccuracyWarning, match=r"near energy 1.28\d*-0.03.*crowd"):
        assert not fr.find_poles(solver, energy=(1.284, 1.288), max_decay=0.036, kx=0.5).complete


def test_a_search_that_runs_out_of_solves_says_so(slab):
    with pytest.warns(AccuracyWarning, match="max_solves=5"):
        assert not fr.find_poles(slab, kx=0.02, max_solves=5, **WINDOW).complete


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({}, "exactly one"),
        ({"energy": 2.7}, "pair"),
        ({"energy": (2.7, 2.7)}, "two different ends"),
        ({"energy": (2.7, np.nan)}, "finite"),
        ({"energy": (2.7, 2.8), "max_decay": -1}, "max_decay"),
        ({"energy": (2.7, 2.8), "sheets": "both"}, "sheets"),
        ({"energy": (2.7, 2.8), "kx": [0.1, 0.2]}, "kx"),
    ],
)
def test_bad_windows_are_refused(slab, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fr.find_poles(slab, **arguments)
