"""Surrogates over complex frequencies, in the form that the kernels take."""

import bisect
import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.errors import SolveError
from fastrwa.exact.solver import Solver
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.surrogate import denominator as kernels
from fastrwa.kernels.surrogate.nearby import NEAR_THRESHOLD
from fastrwa.results.setup import Setup
from fastrwa.structure import Stack
from fastrwa.surrogate import closure
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler
from fastrwa.surrogate.surrogate import Surrogate, TooLarge
from fastrwa.surrogate.thresholds import Orders, cladding_slopes, kz_squared, root_near, solve_k0

# The kernels take S̃ as quadratic over no more than this share of k0.
_MOST_REACH = 0.07
# Real frequencies cost a third as much as complex ones in a lossless stack. They are sampled over a range that is
# longer at each end by this many depths. A range below the second share of k0 has a low degree, and so little growth.
_OVERHANG, _SHORT_RANGE = 1.5, 0.06
# A cladding's ε and μ are fitted at these degrees in turn, until the error is below the second value.
_MEDIA_DEGREES, _MEDIA_ERROR = (6, 12, 20, 30, 40), 1e-13
# Of the surrogates of a search, whose poles are then polished.
_SEARCH_ACCURACY = 1e-10
# A fit asks for no less than this many times the solver's rounding, which matched coordinates raise, up to that.
# The rounding is measured this share of the way to the region's end, where nothing special lies.
_ABOVE_ROUNDING, _HIGHEST_FLOOR, _OFF_CENTRE = 20, 1e-7, 0.31
# A threshold within this distance, as in `Orders`, raises the degree more than its port costs.
_FELT, _SURVEY = 2.0, (2, 7, 7)
# No pole of a surrogate is taken to be better than this, relative to k0.
_LEAST_ERROR = 3e-11
# Terms below this change no digit of S̃.
_NEGLIGIBLE = 1e-15
# A series of more bytes than this is summed at the speed of memory. It is cut along t into so many pieces, each of
# which has about a fifth of its terms. A piece drops those that are below the third value.
_LARGE_SERIES, _PIECES, _DROPPED = 2**22, 16, 2e-13


class Quality(NamedTuple):
    """What is asked of a surrogate.

    One that is sampled on the real axis cannot overlook a pole of S̃ below it: without loss, the residue of that
    pole is as large as its depth, so the fit would converge more slowly than its terms grow.
    """

    accuracy: float  # if sampled at complex frequencies. Poles come out about ten times better, relative to k0
    real_accuracy: float  # if sampled on the real axis
    most_growth: float  # of its last Chebyshev term, from there to the worst corner
    most_depth: float  # as a share of the half-width, down to which that is tried


# Near the exact solver's rounding; and to about 1e-9 of k0, for half the solves.
FINE, COARSE = Quality(2e-12, 2e-12, 300.0, 0.03), Quality(1e-9, 1e-10, 2e4, 0.33)


@dataclass(frozen=True, eq=False)
class Tile:
    """S̃ along the leg k = start + t·velocity, for use in the rectangle of k0 between `low` and `high`."""

    setup: Setup
    ports: Ports
    series: kernels.Series
    start: np.ndarray
    velocity: np.ndarray
    low: complex
    high: complex
    error: float  # of a sharp pole, relative to k0
    _pieces: dict[tuple[float, float], kernels.Series] = field(default_factory=dict)  # the last two

    @functools.cached_property
    def orders(self) -> np.ndarray:
        """Each port's place in `every_channel`."""
        return self.ports.side * len(self.setup.basis) + self.ports.harmonic

    def holds(self, t: Any, k0: Any) -> Any:
        """For numbers or arrays."""
        (first, last), low, high = self.series.span, self.low, self.high
        is_within = (low.real <= k0.real) & (k0.real <= high.real) & (low.imag <= k0.imag) & (k0.imag <= high.imag)
        return is_within & (first <= t) & (t <= last)

    def piece(self, t: float) -> kernels.Series:
        """The series over a shorter span that holds t, if that is quicker to sum."""
        series, (first, last) = self.series, self.series.span
        if series.coefficients.nbytes < _LARGE_SERIES or first == last:
            return series
        edges = np.linspace(first, last, _PIECES + 1).tolist()
        place = min(max(bisect.bisect_left(edges, t), 1), _PIECES)
        if (span := (edges[place - 1], edges[place])) not in self._pieces:
            if len(self._pieces) > 1:
                del self._pieces[next(iter(self._pieces))]
            self._pieces[span] = _narrowed(series, self._sizes, span)
        return self._pieces[span]

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        values = self.series.coefficients.view(float)
        return np.maximum(values.max(axis=1), -values.min(axis=1))


def _narrowed(series: kernels.Series, sizes: np.ndarray, span: tuple[float, float]) -> kernels.Series:
    """The series over a part of its span. Its terms are sorted by their degrees, and `sizes` are theirs."""
    (first, last), counts = series.span, np.bincount(series.degrees[:, 0])
    y = chebyshev.chebpts1(counts.max())
    old_y = (span[0] + span[1] - first - last + y * (span[1] - span[0])) / (last - first)
    change = np.triu(np.linalg.solve(*(chebyshev.chebvander(values, len(y) - 1) for values in (y, old_y))))
    rows = [slice(end - count, end) for count, end in zip(counts, counts.cumsum(), strict=True)]
    bounds = (np.abs(change[:, : own.stop - own.start]) @ sizes[own] for own in rows)
    kept = np.array([np.flatnonzero(bound > _DROPPED).max(initial=0) + 1 for bound in bounds])
    coefficients = np.empty((kept.sum(), series.coefficients.shape[1]), dtype=complex)
    for own, part in zip(rows, np.split(coefficients.view(float), kept.cumsum()[:-1]), strict=True):
        np.matmul(change[: len(part), : own.stop - own.start], series.coefficients[own].view(float), out=part)
    degrees = np.ascontiguousarray(np.argwhere(np.arange(len(y)) < kept[:, None]))
    return series._replace(degrees=degrees, coefficients=coefficients, span=span)


class TileAtK:
    """A tile at one k."""

    def __init__(self, tile: Tile, t: float = 0.0) -> None:
        self.setup, self.ports, self.reach = tile.setup, tile.ports, tile.series.reach
        self.k, self._at_k = tile.start + t * tile.velocity, kernels.series_at(tile.piece(t), float(t))
        self.turn, self.lateral_squared = self._at_k.turn[None], self._at_k.lateral_squared

    def squares(self, k0: np.ndarray, setup: Setup | None = None) -> np.ndarray:
        """kz² (P, ports). setup: of other claddings than the surrogate's."""
        return kz_squared(setup or self.setup, k0, self.k, self.ports.side, self.ports.harmonic)

    def kz_slopes(self, k0: np.ndarray, kz: np.ndarray) -> np.ndarray:
        slopes = cladding_slopes(self.setup, k0)[self.ports.side].T
        return slopes / (2 * np.where(kz == 0, _NEGLIGIBLE * k0[:, None], kz))

    def nearest_points(self, k0: np.ndarray, kz: np.ndarray, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
        """The points of a setup's Riemann surface that are nearest to estimates of k0 (P,) and of every kz."""
        port = np.abs(kz).argmin(axis=1)
        least = kz[np.arange(len(k0)), port]
        if (near := np.flatnonzero(np.abs(least) < NEAR_THRESHOLD * np.abs(k0))).size:
            square, k0 = least[near] ** 2 + self.lateral_squared[port[near]], k0.copy()
            found = solve_k0(setup, self.ports.side[port[near]], square, k0[near])
            k0[near] = np.where(np.isnan(found), k0[near], found)
        return k0, root_near(self.squares(k0, setup), kz)

    def matrices(self, k0: np.ndarray) -> np.ndarray:
        """S̃ (P, 2·ports, 2·ports), in wave frames."""
        at_k, size = self._at_k, 2 * len(self.ports)
        values = chebyshev.chebvander((k0 - at_k.centre) / at_k.half, len(at_k.coefficients) - 1) @ at_k.coefficients
        return closure.in_wave_frames((values[:, :-1] / values[:, -1:]).reshape(-1, size, size), self.turn)

    def log_determinant(self, k0: np.ndarray, kz: np.ndarray) -> np.ndarray:
        """The logarithm of a function that vanishes at every pole of the sheet, and nowhere else."""
        return kernels.log_determinants(self._at_k, np.ascontiguousarray(k0), np.ascontiguousarray(kz))

    def is_hidden(self, k0: complex) -> bool:
        """Whether a mode nearby hardly couples to any reference port, so that S̃ has a pole of its own."""
        return kernels.is_hidden(self._at_k, complex(k0))


class RegionFit:
    """A surrogate over a box of k, which gives a tile on any straight leg through it.

    region: where it may be used. The surrogate's own may be larger, or lie on the real axis. error: as in Tile.
    """

    def __init__(self, setup: Setup, ports: Ports, surrogate: Surrogate, region: Region, error: float) -> None:
        self.setup, self.ports, self.region, self.error = setup, ports, region, error
        self._polynomial, self._is_fraction, sampled = surrogate.polynomial, surrogate.is_fraction, surrogate.region
        self._centre = complex(sampled.centre[0])
        self._half = complex(sampled.half[0] if sampled.half[0] >= sampled.height else 1j * sampled.height)
        self._media = self._fit_media()

    @property
    def corners(self) -> tuple[complex, complex]:
        bottom, top = self.region.imaginary
        return complex(self.region.low[0], bottom), complex(self.region.high[0], top)

    @property
    def growth(self) -> float:
        """Of the highest Chebyshev term, at the worst corner of the region."""
        low, high = self.corners
        corners = np.array([low, high, complex(low.real, high.imag), complex(high.real, low.imag)])
        degree = int(self._polynomial.indices[:, 0].max())
        return float(np.abs(chebyshev.chebvander((corners - self._centre) / self._half, degree)[:, -1]).max())

    def _fit_media(self) -> np.ndarray:
        if self.setup.constant_claddings is not None:
            return np.array(self.setup.constant_claddings[None], dtype=complex)
        (low, high), shares = self.corners, (1 + chebyshev.chebpts2(_MEDIA_DEGREES[-1])) / 2
        across, up = (high - low).real * shares, 1j * (high - low).imag * shares
        edge = np.concatenate([low + across, low + up, high - across, high - up])
        values = self.setup.claddings(edge).reshape(4, -1).T
        for degree in _MEDIA_DEGREES if np.isfinite(values).all() else ():
            terms = chebyshev.chebvander((edge - self._centre) / self._half, degree)
            scale = np.abs(terms).max(axis=0)
            series = np.linalg.lstsq(terms / scale, values, rcond=None)[0] / scale[:, None]
            if np.abs(terms @ series - values).max() < _MEDIA_ERROR * np.abs(values).max():
                return np.ascontiguousarray(series.reshape(-1, 2, 2))
        raise TooLarge(0)

    def _coordinates(self, k: np.ndarray) -> np.ndarray:
        x, y = self.region.axis
        return k @ np.array([[x, -y], [y, x]])

    def along(self, start: np.ndarray, velocity: np.ndarray, span: tuple[float, float]) -> Tile:
        """The tile for k = start + t·velocity, over a span of t in which that lies within the region."""
        degrees, coefficients = self._chebyshev_terms(start + span[0] * velocity, start + span[1] * velocity)
        if not self._is_fraction:
            coefficients[:, -1] = ~degrees.any(axis=1)
        (low, high), ports = self.corners, self.ports
        series = kernels.Series(
            degrees=degrees,
            coefficients=coefficients,
            centre=self._centre,
            half=self._half,
            span=(float(span[0]), float(span[1])),
            media=self._media,
            side=ports.side,
            lateral=(start + self.setup.vectors[ports.harmonic]) @ [1, 1j],
            velocity=complex(*velocity),
            reference=float(ports.reference[0]),
            reach=min(abs(self._half), _MOST_REACH * abs(low + high) / 2),
        )
        return Tile(self.setup, ports, series, start, velocity, low, high, self.error)

    def _chebyshev_terms(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The degrees and the coefficients of the polynomial between two values of k."""
        polynomial, indices = self._polynomial, self._polynomial.indices
        # Each term's factor in k, as a series along the leg.
        y = chebyshev.chebpts1(indices[:, 1:].sum(axis=1).max() + 1 if (first != last).any() else 1)
        points = np.c_[np.zeros(len(y)), self._coordinates(first + (last - first) * (1 + y[:, None]) / 2)]
        in_t = np.linalg.solve(chebyshev.chebvander(y, len(y) - 1), polynomial.basis(points, indices * [0, 1, 1]).real)
        # Each factor in k0, as a series in x. One of degree i has no Chebyshev terms above i.
        x = chebyshev.chebpts1(count := indices[:, 0].max() + 1)
        points = np.c_[self._centre + self._half * x, np.zeros((count, 2))]
        factors = polynomial.basis(points, np.arange(count)[:, None] * np.array([1, 0, 0]))
        in_x = np.triu(np.linalg.solve(chebyshev.chebvander(x, count - 1), factors)).astype(complex)

        matters = np.abs(in_t) * np.abs(polynomial.coefficients[:, ::7]).max(axis=1) > _NEGLIGIBLE
        matters[0] = True
        needed = np.array([matters[:, indices[:, 0] >= i].any(axis=1) for i in range(count)])
        needed = np.logical_or.accumulate(needed[:, ::-1], axis=1)[:, ::-1]
        place = np.cumsum(needed).reshape(needed.shape) - 1
        coefficients = np.empty((needed.sum(), polynomial.coefficients.shape[1]), dtype=complex)
        for i in range(count):
            terms, rows = np.flatnonzero(indices[:, 0] == i), place[i, needed[i]]
            part = polynomial.coefficients[terms].view(float)
            np.matmul(in_t[: len(rows), terms], part, out=coefficients[rows[0] : rows[-1] + 1].view(float))
        for j in range(needed[0].sum()):
            rows = place[needed[:, j], j]
            coefficients[rows] = in_x[: len(rows), : len(rows)] @ coefficients[rows]
        return np.ascontiguousarray(np.argwhere(needed)), coefficients


class EarlierFits(Protocol):
    """Surrogates that cost no exact solve, since a model has been fitted."""

    def __call__(self, region: Region, needed: np.ndarray | bool = ..., most_error: float = ...) -> RegionFit | None:
        """One with a port for each `needed` order (2N,), and whose matrix has at most this error, if there is any."""


class Fitter:
    """Makes the surrogates of one analytic solver. All share a reference admittance, so their vectors compare.

    floor: the best accuracy that the solver's rounding allows. It is measured when a fit first fails.
    """

    def __init__(
        self, solver: Solver, budget: Budget, reference: float | None = None, floor: float | None = None
    ) -> None:
        self.solver, self.budget, self.reference, self.floor = solver, budget, reference, floor

    def with_ports(self, region: Region, ports: Ports) -> RegionFit:
        """Sampled at complex frequencies, on the region itself. Raises TooLarge."""
        return self._fit(region, region, ports, _SEARCH_ACCURACY)

    def __call__(
        self, region: Region, margin: float, quality: Quality = FINE, flipped: np.ndarray | None = None
    ) -> RegionFit:
        """The cheapest fit that has a port for each of the `flipped` orders (2N,). Raises TooLarge.

        margin: the share of its size by which the fit exceeds the rectangle of k0, for the corrector's sake.
        """
        (bottom, top), half, stack = region.imaginary, float(region.half[0]), self.solver.stack
        pad, depth = margin * max(half, region.height), max(-bottom, top)
        is_cheaper = depth < quality.most_depth * half or half + _OVERHANG * depth < _SHORT_RANGE * region.low[0]
        if is_cheaper and not stack.is_dispersive and stack.is_lossless(region.high[:1]):
            wide = _widened(region, max(_OVERHANG * depth, pad), region.imaginary)
            fit = self._fit(
                region, replace(wide, imaginary=(0.0, 0.0)), self._ports(wide, flipped), quality.real_accuracy
            )
            if fit.growth <= quality.most_growth:
                return fit
        wide = _widened(region, pad, (bottom - pad, top + pad))
        return self._fit(region, wide, self._ports(wide, flipped), quality.accuracy)

    def _ports(self, region: Region, flipped: np.ndarray | None) -> Ports:
        """Without those that no guided mode reaches and whose thresholds are far: each slows every step."""
        setup, orders = self.solver.setup, Orders(self.solver.setup, region)
        self.reference, required = (
            self.reference or orders.reference,
            orders.is_open | (flipped is not None and flipped),
        )
        ports = orders.ports(required, reference=self.reference)
        k0, k = region.place(setup, region.grid(_SURVEY))
        least = np.linalg.norm(k[:, None] + setup.vectors[ports.harmonic], axis=2).min(axis=0)
        kept = (required | (orders.distance < _FELT))[orders.of(ports)] | (least < _guided_limit(setup.stack, k0.real))
        kept |= not kept.any()
        return Ports.of(ports.side[kept], ports.harmonic[kept], int(kept.sum()), ports.kind[kept], self.reference)

    def _fit(self, region: Region, sampled: Region, ports: Ports, accuracy: float) -> RegionFit:
        sampler = Sampler(self.solver, sampled, ports, self.budget)
        while True:
            surrogate, floor = Surrogate(sampler, sampled), self.floor or 0.0
            try:
                surrogate.refine(max(accuracy, floor))
                if surrogate.is_fraction:  # its denominator places a double zero only to the root of its error
                    surrogate.refine(max(FINE.accuracy, floor))
                return RegionFit(self.solver.setup, ports, surrogate, region, max(accuracy / 10, floor, _LEAST_ERROR))
            except SolveError:
                if not self.solver.stack.is_dispersive:
                    raise
                raise TooLarge(0) from None  # a node is on a material's pole or zero
            except TooLarge:
                if self.floor is not None:
                    raise
                self.floor = min(_ABOVE_ROUNDING * _rounding(sampler), _HIGHEST_FLOOR)
                if self.floor <= FINE.accuracy:
                    raise


def _rounding(sampler: Sampler) -> float:
    """Of the exact solver's matrix: how much it changes with the last digits of k0."""
    points = np.tile(sampler.region.centre, (2, 1))
    points[:, 0] += sampler.region.half[0] * _OFF_CENTRE
    points[1, 0] *= 1 + 4 * np.finfo(float).eps
    return float(np.nan_to_num(np.abs(np.diff(sampler(points)[0], axis=0)).max()))


def _guided_limit(stack: Stack, k0: np.ndarray) -> float:
    """The |k + G| of the first mode of a slab in air, as thick as the stack and as dense as its densest part."""
    from scipy.optimize import brentq

    if stack.features or any((np.diagonal(each.eps_matrix(k0[:1])[0]).real < 1).any() for each in stack.materials):
        return np.inf  # plasmons, and modes beside a conductor, lie beyond it
    inside, half = stack.densest_index(np.unique(k0)) * k0.max(), stack.thickness / 2
    strength = half * np.sqrt(inside**2 - k0.max() ** 2)
    phase = brentq(lambda u: u - strength * np.cos(u), 0, np.pi / 2) if strength > 0 else 0.0
    return float(np.sqrt(inside**2 - (phase / half) ** 2)) if half else inside


def _widened(region: Region, pad: float, imaginary: tuple[float, float]) -> Region:
    low, high = max(region.low[0] - pad, region.low[0] / 2), region.high[0] + pad
    return replace(region, low=(low, *region.low[1:]), high=(high, *region.high[1:]), imaginary=imaginary)
