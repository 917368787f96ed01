"""Formulas that are written twice, for vectors of points or as approximants, against their plain forms."""

import numpy as np
import pytest

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.lanes import in_lanes, product
from fastrwa.kernels.backend.vectors import LANES
from fastrwa.kernels.solver.approximants import COEFFICIENTS, LEVELS
from fastrwa.kernels.solver.cladding import COVER, END_ENTRIES, STANDARD, V_E, V_U, fill_ends
from fastrwa.kernels.solver.kz import standard_roots
from fastrwa.kernels.surrogate import ports, surroundings

GROUPS = 16


def into_lanes(*columns):
    """(groups, vectors, LANES): a vector for each real column, and two for each complex one."""
    parts = [
        part for column in columns for part in ((column.real, column.imag) if np.iscomplexobj(column) else [column])
    ]
    return np.ascontiguousarray(np.reshape(parts, (len(parts), GROUPS, LANES)).swapaxes(0, 1))


def out_of_lanes(vectors):
    """(numbers, points), all complex."""
    return (vectors[:, 0::2] + 1j * vectors[:, 1::2]).swapaxes(0, 1).reshape(-1, GROUPS * LANES)


def evaluated(formula, given, count):
    twin, out = in_lanes(formula), np.empty((GROUPS, 2 * count, LANES))
    kernel(lambda given, out: twin(GROUPS, ((given, given.shape[1]), (out, out.shape[1]))))(given, out)
    return out_of_lanes(out)


def random(rng, *shape):
    return rng.normal(size=(*shape, GROUPS * LANES)) + 1j * rng.normal(size=(*shape, GROUPS * LANES))


def test_the_root_in_lanes_is_the_standard_root():
    rng = np.random.default_rng(0)
    squares = random(rng) * 10.0 ** rng.uniform(-12, 12, GROUPS * LANES)
    squares[:7] = [0, 4, -4, 3j, -4 + 1e-300j, -4 - 1e-300j, -1e-9 - 2j]

    def roots(given, out):
        out.put(0, ports._standard_root(given.complex(0)), ports._standard_root(given.real(0)))

    of_complex, of_real = evaluated(roots, into_lanes(squares), 2)
    np.testing.assert_allclose(of_complex, standard_roots(squares), rtol=1e-15)
    np.testing.assert_allclose(of_real, standard_roots(squares.real + 0j), rtol=1e-15)


def test_blocks_in_lanes_multiply_and_divide_as_numpy_does():
    a, b, c = random(np.random.default_rng(1), 3, 4)

    def formula(given, out):
        out.put(0, product(given.block(0), given.block(8), given.block(16)), given.complex(0).reciprocal())

    found = evaluated(formula, into_lanes(*a, *b, *c), 5)
    np.testing.assert_allclose(
        found[:4], (a.T.reshape(-1, 2, 2) @ b.T.reshape(-1, 2, 2)).reshape(-1, 4).T + c, atol=1e-14
    )
    np.testing.assert_allclose(found[4], 1 / a[0], rtol=1e-15)


@pytest.mark.parametrize("loss", [0.0, 0.7j])
def test_a_port_in_lanes_is_reflected_as_the_solvers_cladding_reflects_it(loss):
    """A wave that ends in the cladding has u/e = i·Y on the cover's side, and is reflected by (Y₀ - Y)/(Y₀ + Y)."""
    k0, eps, mu, reference, kx = 3.0, 2.25 + loss, 1.2 + 0j, 0.8, np.linspace(0.1, 9.0, GROUPS * LANES)
    points = np.zeros((GROUPS, 64, LANES))
    for row, values in ((surroundings.K0, [k0]), (surroundings.MEDIA, [eps.real, eps.imag, mu.real])):
        points[:, row : row + len(values)] = np.array(values)[:, None]
    points[:, surroundings.KX] = kx.reshape(GROUPS, LANES)
    frame, numbers, out = np.zeros(16), np.zeros(ports.PORT_NUMBERS), np.zeros((GROUPS, 6, LANES))
    frame[surroundings.COS], frame[surroundings.REFERENCE] = 1.0, reference
    twin = ports.reflect_lossy if loss else ports.reflect_lossless
    kernel(lambda a, b, c, d: twin(GROUPS, ((a, 64), b, c, 0, (d, 6), 0)))(points, frame, numbers, out)

    size = 2 * len(kx)
    ends, no_layers = np.empty((size, END_ENTRIES), complex), np.tile([1, 0, 0, 1, 0j], (size, 1))
    kinds = np.full(size, STANDARD)
    fill_ends(COVER, np.array([eps, mu]), k0 + 0j, np.tile(kx, 2), len(kx), kinds, np.ones(size), no_layers, ends)
    admittance = -1j * ends[:, V_U] / ends[:, V_E]
    p, s = np.split((reference - admittance) / (reference + admittance), 2)
    np.testing.assert_allclose(out_of_lanes(out), [s, 0 * s, p], atol=1e-13)


@pytest.mark.parametrize("number", range(len(LEVELS)))
def test_each_approximant_is_the_tangent_as_far_as_it_claims(number):
    level, share = LEVELS[number], np.linspace(0.01, 1, 200, dtype=np.longdouble)

    def error(x):
        """Between the directions of (C, S) and of (cos, sin), which stays finite at the tangent's poles."""
        cosine, sine = (np.polynomial.polynomial.polyval(x * x, terms) for terms in COEFFICIENTS[number])
        scale = np.hypot(abs(cosine), abs(x * sine)) * np.hypot(abs(np.cos(x)), abs(np.sin(x)))
        return (abs(x * sine * np.cos(x) - cosine * np.sin(x)) / scale).max()

    assert max(error(1j * level.decaying * share), error(level.propagating * share + 0j)) < 3e-14
    if level.is_wide:  # with mild loss
        turn = np.exp(0.1j)
        assert max(error(1j * turn * level.decaying * share), error(turn * level.propagating * share)) < 2e-13
