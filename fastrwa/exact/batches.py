"""The points of a call, in batches."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastrwa.kernels.backend.threads import equal_parts
from fastrwa.results.points import Points

# `fmm` takes points in batches whose matrices take about this much each: enough to hide Python's own time.
_MATRIX_BYTES = 2**20
_MOST_POINTS_IN_BATCH = 2048
# From this many channels, BLAS threads speed up a single batch.
LARGE = 150
# From so many thicknesses at each point, solving the other layers once is worth the smaller batches.
_LEAST_SHARED = 4


class FlatPoints(NamedTuple):
    where: Any  # their positions among the flattened points
    k0: np.ndarray  # (P,) complex
    k: np.ndarray  # (P, 2)
    azimuth: np.ndarray  # (P,)
    thickness: np.ndarray | None  # (P, swept layers)


def flat_points(points: Points, size: int) -> Iterator[FlatPoints]:
    """At most `size` points at a time. A sweep varies its thicknesses fastest."""
    shape = points.shape
    if not points.thickness and 0 < math.prod(shape) <= size:  # the same, with less of NumPy's own time
        k0, k, azimuth = np.empty(shape, dtype=complex), np.empty((*shape, 2)), np.empty(shape, dtype=complex)
        k0[...], k[..., 0], k[..., 1], azimuth[...] = points.k0, points.kx, points.ky, points.azimuth
        yield FlatPoints(slice(0, size), k0.ravel(), k.reshape(-1, 2), azimuth.ravel(), None)
        return
    arrays = [
        np.broadcast_to(a, shape) for a in (points.k0, points.kx, points.ky, points.azimuth, *points.thickness.values())
    ]
    order = np.lexsort([array.ravel() for array in arrays[2::-1]]) if points.thickness else None
    for start in range(0, arrays[0].size, size):
        where = slice(start, start + size) if order is None else order[start : start + size]
        k0, kx, ky, azimuth, *thickness = (array.flat[where] for array in arrays)
        swept = np.stack(thickness, axis=1) if thickness else None
        yield FlatPoints(where, k0.astype(complex), np.stack([kx, ky], axis=1), azimuth, swept)


def points_in_batch(channels: int) -> int:
    return min(max(1, _MATRIX_BYTES // (16 * channels**2)), _MOST_POINTS_IN_BATCH)


def batches(points: np.ndarray, channels: int, is_sweep: bool) -> Iterator[tuple[slice, slice]]:
    """(the points of a batch, those of them that are solved). points: (P, any), what tells two apart.

    In a sweep of thicknesses, a run of equal points is solved as its first.
    """
    most, starts = points_in_batch(channels), [0]
    if is_sweep:
        starts += (1 + np.flatnonzero((points[1:] != points[:-1]).any(axis=1))).tolist()
    shared = is_sweep and len(points) >= len(starts) * _LEAST_SHARED and channels > 2
    for start, stop in zip(starts, [*starts[1:], len(points)], strict=True) if shared else [(0, len(points))]:
        for part in equal_parts(stop - start, most):
            part = slice(start + part.start, start + part.stop)
            yield part, slice(start, start + 1) if shared else part
