"""A first pass over the zone for the terms of a long sum, each of which needs only a digit or two.

Every frequency gets a lattice of points with a random shift of its own. Its estimate is then right on average, however
narrow the lines are, and the errors of different frequencies add in quadrature. A few dozen points do what the rays of
`over_zone` do with hundreds. But the error falls only as the number of points, so the rays take whatever needs many.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastrwa.analysis.quadrature.adaptive import Sums
from fastrwa.analysis.quadrature.over_zone import Allowed
from fastrwa.analysis.quadrature.panels import take
from fastrwa.analysis.quadrature.zone import Fan

# The lattice of n points is j·(1, generator)/n, and holds those of n/2. Of all generators, this one keeps the first
# Fourier terms that a lattice takes for a constant farthest out, for every power of two from 16 to 2048.
_GENERATOR, _FEWEST, _MOST = 807, 16, 2048
# Those terms are the error. The farthest that a lattice does resolve, this share of all, stand for them. That gives two
# or three times the true error of a smooth integrand, and the true one of narrow lines.
_FAR_SHARE = 0.25
# Each error is the root mean square over so many neighbouring frequencies. If only those lattices that happen to hit a
# narrow line were refined, the others would go on missing it, and the sum would come out low.
_NEIGHBOURS = 5
# For the same reason the error is at least this share of what one more hit would add.
_UNSEEN_HIT = 0.4
# A round doubles the lattices in which a new point removes at least this share of the variance that it does at best.
_WORTH_DOUBLING = 0.6


class Scales(NamedTuple):
    """Lengths of k, each (F,)."""

    even: np.ndarray  # within which points lie evenly. Beyond it they lie evenly in log |k|
    fading: np.ndarray  # beyond which they thin out faster still
    lines: np.ndarray  # within which the integrand may have narrow lines, with a height of 1
    reach: np.ndarray  # beyond which it does not count


class Integrand(NamedTuple):
    """values: (P, components that are wanted), for k0 (P,), k (P, 2) and a mask of the wanted components."""

    values: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    costs: np.ndarray  # (components,), in any unit: with one component, all cheaper ones come at little more
    scales: Callable[[np.ndarray], Scales]  # for k0 (F,)


@functools.cache
def _far_terms(count: int) -> np.ndarray:
    """The positions in a lattice's discrete Fourier transform of those that stand for its error."""
    across = np.arange(-(count // 2), count // 2 + 1)
    along = (np.arange(count // 2 + 1)[:, None] - _GENERATOR * across + count // 2) % count - count // 2
    distance = (np.maximum(abs(along), 1) * np.maximum(abs(across), 1)).min(axis=1)
    return np.argsort(distance, kind="stable")[-round(_FAR_SHARE * count / 2 + 1) :]


class _Lattice:
    """That of one frequency. Each component has the samples of its own `counts` of points."""

    def __init__(self, shift: np.ndarray, components: int) -> None:
        self.shift, self.counts = shift, np.zeros(components, dtype=int)
        self.value, self.far_square = np.zeros((2, components))
        self.hit = 0.0  # the mean area of a point where there may be lines, times the number of points
        self._samples = np.empty((0, components))

    def add(self, wanted: np.ndarray, samples: np.ndarray) -> None:
        """Take the samples at the `_new_points` of some components, which have equal counts."""
        earlier = self.counts[wanted][0]
        count = earlier + len(samples)
        if count > len(self._samples):
            self._samples = self._samples.repeat(2, axis=0) if earlier else np.empty((count, len(wanted)))
        own = self._samples[:: len(self._samples) // count]
        own[slice(1, None, 2) if earlier else slice(None), wanted] = samples
        far = np.fft.rfft(own[:, wanted], axis=0)[_far_terms(count)]
        self.counts[wanted], self.value[wanted] = count, own[:, wanted].mean(axis=0)
        self.far_square[wanted] = np.mean(np.abs(far) ** 2, axis=0)


def _new_points(count: int) -> np.ndarray:
    """j/n of the points that lie between those of a lattice, or else of the first ones."""
    return (np.arange(count) + 0.5) / count if count else np.arange(_FEWEST) / _FEWEST


class Lattices:
    """It keeps each frequency's samples, and adds to them when more is asked. measure: multiplies d²k.

    fans: triangles from Γ, and after them any strips, each of which goes on without end from the rim of one triangle.
    """

    def __init__(self, fans: Sequence[Fan], measure: float, integrand: Integrand) -> None:
        triangles = sum(not fan.start.any() for fan in fans)
        self._ends = (np.array(fans) @ [1, 1j]).reshape(-1, triangles, 2, 2)  # (part, fan, start or step, v = 0 or 1)
        self._lengths = np.abs(self._ends[:, :, 1]).max(axis=(1, 2))
        self._measure, self._integrand, rng = measure, integrand, np.random.default_rng(0)
        self._lattices: dict[float, _Lattice] = defaultdict(lambda: _Lattice(rng.random(2), len(integrand.costs)))

    def first(self, k0: np.ndarray) -> Sums:
        """(F, components), from the smallest lattices or from those that there are already."""
        lattices, rising = [self._lattices[each] for each in k0.tolist()], np.argsort(k0)
        self._double(np.unique(k0[~self._counts(k0).any(axis=1)]), np.full(len(self._integrand.costs), True))
        squares = np.array([each.far_square for each in lattices])
        padded = np.pad(squares[rising], [(_NEIGHBOURS // 2,) * 2, (0, 0)], "symmetric")
        squares[rising] = sliding_window_view(padded, _NEIGHBOURS, axis=0).mean(axis=-1)
        errors = np.sqrt(np.maximum(squares, [[(_UNSEEN_HIT * each.hit) ** 2] for each in lattices])) / self._counts(k0)
        return Sums(np.array([each.value for each in lattices]), errors, 0 * errors)

    def refined(self, k0: np.ndarray, allowed: Allowed, most: int) -> tuple[Sums, np.ndarray]:
        """The same within the allowed errors, and which frequencies miss those since they need over `most` points."""
        is_left, most, costs = np.zeros(len(k0), dtype=bool), min(most, _MOST), self._integrand.costs
        while True:
            sums, counts = self.first(k0), self._counts(k0)
            with np.errstate(divide="ignore", invalid="ignore"):
                excess = np.nan_to_num(sums.error / allowed(sums.value, sums.error), posinf=most)
            is_left |= ((excess > 1) & (np.maximum(excess, 2) * counts > most)).any(axis=1)
            is_open = ~is_left[:, None] & (2 * counts <= most)
            is_unmet = ((excess > 1) & is_open).any(axis=0)
            if not is_unmet.any():
                return sums, is_left
            # The costliest components come first, since their points serve the others too.
            cost = costs[is_unmet].max()
            gain = excess**2 / counts * (is_open & is_unmet & (costs == cost))
            is_chosen, alike = gain > _WORTH_DOUBLING * gain.max(axis=0), defaultdict[tuple, set](set)
            for i in np.flatnonzero(is_chosen.any(axis=1)):
                alike[tuple((counts[i] == counts[i, is_chosen[i]].min()) & (costs <= cost))].add(k0[i])
            for wanted, frequencies in alike.items():
                self._double(np.array(sorted(frequencies)), np.array(wanted))

    def _counts(self, k0: np.ndarray) -> np.ndarray:
        return np.array([self._lattices[each].counts for each in k0.tolist()])

    def _double(self, k0: np.ndarray, wanted: np.ndarray) -> None:
        if not len(k0):
            return
        lattices = [self._lattices[each] for each in k0.tolist()]
        steps = [_new_points(each.counts[wanted][0]) for each in lattices]
        own = np.repeat(np.arange(len(k0)), list(map(len, steps)))
        shifts, scales = np.array([each.shift for each in lattices])[own], take(self._integrand.scales(k0), own)
        t, v = (np.concatenate(steps) * [[1], [_GENERATOR]] + shifts.T) % 1
        k, area = self._place(t, v, scales)
        samples = area[:, None] * self._integrand.values(k0[own], np.c_[k.real, k.imag], wanted)
        for lattice, rows in zip(
            lattices, np.split(np.arange(len(own)), np.flatnonzero(np.diff(own)) + 1), strict=True
        ):
            lattice.add(wanted, samples[rows])
            if len(near := rows[abs(k[rows]) < scales.lines[rows]]):
                lattice.hit = area[near].mean()

    def _place(self, t: np.ndarray, v: np.ndarray, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
        """kx + i·ky, and the measure for each unit of t and v, which have the period 1. All are vectors."""
        (parts, count), rim = self._ends.shape[:2], self._lengths[0]
        # Going there and back makes a coordinate periodic. A strip's far end has no weight, and needs no way back.
        v, t = count * abs(2 * v - 1), t if parts > 1 else abs(2 * t - 1)
        fan, shortest = np.minimum(v.astype(int), count - 1), np.abs(self._ends[0, :, 1]).min() / np.sqrt(2)
        farthest = np.minimum(scales.reach * rim / shortest, rim + scales.reach * (parts > 1))
        growth = np.arcsinh(farthest / (1 + farthest / scales.fading) / scales.even)
        graded = scales.even * np.sinh(growth * t)
        stretch = 1 / (1 - graded / scales.fading)
        distance, slope = graded * stretch, scales.even * growth * np.cosh(growth * t) * stretch**2
        part = (distance > rim) * (parts - 1)
        u, (first, last) = (distance - part * rim) / self._lengths[part], self._ends[part, fan].T
        (start, step), (slide, swing) = first + (v - fan) * (last - first), last - first
        area = abs((step.conj() * (slide + u * swing)).imag)
        return start + u * step, self._measure * count * slope / self._lengths[part] * area
