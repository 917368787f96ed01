"""What a fit has cost, and what it expects to."""

from collections.abc import Callable
from typing import Any

from fastrwa.errors import CostWarning
from fastrwa.surrogate.sampling import Budget
from fastrwa.warn import warn

# A fit takes about this long for each of its solves, in exact points: a solve has more columns, and tiles are cut.
_EXACT_POINTS_PER_SOLVE = 3
# A smaller budget is spent so soon that an earlier word would gain nothing.
_LEAST_WARNED_BUDGET = 1000
# A model over parameters replaces solves of many structures. Few designs need more of those than this.
_MOST_WORTH_FOR_PARAMETERS = 6000
# A forecast takes the coordinates as independent. Where parameters had to be cut they are not, as with tall pillars,
# and early forecasts fall short by about this power of how far they look ahead.
_SHORTFALL_POWER = 0.5


class Progress(int):
    """The number of exact solves so far. `expected` is the fit's present estimate of how many it will take in all."""

    expected: int

    def __new__(cls, solves: int, expected: int | None = None) -> "Progress":
        progress = super().__new__(cls, solves)
        progress.expected = max(solves, expected or 0)
        return progress


class Price(Budget):
    """A budget that estimates its total, by the solves that each share of the domain has taken so far.

    allowed: the solves that may be added to `spent`. left: the share of the domain that is still to fit.
    report: called with a `Progress`, or True for a bar. points: how many the user wants, if known.
    """

    def __init__(
        self, spent: int, allowed: int, left: float, report: Any, points: int | None, has_parameters: bool
    ) -> None:
        super().__init__(spent + allowed, self._report, spent)
        self._first, self._allowed, self._points, self._has_parameters = spent, allowed, points, has_parameters
        self._left, self._done, self._share, self._began = left, 0.0, left, spent
        self._expected, self._has_warned = spent, False
        self._callback: Callable[[Progress], None] | None = self._draw if report is True else report or None
        self._bar: Any = None

    def begin(self, share: float) -> None:
        """Start on a region with this share of the domain."""
        self._share, self._began = share, self.spent

    def finish(self) -> None:
        """The region that was begun needs no more solves."""
        self._left, self._done = self._left - self._share, self._done + self._share
        self._estimate(self.spent, self._done, self._left)

    def forecast(self, solves: float) -> None:
        """The region that was begun expects so many."""
        if self._has_parameters and self._share < 1:
            solves *= max(solves / max(self.spent - self._began, 1), 1) ** _SHORTFALL_POWER
        self._estimate(max(self._began + solves, self.spent), self._done + self._share, self._left - self._share)

    def _estimate(self, solves: float, share: float, left: float) -> None:
        self._expected = int(solves + (solves - self._first) * max(left, 0.0) / share)
        self._report(self.spent)
        more = self._expected - self._first
        worth = _MOST_WORTH_FOR_PARAMETERS if self._has_parameters else self._allowed
        cost = _EXACT_POINTS_PER_SOLVE * more
        if self._has_warned or self._expected <= self.spent:
            return
        if self._points is not None and cost > self._points:
            remedy = f"so Solver.spectrum is cheaper for points={self._points}"
        elif more > self._allowed >= _LEAST_WARNED_BUDGET:
            remedy = (
                f"and more than max_solves={self._allowed} allows; narrow the ranges, raise tol, or use Solver.spectrum"
            )
        elif self._points is None and more > worth > _LEAST_WARNED_BUDGET:
            remedy = "so for fewer Solver.spectrum is cheaper; narrow the ranges, or say points= if you need more"
        else:
            return
        self._has_warned = True
        message = f"this model expects some {more:,} exact solves, which is the time of about {cost:,} points, {remedy}"
        warn(message, CostWarning)

    def _report(self, solves: int) -> None:
        if self._callback is not None:
            self._callback(Progress(solves, self._expected))

    def _draw(self, progress: Progress) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="fitting", unit=" solves", initial=self._first)
        self._bar.total = progress.expected if self._expected > self._first else None
        self._bar.update(progress - self._bar.n)

    def close(self) -> None:
        """Report the final count."""
        self._expected = self.spent
        self._report(self.spent)
        if self._bar is not None:
            self._bar.close()
