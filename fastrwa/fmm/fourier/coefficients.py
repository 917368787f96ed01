"""Fourier integrals of single outlines: the integral of exp(-i G.r) over the region inside."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[Any]

_EDGES_AT_ONCE = 64  # keeps the (edges, harmonics) temporaries in cache


def interval_integrals(cuts: Real, reach: int) -> Complex:
    """(B, 4 reach + 1): orders -2 reach..2 reach of the B intervals between `cuts`, in periods."""
    middle, width = (cuts[1:] + cuts[:-1])[:, None] / 2, np.diff(cuts)[:, None]
    orders = np.arange(-2 * reach, 2 * reach + 1)
    return width * np.sinc(orders * width) * np.exp(-2j * np.pi * orders * middle)


def ellipse_integrals(axes: Real, center: Real, vectors: Real) -> Complex:
    """(T,) for the (T, 2) `vectors` G; `axes` holds the two half-axes as rows."""
    from scipy.special import j1

    argument = np.linalg.norm(vectors @ axes.T, axis=1)
    airy = np.divide(2 * j1(argument), argument, out=np.ones_like(argument), where=argument > 0)
    return np.pi * abs(np.linalg.det(axes)) * airy * np.exp(-1j * (vectors @ center))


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
