"""A model's derivatives along its axes, by differences of fourth order that stay within one tile.

A tile is smooth, but its neighbour differs from it by a share of `tol`. So a stencil that would leave the tile, or the
model, is laid to one side. Each point's step shrinks until the stencil's highest difference is negligible, which
resolves a line of any width.
"""

import math
import reprlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastrwa.errors import InputError, NotDifferentiableWarning
from fastrwa.resonant.model.domain import DIRECTIONS, Domain, Range
from fastrwa.resonant.model.evaluation import ModelSpectrum
from fastrwa.resonant.model.probes import bound
from fastrwa.resonant.model.surroundings import Surroundings
from fastrwa.results.jacobian import Jacobian, Reading, check_reading, read
from fastrwa.results.points import Points, beyond_light_line, parse_points
from fastrwa.results.setup import side_index
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure.units import UNITS, from_k0
from fastrwa.warn import warn_of_accuracy

_NODES = np.arange(5.0)
_CENTRAL, _ONE_SIDED = np.array([1, -8, 0, 8, -1]) / 12, np.array([-25, 48, -36, 16, -3]) / 12
_FOURTH_DIFFERENCE = np.array([1.0, -4, 6, -4, 1])
# The first step is this share of the axis's range. It shrinks by the second factor, to the third share of its unit.
_FIRST_STEP, _SHRINK, _LEAST_STEP = 2**-12, 8, 1e-14
# A point that leaves the model both ways at this share of the unit has no derivative in it. Far smaller steps would
# stay within the allowance for rounding, and seem to give one.
_LEAVING = 1e-8
# A stencil's roughness is its fourth difference over its spread. Below the first value a derivative is good to about
# 1e-7. The square root at a threshold keeps 0.2 at any step, and so stays above the second.
_SMOOTH, _SINGULAR = 2e-6, 0.02
# A fourth difference of amplitudes below this is rounding.
_NOISE = 3e-14
# A one-sided stencil starts this share of the axis's unit aside, so that it lies in one tile even from a corner; but by
# no more than the second share of its step.
_ASIDE, _MOST_ASIDE = 1e-10, 1e-3
# The function is read at amplitudes that are moved by at most this, along their derivative.
_TRIAL = 1e-5
_POINTS_AT_ONCE = 2**13


class _Along:
    """A spectrum's points as flat arguments, of which one is moved."""

    def __init__(self, spectrum: ModelSpectrum, domain: Domain, around: Surroundings, name: str, tol: float) -> None:
        points = spectrum.points
        self._spectrum, self._around, self._name, self._tol = spectrum, around, name, tol
        self._given = {key: np.broadcast_to(values, points.shape).ravel() for key, values in _arguments(points).items()}
        self._ends = _ends(domain, points, name)
        self._unit = max(map(abs, self._ends))
        self.first_step = 2.0 ** round(math.log2(_FIRST_STEP * (self._ends[1] - self._ends[0])))

    def _amplitudes(self, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(incident, orders, outgoing, rows, offsets), or NaN at a row whose stencil is not in one tile."""
        moved, spectrum = self._given[self._name][rows, None] + offsets, self._spectrum
        given = {key: values[rows, None] for key, values in self._given.items()}
        given[self._name] = np.clip(moved, *self._ends)
        points, dark = _points(spectrum, self._around, given)
        amplitudes, tiles = spectrum.amplitudes_at(points)
        tiles[(np.abs(moved - given[self._name]) > _LEAST_STEP * self._unit) | dark] = -1
        amplitudes[..., (tiles != tiles[:, :1]).any(axis=1) | (tiles[:, 0] < 0), :] = np.nan
        return amplitudes

    def _attempt(self, rows: np.ndarray, step: float, way: int, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes by one stencil, and its roughness at each row. way: 0 for the central one, or the side."""
        offsets = way * (min(_ASIDE * self._unit, _MOST_ASIDE * step) + step * _NODES) if way else step * (_NODES - 2)
        values = self._amplitudes(rows, offsets)
        spread = np.abs(values - values[..., :1]).max(axis=(0, 1, 2, 4))
        roughness = np.maximum(np.abs(values @ _FOURTH_DIFFERENCE).max(axis=(0, 1, 2)) - _NOISE, 0) / (spread + 1e-300)
        if not way:
            return values @ _CENTRAL / step, roughness
        # Where a wave passes through the normal, its s and p reverse.
        values *= np.where((values[..., 0] * centres.conj()).real.sum(axis=(0, 2)) < 0, -1, 1)[:, None, :, None]
        jump, q_factor = np.abs(values[..., 0] - centres).max(axis=(0, 1, 2)), spread * self._unit / step
        joins = jump <= 2 * bound(self._tol, q_factor) + _SINGULAR * spread
        return values @ _ONE_SIDED / (way * step), np.where(joins, roughness, np.inf)

    def _leaves_both_ways(self, rows: np.ndarray, step: float) -> np.ndarray:
        before, after = (np.isnan(self._amplitudes(rows, np.array([by]))[0, 0, 0, :, 0]) for by in (-step, step))
        return before & after

    def slopes(self, rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Of the amplitudes `centres` (incident, orders, outgoing, rows). NaN where they have none."""
        slopes, best, step = np.full_like(centres, np.nan), np.full(len(rows), _SINGULAR), self.first_step
        while (best > _SMOOTH).any() and step > _LEAST_STEP * self._unit:
            for way in (0, 1, -1):
                if (left := np.flatnonzero(best > _SMOOTH)).size:
                    found, roughness = self._attempt(rows[left], step, way, centres[..., left])
                    better = roughness < best[left]
                    slopes[..., left[better]], best[left[better]] = found[..., better], roughness[better]
            if step >= _LEAVING * self._unit > step / _SHRINK:
                best[self._leaves_both_ways(rows, step) & (best == _SINGULAR)] = 0
            step /= _SHRINK
        return slopes


def _arguments(points: Points) -> dict[str, Any]:
    """By the names of the axes."""
    names = ("kx", "ky") if points.theta_deg is None else ("theta_deg", "phi_deg")
    return {points.axis: points.spectral} | {name: getattr(points, name) for name in names} | points.parameters


def _points(spectrum: Spectrum, around: Surroundings, given: Mapping[str, np.ndarray]) -> tuple[Points, Any]:
    """At other values of the spectrum's own arguments; and where no wave is incident."""
    side, values = spectrum.points.side, {name: given[name] for name in spectrum.points.parameters}
    spectral, direction = (tuple(map(given.get, names)) for names in (UNITS, DIRECTIONS))
    index = around.index_at(values, side_index(side))
    points = parse_points(spectrum.stack, spectral, direction, side, evanescent="nan", parameters=values, index=index)  # type: ignore[arg-type]
    dark = beyond_light_line(spectrum.stack, points, index)
    return points, False if dark is None else dark


def _ends(domain: Domain, points: Points, name: str) -> Range:
    """Between which values of an argument the model may answer."""
    if name in domain.parameters:
        return domain.parameters[name]
    if name == points.axis:
        low, high = domain.ends if name == domain.axis else np.sort(from_k0(name, domain.k0_range))
        return float(low), float(high)
    if name in ("theta_deg", "phi_deg"):
        most = 90.0 if name == "theta_deg" else 360.0 + float(np.abs(points.phi_deg).max(initial=0))  # type: ignore[arg-type]
    else:
        most = 2 * max(domain.k0_range[1], *(np.abs(k).max(initial=0) for k in (points.kx, points.ky)))
    return -most, most


def _axes(domain: Domain, points: Points, along: Any) -> list[str]:
    """The names that were asked for; by default, those along which the model has a range."""
    ranges = {points.axis: domain.ends} | {
        name: getattr(domain, name) for name in DIRECTIONS if name in _arguments(points)
    }
    ranges |= domain.parameters
    varying = [name for name, ends in ranges.items() if ends and ends[0] < ends[1]]
    if along is None:
        return varying
    # A model that was given its directions in another way may still vary along these.
    possible = [name for name, ends in ranges.items() if name in varying or not ends]
    names = [along] if isinstance(along, str) else list(along) if np.iterable(along) else []
    if not names or not all(isinstance(name, str) and name in possible for name in names):
        raise InputError(
            f"along is {reprlib.repr(along)}; name any of {', '.join(possible)}: the arguments of these points along "
            "which the model varies"
        )
    return list(dict.fromkeys(names))


def jacobian_of(
    spectrum: ModelSpectrum, domain: Domain, around: Surroundings, tol: float, function: Reading, along: Any
) -> Jacobian:
    """`Model.jacobian`, from the model's spectrum at the points."""
    check_reading(function)
    points, names = spectrum.points, _axes(domain, spectrum.points, along)
    value, amplitudes, derivatives = read(function, spectrum), spectrum.amplitudes_at(points)[0], {}
    flat, orders = (
        amplitudes.reshape(*amplitudes.shape[:3], -1),
        (spectrum.reflected_orders, spectrum.transmitted_orders),
    )
    for name in names:
        axis, slopes = _Along(spectrum, domain, around, name, tol), np.empty_like(flat)
        for start in range(0, flat.shape[3], _POINTS_AT_ONCE):
            rows = np.arange(start, min(start + _POINTS_AT_ONCE, flat.shape[3]))
            slopes[..., rows] = axis.slopes(rows, flat[..., rows])
        slopes = slopes.reshape(amplitudes.shape)
        _report_missing(np.isnan(slopes).any(axis=(0, 1, 2)), points, domain, name)
        steepest = np.abs(np.nan_to_num(slopes)).max(initial=1e-300)
        step = min(2.0 ** math.floor(math.log2(_TRIAL / steepest)), axis.first_step / _SHRINK)
        before, after = (
            read(
                function, Spectrum(spectrum.setup, _moved(points, name, by), *orders, amplitudes + by * slopes, "model")
            )
            for by in (-step, step)
        )
        derivatives[name] = (after - before) / (2 * step)
    return Jacobian(spectrum, value, derivatives)


def _moved(points: Points, name: str, by: float) -> Points:
    """For a function that reads the argument itself too."""
    if name in points.parameters:
        return replace(points, parameters=points.parameters | {name: points.parameters[name] + by})
    field = "spectral" if name == points.axis else name
    return replace(points, **{field: getattr(points, field) + by})


def _report_missing(missing: np.ndarray, points: Points, domain: Domain, name: str) -> None:
    if not missing.any():
        return
    where = points.describe(np.unravel_index(missing.argmax(), missing.shape))
    warn_of_accuracy(
        f"the derivative along {name} is NaN at {missing.sum()} of {missing.size} points, first at {where}. Either "
        f"there is none, as on a threshold or across k = 0, or moving {name} alone leaves the model, which is over "
        f"{domain}; move the point, or give its direction as the model has it",
        NotDifferentiableWarning,
    )
