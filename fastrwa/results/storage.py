"""Results in HDF5 files. Loading builds only the classes listed here; nothing is unpickled or evaluated.

A file's root has the attributes `format`, `format_version`, `kind`, `structure` (JSON) and `settings`
(JSON). Each field of the result is a dataset, an attribute or a group of the same name.
"""

import contextlib
import dataclasses
import json
import os
import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fastrwa.errors import FileFormatError, InputError
from fastrwa.results.setup import STORED, Setup
from fastrwa.structure.serialize import stack_from_dict, stack_to_dict
from fastrwa.structure.units import UNITS

FORMAT_VERSION = 1
_UNITS = {
    "kx": "rad/µm",
    "ky": "rad/µm",
    "kz": "rad/µm",
    "k0": "rad/µm",
    "theta_deg": "degree",
    "phi_deg": "degree",
}


def write_header(file: h5py.File, kind: str, setup: Setup) -> None:
    settings = {"orders": setup.orders, "harmonics": setup.harmonics, "factorization": setup.factorization}
    file.attrs.update(
        format="fastrwa",
        format_version=FORMAT_VERSION,
        kind=kind,
        length_unit="µm",
        structure=json.dumps(stack_to_dict(setup.stack)),
        settings=json.dumps(settings),
    )
    file["basis"] = setup.basis


def read_setup(file: h5py.File) -> Setup:
    settings = json.loads(file.attrs["settings"])
    orders = settings["orders"] and tuple(settings["orders"])
    stack = stack_from_dict(json.loads(file.attrs["structure"]))
    return Setup(stack, orders, settings["harmonics"], settings["factorization"], _read(file, "basis", None))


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
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise FileFormatError(
            f"{path} is truncated, damaged or not an HDF5 file ({error}); restore it or compute it again"
        ) from error


def _write(group: h5py.Group, name: str, value: Any) -> None:
    if isinstance(value, np.ndarray):
        group[name] = value
        if name in _UNITS:
            group[name].attrs["units"] = _UNITS[name]
    elif isinstance(value, str | bool | int | float | complex | np.generic):
        group.attrs[name] = value
    elif isinstance(value, tuple | dict):
        inner = group.create_group(name)
        inner.attrs["kind"] = type(value).__name__
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _write(inner, str(key), item)
    elif value is not None and not isinstance(value, Setup):
        _write_fields(group.create_group(name), value)


def _write_fields(group: h5py.Group, value: Any) -> None:
    group.attrs["kind"] = type(value).__name__
    for field in dataclasses.fields(value):
        if field.metadata.get("saved", True):
            _write(group, field.name.lstrip("_"), getattr(value, field.name))
    if "spectral" in group:
        group["spectral"].attrs["units"] = UNITS[value.axis]


def _read(group: h5py.Group, name: str, setup: Setup | None) -> Any:
    if name in group.attrs:
        value = group.attrs[name]
        return value.item() if isinstance(value, np.generic) else value
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"{name} is missing")
    node = group[name]
    if isinstance(node, h5py.Dataset):
        if node.external or node.is_virtual or node.dtype.kind not in "biufc":
            raise ValueError(f"{name} is not a plain array of numbers")
        return node[...]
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
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist; create it first")
    partial = target.with_name(f".{target.name}.{os.urandom(4).hex()}")
    try:
        with h5py.File(partial, "w") as file:
            write_header(file, type(result).__name__, result.setup)
            _write_fields(file, result)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: Any) -> Any:
    with reading(path) as file:
        return _read_fields(file, read_setup(file))
