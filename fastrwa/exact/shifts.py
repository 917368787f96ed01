"""Finding the layers whose patterns are shifts of each other, as the slices of a slanted profile are."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from fastrwa.structure import Lattice, Layer, Polygon, Shape, Stripe

Shift = tuple[float, float]
NO_SHIFT: Shift = (0.0, 0.0)
# Lengths that agree to this fraction of a period differ by the rounding of the user's arithmetic.
_SAME_PLACE = 1e-13
# Patterns are looked up by their lengths to so many decimals of a period, and then compared in full.
_DECIMALS = 9


class _Form(NamedTuple):
    """A pattern, apart from where it lies."""

    kinds: tuple  # all that is not a length
    lengths: tuple[float, ...]  # in periods: sizes, and positions from `anchor`
    anchor: Shift


def _described(shape: Any) -> tuple[tuple, list[float], list[tuple[float, ...]]]:
    """What is not a length, the sizes, and the points that move with it. A stripe's point has no y."""
    if isinstance(shape, Polygon):
        rings = shape.outlines()
        return (Polygon, shape.eps, *map(len, rings)), [], [tuple(point) for point in np.concatenate(rings).tolist()]
    values = {field.name: getattr(shape, field.name) for field in fields(shape)}
    center = values.pop("center")
    sizes = [values.pop(name) for name in ("width", "radius") if name in values]
    sizes += [size for name in ("size", "radii") if name in values for size in values.pop(name)]
    return (type(shape), *values.values()), sizes, [(center,) if isinstance(shape, Stripe) else center]


def _form_of(layer: Layer, period: float) -> _Form:
    kinds, sizes, places = zip(*map(_described, layer.shapes), strict=True)
    points = [point for part in places for point in part]
    anchor = (points[0][0], next((point[1] for point in points if len(point) == 2), 0.0))
    lengths = [size for part in sizes for size in part]
    lengths += [value - origin for point in points for value, origin in zip(point, anchor, strict=False)]
    return _Form((layer.material, *kinds), tuple(length / period for length in lengths), anchor)


class Originals:
    """Remembers the first layer of each pattern."""

    def __init__(self, lattice: Lattice) -> None:
        self._period = math.hypot(*lattice.a1)
        self._known: dict[tuple, tuple[Layer, _Form]] = {}

    def find(self, layer: Layer) -> tuple[Sequence[Shape], Shift]:
        """The shapes of the first such layer, and the shift that takes them to this one's."""
        form = _form_of(layer, self._period)
        key = (form.kinds, *(round(length, _DECIMALS) for length in form.lengths))
        original, first = self._known.setdefault(key, (layer, form))
        if any(abs(a - b) > _SAME_PLACE for a, b in zip(form.lengths, first.lengths, strict=True)):
            return layer.shapes, NO_SHIFT
        return original.shapes, (form.anchor[0] - first.anchor[0], form.anchor[1] - first.anchor[1])


def is_lattice_vector(x: float, y: float, lattice: Lattice) -> bool:
    periods = ((x * bx + y * by) / (2 * math.pi) for bx, by in lattice.reciprocal.tolist())
    return all(abs(count - round(count)) <= _SAME_PLACE for count in periods)
