from types import SimpleNamespace

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError

METAL = (0.22 + 6.71j) ** 2
GRATING = fr.Stack(fr.Lattice.line(1), [fr.Layer(1, 1, [fr.Stripe(0.5, eps=METAL)])], substrate=METAL)
HOLES = fr.Stack(fr.Lattice.square(1), [fr.Layer(0.5, 12, [fr.Circle(0.2, eps=1)])])


@pytest.mark.parametrize(("wave", "order", "converged"), [("p", (0, 0), 0.8484781), ("s", (-1, 0), 0.7342789)])
def test_recommended_truncation_meets_granets_converged_value(wave, order, converged):
    def efficiency(solver):
        return solver.spectrum(wavelength=1, theta_deg=30).reflectance(wave, order=order)

    report = fr.check_convergence(fr.Solver(GRATING, orders=10), efficiency, tol=2e-3)
    assert efficiency(fr.Solver(GRATING, **report.recommended)) == pytest.approx(converged, abs=2e-3)
    assert (abs(report.values - converged) < report.errors).all()
    assert report.solver.harmonics < 200


def test_spectrum_of_a_crossed_grating():
    report = fr.check_convergence(fr.Solver(HOLES, harmonics=60), lambda s: s.spectrum(frequency=[0.25]), tol=5e-3)
    assert report.values.shape == (len(report.harmonics), 2, 2, 1)
    assert f"harmonics={report.solver.harmonics}" in repr(report)


def test_power_law_is_extrapolated_and_a_miss_is_reported():
    with pytest.warns(AccuracyWarning, match="raise max_harmonics"):
        report = fr.check_convergence(fr.Solver(GRATING, orders=5), lambda s: 1 / s.harmonics, max_harmonics=60)
    assert ((report.errors >= report.values) & (report.errors < 1.3 * report.values)).all()
    assert report.recommended is None


def test_poles_are_matched_when_one_enters_the_window():
    def poles(solver):
        energy = np.array([1.0, 2.0 - 0.1j]) + solver.harmonics**-2.0
        return SimpleNamespace(energy=energy[1:] if solver.harmonics < 11 else energy, q_factor=None)

    report = fr.check_convergence(fr.Solver(GRATING, orders=5), poles, tol=0.01)
    assert report.values[-1] == pytest.approx([2 - 0.1j, 1], abs=0.01)
    assert report.recommended == {"orders": (5, 0)}


def test_recommended_truncation_meets_the_published_pole():
    """The pole of the lamellar slab beside its bound state, from an independent solver at N = 15."""
    slab = fr.Stack(fr.Lattice.line(1), [fr.Layer(1.3265306122448979, 1, [fr.Stripe(0.5, eps=4.9)])])

    def poles(solver):
        return fr.find_poles(solver, frequency=(0.47, 0.48), max_decay=1e-3, kx=2 * np.pi * 0.2925023)

    report = fr.check_convergence(fr.Solver(slab, orders=4), poles, tol=5e-5)
    assert poles(report.solver).frequency == pytest.approx([0.4746841 - 2.2498e-5j], abs=4e-5)


def test_quantity_must_be_a_function_that_returns_numbers():
    for quantity in (0.5, lambda s: "R", lambda s: np.ones(s.harmonics)):
        with pytest.raises(InputError, match="quantity"):
            fr.check_convergence(fr.Solver(GRATING, orders=3), quantity)


@pytest.mark.filterwarnings("error")
def test_converge_reaches_the_published_value_for_lamellar_gold_with_no_truncation_given():
    gold = (0.2 + 3.4j) ** 2
    stack = fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.3, 1, [fr.Stripe(0.5, eps=gold)])], substrate=gold)
    found = fr.converge(stack, lambda solver: solver.spectrum(wavelength=0.6328, theta_deg=20), tol=1e-3, threads=1)
    assert found.result.reflectance("p", 0) == pytest.approx(0.79435, abs=1e-3)
    assert found.errors[-1] <= 1e-3 and found.solver.harmonics <= found.harmonics[-1]


def test_converge_solves_a_flat_stack_once_and_warns_if_it_runs_out_of_harmonics():
    def quantity(solver):
        return solver.spectrum(wavelength=1.2)

    flat = fr.converge(fr.Stack(fr.Lattice.square(1.0), [], substrate=2.25), quantity)
    assert flat.harmonics.tolist() == [1] and flat.result.reflectance("s") == pytest.approx(0.04)
    holes = fr.Stack(fr.Lattice.square(1.0), [fr.Layer(0.5, 12, [fr.Circle(0.2, eps=1)])])
    with pytest.warns(AccuracyWarning, match="was not reached"):
        assert fr.converge(holes, quantity, max_harmonics=30).solver is None
