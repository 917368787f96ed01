"""Slices that are shifts of each other share one solve. The expected values solve every slice on its own."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.fmm.ports import Ports
from tests.structures import METAL, difference

LINE, SQUARE = fr.Lattice.line(0.38), fr.Lattice.square(0.5)
CONICAL = {"wavelength": [0.5, 0.532], "theta_deg": [[0.0], [25.0]], "phi_deg": 35.0}


def ridge(x, eps=3.24):
    return [fr.Stripe(0.19, center=x, eps=eps)]


def dimer(x, y):
    triangle = fr.Polygon([(x + 0.1, y), (x + 0.2, y + 0.05), (x + 0.12, y + 0.15)], eps=3)
    return [fr.Circle(0.08, center=(x - 0.1, y), eps=4), triangle]


def bar(x, y):
    return [fr.Rectangle((0.2, 0.1), center=(x, y), eps=4)]


def sliced(shapes, slices):
    return fr.slice_profile(0.3, shapes, slices=slices)


FILM = fr.Layer(0.04, 2.0)
# For each: the lattice, the layers, how many of them are solved, and whether doubling joins them.
PROFILES = {
    "slant": (LINE, sliced(lambda z: ridge(0.7 * z), 30), 1, True),
    "metal slant on a film": (LINE, [*sliced(lambda z: ridge(0.1 - z, METAL), 11), FILM], 1, True),
    "slant wrapped into the cell": (LINE, sliced(lambda z: ridge(3 * z % 0.38), 13), 1, True),
    "chevron": (LINE, sliced(lambda z: ridge(abs(z - 0.15)), 20), 1, True),
    "few slices": (LINE, [FILM, *sliced(lambda z: ridge(0.7 * z), 4), FILM], 1, False),
    "wave": (LINE, sliced(lambda z: ridge(0.1 * np.sin(20 * z)), 9), 1, False),
    "half periods": (LINE, [fr.Layer(0.05, 1, ridge(0.19 * i)) for i in range(9)], 1, False),
    "two depths": (LINE, [fr.Layer(0.1 + 0.1 * (i % 2), 1, ridge(0.03 * i)) for i in range(4)], 2, False),
    "thick slices": (LINE, [fr.Layer(9.0, 1, ridge(0.05 * i, 12)) for i in range(2)], 1, False),
    "repeated slant": (LINE, [fr.Repeat([*sliced(lambda z: ridge(z), 8), FILM], 15)], 1, True),
    "trapezoid": (LINE, sliced(lambda z: [fr.Stripe(0.1 + 1e-9 * z, center=z, eps=3)], 8), 8, False),
    "two shapes": (SQUARE, sliced(lambda z: dimer(0.3 * z, -0.2 * z), 8), 1, True),
    "along a mirror": (SQUARE, sliced(lambda z: bar(z, 0.0), 8), 1, True),
    "across a mirror": (SQUARE, sliced(lambda z: bar(0.0, z), 3), 1, False),
    "along a diagonal mirror": (SQUARE, sliced(lambda z: [fr.Circle(0.1, center=(z, z), eps=4)], 3), 1, False),
}


def solvers(name):
    lattice, layers = PROFILES[name][:2]
    stack = fr.Stack(lattice, layers, substrate=3.24)
    orders, rule = (5, "li") if lattice.is_line else (2, "auto")
    return fr.Solver(stack, orders, rule), fr.Solver(stack, orders, rule, disable=["shifts", "mirrors"])


@pytest.mark.parametrize("name", PROFILES)
def test_shared_slices_give_the_amplitudes_of_separate_ones(name):
    shared, separate = solvers(name)
    assert (len(shared.engine.layout.patterned), shared.engine.layout.has_groups) == PROFILES[name][2:]
    for changes in ({}, {"phi_deg": 0.0}, {"phi_deg": 45.0, "side": "substrate"}, {"theta_deg": 0.0}):
        points = CONICAL | changes
        assert difference(shared.spectrum(**points), separate.spectrum(**points)) < 1e-10


@pytest.mark.parametrize("position", [0, 2, 5])
def test_a_thickness_can_be_swept_among_shifted_slices(position):
    points = {"wavelength": 0.5, "kx": 1.0, "ky": 2.0, "thickness": {position: [0.0, 0.02, 0.1]}}
    shared, separate = (solver.spectrum(**points) for solver in solvers("few slices"))
    assert difference(shared, separate) < 1e-10


def test_shifts_by_half_a_period_keep_real_arithmetic():
    ports = Ports.of([0, 1], [5, 5], 1)
    assert solvers("half periods")[0].engine.scatter(np.array([5.0]), np.array([[1.0, 2.0]]), ports).plan.real


@pytest.mark.parametrize("name", ["slant", "few slices"])
def test_shared_slices_have_the_poles_of_separate_ones(name):
    shared, separate = (fr.find_poles(s, energy=(1.7, 2.6), kx=0.5, max_decay=0.5).energy for s in solvers(name))
    assert len(separate) and shared == pytest.approx(separate, abs=1e-9)
