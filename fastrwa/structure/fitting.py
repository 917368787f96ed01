"""A passive, analytic surrogate for a table.

Lorentz oscillators of positive weight are causal and passive at every frequency, whatever the data, so
the fit is non-negative least squares over a fixed family of them. Poles of a structure crowd around each
pole of eps, so of the families that fit about equally well, the one farthest from the window is taken.
"""

import functools
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.errors import AccuracyWarning
from fastrwa.structure.dispersion import Dispersion, Fit, Oscillators, Samples, Table
from fastrwa.structure.units import HBAR_C

# Measured optical constants are seldom better than this (rms); a closer fit follows their noise.
_GOOD_ENOUGH = 3e-4
# The price of a weight, against a misfit of 1. It keeps large terms from cancelling one another.
_WEIGHT_PRICE = 1e-6
# A smoother family is preferred unless a sharper one lowers the misfit by more than this factor.
_WORTH_SHARPER = 1.5
# The sharpest family has poles this many widths of the window away from it.
_LEAST_CLEARANCE = 1 / 64
# A single frequency still needs a slope: the window is at least this fraction of its energy wide.
_LEAST_WIDTH = 1e-3
# Loss below this fraction of |eps| no longer raises the weight of the imaginary part.
_LEAST_LOSS = 1e-4
# Published tables of one metal differ by about this much; a fit that is worse stands for another material.
POOR_FIT = 0.05
_EVEN_SAMPLES = 161
_MOST_FITTED_ROWS = 300


def _energies(table: Dispersion, low: float, high: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Energies to fit, and the table's own rows in the window, at which its corners lie."""
    if isinstance(table, Table):
        rows = np.concatenate([part.wavelength for part in (table.n, table.k) if isinstance(part, Samples)])
        rows = np.unique(2 * np.pi * HBAR_C / rows)
    else:  # a function, which may be sampled anywhere
        rows = np.linspace(low, high, _EVEN_SAMPLES)
    rows = rows[(rows > low) & (rows < high)]
    return np.union1d(np.linspace(low, high, _EVEN_SAMPLES), rows[:: len(rows) // _MOST_FITTED_ROWS + 1]), rows


def _family(low: float, high: float, clearance: float, *, lossy: bool) -> NDArray[np.float64]:
    """(resonance, damping) of oscillators whose poles are about `clearance` or more from the window."""
    steps = clearance * 2 ** np.arange(0, np.log2(max(30 * high / clearance, 8)), 0.25)
    outside = np.concatenate([[0.0], high + steps, (low - steps)[steps < low]])
    members = [(resonance, 0.0) for resonance in outside]
    if lossy:
        members += [(0.0, damping) for damping in low * 2.0 ** np.arange(-6, 6)]
        for depth in steps[::4]:
            members += [(np.hypot(energy, depth), 2 * depth) for energy in outside[1::2]]
            along = np.arange(max(low - 2 * depth, 0), high + 2 * depth, depth / 2)
            members += [(np.hypot(energy, depth), 2 * depth) for energy in along]
    return np.array(members)


def _fit_family(energy: NDArray[Any], eps: NDArray[Any], family: NDArray[Any]) -> tuple[Oscillators, float]:
    from scipy.optimize import nnls

    scale = np.maximum(abs(eps), 1)
    # The imaginary part sets linewidths, so it counts for more where it is small.
    loss_scale = np.sqrt(scale * (abs(eps.imag) + _LEAST_LOSS * scale))

    def weighted(values: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([values.real / scale, values.imag / loss_scale], axis=-1)

    responses = 1 / (family[:, :1] ** 2 - energy * (energy + 1j * family[:, 1:]))
    columns, target, constant = weighted(responses), weighted(eps), weighted(np.ones_like(eps))
    # The background may have either sign, so it is projected out of the constrained problem.
    dual = constant / (constant @ constant)
    varying = columns - np.outer(columns @ dual, constant)
    norms = np.linalg.norm(columns, axis=1)
    matrix = np.vstack([varying.T / norms, np.full(len(norms), _WEIGHT_PRICE)])
    solution, misfit = nnls(matrix, np.append(target - (target @ dual) * constant, 0), maxiter=100 * len(norms))
    weights = solution / norms
    terms = np.column_stack([weights, family])[weights > 0]
    return Oscillators((target - weights @ columns) @ dual, terms.tolist()), misfit / np.sqrt(len(energy))


@functools.lru_cache(maxsize=64)
def fit_table(table: Dispersion, k0_low: float, k0_high: float, depth: float) -> tuple[Oscillators, float]:
    """The oscillators, and their largest |eps - table| / max(|table|, 1) between the two wavenumbers.

    No pole comes within twice `depth`, the |Im k0| down to which the fit will be used.
    """
    low, high = HBAR_C * k0_low, HBAR_C * k0_high
    width = max(high - low, _LEAST_WIDTH * high)
    energy, rows = _energies(table, low, high)
    eps = table.at(energy / HBAR_C)
    # An oscillator narrower than the spacing of the rows would fit the corners of the interpolation.
    least = max(width * max(0.5 / (len(rows) + 1), _LEAST_CLEARANCE), 2 * HBAR_C * depth)
    fits = []
    for clearance in np.geomspace(max(high, least), least, 2 + int(np.log2(max(high / least, 1)))):
        fits.append(_fit_family(energy, eps, _family(low, high, clearance, lossy=eps.imag.max() > 0)))
        if fits[-1][1] < _GOOD_ENOUGH:
            break
    best = min(misfit for _, misfit in fits)
    oscillators = next(fit for fit, misfit in fits if misfit <= max(_WORTH_SHARPER * best, _GOOD_ENOUGH))
    k0 = np.union1d(np.linspace(low, high, 10 * _EVEN_SAMPLES), rows) / HBAR_C
    eps = table.at(k0)
    return oscillators, float(np.max(abs(oscillators.at(k0) - eps) / np.maximum(abs(eps), 1)))


def analytic_fit(table: Dispersion, k0: NDArray[Any], name: str, *, bounded: bool) -> Fit:
    """The fit between two wavenumbers. If they are complex, its own poles keep well clear of that depth."""
    low, high, depth = float(k0.real.min()), float(k0.real.max()), float(abs(k0.imag).max())
    oscillators, error = fit_table(table, low, high, depth)
    if error > POOR_FIT:
        warnings.warn(
            f"{name} (fit, error {error:.1e}) follows its table poorly; use a narrower range, or smoother data",
            AccuracyWarning,
            stacklevel=4,
        )
    return Fit(oscillators, (2 * np.pi / high, 2 * np.pi / low), error, bounded)
