"""What a worker does: fit one structure's model, or compute one chunk. It keeps nothing between calls."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from fastrwa.jobs.chunks import shape_of
from fastrwa.jobs.job import Job
from fastrwa.jobs.modes import TracksTask
from fastrwa.jobs.spectra import MapTask, SpectrumTask
from fastrwa.jobs.task import POINT_ERRORS, Outcome


def _positions(job: Job, chunk: int) -> list[dict[str, int]]:
    ranges = [range(part.start, part.stop) for part in job._chunks.block(chunk)[: len(job._outer)]]
    return [dict(zip(job._outer, indices, strict=True)) for indices in itertools.product(*ranges)]


def fit(job: Job, chunk: int, threads: int | None, progress: Any = None) -> Any:
    """The model that a chunk of a map needs, or the reason why there is none."""
    assert isinstance(job._task, MapTask)
    position = _positions(job, chunk)[0]
    ranges = {name: axis.span for name, axis in job._point_axes.items() if name in job._task.over}
    family = {"stack": functools.partial(job._stack, position, None), "parameters": ranges} if ranges else {}
    try:
        return job._task.fit(job._solver(position, threads), progress, **family)
    except POINT_ERRORS as error:
        return str(error)


def compute(job: Job, chunk: int, threads: int | None, model: Any = None) -> Outcome:
    """model: for a map, what `fit` gave."""
    block = job._chunks.block(chunk)[len(job._outer) :]
    parts = dict(zip(list(job._grid)[len(job._outer) :], block, strict=True))
    values = {name: axis.values(parts.get(name, slice(1))) for name, axis in job._point_axes.items()}
    points = {
        job._thickness.get(name, name): array.reshape([-1 if axis == name else 1 for axis in parts])
        for name, array in values.items()
    }
    size = math.prod(shape_of(block))
    outcomes = [_at(job, position, points, size, threads, model) for position in _positions(job, chunk)]
    return outcomes[0] if len(outcomes) == 1 else _joined(outcomes)


def _at(job: Job, position: dict[str, int], points: dict, size: int, threads: int | None, model: Any) -> Outcome:
    try:
        if isinstance(model, str):
            outcome = Outcome().fail(size, model)
        elif isinstance(job._task, TracksTask):
            stack_at = functools.partial(job._stack, position) if job._along else None
            values = job._parameters[job._along].values() if job._along else None
            outcome = job._task.follow(job._solver(position, threads), stack_at, values)
        else:
            outcome = job._task.compute(job._solver(position, threads) if model is None else model, points)
    except POINT_ERRORS as error:
        outcome = Outcome().fail(size, error)
    if isinstance(job._task, SpectrumTask | MapTask):
        _fail_infinite(outcome)
    if outcome.message and position:
        outcome.message = f"{job._describe(position)}: {outcome.message}"
    inner = job._task.inner_axes()
    for name in job._columns.keys() - outcome.values.keys():
        each = math.prod(inner[axis].count for axis in job._columns[name].inner)
        outcome.values[name] = np.full(size * each, np.nan)
    return outcome


def _fail_infinite(outcome: Outcome) -> None:
    """An efficiency or an amplitude that has overflowed is a failed point."""
    infinite = np.any([np.isinf(values) for values in outcome.values.values()], axis=0)
    if infinite.any():
        outcome.values = {name: np.where(infinite, np.nan, values) for name, values in outcome.values.items()}
        outcome.fail(int(infinite.sum()), "a value is infinite, as gain over a great length makes it")


def _joined(outcomes: list[Outcome]) -> Outcome:
    return Outcome(
        {name: np.concatenate([np.ravel(part.values[name]) for part in outcomes]) for name in outcomes[0].values},
        failed=sum(part.failed for part in outcomes),
        inexact=sum(part.inexact for part in outcomes),
        solves=sum(part.solves for part in outcomes),
        message=next((part.message for part in outcomes if part.message), ""),
    )
