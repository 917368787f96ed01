"""Redheffer's combination of scattering matrices, in a basis of waves of unit admittance.

That basis is passive, so every matrix of a passive layer stays bounded however thick it is.
A block is (4, n, n), acting on row vectors: reflection and transmission of a wave from above, then
transmission and reflection of a wave from below. Its logarithm is that of the determinant of its
boundary conditions with no incoming wave, which vanishes at its poles.
"""

import numpy as np

from fastrwa.kernels.backend.compile import kernel, step
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.products import multiply
from fastrwa.kernels.solver.layer import E_EVEN, E_ODD, U_EVEN, U_ODD

R_TOP, T_DOWN, T_UP, R_BOTTOM = range(4)


@kernel
def block_from_faces(faces: np.ndarray, block: np.ndarray) -> complex:
    """The block of a layer whose even and odd solutions are `faces`. Returns its logarithm."""
    size = faces.shape[1]
    pivots, incoming = np.empty(size, np.int32), np.empty((size, size), np.complex128)
    logarithm = 0.0j
    for of_e, of_u, out in ((E_EVEN, U_EVEN, R_TOP), (E_ODD, U_ODD, T_DOWN)):
        for i in range(size):
            for j in range(size):
                incoming[i, j] = faces[of_e, i, j] - 1j * faces[of_u, i, j]
                block[T_UP, i, j] = faces[of_e, i, j] + 1j * faces[of_u, i, j]
        logarithm += invert(incoming, block[R_BOTTOM], pivots)
        multiply(0.5, incoming, block[T_UP], 0.0, block[out])
    for i in range(size):
        for j in range(size):
            even, odd = block[R_TOP, i, j], block[T_DOWN, i, j]
            block[R_TOP, i, j] = block[R_BOTTOM, i, j] = even + odd
            block[T_DOWN, i, j] = block[T_UP, i, j] = even - odd
    return logarithm


@step
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    values, target = source.ravel(), out.ravel()
    for i in range(target.size):
        target[i] = values[i]


@kernel
def star(upper: np.ndarray, lower: np.ndarray, mirrored: bool, out: np.ndarray) -> complex:
    """The block of `upper` on `lower`. Returns what this adds to the sum of their logarithms.

    mirrored: the result looks the same from both sides, which halves the work.
    """
    size = upper.shape[1]
    pivots, work = np.empty(size, np.int32), np.empty((4, size, size), np.complex128)
    loop, bounce = work[0], work[1]
    multiply(-1.0, lower[R_TOP], upper[R_BOTTOM], 0.0, loop)
    for i in range(size):
        loop[i, i] += 1.0
    logarithm = invert(loop, bounce, pivots)
    # The downward wave between the two, for light from above and then for light from below.
    multiply(1.0, upper[T_DOWN], loop, 0.0, work[2])
    if not mirrored:
        multiply(1.0, lower[T_UP], upper[R_BOTTOM], 0.0, bounce)
        multiply(1.0, bounce, loop, 0.0, work[3])
    multiply(1.0, work[2], lower[T_DOWN], 0.0, out[T_DOWN])
    multiply(1.0, work[2], lower[R_TOP], 0.0, bounce)
    _copy(upper[R_TOP], out[R_TOP])
    multiply(1.0, bounce, upper[T_UP], 1.0, out[R_TOP])
    if mirrored:
        _copy(out[R_TOP], out[R_BOTTOM])
        _copy(out[T_DOWN], out[T_UP])
        return logarithm
    _copy(lower[R_BOTTOM], out[R_BOTTOM])
    multiply(1.0, work[3], lower[T_DOWN], 1.0, out[R_BOTTOM])
    _copy(lower[T_UP], bounce)
    multiply(1.0, work[3], lower[R_TOP], 1.0, bounce)
    multiply(1.0, bounce, upper[T_UP], 0.0, out[T_UP])
    return logarithm
