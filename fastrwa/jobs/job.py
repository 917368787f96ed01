"""A job: read, checked, sized and cut into chunks. It holds all that a worker needs, and it pickles."""

import contextlib
import functools
import hashlib
import itertools
import json
import math
import os
import re
import reprlib
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver
from fastrwa.jobs import limits
from fastrwa.jobs.chunks import Chunks
from fastrwa.jobs.fluctuations import CasimirTask, HeatTask
from fastrwa.jobs.limits import LimitError, spoken_bytes, spoken_count, spoken_seconds
from fastrwa.jobs.materials import Resources, Scope, material_to_dict, medium
from fastrwa.jobs.modes import BandsTask, PolesTask, TracksTask
from fastrwa.jobs.quantities import Axis, Quantity, parse, references, substitute, suggest
from fastrwa.jobs.schema import Count, Section, located
from fastrwa.jobs.spectra import MapTask, SpectrumTask
from fastrwa.jobs.structure import Settings, Structure
from fastrwa.jobs.task import Task
from fastrwa.resonant.model.domain import MOST_PARAMETERS
from fastrwa.results.setup import Setup
from fastrwa.results.sweep import RECORD
from fastrwa.structure import Material, Repeat, Stack
from fastrwa.structure.readers.files import check_backslashes, read_text

EXAMPLES = Path(__file__).with_name("examples")
_TASKS: dict[str, type[Task]] = {
    "spectrum": SpectrumTask,
    "map": MapTask,
    "poles": PolesTask,
    "tracks": TracksTask,
    "bands": BandsTask,
    "heat": HeatTask,
    "casimir": CasimirTask,
}
# A chunk is sized to take about this long: little to repeat, and much more than it costs to send.
_CHUNK_SECONDS = 1.0
_CHUNK_POINTS = (8, 2**17)  # enough for several cores; few enough that its amplitudes stay small
_STRUCTURE_SECONDS = 5e-3  # to build a stack and its solver
_MODEL_POINT_SECONDS = 1e-7
_SOLVES_PER_AXIS = 4  # each parameter that a model spans multiplies its solves by about this
# What a web page or a word processor makes of spaces, quotes and minus signs.
_TYPOGRAPHY = str.maketrans("\u00a0\u2009\u202f\u201c\u201d\u201e\u2018\u2019\u2212", '   """\'\'-', "\u200b")


class _Tables(Section):
    title: str = ""
    output: str | None = None
    chunk_points: Count | None = None
    parameters: dict[str, Any] = {}
    materials: dict[str, Any] = {}
    structure: dict[str, Any]
    solver: dict[str, Any] = {}
    spectrum: Any = None
    map: Any = None
    poles: Any = None
    tracks: Any = None
    bands: Any = None
    heat: Any = None
    casimir: Any = None


class Job:
    """A job from the tables of a job file, as dictionaries. Files that it names are looked for in `folder`.

    Whatever would fail every point, and whatever is beyond the limits, raises an InputError here.
    """

    def __init__(self, tables: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> None:
        _check_depth(tables)
        self._tables, self._resources = _Tables.read(tables), Resources(Path(folder).absolute())
        self._text = ""
        self.title = self._tables.title
        check_backslashes(self._tables.output or "")
        self.output = self._tables.output and Path(folder, os.path.expanduser(self._tables.output))
        self.kind, table = self._tables.only(*_TASKS)
        self._parameters = {
            name: located(lambda value=value: Axis.parse(value), f"parameters.{name}")  # type: ignore[misc]
            for name, value in self._tables.parameters.items()
        }
        swept = {name: axis for name, axis in self._parameters.items() if axis.is_swept}
        for name in swept.keys() & references(table):
            raise InputError(
                f"{self.kind}: ${name} is swept, and only the structure can follow it; give its values here"
            )
        self._task = _TASKS[self.kind].read(substitute(table, self._values({}), self.kind), self.kind)
        self._along = getattr(self._task, "along", None)  # the parameter that tracks follow
        if isinstance(self._task, TracksTask) and self._along is not None:
            self._task = located(functools.partial(self._task.following, swept.pop(self._along, None)), self.kind)
        self._columns = located(self._task.columns, self.kind)
        self._thickness = self._swept_thickness() if self.kind == "spectrum" else {}
        modelled = self._modelled(swept)
        # The grid has the structures first, so that a chunk needs few solvers.
        self._outer = {name: axis for name, axis in swept.items() if name not in self._thickness | modelled}
        self._point_axes = (
            modelled | located(self._task.axes, self.kind) | {name: swept[name] for name in self._thickness}
        )
        self._grid = self._outer | {name: axis for name, axis in self._point_axes.items() if axis.is_swept}
        self._check_names()
        self._check_size()
        self._harmonics = self._count_harmonics()
        self._position, self._setup = self._probe()
        self._check_path()
        self._chunks = Chunks(self.shape, self._chunk_points())
        if self._chunks.count > limits.MOST_CHUNKS:
            raise LimitError(
                f"the job has {spoken_count(self._chunks.count)} chunks and would take about "
                f"{spoken_seconds(self._seconds(self._solve_seconds))}; the limit is {limits.MOST_CHUNKS:,} chunks, "
                "so use fewer points"
            )
        self.digest = self._digest()

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Job":
        """Read a TOML file. Unless it names an `output`, that is the file's own name with .h5."""
        if isinstance(path, str | os.PathLike) and os.path.isfile(path):
            if (size := os.path.getsize(path)) > limits.MOST_JOB_BYTES:
                raise LimitError(f"{path} has {spoken_bytes(size)}, too much for a job file; give the .toml file")
        text = read_text(path)
        try:
            job = cls(_parse_toml(text), Path(path).parent)
        except InputError as error:
            raise type(error)("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None
        except RecursionError:
            raise InputError(f"{path}: its lists or tables are nested too deeply; flatten them") from None
        job._text, job.output = text, job.output or Path(path).with_suffix(".h5")
        return job

    def __repr__(self) -> str:
        return f"<Job: {self.kind} at {self.points:,} points>"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self._grid.values())

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def _structures(self) -> int:
        return math.prod(axis.count for axis in self._outer.values())

    @property
    def _point_bytes(self) -> int:
        inner = self._task.inner_axes()
        return 8 * sum(math.prod(inner[name].count for name in column.inner) for column in self._columns.values())

    @property
    def _file_bytes(self) -> int:
        return self.points * self._point_bytes + 8 * sum(self.shape) + self._chunks.count * RECORD.itemsize

    @property
    def _solve_seconds(self) -> float:
        return limits.solve_seconds(self._harmonics, _count_patterned(self._setup.stack.layers))

    def _seconds(self, per_solve: float) -> float:
        """The whole job on one core."""
        task = self._task
        per_structure = (
            _STRUCTURE_SECONDS
            + task.solves_per_structure * _SOLVES_PER_AXIS ** len(getattr(task, "over", ())) * per_solve
        )
        return self._structures * per_structure + self.points * (
            task.solves_per_point * per_solve or _MODEL_POINT_SECONDS
        )

    def _values(self, position: Mapping[str, int]) -> dict[str, Any]:
        return {name: axis.at(position.get(name, 0)) for name, axis in self._parameters.items()}

    def _settings(self, position: Mapping[str, int]) -> Settings:
        return Settings.read(substitute(self._tables.solver, self._values(position), "solver"), "solver")

    def _stack(self, position: Mapping[str, int], along: float | None = None, /, **modelled: float) -> Stack:
        """along: any value of the parameter that tracks follow. modelled: any values of those that a map is `over`."""
        thickest = {name: self._parameters[name].extremes[1] for name in self._thickness}
        values, scope = self._values({**position, **thickest}), Scope(self._resources)
        if self._along is not None and along is not None:
            values[self._along] = Quantity(along, self._parameters[self._along].unit)
        values |= {name: Quantity(value, self._parameters[name].unit) for name, value in modelled.items()}
        for name, table in substitute(self._tables.materials, values, "materials").items():
            scope.materials[name] = located(lambda table=table: medium(table, scope), f"materials.{name}")  # type: ignore[misc]
        structure = Structure.read(substitute(self._tables.structure, values, "structure"), "structure", scope)
        return located(structure.build, "structure")

    def _solver(self, position: Mapping[str, int], threads: int | None = None) -> Solver:
        """position: the index on each parameter's axis."""
        stack, settings = self._stack(position), self._settings(position)
        settings.count_harmonics(stack.lattice)
        return located(lambda: Solver(stack, **settings.given(), threads=threads), "solver")

    def _outline(self, position: Mapping[str, int]) -> Setup:
        stack, settings = self._stack(position), self._settings(position)
        return located(lambda: settings.outline(stack), "solver")

    def _describe(self, position: Mapping[str, int]) -> str:
        values = {name: self._outer[name].at(index) for name, index in position.items()}
        spoken = {name: v if isinstance(v, str) else f"{v.value:.12g} {v.unit}".strip() for name, v in values.items()}
        return ", ".join(f"{name} = {value}" for name, value in spoken.items())

    def _swept_thickness(self) -> dict[str, int]:
        """The parameters that are one layer's thickness and nothing else, which the solver sweeps far faster."""
        layers = self._tables.structure.get("layers")
        if not isinstance(layers, list) or not all(isinstance(t, Mapping) and "slices" not in t for t in layers):
            return {}
        uses = references([self._tables.materials, self._tables.structure, self._tables.solver])
        return {
            name: position
            for name, axis in self._parameters.items()
            for position, table in enumerate(layers)
            if str(table.get("thickness")) == f"${name}" and uses.count(name) == 1
            if axis.is_swept and not axis.is_text and not np.iscomplexobj(axis.listed)
        }

    def _modelled(self, swept: dict[str, Axis]) -> dict[str, Axis]:
        """The parameters that are axes of a map's model, in the order of [parameters]."""
        names = self._task.over if isinstance(self._task, MapTask) else []
        for name in names:
            if name not in swept:
                raise InputError(f"map: over has {name!r}, which is not swept in [parameters]; {suggest(name, swept)}")
            if swept[name].is_text or np.iscomplexobj(swept[name].listed) or name in references(self._tables.solver):
                raise InputError(f"map: over has {name!r}; a model spans real numbers that [solver] does not use")
        if len(set(names)) > MOST_PARAMETERS:
            raise InputError(f"map: over has {len(set(names))} names, and a model takes {MOST_PARAMETERS}; name fewer")
        return {name: axis for name, axis in swept.items() if name in names}

    def _check_names(self) -> None:
        tables = [self._tables.materials, self._tables.structure, self._tables.solver]
        for where, table in zip(("materials", "structure", "solver"), tables, strict=True):
            for name in set(references(table)) - self._parameters.keys():
                raise InputError(f"{where}: ${name} is not in [parameters]; {suggest(name, self._parameters)}")
        task, uses = self._task, references(tables)
        taken = {"run", "basis", *task.axes(), *task.inner_axes(), "kx", "ky", *self._columns}
        for name, axis in self._parameters.items():
            if not re.fullmatch(r"[^\W\d]\w*", name) or name in taken:
                raise InputError(f"parameters: the name {name!r} is taken or not a plain word; choose another")
            if axis.is_swept and name not in uses:
                raise InputError(f'parameters.{name} is swept but never used; write "${name}" where it belongs')

    def _check_size(self) -> None:
        size = self.points * self._point_bytes
        estimate = f"{spoken_count(self.points)} points would make a file of {spoken_bytes(size)}"
        if self.points > limits.MOST_POINTS or size > limits.MOST_FILE_BYTES:
            most = f"{limits.MOST_POINTS:.0e} points and {spoken_bytes(limits.MOST_FILE_BYTES)}"
            raise LimitError(f"{estimate}, and the limits are {most}; use fewer points or split the job")
        for name, axis in (self._grid | self._task.inner_axes()).items():
            if axis.count > limits.MOST_AXIS_VALUES:
                most = f"{limits.MOST_AXIS_VALUES:.0e} values on one axis"
                raise LimitError(f"{estimate}, and {name} is beyond the limit of {most}; use fewer")
        if self._point_bytes > limits.MOST_POINT_BYTES:
            most = spoken_bytes(limits.MOST_POINT_BYTES)
            raise LimitError(
                f"a point would hold {spoken_bytes(self._point_bytes)}, and the limit is {most}; use fewer steps"
            )

    def _positions(self, fixed: Mapping[str, int]) -> Iterator[dict[str, int]]:
        """A few structures from the start, the middle and the end of the sweep."""
        for share in (0, 1, 2) if self._outer else (0,):
            yield {name: share * (axis.count - 1) // 2 for name, axis in self._outer.items()} | dict(fixed)

    def _first_valid(self, build: Any, fixed: Mapping[str, int]) -> tuple[dict[str, int], Any]:
        """A structure that cannot be built is a failed point, unless none of those tried can."""
        errors = []
        for position in self._positions(fixed):
            try:
                return position, build(position)
            except InputError as error:
                errors.append(error)
        raise errors[0]

    def _count_harmonics(self) -> int:
        """The most of any structure."""
        lattice = self._first_valid(self._stack, {})[1].lattice
        used = {name: axis for name, axis in self._outer.items() if name in references(self._tables.solver)}
        corners = itertools.product(*(range(axis.count) if axis.is_text else axis.extremes for axis in used.values()))
        return max(self._settings(dict(zip(used, corner, strict=True))).count_harmonics(lattice) for corner in corners)

    def _probe(self) -> tuple[dict[str, int], Setup]:
        """The first structure tried that can be computed."""

        def checked(position: Mapping[str, int]) -> Setup:
            setup = self._outline(position)
            located(lambda: self._task.check(setup), self.kind)
            return setup

        for name, axis in self._outer.items():
            for index in range(axis.count if axis.is_text else 0):  # a name that fails is a typo
                self._first_valid(self._outline, {name: index})
        return self._first_valid(checked, {})

    def _check_path(self) -> None:
        if self._along in references(self._tables.solver):
            raise InputError(f"tracks: along is {self._along!r}, which [solver] uses; follow a size or a material")
        if getattr(self._task, "path", None) is not None:
            for name in self._outer.keys() & references(self._tables.structure["lattice"]):
                raise InputError(f"{self.kind}: path would move as ${name} changes the lattice; give kx and ky")

    def _chunk_points(self) -> int:
        if self._task.solves_per_point > 1:
            return 1
        each = self.points // self._structures
        seconds = (
            self._solve_seconds + _STRUCTURE_SECONDS / each if self._task.solves_per_point else _MODEL_POINT_SECONDS
        )
        points = int(np.clip(_CHUNK_SECONDS / seconds, *_CHUNK_POINTS))
        if self._tables.chunk_points is not None:
            points = min(self._tables.chunk_points, 8 * _CHUNK_POINTS[1])
        return points if self._task.solves_per_point else min(points, each)

    def _digest(self) -> str:
        """The same for two jobs only if they compute the same. Comments, spelling of units and titles do not count."""
        tables = self._tables.given("parameters", "materials", "structure", "solver", self.kind)
        meaning = [_canonical(tables), list(self._grid), self._resources.digests]
        return hashlib.sha256(json.dumps(meaning, sort_keys=True).encode()).hexdigest()

    def _source(self) -> str:
        """The job as text, for the record."""
        return self._text or json.dumps(self._tables.given(), default=_plain, ensure_ascii=False)


def as_job(job: Any) -> Job:
    if isinstance(job, Job):
        return job
    if isinstance(job, Mapping):
        return Job(job)
    if isinstance(job, str | os.PathLike):
        return Job.from_file(job)
    raise InputError(f"job is {reprlib.repr(job)}; give the name of a job file, its tables as a dict, or a Job")


def _check_depth(tables: Any) -> None:
    """Before anything walks the tables by recursion."""
    level: list[Any] = [tables] if isinstance(tables, Mapping) else []
    for _ in range(limits.MOST_DEPTH):
        inner = (item for value in level for item in (value.values() if isinstance(value, Mapping) else value))
        level = list({id(item): item for item in inner if isinstance(item, Mapping | list | tuple)}.values())
    if level:
        raise LimitError(f"its lists or tables are nested too deeply, beyond {limits.MOST_DEPTH} levels; flatten them")


def _parse_toml(text: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(text.translate(_TYPOGRAPHY))
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hint = 'a value with a unit goes in quotes, as in thickness = "80 nm"' if "=" in line else "mend or remove that"
        if re.search(r'"[ -!#-~]*\\', line):
            hint = "write a Windows path in single quotes, as in 'C:\\data\\nk.csv', or with forward slashes"
        elif "\\" in line and not line.isascii():  # in Shift JIS, a backslash may be half of a letter
            hint = "save the file as UTF-8, and write a Windows path in single quotes"
        raise InputError(f"not valid TOML: {error}{f' in {line[:200]!r}' if line else ''}; {hint}") from None


def _count_patterned(items: Any) -> int:
    return sum(2 * _count_patterned(item.layers) if isinstance(item, Repeat) else bool(item.shapes) for item in items)


def _plain(value: Any) -> Any:
    """What JSON has no form for."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return material_to_dict(value) if isinstance(value, Material) else repr(value)


def _canonical(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): item if key == "file" else _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_canonical(item) for item in value]
    try:
        return repr(parse(value).value)
    except InputError:
        return value if isinstance(value, str) else _plain(value)
