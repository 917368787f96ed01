"""The structures that a model covers: one stack, or a function of some parameters."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver, solver_for
from fastrwa.results.setup import Setup
from fastrwa.structure import Stack
from fastrwa.structure.dispersion import Dispersion
from fastrwa.surrogate.interpolation import INSET
from fastrwa.surrogate.region import Region

# The Fourier matrices of the solvers that are kept for later solves take about this much.
_KEPT_BYTES, _BYTES_PER_HARMONIC_SQUARED = 2**27, 400
_SYMMETRY_SHORTCUTS = ("inversion", "mirrors", "polarization_split")


class Family:
    """solver: gives the settings. build: takes the parameters by `names`; the model's own stack is that at `centre`."""

    def __init__(
        self, solver: Solver, build: Callable[..., Stack] | None = None, centre: Mapping[str, float] | None = None
    ) -> None:
        self._build, self.names = build, tuple(centre or ())
        self.stack_at = functools.lru_cache(maxsize=1024)(self._stack_at)
        room = max(_KEPT_BYTES // (_BYTES_PER_HARMONIC_SQUARED * solver.harmonics**2), 2)
        self._solver_at = functools.lru_cache(maxsize=min(room, 1024))(self._new_solver)
        self.solver = solver.with_stack(self.stack_at(tuple(centre.values()))) if centre else solver

    def _stack_at(self, values: tuple[float, ...]) -> Stack:
        if self._build is None:
            return self.solver.stack
        try:
            stack = self._build(**dict(zip(self.names, values, strict=True)))
        except InputError as error:
            raise type(error)(f"stack({self.described(values)}), within the ranges of parameters: {error}") from error
        if not isinstance(stack, Stack):
            raise InputError(f"stack({self.described(values)}) returned {type(stack).__name__}; return a Stack")
        return stack

    def described(self, values: tuple[float, ...]) -> str:
        return ", ".join(f"{name}={value:.8g}" for name, value in zip(self.names, values, strict=True))

    def solver_at(self, values: tuple[float, ...], others: Mapping[Dispersion, Dispersion], plain: bool) -> Solver:
        """At these parameters, with some dispersions exchanged. plain: without the shortcuts of symmetry."""
        return self._solver_at(values, tuple(others.items()), plain) if values or others or plain else self.solver

    def _new_solver(self, values: tuple[float, ...], others: tuple, plain: bool) -> Solver:
        stack = self.stack_at(values)
        if set(tables_of(stack)) != set(tables_of(self.solver.stack)):
            raise InputError(
                f"stack({self.described(values)}) has other tabulated materials than the middle of the ranges has; "
                "make each table once, outside the function"
            )
        solver = self.solver.with_stack(stack.replacing(dict(others)) if others else stack)
        if not np.array_equal(solver.setup.basis, self.solver.setup.basis):
            raise InputError(
                f"stack({self.described(values)}) keeps other harmonics than the middle of the ranges does, since its "
                "lattice has another shape; give the solver orders= in place of harmonics="
            )
        return solver_for(solver.setup, solver.threads, _SYMMETRY_SHORTCUTS) if plain else solver

    def corners(self, region: Region) -> list[Setup]:
        """The setups at the ends of a region's parameters."""
        centre, half = region.centre[3:], INSET * region.half[3:]
        ends = itertools.product(*zip((centre - half).tolist(), (centre + half).tolist(), strict=True))
        return [replace(self.solver.setup, stack=self.stack_at(values)) for values in ends if values]


def tables_of(stack: Stack) -> list[Dispersion]:
    """Its dispersions that are not analytic: measured tables, and functions that were not declared to be."""
    return [leaf for leaf in stack.dispersions if not leaf.is_analytic]
