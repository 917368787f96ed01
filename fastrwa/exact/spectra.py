"""From an engine's scattering matrices to spectra, for one stack or for a family."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastrwa.exact.batches import FlatPoints, flat_points
from fastrwa.exact.orders import radiating_harmonics, warn_of_missing_orders
from fastrwa.exact.routes import AnyEngine
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.matched.choice import has_no_metal
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.solver.waves import scale_to_power
from fastrwa.results.points import Points, beyond_light_line, parse_points
from fastrwa.results.setup import Setup, side_index
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import Stack

# Points are solved in batches whose temporary arrays take about this much, and that have at least so many.
BATCH_BYTES, _LEAST_BATCH = 2**22, 64
_PLAIN_NUMBERS = frozenset([type(None), int, float, np.float64])


class Solved(NamedTuple):
    spectra: list[Spectrum]
    failed: np.ndarray  # (spectra, *shape)
    meter: np.ndarray


@functools.lru_cache(maxsize=64)
def _ports(near: int, reflected: bytes, transmitted: bytes, all_inputs: bool) -> tuple[Ports, np.ndarray]:
    """The ports of these harmonics, and which of their waves are of the zeroth order, which comes first."""
    harmonics = [np.frombuffer(part, dtype=np.int64) for part in (reflected, transmitted)]
    sides, both = np.repeat([near, 1 - near], list(map(len, harmonics))), np.concatenate(harmonics)
    ports = Ports.of(sides, both, len(both) if all_inputs else 1)
    return replace(ports, holds_open=True), np.repeat(both == both[0], 2)


class _Waves(NamedTuple):
    """What a spectrum takes from the points, the claddings and the harmonics, but not from the layers."""

    batches: list[FlatPoints] | None  # the points, if they are few
    ports: Ports
    specular: np.ndarray
    orders: tuple[np.ndarray, np.ndarray]
    dark: np.ndarray | None


def _waves(setup: Setup, points: Points, planar: bool, all_inputs: bool) -> _Waves:
    few = list(flat_points(points, _LEAST_BATCH)) if math.prod(points.shape) <= _LEAST_BATCH else None
    reflected, transmitted = radiating_harmonics(setup, points, planar, few)
    ports, specular = _ports(side_index(points.side), reflected.tobytes(), transmitted.tobytes(), all_inputs)
    orders = setup.basis.take(reflected, axis=0), setup.basis.take(transmitted, axis=0)
    return _Waves(few, ports, specular, orders, beyond_light_line(setup.stack, points))


class _LastPoint:
    """An optimiser lights every new stack with the same wave, so what was made of the last single point is kept."""

    arguments: tuple[tuple, Points | None] = ((), None)
    waves: tuple[tuple, _Waves | None] = ((), None)
    complete: tuple = ()  # for which no order was missing


def warn_of_truncation(setup: Setup, harmonics: Harmonics, points: Points) -> None:
    """`warn_of_missing_orders`, which is not asked again for the same single point and the same dielectrics."""
    stack = setup.stack
    if (key := (points, stack.palette, harmonics, stack.features)) != _LastPoint.complete:
        is_complete = warn_of_missing_orders(setup, points.k0, points.kx, points.ky)
        if is_complete and points is _LastPoint.arguments[1] and has_no_metal(stack.palette) and not stack.features:
            _LastPoint.complete = key


def incident_points(
    stack: Stack, spectral: tuple, direction: tuple, side: str, thickness: dict[int, np.ndarray], evanescent: str
) -> Points:
    """`parse_points`, which is not asked again for the same single point between the same constant claddings."""
    is_single = not thickness and _PLAIN_NUMBERS.issuperset(map(type, spectral + direction))
    is_kept = is_single and type(side) is type(evanescent) is str
    key = (spectral, direction, side, evanescent, stack.cover_material, stack.substrate_material)
    last, points = _LastPoint.arguments
    if points is None or not is_kept or key != last:
        points = parse_points(stack, spectral, direction, side, thickness, evanescent=evanescent)
        if is_kept and not (stack.cover_material.is_dispersive or stack.substrate_material.is_dispersive):
            for array in vars(points).values():
                if isinstance(array, np.ndarray):
                    array.setflags(write=False)  # many results will share it
            _LastPoint.arguments = key, points
    return points


def solve_spectra(
    engine: AnyEngine, setups: Sequence[Setup], points: Points, all_inputs: bool, threads: int | None
) -> Solved:
    """setups: the engine's own, or those of its family. all_inputs: solve for every port's wave, though one is used."""
    setup, shape, members = setups[0], points.shape, len(setups)
    count, key = math.prod(shape), (points, engine.harmonics, setup.stack.port_media, engine.is_planar, all_inputs)
    last, waves = _LastPoint.waves
    if waves is None or key != last:
        waves = _waves(setup, points, engine.is_planar, all_inputs)
        if points is _LastPoint.arguments[1]:
            _LastPoint.waves = key, waves
    few, ports, specular, orders, dark = waves
    amplitudes, meter = np.empty((members, 2, len(specular) // 2, 2, *shape), dtype=complex), np.zeros((2, 4))
    flat, failed = amplitudes.reshape(members, 2, len(specular), count), np.zeros((members, count), dtype=bool)
    size = max(_LEAST_BATCH, BATCH_BYTES // (48 * len(specular) * members))
    for where, k0, k, azimuth, thickness in few or flat_points(points, size):
        result = engine.scatter(k0, k, ports, azimuth=azimuth, thickness=thickness, threads=threads)
        matrix, admittance = np.ascontiguousarray(result.matrix[:, :, :2]), np.ascontiguousarray(result.admittance)
        scaled = scale_to_power(matrix, admittance, specular).reshape(members, len(k0), -1, 2)
        flat[..., where] = scaled.swapaxes(1, 3)
        if np.count_nonzero(finite := np.isfinite(scaled)) < scaled.size:
            failed[:, where] = ~finite.all(axis=(2, 3))
        meter += result.meter
        del result, matrix, admittance, scaled, finite  # or two batches would be held at once
    failed = failed.reshape(members, *shape)
    if dark is not None:
        amplitudes[..., dark], failed[:, dark] = np.nan, False
    orders = orders[0].copy(), orders[1].copy()  # which the user may change
    return Solved(
        [Spectrum(own, points, *orders, part) for own, part in zip(setups, amplitudes, strict=True)], failed, meter
    )
