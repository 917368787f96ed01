"""Poles in complex k, against the dispersion relations of films and against poles in frequency."""

import numpy as np
import pytest
from scipy.optimize import brentq, newton

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError

LINE, K0 = fr.Lattice.line(0.5), 2 * np.pi / 1.55
GRATING = fr.Stack(LINE, [fr.Layer(0.05, 1, [fr.Stripe(0.25, eps=4)]), fr.Layer(0.15, 4)], substrate=2.13)


def film_index(order, weights=(1, 1), below=lambda index: np.sqrt(index**2 - 2.25)):
    """Of 0.6 µm of ε = 12 between air and glass."""

    def phase(index):
        inside = np.sqrt(12 - index**2)
        mirrors = np.arctan(weights[0] * np.sqrt(index**2 - 1) / inside) + np.arctan(weights[1] * below(index) / inside)
        return 0.6 * K0 * inside - mirrors - order * np.pi

    return brentq(phase, 1.7, 3.46, xtol=1e-14)


def test_surface_plasmon_has_its_index_and_propagation_length():
    eps = -11.7 + 1.26j
    solver = fr.Solver(fr.Stack(LINE, [], substrate=eps))
    found = fr.find_k_poles(solver, wavelength=0.633, effective_index=(0.9, 1.3))
    index = np.sqrt(eps / (eps + 1))
    assert found.effective_index == pytest.approx([index], abs=1e-12)
    assert found.propagation_length == pytest.approx([0.633 / (4 * np.pi * index.imag)])
    assert (found.count, found.complete) == (1, True)
    intensity = solver.mode_fields(found).at([0, found.propagation_length[0]], 0, [[0], [-0.1]]).intensity
    assert intensity[:, 1] / intensity[:, 0] == pytest.approx([1 / np.e] * 2)


def test_film_has_all_its_guided_modes_in_any_direction():
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(0.6, 12)], substrate=2.25))
    expected = sorted([film_index(m) for m in range(3)] + [film_index(m, (12, 12 / 2.25)) for m in range(2)])[::-1]
    found = fr.find_k_poles(solver, wavelength=1.55, effective_index=(1.7, 3.5), phi_deg=35)
    assert found.effective_index == pytest.approx(expected, abs=1e-11)
    assert np.isinf(found.propagation_length).all()
    aside = fr.find_k_poles(solver, wavelength=1.55, kx=2.0, ky=(-14, -12))
    assert np.hypot(2, aside.ky.real) / K0 == pytest.approx(expected[1::-1], abs=1e-11)


def test_film_on_a_buffer_leaks_into_the_wafer_at_the_rate_of_its_dispersion_relation():
    def mismatch(index):
        air, film, buffer, wafer = (np.sqrt(eps - index**2 + 0j) for eps in (1, 12, 2.1, 12.1))
        admittance = wafer
        for kz, depth in ((buffer, 0.3), (film, 0.22)):
            tangent = np.tan(K0 * kz * depth)
            admittance = kz * (admittance - 1j * kz * tangent) / (kz - 1j * admittance * tangent)
        return admittance + 1j * np.sqrt(index**2 - 1)

    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(0.22, 12), fr.Layer(0.3, 2.1)], substrate=12.1))
    found = fr.find_k_poles(solver, wavelength=1.55, effective_index=(2.5, 3.6), max_decay=0.01)
    assert found.effective_index == pytest.approx([newton(mismatch, 2.83 + 0j, tol=1e-14)], abs=1e-11)
    assert found.kz(0, "substrate").imag < 0 < found.k.imag


def test_leaky_wave_of_a_grating_decays_as_its_pole_in_frequency_times_its_group_velocity():
    solver = fr.Solver(GRATING, orders=6)
    poles = [fr.find_poles(solver, wavelength=(0.88, 0.96), kx=kx, max_decay=0.005).k0[-1] for kx in (1.0, 1.001)]
    found = fr.find_k_poles(solver, wavelength=2 * np.pi / poles[0].real, kx=(0.0, 3.0), max_decay=0.2)
    expected = 1 - 1j * poles[0].imag * 0.001 / (poles[1] - poles[0])
    assert found.k[np.abs(found.k - 1).argmin()] - 1 == pytest.approx(expected - 1, rel=0.01)
    assert found.complete


def test_graphene_plasmon_and_film_on_a_crystal_match_their_dispersion_relations():
    sigma = 1e-5 + 2e-4j
    sheet = fr.find_k_poles(fr.Solver(fr.Stack(LINE, [fr.Sheet(sigma)])), wavelength=10, effective_index=(5, 50))
    assert sheet.effective_index == pytest.approx([np.sqrt(1 - (2 / (376.730313668 * sigma)) ** 2)], rel=1e-9)
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(0.6, 12)], substrate=fr.Material.uniaxial(2.25, 2.8)))
    found = fr.find_k_poles(solver, wavelength=1.55, effective_index=(1.2, 3.5), max_decay=0.01)
    tm = [film_index(m, (12, 12 / 2.25), lambda n: np.sqrt(2.25 * (n**2 / 2.8 - 1))) for m in range(2)]
    assert found.effective_index[:5] == pytest.approx(sorted([*map(film_index, range(3)), *tm])[::-1], abs=1e-11)
    assert found.complete


def test_bad_windows_are_refused_and_a_spent_budget_is_told():
    solver = fr.Solver(GRATING, orders=2)
    for window in ({}, {"kx": 1.0}, {"kx": (0, 1), "ky": (0, 1)}, {"effective_index": (1, 2), "ky": 0}, {"kx": (1, 1)}):
        with pytest.raises(InputError, match="give"):
            fr.find_k_poles(solver, wavelength=1, **window)
    with pytest.warns(AccuracyWarning, match="max_solves=5"):
        found = fr.find_k_poles(solver, wavelength=1, effective_index=(1, 2), max_solves=5)
    assert not found.complete and found.solves <= 5
