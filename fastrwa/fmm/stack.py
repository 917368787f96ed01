"""From a Stack to scattering matrices. A new kind of layer or cladding is entered here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Arm, Cascade
from fastrwa.fmm.cladding import STANDARD_ENDING, Cladding, Ending, IsotropicCladding
from fastrwa.fmm.crystal import ConductorCladding, CrystalCladding, CrystalWithPorts
from fastrwa.fmm.equations import FourierMatrices, LayerEquations
from fastrwa.fmm.fourier.currents import Rooftops
from fastrwa.fmm.fourier.factorization import LayerOperators
from fastrwa.fmm.harmonics import harmonics_of
from fastrwa.fmm.layer import Method, patterned_layer
from fastrwa.fmm.scattering import ScatteringMatrix, star
from fastrwa.fmm.sheets import Embedded, embed, patterned_sheet, uniform_sheet
from fastrwa.fmm.slabs import Nothing, Slab, joined, repeated
from fastrwa.fmm.uniform import UniformLayer, UniformMedium
from fastrwa.kernels.solver.cladding import COVER, SUBSTRATE
from fastrwa.results.setup import Setup
from fastrwa.structure import Layer, Material, Repeat, Sheet

Place = tuple[int, ...]  # an item's position in `stack.layers`, and then in the `layers` of each Repeat around it


def walk(items: Sequence[Any], slab_of: Callable[[Any, Place], Slab], place: Place = ()) -> list[Slab]:
    """One slab for each item. `slab_of` is asked for every item but the repeats, which are joined and doubled."""
    return [
        repeated(joined(walk(item.layers, slab_of, (*place, i))), item.count)
        if isinstance(item, Repeat)
        else slab_of(item, (*place, i))
        for i, item in enumerate(items)
    ]


def pattern_of(layer: Layer) -> tuple:
    """What a layer's Fourier matrices depend on: layers that differ only in thickness share them."""
    return layer.material, tuple(layer.shapes)


class Discretization:
    """What all points share: the harmonics, each pattern's geometry, and the matrices that do not disperse.

    half_spaces: the media above and below, if they are not the stack's own.
    """

    def __init__(self, setup: Setup, half_spaces: tuple[Material, Material] | None = None) -> None:
        self.setup, self.harmonics = setup, harmonics_of(setup.stack.lattice, setup.basis)
        self.half_spaces = half_spaces or (setup.stack.cover_material, setup.stack.substrate_material)
        self._rooftops: dict[tuple, Rooftops] = {}
        self._operators: dict[tuple, LayerOperators] = {}
        self._constant: dict[tuple, FourierMatrices] = {}

    def operators(self, layer: Layer) -> LayerOperators:
        key, setup = pattern_of(layer), self.setup
        operators = self._operators.get(key) if self._operators else None
        if operators is None:
            rule = setup.factorization, setup.auto_version
            operators = self._operators[key] = LayerOperators(layer, setup.stack.lattice, self.harmonics, *rule)
        return operators

    def rooftops(self, sheet: Sheet) -> Rooftops:
        if (key := (sheet.shapes, sheet.holes)) not in self._rooftops:
            self._rooftops[key] = Rooftops(sheet, self.setup.stack.lattice, self.harmonics)
        return self._rooftops[key]

    def matrices(self, layer: Layer, basis: PlaneWaves) -> FourierMatrices:
        """ε and μ of a layer, at the points of `basis`."""
        key, operators = pattern_of(layer), self.operators(layer)
        if key in self._constant:
            return self._constant[key]
        k0 = basis.k0 if operators.is_dispersive and (basis.k0 != basis.k0[0]).any() else basis.k0[:1]
        for material in layer.materials:
            material.refuse_singular(k0)
        mu = operators.mu(k0) if operators.is_magnetic else None
        matrices = FourierMatrices(operators.eps(k0), mu, operators.index_bound(k0))
        if not operators.is_dispersive:
            self._constant[key] = matrices
        return matrices

    def basis(self, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None = None) -> PlaneWaves:
        return PlaneWaves(k0, k, self.harmonics.vectors, azimuth)

    def at(
        self,
        k0: np.ndarray,
        k: np.ndarray,
        azimuth: np.ndarray | None = None,
        *,
        thickness: Mapping[int, np.ndarray] | None = None,
        method: Method = "compiled",
        determinant: bool = False,
    ) -> "StackAtPoints":
        """The stack at k0 (P,) and k (P, 2), either of which may be complex.

        thickness: {position in stack.layers: (P,)}. At one point, any number of thicknesses share the other layers.
        method: how patterned layers are solved. Only "series" can give fields. determinant: keep every `log_det`.
        """
        return StackAtPoints(self, self.basis(k0, k, azimuth), thickness or {}, method, determinant)


class StackAtPoints:
    """The scattering matrices of a stack's parts at a batch of points. Equal layers are solved once."""

    def __init__(
        self,
        discretization: Discretization,
        basis: PlaneWaves,
        thickness: Mapping[int, np.ndarray],
        method: Method,
        determinant: bool,
    ) -> None:
        self.discretization, self.stack, self.basis = discretization, discretization.setup.stack, basis
        self.method, self.determinant, self._thickness = method, determinant, thickness
        self._matrices: dict[tuple, FourierMatrices] = {}
        self._slabs: dict[Any, Slab] = {}

    def matrices(self, layer: Layer) -> FourierMatrices:
        if (key := pattern_of(layer)) not in self._matrices:
            self._matrices[key] = self.discretization.matrices(layer, self.basis)
        return self._matrices[key]

    def equations(self, layer: Layer) -> LayerEquations:
        return LayerEquations(self.basis, self.matrices(layer))

    def slab(self, item: Any) -> Slab:
        """The slab of one item that is no Repeat."""
        if item not in self._slabs:
            self._slabs[item] = self._new_slab(item)
        return self._slabs[item]

    def _new_slab(self, item: Any) -> Slab:
        if isinstance(item, Embedded):
            return patterned_sheet(self.basis, item, self.discretization.rooftops(item), self.determinant)
        if isinstance(item, Sheet):
            return self.slabs([item])[0] if item.is_patterned else uniform_sheet(self.basis, item, self.determinant)
        if not item.coherent:
            self.stack.refuse("a call for amplitudes, fields or poles", "incoherent")
        return self._layer(item, item.thickness) if item.thickness else Nothing()

    def _layer(self, layer: Layer, thickness: float | np.ndarray) -> Slab:
        if layer.uniform_material is not None:
            return UniformLayer(UniformMedium(self.basis, layer.uniform_material), thickness, self.determinant)
        return patterned_layer(self.basis, self.matrices(layer), thickness, self.method, self.determinant)

    def slabs(self, items: Sequence[Any] | None = None, around: Sequence[Material] | None = None) -> list[Slab]:
        """One slab for each of any items. By default they are the stack's own, with their swept thicknesses.

        around: the media above and below them, by default the stack's. A patterned sheet at either end feels them.
        """
        swept = {(position,): values for position, values in self._thickness.items()} if items is None else {}

        def slab_of(item: Any, place: Place) -> Slab:
            return self._layer(item, swept[place]) if place in swept else self.slab(item)

        items = self.stack.layers if items is None else items
        if any(sheet.is_patterned for sheet in self.stack.sheets):
            items = embed(items, *(around or self.discretization.half_spaces))
        return walk(items, slab_of)

    def section(self, items: Sequence[Any], around: Sequence[Material] | None = None) -> Slab:
        """The items as one slab."""
        return joined(self.slabs(items, around))

    def cladding(self, side: int, ending: Ending = STANDARD_ENDING, material: Material | None = None) -> Cladding:
        """The half-space above (side 0) or below (side 1), of the stack's own material or of another."""
        material = material or self.discretization.half_spaces[side]
        if material.is_perfect_conductor:
            return ConductorCladding(self.basis, side, self.determinant)
        if material.is_crystal and ending.reference is not None and ending.reference.any():
            return CrystalWithPorts(self.basis, material, side, ending.reference, self.determinant)
        if material.is_crystal:
            return CrystalCladding(self.basis, material, side, self.determinant)
        return IsotropicCladding(UniformMedium(self.basis, material), side, ending, self.determinant)

    def cascade(self, claddings: Sequence[Cladding] | None = None, slabs: Sequence[Slab] | None = None) -> Cascade:
        """The whole stack, in which plane i is the top of `stack.layers[i]`; or other claddings and slabs."""
        cover, substrate = claddings or (self.cladding(COVER), self.cladding(SUBSTRATE))
        slabs = self.slabs() if slabs is None else slabs
        return Cascade(cover.matrix, [slab.matrix for slab in slabs], substrate.matrix)

    def between(self, above: Material, items: Sequence[Any], below: Material) -> ScatteringMatrix:
        """The matrix of some items between two half-spaces, in the amplitudes of those media's plane waves."""
        upper, lower = self.cladding(COVER, material=above), self.cladding(SUBSTRATE, material=below)
        return star(star(upper.matrix, self.section(items, (above, below)).matrix), lower.matrix)

    def reflection(self, side: int, items: Sequence[Any], material: Material) -> np.ndarray:
        """How the stack's cladding on `side`, with some items on it, reflects the plane waves of `material`.

        items: from the top down, on either side.
        """
        around = (self.discretization.half_spaces[side], material)[:: 1 - 2 * side]
        matrices = [slab.matrix for slab in self.slabs(items, around) if not isinstance(slab, Nothing)]
        outer, inner = self.cladding(side).matrix, self.cladding(1 - side, material=material).matrix
        if side == COVER:
            return Arm([outer, *matrices, inner]).reflection
        return Arm([matrix.upside_down() for matrix in (outer, *matrices[::-1], inner)]).reflection
