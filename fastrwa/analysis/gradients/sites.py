"""A stack in which the waves that enter each layer can be told from those that enter its equals."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastrwa.analysis.gradients.copies import Entering, descend
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.cladding import STANDARD_ENDING, Ending
from fastrwa.fmm.layer import CompiledSlice, patterned_layer
from fastrwa.fmm.matrices import is_diagonal
from fastrwa.fmm.scattering import Waves
from fastrwa.fmm.slabs import Pair, Slab
from fastrwa.fmm.stack import Discretization, Place, StackAtPoints, walk
from fastrwa.fmm.uniform import UniformLayer, UniformMedium
from fastrwa.structure import Layer, Repeat, Sheet

# About how many full matrices a point keeps: for the junction of two slabs and their product, and for a slice.
_IN_PAIR, _IN_SLICE = 4, 4


def items_by_place(items: Sequence[Any], place: Place = ()) -> Iterator[tuple[Place, Layer | Sheet]]:
    for index, item in enumerate(items):
        if isinstance(item, Repeat):
            yield from items_by_place(item.layers, (*place, index))
        else:
            yield (*place, index), item


def has_pattern(item: Layer | Sheet) -> bool:
    """Whether it is a layer with Fourier matrices. Even a shape of the background's material has a derivative."""
    return isinstance(item, Layer) and (bool(item.shapes) or not item.material.is_isotropic)


class _Site(Slab):
    """A layer in its place. Equal layers share `inner`, but each has its own derivatives."""

    def __init__(self, place: Place, inner: Slab) -> None:
        super().__init__(inner.thickness, inner.matrix)
        self.place, self.inner = place, inner


class SitedStack(StackAtPoints):
    """`whole` is its cascade. No layer is left out for being too thin to matter."""

    def __init__(
        self, discretization: Discretization, basis: PlaneWaves, endings: Sequence[Ending] = (STANDARD_ENDING,) * 2
    ) -> None:
        super().__init__(discretization, basis, {}, "compiled", False)
        self._layers: dict[Layer, Slab] = {}
        self.claddings: list[Any] = [self.cladding(side, ending) for side, ending in enumerate(endings)]
        self._sites = walk(self.stack.layers, lambda item, place: _Site(place, self.slab(item)))
        self.whole = self.cascade(self.claddings, self._sites)

    def slab(self, item: Any) -> Slab:
        if not isinstance(item, Layer):
            return super().slab(item)
        if item not in self._layers:
            self._layers[item] = (
                patterned_layer(self.basis, self.matrices(item), item.thickness, self.method, False)
                if has_pattern(item)
                else UniformLayer(UniformMedium(self.basis, item.material), item.thickness)
            )
        return self._layers[item]

    @property
    def is_symmetric(self) -> bool:
        """Whether every matrix is its own transpose, as for centred lines of isotropic media."""

        def of_slab(slab: Slab) -> bool:
            if isinstance(slab, Pair):  # the slices of one layer
                return of_slab(slab.upper)
            return isinstance(slab, UniformLayer) or (isinstance(slab, CompiledSlice) and slab.is_symmetric)

        slabs = (isinstance(item, Layer) and of_slab(self.slab(item)) for _, item in items_by_place(self.stack.layers))
        return not self.stack.substrate_material.is_crystal and all(slabs)

    @property
    def held_matrices(self) -> int:
        """About how many full matrices it holds for each point."""
        seen, waiting = set(), list(self._sites)
        while waiting:
            if (slab := waiting.pop()) not in seen and not slab.matrix.is_diagonal:
                seen.add(slab)
                waiting += [slab.upper, slab.lower] if isinstance(slab, Pair) else [getattr(slab, "inner", slab)]
        slabs = sum(_IN_PAIR if isinstance(slab, Pair) else _IN_SLICE for slab in seen if not isinstance(slab, _Site))
        return slabs + 2 * sum(not is_diagonal(junction.trips) for junction in self.whole.junctions)

    def parts(
        self, field: Solution, adjoint: Solution, pairs: tuple[int, ...] = ()
    ) -> Iterator[tuple[Place, Any, Any, Entering]]:
        """For each layer and sheet: its place, itself, the slab of one of its slices, and what enters all of those."""
        entering: dict[Place, Entering] = {}
        for i, slab in enumerate(self._sites):
            own = field.entering(i)
            both = Entering(own, own if adjoint is field else adjoint.entering(i), pairs)
            entering |= {site.place: waves for site, waves in descend(slab, both) if isinstance(site, _Site)}
        # No wave enters a layer that is repeated zero times.
        none = [Waves(*np.zeros((2, *each.outgoing[0].shape), dtype=complex)) for each in (field, adjoint)]
        nothing = Entering(none[0], none[1], pairs)
        for place, item in items_by_place(self.stack.layers):
            ((part, waves),) = descend(self.slab(item), entering.get(place, nothing))
            yield place, item, part, waves
