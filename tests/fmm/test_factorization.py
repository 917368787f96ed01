from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j1

import fastrwa as fr
from fastrwa.errors import InputError
from fastrwa.fmm.fourier.factorization import LayerOperators, resolve_rule
from fastrwa.fmm.harmonics import select_harmonics

SQUARE, HEXAGONAL, LINE = fr.Lattice.square(1.0), fr.Lattice.hexagonal(1.0), fr.Lattice.line(1.0)
OBLIQUE = fr.Lattice((0.9, 0.1), (0.3, 1.1))
GYROTROPIC = fr.Material.tensor(xx=5, yy=5, zz=4, xy=0.7j, yx=-0.7j)
BIREFRINGENT = fr.Material.tensor(xx=3, yy=2.4, zz=2.2, xy=0.2, yx=0.2)
TRIANGLE = [(-0.3, -0.2), (0.35, -0.1), (0.0, 0.3)]
IMAGE = np.random.default_rng(0).uniform(1, 6, (4, 5))


def matrices(shapes, lattice=SQUARE, rule="auto", background=1.5, **truncation):
    harmonics = select_harmonics(lattice, **(truncation or {"count": 40}))
    operators = LayerOperators(fr.Layer(1.0, background, shapes), lattice, harmonics, rule)
    return operators.eps(np.array([5.0 + 0j]))[0], harmonics


def plane(blocks):
    return np.block([[blocks[0], blocks[1]], [blocks[2], blocks[3]]])


def paint(shapes, lattice, points):
    """The permittivity at points, by testing each against each shape's images."""
    eps = np.full(len(points), 1.5)
    basis = np.array([lattice.a1, lattice.a2])
    for shape in shapes:
        if isinstance(shape, fr.Pixels):
            place = ((points - shape.center) @ np.linalg.inv(basis) + 0.5) % 1
            eps = np.array(shape.eps)[tuple((place * np.shape(shape.eps)).astype(int).T)]
            continue
        for shift in np.ndindex(5, 5):
            z = (points - (np.array(shift) - 2) @ basis - shape.center) @ [1, 1j]
            z = z * np.exp(-1j * np.radians(getattr(shape, "angle_deg", 0)))
            if isinstance(shape, fr.Rectangle):
                inside = (abs(z.real) < shape.size[0] / 2) & (abs(z.imag) < shape.size[1] / 2)
            elif isinstance(shape, fr.Polygon):
                corners = np.array(shape.vertices) @ [1, 1j]
                inside = (((z[:, None] - corners) / (np.roll(corners, -1) - corners)).imag > 0).all(axis=1)
            else:
                a, b = getattr(shape, "radii", None) or (shape.radius, shape.radius)
                inside = np.hypot(z.real / a, z.imag / b) < 1
            eps[inside] = shape.eps
    return eps


PATTERNS = {
    "rectangles": [
        fr.Rectangle((0.7, 0.3), center=(0.4, 0.1), eps=4),
        fr.Rectangle((0.2, 1.3), center=(0.5, 0), eps=2),
    ],
    "ellipse": [fr.Ellipse((0.4, 0.15), angle_deg=25, center=(0.5, -0.4), eps=4)],
    "own image": [fr.Circle(0.56, center=(0.1, 0.2), eps=4)],
    "crossing": [
        fr.Polygon(TRIANGLE, angle_deg=10, eps=3),
        fr.Circle(0.25, center=(1.2, 0.1), eps=4),
        fr.Rectangle((1.4, 0.1), angle_deg=33, eps=1),
    ],
    "nested": [fr.Circle(0.05, eps=2), fr.Circle(0.4, eps=4), fr.Ellipse((0.2, 0.1), center=(0.1, 0), eps=1)],
    "pixels": [fr.Circle(0.2, eps=9), fr.Pixels(IMAGE, center=(0.13, -0.3))],
    "over pixels": [fr.Pixels(IMAGE, center=(0.13, 0)), fr.Rectangle((0.6, 0.3), center=(0.4, 0.1), eps=1)],
}


@pytest.mark.parametrize("lattice", [SQUARE, OBLIQUE, fr.Lattice((0, -1.1), (0.9, 0))])
@pytest.mark.parametrize("name", PATTERNS)
def test_coefficients_match_quadrature(name, lattice):
    blocks, harmonics = matrices(PATTERNS[name], lattice, "laurent", orders=2)
    steps = np.arange(28657) + 0.5  # a Fibonacci lattice, which no edge lines up with
    points = (np.column_stack([steps, 17711 * steps]) / len(steps) % 1 - 0.5) @ [lattice.a1, lattice.a2]
    expected = np.exp(-1j * harmonics.vectors @ points.T) @ paint(PATTERNS[name], lattice, points) / len(steps)
    assert blocks[0][:, harmonics.index((0, 0))] == pytest.approx(expected, abs=3e-3)


def test_ring_keeps_analytic_coefficients():
    blocks, harmonics = matrices([fr.Circle(0.4, eps=4), fr.Circle(0.2, center=(1, 0), eps=1)], HEXAGONAL, "laurent")
    g = np.linalg.norm(harmonics.vectors[0])
    expected = 2 * np.pi * (2.5 * 0.4 * j1(0.4 * g) - 3 * 0.2 * j1(0.2 * g)) / g / HEXAGONAL.area
    assert blocks[0][0, harmonics.index((0, 0))] == pytest.approx(expected, abs=1e-14)


def test_overlapping_discs_have_the_area_of_their_union():
    blocks, _ = matrices([fr.Circle(0.2, center=(x, 0), eps=2.5) for x in (-0.1, 0.1)], rule="laurent")
    assert blocks[0][0, 0] - 1.5 == pytest.approx(0.04 * (4 * np.pi / 3 + np.sqrt(3) / 2), abs=1e-6)


def test_li_rule_for_a_stripe_is_the_inverse_rule():
    blocks, _ = matrices([fr.Stripe(0.3, center=0.45, eps=-9 + 1j)], LINE, orders=4)
    m = np.subtract.outer(np.arange(9), np.arange(9))
    stripe = 0.3 * np.sinc(0.3 * m) * np.exp(-0.9j * np.pi * m)
    laurent = 1.5 * np.eye(9) + (-10.5 + 1j) * stripe
    assert blocks[0] == pytest.approx(np.linalg.inv(np.eye(9) / 1.5 + (1 / (-9 + 1j) - 1 / 1.5) * stripe))
    assert blocks[3] == pytest.approx(laurent)
    assert blocks[4] == pytest.approx(np.linalg.inv(laurent))


@pytest.mark.parametrize("eps", [12, -9 + 1j, GYROTROPIC, BIREFRINGENT])
def test_normal_rule_is_li_rule_for_stripes(eps):
    shapes = [fr.Stripe(0.3, center=0.2, eps=eps)]
    for lattice, orders in ((LINE, 8), (SQUARE, 3)):
        assert matrices(shapes, lattice, "normal", orders=orders)[0] == pytest.approx(
            matrices(shapes, lattice, "li", orders=orders)[0], abs=1e-10
        )


@pytest.mark.parametrize("rule", ["li", "normal", "laurent"])
def test_one_pattern_drawn_in_five_ways(rule):
    corners = [(-0.25, -0.5), (0.5, -0.5), (0.5, 0), (-0.25, 0)]
    mask = np.array([[0, 0], [1, 0], [1, 0], [1, 0]])
    expected, _ = matrices([fr.Rectangle((0.75, 0.5), center=(0.125, -0.25), eps=4)], rule=rule)
    for shapes in (
        [fr.Polygon(corners[::-1], center=(2, 0), eps=4)],
        [fr.Rectangle((0.5, 0.75), angle_deg=90, center=(0.125, 0.75), eps=4)],
        [fr.Pixels(1.5 + 2.5 * mask)],
        [fr.Pixels(4, fill=mask)],
        [fr.Stripe(0.75, center=0.125, eps=4), fr.Rectangle((3, 0.5), center=(0, 0.25), eps=1.5)],
    ):
        assert matrices(shapes, rule=rule)[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("eps", [12, GYROTROPIC, BIREFRINGENT])
@pytest.mark.parametrize("shape", [fr.Polygon(TRIANGLE, eps=1), fr.Rectangle((0.3, 0.6), center=(0.1, 0.2), eps=1)])
def test_lossless_layer_is_hermitian_and_reciprocal_unless_gyrotropic(shape, eps):
    blocks, _ = matrices([replace(shape, eps=eps)])
    assert plane(blocks) == pytest.approx(plane(blocks).conj().T, abs=1e-13)
    reversed_in_time = plane(blocks[:, ::-1, ::-1]).T
    assert (abs(plane(blocks) - reversed_in_time).max() < 1e-13) == (eps is not GYROTROPIC)


@pytest.mark.parametrize("eps", [-24 + 1.5j, -3 + 0.01j, 12 + 1e-3j])
def test_normal_rule_has_no_gain(eps):
    matrix = plane(matrices([fr.Circle(0.3, eps=eps), fr.Polygon(TRIANGLE, eps=eps)], count=90)[0])
    assert np.linalg.eigvalsh((matrix - matrix.conj().T) / 2j)[0] > -1e-12


@pytest.mark.parametrize(
    ("lattice", "angle", "shapes"),
    [
        (SQUARE, 90, [fr.Rectangle((0.4, 0.4), eps=12)]),
        (SQUARE, 90, [fr.Circle(0.3, eps=GYROTROPIC)]),
        (SQUARE, 90, [fr.Rectangle((0.8, 0.2), angle_deg=angle, eps=12) for angle in (45, 135)]),
        (HEXAGONAL, 60, [fr.Circle(0.3, eps=12)]),
        (HEXAGONAL, 60, [fr.Circle(0.53, eps=12)]),
    ],
)
def test_matrices_keep_the_rotation_of_the_layer(lattice, angle, shapes):
    blocks, harmonics = matrices(shapes, lattice, count=120)
    c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn = np.array([[c, -s], [s, c]])
    moved = np.linalg.norm(harmonics.vectors[:, None] - harmonics.vectors @ turn.T, axis=-1) < 1e-9
    action = np.kron(turn, moved)
    assert abs(action @ plane(blocks) @ action.T - plane(blocks)).max() < 1e-13 * abs(blocks).max()


def test_moving_the_pattern_only_changes_phases():
    shape = fr.Polygon(TRIANGLE, eps=12)
    blocks, harmonics = matrices([shape], OBLIQUE)
    phase = np.exp(-1j * harmonics.vectors @ [0.37, -1.21])
    moved, _ = matrices([replace(shape, center=(0.37, -1.21))], OBLIQUE)
    assert moved == pytest.approx(phase[:, None] * blocks / phase, abs=1e-12)


def test_normal_rule_is_smooth_in_the_radius():
    def slope(step):
        larger, smaller = (matrices([fr.Circle(0.3 + sign * step, eps=12)])[0] for sign in (1, -1))
        return (larger - smaller) / (2 * step)

    assert slope(1e-5) == pytest.approx(slope(1e-6), abs=1e-6)


@pytest.mark.parametrize("radius", [0.0, 0.9])
@pytest.mark.parametrize("lattice", [SQUARE, HEXAGONAL])
def test_vanishing_or_filling_shape_leaves_a_uniform_layer(lattice, radius):
    blocks, harmonics = matrices([fr.Circle(radius, eps=4)], lattice)
    assert plane(blocks) == pytest.approx((4 if radius else 1.5) * np.eye(2 * len(harmonics)), abs=1e-12)


def test_dispersive_and_magnetic_pieces_match_constant_ones():
    metal, k0 = fr.Material.drude(9.0, 0.07), np.array([8.0, 11.0 - 0.3j])
    harmonics = select_harmonics(SQUARE, 2)

    def operators(eps):
        return LayerOperators(fr.Layer(1, 1.0, [fr.Circle(0.3, eps=eps)]), SQUARE, harmonics, "auto")

    expected = [operators(eps).eps(k0[:1])[0] for eps in metal.eps_at(k0)]
    assert operators(metal).eps(k0) == pytest.approx(np.array(expected), abs=1e-10)
    assert operators(fr.Material(2.0, mu=metal)).mu(k0) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("rule", ["li", "normal", "laurent"])
@pytest.mark.parametrize("center", [(0, 0), (0.1, 0.25)])
@pytest.mark.parametrize("fill", [None, [[0, 1], [0, 0]], [[0.5, 1], [0, 0]], [[1]], [[0]]])
def test_two_dispersive_materials_match_the_general_route(rule, center, fill):
    metal, k0 = fr.Material.drude(9.0, 0.07), np.array([8.0, 11.0 - 0.3j])
    ring = [fr.Rectangle((0.6, 0.5), center=center, eps=metal), fr.Rectangle((0.2, 0.1), center=center, eps=2)]
    layer = fr.Layer(1, 2, ring if fill is None else [fr.Pixels(metal, fill=fill, center=center)])
    operators = LayerOperators(layer, SQUARE, select_harmonics(SQUARE, 2), rule)
    assert abs(operators.eps(k0) - operators.blocks(operators.pieces.eps(k0))).max() < 1e-10


def test_singular_matrix_becomes_nan_for_the_solver_to_name():
    blocks, _ = matrices([fr.Stripe(0.5, center=0.25, eps=-1.5)], LINE, orders=0)
    assert np.isnan(blocks[4]).all()


def test_rule_is_chosen_or_refused():
    harmonics = select_harmonics(SQUARE, 1)
    square, disc = (fr.Layer(1, 1, [shape]) for shape in (fr.Rectangle((0.2, 0.2), eps=2), fr.Circle(0.2, eps=2)))
    assert resolve_rule(square, SQUARE, harmonics, "auto") == "li"
    assert resolve_rule(square, HEXAGONAL, harmonics, "auto") == "normal"
    assert resolve_rule(disc, SQUARE, harmonics, "auto") == "normal"
    with pytest.raises(InputError, match="Circle"):
        resolve_rule(disc, SQUARE, harmonics, "li")
    with pytest.raises(InputError, match="'jones'"):
        resolve_rule(disc, SQUARE, harmonics, "jones")


@pytest.mark.parametrize("shape", [fr.Circle(150, eps=2), fr.Rectangle((150, 80), eps=2), fr.Stripe(150, eps=2)])
def test_shape_given_in_nanometres_is_refused(shape):
    with pytest.raises(InputError, match="µm"):
        matrices([shape])


def test_vertices_that_line_up_but_for_rounding_get_lis_rule():
    polygon = fr.Polygon([(0, 0), (0.3, 0), (0.1 + 0.2, 0.2), (0, 0.2)], eps=4)
    expected, _ = matrices([fr.Rectangle((0.3, 0.2), center=(0.15, 0.1), eps=4)], rule="li")
    assert abs(matrices([polygon])[0] - expected).max() < 1e-13


def test_large_image_of_a_metal_gives_each_frequency_its_own_matrices():
    metal, k0, harmonics = fr.Material.drude(9.0, 0.07), np.linspace(7.0, 9.0, 5), select_harmonics(SQUARE, 1)
    mask = np.zeros((400, 300))
    mask[100:300, 75:225] = 1
    found, expected = (
        LayerOperators(fr.Layer(1, 2, [shape]), SQUARE, harmonics, "li").eps(k0)
        for shape in (fr.Pixels(metal, fill=mask), fr.Rectangle((0.5, 0.5), eps=metal))
    )
    assert abs(found - expected).max() < 1e-9


@pytest.mark.parametrize("lattice", [SQUARE, HEXAGONAL, OBLIQUE])
@pytest.mark.parametrize("eps", [5.0, -20 + 2j])
@pytest.mark.parametrize("shape", [fr.Circle(0.3), fr.Circle(0.56), fr.Ellipse((0.4, 0.2), angle_deg=25)])
def test_a_centred_pattern_in_halves_has_the_matrices_of_the_whole_rule(lattice, eps, shape):
    operators = LayerOperators(
        fr.Layer(1, 1.5, [replace(shape, eps=eps)]), lattice, select_harmonics(lattice, count=40)
    )
    k0 = np.array([5.0 + 0j])
    whole = np.array(operators.rules.blocks(list(operators.pieces.eps(k0))))[:, 0]
    assert operators.pattern.is_centred or shape == fr.Circle(0.56)
    assert np.abs(operators.eps(k0)[0] - whole).max() < 1e-12 * np.abs(whole).max()


@pytest.mark.parametrize("seed", range(12))
def test_shapes_that_are_taken_for_clear_have_the_coefficients_of_clipped_ones(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    kinds = [
        lambda size, **place: fr.Circle(size, **place),
        lambda size, **place: fr.Ellipse((size, size / 2), angle_deg=rng.uniform(0, 180), **place),
        lambda size, **place: fr.Polygon(np.multiply(TRIANGLE, 3 * size), holes=[np.multiply(TRIANGLE, size)], **place),
    ]
    count, lattice = 1 + seed % 2, (SQUARE, HEXAGONAL, OBLIQUE)[seed % 3]
    shapes = [
        kinds[rng.integers(3)](rng.uniform(0.3, 0.55) / count**1.5, center=rng.random(2), eps=2 + i)
        for i in range(count)
    ]
    quick = matrices(shapes, lattice, "laurent")[0]
    monkeypatch.setattr("fastrwa.fmm.fourier.regions._are_clear", lambda *arguments: False)
    assert np.abs(quick - matrices(shapes, lattice, "laurent")[0]).max() < 1e-13
