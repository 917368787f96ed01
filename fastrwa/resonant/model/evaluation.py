"""A model's spectrum. R and T are computed at once; amplitudes, which take far more memory, when asked for."""

from functools import cached_property
from typing import Any

import numpy as np

from fastrwa.exact.threads import run_tasks, split
from fastrwa.kernels.surrogate import model as kernels
from fastrwa.resonant.model.patch import S_AND_P, new_outputs
from fastrwa.results.points import Points
from fastrwa.results.setup import Setup
from fastrwa.results.spectrum import Spectrum, jones_vector
from fastrwa.structure import checks

# Points per call of the kernel: their temporary arrays stay in the second-level cache.
_CHUNK = 4096


def _chunks(points: Points, part: slice) -> Any:
    """Contiguous k0, kx, ky and azimuth of some of the points, without broadcasting them all."""
    arrays = [points.k0, points.kx, points.ky, points.azimuth]
    flags: Any = ["external_loop", "buffered", "ranged", "zerosize_ok"]
    each: Any = [["readonly", "contig", "aligned"]] * 4
    iterator = np.nditer([np.broadcast_to(a, points.shape) for a in arrays], flags, each, order="C", buffersize=_CHUNK)
    iterator.iterrange = (part.start, part.stop)  # type: ignore[misc]
    offset = part.start
    for chunk in iterator:
        yield offset, [np.array(vector) for vector in chunk]
        offset += len(chunk[0])


def patches_of(tables: kernels.Tables, points: Points) -> np.ndarray:
    """Each point's patch, or -1."""
    patches = np.empty(points.shape, dtype=np.int64)
    for offset, (k0, kx, ky, _) in _chunks(points, slice(0, patches.size)):
        kernels.locate(tables, k0, kx, ky, patches.reshape(-1)[offset:], np.empty((len(k0), 3)))
    return patches


def run(
    tables: kernels.Tables, points: Points, jones: np.ndarray, outputs: kernels.Outputs, threads: int | None
) -> bool:
    """Fill the outputs. Returns whether every point was inside."""
    carried, inside = [], []

    def work(part: slice) -> None:
        own = outputs._replace(carried=np.zeros_like(outputs.carried))
        for offset, chunk in _chunks(points, part):
            inside.append(kernels.evaluate(tables, *chunk, jones, own, offset) < 0)
        carried.append(own.carried)

    sizes = tables.sizes
    flops = sizes[:, kernels.BLOCKS] * (4 * sizes[:, kernels.TERMS] + 30 * sizes[:, kernels.KEPT])
    run_tasks(work, split(int(np.prod(points.shape)), 5e-8 + 3e-11 * flops.max(initial=0), threads), threads)
    outputs.carried[:] = np.sum(carried, axis=0)
    return all(inside)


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
        outputs: kernels.Outputs,
        dark: np.ndarray | None,
        threads: int | None,
    ) -> None:
        count, zeroth, sides = len(setup.basis), len(setup.basis) // 2, [tables.side, 1 - tables.side]
        carried = outputs.carried.reshape(2, count)[sides] != 0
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

    def _evaluated(self, jones: np.ndarray, **wanted: Any) -> kernels.Outputs:
        outputs = new_outputs(self.setup, int(np.prod(self.shape)), **wanted)
        run(self._tables, self.points, jones, outputs, self._threads)
        return outputs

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
