"""A model packed into one vector of floats, and its evaluation for callers in Numba and C."""

import functools
import math
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from fastrwa.errors import InputError, OutOfRangeError
from fastrwa.kernels.backend.compile import for_c, kernel, step
from fastrwa.kernels.surrogate.model import Tables, answer, chunk_size, locate
from fastrwa.kernels.surrogate.surroundings import AZIMUTH, COORDINATES, K0, KX, KY, Surroundings, kz_squared
from fastrwa.kernels.surrogate.tile import Outputs, Request

# The head of a packed model: a mark, the side, k0 = FACTOR·x or FACTOR/x, and `Surroundings.angles_in`. Then come, for
# each array, the place where it starts and its three lengths; and last the size of the whole.
MARK, SIDE, FACTOR, IS_WAVELENGTH, ANGLES_IN, ARRAYS = range(6)
# The arrays are those of `Surroundings`, those of `Tables`, and the orders (N, 2) that the model's solver kept.
_PARAMETER_BOX, _BASIS = 2, len(Surroundings._fields) + len(Tables._fields) - 2
HEAD = ARRAYS + 4 * (_BASIS + 1) + 1
MARK_VALUE = 7.2657762e-123
# At grazing incidence, rounding can put a wave this far, relatively, past the light line.
_GRAZING = 1e-13
# The bits of the flags that C passes. With the second, `order` goes on with the parameters' number and their address.
_WANTS_AMPLITUDES, _HAS_PARAMETERS = 1, 2


@step
def _is_packed(packed: np.ndarray) -> bool:
    return packed.size >= HEAD and packed[MARK] == MARK_VALUE and packed[HEAD - 1] == packed.size


@step
def _three(values: np.ndarray, packed: np.ndarray, index: int) -> np.ndarray:
    """One of the arrays, with three axes. values: the packed model, viewed as the array's type."""
    at = ARRAYS + 4 * index
    start, shape = int(packed[at]), (int(packed[at + 1]), int(packed[at + 2]), int(packed[at + 3]))
    return values[start : start + shape[0] * shape[1] * shape[2]].reshape(shape)


@step
def _unpack(packed: np.ndarray) -> Tables:
    """Views of the arrays. Those with fewer than three axes were given leading ones of length 1."""
    p, w = packed, packed.view(np.int64)
    curves = _three(p, p, 0)[0, 0], _three(p, p, 1)
    around = Surroundings(int(p[ANGLES_IN]), *curves, _three(p, p, 2)[0], _three(w, p, 3)[0], _three(p, p, 4)[0])
    tree = _three(p, p, 5), _three(w, p, 6)[0], _three(p, p, 7)[0, 0]
    patches = _three(p, p, 8)[0], _three(p, p, 9)
    tiles = _three(w, p, 10)[0], _three(p, p, 11), _three(w, p, 12)[0], _three(p, p, 13)[0, 0].view(np.complex128)
    layouts = _three(w, p, 14), _three(p, p, 15), _three(w, p, 16), _three(w, p, 17), _three(w, p, 18)
    return Tables(around, *(tree + patches + tiles + layouts))


@step
def _harmonic(packed: np.ndarray, order: tuple[int, int]) -> tuple[int, int]:
    """The place of an order among the harmonics, or -1; and their number."""
    basis = _three(packed.view(np.int64), packed, _BASIS)[0]
    for harmonic in range(len(basis)):
        if basis[harmonic, 0] == order[0] and basis[harmonic, 1] == order[1]:
            return harmonic, len(basis)
    return -1, len(basis)


@step
def _parameter_count(packed: np.ndarray) -> int:
    return int(packed[ARRAYS + 4 * _PARAMETER_BOX + 3])


@step
def _fill(packed: np.ndarray, given: tuple, order: Any, wanted: bool, out: np.ndarray) -> int:
    """out (points, 4) takes the efficiencies, or if `wanted`, out (points, 16) the amplitudes of `order`.

    given: the spectral values, kx, ky, and the parameters with a row for each point or one for all.
    Returns how many points have values. The others are NaN.
    """
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = np.nan
    spectral, kx, ky, parameters = given
    if not _is_packed(packed) or parameters.shape[1] != _parameter_count(packed):
        return 0
    tables, (harmonic, harmonics), near, good = _unpack(packed), _harmonic(packed, order), int(packed[SIDE]), 0
    if harmonic < 0:
        return 0
    place, jones = np.empty(2 * harmonics, np.int64), np.zeros((2, 2), np.complex128)
    for i in range(len(place)):
        place[i] = (i // harmonics) ^ near if wanted and i % harmonics == harmonic else -1
    jones[0, 0] = jones[1, 1] = 1.0
    size, nothing = chunk_size(tables), np.empty((0, 0), np.complex128)
    for start in range(0, len(out), size):
        count = min(size, len(out) - start)
        points, tiles = np.empty((COORDINATES + tables.boxes.shape[2], count)), np.empty(count, np.int64)
        for i in range(count):
            at = start + i
            points[K0, i] = packed[FACTOR] / spectral[at] if packed[IS_WAVELENGTH] else packed[FACTOR] * spectral[at]
            points[KX, i], points[KY, i], points[AZIMUTH, i], points[AZIMUTH + 1, i] = kx[at], ky[at], 1, 0
            for d in range(parameters.shape[1]):
                points[COORDINATES + 3 + d, i] = parameters[min(at, len(parameters) - 1), d]
        totals, amplitudes = (
            np.empty((2, 2, 0 if wanted else count)),
            np.zeros((2, 2 * wanted, 2, count), np.complex128),
        )
        locate(tables, points, count, tiles)
        outputs = Outputs(totals, amplitudes, place, np.empty(0), nothing, nothing, place[:0])
        answer(tables, points, count, tiles, Request(near, jones, nothing), outputs, np.int64(0))
        for i in range(count):
            square = kz_squared(tables.surroundings, points, i, near, 0.0, 0.0)
            if tiles[i] < 0 or square.imag or square.real < -_GRAZING * (points[KX, i] ** 2 + points[KY, i] ** 2):
                continue
            row, total = out[start + i], 0.0
            for j in range(len(row)):
                if wanted:
                    value = amplitudes[j >> 1 & 1, j >> 3, j >> 2 & 1, i]
                    row[j] = value.imag if j & 1 else value.real
                else:
                    row[j] = totals[j >> 1, j & 1, i]
                total += row[j]
            good += math.isfinite(total)
            for j in range(0 if math.isfinite(total) else len(row)):
                row[j] = np.nan
    return good


@step
def _checked(packed: np.ndarray, spectral: Any, kx: Any, ky: Any, parameters: Any) -> tuple:
    """The points, as `_fill` takes them."""
    if not _is_packed(packed):
        raise InputError("the model is not a packed one; pass the whole array that fastrwa.embed.pack returned")
    if len(kx) != len(spectral) or len(ky) != len(spectral):
        raise InputError("the spectral values, kx and ky differ in length; give three vectors of one length")
    if parameters is None:
        rows = np.empty((1, 0))
    else:
        values = np.asarray(parameters)
        if values.ndim > 2:
            raise InputError("parameters has over two axes; give a row for each point, or one for all")
        rows = np.empty((1, values.size) if values.ndim < 2 else (len(values), values.size // max(len(values), 1)))
        for i, value in enumerate(values.flat):
            rows[i // rows.shape[1], i % rows.shape[1]] = value
        if len(rows) != 1 and len(rows) != len(spectral):
            raise InputError("parameters and the points differ in length; give a row for each point, or one for all")
    if len(rows) and rows.shape[1] != _parameter_count(packed):
        raise InputError("a row of parameters must have a number for each of model.parameters, in that order")
    return spectral, kx, ky, rows


@kernel
def efficiencies(packed: np.ndarray, spectral: Any, kx: Any, ky: Any, parameters: Any = None) -> np.ndarray:
    """(points, 4): R for s, R for p, T for s and T for p, at three vectors of one length.

    parameters: (points, count) or one row for all, in the order of `Model.parameters`, if the model has any.
    A point outside the model's range or beyond the light line is NaN.
    """
    given, out = _checked(packed, spectral, kx, ky, parameters), np.empty((len(spectral), 4))
    _fill(packed, given, (np.int64(0), np.int64(0)), np.bool_(False), out)
    return out


@kernel
def efficiencies_at(
    packed: np.ndarray, spectral: float, kx: float, ky: float, parameters: Any = None
) -> tuple[float, float, float, float]:
    """As `efficiencies` for one point, which raises OutOfRangeError where that gives NaN."""
    point, out = np.empty((3, 1)), np.empty((1, 4))
    point[0, 0], point[1, 0], point[2, 0] = spectral, kx, ky
    given = _checked(packed, point[0], point[1], point[2], parameters)
    if not _fill(packed, given, (np.int64(0), np.int64(0)), np.bool_(False), out):
        raise OutOfRangeError("the point is outside the model's range or beyond the light line; fit a wider model")
    return out[0, 0], out[0, 1], out[0, 2], out[0, 3]


@kernel
def amplitudes(packed: np.ndarray, spectral: Any, kx: Any, ky: Any, order: Any, parameters: Any = None) -> np.ndarray:
    """(points, 2, 2, 2), complex: an order's Jones matrices [outgoing, incident], reflected then transmitted.

    The other arguments are those of `efficiencies`, and so are the points that are NaN.
    """
    given, pair = _checked(packed, spectral, kx, ky, parameters), (np.int64(order[0]), np.int64(order[1]))
    if _harmonic(packed, pair)[0] < 0:
        raise InputError("the order is not among the harmonics that the model's solver kept; choose another")
    out = np.empty((len(spectral), 16))
    _fill(packed, given, pair, np.bool_(True), out)
    return out.view(np.complex128).reshape(len(out), 2, 2, 2)


@intrinsic
def _floats_at(typing_context: Any, address: Any) -> Any:
    floats = types.CPointer(types.float64)
    return floats(address), lambda context, builder, _, values: builder.inttoptr(
        values[0], context.get_value_type(floats)
    )


def _from_c(data: Any, size: Any, count: Any, spectral: Any, kx: Any, ky: Any, order: Any, flags: Any, out: Any) -> int:
    if count <= 0:
        return 0
    wanted, columns = flags & _WANTS_AMPLITUDES != 0, order[2] if flags & _HAS_PARAMETERS else 0
    parameters = carray(_floats_at(order[3]) if columns > 0 else data, (count, max(columns, 0)))  # type: ignore[call-arg]
    given = carray(spectral, count), carray(kx, count), carray(ky, count), parameters
    pair = (np.int64(order[0]), np.int64(order[1]))
    return _fill(carray(data, size), given, pair, wanted, carray(out, (count, 16 if wanted else 4)))


@functools.cache
def c_function() -> Any:
    """`evaluate` of fastrwa.h. It is never freed, since C code may keep its address."""
    floats, whole = types.CPointer(types.float64), types.int64
    arguments = (floats, whole, whole, floats, floats, floats, types.CPointer(whole), whole, floats)
    return for_c(_from_c, (arguments, whole))
