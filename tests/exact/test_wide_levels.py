"""Thin layers with many harmonics take the wide approximants, and agree with the eigenvectors."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.solver.approximants import LEVELS, TOP_LEVEL
from tests.structures import difference

GYROTROPIC = fr.Material.tensor(xx=9, yy=7, zz=8, xy=0.8j, yx=-0.8j)


def is_wide(solver, k0):
    zeroth = solver.harmonics // 2
    ports = Ports.of([0, 1], [zeroth, zeroth], 1)
    (level,) = solver.engine.scatter(np.array([k0]), np.array([[0.3, 1.0]]), ports, determinant=True).plan.levels
    return level <= TOP_LEVEL and LEVELS[level].is_wide


@pytest.mark.parametrize("eps", [2.0, 12.0, 12 + 1.1j, GYROTROPIC])
@pytest.mark.parametrize("rule", ["li", "laurent"])
@pytest.mark.parametrize("depth", [0.12, 0.22])
def test_wide_approximants_give_the_amplitudes_of_the_plain_route(eps, rule, depth):
    shapes = [fr.Stripe(0.4, eps=eps), fr.Stripe(0.1, center=0.3, eps=1.5)]
    stack = fr.Stack(fr.Lattice.line(1.0), [fr.Layer(depth, 1, shapes)], substrate=2.1)
    fast, plain = (fr.Solver(stack, 14, rule, disable=names) for names in ((), "all"))
    points = {"frequency": [0.3, 0.6, 0.9], "kx": 0.3, "ky": 1.0}
    assert is_wide(fast, 4.0)
    assert difference(fast.spectrum(**points), plain.spectrum(**points)) < 1e-11


@pytest.mark.parametrize(("eps", "k0"), [(12 + 5j, 4.0), (-12.0, 4.0), (12.0, 4.0 - 1j)])
def test_strong_loss_and_metals_keep_to_pade(eps, k0):
    stack = fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.12, 1, [fr.Stripe(0.4, eps=eps)])])
    assert not is_wide(fr.Solver(stack, 14, "li"), k0)
