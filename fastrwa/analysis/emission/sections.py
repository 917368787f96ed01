"""A stack cut at the dipole's plane, and parted into its patterned core and the uniform layers around it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from fastrwa.structure import Layer, Repeat, Stack

Items = Sequence[Layer | Repeat]
# A depth this close to an interface, in µm, is on it but for the rounding of a sum of thicknesses.
_ON_INTERFACE = 1e-12


class Cut(NamedTuple):
    """`sides` lists the layers from the plane outward: toward the cover, and toward the substrate."""

    host: Layer
    sides: tuple[Items, Items]


class Sections(NamedTuple):
    """The core from the cover down, in two parts if the dipole is within it; and what lies outside it.

    On each side, `inner` runs outward from the core to the dipole and `outer` from there to the cladding.
    side: where the dipole is, or None for the core.
    """

    core: tuple[Items, ...]
    inner: tuple[Items, Items]
    outer: tuple[Items, Items]
    side: int | None


def reverse(items: Items) -> list[Layer | Repeat]:
    return [item if isinstance(item, Layer) else Repeat(reverse(item.layers), item.count) for item in items[::-1]]


def distinct_layers(items: Items) -> list[Layer]:
    """The layers that have a thickness, each once."""
    nested = ([item] if isinstance(item, Layer) else distinct_layers(item.layers) for item in items if item.thickness)
    return list(dict.fromkeys(layer for layers in nested for layer in layers))


def thickness(items: Items) -> float:
    return sum((item.thickness for item in items), 0.0)


def until(items: Items, stops: Callable[[Layer], bool]) -> tuple[list[Layer | Repeat], list[Layer | Repeat]]:
    """The layers before the first that `stops`, and the rest."""
    items = [item for item in items if item.thickness]
    for i, item in enumerate(items):
        if any(map(stops, distinct_layers([item]))):
            if isinstance(item, Layer):
                return items[:i], items[i:]
            before, rest = until(item.layers, stops)
            return [*items[:i], *before], [*rest, Repeat(item.layers, item.count - 1), *items[i + 1 :]]
    return items, []


def _divide(items: Items, depth: float) -> tuple[list[Layer | Repeat], Layer | None, list[Layer | Repeat]]:
    for i, item in enumerate(items):
        if item.thickness and depth < item.thickness - _ON_INTERFACE:
            depth = depth if depth > _ON_INTERFACE else 0.0
            if isinstance(item, Layer):
                upper, lower = (replace(item, thickness=part) for part in (depth, item.thickness - depth))
                return [*items[:i], upper], item, [lower, *items[i + 1 :]]
            period = thickness(item.layers)
            whole = int((depth + _ON_INTERFACE) // period)
            above, host, below = _divide(item.layers, depth - whole * period)
            after = Repeat(item.layers, item.count - whole - 1)
            return [*items[:i], Repeat(item.layers, whole), *above], host, [*below, after, *items[i + 1 :]]
        depth -= item.thickness
    return list(items), None, []


def cut_at(stack: Stack, z: float) -> Cut:
    """A plane on an interface belongs to what lies below it. In a cladding, the gap becomes a layer."""
    if z < 0:
        gap = Layer(-z, stack.cover)
        return Cut(gap, ([], [gap, *stack.layers]))
    above, host, below = _divide(stack.layers, z)
    if host is None:
        beyond = z - stack.thickness
        host = Layer(beyond if beyond > _ON_INTERFACE else 0.0, stack.substrate)
        above.append(host)
    return Cut(host, (reverse(above), below))


def _is_patterned(layer: Layer) -> bool:
    return layer.uniform_material is None


def _peel(outward: Items) -> tuple[Items, Items]:
    """Layers listed outward, as those up to the last patterned one and those beyond it."""
    beyond, rest = until(reverse(outward), _is_patterned)
    return reverse(rest), reverse(beyond)


def sections_of(cut: Cut) -> Sections:
    (upper, top), (lower, bottom) = map(_peel, cut.sides)
    if _is_patterned(cut.host) or (upper and lower):
        return Sections((reverse(upper), lower), ([], []), (top, bottom), None)
    if not upper:
        gap, core = until(lower, _is_patterned)
        return Sections((core,), (reverse(gap), []), (top, bottom), 0)
    gap, core = until(upper, _is_patterned)
    return Sections((reverse(core),), ([], reverse(gap)), (top, bottom), 1)
