"""The positions and widths of a model's poles, across its directions and structures."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError
from fastrwa.results.points import OnSpectralAxis, finite_array


@dataclass(frozen=True, eq=False)
class Resonances(OnSpectralAxis):
    """Complex arrays of shape (*points, modes), by rising energy, and filled up with NaN.

    `max_decay` is the depth that was searched, in the unit of `axis`.
    """

    axis: str
    spectral: np.ndarray = field(repr=False)
    max_decay: float

    @property
    def q_factor(self) -> np.ndarray:
        """Re E / (-2 Im E); infinite for a bound mode."""
        with np.errstate(divide="ignore"):
            return self.k0.real / (0.0 - 2 * self.k0.imag)

    def nearest(self, value: ArrayLike) -> "Resonances":
        """At each point the one pole whose real part is nearest to this value on `axis`, or NaN if it has none."""
        shape, wanted = self.spectral.shape[:-1], finite_array("value", value)
        padded = np.concatenate([self.spectral, np.full((*shape, 1), complex(np.nan, np.nan))], axis=-1)
        try:
            distance = np.abs(padded.real - np.broadcast_to(wanted, shape)[..., None])
        except ValueError:
            raise InputError(f"value has the shape {wanted.shape}; give a number, or the points' {shape}") from None
        best = np.nan_to_num(distance, nan=np.inf).argmin(axis=-1, keepdims=True)
        return replace(self, spectral=np.take_along_axis(padded, best, axis=-1)[..., 0])
