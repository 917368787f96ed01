"""Arguments turned into plain, hashable Python values, or refused with their cause."""

import cmath
import math
import numbers
import reprlib
from typing import Any

import numpy as np

from fastrwa.errors import InputError

_LARGEST_EXACT = 2**53  # of the whole numbers that a float holds


def freeze(instance: object, **values: Any) -> None:
    """Store checked values on a frozen dataclass while it is being constructed."""
    instance.__dict__.update(values)


def number(name: str, value: Any, expected: str = "a number") -> complex:
    """A finite number; a float unless it has an imaginary part."""
    if type(value) is float and math.isfinite(value):
        return value
    if type(value) is int and abs(value) < _LARGEST_EXACT:
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Number):
        raise InputError(f"{name} must be {expected}, not {reprlib.repr(value)}")
    try:
        result = complex(value)  # type: ignore[call-overload]
    except OverflowError:
        result = complex(cmath.inf)
    if not cmath.isfinite(result):
        raise InputError(f"{name} is {reprlib.repr(value)}; give a finite number")
    return result if result.imag else result.real


def real(name: str, value: Any) -> float:
    if type(value) is float and math.isfinite(value):
        return value
    result = number(name, value, "a real number")
    if result.imag:
        raise InputError(f"{name} must be a real number, not {value!r}")
    return result.real


def length(name: str, value: Any) -> float:
    if type(value) is float and 0 <= value < math.inf:
        return value
    result = real(name, value)
    if result < 0:
        raise InputError(f"{name} is {result!r}; give a length of zero or more, in µm")
    return result


def positive(name: str, value: Any) -> float:
    result = real(name, value)
    if result <= 0:
        raise InputError(f"{name} is {result!r}; give a number greater than zero")
    return result


def whole(name: str, value: Any, least: int = 0) -> int:
    if type(value) is int and value >= least:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {reprlib.repr(value)}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {reprlib.repr(value)}")
    return bool(value)


def budget(max_solves: Any) -> int:
    """A count of solves, which people write as 1e4."""
    is_whole = isinstance(max_solves, float) and max_solves.is_integer()
    return whole("max_solves", int(max_solves) if is_whole else max_solves, 1)


def items(name: str, value: Any, expected: str) -> tuple[Any, ...]:
    """An ordered collection as a tuple."""
    if type(value) is list or type(value) is tuple:
        return tuple(value)
    if not isinstance(value, str | bytes | dict | set | frozenset):
        try:
            iterator = iter(value)
        except TypeError:
            pass
        else:
            return tuple(iterator)
    raise InputError(f"{name} must be {expected}, not {reprlib.repr(value)}")


def pair(name: str, value: Any, check: Any = real) -> tuple[Any, Any]:
    parts = value if type(value) is tuple else items(name, value, "a pair of numbers")
    if len(parts) != 2:
        raise InputError(f"{name} must be a pair of numbers, not {reprlib.repr(value)}")
    return check(f"{name}[0]", parts[0]), check(f"{name}[1]", parts[1])
