"""The warning about open orders that a truncation leaves out."""

import re

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning

pytestmark = pytest.mark.filterwarnings("error::fastrwa.errors.AccuracyWarning")
DISCS = [fr.Layer(0.1, 1.0, [fr.Circle(0.4, eps=2.0)])]


def test_the_count_is_that_of_the_lattice_points_within_the_light_circle():
    solver = fr.Solver(fr.Stack(fr.Lattice.square(5), DISCS), 1)
    m, n = np.mgrid[-20:21, -20:21]
    assert np.count_nonzero(np.hypot(m, n) < 5 / 0.51) == 293
    with pytest.warns(AccuracyWarning, match=r"9 harmonics .* leave out 284 open .* orders=\(9, 9\)") as caught:
        solver.spectrum(wavelength=0.51)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("truncation", [{"orders": (1, 0)}, {"harmonics": 1}])
@pytest.mark.parametrize("lattice", [fr.Lattice.hexagonal(1.0), fr.Lattice((1.0, 0.1), (0.7, 1.2))])
def test_the_advised_truncation_is_enough(lattice, truncation):
    stack, points = fr.Stack(lattice, DISCS, substrate=2.25), {"wavelength": [[0.8], [2.0]], "theta_deg": [0, 50]}
    with pytest.warns(AccuracyWarning) as caught:
        fr.Solver(stack, **truncation).spectrum(**points)
    advice = re.search(r"(orders=\(.*?\)|harmonics=\d+) holds", str(caught[0].message))[1]
    fr.Solver(stack, **eval(f"dict({advice})")).spectrum(**points)


@pytest.mark.parametrize(
    "call",
    [
        lambda solver: solver.s_matrix(wavelength=0.6 + 0.01j),
        lambda solver: solver.fields("s", wavelength=0.6),
        lambda solver: solver.layer_absorptance("s", wavelength=0.6),
        lambda solver: fr.gradient(solver, "reflectance", "s", wavelength=0.6),
    ],
)
def test_every_call_warns(call):
    with pytest.warns(AccuracyWarning, match="open diffraction orders"):
        call(fr.Solver(fr.Stack(fr.Lattice.square(1), DISCS), 0))


@pytest.mark.parametrize(
    "shapes", [[], [fr.Stripe(0.2, eps=2)], [fr.Rectangle((0.2, 3), eps=2)], [fr.Pixels([[1, 1], [2, 2]])]]
)
def test_orders_that_no_pattern_excites_are_not_missed(shapes):
    fr.Solver(fr.Stack(fr.Lattice.rectangular(0.5, 3), [fr.Layer(0.1, 1, shapes)]), (1, 0)).spectrum(wavelength=0.6)


def test_a_ladder_of_truncations_is_silent_about_its_own_lowest_steps():
    solver = fr.Solver(fr.Stack(fr.Lattice.line(4), [fr.Layer(0.1, 1, [fr.Stripe(2, eps=2)])]), 7)
    assert fr.check_convergence(solver, lambda each: each.spectrum(wavelength=0.6), tol=1e-2).solver
