"""Print the coefficients of the wide approximants in fastrwa/kernels/solver/approximants.py.

python -m scripts.wide_approximants
"""

import math
from fractions import Fraction

from fastrwa.kernels.solver.approximants import LEVELS

# Chebyshev's nodes, raised to this power, crowd toward the propagating modes. That evens out the error.
CROWDING = 1.5
# Lambert's continued fraction is exact to fifty digits at this depth, for every x that is used here.
DEPTH = 60


def tangent_ratio(square: Fraction) -> Fraction:
    """tan(x)/x for x² = square."""
    value = Fraction(2 * DEPTH + 1)
    for odd in range(2 * DEPTH - 1, 0, -2):
        value = odd - square / value
    return (1 / value).limit_denominator(10**45)


def interpolant(degree: int, decaying: float, propagating: float) -> tuple[list[float], list[float]]:
    """The denominator and the numerator that meet tan(x)/x at 2·degree + 1 values of x², in exact arithmetic."""
    count, rows = 2 * degree + 1, []
    for i in range(count):
        share = ((1 - math.cos(math.pi * (i + 0.5) / count)) / 2) ** CROWDING
        square = Fraction(round(64 * (propagating**2 - share * (decaying**2 + propagating**2))), 64)
        value, powers = tangent_ratio(square), [square**k for k in range(degree + 1)]
        rows.append([*powers, *(-value * power for power in powers[1:]), value])
    for i in range(count):
        pivot = next(r for r in range(i, count) if rows[r][i])
        rows[i], rows[pivot] = rows[pivot], rows[i]
        rows[i] = [entry / rows[i][i] for entry in rows[i]]
        for r in set(range(count)) - {i}:
            rows[r] = [entry - rows[r][i] * own for entry, own in zip(rows[r], rows[i], strict=True)]
    solution = [float(row[-1]) for row in rows]
    return [1.0, *solution[degree + 1 :]], solution[: degree + 1]


if __name__ == "__main__":
    for level in LEVELS:
        if level.is_wide:
            print(f"{level.degree}: {interpolant(level.degree, level.decaying, level.propagating)},")
