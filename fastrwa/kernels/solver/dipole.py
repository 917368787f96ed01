"""A patterned core closed by the uniform layers and claddings around it, which may hold dipoles.

At the core's surface, e = a + b and h = r·(b - a), with h = (Hy, -Hx) counted outward and a fixed admittance r.
Whatever lies outside returns a = Γ·b + t, where t is the wave of a dipole that it holds.
The core's waves are Cartesian, along (y, x), and those outside it are p and s waves.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.elimination import solve_rows
from fastrwa.kernels.backend.products import multiply
from fastrwa.kernels.backend.scalars import scaled
from fastrwa.kernels.backend.uncounted import inner_step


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


@inner_step
def reflection_at(ends: Termination, point: int, port: int) -> tuple[complex, complex, complex]:
    """Γ along the axes: yy, xy and xx."""
    cos, sin = ends.direction[point, 0, port], ends.direction[point, 1, port]
    of_p, of_s = ends.reflection[point, 0, port], ends.reflection[point, 1, port]
    yy, xx = scaled(sin * sin, of_p) + scaled(cos * cos, of_s), scaled(cos * cos, of_p) + scaled(sin * sin, of_s)
    return yy, scaled(sin * cos, of_p - of_s), xx


@inner_step
def source_at(ends: Termination, point: int, port: int, dipole: int) -> tuple[complex, complex]:
    """t along y and x."""
    cos, sin = ends.direction[point, 0, port], ends.direction[point, 1, port]
    p, s = ends.source[point, 0, port, dipole], ends.source[point, 1, port, dipole]
    return scaled(sin, p) + scaled(cos, s), scaled(cos, p) - scaled(sin, s)


@inner_step
def _fill_system(response: np.ndarray, ends: Termination, point: int, system: np.ndarray) -> None:
    """a - Γ·S·a - t = 0, with a row for each wave a and then for each input that is left."""
    (total, size), count = system.shape, ends.source.shape[3]
    for port in range(size // 2):
        (yy, xy, xx), first = reflection_at(ends, point, port), 2 * port
        for j in range(total):
            y, x = -response[j, first], -response[j, first + 1]
            system[j, first], system[j, first + 1] = yy * y + xy * x, xy * y + xx * x
        system[first, first] += 1.0
        system[first + 1, first + 1] += 1.0
        for j in range(count):
            y, x = source_at(ends, point, port, j)
            system[total - count + j, first] -= y
            system[total - count + j, first + 1] -= x


@inner_step
def read_outputs(outputs: np.ndarray, ends: Termination, point: int, rest: np.ndarray, waves: np.ndarray) -> None:
    """From the core's outputs for each input that is left, the powers of dipoles outside it and the cladding waves."""
    left, count, ports = rest.shape[1], ends.source.shape[3], ends.direction.shape[2]
    for j in range(left):
        for i in range(left):
            rest[point, j, i] = outputs[j, 2 * ports + i]
        for port in range(ports):
            cos, sin = ends.direction[point, 0, port], ends.direction[point, 1, port]
            y, x = outputs[j, 2 * port], outputs[j, 2 * port + 1]
            for kind in range(2):
                b = scaled(cos, y) - scaled(sin, x) if kind else scaled(sin, y) + scaled(cos, x)
                waves[point, kind, port, j] = ends.gain[point, kind, port] * b
                for dipole in range(count):
                    rest[point, j, left - count + dipole] += ends.reading[point, kind, port, dipole] * b
                if j >= left - count:
                    waves[point, kind, port, j] += ends.direct[point, kind, port, j - left + count]
    for dipole in range(count):
        rest[point, left - count + dipole, left - count + dipole] += ends.power[point, dipole]


@kernel
def close(matrices: np.ndarray, ends: Termination, rest: np.ndarray, waves: np.ndarray, log_det: np.ndarray) -> None:
    """Terminate the leading channels of the responses at P points.

    matrices: (P, (n + m)²), each by columns, from the waves a and the dipoles to the waves b and the powers.
    rest: (P, left, left), the response of what is left, by columns too. waves: (P, 2, H, left), in the claddings.
    """
    size, left = 2 * ends.direction.shape[2], rest.shape[1]
    total = size + left
    system, outputs = np.empty((total, size), np.complex128), np.empty((left, total), np.complex128)
    pivots = np.empty(size, np.int32)
    for point in range(len(matrices)):
        response = matrices[point].reshape((total, total))
        _fill_system(response, ends, point, system)
        log_det[point] = solve_rows(system, size, 0, pivots)
        for j in range(left):
            for i in range(total):
                outputs[j, i] = response[size + j, i]
        multiply(-1.0, system[size:], response[:size], 1.0, outputs)
        read_outputs(outputs, ends, point, rest, waves)
