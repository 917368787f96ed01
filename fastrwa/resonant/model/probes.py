"""The points at which a matrix is most sensitive to an error, and what an error does there."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.surrogate import lines, reduction
from fastrwa.kernels.surrogate.closure import Layout
from fastrwa.kernels.surrogate.surroundings import COORDINATES, Scene, place
from fastrwa.kernels.surrogate.tile import Tile
from fastrwa.surrogate.series import Series

# On a line the error may reach this times Q: rounding in the exact solver moves the line by not much less.
ERROR_PER_Q = 1e-10
# A change of the matrix that is small enough to act linearly on the sharpest line, and is not yet rounding.
NUDGE = 1e-13
# Rays pass the middle of a box at this distance, since a line is often dark exactly there.
_OFF_CENTRE = 0.013
# With many coordinates, so many rays run along the first, and so many along each other one.
_MOST_RAYS, _MOST_CROSS_RAYS = 18, 5
_MOST_CORNERS, _RANDOM_PROBES = 8, 3
NOTHING = np.zeros((0, 0), dtype=complex)


class Probes(NamedTuple):
    x: np.ndarray  # (P, located coordinates), from -1 to 1 across a box
    q_factor: np.ndarray  # of the line that each is on, as far as it is on one; zero at a threshold

    def __len__(self) -> int:  # type: ignore[override]
        return len(self.q_factor)

    def taken(self, which: np.ndarray) -> "Probes":
        return Probes(self.x[which], self.q_factor[which])


def joined(*several: Probes) -> Probes:
    return Probes(np.concatenate([each.x for each in several]), np.concatenate([each.q_factor for each in several]))


def bound(tol: float, q_factor: np.ndarray) -> np.ndarray:
    return np.maximum(tol, ERROR_PER_Q * q_factor)


def _spread(levels: tuple[float, ...], varying: list[int], coordinates: int, most: int) -> np.ndarray:
    """The grid of these levels along the coordinates that vary, or a fixed choice of `most` of its points."""
    grid = np.array(list(itertools.product(*(levels if d in varying else (0.0,) for d in range(coordinates)))))
    return grid if len(grid) <= most else np.random.default_rng(len(varying)).permutation(grid)[:most]


@functools.cache
def _pattern(varies: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The origins and directions of the rays through a box, and some plain points."""
    varying, rays = np.flatnonzero(varies).tolist(), list[np.ndarray]()
    for d in varying:
        others, most = [other for other in varying if other != d], _MOST_CROSS_RAYS if rays else _MOST_RAYS
        rays.append(_spread((-lines.EDGE, _OFF_CENTRE, lines.EDGE), others, len(varies), most))
    random = np.random.default_rng(0).uniform(-1, 1, (_RANDOM_PROBES, len(varies))) * varies
    plain = np.concatenate([_spread((-lines.EDGE, lines.EDGE), varying, len(varies), _MOST_CORNERS), random])
    return np.concatenate(rays), np.repeat(varying, [len(each) for each in rays]), plain


class Prober:
    """units: as `Region.units`. orders: as `Outputs.place`, with a place for every port."""

    def __init__(self, scene: Scene, varies: np.ndarray, units: np.ndarray, orders: np.ndarray) -> None:
        self.scene, self.units, self._orders = scene, units, orders
        self._origins, self._along, self._plain = _pattern(tuple(varies.tolist()))

    def find(self, tile: Tile, steps: int) -> Probes:
        """On the tile's lines and thresholds, and at a few plain points. steps: of each ray."""
        rays = (self._origins, self._along, steps)
        return Probes(*lines.find_probes(self.scene, tile, rays, self._plain, self.units))

    def amplitudes(self, tile: Tile, x: np.ndarray, added: np.ndarray = NOTHING) -> np.ndarray:
        """(2 sides, 2 incident, ports, 2 outgoing, P). added: to the matrix at each point, or one row for all."""
        return reduction.amplitudes_at(self.scene, tile, x, added, self._orders)

    def amplitudes_of(self, box: np.ndarray, layout: Layout, x: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """As `amplitudes`, where the matrix at each point (P, WIDTH) is known."""
        nothing = np.zeros((1, box.shape[1]), dtype=np.int64), np.zeros(matrices.shape[1], dtype=complex)
        return self.amplitudes(Tile(box, *nothing, layout), x, matrices)

    def coordinates(self, box: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(P, coordinates): those of the points x in a box, with the tables' residuals there."""
        return place(self.scene, box, x, False)[COORDINATES:].T

    def matrices(self, box: np.ndarray, series: Series, x: np.ndarray) -> np.ndarray:
        """(P, WIDTH): a series over a box, at the points x."""
        return series(scaled(self.coordinates(box, x), box) if len(self.scene.residuals) else x)

    def effect(
        self, box: np.ndarray, layout: Layout, x: np.ndarray, matrices: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(errors, P): the most that each of these errors (errors, WIDTH) of the matrices does to an efficiency.

        That is to first order. The amplitudes with no error come second.
        """
        scale, count = NUDGE / (np.abs(errors.view(float)).max() + 1e-100), len(x)
        nudged = np.concatenate([matrices, *(matrices + scale * error for error in errors)])
        found = self.amplitudes_of(box, layout, np.concatenate([x] * (1 + len(errors))), nudged)
        plain = found[..., :count].copy()
        effects = reduction.error_bound(np.concatenate([plain] * len(errors), axis=-1), found[..., count:].copy())
        return effects.reshape(len(errors), count) / scale, plain


def scaled(coordinates: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Coordinates (P, n) as positions from -1 to 1 across a box."""
    centre, half = box[:, : coordinates.shape[1]]
    return (coordinates - centre) / np.where(half > 0, half, np.inf)
