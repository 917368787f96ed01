"""The integral over the Brillouin zone at many frequencies: along each ray of a fan, and then across the rays.

Lateral wavevectors are complex numbers here, kx + i·ky.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fastrwa.analysis.quadrature.adaptive import Pool, Sums, adapt, sums_over
from fastrwa.analysis.quadrature.panels import Panels, Segments
from fastrwa.analysis.quadrature.rules import Rule
from fastrwa.analysis.quadrature.zone import Fan

# Places this close, as a share of a ray or of a fan, are one.
SAME_PLACE = 1e-12
# The shares of the allowed error that go to the rays and to the sum across them.
_ALONG_SHARE, _ACROSS_SHARE = 0.45, 0.5
# Thick layers put thousands of fringes on a ray, and every band edge costs the sum across some 30 panels.
_SPARE_ALONG, _SPARE_ACROSS = 20_000, 3000

# Gives the error that each integral (F, components) may have, from all values and from their errors so far.
Allowed = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Rays(NamedTuple):
    """The points k = start + u·step for u from 0 to 1. Each entry is (R,)."""

    frequency: np.ndarray  # a position in the list of frequencies
    fan: np.ndarray
    v: np.ndarray
    start: np.ndarray
    step: np.ndarray
    area: np.ndarray  # (R, 2): d²k = (area[0] + u·area[1]) du dv

    def place(self, ray: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """k (P, n, 2) and d²k/(du dv) (P, n) at u (P, n) on the rays (P,)."""
        k = self.start[ray, None] + u * self.step[ray, None]
        return np.stack([k.real, k.imag], axis=-1), self.area[ray, :1] + u * self.area[ray, 1:]


class Circles(NamedTuple):
    """Thresholds in the plane of k: order G opens where |k + G| = n·k0."""

    centre: np.ndarray  # (C,), -G
    radius: np.ndarray  # (F, C), or NaN

    def on(self, rays: Rays) -> np.ndarray:
        """(R, 2C): the u at which each ray, drawn on without end, meets them. NaN where it does not."""
        return meetings(rays.start[:, None] - self.centre, rays.step[:, None], self.radius[rays.frequency])


class Integrand(Protocol):
    def panels(self, rays: Rays) -> Panels:
        """The first panels of each ray, in u."""

    def sums(self, rays: Rays, panels: Panels) -> Sums:
        """(panels, components): the integrals over u, with the area."""


class Zone:
    """across: the rule for the sum across a fan, or None if the middle ray of the only fan stands for all.

    most_kinks: a fan is cut where a threshold touches a ray or leaves the fan, unless that happens more often.
    """

    def __init__(self, fans: Sequence[Fan], across: Rule | None, most_kinks: int) -> None:
        self.fans, self._across, self._most_kinks = fans, across, most_kinks
        self._start, self._step = np.array(fans).swapaxes(0, 1) @ [1, 1j]  # (fans, 2): at v = 0 and at v = 1
        self._opening = np.angle(self._step[:, 1] / self._step[:, 0])

    def integrate(self, integrand: Integrand, circles: Circles, allowed: Allowed) -> Sums:
        """(F, components) at the F frequencies of `circles`."""
        count = len(circles.radius)
        sizes: np.ndarray | None = None
        rays_used = np.zeros(count)

        def along(rays: Rays, weight: np.ndarray) -> Sums:
            """The rays of one frequency, which have these weights in its sum, get their number's share of the error."""
            new = np.bincount(rays.frequency, minlength=count)
            rays_used[:] += new
            share = _ALONG_SHARE * (np.maximum(new, 1) / np.maximum(rays_used, 1))[:, None]

            def allowed_along(totals: Sums) -> np.ndarray:
                # A panel that is still far off must not loosen the bound for the rest.
                certain = np.maximum(np.abs(totals.value) - totals.error, 0.1 * np.abs(totals.value))
                values = np.copysign(certain, totals.value) if sizes is None else sizes
                return share * allowed(values, totals.error / share)

            def sums(panels: Panels) -> Sums:
                return integrand.sums(rays, panels)

            pool = Pool(rays.frequency, weight, count)
            return adapt(sums, integrand.panels(rays), len(weight), allowed_along, spare=_SPARE_ALONG, pool=pool)[0]

        if (rule := self._across) is None:
            return along(self._rays(np.arange(count), np.zeros(count, dtype=int), np.full(count, 0.5)), np.ones(count))

        def across(panels: Panels) -> Sums:
            position, slope = panels.place(rule.nodes)
            fan = np.floor(panels.ends.mean(axis=1)).astype(int)[:, None]
            v, stretch = self._evenly_turned(fan, position - fan)
            rays = self._rays(panels.ray.repeat(v.shape[1]), fan.repeat(v.shape[1]), v.ravel())
            spans = slope * stretch * rule.weights
            inner = along(rays, spans.ravel())
            # Each panel's mean is integrated exactly, so that the rule meets only what varies from ray to ray.
            values = inner.value.reshape(*spans.shape, -1)
            mean = (spans[..., None] * values).sum(axis=1) / spans.sum(axis=1)[:, None]
            sums = sums_over(rule, slope * stretch, (values - mean[:, None]).reshape(spans.size, -1), inner.whole_error)
            width = np.diff(self._evenly_turned(fan, panels.place(np.array([-1.0, 1.0]))[0] - fan)[0])
            return sums._replace(value=sums.value + mean * width)

        def allowed_across(totals: Sums) -> np.ndarray:
            nonlocal sizes
            sizes = totals.value
            return _ACROSS_SHARE * allowed(sizes, totals.error / _ACROSS_SHARE)

        return adapt(across, Panels.of(self._segments(circles)), count, allowed_across, spare=_SPARE_ACROSS)[0]

    def _rays(self, frequency: np.ndarray, fan: np.ndarray, v: np.ndarray) -> Rays:
        moves = [np.diff(ends)[fan, 0] for ends in (self._start, self._step)]
        start, step = self._start[fan, 0] + v * moves[0], self._step[fan, 0] + v * moves[1]
        return Rays(frequency, fan, v, start, step, np.abs(np.column_stack([_cross(step, move) for move in moves])))

    def _evenly_turned(self, fan: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v and dv/dt for a t in [0, 1] that is even in azimuth, so that a peak around Γ does not depend on it."""
        opening, lengths = self._opening[fan] / np.pi, np.abs(self._step[fan])
        passed = lengths[..., 0] * t * np.sinc(t * opening)
        whole = passed + lengths[..., 1] * (1 - t) * np.sinc((1 - t) * opening)
        return passed / whole, lengths.prod(axis=-1) * np.sinc(opening) / whole**2

    def _segments(self, circles: Circles) -> Segments:
        """For each frequency, all fans in a row: fan i reaches from i to i + 1."""
        count, kinks = len(circles.radius), []
        for i, opening in enumerate(self._opening):
            v = np.sort(self._kinks(i, circles), axis=1)
            v[:, 1:][np.diff(v) <= SAME_PLACE] = np.nan
            v[np.isfinite(v).sum(axis=1) > self._most_kinks] = np.nan
            turned = 1 + v * (self._step[i, 1] / self._step[i, 0] - 1)
            kinks.append(i + (np.angle(turned) / opening if abs(opening) > SAME_PLACE else v))
        edges = np.tile(np.arange(len(self.fans) + 1.0), (count, 1))
        return Segments.cut(edges[:, [0, -1]], np.concatenate(kinks, axis=1), edges, SAME_PLACE)

    def _kinks(self, fan: int, circles: Circles) -> np.ndarray:
        """(F, any): the v at which a threshold touches a ray, or passes one of its ends. NaN for the rest."""
        start, step, radius = self._start[fan, 0] - circles.centre, self._step[fan, 0], circles.radius
        slide, swing = np.diff(self._start[fan])[0], np.diff(self._step[fan])[0]
        at_ends = [meetings(start + u * step, slide + u * swing, radius) for u in (0, 1)]
        # A ray touches a circle where |step × start| = radius·|step|, which is a quadratic in v.
        offset, rate = _cross(step, start), _cross(step, slide) + _cross(swing, start)
        touching = _roots(
            rate**2 - radius**2 * abs(swing) ** 2,
            offset * rate - radius**2 * (step.conjugate() * swing).real,
            offset**2 - radius**2 * abs(step) ** 2,
        )
        with np.errstate(invalid="ignore"):
            u = -((np.tile(start, 2) + touching * slide) / (step + touching * swing)).real
        v = np.concatenate([*at_ends, np.where((u > -SAME_PLACE) & (u < 1), touching, np.nan)], axis=1)
        return np.where((v > 0) & (v < 1), v, np.nan)


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (np.conjugate(first) * second).imag


def _roots(a: np.ndarray, half_b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """(..., 2n): the real roots of n quadratics a·x² + b·x + c, or NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        larger = -half_b - np.copysign(np.sqrt(half_b**2 - a * c), half_b)
        roots = np.concatenate([larger / a, c / larger], axis=-1)
    return np.where(np.isfinite(roots), roots, np.nan)


def meetings(start: np.ndarray, step: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The x at which |start + x·step| = radius."""
    return _roots(np.abs(step) ** 2, (np.conjugate(step) * start).real, np.abs(start) ** 2 - radius**2)
