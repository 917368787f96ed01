"""A stack's numbers under the names that its gradient has, such as "layers[0].shapes[1].radius"."""

import re
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.structure import Material, Pixels, Stack

_REAL = ("thickness", "width", "size", "radius", "radii", "center", "angle_deg", "vertices", "fill")
_LISTED_IN_ERROR = 12


class Parameters:
    """Some parameters of a stack, in a fixed order. `start` holds the values that it has for them.

    shapes: for each name, the shape of the array that will be given.
    """

    def __init__(self, stack: Stack, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self._stack, self.names, known = stack, list(shapes), dict(_numbers(stack, ""))
        for name, shape in shapes.items():
            if name not in known:
                listed = ", ".join(list(known)[:_LISTED_IN_ERROR]) + (", ..." if len(known) > _LISTED_IN_ERROR else "")
                raise InputError(f"parameters has the name {name!r}, which the stack has not; it has {listed}")
            if shape != (own := np.shape(known[name])):
                raise InputError(f"parameters[{name!r}] has the shape {shape}; give it the stack's own, {own}")
        self._known = known

    @property
    def start(self) -> list[np.ndarray]:
        return [np.array(self._known[name]) for name in self.names]

    def stack(self, values: Sequence[np.ndarray]) -> Stack:
        """Each part is made anew once, with all its changes, since a polygon with only some of them may be invalid."""
        changes: dict[Any, Any] = {}
        for name, value in zip(self.names, values, strict=True):
            *path, last = (int(step) if step.isdigit() else step for step in re.findall(r"\w+", name))
            branch = changes
            for step in path:
                branch = branch.setdefault(step, {})
            branch[last] = np.asarray(value, dtype=complex if np.iscomplexobj(value) else float)[()]
        return _changed(self._stack, changes)


def require_mapping(parameters: Any) -> Mapping[str, Any]:
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError(f"parameters is {reprlib.repr(parameters)}; give a dict such as {{'layers[0].thickness': t}}")
    return parameters


def _numbers(item: Any, path: str) -> Iterator[tuple[str, Any]]:
    for name in (field.name for field in fields(item)):
        value = getattr(item, name)
        if name in ("layers", "shapes"):
            for i, part in enumerate(value):
                yield from _numbers(part, f"{path}{name}[{i}].")
        elif name == "holes":
            yield from ((f"{path}holes[{i}]", hole) for i, hole in enumerate(value) if isinstance(hole, tuple))
        elif name in _REAL and value is not None:
            yield path + name, value
        elif name == "eps" and isinstance(item, Pixels) and item.fill is None:
            yield path + name, value
        elif name == "eps" and value is not None and _is_plain(item.material):
            yield path + name, item.material.eps_at(1.0)


def _is_plain(material: Material) -> bool:
    return material.is_isotropic and not material.is_dispersive and not material.is_magnetic


def _changed(item: Any, changes: Any) -> Any:
    if not isinstance(changes, dict):
        return changes
    if isinstance(item, tuple):
        return [_changed(part, changes[i]) if i in changes else part for i, part in enumerate(item)]
    return replace(item, **{name: _changed(getattr(item, name), inner) for name, inner in changes.items()})
