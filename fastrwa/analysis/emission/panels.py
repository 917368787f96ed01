"""Gauss quadrature corrected for the poles near each panel, which may lie on the axis itself.

The samples of a panel give a denominator q that makes q·g a polynomial of low degree. Each root z of q
adds its residue times the rule's error for 1/(t - z), so a line of any width costs the same.

Im g is a power and cannot be negative. That tells on which side a pole on the axis is passed, with no
loss added and no group velocity needed.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

NODES, WEIGHTS = legendre.leggauss(16)
REACTIVE, TOTAL, UP, DOWN, GUIDED = range(5)
_TO_SERIES = np.linalg.inv(legendre.legvander(NODES, len(NODES) - 1))
# (poles, series coefficients made to vanish) of the fit that is used, and of the one that checks it.
_FITS = ((5, 7), (4, 6))
# Outside this Bernstein ellipse the plain rule is exact to 1e-13.
_FELT = 2.5
# Distances from the axis, in half panels. Rounding decides the side of a pole within the first.
_ON_AXIS, _LEAST_WIDTH = 1e-7, 1e-11
# Where nothing can radiate or absorb, a pole within this is a guided mode that the samples' error has moved.
_GUIDED_WIDTH = 1e-3
# Within these, the width is less well known than the power under the line: without loss, and with it.
_NARROW, _NARROW_LOSSY = 1e-2, 1e-4
# A mode whose amplitude leaks by less than this per radian of vacuum phase counts as guided.
_TRAPPED = 1e-8
_GOLDEN = (1 + np.sqrt(5)) / 2


class Samples(NamedTuple):
    """The integrands at the nodes of P panels, with C channels in the claddings."""

    green: np.ndarray  # (P, nodes), whose imaginary part is the power
    amplitudes: np.ndarray  # (P, nodes, C, X), analytic
    flux: np.ndarray  # (P, nodes, C), the power of a unit amplitude; zero where the channel is closed
    side: np.ndarray  # (C,)
    lossless: np.ndarray  # (P,)
    stride: np.ndarray  # (P, nodes), dK/dt along the line


def _probes(samples: Samples) -> np.ndarray:
    """(P, nodes, 3): g and, on the same scale, one generic mixture of the amplitudes on each side."""
    _, _, channels, entries = samples.amplitudes.shape
    mixture = np.exp(2j * np.pi * _GOLDEN * np.arange(channels * entries) ** 2).reshape(channels, entries)
    mixed = np.einsum("pncx,cx->pnc", samples.amplitudes, mixture) * np.sqrt(samples.flux.mean(axis=1))[:, None]
    sides = mixed @ (samples.side[:, None] == [0, 1])
    return np.concatenate([samples.green[..., None], sides * np.median(abs(sides), axis=1)[:, None]], axis=2)


def _denominator(probes: np.ndarray, count: int, vanishing: int) -> tuple[np.ndarray, np.ndarray]:
    """The roots (P, count) of the best denominator, and the error that it leaves (P,)."""
    powers = NODES[:, None] ** np.arange(count + 1)
    tails = (_TO_SERIES[-vanishing:].T[:, :, None] * powers[:, None]).reshape(len(NODES), -1)
    rows = (probes.swapaxes(1, 2) @ tails).reshape(len(probes), -1, count + 1)
    rows /= abs(probes).max(axis=(1, 2))[:, None, None] + 1e-300
    # Of the denominators that fit to rounding, this prefers one with distant and distinct roots.
    preference = 1e-15 * (np.eye(count + 1)[1:] - 1e-3 * np.eye(count + 1)[0])
    rows = np.concatenate([rows, np.broadcast_to(preference, (len(rows), *preference.shape))], axis=1)
    q = np.linalg.svd(rows, full_matrices=False)[2][:, -1].conj()
    companion = np.zeros((len(q), count, count), dtype=complex)
    companion[:, 0], companion[:, 1:, :-1] = -q[:, -2::-1] / (q[:, -1:] + 1e-30), np.eye(count - 1)
    size = abs(q @ powers.T)
    envelope = np.maximum(size, np.maximum(np.c_[size[:, 1:], size[:, -1]], np.c_[size[:, 0], size[:, :-1]]))
    residual = abs(_TO_SERIES[-2:] @ (probes * (q @ powers.T)[..., None])).sum(axis=1).max(axis=1)
    return np.linalg.eigvals(companion), residual * ((1 / envelope) @ WEIGHTS)


class _Rational:
    """Interpolation with the poles `roots` (P, count). Those too far away to matter have `felt` false."""

    def __init__(self, roots: np.ndarray) -> None:
        roots = roots.real + 1j * np.copysign(np.maximum(abs(roots.imag), _LEAST_WIDTH), roots.imag)
        self.felt = abs(roots - 1) + abs(roots + 1) < _FELT + 1 / _FELT
        self.poles, self._roots = np.where(self.felt, roots, 1j), roots
        self._at_nodes = (NODES[:, None] - roots[:, None]).prod(axis=2)

    @staticmethod
    def polynomial(points: np.ndarray) -> np.ndarray:
        """(P, count, nodes): the weights that give a smooth function's values at `points`."""
        return legendre.legvander(points, len(NODES) - 1) @ _TO_SERIES

    def weights(self, points: np.ndarray, residue: bool = False) -> np.ndarray:
        """As `polynomial`, for a function with these poles; or the weights of its residue at each."""
        gaps = points[:, :, None] - self._roots[:, None]
        if residue:
            gaps[:, np.eye(gaps.shape[1], dtype=bool)] = 1
        product = gaps.prod(axis=2)
        scale = np.divide(1, product, out=np.zeros_like(product), where=self.felt & (product != 0))
        return self.polynomial(points) * scale[..., None] * self._at_nodes[:, None]


def _integrate(samples: Samples, roots: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """(P, 5), given the plain rule's radiated powers (P, 2)."""
    fit, green = _Rational(roots), samples.green[..., None]
    z, of_residue = fit.poles, fit.weights(fit.poles, residue=True)
    width, inside = abs(z.imag), fit.felt & (abs(z.real) < 1)
    closed = samples.lossless & ~samples.flux.any(axis=(1, 2))
    exact, rule = np.log((z - 1) / (z + 1)), (1 / (NODES - z[..., None])) @ WEIGHTS

    residue = (of_residue @ green)[..., 0]
    dips = (fit.weights(z.real + 0j) @ green)[..., 0].imag < -abs(residue.real) / (4 * width)
    unsure = width < np.where(closed, _GUIDED_WIDTH, _ON_AXIS)[:, None]
    passed = np.where(inside & (residue.real * z.imag < 0) & (dips | unsure), exact.conj(), exact)
    integral = samples.green @ WEIGHTS + (residue * (passed - rule)).sum(axis=1)
    result = np.zeros((len(z), 5))
    result[:, REACTIVE], result[:, TOTAL] = integral.real, abs(integral.imag)

    # |amplitude|² has each pole and its conjugate.
    flat, shape = samples.amplitudes.reshape(len(z), len(NODES), -1), (*z.shape, *samples.amplitudes.shape[2:])
    peak, mirrored = ((weights @ flat).reshape(shape) for weights in (of_residue, fit.weights(z.conj())))
    smooth = fit.polynomial(z)
    flux, by_side = smooth @ samples.flux, samples.side[:, None] == [0, 1]
    radiated = (flux * (peak * mirrored.conj()).sum(axis=3)) @ by_side
    under, line = 2 * (radiated * exact[..., None]).real, (residue * passed).imag

    # A narrow line's power is shared out by the amplitudes' residues, which do not depend on its width.
    leaks = (abs(flux) * (peak.real**2 + peak.imag**2).sum(axis=3)) @ by_side
    lossless, leak = samples.lossless[:, None], leaks.sum(axis=2) + 1e-300
    excess = line - under.sum(axis=2)
    shared = under + np.where(lossless, excess, np.minimum(excess, 0))[..., None] * leaks / leak[..., None]
    held = abs(residue * _TRAPPED / (smooth @ samples.stride[..., None])[..., 0]) + 1e-300
    kept = (held / np.hypot(held, leak)) ** 2
    narrow = inside & (width < np.where(lossless, _NARROW, _NARROW_LOSSY))
    under = np.where(narrow[..., None], shared * (1 - kept[..., None]), under)
    result[:, UP:GUIDED] = plain + (under - 2 * (radiated * rule[..., None]).real).sum(axis=1)
    result[:, GUIDED] = np.where(closed, result[:, TOTAL], (line * kept * (narrow & lossless)).sum(axis=1))
    return result


def integrate_panels(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """The five integrals (P, 5) over t from -1 to 1, and an estimate of their error (P,)."""
    power = samples.flux * (samples.amplitudes.real**2 + samples.amplitudes.imag**2).sum(axis=3)
    plain, probes = WEIGHTS @ power @ (samples.side[:, None] == [0, 1]), _probes(samples)
    (roots, residual), (other_roots, _) = (_denominator(probes, *fit) for fit in _FITS)
    result, other = _integrate(samples, roots, plain), _integrate(samples, other_roots, plain)
    return result, np.maximum(abs(result - other).max(axis=1), 0.1 * residual)
