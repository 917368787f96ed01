"""Writing a result. Each of its fields is a dataset, an attribute or a group, named as `names.py` says."""

import dataclasses
import json
import os
from typing import Any

import h5py
import numpy as np

from fastrwa.results import names
from fastrwa.results.hdf5 import crc32, free_path, writing
from fastrwa.results.stacks import stack_to_dict
from fastrwa.structure import Stack
from fastrwa.structure.units import UNITS

_UNITS = {
    "kx": "rad/µm",
    "ky": "rad/µm",
    "kz": "rad/µm",
    "k0": "rad/µm",
    "theta_deg": "degree",
    "phi_deg": "degree",
}


def save(result: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    with writing(free_path(path, overwrite)) as file:
        write_header(file, names.name_of(result), result.setup)
        _write_fields(file, result, result.setup)


def write_header(file: h5py.File, kind: str, setup: Any) -> None:
    file.attrs.update(format="fastrwa", format_version=names.FORMAT_VERSION, kind=kind, length_unit="µm")
    _write_setup(file, setup)


def _settings(setup: Any) -> str:
    return json.dumps({name: getattr(setup, name) for name in names.SETTINGS})


def _write_stack(group: h5py.Group, stack: Stack) -> None:
    structure = json.dumps(stack_to_dict(stack))
    group.attrs.update(structure=structure, structure_crc32=crc32(structure))


def _write_setup(group: h5py.Group, setup: Any) -> None:
    _write_stack(group, setup.stack)
    group.attrs["settings"] = _settings(setup)
    _write(group, "basis", setup.basis, setup)


def _write_fields(group: h5py.Group, value: Any, setup: Any) -> None:
    """setup: that of the enclosing result, which is not written again."""
    group.attrs["kind"] = kind = names.name_of(value)
    defaults = {field.name: field.default for field in dataclasses.fields(value)}
    items = {}
    for name, attribute in names.attributes(names.class_of(kind), names.RESULTS[kind]).items():
        if (item := getattr(value, attribute)) is not None or defaults[attribute] is not None:
            items[name] = item
    own = items.pop("setup", setup)
    if own is not setup and (own.stack != setup.stack or _settings(own) != _settings(setup)):
        _write_setup(group, own)
    for name, item in items.items():
        _write(group, name, item, own)
    if "spectral" in group:
        group["spectral"].attrs["units"] = UNITS[value.axis]


def _write(group: h5py.Group, name: str, value: Any, setup: Any) -> None:
    if isinstance(value, np.ndarray):
        group[name] = value
        group[name].attrs["crc32"] = crc32(value)
        if name in _UNITS:
            group[name].attrs["units"] = _UNITS[name]
    elif isinstance(value, str | bool | int | float | complex | np.generic):
        group.attrs[name] = value
    elif value is None:  # left out, it would come back as its field's default, or shorten its tuple
        group.attrs[name] = h5py.Empty("f")
    elif isinstance(value, Stack):
        group.create_group(name).attrs["kind"] = "Stack"
        _write_stack(group[name], value)
    elif isinstance(value, tuple | dict):
        kind, items = _numbered(value)
        group.create_group(name).attrs["kind"] = kind
        for key, item in items.items():
            _write(group[name], str(key), item, setup)
    else:
        _write_fields(group.create_group(name), value, setup)


def _numbered(value: tuple | dict) -> tuple[str, dict[int, Any]]:
    """The kind of a collection, and its items under whole numbers: a user's own key may be no name for HDF5."""
    if isinstance(value, tuple):
        return "tuple", dict(enumerate(value))
    if all(isinstance(key, int | np.integer) for key in value):
        return "dict", value
    return "pairs", dict(enumerate(value.items()))
