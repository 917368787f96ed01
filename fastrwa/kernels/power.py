"""Sums of squared amplitudes, without temporary arrays."""

import numpy as np

from fastrwa.kernels.compile import kernel

_BLOCK = 2048  # points whose sums stay in the first-level cache


@kernel
def sum_power(amplitudes: np.ndarray, first: int, stop: int, s: complex, p: complex, out: np.ndarray) -> None:
    """out += Σ |s·amplitudes[0, row] + p·amplitudes[1, row]|² over the rows first to stop, for a unit (s, p)."""
    for start in range(0, out.size, _BLOCK):
        total = out[start : start + _BLOCK]
        for row in range(first, stop):
            of_s, of_p = amplitudes[0, row, start:], amplitudes[1, row, start:]
            if s == 0.0 or p == 0.0:
                values = of_s if p == 0.0 else of_p
                for i in range(total.size):
                    total[i] += values[i].real * values[i].real + values[i].imag * values[i].imag
            else:
                for i in range(total.size):
                    value = s * of_s[i] + p * of_p[i]
                    total[i] += value.real * value.real + value.imag * value.imag
