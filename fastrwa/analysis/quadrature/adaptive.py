"""The one adaptive loop: it halves the panels of many rays until each ray's error is small enough."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastrwa.analysis.quadrature.panels import Panels, joined, take
from fastrwa.analysis.quadrature.rules import Rule
from fastrwa.surrogate.sampling import OutOfSolves

# After this many halvings a panel is as narrow as rounding allows.
_MOST_ROUNDS = 50
# A ray that needs more than this many times its first panels, and `spare` more, is limited by noise.
_MOST_GROWTH = 8
# The panels that are left whole may use this share of the allowed error. The halves of the others get the rest.
_KEPT_SHARE = 0.7
# While a panel is this many times worse than another, the total that the other is judged by is still in doubt.
_FAR_WORSE = 30


class Sums(NamedTuple):
    """Integrals over panels or over whole rays, each (rows, ...)."""

    value: np.ndarray
    error: np.ndarray  # of this quadrature, which halving reduces
    inherited: np.ndarray  # from errors of the integrand, which it does not

    @property
    def whole_error(self) -> np.ndarray:
        return self.error + self.inherited

    def times(self, weight: np.ndarray) -> "Sums":
        """Each row times its positive weight."""
        return Sums(*(column * weight.reshape(-1, *[1] * (column.ndim - 1)) for column in self))

    def by_ray(self, ray: np.ndarray, count: int) -> "Sums":
        totals = Sums(*(np.zeros((count, *column.shape[1:]), dtype=column.dtype) for column in self))
        for total, column in zip(totals, self, strict=True):
            np.add.at(total, ray, column)
        return totals


def sums_over(rule: Rule, slope: np.ndarray, values: np.ndarray, errors: np.ndarray) -> Sums:
    """The integrals of values (P·nodes, ...) that have errors of their own, over panels with the slopes (P, nodes)."""
    samples, doubts = (
        array.reshape(*slope.shape, *array.shape[1:]) * slope.reshape(*slope.shape, *[1] * (array.ndim - 1))
        for array in (values, errors)
    )
    series = rule.series(samples)
    return Sums(2 * series[:, 0], rule.error(series), np.tensordot(rule.weights, doubts, (0, 1)))


class Pool(NamedTuple):
    """Rays that are terms of the same sums, and so share an allowed error."""

    sum: np.ndarray  # (rays,), the one that each is a term of
    weight: np.ndarray  # (rays,)
    sums: int


def adapt(
    integrate: Callable[[Panels], Sums],
    panels: Panels,
    count: int,
    allowed: Callable[[Sums], np.ndarray],
    may_go_on: Callable[[], bool] = lambda: True,
    spare: int = 600,
    pool: Pool | None = None,
) -> tuple[Sums, Panels]:
    """The integrals along `count` rays, and the panels that gave them.

    integrate: gives the sums of some panels. If it runs out of solves while refining, the last estimate stands.
    allowed: gives, for the totals so far of each ray or each sum of the pool, the error that each entry may have.
    """
    pool = pool or Pool(np.arange(count), np.ones(count), count)
    sums, size = integrate(panels), pool.sums
    most = _MOST_GROWTH * np.bincount(panels.ray, minlength=count) + spare
    for _ in range(_MOST_ROUNDS):
        owner, weighted = pool.sum[panels.ray], sums.times(pool.weight[panels.ray])
        totals = weighted.by_ray(owner, size)
        bound = np.broadcast_to(allowed(totals), totals.error.shape)
        unmet = ((totals.error > bound) & (bound > 0))[owner]
        excess = np.divide(weighted.error, bound[owner], out=np.zeros_like(sums.error), where=unmet)
        is_open = (np.bincount(panels.ray, minlength=count) < most)[panels.ray]
        split = _worst(excess.max(axis=tuple(range(1, excess.ndim)), initial=0) * is_open, owner, size)
        if not split.any() or not may_go_on():
            break
        halves = take(panels, split).halves()
        try:
            refined = integrate(halves)
        except OutOfSolves:
            break
        panels, sums = joined(take(panels, ~split), halves), joined(take(sums, ~split), refined)
    return sums.by_ray(panels.ray, count), panels


def common_level(errors: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The level to which the larger of some errors (terms, ...) must be brought for their sum to be `allowed`."""
    rising = np.sort(errors, axis=0)
    above = np.arange(len(rising), 0, -1).reshape(-1, *[1] * (rising.ndim - 1))
    return ((allowed - np.cumsum(rising, axis=0) + rising) / above).max(axis=0)


def _worst(share: np.ndarray, ray: np.ndarray, count: int) -> np.ndarray:
    """Which panels to halve, given each one's share of its ray's allowed error: as few as may do."""
    order = np.lexsort([share, ray])
    running = np.append(0.0, np.cumsum(np.minimum(share[order], 1.0)))
    with_better_ones = np.empty(len(share))
    with_better_ones[order] = running[1:] - running[np.searchsorted(ray[order], ray[order])]
    worst = np.zeros(count)
    np.maximum.at(worst, ray, share)
    return (with_better_ones > _KEPT_SHARE) & (share > worst[ray] / _FAR_WORSE)
