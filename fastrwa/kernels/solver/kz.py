"""The branch of k_z, and the frame of s and p."""

import cmath
import math

import numpy as np

from fastrwa.kernels.backend.compile import kernel, step


@step
def standard_root(kz_squared: complex) -> complex:
    """The root with Re kz > -Im kz: outgoing or decaying at real frequencies."""
    if kz_squared.imag == 0.0:  # the same, several times sooner
        size = math.sqrt(abs(kz_squared.real))
        return complex(size, 0.0) if kz_squared.real >= 0.0 else complex(0.0, size)
    root = cmath.sqrt(kz_squared)
    return root if root.real > -root.imag else -root


@kernel
def standard_roots(kz_squared: np.ndarray) -> np.ndarray:
    """`standard_root` of each entry of a vector."""
    roots = np.empty(kz_squared.size, np.complex128)
    for i in range(roots.size):
        roots[i] = standard_root(kz_squared[i])
    return roots


@step
def polar(x: float, y: float) -> tuple[float, float, float]:
    """Length and direction of a lateral wavevector; a zero vector points along x."""
    length = math.hypot(x, y)
    return (length, x / length, y / length) if length > 0.0 else (0.0, 1.0, 0.0)
