"""A stack under a plane wave: the amplitudes that leave it, and the derivatives of their weighted sums."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastrwa.analysis.gradients.network import ADJOINT_WAVE
from fastrwa.analysis.gradients.patterns import Entries
from fastrwa.analysis.gradients.system import System
from fastrwa.results.setup import SIDES

_NAN = complex(np.nan, np.nan)
_ON_THRESHOLD = "an order is exactly on its threshold, where the slope is infinite; move the point a little"
_TRANSPARENT = (
    "the medium is transparent, and neither gain nor an absorbing source medium is defined; give it some loss"
)


class Illumination:
    """`amplitudes` (points, rows, reflected and transmitted, n) are those of a `Spectrum`, p waves first.

    incident: the Jones pair (s, p) of each row. near: the side that it comes from.
    """

    def __init__(self, system: System, near: int, incident: Sequence[Sequence[complex]]) -> None:
        self._system, self._near, self._sides = system, near, [near, 1 - near]
        admittances = np.array([cladding.admittance.real for cladding in system.claddings])[:, :, None]
        self._flux = np.where(admittances > 0, admittances, np.inf)
        count = admittances.shape[-1] // 2
        # The substrate is seen upside down, which changes the sign of H.
        signs = np.repeat([[1, 1], [-1, 1]], count, axis=1)[:, None, None]
        self._scale = signs * np.sqrt(np.maximum(admittances, 0))
        self._incoming = np.zeros((2, admittances.shape[1], len(incident), 2 * count), dtype=complex)
        self._incoming[near, :, :, count // 2 :: count] = np.array(incident)[:, ::-1]
        self._incoming *= signs / np.sqrt(self._flux)
        pairs = list(zip(system.claddings, self._incoming, strict=True))
        self._field = system.solve([[wave * cladding.block.t_down] for cladding, wave in pairs], False)
        self._outgoing = np.array([c.outgoing(w, at) for (c, w), at in zip(pairs, self._field.claddings, strict=True)])
        self.amplitudes = np.moveaxis((self._outgoing * self._scale)[self._sides], 0, 2)

    def derivatives(self, weights: np.ndarray, k_by_eps: Any, summed: bool) -> tuple[Entries, dict[str, str]]:
        """Those of Σ weights · amplitudes at each point, and why some do not exist.

        k_by_eps: (points, 2), how k follows the permittivity of the source medium, or None if it does not.
        """
        system = self._system
        weights = np.moveaxis(weights, 2, 0)[self._sides] * self._scale
        pairs = list(zip(system.claddings, weights, strict=True))
        adjoint = system.solve([[ADJOINT_WAVE * weight * cladding.block.t_up] for cladding, weight in pairs], True)
        sides = list(zip(pairs, self._incoming, self._outgoing, adjoint.claddings, strict=True))
        by_admittances = [c.admittance_derivative(a - b, weight, waves) for (c, weight), a, b, waves in sides]
        entries, by_k, _ = system.derivatives(self._field, adjoint, by_admittances, summed=summed, by_k0=False)
        notes: dict[str, str] = {}
        singular = []
        for side, ((cladding, weight), incoming, outgoing, waves) in enumerate(sides):
            # An amplitude carries the root of the real part of an admittance, which is not analytic.
            by_incoming = weight * cladding.block.r_top + waves.up * cladding.block.t_down / ADJOINT_WAVE
            by_flux = ((weight * outgoing - by_incoming * incoming) / (2 * self._flux[side])).sum(axis=1)
            name, (eps, _, size) = SIDES[side], cladding.slopes()
            entries[name] = entries[name] + (by_flux * eps.real).sum(axis=1)
            entries[f"{name}_imag"] = entries[f"{name}_imag"] - (by_flux * eps.imag).sum(axis=1)
            by_k = by_k + system.lateral.by_k((by_flux * size.real).reshape(len(size), 2, -1).sum(axis=1), 0)
            singular.append(cladding.on_threshold.any(axis=1))
            _remove(entries, notes, f"{name}_imag", cladding.is_transparent, _TRANSPARENT)
        if k_by_eps is not None:
            entries[SIDES[self._near]] += (by_k * k_by_eps).sum(axis=1)
            singular[self._near] = singular[self._near] | singular[1 - self._near] & k_by_eps.any(axis=1)
        for name, where in zip(SIDES, singular, strict=True):
            _remove(entries, notes, name, where, _ON_THRESHOLD)
        return entries, notes


def _remove(entries: Entries, notes: dict[str, str], name: str, where: Any, reason: str) -> None:
    if where.any():
        entries[name], notes[name] = np.where(where, _NAN, entries[name]), reason
