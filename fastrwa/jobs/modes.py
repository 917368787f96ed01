"""The [poles], [tracks] and [bands] tables."""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AliasChoices, Field

from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver
from fastrwa.jobs.materials import SpectralRange
from fastrwa.jobs.quantities import Axis, convert
from fastrwa.jobs.schema import Count, Section, located, one_of
from fastrwa.jobs.spectra import Order
from fastrwa.jobs.task import Column, Outcome, Task, Wavenumbers
from fastrwa.resonant.continuation.bands import DEFAULT_POINTS, band_structure, band_window, check_points
from fastrwa.resonant.continuation.tracks import track_poles
from fastrwa.resonant.paths import brillouin_path
from fastrwa.resonant.poles.search import find_poles
from fastrwa.results.bands import Bands
from fastrwa.results.points import Side
from fastrwa.results.poles import Poles, Tracks, Window
from fastrwa.results.setup import SIDES, Setup
from fastrwa.structure import Stack
from fastrwa.structure.units import UNITS

MODE, STEP = "mode", "step"


def counted(count: int) -> Axis:
    return Axis("", range(count), count)


class _Wave(Section):
    order: Order
    side: Annotated[Side, one_of(*SIDES)]

    def name(self, quantity: str) -> str:
        return f"{quantity}_{self.side}_order_{self.order[0]}_{self.order[1]}"


class _FarField(_Wave):
    order: Order = (0, 0)
    side: Annotated[Side, one_of(*SIDES)] = "cover"
    frame: Annotated[str, one_of("sp", "xy")] = "sp"

    @property
    def jones_names(self) -> list[str]:
        return [self.name(f"jones_{component}") for component in self.frame]

    @property
    def stokes_names(self) -> list[str]:
        return [self.name(f"stokes_{self.frame}_{index}") for index in (1, 2, 3)]

    def values(self, modes: Any) -> dict[str, np.ndarray]:
        jones, stokes = (read(self.order, self.side, frame=self.frame) for read in (modes.jones, modes.stokes))
        entries = [*np.moveaxis(jones, -1, 0), *np.moveaxis(stokes[..., 1:], -1, 0)]
        return dict(zip([*self.jones_names, *self.stokes_names], entries, strict=True))


class _Search(Task, SpectralRange):
    max_decay: Any = None
    sheets: Annotated[str, one_of("standard", "all")] = "standard"
    max_solves: Count | None = None
    max_modes: Count = 200
    kx: Wavenumbers = Axis.parse(0.0, "rad/µm")
    ky: Wavenumbers = Axis.parse(0.0, "rad/µm")
    kz: list[_Wave] = []
    far_field: list[_FarField] = []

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
        units = {self._axis: UNITS[self._axis]} | {wave.name("kz"): "rad/µm" for wave in self.kz}
        units |= {name: "" for wave in self.far_field for name in wave.jones_names}
        units = {name + part: unit for name, unit in units.items() for part in ("_real", "_imag")}
        units |= {"q_factor": "", "on_standard_sheet": ""}
        units |= {name: "" for wave in self.far_field for name in wave.stokes_names}
        return {name: Column(unit, tuple(self.inner_axes())) for name, unit in units.items()} | {"found": Column()}

    def check(self, setup: Setup) -> None:
        self._check_window()
        setup.stack.refuse("a search for poles", "incoherent")
        for wave in (*self.kz, *self.far_field):
            setup.harmonic(wave.order)

    def _check_window(self) -> None:
        Window.parse((self.energy, self.wavelength, self.frequency), self._decay, self.sheets)

    def _find(self, solver: Solver, kx: float, ky: float) -> Poles:
        settings = self.window | self.given("sheets", "max_solves")
        return find_poles(solver, max_decay=self._decay, kx=kx, ky=ky, **settings)

    def _outcome(self, modes: Poles | Tracks | Bands) -> Outcome:
        position = getattr(modes, self._axis)
        if (count := position.shape[-1]) > self.max_modes:
            raise InputError(f"there are {count} poles, and max_modes is {self.max_modes}; raise that")
        values = {"q_factor": modes.q_factor, "on_standard_sheet": modes.on_standard_sheet}
        arrays = {self._axis: position} | {wave.name("kz"): modes.kz(wave.order, wave.side) for wave in self.kz}
        arrays |= {name: array for wave in self.far_field for name, array in wave.values(modes).items()}
        for name, array in arrays.items():
            values |= (
                {f"{name}_real": array.real, f"{name}_imag": array.imag} if np.iscomplexobj(array) else {name: array}
            )
        outcome = Outcome({"found": np.array(float(count))}, solves=modes.solves)
        for name, array in values.items():
            padded = outcome.values[name] = np.full((*position.shape[:-1], self.max_modes), np.nan)
            padded[..., :count] = np.where(np.isnan(position), np.nan, array)
        return outcome


def _note_missing(outcome: Outcome, kx: Any, ky: Any, complete: Any) -> Outcome:
    """Mark it inexact if the poles at any of these points are not complete."""
    if not np.all(complete):
        first = np.argmin(complete)
        where = f"kx {np.ravel(kx)[first]:g}, ky {np.ravel(ky)[first]:g} rad/µm"
        outcome.inexact, outcome.message = 1, f"the search at {where} may have missed poles; raise max_solves"
    return outcome


class PolesTask(_Search):
    solves_per_point: ClassVar[int] = 100

    def axes(self) -> dict[str, Axis]:
        return {"kx": self.kx, "ky": self.ky}

    def compute(self, solver: Solver, points: dict[Any, np.ndarray]) -> Outcome:
        poles = self._find(solver, points["kx"].item(), points["ky"].item())
        return _note_missing(self._outcome(poles), poles.kx, poles.ky, poles.complete)


class _AlongPath(_Search):
    """The path is kx and ky together, or `path` in `steps`."""

    _other_way: ClassVar[str]

    path: Any = None
    steps: Count = 100

    def _swept(self) -> dict[str, Axis]:
        return {name: axis for name, axis in self.given("kx", "ky").items() if axis.is_swept}

    def inner_axes(self) -> dict[str, Axis]:
        counts = {axis.count for axis in self._swept().values()} | ({self.steps} if self.path is not None else set())
        if len(counts) != 1:
            raise InputError(
                f"a path needs a list or a range of kx or ky, or equally long ones of both, `path`, {self._other_way}"
            )
        return {STEP: counted(counts.pop())} | super().inner_axes()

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

    def _points(self, stack: Stack) -> tuple[np.ndarray, ...]:
        return np.broadcast_arrays(*(axis.values() for _, axis in self.labels(stack).values()))


class TracksTask(_AlongPath):
    """The path may also be the parameter that `along` names."""

    solves_per_point: ClassVar[int] = 300
    _other_way: ClassVar[str] = "or `along`"

    along: str | None = None
    take_up: bool = False

    def following(self, parameter: Axis | None) -> "TracksTask":
        """With a kx for each value of the parameter, so that the path has its length."""
        if parameter is None or not parameter.is_swept or parameter.is_text or self.path is not None:
            raise InputError(
                f"along is {self.along!r}; name a parameter with a list or a range of numbers, and no path"
            )
        if self._swept():
            raise InputError("kx and ky stay fixed along a parameter; give one value of each")
        return self.model_copy(update={"kx": Axis(self.kx.unit, tuple(self.kx.listed) * 2, parameter.count)})

    def follow(self, solver: Solver, stack_at: Callable[[float], Stack] | None, parameter: Any) -> Outcome:
        kx, ky = self._points(solver.stack)
        poles, options = self._find(solver, kx[0], ky[0]), self.given("take_up", "max_solves")
        tracks = track_poles(solver, poles, kx=kx, ky=ky, stack=stack_at, parameter=parameter, **options)
        outcome = _note_missing(self._outcome(tracks), poles.kx, poles.ky, poles.complete)
        outcome.solves += poles.solves
        if lost := np.flatnonzero(tracks.lost[-1]).tolist():
            outcome.inexact, outcome.message = 1, f"the modes {lost} could not be followed to the end"
        return outcome


class BandsTask(_AlongPath):
    """With `grid`, kx and ky are two axes. `points` is the name that `band_structure` has for `steps`."""

    solves_per_point: ClassVar[int] = 4000
    _other_way: ClassVar[str] = "or grid = true"

    sheets: Annotated[str, one_of("standard")] = "standard"
    steps: Count = Field(DEFAULT_POINTS, validation_alias=AliasChoices("steps", "points"))
    points: Count | None = None
    grid: bool = False

    def inner_axes(self) -> dict[str, Axis]:
        if not self.grid:
            return super().inner_axes()
        if len(self._swept()) < 2 or self.path is not None:
            raise InputError("a grid needs a list or a range of both kx and ky, and no path")
        return self._swept() | {MODE: counted(self.max_modes)}

    def labels(self, stack: Stack) -> dict[str, tuple[str, Axis]]:
        return {} if self.grid else super().labels(stack)

    def _check_window(self) -> None:
        if self.points not in (None, self.steps):
            raise InputError(f"steps is {self.steps} and points is {self.points}; they mean the same, so give one")
        check_points(math.prod(axis.count for name, axis in self.inner_axes().items() if name != MODE))
        band_window((self.energy, self.wavelength, self.frequency), self._decay)

    def compute(self, solver: Solver, points: dict[Any, np.ndarray]) -> Outcome:
        kx, ky = np.ix_(self.kx.values(), self.ky.values()) if self.grid else self._points(solver.stack)
        bands = band_structure(solver, kx=kx, ky=ky, max_decay=self._decay, **self.window, **self.given("max_solves"))
        return _note_missing(self._outcome(bands), bands.kx, bands.ky, bands.complete)
