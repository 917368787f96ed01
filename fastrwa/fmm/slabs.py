"""Slabs: anything between two planes. Joined in pairs they make a tree, down which a field is followed to any depth."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from fastrwa.fmm.matrices import product
from fastrwa.fmm.scattering import Junction, ScatteringMatrix, Waves, star

Value = TypeVar("Value")


class Slab:
    """thickness: in µm, or (points,) in a sweep. height: the products between the slab and its farthest part."""

    height = 0

    def __init__(self, thickness: Any, matrix: ScatteringMatrix) -> None:
        self.thickness, self.matrix = thickness, matrix

    def fields(self, entering: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """(3, points, n, Z): e, h, and Ez in the p channels with Hz in the s channels, at the depths (Z,) in µm.

        entering: one column for each copy of the slab in the stack. copy: (Z,), the one that each depth lies in.
        """
        raise NotImplementedError


class Nothing(Slab):
    """No slab at all. Its blocks broadcast to any number of channels."""

    def __init__(self) -> None:
        super().__init__(0.0, ScatteringMatrix.mirrored(np.zeros((1, 1)), np.ones((1, 1)), np.zeros(1)))


class Pair(Slab):
    """One slab on another."""

    def __init__(self, upper: Slab, lower: Slab) -> None:
        self.upper, self.lower = upper, lower
        self.thickness, self.height = upper.thickness + lower.thickness, 1 + max(upper.height, lower.height)
        self._junction = Junction(upper.matrix.r_bottom, lower.matrix.r_top)
        self.matrix = star(upper.matrix, lower.matrix, self._junction)

    def entering_parts(self, entering: Waves, adjoint: bool = False) -> tuple[Waves, Waves]:
        """The waves that enter the upper slab, and those that enter the lower one."""
        upper, lower = self.upper.matrix.oriented(adjoint), self.lower.matrix.oriented(adjoint)
        middle = self._junction.waves(product(upper.t_down, entering.down), product(lower.t_up, entering.up), adjoint)
        return Waves(entering.down, middle.up), Waves(middle.down, entering.up)

    def fields(self, entering: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        down, up = (np.concatenate(waves, axis=2) for waves in zip(*self.entering_parts(entering), strict=True))
        below = (depth >= self.upper.thickness) & (self.lower.thickness > 0)
        copy, depth = copy + below * entering.down.shape[2], depth - below * self.upper.thickness
        result = np.empty((3, *down.shape[:2], len(depth)), dtype=complex)
        alike = self.upper is self.lower
        for part, where in [(self.upper, below | True)] if alike else [(self.upper, ~below), (self.lower, below)]:
            if where.any():
                used, renumbered = np.unique(copy[where], return_inverse=True)
                result[..., where] = part.fields(Waves(down[..., used], up[..., used]), renumbered, depth[where])
        return result


def power(base: Value, times: int, multiply: Callable[[Value, Value], Value]) -> Value:
    """`base` combined with itself `times` >= 1 times, by repeated squaring."""
    result = base
    for bit in f"{times:b}"[1:]:
        result = multiply(result, result)
        if bit == "1":
            result = multiply(result, base)
    return result


def repeated(slab: Slab, count: int) -> Slab:
    return power(slab, count, Pair) if count and not isinstance(slab, Nothing) else Nothing()


def joined(slabs: Sequence[Slab]) -> Slab:
    """The slabs one below the other. Runs of diagonal ones are joined first, which is cheap."""
    present = [slab for slab in slabs if not isinstance(slab, Nothing)]
    runs = [_balanced(list(run)) for _, run in itertools.groupby(present, lambda slab: slab.matrix.is_diagonal)]
    return _balanced(runs) if runs else Nothing()


def _balanced(slabs: Sequence[Slab]) -> Slab:
    half = len(slabs) // 2
    return Pair(_balanced(slabs[:half]), _balanced(slabs[half:])) if half else slabs[0]
