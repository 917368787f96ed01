"""Counting and finding the zeros of an analytic function, given its logarithm."""

from collections.abc import Callable

import numpy as np

Logarithm = Callable[[np.ndarray], np.ndarray]

# Steps along a contour change the logarithm by less than this, twice running. A zero that passed
# unseen between three such points would change the modulus more.
_SMALL_CHANGE = 0.6
# Distances below this, relative to the position, are rounding.
RESOLUTION = 2e-15
# Where a rectangle is cut. Poles of textbook structures lie on round fractions.
CUT = 0.4871
# The moments of a contour give this many zeros well enough to start from. With more, they are tried at every few cuts.
_MOST_AT_ONCE, _CUTS_BETWEEN_TRIES = 6, 4
# A contour starts with so many steps on a side, and is noise if it needs more than the second number at once.
_FIRST_STEPS, _MOST_CONTOUR_POINTS = 4, 20_000
# Within this many times RESOLUTION, steps that no longer shrink have met the noise, and rectangles are not cut.
_NOISE = 1e3
# A slope comes from a probe at this share of the last step. Guesses are first parted by the second share of the
# longest step, since equal ones would never part.
_PROBE, _PARTING = 1e-3, 1e-7
# A zero has converged if its last step is below this share of its rectangle. A rectangle below this share of its
# position, in which the function is noise, holds one multiple zero.
_SMALL = 1e-5


class Unresolved(Exception):
    """A zero lies on the contour, or the function is noise there."""


def _change(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        change = second - first
        return change - 2j * np.pi * np.round(change.imag / (2 * np.pi))


def contour(logarithm: Logarithm, low: complex, high: complex) -> tuple[np.ndarray, np.ndarray]:
    """Short steps around a rectangle: the middle of each, and the change of the logarithm over it."""
    corners = np.array([low, complex(high.real, low.imag), high, complex(low.real, high.imag), low])
    points = (corners[:-1, None] + np.diff(corners)[:, None] * np.arange(_FIRST_STEPS) / _FIRST_STEPS).ravel()
    values = logarithm(points)
    a, b, at_a, at_b = points, np.roll(points, -1), values, np.roll(values, -1)
    middles, changes = [], []
    while len(a):
        if np.abs(b - a).min() < RESOLUTION * abs(high) or len(a) > _MOST_CONTOUR_POINTS:
            raise Unresolved
        c = (a + b) / 2
        at_c = logarithm(c)
        first, second = _change(at_a, at_c), _change(at_c, at_b)
        good = (np.abs(first) < _SMALL_CHANGE) & (np.abs(second) < _SMALL_CHANGE)
        middles += [(a + c)[good] / 2, (c + b)[good] / 2]
        changes += [first[good], second[good]]
        a, b, at_a, at_b = (
            np.concatenate([x[~good], y[~good]]) for x, y in ((a, c), (c, b), (at_a, at_c), (at_c, at_b))
        )
    return np.concatenate(middles), np.concatenate(changes)


def winding(changes: np.ndarray) -> int:
    """The argument principle."""
    return round(changes.imag.sum() / (2 * np.pi))


def aberth(
    logarithm: Logarithm,
    guesses: np.ndarray,
    scale: float,
    steps: int = 60,
    orders: np.ndarray | None = None,
    enough: float = RESOLUTION,
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method on several zeros at once, each repelled by the others. Returns them and their last steps.

    scale: the longest step. orders: the multiplicity of each. enough: a relative step after which a zero stops.
    """
    zeros, moves = np.array(guesses, dtype=complex), np.full(len(guesses), _PROBE * scale)
    zeros += _PARTING * scale * np.exp(2.4j * np.arange(len(zeros)))
    others = ~np.eye(len(zeros), dtype=bool)
    active, orders = np.arange(len(zeros)), np.ones(len(zeros)) if orders is None else orders
    with np.errstate(all="ignore"):
        for _ in range(steps):
            if not active.size:
                break
            here = zeros[active]
            gaps = np.where(others[active], here[:, None] - zeros, np.inf)
            nearest = np.minimum(moves[active], np.abs(gaps).min(axis=1))
            probe = (here + np.maximum(_PROBE * nearest, 10 * RESOLUTION * np.abs(here))) - here
            values = logarithm(np.concatenate([here, here + probe]))
            slope = np.expm1(_change(*values.reshape(2, -1)) / orders[active]) / probe
            move = np.nan_to_num(-1 / (slope - (orders / gaps).sum(axis=1) / orders[active]), posinf=0, neginf=0)
            move *= np.minimum(1, scale / np.maximum(np.abs(move), 1e-300))
            stuck = (np.abs(move) >= moves[active]) & (np.abs(move) < _NOISE * RESOLUTION * np.abs(here))
            zeros[active], moves[active] = here + np.where(stuck, 0, move), np.abs(move)
            active = active[~stuck & (np.abs(move) > enough * np.abs(here))]
    return zeros, moves


def excess_sum(circle: np.ndarray, logarithms: np.ndarray, estimates: np.ndarray) -> complex:
    """By how much the estimates within a circle of evenly spaced points add up to more than the zeros there."""
    rest = logarithms - np.log(circle[:, None] - estimates).sum(axis=1)
    return complex((_change(rest[0], rest) * (circle - circle.mean())).mean())


def zeros_within(logarithm: Logarithm, low: complex, high: complex, depth: int = 0) -> tuple[int, list[complex]]:
    """How many zeros the rectangle holds, by the argument principle, and those of them that were found."""
    middles, changes = contour(logarithm, low, high)
    count, centre, size = winding(changes), (low + high) / 2, abs(high - low) / 2
    if count <= 0:
        return count, []
    is_last = size < _NOISE * RESOLUTION * abs(centre)
    if count <= _MOST_AT_ONCE or (depth + 1) % _CUTS_BETWEEN_TRIES == 0 or is_last:
        sums = ((middles - centre) / size) ** np.arange(1, count + 1)[:, None] @ changes / (2j * np.pi)
        polynomial = [1.0]
        for degree in range(1, count + 1):  # Newton's identities
            polynomial.append(-np.dot(polynomial[::-1], sums[:degree]) / degree)
        zeros, moves = aberth(logarithm, centre + size * np.roots(polynomial), size / 2)
        inside = (
            (low.real <= zeros.real) & (zeros.real <= high.real) & (low.imag <= zeros.imag) & (zeros.imag <= high.imag)
        )
        if is_last or (inside & (moves < _SMALL * size)).all():
            return count, np.where(inside, zeros, centre).tolist()
    cut = low + CUT * (high - low)
    if (high - low).real > (high - low).imag:
        halves = [(low, complex(cut.real, high.imag)), (complex(cut.real, low.imag), high)]
    else:
        halves = [(low, complex(high.real, cut.imag)), (complex(low.real, cut.imag), high)]
    try:
        return count, [zero for half in halves for zero in zeros_within(logarithm, *half, depth + 1)[1]]
    except Unresolved:  # within the noise of a multiple zero
        return count, [centre] * count if size < _SMALL * abs(centre) else []


def clusters(points: np.ndarray, distance: float, may_link: np.ndarray | bool = True) -> list[np.ndarray]:
    """The indices of the groups of points that are linked by steps shorter than `distance`. may_link: (P, P)."""
    labels = np.arange(len(points))
    for i, j in np.argwhere(np.triu((np.abs(points[:, None] - points) < distance) & may_link, 1)):
        labels[labels == labels[j]] = labels[i]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]
