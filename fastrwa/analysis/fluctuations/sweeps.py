"""A long sweep of separations from a few. Summed over frequency and k, the heat is nearly a power of them."""

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.analysis.fluctuations.bodies import Placements
from fastrwa.analysis.quadrature.adaptive import Sums

# A sweep may change the phase of a round trip by this much. Beyond it, the heat has fringes.
_MOST_PHASE = 4.0
# The series starts with so many terms, and gets one more for each so many (digits of tol × e-foldings of separation).
_LEAST_TERMS, _PER_TERM = 3, 2.0
# Its last term stands for its error, or the one before it over this factor, in case the last vanishes by chance.
_DECAY = 3.0


class FewSeparations:
    """Chebyshev's points in the logarithm of the separation, for each shift. `placements` are those."""

    def __init__(self, wanted: Placements, tol: float, wavenumber: float) -> None:
        """wavenumber: the highest in the gap that carries much heat."""
        low, high = wanted.separation.min(), wanted.separation.max()
        shifts, own = np.unique(wanted.shift, axis=0, return_inverse=True)
        span = np.log(high / low)
        self._count = count = _LEAST_TERMS + int(np.ceil(-np.log10(tol) * span / _PER_TERM))
        self.is_worthwhile = 2 * count * len(shifts) <= len(own) and 2 * wavenumber * (high - low) <= _MOST_PHASE
        if not self.is_worthwhile:
            return
        nodes = chebyshev.chebpts2(count)
        separation = np.tile(low * np.exp(span * (1 + nodes) / 2), len(shifts))
        self.placements = Placements(separation, shifts.repeat(count, axis=0), np.arange(len(separation)))
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        weights = chebyshev.chebvander(2 * np.log(wanted.separation / low) / span - 1, count - 1) @ to_series
        # These act on values at the placements, and give something for each wanted one.
        same_shift = np.arange(len(shifts)).repeat(count)[:, None] == own.ravel()
        self._weights = np.tile(weights.T, (len(shifts), 1)) * same_shift
        self._last_terms = np.tile(to_series[-2:], len(shifts))[..., None] * same_shift

    def spread(self, totals: Sums, spectra: Sums) -> tuple[Sums, Sums]:
        """Integrals (cases, placements) and their spectra (F, placements), at the wanted placements.

        An integral that vanishes gives errors that are not finite.
        """
        with np.errstate(all="ignore"):
            logarithm, share = np.log(totals.value), self._weights**2 / (self._weights**2).sum(axis=0)
            value, (earlier, last) = np.exp(logarithm @ self._weights), np.abs(logarithm @ self._last_terms)
            own, last = totals.whole_error / totals.value @ share, np.maximum(last, earlier / _DECAY)
            # The integrals' own errors, which are counted already, show in every term of the series.
            error = value * np.sqrt(own**2 + np.maximum(last**2 - own**2 / self._count, 0))
            shape, doubt = (part / totals.value[0] for part in (spectra.value, spectra.whole_error))
            density, doubt = value[0] * (shape @ self._weights), value[0] * (doubt @ share)
        return Sums(value, error, 0 * value), Sums(density, doubt, 0 * density)
