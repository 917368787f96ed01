"""The dense algebra against NumPy, at sizes around every tile, strip and panel."""

import numpy as np
import pytest

from fastrwa.kernels.backend.elimination import eliminate, invert, solve_rows
from fastrwa.kernels.backend.products import multiply, multiply_square, transpose
from fastrwa.kernels.backend.threads import blas_threads

SIZES = [*range(1, 30), 35, 41, 63, 65, 130, 261, 390]
both_types = pytest.mark.parametrize("dtype", [float, complex])


def random(rng, dtype, *shape):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def assert_log_det(logarithm, matrix):
    sign, size = np.linalg.slogdet(matrix)
    assert np.exp(logarithm - size) == pytest.approx(sign, abs=1e-9)


@both_types
@pytest.mark.parametrize("keep", [0.0, 1.0, -0.5])
def test_a_product_fills_its_slice_and_nothing_else(dtype, keep):
    rng = np.random.default_rng(0)
    for columns in SIZES:
        rows, inner = rng.choice([0, *SIZES], 2)
        left, right = random(rng, dtype, rows, inner + 2)[:, 2:], random(rng, dtype, inner, columns + 2)[:, 2:]
        out = random(rng, dtype, rows + 2, columns + 9)
        expected = out.copy()
        expected[1:-1, 1:-8] = 0.7 * left @ right + keep * out[1:-1, 1:-8]
        multiply(0.7, left, right, keep, out[1:-1, 1:-8])
        np.testing.assert_allclose(out, expected, atol=1e-12)


@both_types
@pytest.mark.parametrize("threads", [1, 2])
def test_a_symmetric_product_is_whole(dtype, threads):
    rng = np.random.default_rng(1)
    for size in SIZES:
        left, out = random(rng, dtype, size, size), np.full((size, size), np.nan, dtype)
        with blas_threads(threads):
            multiply_square(2.0, left, left.T.copy(), 0.0, True, out)
        np.testing.assert_allclose(out, 2 * left @ left.T, atol=1e-11)


@both_types
def test_a_transpose_fills_its_slice_and_nothing_else(dtype):
    rng = np.random.default_rng(6)
    for size in SIZES:
        source, out = random(rng, dtype, size, size + 1)[:, 1:], random(rng, dtype, size + 1, size + 9)
        expected = out.copy()
        expected[:-1, :-9] = source.T
        transpose(source, False, out[:-1, :-9])
        assert (out == expected).all()


def test_a_complex_product_of_real_matrices_is_exactly_real():
    left, right, out = np.random.default_rng(7).normal(size=(3, 70, 70)).astype(complex)
    multiply(1.0, left, right, 1.0, out)
    assert not out.imag.any()


@both_types
def test_the_inverse_of_a_matrix_with_a_zero_diagonal(dtype):
    rng = np.random.default_rng(2)
    for size in SIZES[1:]:
        matrix = random(rng, dtype, size, size) * (1 - np.eye(size))
        inverse = matrix.copy()
        assert_log_det(invert(inverse, np.empty_like(matrix), np.empty(size, np.int32)), matrix)
        np.testing.assert_allclose(inverse @ matrix, np.eye(size), atol=1e-10)


@both_types
def test_elimination_leaves_the_schur_complement(dtype):
    rng = np.random.default_rng(3)
    for size in SIZES:
        system = random(rng, dtype, size + 3, size + 2)
        block = system[:size, :size].copy()
        expected = system[size:, size:] - system[size:, :size] @ np.linalg.solve(block, system[:size, size:])
        assert_log_det(eliminate(system, size, size, size + 2, np.empty(size, np.int32)), block)
        np.testing.assert_allclose(system[size:, size:], expected, atol=1e-9)


@both_types
def test_a_singular_matrix_has_no_finite_inverse(dtype):
    matrix = np.ones((6, 6), dtype)
    invert(matrix, np.empty_like(matrix), np.empty(6, np.int32))
    assert not np.isfinite(matrix).all()


@both_types
def test_solved_rows_times_the_matrix_are_the_rows_given(dtype):
    rng = np.random.default_rng(4)
    for size in SIZES:
        system = random(rng, dtype, size + rng.choice([1, 2, 35]), size + 2)
        before = system.copy()
        assert_log_det(solve_rows(system, size, 0, np.empty(size, np.int32)), before[:size, :size])
        np.testing.assert_allclose(system[size:, :size] @ before[:size, :size], before[size:, :size], atol=1e-9)
        assert (system[:, size:] == before[:, size:]).all()


@pytest.mark.parametrize(("half", "apart"), [(1, 1), (5, 2), (16, 16), (41, 31), (41, 41), (150, 70)])
def test_rows_that_touch_one_half_only_are_solved_alike(half, apart):
    size, system = 2 * half, random(np.random.default_rng(5), complex, 2 * half + 2, 2 * half)
    system[:apart, half:] = system[half : half + apart, :half] = 0
    before = system.copy()
    assert_log_det(solve_rows(system, size, apart, np.empty(size, np.int32)), before[:size])
    np.testing.assert_allclose(system[size:] @ before[:size], before[size:], atol=1e-9)
