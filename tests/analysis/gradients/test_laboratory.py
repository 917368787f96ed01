"""Gradients with tilted tensors, sheets and a perfect conductor, against differences of the solver."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError
from tests.analysis.gradients.differences import TOLERANCE, check_spectrum, slope

TILTED = fr.Material.uniaxial(2.25 + 0.05j, 3.4, axis=(1, 0.6, 0.8))
GYROMAGNETIC = fr.Material(3.0, mu=[[1.2, 0, 0.2j], [0, 1.1, 0], [-0.2j, 0, 1.3]])
BIAXIAL = fr.Material.tensor(xx=2.0, yy=2.4, zz=3.0, xy=0.1, yx=0.1)
LINE, SQUARE = fr.Lattice.line(0.7), fr.Lattice.square(0.5)
RIDGES = fr.Layer(0.15, 1.0, [fr.Stripe(0.3, eps=5.0)])
HALL = fr.Sheet([[1e-3 + 2e-3j, 4e-4], [-4e-4, 2e-3 + 1e-3j]])
STACKS = {
    "uniform crystals": fr.Stack(LINE, [fr.Layer(0.4, TILTED), fr.Layer(0.1, GYROMAGNETIC)], 1.2, 2.25),
    "tilted ridges": fr.Stack(LINE, [fr.Layer(0.3, BIAXIAL, [fr.Stripe(0.3, eps=TILTED, center=0.1)])], 1.2, 2.25),
    "magnetic disc": fr.Stack(SQUARE, [fr.Layer(0.1, 1.5, [fr.Circle(0.15, eps=GYROMAGNETIC)])], 1.2, 2.25),
    "image of a crystal": fr.Stack(LINE, [fr.Layer(0.1, GYROMAGNETIC, [fr.Pixels(TILTED, fill=[0.2, 0.9, 0.5])])]),
    "sheets": fr.Stack(LINE, [fr.Sheet(1e-3 + 1e-3j), RIDGES, fr.Repeat([HALL, fr.Layer(0.05, 2.0)], 2)], 1.2, 2.25),
    "ground plane": fr.Stack(LINE, [RIDGES, fr.Layer(0.1, 2.0 + 0.1j)], 1.2, fr.PEC),
}


@pytest.mark.parametrize("name", STACKS)
def test_spectra_match_central_differences(name):
    solver, rng = fr.Solver(STACKS[name], 1 if "disc" in name else 2), np.random.default_rng(0)
    points = {"wavelength": [0.9, 1.1], "theta_deg": 20, "phi_deg": 35}
    check_spectrum(solver, "reflection_amplitude", (1, 0.5j), rng, {"analyzer": "p"}, **points)


@pytest.mark.parametrize("name", ["tilted ridges", "sheets", "ground plane"])
def test_a_pole_moves_with_k_as_differences_say(name):
    stack = STACKS[name]
    if name == "sheets":
        stack = fr.Stack(
            LINE, [fr.Sheet(fr.graphene(0.9, relaxation_time_ps=0.1, temperature=0, interband=False)), HALL, RIDGES]
        )
    solver = fr.Solver(stack, 2)
    search = {"energy": (0.9, 1.7), "max_decay": 0.3, "kx": 0.7}
    poles = fr.find_poles(solver, ky=0.9, **search)
    expected = slope(lambda h: fr.find_poles(solver, ky=0.9 + h, **search).energy, 1e-3)
    np.testing.assert_allclose(fr.pole_gradient(solver, poles).ky, expected, rtol=TOLERANCE)


def test_what_the_adjoint_method_cannot_take_is_sent_to_jacobian():
    for stack in (
        fr.Stack(LINE, [fr.Layer(1000, 2.25, coherent=False)]),
        fr.Stack(LINE, [fr.Sheet(1e-3, [fr.Stripe(0.2)])]),
        fr.Stack(LINE, [RIDGES], substrate=BIAXIAL),
    ):
        with pytest.raises(InputError, match="fastrwa.jacobian"):
            fr.gradient(fr.Solver(stack, 2), "reflectance", "s", wavelength=1.0)
