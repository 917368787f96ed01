"""Any result as named variables on labelled axes, and that as CSV."""

import csv
import itertools
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from fastrwa.analysis.emission.result import Emission
from fastrwa.errors import InputError
from fastrwa.jobs.chunks import Chunks, shape_of
from fastrwa.jobs.modes import MODE, STEP
from fastrwa.jobs.quantities import convert, suggest
from fastrwa.jobs.store import OutputError
from fastrwa.resonant.model.model import AnyModel, domain_of
from fastrwa.resonant.paths import brillouin_path
from fastrwa.results.bands import Bands
from fastrwa.results.fields import FieldValues
from fastrwa.results.fluctuations import Casimir, HeatSpectrum, HeatTransfer
from fastrwa.results.points import Points
from fastrwa.results.poles import Poles, Tracks
from fastrwa.results.smatrix import SMatrix
from fastrwa.results.spectrum import Spectrum
from fastrwa.results.sweep import Sweep, Variable
from fastrwa.structure.units import UNITS

_ROWS_AT_ONCE = 2**16
_MODEL_SAMPLES = (2001, 401, 61, 21, 11, 7, 5)  # along each range of a model that has one, two, three and so on
# A spreadsheet would run a cell that starts with one of these.
_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def _variable(dims: tuple[str, ...], array: Any, unit: str = "") -> Variable:
    return Variable(dims, unit, np.asarray(array).__getitem__)


def _parts(name: str, dims: tuple[str, ...], array: Any, unit: str = "") -> dict[str, Variable]:
    if not np.iscomplexobj(array):
        return {name: _variable(dims, array, unit)}
    return {f"{name}_real": _variable(dims, array.real, unit), f"{name}_imag": _variable(dims, array.imag, unit)}


def _arguments(points: Points) -> dict[str, tuple[Any, str]]:
    given = {points.axis: (points.spectral, UNITS[points.axis])}
    names, unit = (("kx", "ky"), "rad/µm") if points.theta_deg is None else (("theta_deg", "phi_deg"), "degree")
    given |= {name: (getattr(points, name), unit) for name in names}
    given |= {name: (array, "") for name, array in points.parameters.items()}
    return given | {f"thickness_{layer}": (array, "µm") for layer, array in points.thickness.items()}


def _sampled(model: AnyModel) -> Spectrum:
    """The model on an even grid over its ranges."""
    domain = domain_of(model)
    ranges = {domain.axis: domain.ends} | {name: getattr(domain, name) for name in ("kx", "ky", "theta_deg", "phi_deg")}
    ranges = {name: ends for name, ends in ranges.items() if ends is not None} | domain.parameters
    varying = [name for name, (low, high) in ranges.items() if low != high]
    count = _MODEL_SAMPLES[len(varying) + (domain.path is not None) - 1]
    points: dict[str, Any] = {name: ends[0] for name, ends in ranges.items()}
    points |= zip(
        varying, np.ix_(*(np.linspace(ranges[name][0], ranges[name][1], count) for name in varying)), strict=True
    )
    if domain.path is not None:
        points = {name: np.expand_dims(values, -1) for name, values in points.items()}
        points["kx"], points["ky"] = brillouin_path(model.stack.lattice, domain.path, count)
    parameters = {name: points.pop(name) for name in domain.parameters}
    return model.spectrum(**points, parameters=parameters, side=domain.side, evanescent="nan")


def _thinned(array: np.ndarray) -> np.ndarray:
    """With a length of 1 along the axes on which it does not vary."""
    return array[tuple(slice(None if np.ptp(array, axis=axis).any() else 1) for axis in range(array.ndim))]


def _labelled(
    given: dict[str, tuple[Any, str]], shape: tuple[int, ...] = ()
) -> tuple[dict[str, int], dict[str, Variable]]:
    """The axes of arrays that broadcast, each named for an array that varies along it alone, and the coordinates."""
    shape = np.broadcast_shapes(shape, *(array.shape for array, _ in given.values()))
    rank = len(shape)
    along = {
        name: [rank - array.ndim + axis for axis, size in enumerate(array.shape) if size != 1]
        for name, (array, _) in given.items()
    }
    dims = [next((name for name in given if along[name] == [axis]), f"axis_{axis}") for axis in range(rank)]
    coordinates: dict[str, Variable] = {}
    for name, (array, unit) in given.items():
        coordinates |= _parts(name, tuple(dims[axis] for axis in along[name]), array.squeeze(), unit)
    return dict(zip(dims, shape, strict=True)), coordinates


def _unrepeated(array: np.ndarray) -> np.ndarray:
    """With a length of 1 on each axis along which it is constant."""
    return array[tuple(slice(None) if np.diff(array, axis=axis).any() else slice(1) for axis in range(array.ndim))]


def as_sweep(result: Any) -> Sweep:
    variables: dict[str, Variable] = {}
    if isinstance(result, Sweep):
        return result
    if isinstance(result, AnyModel):
        return as_sweep(_sampled(result))
    if isinstance(result, Spectrum):
        sizes, coordinates = _labelled(_arguments(result.points))
        for name in ("reflectance", "transmittance", "absorptance"):
            variables |= {f"{name}_{light}": _variable(tuple(sizes), getattr(result, name)(light)) for light in "sp"}
    elif isinstance(result, SMatrix):
        sizes, coordinates = _labelled(_arguments(result.points))
        labels = [f"{side} ({m} {n}) {light}" for side, (m, n), light in result.channels]
        for name in ("outgoing", "incoming"):
            sizes[name], coordinates[name] = len(labels), _variable((name,), labels)
        variables = _parts("matrix", tuple(sizes), result.matrix)
    elif isinstance(result, Poles | Tracks | Bands):
        axis = "energy" if isinstance(result, Tracks) else result.window.axis
        k = {name: (_unrepeated(np.asarray(getattr(result, name))), "rad/µm") for name in ("kx", "ky")}
        path = (STEP,) * np.ndim(result.kx)
        coordinates = {name: _variable(path, getattr(result, name), "rad/µm") for name in k}
        if len(path) == 2:
            grid, coordinates = _labelled(k)
            path = tuple(grid)
        sizes = dict(zip((*path, MODE), result.k0.shape, strict=True))
        if isinstance(result, Tracks) and result.parameter is not None:
            coordinates["parameter"] = _variable(path, result.parameter)
        variables = _parts(axis, tuple(sizes), getattr(result, axis), UNITS[axis])
        variables |= {
            name: _variable(tuple(sizes), getattr(result, name) * 1.0) for name in ("q_factor", "on_standard_sheet")
        }
    elif isinstance(result, FieldValues):
        sizes, coordinates = _labelled({name: (getattr(result, name), "µm") for name in "xyz"})
        for name, (index, direction) in itertools.product("EH", enumerate("xyz")):
            variables |= _parts(name + direction, tuple(sizes), getattr(result, name)[index])
    elif isinstance(result, Emission):
        sizes, coordinates = _labelled({result.axis: (result.spectral, UNITS[result.axis])})
        for name in ("value", "up", "down", "guided", "absorbed", "error"):
            variables[name] = _variable(tuple(sizes), getattr(result, name))
    elif isinstance(result, HeatTransfer | HeatSpectrum | Casimir):
        given, columns = (
            {name: (_thinned(array), unit) for name, (array, unit) in result.sweep().items()},
            result.columns(),
        )
        if isinstance(result, HeatSpectrum):
            given = {n: (a.reshape(a.shape + (1,) * result.spectral.ndim), unit) for n, (a, unit) in given.items()}
            given[result.axis] = result.spectral, UNITS[result.axis]
        sizes, coordinates = _labelled(given, np.shape(result.error))
        variables = {name: _variable(tuple(sizes), array, unit) for name, (array, unit) in columns.items()}
    else:
        raise InputError(f"this {type(result).__name__} has no form as a table; read it in Python with fastrwa.load")
    counters = {axis: _variable((axis,), np.arange(size)) for axis, size in sizes.items() if axis not in coordinates}
    return Sweep(result.setup, type(result).__name__.lower(), sizes, coordinates | counters, variables)


def choose_variables(sweep: Sweep, names: list[str] | None) -> list[str]:
    chosen = []
    for name in names or sweep.variables:
        parts = [name] if name in sweep.variables else [f"{name}_real", f"{name}_imag"]
        if parts[0] not in sweep.variables:
            raise InputError(f"there is no variable {name!r}; {suggest(name, sweep.variables)}")
        chosen += parts
    return chosen


def nearest(sweep: Sweep, cut: str) -> tuple[str, int]:
    """The axis and the index that "name=value" stands for."""
    name, _, wanted = (part.strip() for part in cut.partition("="))
    along = [key for key, coordinate in sweep.coordinates.items() if len(coordinate.dims) == 1]
    if name not in along:
        raise InputError(f"there is no axis {name!r}; {suggest(name, along)}")
    (axis,), unit, _ = sweep.coordinates[name]
    values = sweep[name]
    if values.dtype.kind != "U":
        return axis, int(np.abs(values - convert(wanted, unit, real=False)).argmin())
    if wanted not in values:
        raise InputError(f"{name} is never {wanted!r}; {suggest(wanted, values.tolist())}")
    return axis, values.tolist().index(wanted)


def _text(cell: str) -> str:
    return f"'{cell}" if cell.startswith(_FORMULA_MARKS) or cell.lstrip().startswith(_FORMULA_MARKS) else cell


def write_csv(sweep: Sweep, stream: Any, names: list[str] | None = None) -> None:
    """One row a point, with every digit. Rows of modes that do not exist are left out."""
    known = sweep.coordinates | sweep.variables
    names = [*sweep.coordinates, *choose_variables(sweep, names)]
    writer = csv.writer(stream)
    writer.writerow(_text(f"{name} [{known[name].unit}]" if known[name].unit else name) for name in names)
    shape = tuple(sweep.sizes.values())
    chunks = Chunks(shape, _ROWS_AT_ONCE)
    for chunk in range(chunks.count if math.prod(shape) else 0):
        block = dict(zip(sweep.sizes, chunks.block(chunk), strict=True))
        rows = slice(None) if MODE not in block else ~np.isnan(_spread(sweep, "on_standard_sheet", block))
        columns = [_spread(sweep, name, block)[rows] for name in names]
        cells = [map(_text, column.tolist()) if column.dtype.kind == "U" else column.tolist() for column in columns]
        writer.writerows(zip(*cells, strict=True))


def _spread(sweep: Sweep, name: str, block: dict[str, slice]) -> np.ndarray:
    dims, shape = (sweep.coordinates | sweep.variables)[name].dims, shape_of(tuple(block.values()))
    values = np.reshape(
        sweep.read(name, block), [size if axis in dims else 1 for axis, size in zip(block, shape, strict=True)]
    )
    return np.broadcast_to(values, shape).ravel()


def write_whole(path: Path, overwrite: bool, write: Any) -> None:
    """Call `write` with a temporary name, so that the file appears whole or not at all."""
    check_free(path, overwrite)
    partial = path.with_name(f".{os.urandom(4).hex()}.{path.name}")
    try:
        write(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_free(path: Path, overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist; create it first")
    if path.exists() and not (overwrite and path.is_file()):
        raise OutputError(f"{path} exists; choose another name with --output, or replace a file with --overwrite")
