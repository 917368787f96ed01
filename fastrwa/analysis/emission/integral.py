"""The outer integral: across the lines of every patch, adaptively and for many energies at once."""

import numpy as np
from numpy.polynomial import legendre

from fastrwa.analysis.emission.lines import LEAST_RATE, integrate_lines
from fastrwa.analysis.emission.problem import Problem
from fastrwa.analysis.emission.tiles import Tile
from fastrwa.exact.threads import run_tasks
from fastrwa.kernels.surrogate.panels import REACTIVE, TOTAL

_NODES, _WEIGHTS = legendre.leggauss(9)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
_INTERVAL = np.dtype([("energy", int), ("patch", int), ("v", float, 2), ("values", float, 6), ("error", float)])
# The shares of the tolerance that go to each line and to the sum over lines.
_INNER_SHARE, _OUTER_SHARE = 0.2, 0.5
_NARROWEST, _MOST_INTERVALS = 1e-12, 3000
_LINES_PER_TASK = 64


def _lines(problem: Problem, tiles: list[Tile], intervals: np.ndarray, v: np.ndarray, tol: float) -> np.ndarray:
    """(intervals, nodes, 6) at v (intervals, nodes)."""
    energies, patches = (intervals[name].repeat(v.shape[1]) for name in ("energy", "patch"))
    flat, values, tasks = v.ravel(), np.empty((v.size, 6)), []
    for patch in np.unique(patches):
        lines = np.flatnonzero(patches == patch)
        lines = lines[np.argsort(energies[lines], kind="stable")]
        tasks += np.array_split(lines, -(-len(lines) // _LINES_PER_TASK))

    def work(lines: np.ndarray) -> None:
        own = [tile for tile in tiles if tile.patch is problem.patches[patches[lines[0]]]]
        values[lines] = integrate_lines(own, energies[lines], flat[lines], _INNER_SHARE * tol)

    run_tasks(work, tasks, problem.threads)
    return values.reshape(*v.shape, 6)


def _evaluate(problem: Problem, tiles: list[Tile], intervals: np.ndarray, tol: float) -> None:
    """Fill in the values and errors of the intervals."""
    half = np.diff(intervals["v"]) / 2
    values = _lines(problem, tiles, intervals, intervals["v"][:, :1] + half * (1 + _NODES), tol) * half[..., None]
    intervals["values"] = _WEIGHTS @ values
    # The reactive part takes part: its tails betray a narrow feature that falls between the nodes.
    series = abs(_TO_SERIES @ values[..., :-1])
    series[..., REACTIVE] *= 0.5
    last, earlier = (np.linalg.norm(series[:, part], axis=(1, 2)) for part in (slice(-2, None), slice(-6, -4)))
    intervals["error"] = 0.5 * last * np.minimum(1, 5 * last / (earlier + 1e-300))


def integrate_zone(problem: Problem, tiles: list[Tile], energies: np.ndarray, tol: float) -> np.ndarray:
    """(energies, 6): the five integrals at problem.k0[energies], and their error."""
    count, size = len(problem.patches), len(problem.k0)
    intervals = np.zeros(len(energies) * count, _INTERVAL)
    intervals["energy"], intervals["patch"] = energies.repeat(count), np.tile(np.arange(count), len(energies))
    intervals["v"] = 0.0, 1.0
    if problem.is_round:
        return _lines(problem, tiles, intervals, np.full((len(energies), 1), 0.5), tol)[:, 0]
    _evaluate(problem, tiles, intervals, tol)
    while True:
        owner, error = intervals["energy"], intervals["error"]
        allowed = _OUTER_SHARE * tol * np.maximum(np.bincount(owner, intervals["values"][:, TOTAL], size), LEAST_RATE)
        divisible = np.diff(intervals["v"])[:, 0] > _NARROWEST
        worst = np.zeros(size)
        np.maximum.at(worst, owner, error * divisible)
        unfinished = np.bincount(owner, error * divisible, size) > allowed
        unfinished &= np.bincount(owner, minlength=size) < _MOST_INTERVALS
        rough = unfinished[owner] & divisible & (error >= np.minimum(worst / 3, allowed)[owner])
        if not rough.any():
            break
        left, right = intervals[rough], intervals[rough]
        left["v"][:, 1] = right["v"][:, 0] = left["v"].mean(axis=1)
        new = np.concatenate([left, right])
        _evaluate(problem, tiles, new, tol)
        intervals = np.concatenate([intervals[~rough], new])
    sums = np.zeros((size, 6))
    np.add.at(sums, owner, intervals["values"])
    sums[:, -1] += np.bincount(owner, error, size)
    return sums[energies]
