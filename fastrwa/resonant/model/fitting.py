"""Fitting one patch: sample, reduce, look where it is most sensitive, check there, and tighten until it holds."""

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np

from fastrwa.exact.solver import Solver
from fastrwa.resonant.model.lines import Probes, Scanner, error_bound
from fastrwa.resonant.model.patch import Patch, amplitudes_at
from fastrwa.resonant.model.reduction import Reduction
from fastrwa.results.setup import stored
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, OutOfSolves, Sampler
from fastrwa.surrogate.surrogate import Surrogate, TooLarge
from fastrwa.surrogate.thresholds import TOO_NEAR, Orders

# On a line the error may reach this times Q: rounding in the exact solver moves the line by not much less.
ERROR_PER_Q = 1e-10
# The matrix cannot be known better than this.
_FLOOR = 1e-13
# The first guess of how much the ports amplify an error in the matrix.
_FIRST_GAIN = 120
# The largest error of the matrix over a patch may be this many times the largest seen at the checks.
_UNSEEN = 1.5
# A patch with more thresholds than this is slow to evaluate.
_MOST_THRESHOLDS = 20
# A patch is cut for the sake of lines above this Q, while it is wider than this share of k0.
_SHARP, _NARROWEST = 1e4, 1e-5
CHECKS = 8


@stored
@dataclass(frozen=True, eq=False)
class Checks:
    """The exact solves that a model was compared with, and not fitted to. All are vectors."""

    k0: np.ndarray = field(repr=False)
    kx: np.ndarray = field(repr=False)
    ky: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)  # the largest, over amplitudes, efficiencies and both sides
    q_factor: np.ndarray = field(repr=False)  # of the line that the point is on, or zero


def bound(tol: float, q_factor: np.ndarray) -> np.ndarray:
    return np.maximum(tol, ERROR_PER_Q * q_factor)


def _error(first: np.ndarray, second: np.ndarray, side: np.ndarray) -> np.ndarray:
    """(P,): the largest difference of an amplitude or an efficiency between two results of `amplitudes_at`."""
    power = (np.abs(first) ** 2 - np.abs(second) ** 2).sum(axis=3)
    sums = [power[:, :, rows].sum(axis=2, keepdims=True) for rows in (side == 0, side == 1, side >= 0)]
    return np.maximum(
        np.abs(first - second).max(axis=(0, 1, 2, 3)),
        np.abs(np.concatenate([power, *sums], axis=2)).max(axis=(0, 1, 2)),
    )


def _thresholds(solver: Solver, region: Region) -> int:
    return int((Orders(solver.setup, region).distance < TOO_NEAR).sum())


class PatchFit:
    """The work on one region. It can go on after the budget ran out."""

    def __init__(self, solver: Solver, region: Region, tol: float) -> None:
        self._setup, self._region, self._tol = solver.setup, region, tol
        self._orders = orders = Orders(solver.setup, region)
        self._sampler = Sampler(solver, region, orders.ports(orders.is_incident, orders.radiates), Budget())
        self._surrogate = Surrogate(self._sampler, region)
        self._reduction = Reduction(self._setup, self._surrogate, self._sampler.ports, orders)
        self._rng = np.random.default_rng(0)
        self._checked, self._q_factor = np.empty((0, 3)), np.empty(0)
        self._allowed = max(min(tol, 1e-2) / _FIRST_GAIN, _FLOOR)  # the error that the patch's matrix may have
        self._accuracy = self._allowed / 4  # what is asked of the surrogate

    def run(self, budget: Budget) -> tuple[Patch, Checks]:
        """Raises TooLarge or OutOfSolves. The patch is not verified if rounding kept it from `tol`."""
        self._sampler.budget = budget
        self._refuse_crowds()
        probes = None
        while True:
            self._surrogate.refine(self._accuracy)
            patch = self._reduction.patch(0.7 * self._allowed)
            if probes is None:
                probes = Scanner(self._setup, patch).probes(self._rng)
                needed = (bound(self._tol, probes.q_factor) / (probes.gain + 1e-300)).min(initial=1.0) / _UNSEEN
                if needed < self._allowed > _FLOOR:
                    # A line is where the probes think it is only if the error moves it by little.
                    misplaced = probes.gain.max() * self._allowed > 0.03
                    self._tighten(needed / self._allowed * (0.7 if misplaced else 1.0), patch_too=True)
                    probes = None if misplaced else probes
                    continue
            if not len(self._checked):
                self._choose_checks(probes)
            checks, excess, deviation = self._check(patch)
            shortfall = max(excess, deviation / max(needed, _FLOOR))
            if shortfall <= 1 or (self._accuracy <= _FLOOR and self._allowed <= _FLOOR):
                self._refuse_double_lines(patch, probes, deviation)
                return replace(patch, verified=bool((checks.error <= bound(self._tol, checks.q_factor)).all())), checks
            self._tighten(
                min(0.5 / shortfall, 0.4), patch_too=self._accuracy < self._allowed / 30 or self._accuracy <= _FLOOR
            )

    def salvage(self, budget: Budget) -> tuple[Patch, Checks] | None:
        """The patch as far as it got, checked with what is left of the budget."""
        if not len(self._surrogate.polynomial.indices):
            return None
        self._sampler.budget, patch = budget, self._reduction.whole_patch(0.0)
        earlier = self._checked, self._q_factor
        if not len(self._checked):
            self._choose_checks(Scanner(self._setup, patch).probes(self._rng))
        count = int(min(budget.left, len(self._checked)))
        self._checked, self._q_factor = self._checked[:count], self._q_factor[:count]
        checks = Checks(*np.empty((5, 0)))
        with contextlib.suppress(OutOfSolves):
            checks = self._check(patch)[0]
        self._checked, self._q_factor = earlier
        self._reduction = Reduction(self._setup, self._surrogate, self._sampler.ports, self._orders)
        return patch, checks

    def _refuse_crowds(self) -> None:
        solver, count = self._sampler.solver, int((self._orders.distance < TOO_NEAR).sum())
        if count > _MOST_THRESHOLDS:
            after = {d: max(_thresholds(solver, half) for half in self._region.halves(d)) for d in self._region.varying}
            best = min(after, key=after.__getitem__)
            if after[best] < 0.9 * count:
                raise TooLarge(best)

    def _refuse_double_lines(self, patch: Patch, probes: Probes, deviation: float) -> None:
        """Two lines of a denominator that nearly coincide amplify its error twice, but less so in a smaller patch."""
        region, limit = self._region, bound(self._tol, probes.q_factor)
        at_risk = (probes.gain * deviation > limit) & (limit < 1) & (probes.q_factor > _SHARP)
        if patch.denominator is not None and at_risk.any() and self._tol > 10 * _FLOOR:
            change = np.abs(patch.denominator) @ patch.degrees * (region.half > _NARROWEST * region.units)
            if change.any():
                raise TooLarge(int(change.argmax()))

    def _tighten(self, factor: float, patch_too: bool) -> None:
        self._accuracy = max(self._accuracy * factor, _FLOOR)
        if patch_too:
            self._allowed = max(self._allowed * factor, _FLOOR)

    def _choose_checks(self, probes: Probes) -> None:
        """The most demanding probes, some way apart; the sharpest line; a threshold; and random points."""
        region, count = self._region, len(probes.gain)
        if not count:
            return
        demand = probes.gain / bound(self._tol, probes.q_factor)
        scaled = probes.coordinates[:, region.varying] / region.half[region.varying]
        chosen, weight = [], demand.copy()
        for _ in range(1 + len(region.varying)):
            chosen.append(int(weight.argmax()))
            weight *= np.minimum(np.linalg.norm(scaled - scaled[chosen[-1]], axis=1), 0.5) ** 2
        # Past this Q the bound says nothing.
        chosen.append(int((probes.q_factor * (ERROR_PER_Q * probes.q_factor < 1e-2)).argmax()))
        chosen.append(int((demand * probes.at_threshold).argmax()))
        chosen = sorted({*chosen, *range(max(count - 1 - len(region.varying), 0), count)})  # the last probes are random
        # A probe on the region's edge may be a node, where the fit is exact.
        inward = (probes.q_factor[chosen] == 0) & ~probes.at_threshold[chosen]
        self._checked = probes.coordinates[chosen] + inward[:, None] * 0.03 * (
            region.random(self._rng, len(chosen)) - probes.coordinates[chosen]
        )
        self._q_factor = probes.q_factor[chosen]

    def _check(self, patch: Patch) -> tuple[Checks, float, float]:
        """The checks, the worst of them as a share of its bound, and the largest error of the matrix."""
        points = self._checked
        if not len(points):
            return Checks(*np.empty((5, 0))), 0.0, 0.0
        exact = self._reduction.close(points, self._sampler(points)[0])[0]
        constant = replace(patch, degrees=np.zeros((1, 3), dtype=int), coefficients=exact[:1], denominator=None)
        each = [
            amplitudes_at(self._setup, replace(constant, coefficients=exact[[i]]), points[[i]])
            for i in range(len(points))
        ]
        true, modelled = np.concatenate(each, axis=-1), amplitudes_at(self._setup, patch, points)
        matrices, denominators = patch.matrices(points)
        deviation = np.abs(matrices - exact).max(axis=(1, 2)) * np.abs(denominators)
        excess = error_bound(modelled - true) / bound(self._tol, self._q_factor)
        k0, k = self._region.place(self._setup, points)
        checks = Checks(k0, k[:, 0], k[:, 1], _error(modelled, true, patch.side), self._q_factor)
        return checks, float(np.nan_to_num(excess, nan=1e3).max()), float(np.nan_to_num(deviation, nan=1.0).max())
