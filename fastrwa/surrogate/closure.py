"""Putting the true claddings back on reference ports, on any sheet.

A cladding wave with amplitudes A in and B out is, in the reference medium, the waves

    b = α·B + β·A·ν   (out),   a = β·B + α·A·ν   (in),

with ν = 1 for s and -1 for p. Since b = S̃·a, the true matrix is (α - S̃·β)⁻¹ (S̃·α - β)·ν.
Both α and β are linear in k_z.
"""

import numpy as np

from fastrwa.fmm.ports import Ports, turn_frames
from fastrwa.results.setup import Setup


def directions(setup: Setup, ports: Ports, k: np.ndarray) -> np.ndarray:
    """(P, ports): exp(i·angle) of each port's lateral wavevector, for k (P, 2) or (2,)."""
    lateral = (np.reshape(k, (-1, 1, 2)) + setup.vectors[ports.harmonic]) @ [1, 1j]
    return np.exp(1j * np.angle(lateral + 0.0))


def in_wave_frames(matrices: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Cartesian matrices (P, rows, columns) along each port's s and p."""
    turned = matrices.copy()
    turn_frames(turned, turn)
    return turned


def in_cartesian_frames(waves: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Reference waves (2·ports, columns) along (y, x), from those along (s, p)."""
    s, p, cos, sin = waves[0::2], waves[1::2], turn.real[:, None], turn.imag[:, None]
    return np.stack([cos * s + sin * p, cos * p - sin * s], axis=1).reshape(waves.shape)


def wave_weights(setup: Setup, ports: Ports, k0: np.ndarray, kz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """α and β (P, 2·inputs) of the reference ports, for their kz (P, inputs)."""
    side, reference = ports.side[: ports.inputs], ports.reference[0]
    eps, mu = setup.claddings(k0)[:, side].swapaxes(1, 2)
    ratio, sign = kz / k0[:, None], 2 * side - 1
    alpha, beta = np.empty((2, len(k0), 2 * ports.inputs), dtype=complex)
    alpha[:, 0::2], beta[:, 0::2] = s_weights(ratio / mu, reference)
    alpha[:, 1::2], beta[:, 1::2] = (sign * weight for weight in p_weights(ratio / eps, reference))
    return alpha, beta


def s_weights(admittance: np.ndarray, reference: float) -> tuple[np.ndarray, np.ndarray]:
    """α and β of s waves with the admittance kz/(k0·μ)."""
    half = admittance * (0.5 / reference)
    return 0.5 + half, 0.5 - half


def p_weights(admittance: np.ndarray, reference: float) -> tuple[np.ndarray, np.ndarray]:
    """α and β of the substrate's p waves with the admittance kz/(k0·ε). The cover's have the other sign."""
    half = 0.5 * admittance
    return half + 0.5 / reference, half - 0.5 / reference


def denominator(matrices: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """α - S̃·β, which is singular at a pole. The matrices are in wave frames."""
    size = alpha.shape[1]
    result = matrices[:, :size, :size] * -beta[:, None, :]
    result.reshape(len(result), -1)[:, :: size + 1] += alpha
    return result


def numerator(matrices: np.ndarray, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """(S̃·α - β)·ν."""
    return denominator(matrices, beta, alpha) * np.tile([-1, 1], alpha.shape[1] // 2)


def log_determinant(matrices: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        sign, size = np.linalg.slogdet(matrices)
    return size + 1j * np.angle(sign)
