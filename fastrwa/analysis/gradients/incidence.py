"""The points of one call for derivatives, in batches."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fastrwa.analysis.gradients.sites import has_pattern, items_by_place
from fastrwa.errors import InputError
from fastrwa.exact.batches import LARGE, points_in_batch
from fastrwa.exact.orders import radiating_harmonics, warn_of_missing_orders
from fastrwa.exact.solver import Solver, raise_for_failures
from fastrwa.exact.threads import check_threads
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.kernels.backend.threads import run_tasks, thread_count
from fastrwa.results.points import Points, incident_index
from fastrwa.results.setup import side_index
from fastrwa.results.spectrum import Spectrum

# A batch is cut for the sake of threads into no more parts than this, or Python's own time would show.
_MOST_CUTS = 8
# A wave grazes if its cos² of the angle is below this, which is rounding.
_GRAZING = 1e-14


class Incidence:
    """`k0` (P,) and `k` (P, 2) are the flattened points, `near` their side, and `harmonics` those that are solved."""

    def __init__(self, solver: Solver, points: Points, threads: int | None) -> None:
        self._solver, self.setup, self.points, self.near = solver, solver.setup, points, side_index(points.side)
        self.threads = solver.threads if threads is None else check_threads(threads)
        self.count = math.prod(points.shape)
        if not self.count:
            raise InputError(f"the points have the shape {points.shape}; a gradient needs at least one")
        warn_of_missing_orders(self.setup, points.k0, points.kx, points.ky)
        arrays = (points.k0.astype(complex), points.kx, points.ky, points.azimuth)
        self.k0, kx, ky, self._azimuth = (np.broadcast_to(array, points.shape).ravel() for array in arrays)
        self.k = np.stack([kx, ky], axis=1)
        # With no pattern, no other order is excited.
        self._is_planar = not any(has_pattern(item) for _, item in items_by_place(solver.stack.layers))
        self.harmonics = np.array([solver.harmonics // 2]) if self._is_planar else np.arange(solver.harmonics)
        most = points_in_batch(2 * len(self.harmonics))
        step = min(most, max(math.ceil(self.count / thread_count(self.threads)), most // _MOST_CUTS))
        self.batches = [slice(start, start + step) for start in range(0, self.count, step)]

    @property
    def grazing(self) -> np.ndarray:
        """(P,): where the incident wave runs along the stack."""
        k0 = self.k0.real
        return (
            1 - (np.hypot(*self.k.T) / (k0 * incident_index(self.setup.stack, self.points.side, k0))) ** 2 <= _GRAZING
        )

    def basis(self, batch: slice) -> PlaneWaves:
        return PlaneWaves(self.k0[batch], self.k[batch], self.setup.vectors[self.harmonics], self._azimuth[batch])

    def run(self, work: Callable[[slice], None], batches: list[slice] | None = None) -> None:
        def quietly(batch: slice) -> None:
            with np.errstate(all="ignore"):
                work(batch)

        run_tasks(quietly, self.batches if batches is None else batches, self.threads, 2 * len(self.harmonics) >= LARGE)

    @cached_property
    def radiating(self) -> list[np.ndarray]:
        """The harmonics of the spectrum's reflected orders, and those of its transmitted ones."""
        if self.setup.stack.substrate_material.is_crystal:
            reflected, _, transmitted = self._solver.faces.harmonics(self.points)
            return [reflected, transmitted]
        return radiating_harmonics(self.setup, self.points, self._is_planar)

    @cached_property
    def channels(self) -> np.ndarray:
        """(orders, s and p): where the spectrum's waves lie among the reflected channels and then the transmitted."""
        count = len(self.harmonics)
        p_waves = [2 * count * side + kept - self.harmonics[0] for side, kept in enumerate(self.radiating)]
        return np.concatenate(p_waves)[:, None] + [count, 0]

    def spectrum(self, amplitudes: np.ndarray) -> Spectrum:
        """From the amplitudes (P, incident s and p, orders, outgoing s and p)."""
        shape, (reflected, transmitted) = self.points.shape, (self.setup.basis[kept] for kept in self.radiating)
        amplitudes = np.ascontiguousarray(np.moveaxis(amplitudes, 0, -1)).reshape(2, -1, 2, *shape)
        return Spectrum(self.setup, self.points, reflected, transmitted, amplitudes)

    def amplitudes(self, spectrum: Spectrum) -> np.ndarray:
        """The inverse of `spectrum`."""
        sides = zip((spectrum.reflection_jones, spectrum.transmission_jones), self.radiating, strict=True)
        jones = [of(tuple(order)).reshape(-1, 2, 2).mT for of, kept in sides for order in self.setup.basis[kept]]
        return np.stack(jones, axis=2)

    def require_finite(self, values: np.ndarray) -> None:
        """values: (P, ...)."""
        is_finite = np.isfinite(values).reshape(self.count, -1).all(axis=1)
        raise_for_failures(self.points, ~is_finite.reshape(self.points.shape))
