"""A model packed into one vector of floats, and its evaluation for callers in Numba and C."""

import functools
import math
from typing import Any

import numpy as np
from numba import carray, types

from fastrwa.errors import InputError, OutOfRangeError
from fastrwa.kernels.backend.compile import for_c, kernel
from fastrwa.kernels.surrogate.model import Outputs, Tables, evaluate, locate, media_at

# The head of a packed model: a mark, the side, k0 = FACTOR·x or FACTOR/x, and where each array starts and ends.
MARK, SIDE, FACTOR, IS_WAVELENGTH, EDGES = range(5)
HEAD = EDGES + len(Tables._fields) + 1
MARK_VALUE = 7.2657761e-123
_BLOCK = 4096
# At grazing incidence, rounding can put a wave this far, relatively, past the light line.
_GRAZING = 1e-13


@kernel
def _part(packed: np.ndarray, index: int) -> np.ndarray:
    return packed[int(packed[EDGES + index]) : int(packed[EDGES + index + 1])]


@kernel
def _is_packed(packed: np.ndarray) -> bool:
    return packed.size >= HEAD and packed[MARK] == MARK_VALUE and packed[HEAD - 1] == packed.size


@kernel
def _unpack(packed: np.ndarray) -> tuple[Tables, np.ndarray]:
    """Views of the tables, and of the orders (N, 2) that the model's solver kept."""
    tables = Tables(
        int(packed[SIDE]),
        _part(packed, 0).reshape(-1, 12),
        _part(packed, 1).view(np.int64).reshape(-1, 11),
        _part(packed, 2).view(np.int64).reshape(-1, 3),
        _part(packed, 3).reshape(-1, 2),
        _part(packed, 4).view(np.int64).reshape(-1, 3),
        _part(packed, 5),
        _part(packed, 6).reshape(-1, 8),
    )
    return tables, _part(packed, 7).view(np.int64).reshape(-1, 2)


@kernel
def _fill(packed: np.ndarray, spectral: Any, kx: Any, ky: Any, order: Any, wanted: bool, out: np.ndarray) -> int:
    """out (points, 4) takes the efficiencies, or if `wanted`, out (points, 16) the amplitudes of `order`.

    Returns how many points have values. The others are NaN.
    """
    out[:] = np.nan
    if not _is_packed(packed):
        return 0
    tables, basis = _unpack(packed)
    harmonics, near, good = len(basis), tables.side, 0
    place = np.full(2 * harmonics, -1, np.int64)
    for harmonic in range(harmonics if wanted else 0):
        if basis[harmonic, 0] == order[0] and basis[harmonic, 1] == order[1]:
            place[near * harmonics + harmonic], place[(1 - near) * harmonics + harmonic] = 0, 1
    if wanted and place.max() < 0:
        return 0
    jones, media = np.zeros((2, 2), np.complex128), np.empty(8)
    jones[0, 0] = jones[1, 1] = 1.0
    for start in range(0, len(out), _BLOCK):
        count = min(_BLOCK, len(out) - start)
        k, patches, x = np.empty((3, count)), np.empty(count, np.int64), np.empty((count, 3))
        for i in range(count):
            given = spectral[start + i]
            k[0, i] = packed[FACTOR] / given if packed[IS_WAVELENGTH] else packed[FACTOR] * given
            k[1, i], k[2, i] = kx[start + i], ky[start + i]
        totals = np.empty((2, 2, 0 if wanted else count))
        amplitudes = np.zeros((2, 2 if wanted else 0, 2, count), np.complex128)
        outputs = Outputs(totals, amplitudes, np.empty(0, np.complex128), place, np.zeros(2 * harmonics))
        locate(tables, k[0], k[1], k[2], patches, x)
        evaluate(tables, k[0], k[1], k[2], np.ones(count, np.complex128), jones, outputs, np.int64(0))
        for i in range(count):
            if patches[i] < 0:
                continue
            media_at(tables, patches[i], x[i, 0], media)
            squared = media[4 * near] * media[4 * near + 2] * k[0, i] ** 2
            if k[1, i] ** 2 + k[2, i] ** 2 > squared * (1 + _GRAZING):
                continue
            row, total = out[start + i], 0.0
            for j in range(len(row)):
                if wanted:
                    value = amplitudes[j >> 1 & 1, j >> 3, j >> 2 & 1, i]
                    row[j] = value.imag if j & 1 else value.real
                else:
                    row[j] = totals[j >> 1, j & 1, i]
                total += row[j]
            if math.isfinite(total):
                good += 1
            else:
                row[:] = np.nan
    return good


@kernel
def _check(packed: np.ndarray, count: int, kx: Any, ky: Any) -> None:
    if not _is_packed(packed):
        raise InputError("the model is not a packed one; pass the whole array that fastrwa.embed.pack returned")
    if len(kx) != count or len(ky) != count:
        raise InputError("the spectral values, kx and ky differ in length; give three vectors of one length")


@kernel
def efficiencies(packed: np.ndarray, spectral: Any, kx: Any, ky: Any) -> np.ndarray:
    """(points, 4): R for s, R for p, T for s and T for p, at three vectors of one length.

    A point outside the model's range or beyond the light line is NaN.
    """
    _check(packed, len(spectral), kx, ky)
    out = np.empty((len(spectral), 4))
    _fill(packed, spectral, kx, ky, (0, 0), np.bool_(False), out)
    return out


@kernel
def efficiencies_at(packed: np.ndarray, spectral: float, kx: float, ky: float) -> tuple[float, float, float, float]:
    """As `efficiencies` for one point, which raises OutOfRangeError where that gives NaN."""
    point = np.empty((3, 1))
    point[0, 0], point[1, 0], point[2, 0] = spectral, kx, ky
    out = efficiencies(packed, point[0], point[1], point[2])
    if math.isnan(out[0, 0]):
        raise OutOfRangeError("the point is outside the model's range or beyond the light line; fit a wider model")
    return out[0, 0], out[0, 1], out[0, 2], out[0, 3]


@kernel
def amplitudes(packed: np.ndarray, spectral: Any, kx: Any, ky: Any, order: Any) -> np.ndarray:
    """(points, 2, 2, 2), complex: an order's Jones matrices [outgoing, incident], reflected then transmitted.

    A point outside the model's range or beyond the light line is NaN.
    """
    _check(packed, len(spectral), kx, ky)
    basis, known = _unpack(packed)[1], False
    for harmonic in range(len(basis)):
        known |= basis[harmonic, 0] == order[0] and basis[harmonic, 1] == order[1]
    if not known:
        raise InputError("the order is not among the harmonics that the model's solver kept; choose another")
    out = np.empty((len(spectral), 16))
    _fill(packed, spectral, kx, ky, (np.int64(order[0]), np.int64(order[1])), np.bool_(True), out)
    return out.view(np.complex128).reshape(len(out), 2, 2, 2)


def _from_c(
    data: Any, size: Any, count: Any, spectral: Any, kx: Any, ky: Any, order: Any, wanted: Any, out: Any
) -> int:
    if count <= 0:
        return 0
    packed, rows = carray(data, size), carray(out, (count, 16 if wanted else 4))
    pair = (np.int64(order[0]), np.int64(order[1]))
    return _fill(packed, carray(spectral, count), carray(kx, count), carray(ky, count), pair, wanted != 0, rows)


@functools.cache
def c_function() -> Any:
    """`evaluate` of fastrwa.h. It is never freed, since C code may keep its address."""
    floats, whole = types.CPointer(types.float64), types.int64
    arguments = (floats, whole, whole, floats, floats, floats, types.CPointer(whole), whole, floats)
    return for_c(_from_c, (arguments, whole))
