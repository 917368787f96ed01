"""A stack under a plane wave: the amplitudes that leave it, and the derivatives of their weighted sums."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastrwa.analysis.gradients.patterns import Entries
from fastrwa.analysis.gradients.sensitivities import admittance_slopes, along_wavevector, on_threshold
from fastrwa.analysis.gradients.sites import SitedStack
from fastrwa.analysis.gradients.system import System
from fastrwa.fmm.cascade import Solution
from fastrwa.results.setup import SIDES

_NAN = complex(np.nan, np.nan)
_ON_THRESHOLD = "an order is exactly on its threshold, where the slope is infinite; move the point a little"
_TRANSPARENT = (
    "the medium is transparent, and neither gain nor an absorbing source medium is defined; give it some loss"
)
S_AND_P = ((1, 0), (0, 1))


class Illumination:
    """`amplitudes` (points, columns, 2n) are those of a `Spectrum`: the reflected channels, then the transmitted.

    incident: the Jones pair (s, p) of each column. near: the side that it comes from.
    """

    def __init__(self, stack: SitedStack, near: int, incident: Sequence[Sequence[complex]]) -> None:
        self._stack, self._near, self._sides = stack, near, [near, 1 - near]
        admittances = np.array([cladding.admittance.real for cladding in stack.claddings])[..., None]
        self._flux, self._scale = np.where(admittances > 0, admittances, np.inf), np.sqrt(np.maximum(admittances, 0))
        count, incoming = len(stack.basis.vectors), np.zeros((stack.basis.size, len(incident)), dtype=complex)
        incoming[count // 2 :: count] = np.array(incident).T[::-1]
        incoming = incoming / np.sqrt(self._flux[near])
        self.field = stack.whole.illuminate(*(incoming if side == near else None for side in (0, 1)))
        self.amplitudes = np.hstack((np.array(self.field.outgoing) * self._scale)[self._sides]).mT

    def adjoint(self, weights: np.ndarray) -> Solution:
        """The adjoint field of Σ weights · amplitudes, for each column of weights (1 or points, columns, 2n)."""
        incoming = np.array(np.split(weights.mT, 2, axis=1))[self._sides] * self._scale
        far = None if not incoming[1 - self._near].any() else incoming[1 - self._near]
        return self._stack.whole.illuminate(*[incoming[self._near], far][:: 1 - 2 * self._near], adjoint=True)

    def derivatives(self, weights: np.ndarray, k_by_eps: Any, summed: bool) -> tuple[Entries, dict[str, str]]:
        """Those of Σ weights · amplitudes at each point, and why some do not exist. The stack must be a `System`.

        k_by_eps: (points, 2), how k follows the permittivity of the source medium, or None if it does not.
        """
        system, field, turns = self._stack, self.field, k_by_eps is not None and k_by_eps.any()
        assert isinstance(system, System)
        adjoint = self.adjoint(weights)
        entries, by_k, _ = system.derivatives(field, adjoint, summed=summed, by_k=turns)
        notes: dict[str, str] = {}
        singular = np.zeros((2, len(weights)), dtype=bool)
        for side in system.open_sides:
            name, cladding = SIDES[side], system.claddings[side]
            # An amplitude carries the root of the real part of an admittance, which is not analytic.
            balance = adjoint.incoming[side] * field.outgoing[side] - adjoint.outgoing[side] * field.incoming[side]
            by_flux, (eps, _, length) = (balance / (2 * self._flux[side])).sum(axis=2), admittance_slopes(cladding)
            entries[name] = entries[name] + (by_flux * eps.real).sum(axis=1)
            entries[f"{name}_imag"] = entries[f"{name}_imag"] - (by_flux * eps.imag).sum(axis=1)
            if turns:
                by_k += along_wavevector(system.basis, by_flux * length.real).sum(axis=2) / system.basis.k0[:, None]
            singular[side] = on_threshold(cladding).any(axis=1)
            is_transparent = ((cladding.medium.eps.imag == 0) & (cladding.medium.mu.imag == 0))[:, 0]
            _remove(entries, notes, f"{name}_imag", is_transparent, _TRANSPARENT)
        if turns:
            entries[SIDES[self._near]] += (by_k * k_by_eps).sum(axis=1)
            singular[self._near] = singular[self._near] | singular[1 - self._near] & k_by_eps.any(axis=1)
        for name, where in zip(SIDES, singular, strict=True):
            _remove(entries, notes, name, where, _ON_THRESHOLD)
        return entries, notes


def _remove(entries: Entries, notes: dict[str, str], name: str, where: Any, reason: str) -> None:
    if where.any():
        entries[name], notes[name] = np.where(where, _NAN, entries[name]), reason
