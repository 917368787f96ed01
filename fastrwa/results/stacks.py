"""A stack as plain JSON types. Saved files hold this form, under the names in `names.STRUCTURE`."""

import dataclasses
import functools
import reprlib
from typing import Any

from fastrwa.errors import FileFormatError
from fastrwa.results import names
from fastrwa.structure import conductivity
from fastrwa.structure.continued import Continued
from fastrwa.structure.dispersion import Constant, Fit, Formula, Infinite, Oscillators, Samples, Sum, Table
from fastrwa.structure.functions import Function
from fastrwa.structure.lattice import Lattice
from fastrwa.structure.materials import Material, assemble
from fastrwa.structure.shapes import Circle, Ellipse, Pixels, Polygon, Rectangle, Stripe
from fastrwa.structure.slicing import FirstSlice
from fastrwa.structure.stack import Layer, Repeat, Sheet, Stack

_SHAPES = (Stripe, Rectangle, Circle, Ellipse, Polygon, Pixels)
_DISPERSIONS = (Constant, Oscillators, Formula, Samples, Table, Fit, Continued, Sum, Infinite, Function)
_CONDUCTIVITIES = (conductivity.Graphene, conductivity.Film)
_PARTS = (Stack, Lattice, Layer, FirstSlice, Sheet, Repeat, Material, conductivity.Conductivity)
_CLASSES = {kind.__name__: kind for kind in (*_PARTS, *_SHAPES, *_DISPERSIONS, *_CONDUCTIVITIES)}
_KINDS = {name: _CLASSES[saved.class_name or name] for name, saved in names.STRUCTURE.items()}
_NAMES = {kind: name for name, kind in _KINDS.items()}
# Classes whose constructors do not take their fields.
_BUILDERS: dict[type, Any] = {Material: assemble, conductivity.Conductivity: conductivity.assemble}


@functools.cache
def _attributes(name: str) -> dict[str, str]:
    return names.attributes(_KINDS[name], names.STRUCTURE[name])


def _encode(value: Any) -> Any:
    if isinstance(value, float):
        return value
    if isinstance(value, complex):
        return {"type": "complex", "real": value.real, "imag": value.imag}
    if isinstance(value, tuple):
        return [_encode(item) for item in value]
    if not dataclasses.is_dataclass(value):
        return value
    name = next((_NAMES[base] for base in type(value).__mro__ if base in _NAMES), None)
    if name is None:
        raise TypeError(f"a {type(value).__name__} cannot be saved: it needs a row in {names.__name__}")
    # A field that a later release added is left out at its default, so that an older stack keeps its form.
    unwritten = {
        field.name
        for field in dataclasses.fields(value)
        if field.metadata.get("saved") == "unless default" and getattr(value, field.name) == field.default
    }
    written = {key: attribute for key, attribute in _attributes(name).items() if attribute not in unwritten}
    return {"type": name} | {key: _encode(getattr(value, attribute)) for key, attribute in written.items()}


def _decode(data: Any) -> Any:
    if isinstance(data, list):
        return tuple(_decode(item) for item in data)
    if not isinstance(data, dict):
        return data
    name = data.get("type", "")
    fields = {key: _decode(item) for key, item in data.items() if key != "type"}
    if name == "complex":
        return complex(**fields)
    if name not in _KINDS:
        raise ValueError(f"the type {name!r} is unknown, perhaps from a newer fastrwa")
    if unknown := sorted(fields.keys() - _attributes(name).keys()):
        raise ValueError(f"a {name} has no {unknown[0]!r}, which is perhaps from a newer fastrwa")
    build = _BUILDERS.get(_KINDS[name], _KINDS[name])
    return build(**{_attributes(name)[key]: item for key, item in fields.items()})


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
