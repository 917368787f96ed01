"""Fourier integrals of single outlines: the integral of exp(-i G.r) over the region inside."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.kernels.solver.toeplitz import fill_intervals

Real = NDArray[np.float64]
Complex = NDArray[Any]

_EDGES_AT_ONCE = 64  # keeps the (edges, harmonics) temporaries in cache
_TINY = 2.0**-100  # stands for zero in sin(x)/x and its like, where it gives the limit exactly


def interval_integrals(cuts: Real, reach: int) -> Complex:
    """(..., B, 4 reach + 1): orders -2 reach..2 reach of the B intervals between `cuts` (..., B + 1), in periods."""
    table = np.empty((*cuts.shape[:-1], cuts.shape[-1] - 1, 4 * reach + 1), dtype=complex)
    fill_intervals(np.ascontiguousarray(cuts).reshape(-1, cuts.shape[-1]), table.reshape(-1, *table.shape[-2:]))
    return table


def ellipse_integrals(axes: Real, center: Real, vectors: Real) -> Complex:
    """(..., T) for the (T, 2) `vectors` G. axes: (..., 2, 2), the two half-axes as rows. center: (..., 2)."""
    from scipy.special import j1

    along = np.square(axes @ vectors.T)
    argument = np.maximum(np.sqrt(along[..., 0, :] + along[..., 1, :]), _TINY)
    area = np.pi * np.abs(axes[..., 0, :1] * axes[..., 1, 1:] - axes[..., 0, 1:] * axes[..., 1, :1])
    airy = j1(argument) / argument * (2 * area)
    return airy * np.exp(-1j * (center @ vectors.T)) if np.count_nonzero(center) else airy


def polygon_integrals(vertices: Real, vectors: Real) -> Complex:
    """(T,) for the (T, 2) `vectors` G, as a sum over edges by Gauss's theorem. Either sense will do."""
    origin = vertices.mean(axis=0)
    starts = vertices - origin
    edges = np.roll(starts, -1, axis=0) - starts
    area = np.sum(starts[:, 0] * edges[:, 1] - starts[:, 1] * edges[:, 0]) / 2
    flux = np.zeros(len(vectors), dtype=complex)
    for first in range(0, len(edges), _EDGES_AT_ONCE):
        start, edge = (part[first : first + _EDGES_AT_ONCE] for part in (starts, edges))
        outward = (edge[:, ::-1] * [1, -1]) @ vectors.T
        mean_wave = np.sinc(edge @ vectors.T / (2 * np.pi)) * np.exp(-1j * ((start + edge / 2) @ vectors.T))
        flux += (outward * mean_wave).sum(axis=0)
    squared = (vectors**2).sum(axis=1)
    signed = np.divide(1j * flux, squared, out=np.full_like(flux, area), where=squared > 0)
    return np.sign(area) * signed * np.exp(-1j * (vectors @ origin))
