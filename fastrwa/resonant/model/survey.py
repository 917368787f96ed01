"""A look at the structures of a family before any is solved, for what would keep them from being smooth.

Where two shapes meet, the spectrum has a corner. A fit could pass it only by chance, and in a small part of the ranges
would not even see it.
"""

import collections
import contextlib
import functools
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import lattice_shifts, shape_outlines
from fastrwa.fmm.fourier.strips import obstacle_to_strips
from fastrwa.resonant.model.domain import Range
from fastrwa.resonant.model.family import Family
from fastrwa.structure import Circle, Ellipse, Lattice, Layer, Pixels
from fastrwa.structure.stack import flatten
from fastrwa.warn import warn_of_accuracy

# Shapes may vanish or touch at the very ends of a range, so corners are looked at from this share inside.
_INSIDE = 1e-6
# A turning shape may collide only in the middle of a range. So many random structures for each parameter look for that.
_RANDOM_STRUCTURES = 12
# Shapes that overlap by less than this share of a period only touch. A curve is allowed the second share of its size,
# which covers the polygon that stands for it.
_TOUCHING, _CURVE_SLACK = 1e-10, 1e-4
# The place of a collision is found to a millionth of the ranges.
_HALVINGS = 20


class _Kind(NamedTuple):
    """What must be the same for every structure of a family. Each has an entry for each layer or sheet."""

    shapes: tuple[int, ...]
    contacts: tuple[frozenset, ...]
    rules: tuple[bool, ...]  # whether the layer's edges all run along x and y, if the solver goes by that


@functools.lru_cache(maxsize=256)
def _contacts(shapes: tuple[Any, ...], lattice: Lattice) -> frozenset:
    """For each pair of shapes, with how many images of the second the first overlaps, and in which way."""
    import shapely

    to_periods, polygons, found = lattice.reciprocal.T / (2 * np.pi), [], collections.Counter[tuple]()
    for shape in shapes:
        outline, *holes = [np.zeros((4, 2))] if isinstance(shape, Pixels) else shape_outlines(shape, lattice)
        whole = inner = shapely.make_valid(shapely.Polygon(outline, holes))
        if isinstance(shape, Circle | Ellipse):
            inner = shapely.Polygon(outline + _CURVE_SLACK * (shape.center - outline))
        inner = inner.buffer(-_TOUCHING * np.hypot(*lattice.a1), join_style="mitre")
        corners = shapely.get_coordinates(inner) @ to_periods
        polygons.append((whole, inner, corners.min(axis=0, initial=np.inf), corners.max(axis=0, initial=-np.inf)))
    present = [(i, *each) for i, each in enumerate(polygons) if not each[1].is_empty]
    low, high = (np.reshape([each[end] for each in present], (-1, 2)) for end in (3, 4))
    first, last = low[:, None] - high, high[:, None] - low
    if lattice.is_line:
        first[..., 1] = last[..., 1] = 0
    vectors = np.array([lattice.a1, lattice.a2 or (0.0, 0.0)])
    for a, b in np.argwhere(np.triu((np.ceil(first) <= last).all(axis=2))):
        (i, whole, inner, *_), (j, *others, _, _) = present[a], present[b]
        for shift in lattice_shifts(first[a, b], last[a, b]) @ vectors:
            other, other_inner = shapely.transform(others, functools.partial(np.add, shift))
            if (i != j or shift.any()) and inner.intersects(other_inner):
                found[i, j, whole.covers(other_inner), other.covers(inner)] += 1
    return frozenset(found.items())


def _kind(family: Family, values: np.ndarray) -> _Kind:
    stack = family.stack_at(tuple(values.tolist()))
    items, is_automatic = list(flatten(stack.layers, repeated=False)), family.solver.setup.factorization == "auto"
    # Materials are left out, so that a shape whose permittivity changes is looked at once.
    shapes = [tuple(s if isinstance(s, Pixels) else replace(s, eps=1.0) for s in item.shapes) for item in items]  # type: ignore[type-var]
    return _Kind(
        tuple(map(len, shapes)),
        tuple(_contacts(each, stack.lattice) for each in shapes),
        tuple(is_automatic and _is_along_axes(item, stack.lattice) for item in items),
    )


def _is_along_axes(item: Any, lattice: Lattice) -> bool:
    return isinstance(item, Layer) and bool(item.shapes) and not obstacle_to_strips(Pieces(item), lattice)


def _refuse(family: Family, inside: np.ndarray, outside: np.ndarray) -> None:
    """Name the place between two structures at which their kind changes."""
    usual = _kind(family, inside)
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if _kind(family, middle) == usual else (inside, middle)
    other, remedy = _kind(family, outside), "end the ranges before that, and fit another model beyond it"
    if other.shapes != usual.shapes:
        what, remedy = "the number of layers or of shapes changes", "keep those numbers the same"
    elif other.contacts != usual.contacts:
        layer, changed = next(
            (n, a ^ b) for n, (a, b) in enumerate(zip(usual.contacts, other.contacts, strict=True)) if a != b
        )
        i, j = min(changed)[0][:2]
        shapes = f"shape {i} and its neighbour in the next cell" if i == j else f"shapes {i} and {j}"
        what = f"{shapes} collide in layer {layer}"
    else:
        what, remedy = "the solver changes its factorization rule", "give it factorization='normal'"
    where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(family.names, outside, strict=True))
    raise InputError(f"within the ranges of parameters, at {where}, {what}, which a model cannot pass; {remedy}")


def check_family(family: Family, ranges: Mapping[str, Range]) -> None:
    """Refuse ranges within which shapes collide, and warn of single structures for which the solver jumps."""
    low, high = np.reshape(list(ranges.values()), (-1, 2)).T
    if not (count := np.count_nonzero(low < high)):
        return
    corners = np.array(list(itertools.product(*((_INSIDE, 1 - _INSIDE)[: 1 + wide] for wide in (low < high).tolist()))))
    random = np.cos(np.pi / 2 * np.random.default_rng(0).random((_RANDOM_STRUCTURES * count, len(low)))) ** 2
    structures = low + (high - low) * np.clip(np.concatenate([random, corners]), _INSIDE, 1 - _INSIDE)
    kinds = [_kind(family, values) for values in structures]
    usual = collections.Counter(kinds).most_common(1)[0][0]
    for values, kind in zip(structures, kinds, strict=True):
        if kind != usual:
            _refuse(family, structures[kinds.index(usual)], values)
    _warn_of_jumps(family, structures[0], ranges, usual)


def _warn_of_jumps(family: Family, typical: np.ndarray, ranges: Mapping[str, Range], usual: _Kind) -> None:
    """A rectangle that turns has Li's rule at the one angle 0, and the normal-vector rule at every other."""
    for d, (name, (low, high)) in enumerate(ranges.items()):
        for value in dict.fromkeys([low, high, (low + high) / 2, min(max(0.0, low), high)]):
            values = np.where(np.arange(len(typical)) == d, value, typical)
            with contextlib.suppress(InputError):  # a shape may have no size there
                kind = _kind(family, values)
                if kind.shapes == usual.shapes and kind.rules != usual.rules:
                    warn_of_accuracy(
                        f"at exactly {name} = {value:g} the solver takes another factorization rule than around it. "
                        "The model keeps to the one around it, and so differs from the solver there by the error of "
                        "the truncation; give the solver factorization='normal' for one rule throughout"
                    )
                    return
