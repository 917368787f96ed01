"""The cover and the substrate, as seen from the outermost patterned faces.

A cladding wave has the amplitude of E for s and of H for p. Both are linear in k_z, so nothing
divides by it and a threshold is an ordinary point.

A port is a channel whose amplitudes are wanted. Each row of a port table is (side, channel, kind).
"""

import cmath
import math

import numpy as np

from fastrwa.kernels.backend.compile import kernel, routine, step
from fastrwa.kernels.backend.scalars import logarithm_of, reciprocal, scaled, squared, times
from fastrwa.kernels.backend.simd import address, moved
from fastrwa.kernels.solver.kz import standard_root

COVER, SUBSTRATE = 0, 1
# In place of a side: a source on a plane between two layers. Its strength comes in, and its reading goes out.
INSIDE = 2
# A reference port ends in a medium of fixed admittance, with no threshold, in place of the cladding.
STANDARD, FLIPPED, REFERENCE = 0, 1, 2

# At a face, the field of a channel is b'·v + a'·w, where v = (V_E, V_U) is its outgoing solution at
# unit length and w = (-V_U*, V_E*). For true amplitudes a and b, a' = FEED·a and b = LEAK·b' + ECHO·a.
# The choice of w cancels from a and b, which stay analytic.
V_E, V_U, FEED, LEAK, ECHO, ADMITTANCE = range(6)
END_ENTRIES = 6


@step
def _end(side: int, admittance: complex, by_h: bool, t: np.ndarray, out: np.ndarray) -> float:
    """One channel's entries, behind the uniform layers `t`. Returns v's scale, but for the exponent of `t`."""
    sign = 1.0 if side == SUBSTRATE else -1.0
    if by_h:
        out_e, out_u, in_e, in_u = sign * admittance, -1j, -sign * admittance, -1j
    else:
        out_e, out_u, in_e, in_u = 1.0 + 0j, -1j * sign * admittance, 1.0 + 0j, 1j * sign * admittance
    a, b, c, d = (t[3], -t[1], -t[2], t[0]) if side == SUBSTRATE else (t[0], t[1], t[2], t[3])
    e, u = a * out_e + b * out_u, c * out_e + d * out_u
    length = math.sqrt(squared(e) + squared(u))
    # The phase makes v real for an evanescent wave in lossless media.
    unit = (1j if by_h else 1.0 + 0j) * (1.0 / length)
    e, u = e * unit, u * unit
    leak = scaled(math.exp(-t[4].real), unit) if t[4].real != 0.0 else unit
    out[V_E], out[V_U], out[LEAK], out[ADMITTANCE] = e, u, leak, admittance
    out[FEED] = leak * (out_e * in_u - out_u * in_e)
    out[ECHO] = -unit * (e.conjugate() * (a * in_e + b * in_u) + u.conjugate() * (c * in_e + d * in_u))
    return length


@routine
def fill_ends(
    side: int,
    medium: np.ndarray,
    k0: complex,
    length: np.ndarray,
    p_count: int,
    kinds: np.ndarray,
    references: np.ndarray,
    transfer: np.ndarray,
    ends: np.ndarray,
) -> complex:
    """Fill ends (n, END_ENTRIES) for one side. Returns the logarithm of the scales that it removed.

    medium: the cladding's ε and μ. length: |k + G| of each channel. kinds, references: the kind of
    each channel and its reference admittance. transfer: (n, 5), the uniform layers on this side.
    """
    eps, mu = medium[0], medium[1]
    running, by_eps, by_mu = (1.0 + 0.0j, 0.0), reciprocal(k0 * eps), reciprocal(k0 * mu)
    for channel in range(length.size):
        by_h = channel < p_count and kinds[channel] != REFERENCE
        if kinds[channel] == REFERENCE:
            admittance = complex(references[channel])
        else:
            kz = standard_root(eps * mu * k0 * k0 - length[channel] * length[channel])
            admittance = (-kz if kinds[channel] == FLIPPED else kz) * (by_eps if by_h else by_mu)
        t, out = moved(address(transfer), 5 * channel), moved(address(ends), END_ENTRIES * channel)
        running = times((running[0], running[1] + t[4].real), complex(_end(side, admittance, by_h, t, out)))
    return logarithm_of(running)


@step
def fill_inside(end: np.ndarray) -> None:
    """The entries with which a source inside is treated as a port: e is its strength, and -u its reading."""
    end[V_E], end[V_U], end[FEED], end[LEAK], end[ECHO], end[ADMITTANCE] = 0.0, -1.0, 1.0, 1.0, 0.0, 0.0


@kernel
def to_true_amplitudes(ends: np.ndarray, ports: np.ndarray, matrix: np.ndarray) -> None:
    """Turn matrix (ports, inputs), from a' to b', into the one from a to b."""
    for j in range(matrix.shape[1]):
        feed = ends[ports[j, 0], ports[j, 1], FEED]
        for i in range(matrix.shape[0]):
            matrix[i, j] *= feed * ends[ports[i, 0], ports[i, 1], LEAK]
        matrix[j, j] += ends[ports[j, 0], ports[j, 1], ECHO]


@step
def join_ends(ends: np.ndarray, ports: np.ndarray, same_medium: bool, matrix: np.ndarray) -> complex:
    """Fill matrix (ports, inputs) for a stack with no patterned layer. Returns log det."""
    for j in range(matrix.shape[1]):
        side, channel = ports[j, 0], ports[j, 1]
        near, far = ends[side, channel], ends[1 - side, channel]
        cross = near[V_E] * far[V_U] - near[V_U] * far[V_E]
        overlap = near[V_E].conjugate() * far[V_E] + near[V_U].conjugate() * far[V_U]
        if cross != 0.0:
            ratio = near[FEED] / cross
            through, back = ratio * far[LEAK], ratio * overlap * near[LEAK] + near[ECHO]
        elif same_medium and near[FEED] == 0.0:
            through, back = 1.0 + 0j, 0j  # a grazing wave in one medium meets nothing
        else:
            through = back = complex(np.nan)
        for i in range(matrix.shape[0]):
            matrix[i, j] = 0j if ports[i, 1] != channel else back if ports[i, 0] == side else through
    logarithm = 0.0j
    for channel in range(ends.shape[1]):
        top, bottom = ends[COVER, channel], ends[SUBSTRATE, channel]
        cross = top[V_E] * bottom[V_U] - top[V_U] * bottom[V_E]
        logarithm += cmath.log(cross) if cross != 0.0 else complex(-np.inf, 0.0)
    return logarithm
