"""The Brillouin zone, the stack's point group, and the patches that cover what symmetry leaves of the zone."""

import itertools
from typing import NamedTuple

import numpy as np

from fastrwa.fmm.harmonics import Harmonics
from fastrwa.structure import Lattice

Operation = tuple[np.ndarray, np.ndarray]  # r → rotation @ r + shift
# Lengths and matrices that agree to this, relatively, are taken as equal: far below any tolerance on offer.
_SAME = 1e-9
# Only a coefficient this large, relative to the largest, has a phase good enough to fix a shift.
_SIGNIFICANT = 1e-3


class Patch(NamedTuple):
    """The points start(v) + u·step(v) for u and v in [0, 1]. Each is linear in v, and given at both ends."""

    start: np.ndarray  # (2, 2)
    step: np.ndarray  # (2, 2)

    def line(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., 2) twice: the start and the step of each line."""
        weights = np.stack([1 - v, v], axis=-1)
        return weights @ self.start, weights @ self.step

    def place(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        start, step = self.line(v)
        return start + u[..., None] * step

    def jacobian(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        step = self.line(v)[1]
        across = self.start[1] - self.start[0] + u[..., None] * (self.step[1] - self.step[0])
        return abs(step[..., 0] * across[..., 1] - step[..., 1] * across[..., 0])


def _nearest_vectors(reciprocal: np.ndarray) -> np.ndarray:
    """The reciprocal vectors whose bisectors bound the zone, four or six, counterclockwise."""
    first, second = reciprocal
    while True:  # Lagrange's reduction
        first, second = sorted((first, second), key=np.linalg.norm)
        ratio = first @ second / (first @ first)
        if abs(ratio) <= 0.5 + _SAME:
            break
        second = second - np.round(ratio) * first
    half = np.array([first, second, second - np.sign(ratio) * first][: 2 if abs(ratio) < _SAME else 3])
    vectors = np.concatenate([half, -half])
    return vectors[np.argsort(np.angle(vectors @ [1, 1j]))]


def fold(lattice: Lattice, k: np.ndarray) -> np.ndarray:
    """The reciprocal vectors (P, 2) nearest to k (P, 2)."""
    if lattice.is_line:
        return np.round(k[:, :1] / lattice.reciprocal[0, 0]) * lattice.reciprocal[0]
    moves = np.concatenate([np.zeros((1, 2)), _nearest_vectors(lattice.reciprocal)])
    nearest = np.zeros_like(k)
    while (best := np.linalg.norm((k - nearest)[:, None] - moves, axis=2).argmin(axis=1)).any():
        nearest += moves[best]
    return nearest


def whole_zone(lattice: Lattice, reach: float) -> list[Patch]:
    """Triangles from Γ to each half edge. A line lattice has a strip, out to |ky| = reach, in four parts."""
    if lattice.is_line:
        edge, signs = lattice.reciprocal[0, 0] / 2, itertools.product((1, -1), repeat=2)
        return [Patch(np.array([[0, 0], [x * edge, 0]]), np.array([[0, y * reach]] * 2)) for x, y in signs]
    vectors = _nearest_vectors(lattice.reciprocal)
    patches = []
    for pair in zip(vectors, np.roll(vectors, -1, axis=0), strict=True):
        corner = np.linalg.solve(pair, np.square(pair).sum(axis=1) / 2)
        patches += [Patch(np.zeros((2, 2)), np.array([vector / 2, corner])) for vector in pair]
    return patches


def irreducible(patches: list[Patch], operations: list[Operation]) -> list[Patch]:
    """One patch of each set that the operations map onto each other."""
    kept: list[Patch] = []
    for patch in patches:
        images = np.array([np.array(patch) @ rotation.T for rotation, _ in operations])
        if not any((abs(images - other).max(axis=(1, 2, 3)) < 100 * _SAME * abs(images).max()).any() for other in kept):
            kept.append(patch)
    return kept


def _lattice_rotations(lattice: Lattice) -> list[np.ndarray]:
    if lattice.is_line:
        return [np.diag(signs) for signs in itertools.product((1.0, -1.0), repeat=2)]
    vectors = _nearest_vectors(lattice.reciprocal)
    inverse = np.linalg.inv(vectors[:2].T)
    maps = (np.transpose(pair) @ inverse for pair in itertools.permutations(vectors, 2))
    return [matrix for matrix in maps if abs(matrix @ matrix.T - np.eye(2)).max() < _SAME]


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
    for rotation in _lattice_rotations(lattice):
        gaps = np.linalg.norm((vectors @ rotation.T)[:, None] - vectors, axis=2)
        if gaps.min(axis=1).max() > 10 * _SAME * abs(vectors).max():
            continue
        image = gaps.argmin(axis=1)
        for shift in _shifts(trace + np.zeros(len(vectors)), vectors, image):
            if all(_holds(tensor, rotation, image, np.exp(-1j * vectors[image] @ shift)) for tensor in tensors):
                operations.append((rotation, shift))
                break
    # A symmetry that holds only at the edge of the tolerance may leave a set that is no group.
    rotations = np.array([rotation for rotation, _ in operations])
    products = (rotations[:, None] @ rotations)[:, :, None]
    closed = (abs(products - rotations).max(axis=(3, 4)).min(axis=2) < 1e-6).all()
    return operations if closed else [(np.eye(2), np.zeros(2))]
