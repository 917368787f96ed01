"""A reference port in its true cladding, for a vector of points at real frequencies.

A port's waves are the tangential E in the reference medium, across and along the patch's axis: b goes out and a comes
in. The cladding returns a = Γ·b.
"""

from typing import Any

import numpy as np

from fastrwa.kernels.backend.lanes import Complex, Index, Memory, Real, in_lanes, product
from fastrwa.kernels.surrogate.surroundings import AZIMUTH, COS, K0, KX, KY, LATTICE, MEDIA, REFERENCE, SIN

# The numbers that describe a port: its order (m, n), -1 in the cover or 1 in the substrate, and four complex shares.
ORDER, DOWNWARD, SHARES, PORT_NUMBERS = 0, 2, 3, 11
# The vectors of a port: the three entries of the symmetric Γ, its four amplitudes, and the power that it has carried.
GAMMA, AMPLITUDES, CARRIED, PORT = 0, 6, 14, 15
# The vectors that a group's ports share: the incident waves as reference waves, R and T for both, and the sectors'
# determinants.
_SOURCE, TOTALS, DETERMINANTS, SHARED = 0, 8, 12, 16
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
    """An order in its cladding. ε and μ are times k0. `rotation` takes a port's waves to s and p."""

    def __init__(self, lossy: bool, points: Memory, frame: Memory, numbers: Memory, side: Index) -> None:
        m, n, self.reference = numbers.number(ORDER), numbers.number(ORDER + 1), frame.number(REFERENCE)
        gx, gy = (m * points.real(LATTICE + part) + n * points.real(LATTICE + 2 + part) for part in (0, 1))
        k0, x, y = points.real(K0), points.real(KX) + gx, points.real(KY) + gy
        read: Any = points.complex if lossy else points.real
        self.eps, self.mu = (read(MEDIA + 4 * side + offset) * k0 for offset in (0, 2))
        lateral = x * x + y * y
        square = self.eps * self.mu - lateral
        self.kz = _standard_root(square if lossy else (abs(square) - _ON_THRESHOLD * lateral).if_positive(square, 0))
        has_direction, scale = lateral - _NO_DIRECTION * (gx * gx + gy * gy), 1 / lateral.sqrt()
        x = has_direction.if_positive(x * scale, points.real(AZIMUTH))
        y = has_direction.if_positive(y * scale, points.real(AZIMUTH + 1))
        self.cos, self.sin = (
            x * frame.number(COS) + y * frame.number(SIN),
            y * frame.number(COS) - x * frame.number(SIN),
        )
        self.rotation = np.array([[self.cos, -self.sin], [self.sin, self.cos]])
        self.for_s, self.for_p = self.kz + self.mu * self.reference, self.kz * self.reference + self.eps
        both = (self.for_s * self.for_p).reciprocal()
        self._over_s, self._over_p = self.for_p * both, self.for_s * both
        self._downward = numbers.number(DOWNWARD)

    def reflections(self) -> tuple[Complex, Complex]:
        """Γ for s and for p: Fresnel's formulas."""
        return self._over_s * (self.mu * (2 * self.reference)) - 1, 1 - self._over_p * (2 * self.eps)

    def weights(self) -> np.ndarray:
        """(2, 1): from the s and p parts of b to the amplitudes whose squared moduli are powers."""
        twice = 2 * self.reference
        of_s, of_p = _flux_root(self.kz, self.mu) * twice, _flux_root(self.kz, self.eps) * (twice * self._downward)
        return np.array([[self._over_s * of_s], [self._over_p * of_p]])

    def squared_weights(self) -> tuple[Real, Real]:
        """Their squared moduli, without loss and without a root."""
        of_s, of_p = self.for_s.power(), self.for_p.power()
        flux = self.kz.real * (4 * self.reference * self.reference) * (1 / (of_s * of_p))
        return abs(flux * self.mu) * of_p, abs(flux * self.eps) * of_s


def _reflection(lossy: bool) -> Any:
    def formula(points: Memory, frame: Memory, numbers: Memory, side: Index, ports: Memory, port: Index) -> None:
        wave = _Wave(lossy, points, frame, numbers, side)
        s, p = wave.reflections()
        across, turned = (p - s) * (wave.cos * wave.sin), (p - s) * (wave.sin * wave.sin)
        ports.put(port + GAMMA, s + turned, across, p - turned)

    return in_lanes(formula)


reflect_lossy, reflect_lossless = _reflection(True), _reflection(False)


def _outgoing(matrix: Memory, entries: tuple[Index, ...], numbers: Memory, source: np.ndarray) -> np.ndarray:
    """(2, 2): a port's b for both incident waves, from the four entries of the closed matrix that it takes."""
    shares = (Complex(numbers.number(SHARES + 2 * i), numbers.number(SHARES + 2 * i + 1)) for i in range(4))
    response = np.array([matrix.complex(2 * entry) * share for entry, share in zip(entries, shares, strict=True)])
    return product(response.reshape(2, 2), source)


def _emission(kind: str) -> Any:
    """kind: "specular", which comes first and sends the incident waves in; "lossy"; "lossless"; or "power"."""

    def formula(points: Memory, frame: Memory, numbers: Memory, side: Index, *rest: Any) -> None:
        ports, port, far, shared, jones, matrix, *entries = rest
        wave, direct = _Wave(kind == "lossy", points, frame, numbers, side), None
        if kind == "specular":
            incident = np.array([Complex(jones.number(2 * i), jones.number(2 * i + 1)) for i in range(4)]).reshape(2, 2)
            (s, p), over_reference = wave.reflections(), 1 / wave.reference
            feed, direct = wave.weights() * [[over_reference], [-over_reference]], np.array([[-s], [p]]) * incident
            shared.put(_SOURCE, wave.rotation.T @ (feed * incident), *[0 * over_reference] * 4)
        waves = wave.rotation @ _outgoing(matrix, tuple(entries), numbers, shared.block(_SOURCE))
        if kind == "power":
            of_s, of_p = wave.squared_weights()
            first, second = (of_s * s.power() + of_p * p.power() for s, p in waves.T)
        else:
            amplitudes = wave.weights() * waves if direct is None else wave.weights() * waves + direct
            ports.put(port + AMPLITUDES, amplitudes)
            first, second = (s.power() + p.power() for s, p in amplitudes.T)
        total = TOTALS + 2 * far
        shared.put(total, shared.real(total) + first, shared.real(total + 1) + second)
        ports.put(port + CARRIED, ports.real(port + CARRIED) + first + second)

    return in_lanes(formula)


emit_specular, emit_lossy, emit_lossless, emit_power = map(_emission, ("specular", "lossy", "lossless", "power"))
