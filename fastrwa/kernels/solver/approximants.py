"""Rational approximants of tan(x)/x in x², from which `layer` takes its two polynomials.

x is h·k_z of a mode: real if it propagates, imaginary if it decays. Padé's approximant is best around zero. But in
a thin layer the highest harmonics decay far faster than any mode propagates. A wide approximant meets the function
at points all along that range, and so reaches as far with one or two products fewer. It needs the modes near the two
axes, where they are unless the loss is strong.
"""

import math
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import step


class Level(NamedTuple):
    """How far in |x| an approximant has an error of 1e-14: for a decaying mode, and for a propagating one."""

    degree: int
    decaying: float
    propagating: float
    is_wide: bool = False


# By rising cost. The last reaches further still, but its terms would grow so large that their sum lost digits.
LEVELS = (
    Level(3, 0.62, 0.6),
    Level(6, 4.1, 3.0),
    Level(6, 7.0, 2.0, is_wide=True),
    Level(8, 7.6, 5.2),
    Level(8, 12.0, 3.0, is_wide=True),
    Level(12, 13.0, 7.5),
)
# Each level beyond the top is one more doubling. Levels up to the second need powers up to the third only.
TOP_LEVEL, LAST_CUBIC_LEVEL = len(LEVELS) - 1, 2
# Slices that are doubled take this level. What a decaying mode carries across one hardly crosses a second.
SLICE_LEVEL, _SLICE_DECAYING_REACH = 3, 9.0

# Up to this phase, in ε and in k0 together, a wide approximant's error stays below 1e-13 at the end of its reach.
_MILD_LOSS = 0.1

# The denominator and the numerator, by degree. `python -m scripts.wide_approximants` prints them.
_WIDE = {
    6: (
        [
            1.0,
            -0.4793827107274826,
            0.03159043306944418,
            -0.0006441122798246667,
            4.899465406916942e-06,
            -1.329626072892095e-08,
            8.927661251272272e-12,
        ],
        [
            0.9999999999999962,
            -0.14604937739413926,
            0.00512952949361954,
            -6.340871875452309e-05,
            2.9377034871574597e-07,
            -4.3035963931162045e-10,
            8.95864160440295e-14,
        ],
    ),
    8: (
        [
            1.0,
            -0.4840434317120418,
            0.033824934716741424,
            -0.0007914672615731087,
            7.913225781790793e-06,
            -3.6542668207153724e-08,
            7.615169548422443e-11,
            -6.201629143848714e-14,
            1.29107596399491e-17,
        ],
        [
            0.9999999999999987,
            -0.15071009837870994,
            0.005810457479393888,
            -8.735928267764631e-05,
            5.917826774407968e-07,
            -1.8526235210845088e-09,
            2.4835552328644856e-12,
            -1.1161643829103915e-15,
            7.21506225886049e-20,
        ],
    ),
}  # fmt: skip


def _pade(degree: int) -> tuple[list[float], list[float]]:
    """The denominator and the numerator, from the approximant of exp(2ix)."""
    order = 2 * degree + 1
    terms = [(-1) ** (k // 2) * 2**k * math.comb(order, k) / math.perm(2 * order, k) for k in range(order + 1)]
    return terms[0::2], terms[1::2]


def _table() -> np.ndarray:
    table = np.zeros((len(LEVELS), 2, LEVELS[-1].degree + 2))
    for rows, level in zip(table, LEVELS, strict=True):
        rows[:, : level.degree + 1] = _WIDE[level.degree] if level.is_wide else _pade(level.degree)
    return table


# [level, (denominator, numerator), power of x²]
COEFFICIENTS = _table()
DEGREES, _DECAYING, PROPAGATING, _IS_WIDE = (np.array(column) for column in zip(*LEVELS, strict=True))


@step
def are_near_axes(loss: float, half: complex) -> bool:
    """Whether a layer's x are. loss: a bound on Im ε / Re ε. half: h·k0."""
    return loss * half.real + abs(half.imag) <= _MILD_LOSS * half.real


@step
def level_within(reach: float, propagating: float, near_axes: bool, least: int, most: int) -> int:
    """The cheapest level from `least` that reaches so far, or else most + 1.

    reach: a bound on |x| of all modes. propagating: one on those that do not decay.
    near_axes: wide levels may be taken.
    """
    for level in range(least, most + 1):
        if level <= TOP_LEVEL:
            if _IS_WIDE[level] and not near_axes:
                continue
            decaying, any_mode = _DECAYING[level], PROPAGATING[level]
        else:
            slices = float(1 << (level - TOP_LEVEL))
            decaying, any_mode = slices * _SLICE_DECAYING_REACH, slices * PROPAGATING[SLICE_LEVEL]
        if reach <= decaying and min(reach, propagating) <= any_mode:
            return level
    return max(least, most + 1)
