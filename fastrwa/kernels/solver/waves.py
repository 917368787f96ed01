"""Bookkeeping of the cladding waves, which in NumPy would cost as much as a small solve."""

import math

import numpy as np

from fastrwa.kernels.backend.compile import kernel


@kernel
def are_open(limits: np.ndarray, k: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(N,): whether |k + G|² <= limit at any point, for limits (P,), k (P, 2) and the vectors G (N, 2)."""
    found, highest, reach = np.zeros(len(vectors), np.bool_), -1.0, 0.0
    for point in range(len(k)):
        highest, reach = max(highest, limits[point]), max(reach, abs(k[point, 0]) + abs(k[point, 1]))
    for h in range(len(vectors) if highest >= 0.0 else 0):
        if math.hypot(vectors[h, 0], vectors[h, 1]) <= 1.01 * (reach + math.sqrt(highest)):
            for point in range(len(k)):
                x, y = k[point, 0] + vectors[h, 0], k[point, 1] + vectors[h, 1]
                if x * x + y * y <= limits[point]:
                    found[h] = True
                    break
    return found


@kernel
def add_sector(
    part: np.ndarray, part_admittance: np.ndarray, shares: np.ndarray, matrix: np.ndarray, admittance: np.ndarray
) -> None:
    """Add a sector's matrices (P, its ports, its inputs) to matrix (P, waves, inputs), and copy its admittances.

    shares: (waves, its ports), with at most one entry in a row.
    """
    waves, inputs = matrix.shape[1], matrix.shape[2]
    source, weight = np.empty(waves, np.int64), np.zeros(waves)
    for wave in range(waves):
        for port in range(shares.shape[1]):
            if shares[wave, port] != 0.0:
                source[wave], weight[wave] = port, shares[wave, port]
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
