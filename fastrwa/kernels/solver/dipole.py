"""A patterned core closed by the uniform layers and claddings around it, which may hold dipoles.

At the core's surface, e = a + b and h = r·(b - a), with h = (Hy, -Hx) counted outward and a fixed admittance r.
Whatever lies outside returns a = Γ·b + t, where t is the wave of a dipole that it holds.
The core's waves are Cartesian, along (y, x), and those outside it are p and s waves.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel, step
from fastrwa.kernels.backend.elimination import solve_rows
from fastrwa.kernels.backend.products import multiply


class Termination(NamedTuple):
    """What lies outside H harmonics at P points, with m dipoles. The axis of length 2 runs over p and s."""

    direction: np.ndarray  # (P, 2, H): the x and the y of each harmonic's p direction
    reflection: np.ndarray  # (P, 2, H), Γ
    gain: np.ndarray  # (P, 2, H), the cladding's p wave (of H) and s wave (of E) for a unit b
    # If the dipoles are in the core, these have m = 0.
    source: np.ndarray  # (P, 2, H, m), t
    direct: np.ndarray  # (P, 2, H, m), the cladding's waves for b = 0
    reading: np.ndarray  # (P, 2, H, m), the complex power of each dipole for a unit b
    power: np.ndarray  # (P, m), the complex power for b = 0


@step
def _fill_system(response: np.ndarray, ends: Termination, point: int, system: np.ndarray) -> None:
    """a - Γ·S·a - t = 0, with a row for each wave a and then for each input that is left."""
    (total, size), count = system.shape, ends.source.shape[3]
    for port in range(size // 2):
        cos, sin = ends.direction[point, 0, port], ends.direction[point, 1, port]
        of_p, of_s = -ends.reflection[point, 0, port], -ends.reflection[point, 1, port]
        yy, xx = of_p * (sin * sin) + of_s * (cos * cos), of_p * (cos * cos) + of_s * (sin * sin)
        xy, first = (of_p - of_s) * (sin * cos), 2 * port
        for j in range(total):
            y, x = response[j, first], response[j, first + 1]
            system[j, first], system[j, first + 1] = yy * y + xy * x, xy * y + xx * x
        system[first, first] += 1.0
        system[first + 1, first + 1] += 1.0
        for j in range(count):
            p, s = ends.source[point, 0, port, j], ends.source[point, 1, port, j]
            system[total - count + j, first] -= sin * p + cos * s
            system[total - count + j, first + 1] -= cos * p - sin * s


@step
def _read(outputs: np.ndarray, ends: Termination, point: int, rest: np.ndarray, waves: np.ndarray) -> None:
    """From the core's outputs for each input that is left, the powers of dipoles outside it and the cladding waves."""
    left, count, size = len(rest), ends.source.shape[3], outputs.shape[1] - len(rest)
    for j in range(left):
        for i in range(left):
            rest[j, i] = outputs[j, size + i]
        for port in range(size // 2):
            cos, sin = ends.direction[point, 0, port], ends.direction[point, 1, port]
            y, x = outputs[j, 2 * port], outputs[j, 2 * port + 1]
            for kind, b in enumerate((sin * y + cos * x, cos * y - sin * x)):
                waves[kind, port, j] = ends.gain[point, kind, port] * b
                for dipole in range(count):
                    rest[j, left - count + dipole] += ends.reading[point, kind, port, dipole] * b
                if j >= left - count:
                    waves[kind, port, j] += ends.direct[point, kind, port, j - left + count]
    for dipole in range(count):
        rest[left - count + dipole, left - count + dipole] += ends.power[point, dipole]


@kernel
def close(
    matrices: np.ndarray, first: int, ends: Termination, rest: np.ndarray, waves: np.ndarray, log_det: np.ndarray
) -> None:
    """Terminate the leading channels of the responses at the points from `first` on.

    matrices: (any, (n + m)² or more), each by columns, from the waves a and the dipoles to the waves b and the powers.
    rest: (P, left, left), the response of what is left, by columns too. waves: (P, 2, H, left), in the claddings.
    """
    size, left = 2 * ends.direction.shape[2], rest.shape[1]
    total = size + left
    system, outputs = np.empty((total, size), np.complex128), np.empty((left, total), np.complex128)
    pivots = np.empty(size, np.int32)
    for index in range(matrices.shape[0]):
        point, response = first + index, matrices[index, : total * total].reshape((total, total))
        _fill_system(response, ends, point, system)
        log_det[point] = solve_rows(system, size, 0, pivots)
        for j in range(left):
            for i in range(total):
                outputs[j, i] = response[size + j, i]
        multiply(-1.0, system[size:], response[:size], 1.0, outputs)
        _read(outputs, ends, point, rest[point], waves[point])
