"""Where a patch is most sensitive: on its lines, however narrow, and at its thresholds.

The determinant of the kept ports is smooth and has a zero beside each line, so its logarithm changes
quickly over any step that passes one. Subdividing those steps leads to the line.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastrwa.resonant.model.patch import Patch, amplitudes_at, evaluate_at, is_lit, new_outputs, tables_of
from fastrwa.results.setup import Setup
from fastrwa.surrogate.thresholds import kz_squared

_FIRST_STEPS, _PARTS = 32, 4
# A step that changes the logarithm by more than the first is subdivided; by more than the second, so are
# its neighbours, one of which may hold a double zero between two equal values.
_CHANGE, _LARGE_CHANGE = 0.5, 1.5
# The shortest steps, relative to k0, at a line and at a threshold.
_AT_LINE, _AT_THRESHOLD = 2e-13, 1e-9
# By the number of coordinates that vary: the scans side by side along the first, and along the others.
_SCANS = {1: (1, 1), 2: (25, 5), 3: (9, 3)}
# Q peaks between scans, at a bound state above all. So scans close in on this many of its maxima.
_SUMMITS, _ZOOMS = 16, 3
_MOST_PROBES = 600
_NUDGE = 1e-13


class Probes(NamedTuple):
    coordinates: np.ndarray  # (P, 3)
    q_factor: np.ndarray  # of the line, or zero off one
    at_threshold: np.ndarray
    gain: np.ndarray  # the error of an efficiency for a unit error in each entry of the matrix


class Scanner:
    def __init__(self, setup: Setup, patch: Patch) -> None:
        self._setup, self._patch, self._region = setup, patch, patch.region
        self._tables = next(t for t in (tables_of(setup, [patch], side) for side in (0, 1)) if len(t.boxes))
        self._units = self._region.units

    def _determinant(self, coordinates: np.ndarray) -> np.ndarray:
        k0, k = self._region.place(self._setup, coordinates)
        return evaluate_at(self._tables, k0, k, new_outputs(self._setup, len(k0), determinant=True)).determinant

    def _openings(self, coordinates: np.ndarray) -> np.ndarray:
        """A number that changes whenever a kept order opens."""
        kept, (k0, k) = self._patch.kept, self._region.place(self._setup, coordinates)
        squares = kz_squared(self._setup, k0, k, self._patch.side[:kept], self._patch.harmonic[:kept])
        return (squares.real > 0) @ (np.arange(1, kept + 1) ** 3)

    def scan(self, origins: np.ndarray, dimension: int, lit_only: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The lines (P, 3) and the thresholds met along one coordinate, through each of the origins."""
        low, high, unit = self._region.low[dimension], self._region.high[dimension], self._units[dimension]
        scan, start = np.arange(len(origins)), np.full(len(origins), low)
        parts, step, found = _FIRST_STEPS, (high - low) / _FIRST_STEPS, []
        while scan.size:
            grid = np.repeat(origins[scan, None], parts + 1, axis=1)
            grid[..., dimension] = start[:, None] + step * np.arange(parts + 1)
            flat = grid.reshape(-1, 3)
            values, openings = (f(flat).reshape(len(scan), -1) for f in (self._determinant, self._openings))
            with np.errstate(all="ignore"):
                ratio = values[:, 1:] / values[:, :-1]
                change = np.nan_to_num(np.hypot(np.log(np.abs(ratio)), np.angle(ratio)), nan=0.0, posinf=9.0)
            opens, large = openings[:, 1:] != openings[:, :-1], change > _LARGE_CHANGE
            rough = change > _CHANGE
            rough[:, 1:] |= large[:, :-1]
            rough[:, :-1] |= large[:, 1:]
            split = (rough & (step > _AT_LINE * unit)) | (opens & (step > _AT_THRESHOLD * unit))
            if lit_only and parts == _PARTS:
                lit = self._is_lit(flat).reshape(len(scan), -1)
                split &= lit[:, 1:] | lit[:, :-1]
            row, column = np.nonzero(~split)
            found.append(
                [scan[row], start[row] + step * (column + 0.5), np.where(opens, np.inf, change / step)[~split]]
            )
            row, column = np.nonzero(split)
            scan, start, parts, step = scan[row], start[row] + step * column, _PARTS, step / _PARTS
        table = np.concatenate(found, axis=1)
        scans, middles, slopes = table[:, np.lexsort(table[1::-1])]
        apart = np.diff(scans) > 0
        peak = np.r_[True, apart | (slopes[1:] > slopes[:-1])] & np.r_[apart | (slopes[:-1] >= slopes[1:]), True]
        points = origins[scans.astype(int)]
        points[:, dimension] = middles
        return points[peak & np.isfinite(slopes) & (slopes * (high - low) > 1)], points[np.isinf(slopes)]

    def q_factor(self, coordinates: np.ndarray) -> np.ndarray:
        """On a line, its Q: half the slope of the logarithm against log k0."""
        dimension, moved = self._region.varying[0], coordinates.copy()
        moved[:, dimension] += _AT_LINE * self._units[dimension]
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(self._determinant(moved) / self._determinant(coordinates) - 1)) / (2 * _AT_LINE)

    def _origins(self, dimension: int, count: int) -> np.ndarray:
        return self._region.grid(tuple(1 if d == dimension else count for d in range(3)))  # type: ignore[arg-type]

    def _near_summits(self, lines: np.ndarray, spacing: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Origins `spacing` apart around the lines that have the highest Q within `reach` of them."""
        first, *others = self._region.varying
        lines = lines[np.argsort(-self.q_factor(lines))[: 2 * _MOST_PROBES]]
        near = (np.abs(lines[:, None] - lines) <= reach).all(axis=2)
        summits = lines[~np.tril(near, -1).any(axis=1)][:_SUMMITS]
        steps = np.stack(np.meshgrid(*([-1, 0, 1] if d in others else [0] for d in range(3))), axis=-1).reshape(-1, 3)
        origins = np.clip((summits[:, None] + steps * spacing).reshape(-1, 3), self._region.low, self._region.high)
        origins[:, first] = self._region.low[first]
        return np.unique(origins, axis=0)

    def probes(self, rng: np.random.Generator) -> Probes:
        region = self._region
        first, *others = region.varying
        many, few = _SCANS[1 + len(others)]
        found = [self.scan(self._origins(d, many if d == first else few), d) for d in region.varying]
        nudges = 2 * _AT_THRESHOLD * self._units * np.eye(3)[region.varying]
        edges = [points + sign * nudge for (_, points), nudge in zip(found, nudges, strict=True) for sign in (-1, 1)]
        lines = [points for points, _ in found]
        latest, spacing = lines[0], 2 * region.half / max(many - 1, 1)
        reach = 1.5 * spacing
        for _ in range(_ZOOMS if others else 0):
            # Only a line much narrower than the patch can be hiding a far narrower one.
            latest = latest[self.q_factor(latest) > self._units[first] / region.half[first]]
            if not len(latest):
                break
            spacing = spacing / 3
            latest = self.scan(self._near_summits(latest, spacing, reach), first)[0]
            lines.append(latest)
        on_lines, at_edges = np.concatenate(lines), np.clip(np.concatenate(edges), region.low, region.high)
        on_lines, at_edges = (points[self._is_lit(points)] for points in (on_lines, at_edges))
        q = self.q_factor(on_lines)
        # Too many are thinned to the sharpest, and an even spread in rank of the rest.
        chosen = np.argsort(-q)[np.unique((np.linspace(0, 1, _MOST_PROBES) ** 2 * len(q)).astype(int))[:-1]]
        plain = np.concatenate([region.grid((3, 3, 3)), region.random(rng, 32)])
        groups = [on_lines[chosen], rng.permutation(at_edges)[:_MOST_PROBES], plain[self._is_lit(plain)]]
        kind, coordinates = np.repeat(np.arange(3), [len(group) for group in groups]), np.concatenate(groups)
        q_factor = np.concatenate([q[chosen], np.zeros(len(kind) - len(chosen))])
        return Probes(coordinates, q_factor, kind == 1, self._gain(coordinates, rng))

    def _is_lit(self, coordinates: np.ndarray) -> np.ndarray:
        return is_lit(self._setup, *self._region.place(self._setup, coordinates)).max(axis=0)

    def _gain(self, coordinates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        patch, changes = self._patch, []
        constant = (np.arange(len(patch.degrees) + 1) == len(patch.degrees)).astype(float)
        plain = amplitudes_at(self._setup, patch, coordinates)
        for _ in range(2):
            noise = _NUDGE * np.exp(2j * np.pi * rng.random((1, *patch.coefficients.shape[1:])))
            nudged = replace(
                patch,
                degrees=np.concatenate([patch.degrees, [[0, 0, 0]]]),
                coefficients=np.concatenate([patch.coefficients, noise]),
                denominator=None
                if patch.denominator is None
                else np.r_[patch.denominator, 0] + constant * noise.flat[0],
            )
            changes.append(error_bound(amplitudes_at(self._setup, nudged, coordinates) - plain))
        return np.max(changes, axis=0) / _NUDGE


def error_bound(difference: np.ndarray) -> np.ndarray:
    """(P,): what an error in `amplitudes_at` can do to any efficiency, in any polarization."""
    return 2 * np.sqrt((np.abs(difference) ** 2).sum(axis=(1, 2, 3))).max(axis=0)
