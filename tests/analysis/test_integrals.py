import itertools

import numpy as np
import pytest
from scipy import constants
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import voigt_profile

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError, OutOfRangeError
from tests.structures import lamellar, paper_slab

pytestmark = pytest.mark.filterwarnings("error")
LINE = fr.Lattice.line(0.2)
GLASS = fr.Solver(fr.Stack(LINE, [], substrate=2.25))
GRATING = fr.Solver(lamellar(1.0, 0.4, 0.6, 4.0), 4)
BAND = (0.62, 0.72)
SLANTED = fr.Ellipse((0.12, 0.05), angle_deg=25, eps=6.0)
WEAK = [fr.Layer(0.3, 4.0, [fr.Stripe(0.5, eps=4.05)])]


def graded(low, high, singular=(), finest=1e-11, order=12):
    """Gauss nodes and weights on panels that halve toward each singular point."""
    steps = (high - low) * 0.5 ** np.arange(1, np.log2((high - low) / finest))
    cuts = [np.linspace(low, high, 9), *(point + np.r_[-steps, 0, steps] for point in singular)]
    cuts = np.unique(np.clip(np.concatenate(cuts), low, high))
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def assert_honest(integral, expected, tol):
    assert np.all(np.abs(integral.average - expected) <= integral.average_error + 1e-13)
    assert np.all(integral.average_error <= tol * np.maximum(1, np.abs(expected)))


def sharpest(solver, kx):
    poles = fr.find_poles(solver, frequency=BAND, max_decay=1e-3, kx=kx)
    return poles.frequency.real, poles.frequency[poles.q_factor.argmax()]


def kx_for(q_factor):
    """Beside the bound state at kx = 0, Q goes as 1/kx²."""
    pole = sharpest(GRATING, 0.01)[1]
    return 0.01 * np.sqrt(pole.real / (-2 * pole.imag) / q_factor)


def test_band_average_is_right_on_a_line_of_any_q_and_costs_no_more():
    costs = []
    for q_factor in (1e3, 1e5, 1e7, 1e9):
        kx = kx_for(q_factor)
        nodes, weights = graded(*BAND, sharpest(GRATING, kx)[0], 1e-12)
        expected = GRATING.spectrum(frequency=nodes, kx=kx).transmittance("s") @ weights / np.ptp(BAND)
        integral = fr.integrate(GRATING, "transmittance", "s", frequency=BAND, kx=kx, tol=1e-6)
        assert_honest(integral, expected, 1e-6)
        costs.append((integral.solves, integral.evaluations))
    solves, evaluations = np.transpose(costs)
    assert solves.max() <= solves[0] + 3 and evaluations.max() < 2 * evaluations[0]


@pytest.mark.parametrize("widths", [10, 1000])
def test_a_band_that_a_line_of_q_1e7_fills_is_right_too(widths):
    kx = kx_for(1e7)
    pole = sharpest(GRATING, kx)[1]
    band = (pole.real + widths * pole.imag, pole.real - 2 * widths * pole.imag)
    nodes, weights = graded(*band, [pole.real], 1e-9)
    expected = GRATING.spectrum(frequency=nodes, kx=kx).reflectance("s") @ weights / np.ptp(band)
    assert_honest(fr.integrate(GRATING, "reflectance", "s", frequency=band, kx=kx, tol=1e-6), expected, 1e-6)


def test_absorption_that_is_all_in_one_narrow_line_is_right_to_six_digits():
    solver, kx = fr.Solver(lamellar(1.0, 0.4, 0.6, 4 + 3e-7j), 4), kx_for(2e7)
    nodes, weights = graded(*BAND, sharpest(solver, kx)[0])
    expected = solver.spectrum(frequency=nodes, kx=kx).absorptance("s") @ weights / np.ptp(BAND)
    integral = fr.integrate(solver, lambda s: 1e6 * s.absorptance("s"), frequency=BAND, kx=kx, tol=1e-6)
    assert_honest(integral, 1e6 * expected, 1e-6)


def test_thresholds_and_a_list_of_quantities_from_a_solver_and_from_a_model():
    solver, k = fr.Solver(paper_slab(), (2, 2)), dict(kx=0.02, ky=1.0)
    opening = [0.1973269804 / 1.5 * np.hypot(0.02 + m * 2 * np.pi / 0.3, 1.0) for m in (-1, 1)]

    def quantities(spectrum):
        return [
            spectrum.transmittance("s", (-1, 0)),
            spectrum.reflectance("p") ** 2,
            spectrum.reflection_amplitude("s"),
        ]

    nodes, weights = graded(2.7, 2.8, [*opening, *fr.find_poles(solver, energy=(2.7, 2.8), **k).energy.real], 1e-8, 8)
    expected = np.array(quantities(solver.spectrum(energy=nodes, **k))) @ weights / 0.1
    assert_honest(fr.integrate(solver, quantities, energy=(2.7, 2.8), **k, tol=1e-8), expected, 1e-8)
    model = fr.fit_model(solver, energy=(2.68, 2.8), kx=(0.0, 0.2), ky=1.0, tol=1e-4)
    integral = fr.integrate(model, quantities, energy=(2.7, 2.8), **k, tol=1e-3)
    assert_honest(integral, expected, 1e-3)
    assert integral.solves == 0
    with pytest.warns(AccuracyWarning, match="model is not that accurate"):
        assert_honest(fr.integrate(model, quantities, energy=(2.7, 2.8), **k, tol=1e-10), expected, 1e-3)
    with pytest.raises(OutOfRangeError, match="outside"):
        fr.integrate(model, quantities, energy=(2.7, 2.9), **k)


@pytest.mark.parametrize("reflection", [0.5, 1 - 1e-3])
def test_etalon_averaged_over_whole_fringes_transmits_the_incoherent_sum(reflection):
    n = (1 + np.sqrt(reflection)) / (1 - np.sqrt(reflection))
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(100 / n, n * n)]))
    integral = fr.integrate(solver, "transmittance", frequency=(1.001, 2.001), tol=1e-9)
    assert_honest(integral, (1 - reflection) / (1 + reflection), 1e-9)


def test_hemispherical_reflectance_matches_walshs_formula_and_reciprocity():
    n = 1.5
    walsh = (
        1 / 2
        + (n - 1) * (3 * n + 1) / (6 * (n + 1) ** 2)
        + n**2 * (n**2 - 1) ** 2 / (n**2 + 1) ** 3 * np.log((n - 1) / (n + 1))
        - 2 * n**3 * (n**2 + 2 * n - 1) / ((n**2 + 1) * (n**4 - 1))
        + 8 * n**4 * (n**4 + 1) / ((n**2 + 1) * (n**4 - 1) ** 2) * np.log(n)
    )
    outside = fr.integrate(GLASS, "reflectance", energy=2.0, numerical_aperture=1.0, tol=1e-9)
    assert_honest(outside, walsh, 1e-9)
    assert outside.total_weight == pytest.approx(np.pi)
    hemisphere = dict(theta_deg=(0, 90), phi_deg=(0, 360), side="substrate")
    assert_honest(fr.integrate(GLASS, "reflectance", energy=2.0, **hemisphere, tol=1e-9), 1 - (1 - walsh) / n**2, 1e-9)
    box = fr.integrate(GLASS, "reflectance", wavelength=1.0, kx=(-7, 8), ky=(-9, 7), evanescent="skip", tol=1e-7)
    assert_honest(box, walsh, 1e-7)
    assert box.total_weight == pytest.approx(4 * np.pi**3)


@pytest.mark.parametrize("axis", [{"wavelength": (0.2, 1e5)}, {"energy": (1e-5, 6.0)}, {"frequency": (1e-5, 5.0)}])
def test_black_body_radiates_stefan_boltzmanns_law(axis):
    solver = fr.Solver(fr.Stack(LINE, [], 2.25, 2.25))
    integral = fr.integrate(solver, "transmittance", **axis, numerical_aperture=1.2, temperature=1000.0, tol=1e-7)
    assert integral.value == pytest.approx(1.2**2 * constants.sigma * 1e12, rel=1e-7)


def test_source_spectrum_as_a_rough_table_or_a_function():
    rng, kx = np.random.default_rng(0), kx_for(1e4)
    table = np.linspace(0.75, 0.6, 400), rng.uniform(0, 1, 400)
    cuts = np.unique(np.clip(table[0], *BAND))
    lines = sharpest(GRATING, kx)[0]
    pieces = [graded(a, b, lines[abs(lines - a) < 1e-3], 1e-6, 4) for a, b in itertools.pairwise(cuts)]
    nodes, weights = np.concatenate(pieces, axis=1)
    values = GRATING.spectrum(frequency=nodes, kx=kx).reflectance("s")
    for weight, there in [(table, np.interp(nodes, table[0][::-1], table[1][::-1])), (np.square, nodes**2)]:
        integral = fr.integrate(GRATING, "reflectance", "s", frequency=BAND, kx=kx, weight=weight, tol=1e-6)
        assert_honest(integral, np.average(values, weights=weights * there), 1e-6)
        assert integral.total_weight == pytest.approx(weights @ there, rel=1e-8)
        assert integral.evaluations < 2000


def test_resolution_turns_a_cavitys_lorentzian_into_a_voigt_profile(tmp_path):
    high, low = fr.Layer(0.125, 4.0), fr.Layer(0.25, 1.0)
    solver = fr.Solver(fr.Stack(LINE, [fr.Repeat([low, high], 11), fr.Layer(0.5), fr.Repeat([high, low], 11)]))
    width = -fr.find_poles(solver, frequency=(0.999, 1.0011)).frequency[0].imag
    centres = 1 + np.linspace(-2e-5, 3e-5, 12).reshape(3, 4)
    integral = fr.integrate(solver, "transmittance", "s", frequency=centres, resolution=2e-5, tol=1e-8)
    assert 0.5 / width > 5e6
    expected = np.pi * width * voigt_profile(centres - 1, 2e-5 / np.sqrt(8 * np.log(2)), width)
    np.testing.assert_allclose(integral.value, expected, atol=1e-8)
    integral.save(tmp_path / "integral.h5")
    np.testing.assert_array_equal(fr.load(tmp_path / "integral.h5").average, integral.average)


def test_a_line_is_found_along_k_and_inside_a_narrow_band():
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), WEAK), 2)
    span, band = (0.3, 1.2), (0.63, 0.63001)

    def along_k(frequency):
        def excess(kx):
            return fr.find_poles(solver, frequency=(0.55, 0.7), max_decay=1e-3, kx=kx).frequency.real[0] - frequency

        nodes, weights = graded(*span, [brentq(excess, *span, xtol=1e-9)], 1e-7, 8)
        return solver.spectrum(frequency=frequency, kx=nodes).reflectance("s") @ weights / np.ptp(span)

    expected = along_k(np.mean(band))
    assert_honest(fr.integrate(solver, "reflectance", "s", frequency=np.mean(band), kx=span, tol=1e-7), expected, 1e-7)
    assert_honest(fr.integrate(solver, "reflectance", "s", frequency=band, kx=span, tol=1e-6), expected, 1e-6)


@pytest.mark.parametrize("side", ["cover", "substrate"])
def test_polarizer_before_an_objective_matches_a_product_rule(side):
    solver = fr.Solver(fr.Stack(fr.Lattice.square(0.3), [fr.Layer(0.1, 1.0, [SLANTED])], substrate=2.25), (1, 1))
    (radii, weights), phi = np.polynomial.legendre.leggauss(8), np.arange(16) * np.pi / 8
    radii, index = 0.25 * (1 + radii), 1.0 if side == "cover" else 1.5
    theta, expected = np.degrees(np.arcsin(radii / index)), 0.0
    for turn in phi:
        spectrum = solver.spectrum(energy=1.0, theta_deg=theta, phi_deg=np.degrees(turn), side=side)
        jones = (-np.sin(turn), np.cos(turn) * (1 if side == "cover" else -1))
        expected += np.average(spectrum.reflectance(jones), weights=weights * radii) / len(phi)
    cone = dict(energy=1.0, numerical_aperture=0.5, side=side, tol=1e-6)
    along_x, along_y, mixed = (fr.integrate(solver, "reflectance", each, **cone) for each in ("x", "y", None))
    assert_honest(along_x, expected, 1e-6)
    assert along_x.average + along_y.average == pytest.approx(2 * mixed.average, abs=1e-6)


def test_tabulated_material_is_integrated_as_the_solver_reads_it():
    wavelength = np.linspace(1.3, 1.7, 5)
    material = fr.Material.table(wavelength=wavelength, n=[2.0 + 0.01j, 2.05 + 0.03j, 1.98 + 0.02j, 2.02 + 0.01j, 2.0])
    solver = fr.Solver(lamellar(1.0, 0.4, 0.6, material), 3)
    expected = quad(lambda w: solver.spectrum(wavelength=w, kx=0.5).absorptance("s"), 1.3, 1.7, points=wavelength)[0]
    integral = fr.integrate(solver, "absorptance", "s", wavelength=(1.3, 1.7), kx=0.5, tol=1e-6)
    assert_honest(integral, expected / 0.4, 1e-6)
    assert integral.stack == solver.stack


def test_narrow_line_of_a_database_material_is_the_solvers_over_two_variables():
    silicon = fr.Material.lookup("Si/Schinke")
    layers = [fr.Layer(0.001, 1.0, [fr.Stripe(0.25, eps=silicon)]), fr.Layer(0.1, silicon)]
    solver, band = fr.Solver(fr.Stack(fr.Lattice.line(0.5), layers, substrate=2.13), 3), (1.18, 1.24)
    lines = fr.find_poles(solver, wavelength=band).wavelength.real
    nodes, weights = graded(*band, [*lines, *np.arange(1.19, 1.235, 0.01)], 1e-7, 6)
    expected = np.average(solver.spectrum(wavelength=nodes).absorptance("s"), weights=weights)
    for direction in ({}, {"kx": (0, 1e-8)}):
        integral = fr.integrate(solver, "absorptance", "s", wavelength=band, tol=1e-8, **direction)
        assert integral.average == pytest.approx(expected, abs=1e-8) and integral.stack == solver.stack
        assert expected > 1e-6 and integral.converged


def on_glass(thickness, **options):
    layers = [fr.Layer(0.2, 1.0, [fr.Stripe(0.3, eps=4.0)]), fr.Layer(thickness, 1.52**2, **options)]
    return fr.Solver(fr.Stack(fr.Lattice.line(0.6), layers), 10)


def test_fringes_of_a_millimetre_of_glass_give_the_mean_of_a_dense_grid():
    integral = fr.integrate(on_glass(1000), "transmittance", "s", wavelength=0.55, resolution=0.002, tol=1e-3)
    assert integral.average == pytest.approx(0.72127, abs=1e-4)


def test_max_solves_is_obeyed_and_its_price_is_told():
    where = {"wavelength": 0.55, "resolution": 0.002}
    with pytest.warns(AccuracyWarning, match="max_solves=1000 is too few"):
        integral = fr.integrate(on_glass(1000), "transmittance", "s", max_solves=1000, **where)
    assert 900 < integral.solves <= 1000 and not integral.converged
    assert abs(integral.average - 0.72127) < integral.average_error
    with pytest.raises(InputError, match="too few for a first estimate"):
        fr.integrate(on_glass(1000), "transmittance", "s", max_solves=10, **where)
    with pytest.raises(InputError, match="no model of the whole range"):
        fr.integrate(on_glass(1000), "transmittance", "s", max_solves=400, theta_deg=(0, 10), **where)


def test_a_step_is_resolved_and_noise_is_reported():
    assert_honest(fr.integrate(GLASS, lambda s: s.energy > 1.0004, energy=(1, 2), tol=1e-8), 0.9996, 1e-8)
    rng = np.random.default_rng(0)
    with pytest.warns(AccuracyWarning, match="noisy"):
        integral = fr.integrate(GLASS, lambda s: rng.random(s.shape), energy=(1, 2))
    assert not integral.converged and abs(integral.average - 0.5) < integral.average_error


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (dict(energy=1.0), "all fixed"),
        (dict(energy=np.linspace(1, 2, 5)), "not the points"),
        (dict(energy=(1, 2), kx=6.0), "skip"),
        (dict(energy=(1, 2), kx=(0, 1), numerical_aperture=0.5), "give kx and ky"),
        (dict(energy=1.0, numerical_aperture=1.2), "at most its index"),
        (dict(energy=1.0, theta_deg=(-10, 10), phi_deg=(0, 360)), "zero or more"),
        (dict(energy=(1, 2), resolution=0.01), "where the instrument reads"),
        (dict(wavelength=(0.4, 0.8), weight=([400, 800], [1, 1])), "in that unit"),
        (dict(energy=(1, 2), weight=lambda energy: 1.5 - energy), "zero or more"),
        (dict(energy=(1, 2), temperature=1.0), "weight is zero"),
        (dict(energy=(1, 2), quantity="R"), "reflectance"),
        (dict(energy=(1, 2), quantity=lambda s: s.reflectance("s").sum()), "last axis"),
        (dict(energy=(1, 2), quantity=lambda s: np.where(s.energy > 1.9, np.nan, 0)), "not finite at energy"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        fr.integrate(GLASS, **{"quantity": "reflectance"} | arguments)
