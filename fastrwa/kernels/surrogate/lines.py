"""Where a tile is most sensitive: on its lines, however narrow, and at its thresholds.

Each sector's determinant is smooth, and has a zero beside each line. A few rays meet the lines, and continuation
follows each from there, by predictor and corrector, to where the determinant is least: a bound state, or a crossing.
Positions run from -1 to 1 across the tile.
"""

import cmath

import numpy as np

from fastrwa.kernels.backend.compile import kernel, routine, step
from fastrwa.kernels.surrogate.closure import IS_CLOSED, NO_SIDE, PORTS, ROWS, SIDE
from fastrwa.kernels.surrogate.ports import ORDER
from fastrwa.kernels.surrogate.surroundings import Scene, is_lit, kz_squared, place
from fastrwa.kernels.surrogate.tile import Tile, new_outputs, respond_at_all

# A line is kept in a row: the coordinate along which it was met, its sector, the corrector's step, the real part of its
# zero and the distance to that, |determinant| there, whether it is lit, how far it may be followed in one step, and
# then its position.
_ALONG, _SECTOR, _STEP, _ZERO, _WIDTH, _DEPTH, _IS_LIT, _REACH, _X = range(9)
# A zero within three steps of a ray makes |f(x - h)·f(x + h)|/|f(x)|² at least this, whatever the trend of f.
_CURVATURE = 1.1
# The corrector's shortest step. Its error goes as the cube of this, and rounding as the inverse square.
_SHORTEST_STEP = 1e-4
_CORRECTIONS, _FOLLOWED, _CONTINUATION_STEPS = 5, 8, 6
# The determinant falls as the square of the distance to a bound state, where a step of 2 would land. But no light comes
# in exactly there, so this one stops short. For the same reason continuation keeps off the tile's edges.
_DESCENT, EDGE = 1.9, 0.999
# A line along which log|determinant| has a smaller slope, or cannot be followed further than the second, is left alone.
_FLAT, _LEAST_REACH = 0.1, 1e-3
# Lines are visited no closer than this share of k0, and thresholds at this share. The last is the step for a Q.
_AT_LINE, _AT_THRESHOLD, _FOR_Q = 5e-10, 2e-9, 1e-12
_SECANT_STEPS = 5
MOST_PROBES = 1024


@routine
def _determinants(scene: Scene, tile: Tile, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those of the sectors (2, P), whether light comes from any side (P,), and the points."""
    points, lit = place(scene, tile.box, x, np.False_), np.empty(len(x), np.bool_)
    outputs = new_outputs(tile.layout.sides[0], 0, 0, len(x))
    respond_at_all(scene, tile, points, NO_SIDE, outputs.entries, outputs)
    for i in range(len(x)):
        lit[i] = is_lit(scene.surroundings, points, i, 0) or is_lit(scene.surroundings, points, i, 1)
    return outputs.determinants, lit, points


@step
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@routine
def _correct(scene: Scene, tile: Tile, lines: np.ndarray, nearest: np.ndarray, rounds: int) -> None:
    """Muller's method on real points: move each line to the real part of its zero. nearest: the least distance."""
    active, count = np.arange(len(lines)), len(lines)
    for _ in range(rounds):
        if count == 0:
            break
        x = np.empty((3 * count, lines.shape[1] - _X))
        for j in range(3 * count):
            line = lines[active[j // 3]]
            _copy(line[_X:], x[j])
            x[j, int(line[_ALONG])] += (j % 3 - 1) * line[_STEP]
        values, lit, _ = _determinants(scene, tile, x)
        moving = 0
        for j in range(count):
            line = lines[active[j]]
            d, s, h = int(line[_ALONG]), int(line[_SECTOR]), line[_STEP]
            before, value, after = values[s, 3 * j], values[s, 3 * j + 1], values[s, 3 * j + 2]
            bend, slope = 0.5 * (after + before) - value, 0.5 * (after - before)
            root = cmath.sqrt(slope * slope - 4.0 * bend * value)
            zero = -2.0 * value / (slope + (root if (root * slope.conjugate()).real > 0 else -root) + 1e-300)
            target = min(max(line[_X + d] + h * zero.real, -1.0), 1.0) if abs(zero) < np.inf else line[_X + d]
            move = (target - line[_X + d]) / h
            line[_ZERO], line[_WIDTH] = line[_X + d] + h * zero.real, max(h * abs(zero - move), nearest[d])
            near = move + nearest[d] / h
            line[_DEPTH] = max(abs(value + move * (slope + move * bend)), abs(value + near * (slope + near * bend)))
            line[_X + d], line[_IS_LIT] = target, lit[3 * j + 1]
            if h * abs(move) > line[_WIDTH]:
                line[_STEP] = max(min(h, max(line[_WIDTH], 0.3 * h * abs(move))), _SHORTEST_STEP)
                active[moving], moving = active[j], moving + 1
        count = moving


@step
def _seeds(
    rays: np.ndarray, along: np.ndarray, steps: int, x: np.ndarray, values: np.ndarray, sectors: int
) -> np.ndarray:
    """The lines that the rays pass: where the logarithm of |determinant| bends most."""
    lines, count, bend = np.zeros((MOST_PROBES // 2, _X + x.shape[1])), 0, np.zeros(steps + 3)
    for ray in range(len(rays)):
        for s in range(sectors):
            f = values[s, ray * (steps + 3) :]
            for i in range(1, steps + 2):
                bend[i] = abs(f[i - 1] * f[i + 1]) / (f[i].real ** 2 + f[i].imag ** 2 + 1e-300)
            for i in range(1, steps + 2):
                if bend[i] > max(_CURVATURE, bend[i - 1]) and bend[i] >= bend[i + 1] and count < len(lines):
                    lines[count, _ALONG], lines[count, _SECTOR], lines[count, _STEP] = along[ray], s, 2.0 / steps
                    _copy(x[ray * (steps + 3) + i], lines[count, _X:])
                    count += 1
    return lines[:count]


@step
def _predict(shifted: np.ndarray, varying: np.ndarray, trial: np.ndarray) -> float:
    """Move `trial` down the slope of log|determinant| along its line. Returns the step's length, or 0 if it is flat.

    shifted: the line corrected once where it is, and then a short step away along each coordinate that varies.
    """
    base, along, slopes, squared = shifted[0], int(trial[_ALONG]), np.zeros(len(varying)), 0.0
    for j in range(len(varying)):
        d = varying[j]
        if d != along:
            slope = (shifted[1 + j, _DEPTH] / base[_DEPTH] - 1.0) / (shifted[1 + j, _X + d] - base[_X + d])
            slopes[j] = 0.0 if abs(base[_X + d]) >= EDGE and slope * base[_X + d] < 0.0 else slope
            squared += slopes[j] ** 2
    if not squared > _FLAT**2:
        return 0.0
    scale, length = min(_DESCENT / squared, trial[_REACH] / np.sqrt(squared)), 0.0
    for j in range(len(varying)):
        d = varying[j]
        if slopes[j] != 0.0:
            trial[_X + d] = min(max(base[_X + d] - scale * slopes[j], -EDGE), EDGE)
            move = trial[_X + d] - base[_X + d]
            trial[_X + along] += move * (shifted[1 + j, _ZERO] - base[_ZERO]) / (shifted[1 + j, _X + d] - base[_X + d])
            length += move * move
    trial[_X + along] = min(max(trial[_X + along], -1.0), 1.0)
    trial[_STEP] = max(trial[_STEP], 0.05 * np.sqrt(length))
    return np.sqrt(length)


@step
def _record(line: np.ndarray, nearest: np.ndarray, probes: np.ndarray, count: int) -> int:
    """Add a probe on a line, or just beside one that is too narrow to visit. Returns the new count."""
    if count == len(probes):
        return count
    d = int(line[_ALONG])
    _copy(line[_X:], probes[count])
    probes[count, d] -= nearest[d] * np.sign(line[_X + d] + 1e-9) * (line[_WIDTH] <= nearest[d])
    return count + 1


@step
def _follow(scene: Scene, tile: Tile, seeds: np.ndarray, varying: np.ndarray, nearest: np.ndarray, out: tuple) -> int:
    """Follow the narrowest lit lines, with a probe at each step. out: the probes and their count, which is returned."""
    (probes, count), lines, active, each = out, np.empty((_FOLLOWED, seeds.shape[1])), 0, 1 + len(varying)
    while active < _FOLLOWED and len(varying) > 1:
        best, least = -1, np.inf
        for i in range(len(seeds)):
            if seeds[i, _IS_LIT] and seeds[i, _WIDTH] < least * nearest[int(seeds[i, _ALONG])]:
                best, least = i, seeds[i, _WIDTH] / nearest[int(seeds[i, _ALONG])]
        if best < 0:
            break
        _copy(seeds[best], lines[active])
        lines[active, _REACH], seeds[best, _IS_LIT], active = 1.0, 0.0, active + 1
    for _ in range(_CONTINUATION_STEPS):
        shifted, trials, moving = np.empty((active * each, lines.shape[1])), np.empty((active, lines.shape[1])), 0
        for j in range(active * each):
            _copy(lines[j // each], shifted[j])
            shifted[j, _STEP], d = _SHORTEST_STEP, varying[j % each - 1]
            shifted[j, _X + d] -= _SHORTEST_STEP * np.sign(shifted[j, _X + d] + 1e-9) * (j % each > 0)
        _correct(scene, tile, shifted, nearest, 1)
        for i in range(active):
            _copy(lines[i], trials[moving])
            _copy(lines[i], lines[moving])
            lines[moving, _REACH] = 0.5 * _predict(shifted[i * each :], varying, trials[moving])
            moving += lines[moving, _REACH] > _LEAST_REACH
        active = moving
        _correct(scene, tile, trials[:active], nearest, _CORRECTIONS)
        for i in range(active):
            if trials[i, _IS_LIT] and trials[i, _DEPTH] < lines[i, _DEPTH]:
                _copy(trials[i], lines[i])
                count = _record(lines[i], nearest, probes, count)
    return count


@step
def _thresholds(scene: Scene, tile: Tile, rays: tuple, points: np.ndarray, beside: np.ndarray, out: tuple) -> int:
    """Add probes on both sides of each threshold that the rays cross. rays: their positions, directions and steps."""
    (x, along, steps), (probes, count), layout, around = rays, out, tile.layout, scene.surroundings
    for port in range(layout.sides[0, PORTS]):
        side, m, n = layout.ports[port, SIDE], layout.numbers[port, ORDER], layout.numbers[port, ORDER + 1]
        for ray in range(len(along) if layout.ports[port, IS_CLOSED] else 0):
            d, first = along[ray], ray * (steps + 3) + 1
            later = kz_squared(around, points, first, side, m, n).real
            for i in range(first, first + steps):
                earlier, later = later, kz_squared(around, points, i + 1, side, m, n).real
                if (earlier > 0.0) == (later > 0.0) or count + 2 > len(probes):
                    continue
                _copy(x[i], probes[count])
                a, b, at_a, at_b = x[i, d], x[i + 1, d], earlier, later
                for _ in range(_SECANT_STEPS):
                    if at_a != at_b:
                        a, at_a, b = b, at_b, min(max(b - at_b * (b - a) / (at_b - at_a), x[i, d]), x[i + 1, d])
                        probes[count, d] = b
                        there = place(scene, tile.box, probes[count : count + 1], np.False_)
                        at_b = kz_squared(around, there, 0, side, m, n).real
                _copy(probes[count], probes[count + 1])
                probes[count, d], probes[count + 1, d] = max(b - beside[d], -1.0), min(b + beside[d], 1.0)
                count += 2
    return count


@kernel
def find_probes(
    scene: Scene, tile: Tile, rays: tuple[np.ndarray, np.ndarray, int], plain: np.ndarray, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lit points (P, located coordinates) on lines, beside thresholds and among the `plain` ones; and their Q (P,).

    rays: a point of each (R, located coordinates), the coordinate along which it runs, and its number of steps.
    units: as `Region.units`. Q is half the slope of log(determinant) against log k0, and zero at a threshold.
    """
    (origins, along, steps), located = rays, len(units)
    x, share, varying, moving = (
        np.empty((len(along) * (steps + 3), located)),
        np.zeros((3, located)),
        np.arange(located),
        0,
    )
    for d in range(located):
        if tile.box[1, d] > 0.0:
            varying[moving], moving, unit = d, moving + 1, units[d] / tile.box[1, d]
            share[0, d], share[1, d], share[2, d] = _AT_LINE * unit, _AT_THRESHOLD * unit, _FOR_Q * unit
    for j in range(len(x)):  # one step beyond each end, so that a line at the edge bends the logarithm too
        _copy(origins[j // (steps + 3)], x[j])
        x[j, along[j // (steps + 3)]] = 2.0 * (j % (steps + 3) - 1) / steps - 1.0
    values, _, points = _determinants(scene, tile, x)
    lines = _seeds(origins, along, steps, x, values, 1 + (tile.layout.sectors[1, ROWS] > 0))
    _correct(scene, tile, lines, share[0], _CORRECTIONS)
    probes, count = np.empty((MOST_PROBES, located)), len(plain)
    for i in range(count):
        _copy(plain[i], probes[i])
    for i in range(len(lines)):
        count = _record(lines[i], share[0], probes, count)
    smooth = _follow(scene, tile, lines, varying[:moving], share[0], (probes, count))
    count = _thresholds(scene, tile, (x, along, steps), points, share[1], (probes, smooth))
    pairs = np.empty((2 * count, located))
    for j in range(2 * count):
        _copy(probes[j // 2], pairs[j])
        pairs[j, varying[0]] += share[2, varying[0]] * (j % 2)
    values, lit, _ = _determinants(scene, tile, pairs)
    q_factor, kept = np.empty(count), 0
    for i in range(count):
        change = max(
            abs(values[0, 2 * i + 1] / (values[0, 2 * i] + 1e-300) - 1),
            abs(values[1, 2 * i + 1] / (values[1, 2 * i] + 1e-300) - 1),
        )
        _copy(pairs[2 * i], probes[kept])
        q_factor[kept] = change / (2 * _FOR_Q) if i < smooth and change < np.inf else 0.0
        kept += lit[2 * i]
    return probes[:kept], q_factor[:kept]
