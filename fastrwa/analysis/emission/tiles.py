"""Polynomials in frequency and k that stand in for the core, so that one set of solves serves every energy."""

import itertools
import math
from dataclasses import replace

import numpy as np

from fastrwa.analysis.emission.core import Near
from fastrwa.analysis.emission.problem import Problem
from fastrwa.analysis.media import landmarks
from fastrwa.errors import SolveError
from fastrwa.exact.engine import Plan
from fastrwa.kernels.surrogate.rays import AlongRays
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
# A table is smooth enough if a polynomial of this degree meets it, on so many points, within this share of tol.
_SMOOTH_DEGREE, _KINK_SURVEY, _KINK_SHARE = 4, 65, 0.01


class Tile:
    """A box in (k0, u, v) of the fan problem.fans[fan], solved exactly wherever it is asked."""

    def __init__(self, problem: Problem, fan: int, region: Region, near: Near, budget: Budget) -> None:
        self.problem, self.fan, self.region, self.near, self.budget = problem, fan, region, near, budget

    def holds(self, k0: np.ndarray, v: np.ndarray) -> np.ndarray:
        low, high = self.region.low, self.region.high
        return (low[0] <= k0) & (k0 <= high[0]) & (low[2] <= v) & (v < high[2])

    def responses(self, k0: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray | AlongRays:
        """At u (P, nodes) on the rays k0 and v (P,). Rows of one ray should follow each other."""
        k = self.problem.fans[self.fan].place(u, v[:, None]).reshape(-1, 2)
        self.budget.spend(len(k))
        return self.problem.core.respond(k0.repeat(u.shape[1]), k, self.near, self.problem.images).matrix


class _FittedTile(Tile):
    """A surrogate as it was when this was made, with its terms sorted by their degree in u."""

    def __init__(self, source: "_Source", surrogate: Surrogate) -> None:
        super().__init__(source.problem, source.fan, surrogate.region, source.near, source.budget)
        self._polynomial = polynomial = surrogate.polynomial
        order = np.argsort(polynomial.indices[:, 1], kind="stable")
        self._indices, coefficients = polynomial.indices[order], polynomial.coefficients[order]
        self._starts = np.searchsorted(self._indices[:, 1], np.arange(self._indices[-1, 1] + 2))
        size = math.isqrt(coefficients.shape[1] - 1)
        square = np.pad(coefficients[:, :-1].reshape(-1, size, size), ((0, 0), (0, size % 2), (0, size % 2)))
        blocks = square.reshape(len(order), -1, 2, square.shape[2] // 2, 2).swapaxes(2, 3).reshape(len(order), -1)
        self._terms = np.c_[blocks, coefficients[:, -1] if surrogate.is_fraction else order == 0].view(float)

    def responses(self, k0: np.ndarray, u: np.ndarray, v: np.ndarray) -> AlongRays:
        degrees, is_first = len(self._starts) - 1, np.r_[True, (np.diff(k0) != 0) | (np.diff(v) != 0)]
        weights = self._polynomial.basis(np.stack([k0, v, v], axis=1)[is_first], self._indices * [1, 0, 1])
        series = np.empty((len(weights), degrees, self._terms.shape[1]))
        for degree, (start, stop) in enumerate(itertools.pairwise(self._starts)):
            np.matmul(weights[:, start:stop], self._terms[start:stop], out=series[:, degree])
        basis = self._polynomial.along(1, u.ravel(), degrees - 1)
        return AlongRays(series, np.cumsum(is_first) - 1, basis.reshape(*u.shape, degrees))


class _Source:
    """The exact response in a tile, remembered, as a Surrogate samples it."""

    def __init__(self, problem: Problem, fan: int, near: Near, budget: Budget) -> None:
        self.problem, self.fan, self.near, self.budget = problem, fan, near, budget
        self.generation = 0
        self._plans: tuple[Plan | None, ...] = (None, None)
        self._known: dict[bytes, tuple[np.ndarray, complex]] = {}

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Every ray of a triangle starts at Γ, which is solved once.
        points = np.c_[coordinates[:, 0], self.problem.fans[self.fan].place(coordinates[:, 1], coordinates[:, 2]) + 0.0]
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


def _stretches(problem: Problem) -> list[tuple[float, float]]:
    """Ranges of u. Where a ray runs out into the near field, they grow geometrically."""
    if not (problem.is_unpatterned or problem.lattice.is_line):
        return [(0.0, 1.0)]
    first = min(_PAST_LIGHT_LINE * problem.light_line.max() / problem.reach, 1.0)
    count = int(np.ceil(-np.log(first) / np.log(3) - 1e-9))
    return list(itertools.pairwise([0.0, *np.geomspace(first, 1, count + 1)[:-1].tolist(), 1.0]))


class Tiling:
    """The tiles that cover every fan at every frequency of a problem."""

    def __init__(self, problem: Problem, budget: Budget, tol: float) -> None:
        self._problem, self._budget, self._tol = problem, budget, tol
        self.is_exact = problem.is_unpatterned
        self._fits: list[tuple[_Source, Surrogate, int]] = []
        self._exact: list[Tile] = []
        self.bands = [problem.k0] if self.is_exact else self._bands(problem.k0)
        for fan in range(len(problem.fans)):
            for (start, stop), band in itertools.product(_stretches(problem), self.bands):
                region = Region((band[0], start, 0.0), (band[-1], stop, 1.0))
                if self.is_exact:
                    self._exact.append(Tile(problem, fan, region, (np.zeros(1, dtype=int),) * 2, budget))
                else:
                    self._fits.append(self._new(fan, region, 0))

    def _bands(self, k0: np.ndarray) -> list[np.ndarray]:
        """Runs of the rising frequencies that each get one polynomial. None spans a kink of a table."""
        if len(k0) < _FEWEST_SHARED:
            return list(k0[:, None])
        if k0[-1] > _WIDEST_BAND * k0[0]:
            return self._halves(k0)
        for table in self._problem.tables:
            # A polynomial of low degree must follow the table to every row, which is where its kinks are.
            places = np.concatenate([k0, np.linspace(k0[0], k0[-1], _KINK_SURVEY), landmarks(table)])
            places = places[(places >= k0[0]) & (places <= k0[-1])]
            values = table.at(places)
            misfit = abs(np.polynomial.Chebyshev.fit(places, values, _SMOOTH_DEGREE)(places) - values)
            if (misfit > _KINK_SHARE * self._tol * np.maximum(abs(values), 1)).any():
                return self._halves(k0, places[misfit.argmax()] if len(k0) < 4 * _FEWEST_SHARED else None)
        return [k0]

    def _halves(self, k0: np.ndarray, at: float | None = None) -> list[np.ndarray]:
        middle = int(np.clip(np.searchsorted(k0, at or np.sqrt(k0[0] * k0[-1])), 1, len(k0) - 1))
        return self._bands(k0[:middle]) + self._bands(k0[middle:])

    def _new(self, fan: int, region: Region, cuts: int) -> tuple[_Source, Surrogate, int]:
        problem, (low, u0, v0), (high, u1, v1) = self._problem, region.low, region.high
        least = problem.least_lateral(problem.fans[fan], problem.vectors, (u0, u1), (v0, v1))
        corners = problem.fans[fan].place(*np.meshgrid([u0, u1], [v0, v1])).reshape(-1, 2)
        size = min(np.linalg.norm(corners[:, None] - corners, axis=2).max(), problem.light_line.max())
        band = (low <= problem.k0) & (problem.k0 <= high)
        limits = np.maximum(problem.open_below[:, band].max(axis=1) + _MARGIN * size, problem.guided_below[band].max())
        top, bottom = (np.flatnonzero(least <= max(limit, least.min())) for limit in limits)
        source = _Source(problem, fan, (top, bottom), self._budget)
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
                    self._new(source.fan, part, cuts) for part in self._parts(surrogate.region, failure.dimension)
                ]
        return self._exact + [_FittedTile(source, surrogate) for source, surrogate, _ in self._fits]
