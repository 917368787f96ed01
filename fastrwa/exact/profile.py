"""Where an exact solve spends its time."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastrwa.kernels.backend.products import multiply
from fastrwa.kernels.backend.threads import blas_threads
from fastrwa.kernels.solver.stack import STAGES

# Each measurement repeats for this long, and keeps its best run.
_SECONDS = 0.3


@dataclass(frozen=True)
class Profile:
    """Seconds and floating-point operations per point, by stage, summed over threads. Print it for a table."""

    seconds: dict[str, float]
    operations: dict[str, float]
    total_seconds: float  # by the wall clock, Python's share included
    gemm_gflops: float  # one core's rate on real matrices of the full size

    @property
    def gflops(self) -> dict[str, float]:
        """The rate achieved in each stage."""
        return {stage: self.operations[stage] / (seconds or np.inf) / 1e9 for stage, seconds in self.seconds.items()}

    def __str__(self) -> str:
        rows = [(stage, seconds, self.gflops[stage]) for stage, seconds in self.seconds.items()]
        rows.append(("total", self.total_seconds, sum(self.operations.values()) / self.total_seconds / 1e9))
        lines = [f"{'stage':<12}{'ms/point':>10}{'share':>8}{'GFLOP/s':>9}{'of GEMM':>9}"]
        for stage, seconds, rate in rows:
            share, of_gemm = seconds / self.total_seconds, rate / self.gemm_gflops
            lines.append(f"{stage:<12}{1e3 * seconds:>10.3f}{share:>8.0%}{rate:>9.1f}{of_gemm:>9.0%}")
        return "\n".join([*lines, f"GEMM on one core: {self.gemm_gflops:.1f} GFLOP/s"])


def _best(run: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    runs: list[tuple[float, np.ndarray]] = []
    while sum(seconds for seconds, _ in runs) < _SECONDS:
        start = time.perf_counter()
        result = run()
        runs.append((time.perf_counter() - start, result))
    return min(runs, key=lambda pair: pair[0])


def measure(run: Callable[[], np.ndarray], points: int, harmonics: int) -> Profile:
    """run: solves the points and returns the kernels' meter."""
    size, points = max(2 * harmonics, 128), max(points, 1)
    factor, product = np.ones((size, size)), np.empty((size, size))
    multiply(1.0, factor, factor, 0.0, product)
    with blas_threads(1):
        gemm = _best(lambda: multiply(1.0, factor, factor, 0.0, product))[0]
    total, (nanoseconds, operations) = _best(run)
    return Profile(
        dict(zip(STAGES, (nanoseconds / points / 1e9).tolist(), strict=True)),
        dict(zip(STAGES, (operations / points).tolist(), strict=True)),
        total / points,
        2 * size**3 / gemm / 1e9,
    )
