"""The Brillouin zone as fans of rays, and the fans that symmetry leaves of it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrwa.structure import Lattice

# Lengths that agree to this, relatively, are taken as equal: far below any tolerance on offer.
_SAME = 1e-9
_QUADRANTS = np.array(list(itertools.product((1.0, -1.0), repeat=2)))


class Fan(NamedTuple):
    """The rays start(v) + u·step(v), for u and v in [0, 1]. Each is linear in v, and given at both ends.

    Either all rays start at Γ, or all are parallel.
    """

    start: np.ndarray  # (2, 2)
    step: np.ndarray  # (2, 2)

    def ray(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., 2) twice: the start and the step of each ray."""
        weights = np.stack([1 - v, v], axis=-1)
        return weights @ self.start, weights @ self.step

    def place(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        start, step = self.ray(v)
        return start + u[..., None] * step


def circle(radius: float, copies: int = 1) -> Fan:
    """The fan whose middle ray stands for one of so many equal sectors of a disc, if nothing depends on azimuth."""
    return Fan(np.zeros((2, 2)), radius * np.array([[1, -np.pi / copies], [1, np.pi / copies]]))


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


def whole_zone(lattice: Lattice, reach: float, around_gamma: bool = False) -> list[Fan]:
    """Triangles from Γ to each half edge. A line lattice has a strip, out to |ky| = reach, in four parts.

    around_gamma: give the middle of that strip to four triangles, which suit an integrand that is peaked at Γ.
    """
    if lattice.is_line:
        edge = lattice.reciprocal[0, 0] / 2
        rim, along = np.array([[0, edge * around_gamma], [edge, 0]]), np.array([[0, reach]] * 2)
        triangles = [Fan(np.zeros((2, 2)), rim * signs) for signs in _QUADRANTS] if around_gamma else []
        return triangles + [Fan(rim * signs, along * signs) for signs in _QUADRANTS]
    vectors = _nearest_vectors(lattice.reciprocal)
    fans = []
    for pair in zip(vectors, np.roll(vectors, -1, axis=0), strict=True):
        corner = np.linalg.solve(pair, np.square(pair).sum(axis=1) / 2)
        fans += [Fan(np.zeros((2, 2)), np.array([vector / 2, corner])) for vector in pair]
    return fans


def irreducible(fans: list[Fan], rotations: Sequence[np.ndarray]) -> list[Fan]:
    """One fan of each set that the rotations map onto each other."""
    kept: list[Fan] = []
    for fan in fans:
        images = np.array([np.array(fan) @ rotation.T for rotation in rotations])
        sizes = 100 * _SAME * abs(images).max(axis=(0, 2, 3), keepdims=True)
        if not any((abs(images - other) <= sizes).all(axis=(1, 2, 3)).any() for other in kept):
            kept.append(fan)
    return kept


def lattice_rotations(lattice: Lattice) -> list[np.ndarray]:
    """The rotations and mirrors (2, 2) that map the lattice onto itself."""
    if lattice.is_line:
        return [np.diag(signs) for signs in itertools.product((1.0, -1.0), repeat=2)]
    vectors = _nearest_vectors(lattice.reciprocal)
    inverse = np.linalg.inv(vectors[:2].T)
    maps = (np.transpose(pair) @ inverse for pair in itertools.permutations(vectors, 2))
    return [matrix for matrix in maps if abs(matrix @ matrix.T - np.eye(2)).max() < _SAME]


def is_group(rotations: Sequence[np.ndarray]) -> bool:
    matrices = np.reshape(rotations, (-1, 2, 2))
    products = (matrices[:, None] @ matrices)[:, :, None]
    return bool(len(matrices)) and bool((abs(products - matrices).max(axis=(3, 4)).min(axis=2) < 1e-6).all())
