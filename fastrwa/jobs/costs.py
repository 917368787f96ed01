"""What a job will cost."""

import contextlib
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrwa.exact.solver import Solver
from fastrwa.jobs import limits
from fastrwa.jobs.fluctuations import AcrossGap
from fastrwa.jobs.job import Job, as_job
from fastrwa.jobs.limits import LimitError, spoken_bytes
from fastrwa.jobs.task import POINT_ERRORS
from fastrwa.kernels.backend.memory import usable_bytes
from fastrwa.kernels.backend.threads import thread_count
from fastrwa.structure.units import UNITS

_PROCESS_BYTES = 300 * 10**6  # Python with Numba, SciPy and the kernels loaded
_AMPLITUDE_BYTES = 512  # of a point with a few open orders
_SAMPLE_SECONDS = 0.2  # a solve that is expected to take more than ten times this is not tried


@dataclass(frozen=True)
class Estimate:
    """`core_seconds` is the whole job on one core. Poles, tracks and fits assume a typical number of solves."""

    kind: str
    points: int
    structures: int
    chunks: int
    harmonics: int
    file_bytes: int
    memory_bytes: int
    core_seconds: float

    @property
    def fits_in_memory(self) -> bool:
        """Whether this machine could run it."""
        return self.memory_bytes <= usable_bytes()


def _memory(job: Job, threads: int | None) -> int:
    points = min(job._chunks.most, job.points)
    matrices = limits.solve_bytes(job._harmonics) * min(thread_count(threads), max(points, 2))
    return _PROCESS_BYTES + matrices + points * (2 * job._point_bytes + _AMPLITUDE_BYTES)


def check_memory(job: Job, threads: int | None, processes: int = 1) -> None:
    """Refuse to compute here what this machine cannot hold."""
    needed, present = processes * _memory(job, threads), usable_bytes()
    if needed > present:
        raise LimitError(
            f"{job._harmonics:,} harmonics would take about {spoken_bytes(needed)} of memory, and this machine "
            f"has {spoken_bytes(present)}; keep fewer harmonics, use fewer threads or workers, or run on a cluster"
        )


def sample_points(job: Job, count: int) -> dict[str, Any]:
    """Arguments of Solver.spectrum for `count` of the job's points, from the middle of its ranges."""
    task = job._task
    if isinstance(task, AcrossGap):
        return {"wavelength": task.typical_wavelength(job._setup.stack) * np.ones(count), "side": "cover"}
    axes = task.axes() | task.given("kx", "ky")
    points = {name: axis.at(axis.count // 2).value for name, axis in axes.items()}
    name, given = task.only(*UNITS)
    points[name] = (points[name] if name in points else sum(given) / 2) * (1 + 1e-9 * np.arange(count))
    return points | task.given("side")


def sample_solver(job: Job, threads: int | None) -> Solver:
    """The solver of one of the job's structures, from the middle of its ranges."""
    return job._solver(job._position, threads)


def points_within(job: Job, seconds: float) -> int:
    """About how many of the job's points one core solves exactly in this time."""
    return int(seconds / job._solve_seconds)


def estimate(job: Job | Mapping[str, Any] | str | os.PathLike[str], *, threads: int | None = None) -> Estimate:
    """The size of a job, and its time from a few solves on this machine. Nothing is written."""
    job = as_job(job)
    seconds = job._solve_seconds
    if seconds < 10 * _SAMPLE_SECONDS and _memory(job, 1) <= usable_bytes():
        count = int(np.clip(_SAMPLE_SECONDS / seconds, 1, min(job.points, job._chunks.most)))
        solver, points = sample_solver(job, 1), sample_points(job, count)
        with contextlib.suppress(*POINT_ERRORS):
            solver.spectrum(**points)  # loads the kernels
            start = time.perf_counter()
            solver.spectrum(**points)
            seconds = (time.perf_counter() - start) / count * (job._harmonics / solver.harmonics) ** 3
    sizes = job.points, job._structures, job._chunks.count, job._harmonics, job._file_bytes
    return Estimate(job.kind, *sizes, _memory(job, threads), job._seconds(seconds))
