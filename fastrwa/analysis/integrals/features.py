"""The thresholds and the lines that rays through a space meet. A ray runs along one coordinate."""

import numpy as np

from fastrwa.analysis.integrals.sources import Source
from fastrwa.analysis.integrals.space import Space
from fastrwa.analysis.quadrature.panels import Lines, Segments, take
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.crystal import CrystalWaves
from fastrwa.structure.units import to_k0

_SURVEY, _THRESHOLD_STEPS, _BISECTIONS, _ZOOMS = 13, 48, 21, 10
# |kz/k0|² below this at an end of a ray counts as a threshold there.
_AT_THRESHOLD = 1e-6
# Positions this close, relative to k0, are one. A line this narrow is a bound mode, and has no area.
_SAME = 1e-13
_FIRST_STEPS, _STEPS_PER_PATCH, _MOST_STEPS, _PARTS = 16, 8, 200_000, 4
# A step over which the determinant's logarithm changes by more than the first is subdivided. Beyond the
# second its neighbours are too, since a pair of zeros in the middle of a step leaves its ends equal.
_CHANGE, _LARGE_CHANGE = 0.6, 1.5
# Plain panels resolve a line whose half-width is more than this share of its segment.
_BROAD = 0.1


class Features:
    def __init__(self, source: Source, space: Space) -> None:
        self._source, self._space = source, space
        # Each order has a threshold in each half-space and incoherent layer, and two in a crystal.
        self._waves = [(m, wave) for m in source.setup.stack.thick_media for wave in range(1 + m.is_crystal)]
        self._wave = np.repeat(np.arange(len(self._waves)), len(source.vectors))
        self._vectors = np.tile(source.vectors, (len(self._waves), 1))
        squares = self._kz_squared(space.grid(_SURVEY), np.arange(len(self._wave))[None])
        low, high = squares.min(axis=0), squares.max(axis=0)
        margin = 0.1 * (high - low) + _AT_THRESHOLD
        self._orders = np.flatnonzero((low < margin) & (high > -margin))
        self.first_steps = {dimension: self._first_steps(dimension) for dimension in space.varying}

    def _kz_squared(self, coordinates: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Re (kz/k0)² at points (P, 3), of orders (P or 1, n)."""
        points = self._space.points(coordinates)
        k0, vectors = points.k0, self._vectors[orders]
        x, y = points.kx[:, None] + vectors[..., 0], points.ky[:, None] + vectors[..., 1]
        squares = -(x * x + y * y) / k0[:, None] ** 2
        for number, (medium, wave) in enumerate(self._waves):
            own = np.broadcast_to(self._wave[orders] == number, squares.shape)
            if medium.is_isotropic:
                squares += own * (medium.eps_at(k0) * medium.mu_at(k0)).real[:, None]
            elif own.any():
                each = PlaneWaves(k0[own.nonzero()[0]], np.column_stack([x[own], y[own]]), np.zeros((1, 2)))
                squares[own] = CrystalWaves(each, medium).squares[:, 0, wave]
        return squares

    def same(self, dimension: int) -> float:
        return float(min(_SAME * self._space.units[dimension], 1e-3 * np.ptp(self._space.bounds[dimension])))

    def segments(self, origins: np.ndarray, dimension: int) -> Segments:
        """The rays through origins (R, 3), cut wherever an order opens."""
        space, count = self._space, len(origins)
        steps = np.linspace(
            space.bounds[dimension, 0], space.bounds[dimension, 1], _THRESHOLD_STEPS + 1 if self._orders.size else 2
        )
        coordinates = space.along(origins, dimension, np.broadcast_to(steps, (count, len(steps))))
        squares = self._kz_squared(coordinates, self._orders[None]).reshape(count, len(steps), -1)
        # An order may graze all along a ray, and rounding then decides its sign.
        is_open = (squares > 0) & (squares.max(axis=1, keepdims=True) > _SAME)
        ray, step, order = np.nonzero(is_open[:, 1:] != is_open[:, :-1])
        crossings = (ray, order, steps[step], steps[step + 1], is_open[ray, step + 1, order])
        brackets = zip(crossings, *self._caps(origins, dimension, steps, squares), strict=True)
        ray, order, low, high, opens = map(np.concatenate, brackets)
        roots = self._roots(origins[ray], dimension, self._orders[order], low, high, opens) if ray.size else low
        at_ends = (np.abs(squares[:, [0, -1]]) < _AT_THRESHOLD).any(axis=2).ravel()
        return Segments.between(
            np.r_[ray, np.repeat(np.arange(count), 2)],
            np.r_[roots, np.tile(steps[[0, -1]], count)],
            np.r_[np.ones(len(ray), dtype=bool), at_ends],
            self.same(dimension),
        )

    def _roots(self, origins: np.ndarray, dimension: int, orders: np.ndarray, *brackets: np.ndarray) -> np.ndarray:
        """Bisection, until a chord is exact to rounding."""

        def square(position: np.ndarray) -> np.ndarray:
            return self._kz_squared(self._space.along(origins, dimension, position), orders[:, None])[:, 0]

        low, high, opens = brackets
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = np.where((square(middle) > 0) == opens, [low, middle], [middle, high])
        before, after = square(low), square(high)
        share = np.divide(before, before - after, out=np.zeros_like(before), where=before != after)
        return low + np.clip(share, 0, 1) * (high - low)

    def _caps(self, origins: np.ndarray, dimension: int, steps: np.ndarray, squares: np.ndarray) -> list[tuple]:
        """Two brackets (ray, order, low, high, opens) wherever an order opens and closes within one step."""
        curvature, width = np.diff(squares, 2, axis=1), steps[1] - steps[0]
        if not curvature.size:
            return []
        curvature = np.concatenate([curvature, curvature[:, -1:]], axis=1)
        before, after = squares[:, :-1], squares[:, 1:]
        turns = (np.abs(after - before) < np.abs(curvature)) & (np.abs(before) < np.abs(curvature))
        ray, step, order = np.nonzero(turns & (before * after > 0) & (np.abs(curvature) > _SAME))
        if not ray.size:
            return []
        low, high, was_open = steps[step], steps[step + 1], before[ray, step, order] > 0
        best, orders = (low + high) / 2, np.repeat(self._orders[order], 9)[:, None]
        for zoom in range(_ZOOMS):
            positions = np.clip(
                best[:, None] + width / 4**zoom * np.linspace(-0.5, 0.5, 9), low[:, None], high[:, None]
            )
            values = self._kz_squared(self._space.along(origins[ray], dimension, positions), orders).reshape(-1, 9)
            values *= np.where(was_open, -1, 1)[:, None]
            best = positions[np.arange(len(ray)), values.argmax(axis=1)]
        found = values.max(axis=1) > _SAME
        halves = ((low, best, ~was_open), (best, high, was_open))
        return [tuple(column[found] for column in (ray, order, *half)) for half in halves]

    def turning_kx(self) -> np.ndarray:
        """The kx within the space at which a threshold's circle is furthest along ky."""
        kx, (low, high) = np.unique(-self._vectors[self._orders, 0].round(12)), self._space.bounds[1]
        return kx[(low < kx) & (kx < high)]

    def _first_steps(self, dimension: int) -> int:
        """Enough steps along a ray that none passes a whole patch, or a fringe of the stack's thickness."""
        space, stack = self._space, self._source.setup.stack
        k0 = to_k0(space.names[0], np.linspace(space.bounds[0, 0], space.bounds[0, 1], 5))
        index = max(1.0, *(material.densest_index(k0) for material in stack.materials))
        share = np.ptp(space.bounds[dimension]) / (space.units[dimension] if dimension else space.bounds[0, 0])
        phase = min(share, 1e3) * k0.max() * index * stack.coherent_thickness
        patches = self._source.patches ** (1 / len(space.varying))
        return int(min(_FIRST_STEPS + _STEPS_PER_PATCH * patches + 2 * phase, _MOST_STEPS))

    def _steps(self, origins: np.ndarray, dimension: int, segments: Segments) -> np.ndarray:
        """Rows of segment, middle, |d log det/ds| and length, for steps so short that the determinant is resolved."""
        space, found = self._space, []
        middles = space.along(origins[segments.ray], dimension, segments.ends.mean(axis=1))
        segment = np.flatnonzero(space.is_lit(middles))
        start, parts, step = np.zeros(len(segment)), self.first_steps[dimension], 1.0
        while segment.size:
            step /= parts
            positions = take(segments, segment).place(start[:, None] + step * np.arange(parts + 1))[0]
            coordinates = space.along(origins[segments.ray[segment]], dimension, positions)
            logarithm, label = (a.reshape(positions.shape) for a in self._source.log_determinant(coordinates))
            with np.errstate(invalid="ignore"):
                jump = np.diff(logarithm)
                change = np.nan_to_num(np.hypot(jump.real, (jump.imag + np.pi) % (2 * np.pi) - np.pi), nan=9, posinf=9)
            lost = ~np.isfinite(logarithm[:, 1:]) & ~np.isfinite(logarithm[:, :-1])
            crosses = np.diff(label) != 0
            change[crosses | lost] = 0.0
            large = np.pad(change > _LARGE_CHANGE, ((0, 0), (1, 1)))
            rough, length = crosses | (change > _CHANGE) | large[:, :-2] | large[:, 2:], np.diff(positions)
            split = rough & (length > self.same(dimension))
            row, column = np.nonzero(~split)
            found.append([segment[row], start[row] + step * (column + 0.5), change[~split] / step, length[~split]])
            row, column = np.nonzero(split)
            segment, start, parts = segment[row], start[row] + step * column, _PARTS
        table = np.concatenate([np.empty((4, 0)), *found], axis=1)
        return table[:, np.lexsort(table[1::-1])]

    def lines(self, origins: np.ndarray, dimension: int, segments: Segments) -> Lines:
        """Near a pole p the determinant goes as s - p, so the slope of its logarithm peaks at 1/|Im p|."""
        segment, middle, slope, length = self._steps(origins, dimension, segments)
        apart = np.diff(segment) > 0
        peak = slope > 1 / _BROAD
        peak[1:] &= apart | (slope[1:] > slope[:-1])
        peak[:-1] &= apart | (slope[:-1] >= slope[1:])
        peak &= length > self.same(dimension)
        return Lines(segment[peak].astype(int), middle[peak], 1 / slope[peak])
