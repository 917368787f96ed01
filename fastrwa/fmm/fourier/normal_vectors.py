"""The direction of a pattern's edges, continued smoothly over the cell.

A normal at the angle t is held as q = exp(2it), which is the same for n and -n and so has no sign to
choose. The gradient g = d/dx + i d/dy of the pattern, blurred to the resolution of the harmonics, gives
q = g² / |g|² wherever there is an edge. The field is the Fourier series that minimises

    mean(|g|² |q - g²/|g|²|²) / mean(|g|²) + (a price on each harmonic that rises with |G|).

That is one linear solve on exact coefficients. No grid is involved, so the field has every symmetry of
the pattern, moves with it, and is a smooth function of its sizes. For stripes it is constant.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrwa.fmm.fourier.coefficients import Real
from fastrwa.fmm.fourier.toeplitz import toeplitz, toeplitz_halves
from fastrwa.fmm.harmonics import Harmonics, order_grid
from fastrwa.fmm.tape import Array, from_blocks, invert, matmul, mixed, real_if_close, reshaped, value_of
from fastrwa.kernels.solver.toeplitz import even_directions
from fastrwa.structure import Lattice

# The price of a harmonic of q, against a misfit of 1 along the edges, as a polynomial in r², where r is 1
# at the truncation. The low terms keep the solve well conditioned, so that symmetry holds to rounding; the
# last keeps products with q within the truncation. Tripling one moves the error on cylinders by a tenth.
_PRICE = (0.02, 1.0, 0.0, 30.0)
# A squared gradient below this, in units of the longest G, is the rounding of a uniform layer.
_NO_EDGES = 1e-28
# Imaginary parts below this, in a matrix whose entries are at most about 1, are the rounding of the transforms.
REAL = 3e-14
_TANGENT = np.tan(np.pi / 8)


class _Table(NamedTuple):
    """What the field takes from the lattice and the truncation, over a table of (4 N1 + 1, 4 N2 + 1) coefficients."""

    slopes: np.ndarray  # (2, 4 N1 + 1, 4 N2 + 1): they give the blurred g and its conjugate
    # For each axis, the matrix of exp(i·order·x) at as many x as there are orders, and then its inverse. At these
    # sizes, which are often primes, a product with it is quicker than an FFT.
    waves: list[np.ndarray]
    back: list[np.ndarray]
    unknowns: np.ndarray  # (n,), the places in a table of the harmonics that are solved for
    price: Real  # (n, n), diagonal
    spread: np.ndarray  # (T,), the unknown at each place of a table
    is_kept: np.ndarray  # (T,), whether there is one


@functools.lru_cache(maxsize=16)
def _table_for(lattice: Lattice, harmonics: Harmonics, in_halves: bool) -> _Table:
    kept, reach = harmonics.orders, np.array(harmonics.reach)
    moments = kept.T @ kept / len(kept)
    # The square of the radius is 1 on the largest ellipse with the shape of the set of harmonics within its reach.
    metric = np.max(np.diag(moments) / (reach + 0.5) ** 2) * np.linalg.pinv(moments)
    orders = order_grid(*(2 * reach)).astype(float)
    in_table, of_kept = (np.einsum("...i,ij,...j->...", each, metric, each) for each in (orders, kept))
    price = np.polynomial.polynomial.polyval(of_kept, _PRICE) * kept.any(axis=1)
    vectors, blur = orders @ (lattice.reciprocal @ np.array([1, 1j])), np.clip(1 - in_table, 0, None) ** 2
    slopes = 1j * blur / (abs(vectors).max() or 1.0) * np.array([vectors, vectors.conj()])
    steps = [np.arange(-2 * n, 2 * n + 1) for n in reach]
    turns = [(np.outer(each, each) + len(each) // 2) % len(each) - len(each) // 2 for each in steps]
    waves = [np.exp(2j * np.pi * each / len(each)) for each in turns]
    first = len(kept) // 2 if in_halves else 0
    unknowns, spread = harmonics.positions[first:], np.full(vectors.size, -1)
    spread[vectors.size - 1 - unknowns] = spread[unknowns] = np.arange(len(unknowns))
    back = [each.conj() / len(each) for each in waves]
    return _Table(slopes, waves, back, unknowns, np.diag(price[first:]), spread % len(unknowns), spread >= 0)


def direction_fields(
    markers: Sequence[Array], lattice: Lattice, harmonics: Harmonics, in_halves: bool = False
) -> tuple[Array, Array]:
    """The (F, N, N) Toeplitz matrices of q and of its conjugate, from the coefficients of real patterns.

    markers: each (F, 4 N1 + 1, 4 N2 + 1). Nothing is conjugated that depends on them, so both results are analytic.
    in_halves: the patterns are even, and the matrices are given as in `centred`.
    """
    slopes, waves, back, unknowns, price, spread, is_kept = _table_for(lattice, harmonics, in_halves)
    # The blurred gradient ends at the reach, so its square fits the table and does not alias.
    moduli: Array = 0
    squares: Array = 0
    for marker in markers:
        gradient = matmul(matmul(waves[0], marker[:, None] * slopes), waves[1])
        moduli, squares = gradient[:, 0] * gradient[:, 1] + moduli, gradient * gradient + squares
    weight, targets = [matmul(matmul(back[0], image), back[1]) for image in (moduli, squares)]

    total = weight[:, weight.shape[1] // 2, weight.shape[2] // 2, None, None]
    has_edges = value_of(total).real > _NO_EDGES
    if not (count := np.count_nonzero(has_edges)):
        nothing = np.zeros((1, *[2] * in_halves, *price.shape), dtype=complex)
        return nothing, nothing
    matrices = toeplitz_halves if in_halves else toeplitz
    if in_halves:
        system = matrices(weight.real, harmonics)[:, 0] + total.real * price
    else:
        system = matrices(weight, harmonics) + total * price
    if count < has_edges.size:  # among patterns that have edges, one with none gets no field
        system, is_kept = system + ~has_edges * np.eye(len(price)), is_kept & has_edges
    series = reshaped(targets, 2, len(spread)).take(unknowns, axis=-1) @ invert(system).mT
    table = series.take(spread, axis=-1) * is_kept
    fields = matrices(reshaped(table, *slopes.shape), harmonics)
    return fields[:, 0], fields[:, 1]


@functools.lru_cache(maxsize=4)
def _diagonal(size: int, value: float) -> np.ndarray:
    return value * np.eye(size, dtype=complex)


def across_and_along(field: Array, conjugate: Array, is_even: bool = False) -> tuple[Array, Array]:
    """The Hermitian matrices (F, 2N, 2N) that take (Ex, Ey) to its parts across and along the edges (7).

    If the first has the blocks xx, xy, yx and yy, the second has yy, -yx, -xy and xx. For |q| = 1 they are projectors.
    Their squares add up to 1 exactly, whatever q is, because they are the sine and cosine of one matrix, here in
    Cayley's rational form. is_even: the pattern is its own image through the origin, which makes them real.
    """
    # With T = tan(pi/8) [[cos 2t, sin 2t], [sin 2t, -cos 2t]], they are (1 - T² ± 2T) / (1 + T²) / sqrt 2.
    # Between Ex + iEy and Ex - iEy, T² is block diagonal, so one inverse of half the size is enough.
    size = field.shape[-1]
    minus = invert(matmul(conjugate, field) + _diagonal(size, _TANGENT**-2))  # a block of tan²(pi/8)/(1 + T²)
    up = matmul(field, minus)
    if is_even:  # the first two of the circular blocks below are then the conjugates of the last two
        both = even_directions(minus.reshape(-1, size, size), up.reshape(-1, size, size), _TANGENT)
        return tuple(both.reshape(2, *field.shape[:-2], 2 * size, 2 * size))
    down, half = matmul(minus, conjugate), _diagonal(size, 0.5)
    circular = [half - matmul(up, conjugate), up * (1 / _TANGENT), down * (1 / _TANGENT), minus * _TANGENT**-2 - half]
    cartesian = np.array([[1, 1, 1, 1], [1j, -1j, 1j, -1j], [-1j, -1j, 1j, 1j], [1, -1, -1, 1]]) / np.sqrt(2)
    blocks = [real_if_close(block, REAL) for block in mixed(cartesian, circular)]
    return from_blocks(blocks), from_blocks(blocks[::-1], (1, -1, -1, 1))
