"""Sums of squared amplitudes, without temporary arrays."""

import numpy as np

from fastrwa.kernels.backend.compile import kernel

_BLOCK = 2048  # points whose sums stay in the first-level cache


@kernel
def sum_power(from_s: np.ndarray, from_p: np.ndarray, s: complex, p: complex, out: np.ndarray) -> None:
    """out += Σ |s·from_s[row] + p·from_p[row]|², for a unit (s, p)."""
    for start in range(0, out.size, _BLOCK):
        total = out[start : start + _BLOCK]
        for row in range(len(from_s)):
            of_s, of_p = from_s[row, start:], from_p[row, start:]
            if s == 0.0 or p == 0.0:
                values = of_s if p == 0.0 else of_p
                for i in range(total.size):
                    total[i] += values[i].real * values[i].real + values[i].imag * values[i].imag
            else:
                for i in range(total.size):
                    value = s * of_s[i] + p * of_p[i]
                    total[i] += value.real * value.real + value.imag * value.imag
