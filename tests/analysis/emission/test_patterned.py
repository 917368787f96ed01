import numpy as np
import pytest

import fastrwa as fr
from tests.analysis.emission.references import BruteForce, sommerfeld
from tests.structures import lamellar, paper_slab

SQUARE = fr.Lattice.square(0.3)
TILTED = np.array([1, 0.5j, 0.7]) / np.sqrt(1.74)


def emit(stack, orders, wavelength, position, orientation, rule="auto", tol=1e-3):
    solver = fr.Solver(stack, factorization=rule, **(orders if isinstance(orders, dict) else {"orders": orders}))
    return fr.purcell_factor(
        solver, wavelength=wavelength, position=position, orientation=orientation, tol=tol, check_harmonics=False
    )


def parts(result):
    return np.array([result.value, result.up, result.down, result.guided, result.absorbed])


def assert_same(first, second, tol=1e-3):
    assert parts(first) == pytest.approx(parts(second), abs=tol * first.value)


# From BruteForce.zone_sum on 220 × 220 points, which is itself good to about 3e-4.
@pytest.mark.parametrize(
    ("inclusion", "orientation", "total", "up", "down"),
    [(6.25, "x", 1.17644, 0.28642, 0.89001), (6.25 + 0.5j, "z", 2.21734, 0.34130, 1.46311)],
)
def test_slab_matches_a_converged_zone_sum(inclusion, orientation, total, up, down):
    result = emit(paper_slab(inclusion), 1, 0.45, (0, 0, -0.03), orientation, "laurent")
    assert parts(result) == pytest.approx([total, up, down, 0, total - up - down], abs=5e-4 * total)


# From profiling.peers.dipole_with_fmmax, whose grid is good to 1e-3.
@pytest.mark.parametrize(("orientation", "up", "down"), [("x", 0.33332, 0.82137), ("z", 0.03474, 0.27527)])
def test_slab_matches_fmmax_at_equal_truncation(orientation, up, down):
    result = emit(paper_slab(), 2, 0.45, (0, 0, 0.03), orientation, "laurent")
    assert parts(result) == pytest.approx([up + down, up, down, 0, 0], abs=1.5e-3 * result.value)


def test_guided_modes_match_a_zone_sum_continued_from_complex_frequencies():
    membrane = fr.Stack(SQUARE, [fr.Layer(0.15, 4.0, [fr.Rectangle((0.2, 0.15), eps=6.25)])])
    result = emit(membrane, 1, 1.6, (0, 0, 0.05), "x", "laurent")
    brute, lifts = BruteForce(0.3, (0.2, 0.15), 0.15, (1, 4.0, 6.25, 1), 1), np.array([0.14, 0.2, 0.26, 0.32])
    sums = [
        brute.zone_sum(2 * np.pi / 1.6 * (1 + 1j * lift), (0, 0, 0.05), (1, 0, 0), 6.25, 48, True)[0] for lift in lifts
    ]
    assert result.value == pytest.approx(np.polyfit(lifts, sums, 3)[-1], rel=2e-3)  # the cubic's own error
    assert result.guided > 0.8 * result.value
    assert result.up + result.down + result.guided == pytest.approx(result.value, rel=1e-4)


@pytest.mark.parametrize(
    ("lattice", "shape", "z"),
    [
        (fr.Lattice.line(0.4), fr.Stripe(0.1, eps=6 + 1e-6), -0.06),
        (fr.Lattice.hexagonal(0.3), fr.Circle(0.1, eps=6 + 1e-6), 0.05),
        (fr.Lattice((0.3, 0.02), (0.1, 0.25)), fr.Rectangle((0.1, 0.2), eps=6 + 1e-6), -0.06),
    ],
)
def test_faint_pattern_on_a_guide_matches_sommerfeld(lattice, shape, z):
    stack = fr.Stack(lattice, [fr.Layer(0.15, 6.0, [shape])], substrate=2.25)
    above, below = ([(1, 0)], [(1, -z), (6, 0.15)]) if z < 0 else ([(6, z), (1, 0)], [(6, 0.15 - z)])
    expected = sommerfeld(1.0, above, [*below, (2.25, 0)]) @ [1.25, 0.49] / 1.74
    result = emit(stack, {"harmonics": 7}, 1.0, (0.02, 0.01, z), TILTED)
    assert result.value == pytest.approx(expected, rel=1e-3)
    assert_same(result, emit(fr.Stack(lattice, [fr.Layer(0.15, 6.0)], substrate=2.25), 0, 1.0, (0, 0, z), TILTED))


def test_faint_grating_on_a_metal_matches_sommerfeld():
    stack = fr.Stack(fr.Lattice.line(0.2), [fr.Layer(0.02, 2.0, [fr.Stripe(0.1, eps=2 + 1e-6)])], substrate=-10 + 1j)
    expected = sommerfeld(0.6, [(1, 0)], [(1, 0.01), (2, 0.02), (-10 + 1j, 0)])[1]
    assert emit(stack, 6, 0.6, (0, 0, -0.01), "z").value == pytest.approx(expected, rel=1e-3)


def test_symmetry_changes_nothing():
    def stack(center, extra):
        shapes = [fr.Rectangle((0.2, 0.2), eps=6.25, center=center), *extra]
        return fr.Stack(SQUARE, [fr.Layer(0.08, 2.25, shapes)], substrate=2.25)

    speck = fr.Rectangle((0.02, 0.01), eps=6.2501, center=(0.05, 0.02))
    shifted = emit(stack((0.07, -0.11), []), 1, 1.3, (0.1 + 0.6, -0.06, 0.03), TILTED)
    lopsided = emit(stack((0, 0), [speck]), 1, 1.3, (0.03, 0.05, 0.03), TILTED)
    assert_same(shifted, lopsided)
    assert shifted.solves < lopsided.solves / 5


@pytest.mark.parametrize("z", [-0.05, 0.02, 0.1, 0.17])
def test_turning_the_stack_over_exchanges_up_and_down(z):
    first, second = ([fr.Stripe(0.15, eps=eps, center=x)] for eps, x in ((5.0, 0.0), (3.0, 0.1)))
    layers = [fr.Layer(0.05, 2.0), fr.Layer(0.1, 1.5, first), fr.Layer(0.05, 3.0), fr.Layer(0.08, 1.0, second)]
    layers.append(fr.Layer(0.05, 2.5))
    upright = emit(fr.Stack(fr.Lattice.line(0.2), layers, 1.0, 4.0), 2, 1.0, (0.03, 0, z), TILTED)
    turned = fr.Stack(fr.Lattice.line(0.2), layers[::-1], 4.0, 1.0)
    flipped = emit(turned, 2, 1.0, (0.03, 0, 0.33 - z), TILTED * [1, 1, -1])
    assert parts(upright) == pytest.approx(parts(flipped)[[0, 2, 1, 3, 4]], abs=1e-3 * upright.value)
    assert parts(upright)[1:].sum() == pytest.approx(upright.value, rel=1e-3)


@pytest.mark.parametrize(("eps", "z"), [(5.0, 0.07), (5.0 + 0.5j, 0.03), (5.0, 0.1)])
def test_dipole_in_the_compiled_chain_equals_the_plain_route(eps, z):
    upper = fr.Layer(0.06, 2.25, [fr.Rectangle((0.2, 0.1), eps=6.25, center=(0.03, 0.05))])
    lower = fr.Layer(0.05, 2.25, [fr.Rectangle((0.1, 0.1), eps=eps, center=(0.03, 0.05))])
    stack = fr.Stack(SQUARE, [fr.Layer(0.02, 3), upper, fr.Layer(0.02, 2), lower], substrate=2.25)
    dipole = {"wavelength": 0.9, "position": (0.14, -0.06, z), "orientation": TILTED, "check_harmonics": False}
    first, second = (fr.purcell_factor(fr.Solver(stack, 1, disable=off), tol=1e-2, **dipole) for off in ((), "all"))
    directions = {"theta_deg": [0, 20, 50], "phi_deg": 35}
    assert first.far_field(**directions) == pytest.approx(second.far_field(**directions), rel=1e-9)
    assert_same(first, second, 1e-2)


def test_rate_is_continuous_where_the_dipole_enters_the_pattern():
    # A parallel dipole's power is continuous. Its bulk differs by the ratio of the indices.
    outside, inside = (emit(lamellar(0.3, 0.1, 0.2, 4.0, 4.0), 3, 1.0, (0, 0, z), "y") for z in (-1e-7, 0.0))
    assert parts(outside) == pytest.approx(2 * parts(inside), abs=2e-3)


def test_stripes_on_a_square_lattice_are_a_line_grating():
    line = lamellar(0.3, 0.1, 0.2, 4.0, 4.0)
    square = fr.Stack(fr.Lattice.square(0.3), line.layers, substrate=4.0)
    assert_same(*(emit(stack, (4, 0), 0.8, (0, 0, -0.05), "x") for stack in (line, square)), tol=1e-9)


def test_far_field_is_reciprocal_to_the_field_of_a_plane_wave():
    solver, position = fr.Solver(lamellar(0.9, 0.1, 0.4, 4.0, substrate=2.25), 4), (0.05, 0, -0.1)
    result = fr.purcell_factor(solver, wavelength=1.0, position=position, orientation=TILTED, tol=0.1)
    for side, index, wave in (("cover", 1.0, "s"), ("cover", 1.0, "p"), ("substrate", 1.5, "p")):
        field = solver.fields(wave, wavelength=1.0, theta_deg=25, phi_deg=40 + 180, side=side).at(*position).E
        expected = 3 / (8 * np.pi) * index * abs(np.ravel(field) @ TILTED) ** 2
        assert result.far_field(25, 40, side=side, polarization=wave) == pytest.approx(expected, rel=1e-8)


def test_far_field_integrates_to_the_radiated_power():
    result = emit(lamellar(0.3, 0.1, 0.2, 3.0 + 0.5j), 2, 0.8, (0.05, 0, 0.15), TILTED)
    cos, weights = np.polynomial.legendre.leggauss(16)
    theta, phi = np.degrees(np.arccos((1 + cos) / 2))[:, None], np.arange(0, 360, 20)
    for side, power in (("cover", result.up), ("substrate", result.down)):
        assert np.pi * weights @ result.far_field(theta, phi, side=side).mean(axis=1) == pytest.approx(power, rel=1e-3)


def test_energies_share_their_solves():
    wavelength = np.linspace(0.95, 1.0, 12)
    spectrum = emit(lamellar(0.3, 0.1, 0.2, 4.0, 4.0), 3, wavelength, (0, 0, 0.04), "y")
    single = emit(lamellar(0.3, 0.1, 0.2, 4.0, 4.0), 3, wavelength[4], (0, 0, 0.04), "y")
    assert parts(spectrum)[:, 4] == pytest.approx(parts(single), abs=1e-3 * single.value)
    assert spectrum.solves < 6 * single.solves


def test_kink_of_a_table_is_not_smoothed_over():
    table, wavelength = fr.Material.table(wavelength=[0.8, 0.95, 1.1], n=[2.0, 2.2, 2.0]), np.linspace(0.92, 0.98, 11)
    spectrum = emit(lamellar(0.3, 0.1, 0.2, table, 6.0), 3, wavelength, (0, 0, -0.04), "y", tol=1e-4)
    for i, index in ((5, 2.2), (6, 2.2 - 0.2 * (wavelength[6] - 0.95) / 0.15)):
        single = emit(lamellar(0.3, 0.1, 0.2, index**2, 6.0), 3, wavelength[i], (0, 0, -0.04), "y", tol=1e-4)
        assert spectrum[i] == pytest.approx(single.value, rel=1e-4)


def test_dipole_beside_an_absorber_in_its_own_layer_converges():
    coarse, fine = (emit(lamellar(0.4, 0.1, 0.15, 4.0 + 2j), n, 1.0, (0.2, 0, 0.05), "x", tol=3e-3) for n in (10, 15))
    assert_same(coarse, fine, tol=1e-2)


def test_harmonics_error_is_the_size_of_the_true_one():
    stack, dipole = lamellar(0.3, 0.1, 0.2, 6.0, 6.0), {"position": (0.02, 0, -0.02), "orientation": "x"}
    coarse, fine = (fr.purcell_factor(fr.Solver(stack, n), wavelength=1.0, **dipole) for n in (5, 16))
    assert 0.3 < coarse.harmonics_error / abs(coarse / fine - 1) < 10
    assert fine.harmonics_error < coarse.harmonics_error / 3


def test_dipole_inside_a_repeated_pattern_equals_the_layers_written_out():
    pair = [fr.Layer(0.05, 2.0, [fr.Stripe(0.1, eps=5.0)]), fr.Layer(0.06, 2.0)]
    stacks = (fr.Stack(fr.Lattice.line(0.3), layers, substrate=5.0) for layers in ([fr.Repeat(pair, 3)], pair * 3))
    assert_same(*(emit(stack, 2, 1.0, (0.1, 0, 0.18), TILTED, tol=1e-2) for stack in stacks), tol=1e-6)
