"""Parts of a stack's list of items: cut at a depth or at a kind of layer, turned over, or rid of what does nothing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from fastrwa.structure.stack import Item, Layer, Repeat, Sheet, Stack, flatten

# A depth this close to an interface, in µm, is on it but for the rounding of a sum of thicknesses.
_ON_INTERFACE = 1e-12


class Cut(NamedTuple):
    """`sides` lists the items from a plane outward: toward the cover, and toward the substrate."""

    host: Layer  # in which the plane lies
    sides: tuple[list[Item], list[Item]]


def thickness(items: Sequence[Item]) -> float:
    return sum((item.thickness for item in items), 0.0)


def distinct(items: Sequence[Item]) -> list[Layer | Sheet]:
    """The layers and sheets, each once."""
    return list(dict.fromkeys(flatten(items, repeated=False)))


def reverse(items: Sequence[Item]) -> list[Item]:
    """The items in the opposite order. None is mirrored in itself."""
    return [Repeat(reverse(item.layers), item.count) if isinstance(item, Repeat) else item for item in items[::-1]]


def essential(items: Sequence[Item]) -> list[Item]:
    """The items without layers of no thickness, empty repeats, and the shapes of layers that are of one material."""
    kept: list[Item] = []
    for item in items:
        if isinstance(item, Repeat):
            if item.count and (layers := essential(item.layers)):
                kept.append(Repeat(layers, item.count))
        elif isinstance(item, Sheet):
            kept.append(item)
        elif item.thickness:
            kept.append(item if len(item.materials) > 1 else replace(item, shapes=()))
    return kept


def is_patterned(item: Layer | Sheet) -> bool:
    return item.is_patterned if isinstance(item, Sheet) else len(item.materials) > 1


def until(items: Sequence[Item], stops: Callable[[Layer | Sheet], bool]) -> tuple[list[Item], list[Item]]:
    """The essential items before the first that `stops`, and the rest."""
    items = essential(items)
    for i, item in enumerate(items):
        if any(map(stops, distinct([item]))):
            if not isinstance(item, Repeat):
                return items[:i], items[i:]
            before, rest = until(item.layers, stops)
            return [*items[:i], *before], essential([*rest, Repeat(item.layers, item.count - 1), *items[i + 1 :]])
    return items, []


def _divide(items: Sequence[Item], depth: float) -> tuple[list[Item], Layer | None, list[Item]]:
    for i, item in enumerate(items):
        if not isinstance(item, Sheet) and item.thickness and depth < item.thickness - _ON_INTERFACE:
            depth = depth if depth > _ON_INTERFACE else 0.0
            if isinstance(item, Layer):
                upper, lower = (replace(item, thickness=part) for part in (depth, item.thickness - depth))
                return [*items[:i], upper], item, [lower, *items[i + 1 :]]
            period = thickness(item.layers)
            whole = min(int((depth + _ON_INTERFACE) // period), item.count - 1)
            above, host, below = _divide(item.layers, depth - whole * period)
            after = Repeat(item.layers, item.count - whole - 1)
            return [*items[:i], Repeat(item.layers, whole), *above], host, [*below, after, *items[i + 1 :]]
        depth -= item.thickness
    return list(items), None, []


def cut_at(stack: Stack, z: float) -> Cut:
    """A plane on an interface belongs to what lies below it. In a cladding, its distance becomes a layer."""
    if z < 0:
        gap = Layer(-z, stack.cover)
        return Cut(gap, ([], essential([gap, *stack.layers])))
    above, host, below = _divide(stack.layers, z)
    if host is None:
        beyond = z - stack.thickness
        host = Layer(beyond if beyond > _ON_INTERFACE else 0.0, stack.substrate)
        above.append(host)
    return Cut(host, (essential(reverse(above)), essential(below)))
