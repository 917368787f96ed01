"""Gradients with tilted tensors, sheets, crystals and a perfect conductor, against differences of the solver."""

from dataclasses import replace

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError
from tests.analysis.gradients.differences import TOLERANCE, central, check_spectrum, slope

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
    "lossy crystal below": fr.Stack(LINE, [RIDGES], 1.2, fr.Material(TILTED.eps(wavelength=1) + 0.1j * np.eye(3))),
    "ground plane": fr.Stack(LINE, [RIDGES, fr.Layer(0.1, 2.0 + 0.1j)], 1.2, fr.PEC),
}


@pytest.mark.parametrize("name", STACKS)
def test_spectra_match_central_differences(name):
    solver, rng = fr.Solver(STACKS[name], 1 if "disc" in name else 2), np.random.default_rng(0)
    points = {"wavelength": [0.9, 1.1], "theta_deg": 20, "phi_deg": 35}
    check_spectrum(solver, "reflection_amplitude", (1, 0.5j), rng, {"analyzer": "p"}, **points)


@pytest.mark.parametrize("name", ["tilted ridges", "sheets", "ground plane", "crystal"])
def test_a_pole_moves_with_k_as_differences_say(name):
    stack, search = STACKS.get(name), {"energy": (0.9, 1.7), "max_decay": 0.3, "kx": 0.7}
    if name == "crystal":
        axes = fr.Material.sellmeier([1.1], [0.02]), fr.Material.sellmeier([1.3], [0.03])
        stack = fr.Stack(LINE, [fr.Layer(0.3, 4.0, RIDGES.shapes)], 1.0, fr.Material.uniaxial(*axes, (1, 0.6, 0.8)))
        search.update(energy=(0.92, 0.94), max_decay=0.005)
    if name == "sheets":
        graphene = fr.graphene(0.9, relaxation_time_ps=0.1, temperature=0, interband=False)
        stack = fr.Stack(LINE, [fr.Sheet(graphene), HALL, RIDGES])
    solver = fr.Solver(stack, 2)
    poles = fr.find_poles(solver, ky=0.9, **search)
    expected = central(lambda h: fr.find_poles(solver, ky=0.9 + h, **search).energy, 1e-4)
    np.testing.assert_allclose(fr.pole_gradient(solver, poles).ky, expected, rtol=TOLERANCE)


@pytest.mark.parametrize("layers", [[RIDGES], [fr.Layer(0.1, 2.0)]], ids=["grating", "film"])
@pytest.mark.parametrize("direction", [{"theta_deg": 20, "phi_deg": 35}, {}], ids=["conical", "normal"])
def test_light_that_enters_a_crystal_matches_central_differences(layers, direction):
    rng, points = np.random.default_rng(0), {"wavelength": [0.9, 1.3], **direction}
    lossy = fr.Solver(replace(STACKS["lossy crystal below"], layers=layers), 2)
    check_spectrum(lossy, "transmission_amplitude", (1, 0.5j), rng, {"analyzer": "p"}, **points)

    def clear(extraordinary):
        return lossy.with_stack(replace(lossy.stack, substrate=fr.Material.uniaxial(2.25, extraordinary, (2, 1, 2))))

    # One entry alone would give a transparent crystal gain, so they are changed together.
    options = {"only": lambda name: name != "substrate"}
    gradient = check_spectrum(clear(3.0), "transmittance", "p", rng, options=options, **points)
    expected = slope(lambda h: clear(3.0 + h).spectrum(**points).transmittance("p"), 1e-4)
    np.testing.assert_allclose(np.array([2, 1, 2]) @ gradient.substrate @ [2, 1, 2] / 9, expected, rtol=TOLERANCE)


def test_what_the_adjoint_method_cannot_take_is_sent_to_jacobian():
    for stack in (
        fr.Stack(LINE, [fr.Layer(1000, 2.25, coherent=False)]),
        fr.Stack(LINE, [fr.Sheet(1e-3, [fr.Stripe(0.2)])]),
    ):
        with pytest.raises(InputError, match="fastrwa.jacobian"):
            fr.gradient(fr.Solver(stack, 2), "reflectance", "s", wavelength=1.0)
