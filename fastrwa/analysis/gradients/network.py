"""A stack as scattering blocks between waves of one fixed admittance, and the waves inside it.

Fields are e = down + up and u = -i·ADMITTANCE·(down - up), as row vectors over the p and then the s wave
of each harmonic. The adjoint field (a, b) obeys the same equations with P and Q transposed, so it
passes through the transposed blocks, and every inverse serves both. A change of P and Q changes the
quantity whose adjoint it is by ∫ e δQ aᵀ + u δP bᵀ dz.

A row of the field and the same row of the adjoint form a pair. Only sums over such pairs matter.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrwa.analysis.gradients.matrices import apply, product, round_trips, total, transposed

# No real medium should match it: a block that ends in its own claddings would have the stack's poles.
ADMITTANCE = 1.2345678
# The adjoint wave that goes down is this times the derivative with respect to a wave sent up, and conversely.
ADJOINT_WAVE = 0.5j / ADMITTANCE
# More rows than this are worth compressing, and a part of them this small changes no promised digit.
_FEW_ROWS, _NEGLIGIBLE = 8, 1e-11


class Block(NamedTuple):
    """Reflection and transmission of a wave from above, then transmission and reflection of one from below."""

    r_top: np.ndarray
    t_down: np.ndarray
    t_up: np.ndarray
    r_bottom: np.ndarray

    def upside_down(self) -> "Block":
        return Block(*self[::-1])

    def adjoint(self) -> "Block":
        return Block(*map(transposed, (self.r_top, self.t_up, self.t_down, self.r_bottom)))


class Waves(NamedTuple):
    """Two waves, each (batch, rows, n): those that enter a block, or those on a plane."""

    down: np.ndarray
    up: np.ndarray


class Junction(NamedTuple):
    """The plane between two mirrors, given by their reflections."""

    above: np.ndarray
    below: np.ndarray
    trips: np.ndarray

    @classmethod
    def between(cls, above: np.ndarray, below: np.ndarray) -> "Junction":
        return cls(above, below, round_trips(below, above))

    def waves(self, down: np.ndarray, up: np.ndarray, adjoint: bool) -> Waves:
        """The waves on the plane, given those that would arrive if neither mirror reflected."""
        if adjoint:
            above, below, trips = map(transposed, self)
            up = apply(up + apply(down, below), trips)
            return Waves(down + apply(up, above), up)
        down = apply(down + apply(up, self.above), self.trips)
        return Waves(down, up + apply(down, self.below))


class Node:
    """A block. `height` counts the combinations between it and its farthest leaf."""

    block: Block
    height = 0

    def oriented(self, adjoint: bool) -> Block:
        return self.block.adjoint() if adjoint else self.block


class Pair(Node):
    """Redheffer's combination. symmetric: both nodes are one, which looks the same from both sides."""

    def __init__(self, upper: Node, lower: Node, symmetric: bool = False) -> None:
        self.upper, self.lower, self.height = upper, lower, 1 + max(upper.height, lower.height)
        a, b = upper.block, lower.block
        self._junction = Junction.between(a.r_bottom, b.r_top)
        down = product(a.t_down, self._junction.trips)
        r_top, t_down = total(a.r_top, product(product(down, b.r_top), a.t_up)), product(down, b.t_down)
        if symmetric:
            self.block = Block(r_top, t_down, t_down, r_top)
            return
        back = product(product(b.t_up, a.r_bottom), self._junction.trips)
        t_up = product(total(b.t_up, product(back, b.r_top)), a.t_up)
        self.block = Block(r_top, t_down, t_up, total(b.r_bottom, product(back, b.t_down)))

    def inside(self, entering: Waves, adjoint: bool) -> tuple[Waves, Waves]:
        """The waves that enter the upper node, and the lower one."""
        a, b, (down, up) = self.upper.oriented(adjoint), self.lower.oriented(adjoint), entering
        middle = self._junction.waves(apply(down, a.t_down), apply(up, b.t_up), adjoint)
        return Waves(down, middle.up), Waves(middle.down, up)


def descend(root: Node, field: Waves, adjoint: Waves) -> Iterator[tuple[Any, Waves, Waves]]:
    """Each node under `root` that is no `Pair`, with the field and the adjoint that enter all its copies."""
    waiting = {root: [(field, adjoint)]}
    while waiting:
        node = max(waiting, key=lambda node: node.height)
        field, adjoint = _merged(waiting.pop(node))
        if not isinstance(node, Pair):
            yield node, field, adjoint
            continue
        for part, *waves in zip(
            (node.upper, node.lower), node.inside(field, False), node.inside(adjoint, True), strict=True
        ):
            waiting.setdefault(part, []).append((waves[0], waves[1]))


def _merged(entering: list[tuple[Waves, Waves]]) -> tuple[Waves, Waves]:
    """All these pairs as few rows, so that a thick layer or a long repeat costs only its logarithm."""
    if len(entering) == 1:
        return entering[0]
    field, adjoint = (np.block([list(pair[i]) for pair in entering]) for i in (0, 1))
    if field.shape[1] > _FEW_ROWS and np.isfinite(field).all():
        # Deep inside, only the modes that propagate are left. Unit rows keep the digits of a weak field.
        lengths = np.linalg.norm(field, axis=2, keepdims=True)
        left, strengths, right = np.linalg.svd(field / np.where(lengths > 0, lengths, 1), full_matrices=False)
        rank = max(1, np.count_nonzero(strengths.max(axis=0) > _NEGLIGIBLE))
        field, adjoint = (strengths[..., None] * right)[:, :rank], left[..., :rank].mT @ (lengths * adjoint)
    return Waves(*np.split(field, 2, axis=2)), Waves(*np.split(adjoint, 2, axis=2))


class Arm:
    """The nodes from a cladding to the plane where the stack is cut, seen with that cladding on top."""

    def __init__(self, interface: Block, nodes: Sequence[Node], upside_down: bool) -> None:
        self._upside_down = upside_down
        self._blocks = [interface, *(node.block.upside_down() if upside_down else node.block for node in nodes)]
        self._junctions: list[Junction] = []
        self.reflection = interface.r_bottom
        for block in self._blocks[1:]:
            self._junctions.append(Junction.between(self.reflection, block.r_top))
            returned = product(product(block.t_up, self.reflection), self._junctions[-1].trips)
            self.reflection = total(block.r_bottom, product(returned, block.t_down))

    def carry(self, sources: Sequence[np.ndarray], adjoint: bool) -> list[np.ndarray]:
        """What arrives at each plane if nothing beyond it reflects, from waves sent inward on the first planes."""
        sent = [sources[0]]
        for block, junction in zip(self._blocks[1:], self._junctions, strict=True):
            through = transposed(block.t_up) if adjoint else block.t_down
            arriving = apply(junction.waves(sent[-1], np.zeros_like(sent[-1]), adjoint).down, through)
            sent.append(arriving + sources[len(sent)] if len(sent) < len(sources) else arriving)
        return sent

    def spread(self, sent: list[np.ndarray], back: np.ndarray, adjoint: bool) -> list[Waves]:
        """The waves that enter the interface and each node, given the wave that comes `back` from the cut.

        For the interface, `down` is the wave that it sends into the stack.
        """
        entering = []
        down = sent[-1] + apply(back, transposed(self.reflection) if adjoint else self.reflection)
        for block, junction, source in zip(self._blocks[:0:-1], self._junctions[::-1], sent[-2::-1], strict=True):
            through = transposed(block.t_down) if adjoint else block.t_up
            down, up = junction.waves(source, apply(back, through), adjoint)
            entering.append(Waves(down, back))
            back = up
        return [Waves(down, back), *entering[::-1]]

    def upright(self, entering: list[Waves]) -> list[Waves]:
        """The nodes' part of what `spread` gave, from the top of the stack down."""
        return [Waves(up, down) for down, up in entering[:0:-1]] if self._upside_down else entering[1:]
