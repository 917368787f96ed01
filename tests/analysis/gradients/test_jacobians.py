"""Jacobians, against differences of the solver and a closed form."""

from dataclasses import replace

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError
from tests.analysis.gradients.differences import TOLERANCE, slope

LINE, POINTS = fr.Lattice.line(0.5), {"wavelength": np.linspace(0.55, 0.8, 3), "theta_deg": 50, "phi_deg": 30}


def trapezoid(top, bottom, height, film):
    widths = top + (bottom - top) * (np.arange(3) + 0.5) / 3
    resist = fr.Material.sellmeier([1.5], [0.02])
    lines = [fr.Layer(height / 3, 1.0, [fr.Stripe(width, eps=resist)]) for width in widths]
    return fr.Stack(LINE, [*lines, fr.Layer(film, 2.13)], substrate=15 + 0.3j)


def materials(strength, mu, turn):
    glass = fr.Material.sellmeier([strength], [0.02])
    crystal = fr.Material.uniaxial(2.2, 3.0, (1, 0, 1)).rotated("z", turn)
    ridges = fr.Layer(0.1, glass, [fr.Stripe(0.2, eps=fr.Material(4.0, mu=mu), center=0.05)])
    return fr.Stack(LINE, [ridges, fr.Layer(0.1, crystal), fr.Layer(0.1, fr.Material(glass, mu=mu))], substrate=2.25)


def repeats(width, depth):
    pair = [fr.Layer(depth, 2.0, [fr.Stripe(width, eps=3.0)]), fr.Layer(0.1 + depth, 2.0)]
    return fr.Stack(LINE, [fr.Repeat(pair, 21), fr.Layer(30 * depth, 1.0, pair[0].shapes), fr.Sheet(1e-3)], 1, fr.PEC)


def beyond_layers(period, substrate, depth):
    return fr.Stack(fr.Lattice.line(period), [fr.Layer(depth, 1.0, [fr.Stripe(0.2, eps=4.0)])], substrate=substrate)


def slide(width):
    return fr.Stack(LINE, [fr.Layer(0.1, 1.0, [fr.Stripe(width, eps=4.0)]), fr.Layer(1e3, 2.25, coherent=False)])


def mueller(spectrum):
    return spectrum.reflection_mueller() / spectrum.reflectance("unpolarized", 0)[:, None, None]


def several(spectrum):
    return np.array([spectrum.psi_deg() / 90, spectrum.transmittance("p"), spectrum.reflection_amplitude("s", -1)])


TRAPEZOID = {"top": 0.15, "bottom": 0.22, "height": 0.2, "film": 0.03}
CASES = [
    (trapezoid, TRAPEZOID, mueller),
    (trapezoid, TRAPEZOID, lambda spectrum: spectrum.transmittance("s")),
    (materials, {"strength": 1.1, "mu": 1.2, "turn": 0.3}, several),
    (repeats, {"width": 0.2, "depth": 0.05}, mueller),
    (beyond_layers, {"period": 0.5, "substrate": 2.25, "depth": 0.1}, several),
    (slide, {"width": 0.2}, mueller),
]


@pytest.mark.parametrize("build, values, function", CASES, ids=lambda case: getattr(case, "__name__", ""))
def test_jacobian_matches_differences_of_the_solver(build, values, function):
    solver = fr.Solver(build(**values), 5)
    found = fr.jacobian(solver, function, stack=build, parameters=values, **POINTS)
    np.testing.assert_allclose(found.value, function(solver.spectrum(**POINTS)), atol=1e-10)
    for column, (name, value) in zip(found.matrix.T, values.items(), strict=True):

        def moved(step, name=name, value=value):
            return function(solver.with_stack(build(**values | {name: value + step})).spectrum(**POINTS))

        expected = slope(moved, 1e-5 * value)
        np.testing.assert_allclose(column, expected.ravel(), atol=TOLERANCE * np.abs(expected).max())


@pytest.mark.parametrize("side", ["cover", "substrate"])
@pytest.mark.parametrize("shift", [0.0, 0.04], ids=["symmetric", "one line off centre"])
@pytest.mark.parametrize("phi_deg", [0, 30])
def test_specular_jones_matrices_match_differences_from_either_side(side, shift, phi_deg):
    def build(width, depth):
        upper = fr.Layer(depth, 1.0, [fr.Stripe(width, eps=3.0 + 0.1j)])
        lower = fr.Layer(5 * depth, 1.2, [fr.Stripe(1.3 * width, eps=2.5, center=shift)])
        return fr.Stack(LINE, [upper, fr.Layer(depth, 4.0), fr.Repeat([lower], 2), upper], 1.3, 2.25)

    values, points = {"width": 0.2, "depth": 0.07}, POINTS | {"phi_deg": phi_deg, "side": side}
    solver = fr.Solver(build(**values), 5)
    found = fr.jacobian(solver, fr.Spectrum.reflection_jones, stack=build, parameters=values, **points)
    for name, value in values.items():

        def moved(step, name=name, value=value):
            return solver.with_stack(build(**values | {name: value + step})).spectrum(**points).reflection_jones()

        expected = slope(moved, 1e-5 * value)
        np.testing.assert_allclose(found.derivatives[name], expected, atol=TOLERANCE * np.abs(expected).max())


def test_lengths_of_layers_take_no_further_solve(monkeypatch):
    solver = fr.Solver(trapezoid(**TRAPEZOID), 5)
    monkeypatch.delattr(fr.Solver, "solve_points")
    assert fr.jacobian(solver, mueller, stack=trapezoid, parameters=TRAPEZOID, **POINTS).matrix.shape == (48, 4)


def test_an_order_that_only_the_true_amplitudes_show_to_matter_is_differentiated():
    def build(depth):
        return beyond_layers(0.5, 2.25, depth)

    solver = fr.Solver(build(0.1), 4)
    true = solver.spectrum(**POINTS).transmittance("s", 0)

    def near_true(spectrum):
        return np.where(abs(spectrum.transmittance("s", 0) - true) < 0.01, spectrum.transmittance("s", 0), 0.0)

    found = fr.jacobian(solver, near_true, stack=build, parameters={"depth": 0.1}, **POINTS)
    expected = fr.gradient(solver, "transmittance", "s", 0, **POINTS).layers[0].thickness
    np.testing.assert_allclose(found.derivatives["depth"], expected, rtol=TOLERANCE)


def test_a_film_of_no_thickness_has_the_slope_of_airys_formula():
    def film(depth):
        return fr.Stack(LINE, [fr.Layer(depth, 4.0)])

    found = fr.jacobian(
        fr.Solver(film(0)), lambda s: s.reflection_amplitude("s"), stack=film, parameters={"depth": 0}, wavelength=1
    )
    assert found.derivatives["depth"] == pytest.approx(1j * np.pi * (4 - 1), rel=TOLERANCE)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"function": "reflectance"}, "function is"),
        ({"function": lambda spectrum: None}, "function returned"),
        ({"stack": slide(0.2)}, "stack is"),
        ({"stack": lambda width: None}, "must be a Stack"),
        ({"parameters": {"wide": 0.2}}, "cannot be called with wide"),
        ({"parameters": {"width": [0.1, 0.2]}}, "width"),
        ({"steps": {"depth": 1e-3}}, "steps is"),
        ({"stack": lambda width: replace(slide(0.2), layers=[fr.Layer(-abs(width - 0.2))])}, "either side"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"function": mueller, "stack": slide, "parameters": {"width": 0.2}} | change
    with pytest.raises(InputError, match=message):
        fr.jacobian(fr.Solver(slide(0.2), 3), **arguments, **POINTS)
