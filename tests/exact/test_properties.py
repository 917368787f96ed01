"""Laws that every structure obeys, and the agreement of every shortcut with the plain route."""

import dataclasses

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.exact.engine import SHORTCUTS
from fastrwa.fmm.ports import Ports
from tests.structures import all_amplitudes, difference, lamellar, paper_slab, random_stack

SEEDS = range(12)


def case(seed, **options):
    rng = np.random.default_rng(seed)
    line = seed % 2 == 1
    stack = random_stack(rng, line=line, **options)
    points = {
        "wavelength": rng.uniform(0.7, 2, 3),
        "theta_deg": rng.uniform(0, 70),
        "phi_deg": rng.uniform(0, 360),
    }
    return stack, (7, 0) if line else (2, 2), points


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rule", ["laurent", "li"])
def test_lossless_stacks_conserve_energy(seed, rule):
    stack, orders, points = case(seed, centred=seed % 3 == 0)
    for side in ("cover", "substrate"):
        spectrum = fr.Solver(stack, orders, rule).spectrum(side=side, **points)
        assert spectrum.absorptance((1, 0.3 + 0.5j)) == pytest.approx(0, abs=1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_reciprocity(seed):
    stack, orders, _ = case(seed, lossy=True)
    solver = fr.Solver(stack, orders)
    forward, backward = (solver.s_matrix(frequency=0.9 - 0.01j, kx=0.7 * sign, ky=-0.4 * sign) for sign in (1, -1))
    reverse = [backward.channels.index(side, (-m, -n), wave) for side, (m, n), wave in forward.channels]
    sign = np.array([1 if wave == "s" else -1 for _, _, wave in forward.channels])
    mirrored = backward.power_normalized()[np.ix_(reverse, reverse)].T * np.outer(sign, sign)
    assert forward.power_normalized() == pytest.approx(mirrored, abs=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_shifting_the_cell_only_turns_the_phases(seed):
    shift = (0.31, -0.17)
    (stack, orders, points), (moved, _, _) = (case(seed, centred=seed < 6, shift=s) for s in ((0.0, 0.0), shift))
    first, second = (fr.Solver(s, orders).spectrum(**points) for s in (stack, moved))
    vectors = np.concatenate([first.reflected_orders, first.transmitted_orders]) @ stack.lattice.reciprocal
    expected = all_amplitudes(first) * np.exp(-1j * vectors @ shift)[:, None, None, None]
    assert all_amplitudes(second) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_splitting_layers_changes_nothing(seed):
    stack, orders, points = case(seed, lossy=seed > 5)
    parts = [dataclasses.replace(layer, thickness=f * layer.thickness) for layer in stack.layers for f in (0.3, 0.7)]
    whole, split = (fr.Solver(s, orders).spectrum(**points) for s in (stack, dataclasses.replace(stack, layers=parts)))
    assert difference(whole, split) < 1e-10


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("direction", [{}, {"phi_deg": 0}, {"phi_deg": 90}, {"theta_deg": 0}])
def test_all_shortcuts_agree_with_the_plain_route(seed, direction):
    options = {"lossy": seed % 3 == 0, "centred": seed % 4 < 3, "thickness": (0.1, 0.5, 5.0)[seed // 8]}
    stack, orders, points = case(seed, shift=(0.2, 0.1) if seed % 5 == 0 else (0.0, 0.0), **options)
    fast, plain = (fr.Solver(stack, orders, disable=names).spectrum(**points | direction) for names in ((), "all"))
    assert difference(fast, plain) < 1e-10


@pytest.mark.parametrize("name", SHORTCUTS)
def test_each_shortcut_can_be_turned_off_alone(name):
    for seed in (0, 1):
        stack, orders, points = case(seed, centred=True)
        fast, other = (fr.Solver(stack, orders, disable=d).spectrum(**points | {"phi_deg": 0}) for d in ((), name))
        assert difference(fast, other) < 1e-10


@pytest.mark.parametrize("offset", [1e-14, 1e-12, 1e-9, 1e-6])
def test_a_nearly_symmetric_structure_is_not_taken_for_symmetric(offset):
    shapes = [
        fr.Rectangle(size=(0.6, 0.5), eps=6.0),
        fr.Rectangle(size=(0.2, 0.2), center=(offset, offset), eps=1.0),
    ]
    stack = fr.Stack(fr.Lattice.square(1.0), [fr.Layer(0.3, 2.0, shapes)], 1.0, 2.0)
    fast, plain = (fr.Solver(stack, 3, disable=names).spectrum(wavelength=[0.9, 1.6]) for names in ((), "all"))
    assert difference(fast, plain) < 1e-11


def test_the_diagonal_mirror_agrees_with_the_plain_route():
    fast, plain = (fr.Solver(paper_slab(center=(0.02, 0.05)), 3, disable=names) for names in ((), "all"))
    points = {"energy": [2.5, 4.1], "kx": 4.0, "ky": 4.0}
    assert fast.engine.media.symmetry(np.ones(1)).frame(np.ones((1, 2)), True, True, True).mirrors == 1
    assert difference(fast.spectrum(**points), plain.spectrum(**points)) < 1e-11
    for k in (0.0, 4.0, 2 * np.pi / 0.3):
        first, second = (solver.s_matrix(energy=2.6, kx=k, ky=k).matrix for solver in (fast, plain))
        assert first == pytest.approx(second, abs=1e-10)


def test_a_layer_mode_at_cutoff_is_an_ordinary_point():
    orders = np.arange(-5, 6)
    steps = orders[:, None] - orders
    toeplitz = (steps == 0) + 3.0 * 0.4 * np.sinc(0.4 * steps)
    cutoffs = np.sqrt(np.linalg.eigvals(np.linalg.solve(toeplitz, np.diag((0.3 + 2 * np.pi * orders) ** 2))).real)
    points = {"frequency": np.sort(cutoffs)[1:4] / (2 * np.pi), "kx": 0.3}
    fast, plain = (fr.Solver(lamellar(1, 0.7, 0.4, 4.0), 5, disable=d).spectrum(**points) for d in ((), "all"))
    assert difference(fast, plain) < 1e-10
    assert fast.absorptance("unpolarized") == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("eps", [4.0, 4.0 + 0.01j, -30 + 2j])
def test_a_patterned_layer_100_wavelengths_thick(eps):
    points = {"wavelength": np.linspace(0.95, 1.05, 8), "theta_deg": 20, "phi_deg": 30}
    fast, plain = (fr.Solver(lamellar(0.9, 100, 0.3, eps), 7, disable=d).spectrum(**points) for d in ((), "all"))
    assert difference(fast, plain) < 1e-10


@pytest.mark.parametrize(("eps", "depth"), [(1e-3, 4.0), (1e-4, 0.3), (-2000 + 500j, 1.0), (-1e4 + 1e4j, 0.3)])
@pytest.mark.parametrize("ky", [0.0, 0.7])
def test_an_extreme_contrast_keeps_its_digits(eps, depth, ky):
    points = {"wavelength": np.linspace(1, 1.2, 6), "kx": 0.4, "ky": ky}
    fast, plain = (fr.Solver(lamellar(1, depth, 0.4, eps, 2.0), 10, disable=d).spectrum(**points) for d in ((), "all"))
    assert difference(fast, plain) < 1e-10


@pytest.mark.parametrize("count", [3, 37])
def test_a_repeat_equals_its_layers_written_out(count):
    group = [
        fr.Layer(0.1, 2.0),
        paper_slab().layers[0],
        fr.Repeat([fr.Layer(0.02, 3.0), fr.Layer(0.03, 1.5)], 5),
    ]
    stack = fr.Stack(fr.Lattice.square(0.3), [fr.Repeat(group, count), fr.Layer(0.1, 4.0)], 1.0, 2.0)
    short, long = (fr.Solver(s, 1) for s in (stack, dataclasses.replace(stack, layers=stack.flat_layers)))
    assert difference(*(s.spectrum(energy=[2.0, 2.9], kx=1.0, ky=0.5) for s in (short, long))) < 1e-10


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("disable", [(), "polynomial"])
def test_a_thickness_sweep_equals_separate_stacks(seed, disable):
    stack, orders, points = case(seed, centred=seed % 3 > 0, thickness=1.0)
    values, solver = np.array([0.0, 0.11, 1.7]), fr.Solver(stack, orders, disable=disable)
    for position, layer in enumerate(stack.layers):
        sweep = solver.spectrum(thickness={position: values[:, None]}, **points)
        for i, value in enumerate(values):
            layers = list(stack.layers)
            layers[position] = dataclasses.replace(layer, thickness=value)
            alone = fr.Solver(dataclasses.replace(stack, layers=layers), orders).spectrum(**points)
            assert sweep.reflection_jones()[i] == pytest.approx(alone.reflection_jones(), abs=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_determinant_is_analytic(seed):
    """By Cauchy, its values on a circle hold no negative powers, wherever the circle is."""
    stack, orders, _ = case(seed, lossy=seed % 3 == 0, centred=seed % 4 == 0, thickness=0.3 if seed < 6 else 1.5)
    solver = fr.Solver(stack, orders, disable="polynomial" if seed == 5 else ())
    circle = 3.0 + 0.002 * np.exp(2j * np.pi * np.arange(32) / 32)
    ports = Ports.of([0, 1], solver.harmonics // 2, 2)
    logarithm = solver.engine.scatter(circle, np.tile([0.3, 0.0], (32, 1)), ports, determinant=True).log_det
    assert np.abs(np.fft.fft(np.exp(logarithm - logarithm[0]))[-8:]).max() < 1e-8
