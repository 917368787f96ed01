"""A patterned core closed by the uniform layers and claddings around it, which may hold dipoles.

At the core's surface, e = a + b and h = r·(b - a), with h = (Hy, -Hx) counted outward and a fixed admittance r.
Whatever lies outside returns a = Γ·b + t, where t is the wave of a dipole that it holds.
Cartesian components run along (y, x).
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.elimination import eliminate
from fastrwa.kernels.solver.kz import polar


class Outside(NamedTuple):
    """One side at P points, for H harmonics and m dipoles."""

    lateral: np.ndarray  # (P, H), (k + G)/k0 as x + iy
    media: np.ndarray  # (P, 3): the cladding's ε and μ, and the outward z over the ε around the dipoles
    inner: np.ndarray  # (P, H, s and p, 5), the transfers from the core to the dipoles; empty for none
    outer: np.ndarray  # those from the dipoles to the cladding
    currents: np.ndarray  # (P or 1, H, 3, m), along y, x and z; empty for none
    reference: float


class Termination(NamedTuple):
    reflection: np.ndarray  # (P, H, 2, 2), Γ
    source: np.ndarray  # (P, H, 2, m), t
    reading: np.ndarray  # (P, H, 2, m), the complex power of each dipole for a unit b
    power: np.ndarray  # (P, m), the complex power for b = 0
    gain: np.ndarray  # (P, H, 2, 2), the cladding's s wave (of E) and p wave (of H) for a unit b
    direct: np.ndarray  # (P, H, 2, m), those waves for b = 0
    denominator: np.ndarray  # (P, H), which vanishes at the poles of Γ
    kz: np.ndarray  # (P, H), over k0, in the cladding


def new_termination(points: int, harmonics: int, dipoles: int) -> Termination:
    matrix, waves, one = (points, harmonics, 2, 2), (points, harmonics, 2, dipoles), (points, harmonics)
    shapes = (matrix, waves, waves, (points, dipoles), matrix, waves, one, one)
    return Termination(*(np.zeros(shape, dtype=complex) for shape in shapes))


@kernel
def _inverse(value: complex) -> complex:
    """Not finite at zero, where Numba's complex division would raise."""
    return value.conjugate() * (1.0 / (value.real * value.real + value.imag * value.imag))


@kernel
def _transfer(table: np.ndarray, point: int, harmonic: int, wave: int) -> tuple:
    """(a, b, c, d, exp(-s)) of the transfer exp(s)·[[a, b], [c, d]] of (e, h)."""
    if table.size == 0:
        return 1.0 + 0.0j, 0.0j, 0.0j, 1.0 + 0.0j, 1.0
    t = table[point, harmonic, wave]
    return t[0], -1j * t[1], 1j * t[2], t[3], math.exp(-t[4].real)


@kernel
def fill_termination(outside: Outside, first: int, out: Termination) -> None:
    """Add one side's harmonics to `out`, from position `first` on."""
    lateral, media, inner, outer, currents, r = outside
    reflection, source, reading, power, gain, direct, denominator, roots = out
    for point in range(lateral.shape[0]):
        eps, mu, vertical = media[point, 0], media[point, 1], media[point, 2]
        for i in range(lateral.shape[1]):
            length, x, y = polar(lateral[point, i].real, lateral[point, i].imag)
            kz, port = cmath.sqrt(eps * mu - length * length), first + i
            kz = -kz if kz.imag < 0.0 else kz
            roots[point, port], denominator[point, port] = kz, 1.0
            for wave in range(2):
                along = (y, x) if wave else (x, -y)
                # The outgoing solution, carried inward to the dipoles' plane and on to the core.
                e, h = (kz * _inverse(eps), 1.0 + 0.0j) if wave else (1.0 + 0.0j, kz * _inverse(mu))
                a, b, c, d, beyond = _transfer(outer, point, i, wave)
                e, h = d * e - b * h, a * h - c * e
                a, b, c, d, within = _transfer(inner, point, i, wave)
                e_core, h_core = r * (d * e - b * h), a * h - c * e
                denominator[point, port] *= e_core + h_core
                inverse = _inverse(e_core + h_core)
                feed, echo = 2 * r * within * inverse, (e_core - h_core) * inverse
                for row in range(2):
                    gain[point, port, wave, row] = beyond * feed * along[row]
                    for column in range(2):
                        reflection[point, port, row, column] += echo * (along[row] * along[column])
                if currents.size == 0:
                    continue
                # The solution with a = 1 and b = 0, carried outward to the plane, meets it across the jumps.
                e_in, h_in, own = a - r * b, c - r * d, min(point, currents.shape[0] - 1)
                inverse = _inverse(e * h_in - h * e_in)
                for j in range(power.shape[1]):
                    jump_h = -along[0] * currents[own, i, 0, j] - along[1] * currents[own, i, 1, j]
                    jump_e = wave * length * vertical * currents[own, i, 2, j]
                    outward, inward = (jump_e * h_in - jump_h * e_in) * inverse, (jump_e * h - jump_h * e) * inverse
                    work = jump_h.conjugate() * e + jump_e.conjugate() * h
                    power[point, j] += work * outward - (jump_h.conjugate() * jump_e).real
                    direct[point, port, wave, j] = beyond * outward
                    for row in range(2):
                        source[point, port, row, j] += inward * (within * along[row])
                        reading[point, port, row, j] += work * feed * along[row]


@kernel
def close(
    matrices: np.ndarray, first: int, ends: Termination, rest: np.ndarray, closed: np.ndarray, log_det: np.ndarray
) -> None:
    """Terminate the leading channels of the responses at the points from `first` on.

    matrices: (any, (n + m)²), each by columns, from the waves a and the dipoles to the waves b and the powers.
    rest: (P, left, left), the response of what is left, by columns too. closed: (P, left, 2H), its waves b.
    """
    reflection, source, reading, power = ends.reflection, ends.source, ends.reading, ends.power
    size, count, left = 2 * source.shape[1], source.shape[3], rest.shape[1]
    total = size + left
    # b = S·a and a = Γ·b + t, so the waves a follow from the system and then every output from S.
    work, pivots = np.empty((total, size + total), np.complex128), np.empty(size, np.int32)
    for index in range(matrices.shape[0]):
        point, values = first + index, matrices[index]
        gamma = reflection[point]
        for j in range(total):
            row, start = work[j], j * total
            for i in range(total):
                row[size + i] = values[start + i]
            for port in range(size // 2):
                y, x = values[start + 2 * port], values[start + 2 * port + 1]
                row[2 * port] = -gamma[port, 0, 0] * y - gamma[port, 0, 1] * x
                row[2 * port + 1] = -gamma[port, 1, 0] * y - gamma[port, 1, 1] * x
        for i in range(size):
            work[i, i] += 1.0
            for j in range(count):
                work[total - count + j, i] -= source[point, i // 2, i % 2, j]
        log_det[point] = eliminate(work, size, size, size + total, pivots)
        for j in range(left):
            for i in range(size):
                closed[point, j, i] = work[size + j, size + i]
            for i in range(left):
                rest[point, j, i] = work[size + j, 2 * size + i]
            for dipole in range(count):
                read = power[point, dipole] if j == left - count + dipole else 0.0j
                for i in range(size):
                    read += reading[point, i // 2, i % 2, dipole] * closed[point, j, i]
                rest[point, j, left - count + dipole] += read
