"""A weighted integral of a spectrum."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastrwa.results.setup import Result, Setup, stored


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Integral(Result):
    """`value` is the integral of weight × quantity, and `average` is that over the integral of the weight.

    Each is a number, or an array (*the quantity's shape, *the shape of an instrument's readings).
    """

    setup: Setup = field(repr=False)
    value: Any
    error: Any
    average: Any
    average_error: Any
    total_weight: Any
    tol: float
    solves: int  # of the exact solver, in this call
    evaluations: int  # of the quantity

    @property
    def converged(self) -> bool:
        """Whether the error of each average is within tol·max(1, |average|)."""
        return bool(np.all(self.average_error <= self.tol * np.maximum(1.0, np.abs(self.average))))

    def __repr__(self) -> str:
        shape, error = np.shape(self.value), f"± {np.max(self.average_error):.1e}"
        found = f"shape {shape}, averages" if shape else f"{self.value:.10g}, average {self.average:.10g}"
        fits = "" if self.stack.fit_error is None else f", with tables fitted to {self.stack.fit_error:.1e}"
        return (
            f"<Integral: {found} {error}{'' if self.converged else ' NOT CONVERGED'}, {self.solves} exact solves{fits}>"
        )
