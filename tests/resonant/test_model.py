import pickle

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, OutOfRangeError
from profiling import survey
from tests.structures import REFERENCE, difference, lamellar, metal_grating, paper_slab

MAP = {"energy": (2.7, 2.8), "kx": (0.02, 0.4), "ky": 1.0}


@pytest.fixture(scope="module")
def slab():
    return fr.Solver(paper_slab(), (2, 2))


@pytest.fixture(scope="module")
def model(slab):
    return fr.fit_model(slab, **MAP)


@pytest.mark.parametrize("tol", [1e-5, 1e-8])
def test_papers_map_matches_the_reference_spectra(tol):
    fitted = fr.fit_model(fr.Solver(paper_slab(), (5, 5), "li"), tol=tol, **MAP)
    assert fitted.converged and fitted.error <= tol and fitted.solves < 60
    for row in (row for row in REFERENCE["spectra"] if row["factorization"] == "li"):
        result = fitted.spectrum(energy=row["energy"], kx=row["kx"], ky=1.0)
        for pol in "sp":
            assert (
                abs(result.reflectance(pol) - row[f"R_{pol}"]) < tol
                and abs(result.transmittance(pol) - row[f"T_{pol}"]) < tol
            )


BOUND_STATE = lamellar(1.0, 1.3265306122448979, 0.5, 4.9)
GOLD = fr.Material.drude(9.0, 0.07)
GLASS = fr.Material.sellmeier([1.04, 0.23], [0.006, 0.02])
CASES = {
    "four thresholds at gamma": (paper_slab(), (1, 1), {"energy": (2.7, 2.8), "kx": (-0.3, 0.3), "ky": (-0.3, 0.3)}),
    "path with corners": (paper_slab(), (1, 1), {"energy": (2.2, 2.35), "path": "Γ-X-M-Γ"}),
    "angles on a metal": (metal_grating(), (5, 0), {"wavelength": (1.2, 1.4), "theta_deg": (0, 30)}),
    "through a bound state": (BOUND_STATE, (6, 0), {"frequency": (0.47, 0.49), "kx": (1.7, 1.85)}),
    "one energy": (paper_slab(6.25 + 0.2j), (1, 1), {"energy": 2.75, "kx": (0.0, 1.0), "ky": (0.5, 1.0)}),
    "dispersive cladding": (lamellar(0.5, 0.05, 0.2, GOLD, GLASS), (5, 0), {"wavelength": (0.7, 0.8), "kx": (0, 0.5)}),
    "absorbing cladding": (
        lamellar(1.0, 0.3, 0.5, 4.0, 2.25 + 0.01j),
        (4, 0),
        {"frequency": (0.6, 0.7), "kx": (0, 0.3)},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_tolerance_holds_at_random_points_and_on_lines(name):
    stack, orders, ranges = CASES[name]
    solver = fr.Solver(stack, orders)
    fitted = fr.fit_model(solver, **ranges)
    assert fitted.converged and fitted.error <= 1e-5
    assert survey.model_error(solver, fitted, np.random.default_rng(1), slices=0 if name == "one energy" else 2) <= 1


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_random_structures_are_honest(seed):
    outcome = survey.trial(seed, points=40, slices=1)
    assert outcome.model.converged and outcome.is_honest


def test_line_far_narrower_than_any_grid_is_resolved():
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.3, 4.0, [fr.Stripe(width=0.5, eps=4.003)])]), (3, 0))
    fitted = fr.fit_model(solver, frequency=(0.6, 0.68), kx=(0.1, 0.2))
    poles = fitted.poles(kx=0.137, max_decay=0.001)
    assert len(poles) == 2 and poles.q_factor.min() > 1e6
    for pole, q in zip(poles.frequency, poles.q_factor, strict=True):
        points = {"frequency": pole.real + pole.imag * np.linspace(-3, 3, 25), "kx": 0.137}
        exact = solver.spectrum(**points)
        assert np.ptp(exact.reflectance("s")) > 0.5 and difference(exact, fitted.spectrum(**points)) < 1e-10 * q


def test_degenerate_line_of_a_buried_cavity_is_within_its_bound():
    mirror = [fr.Layer(0.125, 4.0), fr.Layer(0.25, 1.0)] * 10
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.1), [*mirror, fr.Layer(0.25, 4.0), *mirror[::-1]]))
    fitted, q = fr.fit_model(solver, frequency=(0.99, 1.01), kx=(0, 0.1)), np.pi * 2**20
    detuning = np.linspace(-3, 3, 13)
    transmittance = fitted.spectrum(frequency=1 + detuning / (2 * q)).transmittance("s")
    assert fitted.converged and np.abs(transmittance - 1 / (1 + detuning**2)).max() < 1e-10 * q


def test_plasmon_pole_has_the_width_of_its_exact_dip():
    solver = fr.Solver(lamellar(0.8, 0.02, 0.4, GOLD, GOLD), (15, 0))
    (pole,) = fr.find_poles(solver, energy=(1.35, 1.42), max_decay=0.02, kx=0.7).energy
    energy = pole.real + pole.imag * np.linspace(-4, 4, 41)
    exact = solver.spectrum(energy=energy, kx=0.7)
    # r = a + b·x + c/(x - pole) is linear in its unknowns once multiplied out.
    r, x = exact.reflection_amplitude("p"), energy - energy.mean()
    fitted_pole = energy.mean() + np.linalg.lstsq(np.c_[r, x**0, x, x**2, x**3], r * x, rcond=None)[0][0]
    assert np.ptp(exact.reflectance("p")) > 0.3 and abs(fitted_pole - pole) < 0.01 * abs(pole.imag)
    fitted = fr.fit_model(solver, energy=(1.35, 1.42), kx=(0.6, 0.8))
    assert difference(exact, fitted.spectrum(energy=energy, kx=0.7)) < 1e-5


def test_model_of_a_k_range_answers_by_angle_and_at_normal_incidence(slab):
    fitted = fr.fit_model(slab, energy=(2.7, 2.74), kx=(-0.2, 0.2), ky=(-0.2, 0.2))
    points = {"wavelength": 0.456, "theta_deg": np.array([[0.0], [0.5], [-0.7]]), "phi_deg": [0, 30, 200]}
    assert difference(slab.spectrum(**points), fitted.spectrum(**points)) < 1e-5


def test_grazing_incidence_and_the_dark_side_of_the_light_line():
    solver = fr.Solver(lamellar(1.0, 0.3, 0.5, 4.0, 2.25), (3, 0))
    fitted = fr.fit_model(solver, frequency=(0.3, 0.32), kx=(1.8, 2.1))
    points = {"frequency": 0.31, "kx": [1.85, 0.31 * 2 * np.pi, 2.05], "evanescent": "nan"}
    exact, ours = (each.spectrum(**points).reflectance("p") for each in (solver, fitted))
    np.testing.assert_allclose(ours, exact, atol=1e-5)
    assert ours[1] == pytest.approx(1, abs=1e-5) and np.isnan(ours[2])
    with pytest.raises(ValueError, match="light line"):
        fitted.spectrum(frequency=0.31, kx=2.05)


def test_nothing_is_transmitted_at_exactly_grazing_incidence():
    fitted = fr.fit_model(
        fr.Solver(lamellar(1.0, 0.4, 0.6, 4.0, 2.25), (2, 0)), wavelength=(2.6, 2.8), theta_deg=(60, 90)
    )
    assert not fitted.spectrum(wavelength=np.linspace(2.6, 2.8, 41), theta_deg=90).transmission_jones().any()


def test_result_does_not_depend_on_the_layout_of_the_points(slab, model):
    energy, kx = np.linspace(2.7, 2.8, 83), np.linspace(0.02, 0.4, 71)
    grid = model.spectrum(energy=energy[:, None], kx=kx, ky=1.0, threads=2).transmittance("s")
    turned = model.spectrum(energy=energy, kx=kx[:, None], ky=1.0, threads=1).transmittance("s")
    rows, columns = np.random.default_rng(0).integers(71, size=(2, 50))
    scattered = {"energy": energy[rows], "kx": kx[columns], "ky": 1.0}
    np.testing.assert_allclose(grid, turned.T, atol=1e-12)
    np.testing.assert_allclose(grid[rows, columns], model.spectrum(**scattered).transmittance("s"), atol=1e-12)
    np.testing.assert_allclose(grid[rows, columns], slab.spectrum(**scattered).transmittance("s"), atol=1e-5)
    assert model.spectrum(energy=np.empty((0, 3)), kx=0.1, ky=1.0).reflectance("s").shape == (0, 3)


def test_every_kind_of_question_has_the_solvers_answer(slab, model):
    exact, ours = (each.spectrum(energy=[2.71, 2.79], kx=0.3, ky=1.0) for each in (slab, model))
    assert sorted(ours.transmitted_orders.tolist()) == sorted(exact.transmitted_orders.tolist())
    for pol in ("p", (1, 2j), "unpolarized"):
        np.testing.assert_allclose(ours.absorptance(pol), 0, atol=1e-5)
        for order in (None, (0, 0), (-1, 0), (2, 2)):
            np.testing.assert_allclose(ours.transmittance(pol, order), exact.transmittance(pol, order), atol=1e-5)


def test_saved_and_pickled_models_and_spectra_give_the_same_numbers(model, tmp_path):
    points = {"energy": np.linspace(2.7, 2.8, 9), "kx": 0.3, "ky": 1.0}
    result = model.spectrum(**points)
    model.save(tmp_path / "model.h5")
    result.save(tmp_path / "spectrum.h5")
    for copy in (fr.load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
        assert (copy.error, copy.solves, copy.stack) == (model.error, model.solves, model.stack)
        assert difference(copy.spectrum(**points), result) == 0
    assert difference(fr.load(tmp_path / "spectrum.h5"), pickle.loads(pickle.dumps(result))) == 0


@pytest.mark.parametrize("point", [{"energy": 2.91}, {"kx": [0.1, 0.41]}, {"ky": 0.0}, {"ky": 1.000001}])
def test_model_never_extrapolates(model, point):
    with pytest.raises(OutOfRangeError, match="outside this model's range, 2.7 to 2.8 eV"):
        model.spectrum(**({"energy": 2.75, "kx": 0.1, "ky": 1.0} | point))


@pytest.mark.parametrize("most", [3, 14, 22])
def test_spent_budget_is_reported_and_the_work_is_kept(slab, model, most):
    with pytest.warns(AccuracyWarning, match=f"max_solves={most}"):
        partial = fr.fit_model(slab, max_solves=most, **MAP)
    assert not partial.converged and partial.solves <= most
    point = {"energy": 2.75, "kx": 0.1, "ky": 1.0}
    if np.isfinite(partial.error):
        with pytest.warns(AccuracyWarning, match="missed tol"):
            assert difference(partial.spectrum(**point), slab.spectrum(**point)) < 10 * partial.error
    whole = partial.refine()
    assert whole.converged and whole.solves <= model.solves + 8
    assert difference(whole.spectrum(**point), slab.spectrum(**point)) < 1e-5


def test_tolerance_below_rounding_is_reported_as_missed(slab):
    with pytest.warns(AccuracyWarning, match="rounding"):
        assert not fr.fit_model(slab, energy=(2.0, 2.1), kx=0.1, tol=1e-17).converged


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"energy": (2.7, 2.8), "tol": 0}, "tol"),
        ({"energy": (2.7, 2.8), "wavelength": (0.4, 0.5)}, "exactly one"),
        ({"energy": (2.7, 2.8), "kx": np.linspace(0, 1, 5)}, "not the points themselves"),
        ({"energy": (2.7, 2.8), "kx": 0.1, "theta_deg": (0, 5)}, "give kx and ky, or"),
        ({"energy": (2.7, 2.8), "theta_deg": (0, 100)}, "theta_deg"),
        ({"energy": (2.7, 2.8), "path": "G-Q"}, "'Q'"),
        ({"energy": (2.7, 2.8), "kx": (50, 60)}, "light line"),
        ({"energy": 2.7}, "give a range"),
        ({"wavelength": (4e-7, 5e-7)}, "check the units"),
    ],
)
def test_bad_ranges_are_refused(slab, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fr.fit_model(slab, **arguments)
