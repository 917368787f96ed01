"""A dense spectrum from the zone integrals at some of its energies.

The reactive power takes part. Its wings fall only as 1/distance, so they betray a line between two of those energies.
"""

from collections.abc import Callable

import numpy as np

from fastrwa.analysis.emission.integral import LEAST_RATE, SLACK
from fastrwa.kernels.surrogate.panels import ERROR, TOTAL

# At least every so many energies is integrated, and a band that would then have fewer than the second is done in full.
_STRIDE, _FEWEST = 6, 6
# At a kink, the error of a cubic is about this many times its difference from a quartic.
_SAFETY = 6.0


def _through(x: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(X, components): Lagrange's polynomials through nodes (X, n) and values (X, n, components)."""
    others = ~np.eye(nodes.shape[1], dtype=bool)
    above = np.where(others, (x[:, None] - nodes)[:, None], 1).prod(axis=2)
    below = np.where(others, nodes[:, :, None] - nodes[:, None], 1).prod(axis=2)
    return ((above / below)[..., None] * values).sum(axis=1)


def first_energies(count: int) -> np.ndarray:
    """The positions in a band that are integrated in any case."""
    stride = min(_STRIDE, max(count // _FEWEST, 1))
    return np.linspace(0, count - 1, -(-(count - 1) // stride) + 1).round().astype(int)


def along_band(k0: np.ndarray, integrate: Callable[[np.ndarray], np.ndarray], tol: float) -> np.ndarray:
    """(F, 6): the five integrals and their error at rising k0 (F,), between which the materials are smooth.

    integrate: gives them at some positions in k0. tol: the relative error that interpolation may add.
    """
    sums, wanted = np.full((len(k0), ERROR + 1), np.nan), first_energies(len(k0))
    while True:
        sums[wanted] = integrate(wanted)
        known, missing = np.flatnonzero(np.isfinite(sums[:, 0])), np.flatnonzero(np.isnan(sums[:, 0]))
        if not len(missing):
            return sums
        after = np.searchsorted(known, missing)
        windows = (
            known[np.clip(after - before, 0, len(known) - size)[:, None] + np.arange(size)]
            for before, size in ((2, 4), (2, 5), (3, 5))
        )
        cubic, *quartics = (_through(k0[missing], k0[window], sums[window, :ERROR]) for window in windows)
        error = _SAFETY * (np.abs(quartics - cubic) / SLACK).max(axis=(0, 2))
        rough = np.unique(after[error > tol * np.maximum(cubic[:, TOTAL], LEAST_RATE)])
        if not len(rough):
            inherited = np.interp(k0[missing], k0[known], sums[known, ERROR])
            sums[missing] = np.column_stack([cubic, np.hypot(error, inherited)])
            return sums
        wanted = (known[rough - 1] + known[rough]) // 2
