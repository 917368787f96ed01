"""Arithmetic on single numbers, for kernels that are compiled for both real and complex arrays."""

import cmath
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from fastrwa.kernels.backend.compile import step

# A running product is rescaled outside these bounds, so that its next factor cannot overflow it.
_LARGEST, _SMALLEST = 1e100, 1e-100


def narrow(value: complex, like: np.ndarray) -> Any:
    """`value` in the type of `like`. On the real path its imaginary part is zero."""
    return value if np.iscomplexobj(like) else value.real


@overload(narrow, strict=False)
def _narrow(value: Any, like: Any) -> Any:
    if like.dtype == types.complex128:
        return lambda value, like: value
    return lambda value, like: value.real


def is_real(like: np.ndarray) -> bool:
    """Whether an array is real; a constant once compiled."""
    return not np.iscomplexobj(like)


@overload(is_real, strict=False)
def _is_real(like: Any) -> Any:
    real = like.dtype == types.float64
    return lambda like: real


def magnitude(value: complex) -> float:
    """|Re| + |Im|: within a factor of √2 of the modulus, without a square root."""
    return abs(value.real) + abs(value.imag)


@overload(magnitude, strict=False)
def _magnitude(value: Any) -> Any:
    if isinstance(value, types.Complex):
        return lambda value: abs(value.real) + abs(value.imag)
    return lambda value: abs(value)


def squared(value: complex) -> float:
    """The squared modulus."""
    return value.real * value.real + value.imag * value.imag


@overload(squared, strict=False)
def _squared(value: Any) -> Any:
    return squared if isinstance(value, types.Complex) else lambda value: value * value


def scaled(scale: float, value: Any) -> Any:
    """scale · value, without making the real scale complex first."""
    return scale * value


@overload(scaled, strict=False)
def _scaled(scale: Any, value: Any) -> Any:
    if isinstance(value, types.Complex):
        return lambda scale, value: complex(scale * value.real, scale * value.imag)
    return scaled


@step
def reciprocal(value: Any) -> Any:
    """1/value, which is not finite at zero, where Numba's complex division would raise."""
    scale = 1.0 / magnitude(value)
    unit = value * scale
    return unit.conjugate() * (scale / (unit.real * unit.real + unit.imag * unit.imag))


@step
def times(running: tuple[complex, float], number: complex) -> tuple[complex, float]:
    """One more factor of a long product, kept as (value, logarithm of its scale)."""
    value, size = running[0] * number, magnitude(running[0] * number)
    if size > _LARGEST or 0.0 < size < _SMALLEST:
        return value * (1.0 / size), running[1] + np.log(size)
    return value, running[1]


@step
def logarithm_of(running: tuple[complex, float]) -> complex:
    return running[1] + cmath.log(running[0]) if running[0] != 0.0 else complex(-np.inf, 0.0)
