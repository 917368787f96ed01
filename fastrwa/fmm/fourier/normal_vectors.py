"""The direction of a pattern's edges, continued smoothly over the cell.

A normal at the angle t is held as q = exp(2it), which is the same for n and -n and so has no sign to
choose. The gradient g = d/dx + i d/dy of the pattern, blurred to the resolution of the harmonics, gives
q = g² / |g|² wherever there is an edge. The field is the Fourier series that minimises

    mean(|g|² |q - g²/|g|²|²) / mean(|g|²) + (a price on each harmonic that rises with |G|).

That is one linear solve on exact coefficients. No grid is involved, so the field has every symmetry of
the pattern, moves with it, and is a smooth function of its sizes. For stripes it is constant.
"""

import numpy as np

from fastrwa.fmm.fourier.coefficients import Complex, Real
from fastrwa.fmm.harmonics import Harmonics, order_grid
from fastrwa.kernels.solver.toeplitz import fill_toeplitz
from fastrwa.structure import Lattice

# The price of a harmonic of q, against a misfit of 1 along the edges, as a polynomial in r², where r is 1
# at the truncation. The low terms keep the solve well conditioned, so that symmetry holds to rounding; the
# last keeps products with q within the truncation. Tripling one moves the error on cylinders by a tenth.
_PRICE = (0.02, 1.0, 0.0, 30.0)
# A squared gradient below this, in units of the longest G, is the rounding of a uniform layer.
_NO_EDGES = 1e-28
# Imaginary parts below this, in a matrix whose entries are at most about 1, are the rounding of the FFT.
_REAL = 3e-14


def real_if_close(matrix: Complex) -> Complex:
    """A centred, centrosymmetric pattern has real matrices, whose products cost a quarter."""
    return matrix if abs(matrix.imag).max() > _REAL else np.ascontiguousarray(matrix.real)


def toeplitz(tables: Complex, harmonics: Harmonics) -> Complex:
    """(..., 4 N1 + 1, 4 N2 + 1) coefficients to (..., N, N) matrices [g, g'] = table[g - g']."""
    *batch, rows, columns = tables.shape
    offsets = harmonics.orders[:, 0] * columns + harmonics.orders[:, 1]
    flat = np.ascontiguousarray(tables, dtype=complex).reshape(-1, rows * columns)
    return fill_toeplitz(flat, offsets + rows * columns // 2, -offsets).reshape(*batch, len(offsets), len(offsets))


def _relative_radius_squared(harmonics: Harmonics, orders: Real) -> Real:
    """1 on the largest ellipse with the shape of the set of harmonics that fits within its reach."""
    moments = harmonics.orders.T @ harmonics.orders / len(harmonics)
    scale = np.max(np.diag(moments) / (np.array(harmonics.reach) + 0.5) ** 2)
    return scale * np.einsum("...i,ij,...j->...", orders, np.linalg.pinv(moments), orders)


def direction_field(markers: Complex, lattice: Lattice, harmonics: Harmonics) -> Complex:
    """The (N, N) Toeplitz matrix of q, from (K, 4 N1 + 1, 4 N2 + 1) coefficients of real patterns."""
    reach = np.array(harmonics.reach)
    orders = order_grid(*(2 * reach))
    kept = tuple((harmonics.orders + 2 * reach).T)
    radius_squared = _relative_radius_squared(harmonics, orders.astype(float))
    vectors = orders @ lattice.reciprocal @ np.array([1, 1j])
    blur = np.clip(1 - radius_squared, 0, None) ** 2

    # The blurred gradient ends at the reach, so its square fits the table and the FFT does not alias.
    spectrum = 1j * vectors / (abs(vectors).max() or 1.0) * blur * markers
    gradient = np.fft.ifft2(np.fft.ifftshift(spectrum, axes=(1, 2)), norm="forward")
    products = [(gradient.real**2 + gradient.imag**2).sum(axis=0), (gradient**2).sum(axis=0)]
    weight, target = np.fft.fftshift(np.fft.fft2(products, norm="forward"), axes=(1, 2))

    table = np.zeros_like(weight)
    total = weight[tuple(2 * reach)].real
    if total > _NO_EDGES:
        price = np.polynomial.polynomial.polyval(radius_squared[kept], _PRICE) * harmonics.orders.any(axis=1)
        system = toeplitz(weight / total, harmonics) + np.diag(price)
        table[kept] = np.linalg.solve(system, target[kept] / total)
    return toeplitz(table, harmonics)


def split_directions(field: Complex) -> tuple[Complex, Complex]:
    """(2N, 2N) Hermitian matrices that take (Ex, Ey) to its parts across and along the edges.

    Where |q| = 1 they are the two projectors. Their squares add up to 1 exactly, whatever q is, because
    they are the sine and cosine of one matrix, here in Cayley's rational form.
    """
    # With T = tan(pi/8) [[cos 2t, sin 2t], [sin 2t, -cos 2t]], they are (1 - T² ± 2T) / (1 + T²) / sqrt 2.
    # Between Ex + iEy and Ex - iEy, T² is block diagonal, so one inverse of half the size is enough.
    half_tangent, identity = np.tan(np.pi / 8) * field, np.eye(len(field))
    adjoint = half_tangent.conj().T
    minus = np.linalg.inv(identity + adjoint @ half_tangent)
    mixed = half_tangent @ minus
    plus = identity - mixed @ adjoint
    parts = [plus + minus - identity, 1j * (plus - minus), mixed + mixed.conj().T, (mixed - mixed.conj().T) / 1j]
    even, twist, cosine, sine = real_if_close(np.array(parts)) / np.sqrt(2)
    common, odd = np.block([[even, twist], [-twist, even]]), np.block([[cosine, sine], [sine, -cosine]])
    return common + odd, common - odd
