"""The structures that a model covers: one stack, or a function of some parameters."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.engine import Plan
from fastrwa.exact.solver import Solver, solver_for
from fastrwa.exact.symmetry import Frame
from fastrwa.results.setup import Setup
from fastrwa.structure import Stack
from fastrwa.structure.dispersion import Dispersion
from fastrwa.surrogate.interpolation import INSET
from fastrwa.surrogate.region import Region

# The Fourier matrices of the solvers that are kept for later solves take about this much.
_KEPT_BYTES, _BYTES_PER_HARMONIC_SQUARED = 2**27, 400
# The structures of a family must share one frame, or their determinants cannot be compared. The first few points may
# change it by being less symmetric; after that the symmetry shortcuts are given up.
_MOST_FRAMES = 3
_SYMMETRY_SHORTCUTS = ("inversion", "mirrors", "polarization_split")
# They must share their sequence of patterned layers too. At single values of the parameters two layers may be equal,
# a pattern may have no contrast, or a crystal no tilt. Each time that shows, the next of these is given up.
_LAYOUT_SHORTCUTS = (("reuse", "shifts"), ("uniform_layers",), ("polynomial",))


class CommonShortcuts:
    """`without` holds the shortcuts that have kept a family's structures from sharing one plan."""

    def __init__(self, symmetry: bool = True) -> None:
        self.without = frozenset(() if symmetry else _SYMMETRY_SHORTCUTS)
        self._frames, self._next = 0, list(_LAYOUT_SHORTCUTS)
        self._frame: Frame | None = None
        self._blocks: tuple[int, ...] | None = None

    def watch(self, plan: Plan) -> None:
        """Take the plan of a solve that did without those."""
        self._frames, self._frame = self._frames + (plan.frame != self._frame), plan.frame
        if self._frames > _MOST_FRAMES:
            self.without = self.without.union(_SYMMETRY_SHORTCUTS)
        if self._blocks in (None, plan.blocks):
            self._blocks = plan.blocks
        else:
            self.without, self._blocks = self.without.union(self._next.pop(0)), None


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

    def solver_at(
        self, values: tuple[float, ...], others: Mapping[Dispersion, Dispersion], without: frozenset[str] = frozenset()
    ) -> Solver:
        """At these parameters, with some dispersions exchanged, and without some shortcuts."""
        return self._solver_at(values, tuple(others.items()), without) if values or others or without else self.solver

    def _new_solver(self, values: tuple[float, ...], others: tuple, without: frozenset[str]) -> Solver:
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
        return solver_for(solver.setup, solver.threads, without) if without else solver

    def corners(self, region: Region) -> list[Setup]:
        """The setups at the ends of a region's parameters."""
        centre, half = region.centre[3:], INSET * region.half[3:]
        ends = itertools.product(*zip((centre - half).tolist(), (centre + half).tolist(), strict=True))
        return [replace(self.solver.setup, stack=self.stack_at(values)) for values in ends if values]


def tables_of(stack: Stack) -> list[Dispersion]:
    """Its dispersions that are not analytic: measured tables, and functions that were not declared to be."""
    return [leaf for leaf in stack.dispersions if not leaf.is_analytic]
