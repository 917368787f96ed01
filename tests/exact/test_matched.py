"""Matched coordinates: outside values, and all that a user does with a solver that has them."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.solver import solver_for
from fastrwa.fmm.matched.choice import choose

pytestmark = pytest.mark.filterwarnings("error::fastrwa.errors.AccuracyWarning")

HBAR = 6.582119569e-16  # eV·s
GOLD = fr.Material.drude(1.37e16 * HBAR, 0.85e14 * HBAR)
METAL = (0.2 + 3.4j) ** 2
SQUARE = fr.Lattice.square(0.5)
DISCS = fr.Stack(fr.Lattice.square(0.7), [fr.Layer(0.05, 1, [fr.Circle(0.15, eps=GOLD)])])
LAMELLAR = fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.3, 1, [fr.Stripe(0.5, eps=METAL)])], substrate=METAL)


def one_layer(*shapes, lattice=SQUARE, substrate=2.25, background=1.0):
    return fr.Stack(lattice, [fr.Layer(0.04, background, shapes)], substrate=substrate)


def ridges(width=0.2, eps=GOLD, substrate=2.25):
    return one_layer(fr.Stripe(width, eps=eps, center=0.03), lattice=fr.Lattice.line(0.5), substrate=substrate)


def matched(stack, **options):
    """At truncations that are too small to be accurate, which is not warned of for dielectrics."""
    return fr.Solver(stack, factorization="matched", threads=1, **options)


def test_lamellar_gold_matches_the_published_efficiencies_at_41_orders():
    spectrum = fr.Solver(LAMELLAR, orders=20).spectrum(wavelength=0.6328, theta_deg=20)
    assert spectrum.reflectance("p", 0) == pytest.approx(0.79435, abs=1e-4)
    assert spectrum.reflectance("p", -1) == pytest.approx(0.013591, abs=1e-4)


def test_gold_discs_match_finite_elements():
    spectrum = fr.Solver(DISCS, harmonics=450).spectrum(wavelength=299.792458 / np.array([300, 350, 370, 390]))
    assert spectrum.reflectance("p") == pytest.approx([0.1453, 0.5791, 0.9130, 0.5117], abs=3e-3)
    assert spectrum.transmittance("p") == pytest.approx([0.8420, 0.3694, 0.0036, 0.4392], abs=3e-3)


PATTERNS = {
    "ridges": (ridges(eps=6), {"orders": 8}),
    "bars": (one_layer(fr.Rectangle((0.2, 0.1), eps=6, center=(0.05, 0.1))), {"orders": 5}),
    "disc": (one_layer(fr.Circle(0.15, eps=6, center=(0.07, -0.02))), {"harmonics": 61}),
    "hexagonal": (one_layer(fr.Circle(0.15, eps=6), lattice=fr.Lattice.hexagonal(0.5)), {"harmonics": 61}),
    "turned": (one_layer(fr.Ellipse((0.18, 0.12), eps=6, angle_deg=25)), {"harmonics": 61}),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_the_compiled_route_agrees_with_the_plain_one_and_with_cartesian_coordinates(name):
    stack, truncation = PATTERNS[name]
    plainest = ["mirrors", "inversion"] if name in ("bars", "hexagonal") else "all"  # which is slow
    for theta, phi in ((0, 0), (25, 0), (25, 33)):
        point = {"wavelength": 0.9, "theta_deg": theta, "phi_deg": phi}
        fast, plain = (matched(stack, **truncation, disable=off).spectrum(**point) for off in ((), plainest))
        assert fast.transmission_jones() == pytest.approx(plain.transmission_jones(), abs=1e-8)
        assert fast.absorptance("p") == pytest.approx(0, abs=1e-9)
    cartesian = fr.Solver(stack, **truncation).spectrum(**point)
    assert fast.transmission_jones() == pytest.approx(cartesian.transmission_jones(), abs=6e-3)


def test_layers_with_different_outlines_share_one_map():
    layers = [fr.Layer(0.03, 1, [fr.Circle(radius, eps=4)]) for radius in (0.1, 0.18)]
    stack, point = fr.Stack(SQUARE, layers, substrate=2.25), {"wavelength": 0.9}
    found, expected = matched(stack, harmonics=140).spectrum(**point), fr.Solver(stack, harmonics=180).spectrum(**point)
    assert found.reflection_jones() == pytest.approx(expected.reflection_jones(), abs=2e-3)


@pytest.mark.parametrize("name", ["ridges", "turned"])
def test_an_absorbing_substrate_takes_what_is_not_reflected(name):
    stack, truncation = PATTERNS[name]
    for off in ((), "all"):
        solver = matched(replace(stack, substrate=METAL), **truncation, disable=off)
        assert solver.spectrum(wavelength=0.9, theta_deg=10).absorptance("p") == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("name", ["ridges", "disc"])
def test_the_scattering_matrix_is_analytic_in_the_frequency(name):
    stack, truncation = PATTERNS[name]
    solver = matched(replace(stack, substrate=METAL), **truncation)
    circle = solver.s_matrix(energy=1.4 + 0.002 * np.exp(2j * np.pi * (np.arange(4) + 0.5) / 4), kx=1.0).matrix
    centre = solver.s_matrix(energy=1.4, kx=1.0).matrix
    assert np.abs(circle.mean(axis=0) - centre).max() < 1e-6 * np.abs(centre).max()


@pytest.mark.parametrize("name", ["ridges", "bars", "turned"])
def test_fields_agree_with_those_in_cartesian_coordinates(name):
    stack, truncation = PATTERNS[name]
    finer = {"ridges": {"orders": 40}, "bars": {"orders": 6}, "turned": {"harmonics": 120}}[name]
    x, y, z = np.array([0.04, 0.25])[:, None], np.array([0.1 * (name == "bars"), 0.24])[:, None], [-0.1, 0.02, 0.15]
    point = {"wavelength": 0.9, "theta_deg": 20, "phi_deg": 30}
    found, expected = (make(stack, **finer).fields("p", **point).at(x, y, z) for make in (matched, fr.Solver))
    for ours, theirs in ((found.E, expected.E), (found.H, expected.H)):
        assert ours[..., ::2] == pytest.approx(theirs[..., ::2], abs=0.01)
        assert ours[..., 1] == pytest.approx(theirs[..., 1], abs=0.15)


def test_the_normal_field_jumps_at_a_metal_wall_as_maxwell_requires():
    fields = fr.Solver(LAMELLAR, orders=30).fields("p", wavelength=0.6328, theta_deg=20)
    inside, outside = fields.at(x=0.25 + np.array([-1e-4, 1e-4]), z=0.15).E[0]
    assert METAL * inside == pytest.approx(outside, rel=0.1)


@pytest.mark.parametrize("shape", [fr.Circle, lambda size, eps: fr.Stripe(2 * size, eps=eps)])
def test_each_material_absorbs_what_a_small_loss_in_it_alone_does(shape):
    def solver(inside, outside):
        return matched(one_layer(shape(0.15, eps=6 + inside), background=2 + outside), orders=(5, 4))

    shares = solver(1e-4j, 2e-4j).material_absorptance("p", 0, wavelength=0.9)
    alone = [solver(*losses).spectrum(wavelength=0.9).absorptance("p") for losses in ((0, 2e-4j), (1e-4j, 0))]
    assert shares == pytest.approx(alone, rel=1e-3)


def test_a_pole_is_one_of_the_scattering_matrix_and_has_a_field_a_track_and_a_gradient():
    solver = fr.Solver(ridges(eps=METAL, substrate=METAL), orders=8)
    poles = fr.find_poles(solver, wavelength=(0.55, 0.65), max_decay=0.03, kx=0.5)
    assert poles.complete and len(poles)
    near, far = (np.abs(solver.s_matrix(energy=poles.energy[0] + step, kx=0.5).matrix).max() for step in (1e-8, 1e-6))
    assert near == pytest.approx(100 * far, rel=0.05)
    assert np.isfinite(solver.mode_fields(poles, 0).at(x=0.1, z=0.02).E).all()
    tracks = fr.track_poles(solver, poles[0], kx=[0.5, 0.51])
    with pytest.warns(AccuracyWarning, match="cannot follow matched coordinates"):
        gradient = fr.pole_gradient(solver, poles[0])
    assert gradient.kx.real == pytest.approx(np.diff(tracks.energy[:, 0]).real / 0.01, rel=0.2)


@pytest.mark.parametrize("name, substrate", [("ridges", METAL), ("disc", 2.25), ("disc", METAL)])
def test_a_model_keeps_its_tolerance(name, substrate):
    stack, truncation = PATTERNS[name]
    solver = matched(replace(stack, substrate=substrate), **truncation)
    model = fr.fit_model(solver, wavelength=(0.9, 0.92), theta_deg=(2, 4), tol=1e-4)
    found, expected = (each.spectrum(wavelength=0.913, theta_deg=3.3) for each in (model, solver))
    assert found.reflection_jones() == pytest.approx(expected.reflection_jones(), abs=1e-4)
    assert found.transmittance("p") == pytest.approx(expected.transmittance("p"), abs=1e-4)


def test_a_model_follows_the_width_of_metal_ridges():
    solver = fr.Solver(ridges(), orders=10)
    model = fr.fit_model(solver, stack=ridges, parameters={"width": (0.19, 0.21)}, wavelength=(1.0, 1.02), tol=1e-4)
    found = model.spectrum(wavelength=1.013, parameters={"width": 0.204})
    expected = fr.Solver(ridges(0.204), orders=10).spectrum(wavelength=1.013)
    assert found.reflection_jones() == pytest.approx(expected.reflection_jones(), abs=1e-4)


def test_gradients_take_the_cartesian_rule_and_say_so():
    with pytest.warns(AccuracyWarning, match="cannot follow matched coordinates"):
        found = fr.gradient(fr.Solver(ridges(), orders=8), "reflectance", "p", wavelength=1.0)
    expected = fr.gradient(fr.Solver(ridges(), 8, "li"), "reflectance", "p", wavelength=1.0)
    assert (found.value, found.layers[0].thickness) == (expected.value, expected.layers[0].thickness)


def test_a_metal_pattern_on_an_incoherent_slide_takes_matched_coordinates():
    slide = fr.Stack(fr.Lattice.line(0.5), [*ridges().layers, fr.Layer(1000, 2.25, coherent=False)], substrate=2.25)
    found, expected = (fr.Solver(stack, orders=8).spectrum(wavelength=1.0) for stack in (slide, ridges()))
    assert found.reflectance("p") == pytest.approx(expected.reflectance("p"), abs=1e-10)


@pytest.mark.parametrize(
    "layer",
    [
        fr.Layer(0, 1, [fr.Stripe(0.2, eps=GOLD)]),
        fr.Layer(0, 1, [fr.Circle(0.1, eps=GOLD)]),
        fr.Layer(0.1, 1, [fr.Circle(0, eps=GOLD)]),
    ],
)
def test_a_metal_pattern_of_no_size_leaves_fresnels_reflectance(layer):
    spectrum = fr.Solver(fr.Stack(SQUARE, [layer], substrate=2.25), orders=6).spectrum(wavelength=0.9)
    assert spectrum.reflectance("p") == pytest.approx(0.04, abs=1e-12)


def test_auto_goes_by_the_materials_and_a_named_rule_is_kept():
    def coordinates(stack, rule="auto", **truncation):
        return choose(fr.Solver(stack, factorization=rule, **truncation).setup).coordinates

    silicon, glass = (one_layer(fr.Circle(0.15, eps=eps)) for eps in (12, 2.25))
    assert [coordinates(ridges(eps=eps), orders=8) for eps in (GOLD, 12)] == ["stretched", "cartesian"]
    assert [coordinates(silicon, harmonics=count) for count in (150, 250)] == ["cartesian", "curved"]
    assert coordinates(glass, harmonics=250) == coordinates(DISCS, "normal", harmonics=250) == "cartesian"


def test_the_fit_of_a_table_keeps_the_choice_that_the_table_had():
    table = fr.Material.table(wavelength=[0.4, 0.6, 0.7, 1.5], n=[2, 2, 0.2, 0.5], k=[0.1, 0.1, 4, 10])
    solver = fr.Solver(ridges(eps=table), orders=8)
    fitted = solver.with_stack(solver.stack.analytic(2 * np.pi / np.array([0.5, 0.45])))
    found, expected = (each.spectrum(wavelength=0.47).reflection_jones() for each in (fitted, solver))
    assert choose(fitted.setup).coordinates == "stretched" and found == pytest.approx(expected, abs=1e-3)


def test_a_saved_result_and_a_pickled_solver_keep_their_rule(tmp_path):
    solver = fr.Solver(ridges(), orders=8)
    (spectrum := solver.spectrum(wavelength=1.0)).save(tmp_path / "ridges.h5")
    setup = fr.load(tmp_path / "ridges.h5").setup
    for again in (solver_for(setup), pickle.loads(pickle.dumps(solver))):
        assert again.spectrum(wavelength=1.0).reflectance("p") == spectrum.reflectance("p")
    with pytest.warns(AccuracyWarning, match="keeps the rule that it was saved with"):
        old = solver_for(replace(setup, auto_version=1)).spectrum(wavelength=1.0)
    assert old.reflectance("p") == fr.Solver(ridges(), 8, "li").spectrum(wavelength=1.0).reflectance("p")


COPPER = fr.Stack(fr.Lattice.square(100), [fr.Layer(0.2, 1, [fr.Circle(25, eps=-7.5e4 + 1.5e6j)])])


@pytest.mark.parametrize(
    "stack, truncation, wavelength, cause",
    [
        (COPPER, {"harmonics": 61}, 299.79, "absorption too high"),
        (DISCS, {"harmonics": 21}, 0.8, "need 45 harmonics"),
        (DISCS, {"harmonics": 61}, 0.8, "only 61 harmonics"),
        (one_layer(fr.Pixels(GOLD, fill=np.eye(3))), {"orders": 2}, 0.8, "an image"),
        (LAMELLAR, {"orders": 6}, 0.2, "too many of the 13 harmonics propagate"),
    ],
)
def test_a_metal_with_no_good_rule_is_warned_of_with_the_size_of_its_error(stack, truncation, wavelength, cause):
    with pytest.warns(AccuracyWarning, match=cause) as caught:
        fr.Solver(stack, **truncation).spectrum(wavelength=wavelength)
    assert "may be off by" in str(caught[0].message) and caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        fr.Solver(stack, factorization="laurent", **truncation).spectrum(wavelength=wavelength)


def test_matched_coordinates_that_cannot_be_had_are_refused_with_the_reason():
    with pytest.raises(InputError, match="an image.*use 'auto'"):
        matched(one_layer(fr.Pixels(GOLD, fill=np.eye(3))), orders=5)
