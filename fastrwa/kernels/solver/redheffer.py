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
from fastrwa.kernels.solver.chain import finish
from fastrwa.kernels.solver.cladding import V_E, V_U, to_true_amplitudes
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


@kernel
def shifted(block: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """The block of the same layers, moved along themselves. phases: (n,), see `stack.shift_phases`."""
    out = np.empty_like(block)
    for part in range(4):
        for i in range(len(phases)):
            incoming = phases[i].conjugate()
            for j in range(len(phases)):
                out[part, i, j] = incoming * block[part, i, j] * phases[j]
    return out


@kernel
def close(block: np.ndarray, ends: np.ndarray, ports: np.ndarray, matrix: np.ndarray) -> complex:
    """Put a block between its claddings and fill matrix (ports, inputs). Returns what this adds to its logarithm.

    The system is that of `chain`, with the block's incoming waves for unknowns.
    """
    size, (count, inputs) = block.shape[1], matrix.shape
    system = np.zeros((2 * size + inputs, 2 * size + count), np.complex128)
    for source in range(2):
        for i in range(size):
            row = system[source * size + i]
            for side in range(2):
                waves, sign = block[2 * source + side, i], 1j if side else -1j
                for j in range(size):
                    own = 1.0 if side == source and i == j else 0.0
                    e, u = own + waves[j], sign * (own - waves[j])
                    row[side * size + j] = ends[side, j, V_E] * u - ends[side, j, V_U] * e
            for port in range(count):
                side, j = ports[port, 0], ports[port, 1]
                own, wave = 1.0 if side == source and i == j else 0.0, block[2 * source + side, i, j]
                e, u = own + wave, (1j if side else -1j) * (own - wave)
                row[2 * size + ports[port, 3]] = ends[side, j, V_E].conjugate() * e + ends[side, j, V_U].conjugate() * u
    for port in range(inputs):
        system[2 * size + port, ports[port, 0] * size + ports[port, 1]] = -1.0
    logarithm = finish(system, ends, ports, system[:0], np.empty(2 * size + count, np.int32), matrix)
    to_true_amplitudes(ends, ports, matrix)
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
