"""A stack as the kernels see it: distinct layers, and the order in which they are combined."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fastrwa.kernels.solver.stack import Program
from fastrwa.structure import Layer, Repeat, Stack

Value = TypeVar("Value")
# A group is written out up to this many patterned layers; beyond it, repeated squaring is cheaper.
_MOST_WRITTEN_OUT = 12


class Patterned(NamedTuple):
    layer: int


class Uniform(NamedTuple):
    """One uniform layer, or the product of two earlier `Uniform`s."""

    number: int
    is_product: bool


class Group(NamedTuple):
    items: tuple["Patterned | Uniform | Group", ...]
    times: int


Item = Patterned | Uniform | Group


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
        self._known: dict[Layer, Patterned | Uniform] = {}
        self._disabled = disabled
        self._swept: list[Item] = []
        items: list[Item] = []
        for position, item in enumerate(stack.layers):
            if position in swept:
                assert isinstance(item, Layer)
                self._swept.append(self._register(item))
                items.append(self._swept[-1])
            else:
                items += self._expand([item])
        self._columns = [self._column(item) for item in self._swept]
        items = self._merge(items)
        above = items.pop(0) if items and isinstance(items[0], Uniform) else None
        below = items.pop() if items and isinstance(items[-1], Uniform) else None
        self.core = tuple(items)
        self.has_groups = any(isinstance(item, Group) for item in items)
        self.program = self._program(above, below)

    def _register(self, layer: Layer) -> Patterned | Uniform:
        if layer.uniform_material is None or "uniform_layers" in self._disabled:
            self.patterned.append(layer)
            return Patterned(len(self.patterned) - 1)
        self.uniform.append(layer)
        return Uniform(len(self.uniform) - 1, False)

    def _expand(self, layers: Sequence[Layer | Repeat]) -> list[Item]:
        items: list[Item] = []
        for layer in layers:
            if layer.thickness == 0:
                continue
            if isinstance(layer, Layer):
                if layer not in self._known or "reuse" in self._disabled:
                    self._known[layer] = self._register(layer)
                items.append(self._known[layer])
                continue
            inner = self._merge(self._expand(layer.layers))
            blocks = sum(not isinstance(item, Uniform) for item in inner)
            if isinstance(inner[0], Uniform) and not blocks:
                items.append(power(inner[0], layer.count, self._product))
            elif layer.count == 1 or blocks * layer.count <= _MOST_WRITTEN_OUT:
                items += inner * layer.count
            else:
                items.append(Group(tuple(inner), layer.count))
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

    def transfer(self, item: Item | None) -> int:
        """Where `fill_transfers` puts a uniform item; no item is the identity."""
        return 1 + item.number + item.is_product * len(self.uniform) if isinstance(item, Uniform) else 0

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

    def _program(self, above: Item | None, below: Item | None) -> Program:
        blocks: list[int] = []
        gaps = [above]
        for item in self.core:
            if isinstance(item, Patterned):
                blocks.append(item.layer)
                gaps.append(None)
            else:
                gaps[-1] = item
        gaps = [above, *gaps[1:-1], below]
        swept = [self.is_swept(Patterned(layer)) for layer in range(len(self.patterned))]
        fixed = []
        for step in (1, -1):
            pairs = zip(blocks[::step], gaps[::step], strict=False)
            fixed.append([*(swept[block] or self.is_swept(gap) for block, gap in pairs), True].index(True))
        # A layer that is needed again keeps its own slot. The others take turns in two.
        again = {layer for layer, uses in Counter(blocks).items() if uses > 1}
        if self._swept:
            again.update(blocks[max(fixed[0] - 1, 0) : len(blocks) - fixed[1] + 1])
        own = {layer: slot for slot, layer in enumerate(sorted(again))}
        slots = [own.get(layer, len(own) + position % 2) for position, layer in enumerate(blocks)]
        products = [[self.transfer(item) for item in pair] for pair in self._products]
        return Program(
            blocks=np.array(blocks, dtype=np.int64),
            slots=np.array(slots, dtype=np.int64),
            gaps=np.array([self.transfer(gap) for gap in gaps], dtype=np.int64),
            products=np.array(products, dtype=np.int64).reshape(-1, 2),
            fixed=np.array(fixed, dtype=np.int64),
            swept=np.array(swept, dtype=np.bool_),
            least_levels=np.zeros(len(self.patterned), dtype=np.int64),
        )
