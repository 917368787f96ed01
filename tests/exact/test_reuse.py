"""Sweeps take less work than their points one by one, and give the same numbers."""

import numpy as np
import pytest

import fastrwa as fr
from tests.structures import METAL, all_amplitudes, lamellar, metal_grating, paper_slab, random_stack

SWEEP = np.linspace(1.0, 1.2, 200)
FEW = slice(3, None, 14)


def solve(solver, **points):
    """The spectrum, and the operations that its layers, and all stages, took for a point."""
    spectrum = solver.spectrum(**points)
    operations = solver.solve_points(spectrum.points, 1)[1][1] / np.prod(spectrum.shape)
    return spectrum, operations[1], operations.sum()


def assert_agrees_with_the_plain_route(stack, orders, **points):
    """Returns the layers' work, as a fraction of that by polynomials."""
    fast, work, _ = solve(fr.Solver(stack, orders), **points)
    few = {name: np.broadcast_to(values, fast.shape).ravel()[FEW] for name, values in points.items()}
    plain = fr.Solver(stack, orders, disable="all").spectrum(**few)
    amplitudes = all_amplitudes(fast, plain)
    assert np.abs(amplitudes.reshape(len(amplitudes), -1, 2, 2)[:, FEW] - all_amplitudes(plain)).max() < 1e-10
    return work / solve(fr.Solver(stack, orders, disable="mode_following"), **few)[1]


@pytest.mark.parametrize(
    "points",
    [
        {"wavelength": SWEEP, "theta_deg": 30},
        {"wavelength": SWEEP, "theta_deg": 30, "phi_deg": 40},
        {"wavelength": SWEEP},
        {"wavelength": 1.1, "theta_deg": np.linspace(-10, 10, 201)},
        {"wavelength": SWEEP[:120], "theta_deg": [[10], [50]]},
        {"wavelength": np.sort(np.random.default_rng(0).uniform(1.0, 1.2, 200)), "theta_deg": 30},
    ],
)
def test_following_a_metal_gratings_modes_is_exact_and_saves_work(points):
    assert assert_agrees_with_the_plain_route(metal_grating(), 12, **points) < 0.8


@pytest.mark.parametrize("seed", range(12))
def test_sweeps_of_thick_stacks_agree_with_the_plain_route(seed):
    rng, line = np.random.default_rng(seed), seed % 4 > 0
    stack = random_stack(rng, lossy=seed % 3 == 0, line=line, centred=seed % 2 == 0, thickness=6.0)
    points = {"wavelength": SWEEP, "theta_deg": rng.uniform(0, 60), "phi_deg": rng.choice([0, 35])}
    assert assert_agrees_with_the_plain_route(stack, (5, 0) if line else (1, 1), **points) < 1.3


@pytest.mark.parametrize(
    "eps",
    [
        1.0 + 1e-13,
        1.0 + 1e-9,
        0.01,
        fr.Material.drude(9.0, 0.07),
        fr.Material(4.0, mu=2.0),
        fr.Material(METAL, mu=-1.5),
    ],
)
def test_degenerate_dispersive_and_magnetic_modes_are_followed_or_left(eps):
    assert_agrees_with_the_plain_route(lamellar(1.0, 4.0, 0.4, eps, 2.0), 5, wavelength=SWEEP, kx=0.4, ky=0.7)


@pytest.mark.parametrize("ky", [0.0, 0.8])
def test_a_sweep_may_land_on_a_layer_modes_cutoff(ky):
    orders = np.arange(-5, 6)
    steps = orders[:, None] - orders
    toeplitz = (steps == 0) + 3.0 * 0.4 * np.sinc(0.4 * steps)
    lateral = np.diag((0.3 + 2 * np.pi * orders) ** 2 + ky**2)
    cutoff = np.sort(np.sqrt(np.linalg.eigvals(np.linalg.solve(toeplitz, lateral)).real))[2] / (2 * np.pi)
    frequency = cutoff + 1e-4 * (np.arange(200) - np.arange(200)[FEW][7])
    assert assert_agrees_with_the_plain_route(lamellar(1, 6.0, 0.4, 4.0), 5, frequency=frequency, kx=0.3, ky=ky) < 1


def test_scattered_points_are_not_followed():
    wavelength = np.random.default_rng(1).permutation(SWEEP)
    with_it, without = (
        solve(fr.Solver(metal_grating(), 12, disable=names), wavelength=wavelength, theta_deg=30)[1]
        for names in ((), "mode_following")
    )
    assert with_it == pytest.approx(without)


def test_a_followed_sweep_has_the_same_digits_on_any_number_of_threads():
    points = {"wavelength": np.linspace(1.0, 1.2, 600), "theta_deg": 30}
    one, three = (fr.Solver(metal_grating(), 6, threads=threads).spectrum(**points) for threads in (1, 3))
    assert np.array_equal(all_amplitudes(one), all_amplitudes(three))


def five_layers():
    layers = [fr.Layer(0.1, 2.0, [fr.Rectangle(size=(0.05 * i, 0.2), eps=6.0)]) for i in range(1, 6)]
    return fr.Stack(paper_slab().lattice, [*layers[:2], fr.Layer(0.1, 3.0), *layers[2:]], 1.0, 2.0)


@pytest.mark.parametrize(("position", "layers_solved"), [(0, 1), (2, 0), (3, 1), (5, 1)])
def test_a_thickness_sweep_solves_no_unchanged_layer_again(position, layers_solved):
    solver, point = fr.Solver(five_layers(), 2), {"energy": 2.5, "kx": 1.0, "ky": 0.5}
    _, layers_alone, all_alone = solve(solver, **point)
    _, layers, everything = solve(solver, thickness={position: np.linspace(0.05, 0.1, 50)}, **point)
    assert layers < 1.1 * layers_alone * (1 / 50 + layers_solved / 5)
    assert everything < 0.6 * all_alone


@pytest.mark.parametrize("stack", [metal_grating(), lamellar(1.0, 1.0, 0.5, 6.0, 2.0)])
def test_a_long_thickness_sweep_finds_the_layers_modes_once(stack):
    points = {"wavelength": [[0.9], [1.3]], "theta_deg": 20, "phi_deg": 30}
    thickness = {0: np.linspace(3.0, 0.0, 120)}
    fast, work, _ = solve(fr.Solver(stack, 8), thickness=thickness, **points)
    other, other_work, _ = solve(fr.Solver(stack, 8, disable="mode_following"), thickness=thickness, **points)
    assert np.abs(all_amplitudes(fast) - all_amplitudes(other)).max() < 1e-10
    assert work < 0.3 * other_work
