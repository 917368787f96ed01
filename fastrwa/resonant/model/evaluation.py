"""A model's spectrum. R and T are computed at once; amplitudes, which take far more memory, when asked for."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastrwa.kernels.backend.parallel import run_kernel
from fastrwa.kernels.backend.threads import thread_count
from fastrwa.kernels.surrogate import model as kernels
from fastrwa.kernels.surrogate.closure import NO_SIDE
from fastrwa.kernels.surrogate.tile import Outputs, Request
from fastrwa.resonant.model.probes import NOTHING
from fastrwa.results.points import Points
from fastrwa.results.setup import Setup, side_index
from fastrwa.results.spectrum import Spectrum, jones_vector
from fastrwa.structure import checks

S_AND_P = np.eye(2, dtype=complex)
# Roughly the time of a point of a grid. Scattered ones take longer, and need long parts to fill the tiles.
_SECONDS_PER_POINT = 5e-8


class Evaluated(NamedTuple):
    outputs: Outputs
    outside: int  # how many points lie in no tile
    tiles: np.ndarray  # each point's, or -1, if asked for


def _grid(points: Points) -> kernels.Grid:
    shape, azimuth = points.shape or (1,), points.azimuth
    given = (points.k0, points.kx, points.ky, azimuth.real, azimuth.imag, *points.parameters.values())
    arrays = [np.require(array, float, ["C", "W"]) for array in given]
    strides = np.zeros((len(arrays), 1 + len(shape)), dtype=np.int64)
    for row, array in zip(strides, arrays, strict=True):
        row[len(row) - array.ndim :] = [
            step // 8 * (size > 1) for step, size in zip(array.strides, array.shape, strict=True)
        ]
    strides[4:, 0] = np.cumsum([array.size for array in arrays[3:-1]])
    k0, kx, ky, *others = (array.reshape(-1) for array in arrays)
    return kernels.Grid(k0, kx, ky, np.concatenate(others), np.array(shape), strides)


def evaluate(
    setup: Setup,
    tables: kernels.Tables,
    points: Points,
    threads: int | None,
    *,
    jones: np.ndarray = S_AND_P,
    totals: bool = False,
    orders: Sequence[int] | np.ndarray = (),
    determinants: bool = False,
    tiles: bool = False,
) -> Evaluated:
    """orders: those whose amplitudes are wanted, each as side·N + harmonic."""
    count, workers, place = math.prod(points.shape), thread_count(threads), np.full(2 * len(setup.basis), -1)
    place[list(orders)] = np.arange(len(orders))
    # A worker's row of tallies is padded, so that it shares no cache line with another's.
    tallies = np.zeros((workers, len(place) + 16)), np.zeros(workers, dtype=np.int64)
    outputs = Outputs(
        np.empty((2, 2, count * totals)),
        np.zeros((2, len(orders), 2, count), dtype=complex),
        place,
        np.empty(0),
        np.ones((2, count * determinants), dtype=complex),
        NOTHING,
        place[:0],
    )
    side, found = side_index(points.side) if totals or len(orders) else NO_SIDE, np.empty(count * tiles, dtype=np.int64)
    arguments = (tables, _grid(points), Request(side, jones, NOTHING), outputs, tallies, found)
    if count:
        run_kernel(kernels.evaluate, count, arguments, _SECONDS_PER_POINT, workers)
    return Evaluated(outputs._replace(carried=tallies[0].sum(axis=0)), int(tallies[1].sum()), found)


class ModelSpectrum(Spectrum):
    """dark: where no wave is incident, or None. outputs: with the totals for s and p."""

    _tables: kernels.Tables
    _totals: np.ndarray
    _orders: np.ndarray
    _dark: np.ndarray | None
    _threads: int | None

    def __init__(
        self,
        setup: Setup,
        points: Points,
        tables: kernels.Tables,
        outputs: Outputs,
        dark: np.ndarray | None,
        threads: int | None,
    ) -> None:
        count, zeroth, first = len(setup.basis), len(setup.basis) // 2, side_index(points.side)
        sides = [first, 1 - first]
        carried = outputs.carried[: 2 * count].reshape(2, count)[sides] != 0
        near, far = (np.array([zeroth, *np.flatnonzero(row & (np.arange(count) != zeroth))]) for row in carried)
        checks.freeze(self, setup=setup, points=points, source="model", _tables=tables, _dark=dark, _threads=threads)
        checks.freeze(self, reflected_orders=setup.basis[near], transmitted_orders=setup.basis[far])
        checks.freeze(
            self, _orders=np.r_[sides[0] * count + near, sides[1] * count + far], _totals=self._shaped(outputs.totals)
        )

    def _shaped(self, array: np.ndarray) -> np.ndarray:
        array = array.reshape(array.shape[:-1] + self.shape)
        if self._dark is not None:
            array[..., self._dark] = np.nan
        return array

    def _evaluated(self, jones: np.ndarray, **wanted: Any) -> Outputs:
        return evaluate(self.setup, self._tables, self.points, self._threads, jones=jones, **wanted).outputs

    def amplitudes_at(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Internal: those of this spectrum's orders at other points, and the tile of each point, or -1."""
        outputs, _, tiles = evaluate(self.setup, self._tables, points, self._threads, orders=self._orders, tiles=True)
        return outputs.amplitudes.reshape(2, len(self._orders), 2, *points.shape), tiles.reshape(points.shape)

    @cached_property
    def _amplitudes(self) -> np.ndarray:  # type: ignore[override]
        return self._shaped(self._evaluated(S_AND_P, orders=self._orders).amplitudes)

    def _amplitudes_of(self, rows: slice) -> np.ndarray:
        if "_amplitudes" in self.__dict__:
            return self._amplitudes[:, rows]
        return self._shaped(self._evaluated(S_AND_P, orders=self._orders[rows]).amplitudes)

    def _power(self, polarization: Any, rows: slice) -> np.ndarray:
        first_far, count = len(self.reflected_orders), len(self._orders)
        sides = {(0, first_far): [0], (first_far, count): [1], (0, count): [0, 1]}.get(rows.indices(count)[:2])
        if sides is None or (isinstance(polarization, str) and polarization == "unpolarized"):
            return super()._power(polarization, rows)
        wave = jones_vector(polarization)
        if wave.all():
            totals = self._shaped(self._evaluated(np.stack([wave, wave], axis=1), totals=True).totals)[:, 0]
        else:
            totals = self._totals[:, int(wave[0] == 0)]
        return totals[0] + totals[1] if len(sides) == 2 else totals[sides[0]].copy()

    def save(self, path: Any, *, overwrite: bool = True) -> None:
        orders = self.reflected_orders, self.transmitted_orders
        Spectrum(self.setup, self.points, *orders, self._amplitudes, self.source).save(path, overwrite=overwrite)
