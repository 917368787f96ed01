"""Amplitudes and poles as functions of NumPy arrays, each with its way back."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from fastrwa.analysis.gradients.incidence import Incidence
from fastrwa.analysis.gradients.poles import gradient_of_modes, require_own_poles
from fastrwa.analysis.gradients.result import Gradient
from fastrwa.analysis.gradients.spectra import Adjoint
from fastrwa.analysis.gradients.system import require_adjoint
from fastrwa.autodiff.parameters import Parameters
from fastrwa.errors import InputError, SolveError
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.resonant.continuation.tracks import track_poles
from fastrwa.resonant.poles.corrector import Solvers
from fastrwa.results.points import parse_points
from fastrwa.results.poles import Poles
from fastrwa.structure.units import HBAR_C

Shapes = Mapping[str, tuple[int, ...]]
Values = Sequence[np.ndarray]
# From weights w to the derivatives of F = Re Σ w·result. For a complex parameter they are dF/dRe + i·dF/dIm.
PullBack = Callable[[np.ndarray], list[np.ndarray]]

_POINTS = ("energy", "wavelength", "frequency", "kx", "ky", "theta_deg", "phi_deg")


class Function(Protocol):
    """From the values of some parameters to a complex array of this `shape`."""

    shape: tuple[int, ...]

    def value(self, values: Values) -> np.ndarray: ...

    def linearized(self, values: Values) -> tuple[np.ndarray, PullBack, int]:
        """The value, the way back, and about how many bytes that holds."""


class Amplitudes:
    """(*points, incident s and p, orders and outgoing s and p). Only layers vary, so the orders stay the same."""

    def __init__(
        self, solver: Solver, shapes: Shapes, spectral: tuple, direction: tuple, side: str, threads: int | None
    ) -> None:
        require_adjoint(require_solver(solver).stack)
        solver = solver.in_cartesian("differentiable spectra")
        self._solver, self._parameters = solver, Parameters(solver.stack, shapes)
        for name, value in zip(_POINTS, (*spectral, *direction), strict=True):
            try:
                with contextlib.suppress(ValueError):  # `parse_points` says what is wrong
                    np.asarray(value)
            except (TypeError, RuntimeError):  # what JAX and PyTorch raise
                raise InputError(f"{name} is being traced, but only `parameters` may be; give a NumPy array") from None
        points = parse_points(solver.stack, spectral, direction, side)
        self.incidence = Incidence(solver, points, threads)
        self.shape: tuple[int, ...] = (*points.shape, 2, self.incidence.channels.size)

    def value(self, values: Values) -> np.ndarray:
        incidence, solver = self.incidence, self._solver.with_stack(self._parameters.stack(values))
        return incidence.amplitudes(solver.solve_points(incidence.points, incidence.threads)[0]).reshape(self.shape)

    def linearized(self, values: Values) -> tuple[np.ndarray, PullBack, int]:
        incidence, solver = self.incidence, self._solver.with_stack(self._parameters.stack(values))
        adjoint = Adjoint(solver, incidence.points, incidence.threads)

        def pull_back(weights: np.ndarray) -> list[np.ndarray]:
            gradient = adjoint.of_amplitudes(weights.reshape(incidence.count, 2, -1, 2))
            return _for_each(self._parameters, values, gradient, np.asarray)

        return adjoint.solve().reshape(self.shape), pull_back, adjoint.kept_bytes


class Frequencies:
    """(poles,): the complex k0 that some poles have when the parameters have moved in a straight line."""

    def __init__(self, solver: Solver, shapes: Shapes, poles: Poles) -> None:
        require_own_poles(require_solver(solver), poles)
        require_adjoint(solver.stack)
        self._solver, self._parameters, self._poles = solver, Parameters(solver.stack, shapes), poles
        self.shape: tuple[int, ...] = (len(poles),)

    def _followed(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """k0 (poles,) and kz (poles, 2, N)."""
        ends, poles = (value.astype(np.result_type(value, float)) for value in values), self._poles
        pairs = list(zip(self._parameters.start, ends, strict=True))
        if all(np.array_equal(*pair) for pair in pairs):
            return poles.k0, poles.all_kz

        def stack_at(share: float) -> Any:
            return self._parameters.stack([(1 - share) * start + share * end for start, end in pairs])

        tracks = track_poles(self._solver, poles, stack=stack_at, parameter=[0.0, 1.0])
        if tracks.lost[-1].any():
            raise SolveError(
                f"the poles {np.flatnonzero(tracks.lost[-1]).tolist()} were lost on the way from the solver's stack to "
                "these parameters; find them again with a solver for a nearer stack"
            )
        return tracks.k0[-1], tracks.all_kz[-1]

    def value(self, values: Values) -> np.ndarray:
        return self._followed(values)[0]

    def linearized(self, values: Values) -> tuple[np.ndarray, PullBack, int]:
        (k0, kz), poles = self._followed(values), self._poles
        solver = Solvers.of(self._solver.with_stack(self._parameters.stack(values)), poles.window.k0_range).exact
        gradient = gradient_of_modes(solver.setup, k0, kz, (poles.kx, poles.ky), solver.threads)

        def pull_back(weights: np.ndarray) -> list[np.ndarray]:
            used = weights != 0  # a pole that has no derivative must not spoil the others'
            per_energy = weights[used] / HBAR_C
            return _for_each(self._parameters, values, gradient, lambda x: np.tensordot(per_energy, x[used], 1).real)

        return k0, pull_back, 0


def _for_each(parameters: Parameters, values: Values, gradient: Gradient, real: Callable) -> list[np.ndarray]:
    """real: from an entry of the gradient to the derivative of F."""
    return [
        real(gradient[name]) + 1j * real(gradient[f"{name}_imag"]) if np.iscomplexobj(value) else real(gradient[name])
        for name, value in zip(parameters.names, values, strict=True)
    ]
