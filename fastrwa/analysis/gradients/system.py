"""A whole stack at a batch of points: the waves in it, and from them the derivatives for all its parameters."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrwa.analysis.gradients.leaves import Cladding, Lateral, PatternedLeaf, UniformLeaf
from fastrwa.analysis.gradients.network import Arm, Junction, Node, Pair, Waves, descend
from fastrwa.analysis.gradients.patterns import Entries, Pattern, Trace, frequency_slope, material_entries
from fastrwa.exact.layout import power
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.results.setup import SIDES, Setup
from fastrwa.structure import Layer, Material, Repeat


def _layers_by_path(items: Sequence[Layer | Repeat], path: str = "") -> Iterator[tuple[str, Layer]]:
    for index, item in enumerate(items):
        if isinstance(item, Layer):
            yield f"{path}layers[{index}].", item
        else:
            yield from _layers_by_path(item.layers, f"{path}layers[{index}].")


class Structure:
    """What all points share. `notes` says which parameters are not differentiable, and why."""

    def __init__(self, setup: Setup, k0: complex) -> None:
        self.setup, self.layers = setup, dict(_layers_by_path(setup.stack.layers))
        self.patterns: dict[str, Pattern] = {}
        self.notes: dict[str, str] = {}
        harmonics, known = Harmonics(setup.basis, setup.vectors), {}
        for path, layer in self.layers.items():
            # Even a shape of the background's material has a derivative, so any shape makes a pattern.
            if layer.shapes or not layer.material.is_isotropic:
                key = (layer.material, tuple(layer.shapes))
                if key not in known:
                    known[key] = Pattern(layer, setup.stack.lattice, harmonics, setup.factorization, np.array([k0]))
                self.patterns[path] = known[key]
                self.notes.update({path + name: note for name, note in self.patterns[path].notes.items()})


class _Site(Node):
    """A layer in its place. Equal layers share `inner`, but each has its own derivatives."""

    def __init__(self, path: str, inner: Node, trace: Trace | None) -> None:
        self.path, self.inner, self.trace, self.block = path, inner, trace, inner.block


class Solution(NamedTuple):
    """The waves at the cover and at the substrate, each seen as the cover, and those that enter each node."""

    claddings: list[Waves]
    nodes: list[Waves]
    returning: list[np.ndarray]  # on each plane that may have a source, the wave that runs against it


class Derivatives(NamedTuple):
    parameters: Entries
    k: np.ndarray  # (batch, 2)
    k0: Any  # (batch,), at a fixed k


class System:
    """sheet: (2, N), roughly the claddings' kz in rad/µm, if they are not the standard roots."""

    def __init__(self, structure: Structure, lateral: Lateral, sheet: Any = (None, None)) -> None:
        self._structure, self.lateral, stack = structure, lateral, structure.setup.stack
        self._media = (stack.cover_material, stack.substrate_material)
        self.claddings = [Cladding(medium, lateral, side) for medium, side in zip(self._media, sheet, strict=True)]
        self._traces: dict[Pattern, Trace] = {}
        self._solved: dict[tuple, Node] = {}
        self.matrices = 2  # about how many full ones it holds for each point
        self._nodes = self._nodes_of(stack.layers, "")
        # Below the cut everything is uniform, and so diagonal.
        cut = max((i + 1 for i, node in enumerate(self._nodes) if node.block.r_top.shape[1] > 1), default=0)
        self.planes = (cut + 1, len(self._nodes) - cut + 1)
        top, bottom = (cladding.block for cladding in self.claddings)
        self._arms = Arm(top, self._nodes[:cut], False), Arm(bottom, self._nodes[cut:][::-1], True)
        self._cut = Junction.between(*(arm.reflection for arm in self._arms))
        self.matrices += 2 * cut

    def _nodes_of(self, items: Sequence[Layer | Repeat], path: str) -> list[Node]:
        nodes: list[Node] = []
        for index, item in enumerate(items):
            place = f"{path}layers[{index}]."
            if isinstance(item, Layer):
                nodes.append(self._site(place, item))
            elif item.count and (inner := self._nodes_of(item.layers, place)):
                nodes.append(power(functools.reduce(self._pair, inner), item.count, self._pair))
        return nodes

    def _pair(self, upper: Node, lower: Node, symmetric: bool = False) -> Node:
        pair = Pair(upper, lower, symmetric)
        self.matrices += (3 if symmetric else 5) * (pair.block.r_top.shape[1] > 1)
        return pair

    def _site(self, path: str, layer: Layer) -> _Site:
        pattern = self._structure.patterns.get(path)
        if pattern and pattern not in self._traces:
            self._traces[pattern] = pattern.at(self.lateral.k0)
        trace, key = self._traces[pattern] if pattern else None, (pattern or layer.material, layer.thickness)
        if key not in self._solved:
            node: Any = (
                PatternedLeaf(trace.operators, trace.index_bound, layer.thickness, self.lateral)
                if trace
                else UniformLeaf(layer.material, layer.thickness, self.lateral)
            )
            self.matrices += 0 if pattern is None else 16 if pattern.is_dispersive else 4
            for _ in range(int(math.log2(node.slices))):
                node = self._pair(node, node, symmetric=True)
            self._solved[key] = node
        return _Site(path, self._solved[key], trace)

    def solve(self, sources: Sequence[Sequence[np.ndarray]], adjoint: bool) -> Solution:
        """sources: from each cladding on, the (batch, rows, n) waves sent inward on one plane or on all `planes`."""
        sent = [arm.carry(side, adjoint) for arm, side in zip(self._arms, sources, strict=True)]
        down, up = self._cut.waves(sent[0][-1], sent[1][-1], adjoint)
        top, bottom = self._arms[0].spread(sent[0], up, adjoint), self._arms[1].spread(sent[1], down, adjoint)
        nodes = self._arms[0].upright(top) + self._arms[1].upright(bottom)
        return Solution([top[0], bottom[0]], nodes, [waves.up for waves in top + bottom])

    def derivatives(
        self, field: Solution, adjoint: Solution, by_admittances: list[np.ndarray], *, summed: bool, by_k0: bool
    ) -> Derivatives:
        """by_admittances: those for each cladding's channels. by_k0: the batch is at one frequency."""
        lateral, k0 = self.lateral, self.lateral.k0
        entries: Entries = {}
        along = np.zeros((len(by_admittances[0]), lateral.size.shape[1]), dtype=complex)
        across, frequency = np.zeros_like(along), np.zeros(len(along), dtype=complex)
        for name, medium, cladding, by in zip(SIDES, self._media, self.claddings, by_admittances, strict=True):
            eps, mu, size = by * cladding.slopes()
            entries[name], entries[f"{name}_imag"] = eps.sum(axis=1), 1j * eps.sum(axis=1)
            along += size.reshape(len(size), 2, -1).sum(axis=1)
            frequency += _dispersion(medium, k0[0], entries[name], mu.sum(axis=1)) if by_k0 else 0
        entering: dict[str, Any] = {
            site.path: (site, *waves)
            for triple in zip(self._nodes, field.nodes, adjoint.nodes, strict=True)
            for site, *waves in descend(*triple)
        }
        for path, layer in self._structure.layers.items():
            site, *waves = entering.get(path) or self._unused(path, layer, field)
            ((leaf, *waves),) = descend(site.inner, *waves)
            sensitivity, pattern = leaf.sensitivity(*waves), self._structure.patterns.get(path)
            if pattern:
                own, by_values = pattern.derivatives(site.trace, sensitivity, summed)
                across += sensitivity.across
                frequency += pattern.by_frequency(by_values, k0[0]) if by_k0 else 0
            else:
                own = material_entries(layer.material, sensitivity.eps[None], sensitivity.mu)
                frequency += _dispersion(layer.material, k0[0], sensitivity.eps, sensitivity.mu) if by_k0 else 0
            along += sensitivity.along
            frequency += sensitivity.depth * layer.thickness
            entries[f"{path}thickness"] = sensitivity.depth * k0
            entries.update({path + name: value for name, value in own.items()})
        frequency -= (along * lateral.size).sum(axis=1) / k0
        return Derivatives(entries, lateral.by_k(along, across), frequency if by_k0 else None)

    def _unused(self, path: str, layer: Layer, field: Solution) -> tuple:
        """A layer that is repeated zero times, which no wave enters."""
        nothing = Waves(*(0 * wave for wave in field.claddings[0]))
        return self._site(path, layer), nothing, nothing


def _dispersion(material: Material, k0: complex, by_eps: np.ndarray, by_mu: Any) -> Any:
    if not material.is_dispersive:
        return 0
    return by_eps * frequency_slope(material.eps_at, k0) + by_mu * frequency_slope(material.mu_at, k0)
