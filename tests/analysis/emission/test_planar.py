import numpy as np
import pytest

import fastrwa as fr
from tests.analysis.emission.references import sommerfeld

LATTICES = [fr.Lattice.square(0.3), fr.Lattice.line(5.0), fr.Lattice.hexagonal(0.01), fr.Lattice((1, 0.2), (3.3, 1))]


def planar(layers, lattice=LATTICES[0], **claddings):
    return fr.Solver(fr.Stack(lattice, layers, **claddings))


def both(solver, wavelength, z, tol=1e-6):
    return [
        fr.purcell_factor(solver, wavelength=wavelength, position=(0.1, 0.2, z), orientation=o, tol=tol) for o in "xz"
    ]


@pytest.mark.parametrize("z", [-0.1, 0.0, 0.1, 0.5])
@pytest.mark.parametrize("medium", [2.0, fr.Material(3.0, mu=1.5)])
def test_uniform_medium_gives_one(medium, z):
    solver = planar([fr.Layer(0.2, medium)], cover=medium, substrate=medium)
    result = fr.purcell_factor(solver, wavelength=0.6, position=(0, 0, z), orientation=(1, 1j, 2))
    assert [result.value, result.up, result.down] == pytest.approx([1, 0.5, 0.5], abs=1e-6)


@pytest.mark.parametrize("height", [0.002, 0.05, 10.0])
@pytest.mark.parametrize("eps", [-10 + 1j, -10.0, -1.2 + 1e-3j, 12.0])
def test_half_space_matches_sommerfeld(eps, height):
    expected = sommerfeld(0.6, [(1, 0)], [(1, height), (eps, 0)])
    assert np.array(both(planar([], substrate=eps), 0.6, -height)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("lattice", LATTICES)
def test_waveguide_and_metal_match_sommerfeld_on_any_lattice(lattice):
    film = fr.Layer(0.2, 12.0, [fr.Stripe(0.1, eps=12.0)] if lattice.is_line else [fr.Circle(0.1, eps=12.0)])
    guide = fr.Solver(fr.Stack(lattice, [film], substrate=2.25), orders=1)
    expected = sommerfeld(1.0, [(12, 0.07), (1, 0)], [(12, 0.13), (2.25, 0)])
    assert np.array(both(guide, 1.0, 0.07)) == pytest.approx(expected, rel=1e-6)
    expected = sommerfeld(0.6, [(1, 0)], [(1, 0.01), (-10 + 1j, 0)])
    assert np.array(both(planar([], lattice, substrate=-10 + 1j), 0.6, -0.01)) == pytest.approx(expected, rel=1e-6)
