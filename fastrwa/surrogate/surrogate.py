"""A polynomial that replaces the exact solver within a region.

The sampled matrix ends the orders near a threshold, and those that can be guided, in an absorbing
medium. It has no branch point in the region and, as a rule, no pole. The determinant is the witness:
it vanishes at every pole however weak, so if its logarithm is smooth there is none. If it is not,
the matrix times the determinant is interpolated over the determinant, both of which have no poles.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastrwa.kernels.surrogate.interpolation import DEGREES
from fastrwa.surrogate.interpolation import Interpolant
from fastrwa.surrogate.region import Region

# A pole within the region spoils the logarithm at order one; this leaves a wide margin.
_SMOOTH_LOGARITHM = 2e-4
# Along a structural parameter the highest harmonics ripple the logarithm, though they leave the matrix alone.
_SMOOTH_ALONG_PARAMETERS = 4e-3
# Each axis is followed to this degree before the rest is spent, to see whether the region is too large.
_TRIAL_DEGREE = 12
# The fall of the coefficients is measured over this many degrees. Those of an entire function fall ever faster, so
# only this share of the further degrees that it forecasts is believed. A slower fall than the last counts as that.
_FALL_DEGREES, _BELIEVED, _SLOWEST_FALL = 5, 0.8, 1e-3
# Along a size, coefficients stay level until the degree passes the highest harmonic's, and then drop. So a forecast
# there reaches no further than this.
_PARAMETER_FORECAST = 12
# By the number of coordinates of frequency and direction that vary: past this degree, two halves cost fewer solves.
_HIGHEST_DEGREE = (40, 40, 34, 24)
_MOST_TERMS = 12_000
_MOST_BYTES = 2**27
# A forecast of the terms can be this many times too high.
_FORECAST_EXCESS = 2
# The step that finds the slope of the determinant's phase, as a share of the region.
_PHASE_STEP = 1e-4
_DRIFT_PAIRS = 15
# The exponential of a larger logarithm would overflow in the sums that follow.
_LARGEST_LOGARITHM = 300.0


class Source(Protocol):
    """Gives matrices (P, ...) and the logarithm of the determinant (P,), at coordinates (P, 3 or more).

    Logarithms can be compared only while `generation` stays the same.
    """

    @property
    def generation(self) -> int: ...

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class TooLarge(Exception):
    """The region needs cutting across `dimension`. `degrees` are those that it would have needed, if known."""

    def __init__(self, dimension: int, degrees: np.ndarray | None = None) -> None:
        self.dimension, self.degrees = dimension, degrees


@functools.cache
def _first_terms(highest: tuple[int, ...], is_complex: bool) -> np.ndarray:
    """Those whose nodes are the centre, the corners and the middles of the sides, in frequency and direction.

    With further coordinates, the quadratic terms in which they take part. highest: the first degree of each, up to 2.
    """
    further = (0,) * (len(highest) - 3)
    terms = [(*box, *further) for box in itertools.product(*(range(degree + 1) for degree in highest[:3]))]
    steps = np.eye(len(highest), dtype=int)[np.flatnonzero(highest)]
    terms += [tuple(np.minimum(a + b, highest)) for a, b in itertools.combinations_with_replacement(steps, 2)]
    return np.array(terms + [(4, 0, 0, *further)] * is_complex)  # a rectangle has four corners


class Surrogate:
    """The matrix of `source`, as a polynomial or, if `is_fraction`, as a polynomial over a scalar one.

    slight: the coordinates on which it is known to depend only slightly, so that they start as linear.
    `forecast`, if set, is called with the number of terms that it expects, whenever it is about to take more.
    """

    def __init__(
        self,
        source: Source,
        region: Region,
        may_be_fraction: bool = True,
        highest: int = 40,
        *,
        slight: tuple[int, ...] = (),
        threads: int | None = 1,
    ) -> None:
        self.region, self.is_fraction = region, False
        self.source, self._may_be_fraction, self._threads = source, may_be_fraction, threads
        self.forecast: Callable[[float], None] | None = None
        self._varying = region.varying
        # A fitted trend along a slight coordinate would be mostly noise. Those have a measured drift instead.
        self._slight = slight
        self._trending = [d for d in self._varying if d not in slight]
        self._highest = min(_HIGHEST_DEGREE[sum(d < 3 for d in self._varying)], highest)
        self._reach = np.maximum(region.half, region.height * (np.arange(len(region.low)) == 0))
        self._start = tuple((2 - (d in slight)) * (d in self._varying) for d in range(len(region.low)))
        has_parameters = any(d >= 3 for d in self._trending)
        self._smooth_logarithm = _SMOOTH_ALONG_PARAMETERS if has_parameters else _SMOOTH_LOGARITHM
        self._generation = -1
        self.polynomial = Interpolant(region)

    def __call__(self, coordinates: np.ndarray, polynomial: Interpolant | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The matrices (P, rows, columns), and the logarithm of their denominator (P,)."""
        values = (polynomial or self.polynomial)(coordinates)
        matrices = values[:, :-1].reshape(len(values), *self.shape)
        if not self.is_fraction:
            return matrices, np.zeros(len(values), dtype=complex)
        with np.errstate(all="ignore"):
            return matrices / values[:, -1].reshape(-1, *[1] * len(self.shape)), np.log(values[:, -1])

    def first_points(self) -> np.ndarray:
        """(P, coordinates): where it samples first, before it has any term."""
        return self.polynomial.points(self.polynomial.require(_first_terms(self._start, self.region.is_complex)))

    def refine(self, accuracy: float, foreseen: float | None = None) -> None:
        """Add terms until those left out are below `accuracy`. Raises TooLarge if it or `foreseen` is too far."""
        self._foreseen = np.log(accuracy / (foreseen or accuracy))
        try:
            self._grow(accuracy)
        except TooLarge:
            if self.is_fraction or not self._may_be_fraction:
                raise
            self.is_fraction, self._generation = True, -1
            self._grow(accuracy)

    def _grow(self, accuracy: float) -> None:
        polynomial, bounds = self.polynomial, (float(accuracy), self._smooth_logarithm)
        polynomial.require(_first_terms(self._start, self.region.is_complex))
        self._take_proposed()
        while len(polynomial.suggest(bounds, _TRIAL_DEGREE, axes_only=True)):
            self._take_proposed()
        while len(polynomial.suggest(bounds)):
            self._check_progress(bounds)
            self._take_proposed()

    def _take_proposed(self) -> None:
        polynomial = self.polynomial
        points = polynomial.points(polynomial.proposed)
        if len(points):
            samples = self.source(points)
        while self._generation != self.source.generation:  # the logarithms changed their normalisation
            polynomial.forget_values()
            points, self._generation = polynomial.points(polynomial.proposed), self.source.generation
            samples = self.source(points)
            self._drift = self._measure_drift(points, _finite(samples[1]))
            self._trend = self._fit_trend(points, samples[1] - points @ self._drift)
        if not len(points):
            return
        matrices, logarithm = samples
        self.shape, entries = matrices.shape[1:], matrices.reshape(len(points), -1)
        if not np.isfinite(logarithm).all():  # a node is exactly on a mode
            entries, logarithm = np.nan_to_num(entries), _finite(logarithm)
        last = logarithm - self._monomials(points) @ self._trend - points @ self._drift
        if self.is_fraction:
            last = _exponential(last)
            entries = entries * last[:, None]
        elif not self.region.is_complex:
            last = last.real
        polynomial.extend(entries, last, not self.is_fraction, self._threads)

    def _monomials(self, points: np.ndarray) -> np.ndarray:
        """(P, terms): 1, the coordinates that have a trend, and their products."""
        x = list(((points - self.region.centre)[:, self._trending] / self._reach[self._trending]).T)
        return np.array([np.ones(len(points)), *x, *(a * b for i, a in enumerate(x) for b in x[i:])]).T

    def _measure_drift(self, points: np.ndarray, logarithm: np.ndarray) -> np.ndarray:
        """The logarithm's typical slope along each slight coordinate, from the nodes that differ in it alone."""
        degrees, drift = self.polynomial.proposed, np.zeros(points.shape[1], dtype=complex)
        for d in self._slight:
            upper, step = np.flatnonzero(degrees[:, d] == 1)[:_DRIFT_PAIRS], np.arange(len(drift)) == d
            lower = (degrees == (degrees[upper] - step)[:, None]).all(axis=2).argmax(axis=1)
            change = logarithm[upper] - logarithm[lower]
            turn = np.angle(np.exp(1j * change.imag))
            drift[d] = (np.median(change.real) + 1j * np.median(turn)) / (points[upper[0], d] - points[lower[0], d])
        return drift

    def _fit_trend(self, points: np.ndarray, logarithm: np.ndarray) -> np.ndarray:
        """A quadratic to take out of the determinant's logarithm: evanescent modes make it span decades."""
        terms, linear, logarithm = self._monomials(points), 1 + len(self._trending), _finite(logarithm)
        turning = np.zeros(terms.shape[1], dtype=complex)
        if self.is_fraction:
            turning[1:linear] = 1j * self._slopes(points[[0, 1, -1]]).imag
        elif self.region.is_complex:
            turning[1:linear] = self._slopes(points[:1])
        if not self.is_fraction:
            turning[0] = logarithm[0]
            return turning
        # A fit can mistake the dip at a zero for a trend, so simpler trends compete with it.
        trends = []
        for count, share in itertools.product((1, linear, len(turning)), (0.0, 0.5, 1.0)):
            trend, weights = share * turning, np.ones(len(points))
            rest = (logarithm - terms @ trend).real
            for _ in range(4):
                fit = np.linalg.lstsq(terms.real[:, :count] * weights[:, None], rest * weights, rcond=1e-8)[0]
                weights = 1 / np.sqrt(1 + np.abs(rest - terms.real[:, :count] @ fit))
            trend[:count] += fit
            trend[0] += (logarithm - terms @ trend).real.max()
            trends.append(trend)
        values, trial = _exponential(logarithm[:, None] - terms @ np.transpose(trends)), Interpolant(self.region)
        degrees = trial.require(self.polynomial.proposed).sum(axis=1)
        trial.extend(values[:, :-1], values[:, -1], False)
        tail = np.abs(trial.coefficients[degrees >= degrees.max() - 1]).max(axis=0) / np.median(np.abs(values), axis=0)
        return trends[tail.argmin()]

    def _slopes(self, points: np.ndarray) -> np.ndarray:
        """Of the logarithm, along each coordinate that has a trend."""
        inward = np.where((points - self.region.centre).real > 0, -1.0, 1.0)
        moves = _PHASE_STEP * np.diag(self._reach)[self._trending, None] * inward
        logarithm = self.source(np.concatenate([points, *(points + moves)]))[1].reshape(-1, len(points))
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.log(np.exp(logarithm[1:] - logarithm[0])), posinf=0, neginf=0) / _PHASE_STEP
        change *= inward.T[self._trending]
        return np.median(change.real, axis=1) + 1j * np.median(change.imag, axis=1)

    def _check_progress(self, bounds: tuple[float, float]) -> None:
        polynomial = self.polynomial
        indices, proposed = polynomial.indices, polynomial.proposed
        excess = np.log(np.maximum((polynomial.sizes.T / bounds).max(axis=1), 1e-30))
        degrees = np.maximum(indices.max(axis=0), proposed.max(axis=0)).astype(float)
        order, proposed_order, falls = indices.sum(axis=1), proposed.sum(axis=1), []
        for d in self._varying:
            axis = excess[order == indices[:, d]]
            if len(axis) > _TRIAL_DEGREE and (proposed_order == proposed[:, d]).any():
                now, before = axis[-2:].max(), axis[-2 - _FALL_DEGREES : -_FALL_DEGREES].max()
                per_fall = _BELIEVED / max((before - now) / _FALL_DEGREES, _SLOWEST_FALL)
                more = min(per_fall * now, _PARAMETER_FORECAST if d >= 3 else np.inf)
                degrees[d] = max(len(axis) - 1 + more + per_fall * self._foreseen, degrees[d])
                axis = np.append(axis, np.linspace(now, 0, int(np.clip(more, 0, DEGREES)) + 1)[1:])
            falls.append(np.maximum.accumulate(axis[::-1])[::-1])
        if degrees.max() > self._highest:
            raise TooLarge(int(degrees.argmax()), degrees)
        terms, most = len(indices) + len(proposed), min(_MOST_TERMS, _MOST_BYTES / 16 / np.prod(self.shape))
        expected = max(_count_above_bound(falls), terms)
        if terms > most or expected > _FORECAST_EXCESS * most:
            raise TooLarge(int(degrees.argmax()), degrees)
        if self.forecast is not None:
            self.forecast(expected)


def _count_above_bound(falls: list[np.ndarray]) -> float:
    """How many terms are above the bound, if sizes were products of those along the axes: log(size/bound) by degree."""
    steps, counts = 64, np.ones(1)
    top = max(falls[0][0], 1e-9)
    for fall in falls:
        drops = np.rint(steps * np.clip((fall[0] - fall) / top, 0, 2)).astype(int)
        counts = np.convolve(counts, np.bincount(drops).astype(float))[: steps + 1]
    return float(counts.sum())


def _finite(logarithm: np.ndarray) -> np.ndarray:
    """With a determinant that vanishes, or was lost, taken as vanishingly small."""
    known = np.isfinite(logarithm)
    return np.where(known, logarithm, logarithm.real[known].min(initial=0.0) - _LARGEST_LOGARITHM)


def _exponential(logarithm: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(logarithm.real, -_LARGEST_LOGARITHM, _LARGEST_LOGARITHM) + 1j * logarithm.imag)
