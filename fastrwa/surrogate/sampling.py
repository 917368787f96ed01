"""Exact solves for the resonant layer: counted, remembered, and with one normalisation of the determinant."""

from collections.abc import Callable

import numpy as np

from fastrwa.errors import InputError, SolveError
from fastrwa.exact.engine import Plan, Scattering
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.fmm.ports import Ports
from fastrwa.structure import Stack
from fastrwa.surrogate.region import Region

# Each fringe is a pole, and costs several solves.
_MOST_FRINGES = 5000


class OutOfSolves(Exception):
    """The budget is spent."""


class Budget:
    """A count of exact solves. progress: called with the count whenever it grows."""

    def __init__(self, most: float = np.inf, progress: Callable[[int], None] | None = None, spent: int = 0) -> None:
        self.most, self.spent, self._progress = most, spent, progress

    @property
    def left(self) -> float:
        return self.most - self.spent

    def require(self, solves: int) -> None:
        if solves > self.left:
            raise OutOfSolves

    def spend(self, solves: int) -> None:
        self.spent += solves
        if self._progress is not None:
            self._progress(self.spent)


def check_fringes(stack: Stack, k0_range: tuple[float, float]) -> None:
    if (fringes := stack.thickness * (k0_range[1] - k0_range[0]) / np.pi) > _MOST_FRINGES:
        raise InputError(
            f"wavelengths {2 * np.pi / k0_range[1]:.4g} to {2 * np.pi / k0_range[0]:.4g} µm span over {fringes:.3g} "
            f"Fabry-Perot fringes of a stack {stack.thickness:g} µm thick; check the units, or narrow the range"
        )


def analytic_solver(solver: Solver, k0_range: tuple[float, float]) -> Solver:
    """The solver itself, or one whose tables of materials are replaced by analytic fits over the range."""
    check_fringes(stack := require_solver(solver).stack, k0_range)
    return solver if stack.is_analytic else solver.with_stack(stack.analytic(k0_range))


class Sampler:
    """The matrix between ports, in Cartesian frames, and the logarithm of the determinant unless that is not wanted.

    Logarithms can be compared only while `generation` stays the same.
    """

    def __init__(self, solver: Solver, region: Region, ports: Ports, budget: Budget, determinant: bool = True) -> None:
        self.solver, self.region, self.ports, self.budget = solver, region, ports, budget
        self.generation, self.has_determinant = 0, determinant
        self.plan: Plan | None = None
        self._known: dict[bytes, tuple[np.ndarray, complex]] = {}

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(P, rows, columns) and (P,) at coordinates (P, 3 or more) of the region. The caller must not change them."""
        keys = [point.tobytes() for point in coordinates.astype(complex)]
        while missing := [i for i, key in enumerate(keys) if key not in self._known]:
            self.budget.require(1)
            solver, batch = self.next_batch(coordinates, missing)
            # The engine may solve a point up to three times to give a batch one plan.
            batch = batch[: int(min(len(batch), max(self.budget.left / 3, 1)))]
            result = self.solve(solver, coordinates[batch])
            if self.has_determinant and result.plan != self.plan:
                self.plan, self._known, self.generation = result.plan, {}, self.generation + 1
            self._known.update(
                zip([keys[i] for i in batch], zip(result.matrix, result.log_det, strict=True), strict=True)
            )
            if len(batch) == len(keys):
                return result.matrix, result.log_det
        return np.array([self._known[key][0] for key in keys]), np.array([self._known[key][1] for key in keys])

    def next_batch(self, coordinates: np.ndarray, missing: list[int]) -> tuple[Solver, list[int]]:
        """A solver, and those of the missing points that are its own."""
        return self.solver, missing

    def solve(self, solver: Solver, coordinates: np.ndarray) -> Scattering:
        k0, k = self.region.place(solver.setup, coordinates)
        result = solver.engine.scatter(
            k0, k, self.ports, cartesian=True, determinant=self.has_determinant, like=self.plan, threads=solver.threads
        )
        self.budget.spend(result.solves)
        with np.errstate(all="ignore"):
            failed = ~np.isfinite(result.matrix.sum(axis=(1, 2))) & (result.log_det.real != -np.inf)
        if failed.any():
            raise SolveError(
                f"the equations have no finite solution at k0 = {k0[failed][0]:.12g}, k = {k[failed][0]} rad/µm; "
                "a material has a pole or a zero there, so choose a range that avoids it"
            )
        return result
