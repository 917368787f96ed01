"""A patterned core closed by the uniform layers and claddings around it, which may hold dipoles.

At the core's surface, e = a + b and h = r·(b - a), with h = (Hy, -Hx) counted outward and a fixed admittance r.
Whatever lies outside returns a = Γ·b + t, where t is the wave of a dipole that it holds.
The core's waves are Cartesian, along (y, x), and those outside it are p and s waves.
"""

from typing import Any, NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.elimination import solve_rows
from fastrwa.kernels.backend.scalars import scaled
from fastrwa.kernels.backend.simd import address, combine, moved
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
def _fill_system(response: Any, ends: Termination, point: int, system: np.ndarray) -> None:
    """With a = Γ·b + t: a row of Γ·S - 1 for each wave b, and then the outputs for b = 0 of each input that is left."""
    total, ports, count, out = len(system), ends.direction.shape[2], ends.source.shape[3], address(system)
    stride = system.shape[1]
    for j in range(2 * ports, total):
        combine((moved(out, j * stride), total, (1.0,), (moved(response, j * total),)))
    for port in range(ports):
        cos, sin = ends.direction[point, 0, port], ends.direction[point, 1, port]
        of_p, of_s = ends.reflection[point, 0, port], ends.reflection[point, 1, port]
        yy, xx = scaled(sin * sin, of_p) + scaled(cos * cos, of_s), scaled(cos * cos, of_p) + scaled(sin * sin, of_s)
        xy, y, x = scaled(sin * cos, of_p - of_s), 2 * port, 2 * port + 1
        rows = (moved(response, y * total), moved(response, x * total))
        combine((moved(out, y * stride), total, (yy, xy), rows))
        combine((moved(out, x * stride), total, (xy, xx), rows))
        system[y, y] -= 1.0
        system[x, x] -= 1.0
        for j in range(count):
            p, s = ends.source[point, 0, port, j], ends.source[point, 1, port, j]
            row = moved(out, (total - count + j) * stride)
            combine((row, total, (1.0, sin * p + cos * s, cos * p - sin * s), (row, rows[0], rows[1])))


@inner_step
def _read(system: np.ndarray, ends: Termination, point: int, rest: np.ndarray, waves: np.ndarray) -> None:
    """From -b for each input that is left: its outputs, the powers of dipoles outside the core, and cladding waves."""
    left, count, ports = rest.shape[1], ends.source.shape[3], ends.direction.shape[2]
    for j in range(left):
        row = 2 * ports + j
        for i in range(left):
            total = system[row, 2 * ports + i]
            for wave in range(2 * ports):
                total -= system[row, wave] * system[wave, 2 * ports + i]
            rest[point, j, i] = total
        for port in range(ports):
            cos, sin = ends.direction[point, 0, port], ends.direction[point, 1, port]
            y, x = system[row, 2 * port], system[row, 2 * port + 1]
            for kind in range(2):
                b = scaled(sin, x) - scaled(cos, y) if kind else scaled(-sin, y) - scaled(cos, x)
                waves[point, kind, port, j] = ends.gain[point, kind, port] * b
                for dipole in range(count):
                    rest[point, j, left - count + dipole] += ends.reading[point, kind, port, dipole] * b
                if j >= left - count:
                    waves[point, kind, port, j] += ends.direct[point, kind, port, j - left + count]
    for dipole in range(count):
        rest[point, left - count + dipole, left - count + dipole] += ends.power[point, dipole]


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
    system, pivots = np.empty((total, total), np.complex128), np.empty(size, np.int32)
    for index in range(matrices.shape[0]):
        _fill_system(moved(address(matrices), index * matrices.shape[1]), ends, first + index, system)
        log_det[first + index] = solve_rows(system, size, 0, pivots)
        _read(system, ends, first + index, rest, waves)
