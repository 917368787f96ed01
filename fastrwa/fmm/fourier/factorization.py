"""A layer's permittivity and permeability as matrices between harmonics.

Across an edge D is continuous and E jumps, so that component needs the inverse rule [[1/eps]]^-1. Along
it E is continuous and takes Laurent's rule [[eps]]. The three rules differ in how they tell the two apart.
"""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.bands import Bands, obstacle_to_bands
from fastrwa.fmm.fourier.coefficients import Complex
from fastrwa.fmm.fourier.normal_vectors import direction_field, split_directions, toeplitz
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import Regions
from fastrwa.fmm.fourier.two_materials import TwoMaterials
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.kernels.solver.toeplitz import fill_toeplitz
from fastrwa.structure import Lattice, Layer
from fastrwa.structure.shapes import rotation
from fastrwa.structure.stack import check_fit

RULES = ("auto", "laurent", "li", "normal")

# Normals at which a tensor is factorized. The set has the symmetries of every lattice, and resolves a
# dependence on the angle t up to cos 6t: all of it for gyrotropy, and the first orders in birefringence.
_TENSOR_ANGLES_DEG = (0, 30, 60, 90, 120, 150)
# A large image of a dispersive material takes a few frequencies at a time, in arrays of 4 MB.
_MOST_PIXEL_VALUES = 2**18


def resolve_rule(layer: Layer, lattice: Lattice, harmonics: Harmonics, rule: str) -> str:
    """The rule that a layer gets: "auto" is Li's where all edges run along x or y, else "normal"."""
    return _rule_for(rule, obstacle_to_bands(Pieces(layer), lattice) if layer.shapes else None)


def _rule_for(rule: str, obstacle: str | None) -> str:
    if not isinstance(rule, str) or rule not in RULES:
        raise InputError(f"factorization {rule!r} is unknown; use one of {', '.join(map(repr, RULES))}")
    if rule == "li" and obstacle:
        raise InputError(f"factorization 'li' needs edges along x and y, but {obstacle}; use 'auto'")
    if rule == "auto":
        return "normal" if obstacle else "li"
    return rule


def _invert(matrices: Complex) -> Complex:
    """Inverses, with NaN for a singular matrix so that the solver can name the point."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.inv(matrices) if matrices.imag.any() else np.linalg.inv(matrices.real).astype(complex)
    inverses = np.full_like(matrices, np.nan)
    for index in np.ndindex(matrices.shape[:-2]):
        with contextlib.suppress(np.linalg.LinAlgError):
            inverses[index] = np.linalg.inv(matrices[index])
    return inverses


def _across_edges(tensor: Complex, convolve: Callable[[Complex], Complex]) -> Complex:
    """Li's rule for (2, 2, ...) tensors whose first axis is normal to every edge (J. Mod. Opt. 45, 1313)."""
    (nn, nt), (tn, tt) = tensor
    inverse = _invert(convolve(1 / nn))
    row, column = inverse @ convolve(nt / nn), convolve(tn / nn)
    return np.array([[inverse, row], [column @ inverse, convolve(tt - tn * nt / nn) + column @ row]])


def _sandwich(outer: Complex, inner: Complex) -> Complex:
    """(F, 2N, 2N): outer @ diag(inner, inner) @ outer for (F, N, N) matrices `inner`."""
    if np.isrealobj(outer) and np.iscomplexobj(inner):
        product = _sandwich(outer, np.ascontiguousarray(inner.real)).astype(complex)
        if inner.imag.any():
            product.imag = _sandwich(outer, np.ascontiguousarray(inner.imag))
        return product
    halves = inner[:, None] @ outer.reshape(2, -1, len(outer))
    return outer @ halves.reshape(len(inner), *outer.shape)


def _quarters(matrices: Complex) -> Complex:
    """(F, 2N, 2N) as (2, 2, F, N, N)."""
    size = matrices.shape[-1] // 2
    return matrices.reshape(-1, 2, size, 2, size).transpose(1, 3, 0, 2, 4)


def _new_blocks(count: int, size: int) -> tuple[Complex, Complex]:
    """Zeros (F, 5, N, N), and a view (2, 2, F, N, N) of their first four."""
    blocks = np.zeros((count, 5, size, size), dtype=complex)
    return blocks, blocks[:, :4].reshape(count, 2, 2, size, size).transpose(1, 2, 0, 3, 4)


def _turn(tensor: Complex, angle_deg: float) -> Complex:
    turn = rotation(angle_deg)
    return np.tensordot(np.kron(turn, turn).reshape(2, 2, 2, 2), tensor)


class LayerOperators:
    """The geometry of a layer, done once; `eps` and `mu` give its matrices at any frequencies.

    The chain is `pieces` (a value for each piece), `pattern.table` (linear in those values), `blocks`.
    """

    def __init__(self, layer: Layer, lattice: Lattice, harmonics: Harmonics, rule: str = "auto") -> None:
        check_fit(layer, lattice)
        self.pieces = Pieces(layer)
        obstacle = obstacle_to_bands(self.pieces, lattice)
        self.rule = _rule_for(rule, obstacle if layer.shapes else None)
        self.materials = layer.materials
        self.is_magnetic = any(material.is_magnetic for material in self.materials)
        self.is_dispersive = any(material.is_dispersive for material in self.materials)
        self._harmonics, self._lattice = harmonics, lattice
        self._second = self.pieces.second_material() if self.is_dispersive else None
        self.pattern: Any = (Regions if obstacle else Bands)(self.pieces, lattice, harmonics.reach)

    def eps(self, k0: Complex) -> Complex:
        """(F, 5, N, N) for (F,) wavenumbers: xx, xy, yx, yy and the inverse of zz."""
        return self._in_parts(self._eps, np.asarray(k0))

    def mu(self, k0: Complex) -> Complex:
        return self._in_parts(lambda part: self.blocks(self.pieces.mu(part)), np.asarray(k0))

    def _eps(self, k0: Complex) -> Complex:
        values = self.pieces.eps(k0)
        return self.blocks(values) if self._second is None else self._blocks_of_two(values[0], self._second)

    def _in_parts(self, blocks: Callable[[Complex], Complex], k0: Complex) -> Complex:
        step = max(1, _MOST_PIXEL_VALUES // max(self.pieces.image.size, 1))
        if len(k0) <= step:
            return blocks(k0)
        return np.concatenate([blocks(k0[start : start + step]) for start in range(0, len(k0), step)])

    def blocks(self, values: Complex) -> Complex:
        """(F, 5, N, N) from the (1 or 5, F, P) components of each piece."""
        blocks, plane = _new_blocks(values.shape[1], len(self._harmonics))
        laurent = self._convolve(values)
        is_scalar = len(values) == 1
        with np.errstate(divide="ignore", invalid="ignore"):
            blocks[:, 4] = _invert(laurent[-1])
            if self.rule == "laurent" or (values == values[..., :1]).all():
                plane[:] = np.multiply.outer(np.eye(2), laurent[0]) if is_scalar else laurent[:4].reshape(plane.shape)
            elif is_scalar and self.rule == "li":
                plane[0, 0], plane[1, 1] = (self._li(values[0], axis) for axis in (0, 1))
            elif is_scalar:
                plane[:] = self._normal(values[0], laurent[0])
            else:
                tensor = values[:4].reshape(2, 2, *values.shape[1:])
                plane[:] = (
                    self._li_tensor(tensor) - laurent[:4].reshape(plane.shape)
                    if self.rule == "li"
                    else self._normal_tensor(tensor)
                )
        return blocks

    @cached_property
    def _two_materials(self) -> TwoMaterials:
        region = self._convolve(np.array(self._second, dtype=complex))
        return TwoMaterials(region, self._directions if self.rule == "normal" else None)

    def _blocks_of_two(self, values: Complex, second: Any) -> Complex:
        """As `blocks`, for (F, P) values that take one value on the pieces `second` and another on the rest."""
        blocks, plane = _new_blocks(len(values), len(self._harmonics))
        pair = values[:, :1], values[:, second.argmax(), None]
        with np.errstate(divide="ignore", invalid="ignore"):
            blocks[:, 4] = self._two_materials.inverse(*pair)
            if self.rule == "normal":
                plane[:] = _quarters(self._two_materials.normal(*pair))
            elif self.rule == "li":
                plane[0, 0], plane[1, 1] = (self._li(values, axis) for axis in (0, 1))
            else:
                plane[0, 0] = plane[1, 1] = self._convolve(values)
        return blocks

    def _convolve(self, values: Complex) -> Complex:
        return toeplitz(self.pattern.table(values), self._harmonics)

    def _within_bands(self, axis: int) -> tuple[Callable[[Complex], Complex], Callable[[Complex], Complex]]:
        """Li's two steps for edges normal to x (axis 0) or y: convolve along that axis, then the other.

        The first takes (..., P) values to (..., B, n, n) matrices, one for each band; the second takes
        those to (..., N, N).
        """
        if self._lattice.a1[0] == 0:
            axis = 1 - axis
        cells = self.pattern.cells.T if axis == 0 else self.pattern.cells
        across, along = self.pattern.integrals[axis], self.pattern.integrals[1 - axis]
        reach, span = self._harmonics.reach[axis], along.shape[1]
        steps = np.arange(2 * reach + 1)
        m, n = self._harmonics.orders[:, axis] + reach, self._harmonics.orders[:, 1 - axis]

        def convolve(values: Complex) -> Complex:
            return (values[..., cells] @ across)[..., steps[:, None] - steps + 2 * reach]

        def gather(bands: Complex) -> Complex:
            tables = bands.reshape(-1, len(along), len(steps) ** 2).swapaxes(1, 2) @ along
            flat = tables.reshape(len(tables), len(steps) ** 2 * span)
            matrices = fill_toeplitz(flat, m * len(steps) * span + n + span // 2, m * span - n)
            return matrices.reshape(*bands.shape[:-3], len(m), len(m))

        return convolve, gather

    def _li(self, values: Complex, axis: int) -> Complex:
        """The inverse rule along `axis` and Laurent's along the other (Li, JOSA A 14, 2758)."""
        convolve, gather = self._within_bands(axis)
        return gather(_invert(convolve(1 / values)))

    def _li_tensor(self, tensor: Complex) -> Complex:
        """The rule for edges normal to x plus that for edges normal to y. Laurent's is in it twice."""
        (convolve_x, gather_x), (convolve_y, gather_y) = self._within_bands(0), self._within_bands(1)
        swapped = gather_y(_across_edges(tensor[::-1, ::-1], convolve_y))[::-1, ::-1]
        return gather_x(_across_edges(tensor, convolve_x)) + swapped

    @cached_property
    def _field(self) -> Complex:
        return direction_field(self.pattern.table(self.pieces.markers()), self._lattice, self._harmonics)

    @cached_property
    def _directions(self) -> tuple[Complex, Complex]:
        return split_directions(self._field)

    def _normal(self, values: Complex, laurent: Complex) -> Complex:
        """across [[1/eps]]^-1 across + along [[eps]] along.

        Each term is a congruence, so a passive layer stays passive. The usual form, [[eps]] less a
        correction, does not: it gives metals a spurious gain.
        """
        across, along = self._directions
        return _quarters(_sandwich(across, _invert(self._convolve(1 / values))) + _sandwich(along, laurent))

    def _normal_tensor(self, tensor: Complex) -> Complex:
        """The isotropic part as above; the rest by Li's rule at each normal, interpolated in the angle."""
        mean = (tensor[0, 0] + tensor[1, 1]) / 2
        laurent, inverse = self._convolve(mean), _invert(self._convolve(1 / mean))
        total = self._normal(mean, laurent)
        square = self._field @ self._field
        cube = square @ self._field
        for angle in _TENSOR_ANGLES_DEG:
            rest = _across_edges(_turn(tensor, -angle), self._convolve)
            rest[0, 0] -= inverse
            rest[1, 1] -= laurent
            rest = _turn(rest, angle)
            phase = np.exp(-2j * np.radians(angle))
            wave = phase * self._field + phase**2 * square + phase**3 * cube / 2
            weight = (np.eye(len(wave)) + wave + wave.conj().T) / len(_TENSOR_ANGLES_DEG)
            total += (weight @ rest + rest @ weight) / 2
        return total
