"""A result file that survives a kill at any moment.

HDF5 cannot repair its own bookkeeping after a kill, so that is written once, before the first point: every
variable gets one contiguous stretch of the file. Chunks are then written straight to their places, each followed
by a record with a checksum. The file lives in the folder NAME.partial and takes its name when it is complete.
"""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastrwa.errors import FileFormatError, InputError
from fastrwa.jobs.job import Job
from fastrwa.jobs.limits import spoken_bytes
from fastrwa.jobs.lock import LOCK_NAME, Busy, locked
from fastrwa.jobs.modes import MODE, STEP, counted
from fastrwa.jobs.quantities import Axis
from fastrwa.jobs.release import version
from fastrwa.jobs.task import Outcome
from fastrwa.results import hdf5
from fastrwa.results.names import FORMAT_VERSION
from fastrwa.results.saving import write_header
from fastrwa.results.sweep import PARTIAL_NAME, RECORD, Tally, partial_folder, read_tally

_AXIS_SLAB = 2**20
# Numbers that the system may hold back before they are sent on their way to the disk.
_WRITE_BEHIND_BYTES = 2**26


class OutputError(InputError):
    """The output belongs to something else, or another run is writing it."""


@contextlib.contextmanager
def claim(output: Path) -> Iterator[Path]:
    """The folder of the unfinished run, for this caller alone. It is removed if it ends up with nothing to resume."""
    folder = partial_folder(output.parent.resolve() / output.name)
    if folder.exists() and not (folder.is_dir() and ((folder / LOCK_NAME).exists() or not any(folder.iterdir()))):
        raise OutputError(f"{folder} exists and is not a run's; move it, or choose another output")

    def cleared() -> bool:
        if (folder / PARTIAL_NAME).exists():
            return False
        _clear(folder)
        return True

    try:
        with locked(folder, cleared):
            yield folder
    except Busy:
        raise OutputError(f"another run is writing {output}; wait for it, or choose another output") from None


def _clear(folder: Path) -> None:
    """Remove what a run has put in its folder. The models go first, so that none outlives its job."""
    for pattern in ("model-*.h5", ".*.h5.*", PARTIAL_NAME, "trimmed.h5"):
        for path in folder.glob(pattern):
            path.unlink()


def finished_tally(job: Job, output: Path) -> Tally:
    """The tally of an existing output, which must be this job's."""
    with contextlib.suppress(FileFormatError), hdf5.reading(output) as file:
        if file.attrs.get("job_digest") == job.digest and (tally := read_tally(file)).done == tally.points:
            return tally
    raise OutputError(
        f"{output} exists and does not hold this job's result; choose another output, or replace it with "
        "--overwrite (overwrite=True)"
    )


def _identity(job: Job) -> str:
    """What must be unchanged for chunks to be added to a file."""
    return f"{job.digest} {job._chunks.most} {version()} {FORMAT_VERSION}"


def _reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any) -> h5py.Dataset:
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    space = h5py.h5s.create_simple(shape) if shape else h5py.h5s.create(h5py.h5s.SCALAR)
    return h5py.Dataset(h5py.h5d.create(group.id, name.encode(), h5py.h5t.py_create(np.dtype(dtype)), space, layout))


def _write_axis(file: h5py.File, name: str, axis: Axis) -> h5py.Dataset:
    first = axis.values(slice(0, 1))
    dtype = h5py.string_dtype() if axis.is_text else np.result_type(first, *{type(value) for value in axis.listed})
    dataset = file.create_dataset(name, (axis.count,) if axis.is_swept else (), dtype)
    for start in range(0, axis.count, _AXIS_SLAB):
        part = slice(start, start + _AXIS_SLAB)
        values = axis.values(part).astype(dtype)
        dataset[part if axis.is_swept else ()] = values if axis.is_swept else values[0]
    return dataset


def _label(dataset: h5py.Dataset, dims: tuple[str, ...], unit: str) -> None:
    dataset.attrs.update({"axes": " ".join(dims)} | ({"units": unit} if unit else {}))
    if dims == (dataset.name[1:],):
        dataset.make_scale(dims[0])
        return
    for dimension, axis in zip(dataset.dims, dims, strict=True):
        dimension.attach_scale(dataset.file[axis])


def _create(path: Path, job: Job, inner: dict[str, Axis]) -> None:
    axes = job._grid | inner
    others = {name: axis for name, axis in (job._parameters | job._point_axes).items() if name not in axes}
    labels = {name: (STEP if name == job._along else "", axis) for name, axis in others.items()}
    labels |= job._task.labels(job._setup.stack)
    with hdf5.writing(path) as file:
        write_header(file, "Sweep", job._setup)
        file.attrs.update(
            title=job.title.replace("\0", ""), job=job._source(), job_kind=job.kind, job_digest=job.digest
        )
        file.attrs["names"] = " ".join([*axes, *labels, *job._columns])
        run = file.create_group("run")
        run.attrs["identity"], run["edges"] = _identity(job), job._chunks.edges
        file.move("basis", "run/basis")
        for name, (along, axis) in ({name: (name, axis) for name, axis in axes.items()} | labels).items():
            _label(_write_axis(file, name, axis), (along,) if axis.is_swept else (), axis.unit)
        run["chunks"] = np.zeros(job._chunks.count, RECORD)
        for name, column in job._columns.items():
            dims = (*job._grid, *column.inner)
            dataset = _reserve(file, name, tuple(axes[axis].count for axis in dims), "<f8")
            _label(dataset, dims, column.unit)
            dataset.attrs["coordinates"] = " ".join(key for key, (along, _) in labels.items() if along in ("", *dims))


def _checksum(record: np.ndarray, arrays: list[np.ndarray]) -> int:
    """Never zero. A plain sum is enough to see a part that was not written, and it costs next to nothing."""
    words = [record.view("<u8")[1:], *(array.view("<u8") for array in arrays)]
    return sum(int(part.sum()) for part in words) % (2**64 - 1) + 1


class Store:
    """An open, unfinished result file."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self._job, self._unsent = path, job, 0
        with hdf5.reading(path) as file:
            self._records = file["run/chunks"].id.get_offset()
            self._claimed = file["run/chunks"].fields("checksum")[...] != 0
            # name: (offset in the file, numbers a point)
            self._places = {name: (file[name].id.get_offset(), file[name].size // job.points) for name in job._columns}
        self._file = open(path, "r+b", buffering=0)

    @classmethod
    def open(cls, folder: Path, job: Job, overwrite: bool) -> "Store":
        path = folder / PARTIAL_NAME
        if path.exists():
            with contextlib.suppress(FileFormatError), hdf5.reading(path) as file:
                if file["run"].attrs["identity"] == _identity(job):
                    return cls(path, job)
            if not overwrite:
                raise OutputError(
                    f"{folder} holds an unfinished run of another job or release, or is damaged; restore that job, "
                    "choose another output, or start again with --overwrite (overwrite=True)"
                )
        _clear(folder)
        if job._file_bytes > (free := shutil.disk_usage(folder).free):
            sizes = f"the result needs {spoken_bytes(job._file_bytes)}, and the disk has {spoken_bytes(free)} free"
            raise OSError(errno.ENOSPC, sizes)
        _create(path, job, job._task.inner_axes())
        return cls(path, job)

    def close(self) -> None:
        self._file.close()

    def _put(self, offset: int, array: np.ndarray) -> None:
        self._file.seek(offset)
        left = array.view(np.uint8).data
        while left:
            left = left[self._file.write(left) :]

    def _get(self, offset: int, count: int, dtype: Any) -> np.ndarray:
        self._file.seek(offset)
        return np.fromfile(self._file, dtype, count)

    def _read(self, chunk: int) -> tuple[np.ndarray, list[np.ndarray]]:
        points = self._job._chunks.points(chunk)
        arrays = [self._get(at + 8 * n * points.start, n * len(points), "<f8") for at, n in self._places.values()]
        return self._get(self._records + chunk * RECORD.itemsize, 1, RECORD), arrays

    def _write(self, chunk: int, record: np.ndarray, arrays: list[np.ndarray]) -> None:
        start = self._job._chunks.points(chunk).start
        for (offset, each), array in zip(self._places.values(), arrays, strict=True):
            self._put(offset + 8 * each * start, array)
            self._unsent += array.nbytes
        record["checksum"] = _checksum(record, arrays)
        self._put(self._records + chunk * RECORD.itemsize, record)
        if self._unsent > _WRITE_BEHIND_BYTES and hasattr(os, "posix_fadvise"):
            with contextlib.suppress(OSError):  # it starts the writing and does not wait; not every file system can
                os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            self._unsent = 0

    def write(self, chunk: int, outcome: Outcome) -> None:
        record = np.zeros(1, RECORD)
        for name in ("failed", "inexact", "solves", "error"):
            record[name] = getattr(outcome, name)
        record["message"] = outcome.message.encode(errors="replace")
        self._write(chunk, record, [np.ascontiguousarray(outcome.values[name], "<f8").ravel() for name in self._places])

    def written(self) -> np.ndarray:
        """Which chunks are there in full. After a power cut, a record may have reached the disk before its values."""
        good = self._claimed.copy()
        for chunk in np.flatnonzero(good).tolist():
            record, arrays = self._read(chunk)
            if record["checksum"][0] != _checksum(record, arrays):
                good[chunk] = False
                self._put(self._records + chunk * RECORD.itemsize, np.zeros(1, RECORD))
        return good

    def _trimmed(self) -> "Store":
        """A copy whose axis of modes is only as long as it needs to be."""
        job, inner, path = self._job, self._job._task.inner_axes(), self.path.with_name("trimmed.h5")
        found = self._get(self._places["found"][0], job.points, "<f8")
        most = int(np.nan_to_num(found).max(initial=1))
        _create(path, job, inner | {MODE: counted(most)})
        with contextlib.closing(Store(path, job)) as copy:
            for chunk in range(job._chunks.count):
                record, arrays = self._read(chunk)
                for index, column in enumerate(job._columns.values()):
                    if column.inner:
                        arrays[index] = arrays[index].reshape(-1, inner[MODE].count)[:, :most].flatten()
                copy._write(chunk, record, arrays)
        return Store(path, job)

    def publish(self, output: Path, overwrite: bool) -> None:
        with contextlib.closing(self._trimmed() if "found" in self._places else self) as final:
            hdf5.flush_to_disk(final._file.fileno())
        self.close()
        if output.exists() and not overwrite:
            raise OutputError(f"{output} has appeared during the run; move it away, and run again to finish")
        final.path.replace(output)
        self.path.unlink(missing_ok=True)
