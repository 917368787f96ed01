"""Results in HDF5 files. Loading builds only the classes listed here; nothing is unpickled or evaluated.

A file's root has the attributes `format`, `format_version`, `kind`, `structure` (JSON) and `settings`
(JSON). Each field of the result is a dataset, an attribute or a group of the same name.
"""

import contextlib
import dataclasses
import io
import json
import os
import reprlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastrwa.errors import FileFormatError, InputError
from fastrwa.results.setup import STORED, Setup
from fastrwa.results.sweep import partial_folder, read_sweep
from fastrwa.structure.serialize import stack_from_dict, stack_to_dict
from fastrwa.structure.units import UNITS

FORMAT_VERSION = 1
PARTIAL_NAME = "result.h5"  # in the folder of an unfinished run
_MOST_COMPRESSION = 1100  # deflate's limit; an array that claims more is not in the file
_UNITS = {
    "kx": "rad/µm",
    "ky": "rad/µm",
    "kz": "rad/µm",
    "k0": "rad/µm",
    "theta_deg": "degree",
    "phi_deg": "degree",
}


def _crc(value: np.ndarray | str) -> int:
    return zlib.crc32(value.encode() if isinstance(value, str) else np.ascontiguousarray(value).data)


def _verified(value: Any, crc: Any, name: str) -> Any:
    """HDF5 checks its own structures, but not the values in them."""
    if crc is not None and crc != _crc(value):
        raise ValueError(f"{name} has changed since it was written")
    return value


def write_header(file: h5py.File, kind: str, setup: Setup) -> None:
    settings = {"orders": setup.orders, "harmonics": setup.harmonics, "factorization": setup.factorization}
    structure = json.dumps(stack_to_dict(setup.stack))
    file.attrs.update(
        format="fastrwa",
        format_version=FORMAT_VERSION,
        kind=kind,
        length_unit="µm",
        structure=structure,
        structure_crc32=_crc(structure),
        settings=json.dumps(settings),
    )
    _write(file, "basis", setup.basis)


def read_setup(file: h5py.File, basis: str = "basis") -> Setup:
    settings = json.loads(file.attrs["settings"])
    orders = settings["orders"] and tuple(settings["orders"])
    stack = stack_from_dict(
        json.loads(_verified(file.attrs["structure"], file.attrs.get("structure_crc32"), "the stack"))
    )
    return Setup(stack, orders, settings["harmonics"], settings["factorization"], _read(file, basis, None))


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {reprlib.repr(path)}")
    return Path(path)


@contextlib.contextmanager
def reading(path: Any) -> Iterator[h5py.File]:
    """Open a fastrwa file of a known version. Whatever is missing or damaged in it is a FileFormatError."""
    _path(path).open("rb").close()
    try:
        with h5py.File(path, "r") as file:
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


@contextlib.contextmanager
def writing(target: Path) -> Iterator[h5py.File]:
    """A new HDF5 file that takes its name only when it is whole."""
    partial = target.with_name(f".{target.name[-100:]}.{os.urandom(4).hex()}")
    try:
        with _Patient(partial, "x+") as raw:
            try:
                with h5py.File(raw, "w", libver=("v108", "v108")) as file:
                    yield file
            finally:
                if raw.error is not None:
                    raise raw.error
            os.fsync(raw.fileno())
        partial.replace(target)
    except OSError as error:
        raise error if error.errno is None else OSError(error.errno, error.strerror, str(target)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def plain_dataset(group: h5py.Group, name: str, kinds: str = "biufc") -> h5py.Dataset:
    """A dataset whose numbers are all in this file."""
    node = _member(group, name)
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual or node.dtype.kind not in kinds:
        raise ValueError(f"{name} is not a plain array of numbers")
    if node.nbytes > _MOST_COMPRESSION * node.id.get_storage_size():
        raise ValueError(f"{name} has the shape {node.shape}, but not its values")
    return node


def _member(group: h5py.Group, path: str) -> Any:
    for name in path.split("/"):
        if not isinstance(group, h5py.Group) or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise KeyError(f"{path} is missing")
        group = group[name]
    return group


def _write(group: h5py.Group, name: str, value: Any) -> None:
    if isinstance(value, np.ndarray):
        group[name] = value
        group[name].attrs["crc32"] = _crc(value)
        if name in _UNITS:
            group[name].attrs["units"] = _UNITS[name]
    elif isinstance(value, str | bool | int | float | complex | np.generic):
        group.attrs[name] = value
    elif isinstance(value, tuple | dict):
        inner = group.create_group(name)
        inner.attrs["kind"] = type(value).__name__
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _write(inner, str(key), item)
    elif value is None:  # left out, it would come back as its field's default, or shorten its tuple
        group.attrs[name] = h5py.Empty("f")
    elif not isinstance(value, Setup):
        _write_fields(group.create_group(name), value)


def _write_fields(group: h5py.Group, value: Any) -> None:
    group.attrs["kind"] = type(value).__name__
    for field in dataclasses.fields(value):
        item = getattr(value, field.name)
        if field.metadata.get("saved", True) and not (item is None and field.default is None):
            _write(group, field.name.lstrip("_"), item)
    if "spectral" in group:
        group["spectral"].attrs["units"] = UNITS[value.axis]


def _read(group: h5py.Group, name: str, setup: Setup | None) -> Any:
    if name in group.attrs:
        value = group.attrs[name]
        return None if isinstance(value, h5py.Empty) else value.item() if isinstance(value, np.generic) else value
    node = _member(group, name)
    if isinstance(node, h5py.Dataset):
        return _verified(plain_dataset(group, name)[...], node.attrs.get("crc32"), name)
    if node.attrs["kind"] not in ("tuple", "dict"):
        return _read_fields(node, setup)
    items = {key: _read(node, str(key), setup) for key in sorted(map(int, {*node, *node.attrs} - {"kind"}))}
    return items if node.attrs["kind"] == "dict" else tuple(items[i] for i in range(len(items)))


def _read_fields(group: h5py.Group, setup: Setup | None) -> Any:
    kind, values = STORED[group.attrs["kind"]], {}
    for field in dataclasses.fields(kind):
        name = field.name.lstrip("_")
        if name == "setup":
            values[field.name] = setup
        elif name in group or name in group.attrs:
            values[field.name] = _read(group, name, setup)
    return kind(**values)


def save(result: Any, path: Any, overwrite: bool) -> None:
    target = _path(path)
    if not overwrite and target.exists():
        raise FileExistsError(f"{target} exists; choose another name or pass overwrite=True")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give the name of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist; create it first")
    with writing(target) as file:
        write_header(file, type(result).__name__, result.setup)
        _write_fields(file, result)


def load(path: Any) -> Any:
    if not _path(path).is_file():
        unfinished = [folder / PARTIAL_NAME for folder in (_path(path), partial_folder(path))]
        if unfinished[1].is_file():
            raise FileFormatError(
                f"the run that writes {path} has not finished; run its job again to resume it, or read what there "
                f"is from {partial_folder(path)}"
            )
        path = unfinished[0] if unfinished[0].is_file() else path
    with reading(path) as file:
        kind = str(file.attrs["kind"])
        if kind == "Sweep":
            return read_sweep(file, path)
        if kind not in STORED:
            raise FileFormatError(f"{path} holds a {kind!r}, which this release does not know; upgrade fastrwa")
        return _read_fields(file, read_setup(file))
