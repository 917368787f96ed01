"""Which of the poles after a step is the one that was followed, and whether the step was short enough to tell.

It was, if the mode's vector is still the same, no similar mode is nearly as close to the prediction, and no
neighbour that couples to it has turned about it in the complex plane. The last tells an anticrossing from a crossing.
"""

import cmath

import numpy as np

from fastrwa.kernels.backend.compile import routine, step
from fastrwa.kernels.backend.scalars import reciprocal, squared
from fastrwa.kernels.surrogate.nearby import combine, inner, normalise, orthonormalise, rising

# Overlaps of unit vectors: above the first two modes are the same, and above the second they could be confused.
SAME_MODE, _SIMILAR_MODE = 0.9, 0.5
# The chosen mode is at most this share as far from the prediction as any similar one.
_CLEAR_LEAD = 0.3
# In an anticrossing the difference of two poles turns by up to 180°, so steps of this angle resolve it.
_MOST_TURN = np.radians(50)
# So many nearest neighbours must not turn; a farther one only if it has come within this share of its distance.
_WATCHED, _PASSED = 5, 0.3
# A neighbour may be any mode whose unlikeness is within this of the best match.
_FAIR_MATCH = 0.3
# A step covers at most this share of the way to a neighbour that is closing in, of which the nearest few are heeded.
_APPROACH, _APPROACHING = 0.8, 3
# Poles are ranked along a direction that no symmetry singles out.
_RANK_SLOPE = 0.61


@step
def rank_of(offset: complex) -> float:
    """The key by which degenerate poles are told apart when they split."""
    return offset.real - _RANK_SLOPE * offset.imag


@routine
def projection(vector: np.ndarray, rows: np.ndarray, offsets: np.ndarray, centre: complex, gap: float) -> float:
    """The length of a unit vector's projection on the rows whose offsets are within `gap` of `centre`."""
    basis, count, total = np.zeros_like(rows), 0, 0.0
    for i in range(len(rows)):
        if abs(offsets[i] - centre) < gap:
            combine(0j, basis[count], 1 + 0j, rows[i])
            orthonormalise(basis, count)
            total, count = total + squared(inner(basis[count], vector)), count + 1
    return np.sqrt(total)


@routine
def choose(pole: np.record, old: np.ndarray, offsets: np.ndarray, new: np.ndarray, slope: complex, gap: float) -> int:
    """Which of the modes continues the pole's, or -1 if that is not clear.

    old, new: the vectors before and after, or no rows if either is unknown. gap: below which modes are degenerate.
    """
    count, size = len(offsets), pole.multiplicity
    likeness, chosen = np.ones(count), -1
    for i in range(count - 1, -1, -1):
        if len(new):
            likeness[i] = projection(old[0], new, offsets, offsets[i], gap)
        chosen = i if likeness[i] > SAME_MODE else chosen
    if size > 1 and not (len(new) and pole.has_own_vector and chosen >= 0):
        # Its vector does not single out one of the modes into which the degenerate pole splits, so its rank does.
        keys, members = np.full(count, np.inf), 0
        for i in range(count):
            if len(new):
                likeness[i] = projection(new[i], old[:size], np.zeros(size, np.complex128), 0j, gap)
            if likeness[i] > SAME_MODE and members < size:
                keys[i], likeness[i], members = rank_of(offsets[i] * slope), 0.0, members + 1
        chosen = rising(keys)[pole.rank] if members == size else -1
    for i in range(count if chosen >= 0 else 0):
        is_rival = likeness[i] > _SIMILAR_MODE and abs(offsets[i] - offsets[chosen]) >= gap
        if is_rival and _CLEAR_LEAD * abs(offsets[i]) < abs(offsets[chosen]):
            return -1
    return chosen


@routine
def steps_left(
    before: np.ndarray, old: np.ndarray, after: np.ndarray, new: np.ndarray, least: float, near: float, far: float
) -> float:
    """How many more such steps are safe before a neighbour arrives, or -1 if one has turned about the pole.

    before, after: the offsets from the pole, which comes first. old, new: as in `choose`.
    least: a gap below this is a crossing. near: a neighbour farther than this cannot have come round in one step.
    far: nor need one farther than this be heeded at all.
    """
    safe, unlike = np.inf, np.empty(len(after))
    for i in range(1, len(before) if len(after) > 1 else 0):
        distance, best = abs(before[i]), 1
        for j in range(1, len(after)):
            unlike[j] = abs(np.log((distance + least) / (abs(after[j]) + least)))
            if len(new):
                unlike[j] = 1 - abs(inner(old[i], new[j])) + 1e-3 * unlike[j]
            best = j if unlike[j] < unlike[best] else best
        if distance <= least:
            continue
        motion = after[best] - before[i]
        if len(new):
            # A coupling g mixes two modes by g/offset, so their change of mixture gives the gap 2g.
            mixing = max(abs(inner(old[0], new[best])), abs(inner(old[i], new[0])))
            if 2 * mixing * distance * abs(after[best]) < least * abs(motion):
                continue
        # Any fair match that has not turned will do, since degenerate neighbours have no vectors of their own.
        is_still = False
        for j in range(1, len(after)):
            has_turned = abs(cmath.phase(after[j] * before[i].conjugate())) >= _MOST_TURN and abs(after[j]) >= least
            is_still = is_still or (unlike[j] <= unlike[best] + _FAIR_MATCH and not has_turned)
        closest = abs(before[i] + motion * min(max(-(before[i] * reciprocal(motion + 1e-300)).real, 0.0), 1.0))
        has_passed = closest < min(near, _PASSED * distance) and unlike[best] < 1 - _SIMILAR_MODE
        if not is_still and (has_passed or (distance < near and i <= _WATCHED)):
            return -1.0
        # Buried modes look alike at the ports, so their vectors may not show that one has passed.
        is_alike = not len(new) or abs(inner(old[0], old[i])) > _SIMILAR_MODE
        now = abs(after[min(i, len(after) - 1) if is_alike else best])
        if i <= _APPROACHING and least < now < min(distance, far):
            safe = min(safe, _APPROACH * now / (distance - now))
    return safe


@routine
def align(group: np.ndarray, wanted: np.ndarray) -> None:
    """In place, mix the vectors of a degenerate pole so that the first is as near to `wanted` as can be."""
    own, largest, replaced = np.zeros_like(wanted), 0.0, 0
    for i in range(len(group)):
        orthonormalise(group, i)
        part = inner(group[i], wanted)
        combine(1 + 0j, own, part, group[i])
        if abs(part) > largest:
            largest, replaced = abs(part), i
    if largest > 0:
        normalise(own)
        combine(0j, group[replaced], 1 + 0j, group[0])
        combine(0j, group[0], 1 + 0j, own)


@routine
def single_out(group: np.ndarray, rank: int) -> None:
    """In place, put first the vector that this rank has in a basis which depends on the group's span alone.

    Each vector of that basis is as near as can be to a wave in one port, along y or along x.
    """
    for row in range(len(group)):
        orthonormalise(group, row)
    for row in range(rank + 1):
        wave, largest = np.zeros(group.shape[1], np.complex128), 0.0
        best = 0
        for entry in range(len(wave)):
            weight = 0.0
            for i in range(row, len(group)):
                weight += squared(group[i, entry])
            if weight > 1.001 * largest:  # symmetry makes ties, and rounding must not decide them
                best, largest = entry, weight
        wave[best] = 1
        align(group[row:], wave)
        for i in range(row + 1, len(group)):
            orthonormalise(group, i)
    align(group, group[rank].copy())
