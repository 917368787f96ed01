"""Finding a stack's centre and mirrors from its Fourier matrices."""

import itertools
from typing import NamedTuple

import numpy as np

from fastrwa.fmm.harmonics import Harmonics
from fastrwa.structure import Lattice

# Matrices that agree to this, relative to their largest entry, differ by rounding alone.
_ROUNDING = 1e-13
# Directions and reciprocal vectors that agree to this, relatively, are the same.
_SAME_VECTOR = 4e-15
# Only a coefficient this large, relative to the largest, has a phase good enough to place a centre.
_SIGNIFICANT = 1e-3


class Frame(NamedTuple):
    """Coordinates in which the stack is most symmetric."""

    origin: tuple[float, float] = (0.0, 0.0)
    axis: tuple[float, float] = (1.0, 0.0)  # the new x
    mirrors: int = 0  # 1: y → -y; 2: also x → -x
    centred: bool = False  # every matrix equals its transpose


def rotated(vectors: np.ndarray, axis: tuple[float, float]) -> np.ndarray:
    """Vectors (..., 2) in the frame whose x is `axis`."""
    return vectors @ np.array([[axis[0], -axis[1]], [axis[1], axis[0]]])


def in_frame(tensors: np.ndarray, vectors: np.ndarray, frame: Frame) -> np.ndarray:
    """Matrices (..., 5, N, N) about the frame's origin and along its axes."""
    if frame.origin != (0.0, 0.0):
        phase = np.exp(1j * (vectors @ frame.origin))
        tensors = tensors * np.outer(phase, phase.conj())
    if frame.axis != (1.0, 0.0):
        turn = np.eye(5)
        basis = rotated(np.eye(2), frame.axis).T
        turn[:4, :4] = np.kron(basis, basis)
        tensors = (turn @ tensors.reshape(*tensors.shape[:-2], -1)).reshape(tensors.shape)
    return tensors


def mirror_image(harmonics: Harmonics, axis: tuple[float, float]) -> np.ndarray | None:
    """The index of each harmonic's image in the line along `axis`, if all are there."""
    turned = rotated(harmonics.vectors, axis)
    scale = max(np.abs(turned).max(), 1.0)
    ranks = [np.lexsort(np.round(turned.T * [[1], [sign]] / scale * 1e6 + 0.123)) for sign in (1, -1)]
    image = np.empty(len(turned), dtype=np.int64)
    image[ranks[1]] = ranks[0]
    return image if np.abs(turned[image] - turned * [1, -1]).max() <= _SAME_VECTOR * scale else None


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two tensors (5, N, N) agree; the inverse zz block has a scale of its own."""
    return all(
        np.abs(first[part] - second[part]).max() <= _ROUNDING * np.abs(first[part]).max()
        for part in (slice(4, 5), slice(0, 4))
    )


class Symmetry:
    """tensors: the (5, N, N) matrices of ε and μ of every patterned layer, at typical frequencies.

    origins: a list that collects the origins found, and is tried first. Sharing it between
    frequencies gives them one frame, where rounding would give each its own.
    """

    def __init__(self, tensors: list[np.ndarray], lattice: Lattice, harmonics: Harmonics, origins: list) -> None:
        self._tensors, self._harmonics, self._found = tensors, harmonics, origins
        self._frames: dict[tuple, Frame] = {}
        vectors, middle = harmonics.vectors, len(harmonics) // 2
        # One generic mixture of scalar coefficients: whatever fixes the stack fixes this.
        self._trace = sum(
            np.sqrt(2.0 + i) * (t[0, :, middle] + t[3, :, middle]) / np.abs(t[[0, 3], :, middle]).max()
            for i, t in enumerate(tensors)
        ) + np.zeros(len(vectors))
        self._by_length = np.argsort(np.hypot(*vectors.T), kind="stable")
        b1, b2 = lattice.reciprocal
        self._axes = [(1.0, 0.0), (0.0, 1.0)]
        for x, y in [] if lattice.is_line else [b1, b2, b1 + b2, b1 - b2]:
            for axis in (np.array([x, y]), np.array([-y, x])):
                if np.abs(axis).min() > _SAME_VECTOR * np.abs(axis).max():
                    self._axes.append(tuple(axis / np.hypot(x, y)))
        self._normals, self._is_line = np.array([(-y, x) for x, y in self._axes]).T, not vectors[:, 1].any()

    def frame(self, k: np.ndarray, inversion: bool, mirrors: bool, split: bool) -> Frame:
        """The best frame for the points k (P, 2), using only the symmetries allowed.

        split: the mirror that every line lattice has across its grooves, which parts TE from TM.
        """
        lengths = np.abs(k).sum(axis=1)
        along = (np.abs(k @ self._normals) <= _SAME_VECTOR * lengths[:, None]).all(axis=0).tolist()
        axes = tuple(
            axis
            for axis, holds in zip(self._axes, along, strict=True)
            if holds and (split if self._is_line and axis == (1.0, 0.0) else mirrors)
        )
        key = (axes, inversion, mirrors and not lengths.any())
        if key not in self._frames:
            frame = self._frames[key] = self._best_frame(*key)
            if frame.origin not in self._found:
                self._found.append(frame.origin)
        return self._frames[key]

    def _best_frame(self, axes: tuple, inversion: bool, at_gamma: bool) -> Frame:
        opposite = np.arange(len(self._harmonics))[::-1]
        centres = self._origins(opposite) if inversion or at_gamma else []
        images = {axis: image for axis in axes if (image := mirror_image(self._harmonics, axis)) is not None}
        best = Frame()
        for origin in centres:
            if not self._is_centre(origin):
                continue
            if not best.centred:
                best = Frame(origin, centred=inversion)
            for axis, image in images.items():
                if self._is_mirror(origin, axis, image):
                    across = at_gamma and self._is_mirror(origin, (-axis[1], axis[0]), opposite[image])
                    return Frame(origin, axis, 1 + across, inversion)
        if best.centred:  # real arithmetic saves about as much as a mirror elsewhere would
            return best
        for axis, image in images.items():
            for origin in self._origins(image):
                if self._is_mirror(origin, axis, image):
                    return Frame(origin, axis, 1)
        return best

    def _origins(self, image: np.ndarray) -> list[tuple[float, float]]:
        """The points about which the operation with this permutation of harmonics may be a symmetry."""
        vectors, trace = self._harmonics.vectors, self._trace
        moves = vectors - vectors[image]
        varying = np.abs(trace) * moves.any(axis=1)
        rows: list[int] = []
        for i in self._by_length[varying[self._by_length] > _SIGNIFICANT * varying.max()]:
            if not rows or abs(np.linalg.det(moves[[rows[0], i]])) > 1e-6 * (moves[i] @ moves[i]):
                rows.append(i)
            if len(rows) == 2:
                break
        origins = list(dict.fromkeys([(0.0, 0.0), *self._found]))
        if rows:
            phases, solve = np.angle(trace[image[rows]] / trace[rows]), np.linalg.pinv(moves[rows])
            for turns in itertools.product((0, 1, -1, 2), repeat=len(rows)):
                origins.append(tuple(solve @ (phases + 2 * np.pi * np.array(turns))))
        shifted = trace * np.exp(1j * np.array(origins) @ vectors.T)
        fits = np.abs(shifted - shifted[:, image]).max(axis=1) <= 10 * _ROUNDING * np.abs(trace).max()
        return [origin for origin, fit in zip(origins, fits, strict=True) if fit][:8]

    def _is_centre(self, origin: tuple[float, float]) -> bool:
        moved = (in_frame(tensor, self._harmonics.vectors, Frame(origin)) for tensor in self._tensors)
        return all(_agree(tensor, tensor[[0, 2, 1, 3, 4]].swapaxes(1, 2)) for tensor in moved)

    def _is_mirror(self, origin: tuple[float, float], axis: tuple[float, float], image: np.ndarray) -> bool:
        signs = np.array([1, -1, -1, 1, 1])[:, None, None]
        moved = (in_frame(tensor, self._harmonics.vectors, Frame(origin, axis)) for tensor in self._tensors)
        return all(_agree(tensor, signs * tensor.take(image, 1).take(image, 2)) for tensor in moved)
