"""The engine for any stack: `fmm` in batches, with none of the compiled route's shortcuts."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from fastrwa.exact.batches import LARGE, batches
from fastrwa.exact.engine import Plan, Scattering
from fastrwa.exact.symmetry import Frame
from fastrwa.fmm.layer import Method
from fastrwa.fmm.ports import Ports, between_ports
from fastrwa.fmm.stack import Discretization
from fastrwa.kernels.backend.threads import run_tasks
from fastrwa.kernels.solver.cladding import STANDARD, SUBSTRATE
from fastrwa.kernels.solver.stack import STAGES

# The determinant of `fmm` has one normalisation, whatever the points.
_PLAN = Plan(Frame(), False, True, ())


class GeneralEngine:
    """It answers as `Engine` does. swept: the positions in `stack.layers` whose thickness `scatter` is given."""

    is_planar = False

    def __init__(self, discretization: Discretization, method: Method, swept: tuple[int, ...] = ()) -> None:
        self.setup, self.harmonics = discretization.setup, discretization.harmonics
        self._discretization, self._swept = discretization, swept
        self._method: Method = "whole" if method == "compiled" else method

    def scatter(
        self,
        k0: np.ndarray,
        k: np.ndarray,
        ports: Ports,
        *,
        azimuth: np.ndarray | None = None,
        cartesian: bool = False,
        thickness: np.ndarray | None = None,
        determinant: bool = False,
        like: Plan | None = None,
        threads: int | None = None,
    ) -> Scattering:
        """As `Engine.scatter`, but k may be complex."""
        k0, k, count = np.asarray(k0, dtype=complex), np.asarray(k) + 0.0, len(k0)
        azimuth = np.ones(count) if azimuth is None else azimuth
        matrix = np.empty((count, 2 * len(ports), 2 * ports.inputs), dtype=complex)
        admittance, log_det = np.empty(matrix.shape[:2], dtype=complex), np.zeros(count, dtype=complex)
        nanoseconds: list[int] = []

        def work(task: tuple[slice, slice]) -> None:
            (part, solved), started = task, time.perf_counter_ns()
            swept = {} if thickness is None else dict(zip(self._swept, thickness[part].T, strict=True))
            with np.errstate(all="ignore"):
                point = (k0[solved], k[solved], azimuth[solved])
                at = self._discretization.at(*point, thickness=swept, method=self._method, determinant=determinant)
                matrix[part], admittance[part], cascade = between_ports(at, ports, cartesian)
                log_det[part] = cascade.log_det if determinant else 0
            nanoseconds.append(time.perf_counter_ns() - started)

        channels = 2 * len(self.harmonics)
        tasks = list(batches(np.column_stack([k0, k, azimuth]), channels, thickness is not None)) if count else []
        run_tasks(work, tasks, threads, channels >= LARGE)
        meter = np.zeros((2, len(STAGES)))
        meter[0, STAGES.index("layer")] = sum(nanoseconds)
        return Scattering(matrix, admittance, log_det, _PLAN, count, meter)


class WalledEngine(GeneralEngine):
    """For a stack on a crystal, whose waves are no ports. The ports below lie behind it, and see nothing."""

    def scatter(self, k0: np.ndarray, k: np.ndarray, ports: Ports, **options: Any) -> Scattering:
        walled = replace(ports, kind=np.where(ports.side == SUBSTRATE, STANDARD, ports.kind))
        result, behind = super().scatter(k0, k, walled, **options), np.repeat(ports.side == SUBSTRATE, 2)
        result.matrix[:, behind] = result.matrix[:, :, behind[: 2 * ports.inputs]] = result.admittance[:, behind] = 0
        return result
