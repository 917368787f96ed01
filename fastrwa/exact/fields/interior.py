"""The slabs of one stack at one frequency and k, and a solution of Maxwell's equations in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastrwa.exact.fields.slabs import Cladding, Pair, Slab, Uniform, Waves, patterned
from fastrwa.exact.layout import power
from fastrwa.fmm.fourier.factorization import LayerOperators
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.kernels.solver.kz import standard_roots
from fastrwa.results.setup import Setup
from fastrwa.structure import Layer, Material, Repeat

# |k + G| below this fraction of |G| is rounding, and has no direction of its own.
_NO_DIRECTION = 1e-14
# A depth this near an interface, relatively, is on it, however the thicknesses were added up.
_ON_THE_FACE = 2e-15


class Patterns:
    """The geometry of each patterned layer, and the matrices of those that do not disperse, made once."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._operators: dict[tuple, LayerOperators] = {}
        self._constant: dict[tuple, tuple[np.ndarray, np.ndarray]] = {}

    def matrices(self, layer: Layer, k0: complex) -> tuple[np.ndarray, np.ndarray]:
        """(5, N, N) twice: ε and μ."""
        key, setup = (layer.material, tuple(layer.shapes)), self.setup
        if key in self._constant:
            return self._constant[key]
        if key not in self._operators:
            harmonics = Harmonics(setup.basis, setup.vectors)
            self._operators[key] = LayerOperators(layer, setup.stack.lattice, harmonics, setup.factorization)
        operators, at = self._operators[key], np.array([k0], dtype=complex)
        vacuum = np.multiply.outer([1, 0, 0, 1, 1], np.eye(len(setup.basis), dtype=np.int8))
        both = operators.eps(at)[0], operators.mu(at)[0] if operators.is_magnetic else vacuum
        if not operators.is_dispersive:
            self._constant[key] = both
        return both


def _balanced(slabs: Sequence[Slab]) -> Slab:
    half = len(slabs) // 2
    return Pair(_balanced(slabs[:half]), _balanced(slabs[half:])) if half else slabs[0]


class Interior:
    """kz: (2, N), which picks a sheet. azimuth: the p direction of an order with no lateral wavevector."""

    def __init__(
        self, patterns: Patterns, k0: complex, k: np.ndarray, azimuth: complex = 1.0, kz: np.ndarray | None = None
    ) -> None:
        setup, self._patterns, self.k0, self.k = patterns.setup, patterns, k0, k
        self.setup, stack = setup, setup.stack
        lateral = (k + setup.vectors) @ [1, 1j]
        length = np.abs(lateral)
        aimless = length <= _NO_DIRECTION * np.hypot(*setup.vectors.T)
        self.direction = np.where(aimless, azimuth, lateral / np.where(aimless, 1.0, length))
        self._lateral = length / k0
        self.media = np.array([self._medium(m) for m in (stack.cover_material, stack.substrate_material)])
        if kz is None:
            kz = np.array([standard_roots(eps * mu * k0 * k0 - length * length) for eps, mu in self.media])
        self.claddings = [Cladding(side == 0, k0, self._lateral, kz[side], self.media[side]) for side in (0, 1)]
        self._known: dict[Layer, Slab] = {}
        self.layers = self._group(stack.layers) if stack.thickness else self._layer(Layer(0.0))

    def _medium(self, material: Material) -> np.ndarray:
        at = np.array(self.k0, dtype=complex)
        return np.array([material.eps_at(at), material.mu_at(at)], dtype=complex)

    def _layer(self, layer: Layer) -> Slab:
        if layer not in self._known:
            place = (layer.thickness, self.k0, self._lateral)
            if layer.uniform_material is None:
                self._known[layer] = patterned(*place, self.direction, *self._patterns.matrices(layer, self.k0))
            else:
                self._known[layer] = Uniform(*place, *self._medium(layer.uniform_material))
        return self._known[layer]

    def _group(self, items: Sequence[Layer | Repeat]) -> Slab:
        return _balanced(
            [
                self._layer(item) if isinstance(item, Layer) else power(self._group(item.layers), item.count, Pair)
                for item in items
                if item.thickness
            ]
        )

    @property
    def is_patterned(self) -> bool:
        return not all(isinstance(slab, Uniform) for slab in self._known.values())

    def is_group(self, slab: Slab) -> bool:
        """Whether a slab of the tree holds more than one layer."""
        return not any(slab is layer for layer in self._known.values())


@dataclass(frozen=True, eq=False)
class Solution:
    """`slabs` lie one below the other, and `faces` (slabs + 1, 2, n) holds the waves a and b on their faces.

    incoming, outgoing: (2 sides, n), the plane waves in the claddings.
    """

    interior: Interior
    slabs: list[Slab]
    faces: np.ndarray
    incoming: np.ndarray
    outgoing: np.ndarray

    def harmonics(self, z: np.ndarray) -> np.ndarray:
        """(6, N, Z): Ex, Ey, Ez, Hx, Hy and Hz of each harmonic. An interface belongs to what is below it."""
        tops = np.cumsum([0.0, *(slab.thickness for slab in self.slabs)])
        z = np.where(z > 0, z * (1 + _ON_THE_FACE), z)
        place = np.searchsorted(tops, z, side="right") - 1
        result = np.empty((6, len(self.interior.direction), len(z)), dtype=complex)
        for i in np.unique(place).tolist():
            where = place == i
            depth = z[where] - tops[max(i, 0)]
            if 0 <= i < len(self.slabs):
                waves = Waves(self.faces[i, 0, :, None], self.faces[i + 1, 1, :, None])
                result[..., where] = self.slabs[i].inside(waves, np.zeros(len(depth), dtype=int), depth)
            else:
                side, outward = (0, -1.0) if i < 0 else (1, 1.0)
                waves_of = self.interior.claddings[side].plane_waves
                leaving = waves_of(self.outgoing[side], outward, depth)
                result[..., where] = leaving + waves_of(self.incoming[side], -outward, depth)
        cos, sin = self.interior.direction.real[:, None], self.interior.direction.imag[:, None]
        p, s = result[0::3], result[1::3]
        p[...], s[...] = cos * p - sin * s, sin * p + cos * s
        return result
