"""Reading a result of any format version. Only classes in `names.py` are built; nothing is unpickled or evaluated.

A class whose fields have changed since format 1 has a class method `_from_format_1(values)`. It gets all that the file
holds for it, by the names in the file and with `"setup"`, and returns today's object.
"""

import json
from typing import Any

import h5py
import numpy as np

from fastrwa.results import names
from fastrwa.results.hdf5 import member, plain_dataset, verified
from fastrwa.results.setup import Setup
from fastrwa.results.stacks import stack_from_dict
from fastrwa.structure import Stack


def read_result(file: h5py.File) -> Any:
    return _Reader(int(file.attrs["format_version"]), read_setup(file)).fields(file)


def read_setup(group: h5py.Group, basis: str = "basis") -> Setup:
    stored = json.loads(group.attrs["settings"])
    if group.file.attrs["format_version"] == 1:
        stored["auto_version"] = 1
    settings = {name: _as_tuples(stored[name]) for name in names.SETTINGS if name in stored}
    return Setup(stack=_read_stack(group), basis=_read_array(group, basis), **settings)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _read_stack(group: h5py.Group) -> Stack:
    text = verified(group.attrs["structure"], group.attrs.get("structure_crc32"), "the stack")
    return stack_from_dict(json.loads(text))


def _read_array(group: h5py.Group, name: str) -> np.ndarray:
    dataset = plain_dataset(group, name)
    return verified(dataset[...], dataset.attrs.get("crc32"), name)


class _Reader:
    """Reads the values of one result, whose parts share its `setup` unless they hold their own."""

    def __init__(self, version: int, setup: Setup) -> None:
        self.version, self.setup = version, setup

    def value(self, group: h5py.Group, name: str) -> Any:
        if name in group.attrs:
            value = group.attrs[name]
            return None if isinstance(value, h5py.Empty) else value.item() if isinstance(value, np.generic) else value
        node = member(group, name)
        if isinstance(node, h5py.Dataset):
            return _read_array(group, name)
        kind = node.attrs["kind"]
        if kind == "Stack":
            return _read_stack(node)
        if kind not in ("tuple", "dict", "pairs"):
            return (_Reader(self.version, read_setup(node)) if "settings" in node.attrs else self).fields(node)
        items = {key: self.value(node, str(key)) for key in sorted(map(int, {*node, *node.attrs} - {"kind"}))}
        if kind == "dict":
            return items
        in_order = tuple(items[index] for index in range(len(items)))
        return dict(in_order) if kind == "pairs" else in_order

    def fields(self, group: h5py.Group) -> Any:
        name, present = group.attrs["kind"], {*group, *group.attrs} - set(names.HEADER)
        if name in names.RETIRED:
            return {key: self.value(group, key) for key in present}
        kind = names.class_of(name)
        if migrate := getattr(kind, f"_from_format_{self.version}", None):
            return migrate({key: self.value(group, key) for key in present} | {"setup": self.setup})
        values = {}
        for key, attribute in names.attributes(kind, names.RESULTS[name]).items():
            if key == "setup" or key in present:
                values[attribute] = self.setup if key == "setup" else self.value(group, key)
        return kind(**values)
