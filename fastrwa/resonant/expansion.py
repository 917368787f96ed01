"""The resonant approximations of Gromyko et al. (arXiv:2112.05014), at one k.

S = background + Σ residue / (u - u at the pole), where u is the energy, or a sum of the k_z of some
thresholds. Each k_z is divided by its medium's index, which lets thresholds in both claddings share one u.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError, OutOfRangeError
from fastrwa.exact.solver import Solver, per_unit_power
from fastrwa.fmm.ports import Ports
from fastrwa.resonant.continuation.tracks import require_poles
from fastrwa.results.points import Points, Side, parse_points
from fastrwa.results.poles import Poles, spectral_range
from fastrwa.results.setup import Result, Setup, side_index, stored
from fastrwa.results.smatrix import Channels, SMatrix
from fastrwa.results.spectrum import Order, Spectrum
from fastrwa.structure import checks
from fastrwa.structure.continued import has_poles_of
from fastrwa.structure.units import HBAR_C, UNITS, from_k0, to_k0
from fastrwa.surrogate.thresholds import cladding_slopes, every_channel, kz_squared, standard, thresholds_between

_ROUNDING = 1e-12


@stored
@dataclass(frozen=True, eq=False)
class Expansion(Result):
    """S between `channels`: the orders that carry power anywhere in the range.

    `error` is the largest error of an entry at exact solves that the background was not fitted to.
    """

    setup: Setup = field(repr=False)
    kx: float
    ky: float
    channels: Channels
    error: float
    solves: int
    _k0_range: tuple[float, float] = field(repr=False)
    _thresholds: np.ndarray = field(repr=False)  # positions among the orders of `channels`
    _weights: np.ndarray = field(repr=False)  # of each threshold's kz in u
    _poles: np.ndarray = field(repr=False)  # in u
    _residues: np.ndarray = field(repr=False)  # (poles, channels, channels)
    _background: np.ndarray = field(repr=False)  # (products of kz, degrees, channels, channels)

    def _kz(self, k0: np.ndarray) -> np.ndarray:
        k = np.array([self.kx, self.ky])
        return standard(kz_squared(self.setup, k0, k, self.channels.sides, self.channels.harmonics))

    def _fractions(self, k0: np.ndarray) -> np.ndarray:
        u = self._kz(k0)[:, self._thresholds] @ self._weights if self._thresholds.size else k0
        return 1 / (u[:, None] - self._poles)

    def _terms(self, k0: np.ndarray, degree: int) -> np.ndarray:
        """(P, products, degrees): 1, each kz and each product of two, times polynomials in the energy."""
        (low, high), kz = self._k0_range, list(self._kz(k0)[:, self._thresholds].T / self._k0_range[1])
        products = np.array([np.ones(len(k0)), *kz, *(a * b for a, b in itertools.combinations(kz, 2))]).T
        return (
            products[:, :, None]
            * np.polynomial.chebyshev.chebvander((2 * k0 - low - high) / (high - low), degree)[:, None]
        )

    def _matrices(self, k0: np.ndarray) -> np.ndarray:
        return np.tensordot(self._fractions(k0), self._residues, 1) + np.tensordot(
            self._terms(k0, self._background.shape[1] - 1), self._background, 2
        )

    def _points(self, spectral: tuple[Any, Any, Any], side: str, incident: bool) -> Points:
        points = parse_points(self.stack, spectral, (self.kx, self.ky, None, None), side, incident=incident)
        (low, high), k0 = self._k0_range, points.k0.real
        outside = (k0 < low * (1 - _ROUNDING)) | (k0 > high * (1 + _ROUNDING))
        if outside.any():
            first, last = np.sort(from_k0(points.axis, self._k0_range))
            raise OutOfRangeError(
                f"{points.describe(np.unravel_index(outside.argmax(), outside.shape))} is outside this expansion's "
                f"range, {first:.10g} to {last:.10g} {UNITS[points.axis]}; expand over a wider one"
            )
        return points

    def s_matrix(
        self,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
    ) -> SMatrix:
        """As `Solver.s_matrix` on the standard sheet, between `channels`."""
        points = self._points((energy, wavelength, frequency), "cover", False)
        k0, size = points.k0.ravel(), len(self.channels)
        matrix, kz = self._matrices(k0).reshape(*points.shape, size, size), np.repeat(self._kz(k0), 2, axis=1)
        return SMatrix(self.setup, points, self.channels, matrix, kz.reshape(*points.shape, size))

    def spectrum(
        self,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        side: str = "cover",
    ) -> Spectrum:
        """As `Solver.spectrum`."""
        points = self._points((energy, wavelength, frequency), side, True)
        k0, sides, harmonics = points.k0.ravel(), self.channels.sides, self.channels.harmonics
        is_far, is_zeroth = sides != side_index(side), harmonics == len(self.setup.basis) // 2
        order = np.lexsort([~is_zeroth, is_far])
        rows = np.arange(2 * len(order)).reshape(-1, 2)[order].ravel()
        response = self.setup.claddings(k0)[::-1, sides].T.reshape(len(k0), 2 * len(sides))
        admittance = np.repeat(self._kz(k0), 2, axis=1) / (k0[:, None] * response)
        scaled = per_unit_power(
            self._matrices(k0)[:, rows[:, None], rows[:2]], admittance[:, rows], np.repeat(is_zeroth[order], 2)
        )
        near, far = (self.setup.basis[harmonics[order][is_far[order] == which]] for which in (False, True))
        return Spectrum(
            self.setup, points, near, far, scaled.T.copy().reshape(2, len(order), 2, *points.shape), "expansion"
        )


def _nodes(edges: np.ndarray, count: int) -> np.ndarray:
    """Points that crowd toward each edge, where kz changes fastest, and alternate between fit and check."""
    shares = (1 - np.cos(np.pi * (np.arange(2 * count + 1) + 0.25) / (2 * count + 0.5))) / 2
    return edges[:-1, None] + np.diff(edges)[:, None] * shares


def pole_expansion(
    solver: Solver,
    poles: Poles,
    thresholds: Sequence[tuple[Side, Order]] | None = None,
    *,
    energy: tuple[float, float] | None = None,
    wavelength: tuple[float, float] | None = None,
    frequency: tuple[float, float] | None = None,
    degree: int = 9,
) -> Expansion:
    """The sum over the poles, with a background fitted to exact solves.

    thresholds: the (side, order) whose kz make up the variable. By default all that lie in the poles' window,
    which needs poles found with sheets="all". An empty list expands in the energy.
    energy, wavelength or frequency: a range within that window, by default all of it.
    degree: of the background's polynomials. Poles on the second sheet of any other threshold are left out.
    """
    window, k = require_poles(solver, poles).window, np.array([poles.kx, poles.ky])
    if not has_poles_of(solver.stack, poles.stack, window.k0_range):
        raise InputError("the poles are those of another stack; find them with this solver first")
    solver = solver if solver.stack == poles.stack else solver.with_stack(poles.stack)
    setup, count, (low, high), degree = solver.setup, solver.harmonics, window.k0_range, checks.whole("degree", degree)
    if any(value is not None for value in (energy, wavelength, frequency)):
        axis, *ends = spectral_range((energy, wavelength, frequency))
        first, last = np.sort(to_k0(axis, ends)).tolist()
        if first < low * (1 - _ROUNDING) or last > high * (1 + _ROUNDING):
            raise InputError(
                f"{axis} is {tuple(ends)}, which reaches beyond the poles' window; find poles in a wider one"
            )
        low, high = first, last

    side, harmonic = every_channel(setup)
    chosen = np.unique(thresholds_between(setup, k, window.k0_range)[1])
    if thresholds is not None:
        entries = checks.items("thresholds", thresholds, "a list of (side, order)")
        pairs = (checks.pair("each entry of thresholds", entry, lambda _, value: value) for entry in entries)
        chosen = np.unique([side_index(name) * count + setup.harmonic(order) for name, order in pairs]).astype(int)
    elif chosen.size and window.sheets != "all":
        raise InputError(
            "an expansion in kz needs the poles of every sheet; find them with sheets='all', or pass thresholds=[]"
        )
    is_open = (kz_squared(setup, np.array([low, high]), k, side, harmonic).real > 0).any(axis=0)
    absorbs = np.abs(setup.claddings(np.array([low, high])).imag).max(axis=(0, 2))[side] > 0
    orders = np.union1d(np.flatnonzero(is_open | absorbs | (harmonic == count // 2)), chosen)

    weights = np.sqrt(low * high / setup.cladding_squares(np.sqrt([low * high]))[side[chosen], 0])
    usable = ~np.delete(poles.is_flipped.reshape(len(poles), 2 * count), chosen, axis=1).any(axis=1)
    at, kz = poles.k0[usable], poles.all_kz.reshape(len(poles), 2 * count)[usable][:, chosen]
    u, slope = (
        (kz @ weights, (cladding_slopes(setup, at)[side[chosen]].T / (2 * kz)) @ weights)
        if chosen.size
        else (at, at**0)
    )
    known = poles.channels.sides * count + poles.channels.harmonics
    pick = np.kron(known[:, None] == orders, np.eye(2))
    residues = np.einsum("p,pi,pj->pij", slope / HBAR_C, poles.output[usable] @ pick, poles.input[usable] @ pick)
    counts = np.abs(slope) > 1e-9  # between coinciding thresholds, the mixed sheets have no place in u

    channels = Channels(setup, side[orders], harmonic[orders])
    bare = Expansion(
        setup,
        poles.kx,
        poles.ky,
        channels,
        0.0,
        0,
        (low, high),
        np.searchsorted(orders, chosen),
        weights,
        u[counts],
        residues[counts],
        np.empty(0),
    )
    return _with_background(solver, bare, degree, np.repeat(np.isin(orders, known), 2))


def _with_background(solver: Solver, bare: Expansion, degree: int, is_known: np.ndarray) -> Expansion:
    """is_known: the channels for which the poles came with residues. The other residues are fitted too."""
    (low, high), k, channels = bare._k0_range, np.array([bare.kx, bare.ky]), bare.channels
    edges = np.unique(np.r_[low, thresholds_between(bare.setup, k, (low, high))[0].round(12), high])
    shape = bare._terms(edges, degree).shape[1:]
    smooth, unknown = shape[0] * shape[1], ~np.outer(is_known, is_known)
    unknowns = smooth + len(bare._poles) * bool(unknown.any())
    k0 = _nodes(edges, max(-(-3 * unknowns // (2 * len(edges) - 2)), 2 * degree + 4))
    ports = Ports.of(channels.sides, channels.harmonics, len(channels) // 2)
    exact = solver.engine.scatter(k0.ravel(), np.tile(k, (k0.size, 1)), ports, threads=solver.threads).matrix
    fitted = np.tile(np.arange(k0.shape[1]) % 2 == 0, len(k0))
    nodes, checked = k0.ravel()[fitted], k0.ravel()[~fitted]
    terms, fractions = bare._terms(nodes, degree).reshape(len(nodes), smooth), bare._fractions(nodes)
    scale, residues = np.abs(fractions).max(axis=0), bare._residues.copy()
    both = np.linalg.lstsq(np.c_[terms, fractions / scale], exact[fitted][:, unknown], rcond=1e-11)[0]
    residues[:, unknown] = both[smooth:] / scale[:, None]
    rest = exact[fitted] - np.tensordot(fractions, residues, 1)
    background = np.linalg.lstsq(terms, rest.reshape(len(nodes), -1), rcond=1e-11)[0].reshape(shape + rest.shape[1:])
    expansion = replace(bare, solves=k0.size, _residues=residues, _background=background)
    return replace(expansion, error=float(np.abs(expansion._matrices(checked) - exact[~fitted]).max()))
