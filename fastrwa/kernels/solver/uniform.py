"""Uniform layers: a 2×2 transfer matrix of (e, u) for each channel.

A transfer is stored as five numbers (a, b, c, d, s), meaning exp(s)·[[a, b], [c, d]] from the upper
face to the lower. Its determinant is 1. The factor keeps a thick evanescent layer finite.
"""

import cmath
import math

import numpy as np

from fastrwa.kernels.backend.compile import routine, step
from fastrwa.kernels.backend.scalars import magnitude


@step
def cosine_and_sine(square: complex, depth: complex) -> tuple[complex, complex, float]:
    """cos(depth·√square) and sin(depth·√square)/√square, both divided by exp(s), and s."""
    phase = depth * cmath.sqrt(square)
    if phase.imag < 0.0:
        phase = -phase
    odd = -0.5 * math.expm1(-2.0 * phase.imag)
    cos, sin = math.cos(phase.real), math.sin(phase.real)
    sine = depth * complex(sin * (1.0 - odd), cos * odd) / phase if phase != 0.0 else depth
    return complex(cos * (1.0 - odd), -sin * odd), sine, phase.imag


@step
def _layer_transfer(
    eps: complex, mu: complex, depth: complex, lateral: np.ndarray, p_count: int, out: np.ndarray
) -> None:
    for channel in range(lateral.size):
        square = eps * mu - lateral[channel] * lateral[channel]
        cosine, sine, exponent = cosine_and_sine(square, depth)
        p, q = (square / eps, eps) if channel < p_count else (mu, square / mu)
        out[channel, 0], out[channel, 1] = cosine, -p * sine
        out[channel, 2], out[channel, 3] = q * sine, cosine
        out[channel, 4] = exponent


@routine
def fill_transfers(
    media: np.ndarray,
    depths: np.ndarray,
    products: np.ndarray,
    lateral: np.ndarray,
    p_count: int,
    out: np.ndarray,
) -> None:
    """Fill out (1 + layers + products, n, 5): the identity, each layer, then each product.

    media: (layers, 2), ε and μ. depths: k0 times each thickness. products: (count, 2), the upper and
    the lower of two earlier transfers. lateral: |k + G|/k0 of each channel.
    """
    for channel in range(lateral.size):
        for entry in range(5):
            out[0, channel, entry] = 1.0 if entry == 0 or entry == 3 else 0.0
    for layer in range(depths.size):
        _layer_transfer(media[layer, 0], media[layer, 1], depths[layer], lateral, p_count, out[1 + layer])
    for i in range(products.shape[0]):
        upper, lower, both = out[products[i, 0]], out[products[i, 1]], out[1 + depths.size + i]
        for j in range(lateral.size):
            a = lower[j, 0] * upper[j, 0] + lower[j, 1] * upper[j, 2]
            b = lower[j, 0] * upper[j, 1] + lower[j, 1] * upper[j, 3]
            c = lower[j, 2] * upper[j, 0] + lower[j, 3] * upper[j, 2]
            d = lower[j, 2] * upper[j, 1] + lower[j, 3] * upper[j, 3]
            size, scale, exponent = magnitude(a) + magnitude(b) + magnitude(c) + magnitude(d), 1.0, 0.0
            if size > 1e20 or size < 1e-20:
                scale, exponent = 1.0 / size, math.log(size)
            both[j, 0], both[j, 1], both[j, 2], both[j, 3] = a * scale, b * scale, c * scale, d * scale
            both[j, 4] = lower[j, 4] + upper[j, 4] + exponent


@routine
def gap_equations(transfer: np.ndarray, out: np.ndarray) -> complex:
    """Two equations a channel that tie the fields above a gap to those below, with no large entry.

    out: (2 equations, 2 faces, (e, u), n). One row comes from the transfer and one from its inverse,
    each divided by the largest entry. Returns the logarithm of the determinant that this removed.
    """
    logarithm = 0.0j
    for channel in range(transfer.shape[0]):
        t, pivot = transfer[channel], 0
        for entry in range(1, 4):
            if magnitude(t[entry]) > magnitude(t[pivot]):
                pivot = entry
        i, j = pivot // 2, pivot % 2
        inverse = 1.0 / t[pivot]
        small = math.exp(-t[4].real) * inverse
        out[0, 0, j, channel], out[0, 0, 1 - j, channel] = 1.0, t[2 * i + 1 - j] * inverse
        out[0, 1, i, channel], out[0, 1, 1 - i, channel] = -small, 0.0
        out[1, 0, j, channel], out[1, 0, 1 - j, channel] = 0.0, small if i == j else -small
        out[1, 1, i, channel], out[1, 1, 1 - i, channel] = t[2 * (1 - i) + j] * inverse, -1.0
        logarithm += t[4] + cmath.log(t[pivot] if i == 0 else -t[pivot])
    return logarithm
