"""Absorption within the sectors of mirrors, against the same without them."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.exact.mirrored import frame_of

FILM, SQUARE, LINE = fr.Layer(0.05, 4 + 1j), fr.Lattice.square(0.4), fr.Lattice.line(0.4)
FERRITE = fr.Material(3 + 0.2j, mu=1.3 + 0.1j)
BAND = {"wavelength": [0.8, 0.9]}
CASES = {
    "shifted stripes": (LINE, fr.Stripe(0.15, eps=fr.Material.drude(2, 0.5, eps_inf=9), center=0.07), {"orders": 3}),
    "turned magnets": (SQUARE, fr.Ellipse((0.1, 0.17), eps=FERRITE, angle_deg=45, center=(0.05, 0)), {"orders": 2}),
    "metal bars": (SQUARE, fr.Rectangle((0.1, 0.2), eps=-14 + 1j), {"orders": 5}),
    "metal discs": (SQUARE, fr.Circle(0.1, eps=-14 + 1j), {"harmonics": 49}),
}


@pytest.mark.filterwarnings("ignore::fastrwa.errors.AccuracyWarning")
@pytest.mark.parametrize("name", CASES)
def test_sectors_absorb_as_the_whole_does(name):
    lattice, shape, truncation = CASES[name]
    stack = fr.Stack(lattice, [FILM, fr.Layer(0.05, 1.0, [shape]), FILM], substrate=2.25)
    solver, plain = (fr.Solver(stack, **truncation, disable=off) for off in ((), ("mirrors", "polarization_split")))
    along = 45 if "turned" in name else 0
    assert frame_of(solver.engine, np.array([7.0 + 0j]), np.zeros((1, 2))).mirrors
    for polarization, points in (
        ((1, 0.5 + 0.3j), {"theta_deg": 0, "phi_deg": 20}),
        ((1, 0.5 + 0.3j), {"theta_deg": [0, -10], "phi_deg": along, "side": "substrate"}),
        ((1, 0.5), {"theta_deg": 0, "phi_deg": 20, "side": "substrate", "thickness": {0: [[0.0], [0.1]]}}),
    ):
        found, expected = (each.layer_absorptance(polarization, **BAND, **points) for each in (solver, plain))
        np.testing.assert_allclose(found, expected, atol=1e-8)
