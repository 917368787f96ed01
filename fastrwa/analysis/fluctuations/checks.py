"""How far a heat transfer or a force can be trusted: the check of the truncation, and the warnings."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from fastrwa.analysis.media import is_flat, other_truncations
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.solver import Solver
from fastrwa.surrogate.sampling import Budget, OutOfSolves

# If the error falls as 1/orders, as it does for metals, its change on halving them is the error itself.
_FEWER = 0.5
# The check is made to this tolerance, or to tol if that is larger. Its true error is several times less.
CHECK_TOL = 5e-2
POOR_TRUNCATION = 0.1


def relative(error: np.ndarray, size: np.ndarray) -> np.ndarray:
    """error/|size|, which is zero if both are."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error == 0, 0.0, error / np.abs(size))


@contextlib.contextmanager
def finished(budget: Budget) -> Iterator[None]:
    """Refuse a budget that does not last for a first estimate."""
    try:
        yield
    except OutOfSolves:
        raise InputError(
            f"max_solves={budget.most} is too few for a first estimate of the integral; raise it, or raise tol"
        ) from None


def truncation_change(
    solver: Solver, wanted: bool, values: np.ndarray, compute: Callable[[Solver], np.ndarray]
) -> np.ndarray:
    """The relative change of the values with half of the orders. NaN if it is not wanted, or the solves run out."""
    if is_flat(solver.stack):
        return np.zeros(values.shape)
    with contextlib.suppress(OutOfSolves):
        if wanted:
            return relative(np.abs(compute(other_truncations(solver, _FEWER)[0]) - values), values)
    return np.full(values.shape, np.nan)


def warn_of_errors(what: str, errors: np.ndarray, tol: float, changes: np.ndarray, budget: Budget) -> None:
    """errors, changes: relative."""
    if not (worst := errors.max()) <= tol:
        cause = "a line is too narrow to be resolved, or tol is below rounding"
        if budget.spent > budget.most / 2:
            cause = f"more would take over max_solves={budget.most}"
        message = f"tol={tol:g} was not reached: the relative error of the {what} is up to {worst:.1e}; {cause}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    if (change := changes.max()) > POOR_TRUNCATION:
        message = f"the {what} changes by {change:.0%} with half of the orders; keep more of them"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
