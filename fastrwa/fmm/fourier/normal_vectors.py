"""The direction of a pattern's edges, continued smoothly over the cell.

A normal at the angle t is held as q = exp(2it), which is the same for n and -n and so has no sign to
choose. The gradient g = d/dx + i d/dy of the pattern, blurred to the resolution of the harmonics, gives
q = g² / |g|² wherever there is an edge. The field is the Fourier series that minimises

    mean(|g|² |q - g²/|g|²|²) / mean(|g|²) + (a price on each harmonic that rises with |G|).

That is one linear solve on exact coefficients. No grid is involved, so the field has every symmetry of
the pattern, moves with it, and is a smooth function of its sizes. For stripes it is constant.
"""

from collections.abc import Sequence

import numpy as np

from fastrwa.fmm.fourier.coefficients import Real
from fastrwa.fmm.fourier.toeplitz import table_positions, toeplitz
from fastrwa.fmm.harmonics import Harmonics, order_grid
from fastrwa.fmm.tape import Array, invert, linear, matmul, mixed, real_if_close, reshaped, value_of
from fastrwa.structure import Lattice

# The price of a harmonic of q, against a misfit of 1 along the edges, as a polynomial in r², where r is 1
# at the truncation. The low terms keep the solve well conditioned, so that symmetry holds to rounding; the
# last keeps products with q within the truncation. Tripling one moves the error on cylinders by a tenth.
_PRICE = (0.02, 1.0, 0.0, 30.0)
# A squared gradient below this, in units of the longest G, is the rounding of a uniform layer.
_NO_EDGES = 1e-28
# Imaginary parts below this, in a matrix whose entries are at most about 1, are the rounding of the FFT.
REAL = 3e-14
_PLANE = (-2, -1)


def _relative_radius_squared(harmonics: Harmonics, orders: Real) -> Real:
    """1 on the largest ellipse with the shape of the set of harmonics that fits within its reach."""
    moments = harmonics.orders.T @ harmonics.orders / len(harmonics)
    scale = np.max(np.diag(moments) / (np.array(harmonics.reach) + 0.5) ** 2)
    return scale * np.einsum("...i,ij,...j->...", orders, np.linalg.pinv(moments), orders)


def _to_space(table: Array) -> Array:
    return linear(
        table,
        lambda x: np.fft.ifft2(np.fft.ifftshift(x, _PLANE), norm="forward"),
        lambda c: np.fft.fftshift(np.fft.ifft2(c, norm="forward"), _PLANE),
    )


def _to_orders(image: Array) -> Array:
    return linear(
        image,
        lambda x: np.fft.fftshift(np.fft.fft2(x, norm="forward"), _PLANE),
        lambda c: np.fft.fft2(np.fft.ifftshift(c, _PLANE), norm="forward"),
    )


def direction_fields(markers: Sequence[Array], lattice: Lattice, harmonics: Harmonics) -> tuple[Array, Array]:
    """The (1, N, N) Toeplitz matrices of q and of its conjugate, from the coefficients of real patterns.

    markers: each (1, 4 N1 + 1, 4 N2 + 1). Nothing is conjugated that depends on them, so both results are analytic.
    """
    count, kept, orders = len(harmonics), table_positions(harmonics), order_grid(*(2 * np.array(harmonics.reach)))
    radius_squared = _relative_radius_squared(harmonics, orders.astype(float))
    vectors = orders @ lattice.reciprocal @ np.array([1, 1j])
    blur = np.clip(1 - radius_squared, 0, None) ** 2

    # The blurred gradient ends at the reach, so its square fits the table and the FFT does not alias.
    slopes = 1j * blur / (abs(vectors).max() or 1.0) * np.array([vectors, vectors.conj()])
    gradients = [_to_space(marker[:, None] * slopes) for marker in markers]
    weight = _to_orders(sum(g[:, 0] * g[:, 1] for g in gradients))
    targets = reshaped(_to_orders(sum(g * g for g in gradients)), 2, vectors.size).take(kept, axis=-1)

    total = reshaped(weight, vectors.size).take(np.array([[vectors.size // 2]]), axis=-1)
    if not value_of(total).real.item() > _NO_EDGES:
        return np.zeros((1, count, count), dtype=complex), np.zeros((1, count, count), dtype=complex)
    price = np.polynomial.polynomial.polyval(radius_squared.ravel()[kept], _PRICE) * harmonics.orders.any(axis=1)
    series = targets @ invert(toeplitz(weight, harmonics) + total * np.diag(price)).mT
    position = np.full(vectors.size, -1)
    position[kept] = np.arange(count)
    fields = toeplitz(reshaped(series.take(position % count, axis=-1) * (position >= 0), *slopes.shape), harmonics)
    return fields[:, 0], fields[:, 1]


def across_edges(field: Array, conjugate: Array) -> list[Array]:
    """The blocks xx, xy, yx and yy of the Hermitian matrix that takes (Ex, Ey) to its part across the edges (7).

    The one for the part along them has the blocks yy, -yx, -xy and xx. Where |q| = 1 they are the two projectors.
    Their squares add up to 1 exactly, whatever q is, because they are the sine and cosine of one matrix, here in
    Cayley's rational form.
    """
    # With T = tan(pi/8) [[cos 2t, sin 2t], [sin 2t, -cos 2t]], they are (1 - T² ± 2T) / (1 + T²) / sqrt 2.
    # Between Ex + iEy and Ex - iEy, T² is block diagonal, so one inverse of half the size is enough.
    raising, lowering, identity = np.tan(np.pi / 8) * field, np.tan(np.pi / 8) * conjugate, np.eye(field.shape[-1])
    minus = invert(identity + matmul(lowering, raising))
    up, down = matmul(raising, minus), matmul(minus, lowering)
    circular = [0.5 * identity - matmul(up, lowering), up, down, minus - 0.5 * identity]
    cartesian = np.array([[1, 1, 1, 1], [1j, -1j, 1j, -1j], [-1j, -1j, 1j, 1j], [1, -1, -1, 1]]) / np.sqrt(2)
    return [real_if_close(block, REAL) for block in mixed(cartesian, circular)]
