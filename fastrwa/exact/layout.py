"""A stack as the kernels see it: distinct layers, and the order in which they are combined."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastrwa.exact.shifts import NO_SHIFT, Originals, Shift, is_lattice_vector
from fastrwa.kernels.solver.stack import Program
from fastrwa.structure import Layer, Stack
from fastrwa.structure.cached import cached_property

Value = TypeVar("Value")
# A group is written out up to this many patterned layers; beyond it, repeated squaring is cheaper.
_MOST_WRITTEN_OUT = 12
# From this many slices, doubling reaches a slant sooner than crossing each one does.
_LEAST_SLANT = 8


class Patterned(NamedTuple):
    layer: int
    shift: Shift = NO_SHIFT  # from where that layer's pattern lies


class Uniform(NamedTuple):
    """One uniform layer, or the product of two earlier `Uniform`s."""

    number: int
    is_product: bool


class Group(NamedTuple):
    """Some items `times` over, each copy moved by `step` from the one above it."""

    items: tuple["Patterned | Uniform | Group", ...]
    times: int
    step: Shift = NO_SHIFT


Item = Patterned | Uniform | Group


class Outline(NamedTuple):
    """All that a `Program` depends on. Stacks with one outline differ only in their layers' sizes and materials."""

    above: Item | None
    core: tuple[Item, ...]
    below: Item | None
    products: tuple[tuple[Uniform, Uniform], ...]
    swept: tuple[Item, ...]
    patterned: int
    uniform: int

    def transfer(self, item: Item | None) -> int:
        """Where `fill_transfers` puts a uniform item; no item is the identity."""
        return 1 + item.number + item.is_product * self.uniform if isinstance(item, Uniform) else 0


def power(base: Value, times: int, product: Callable[[Value, Value], Value]) -> Value:
    """`base` combined with itself `times` >= 1 times, by repeated squaring."""
    result = base
    for bit in f"{times:b}"[1:]:
        result = product(result, result)
        if bit == "1":
            result = product(result, base)
    return result


class Layout:
    """swept: positions in `stack.layers` whose thickness is given point by point.

    `core` runs from the first patterned item to the last. If it holds a `Group`, only the Redheffer
    route can solve it, and `program` serves just for the uniform layers.
    """

    def __init__(self, stack: Stack, swept: tuple[int, ...], disabled: frozenset[str]) -> None:
        self.patterned: list[Layer] = []
        self.uniform: list[Layer] = []
        self._products: dict[tuple[Uniform, Uniform], Uniform] = {}
        self._known: dict[tuple, Patterned | Uniform] = {}  # by thickness, background and shapes
        self._disabled = disabled
        self._lattice = stack.lattice
        self.shifts: list[Shift] = []  # of all shifted layers
        self.shifted: set[int] = set()  # the layers whose solutions those take
        self._swept: list[Item] = []
        items = self._expand_around(stack.layers, swept) if swept else self._expand(stack.layers)
        self._columns = list(map(self._column, self._swept))
        items = self._merge(items)
        above = items.pop(0) if items and isinstance(items[0], Uniform) else None
        below = items.pop() if items and isinstance(items[-1], Uniform) else None
        self.core = self._with_slants(items) if self.shifts else tuple(items)
        self.has_groups = Group in map(type, self.core)
        counts = len(self.patterned), len(self.uniform)
        self.outline = Outline(above, self.core, below, tuple(self._products), tuple(self._swept), *counts)
        self.program = _program(self.outline)
        self.blocks = (len(self.patterned), *self.program.blocks.tolist())

    @cached_property
    def _originals(self) -> Originals:
        return Originals(self._lattice)

    def _register(self, layer: Layer) -> Patterned | Uniform:
        if layer.uniform_material is None or "uniform_layers" in self._disabled:
            self.patterned.append(layer)
            return Patterned(len(self.patterned) - 1)
        self.uniform.append(layer)
        return Uniform(len(self.uniform) - 1, False)

    def _place(self, layer: Layer) -> Patterned | Uniform:
        """A new item, or a shift of an earlier one."""
        if not (self.patterned and layer.shapes and self._disabled.isdisjoint(("reuse", "shifts"))):
            return self._register(layer)
        if len(self.patterned) == 1 and self.patterned[0].shapes:  # a lone pattern is not worth describing
            self._originals.find(self.patterned[0])
        shapes, shift = self._originals.find(layer)
        if shift == NO_SHIFT or layer.uniform_material is not None:
            return self._register(layer)
        if (key := (layer.thickness, layer.material, shapes)) not in self._known:
            self._known[key] = self._register(Layer(*key))
        placed = Patterned(self._known[key][0], shift)
        self.shifts.append(shift)
        self.shifted.add(placed.layer)
        return placed

    def _with_slants(self, items: list[Item]) -> tuple[Item, ...]:
        """Each long run of evenly shifted slices as a group, if such runs are most of the items."""
        grouped: list[Item] = []
        start = 0
        while self.shifts and start < len(items):
            slant = self._slant_from(items[start:])
            grouped.append(slant or items[start])
            start += slant.times if slant else 1
        return tuple(grouped if 0 < 2 * len(grouped) <= len(items) else items)

    def _slant_from(self, items: list[Item]) -> Group | None:
        first, shifts = items[0], []
        for item in items:
            if not (isinstance(item, Patterned) and item.layer == first[0]):
                break
            shifts.append(item.shift)
            (x, y), (x0, y0), (x1, y1), steps = shifts[-1], shifts[0], shifts[:2][-1], len(shifts) - 1
            if not is_lattice_vector(x - x0 - steps * (x1 - x0), y - y0 - steps * (y1 - y0), self._lattice):
                shifts.pop()
                break
        if len(shifts) < _LEAST_SLANT:
            return None
        step = (shifts[1][0] - shifts[0][0], shifts[1][1] - shifts[0][1])
        # Steps of half a period keep a centre of symmetry, and with it real arithmetic, which groups would lose.
        return (
            None if is_lattice_vector(2 * step[0], 2 * step[1], self._lattice) else Group((first,), len(shifts), step)
        )

    def _expand_around(self, layers: Sequence[Any], swept: tuple[int, ...]) -> list[Item]:
        """As `_expand`, but each swept layer is an item of its own."""
        items: list[Item] = []
        for position, layer in enumerate(layers):
            if position in swept:
                self._swept.append(self._register(layer))
                items.append(self._swept[-1])
            else:
                items += self._expand([layer])
        return items

    def _expand(self, layers: Sequence[Any]) -> list[Item]:
        items: list[Item] = []
        for layer in layers:
            if layer.thickness == 0:
                continue
            if isinstance(layer, Layer):
                key = (layer.thickness, layer.material, layer.shapes)
                item = self._known.get(key) if self._known and "reuse" not in self._disabled else None
                if item is None:
                    item = self._known[key] = self._place(layer)
                items.append(item)
                continue
            inner = self._merge(self._expand(layer.layers))
            blocks = sum(not isinstance(item, Uniform) for item in inner)
            if isinstance(inner[0], Uniform) and not blocks:
                items.append(power(inner[0], layer.count, self._product))
            elif layer.count == 1 or blocks * layer.count <= _MOST_WRITTEN_OUT:
                items += inner * layer.count
            else:
                items.append(Group(self._with_slants(inner), layer.count))
        return items

    def _product(self, upper: Uniform, lower: Uniform) -> Uniform:
        both = self._products.setdefault((upper, lower), Uniform(len(self._products), True))
        if upper in self._swept or lower in self._swept:
            self._swept.append(both)
        return both

    def _merge(self, items: list[Item]) -> list[Item]:
        """Join each run of uniform layers pairwise, so that a periodic run repeats its products."""
        merged: list[Item] = []
        run: list[Uniform] = []
        for item in [*items, None]:
            if isinstance(item, Uniform):
                run.append(item)
                continue
            while len(run) > 1:
                run = [*map(self._product, run[::2], run[1::2]), *run[len(run) // 2 * 2 :]]
            merged += run if item is None else [*run, item]
            run = []
        return merged

    def _column(self, item: Item) -> int:
        assert not isinstance(item, Group)
        return item.layer if isinstance(item, Patterned) else len(self.patterned) + item.number

    def is_swept(self, item: Item | None) -> bool:
        return item in self._swept

    def thicknesses(self, swept: np.ndarray | None) -> np.ndarray:
        """(1 or P, layers): every distinct layer's thickness, given (P, swept layers)."""
        row = np.array([[layer.thickness for layer in self.patterned + self.uniform]], dtype=float)
        if swept is None:
            return row
        table = np.repeat(row, len(swept), axis=0)
        table[:, self._columns] = swept
        return table


@functools.lru_cache(maxsize=256)
def _program(outline: Outline) -> Program:
    patterned: list[Patterned] = []
    gaps = [outline.above]
    for item in outline.core:
        if isinstance(item, Patterned):
            patterned.append(item)
            gaps.append(None)
        else:
            gaps[-1] = item
    gaps, blocks = [outline.above, *gaps[1:-1], outline.below], [item.layer for item in patterned]
    swept = [Patterned(layer) in outline.swept for layer in range(outline.patterned)]
    fixed = []
    for step in (1, -1):
        pairs = zip(blocks[::step], gaps[::step], strict=False)
        fixed.append([*(swept[block] or gap in outline.swept for block, gap in pairs), True].index(True))
    # A layer that is needed again keeps its own slot. The others take turns in two.
    again = {layer for layer, uses in Counter(blocks).items() if uses > 1}
    if outline.swept:
        again.update(blocks[max(fixed[0] - 1, 0) : len(blocks) - fixed[1] + 1])
    own = {layer: slot for slot, layer in enumerate(sorted(again))}
    slots = [own.get(layer, len(own) + position % 2) for position, layer in enumerate(blocks)]
    products = [[outline.transfer(item) for item in pair] for pair in outline.products]
    shifts = [item.shift for item in patterned]
    return Program(
        blocks=np.array(blocks, dtype=np.int64),
        slots=np.array(slots, dtype=np.int64),
        gaps=np.array([outline.transfer(gap) for gap in gaps], dtype=np.int64),
        products=np.array(products, dtype=np.int64).reshape(-1, 2),
        fixed=np.array(fixed, dtype=np.int64),
        swept=np.array(swept, dtype=np.bool_),
        least_levels=np.zeros(outline.patterned, dtype=np.int64),
        shifts=np.array(shifts if any(map(any, shifts)) else [], dtype=float).reshape(-1, 2),
    )
