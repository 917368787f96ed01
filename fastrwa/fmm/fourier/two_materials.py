"""The Fourier matrices of a dispersive layer of two isotropic materials, with no inverse at each frequency.

If X is the Toeplitz matrix of the second material's region, that of any f is f1 + (f2 - f1) X. They all
share the eigenvectors of X, so an inverse is the reciprocal of the eigenvalues.
"""

from collections.abc import Sequence

import numpy as np

from fastrwa.fmm.fourier.coefficients import Complex
from fastrwa.fmm.fourier.normal_vectors import REAL
from fastrwa.fmm.tape import real_if_close


def _weighted_product(vectors: Complex, weights: Complex) -> Complex:
    """(F, n, n): vectors @ diag(w) @ vectors† for each row w of `weights`."""
    if np.iscomplexobj(vectors):
        return (vectors * weights[:, None]) @ vectors.conj().T
    # Real and imaginary parts side by side, as they lie in memory, make it one real product.
    scaled = np.ascontiguousarray(vectors.T) * weights.astype(complex)[:, :, None]
    return (vectors @ scaled.view(float)).view(complex)


class TwoMaterials:
    """region: X (N, N). directions: the two (1, 2N, 2N) of the normal-vector rule, if that is the rule.

    The methods take the (F, 1) values of the two materials.
    """

    def __init__(self, region: Complex, directions: Sequence[Complex] | None) -> None:
        region = real_if_close(region, REAL)
        self._shares, self._vectors = np.linalg.eigh(region)
        if directions is not None:
            directions = [matrix[0] for matrix in directions]
            across, along = (matrix.reshape(-1, len(region)) for matrix in directions)
            square = directions[0].shape
            self._across = (across @ self._vectors).reshape(square)
            second = (along @ region).reshape(square) @ directions[1]
            self._along = np.array([directions[1] @ directions[1] - second, second], dtype=complex)

    def _reciprocals(self, first: Complex, second: Complex) -> Complex:
        return 1 / (first + (second - first) * self._shares)

    def inverse(self, first: Complex, second: Complex) -> Complex:
        """(F, N, N): [[f]]^-1."""
        return _weighted_product(self._vectors, self._reciprocals(first, second))

    def normal(self, first: Complex, second: Complex) -> Complex:
        """(F, 2N, 2N): across [[1/f]]^-1 across + along [[f]] along."""
        total = _weighted_product(self._across, np.tile(self._reciprocals(1 / first, 1 / second), 2))
        total += np.tensordot(np.hstack([first, second]), self._along, 1)
        return total
