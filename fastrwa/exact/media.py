"""The materials of a layout as tables for the kernels, in a given frame and sector."""

import itertools
from collections.abc import Callable

import numpy as np

from fastrwa.exact.layout import Layout
from fastrwa.exact.sectors import Sector
from fastrwa.exact.symmetry import Frame, Symmetry, in_frame
from fastrwa.fmm.fourier.factorization import LayerOperators
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.kernels.solver.stack import Media
from fastrwa.structure import Layer, Material, Stack

_ANY_K0 = np.array([1.0 + 0j])
# The kernels work on row vectors, so they take each tensor transposed. The permeability acts on
# (Hy, -Hx), which also exchanges its blocks and changes two signs.
_EPS_BLOCKS = [0, 2, 1, 3, 4]
_MU_BLOCKS, _MU_SIGNS = [3, 1, 2, 0, 4], [1, -1, -1, 1, 1]
# Taking one triangle of a product for the other multiplies rounding errors by about the layer's contrast,
# the largest entry of ε times that of 1/ε. Above this, as in a good metal, whole products are taken.
_MOST_CONTRAST = 15.0


def _values(material: Material, k0: np.ndarray) -> np.ndarray:
    """(F or 1, 6): the five entries of ε, then μ."""
    k0 = k0 if material.is_dispersive else _ANY_K0
    return np.concatenate([material.tensor_at(k0), material.mu_at(k0)[:, None]], axis=1)


class LayoutMedia:
    """`layers` holds one layer of each pattern."""

    def __init__(
        self, stack: Stack, layout: Layout, harmonics: Harmonics, operators: Callable[[Layer], LayerOperators]
    ) -> None:
        self._lattice, self._harmonics = stack.lattice, harmonics
        # Layers that differ only in thickness share their matrices.
        patterns = {(layer.material, tuple(layer.shapes)): layer for layer in layout.patterned}
        self._pattern_of = [list(patterns).index((layer.material, tuple(layer.shapes))) for layer in layout.patterned]
        self._patterns = [operators(layer) for layer in patterns.values()]
        self.layers = list(patterns.values())
        self._materials = [layer.materials for layer in patterns.values()]
        self._uniform = [
            stack.cover_material,
            stack.substrate_material,
            *(layer.material for layer in layout.uniform),
        ]
        self._all = list(dict.fromkeys(itertools.chain(self._uniform, *self._materials)))
        self._is_magnetic = any(pattern.is_magnetic for pattern in self._patterns)
        self.dispersive_patterns = sum(pattern.is_dispersive for pattern in self._patterns)
        self.is_dispersive = any(material.is_dispersive for material in self._all)
        self._constant = {m: _values(m, _ANY_K0) for m in self._all if not m.is_dispersive}
        self._tensors = {
            i: self._tensors_at(pattern, _ANY_K0)
            for i, pattern in enumerate(self._patterns)
            if not pattern.is_dispersive
        }
        # A metal's matrices are ill-conditioned, and their rounding would hide the symmetry of its pattern.
        twins = {i: pattern.pieces.dielectric_twin() for i, pattern in enumerate(self._patterns)}
        self._twins = {i: values for i, values in twins.items() if values is not None}
        self._probed = [i for i in twins if i not in self._twins and i not in self._tensors]
        self._symmetries: dict[bytes, Symmetry] = {}
        self._origins: list[tuple[float, float]] = []
        self._tables: dict[tuple, tuple[np.ndarray, ...]] = {}
        self._constant_media: dict[tuple, Media] = {}
        self._constant_uniform = None if self.is_dispersive else self._uniform_table(_ANY_K0)
        self._constants_are_real = not any(values.imag.any() for values in self._constant.values())

    def _at(self, material: Material, k0: np.ndarray) -> np.ndarray:
        return _values(material, k0) if material.is_dispersive else self._constant[material]

    def _tensors_at(self, pattern: LayerOperators, k0: np.ndarray) -> list[np.ndarray]:
        return [pattern.eps(k0), pattern.mu(k0)] if self._is_magnetic else [pattern.eps(k0)]

    def are_real(self, k0: np.ndarray) -> bool:
        """Whether the frequencies and every material at them are real."""
        dispersive = (_values(material, k0) for material in self._all if material.is_dispersive)
        return self._constants_are_real and not k0.imag.any() and not any(v.imag.any() for v in dispersive)

    def symmetry(self, k0: np.ndarray) -> Symmetry:
        """The symmetries that hold at all of these frequencies."""
        probes = self._most_telling(k0) if self._probed else _ANY_K0
        symmetry = self._symmetries.get(probes.tobytes())
        if symmetry is None:
            tensors = [tensor for i in range(len(self._patterns)) for part in self._shown(i, probes) for tensor in part]
            symmetry = Symmetry(tensors, self._lattice, self._harmonics, self._origins)
            self._symmetries = {probes.tobytes(): symmetry}
        return symmetry

    def _shown(self, i: int, probes: np.ndarray) -> list[np.ndarray]:
        """Matrices that have the symmetries of pattern i."""
        if i in self._twins:
            return [self._patterns[i].blocks(self._twins[i])]
        return self._tensors.get(i) or self._tensors_at(self._patterns[i], probes)

    def _most_telling(self, k0: np.ndarray) -> np.ndarray:
        """Where each two materials differ most, and where each is least isotropic.

        Two materials that happen to agree at one frequency would show a symmetry that others lack.
        """
        k0 = np.unique(k0)
        gaps = []
        for i in self._probed:
            values = [self._at(material, k0) for material in self._materials[i]]
            gaps += [first - second for first, second in itertools.combinations(values, 2)]
            gaps += [v[:, :3] - v[:, 3:4] * [1, 0, 0] for v in values]
        return k0[np.unique([np.abs(gap).sum(axis=1).argmax() for gap in gaps])]

    def _uniform_table(self, k0: np.ndarray) -> np.ndarray:
        table = np.empty((len(k0), len(self._uniform), 2), dtype=complex)
        for i, material in enumerate(self._uniform):
            table[:, i] = self._at(material, k0)[:, [0, 5]]
        return table

    def _index_bound(self, pattern: int, k0: np.ndarray, sector: Sector) -> float:
        """No mode propagates with a larger index. With a metal, p waves have no such bound."""
        values = np.concatenate([self._at(material, k0) for material in self._materials[pattern]])
        diagonal, coupling = values[:, [0, 3, 4, 5]], np.abs(values[:, 1:3]).max(axis=1, keepdims=True)
        dielectric = (diagonal.real > np.abs(diagonal.imag) + coupling).all()
        if not dielectric and (sector.p_count or self._is_magnetic):
            return np.inf
        return float(np.sqrt((np.abs(values[:, :5]) + coupling).max() * np.abs(values[:, 5]).max()))

    def _whole(self, pattern: int, k0: np.ndarray, frame: Frame, real: bool) -> np.ndarray:
        """A pattern's operators between all harmonics."""
        tensors = self._tensors.get(pattern) or self._tensors_at(self._patterns[pattern], k0)
        eps, *mu = (in_frame(tensor, self._harmonics.vectors, frame).swapaxes(2, 3) for tensor in tensors)
        blocks = [eps[:, block] for block in _EPS_BLOCKS]
        blocks += [sign * m[:, block] for m in mu for sign, block in zip(_MU_SIGNS, _MU_BLOCKS, strict=True)]
        whole = np.empty((len(eps), len(blocks), *eps.shape[2:]), dtype=float if real else complex)
        for i, block in enumerate(blocks):
            whole[:, i] = block.real if real else block
        return whole

    def _operators(
        self, patterns: list[int], k0: np.ndarray, frame: Frame, sector: Sector, real: bool, shared: dict
    ) -> tuple[np.ndarray, ...]:
        """The operators, index bounds and symmetry flags of `Media`."""
        parts, bounds = [], []
        for i in patterns:
            if i not in shared:
                shared[i] = self._whole(i, k0, frame, real)
            parts.append(sector.project(shared[i]))
            bounds += [self._index_bound(i, k0, sector)] * len(shared[i])
        operators = parts[0] if len(parts) == 1 else np.concatenate(parts)
        symmetric = np.full(len(operators), frame.centred)
        if frame.centred and (sector.p_count or self._is_magnetic):
            largest = np.abs(operators.view(float)).max(axis=(2, 3)).reshape(len(operators), -1, 5)
            symmetric = (largest[..., :4].max(axis=2) * largest[..., 4]).prod(axis=1) <= _MOST_CONTRAST
        return operators, np.array(bounds), symmetric

    def tables(
        self, k0: np.ndarray, frame: Frame, sector: Sector, real: bool, shared: dict | None = None
    ) -> tuple[Media, np.ndarray]:
        """The kernel's tables for these frequencies, and the row of each point in them.

        shared: keeps the Fourier matrices for further calls that differ in the sector alone.
        """
        shared = {} if shared is None else shared
        if self._constant_uniform is None:
            k0, variant = np.unique(k0, return_inverse=True)
            return self._media(k0, self._uniform_table(k0), frame, sector, real, shared), variant
        if (sector, real) not in self._constant_media:
            self._constant_media[sector, real] = self._media(
                _ANY_K0, self._constant_uniform, frame, sector, real, shared
            )
        return self._constant_media[sector, real], np.zeros(len(k0), dtype=np.int64)

    def with_operators(self, k0: np.ndarray, sector: Sector, operators: np.ndarray) -> Media:
        """The tables for distinct frequencies, around operators (patterns, F, 5, N, N) that were made elsewhere."""
        rows = np.add.outer(np.arange(len(k0)), len(k0) * np.array(self._pattern_of))
        bounds = np.repeat([self._index_bound(i, k0, sector) for i in range(len(operators))], len(k0))
        flat = operators.reshape(-1, *operators.shape[2:])
        return Media(flat, rows, bounds, self._uniform_table(k0), np.zeros(len(flat), dtype=bool))

    def _media(
        self, k0: np.ndarray, uniform: np.ndarray, frame: Frame, sector: Sector, real: bool, shared: dict
    ) -> Media:
        constant = list(self._tensors)
        varying = [i for i in range(len(self._patterns)) if i not in self._tensors]
        if constant and (sector, real) not in self._tables:
            self._tables[sector, real] = self._operators(constant, _ANY_K0, frame, sector, real, {})
        parts = [self._tables[sector, real]] if constant else []
        parts += [self._operators(varying, k0, frame, sector, real, shared)] if varying else []
        parts = parts or [(np.empty((0, 5, 0, 0)), np.empty(0), np.empty(0, dtype=bool))]
        operators, index, symmetric = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        rows = np.empty((len(k0), len(self._patterns)), dtype=np.int64)
        rows[:, constant] = np.arange(len(constant))
        rows[:, varying] = len(constant) + np.arange(len(k0))[:, None] + len(k0) * np.arange(len(varying))
        return Media(operators, rows.take(self._pattern_of, axis=1), index, uniform, symmetric)
