"""Models of wide windows, of tables and of thick stacks, and what a fit says of its price."""

import warnings

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, CostWarning
from fastrwa.resonant.model.model import contents
from profiling import survey, windows
from tests.structures import difference, lamellar, metal_grating

WIDE = {"wavelength": (0.6, 1.0), "theta_deg": (0.0, 40.0)}


def grating(orders=5):
    return windows.WINDOWS["grating"][0]().with_truncation(orders=(orders, 0))


def test_wide_window_holds_tol_with_few_ports_in_each_tile():
    solver = grating()
    model = fr.fit_model(solver, **WIDE)
    assert model.converged and survey.model_error(solver, model, np.random.default_rng(0), slices=2) <= 1
    (patch,) = contents(model).patches
    assert np.count_nonzero(patch.tiles.roles & 1, axis=1).mean() < 2 < patch.ports.inputs / 3


def test_number_of_threads_does_not_change_a_model():
    points = windows.scattered(WIDE, 200)
    one, two = (fr.fit_model(fr.Solver(grating().stack, (3, 0), threads=n), **WIDE).spectrum(**points) for n in (1, 2))
    assert difference(one, two) < 1e-8


def test_weakly_guided_line_beside_its_threshold_is_within_its_bound():
    glass = fr.Material.sellmeier([1.04, 0.23], [0.006, 0.02])
    layer = fr.Layer(0.0556, 2.4617, [fr.Circle(radius=0.2156, eps=2.4777)])
    solver = fr.Solver(fr.Stack(fr.Lattice.square(1.0), [layer], glass, glass), harmonics=21)
    model = fr.fit_model(solver, frequency=(0.755, 0.895), kx=0.579, ky=(-0.171, 0.171), tol=1e-3)
    for ky in (-0.042, 0.02, 0.14):
        poles = fr.find_poles(solver, frequency=(0.87, 0.895), max_decay=1e-3, kx=0.579, ky=ky)
        assert poles.q_factor.min() > 1e8
        for pole, q in zip(poles.frequency, poles.q_factor, strict=True):
            points = {"frequency": pole.real + pole.imag * np.arange(-1, 2), "kx": 0.579, "ky": ky}
            assert difference(solver.spectrum(**points), model.spectrum(**points)) < 1e-10 * q


def _discs(*centres):
    discs = [fr.Circle(radius=0.06 + 0.03 * i, eps=5.8, center=centre) for i, centre in enumerate(centres)]
    return fr.Solver(fr.Stack(fr.Lattice.square(0.4), [fr.Layer(0.15, 1.0, discs)], substrate=2.13), (1, 1))


@pytest.mark.parametrize(
    "centres, patches",
    [([(0.07, -0.03)], 4), ([(-0.1, 0.05), (0.07, 0.05)], 2), ([(-0.1, -0.06), (0.07, 0.05)], 1)],
    ids=["two mirrors off the origin", "one mirror", "none"],
)
def test_symmetric_window_is_fitted_on_one_side_of_each_mirror(centres, patches):
    solver = _discs(*centres)
    model = fr.fit_model(solver, wavelength=0.6, kx=(-2.0, 2.0), ky=(-1.0, 1.0))
    assert len(contents(model).patches) == patches
    assert survey.model_error(solver, model, np.random.default_rng(0), slices=0) <= 1


def test_budget_that_ends_in_a_mirrored_window_can_be_refined():
    solver, window = _discs((0.0, 0.0)), {"wavelength": (0.58, 0.62), "theta_deg": (-10.0, 10.0)}
    with pytest.warns(AccuracyWarning, match="max_solves=25"):
        partial = fr.fit_model(solver, max_solves=25, **window)
    whole, points = partial.refine(), windows.scattered(window, 100)
    assert whole.converged and difference(whole.spectrum(**points), solver.spectrum(**points)) < 1e-5


@pytest.mark.parametrize("window", [(1.18, 1.24), (0.9, 1.3)])
def test_model_answers_for_the_table_on_a_sharp_line(window):
    silicon = fr.Material.lookup("Si/Schinke")
    layers = [fr.Layer(0.001, 1.0, [fr.Stripe(width=0.25, eps=silicon)]), fr.Layer(0.1, silicon)]
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.5), layers, substrate=2.13), (10, 0))
    model, wavelength = fr.fit_model(solver, wavelength=window), np.linspace(1.204, 1.2044, 4001)
    exact, ours = solver.spectrum(wavelength=wavelength), model.spectrum(wavelength=wavelength)
    assert model.converged and ours.reflectance("s").max() == pytest.approx(0.997, abs=2e-3)
    assert difference(exact, ours) < 1.4e-5  # 1e-10 times the line's Q


@pytest.mark.parametrize("seed", [2, 5, 6])
def test_random_structures_of_database_materials_are_honest(seed):
    outcome = survey.tabulated_trial(seed, points=40, slices=1)
    assert outcome.model.converged and outcome.is_honest and outcome.cost < 3


def test_model_of_a_metal_in_matched_coordinates_answers_for_that_solver():
    solver, window = fr.Solver(metal_grating(), (5, 0)), {"wavelength": (1.2, 1.4), "theta_deg": (0.0, 30.0)}
    points = windows.scattered(window, 50)
    assert difference(fr.fit_model(solver, **window).spectrum(**points), solver.spectrum(**points)) < 1e-5


def test_grating_on_thick_glass_is_modelled_in_silence(capfd):
    layers = [fr.Layer(0.2, 1.0, [fr.Stripe(width=0.3, eps=4.0)]), fr.Layer(50.0, 1.52**2)]
    solver, wavelength = fr.Solver(fr.Stack(fr.Lattice.line(0.6), layers), (10, 0)), np.linspace(0.5, 0.6, 777)
    model = fr.fit_model(solver, wavelength=(0.5, 0.6))
    assert model.converged and capfd.readouterr() == ("", "")
    assert difference(model.spectrum(wavelength=wavelength), solver.spectrum(wavelength=wavelength)) < 1e-5


def test_progress_estimates_the_total_and_ends_on_it():
    reports = []
    model = fr.fit_model(grating(3), progress=reports.append, **WIDE)
    assert reports == sorted(reports) and reports[-1] == reports[-1].expected == model.solves
    halfway = next(report for report in reports if report > model.solves / 2)
    assert halfway <= halfway.expected < 2 * model.solves


def test_progress_bar_is_drawn_on_request(capsys):
    model = fr.fit_model(grating(3), wavelength=(0.7, 0.8), progress=True)
    assert f"{model.solves}/{model.solves}" in capsys.readouterr().err


def test_fit_says_early_that_exact_points_would_be_cheaper():
    reports = []
    with pytest.raises(CostWarning, match="cheaper for points=100"), warnings.catch_warnings(action="error"):
        fr.fit_model(grating(3), points=100, progress=reports.append, **WIDE)
    assert reports[-1] < 100


def test_window_of_many_open_orders_stops_at_max_solves():
    solver = fr.Solver(lamellar(5.0, 0.4, 2.0, 2.25, 2.25), (25, 0))
    with pytest.warns(AccuracyWarning, match="max_solves=150"):
        model = fr.fit_model(solver, wavelength=(0.5, 0.8), theta_deg=(0, 40), max_solves=150)
    assert not model.converged and model.solves <= 150
