"""A stack under a plane wave: the amplitudes that leave it, and the derivatives of their weighted sums."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastrwa.analysis.gradients.patterns import Entries
from fastrwa.analysis.gradients.sensitivities import admittance_slopes, along_wavevector, on_threshold
from fastrwa.analysis.gradients.sites import SitedStack
from fastrwa.analysis.gradients.system import System
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.crystal import CrystalCladding, between_channels
from fastrwa.fmm.matrices import product, transposed
from fastrwa.results.setup import SIDES
from fastrwa.structure.tensors import ROUNDING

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
        self._flux = np.where(admittances > 0, admittances, np.inf)
        # What takes the outgoing waves on each side to those of unit power.
        self._to_power = list(np.sqrt(np.maximum(admittances[..., 0], 0)))
        if isinstance(substrate := stack.claddings[1], CrystalCladding):
            self._to_power[1] = between_channels(substrate.waves.unit_power)
        count, incoming = len(stack.basis.vectors), np.zeros((stack.basis.size, len(incident)), dtype=complex)
        incoming[count // 2 :: count] = np.array(incident).T[::-1]
        incoming = incoming / np.sqrt(self._flux[near])
        self.field = stack.whole.illuminate(*(incoming if side == near else None for side in (0, 1)))
        self.amplitudes = np.hstack([product(self._to_power[i], self.field.outgoing[i]) for i in self._sides]).mT

    def adjoint(self, weights: np.ndarray) -> Solution:
        """The adjoint field of Σ weights · amplitudes, for each column of weights (1 or points, columns, 2n)."""
        incoming: list[Any] = [None, None]
        for side, own in zip(self._sides, np.split(weights.mT, 2, axis=1), strict=True):
            if side == self._near or own.any():
                incoming[side] = product(transposed(self._to_power[side]), own)
        return self._stack.whole.illuminate(*incoming, adjoint=True)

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
        if crystal := system.crystal:
            effect = crystal.through_flux(field, np.split(weights.mT, 2, axis=1)[1])
            entries.update({name: entries[name] + part for name, part in crystal.entries(effect).items()})
            by_k += crystal.by_wavevector(effect).sum(axis=2) / system.basis.k0[:, None] if turns else 0
            singular[1] = crystal.on_threshold.any(axis=1)
            eps = system.stack.substrate_material.eps_matrix(system.basis.k0)
            is_transparent = np.abs(eps - eps.conj().mT).max(axis=(1, 2)) <= ROUNDING * np.abs(eps).max(axis=(1, 2))
            _remove(entries, notes, "substrate_imag", is_transparent, _TRANSPARENT)
        if turns:
            entries[SIDES[self._near]] += (by_k * k_by_eps).sum(axis=1)
            singular[self._near] = singular[self._near] | singular[1 - self._near] & k_by_eps.any(axis=1)
        for name, where in zip(SIDES, singular, strict=True):
            _remove(entries, notes, name, where, _ON_THRESHOLD)
        return entries, notes


def _remove(entries: Entries, notes: dict[str, str], name: str, where: Any, reason: str) -> None:
    if where.any():
        entries[name], notes[name] = np.where(where, _NAN, entries[name].T).T, reason
