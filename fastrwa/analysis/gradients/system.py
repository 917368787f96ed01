"""A whole stack at a batch of points, and the derivatives for all its parameters from a field and its adjoint."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrwa.analysis.gradients import sensitivities
from fastrwa.analysis.gradients.copies import descend
from fastrwa.analysis.gradients.patterns import Entries, Pattern, Trace, frequency_slope, material_entries
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.cladding import STANDARD_ENDING, Ending
from fastrwa.fmm.equations import FourierMatrices
from fastrwa.fmm.layer import patterned_layer
from fastrwa.fmm.matrices import is_diagonal
from fastrwa.fmm.scattering import Waves
from fastrwa.fmm.slabs import Pair, Slab
from fastrwa.fmm.stack import Discretization, Place, StackAtPoints, pattern_of, walk
from fastrwa.fmm.uniform import UniformLayer, UniformMedium
from fastrwa.results.setup import SIDES, Setup
from fastrwa.structure import Layer, Material, Repeat

# About how many full matrices a point keeps: for the junction of two slabs and their product, for a slice, and for
# the trace of a pattern that disperses.
_IN_PAIR, _IN_SLICE, _IN_TRACE = 4, 4, 12


def path_of(place: Place) -> str:
    return "".join(f"layers[{index}]." for index in place)


def _items_by_place(items: Sequence[Any], place: Place = ()) -> Iterator[tuple[Place, Any]]:
    for index, item in enumerate(items):
        if isinstance(item, Repeat):
            yield from _items_by_place(item.layers, (*place, index))
        else:
            yield (*place, index), item


class Structure(Discretization):
    """What all points share. `notes` says which parameters are not differentiable, and why.

    k0: a frequency at which to tell materials apart.
    """

    def __init__(self, setup: Setup, k0: complex) -> None:
        super().__init__(setup)
        setup.stack.refuse("A gradient", "incoherent", "sheets", "substrate")
        self.items = dict(_items_by_place(setup.stack.layers))
        self.patterns: dict[tuple, Pattern] = {}
        self.notes: dict[str, str] = {}
        for place, layer in self.items.items():
            # Even a shape of the background's material has a derivative, so any shape makes a pattern.
            if layer.shapes or not layer.material.is_isotropic:
                if (key := pattern_of(layer)) not in self.patterns:
                    self.patterns[key] = Pattern(layer, self.operators(layer), np.array([k0]))
                self.notes.update({path_of(place) + name: note for name, note in self.patterns[key].notes.items()})


class _Site(Slab):
    """A layer in its place. Equal layers share `inner`, but each has its own derivatives."""

    def __init__(self, place: Place, inner: Slab) -> None:
        super().__init__(inner.thickness, inner.matrix)
        self.place, self.inner = place, inner


class Derivatives(NamedTuple):
    parameters: Entries
    k: np.ndarray  # (batch, 2), if asked for
    k0: np.ndarray  # (batch,) at a fixed k, if asked for


class System(StackAtPoints):
    """A stack whose patterns are traced, and in which no layer is left out for being too thin to matter."""

    def __init__(
        self, structure: Structure, basis: PlaneWaves, endings: Sequence[Ending] = (STANDARD_ENDING,) * 2
    ) -> None:
        super().__init__(structure, basis, {}, "compiled", False)
        self._structure, self._traces = structure, dict[tuple, Trace]()
        self.claddings: list[Any] = [self.cladding(side, ending) for side, ending in enumerate(endings)]
        self._sites = walk(self.stack.layers, lambda item, place: _Site(place, self.slab(item)))
        self.whole = self.cascade(self.claddings, self._sites)

    def matrices(self, layer: Layer) -> FourierMatrices:
        if (key := pattern_of(layer)) not in self._traces:
            self._traces[key] = self._structure.patterns[key].at(self.basis.k0)
        return self._traces[key].matrices

    def _new_slab(self, item: Any) -> Slab:
        if pattern_of(item) in self._structure.patterns:
            return patterned_layer(self.basis, self.matrices(item), item.thickness, self.method, False)
        return UniformLayer(UniformMedium(self.basis, item.material), item.thickness)

    @property
    def held_matrices(self) -> int:
        """About how many full matrices it holds for each point."""
        seen, waiting = set(), list(self._sites)
        while waiting:
            if (slab := waiting.pop()) not in seen and not slab.matrix.is_diagonal:
                seen.add(slab)
                waiting += [slab.upper, slab.lower] if isinstance(slab, Pair) else [getattr(slab, "inner", slab)]
        slabs = sum(
            _IN_PAIR if isinstance(slab, Pair) else 0 if isinstance(slab, _Site) else _IN_SLICE for slab in seen
        )
        traces = sum(pattern.is_dispersive for pattern in self._structure.patterns.values())
        return slabs + _IN_TRACE * traces + 2 * sum(not is_diagonal(j.trips) for j in self.whole.junctions)

    def derivatives(
        self, field: Solution, adjoint: Solution, *, summed: bool, by_k: bool, by_k0: bool = False
    ) -> Derivatives:
        """summed: only the sum over the batch matters. by_k0: the batch is at one frequency; it needs `by_k` too."""
        basis, k0, batch = self.basis, self.basis.k0, len(field.outgoing[0])
        entries: Entries = {}
        lateral, frequency = np.zeros((batch, 2, len(basis.vectors)), dtype=complex), np.zeros(batch, dtype=complex)
        media = (self.stack.cover_material, self.stack.substrate_material)
        for name, material, cladding in zip(SIDES, media, self.claddings, strict=True):
            by = sensitivities.by_admittances(cladding, field, adjoint)
            eps, mu, length = by * sensitivities.admittance_slopes(cladding)
            entries[name], entries[f"{name}_imag"] = eps.sum(axis=1), 1j * eps.sum(axis=1)
            lateral += sensitivities.along_wavevector(basis, length) if by_k else 0
            frequency += _dispersion(material, k0[0], entries[name], mu.sum(axis=1)) if by_k0 else 0
        entering = {
            site.place: waves
            for i, slab in enumerate(self._sites)
            for site, *waves in descend(slab, field.entering(i), adjoint.entering(i))
            if isinstance(site, _Site)
        }
        # No wave enters a layer that is repeated zero times.
        nothing = Waves(*np.zeros((2, batch, basis.size, 1), dtype=complex))
        for place, layer in self._structure.items.items():
            ((part, *waves),) = descend(self.slab(layer), *entering.get(place, (nothing, nothing)))
            if pattern := self._structure.patterns.get(pattern_of(layer)):
                trace = self._traces[pattern_of(layer)]
                sensitivity = sensitivities.of_slice(part, trace.matrices, waves[0], waves[1], trace.wanted, by_k)
                own, by_values = pattern.derivatives(trace, sensitivity, summed)
                frequency += pattern.by_frequency(by_values, k0[0]) if by_k0 else 0
            else:
                sensitivity = sensitivities.of_uniform_layer(part, waves[0], waves[1], by_k)
                own = material_entries(layer.material, sensitivity.eps[None], sensitivity.mu[None])
                frequency += _dispersion(layer.material, k0[0], sensitivity.eps, sensitivity.mu) if by_k0 else 0
            lateral += sensitivity.lateral
            frequency += sensitivity.depth * layer.thickness
            own = {"thickness": sensitivity.depth * k0, **own}
            entries.update({path_of(place) + name: value for name, value in own.items()})
        frequency -= (lateral * (basis.k[:, :, None] + basis.vectors.T)).sum(axis=(1, 2)) / k0**2
        return Derivatives(entries, lateral.sum(axis=2) / k0[:, None], frequency)


def _dispersion(material: Material, k0: complex, by_eps: np.ndarray, by_mu: Any) -> Any:
    if not material.is_dispersive:
        return 0
    return by_eps * frequency_slope(material.eps_at, k0) + by_mu * frequency_slope(material.mu_at, k0)
