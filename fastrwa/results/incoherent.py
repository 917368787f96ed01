"""The spectrum of a stack with an incoherent layer, which has powers and polarizations but no amplitudes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.polarization import coherency_of
from fastrwa.results.setup import stored
from fastrwa.results.spectrum import Spectrum


@stored
@dataclass(frozen=True, eq=False, kw_only=True)
class IncoherentSpectrum(Spectrum):
    """A Spectrum that holds the mean products of amplitudes, from which all that a detector reads follows."""

    _amplitudes: np.ndarray = field(default=None, init=False, repr=False, metadata={"saved": False})  # type: ignore[arg-type]
    # (reflected then transmitted orders, *shape, 2, 2, 2, 2), as in polarization.correlations_of
    correlations: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        expected = (len(self.reflected_orders) + len(self.transmitted_orders), *self.points.shape, 2, 2, 2, 2)
        if self.correlations.shape != expected:
            raise InputError(f"the correlations have shape {self.correlations.shape}, but the points need {expected}")

    def _power(self, polarization: Any, rows: slice) -> np.ndarray:
        return np.einsum("r...iikl,kl->...", self.correlations[rows], coherency_of(polarization)).real[()]

    def _correlations(self, rows: slice) -> np.ndarray:
        return self.correlations[rows].sum(axis=0)

    def _jones(self, rows: slice) -> np.ndarray:
        raise InputError(
            "across an incoherent layer waves have no fixed phase, so there are no amplitudes, phases or Jones "
            "matrices; read efficiencies, Mueller matrices or Ψ and Δ, or make the layer coherent"
        )
