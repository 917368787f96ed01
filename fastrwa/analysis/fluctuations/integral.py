"""The integral of a trace over the zone and over frequency, to a tolerance on the whole."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fastrwa.analysis.fluctuations.bodies import Bodies
from fastrwa.analysis.quadrature.adaptive import Sums, adapt, common_level, sums_over
from fastrwa.analysis.quadrature.lattices import Lattices
from fastrwa.analysis.quadrature.over_zone import SAME_PLACE, Allowed, Circles, Rays, Zone, meetings
from fastrwa.analysis.quadrature.panels import Panels, Segments, joined, take
from fastrwa.analysis.quadrature.rules import gauss
from fastrwa.analysis.quadrature.zone import Fan, circle, irreducible, is_group, lattice_rotations, whole_zone
from fastrwa.errors import InputError, SolveError
from fastrwa.kernels.backend.threads import blas_threads, run_tasks, thread_count
from fastrwa.structure import Lattice, checks
from fastrwa.structure.shapes import rotation
from fastrwa.surrogate.sampling import Budget

_TOLERANCES = (1e-9, 0.1)
# The shares of tol that go to the zone integrals and to that over frequency. The rest is for added frequencies.
_ZONE_SHARE, _FREQUENCY_SHARE = 0.4, 0.4
# The same for the square of tol, where errors add in quadrature; and the most that both may use together.
_RANDOM_SHARES, _MOST_USED = (0.65, 0.25), 0.95
# A wave is followed until its round trip is this far below tol, since the reflections at a polariton are far above 1.
_BELOW_TOL = 1e-5
# Nodes in a panel along a ray or along frequency, and across a fan, for a tol above each of these and for any other.
_NODES = ((3e-3, 7, 4), (3e-4, 9, 5), (3e-6, 11, 7), (0.0, 13, 9))
# A line of area a that one node sees leaves a last pair of terms of about 2.6·a, and an error of about a/2.
_TYPICAL_ERROR = 0.3
# Where the square of the error over frequency is above this share of the terms' own, those cannot account for it.
_ABOVE_NOISE = 0.3
# The rays of one frequency cost about this many solves over √tol.
_RAYS_COST = 50.0
# Along a ray, |k| grows by at most the exponential of this within one first panel.
_GROWTH = 4.5
# A matrix of one batch of points takes about this much, so that a few of them stay in the cache.
_BATCH_BYTES = 2**20
_POINTS_AT_ONCE = 2**16
# An integrand that agrees to this, relatively, at a few points and their images has that symmetry.
_SYMMETRIC = 1e-8
# Solves without which a flat stack, or one with a pattern, has surely gone astray.
_MOST_SOLVES = {True: 100_000_000, False: 2_000_000}


def parse_tol(tol: float) -> float:
    if not _TOLERANCES[0] <= (tol := checks.positive("tol", tol)) <= _TOLERANCES[1]:
        raise InputError(f"tol is {tol:g}; give a relative error from {_TOLERANCES[0]:g} to {_TOLERANCES[1]:g}")
    return tol


def new_budget(bodies: Bodies, max_solves: int | None) -> Budget:
    return Budget(_MOST_SOLVES[bodies.is_flat] if max_solves is None else checks.budget(max_solves))


def decay_for(tol: float) -> float:
    """The 2·κ·separation beyond which a wave does not count."""
    return float(-np.log(_BELOW_TOL * tol))


class Trace(ABC):
    """A function of frequency and k, with a value for each placement of the bodies."""

    def __init__(self, bodies: Bodies, decay: float, budget: Budget) -> None:
        self.bodies, self.decay, self.budget = bodies, decay, budget

    def __call__(self, k0: np.ndarray, k: np.ndarray) -> np.ndarray:
        """(P, placements, quantities) at k0 (P,) and k (P, 2). Each point is one solve of both bodies."""
        self.budget.require(len(k0))
        solver = self.bodies.solver
        size = _BATCH_BYTES // (64 * solver.harmonics**2 + 192)
        size = max(1, min(size, -(-len(k0) // thread_count(solver.threads))))
        order, found = np.argsort(np.abs(k0), kind="stable"), {}

        def solve(start: int) -> None:
            part = order[start : start + size]
            with np.errstate(all="ignore"):
                found[start] = self.of_batch(k0[part], k[part])

        with blas_threads(1):
            run_tasks(solve, range(0, len(k0), size), solver.threads)
        self.budget.spend(len(k0))
        values = np.concatenate([found[start] for start in sorted(found)])[np.argsort(order)]
        if (failed := ~np.isfinite(values).all(axis=(1, 2))).any():
            raise SolveError(
                f"the equations have no finite solution at k0 = {k0[failed][0]:.12g}, k = {k[failed][0]} rad/µm; "
                "a lossless material has a pole or a zero there, so give it some loss"
            )
        return values

    @abstractmethod
    def of_batch(self, k0: np.ndarray, k: np.ndarray) -> np.ndarray:
        """The same for one batch."""


class ZoneIntegral(ABC):
    """∫ d²k/(2π)² of a trace, in 1/µm², at any frequencies. Its components are (placements × quantities)."""

    lattices: Lattices | None = None  # for the terms of sums, if their errors may add in quadrature

    def __init__(self, trace: Trace, tol: float, probes: np.ndarray, is_random: bool = False) -> None:
        """probes: a few typical k0, at which the symmetry is found.

        is_random: whether the errors at different frequencies are independent, and so add in quadrature.
        """
        self.trace, self.bodies, self.tol = trace, trace.bodies, tol
        along, across = next(row[1:] for row in _NODES if row[0] < (_TOLERANCES[0] if self.bodies.is_flat else tol))
        self._power, scale = (2, _TYPICAL_ERROR) if is_random else (1, 1.0)
        self._zone_share, self._frequency_share = _RANDOM_SHARES if is_random else (_ZONE_SHARE, _FREQUENCY_SHARE)
        self.rule, self._across = gauss(along, scale), gauss(across, scale)
        # Cutting at every threshold pays if there are few of them, or if many digits are wanted.
        self._most_cuts = int(-2 * np.log10(tol))
        self.widths = self.bodies.placements.separation.min(), self.bodies.placements.separation.max()
        is_isotropic = not (self.bodies.stack.sheets or any(m.is_crystal for m in self.bodies.stack.materials))
        self._is_round = self.bodies.is_flat and (is_isotropic or bool(self._symmetries(probes, [rotation(57.0)])))
        # Any lattice serves a flat stack, whose integrand ends well within the zone.
        self.lattice = Lattice.square(1.0) if self.bodies.is_flat else self.bodies.stack.lattice
        group = [] if self._is_round else self._symmetries(probes, lattice_rotations(self.lattice))
        if not is_group([turn for turn, _ in group]):
            group = [(np.eye(2), np.eye(2))]
        self._rotations = [turn for turn, _ in group]
        self._measure = len(group) / (2 * np.pi) ** 2  # of d²k, for the fans that symmetry leaves
        # What summing over the images makes of a vector.
        self.on_vectors = np.mean([action for _, action in group], axis=0)
        self._frequencies, self._k0 = 0, np.empty(0)

    @abstractmethod
    def reach(self, k0: np.ndarray) -> np.ndarray:
        """(F,): the |k| beyond which the trace does not count."""

    @abstractmethod
    def least_scale(self, k0: np.ndarray) -> np.ndarray:
        """(F,): the |k| within which the trace is expected to be smooth around Γ."""

    def circles(self, k0: np.ndarray) -> Circles:
        return Circles(np.empty(0), np.empty((len(k0), 0)))

    @abstractmethod
    def panel_sums(self, samples: np.ndarray, measure: np.ndarray, frequency: np.ndarray, k: np.ndarray) -> Sums:
        """From the trace (P, nodes, placements, quantities) at the frequencies (P,) and at k (P, nodes, 2).

        measure: (P, nodes), d²k/(2π)² per unit of the rule's variable.
        """

    @abstractmethod
    def is_image(self, values: np.ndarray, images: np.ndarray, turn: np.ndarray) -> np.ndarray | None:
        """If the trace at turned points is that at the points, the matrix that acts on its vectors. Otherwise None."""

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """What the errors of values (..., components) are measured against."""
        return np.abs(values)

    def _symmetries(self, probes: np.ndarray, turns: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        """The trace is analytic, so a few points tell. That also finds time reversal, and heeds the shifts."""
        # Some points lie inside the light cone, from where a pattern is seen at any depth, and some in the near field.
        lengths = np.where(np.arange(len(probes)) % 2, 0.3 / self.widths[0], 0.7 * np.abs(probes))
        angles = 0.4 + 2.1 * np.arange(len(probes))
        k = lengths[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        every = self.trace(np.tile(probes, len(turns) + 1), np.concatenate([k, *(k @ turn.T for turn in turns)]))
        values, *images = np.split(every, len(turns) + 1)
        actions = [self.is_image(values, image, turn) for image, turn in zip(images, turns, strict=True)]
        return [(turn, action) for turn, action in zip(turns, actions, strict=True) if action is not None]

    def at(self, k0: np.ndarray, allowed: Allowed) -> Sums:
        """(F, components)."""
        self._k0, self._reach, self._circles = k0, self.reach(k0), self.circles(k0)
        self._least_scale = self.least_scale(k0)
        zone = Zone(self._fans(self._reach), None if self._is_round else self._across, self._most_cuts // 2)
        return zone.integrate(self, self._circles, allowed)

    def _fans(self, reach: np.ndarray) -> list[Fan]:
        farthest = reach.max() or 1.0
        if self._is_round:
            return [circle(farthest)]
        lattice = Lattice.square(np.pi / farthest) if self.bodies.is_flat else self.lattice
        return irreducible(whole_zone(lattice, farthest, around_gamma=True), self._rotations)

    def _terms_at(self, k0: np.ndarray, allowed: Allowed) -> Sums:
        """`at`, where only a sum over these frequencies matters: by rays wherever lattices would take longer."""
        if self.lattices is None:
            return self.at(k0, allowed)
        sums, is_left = self.lattices.refined(k0, allowed, int(_RAYS_COST / np.sqrt(self.tol)))

        def allowed_for_rays(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
            sums.value[is_left], sums.error[is_left] = values, errors
            return allowed(sums.value, sums.error)[is_left]

        if is_left.any():
            for whole, part in zip(sums, self.at(k0[is_left], allowed_for_rays), strict=True):
                whole[is_left] = part
        return sums

    def panels(self, rays: Rays) -> Panels:
        thresholds, lengths = np.sort(self._circles.on(rays), axis=1), np.abs(rays.step)
        last = np.fmax(*meetings(rays.start[:, None], rays.step[:, None], self._reach[rays.frequency, None]).T)
        ends = np.column_stack([0 * lengths, np.clip(np.nan_to_num(last), 0, 1)])
        thresholds[:, 1:][np.diff(thresholds) <= SAME_PLACE] = np.nan
        thresholds[((thresholds > 0) & (thresholds < ends[:, 1:])).sum(axis=1) > self._most_cuts] = np.nan
        segments = Segments.cut(ends, thresholds, ends[:, :0], SAME_PLACE)
        start = np.abs(rays.start[segments.ray] + segments.ends[:, 0] * rays.step[segments.ray])
        scale = np.maximum(start, self._least_scale[rays.frequency[segments.ray]]) / lengths[segments.ray]
        return Panels.graded(segments, scale, _GROWTH)

    def sums(self, rays: Rays, panels: Panels) -> Sums:
        self.trace.budget.require(len(panels.ray) * len(self.rule.nodes))
        parts, step = [], max(1, _POINTS_AT_ONCE // (len(self.rule.nodes) * len(self.bodies.placements.separation)))
        for start in range(0, len(panels.ray), step):
            part = take(panels, slice(start, start + step))
            u, slope = part.place(self.rule.nodes)
            k, area = rays.place(part.ray, u)
            values = self.trace(self._k0[rays.frequency[part.ray]].repeat(u.shape[1]), k.reshape(-1, 2))
            measure = slope * area * self._measure
            samples = values.reshape(*u.shape, *values.shape[1:])
            parts.append(self.panel_sums(samples, measure, rays.frequency[part.ray], k))
        return joined(*parts)

    def start_sum(self) -> None:
        """Forget the terms of an earlier sum over frequency."""
        self._frequencies = 0

    def for_sum(
        self, k0: np.ndarray, weights: np.ndarray, known: np.ndarray | float, freed: np.ndarray | float = 0.0
    ) -> Sums:
        """`at`, for terms of sums with the weights (F, sums). They get their number's share of the allowed error.

        known: (sums, components), the sums as far as earlier terms tell.
        freed: the errors, to their power, of earlier terms that these replace, and so may have too.
        """
        self._frequencies += len(k0)
        power, weights = self._power, np.abs(weights)[..., None]
        share = self._zone_share * len(k0) / self._frequencies

        def allowed(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
            sizes = np.maximum(self.sizes((weights * values[:, None]).sum(axis=0)), known)
            level = common_level(
                (weights * errors[:, None]) ** power, np.maximum(share * (self.tol * sizes) ** power, freed)
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(weights > 0, level ** (1 / power) / weights, np.inf).min(axis=1)

        return self._terms_at(k0, allowed)

    def over_frequency(
        self,
        panels: Panels,
        unit: complex,
        weights: Callable[[np.ndarray], np.ndarray],
        known: np.ndarray | float = 0.0,
    ) -> tuple[Sums, np.ndarray, Sums]:
        """The integrals (sums, components) over x with the weights (F, sums), at k0 = unit·x. known: what they add to.

        Also returns every x that was used, rising, and the zone integrals there.
        """
        rule, power, sizes = self.rule, self._power, self.sizes(np.asarray(known)) if np.ndim(known) else 0.0
        nodes: list[np.ndarray] = []
        found: list[Sums] = []
        in_use: dict[float, np.ndarray] = {}  # by the middle of each panel, the error that it inherits

        def of_panels(panels: Panels, terms_at: Callable[[np.ndarray, np.ndarray], Sums]) -> Sums:
            """With the errors to their power, in which they add. terms_at: takes x (P, nodes) and its weights."""
            x, slope = panels.place(rule.nodes)
            weight, spans = weights(x.ravel()), (slope * rule.weights).reshape(-1, 1)
            terms = terms_at(x, weight * spans)
            values, errors = (weight[..., None] * part[:, None] for part in (terms.value, terms.whole_error))
            inherited = ((spans[..., None] * errors) ** power).reshape(*slope.shape, *errors.shape[1:]).sum(axis=1)
            sums = sums_over(rule, slope, values, errors)
            return Sums(sums.value, sums.error**power, inherited)

        def accurate(x: np.ndarray, weight: np.ndarray) -> Sums:
            # The middle of a panel lies between the innermost nodes of its halves.
            lower, upper = np.split(x, 2) if in_use else (x, x)
            replaced = [middle for middle in in_use if ((lower[:, -1] < middle) & (middle < upper[:, 0])).any()]
            found.append(self.for_sum(unit * x.ravel(), weight, sizes, sum(map(in_use.pop, replaced))))
            nodes.append(x.ravel())
            return found[-1]

        def integrate(panels: Panels) -> Sums:
            sums = of_panels(panels, accurate)
            in_use.update(zip(panels.place(np.zeros(1))[0][:, 0].tolist(), sums.inherited, strict=True))
            return sums

        def allowed(totals: Sums) -> np.ndarray:
            nonlocal sizes
            sizes = self.sizes(totals.value[0] + known)
            return self._frequency_share * (self.tol * sizes) ** power

        if lattices := self.lattices:  # a panel that the roughest terms show to be too long gets no accurate ones
            rough = functools.partial(of_panels, terms_at=lambda x, _: lattices.first(x.ravel()))
            panels = adapt(
                rough, panels, 1, lambda totals: np.maximum(allowed(totals), _ABOVE_NOISE * totals.inherited)
            )[1]
            sizes = 0.0

        def all_that_is_left(totals: Sums) -> np.ndarray:
            share = allowed(totals)
            return np.maximum(share, _MOST_USED * (self.tol * sizes) ** power - totals.inherited) if lattices else share

        totals = take(adapt(integrate, panels, 1, all_that_is_left)[0], 0)
        order = np.argsort(np.concatenate(nodes))
        whole = Sums(totals.value, totals.whole_error ** (1 / power), 0 * totals.inherited)
        return whole, np.concatenate(nodes)[order], take(joined(*found), order)


def agree(first: np.ndarray, second: np.ndarray, size: np.ndarray) -> bool:
    return bool((np.abs(first - second) <= _SYMMETRIC * np.abs(size)).all())
