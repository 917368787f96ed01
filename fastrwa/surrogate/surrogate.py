"""A polynomial that stands in for the exact solver within a region.

The sampled matrix ends the orders near a threshold, and those that can be guided, in an absorbing
medium. It has no branch point in the region and, as a rule, no pole. The determinant is the witness:
it vanishes at every pole however weak, so if its logarithm is smooth there is none. If it is not,
the matrix times the determinant is interpolated over the determinant, both of which have no poles.
"""

import itertools
from typing import Any, Protocol

import numpy as np

from fastrwa.surrogate.interpolation import Index, Newton, along, corners, step
from fastrwa.surrogate.region import Region

# A pole within the region spoils the logarithm at order one; this leaves a wide margin.
_SMOOTH_LOGARITHM = 2e-4
# Coefficients below this that have stopped falling are rounding noise.
_NOISE = 1e-9
# Each axis is followed to this degree before the rest is spent, to see whether the region is too large.
_TRIAL_DEGREE = 12
# By the number of coordinates that vary: past this degree, two halves cost fewer solves than the whole.
_HIGHEST_DEGREE = {1: 40, 2: 34, 3: 24}
_MOST_TERMS = 2500
_MOST_BYTES = 2**28
# The step that finds the slope of the determinant's phase, as a share of the region.
_PHASE_STEP = 1e-4


class Source(Protocol):
    generation: int

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...


class TooLarge(Exception):
    """The region needs cutting across `dimension`."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension


class Surrogate:
    """The matrix of `source`, as a polynomial or, if `is_fraction`, as a polynomial over a scalar one."""

    def __init__(self, source: Source, region: Region, may_be_fraction: bool = True, highest: int = 40) -> None:
        self.region, self.is_fraction = region, False
        self._source, self._may_be_fraction = source, may_be_fraction
        self._varying, self._nodes = region.varying, region.nodes()
        self._highest = min(_HIGHEST_DEGREE[len(self._varying)], highest)
        self._generation = -1
        self._sizes: dict[Index, tuple[float, float]] = {}  # of the matrix's and the logarithm's coefficients
        self.polynomial = Newton(self._nodes, self._varying)

    def __call__(self, coordinates: np.ndarray, polynomial: Newton | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The matrices (P, rows, columns), and the logarithm of their denominator (P,)."""
        values = (polynomial or self.polynomial)(coordinates)
        matrices = values[:, :-1].reshape(len(values), *self.shape)
        if not self.is_fraction:
            return matrices, np.zeros(len(values), dtype=complex)
        with np.errstate(all="ignore"):
            return matrices / values[:, -1, None, None], np.log(values[:, -1])

    def refine(self, accuracy: float) -> None:
        """Add terms until those left out are below `accuracy`, or raise TooLarge."""
        try:
            self._grow(accuracy)
        except TooLarge:
            if self.is_fraction or not self._may_be_fraction:
                raise
            self.is_fraction, self._generation = True, -1
            self._grow(accuracy)

    def resampled(self, source: Source) -> "Surrogate":
        """A surrogate for another source, with the same terms."""
        other = Surrogate(source, self.region)
        other.is_fraction = self.is_fraction
        other._add(corners(self._varying))
        other._add(list(self.polynomial.position))
        return other

    def _grow(self, accuracy: float) -> None:
        self._add(corners(self._varying))
        if self.region.is_complex:  # a rectangle has four corners
            self._add([along(0, 4)])
        while wanted := [index for index in self._wanted(accuracy) if sum(index) == max(index) <= _TRIAL_DEGREE]:
            self._add(wanted)
        while wanted := self._wanted(accuracy):
            self._check_progress(accuracy, wanted)
            self._add(wanted)

    def _add(self, wanted: list[Index]) -> None:
        new = self.polynomial.missing(wanted)
        if new:
            samples = self._source(self.polynomial.points(new))
        while self._generation != self._source.generation:  # the logarithms changed their normalisation
            new, self._generation = sorted({*new, *self.polynomial.position}), self._source.generation
            samples = self._source(self.polynomial.points(new))
            self._trend = self._fit_trend(new, samples[1])
            self.polynomial, self._sizes = Newton(self._nodes, self._varying), {}
        if not new:
            return
        matrices, logarithm = samples
        self.shape = matrices.shape[1:]
        logarithm = logarithm - self._trend_at(self.polynomial.points(new))
        values = np.empty((len(new), matrices[0].size + 1), dtype=complex)
        values[:, :-1] = matrices.reshape(len(new), -1)
        if self.is_fraction:
            values[:, -1] = 1.0
            values *= np.exp(logarithm)[:, None]
        else:
            values[:, -1] = logarithm if self.region.is_complex else logarithm.real
        added = np.abs(self.polynomial.extend(new, np.nan_to_num(values), not self.is_fraction))
        sizes = added.max(axis=1) if self.is_fraction else added[:, :-1].max(axis=1, initial=0.0)
        roughness = 0 * sizes if self.is_fraction else added[:, -1]
        self._sizes.update(zip(new, zip(sizes.tolist(), roughness.tolist(), strict=True), strict=True))

    def _monomials(self, points: np.ndarray) -> np.ndarray:
        """(P, terms): 1, the coordinates that vary, and their products."""
        reach = np.maximum(self.region.half, [self.region.height, 0, 0])[self._varying]
        x = list(((points - self.region.centre)[:, self._varying] / reach).T)
        return np.array([np.ones(len(points)), *x, *(a * b for i, a in enumerate(x) for b in x[i:])]).T

    def _trend_at(self, points: np.ndarray) -> np.ndarray:
        return self._monomials(points) @ self._trend

    def _fit_trend(self, indices: list[Index], logarithm: np.ndarray) -> np.ndarray:
        """A quadratic to take out of the determinant's logarithm: evanescent modes make it span decades."""
        points, linear = self.polynomial.points(indices), 1 + len(self._varying)
        terms = self._monomials(points)
        turning = np.zeros(terms.shape[1], dtype=complex)
        if self.is_fraction:
            turning[1:linear] = 1j * self._slopes(points[[0, 1, -1]]).imag
        elif self.region.is_complex:
            turning[1:linear] = self._slopes(points[:1])
        if not self.is_fraction:
            turning[0] = logarithm[0]
            return turning
        # A fit can mistake the dip at a zero for a trend, so simpler trends compete with it.
        logarithm = np.maximum(logarithm.real, logarithm.real.max() - 700) + 1j * logarithm.imag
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
        values = np.exp(logarithm[:, None] - terms @ np.transpose(trends))
        sizes = np.abs(Newton(self._nodes, self._varying).extend(indices, values, False))
        degrees = np.sum(indices, axis=1)
        tail = sizes[degrees >= degrees.max() - 1].max(axis=0) / np.median(np.abs(values), axis=0)
        return trends[np.nan_to_num(tail, nan=np.inf).argmin()]

    def _slopes(self, points: np.ndarray) -> np.ndarray:
        """Of the logarithm, along each coordinate that varies."""
        steps = _PHASE_STEP * np.maximum(self.region.half, [self.region.height, 0, 0]) * np.eye(3)[self._varying]
        logarithm = self._source(np.concatenate([points, *(points + move for move in steps)]))[1].reshape(
            -1, len(points)
        )
        with np.errstate(all="ignore"):
            change = np.nan_to_num(np.log(np.exp(logarithm[1:] - logarithm[0])), posinf=0, neginf=0) / _PHASE_STEP
        return np.median(change.real, axis=1) + 1j * np.median(change.imag, axis=1)

    def _excess(self, index: Index, accuracy: float) -> float:
        size, roughness = self._sizes[index]
        return max(size / accuracy, roughness / _SMOOTH_LOGARITHM, 1e-30)

    def _is_noise(self, index: Index) -> bool:
        size, roughness = self._sizes[index]
        if size > _NOISE or roughness > _SMOOTH_LOGARITHM:
            return False
        earlier = (step(index, d, -back) for d in self._varying for back in (3, 4) if index[d] >= back)
        return size > 0.25 * max((self._sizes[other][0] for other in earlier), default=np.inf)

    def _wanted(self, accuracy: float) -> list[Index]:
        """The absent terms that their neighbours suggest are above the accuracy."""
        wanted, known = [], self._sizes
        for index in known:
            absent = [d for d in self._varying if step(index, d, 1) not in known]
            if not absent or (excess := self._excess(index, accuracy)) <= 1 or self._is_noise(index):
                continue
            for d in absent:
                above, below = (index, step(index, d, -1)) if index[d] else (along(d, 1), (0, 0, 0))
                decay = max(
                    known[above][part] / (known[below][part] + 1e-100)
                    for part, bound in enumerate((accuracy, _SMOOTH_LOGARITHM))
                    if known[index][part] > bound
                )
                if excess * max(3 * decay, 0.02) > 1:
                    wanted.append(step(index, d, 1))
        return wanted

    def _check_progress(self, accuracy: float, wanted: list[Index]) -> None:
        degrees: Any = np.max([*wanted, self.polynomial.indices.max(axis=0)], axis=0).astype(float)
        for d in self._varying:
            last = int(self.polynomial.indices[:, d].max())
            if last >= _TRIAL_DEGREE and along(d, last + 1) in wanted:
                now, before = (max(self._excess(along(d, j - i), accuracy) for i in (0, 1)) for j in (last, last - 5))
                # Entire functions converge ever faster, so the forecast is trusted only in part.
                degrees[d] = last + 0.8 * np.log(now) / max(np.log(before / now) / 5, 1e-3)
        terms = len(self._sizes) + len(wanted)
        if degrees.max() > self._highest or terms > min(_MOST_TERMS, _MOST_BYTES / 16 / np.prod(self.shape)):
            raise TooLarge(int(degrees.argmax()))
