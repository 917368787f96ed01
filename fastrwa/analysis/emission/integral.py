"""A dipole's powers as an integrand of the zone quadrature. Each panel takes the poles near it in closed form."""

from collections.abc import Sequence

import numpy as np

from fastrwa.analysis.emission.problem import Problem
from fastrwa.analysis.emission.tiles import Tile
from fastrwa.analysis.quadrature.adaptive import Sums
from fastrwa.analysis.quadrature.over_zone import SAME_PLACE, Circles, Rays, Zone
from fastrwa.analysis.quadrature.panels import Panels, Segments, joined, take
from fastrwa.analysis.quadrature.rules import gauss
from fastrwa.errors import SolveError
from fastrwa.kernels.backend.threads import equal_parts, run_tasks
from fastrwa.kernels.surrogate.panels import (
    ERROR,
    NODES,
    REACTIVE,
    SIZE,
    TOTAL,
    WEIGHTS,
    Samples,
    Waves,
    integrate_panels,
)

# An inhibited rate is computed to the tolerance times this, not times itself.
LEAST_RATE = 1e-3
# The reactive power is not wanted, but its slow wings betray a narrow feature between two rays. It may have this many
# times the error of the others.
SLACK = np.where(np.arange(ERROR) == REACTIVE, 2.0, 1.0)
# The rays across a panel of a fan, for a tol above each of these.
_RAYS = ((3e-3, 5), (1e-4, 7), (0.0, 9))
_MOST_KINKS = 200
_ROUNDING = 1e-13
# Panels are evaluated in batches of about this many (panel, channel, dipole).
_BATCH = 2**13
# (poles, Legendre terms made to vanish) of the fit that is used, and of those that check it.
_FITS = np.array([(6, 7), (5, 7), (4, 6)])
# A panel that its poles change by less than this share of tol needs no such check.
_NEGLIGIBLE = 0.01
# Across a stack that is deeper than this phase, a wave dies within a sliver beside its threshold, where no node would
# fall. For each further factor of _SLIVER, the panel there is cut at that fraction.
_DEEP, _SLIVER = 8, 4


class _Powers:
    """The five integrals of kernels.surrogate.panels, relative to the bulk, at problem.k0[energies]."""

    def __init__(self, problem: Problem, tiles: Sequence[Tile], energies: np.ndarray, tol: float) -> None:
        self._problem, self._tiles, self._energies, self._tol = problem, tiles, energies, tol
        radii = (problem.k0 * problem.cladding_index)[:, energies]
        near = [np.unique(np.concatenate([tile.near[side] for tile in tiles])) for side in range(2)]
        radius = np.repeat(np.where(radii > 0, radii, np.nan).T, list(map(len, near)), axis=1)
        self.circles = Circles(-problem.vectors[np.concatenate(near)] @ [1, 1j], radius)

    def _held(self, rays: Rays) -> np.ndarray:
        """(rays, tiles): which rays pass through which tiles."""
        k0 = self._problem.k0[self._energies[rays.frequency]]
        return np.column_stack([(rays.fan == tile.fan) & tile.holds(k0, rays.v) for tile in self._tiles])

    def panels(self, rays: Rays) -> Panels:
        cuts = np.where(self._held(rays), [tile.region.high[1] for tile in self._tiles], np.nan)
        ends = np.tile([0.0, 1.0], (len(cuts), 1))
        panels = Panels.of(Segments.cut(ends, self.circles.on(rays), cuts, SAME_PLACE * self._first_cut))
        phase = self._problem.depth * self._problem.light_line.max()
        is_first, is_last = panels.is_threshold.T
        for _ in range(int(np.log(max(phase / _DEEP, 1)) / np.log(_SLIVER))):
            panels, is_first, is_last = _cut_slivers(panels, is_first, is_last, 1 / _SLIVER)
            panels, is_first, is_last = _cut_slivers(panels, is_first, is_last, 1 - 1 / _SLIVER)
        return panels

    @property
    def _first_cut(self) -> float:
        return min(tile.region.high[1] for tile in self._tiles)

    def sums(self, rays: Rays, panels: Panels) -> Sums:
        held, middle = self._held(rays)[panels.ray], panels.ends.mean(axis=1)
        values, tasks = np.zeros((len(middle), ERROR + 2)), []
        for tile, holds in zip(self._tiles, held.T, strict=True):
            rows = np.flatnonzero(holds & (tile.region.low[1] < middle) & (middle <= tile.region.high[1]))
            rows = rows[np.argsort(panels.ray[rows], kind="stable")]
            size = 1 + _BATCH // (sum(map(len, tile.near)) * (2 + len(self._problem.images.moments)))
            tasks += [(tile, rows[part]) for part in equal_parts(len(rows), size)] if len(rows) else []

        def work(task: tuple[Tile, np.ndarray]) -> None:
            with np.errstate(all="ignore"):
                values[task[1]] = self._evaluate(task[0], rays, take(panels, task[1]))

        run_tasks(work, tasks, self._problem.threads)
        error, rounding = values[:, ERROR, None], values[:, -1:]
        errors = (np.where(mask, error, 0.0).repeat(ERROR, axis=1) for mask in (error > rounding, error <= rounding))
        return Sums(values[:, :ERROR], *errors)

    def _evaluate(self, tile: Tile, rays: Rays, panels: Panels) -> np.ndarray:
        """(panels, 7): the five integrals of each, their error, and the error of rounding."""
        problem, energies = self._problem, self._energies[rays.frequency[panels.ray]]
        k0, (u, slope) = problem.k0[energies], panels.place(NODES)
        k, area = rays.place(panels.ray, u)
        measure = slope * area / (k0**2 * problem.bulk[energies])[:, None]
        responses = tile.responses(k0, u, rays.v[panels.ray])
        closure = problem.around.close(responses, k0.repeat(SIZE), k.reshape(-1, 2), tile.near, problem.images)
        green = 1j * np.trace(closure.rest, axis1=1, axis2=2).reshape(u.shape)
        offset = np.median(green.real, axis=1)  # the dipole's own near field: large, smooth and of no interest
        side = np.repeat([0, 1], list(map(len, tile.near)))
        media = problem.cladding_media[:, side][..., energies].T.copy()
        waves = Waves(closure.waves, closure.admittance, closure.direction, media, side)
        stride = slope * (np.abs(rays.step[panels.ray]) / k0)[:, None]
        has_twins = problem.is_unpatterned or problem.has_twin_guides  # a flat stack is cheap enough to assume it
        samples = Samples(
            (green - offset[:, None]) * measure, waves, measure, problem.lossless[energies], stride, has_twins
        )
        fits = np.empty((len(k0), len(_FITS), ERROR + 1))
        integrate_panels(samples, _FITS, _NEGLIGIBLE * self._tol, fits)
        # A narrow panel lies among nearly equal poles, where rounding grows as the inverse square of their distance.
        narrowness = 2 * panels.ends[:, 1] / (np.diff(panels.ends) * np.diff(panels.span) * panels.line[:, 1:])[:, 0]
        values = np.c_[fits[:, 0], _ROUNDING * abs(green * measure).max(axis=1) * (1 + (narrowness / 10) ** 2)]
        values[:, ERROR] = np.maximum(abs(fits[:, 1:] - fits[:, :1])[..., :ERROR].max(axis=(1, 2)), values[:, ERROR])
        values[:, REACTIVE] += offset * (measure @ WEIGHTS)
        if not np.isfinite(values).all():
            raise SolveError(
                f"the dipole's power is not finite near k0 = {k0[~np.isfinite(values).all(axis=1)][0]:.12g} rad/µm"
            )
        return values


def _cut_slivers(
    panels: Panels, is_first: np.ndarray, is_last: np.ndarray, share: float
) -> tuple[Panels, np.ndarray, np.ndarray]:
    """Cut, at this share, the panels whose nearer end is a threshold. The masks tell which start and end at one."""
    chosen = is_first if share < 0.5 else is_last
    neither = np.zeros(chosen.sum(), dtype=bool)
    return (
        joined(take(panels, ~chosen), take(panels, chosen).halves(share)),
        np.concatenate([is_first[~chosen], is_first[chosen], neither]),
        np.concatenate([is_last[~chosen], neither, is_last[chosen]]),
    )


def integrate_zone(problem: Problem, tiles: Sequence[Tile], energies: np.ndarray, tol: float) -> np.ndarray:
    """(energies, 6): the five integrals at problem.k0[energies], and the largest error of a power."""
    powers = _Powers(problem, tiles, energies, tol)
    across = None if problem.is_round else gauss(next(count for least, count in _RAYS if tol > least))

    def allowed(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return tol * np.maximum(values[:, TOTAL, None], LEAST_RATE) * SLACK

    sums = Zone(problem.fans, across, _MOST_KINKS).integrate(powers, powers.circles, allowed)
    return np.column_stack([sums.value, sums.whole_error[:, TOTAL:].max(axis=1)])
