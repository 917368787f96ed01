import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import NotDifferentiableWarning
from tests.analysis.gradients.differences import check_spectrum, slope

RULES = ("laurent", "li", "normal")
BOX, HEXAGONAL = fr.Lattice.rectangular(1.0, 0.9), fr.Lattice.hexagonal(1.0)
LEFT_HANDED, LINE = fr.Lattice((0.0, 0.9), (1.0, 0.0)), fr.Lattice.line(1.0)
POINT = {"wavelength": 0.93, "kx": 0.5, "ky": 0.8}
TENSOR = fr.Material.tensor(xx=5 + 0.1j, yy=4 + 0.2j, zz=3 + 0.1j, xy=0.5 + 0.3j, yx=0.5 - 0.3j)
MAGNET = fr.Material(4 + 0.2j, mu=1.5 + 0.1j)
IMAGE = np.random.default_rng(0).uniform(0.1, 0.9, (5, 4))
COMB = np.array([(0, 0), (5, 0), (5, 3), (4, 3), (4, 1), (3, 1), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]) / 8


def solver_of(lattice, shapes, rule, background=2 + 0.05j):
    # The second grating gives the centres something to move against.
    fixed = fr.Stripe(0.3, eps=3.0) if lattice.is_line else fr.Rectangle((0.3, 0.45), eps=3.0)
    layers = [fr.Layer(0.25, background, shapes), fr.Layer(0.1, 1.5, [fixed])]
    return fr.Solver(fr.Stack(lattice, layers, substrate=2.0), (3, 0) if lattice.is_line else (2, 1), rule)


def check(solver, quantity="reflection_amplitude", step=2e-5):
    options = {"only": lambda name: name.startswith("layers[0]"), "step": step}
    return check_spectrum(solver, quantity, (1, 0.5j), np.random.default_rng(1), options=options, **POINT)


def missing(gradient):
    prefix = "layers[0].shapes"
    return {name.removeprefix(prefix) for name in gradient.not_differentiable if name.startswith(prefix)}


ALONG_THE_AXES = {
    "overlapping rectangles": (
        BOX,
        [
            fr.Rectangle((0.5, 0.3), eps=5 + 0.2j, center=(0.4, 0.1)),
            fr.Rectangle((0.2, 0.6), eps=-8 + 1j, center=(-0.41, 0.3)),
        ],
    ),
    "turned cell": (
        LEFT_HANDED,
        [fr.Stripe(0.3, eps=3.0), fr.Rectangle((0.5, 0.3), eps=5.0, angle_deg=90, center=(0.1, 0))],
    ),
    "longer than the cell": (BOX, [fr.Rectangle((0.4, 2.0), eps=5.0)]),
    "tensor": (BOX, [fr.Rectangle((0.5, 0.3), eps=TENSOR)]),
    "magnet": (BOX, [fr.Rectangle((0.5, 0.3), eps=MAGNET)]),
    "dispersive": (BOX, [fr.Rectangle((0.5, 0.3), eps=fr.Material.drude(4.0, 0.3))]),
    "pixels": (BOX, [fr.Pixels(1 + 6 * IMAGE + 1j * IMAGE[::-1], center=(0.03, 0.1))]),
    "real pixels": (BOX, [fr.Pixels(1 + 6 * IMAGE)]),
    "fill": (BOX, [fr.Pixels(MAGNET, fill=IMAGE)]),
    "fill of a tensor": (LINE, [fr.Pixels(TENSOR, fill=IMAGE[:, 0])]),
    "pixels between shapes": (
        BOX,
        [
            fr.Rectangle((0.2, 0.2), eps=3.0),
            fr.Pixels(1 + 6 * IMAGE),
            fr.Rectangle((0.33, 0.27), eps=9.0, center=(0.02, 0.03)),
        ],
    ),
    "stripes": (
        LINE,
        [fr.Pixels(5.0, fill=IMAGE[0]), fr.Stripe(0.3, eps=TENSOR, center=0.46), fr.Stripe(0.1, eps=7.0, center=0.33)],
    ),
}
STAR = [(0.4, 0.0), (0.1, 0.1), (-0.1, 0.35), (-0.3, 0.0), (-0.1, -0.3)]
FREE_FORM = {
    "circle": (HEXAGONAL, [fr.Circle(0.3, eps=6 + 0.1j, center=(0.1, 0.2))]),
    "ring": (BOX, [fr.Ellipse((0.4, 0.3), eps=6.0, angle_deg=25), fr.Circle(0.1, eps=1.0, center=(0.05, 0))]),
    "crossing curves": (
        BOX,
        [fr.Circle(0.3, eps=6.0), fr.Ellipse((0.3, 0.1), eps=4.0, center=(0.3, 0.1), angle_deg=40)],
    ),
    "circle that meets its images": (HEXAGONAL, [fr.Circle(0.53, eps=6.0)]),
    "polygon with a hole": (
        LEFT_HANDED,
        [
            fr.Polygon(
                STAR[::-1], eps=5 + 0.3j, angle_deg=10, center=(0.3, 0.1), holes=[[(0, 0), (-0.1, 0.1), (-0.1, -0.1)]]
            )
        ],
    ),
    "rectilinear polygon": (BOX, [fr.Polygon(COMB, eps=5.0)]),
    "polygon over pixels": (HEXAGONAL, [fr.Pixels(6.0, fill=IMAGE), fr.Polygon(STAR, eps=TENSOR, center=(0.01, 0.02))]),
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ALONG_THE_AXES)
def test_patterns_along_the_axes_match_central_differences(name, rule):
    gradient = check(solver_of(*ALONG_THE_AXES[name], rule))
    assert all(name.endswith("angle_deg") for name in missing(gradient))


@pytest.mark.parametrize("rule", ["laurent", "normal"])
@pytest.mark.parametrize("name", FREE_FORM)
def test_free_form_patterns_match_central_differences(name, rule):
    assert not missing(check(solver_of(*FREE_FORM[name], rule), "transmittance"))


def test_unpatterned_tensor_layer():
    check(solver_of(HEXAGONAL, [], "auto", TENSOR))


def test_edges_in_one_line_under_lis_rule():
    pair = [fr.Rectangle((0.2, 0.4), eps=eps, center=(x, 0)) for eps, x in ((5.0, -0.2), (7.0, 0.2))]
    assert missing(check(solver_of(BOX, pair, "li"), step=1e-7)) == {"[0].angle_deg", "[1].angle_deg"}


def test_under_lis_rule_vertices_hold_for_moves_of_whole_edges():
    def amplitude(step):
        moved = COMB + step * np.outer(np.isin(np.arange(len(COMB)), (4, 5)), (0, 1))
        return solver_of(BOX, [fr.Polygon(moved, eps=5.0)], "li").spectrum(**POINT).reflection_amplitude((1, 0.5j))

    polygon = check(solver_of(BOX, [fr.Polygon(COMB, eps=5.0)], "li")).layers[0].shapes[0]
    with pytest.warns(NotDifferentiableWarning, match="whole edges"):
        assert polygon.vertices[4:6, 1].sum() == pytest.approx(slope(amplitude, 1e-7), rel=1e-6)
    with pytest.warns(NotDifferentiableWarning, match="slant"):
        assert np.isnan(polygon.angle_deg)


@pytest.mark.parametrize("rule", RULES)
def test_touching_edges_are_reported_and_leave_the_other_directions_alone(rule):
    def solver(height):
        shapes = [
            fr.Rectangle((0.2, height), eps=5.0, center=(0.1, 0)),
            fr.Rectangle((0.4, 0.6), eps=7.0, center=(0.4, 0)),
        ]
        return solver_of(BOX, shapes, rule)

    gradient = check(solver(0.3))
    assert missing(gradient) == {f"[{i}].{name}" for i in (0, 1) for name in ("size", "center", "angle_deg")}
    with pytest.warns(NotDifferentiableWarning, match=r"layers\[0\].shapes\[0\].size is not .* touches") as caught:
        width, height = gradient.layers[0].shapes[0].size
    assert caught[0].filename == __file__
    assert np.isnan(width)
    expected = slope(lambda step: solver(0.3 + step).spectrum(**POINT).reflection_amplitude((1, 0.5j)), 1e-4)
    assert height == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_rectangle_that_spans_the_cell_is_a_stripe_but_for_its_length(rule):
    gradient = check(solver_of(BOX, [fr.Rectangle((0.4, 0.9), eps=5.0)], rule))
    stripe = check(solver_of(BOX, [fr.Stripe(0.4, eps=5.0)], rule)).layers[0].shapes[0]
    assert missing(gradient) == {"[0].size", "[0].angle_deg"}
    with pytest.warns(NotDifferentiableWarning):
        np.testing.assert_allclose(gradient.layers[0].shapes[0].size, [stripe.width, np.nan], rtol=1e-9)


def test_edges_that_meet_under_a_cover_do_not_matter():
    shapes = [fr.Stripe(0.1, eps=5.0, center=-0.05), fr.Stripe(0.1, eps=6.0, center=0.05), fr.Stripe(0.5, eps=7.0)]
    gradient = check(solver_of(LINE, shapes, "li"))
    assert not missing(gradient)
    assert gradient.layers[0].shapes[0].width == 0


@pytest.mark.parametrize("rule", RULES)
def test_stripe_of_zero_width_has_the_slope_of_a_growing_one(rule):
    solvers = [
        solver_of(LINE, [fr.Stripe(0.3, eps=5.0), fr.Stripe(w, eps=7.0, center=0.3)], rule) for w in (0, 1e-5, 2e-5)
    ]
    none, one, two = (solver.spectrum(**POINT).transmittance("p") for solver in solvers)
    width = fr.gradient(solvers[0], "transmittance", "p", **POINT).layers[0].shapes[1].width
    assert width == pytest.approx((4 * one - two - 3 * none) / 2e-5, rel=1e-6)


def test_disc_of_harmonics():
    stack = solver_of(*FREE_FORM["circle"], "auto").stack
    check(fr.Solver(stack, harmonics=19))


def test_normal_rule_says_that_equal_materials_are_differentiable_only_together():
    def solver(eps):
        return solver_of(BOX, [fr.Circle(0.15, eps=eps), fr.Circle(0.1, eps=eps, center=(0.3, 0.1))], "auto")

    gradient = check(solver(4.0))
    with pytest.warns(NotDifferentiableWarning, match="change together"):
        together = sum(shape.eps for shape in gradient.layers[0].shapes)
    expected = slope(lambda step: solver(4.0 + step).spectrum(**POINT).reflection_amplitude((1, 0.5j)), 1e-3)
    assert together == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_uniform_image_is_an_ordinary_start_but_for_the_normal_rule(rule):
    gradient = check(solver_of(BOX, [fr.Pixels(4.0, fill=np.full((3, 2), 0.5))], rule))
    assert missing(gradient) == ({"[0].fill"} if rule == "normal" else set())
