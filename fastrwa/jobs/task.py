"""What the four kinds of job have in common."""

from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from fastrwa.exact.solver import Solver
from fastrwa.jobs.quantities import Axis
from fastrwa.jobs.schema import Section, axis_in
from fastrwa.results.setup import Setup
from fastrwa.structure import Stack

# What a point can do wrong by itself. Anything else, such as a lack of memory, may pass, so it stops the run.
POINT_ERRORS = (ValueError, ArithmeticError)
Wavenumbers = Annotated[Any, axis_in("rad/µm")]


class Column(NamedTuple):
    """A real variable of the result. It has the grid's axes, and then the `inner` ones."""

    unit: str = ""
    inner: tuple[str, ...] = ()


@dataclass
class Outcome:
    """The values of some points, and what went wrong with them. A variable that is left out is NaN."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    failed: int = 0
    inexact: int = 0  # points that have values, but less accurate or complete than was asked for
    solves: int = 0
    error: float = 0.0  # a model's
    message: str = ""  # of the first point that failed or is inexact

    def fail(self, points: int, problem: Any) -> "Outcome":
        self.failed += points
        self.message = self.message or str(problem)
        return self


class Task(Section):
    """The table that says what to compute for each structure."""

    # For estimates: the exact solves that a point typically takes, and that each structure takes before its points.
    solves_per_point: ClassVar[int] = 1
    solves_per_structure: ClassVar[int] = 0

    def axes(self) -> dict[str, Axis]:
        """The settings that can be swept. Those that are swept make the grid of points."""
        return {}

    def inner_axes(self) -> dict[str, Axis]:
        """The axes of one point's result."""
        return {}

    def labels(self, stack: Stack) -> dict[str, tuple[str, Axis]]:
        """Further coordinates: name: (the inner axis that it runs along or "", its values)."""
        return {}

    def columns(self) -> dict[str, Column]:
        raise NotImplementedError

    def check(self, setup: Setup) -> None:
        """Raise for what would fail every point."""

    def compute(self, solver: Solver, points: dict[Any, np.ndarray]) -> Outcome:
        """points: the values of `axes`, shaped to broadcast. A whole number as key is a layer, with its thicknesses."""
        raise NotImplementedError
