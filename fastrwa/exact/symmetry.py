"""Finding a stack's centre and mirrors from its Fourier matrices."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastrwa.exact.shifts import Shift
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.kernels.solver.symmetry import (
    ROUNDING,
    SAME_VECTOR,
    are_invariant,
    axes_along,
    mirror_image,
    possible_origins,
)
from fastrwa.structure import Lattice

Axis = tuple[float, float]
ALONG_X: Axis = (1.0, 0.0)
_CELL_CENTRE = (0.0, 0.0)
_TRANSPOSED = np.empty(0, dtype=np.uint64)  # stands for an image in `are_invariant`
# A cell has four centres of symmetry, and a mirror two lines. Further candidates are their copies.
_MOST_ORIGINS = 8


class Frame(NamedTuple):
    """Coordinates in which the stack is most symmetric."""

    origin: tuple[float, float] = (0.0, 0.0)
    axis: tuple[float, float] = (1.0, 0.0)  # the new x
    mirrors: int = 0  # 1: y → -y; 2: also x → -x
    centred: bool = False  # every matrix equals its transpose


_PLAIN = Frame()


def rotated(vectors: np.ndarray, axis: tuple[float, float]) -> np.ndarray:
    """Vectors (..., 2) in the frame whose x is `axis`."""
    return vectors if axis == ALONG_X else vectors @ np.array([[axis[0], -axis[1]], [axis[1], axis[0]]])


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


@functools.lru_cache(maxsize=64)
def image_in_mirror(harmonics: Harmonics, axis: Axis) -> np.ndarray:
    """(N,): each harmonic's image in the line along this axis. It is empty if any is missing."""
    return mirror_image(harmonics.vectors, *axis)


@functools.lru_cache(maxsize=64)
def _mirror_axes(lattice: Lattice) -> tuple[list[Axis], np.ndarray]:
    """The directions along which the lattice might have a mirror line, as a list and as an array."""
    axes = [ALONG_X, (0.0, 1.0)]
    (x1, y1), (x2, y2) = lattice.reciprocal.tolist()
    for x, y in [] if lattice.is_line else [(x1, y1), (x2, y2), (x1 + x2, y1 + y2), (x1 - x2, y1 - y2)]:
        if min(abs(x), abs(y)) > SAME_VECTOR * max(abs(x), abs(y)):
            length = math.hypot(x, y)
            axes += [(x / length, y / length), (-y / length, x / length)]
    return axes, np.array(axes)


class Symmetry:
    """tensors: the (F, 5, N, N) matrices of ε and μ of every pattern, at typical frequencies.

    shifts: those by which the patterns appear again.
    origins: a list that collects the origins found, and is tried first. Sharing it between
    frequencies gives them one frame, where rounding would give each its own.
    """

    def __init__(
        self, tensors: list[np.ndarray], shifts: Sequence[Shift], lattice: Lattice, harmonics: Harmonics, origins: list
    ) -> None:
        self._tensors, self._harmonics, self._vectors, self._found = tensors, harmonics, harmonics.vectors, origins
        self._phases = np.exp(1j * (np.array(shifts) @ self._vectors.T)) if shifts else None
        self._frames: dict[tuple, Frame] = {}
        self._axes = _mirror_axes(lattice)

    def frame(self, k: np.ndarray, inversion: bool, mirrors: bool, split: bool, kept: Axis | None = None) -> Frame:
        """The best frame for the points k (P, 2), using only the symmetries allowed.

        split: the mirror that every line lattice has across its grooves, which parts TE from TM.
        kept: one more k, whose symmetry the frame must keep too.
        """
        listed, array = self._axes
        along = axes_along(k, array) & (-1 if kept is None else axes_along(np.array([kept]), array))
        key = (along, inversion, mirrors, split)
        if key not in self._frames:
            is_line = self._harmonics.is_along_x
            allowed = [split if is_line else mirrors, *[mirrors] * (len(listed) - 1)]
            axes = [axis for i, axis in enumerate(listed) if along >> i & 1 and allowed[i]]
            frame = self._frames[key] = self._best_frame(axes, inversion, mirrors and bool(along >> len(listed)))
            if frame.origin not in self._found:
                self._found.append(frame.origin)
        return self._frames[key]

    def _best_frame(self, axes: list[Axis], inversion: bool, at_gamma: bool) -> Frame:
        opposite, mirrors, best = self._harmonics.opposite, [], _PLAIN
        for axis in axes:
            if len(image := image_in_mirror(self._harmonics, axis)) and self._keeps_shifts(image):
                mirrors.append((axis, image))
        for origin in self._origins(opposite) if (inversion or at_gamma) and self._keeps_shifts(opposite) else ():
            if not self._holds(origin, ALONG_X, _TRANSPOSED):
                continue
            for axis, image in mirrors:
                if self._holds(origin, axis, image):
                    across = at_gamma and self._holds(origin, axis, opposite[image])
                    return Frame(origin, axis, 1 + across, inversion)
            if not best.centred:
                best = Frame(origin, centred=inversion)
            if best.centred and not mirrors:
                break
        if best.centred:  # real arithmetic saves about as much as a mirror elsewhere would
            return best
        for axis, image in mirrors:
            for origin in self._origins(image):
                if self._holds(origin, axis, image):
                    return Frame(origin, axis, 1)
        return best

    def _keeps_shifts(self, image: np.ndarray) -> bool:
        """Whether the operation with this permutation of harmonics moves each shift by a lattice vector at most."""
        return self._phases is None or bool(np.abs(self._phases - self._phases[:, image]).max() <= 10 * ROUNDING)

    def _origins(self, image: np.ndarray) -> Iterator[tuple[float, float]]:
        """The points about which that operation may be a symmetry. The usual ones cost nothing to find."""
        usual = dict.fromkeys([_CELL_CENTRE, *self._found])
        yield from usual
        found = possible_origins(self._mixture + 0j, self._vectors, image)[:_MOST_ORIGINS].tolist()
        yield from ((x, y) for x, y in found if (x, y) not in usual)

    @functools.cached_property
    def _mixture(self) -> np.ndarray:
        """(N,): one generic mixture of scalar coefficients. Whatever fixes the stack fixes this."""
        columns = np.concatenate([tensors[:, 0:4:3, :, len(self._vectors) // 2] for tensors in self._tensors])
        return np.sqrt(2.0 + np.arange(len(columns))) / np.abs(columns).max(axis=(1, 2)) @ columns.sum(axis=1)

    def _holds(self, origin: tuple[float, float], axis: Axis, image: np.ndarray) -> bool:
        frame = _PLAIN if origin == _CELL_CENTRE and axis == ALONG_X else Frame(origin, axis)
        for tensors in self._tensors:
            if not are_invariant(in_frame(tensors, self._vectors, frame), image):
                return False
        return True
