"""Bookkeeping of the cladding waves, which in NumPy would cost as much as a small solve."""

import math

import numpy as np

from fastrwa.kernels.backend.compile import kernel

# An order this close to its threshold, in (kz/k)², counts as open, whichever way rounding goes.
_THRESHOLD_MARGIN = 1e-12
# Above this fraction of |G|, |k + G| has a direction in any frame.
_CLEAR_DIRECTION = 1e-12
# What `least_direction` finds: all orders have a direction; the zeroth has none; another has none, up to rounding.
CLEAR, NONE, UNCLEAR = range(3)


@kernel
def are_open(squares: np.ndarray, k: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(media, N): whether an order propagates at any point, for ε·μ·k0² (media, P), k (P, 2) and G (N, 2)."""
    found = np.zeros((len(squares), len(vectors)), np.bool_)
    for medium in range(len(squares)):
        limits, highest, reach = squares[medium], -1.0, 0.0
        for point in range(len(k)):
            highest, reach = max(highest, limits[point].real), max(reach, abs(k[point, 0]) + abs(k[point, 1]))
        for h in range(len(vectors) if highest >= 0.0 else 0):
            if math.hypot(vectors[h, 0], vectors[h, 1]) <= 1.01 * (reach + math.sqrt(highest)):
                for point in range(len(k)):
                    x, y = k[point, 0] + vectors[h, 0], k[point, 1] + vectors[h, 1]
                    if x * x + y * y <= limits[point].real * (1 + _THRESHOLD_MARGIN):
                        found[medium, h] = True
                        break
    return found


@kernel
def least_direction(k: np.ndarray, vectors: np.ndarray, harmonics: np.ndarray) -> int:
    """The last of CLEAR, NONE and UNCLEAR that holds for any of these harmonics at any of the points k (P, 2)."""
    found = CLEAR
    for h in harmonics:
        least = _CLEAR_DIRECTION * (abs(vectors[h, 0]) + abs(vectors[h, 1]))
        for point in range(len(k)):
            length = abs(k[point, 0] + vectors[h, 0]) + abs(k[point, 1] + vectors[h, 1])
            if length <= least:
                found = max(found, UNCLEAR if least else NONE)
    return found


@kernel
def add_sector(
    part: np.ndarray,
    part_admittance: np.ndarray,
    source: np.ndarray,
    weight: np.ndarray,
    matrix: np.ndarray,
    admittance: np.ndarray,
) -> None:
    """Add a sector's matrices (P, its ports, its inputs) to matrix (P, waves, inputs), and copy its admittances.

    source, weight: (waves,), the sector's port that each wave has a share in, and that share.
    """
    waves, inputs = matrix.shape[1], matrix.shape[2]
    for point in range(len(matrix)):
        for i in range(waves):
            if weight[i] != 0.0:
                admittance[point, i] = part_admittance[point, source[i]]
                for j in range(inputs):
                    if weight[j] != 0.0:
                        matrix[point, i, j] += weight[i] * weight[j] * part[point, source[i], source[j]]


@kernel
def scale_to_power(matrix: np.ndarray, admittance: np.ndarray, specular: np.ndarray) -> np.ndarray:
    """Matrix (P, waves, inputs) between waves of unit power. specular: (waves,), which are of the zeroth order."""
    out = np.empty_like(matrix)
    for point in range(len(matrix)):
        for j in range(matrix.shape[2]):
            incoming = math.sqrt(max(admittance[point, j].real, 0.0))
            for i in range(matrix.shape[1]):
                if incoming != 0.0:
                    ratio = math.sqrt(max(admittance[point, i].real, 0.0)) / incoming
                else:  # at grazing incidence every ratio tends to zero, but for the wave's own continuation
                    ratio = 1.0 if specular[i] and admittance[point, i] == admittance[point, j] else 0.0
                out[point, i, j] = matrix[point, i, j] * ratio
    return out
