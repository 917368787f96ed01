"""HDF5 files that appear whole or not at all, and from which only plain numbers are read."""

import contextlib
import errno
import io
import os
import reprlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastrwa.errors import FileFormatError, InputError
from fastrwa.results.names import FORMAT_VERSION

_MOST_COMPRESSION = 1100  # deflate's limit; an array that claims more is not in the file


def crc32(value: np.ndarray | str) -> int:
    return zlib.crc32(value.encode() if isinstance(value, str) else np.ascontiguousarray(value).data)


def verified(value: Any, crc: Any, name: str) -> Any:
    """HDF5 checks its own structures, but not the values in them."""
    if crc is not None and crc != crc32(value):
        raise ValueError(f"{name} has changed since it was written")
    return value


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {reprlib.repr(path)}")
    return Path(path)


def _open(path: Any) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError) or "lock" not in str(error).replace(os.fspath(path), "").split():
            raise
    # A file system without locks. This is not the first try, since HDF5 refuses to open a file in two ways at once.
    return h5py.File(path, "r", locking=False)


def flush_to_disk(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):  # a file system that has no such call
            raise


@contextlib.contextmanager
def reading(path: Any) -> Iterator[h5py.File]:
    """Open a fastrwa file of a known version. Whatever is missing or damaged in it is a FileFormatError."""
    as_path(path).open("rb").close()
    try:
        with _open(path) as file:
            if str(file.attrs.get("format")) != "fastrwa":
                raise FileFormatError(f"{path} is an HDF5 file, but fastrwa did not write it")
            version = int(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise FileFormatError(
                    f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
                    "upgrade fastrwa"
                )
            yield file
    except FileFormatError:
        raise
    except BlockingIOError as error:
        raise FileFormatError(f"{path} is being written by another process; wait until it has finished") from error
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError, AttributeError, OverflowError) as error:
        raise FileFormatError(
            f"{path} is truncated, damaged or not an HDF5 file ({error}); restore it or compute it again"
        ) from error


class _Patient(io.FileIO):
    """A file that keeps an error for later, since HDF5 can crash the process after a write has failed."""

    error: BaseException | None = None

    def write(self, data: Any) -> int:
        try:
            left = memoryview(data)
            while left and self.error is None:
                left = left[super().write(left) :]
        except BaseException as error:
            self.error = error.with_traceback(None)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0


def free_path(path: Any, overwrite: bool) -> Path:
    """A name that a file can be given."""
    target = as_path(path)
    if not overwrite and target.exists():
        raise FileExistsError(f"{target} exists; choose another name or pass overwrite=True")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give the name of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist; create it first")
    return target


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[io.FileIO]:
    """A new file that takes its name only when it is whole."""
    partial = target.with_name(f".{target.name[-100:]}.{os.urandom(4).hex()}")
    try:
        with _Patient(partial, "x+") as raw:
            try:
                yield raw
            finally:
                if raw.error is not None:
                    raise raw.error
            flush_to_disk(raw.fileno())
        partial.replace(target)
    except OSError as error:
        raise error if error.errno is None else OSError(error.errno, error.strerror, str(target)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def writing(target: Path) -> Iterator[h5py.File]:
    """A new HDF5 file that takes its name only when it is whole."""
    with replacing(target) as raw, h5py.File(raw, "w", libver=("v108", "v108")) as file:
        yield file


def plain_dataset(group: h5py.Group, name: str, kinds: str = "biufc") -> h5py.Dataset:
    """A dataset whose numbers are all in this file."""
    node = member(group, name)
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.dtype.kind not in kinds:
        raise ValueError(f"{name} is not a plain array of numbers")
    if node.nbytes > _MOST_COMPRESSION * node.id.get_storage_size():
        raise ValueError(f"{name} has the shape {node.shape}, but not its values")
    return node


def member(group: h5py.Group, path: str) -> Any:
    for name in path.split("/"):
        if not isinstance(group, h5py.Group) or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise KeyError(f"{path} is missing")
        group = group[name]
    return group
