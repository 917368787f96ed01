"""Cutting a patch into pieces whose series are shorter, and so faster to sum."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.kernels.surrogate.series import DEGREES
from fastrwa.resonant.model.patch import Patch, needed_terms

# Below this degree the sum is a small part of the work.
_LOW_DEGREE = 10
_MOST_CUTS = 3
# Larger series would leave the processor's cache if they were copied.
_MOST_BYTES = 2**19


def _on_half(degree: int, upper: bool) -> np.ndarray:
    """Column n is T_n as a Chebyshev series on one half of its interval."""
    x = chebyshev.chebpts1(degree + 1)
    values = chebyshev.chebvander((x + (1 if upper else -1)) / 2, degree)
    return np.triu(np.linalg.solve(chebyshev.chebvander(x, degree), values))


def _half(patch: Patch, dimension: int, upper: bool) -> Patch:
    degrees, along = patch.degrees, patch.degrees[:, dimension]
    other, line = np.unique(
        np.delete(degrees, dimension, axis=1) @ [DEGREES, 1], return_index=True, return_inverse=True
    )[1:]
    highest = np.zeros(len(other), dtype=int)
    np.maximum.at(highest, line, along)
    # Each line of terms along the dimension is filled from degree zero to its highest.
    degree, new_line = np.nonzero(np.arange(along.max() + 1)[:, None] <= highest)
    terms, same = degrees[other[new_line]], new_line[:, None] == line
    terms[:, dimension] = degree
    change = same * _on_half(along.max(), upper)[terms[:, [dimension]], along]
    coefficients = np.tensordot(change, patch.coefficients, 1)
    denominator = None if patch.denominator is None else change @ patch.denominator
    kept = needed_terms(coefficients, denominator, patch.negligible / _MOST_CUTS)
    media = patch.media if dimension else _on_half(len(patch.media) - 1, upper) @ patch.media
    return replace(
        patch,
        region=patch.region.halves(dimension)[upper],
        degrees=terms[kept],
        coefficients=coefficients[kept],
        denominator=None if denominator is None else denominator[kept],
        media=media,
    )


def pieces(patch: Patch, cuts: int = _MOST_CUTS) -> list[Patch]:
    """Patches that cover this one, and differ from it by at most `negligible`."""
    highest = patch.degrees.max(axis=0)
    if not cuts or highest.max() <= _LOW_DEGREE or patch.coefficients.nbytes > _MOST_BYTES:
        return [patch]
    return [piece for upper in (False, True) for piece in pieces(_half(patch, int(highest.argmax()), upper), cuts - 1)]
