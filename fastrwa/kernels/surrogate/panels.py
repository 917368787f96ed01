"""Gauss quadrature of a dipole's power, corrected for the poles near each panel, which may lie on the axis itself.

The samples of a panel give a denominator q that makes q·g a polynomial of low degree. Each root z of q
adds its residue times the rule's error for 1/(t - z), so a line of any width costs the same.

Im g is a power and cannot be negative. That tells on which side a pole on the axis is passed, with no
loss added and no group velocity needed.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.scalars import magnitude
from fastrwa.kernels.backend.uncounted import inner_step

SIZE = 16
NODES, WEIGHTS = legendre.leggauss(SIZE)
REACTIVE, TOTAL, UP, DOWN, GUIDED, ERROR = range(6)
_TO_SERIES = np.linalg.inv(legendre.legvander(NODES, SIZE - 1))
_LAGRANGE = 1 / (NODES[:, None] - NODES + np.eye(SIZE)).prod(axis=1)
# Outside this Bernstein ellipse the plain rule is exact to 1e-13.
_FELT = 2.5
# Distances from the axis, in half panels. Rounding decides the side of a pole within the first.
_ON_AXIS, _LEAST_WIDTH = 1e-7, 1e-11
# Where nothing can radiate or absorb, a pole within this is a guided mode that the samples' error has moved.
_GUIDED_WIDTH = 1e-3
# Within these, the width is less well known than the power under the line: without loss, and with it.
_NARROW, _NARROW_LOSSY = 1e-2, 1e-4
# A mode whose amplitude leaks by less than this per radian of vacuum phase counts as guided. Near that, the
# share of it which does falls as this power of the leak.
_TRAPPED, _SHARPNESS = 1e-8, 6
# A residue this small, relative to the samples, was made by their rounding.
_ROUNDING = 1e-12
# A pole this near an end may stand for several, of which this share may be on the other side of the end.
_NEAR_END, _HIDDEN_SHARE = 0.08, 0.03
# Equal guides that lie far apart have modes which one fit takes for a single one, though they leak to different sides.
# Their lines count as errors until they are resolved. On a panel with less than this stride, a fit tells them apart.
_FINEST = 1e-5
# A pole this near that takes away more power than the panel has may be half of an unresolved pair of modes.
_DOUBTFUL = 0.2
_TINY = 1e-150


class Waves(NamedTuple):
    """The waves that m dipoles send into C channels of the claddings, at the nodes of P panels."""

    amplitudes: np.ndarray  # (P·nodes, 2, C, m): the p waves, of H, and the s waves, of E
    admittance: np.ndarray  # (P·nodes, 2, C), of those waves
    direction: np.ndarray  # (P·nodes, 2, C): the x and the y of the p direction
    media: np.ndarray  # (P, C, 2): ε and μ of each channel's cladding, or zeros if nothing is radiated into it
    side: np.ndarray  # (C,)


class Samples(NamedTuple):
    """The integrands at the nodes of P panels."""

    green: np.ndarray  # (P, nodes), whose imaginary part is the power
    waves: Waves
    measure: np.ndarray  # (P, nodes), which `green` includes
    lossless: np.ndarray  # (P,)
    stride: np.ndarray  # (P, nodes), dK/dt along the ray
    has_twins: bool  # whether a narrow line may be several


class Radiation(NamedTuple):
    """The channels that are open on one panel."""

    amplitudes: np.ndarray  # (C, 3m, nodes), analytic
    flux: np.ndarray  # (C, nodes), the power of a unit amplitude
    side: np.ndarray  # (C,)


@inner_step
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner_step
def _over(value: complex, divisor: complex) -> complex:
    """A quotient that is zero for a zero divisor, where Numba's would raise."""
    scale = 1.0 / (magnitude(divisor) + _TINY)
    unit = divisor * scale
    return value * unit.conjugate() * (scale / (_square(unit) + _TINY))


@inner_step
def _dot(weights: np.ndarray, values: np.ndarray) -> complex:
    total = 0.0j
    for i in range(SIZE):
        total += weights[i] * values[i]
    return total


@kernel
def _open_channels(samples: Samples, panel: int, room: Radiation) -> Radiation:
    """An amplitude is the Cartesian E times kz: s and p turn abruptly at the normal, and E can grow as 1/kz."""
    waves, first, count = samples.waves, panel * SIZE, 0
    for channel, side in enumerate(waves.side):
        eps, mu = waves.media[panel, channel, 0], waves.media[panel, channel, 1]
        if not (mu > 0.0 and waves.admittance[first + SIZE // 2, 1, channel].real > 0.0):
            continue
        for i in range(SIZE):
            kz = mu * waves.admittance[first + i, 1, channel].real
            cos, sin = waves.direction[first + i, 0, channel], waves.direction[first + i, 1, channel]
            lateral = math.sqrt(max(eps * mu - kz * kz, 0.0))
            room.flux[count, i] = samples.measure[panel, i] / (mu * kz) if kz > 0.0 else 0.0
            for j in range(waves.amplitudes.shape[3]):
                p = waves.amplitudes[first + i, 0, channel, j] * (kz / eps)
                s = waves.amplitudes[first + i, 1, channel, j] * kz
                room.amplitudes[count, 3 * j, i] = cos * s + (sin * kz) * p
                room.amplitudes[count, 3 * j + 1, i] = (cos * kz) * p - sin * s
                room.amplitudes[count, 3 * j + 2, i] = lateral * p
        room.side[count] = side
        count += 1
    return Radiation(room.amplitudes[:count], room.flux[:count], room.side[:count])


@inner_step
def _fill_probes(green: np.ndarray, radiation: Radiation, probes: np.ndarray, plain: np.ndarray) -> None:
    """probes (3, nodes): g and, on its scale, a generic mixture of each side's amplitudes. plain: their Gauss sums."""
    plain[:] = 0.0
    for i in range(SIZE):
        probes[0, i], probes[1, i], probes[2, i] = green[i], 0.0, 0.0
    mixture, turn = 1.0 + 0.0j, 1.0 + 0.0j
    for channel, side in enumerate(radiation.side):
        flux = radiation.flux[channel]
        weight = math.sqrt(_dot(WEIGHTS, flux).real / 2)
        for wave in radiation.amplitudes[channel]:
            turn *= cmath.exp(1.7j)
            mixture *= turn
            for i in range(SIZE):
                probes[1 + side, i] += weight * mixture * wave[i]
                plain[side] += WEIGHTS[i] * flux[i] * _square(wave[i])
    for probe in probes[1:]:
        typical = 0.0
        for i in range(SIZE):
            typical += math.sqrt(magnitude(probe[i])) / SIZE
        for i in range(SIZE):
            probe[i] *= typical * typical


@kernel
def _denominator(probes: np.ndarray, vanishing: int, q: np.ndarray) -> None:
    """The coefficients q, lowest first, that make the last `vanishing` Legendre terms of each q·probe least."""
    size, largest = q.size, _TINY
    for value in probes.ravel():
        largest = max(largest, magnitude(value))
    columns, term = np.zeros((size, 3 * vanishing + size), np.complex128), np.empty(SIZE, np.complex128)
    for probe in range(3):
        for power in range(size):
            for i in range(SIZE):
                term[i] = term[i] * NODES[i] if power else probes[probe, i] * (1.0 / largest)
            for row in range(vanishing):
                columns[power, probe * vanishing + row] = _dot(_TO_SERIES[SIZE - 1 - row], term)
            columns[power, 3 * vanishing + power] = 1e-16  # keeps the factor below regular
    # Gram-Schmidt gives the triangular factor, and inverse iteration with it the least singular vector.
    r = np.zeros((size, size), np.complex128)
    for j in range(size):
        for i in range(j + 1):
            overlap = 0.0j
            for row in range(columns.shape[1]):
                overlap += columns[i, row].conjugate() * columns[j, row]
            r[i, j] = overlap if i < j else 1.0 / math.sqrt(overlap.real)
            for row in range(columns.shape[1]):
                columns[j, row] = columns[j, row] - overlap * columns[i, row] if i < j else columns[j, row] * r[j, j]
        q[j] = 0.6**j
    for _ in range(3):
        for j in range(size):
            for i in range(j):
                q[j] -= r[i, j].conjugate() * q[i]
            q[j] *= r[j, j]
        for i in range(size - 1, -1, -1):
            for j in range(i + 1, size):
                q[i] -= r[i, j] * q[j]
            q[i] *= r[i, i]


@inner_step
def _roots(q: np.ndarray, roots: np.ndarray) -> None:
    """Aberth's iteration. Each root is left a little off the real axis."""
    for j in range(roots.size):
        roots[j] = cmath.rect(1.0 + 0.1 * j, 0.4 + 2 * math.pi * j / roots.size)
    for _ in range(100):
        largest = 0.0
        for j in range(roots.size):
            z, value, slope, repulsion = roots[j], 0.0j, 0.0j, 0.0j
            for power in range(q.size - 1, -1, -1):
                value, slope = value * z + q[power], slope * z + value
            for other in roots:
                repulsion += _over(1.0 + 0.0j, z - other)
            move = _over(value, slope - value * repulsion)
            roots[j], largest = z - move, max(largest, magnitude(move) / (1.0 + magnitude(z)))
        if largest < 1e-9:
            break
    for j in range(roots.size):
        roots[j] = complex(roots[j].real, math.copysign(max(abs(roots[j].imag), _LEAST_WIDTH), roots[j].imag))


@inner_step
def _product(z: complex, roots: np.ndarray, without: int) -> complex:
    value = 1.0 + 0.0j
    for j in range(roots.size):
        value *= 1.0 if j == without else z - roots[j]
    return value


@inner_step
def _interpolate(z: complex, factors: np.ndarray, divisor: complex, out: np.ndarray) -> None:
    """The weights that give, from the samples f, the polynomial through factors·f at z, over `divisor`."""
    left, right = _over(1.0 + 0.0j, divisor), 1.0 + 0.0j
    for i in range(SIZE):
        out[i] = left * _LAGRANGE[i] * factors[i]
        left *= z - NODES[i]
    for i in range(SIZE - 1, -1, -1):
        out[i] *= right
        right *= z - NODES[i]


@inner_step
def _radiate(radiation: Radiation, weights: np.ndarray, out: np.ndarray) -> None:
    """out (2, sides): the residue of the radiated power at a pole, and the power of the amplitudes' residues.

    weights: (3, nodes), for a residue, for the value at the conjugate pole, and for a smooth function.
    """
    out[:] = 0.0
    for channel, side in enumerate(radiation.side):
        flux = _dot(weights[2], radiation.flux[channel])
        if flux != 0.0:
            for wave in radiation.amplitudes[channel]:
                peak = _dot(weights[0], wave)
                out[0, side] += flux * peak * _dot(weights[1], wave).conjugate()
                out[1, side] += abs(flux) * _square(peak)


@kernel
def _add_poles(
    samples: Samples, panel: int, radiation: Radiation, roots: np.ndarray, q: np.ndarray, out: np.ndarray
) -> None:
    """Correct the plain sums in `out` for each root. q: the denominator at the nodes."""
    green, lossless, closed = (
        samples.green[panel],
        samples.lossless[panel],
        samples.lossless[panel] and not len(radiation.side),
    )
    is_coarse, largest, brightest = samples.stride[panel].max() > _FINEST, 0.0, 0.0
    for i in range(SIZE):
        largest, brightest = max(largest, magnitude(green[i])), max(brightest, green[i].imag)
    weights, radiated, ones = np.empty((4, SIZE), np.complex128), np.empty((2, 2), np.complex128), 0 * q + 1
    for j, z in enumerate(roots):
        if not abs(z - 1.0) + abs(z + 1.0) < _FELT + 1.0 / _FELT:
            continue
        _interpolate(z, q, _product(z, roots, j), weights[0])
        _interpolate(z.conjugate(), q, _product(z.conjugate(), roots, -1), weights[1])
        _interpolate(z, ones, 1.0 + 0.0j, weights[2])
        width, inside, residue = abs(z.imag), abs(z.real) < 1.0, _dot(weights[0], green)
        if magnitude(residue) < _ROUNDING * largest:
            residue = 0.0j
        exact, rule = cmath.log(_over(z - 1.0, z + 1.0)), 0.0j
        for i in range(SIZE):
            rule += _over(WEIGHTS[i] + 0.0j, NODES[i] - z)
        if is_coarse and min(abs(z - 1.0), abs(z + 1.0)) < _NEAR_END:
            out[ERROR] += _HIDDEN_SHARE * abs(residue.real)
        passed = exact
        if inside and residue.real * z.imag < 0.0:
            _interpolate(z.real + 0.0j, q, _product(z.real + 0.0j, roots, -1), weights[3])
            dips = _dot(weights[3], green).imag < -abs(residue.real) / (4 * width)
            if dips or width < (_GUIDED_WIDTH if closed else _ON_AXIS):
                passed = exact.conjugate()
            elif width < _DOUBTFUL and abs(residue.real) > 3 * width * brightest:
                out[ERROR] += 2 * math.pi * abs(residue.real)
        out[REACTIVE] += (residue * (passed - rule)).real
        out[TOTAL] += (residue * (passed - rule)).imag

        # |amplitude|² has each pole and its conjugate.
        _radiate(radiation, weights, radiated)
        up, down, line = 2 * (radiated[0, 0] * exact).real, 2 * (radiated[0, 1] * exact).real, (residue * passed).imag
        if inside and width < (_NARROW if lossless else _NARROW_LOSSY):
            # The line's power is shared out by the amplitudes' residues, which do not depend on its width.
            leak, excess = radiated[1, 0].real + radiated[1, 1].real + _TINY, line - up - down
            share = (excess if lossless else min(excess, 0.0)) / leak
            stride = _dot(weights[2], samples.stride[panel])
            free = 1.0 / (1.0 + (abs(_over(_TRAPPED * residue, stride)) / leak) ** _SHARPNESS)
            if samples.has_twins and is_coarse and not closed:
                out[ERROR] += abs(line)
            up, down = free * (up + share * radiated[1, 0].real), free * (down + share * radiated[1, 1].real)
            out[GUIDED] += (1.0 - free) * line * lossless
        out[UP] += up - 2 * (radiated[0, 0] * rule).real
        out[DOWN] += down - 2 * (radiated[0, 1] * rule).real
    out[TOTAL] = abs(out[TOTAL])
    if closed:
        out[GUIDED] = out[TOTAL]


@kernel
def _residual(probes: np.ndarray, q: np.ndarray) -> float:
    """What the last two Legendre terms of q·probe would add to the integral, if the poles were wide."""
    tail, spread = 0.0, 0.0
    for probe in probes:
        values = probe * q
        tail = max(tail, abs(_dot(_TO_SERIES[-1], values)) + abs(_dot(_TO_SERIES[-2], values)))
    for i in range(SIZE):
        spread += WEIGHTS[i] / max(magnitude(q[max(i - 1, 0)]), magnitude(q[i]), magnitude(q[min(i + 1, SIZE - 1)]))
    return tail * spread


@kernel
def integrate_panels(samples: Samples, fits: np.ndarray, negligible: float, out: np.ndarray) -> None:
    """Fill out (P, fits, 6): the five integrals over t from -1 to 1, and the error that the fit itself shows.

    fits: (count, 2), the number of poles of each fit and the number of Legendre terms that it makes vanish.
    negligible: if the first fit changes Gauss's sums by less than this share of the power, it stands for all.
    """
    probes, plain, at_nodes = np.empty((3, SIZE), np.complex128), np.empty(2), np.empty(SIZE, np.complex128)
    q, roots = np.empty(SIZE, np.complex128), np.empty(SIZE, np.complex128)
    channels, dipoles = samples.waves.amplitudes.shape[2:]
    amplitudes = np.empty((channels, 3 * dipoles, SIZE), np.complex128)
    room = Radiation(amplitudes, np.empty((channels, SIZE)), np.empty(channels, np.int64))
    for panel in range(out.shape[0]):
        radiation = _open_channels(samples, panel, room)
        _fill_probes(samples.green[panel], radiation, probes, plain)
        green = _dot(WEIGHTS, samples.green[panel])
        for fit in range(fits.shape[0]):
            count, result = fits[fit, 0], out[panel, fit]
            _denominator(probes, fits[fit, 1], q[: count + 1])
            _roots(q[: count + 1], roots[:count])
            for i in range(SIZE):
                at_nodes[i] = _product(NODES[i] + 0.0j, roots[:count], -1)
            result[REACTIVE], result[TOTAL], result[UP], result[DOWN] = green.real, green.imag, plain[0], plain[1]
            result[GUIDED], result[ERROR] = 0.0, _residual(probes, at_nodes)
            _add_poles(samples, panel, radiation, roots[:count], at_nodes, result)
            change = abs(result[TOTAL] - green.imag) + abs(result[UP] - plain[0]) + abs(result[DOWN] - plain[1])
            if fit == 0 and change + abs(result[REACTIVE] - green.real) + result[ERROR] < negligible * green.imag:
                for other in range(1, fits.shape[0]):
                    for i in range(result.size):
                        out[panel, other, i] = result[i]
                break
