"""The [poles] and [tracks] tables."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver
from fastrwa.jobs.materials import SpectralRange
from fastrwa.jobs.quantities import Axis, convert
from fastrwa.jobs.schema import Count, Section, located, one_of
from fastrwa.jobs.spectra import Order
from fastrwa.jobs.task import Column, Outcome, Task, Wavenumbers
from fastrwa.resonant.continuation.tracks import track_poles
from fastrwa.resonant.paths import brillouin_path
from fastrwa.resonant.poles.search import find_poles
from fastrwa.results.poles import Poles, Window
from fastrwa.results.setup import SIDES, Setup
from fastrwa.structure import Stack
from fastrwa.structure.units import UNITS

MODE, STEP = "mode", "step"


def counted(count: int) -> Axis:
    return Axis("", range(count), count)


class _Wave(Section):
    order: Order
    side: Annotated[str, one_of(*SIDES)]

    @property
    def name(self) -> str:
        return f"kz_{self.side}_order_{self.order[0]}_{self.order[1]}"


class _Search(Task, SpectralRange):
    max_decay: Any = None
    sheets: Annotated[str, one_of("standard", "all")] = "standard"
    max_solves: Count | None = None
    max_modes: Count = 200
    kx: Wavenumbers = Axis.parse(0.0, "rad/µm")
    ky: Wavenumbers = Axis.parse(0.0, "rad/µm")
    kz: list[_Wave] = []

    @property
    def _axis(self) -> str:
        return self.only(*UNITS)[0]

    @property
    def _decay(self) -> float | None:
        given = self.max_decay
        return None if given is None else located(lambda: convert(given, UNITS[self._axis]), "max_decay")

    def inner_axes(self) -> dict[str, Axis]:
        return {MODE: counted(self.max_modes)}

    def columns(self) -> dict[str, Column]:
        units = {self._axis: UNITS[self._axis]} | {wave.name: "rad/µm" for wave in self.kz}
        units = {name + part: unit for name, unit in units.items() for part in ("_real", "_imag")}
        units |= {"q_factor": "", "on_standard_sheet": ""}
        return {name: Column(unit, tuple(self.inner_axes())) for name, unit in units.items()} | {"found": Column()}

    def check(self, setup: Setup) -> None:
        Window.parse((self.energy, self.wavelength, self.frequency), self._decay, self.sheets)
        for wave in self.kz:
            setup.harmonic(wave.order)

    def _find(self, solver: Solver, kx: float, ky: float) -> Poles:
        settings = self.window | self.given("sheets", "max_solves")
        return find_poles(solver, max_decay=self._decay, kx=kx, ky=ky, **settings)

    def _outcome(self, start: Poles, modes: Any) -> Outcome:
        """modes: the poles themselves, or their tracks."""
        position = getattr(modes, self._axis)
        if (count := position.shape[-1]) > self.max_modes:
            raise InputError(f"there are {count} poles, and max_modes is {self.max_modes}; raise that")
        values = {"q_factor": modes.q_factor, "on_standard_sheet": modes.on_standard_sheet}
        for name, array in ({self._axis: position} | {w.name: modes.kz(w.order, w.side) for w in self.kz}).items():
            values |= {f"{name}_real": array.real, f"{name}_imag": array.imag}
        outcome = Outcome({"found": np.array(float(count))}, solves=start.solves)
        for name, array in values.items():
            padded = outcome.values[name] = np.full((*position.shape[:-1], self.max_modes), np.nan)
            padded[..., :count] = np.where(np.isnan(position), np.nan, array)
        if not start.complete:
            where = f"kx {start.kx:g}, ky {start.ky:g} rad/µm"
            outcome.inexact, outcome.message = 1, f"the search at {where} may have missed poles; raise max_solves"
        return outcome


class PolesTask(_Search):
    solves_per_point: ClassVar[int] = 100

    def axes(self) -> dict[str, Axis]:
        return {"kx": self.kx, "ky": self.ky}

    def compute(self, solver: Solver, points: dict[Any, np.ndarray]) -> Outcome:
        poles = self._find(solver, points["kx"].item(), points["ky"].item())
        return self._outcome(poles, poles)


class TracksTask(_Search):
    """The path is kx and ky together, or `path` in `steps`, or the parameter that `along` names."""

    solves_per_point: ClassVar[int] = 300

    path: Any = None
    steps: Count = 100
    along: str | None = None
    take_up: bool = False

    def _swept(self) -> dict[str, Axis]:
        return {name: axis for name, axis in self.given("kx", "ky").items() if axis.is_swept}

    def inner_axes(self) -> dict[str, Axis]:
        counts = {axis.count for axis in self._swept().values()} | ({self.steps} if self.path is not None else set())
        if len(counts) != 1:
            raise InputError(
                "a path needs a list or a range of kx or ky, or equally long ones of both, or `path`, or `along`"
            )
        return {STEP: counted(counts.pop())} | super().inner_axes()

    def following(self, parameter: Axis | None) -> "TracksTask":
        """With a kx for each value of the parameter, so that the path has its length."""
        if parameter is None or not parameter.is_swept or parameter.is_text or self.path is not None:
            raise InputError(
                f"along is {self.along!r}; name a parameter with a list or a range of numbers, and no path"
            )
        if self._swept():
            raise InputError("kx and ky stay fixed along a parameter; give one value of each")
        return self.model_copy(update={"kx": Axis(self.kx.unit, tuple(self.kx.listed) * 2, parameter.count)})

    def labels(self, stack: Stack) -> dict[str, tuple[str, Axis]]:
        axes = {"kx": self.kx, "ky": self.ky}
        if self.path is not None:
            corners = zip(axes, brillouin_path(stack.lattice, self.path, self.steps), strict=True)
            axes = {name: Axis("rad/µm", values.tolist(), self.steps) for name, values in corners}
        return {name: (STEP if axis.is_swept else "", axis) for name, axis in axes.items()}

    def check(self, setup: Setup) -> None:
        keys = self.model_fields_set
        if keys & {"kx", "ky"} if "path" in keys else "steps" in keys:
            raise InputError("give either path and steps, or kx and ky")
        self.labels(setup.stack)
        super().check(setup)

    def follow(self, solver: Solver, stack_at: Callable[[float], Stack] | None, parameter: Any) -> Outcome:
        kx, ky = np.broadcast_arrays(*(axis.values() for _, axis in self.labels(solver.stack).values()))
        poles, options = self._find(solver, kx[0], ky[0]), self.given("take_up", "max_solves")
        tracks = track_poles(solver, poles, kx=kx, ky=ky, stack=stack_at, parameter=parameter, **options)
        outcome = self._outcome(poles, tracks)
        outcome.solves += tracks.solves
        if lost := np.flatnonzero(tracks.lost[-1]).tolist():
            outcome.inexact, outcome.message = 1, f"the modes {lost} could not be followed to the end"
        return outcome
