"""What a model's own error does to an average."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastrwa.analysis.integrals.nested import Nested
from fastrwa.analysis.quadrature.rules import LOBATTO
from fastrwa.resonant.model.model import AnyModel
from fastrwa.results.incoherent import IncoherentSpectrum
from fastrwa.results.spectrum import Spectrum

CHECKS = 12
_RAYS, _SAMPLES, _DRAWS = 24, 256, 3
# The mean of a few absolute errors may be this much below the true mean.
_SAFETY = 2.0


class _Nodes(NamedTuple):
    """The quadrature along some random rays."""

    coordinates: np.ndarray  # (P, 3)
    values: np.ndarray  # (P, components)
    share: np.ndarray  # (P,), of the total weight
    variation: np.ndarray  # (P, components): share times |d value/d position|
    focus: float  # how much more an instrument's window can weigh a point than the whole range does


def _nodes(nested: Nested, rng: np.random.Generator) -> _Nodes:
    space, instrument = nested.space, nested.weights.instrument
    count, dimension = _RAYS if len(space.varying) > 1 else 1, space.varying[0]
    # A lit corner of a range that is mostly dark must not be missed.
    lit = (grid := space.grid(9))[space.is_lit(grid)]
    origins = np.concatenate(
        [rng.uniform(space.bounds[:, 0], space.bounds[:, 1], (count, 3)), lit[len(lit) // 2 :][: count > 1]]
    )
    panels = nested.rays(origins, 0)[1]
    position, slope = panels.place(LOBATTO.nodes)
    coordinates = space.along(origins[panels.ray], dimension, position)
    weight, values = nested.integrand(coordinates, slope.ravel() > 0)
    weight = weight * values[:, 0].real
    if nested.weights.knots.size:
        weight = weight * np.maximum(nested.weights.tabulated(coordinates[:, 0]), 1e-300)
    share, values = weight * (slope * LOBATTO.weights).ravel(), values[:, 1:]
    by_panel = values.reshape(*position.shape, -1)
    steps = np.abs(np.diff(by_panel, axis=1, append=by_panel[:, -1:])).reshape(values.shape)
    total = share.sum() or 1.0
    focus = 1.0 if instrument is None else max(np.ptp(space.bounds[0]) / (2.5 * instrument.sigma), 1.0)
    variation = steps * (np.minimum(weight, np.roll(weight, -1)) / total)[:, None]
    return _Nodes(coordinates, values, share / total, variation, focus)


def _mean_error(nodes: _Nodes, count: int, error_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """(components,), by importance sampling: half by weight, half where a shifted line would show."""
    steep = (nodes.variation / (nodes.variation.sum(axis=0) + 1e-300)).sum(axis=1)
    chance = nodes.share + steep / (steep.sum() or 1.0)
    if not chance.any():
        return np.full(nodes.values.shape[1], np.inf)
    chance /= chance.sum()
    chosen = np.searchsorted(np.cumsum(chance), (np.arange(count) + 0.5) / count)
    errors = error_at(chosen)
    return np.minimum(nodes.focus * (nodes.share / np.maximum(chance, 1e-300))[chosen] @ errors / count, errors.max(0))


def measured_error(nested: Nested, exact: Callable[[np.ndarray], Spectrum]) -> np.ndarray:
    """(components,): from the quantity at `CHECKS` exact solves."""
    nodes = _nodes(nested, np.random.default_rng(0))
    return _SAFETY * _mean_error(
        nodes, CHECKS, lambda i: np.abs(nested.quantity(exact(nodes.coordinates[i])) - nodes.values[i])
    )


def _with_noise(spectrum: Spectrum, size: float, rng: np.random.Generator) -> Spectrum:
    def noisy(values: np.ndarray) -> np.ndarray:
        return values + size * np.exp(2j * np.pi * rng.random(values.shape)) * (values != 0)

    if isinstance(spectrum, IncoherentSpectrum):
        return replace(spectrum, correlations=noisy(spectrum.correlations))
    return spectrum.with_amplitudes(noisy)


def propagated_error(nested: Nested, model: AnyModel) -> np.ndarray:
    """(components,), with no exact solve: the model's measured errors, carried through the quantity."""
    rng = np.random.default_rng(0)
    nodes = _nodes(nested, rng)
    if not np.isfinite(model.error):
        return np.full(nodes.values.shape[1], np.inf)

    def error_at(chosen: np.ndarray) -> np.ndarray:
        spectrum = nested.source.spectrum(nodes.coordinates[chosen])
        moved = (_with_noise(spectrum, model.error, rng) for _ in range(_DRAWS))
        return np.max([np.abs(nested.quantity(each) - nodes.values[chosen]) for each in moved], axis=0)

    # An error in proportion to Q is a shift of the line.
    shift = model.error_per_q * nested.space.units[nested.space.varying[0]]
    return _mean_error(nodes, _SAMPLES, error_at) + shift * nodes.focus * nodes.variation.sum(axis=0)
