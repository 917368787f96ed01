"""The NumPy method against the compiled route, which shares no algebra with it, and against closed forms."""

import dataclasses

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.exact.general import GeneralEngine
from fastrwa.fmm.basis import flux
from fastrwa.fmm.equations import FourierMatrices
from fastrwa.fmm.layer import patterned_layer
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.solver.cladding import FLIPPED, REFERENCE, STANDARD
from tests.structures import lamellar, random_stack

METHODS = ["series", "compiled", "eigenvectors"]
K0, K = np.array([4.0, 5.0 - 0.1j, 6.5]), np.array([[0.0, 0.0], [0.7, -0.4], [2.0, 0.0]])


def solver_of(seed):
    stack = random_stack(np.random.default_rng(seed), line=seed % 2 == 1, lossy=seed % 3 == 0)
    magnetic = fr.Layer(0.2, 2.0, [fr.Stripe(0.3, eps=fr.Material(3.0, mu=1.5))] if seed % 2 else [])
    layers = [*stack.layers, fr.Repeat([magnetic, fr.Layer(0.1, 3.0)], 3), fr.Repeat([magnetic], 0)]
    return fr.Solver(dataclasses.replace(stack, layers=layers), (4, 0) if seed % 2 else (1, 1), threads=1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cartesian", [False, True])
def test_ports_of_every_kind_match_the_compiled_route(seed, method, cartesian):
    solver = solver_of(seed)
    ports = Ports.of([0, 1, 1, 0, 1], [4, 4, 3, 5, 5], 4, [STANDARD, REFERENCE, FLIPPED, REFERENCE, STANDARD], 1.7)
    options = {"cartesian": cartesian, "azimuth": np.full(3, 0.6 + 0.8j)}
    expected = solver.engine.scatter(K0, K, ports, **options)
    found = GeneralEngine(solver.discretization, method).scatter(K0, K, ports, **options)
    assert found.matrix == pytest.approx(expected.matrix, abs=1e-10)
    assert found.admittance == pytest.approx(expected.admittance, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_the_determinant_is_that_of_the_closed_form_for_a_film(method):
    """In air at normal incidence it is (cos φ - i(n + 1/n)/2·sin φ)², once for s and once for p."""
    film = fr.Layer(3.0, fr.Material.tensor(xx=4.0, yy=4.0, zz=2.0))
    solver = fr.Solver(fr.Stack(fr.Lattice.square(1.0), [film]))
    found = GeneralEngine(solver.discretization, method).scatter(K0, 0 * K, Ports.of([0], [0], 1), determinant=True)
    ratio = np.exp(found.log_det) / (np.cos(6 * K0) - 1.25j * np.sin(6 * K0)) ** 2
    assert ratio == pytest.approx(ratio[0], rel=1e-10)


@pytest.mark.parametrize("method", ["series", "eigenvectors"])
def test_a_tilted_slab_matches_reticolo_and_pyelli(method):
    """Rows are outgoing p and s. Which cross term is which was checked by plane waves, with z toward the substrate."""
    eps = np.array([[2.116, 0, 0.7165], [0, 1.3995, 0], [0.7165, 0, 2.116]])
    row, column = eps[2, :2] / eps[2, 2], eps[:2, 2] / eps[2, 2]
    blocks = np.array([*(eps[:2, :2] - np.outer(eps[:2, 2], row)).ravel(), 1 / eps[2, 2], *column, *row], dtype=complex)
    k0, phi = np.array([4 * np.pi]), np.radians(40)
    solver = fr.Solver(fr.Stack(fr.Lattice.square(1.0), [], 1.9**2, 1.433**2))
    at = solver.discretization.at(k0, 0.95 * k0 * np.array([[np.cos(phi), np.sin(phi)]]))
    slab = patterned_layer(at.basis, FourierMatrices(blocks.reshape(1, 9, 1, 1)), 0.5, method, False)
    solution = at.cascade(slabs=[slab]).illuminate(np.eye(2)[None], None)
    power = at.cladding(0).admittance[0].real
    reflectance = np.abs(solution.outgoing[0][0]) ** 2 * power[:, None] / power
    assert reflectance == pytest.approx(np.array([[0.006092107, 0.027475379], [0.003810753, 0.231835882]]), abs=1e-9)
    assert flux(solution.planes[0]) == pytest.approx(flux(solution.planes[1]), abs=1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("k0", [1e-4, 1e-5j])
def test_waves_far_beyond_the_light_line_follow_fresnel(method, k0):
    eps, k = 3.0 + 1.0j, np.array([[3.0, 4.0]])
    solver = fr.Solver(lamellar(1.0, 0.3, 0.4, eps, eps), 2)
    layers = [fr.Layer(0.3, eps, [fr.Stripe(0.0, eps=1.0)])]
    at = solver.discretization.at(np.array([k0]), k, method=method)
    vacuum = solver.stack.cover_material
    outside, inside = (at.cladding(side).admittance[0] for side in (0, 1))
    expected = np.diag((outside - inside) / (outside + inside))
    assert at.reflection(1, layers, vacuum)[0] == pytest.approx(expected, abs=1e-10)
    assert at.between(vacuum, layers, solver.stack.substrate_material).r_top[0] == pytest.approx(expected, abs=1e-10)
