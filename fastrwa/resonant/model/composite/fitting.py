"""Fitting one face over one region: first from exact solves, and then its tiles from that series alone."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastrwa.exact.engine import Scattering
from fastrwa.exact.solver import Solver
from fastrwa.fmm.ports import Ports
from fastrwa.resonant.model.composite.patches import FacePatch, FaceSeries, surroundings_of
from fastrwa.resonant.model.family import CommonShortcuts, Family
from fastrwa.resonant.model.price import Price
from fastrwa.resonant.model.residuals import Residuals
from fastrwa.results.setup import Setup
from fastrwa.surrogate.half_spaces import HalfSpaces, ports_for
from fastrwa.surrogate.interpolation import INSET
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler
from fastrwa.surrogate.surrogate import Source, Surrogate, TooLarge

# A series is checked at so many fresh points, and its error anywhere is taken as this many times theirs.
_CHECKS, _UNSEEN = 6, 2.0
# If that error is this many times what was asked of the surrogate, it is asked for less.
_DISAPPOINTING = 20.0
# The matrix cannot be known better than this.
_FLOOR = 1e-13
# A patch gets a tile for every so many of its terms, up to the second number.
_TERMS_PER_TILE, _MOST_TILES = 16, 16
# A tile is not worth its fit if it keeps more than this share of the reference ports, or if it or its patch needs more
# terms than this. Nor with more tables than the last, since halving a region does not lower the degrees of those.
_MOST_KEPT, _MOST_TERMS, _MOST_TABLES = 0.7, 900, 1


@dataclass(frozen=True)
class _InWholeStack(Region):
    """A region whose angles are those in a cladding of the whole stack, whichever face asks."""

    whole: Setup | None = None

    def place(self, setup: Setup, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().place(self.whole or setup, coordinates)


class _FaceSampler(Sampler):
    """Without `residuals` the tables are solved as they are, and with no determinant."""

    def __init__(
        self, family: Family, face: int, region: Region, ports: Ports, budget: Budget, residuals: Residuals | None
    ) -> None:
        super().__init__(family.solver, region, ports, budget, determinant=residuals is not None)
        self._family, self._face, self._residuals = family, face, residuals
        self._shortcuts = CommonShortcuts(symmetry=not family.names)

    def next_batch(self, coordinates: np.ndarray, missing: list[int]) -> tuple[Solver, list[int]]:
        further, count = coordinates[missing, 3:], len(self._family.names)
        others = self._residuals.dispersions(further[0, count:]) if self._residuals else {}
        solver = self._family.solver_at(tuple(further[0, :count].tolist()), others, self._shortcuts.without)
        batch = np.array(missing)[(further == further[0]).all(axis=1)].tolist()
        return solver.with_engine(solver.faces.faces[self._face].engine()), batch

    def solve(self, solver: Solver, coordinates: np.ndarray) -> Scattering:
        result = super().solve(solver, coordinates)
        if self.has_determinant:
            self._shortcuts.watch(result.plan)
        return result


class _Reduction:
    """The source of a tile: a patch's surrogate, with all its reference ports closed but the tile's.

    solver_at: the whole stack's solver at some residuals. `gain` is that of `Closed` at the points of the last call.
    """

    generation = 0

    def __init__(
        self,
        whole: Surrogate,
        ports: Ports,
        own: Ports,
        face: int,
        solver_at: Callable[[np.ndarray], Solver],
        first: int,
    ) -> None:
        self._whole, self._ports, self._face, self._solver_at, self._first = whole, ports, face, solver_at, first
        places = ((own.side[:, None] == ports.side) & (own.harmonic[:, None] == ports.harmonic)).argmax(axis=1)
        self._kept, self._shown = places[: own.inputs], places

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices, logarithm = self._whole(coordinates)
        reduced = np.empty((len(matrices), 2 * len(self._shown), 2 * len(self._kept)), dtype=complex)
        self.gain = np.exp(-logarithm.real)
        distinct, which = np.unique(coordinates[:, self._first :], axis=0, return_inverse=True)
        for number, residuals in enumerate(distinct):
            own, solver = which.ravel() == number, self._solver_at(residuals)
            place = self._whole.region.place(solver.setup, coordinates[own])
            around = HalfSpaces(solver.faces.faces[self._face].discretization, self._ports, *place, kept=self._kept)
            (closed, gain), determinant = around.reduce(matrices[own], self._shown)
            reduced[own] = closed
            logarithm[own] += determinant
            self.gain[own] *= gain
        return reduced, logarithm


class FaceFit:
    """The work on the face with this index, over one region."""

    def __init__(self, family: Family, index: int, region: Region, accuracy: float) -> None:
        self._family, self._index, self._region, self._accuracy = family, index, region, max(accuracy, _FLOOR)
        self._face = family.solver.faces.faces[index]
        self._residuals = Residuals(surroundings_of(self._face, family.solver.stack, region), region)

    def run(self, price: Price) -> FacePatch:
        """Raises TooLarge or OutOfSolves."""
        family, region, residuals, ports = self._family, self._region, self._residuals, self._ports(self._region, True)
        surrogate = self._surrogate(
            _FaceSampler(family, self._index, residuals.sampled_region(region), ports, price, residuals), region
        )
        surrogate.forecast, asked = price.forecast, self._accuracy
        checks, checker = _check_points(region), _FaceSampler(family, self._index, region, ports, price, None)
        while True:
            patch = FacePatch(self._series(surrogate, region, ports, asked), residuals.rows())
            modelled, denominator = patch.whole(patch.with_residuals(checks, self._face, family.solver.stack))
            error = _UNSEEN * np.abs((modelled - checker(checks)[0]) * denominator[:, None, None]).max()
            if error < _DISAPPOINTING * self._accuracy or asked <= _FLOOR:
                break
            asked = max(asked * self._accuracy / error, _FLOOR)
        whole, tiles = replace(patch.whole, error=max(float(error), asked)), []
        for part in _parts(whole) if len(whole.degrees) <= _MOST_TERMS and len(residuals) <= _MOST_TABLES else ():
            with contextlib.suppress(TooLarge):
                tiles.append(self._tile(surrogate, whole, part))
        return FacePatch(whole, patch.residuals, tuple(tiles))

    def _ports(self, region: Region, guided: bool) -> Ports:
        placed = _InWholeStack(region.low, region.high, region.axis, region.angles_in, whole=self._family.solver.setup)
        # Light comes from the slides in every order. Outside, it comes in the zeroth and leaves in all.
        first, last = self._index == 0, self._index == len(self._family.solver.faces.slides)
        return ports_for(
            self._face.discretization, placed, lit=(not first, not last), observed=(first, last), guided=guided
        )

    def _surrogate(self, source: Source, region: Region) -> Surrogate:
        sampled = self._residuals.sampled_region(region)
        slight = tuple(range(len(region.low), len(sampled.low)))
        return Surrogate(source, sampled, slight=slight, threads=self._family.solver.threads)

    def _series(self, surrogate: Surrogate, region: Region, ports: Ports, accuracy: float) -> FaceSeries:
        surrogate.refine(accuracy)
        series = self._residuals.continued(surrogate.polynomial.series(negligible=accuracy / 10), accuracy / 10)
        coefficients, degrees = np.array(series.coefficients), series.degrees.astype(np.uint8)
        if not surrogate.is_fraction:
            coefficients[:, -1] = ~degrees.any(axis=1)
        return FaceSeries(
            region, ports.side, ports.harmonic, ports.inputs, float(ports.reference[0]), degrees, coefficients
        )

    def _tile(self, surrogate: Surrogate, whole: FaceSeries, region: Region) -> FaceSeries:
        """Raises TooLarge if it would be no quicker than the whole."""
        ports, first = _among(self._ports(region, False), whole.ports), len(region.low)
        if not 0 < ports.inputs <= _MOST_KEPT * whole.inputs:
            raise TooLarge(0)

        def solver_at(residuals: np.ndarray) -> Solver:
            centre = tuple(self._region.centre[3:].tolist())
            return self._family.solver_at(centre, self._residuals.dispersions(residuals))

        source = _Reduction(surrogate, whole.ports, ports, self._index, solver_at, first)
        fit = self._surrogate(source, region)
        fit.forecast = _refuse_long_series
        tile, checks = self._series(fit, region, ports, self._accuracy), _check_points(fit.region)
        modelled, denominator = tile(np.pad(checks, ((0, 0), (0, tile.degrees.shape[1] - checks.shape[1]))))
        errors = _UNSEEN * np.abs(modelled - source(checks)[0]).max(axis=(1, 2)) + whole.error * source.gain
        return replace(tile, error=max(float((errors * np.abs(denominator)).max()), self._accuracy))


def _check_points(region: Region) -> np.ndarray:
    """Crowded toward the edges, where a polynomial's errors are largest."""
    angles = np.pi * np.random.default_rng(0).random((_CHECKS, len(region.low)))
    return region.centre + INSET * region.half * np.cos(angles)


def _refuse_long_series(terms: float) -> None:
    if terms > _MOST_TERMS:
        raise TooLarge(0)


def _parts(whole: FaceSeries) -> list[Region]:
    """Its region, halved again and again across the frequency or direction that has the highest degree."""
    parts, degrees = [whole.region], whole.degrees[:, :3].max(axis=0).astype(float)
    while 2 * len(parts) <= min(len(whole.degrees) / _TERMS_PER_TILE, _MOST_TILES) and degrees.any():
        across = int(degrees.argmax())
        parts = [half for part in parts for half in part.halves(across)]
        degrees[across] /= 2
    return parts if len(parts) > 1 else []


def _among(wanted: Ports, held: Ports) -> Ports:
    """Those that the other set holds too, with its reference. A survey of a part may find a little more."""
    same = (wanted.side[:, None] == held.side) & (wanted.harmonic[:, None] == held.harmonic)
    is_input = (np.arange(len(wanted)) < wanted.inputs) & same[:, : held.inputs].any(axis=1)
    order = np.r_[np.flatnonzero(is_input), np.flatnonzero(same.any(axis=1) & ~is_input)]
    return Ports.of(wanted.side[order], wanted.harmonic[order], int(is_input.sum()), reference=held.reference[0])
