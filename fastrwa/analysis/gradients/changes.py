"""How a stack changes along one parameter, and what that does to its outgoing waves.

Two stacks to either side of the parameter's value tell how each thickness and each Fourier matrix changes. Those
changes are put between the field and the adjoint field of each outgoing wave (26), so that only one stack is solved.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastrwa.analysis.gradients import sensitivities
from fastrwa.analysis.gradients.copies import Entering
from fastrwa.analysis.gradients.sites import SitedStack, has_pattern, items_by_place
from fastrwa.exact.solver import Solver
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.stack import Place, pattern_of
from fastrwa.structure import Layer, Repeat


class Change:
    """solvers: those of two stacks. offsets: how far the parameter is from its value in each."""

    def __init__(self, solvers: Sequence[Solver], offsets: Sequence[float]) -> None:
        self.solvers, self.offsets, self.span = solvers, offsets, offsets[1] - offsets[0]
        self._items: list[dict[Place, Any]] = [dict(items_by_place(each.stack.layers)) for each in solvers]

    def stays_within_layers(self, middle: Solver) -> bool:
        """Whether it changes nothing but the thicknesses, materials and shapes of the layers of `middle`."""
        return all(_form(solver) == _form(middle) for solver in self.solvers)

    def of_thickness(self, place: Place) -> float:
        before, after = (items[place].thickness for items in self._items)
        return (after - before) / self.span

    def of_uniform_medium(self, place: Place, k0: np.ndarray) -> tuple[Any, Any]:
        """The rates of ε and μ."""
        before, after = (items[place].material for items in self._items)
        if before == after:
            return 0, 0
        return (after.eps_at(k0) - before.eps_at(k0)) / self.span, (after.mu_at(k0) - before.mu_at(k0)) / self.span

    def of_pattern(self, place: Place, basis: PlaneWaves) -> list[dict[int, np.ndarray]]:
        """For ε and then any μ, the differences between the two stacks of those blocks that differ."""
        layers = [items[place] for items in self._items]
        if pattern_of(layers[0]) == pattern_of(layers[1]):
            return []
        before, after = (s.discretization.matrices(layer, basis) for s, layer in zip(self.solvers, layers, strict=True))
        media = [new - old for old, new in ((before.eps, after.eps), (before.mu, after.mu)) if old is not None]
        return [{i: block for i, block in enumerate(blocks.swapaxes(0, 1)) if block.any()} for blocks in media]


def _form(solver: Solver) -> tuple:
    """All of a stack that a `Change` cannot follow."""

    def of_item(item: Any) -> Any:
        if isinstance(item, Repeat):
            return item.count, [of_item(inner) for inner in item.layers]
        if not isinstance(item, Layer):
            return item
        if not has_pattern(item):
            return item.coherent
        operators = solver.discretization.operators(item)
        return operators.rule, operators.is_magnetic, any(material.is_general for material in item.materials)

    stack = solver.stack
    return stack.lattice, stack.cover_material, stack.substrate_material, [of_item(item) for item in stack.layers]


def amplitude_rates(stack: SitedStack, field: Solution, adjoint: Solution, changes: Sequence[Change]) -> np.ndarray:
    """(changes, columns of the adjoint field, columns of the field, points): the derivative for each pair."""
    pairs = (adjoint.outgoing[0].shape[2], field.outgoing[0].shape[2])
    rates = np.zeros((len(changes), *pairs, len(stack.basis.k0)), dtype=complex)
    for place, item, part, entering in stack.parts(field, adjoint, pairs):
        if isinstance(item, Layer):
            of_layer = _of_patterned if has_pattern(item) else _of_uniform
            rates += of_layer(place, part, entering, changes, stack.basis)
    return rates


def _of_uniform(place: Place, layer: Any, entering: Entering, changes: Sequence[Change], basis: PlaneWaves) -> Any:
    slopes = [(change.of_thickness(place) * basis.k0, *change.of_uniform_medium(place, basis.k0)) for change in changes]
    if not any(np.any(slope) for each in slopes for slope in each):
        return 0
    by = sensitivities.of_uniform_layer(layer, entering, False)
    return [by.depth * depth + by.eps * eps + by.mu * mu for depth, eps, mu in slopes]


def _of_patterned(place: Place, part: Any, entering: Entering, changes: Sequence[Change], basis: PlaneWaves) -> Any:
    differences = [change.of_pattern(place, basis) for change in changes]
    depths = [change.of_thickness(place) * basis.k0 for change in changes]
    if not any(differences) and not np.any(depths):
        return 0
    inside = sensitivities.InSlice(part, entering, magnetic=any(len(media) > 1 for media in differences))
    return [
        inside.depth * depth + sum(inside.along(i, blocks) for i, blocks in enumerate(media) if blocks) / change.span
        for change, depth, media in zip(changes, depths, differences, strict=True)
    ]
