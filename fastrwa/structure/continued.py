"""A table at complex frequencies, which is what gives a structure with tabulated materials its poles.

A line at ω with half-width γ feels the table only within a few γ of ω. So the value at ω - iγ is that of the cubic
which fits the table best between ω - 2γ and ω + 2γ. On the real axis this is the table itself, and between two rows
it is the analytic continuation of their interpolation. It depends on no window.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from fastrwa.structure.dispersion import Dispersion, Fit
from fastrwa.structure.fitting import fit_table
from fastrwa.structure.stack import Stack

# A cubic over two half-widths on either side follows a Drude metal to about 1e-4 at Q = 10. It amplifies a table's
# noise little, since it is evaluated within half that range of the real axis.
_DEGREE, _HALF_WIDTHS = 3, 2.0
_NODES, _WEIGHTS = legendre.leggauss(32)
_TO_COEFFICIENTS = legendre.legvander(_NODES, _DEGREE) * _WEIGHTS[:, None] * (np.arange(_DEGREE + 1) + 0.5)
# A search is slow around the poles of a smooth fit, so it takes the first that is clear of these shares of its depth,
# unless that one is both this many times worse than the best and less than fair.
_DEPTH_SHARES, _WORSE, _FAIR = (1.5, 0.75, 0.35, 0.1), 1.5, 0.02
# A search goes below its window by up to this share of k0, for the error of a fair fit.
_FURTHER = 0.02


@dataclass(frozen=True)
class Continued(Fit):
    """The values of `table`, continued locally. The fields of Fit tell of the smooth fit by which poles were located.

    Beyond the table's ends, where a search steps on its way, it keeps the values that it has there.
    """

    table: Dispersion

    @property
    def is_analytic(self) -> bool:
        return False

    def at(self, k0: NDArray[Any]) -> NDArray[Any]:
        shortest, longest = self.table.limits or (0.0, np.inf)
        low, high = 2 * np.pi / longest, 2 * np.pi / shortest if shortest else np.inf
        real = np.clip(k0.real, low, high)
        if not np.any(k0.imag):
            return self.table.at(real)
        half = np.minimum(_HALF_WIDTHS * np.abs(k0.imag), np.minimum(real, high - low) / 2)
        centre = np.clip(real, low + half, high - half)
        coefficients = self.table.at(centre[..., None] + half[..., None] * _NODES) @ _TO_COEFFICIENTS
        x = (real - centre + 1j * k0.imag) / np.where(half > 0, half, 1.0)
        continued = legendre.legval(x, np.moveaxis(coefficients, -1, 0), tensor=False)
        return np.where(half > 0, continued, self.table.at(real))


def with_tables(stack: Stack) -> Stack:
    """The stack from which `with_continued_tables` made this one, or else itself."""
    tables = {leaf: leaf.table for leaf in stack.dispersions if isinstance(leaf, Continued)}
    return stack.replacing(tables) if tables else stack  # type: ignore[arg-type]


def with_smooth_fits(stack: Stack) -> Stack:
    """The analytic stack that is nearest to one from `with_continued_tables`."""
    leaves = (leaf for leaf in stack.dispersions if isinstance(leaf, Continued))
    return stack.replacing({leaf: Fit(leaf.oscillators, leaf.wavelength_range, leaf.error, False) for leaf in leaves})


def with_continued_tables(stack: Stack, k0_range: tuple[float, float], depth: float = 0.0) -> Stack:
    """The stack with values at complex frequencies.

    k0_range: that of the smooth fits. depth: the |Im k0| that their own poles should stay below, if the table allows.
    """
    (low, high), continued = k0_range, dict[Dispersion, Dispersion]()
    for table in (leaf for leaf in stack.dispersions if not leaf.is_analytic):
        sharpest = fit_table(table, low, high, 0.0)
        fits = (fit_table(table, low, high, share * (depth + _FURTHER * high)) for share in _DEPTH_SHARES)
        oscillators, error = next((fit for fit in fits if fit[1] <= max(_WORSE * sharpest[1], _FAIR)), sharpest)
        continued[table] = Continued(oscillators, (2 * np.pi / high, 2 * np.pi / low), error, False, table)
    return stack.replacing(continued) if continued else stack


def has_poles_of(stack: Stack, reported: Stack, k0_range: tuple[float, float]) -> bool:
    """Whether poles that report a stack were found for this one. In files of format 1 they report its smooth fit."""
    if with_tables(stack) == with_tables(reported):
        return True
    return reported.is_analytic and stack.analytic(k0_range) == reported
