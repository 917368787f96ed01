"""The result of a job: named variables on labelled axes, read from the file only when they are asked for."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastrwa.errors import FileFormatError, InputError
from fastrwa.results.setup import Setup
from fastrwa.structure import Stack

# One for each chunk. A checksum of zero says that the chunk has not been written.
RECORD = np.dtype(
    [
        ("checksum", "<u8"),
        ("failed", "<i8"),
        ("inexact", "<i8"),
        ("solves", "<i8"),
        ("error", "<f8"),
        ("message", "S472"),
    ]
)
_MOST_MESSAGES = 100
PARTIAL_NAME = "result.h5"  # in the folder of an unfinished run


class Variable(NamedTuple):
    dims: tuple[str, ...]
    unit: str
    read: Callable[[tuple], np.ndarray]  # takes an index or a slice for each of `dims`


class Tally(NamedTuple):
    """How a run stands. `failed` points are NaN; `inexact` ones missed a tolerance or may lack poles."""

    points: int
    done: int
    failed: int
    inexact: int
    solves: int
    error: float | None  # the largest of the models' errors; None without models
    messages: tuple[str, ...]  # why points failed or are inexact: the first of each chunk, up to a hundred


@dataclass(frozen=True, eq=False)
class Sweep:
    """`sweep["transmittance_s"]` reads a variable or a coordinate; `read` takes a part of one.

    A complex variable is kept as name_real and name_imag, and is also read whole by its name.
    `stack` is one structure of the sweep, usually the first.
    """

    setup: Setup = field(repr=False)
    kind: str
    sizes: dict[str, int]
    coordinates: dict[str, Variable] = field(repr=False)
    variables: dict[str, Variable] = field(repr=False)
    title: str = ""
    job: str = field(default="", repr=False)
    tally: Tally | None = None

    @property
    def stack(self) -> Stack:
        return self.setup.stack

    def __getitem__(self, name: str) -> np.ndarray:
        return self.read(name)

    def read(self, name: str, where: Mapping[str, Any] | None = None) -> np.ndarray:
        """where: {axis: an index or a slice}. Points that an unfinished run has not reached are NaN."""
        known, where = self.variables | self.coordinates, where or {}
        if name not in known and f"{name}_real" in known:
            return self.read(f"{name}_real", where) + 1j * self.read(f"{name}_imag", where)
        if name not in known:
            raise InputError(f"there is no variable {name!r}; choose from {', '.join(known)}")
        for axis, index in where.items():
            if axis not in self.sizes:
                raise InputError(f"there is no axis {axis!r}; choose from {', '.join(self.sizes)}")
            size = self.sizes[axis]
            inside = isinstance(index, int | np.integer) and -size <= index < size
            if not inside and not (isinstance(index, slice) and index.indices(size)[2] > 0):
                raise InputError(f"{axis} has {size} values, and {index!r} is no index or rising slice of them")
        return known[name].read(tuple(where.get(axis, slice(None)) for axis in known[name].dims))


def partial_folder(path: Any) -> Path:
    """Where a run is kept until it has finished."""
    return Path(f"{os.fspath(path)}.partial")


def read_tally(file: Any) -> Tally:
    records, sizes = file["run/chunks"], np.diff(file["run/edges"][...])
    numbers = records.fields(list(RECORD.names or ())[:-1])[...]
    written = numbers["checksum"] != 0
    failed, inexact, solves = (int(numbers[name][written].sum()) for name in ("failed", "inexact", "solves"))
    noted = np.flatnonzero(written & (numbers["failed"] + numbers["inexact"] > 0))[:_MOST_MESSAGES]
    messages = dict.fromkeys(records[chunk]["message"].decode(errors="ignore") for chunk in noted)
    error = float(numbers["error"][written].max(initial=0)) if file.attrs["job_kind"] == "map" else None
    return Tally(int(sizes.sum()), int(sizes[written].sum()), failed, inexact, solves, error, tuple(messages))


def read_sweep(file: Any, path: Any) -> Sweep:
    # These bring in h5py, which `import fastrwa` does without.
    from fastrwa.results.hdf5 import plain_dataset
    from fastrwa.results.loading import read_setup

    for name in ("run/chunks", "run/edges"):
        plain_dataset(file, name, "iV")
    tally, digest = read_tally(file), str(file.attrs["job_digest"])
    coordinates, variables, sizes = dict[str, Variable](), dict[str, Variable](), dict[str, int]()
    for name in file.attrs["names"].split():
        dataset = plain_dataset(file, name, "iufcO")
        dims, is_coordinate = tuple(dataset.attrs["axes"].split()), "coordinates" not in dataset.attrs
        pending = not is_coordinate and tally.done < tally.points
        read = functools.partial(_read_part, Path(path).absolute(), digest, name, pending)
        (coordinates if is_coordinate else variables)[name] = Variable(dims, str(dataset.attrs.get("units", "")), read)
        for axis, size in zip(dims, dataset.shape, strict=True):
            if sizes.setdefault(axis, size) != size:
                raise ValueError(f"{name} does not have the length of {axis}")
    title, job, kind = (str(file.attrs[name]) for name in ("title", "job", "job_kind"))
    return Sweep(read_setup(file, "run/basis"), kind, sizes, coordinates, variables, title, job, tally)


def _read_part(path: Path, digest: str, name: str, pending: bool, index: tuple) -> np.ndarray:
    from fastrwa.results.hdf5 import reading

    with reading(path) as file:
        if file.attrs.get("job_digest") != digest:
            raise FileFormatError(f"{path} has been replaced since it was loaded; load it again")
        dataset = file[name]
        if dataset.dtype.kind == "O":
            return np.array(dataset.asstr()[index], dtype=str)
        if not pending:
            return dataset[index]
        # The records first: a chunk that is written meanwhile then counts as pending, never the reverse.
        written, edges = file["run/chunks"].fields("checksum")[...] != 0, file["run/edges"][...]
        flat = np.array(0)
        for size, part in zip(dataset.shape, index, strict=True):
            flat = np.add.outer(flat * size, np.arange(size)[part])
        point = flat // (dataset.size // edges[-1])
        return np.where(written[np.searchsorted(edges, point, "right") - 1], dataset[index], np.nan)
