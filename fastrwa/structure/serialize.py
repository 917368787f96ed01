"""A stack as plain JSON types. Saved files hold this form, so its names never change."""

import dataclasses
import reprlib
from collections.abc import Iterator
from typing import Any

from fastrwa.errors import FileFormatError
from fastrwa.structure import conductivity
from fastrwa.structure.dispersion import Constant, Fit, Formula, Infinite, Oscillators, Samples, Sum, Table
from fastrwa.structure.functions import Function
from fastrwa.structure.lattice import Lattice
from fastrwa.structure.materials import assemble
from fastrwa.structure.shapes import Circle, Ellipse, Pixels, Polygon, Rectangle, Stripe
from fastrwa.structure.stack import Layer, Repeat, Sheet, Stack

_SHAPES = (Stripe, Rectangle, Circle, Ellipse, Polygon, Pixels)
_DISPERSIONS = (Constant, Oscillators, Formula, Samples, Table, Fit, Sum, Infinite, Function)
_CONDUCTIVITIES = (conductivity.Graphene, conductivity.Film)
_TYPES: dict[str, Any] = {
    "complex": complex,
    "Material": assemble,
    "Conductivity": conductivity.assemble,
    **{
        kind.__name__: kind
        for kind in (Stack, Lattice, Layer, Sheet, Repeat, *_SHAPES, *_DISPERSIONS, *_CONDUCTIVITIES)
    },
}


def _saved_fields(value: Any) -> Iterator[dataclasses.Field]:
    """A field that later releases added is left out at its default, so that an older stack keeps its form."""
    for field in dataclasses.fields(value):
        saved = field.metadata.get("saved", True)
        if saved is True or (saved == "unless default" and getattr(value, field.name) != field.default):
            yield field


def _encode(value: Any) -> Any:
    if isinstance(value, complex):
        return {"type": "complex", "real": value.real, "imag": value.imag}
    if isinstance(value, tuple):
        return [_encode(item) for item in value]
    if dataclasses.is_dataclass(value):
        fields = {field.name: _encode(getattr(value, field.name)) for field in _saved_fields(value)}
        return {"type": type(value).__name__, **fields}
    return value


def _decode(data: Any) -> Any:
    if isinstance(data, list):
        return tuple(_decode(item) for item in data)
    if not isinstance(data, dict):
        return data
    kind = data.get("type")
    fields = {name: _decode(item) for name, item in data.items() if name != "type"}
    if kind not in _TYPES:
        raise ValueError(f"the type {kind!r} is unknown, perhaps from a newer fastrwa")
    return _TYPES[kind](**fields)


def stack_to_dict(stack: Stack) -> dict[str, Any]:
    return _encode(stack)


def stack_from_dict(data: Any) -> Stack:
    """The inverse of `stack_to_dict`. Every value passes the constructors' checks again."""
    try:
        stack = _decode(data)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise FileFormatError(f"the stored structure cannot be read: {error}") from error
    if not isinstance(stack, Stack):
        raise FileFormatError(f"the stored structure is not a stack: {reprlib.repr(data)}")
    return stack
