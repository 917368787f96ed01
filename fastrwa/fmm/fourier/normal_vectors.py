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
from fastrwa.fmm.tape import Array, invert, matmul, mixed, real_if_close, reshaped, value_of
from fastrwa.structure import Lattice

# The price of a harmonic of q, against a misfit of 1 along the edges, as a polynomial in r², where r is 1
# at the truncation. The low terms keep the solve well conditioned, so that symmetry holds to rounding; the
# last keeps products with q within the truncation. Tripling one moves the error on cylinders by a tenth.
_PRICE = (0.02, 1.0, 0.0, 30.0)
# A squared gradient below this, in units of the longest G, is the rounding of a uniform layer.
_NO_EDGES = 1e-28
# Imaginary parts below this, in a matrix whose entries are at most about 1, are the rounding of the transforms.
REAL = 3e-14


class _Table(NamedTuple):
    """What the field takes from the truncation alone, over a table of (4 N1 + 1, 4 N2 + 1) coefficients."""

    orders: Real  # (4 N1 + 1, 4 N2 + 1, 2)
    blur: Real
    price: Real  # (N,), of each harmonic that is kept
    # For each axis, the matrix of exp(i·order·x) at as many x as there are orders. At these sizes, which are often
    # primes, a product with it is quicker than an FFT.
    waves: list[np.ndarray]


@functools.lru_cache(maxsize=16)
def _table_for(kept: bytes) -> _Table:
    harmonics = np.frombuffer(kept, dtype=np.int64).reshape(-1, 2)
    reach, moments = harmonics.max(axis=0), harmonics.T @ harmonics / len(harmonics)
    # The square of the radius is 1 on the largest ellipse with the shape of the set of harmonics within its reach.
    metric = np.max(np.diag(moments) / (reach + 0.5) ** 2) * np.linalg.pinv(moments)
    orders = order_grid(*(2 * reach)).astype(float)
    in_table, of_kept = (np.einsum("...i,ij,...j->...", each, metric, each) for each in (orders, harmonics))
    price = np.polynomial.polynomial.polyval(of_kept, _PRICE) * harmonics.any(axis=1)
    steps = [np.arange(-2 * n, 2 * n + 1) for n in reach]
    turns = [(np.outer(each, each) + len(each) // 2) % len(each) - len(each) // 2 for each in steps]
    waves = [np.exp(2j * np.pi * each / len(each)) for each in turns]
    return _Table(orders, np.clip(1 - in_table, 0, None) ** 2, price, waves)


def direction_fields(
    markers: Sequence[Array], lattice: Lattice, harmonics: Harmonics, in_halves: bool = False
) -> tuple[Array, Array]:
    """The (F, N, N) Toeplitz matrices of q and of its conjugate, from the coefficients of real patterns.

    markers: each (F, 4 N1 + 1, 4 N2 + 1). Nothing is conjugated that depends on them, so both results are analytic.
    in_halves: the patterns are even, and the matrices are given as in `centred`.
    """
    orders, blur, price, (first, second) = _table_for(harmonics.orders.tobytes())
    vectors = orders @ (lattice.reciprocal @ np.array([1, 1j]))

    def to_orders(image: Array) -> Array:
        return matmul(matmul(first.conj() / vectors.size, image), second.conj())

    # The blurred gradient ends at the reach, so its square fits the table and does not alias.
    slopes = 1j * blur / (abs(vectors).max() or 1.0) * np.array([vectors, vectors.conj()])
    gradients = [matmul(matmul(first, marker[:, None] * slopes), second) for marker in markers]
    weight = to_orders(sum(g[:, 0] * g[:, 1] for g in gradients))
    unknowns = slice(len(harmonics) // 2 if in_halves else 0, None)
    kept = harmonics.positions[unknowns]
    targets = reshaped(to_orders(sum(g * g for g in gradients)), 2, vectors.size).take(kept, axis=-1)

    total = reshaped(weight, vectors.size).take(np.array([[vectors.size // 2]]), axis=-1)
    has_edges = value_of(total).real > _NO_EDGES
    if not np.count_nonzero(has_edges):
        nothing = np.zeros((1, *[2] * in_halves, len(kept), len(kept)), dtype=complex)
        return nothing, nothing
    matrices = toeplitz_halves if in_halves else toeplitz
    misfit = matrices(value_of(weight).real, harmonics)[:, 0] if in_halves else matrices(weight, harmonics)
    series = (
        targets
        @ invert(
            misfit + (total.real if in_halves else total) * np.diag(price[unknowns]) + ~has_edges * np.eye(len(kept))
        ).mT
    )
    position = np.full(vectors.size, -1)
    position[vectors.size - 1 - kept] = position[kept] = np.arange(len(kept))
    table = series.take(position % len(kept), axis=-1) * ((position >= 0) & has_edges)
    fields = matrices(reshaped(table, *slopes.shape), harmonics)
    return fields[:, 0], fields[:, 1]


def across_edges(field: Array, conjugate: Array, is_even: bool = False) -> list[Array]:
    """The blocks xx, xy, yx and yy of the Hermitian matrix that takes (Ex, Ey) to its part across the edges (7).

    The one for the part along them has the blocks yy, -yx, -xy and xx. Where |q| = 1 they are the two projectors.
    Their squares add up to 1 exactly, whatever q is, because they are the sine and cosine of one matrix, here in
    Cayley's rational form. is_even: the pattern is its own image through the origin, which makes them real.
    """
    # With T = tan(pi/8) [[cos 2t, sin 2t], [sin 2t, -cos 2t]], they are (1 - T² ± 2T) / (1 + T²) / sqrt 2.
    # Between Ex + iEy and Ex - iEy, T² is block diagonal, so one inverse of half the size is enough.
    raising, lowering, identity = np.tan(np.pi / 8) * field, np.tan(np.pi / 8) * conjugate, np.eye(field.shape[-1])
    minus = invert(identity + matmul(lowering, raising))
    up = matmul(raising, minus)
    if is_even:  # the first two of the circular blocks below are then the conjugates of the last two
        diagonal, up = np.sqrt(2) * (minus - 0.5 * identity), np.sqrt(2) * up
        return [diagonal.real + up.real, up.imag + diagonal.imag, up.imag - diagonal.imag, diagonal.real - up.real]
    down = matmul(minus, lowering)
    circular = [0.5 * identity - matmul(up, lowering), up, down, minus - 0.5 * identity]
    cartesian = np.array([[1, 1, 1, 1], [1j, -1j, 1j, -1j], [-1j, -1j, 1j, 1j], [1, -1, -1, 1]]) / np.sqrt(2)
    return [real_if_close(block, REAL) for block in mixed(cartesian, circular)]
