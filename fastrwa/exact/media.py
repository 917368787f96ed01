"""The materials of a layout as tables for the kernels, in a given frame and sector."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from fastrwa.exact.layout import Layout
from fastrwa.exact.sectors import Sector
from fastrwa.exact.symmetry import Frame, Symmetry, in_frame
from fastrwa.fmm.equations import MOST_CONTRAST
from fastrwa.fmm.fourier.factorization import LayerOperators
from fastrwa.fmm.stack import Discretization
from fastrwa.kernels.solver.stack import Media
from fastrwa.structure import Layer, Material
from fastrwa.structure.cached import cached_property
from fastrwa.structure.palette import Palette, palette_of

ANY_K0 = np.array([1.0 + 0j])
_NO_OPERATORS = (np.empty((0, 5, 0, 0)), np.empty((0, 2)), np.empty(0, dtype=bool))

Operators = tuple[np.ndarray, np.ndarray, np.ndarray]  # the operators, bounds and symmetry flags of `Media`


def _values(material: Material, k0: np.ndarray) -> np.ndarray:
    """(F or 1, 6): the five entries of ε, then μ."""
    return _evaluated(material, k0) if material.is_dispersive else _constant_values(material)


def _evaluated(material: Material, k0: np.ndarray) -> np.ndarray:
    return np.concatenate([material.tensor_at(k0), material.mu_at(k0)[:, None]], axis=1)


@functools.lru_cache(maxsize=1024)
def _constant_values(material: Material) -> np.ndarray:
    return _evaluated(material, ANY_K0)


@functools.lru_cache(maxsize=256)
def _constant_table(palette: Palette) -> np.ndarray:
    return uniform_table(palette.listed, ANY_K0)


@functools.lru_cache(maxsize=256)
def _perhaps_complex(palette: Palette) -> list[Material]:
    return [
        material for material in palette.materials if material.is_dispersive or _constant_values(material).imag.any()
    ]


def are_real(palette: Palette, k0: np.ndarray) -> bool:
    """Whether the frequencies and every material at them are real."""
    return not np.count_nonzero(k0.imag) and not any([_values(m, k0).imag.any() for m in _perhaps_complex(palette)])


def uniform_table(materials: Sequence[Material], k0: np.ndarray) -> np.ndarray:
    """(F, materials, 2): ε and μ of isotropic materials."""
    table = np.empty((len(k0), len(materials), 2), dtype=complex)
    for i, material in enumerate(materials):
        table[:, i] = _values(material, k0)[:, ::5]
    return table


def layer_bounds(palette: Palette, k0: np.ndarray) -> np.ndarray:
    """(2, 2): `Media.bounds` of a layer of these materials, for s waves alone and for all waves.

    No mode propagates with a larger index than the first. With a metal, p waves have no such bound.
    """
    return _bounds(palette.materials, k0) if palette.is_dispersive else _constant_bounds(palette)


def _bounds(materials: tuple[Material, ...], k0: np.ndarray) -> np.ndarray:
    values = np.concatenate([_values(material, k0) for material in materials])
    diagonal, coupling = values[:, [0, 3, 4, 5]], np.abs(values[:, 1:3]).max(axis=1, keepdims=True)
    index = np.sqrt((np.abs(values[:, :5]) + coupling).max() * np.abs(values[:, 5]).max())
    if not (diagonal.real > np.abs(diagonal.imag) + coupling).all():
        return np.array([[index, np.inf], [np.inf, np.inf]])
    skew = np.abs(values[:, 1:2] - values[:, 2:3].conj())
    losses = (np.abs(diagonal.imag) + skew) / (diagonal.real - coupling)
    return np.array([[index, losses[:, :3].max() + losses[:, 3].max()]] * 2)


@functools.lru_cache(maxsize=256)
def _constant_bounds(palette: Palette) -> np.ndarray:
    return _bounds(palette.materials, ANY_K0)


class FramedPattern:
    """A pattern's ε, and perhaps μ, each (F, 5, N, N), in a frame. bounds: (2, 2) or (F, 2, 2) of `layer_bounds`."""

    def __init__(self, tensors: list[np.ndarray], bounds: np.ndarray, vectors: np.ndarray, frame: Frame, real: bool):
        self._tensors = [in_frame(tensor, vectors, frame) for tensor in tensors]
        self._bounds, self._is_centred, self._real = bounds, frame.centred, real
        self._whole: tuple[np.ndarray, np.ndarray] | None = None

    def operators(self, sector: Sector) -> Operators:
        if sector.is_whole:  # as both polarizations of a line lattice are
            self._whole = self._whole or sector.project(self._tensors, self._real)
        operators, contrast = (
            self._whole if self._whole and sector.is_whole else sector.project(self._tensors, self._real)
        )
        has_p = sector.p_count > 0 or len(self._tensors) > 1
        most = -1.0 if not self._is_centred else MOST_CONTRAST if has_p else np.inf
        bounds = np.empty((len(operators), 2))
        bounds[:] = self._bounds[..., int(has_p), :]
        return operators, bounds, contrast <= most


def joined(parts: Sequence[Operators]) -> Operators:
    return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True))) or _NO_OPERATORS  # type: ignore[return-value]


class LayoutMedia:
    """`layers` holds one layer of each pattern, and `patterns` their geometry. No matrix is made before its use."""

    def __init__(self, discretization: Discretization, layout: Layout) -> None:
        stack, self._shifts = discretization.setup.stack, layout.shifts
        self._lattice, self._harmonics = stack.lattice, discretization.harmonics
        # Layers that differ only in thickness share their matrices.
        self.layers: list[Layer] = []
        self.pattern_of: list[int] = []
        numbers: dict[LayerOperators, int] = {}
        for layer in layout.patterned:
            self.pattern_of.append(numbers.setdefault(discretization.operators(layer), len(numbers)))
            self.layers += [layer] * (len(numbers) - len(self.layers))
        self.patterns = list(numbers)
        listed = [stack.cover_material, stack.substrate_material, *[layer.material for layer in layout.uniform]]
        self.uniform, self.is_magnetic = palette_of(listed), False
        self._varying: list[int] = []
        for i, pattern in enumerate(self.patterns):
            listed += pattern.materials
            self.is_magnetic |= pattern.is_magnetic
            self._varying += [i] * pattern.is_dispersive
        self.palette, self.dispersive_patterns = palette_of(listed), len(self._varying)
        self.is_dispersive = self.palette.is_dispersive
        self._origins: list[tuple[float, float]] = []
        self._symmetries: dict[bytes, Symmetry] = {}
        self._constant_tensors: dict[int, list[np.ndarray]] = {}
        self._constant_operators: dict[tuple, Operators] = {}
        self._constant_media: dict[tuple, Media] = {}

    def _tensors(self, i: int, k0: np.ndarray) -> list[np.ndarray]:
        pattern = self.patterns[i]
        tensors = self._constant_tensors.get(i)
        if tensors is None:
            k0 = k0 if pattern.is_dispersive else ANY_K0
            tensors = [pattern.eps(k0), pattern.mu(k0)] if self.is_magnetic else [pattern.eps(k0, may_be_real=True)]
            if not pattern.is_dispersive:
                self._constant_tensors[i] = tensors
        return tensors

    def are_real(self, k0: np.ndarray) -> bool:
        return are_real(self.palette, k0)

    def symmetry(self, k0: np.ndarray) -> Symmetry:
        """The symmetries that hold at all of these frequencies."""
        probed = self._varying and [i for i in self._varying if self._twins[i] is None]
        probes = self._most_telling(probed, k0) if probed else ANY_K0
        symmetry = self._symmetries.get(probes.tobytes())
        if symmetry is None:
            tensors = [part for i in range(len(self.patterns)) for part in self._shown(i, probes)]
            symmetry = Symmetry(tensors, self._shifts, self._lattice, self._harmonics, self._origins)
            self._symmetries = {probes.tobytes(): symmetry}
        return symmetry

    @cached_property
    def _twins(self) -> list[np.ndarray | None]:
        """A metal's matrices are ill-conditioned, and their rounding would hide the symmetry of its pattern."""
        return [pattern.pieces.dielectric_twin() for pattern in self.patterns]

    def _shown(self, i: int, probes: np.ndarray) -> list[np.ndarray]:
        """Matrices that have the symmetries of pattern i."""
        twin = self._twins[i]
        return self._tensors(i, probes) if twin is None else [self.patterns[i].blocks(twin)]

    def _most_telling(self, probed: list[int], k0: np.ndarray) -> np.ndarray:
        """Where each two materials differ most, and where each is least isotropic.

        Two materials that happen to agree at one frequency would show a symmetry that others lack.
        """
        k0 = np.unique(k0)
        gaps = []
        for i in probed:
            values = [_values(material, k0) for material in self.patterns[i].materials]
            gaps += [first - second for first, second in itertools.combinations(values, 2)]
            gaps += [v[:, :3] - v[:, 3:4] * [1, 0, 0] for v in values]
        return k0[np.unique([np.abs(gap).sum(axis=1).argmax() for gap in gaps])]

    def _operators(self, i: int, k0: np.ndarray, frame: Frame, sector: Sector, real: bool, kept: dict) -> Operators:
        if (key := (i, frame, real)) not in kept:
            bounds = layer_bounds(self.patterns[i].palette, k0)
            kept[key] = FramedPattern(self._tensors(i, k0), bounds, self._harmonics.vectors, frame, real)
        return kept[key].operators(sector)

    def tables(
        self, k0: np.ndarray, frame: Frame, sector: Sector, real: bool, shared: dict
    ) -> tuple[Media, np.ndarray]:
        """The kernel's tables for these frequencies, and the row of each point in them.

        shared: keeps the Fourier matrices for further calls that differ in the sector alone.
        """
        if self.is_dispersive:
            if "frequencies" not in shared:
                distinct, variant = np.unique(k0, return_inverse=True)
                shared["frequencies"] = distinct, variant, uniform_table(self.uniform.listed, distinct)
            k0, variant, uniform = shared["frequencies"]
            return self._media(k0, uniform, frame, sector, real, shared), variant
        if (key := (frame, sector, real)) not in self._constant_media:
            operators, bounds, symmetric = joined(
                [self._operators(i, k0, *key, shared) for i in range(len(self.patterns))]
            )
            rows = np.array([self.pattern_of], dtype=np.int64)
            self._constant_media[key] = Media(operators, rows, bounds, _constant_table(self.uniform), symmetric)
        return self._constant_media[key], np.zeros(len(k0), dtype=np.int64)

    def with_operators(self, k0: np.ndarray, sector: Sector, operators: np.ndarray) -> Media:
        """The tables for distinct frequencies, around operators (patterns, F, 5, N, N) that were made elsewhere."""
        rows = np.add.outer(np.arange(len(k0)), len(k0) * np.array(self.pattern_of))
        has_p = sector.p_count > 0 or self.is_magnetic
        # Other coordinates have spurious modes off the axes, as strong loss has.
        bounds = np.repeat(
            [[layer_bounds(each.palette, k0)[int(has_p), 0], np.inf] for each in self.patterns], len(k0), axis=0
        )
        flat = operators.reshape(-1, *operators.shape[2:])
        return Media(flat, rows, bounds, uniform_table(self.uniform.listed, k0), np.zeros(len(flat), dtype=bool))

    def _media(
        self, k0: np.ndarray, uniform: np.ndarray, frame: Frame, sector: Sector, real: bool, shared: dict
    ) -> Media:
        """The operators are those of the constant patterns, and then of each other one at every frequency."""
        constant, key = [i for i in range(len(self.patterns)) if i not in self._varying], (frame, sector, real)
        if constant and key not in self._constant_operators:
            self._constant_operators[key] = joined([self._operators(i, k0, *key, shared) for i in constant])
        parts = [self._constant_operators[key]] if constant else []
        operators, bounds, symmetric = joined(parts + [self._operators(i, k0, *key, shared) for i in self._varying])
        rows = np.empty((len(k0), len(self.pattern_of)), dtype=np.int64)
        for layer, i in enumerate(self.pattern_of):
            if i in self._varying:
                rows[:, layer] = len(constant) + len(k0) * self._varying.index(i) + np.arange(len(k0))
            else:
                rows[:, layer] = constant.index(i)
        return Media(operators, rows, bounds, uniform, symmetric)
