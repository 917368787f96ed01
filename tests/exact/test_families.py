"""`Solver.spectra` gives each stack the spectrum that the plain route gives it alone."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError, SolveError
from fastrwa.exact.families import family_key
from tests.structures import METAL, difference, lamellar

LINE, SQUARE, HEXAGONAL = fr.Lattice.line(0.5), fr.Lattice.square(0.4), fr.Lattice.hexagonal(0.45)
GLASS, LOSSY = fr.Material.sellmeier([1.0], [0.01]), fr.Material.lorentz([(2.0, 3.0, 0.2)], eps_inf=2.0)
SIZES = (0.3, 0.55, 0.8, 1.0)
IMAGE = np.random.default_rng(0).random((4, 3))


def one_layer(lattice, depth, *shapes, below=()):
    return fr.Stack(lattice, [fr.Layer(depth, 1, shapes), *below], substrate=2.13)


# Each builds a stack from a number up to 1. Those of one builder are one family.
FAMILIES = {
    "grating": lambda s: one_layer(LINE, 0.1 * s, fr.Stripe(0.3 * s, eps=3 + s), below=[fr.Layer(0.2 * s, 4 - s)]),
    "one of them lossy": lambda s: one_layer(LINE, 0.1, fr.Stripe(0.2, eps=4 + 0.1j * (s == 0.8))),
    "one of them slightly off": lambda s: one_layer(SQUARE, 0.1, fr.Circle(0.1, eps=9, center=(0, 1e-9 * (s == 0.8)))),
    "each with its own centre": lambda s: one_layer(LINE, 0.1, fr.Stripe(0.2, eps=4, center=0.1 * s)),
    "dispersive": lambda s: one_layer(LINE, 0.1, fr.Stripe(0.3 * s, eps=LOSSY), below=[fr.Layer(0.1, GLASS)]),
    "dispersive film": lambda s: one_layer(LINE, 0.1, fr.Stripe(0.3 * s, eps=4), below=[fr.Layer(0.1, GLASS)]),
    "thick": lambda s: one_layer(LINE, 20 * s, fr.Stripe(0.3, eps=12)),
    "repeated": lambda s: fr.Stack(LINE, [fr.Repeat(FAMILIES["grating"](s).layers, 20)]),
    "slanted": lambda s: fr.Stack(LINE, fr.slice_profile(0.2, lambda z: fr.Stripe(0.3 * s, center=z, eps=3), slices=8)),
    "two patterns": lambda s: one_layer(
        LINE, 0.1, fr.Stripe(0.3 * s, eps=4), below=[fr.Layer(0.1, 2, [fr.Stripe(0.1 * s, eps=GLASS)])]
    ),
    "discs": lambda s: one_layer(SQUARE, 0.15, fr.Circle(0.19 * s, eps=5.8)),
    "discs that come to overlap": lambda s: one_layer(HEXAGONAL, 0.15, fr.Circle(0.25 * s, eps=GLASS)),
    "one disc of air": lambda s: one_layer(SQUARE, 0.15, fr.Circle(0.1, eps=5.8), fr.Circle(0.1 * s, eps=1)),
    "turned ellipses": lambda s: one_layer(SQUARE, 0.1, fr.Ellipse((0.15, 0.08), angle_deg=90 * s, eps=4 + 1j)),
    "triangles": lambda s: one_layer(SQUARE, 0.1, fr.Polygon([(0, 0), (0.2 * s, 0.05), (0, 0.2)], eps=4)),
    "rectangles": lambda s: one_layer(SQUARE, 0.1, fr.Rectangle((0.3 * s, 0.2), eps=6)),
    "images": lambda s: one_layer(SQUARE, 0.1, fr.Pixels(4, fill=IMAGE**s)),
    "films": lambda s: fr.Stack(SQUARE, [fr.Layer(s, 2 + s), fr.Layer(0.1, GLASS)]),
}
POINTS = [
    {"wavelength": 0.8},
    {"wavelength": [0.9, 0.7], "theta_deg": [[0.0], [20.0]], "phi_deg": 30.0},
    {"energy": 1.5, "kx": [1.0, 11.5], "side": "substrate", "evanescent": "nan"},
]


def assert_as_alone(stacks, points, **settings):
    spectra = fr.Solver(stacks[0], harmonics=9, threads=1, **settings).spectra(stacks, **points)
    for stack, found in zip(stacks, spectra, strict=True):
        expected = fr.Solver(stack, harmonics=9, disable="all", **settings).spectrum(**points)
        assert found.stack == stack and found.shape == expected.shape
        for reading in ("reflection_jones", "transmission_jones"):
            np.testing.assert_allclose(getattr(found, reading)(), getattr(expected, reading)(), atol=1e-10, rtol=0)
        np.testing.assert_allclose(found.transmittance("p"), expected.transmittance("p"), atol=1e-10, rtol=0)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_of_a_family_has_its_own_spectrum(name):
    stacks = [FAMILIES[name](size) for size in SIZES]
    keys = {family_key(fr.Solver(stack, harmonics=9).engine) for stack in stacks}
    assert len(keys) == 1 and None not in keys
    for points in POINTS:
        assert_as_alone(stacks, points)


def test_stacks_of_any_kinds_come_back_in_their_order():
    crystal = fr.Material.uniaxial(2.0, 3.0, axis=(1, 0, 1))
    others = [
        lamellar(0.45, 0.1, 0.2, 4),
        lamellar(0.5, 0.1, 0.2, 4, METAL),
        one_layer(LINE, 0.1, fr.Stripe(0.2, eps=crystal)),
        one_layer(LINE, 0.1, fr.Stripe(0.2, eps=fr.Material(4, mu=1.5))),
        one_layer(LINE, 0.1, fr.Stripe(0.2, eps=4), below=[fr.Sheet(1e-3)]),
        fr.Stack(LINE, FAMILIES["grating"](0.5).layers, cover=1.7),
    ]
    stacks = [FAMILIES[name](size) for size in SIZES[:2] for name in ("grating", "discs")] + others
    assert_as_alone(stacks[::-1], {"wavelength": 0.9, "theta_deg": 10.0})


@pytest.mark.parametrize("count", [1, 600])
def test_the_number_of_threads_changes_no_spectrum(count):
    stacks, points = [FAMILIES["grating"](size) for size in np.linspace(0.3, 1, 9)], np.linspace(0.8, 0.9, count)
    one, two = (fr.Solver(stacks[0], 10).spectra(iter(stacks), wavelength=points, threads=n) for n in (1, 2))
    assert max(map(difference, one, two)) < 1e-13


def test_no_stacks_and_no_points_give_empty_results():
    stacks = [FAMILIES["grating"](size) for size in SIZES]
    solver = fr.Solver(stacks[0], 3)
    assert solver.spectra([], wavelength=1.0) == []
    assert [spectrum.shape for spectrum in solver.spectra(stacks, wavelength=[])] == [(0,)] * len(stacks)


def test_an_error_names_its_stack():
    good, solver = FAMILIES["grating"](0.5), fr.Solver(FAMILIES["grating"](0.5), 3, "li", threads=1)
    table, pole = fr.Material.table(wavelength=[0.4, 0.5], n=[2, 2]), fr.Material.sellmeier([1.0], [1.0])
    for bad, error in ((table, InputError), (pole, SolveError)):
        stack = one_layer(LINE, 0.1, fr.Stripe(0.2, eps=4), below=[fr.Layer(0.1, bad)])
        with pytest.raises(error, match=r"stacks\[2\]"):
            solver.spectra([good, good, stack], wavelength=1.0)
    with pytest.raises(InputError, match=r"stacks\[1\]: stack must be a Stack"):
        solver.spectra([good, None], wavelength=1.0)
    with pytest.raises(InputError, match="give a list"):
        solver.spectra(good, wavelength=1.0)


def test_a_family_warns_of_open_orders_that_are_left_out():
    stacks = [FAMILIES["grating"](size) for size in SIZES]
    with pytest.warns(AccuracyWarning, match="leave out"):
        fr.Solver(stacks[0], 1, threads=1).spectra(stacks, wavelength=0.2)
