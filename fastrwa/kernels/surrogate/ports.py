"""Ending reference ports in the true claddings, for a vector of points at real frequencies.

A port's waves are the tangential E along (y, x) in the reference medium: b goes out and a comes in.
The cladding returns a = Γ·b. Since the stack and Γ are both passive, elimination needs no pivoting.
"""

from typing import Any

import numpy as np

from fastrwa.kernels.backend.lanes import Complex, Index, Memory, Real, in_lanes, product

# The vectors that describe a group of points. MEDIA is ε and μ of the cover, then of the substrate.
K0, KX, KY, AZIMUTH, MEDIA, POINT = 0, 1, 2, 3, 5, 13
# The vectors of a port: its p direction, the weights of its s and p amplitudes, their reflections,
# then the blocks Γ, b (in the end, its amplitudes) and a, and the power that it has carried.
_COS, _SIN, _WEIGHT, _ECHO, _GAMMA, OUT, _IN, CARRIED, PORT = 0, 1, 2, 6, 10, 18, 26, 34, 35
# The vectors shared by a group's ports: two blocks for the incident waves, R and T for both waves, and the determinant.
_SOURCE, _DIRECT, TOTALS, DETERMINANT, SHARED = 0, 8, 16, 20, 22
# |k + G|² below this share of |G|² is rounding, and has no direction of its own.
_NO_DIRECTION = 1e-28
# kz² below this share of |k + G|² is rounding, whose fourth root would show in a grazing wave's amplitude.
_ON_THRESHOLD = 5e-16


def _standard_root(square: Any) -> Complex:
    """`kz.standard_root`, without branches."""
    if isinstance(square, Real):
        root = abs(square).sqrt()
        return Complex(square.if_positive(root, 0), square.if_positive(0, root))
    large = (0.5 * (square.power().sqrt() + abs(square.real))).sqrt()
    small = square.imag * (0.5 / (large + 1e-300))
    return Complex(square.real.if_positive(large, small), square.real.if_positive(small, large))


def _flux_root(kz: Complex, response: Any) -> Any:
    """response · √Re(kz/response)."""
    if isinstance(response, Real):
        return abs(kz.real * response).sqrt()
    flux = (kz * response.conjugate()).real
    return response * (flux.if_positive(flux, 0) * (1 / response.power())).sqrt()


class _Wave:
    """An order in its cladding, at a vector of points. ε and μ are times k0."""

    def __init__(self, lossy: bool, points: Memory, side: Index, gx: Real, gy: Real, reference: Real) -> None:
        k0, x, y = points.real(K0), points.real(KX) + gx, points.real(KY) + gy
        read: Any = points.complex if lossy else points.real
        self.eps, self.mu = (read(MEDIA + 4 * side + offset) * k0 for offset in (0, 2))
        lateral = x * x + y * y
        square = self.eps * self.mu - lateral
        self.kz = _standard_root(square if lossy else (abs(square) - _ON_THRESHOLD * lateral).if_positive(square, 0))
        has_direction, scale = lateral - _NO_DIRECTION * (gx * gx + gy * gy), 1 / lateral.sqrt()
        self.cos = has_direction.if_positive(x * scale, points.real(AZIMUTH))
        self.sin = has_direction.if_positive(y * scale, points.real(AZIMUTH + 1))
        self.for_s, self.for_p = self.kz + self.mu * reference, self.kz * reference + self.eps


def _description(lossy: bool, phases: bool) -> Any:
    """phases: store the weights of the amplitudes, and not only their squared moduli."""

    def formula(points: Memory, ports: Memory, port: Index, side: Index, *rest: Real) -> None:
        gx, gy, sign, reference = rest
        wave, twice = _Wave(lossy, points, side, gx, gy, reference), 2 * reference
        kz, cos, sin, both = wave.kz, wave.cos, wave.sin, (wave.for_s * wave.for_p).reciprocal()
        over_s, over_p = wave.for_p * both, wave.for_s * both
        s, p = over_s * (wave.mu * twice) - 1, 1 - over_p * (2 * wave.eps)
        across, turned = (p - s) * (cos * sin), (p - s) * (sin * sin)
        ports.put(port, cos, sin)
        ports.put(port + _GAMMA, s + turned, across, across, p - turned)
        if phases:
            weights = over_s * (_flux_root(kz, wave.mu) * twice), over_p * (_flux_root(kz, wave.eps) * (twice * sign))
            ports.put(port + _WEIGHT, *weights, s, p)
        else:
            flux = kz.real * (twice * twice)
            ports.put(port + _WEIGHT, over_s.power() * abs(flux * wave.mu), over_p.power() * abs(flux * wave.eps))

    return in_lanes(formula)


describe_lossy, describe_lossless = _description(True, True), _description(False, True)
describe_without_phases = _description(False, False)


@in_lanes
def describe_power(points: Memory, ports: Memory, port: Index, side: Index, *rest: Real) -> None:
    """As `describe_without_phases`, for a port that is not kept and so needs no Γ."""
    gx, gy, _, reference = rest
    wave = _Wave(False, points, side, gx, gy, reference)
    of_s, of_p = wave.for_s.power(), wave.for_p.power()
    flux = wave.kz.real * (4 * reference * reference) * (1 / (of_s * of_p))
    ports.put(port, wave.cos, wave.sin, abs(flux * wave.mu) * of_p, abs(flux * wave.eps) * of_s)


def _rotation(ports: Memory, port: Index) -> np.ndarray:
    """From (y, x) to (s, p)."""
    cos, sin = ports.real(port + _COS), ports.real(port + _SIN)
    return np.array([[cos, -sin], [sin, cos]])


@in_lanes
def start(ports: Memory, port: Index, jones: Memory, over_reference: Real, shared: Memory) -> None:
    """Send in two waves of unit power at `port`: the columns of `jones`."""
    waves = np.array([Complex(jones.number(2 * entry), jones.number(2 * entry + 1)) for entry in range(4)]).reshape(
        2, 2
    )
    feed = np.array(
        [[ports.complex(port + _WEIGHT) * over_reference], [ports.complex(port + _WEIGHT + 2) * -over_reference]]
    )
    echo = np.array([[-ports.complex(port + _ECHO)], [ports.complex(port + _ECHO + 2)]])
    shared.put(_SOURCE, _rotation(ports, port).T @ (feed * waves), echo * waves)
    zero = 0 * over_reference
    shared.put(TOTALS, *[zero] * 4, zero + 1, zero)


@in_lanes
def invert_denominator(matrix: Memory, denominator: Index, shared: Memory) -> None:
    shared.put(DETERMINANT, matrix.complex(denominator))
    matrix.put(denominator, matrix.complex(denominator).reciprocal())


@in_lanes
def scale(matrix: Memory, block: Index, factor: Index) -> None:
    matrix.put(block, matrix.block(block) * np.array([matrix.complex(factor)]))


@in_lanes
def pivot(matrix: Memory, block: Index, ports: Memory, port: Index, shared: Memory) -> None:
    """Replace a diagonal block M with H = (1 - M·Γ)⁻¹, and leave Γ·H in the port."""
    gamma = ports.block(port + _GAMMA)
    (a, b), (c, d) = product(matrix.block(block), gamma)
    determinant = (1 - a) * (1 - d) - b * c
    inverse = np.array([[1 - d, b], [c, 1 - a]]) * np.array([determinant.reciprocal()])
    matrix.put(block, inverse)
    ports.put(port + _IN, product(ports.block(port + _GAMMA), inverse))
    shared.put(DETERMINANT, shared.complex(DETERMINANT) * determinant)


@in_lanes
def pass_through(matrix: Memory, block: Index, ports: Memory, port: Index) -> None:
    """Multiply a block below the pivot by Γ·H."""
    matrix.put(block, product(matrix.block(block), ports.block(port + _IN)))


@in_lanes
def add_product(matrix: Memory, block: Index, left: Index, right: Index) -> None:
    matrix.put(block, product(matrix.block(left), matrix.block(right), matrix.block(block)))


@in_lanes
def feed(matrix: Memory, block: Index, ports: Memory, port: Index, shared: Memory) -> None:
    """Begin a port's b with what the incident waves give."""
    ports.put(port + OUT, product(matrix.block(block), shared.block(_SOURCE)))


@in_lanes
def add_returned(matrix: Memory, block: Index, ports: Memory, port: Index, other: Index) -> None:
    """Add to a port's b what the a of another gives."""
    ports.put(port + OUT, product(matrix.block(block), ports.block(other + _IN), ports.block(port + OUT)))


@in_lanes
def resolve(matrix: Memory, block: Index, ports: Memory, port: Index) -> None:
    """Turn the b that the later ports give into the whole b, and its a."""
    ports.put(port + _IN, product(ports.block(port + _IN), ports.block(port + OUT)))
    ports.put(port + OUT, product(matrix.block(block), ports.block(port + OUT)))


def _add_power(ports: Memory, port: Index, far: Index, shared: Memory, first: Real, second: Real) -> None:
    total = TOTALS + 2 * far
    shared.put(total, shared.real(total) + first, shared.real(total + 1) + second)
    ports.put(port + CARRIED, ports.real(port + CARRIED) + first + second)


def _emission(specular: bool) -> Any:
    def formula(ports: Memory, port: Index, far: Index, shared: Memory) -> None:
        weights = np.array([[ports.complex(port + _WEIGHT)], [ports.complex(port + _WEIGHT + 2)]])
        amplitudes = weights * (_rotation(ports, port) @ ports.block(port + OUT))
        if specular:
            amplitudes = amplitudes + shared.block(_DIRECT)
        ports.put(port + OUT, amplitudes)
        _add_power(ports, port, far, shared, *(s.power() + p.power() for s, p in amplitudes.T))

    return in_lanes(formula)


emit, emit_specular = _emission(False), _emission(True)


@in_lanes
def emit_power(ports: Memory, port: Index, far: Index, shared: Memory) -> None:
    """For a port that was described without phases."""
    of_s, of_p = ports.real(port + _WEIGHT), ports.real(port + _WEIGHT + 1)
    waves = _rotation(ports, port) @ ports.block(port + OUT)
    _add_power(ports, port, far, shared, *(of_s * s.power() + of_p * p.power() for s, p in waves.T))
