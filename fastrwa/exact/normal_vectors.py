"""The direction of a pattern's edges, continued smoothly over the cell.

A normal at the angle t is held as q = exp(2it), which is the same for n and -n and so has no sign to
choose. The gradient g = d/dx + i d/dy of the pattern, blurred to the resolution of the harmonics, gives
q = g² / |g|² wherever there is an edge. The field is the Fourier series that minimises

    mean(|g|² |q - g²/|g|²|²) / mean(|g|²) + STIFFNESS * (its mean squared slope).

That is one linear solve on exact coefficients. No grid is involved, so the field has every symmetry of
the pattern, moves with it, and is a smooth function of its sizes. For stripes it is constant.
"""

import numpy as np

from fastrwa.exact.coefficients import Complex, Real
from fastrwa.exact.harmonics import Harmonics, order_grid
from fastrwa.kernels.toeplitz import fill_toeplitz
from fastrwa.structure import Lattice

# The price of the highest harmonic in q, against a misfit of 1 along the edges. Errors on cylinders,
# holes and metal discs change little between 0.01 and 0.3.
_STIFFNESS = 0.1
# A squared gradient below this, in units of the longest G, is the rounding of a uniform layer.
_NO_EDGES = 1e-28


def toeplitz(tables: Complex, harmonics: Harmonics) -> Complex:
    """(..., 4 N1 + 1, 4 N2 + 1) coefficients to (..., N, N) matrices [g, g'] = table[g - g']."""
    *batch, rows, columns = tables.shape
    offsets = harmonics.orders[:, 0] * columns + harmonics.orders[:, 1]
    flat = np.ascontiguousarray(tables, dtype=complex).reshape(-1, rows * columns)
    return fill_toeplitz(flat, offsets + rows * columns // 2, -offsets).reshape(
        *batch, len(offsets), len(offsets)
    )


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
        system = toeplitz(weight / total, harmonics) + np.diag(_STIFFNESS * radius_squared[kept])
        table[kept] = np.linalg.solve(system, target[kept] / total)
    return toeplitz(table, harmonics)


def split_directions(field: Complex) -> tuple[Complex, Complex]:
    """(2N, 2N) Hermitian matrices that take (Ex, Ey) to its parts across and along the edges.

    Where |q| = 1 they are the two projectors. Their squares add up to 1 exactly, whatever q is, because
    they are the sine and cosine of one matrix, here in Cayley's rational form.
    """
    cosine, sine = (field + field.conj().T) / 2, (field - field.conj().T) / 2j
    half_tangent = np.tan(np.pi / 8) * np.block([[cosine, sine], [sine, -cosine]])
    # The square of that matrix is block-diagonal in circular polarisations, which halves the inverse.
    scaled, identity = np.tan(np.pi / 8) * field, np.eye(len(field))
    left, right = np.linalg.inv(identity + np.array([scaled @ scaled.conj().T, scaled.conj().T @ scaled]))
    mean, skew = (left + right) / 2, (left - right) / 2j
    inverse = np.block([[mean, -skew], [skew, mean]])
    even, odd = 2 * inverse - np.eye(len(inverse)), 2 * half_tangent @ inverse
    return (even + odd) / np.sqrt(2), (even - odd) / np.sqrt(2)
