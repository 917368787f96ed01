"""Fitting one patch: sample, see where it is most sensitive, check against fresh solves, and tighten until it holds."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fastrwa.kernels.surrogate.reduction import error_bound
from fastrwa.kernels.surrogate.surroundings import COORDINATES, K0, KX, KY, place
from fastrwa.resonant.model.channels import DENOMINATOR, KEPT, RADIATES, PortSet
from fastrwa.resonant.model.coatings import CoatedCore, Coatings
from fastrwa.resonant.model.family import Family
from fastrwa.resonant.model.patch import Patch, Tiles, TileSeries, box_of, scene_of
from fastrwa.resonant.model.probes import ERROR_PER_Q, Prober, Probes, bound, joined, scaled
from fastrwa.resonant.model.residuals import Residuals
from fastrwa.resonant.model.samples import Entries, FamilySampler, with_mirrors
from fastrwa.resonant.model.surroundings import Surroundings
from fastrwa.resonant.model.tiling import SHARE, Made, Tiling, all_probes
from fastrwa.results.setup import stored
from fastrwa.surrogate.interpolation import INSET
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, OutOfSolves
from fastrwa.surrogate.series import Series
from fastrwa.surrogate.surrogate import Surrogate, TooLarge
from fastrwa.surrogate.thresholds import TOO_NEAR, Orders

# The matrix cannot be known better than this.
_FLOOR = 1e-13
# The first accuracy of the matrix, as a share of `tol`, and the loosest at which its lines are in their places.
_FIRST_ACCURACY, _LOOSEST = 1 / 8, 1e-5
# Most lines turn out to need this share of that. A region too large for it is best cut at once.
_LIKELY_NEED = 0.003
# The largest error of the matrix over a patch may be this many times the largest seen at the checks.
_UNSEEN = 1.5
# With so many checks their largest error is well known, and such margins cost thousands of solves and are left out.
_MANY_CHECKS = 32
# However little an error does at the probes, it may be no more than this share of `tol`.
_MOST_ALLOWED = 0.2
# Before it is cut into tiles, which show every line, the first level must have this much to spare.
_SPARE = 1.5
# An error of so many times the accuracy is not that of the terms left out. Below the second it may be rounding.
_STALLED, _NOISE = 15, 1e-9
# A patch with more thresholds than this is slow to solve and to cut.
_MOST_THRESHOLDS = 20
# A patch is cut for the sake of its sharp lines only while it is wider than this share of k0.
_NARROWEST = 1e-5
# One random check for so many terms, within these limits. CHECKS serve a part that the budget cuts short.
_TERMS_PER_CHECK, _FEWEST_CHECKS, _MOST_CHECKS = 40, 3, 48
CHECKS = 8
# The rays through a whole patch take this many steps for each degree. Of their probes so many are weighed with the
# largest error that the checks have, and the worst of those with the largest few.
_STEPS_PER_DEGREE, _MOST_PROBES, _WORST_PROBES, _LARGEST_ERRORS = 3, 48, 8, 8


@stored
@dataclass(frozen=True, eq=False)
class Checks:
    """The exact solves that a model was compared with, and not fitted to. All are vectors."""

    k0: np.ndarray = field(repr=False)
    kx: np.ndarray = field(repr=False)
    ky: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)  # the largest, over amplitudes, efficiencies and both sides
    q_factor: np.ndarray = field(repr=False)  # of the line that the point is on, or zero


NO_CHECKS = Checks(*np.empty((5, 0)))


def _error(first: np.ndarray, second: np.ndarray, side: np.ndarray) -> np.ndarray:
    """(P,): the largest difference of an amplitude or an efficiency between two of `Prober.amplitudes`."""
    power = (np.abs(first) ** 2 - np.abs(second) ** 2).sum(axis=3)
    sums = [power[:, :, rows].sum(axis=2, keepdims=True) for rows in (side == 0, side == 1, side >= 0)]
    return np.maximum(
        np.abs(first - second).max(axis=(0, 1, 2, 3)),
        np.abs(np.concatenate([power, *sums], axis=2)).max(axis=(0, 1, 2)),
    )


def orders_in(family: Family, region: Region) -> Orders:
    return Orders(family.solver.setup, region, family.corners(region))


class PatchFit:
    """The work on one region. It can go on after the budget ran out.

    share: of the model's domain. mirrors: whether to look for them.
    """

    def __init__(
        self, family: Family, surroundings: Surroundings, region: Region, tol: float, share: float, mirrors: bool = True
    ) -> None:
        self._family, self._surroundings, self._region, self._tol = family, surroundings, region, tol
        self._share, self._seeks_mirrors, self._threads = share, mirrors, family.solver.threads
        self._orders = orders = orders_in(family, region)
        self._residuals = residuals = Residuals(family.solver.stack, region)
        self._rows, ports = residuals.rows(), orders.ports(orders.is_incident, orders.radiates)
        self._box, self._rng = box_of(region, len(self._rows)), np.random.default_rng(0)
        self._sampler = FamilySampler(family, residuals.sampled_region(region), ports, residuals)
        self._checker = FamilySampler(family, region, ports, None)
        self._surrogate: Surrogate | None = None
        self._coated: CoatedCore | None = None
        self._checked = Probes(np.empty((0, len(region.low))), np.empty(0))
        self._accuracy = max(min(_FIRST_ACCURACY * tol, _LOOSEST), _FLOOR)  # what is asked of the surrogate
        self._allowed = np.inf  # the error that its entries may have, as far as is known

    @property
    def is_smooth(self) -> bool:
        return self._orders.is_smooth

    def run(self, budget: Budget, forecast: Callable[[float], None]) -> tuple[Patch, Checks]:
        """Raises TooLarge, NotSymmetric or OutOfSolves. The patch is not verified if rounding kept it from `tol`."""
        self._sampler.budget = self._checker.budget = budget
        self._refuse_crowds()
        surrogate, probes = self._surrogate or self._start(), None
        (self._coated.core if self._coated else surrogate).forecast = forecast
        while True:
            need = _LIKELY_NEED if probes is None and not self._family.names else 1.0
            if self._coated:
                self._coated.refine(self._accuracy)
            surrogate.refine(self._accuracy, need * self._accuracy)
            series = self._first_level(surrogate) if probes is None else None
            if series is not None:
                probes = self._first_probes(series)
                self._add_random_checks(surrogate.polynomial.count)
            assert probes is not None
            shortfall = self._margin(_SPARE) * self._shortfall(surrogate, probes)
            if shortfall <= 1 or self._accuracy <= _FLOOR:
                made = self._cut(series := series or self._first_level(surrogate))
                found, demand = all_probes(made, self._box)
                self._add_checks_at(found, demand)
                probes = joined(found.taken(np.argsort(-demand)[: _MOST_PROBES // 2]), probes)
                checks, excess = self._check(surrogate, made)
                shortfall = max(excess, self._shortfall(surrogate, probes))
                if shortfall <= 1 or self._accuracy <= _FLOOR:
                    break
            self._refuse_large_residuals()
            self._accuracy = max(self._accuracy * min(0.9 / shortfall, 0.75) / self._margin(_SPARE), _FLOOR)
        if shortfall > 1 and surrogate.is_fraction:
            self._refuse_double_lines(series)
        verified = self.is_smooth and (checks.error <= bound(self._tol, checks.q_factor)).all()
        return self._patch(series, made, bool(verified)), checks

    def salvage(self, budget: Budget) -> tuple[Patch, Checks] | None:
        """The patch as far as it got, as one tile, checked with what is left of the budget."""
        if self._surrogate and self._coated and self._coated.core.polynomial.count:
            with contextlib.suppress(TooLarge):
                self._surrogate.refine(max(self._accuracy, self._coated.left_out))
        if self._surrogate is None or not self._surrogate.polynomial.count:
            return None
        self._checker.budget, series, checks = budget, self._first_level(self._surrogate), NO_CHECKS
        made = [Made((), TileSeries(self._box, self._roles, series), self._checked, np.empty(0))]
        if not len(self._checked):
            self._add_random_checks(0)
        earlier, self._checked = (
            self._checked,
            self._checked.taken(np.arange(min(budget.left, len(self._checked)), dtype=int)),
        )
        with contextlib.suppress(OutOfSolves):
            checks = self._check(self._surrogate, made)[0]
        self._checked = earlier
        return self._patch(series, made, False), checks

    def _margin(self, usual: float) -> float:
        return usual if len(self._checked) < _MANY_CHECKS else 1.0

    def _start(self) -> Surrogate:
        """Take the first solves, which show the mirrors, and so how the entries are to be arranged."""
        sampler, orders, setup, region = self._sampler, self._orders, self._family.solver.setup, self._region
        ports, count = sampler.ports, len(setup.basis)
        self._ports = PortSet.of(
            ports.side, ports.harmonic, ports.inputs, ports.reference[0], orders.is_lossy, orders.may_be_lit
        )
        slight = tuple(range(len(region.low), len(sampler.region.low)))
        surrogate = Surrogate(sampler, sampler.region, slight=slight, threads=self._threads)
        sampler.prime()
        matrices = sampler(surrogate.first_points())[0]
        if self._seeks_mirrors:
            self._ports = with_mirrors(self._ports, setup.vectors[ports.harmonic], region, matrices)
        self._roles = KEPT * (np.arange(len(ports)) < ports.inputs) + RADIATES * orders.radiates[orders.of(ports)]
        self._roles = self._roles[self._ports.leaders]
        places = np.full(2 * count, -1)
        places[orders.of(ports)] = np.arange(len(ports))
        scene = scene_of(self._surroundings, region, self._ports, self._rows)
        self._prober = Prober(scene, region.half > 0, region.units, places)
        self._tiling = Tiling(self._ports, self._roles, setup.basis, self._prober, self._tol)
        # Without parameters a patch has few solves, and these cost little more than coating a polynomial would.
        if self._family.names and (coatings := Coatings(sampler, surrogate.first_points())).exist:
            core = Surrogate(coatings, sampler.region, slight=slight, threads=self._threads)
            self._coated = CoatedCore(coatings, core)
        self._entries = Entries(self._coated or sampler, self._ports, self._tiling.whole)
        self._surrogate, surrogate.source = surrogate, self._entries
        return surrogate

    def _first_level(self, surrogate: Surrogate) -> Series:
        negligible = 0.1 * self._accuracy
        return self._residuals.continued(surrogate.polynomial.series(self._tiling.whole.width, negligible), negligible)

    def _first_probes(self, series: Series) -> Probes:
        """From rays through the whole patch: the sharpest, and an even spread in rank of the rest."""
        steps = _STEPS_PER_DEGREE * max(int(series.degrees.max()), 8)
        probes = self._prober.find(self._tiling.whole_tile(self._box, series), steps)
        ranks = np.unique((np.linspace(0, 1, _MOST_PROBES) ** 1.5 * len(probes)).astype(int))[:-1]
        return probes.taken(np.argsort(-probes.q_factor)[ranks])

    def _add_random_checks(self, terms: int) -> None:
        """Crowded toward the edges, where a polynomial's errors are largest."""
        count = int(np.clip(terms // _TERMS_PER_CHECK, _FEWEST_CHECKS, _MOST_CHECKS)) - len(self._checked)
        x = INSET * np.cos(np.pi * self._rng.random((max(count, 0), len(self._region.low)))) * (self._region.half > 0)
        self._checked = joined(self._checked, Probes(x, np.zeros(len(x))))

    def _add_checks_at(self, probes: Probes, demand: np.ndarray) -> None:
        """The most demanding probes, some way apart; the sharpest line; and a threshold. Once only."""
        if not len(probes) or self._checked.q_factor.any() or len(self._checked) > _MOST_CHECKS:
            return
        chosen, weight, q_factor = [], demand + 1e-300, probes.q_factor
        for _ in range(max(len(self._region.varying), len(self._checked) // 2)):
            chosen.append(int(weight.argmax()))
            weight = weight * np.minimum(np.linalg.norm(probes.x - probes.x[chosen[-1]], axis=1), 0.5) ** 2
        # Past this Q the bound says nothing.
        chosen += [int((q_factor * (ERROR_PER_Q * q_factor < 1e-2)).argmax()), int((demand * (q_factor == 0)).argmax())]
        new = probes.taken(np.unique(chosen))
        new.x[:, 3:] = np.clip(new.x[:, 3:], -INSET, INSET)
        self._checked = joined(self._checked, new)

    def _matrices(self, surrogate: Surrogate, x: np.ndarray) -> np.ndarray:
        """(P, WIDTH): the first level's entries at points of the patch."""
        coordinates = self._residuals.sampled_coordinates(self._prober.coordinates(self._box, x))
        return surrogate.polynomial(coordinates)[:, :-1]

    def _errors(self, surrogate: Surrogate) -> tuple[np.ndarray, np.ndarray]:
        """(P, WIDTH) twice: the first level's entries at each check, and their errors for its own denominator."""
        coordinates, whole = self._prober.coordinates(self._box, self._checked.x), self._tiling.whole
        exact = self._entries.of(self._checker(coordinates[:, : len(self._region.low)])[0])
        modelled = self._matrices(surrogate, self._checked.x)
        denominators = modelled[:, np.flatnonzero(whole.row == DENOMINATOR)[whole.sector]]
        return modelled, np.nan_to_num(modelled - exact * denominators)

    def _shortfall(self, surrogate: Surrogate, probes: Probes) -> float:
        """By what factor the checks' errors, put at the most sensitive probes, exceed their part of the bound."""
        errors, layout = self._errors(surrogate)[1], self._tiling.whole.layout
        sizes = np.abs(errors.view(float)).max(axis=1)
        errors, size = errors[np.argsort(-sizes)[:_LARGEST_ERRORS]], float(sizes.max())
        self._largest_error = errors[:1]
        if len(probes):
            matrices, limit = self._matrices(surrogate, probes.x), bound(self._tol, probes.q_factor)
            (effect,), _ = self._prober.effect(self._box, layout, probes.x, matrices, errors[:1])
            worst = np.argsort(-effect / limit)[:_WORST_PROBES]
            demand = self._prober.effect(self._box, layout, probes.x[worst], matrices[worst], errors)[0] / limit[worst]
            self._allowed = min(
                self._allowed, (size + 1e-100) * (1 - SHARE) / (self._margin(_UNSEEN) * demand.max() + 1e-100)
            )
        self._allowed = min(self._allowed, _MOST_ALLOWED * self._tol)
        # A few checks can all miss the largest error, so the terms have their say too.
        if len(self._checked) < _MANY_CHECKS:
            left_out = max(surrogate.polynomial.left_out, self._coated.left_out if self._coated else 0.0)
            size = max(size, min(left_out, self._accuracy))
        return size / max(self._allowed, 1e-100)

    def _cut(self, series: Series) -> list[Made]:
        return self._tiling.cut(self._box, series, self._largest_error, self._allowed, self._share, self._threads)

    def _check(self, surrogate: Surrogate, made: list[Made]) -> tuple[Checks, float]:
        """The tiles against the exact solves, and the worst of those checks as a share of its bound."""
        if not len(self._checked):
            return NO_CHECKS, 0.0
        (matrices, errors), (x, q_factor), prober = self._errors(surrogate), self._checked, self._prober
        true = prober.amplitudes_of(self._box, self._tiling.whole.layout, x, matrices - errors)
        points = place(prober.scene, self._box, x, False)
        boxes, each = np.array([each.tile.box for each in made])[:, :, : x.shape[1]], []
        for coordinates in points[COORDINATES : COORDINATES + x.shape[1]].T:
            outside = (np.abs(coordinates - boxes[:, 0]) / np.where(boxes[:, 1] > 0, boxes[:, 1], np.inf)).max(axis=1)
            tile = made[outside.argmin()].tile
            each.append(prober.amplitudes(self._tiling.tile_of(tile), scaled(coordinates[None], tile.box)))
        modelled = np.concatenate(each, axis=-1)
        checks = Checks(points[K0], points[KX], points[KY], _error(modelled, true, self._ports.side), q_factor)
        return checks, float(min((error_bound(modelled, true) / bound(self._tol, q_factor)).max(), 1e3))

    def _patch(self, series: Series, made: list[Made], verified: bool) -> Patch:
        tiles, whole = Tiles.of([each.tile for each in made]), Tiles.of([TileSeries(self._box, self._roles, series)])
        return Patch(self._region, self._ports, self._rows, tiles, verified, whole)

    def _refuse_crowds(self) -> None:
        def thresholds(region: Region) -> int:
            return int((orders_in(self._family, region).distance < TOO_NEAR).sum())

        count = int((self._orders.distance < TOO_NEAR).sum())
        if count > _MOST_THRESHOLDS:
            after = {d: max(map(thresholds, self._region.halves(d))) for d in self._region.varying}
            best = min(after, key=after.__getitem__)
            if after[best] < 0.9 * count:
                raise TooLarge(best)

    def _refuse_large_residuals(self) -> None:
        """An error that more terms do not lower comes from a table, whose residual is less in a narrower patch."""
        if len(self._residuals) and np.abs(self._largest_error).max() > max(_STALLED * self._accuracy, _NOISE):
            raise TooLarge(0)

    def _refuse_double_lines(self, series: Series) -> None:
        """Two lines of a denominator that nearly coincide amplify its error twice, but less so in a smaller patch."""
        region, located = self._region, len(self._region.low)
        denominator = series.coefficients[:, np.flatnonzero(self._tiling.whole.row == DENOMINATOR)[0]]
        change = np.abs(denominator) @ series.degrees[:, :located] * (region.half > _NARROWEST * region.units)
        if change.any() and self._tol > 10 * _FLOOR:
            raise TooLarge(int(change.argmax()))
