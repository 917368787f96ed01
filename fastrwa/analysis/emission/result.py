"""A Purcell factor, where its power goes, and how far it can be trusted."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from fastrwa.analysis.emission.far_field import far_amplitudes
from fastrwa.analysis.emission.problem import Problem
from fastrwa.errors import InputError
from fastrwa.exact.solver import solver_for
from fastrwa.results.points import OnSpectralAxis, Side, finite_array, require
from fastrwa.results.polarization import Polarization
from fastrwa.results.setup import Result, Setup, side_index, stored
from fastrwa.results.spectrum import jones_vector


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Emission(Result, OnSpectralAxis, NDArrayOperatorsMixin):
    """The power of one dipole, relative to the same dipole in the bulk of its medium. It computes as `value` does.

    value = up + down + guided + absorbed, each with the shape of the spectral argument.
    error: an estimate of the absolute error of the integral, at the solver's truncation.
    harmonics_error: the largest relative change of `value` on keeping fewer harmonics; NaN if it was not checked.
    solves: the exact solves spent, checks included.
    """

    setup: Setup
    axis: str
    spectral: np.ndarray
    position: np.ndarray
    moments: np.ndarray  # (1, 3), the unit vector of the orientation; or (3, 3) for the isotropic average
    value: np.ndarray
    up: np.ndarray  # radiated into the cover
    down: np.ndarray  # radiated into the substrate
    guided: np.ndarray
    absorbed: np.ndarray
    error: np.ndarray
    tol: float
    harmonics_error: float
    solves: int
    _threads: int | None = field(default=None, metadata={"saved": False})

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    def far_field(
        self,
        theta_deg: ArrayLike,
        phi_deg: ArrayLike = 0.0,
        *,
        side: Side = "cover",
        polarization: Polarization = "unpolarized",
    ) -> np.ndarray:
        """The power per steradian, whose integral over the hemisphere is `up` or `down`.

        theta_deg is from the outward normal of `side`. The angles broadcast with the spectral argument, and each
        point costs an exact solve. polarization: "s", "p" or a Jones pair; "unpolarized" is the sum of both.
        """
        index, theta, phi = side_index(side), finite_array("theta_deg", theta_deg), finite_array("phi_deg", phi_deg)
        require(abs(theta) <= 90, "theta_deg", theta, "give an angle from -90 to 90 degrees, and the side")
        both = isinstance(polarization, str) and polarization == "unpolarized"
        analyzers = np.eye(2) if both else jones_vector(polarization).conj()[None]
        k0, energies = np.unique(self.k0, return_inverse=True)
        try:
            energies, theta, phi = np.broadcast_arrays(energies.reshape(self.shape), theta, phi)
        except ValueError:
            raise InputError(
                f"the shapes do not broadcast: {self.axis} {self.shape}, theta_deg {theta.shape}, phi_deg {phi.shape}; "
                "for a grid, write theta_deg[:, None]"
            ) from None
        if not theta.size:
            return np.zeros(theta.shape)
        problem = Problem(solver_for(self.setup, self._threads), k0, self.position, self.moments)
        if not problem.transparent[index].all():
            raise InputError(f"the {side} absorbs or is a metal, so it has no far field; choose the other side")
        amplitudes = far_amplitudes(
            problem, energies.ravel(), np.radians(theta.ravel()), np.radians(phi.ravel()), index
        )
        return (abs(analyzers @ amplitudes) ** 2).sum(axis=(1, 2)).reshape(theta.shape)[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype, copy=copy or None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, Emission) for target in options.get("out", ())):
            del options["out"]  # `result *= 2` makes a new array, as it does for a float
        return getattr(ufunc, method)(*(x.value if isinstance(x, Emission) else x for x in inputs), **options)

    def __float__(self) -> float:
        if np.size(self.value) != 1:
            raise TypeError(f"this Emission holds {np.size(self.value)} values; index it, or read .value")
        return self.value.item() if isinstance(self.value, np.ndarray) else float(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> Any:
        return self.value[index]

    def __format__(self, specification: str) -> str:
        return format(float(self), specification) if specification else repr(self)

    def __repr__(self) -> str:
        if np.size(self.value) == 1:
            parts = (f"{name} {np.sum(getattr(self, name)):.4g}" for name in ("up", "down", "guided", "absorbed"))
            values = f"{float(self):.6g} ± {np.sum(self.error):.1g} ({', '.join(parts)})"
        else:
            values = f"of shape {self.shape}"
        return f"<Emission {values}, harmonics_error {self.harmonics_error:.1g}, {self.solves} solves>"
