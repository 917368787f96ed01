"""Models over structural parameters, against the exact solver, its adjoint gradients and its pole search."""

import functools
import pickle
import warnings

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, CostWarning, InputError, NotDifferentiableWarning, OutOfRangeError
from fastrwa.resonant.model.model import contents

TOL, WINDOW = 1e-6, (0.8, 0.9)
ROWS = np.linspace(0.7, 1.0, 31)
TABLE = fr.Material.table(wavelength=ROWS, n=2 + 0.1 * (0.8 - ROWS) + 2e-4 * np.cos(200 * ROWS))


def grating(width=0.25, height=0.05, film=0.15, period=0.5, index=1.0, eps=4.0, substrate=2.13):
    layers = [fr.Layer(height, index**2, [fr.Stripe(width, eps=4.0)]), fr.Layer(film, eps)]
    return fr.Stack(fr.Lattice.line(period), layers, cover=index**2, substrate=substrate)


SOLVER = fr.Solver(grating(), (4, 0), threads=1)
# Name: (the function, its ranges, the direction).
CASES = {
    "lengths": (grating, {"width": (0.2, 0.3), "film": (0.14, 0.16), "height": 0.04}, {"theta_deg": 3.0}),
    "period": (grating, {"period": (0.49, 0.51)}, {"theta_deg": (0.0, 3.0), "phi_deg": (-20.0, 20.0)}),
    "index": (grating, {"index": (1.33, 1.36)}, {"theta_deg": 10.0, "phi_deg": 30.0}),
    "table": (functools.partial(grating, eps=TABLE), {"width": (0.2, 0.3)}, {"kx": 0.2}),
    "shallow": (grating, {"height": (0.0005, 0.002)}, {}),  # lines of Q up to 1e6
}


@functools.cache
def model_of(name):
    build, ranges, direction = CASES[name]
    return fr.fit_model(SOLVER, stack=build, parameters=ranges, wavelength=WINDOW, tol=TOL, **direction)


def loaded(name):
    return pickle.loads(pickle.dumps(model_of(name)))


def solver_at(name, structure):
    return SOLVER.with_stack(CASES[name][0](**structure))


def drawn(ranges, rng, size=None):
    return {name: rng.uniform(*ends, size) if np.iterable(ends) else ends for name, ends in ranges.items()}


def amplitudes(spectrum):
    ways = (spectrum.reflection_jones, spectrum.transmission_jones)
    return np.stack([jones(order) for jones in ways for order in (0, -1)], axis=-1)


@pytest.mark.parametrize("name", CASES)
def test_a_saved_model_matches_the_solver_at_fresh_structures(name, tmp_path):
    model_of(name).save(tmp_path / "model.h5")
    model, (_, ranges, direction), rng = fr.load(tmp_path / "model.h5"), CASES[name], np.random.default_rng(1)
    assert list(model.parameters) == list(ranges) and model.converged
    ends = [{key: np.ravel(value)[end] for key, value in ranges.items()} for end in (0, -1)]
    for structure in [*ends, *(drawn(ranges, rng) for _ in range(4))]:
        points = drawn({"wavelength": WINDOW, **direction}, rng, 30)
        exact = solver_at(name, structure).spectrum(**points)
        assert np.abs(amplitudes(model.spectrum(**points, parameters=structure)) - amplitudes(exact)).max() < TOL


def coated(cap=0.1, gap=0.2, birefringence=0.0, below=2.1):
    crystal = fr.Material.uniaxial(2.2, 2.2 + birefringence, axis="x")
    ridges, mirror = fr.Layer(0.06, 1, [fr.Stripe(0.25, eps=4)]), fr.Repeat([fr.Layer(0.1, 5), fr.Layer(0.14, 2.1)], 2)
    layers = [fr.Layer(cap, 2 + 0.1j), fr.Layer(0.03, crystal), ridges, fr.Layer(gap, below), mirror]
    return fr.Stack(fr.Lattice.line(0.5), layers, substrate=2.1)


@pytest.mark.parametrize(
    ("ranges", "direction"),
    [
        ({"cap": (0.0, 0.2), "gap": (0.15, 0.25)}, {"theta_deg": 8.0, "phi_deg": 35.0}),
        ({"birefringence": (-0.2, 0.2)}, {"theta_deg": 5.0}),  # isotropic, and so a coating, in the middle alone
        ({"below": (-40.0, -20.0), "cap": (0.05, 0.1)}, {}),  # opaque
    ],
)
def test_a_model_over_coatings_matches_the_solver(ranges, direction):
    model = fr.fit_model(SOLVER, stack=coated, parameters=ranges, wavelength=WINDOW, tol=1e-5, **direction)
    rng = np.random.default_rng(2)
    for structure in (drawn(ranges, rng) for _ in range(4)):
        points = {"wavelength": rng.uniform(*WINDOW, 40), **direction}
        exact = SOLVER.with_stack(coated(**structure)).spectrum(**points)
        assert np.abs(amplitudes(model.spectrum(**points, parameters=structure)) - amplitudes(exact)).max() < 1e-5


def twins(upper=0.05, lower=0.05, eps=4.0, tilt_deg=0.0):
    layers = [fr.Layer(upper, 2, [fr.Stripe(0.25, eps=4)]), fr.Layer(lower, 2, [fr.Stripe(0.25, eps=eps)])]
    crystal = fr.Layer(0.05, fr.Material.uniaxial(2.2, 2.8).rotated("y", tilt_deg))
    return fr.Stack(fr.Lattice.line(0.5), [layers[0], crystal, layers[1]], substrate=2.1)


@pytest.mark.parametrize(
    "ranges", [{"upper": (0.04, 0.06), "lower": (0.04, 0.06)}, {"eps": (1.5, 2.5)}, {"tilt_deg": (-10.0, 10.0)}]
)
def test_a_model_passes_structures_with_equal_layers_or_no_contrast_or_no_tilt(ranges):
    model = fr.fit_model(SOLVER, stack=twins, parameters=ranges, wavelength=WINDOW, theta_deg=5.0, tol=1e-5)
    rng = np.random.default_rng(3)
    for structure in ({name: np.mean(ends) for name, ends in ranges.items()}, drawn(ranges, rng)):
        points = {"wavelength": rng.uniform(*WINDOW, 40), "theta_deg": 5.0}
        exact = SOLVER.with_stack(twins(**structure)).spectrum(**points)
        assert np.abs(amplitudes(model.spectrum(**points, parameters=structure)) - amplitudes(exact)).max() < 1e-5


def test_the_thickness_of_a_coating_costs_few_solves():
    fixed, varied = (
        fr.fit_model(SOLVER, stack=grating, parameters={"width": (0.2, 0.3), "film": film}, wavelength=WINDOW, tol=1e-4)
        for film in (0.15, (0.12, 0.18))
    )
    assert varied.converged and varied.solves < 2.5 * fixed.solves


def test_a_coated_model_that_runs_out_of_solves_is_kept_and_goes_on():
    ranges = {"width": (0.2, 0.3), "film": (0.12, 0.18)}
    with pytest.warns(AccuracyWarning, match="max_solves"):
        rough = fr.fit_model(SOLVER, stack=grating, parameters=ranges, wavelength=WINDOW, tol=1e-6, max_solves=90)
    points, structure = {"wavelength": np.linspace(*WINDOW, 9)}, {"width": 0.23, "film": 0.17}
    exact = amplitudes(SOLVER.with_stack(grating(**structure)).spectrum(**points))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        assert np.median(np.abs(amplitudes(rough.spectrum(**points, parameters=structure)) - exact)) < 1e-2
    assert np.abs(amplitudes(rough.refine().spectrum(**points, parameters=structure)) - exact).max() < 1e-6


def test_parameters_broadcast_and_a_fixed_one_may_be_left_out():
    wavelength, widths = np.array([0.81, 0.85, 0.89]), [0.21, 0.28]
    structures = {"film": 0.15, "width": widths}
    found = model_of("lengths").spectrum(wavelength=wavelength[:, None], theta_deg=3.0, parameters=structures)
    exact = [SOLVER.with_stack(grating(w, 0.04)).spectrum(wavelength=wavelength, theta_deg=3.0) for w in widths]
    assert found.reflectance("s").T == pytest.approx(np.array([each.reflectance("s") for each in exact]), abs=TOL)


def test_a_loaded_model_is_refined_with_its_function(tmp_path):
    build, ranges, direction = CASES["table"]
    with pytest.warns(AccuracyWarning, match="max_solves"):
        model = fr.fit_model(SOLVER, stack=build, parameters=ranges, wavelength=WINDOW, max_solves=30, **direction)
    model.save(tmp_path / "model.h5")
    model = fr.load(tmp_path / "model.h5")
    for wrong in (None, grating):
        with pytest.raises(InputError, match="function that it was fitted with"):
            model.refine(stack=wrong)
    found = model.refine(stack=build).spectrum(wavelength=0.83, kx=0.2, parameters={"width": 0.22})
    exact = solver_at("table", {"width": 0.22}).spectrum(wavelength=0.83, kx=0.2)
    assert np.abs(amplitudes(found) - amplitudes(exact)).max() < 1e-5


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"wdth": (0.2, 0.3)}, "cannot be called with wdth"),
        ({"kx": (0.2, 0.3)}, "already an axis"),
        ({"height": (-0.01, 0.05)}, r"stack\(height=-.*thickness"),
        ({"width": [0.2, 0.25, 0.3]}, "not the points themselves"),
        (dict.fromkeys(["width", "height", "film", "period", "index"], (0.3, 0.4)), "takes 4"),
        ({}, "give the range of each"),
    ],
)
def test_bad_ranges_are_refused(parameters, message):
    with pytest.raises(InputError, match=message):
        fr.fit_model(SOLVER, stack=grating, parameters=parameters, wavelength=WINDOW)


def test_bad_structures_are_refused():
    spectrum = functools.partial(model_of("lengths").spectrum, wavelength=0.85, theta_deg=3.0)
    with pytest.raises(InputError, match="width, film, height"):
        spectrum(parameters={"width": 0.25})
    for structure in ({"width": 0.31}, {"height": 0.05}):
        with pytest.raises(OutOfRangeError, match="width 0.2 to 0.3"):
            spectrum(parameters={"width": 0.25, "film": 0.15} | structure)


def slab(*shapes, period=0.4, height=0.1):
    return fr.Stack(fr.Lattice.square(period), [fr.Layer(height, 1.0, shapes)], substrate=2.13)


def fit_slab(build, ranges, **options):
    options = {"wavelength": (0.68, 0.7), "tol": 1e-4} | options
    return fr.fit_model(fr.Solver(slab(), harmonics=13, threads=1), stack=build, parameters=ranges, **options)


@pytest.mark.parametrize(
    ("build", "ranges", "message"),
    [
        (lambda r: slab(fr.Circle(r, eps=4)), {"r": (0.1, 0.23)}, "at r = 0.2, shape 0 and its neighbour"),
        # Only one corner of these ranges collides.
        (lambda r, a: slab(fr.Circle(r, eps=4), period=a), {"r": (0.1, 0.191), "a": (0.38, 0.45)}, "collide"),
        (
            lambda x: slab(fr.Circle(0.05, eps=4, center=(x, 0)), fr.Circle(0.04, eps=2)),
            {"x": (0.05, 0.2)},
            "at x = 0.0(9|899.), shapes 0 and 1",
        ),
        # Only the middle of this range does.
        (lambda t: slab(fr.Ellipse((0.22, 0.1), eps=4, angle_deg=t)), {"t": (45, 135)}, "collide"),
        (lambda w: slab(fr.Stripe(w, eps=4)), {"w": (0.2, 0.5)}, "at w = 0.4, shape 0"),
        (lambda r: slab(*[fr.Circle(r, eps=4)] * (r > 0.12)), {"r": (0.1, 0.15)}, "at r = 0.12, the number"),
    ],
)
def test_a_range_in_which_shapes_collide_is_refused_before_any_solve(build, ranges, message):
    with pytest.raises(InputError, match=message):
        fit_slab(build, ranges, progress=pytest.fail)


@pytest.mark.parametrize(
    ("build", "ends"),
    [
        (lambda x: slab(fr.Circle(x, eps=2)), (0.19, 0.2)),
        (lambda x: slab(fr.Circle(0.1, eps=2), fr.Circle(x, eps=1)), (0.0, 0.05)),
        (lambda x: slab(fr.Rectangle((x, 0.1), eps=2), fr.Rectangle((0.1, x), eps=2)), (0.2, 0.25)),
    ],
)
def test_shapes_may_touch_or_vanish_at_an_end_or_overlap_throughout(build, ends):
    model = fit_slab(build, {"x": ends})
    for x in (ends[0] + 1e-9, ends[1]):
        exact = fr.Solver(build(x), harmonics=13).spectrum(wavelength=0.69)
        found = model.spectrum(wavelength=0.69, parameters={"x": x})
        assert np.abs(found.reflection_jones() - exact.reflection_jones()).max() < 1e-4


def test_a_structure_for_which_the_solver_changes_its_rule_is_named():
    with pytest.warns(AccuracyWarning, match="exactly turn = 0"):
        fit_slab(lambda turn: slab(fr.Rectangle((0.2, 0.1), eps=4, angle_deg=turn)), {"turn": (0, 5)})


def test_tall_pillars_are_warned_of_early():
    def pillar(radius, height):
        return slab(fr.Circle(radius, eps=12), period=0.35, height=height)

    solves = []
    with warnings.catch_warnings(action="error"), pytest.raises(CostWarning, match="Solver.spectr"):
        fit_slab(pillar, {"radius": (0.04, 0.15), "height": (0.6, 0.9)}, wavelength=(0.6, 0.8), progress=solves.append)
    assert solves[-1] < 500


def exact_slope(name, function, points, structure, along, step):
    """By a central difference of fourth order, on the exact solver."""

    def moved(by):
        arguments = {**points, **structure}
        arguments[along] = arguments[along] + by
        solver = solver_at(name, {key: arguments.pop(key) for key in structure})
        return function(solver.spectrum(**arguments))

    return (8 * (moved(step) - moved(-step)) - moved(2 * step) + moved(-2 * step)) / (12 * step)


@pytest.mark.parametrize(
    ("name", "axes"),
    [
        ("lengths", ["wavelength", "width", "film"]),
        ("period", ["wavelength", "theta_deg", "phi_deg", "period"]),
        ("index", ["wavelength", "index"]),
        ("table", ["wavelength", "width"]),
    ],
)
def test_derivatives_along_every_axis_match_the_solvers_also_at_corners(name, axes):
    (_, ranges, direction), rng = CASES[name], np.random.default_rng(2)
    place = {"wavelength": WINDOW, **direction}
    for end in (None, 0, -1):
        structure = drawn(ranges, rng) if end is None else {key: np.ravel(v)[end] for key, v in ranges.items()}
        points = drawn(place, rng, 5) if end is None else {key: np.ravel(v)[end] for key, v in place.items()}
        if end == 0 and name == "period":
            points["theta_deg"] = 1e-3  # the exact stencil must not pass the normal
        found = loaded(name).jacobian(amplitudes, **points, parameters=structure)
        assert list(found.derivatives) == axes
        for along in axes[name == "table" and end is not None :]:  # the window ends on rows of the table
            exact = exact_slope(name, amplitudes, points, structure, along, 1e-6)
            span = np.ptp((place | ranges)[along])
            assert np.abs(found.derivatives[along] - exact).max() < 1e-4 * np.abs(exact).max() + 300 * TOL / span


def test_derivatives_on_a_line_of_high_q_match_the_adjoint_gradient():
    model, structure = loaded("shallow"), {"height": 0.0006}
    solver = solver_at("shallow", structure)
    poles = fr.find_poles(solver, wavelength=WINDOW, max_decay=1e-4)
    centre = poles.wavelength[(poles.q_factor < 1e9).nonzero()[0][-1]]
    assert centre.real / centre.imag > 5e5
    wavelength = centre.real + centre.imag * np.array([-1000, -30, -1, 0.3, 2])
    found = model.jacobian(lambda spectrum: spectrum.reflectance("s"), wavelength=wavelength, parameters=structure)
    exact = fr.gradient(solver, "reflectance", "s", wavelength=wavelength)
    assert np.abs(exact["layers[0].thickness"]).max() > 1e3
    assert found.derivatives["height"] == pytest.approx(exact["layers[0].thickness"], rel=1e-3, abs=0.1)


def test_a_derivative_on_the_border_of_two_tiles_does_not_see_their_jump():
    model = model_of("lengths")
    place = {"theta_deg": 3.0}
    assert len(contents(model).tables.boxes) > 1
    for box in contents(model).tables.boxes[:4]:
        k0, _, _, width, film, height = box[0] + box[1]  # a corner, where several tiles meet
        place["wavelength"], structure = 2 * np.pi / k0, {"width": width, "film": film, "height": height}
        for along, found in model.jacobian(amplitudes, **place, parameters=structure).derivatives.items():
            exact = exact_slope("lengths", amplitudes, place, structure, along, 1e-6)
            assert np.abs(found - exact).max() < 1e-4 * np.abs(exact).max() + 1e-3


def test_a_function_may_mix_the_points_and_read_their_wavelengths():
    def centroid(spectrum):
        return np.average(spectrum.wavelength, weights=spectrum.reflectance("s"))

    points, structure = {"wavelength": np.linspace(0.81, 0.89, 9), "theta_deg": 10.0, "phi_deg": 30.0}, {"index": 1.34}
    found = model_of("index").jacobian(centroid, **points, parameters=structure)
    exact = [exact_slope("index", centroid, points, structure, along, 1e-6) for along in ("wavelength", "index")]
    assert found.matrix[0] == pytest.approx(exact, rel=1e-3)


def test_a_derivative_that_does_not_exist_is_nan_and_one_that_the_model_lacks_is_refused():
    model, threshold = fr.fit_model(SOLVER, wavelength=(0.7, 0.75)), 0.5 * np.sqrt(2.13)
    with pytest.warns(NotDifferentiableWarning, match="1 of 2 points"):
        found = model.jacobian(lambda spectrum: spectrum.reflectance("s"), wavelength=[threshold, threshold + 1e-7])
    exact = exact_slope(
        "shallow", lambda s: s.reflectance("s"), {"wavelength": threshold + 1e-7}, {}, "wavelength", 1e-9
    )
    assert np.isnan(found.matrix[0, 0]) and found.matrix[1, 0] == pytest.approx(exact, rel=1e-3)
    with pytest.raises(InputError, match="name any of wavelength"):
        model.jacobian(amplitudes, along="kx", wavelength=0.72)
    # This model knows one angle, and at a fixed kx the angle changes with the wavelength.
    point = {"wavelength": 0.85, "kx": 2 * np.pi / 0.85 * np.sin(np.radians(3))}
    with pytest.warns(NotDifferentiableWarning, match="along wavelength"):
        found = model_of("lengths").jacobian(amplitudes, **point, parameters={"width": 0.25, "film": 0.15})
    assert np.isnan(found.derivatives["wavelength"][..., 0]).all() and np.isfinite(found.derivatives["width"]).all()


@pytest.mark.parametrize(
    ("name", "k", "error", "of_q"), [("shallow", {}, 1e-9, 1e-3), ("table", {"kx": 0.2}, 2e-5, 1e-2)]
)
def test_resonances_of_a_loaded_model_are_the_solvers_poles(name, k, error, of_q):
    """Off the real axis each continues a table by a smooth fit of its own."""
    ((key, ends),) = CASES[name][1].items()
    values = np.linspace(*ends, 3)
    found = loaded(name).resonances(parameters={key: values})
    for value, wavelengths, q_factors in zip(values, found.wavelength, found.q_factor, strict=True):
        poles = fr.find_poles(solver_at(name, {key: value}), wavelength=WINDOW, max_decay=found.max_decay, **k)
        lit = poles[poles.q_factor < 1e10]  # at normal incidence, light cannot reach the odd modes
        assert len(lit) and wavelengths[~np.isnan(wavelengths)] == pytest.approx(lit.wavelength, abs=error)
        assert q_factors[~np.isnan(q_factors)] == pytest.approx(lit.q_factor, rel=of_q)


def test_a_resonance_at_a_fixed_angle_is_the_pole_of_the_exact_spectrum():
    structure = {"width": 0.22, "film": 0.145, "height": 0.04}
    pole = loaded("lengths").resonances(parameters=structure).nearest(0.87).wavelength
    offsets = pole.imag * np.linspace(-1, 1, 21)
    r = (
        solver_at("lengths", structure)
        .spectrum(wavelength=pole.real + offsets, theta_deg=3.0)
        .reflection_amplitude("s")
    )
    # r·(x - p) is a smooth polynomial, which is linear in p.
    x = offsets / pole.imag
    solved = np.linalg.lstsq(np.c_[r, np.vander(x, 7)], r * x, rcond=None)[0][0]
    assert solved == pytest.approx(1j, abs=1e-4)


def test_resonances_outside_the_model_are_refused():
    model, structure = model_of("lengths"), {"width": 0.25, "film": 0.15}
    with pytest.raises(InputError, match="holds only down to"):
        model.resonances(parameters=structure, max_decay=0.5)
    with pytest.raises(InputError, match="not given as this model has it"):
        model.resonances(parameters=structure, kx=0.3)
    for outside in ({"wavelength": (0.7, 0.9)}, {"theta_deg": 4.0}, {"parameters": structure | {"film": 0.2}}):
        with pytest.raises(OutOfRangeError):
            model.resonances(**{"parameters": structure} | outside)


def test_a_band_average_for_one_structure_matches_the_solvers():
    structure, band = {"width": 0.22, "film": 0.145}, {"wavelength": (0.82, 0.88), "theta_deg": 3.0}
    found = fr.integrate(model_of("lengths"), "reflectance", "s", **band, parameters=structure)
    wavelength = np.linspace(0.82, 0.88, 2001)
    exact = solver_at("lengths", structure | {"height": 0.04}).spectrum(wavelength=wavelength, theta_deg=3.0)
    assert found.average == pytest.approx(np.trapezoid(exact.reflectance("s"), wavelength) / 0.06, abs=1e-5)
    with pytest.raises(InputError, match="move its lattice or a cladding"):
        fr.integrate(model_of("period"), "reflectance", **band, parameters={"period": 0.5})
