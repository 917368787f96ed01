"""Polynomials in frequency and k that stand in for the core, so that one set of solves serves every energy."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fastrwa.analysis.emission.core import Near
from fastrwa.analysis.emission.problem import Problem
from fastrwa.analysis.emission.zone import Patch
from fastrwa.errors import SolveError
from fastrwa.exact.engine import Plan
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget
from fastrwa.surrogate.surrogate import Surrogate, TooLarge

# The ratio of the highest to the lowest frequency of one tile, beyond which it would need many more ports.
_WIDEST_BAND = 1.35
# A polynomial in frequency takes about this many nodes, so fewer energies are solved one by one.
_FEWEST_SHARED = 5
# A threshold this many tile diameters away hardly slows a polynomial's convergence.
_MARGIN = 0.4
_MOST_CUTS = 14
# A range ends this far past the light line, so that no pole beside a threshold is left at the next one's end.
_PAST_LIGHT_LINE = 1.5
# A table is smooth enough if its fourth differences on so many points are within this share of the tolerance.
_KINK_SURVEY, _KINK_SHARE = 65, 0.01
# The responses that are evaluated together stay in the cache.
_BATCH_BYTES = 2**19
# Gives the responses at (lines (P,), u (P, nodes)), in batches.
Along = Callable[[np.ndarray, np.ndarray], Iterator[np.ndarray]]


class Tile:
    """A box in (k0, u, v) of a patch, solved exactly wherever it is asked."""

    def __init__(self, problem: Problem, patch: Patch, region: Region, near: Near, budget: Budget) -> None:
        self.problem, self.patch, self.region, self.near, self.budget = problem, patch, region, near, budget

    def holds(self, k0: np.ndarray, v: np.ndarray) -> np.ndarray:
        low, high = self.region.low, self.region.high
        return (low[0] <= k0) & (k0 <= high[0]) & (low[2] <= v) & (v < high[2])

    def along(self, k0: np.ndarray, v: np.ndarray) -> Along:
        """The response on the lines (k0, v)."""

        def response(lines: np.ndarray, u: np.ndarray) -> Iterator[np.ndarray]:
            k = self.patch.place(u, v[lines, None]).reshape(-1, 2)
            self.budget.spend(len(k))
            yield self.problem.core.respond(k0[lines].repeat(u.shape[1]), k, self.near, self.problem.images).matrix

        return response


class _FittedTile(Tile):
    """A surrogate as it was when this was made, with its terms sorted by their degree in u."""

    def __init__(self, source: "_Source", surrogate: Surrogate) -> None:
        super().__init__(source.problem, source.patch, surrogate.region, source.near, source.budget)
        self._polynomial, self._is_fraction = surrogate.polynomial, surrogate.is_fraction
        order = np.argsort(self._polynomial.indices[:, 1], kind="stable")
        self._indices, self._terms = self._polynomial.indices[order], self._polynomial.coefficients[order].view(float)
        self._starts = np.searchsorted(self._indices[:, 1], np.arange(self._indices[-1, 1] + 2))

    def along(self, k0: np.ndarray, v: np.ndarray) -> Along:
        weights = self._polynomial.basis(np.stack([k0, v, v], axis=1), self._indices * [1, 0, 1])
        series = np.stack([weights[:, a:b] @ self._terms[a:b] for a, b in itertools.pairwise(self._starts)], axis=1)
        degrees = np.outer(np.arange(series.shape[1]), [0, 1, 0])

        def response(lines: np.ndarray, u: np.ndarray) -> Iterator[np.ndarray]:
            basis = self._polynomial.basis(np.repeat(u.reshape(-1, 1), 3, axis=1), degrees).reshape(*u.shape, -1)
            step = max(1, _BATCH_BYTES // (8 * u.shape[1] * series.shape[2]))
            values = np.empty((step, u.shape[1], series.shape[2]))
            for start in range(0, len(lines), step):
                batch = lines[start : start + step].tolist()
                for i, line in enumerate(batch):
                    np.matmul(basis[start + i], series[line], out=values[i])
                flat = values[: len(batch)].reshape(-1, series.shape[2]).view(complex)
                if self._is_fraction:
                    flat *= 1 / flat[:, -1:]
                yield flat

        return response


class _Source:
    """The exact response in a tile, remembered, as a Surrogate samples it."""

    def __init__(self, problem: Problem, patch: Patch, near: Near, budget: Budget) -> None:
        self.problem, self.patch, self.near, self.budget = problem, patch, near, budget
        self.generation = 0
        self._plans: tuple[Plan | None, ...] = (None, None)
        self._known: dict[bytes, tuple[np.ndarray, complex]] = {}

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Every line of a triangle starts at Γ, which is solved once.
        points = np.c_[coordinates[:, 0], self.patch.place(coordinates[:, 1], coordinates[:, 2]) + 0.0]
        keys = [point.tobytes() for point in points]
        while missing := {key: point for key, point in zip(keys, points, strict=True) if key not in self._known}:
            new = np.array(list(missing.values()))
            response = self.problem.core.respond(new[:, 0], new[:, 1:], self.near, self.problem.images, self._plans)
            self.budget.spend(response.solves)
            if response.plans != self._plans:
                self._plans, self._known, self.generation = response.plans, {}, self.generation + 1
            self._known.update(zip(missing, zip(response.matrix, response.log_det, strict=True), strict=True))
        matrices, logarithms = zip(*map(self._known.__getitem__, keys), strict=True)
        return np.array(matrices)[:, None], np.array(logarithms)


def _stretches(problem: Problem, patch: Patch) -> list[tuple[float, float]]:
    """Ranges of u. Where a line runs out into the near field, they grow geometrically."""
    if not (problem.is_unpatterned or problem.lattice.is_line):
        return [(0.0, 1.0)]
    first = min(_PAST_LIGHT_LINE * problem.light_line.max() / problem.reach, 1.0)
    count = int(np.ceil(-np.log(first) / np.log(3) - 1e-9))
    return list(itertools.pairwise([0.0, *np.geomspace(first, 1, count + 1)[:-1].tolist(), 1.0]))


class Tiling:
    """The tiles that cover every patch at every frequency of a problem."""

    def __init__(self, problem: Problem, budget: Budget, tol: float) -> None:
        self._problem, self._budget, self._tol = problem, budget, tol
        self.is_exact = problem.is_unpatterned
        self._fits: list[tuple[_Source, Surrogate, int]] = []
        self._exact: list[Tile] = []
        for patch in problem.patches:
            for (start, stop), band in itertools.product(
                _stretches(problem, patch), [problem.k0] if self.is_exact else self._bands(problem.k0)
            ):
                region = Region((band[0], start, 0.0), (band[-1], stop, 1.0))
                if self.is_exact:
                    self._exact.append(Tile(problem, patch, region, (np.zeros(1, dtype=int),) * 2, budget))
                else:
                    self._fits.append(self._new(patch, region, 0))

    def _bands(self, k0: np.ndarray) -> list[np.ndarray]:
        """Runs of the rising frequencies that each get one polynomial. None spans a kink of a table."""
        if len(k0) < _FEWEST_SHARED:
            return list(k0[:, None])
        if k0[-1] > _WIDEST_BAND * k0[0]:
            return self._halves(k0)
        grid = np.linspace(k0[0], k0[-1], _KINK_SURVEY)
        for material in self._problem.tables:
            values = np.c_[material.tensor_at(grid), material.mu_at(grid)]
            kinks = abs(np.diff(values, 4, axis=0)).max(axis=1) / np.maximum(abs(values[2:-2]).max(axis=1), 1)
            if kinks.max() > _KINK_SHARE * self._tol:
                return self._halves(k0, grid[2 + kinks.argmax()])
        return [k0]

    def _halves(self, k0: np.ndarray, at: float | None = None) -> list[np.ndarray]:
        middle = int(np.clip(np.searchsorted(k0, at or np.sqrt(k0[0] * k0[-1])), 1, len(k0) - 1))
        return self._bands(k0[:middle]) + self._bands(k0[middle:])

    def _new(self, patch: Patch, region: Region, cuts: int) -> tuple[_Source, Surrogate, int]:
        problem, (low, u0, v0), (high, u1, v1) = self._problem, region.low, region.high
        least = problem.least_lateral(patch, problem.vectors, (u0, u1), (v0, v1))
        corners = patch.place(*np.meshgrid([u0, u1], [v0, v1])).reshape(-1, 2)
        size = min(np.linalg.norm(corners[:, None] - corners, axis=2).max(), problem.light_line.max())
        band = (low <= problem.k0) & (problem.k0 <= high)
        limits = np.maximum(problem.open_below[:, band].max(axis=1) + _MARGIN * size, problem.guided_below[band].max())
        top, bottom = (np.flatnonzero(least <= max(limit, least.min())) for limit in limits)
        source = _Source(problem, patch, (top, bottom), self._budget)
        return source, Surrogate(source, region), cuts

    def _parts(self, region: Region, dimension: int) -> list[Region]:
        if dimension:
            return list(region.halves(dimension))
        k0 = self._problem.k0
        bands = self._halves(k0[(region.low[0] <= k0) & (k0 <= region.high[0])])
        return [replace(region, low=(b[0], *region.low[1:]), high=(b[-1], *region.high[1:])) for b in bands]

    def refined(self, accuracy: float) -> list[Tile]:
        """Tiles whose responses are good to about `accuracy`. Earlier solves are used again."""
        pending, self._fits = self._fits, []
        while pending:
            source, surrogate, cuts = fit = pending.pop()
            try:
                surrogate.refine(accuracy)
                self._fits.append(fit)
            except TooLarge as failure:
                cuts += failure.dimension > 0
                if cuts > _MOST_CUTS:
                    raise SolveError(
                        f"the stack's response is too rough in k to be fitted to {accuracy:.1g}; use a larger tol"
                    ) from None
                pending += [
                    self._new(source.patch, part, cuts) for part in self._parts(surrogate.region, failure.dimension)
                ]
        return self._exact + [_FittedTile(source, surrogate) for source, surrogate, _ in self._fits]
