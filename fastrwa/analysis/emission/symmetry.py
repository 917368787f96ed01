"""The point group of a truncated stack, glides included, from its Fourier matrices."""

import itertools

import numpy as np

from fastrwa.analysis.quadrature.zone import is_group, lattice_rotations
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.structure import Lattice

Operation = tuple[np.ndarray, np.ndarray]  # r → rotation @ r + shift
IDENTITY: Operation = (np.eye(2), np.zeros(2))
# Matrices that agree to this, relatively, are taken as equal: far below any tolerance on offer.
_SAME = 1e-9
# Only a coefficient this large, relative to the largest, has a phase good enough to fix a shift.
_SIGNIFICANT = 1e-3


def _shifts(trace: np.ndarray, vectors: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The shifts with trace[image] = trace·exp(-i·vectors[image]·shift), as far as two coefficients tell."""
    varying = abs(trace) * vectors.any(axis=1)
    rows: list[int] = []
    for i in np.argsort(np.hypot(*vectors.T), kind="stable"):
        if len(rows) < 2 and varying[i] > _SIGNIFICANT * varying.max():
            if np.linalg.matrix_rank(vectors[[*rows, i]], rtol=1e-6) > len(rows):
                rows.append(i)
    if not rows:
        return np.zeros((1, 2))
    turns = np.array(list(itertools.product((0, 1, -1, 2), repeat=len(rows))))
    phases = np.angle(trace[rows] * trace[image[rows]].conj()) + 2 * np.pi * turns
    shifts = np.concatenate([np.zeros((1, 2)), phases @ np.linalg.pinv(vectors[image[rows]]).T])
    misfit = abs(trace * np.exp(-1j * shifts @ vectors[image].T) - trace[image]).max(axis=1)
    return shifts[misfit <= 10 * _SAME * abs(trace).max()]


def _holds(tensor: np.ndarray, rotation: np.ndarray, image: np.ndarray, phase: np.ndarray) -> bool:
    turn = np.eye(5)
    turn[:4, :4] = np.kron(rotation, rotation)
    misfit = abs(np.tensordot(turn, tensor, 1) * np.outer(phase, phase.conj()) - tensor[:, image[:, None], image])
    return all(misfit[part].max() <= _SAME * abs(tensor[part]).max() for part in (slice(4), slice(4, 5)))


def point_group(tensors: list[np.ndarray], lattice: Lattice, harmonics: Harmonics) -> list[Operation]:
    """The operations that leave the truncated problem as it is, given its matrices (5, N, N) of ε and μ."""
    vectors, middle = harmonics.vectors, len(harmonics) // 2
    trace = sum(np.sqrt(2.0 + i) * t[[0, 3], :, middle].sum(axis=0) / abs(t).max() for i, t in enumerate(tensors))
    operations = []
    for rotation in lattice_rotations(lattice):
        gaps = np.linalg.norm((vectors @ rotation.T)[:, None] - vectors, axis=2)
        if gaps.min(axis=1).max() > 10 * _SAME * abs(vectors).max():
            continue
        image = gaps.argmin(axis=1)
        for shift in _shifts(trace + np.zeros(len(vectors)), vectors, image):
            if all(_holds(tensor, rotation, image, np.exp(-1j * vectors[image] @ shift)) for tensor in tensors):
                operations.append((rotation, shift))
                break
    # A symmetry that holds only at the edge of the tolerance may leave a set that is no group.
    return operations if is_group([rotation for rotation, _ in operations]) else [IDENTITY]
