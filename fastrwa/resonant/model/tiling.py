"""The second level of a model: a patch is cut into tiles, each a small matrix over a scalar denominator.

Many reference ports make the first level smooth, so that few solves fit it. Few make evaluation fast. In a small
tile only a few orders are near their thresholds, so all others are ended in the claddings once and for all. The lines
are then the zeros of the denominator, and each tile is only as accurate as its own lines need.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.threads import run_tasks, thread_count
from fastrwa.kernels.surrogate import interpolation, reduction
from fastrwa.kernels.surrogate.tile import Tile
from fastrwa.resonant.model.channels import DENOMINATOR, KEPT, RADIATES, UNUSED, Arrangement, PortSet
from fastrwa.resonant.model.patch import TileSeries
from fastrwa.resonant.model.probes import Prober, Probes, bound, joined, scaled
from fastrwa.surrogate.interpolation import in_chebyshev, newton_basis
from fastrwa.surrogate.series import Series, first_term
from fastrwa.surrogate.thresholds import MAY_OPEN, threshold_distance

# A port is kept if its threshold is nearer than this, as in `threshold_distance`. Further away it costs fewer terms.
_NEAR = 0.35
# By the number of located coordinates that vary: the terms above which two tiles are better than one. A tile is tried
# once the first level, cut down to it, has no more than the share _TRIED of that.
_MOST_TERMS = (0, 40, 400, 1200, 2400, 3600, 4800, 6400)
_TRIED = 0.55
# A smaller tile is cut too if that pays on a map of so many points, of whose time a cut saves about this share.
_POINTS, _SAVING = 1e6, 0.25
# Rough times, of which only the ratios matter. A point: for each entry of each term, and for each step of elimination.
# A grid sums one row of the terms and scattered points all; the power lies between.
_ENTRY_SECONDS, _CLOSURE_SECONDS, _SUMMED_POWER = 5e-11, 1.2e-10, 0.7
# Making a tile: in any case, and for each entry of each term of the first level.
_TILE_SECONDS, _CUT_SECONDS = 1.5e-3, 6e-8
# Bytes for the tiles of a whole model, and the least and the most for those of one patch.
_MODEL_BYTES, _PATCH_BYTES = 2**28, (2**22, 2**27)
# Of the error that a model may have, its tiles take this share.
SHARE = 0.3
# Beside a line of the denominator its error shows however weak the line is. To keep the band in which that exceeds
# `tol` too narrow to meet, tiles hold this times Q where the first level's own noise allows it.
_TILE_ERROR_PER_Q = 2e-12
# A tile is first made this accurate, as a share of `tol`, which is enough to find its lines.
_FIRST_ACCURACY, _LOOSEST = 1e-2, 1e-5
# A tile cannot be more accurate than this. Where it must, as at a crossing of two sharp lines, it is cut so many more
# times, and what is left keeps all of its ports.
_FLOOR, _MOST_RETRIES = 2e-15, 4
# Each cut may change the first level by this share of the error that it is allowed.
_CUT_ERROR = 0.04
# A weakly guided line hugs its threshold, where rays can miss it. So a tile that keeps a port has no more than this
# times the error that the sharpest lines of its patch allow, down to the second.
_BESIDE_THRESHOLD, _LEAST_BESIDE_THRESHOLD = 5.0, 1e-10
_RAY_STEPS, _CHECKED_PROBES = 16, 8
# Subtrees for each thread, so that all end together.
_TASKS_PER_THREAD = 8


class _Node(NamedTuple):
    """A box, and the first level on it or, until `half` is taken, on its parent."""

    box: np.ndarray
    series: Series
    path: tuple[bool, ...] = ()
    half: int | None = None  # the coordinate across which the parent was cut
    retries: int = 0


class _Form(NamedTuple):
    """What tiles with the same roles share."""

    tile: Arrangement
    reduction: Arrangement
    gathered: np.ndarray  # the first level's entry for each of the reduction's
    taken: np.ndarray  # as in `reduction.grow`
    noise: np.ndarray  # (1, WIDTH): an error of size 1 in every entry


class Made(NamedTuple):
    """A tile, with its most sensitive points and the error of the first level there, as a share of their bounds."""

    path: tuple[bool, ...]
    tile: TileSeries
    probes: Probes
    demand: np.ndarray


class Tiling:
    """Cuts one patch. roles: those of the first level. basis: as `Setup.basis`. is_fraction: as the surrogate's."""

    def __init__(self, ports: PortSet, roles: np.ndarray, basis: np.ndarray, prober: Prober, tol: float) -> None:
        self._ports, self._roles, self._basis, self._prober, self._tol = ports, roles, basis, prober, tol
        self.whole = ports.for_tile(basis, roles)
        self._forms: dict[bytes, _Form] = {}

    def whole_tile(self, box: np.ndarray, series: Series) -> Tile:
        return _as_tile(box, series, self.whole)

    def tile_of(self, tile: TileSeries) -> Tile:
        return _as_tile(tile.box, tile.series, self._form(tile.roles).tile)

    def cut(
        self, box: np.ndarray, series: Series, error: np.ndarray, allowed: float, share: float, threads: int | None
    ) -> list[Made]:
        """The tiles of the first level `series`. error: (1, WIDTH), a typical one of it. allowed: its largest.

        share: of the model's domain. Tiles are no more than a few for each term, which bounds the time.
        """
        located = len(self._prober.units)
        self._error, self._negligible, self._share = error, _CUT_ERROR * allowed, share
        self._allowed = allowed
        self._varying = np.flatnonzero(box[1, :located])
        self._deepest = int(np.log2(len(series.sizes))) + 2
        self._is_fraction = bool(series.coefficients[1:, self.whole.row == DENOMINATOR].any())
        self._survey = _survey_points(
            tuple((box[1] > 0).tolist()), len(self._prober.scene.surroundings.degrees) > 0, located
        )
        steps = np.eye(box.shape[1], dtype=np.int64)[box[1] > 0]
        self._start = np.concatenate(
            [steps, (steps[:, None] + steps).reshape(-1, box.shape[1])[:, :] * (np.arange(box.shape[1]) < located)]
        )
        made: list[Made] = []
        nodes, count = [_Node(box, series)], thread_count(threads)

        def finish(node: _Node) -> None:
            for child in self._step(node, made):
                finish(child)

        while count > 1 and 0 < len(nodes) < _TASKS_PER_THREAD * count:
            level, nodes = nodes, []
            run_tasks(lambda node, nodes=nodes: nodes.extend(self._step(node, made)), level, count)  # type: ignore[misc]
        run_tasks(finish, nodes, count)
        return sorted(made, key=lambda each: each.path)

    def _step(self, node: _Node, made: list[Made]) -> list[_Node]:
        """Make the node a tile, or return its halves."""
        if node.half is not None:
            node = node._replace(series=node.series.on_half(node.half, node.path[-1], self._negligible), half=None)
        series, located, terms = node.series, len(self._prober.units), len(node.series.sizes)
        most = _MOST_TERMS[len(self._varying)]
        if series.degrees.shape[1] > located:  # residuals add terms that no cut removes
            most = int(most * terms / np.count_nonzero(~series.degrees[:, located:].any(axis=1)))
        roles = self._roles_in(node)
        if max(self._ports.specular(len(self._basis) // 2, roles)) < 0:
            made.append(self._dark(node))
            return []
        width, closure = self._ports.sizes(roles)
        share = self._share / 2 ** len(node.path)
        room = min(max(self._share * _MODEL_BYTES, _PATCH_BYTES[0]), _PATCH_BYTES[1]) / 2 ** len(node.path) / 16
        may_cut = len(node.path) < self._deepest and node.retries < _MOST_RETRIES and room > 2 * terms * width
        point = _ENTRY_SECONDS * width * (terms / _TRIED) ** _SUMMED_POWER + _CLOSURE_SECONDS * closure
        cut_pays = _SAVING * _POINTS * share * point > _TILE_SECONDS + _CUT_SECONDS * terms * self.whole.width
        degrees, retries = series.degrees, node.retries
        if (terms <= _TRIED * most and not cut_pays) or not may_cut:
            limit = most if may_cut else max(most, min(terms * self.whole.width, int(room)) // max(width, 1))
            result = self._reduced(node, roles, limit)
            if isinstance(result, Made) or not may_cut:
                made.append(result if isinstance(result, Made) else self._unreduced(node))
                return []
            degrees, retries = (degrees, retries + 1) if result is None else (result, retries)
        across = int(self._varying[degrees[:, self._varying].sum(axis=0).argmax()])
        return [self._half(node, across, upper)._replace(retries=retries) for upper in (False, True)]

    @staticmethod
    def _half(node: _Node, across: int, upper: bool) -> _Node:
        box = node.box.copy()
        box[1, across] /= 2
        box[0, across] += box[1, across] if upper else -box[1, across]
        return _Node(box, node.series, (*node.path, upper), across)

    def _roles_in(self, node: _Node) -> np.ndarray:
        ports, whole = self._ports, self.whole_tile(node.box, node.series)
        lowest, highest, loss = reduction.survey_ports(self._prober.scene, whole, self._survey)
        distance = threshold_distance(
            lowest, highest, np.hypot(np.maximum(np.maximum(lowest, -highest), 0), np.maximum(loss, 0))
        )
        radiates = (highest > 0) | (distance < MAY_OPEN) | ports.is_lossy[ports.side]
        return ((KEPT * (distance < _NEAR) + RADIATES * radiates) & self._roles)[ports.leaders]

    def _form(self, roles: np.ndarray) -> _Form:
        key = roles.tobytes()
        if key not in self._forms:
            tile, reducing = self._ports.for_tile(self._basis, roles), self._ports.for_reduction(self._basis, roles)
            kind = (tile.row >= 0).astype(np.int64) - (tile.row == DENOMINATOR)
            taken = np.array([reducing.places_of(tile), tile.sector, kind])
            noise = _noise(tile.width) * (tile.row != UNUSED)
            self._forms[key] = _Form(tile, reducing, self.whole.places_of(reducing), taken, noise)
        return self._forms[key]

    def _dark(self, node: _Node) -> Made:
        """Where no light comes in."""
        roles, coordinates = np.zeros_like(self._roles), node.box.shape[1]
        constant = Series.of(np.zeros((1, coordinates), dtype=int), np.ones((1, self._form(roles).tile.width)))
        nowhere = Probes(np.empty((0, len(self._prober.units))), np.empty(0))
        return Made(node.path, TileSeries(node.box, roles, constant), nowhere, np.empty(0))

    def _first_level_at(self, node: _Node, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What its typical error does at these points, and its amplitudes there."""
        matrices = self._prober.matrices(node.box, node.series, x)
        (effect,), amplitudes = self._prober.effect(node.box, self.whole.layout, x, matrices, self._error)
        return effect, amplitudes

    def _unreduced(self, node: _Node) -> Made:
        whole = self.whole_tile(node.box, node.series)
        probes = self._prober.find(whole, _RAY_STEPS + int(node.series.degrees.max()))
        demand = self._first_level_at(node, probes.x)[0] / bound(self._tol, probes.q_factor)
        worst = np.argsort(-demand)[:_CHECKED_PROBES]
        return Made(node.path, TileSeries(node.box, self._roles, node.series), probes.taken(worst), demand[worst])

    def _reduced(self, node: _Node, roles: np.ndarray, most: int) -> Made | np.ndarray | None:
        """The tile; or its degrees if it needs more terms than `most`; or None if it cannot be accurate enough."""
        form, prober, box = self._form(roles), self._prober, node.box
        accuracy = max(min(_FIRST_ACCURACY * self._tol, _LOOSEST), _FLOOR)
        growth = _Growth(
            prober, node, form, np.concatenate([self._start, node.series.degrees[node.series.sizes > accuracy]]), most
        )
        if not growth.reach(accuracy):
            return growth.degrees
        tile = _as_tile(box, series := growth.series(0.0), form.tile)
        probes = prober.find(tile, max(_RAY_STEPS, int(series.degrees.max())))
        gain = prober.effect(box, tile.layout, probes.x, prober.matrices(box, series, probes.x), form.noise)[0][0]
        gain, limit = gain + 1e-300, bound(self._tol, probes.q_factor)
        own = SHARE * limit if self._is_fraction else np.maximum(SHARE * self._tol, _TILE_ERROR_PER_Q * probes.q_factor)
        needed = min(float((own / gain).min(initial=np.inf)), SHARE * self._tol)
        if (roles & KEPT).any():
            needed = min(needed, max(_BESIDE_THRESHOLD * self._allowed, _LEAST_BESIDE_THRESHOLD))
        if needed < _FLOOR:
            return None
        if needed < 3 * accuracy:
            if not growth.reach(needed / 3):
                return growth.degrees
            series = growth.series(needed)
        else:
            series = series.shortened(needed)
        worst = np.argsort(limit / gain)[:_CHECKED_PROBES]
        x, limit = probes.x[worst], limit[worst]
        effect, plain = self._first_level_at(node, x)
        if (reduction.error_bound(plain, prober.amplitudes(_as_tile(box, series, form.tile), x)) > SHARE * limit).any():
            return None
        series.table[:] *= growth.scales[form.tile.sector]  # so that the determinant is continuous across the patch
        return Made(node.path, TileSeries(box, roles, series), probes.taken(worst), effect / limit)


class _Growth:
    """A tile's polynomial in Newton's basis, which starts with the terms of these degrees and has room for `most`."""

    def __init__(self, prober: Prober, node: _Node, form: _Form, degrees: np.ndarray, most: int) -> None:
        self._terms, self._basis = first_term(node.box.shape[1], most), newton_basis(0.0)
        self._table, self._sizes = np.empty((most, form.tile.width), dtype=complex), np.zeros((2, most))
        self._state = np.array([0, interpolation.add_terms(self._terms, 1, degrees, np.empty(len(degrees), np.int64))])
        gathered = node.series.coefficients.take(form.gathered, axis=1)
        whole = Tile(node.box, node.series.degrees, gathered.ravel(), form.reduction.layout)
        self._source, self.scales = (prober.scene, whole, form.taken), np.full(2, 1e-300)

    @property
    def degrees(self) -> np.ndarray:
        return self._terms.degrees[: self._state[reduction.PROPOSED]]

    def reach(self, accuracy: float) -> bool:
        """Whether there was room for all terms above it."""
        basis, polynomial = (
            (self._basis.nodes, self._basis.at_nodes_along(self._terms.degrees.shape[1])),
            (self._terms, self._table, self._sizes),
        )
        return reduction.grow(*self._source, basis, polynomial, self._state, self.scales, accuracy)

    def series(self, negligible: float) -> Series:
        newton = Series(self._terms, self._table, self._sizes[0, : self._state[reduction.TAKEN]])
        return in_chebyshev(newton, [self._basis] * self._terms.degrees.shape[1], negligible)


def _as_tile(box: np.ndarray, series: Series, arrangement: Arrangement) -> Tile:
    return Tile(box, series.degrees, series.table.ravel(), arrangement.layout)


@functools.lru_cache(maxsize=256)
def _noise(width: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(0).random((1, width)))


@functools.cache
def _survey_points(varies: tuple[bool, ...], parameters_matter: bool, located: int) -> np.ndarray:
    """A grid over a box on which kz² takes its extremes, or nearly."""
    levels = [
        (-1.0, 0.0, 1.0) if d < 3 else (-1.0, 1.0) if parameters_matter or d >= located else (0.0,)
        for d in range(len(varies))
    ]
    return np.array(
        list(itertools.product(*(each if moves else (0.0,) for each, moves in zip(levels, varies, strict=True))))
    )


def all_probes(made: list[Made], box: np.ndarray) -> tuple[Probes, np.ndarray]:
    """Those of all tiles, placed in the patch's box, and their demands."""
    located, placed = made[0].probes.x.shape[1], []
    for each in made:
        centre, half = each.tile.box[:, :located]
        placed.append(Probes(scaled(centre + half * each.probes.x, box), each.probes.q_factor))
    return joined(*placed), np.concatenate([each.demand for each in made])
