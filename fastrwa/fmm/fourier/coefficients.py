"""Fourier integrals of single outlines: the integral of exp(-i G.r) over the region inside."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[Any]

_EDGES_AT_ONCE = 64  # keeps the (edges, harmonics) temporaries in cache
_TINY = 2.0**-100  # stands for zero in sin(x)/x and its like, where it gives the limit exactly


def interval_integrals(cuts: Real, reach: int) -> Complex:
    """(..., B, 4 reach + 1): orders -2 reach..2 reach of the B intervals between `cuts` (..., B + 1), in periods."""
    lower, upper = cuts[..., :-1, None], cuts[..., 1:, None]
    if not reach:
        return (upper - lower).astype(complex)
    angles, turns = _half_angles(reach)
    return np.sin(angles * (upper - lower)) / angles * np.exp(turns * (upper + lower))


@functools.lru_cache(maxsize=16)
def _half_angles(reach: int) -> tuple[Real, Complex]:
    """π times each order, with a tiny one for zero; and -i times those, with zero itself."""
    angles = np.pi * np.arange(-2 * reach, 2 * reach + 1)
    return np.where(angles, angles, _TINY), -1j * angles


def ellipse_integrals(axes: Real, center: Real, vectors: Real) -> Complex:
    """(..., T) for the (T, 2) `vectors` G. axes: (..., 2, 2), the two half-axes as rows. center: (..., 2)."""
    from scipy.special import j1

    argument = np.maximum(np.sqrt(np.square(axes @ vectors.T).sum(axis=-2)), _TINY)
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
