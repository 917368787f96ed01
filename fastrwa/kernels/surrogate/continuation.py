"""Following poles along a straight leg, all on one Series: predict, correct, and shorten each step until it is certain.

Each pole has its own step. Steps end on halves, quarters, ... of the way between two stops, so that poles share the
cost of summing the series at one t. A pole that leaves the series' rectangle keeps its state, and goes on in another.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel, routine, step
from fastrwa.kernels.backend.scalars import reciprocal
from fastrwa.kernels.solver.kz import standard_root
from fastrwa.kernels.surrogate.denominator import Series, SeriesAtK, cladding_square, series_at
from fastrwa.kernels.surrogate.identity import SAME_MODE, align, choose, projection, rank_of, single_out, steps_left
from fastrwa.kernels.surrogate.nearby import (
    MOST_MODES,
    SHIFT,
    Chart,
    Modes,
    chart_at,
    combine,
    modes_near,
    modes_of_matrix,
    normalise,
    point_of,
    rising,
    selected,
)

RUNNING, ARRIVED, OUTSIDE, LOST, NOT_A_POLE = range(5)
# The predictor is the parabola through this many points.
KNOWN = 3
POLE = np.dtype(
    [
        ("status", np.int64),
        ("stop", np.int64),  # the next one to reach
        ("known", np.int64),  # how many entries of t and k0 are in use, latest first
        ("t", np.float64, (KNOWN,)),
        ("k0", np.complex128, (KNOWN,)),
        ("step", np.float64),  # in t, as the predictor's error allows
        ("room", np.float64),  # in t, as its neighbours allow
        ("is_leaping", np.int64),  # the step has shrunk to nothing
        ("leap", np.float64),  # in t, the next one
        ("tries", np.int64),  # since the last stop
        ("next_t", np.float64),
        ("next_k0", np.complex128),
        ("lowest", np.float64),  # the Re k0 at which it is given up
        ("least_q", np.float64),  # likewise, the quality factor
        ("modes", np.int64),  # how many poles nearby are known, itself included; 0 before the first look
        ("offsets", np.complex128, (MOST_MODES,)),  # of those, in the variable of the last chart
        ("variable", np.int64),  # the label of the port whose kz that is, or -1 for k0
        ("slope", np.complex128),  # of k0 against that variable
        ("multiplicity", np.int64),
        ("rank", np.int64),  # its place among the modes that it is degenerate with
        ("has_own_vector", np.int64),  # a pole that starts degenerate has none until it splits
        ("is_hidden", np.int64),
    ],
    align=True,
)

# Relative to k0: poles nearer than the first are degenerate, and a gap below the second is a crossing.
_GAPS = (1e-10, 1e-8)
# A determinant places a double zero only to the root of its error, so hidden modes get more.
HIDDEN_GAPS = (1e-7, 3e-6)
# A starting point is a pole to this share of k0.
_START_ERROR = 1e-5
# In t: a step below the first has met a point where two poles coalesce. The leap over it lies between the others.
_SHORTEST_STEP, _SHORTEST_LEAP, _LONGEST_LEAP = 1e-11, 1e-7, 1e-3
# The first two of these for a pole off the standard sheet, if its identity may be in doubt there. Each leaky band
# passes such a point before it becomes guided, and that would take most of a band structure's steps.
_HASTY_STEP, _HASTY_LEAP = 3e-7, 3e-6
# A prediction moves k0 by at most this share of itself, and is wrong by at most this share of the chart's size.
_MOST_MOVE, _MOST_ERROR = 0.05, 0.05
# The determinant shows only near neighbours, so a hidden mode moves by at most this share of the series' reach.
_HIDDEN_MOVE = 0.15
# A predicted kz is wrong by at most the first share of itself, plus the second of k0, or the sheet is in doubt.
_SHEET_ERROR, _LEAST_KZ = 0.3, 1e-5
# In a step s, a neighbour moves by at most (first·√s + second·s) chart sizes: near an exceptional point the gap
# closes as √s, and elsewhere a leg is rarely longer than 30 sizes.
_EXCEPTIONAL_REACH, _LINEAR_REACH = 3, 30
# The next step aims at this share of the allowed error, and grows by at most this factor. A failure cuts it by that.
_SAFETY, _MOST_GROWTH, _CUT = 0.7, 4.0, 2.7
# One vector converges alone if the nearest neighbour is this many times as far as the correction, and as SHIFT.
_ISOLATED = 50
# The corrector stops at this error relative to k0. Its differences give the slope of D to the second.
_SETTLED, _SLOPE_ERROR = 1e-13, 1e-8
_MOST_CORRECTIONS, _MOST_TRIES = 8, 3000


class Poles(NamedTuple):
    """The poles that are followed, on the ports of one Series."""

    states: np.ndarray  # (poles,) of POLE
    kz: np.ndarray  # (poles, KNOWN, ports); NaN for an order that was not a port, and is on the standard sheet
    waves: np.ndarray  # (poles, MOST_MODES, 2·ports): the vectors of the poles nearby; zero where kz is NaN


class Course(NamedTuple):
    start: float  # the t from which the first stop is approached
    stops: np.ndarray  # rising values of t
    longest: float  # step
    low: complex  # opposite corners of the rectangle of k0 in which the series may be used
    high: complex
    labels: np.ndarray  # (ports,): a number for each, which it keeps from one series to the next
    is_hasty: bool  # off the standard sheet


class Found(NamedTuple):
    """The poles at the stops that they have reached. Other entries are left as they were."""

    k0: np.ndarray  # (stops, poles)
    kz: np.ndarray  # (stops, poles, ports)
    waves: np.ndarray  # (stops, poles, 2·ports): outgoing reference waves along (y, x); zero for a hidden mode
    crowd: np.ndarray  # (stops, poles): how many modes are too near to tell from it by position, itself included


@step
def _weight(pole: np.record, entry: int, t: float) -> float:
    """Lagrange's, of one known point. A leap is not predicted."""
    if pole.is_leaping:
        return 1.0 if entry == 0 else 0.0
    weight = 1.0
    for other in range(pole.known):
        if other != entry:
            weight *= (t - pole.t[other]) / (pole.t[entry] - pole.t[other])
    return weight


@routine
def _aim(pole: np.record, course: Course) -> None:
    """Choose the end of the next step, and predict k0 there."""
    t, last = pole.t[0], course.stops[pole.stop]
    first = course.stops[pole.stop - 1] if pole.stop else course.start
    while True:
        if pole.modes == 0:
            pole.next_t = t
        elif pole.is_leaping:
            pole.next_t = min(t + pole.leap, last)
        else:
            length, cell = min(pole.step, max(pole.room, _SHORTEST_LEAP), course.longest), last - first
            while cell > length:
                cell /= 2
            end = last if length >= last - t else first + cell * np.floor((t - first) / cell + 1.01)
            pole.next_t = last if end > last - 0.01 * cell else end
        pole.next_k0 = 0j
        for entry in range(pole.known):
            pole.next_k0 += _weight(pole, entry, pole.next_t) * pole.k0[entry]
        if abs(pole.next_k0 - pole.k0[0]) <= _MOST_MOVE * abs(pole.k0[0]):
            return
        pole.step = (pole.next_t - t) / _CUT
        pole.is_leaping = pole.step < _SHORTEST_STEP


@step
def _predicted_kz(at_k: SeriesAtK, pole: np.record, kz: np.ndarray) -> np.ndarray:
    predicted = np.zeros(kz.shape[1], np.complex128)
    for port in range(len(predicted)):
        for entry in range(pole.known):
            predicted[port] += _weight(pole, entry, pole.next_t) * kz[entry, port]
        if np.isnan(predicted[port].real):
            square = cladding_square(at_k, at_k.side[port], pole.next_k0)[0] - at_k.lateral_squared[port]
            root = standard_root(square)
            predicted[port] = -root if (root * kz[0, port].conjugate()).real < 0 else root
    return predicted


@routine
def _around(modes: Modes, chosen: int) -> Modes:
    """The same modes, seen from one of them."""
    distances = np.empty(len(modes.offsets))
    for i in range(len(distances)):
        distances[i] = abs(modes.offsets[i] - modes.offsets[chosen]) if i != chosen else -1.0
    return selected(modes, rising(distances), modes.offsets[chosen])


@routine
def _comparable(pole: np.record, kz: np.ndarray, modes: Modes) -> np.ndarray:
    """The modes' vectors on the ports that the pole's old ones have too, or no rows if either has none."""
    waves = modes.waves[: 0 if modes.is_hidden or pole.is_hidden else MOST_MODES].copy()
    for mode in range(len(waves)):
        for entry in range(waves.shape[1]):
            if np.isnan(kz[0, entry // 2].real):
                waves[mode, entry] = 0
        normalise(waves[mode])
    return waves


@step
def _gaps(modes: Modes, k0: complex) -> tuple[float, float]:
    degenerate, crossing = HIDDEN_GAPS if modes.is_hidden else _GAPS
    return degenerate * abs(k0), crossing * abs(k0)


@routine
def _count_within(offsets: np.ndarray, distance: float) -> int:
    count = 0
    for i in range(len(offsets)):
        count += abs(offsets[i]) < distance
    return count


@routine
def _correct(
    at_k: SeriesAtK, chart: Chart, modes: Modes, offset: complex, start: np.ndarray, kz: np.ndarray
) -> tuple[complex, Chart, Modes]:
    """The pole at about this offset, or NaN; and the modes around it, with their chart. Fills kz."""
    last = np.inf
    for _ in range(_MOST_CORRECTIONS):
        k0, size = point_of(at_k, chart, offset, kz), abs(offset)
        is_settled = size * ((size / chart.radius) ** 2 + _SLOPE_ERROR) < _SETTLED * abs(k0)
        gap = abs(modes.offsets[1]) if len(modes.offsets) > 1 else np.inf
        # A multiple zero of a determinant is noise before it is settled.
        if is_settled or last / 2 < size < HIDDEN_GAPS[1] * abs(k0):
            return k0, chart, modes
        if not size < 2 * _MOST_ERROR * chart.size:
            break
        last, moved = size, chart_at(at_k, k0, kz)
        if not modes.is_hidden and moved.port == chart.port and gap > _ISOLATED * max(size, abs(SHIFT) * chart.radius):
            alone = np.zeros((1, start.shape[1]), np.complex128)
            combine(0j, alone[0, start.shape[1] // 2 :], 1 + 0j, modes.amplitudes[0])
            closer = modes_of_matrix(at_k, moved, alone)
            combine(0j, modes.amplitudes[0], 1 + 0j, closer.amplitudes[0])
            combine(0j, modes.waves[0], 1 + 0j, closer.waves[0])
        else:
            closer, crossing = modes_near(at_k, moved, start), _gaps(modes, k0)[1]
            # A rough root may have led to its neighbour.
            if not (modes.is_hidden or closer.is_hidden) and gap >= crossing:
                if projection(modes.waves[0], closer.waves, closer.offsets, closer.offsets[0], crossing) < SAME_MODE:
                    break
            modes = _around(closer, 0)
        chart, offset = moved, closer.offsets[0]
    return complex(np.nan), chart, modes


@routine
def _remember(pole: np.record, waves: np.ndarray, chart: Chart, modes: Modes, labels: np.ndarray) -> None:
    """Keep the modes around the pole. A degenerate one keeps its vector and its rank, for when its twins part."""
    size = _count_within(modes.offsets, _gaps(modes, chart.k0)[0])
    if pole.modes == 0:
        pole.rank, pole.has_own_vector = min(pole.rank, size - 1), size == 1
    elif size == 1:
        pole.rank, pole.has_own_vector = 0, True
    elif size != pole.multiplicity:
        pole.rank = 0
        for i in range(1, min(size, pole.modes)):
            pole.rank += rank_of(pole.offsets[i] * pole.slope) < 0
    if size > 1 and not modes.is_hidden:
        if pole.modes == 0 or pole.is_hidden:
            single_out(modes.waves[:size], pole.rank)
        else:
            align(modes.waves[:size], waves[0])
    for i in range(len(modes.offsets)):
        pole.offsets[i] = modes.offsets[i]
        combine(0j, waves[i], 1 + 0j, modes.waves[i])
    pole.modes, pole.multiplicity, pole.is_hidden = len(modes.offsets), size, modes.is_hidden
    pole.variable, pole.slope = labels[chart.port] if chart.port >= 0 else -1, chart.slope


@routine
def _advance_history(pole: np.record, history: np.ndarray, k0: complex, kz: np.ndarray) -> None:
    if pole.is_leaping:
        pole.known = 1
    elif pole.next_t > pole.t[0]:
        pole.known = min(pole.known + 1, KNOWN)
        for entry in range(KNOWN - 1, 0, -1):
            pole.t[entry], pole.k0[entry] = pole.t[entry - 1], pole.k0[entry - 1]
            for port in range(len(kz)):
                history[entry, port] = history[entry - 1, port]
    pole.t[0], pole.k0[0] = pole.next_t, k0
    for port in range(len(kz)):
        history[0, port] = kz[port]


@routine
def _try_step(
    at_k: SeriesAtK, pole: np.record, history: np.ndarray, waves: np.ndarray, start: np.ndarray, labels: np.ndarray
) -> float:
    """Take the step if it is certain. Returns the predictor's error as a share of what is allowed, or else NaN."""
    predicted, length = _predicted_kz(at_k, pole, history), pole.next_t - pole.t[0]
    chart = chart_at(at_k, pole.next_k0, predicted)
    modes, is_leap = modes_near(at_k, chart, start), pole.is_leaping != 0
    (gap, crossing), old, before = _gaps(modes, chart.k0), waves[: pole.modes], np.empty(pole.modes, np.complex128)
    is_same_variable = pole.variable == (labels[chart.port] if chart.port >= 0 else -1)
    for i in range(pole.modes):
        before[i] = pole.offsets[i] * (1 + 0j if is_same_variable else pole.slope * reciprocal(chart.slope))
    if pole.modes == 0:
        chosen = 0 if abs(modes.offsets[0] * chart.slope) < _START_ERROR * abs(chart.k0) else -1
    elif is_leap and len(modes.offsets) > 1 and pole.modes > 1:
        # Two poles that coalesce keep their order, which takes a leaky mode on to its guided branch.
        parting = (modes.offsets[1] - modes.offsets[0]) * chart.slope
        chosen = 1 if rank_of(pole.offsets[1] * pole.slope) * rank_of(parting) < 0 else 0
    else:
        chosen = choose(pole, old, modes.offsets, _comparable(pole, history, modes), chart.slope, gap)
    if chosen < 0 or (modes.is_hidden and abs(pole.next_k0 - pole.k0[0]) > _HIDDEN_MOVE * at_k.reach):
        return np.nan
    offset, around, room = modes.offsets[chosen], _around(modes, chosen), np.inf
    error = abs(offset) / (_MOST_ERROR * chart.size)
    if length > 0 and not is_leap:
        near = chart.size * min(0.5, _EXCEPTIONAL_REACH * np.sqrt(length) + _LINEAR_REACH * length)
        new = _comparable(pole, history, around)
        room = length * steps_left(before, old, around.offsets, new, crossing, near, chart.size)
    if not error < 1 or room < 0:
        return np.nan
    kz = np.empty_like(predicted)
    k0, chart, around = _correct(at_k, chart, around, offset, start, kz)
    for port in range(0 if is_leap or length == 0 else len(kz)):
        size = abs(history[0, port]) if abs(history[0, port]) > abs(kz[port]) else abs(kz[port])
        error = max(error, abs(kz[port] - predicted[port]) / (_SHEET_ERROR * size + _LEAST_KZ * abs(k0)))
    if np.isnan(k0.real) or error > 1:
        return np.nan
    _remember(pole, waves, chart, around, labels)
    _advance_history(pole, history, k0, kz)
    pole.room = room
    return error


@step
def _is_standard(kz: np.ndarray) -> bool:
    for port in range(len(kz)):
        if (kz[port] * standard_root(kz[port] * kz[port]).conjugate()).real < 0:
            return False
    return True


@step
def _adapt(pole: np.record, length: float, error: float, is_hasty: bool) -> None:
    """Choose the next step after one of this length, or give the pole up."""
    has_failed = np.isnan(error)
    if pole.is_leaping:
        pole.is_leaping, pole.step, pole.leap = has_failed, pole.leap / 10, 10 * pole.leap
    elif has_failed:
        pole.step = length / _CUT
        pole.is_leaping = pole.step < (_HASTY_STEP if is_hasty else _SHORTEST_STEP)
        pole.leap = max(pole.leap, _HASTY_LEAP if is_hasty and pole.is_leaping else 0.0)
    elif length > 0:
        growth = min(_SAFETY / (error + 1e-9) ** (1 / KNOWN), _MOST_GROWTH)
        pole.step = max(length * growth, pole.step if growth >= 1 else 0.0)
        pole.is_leaping = pole.step < _SHORTEST_STEP
    pole.tries += 1
    k0 = pole.k0[0]
    if has_failed and pole.modes == 0:
        pole.status = NOT_A_POLE
    elif pole.tries > _MOST_TRIES or pole.leap > _LONGEST_LEAP:
        pole.status = LOST
    elif k0.real < max(pole.lowest, 2 * pole.least_q * abs(k0.imag)):
        pole.status = LOST


@step
def _record(poles: Poles, index: int, found: Found) -> None:
    pole = poles.states[index]
    stop, k0 = pole.stop, pole.k0[0]
    found.k0[stop, index], found.crowd[stop, index] = k0, 0
    for mode in range(pole.modes):
        found.crowd[stop, index] += abs(pole.offsets[mode]) < HIDDEN_GAPS[1] * abs(k0)
    for entry in range(found.waves.shape[2]):
        found.waves[stop, index, entry] = poles.waves[index, 0, entry]
        found.kz[stop, index, entry // 2] = poles.kz[index, 0, entry // 2]
    pole.stop, pole.tries, pole.leap = stop + 1, 0, _SHORTEST_LEAP
    if pole.stop == len(found.k0):
        pole.status = ARRIVED


@step
def _generic_subspace(size: int) -> np.ndarray:
    """Rows of unit phases that follow no pattern, so that every mode has a part in them."""
    rows = np.empty((min(MOST_MODES, size), size), np.complex128)
    for row in range(len(rows)):
        for entry in range(size):
            phase = (entry + 1) ** 2 * np.sqrt(row + 2.5)
            rows[row, entry] = complex(np.cos(phase), np.sin(phase))
    return rows


@kernel
def follow(series: Series, course: Course, poles: Poles, found: Found) -> None:
    """Take each RUNNING pole through the stops, until it has ARRIVED, is LOST, or aims at a point OUTSIDE.

    A new pole needs t, k0 and kz in their first entries, known = 1, and its `step`, `room`, limits and `rank`.
    """
    states, start = poles.states, _generic_subspace(4 * len(series.side))
    for index in range(len(states)):
        states[index].leap = max(states[index].leap, _SHORTEST_LEAP)
        for mode in range(states[index].modes):
            normalise(poles.waves[index, mode])
    while True:
        t = np.inf
        for index in range(len(states)):
            pole = states[index]
            if pole.status == RUNNING:
                _aim(pole, course)
                k0, (first, last) = pole.next_k0, series.span
                is_inside = course.low.real <= k0.real <= course.high.real and first <= pole.next_t <= last
                if is_inside and course.low.imag <= k0.imag <= course.high.imag:
                    t = min(t, pole.next_t)
                else:
                    pole.status = OUTSIDE
        if t == np.inf:
            return
        at_k = series_at(series, t)
        for index in range(len(states)):
            pole = states[index]
            if pole.status == RUNNING and pole.next_t == t:
                length = t - pole.t[0]
                error = _try_step(at_k, pole, poles.kz[index], poles.waves[index], start, course.labels)
                _adapt(pole, length, error, course.is_hasty and not _is_standard(poles.kz[index, 0]))
                if pole.status == RUNNING and t == course.stops[pole.stop] and not np.isnan(error):
                    _record(poles, index, found)
