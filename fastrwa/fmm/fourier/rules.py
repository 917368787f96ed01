"""The factorization rules, written once for plain arrays and for the traced ones of `fmm.tape`.

Across an edge D is continuous and E jumps, so that component needs the inverse rule [[1/ε]]⁻¹ (5). Along it E is
continuous and takes Laurent's rule [[ε]] (4). The three rules differ in how they tell the two apart.

A tensor is the list of its components, row by row: xx, xy, yx, yy in the plane, or all nine.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastrwa.fmm.fourier.normal_vectors import across_and_along, direction_fields
from fastrwa.fmm.fourier.toeplitz import gathered, toeplitz
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.tape import Array, invert, matmul, mixed, real_if_close, reshaped, to_blocks
from fastrwa.structure import Lattice
from fastrwa.structure.cached import cached_property
from fastrwa.structure.shapes import rotation

Convolve = Callable[[Array], Array]
Tensor = Sequence[Array]

# Normals at which a tensor is factorized. The set has the symmetries of every lattice, and resolves a
# dependence on the angle t up to cos 6t: all of it for gyrotropy, and the first orders in birefringence.
TENSOR_ANGLES_DEG = (0, 30, 60, 90, 120, 150)


def _solved_for(axis: int, tensor: Tensor, reciprocal: Array, times: Callable[[Array, Array], Array]) -> list[Array]:
    """The tensor with the roles of E and D exchanged along one axis. Done twice, that gives it back.

    reciprocal: of the diagonal component on that axis. times: the product, of values or of matrices.
    """
    size = math.isqrt(len(tensor))
    others = [i for i in range(size) if i != axis]
    result = {(axis, axis): reciprocal}
    for i in others:
        result[axis, i] = times(reciprocal, tensor[axis * size + i]) * -1.0
        result[i, axis] = times(tensor[i * size + axis], reciprocal)
    for i, j in itertools.product(others, others):
        result[i, j] = tensor[i * size + j] + times(tensor[i * size + axis], result[axis, j])
    return [result[place] for place in sorted(result)]


def _normal_to(axis: int, tensor: Tensor, convolve: Convolve) -> list[Array]:
    """Li's rule (6) for edges that are all normal to x or y (J. Mod. Opt. 45, 1313).

    Solved for the components that jump, the tensor acts on those that do not, and so takes Laurent's rule.
    """
    diagonal = axis * (math.isqrt(len(tensor)) + 1)
    matrices = [convolve(part) for part in _solved_for(axis, tensor, 1 / tensor[diagonal], operator.mul)]
    return _solved_for(axis, matrices, invert(matrices[diagonal]), operator.matmul)


def _turned(tensor: Tensor, angle_deg: float) -> list[Array]:
    turn = np.eye(math.isqrt(len(tensor)))
    turn[:2, :2] = rotation(angle_deg)
    return mixed(np.kron(turn, turn), tensor)


def _sandwich(outer: Array, inner: Array) -> Array:
    """outer @ diag(inner, inner) @ outer."""
    size = outer.shape[-1]
    halves = reshaped(outer, *outer.shape[1:-2], 2 * size, size // 2)
    return matmul(reshaped(matmul(halves, real_if_close(inner)), *outer.shape[1:]), outer)


class Rules:
    """rule: "laurent", "li" or "normal". markers: for the last, (1, P) real values that jump where the pieces differ.

    geometry: its `table` takes the (F, P) values of the pieces to their Fourier coefficients. For Li's rule it also
    has the `cells` and `integrals` of `Strips`.
    """

    def __init__(self, rule: str, geometry: Any, markers: Sequence[Array], lattice: Lattice, harmonics: Harmonics):
        self.rule, self.geometry, self.markers = rule, geometry, markers
        self.lattice, self.harmonics = lattice, harmonics

    def blocks(self, values: Sequence[Array], rule: str | None = None) -> list[Array | None]:
        """xx, xy, yx, yy and the inverse of zz, each (F, N, N) or None for zero, from 1 or 5 components (F, P).

        From all 9 come the nine blocks of (8): the first four are then what is left when Ez is eliminated.
        """
        if len(values) == 9:
            whole = self.tensor(values, rule or self.rule)
            xx, xy, xz, yx, yy, yz, zx, zy, zz = _solved_for(2, whole, invert(whole[8]), operator.matmul)
            return [xx, xy, yx, yy, zz, xz, yz, zx * -1.0, zy * -1.0]
        rule, last = rule or self.rule, self.convolve(values[-1])
        plane = self.scalar(values[0], rule, last) if len(values) == 1 else self.tensor(values[:4], rule)
        return [*plane, invert(last)]

    def convolve(self, values: Array) -> Array:
        """Laurent's rule (4)."""
        return toeplitz(self.geometry.table(values), self.harmonics)

    def scalar(self, values: Array, rule: str, laurent: Array | None = None) -> list[Array | None]:
        """The blocks in the plane for isotropic pieces. laurent: their `convolve`, if it is known."""
        if rule == "li" and not self.lattice.is_line:
            # The inverse rule along one axis and Laurent's along the other (Li, JOSA A 14, 2758).
            reciprocal = 1 / values
            xx, yy = (gather(invert(convolve(reciprocal))) for convolve, gather in map(self.within_strips, (0, 1)))
            return [xx, None, None, yy]
        laurent = self.convolve(values) if laurent is None else laurent
        if rule == "laurent":
            return [laurent, None, None, laurent]
        inverse = invert(self.convolve(1 / values))
        return [inverse, None, None, laurent] if rule == "li" else self.normal(inverse, laurent)

    def tensor(self, tensor: Tensor, rule: str) -> list[Array]:
        if rule == "normal":
            return self._normal_tensor(tensor)
        laurent = [self.convolve(part) for part in tensor]
        if rule == "laurent":
            return laurent
        # The rule for edges normal to x plus that for edges normal to y holds Laurent's twice.
        (convolve_x, gather_x), (convolve_y, gather_y) = self.within_strips(0), self.within_strips(1)
        by_x, by_y = _normal_to(0, tensor, convolve_x), _normal_to(1, tensor, convolve_y)
        return [gather_x(x) + gather_y(y) - both for x, y, both in zip(by_x, by_y, laurent, strict=True)]

    def within_strips(self, axis: int) -> tuple[Convolve, Convolve]:
        """Li's two steps for edges normal to x (axis 0) or y: convolve along that axis, then along the other.

        The first takes (F, P) values to (F, B, n, n) matrices, one for each strip; the second takes those to (F, N, N).
        """
        axis = 1 - axis if self.lattice.a1[0] == 0 else axis
        cells = self.geometry.cells.T if axis == 0 else self.geometry.cells
        across, along = self.geometry.integrals[axis], self.geometry.integrals[1 - axis]
        reach, (strips, span) = self.harmonics.reach[axis], along.shape[-2:]
        size = 2 * reach + 1
        m, n = self.harmonics.orders[:, axis] + reach, self.harmonics.orders[:, 1 - axis]

        def convolve(values: Array) -> Array:
            return gathered(values.take(cells, axis=-1) @ across, np.arange(size) + 2 * reach, -np.arange(size))

        def gather(parts: Array) -> Array:
            tables = reshaped(reshaped(parts, strips, size * size).mT @ along, size * size * span)
            return gathered(tables, m * size * span + n + span // 2, m * span - n)

        return convolve, gather

    @cached_property
    def fields(self) -> tuple[Array, Array]:
        """The Toeplitz matrices of exp(2it) and exp(-2it), for the angle t of the edges' normal."""
        return direction_fields([self.geometry.table(marker) for marker in self.markers], self.lattice, self.harmonics)

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        return across_and_along(*self.fields)

    def normal(self, inverse: Array, laurent: Array) -> list[Array]:
        """across [[1/ε]]⁻¹ across + along [[ε]] along (7).

        Each term is a congruence, so a passive layer stays passive. The usual form, [[ε]] less a correction, does
        not: it gives metals a spurious gain.
        """
        across, along = self.directions
        return to_blocks(_sandwich(across, inverse) + _sandwich(along, laurent))

    @cached_property
    def angle_weights(self) -> list[Array]:
        """For each of TENSOR_ANGLES_DEG, the matrix of its share where a function of the angle is interpolated."""
        powers = []
        for field in self.fields:
            square = field @ field
            powers += [field, square, square @ field * 0.5]
        phases = np.exp(-2j * np.outer(np.radians(TENSOR_ANGLES_DEG), [1, 2, 3, -1, -2, -3]))
        return [(wave + np.eye(len(self.harmonics))) / len(TENSOR_ANGLES_DEG) for wave in mixed(phases, powers)]

    def _normal_tensor(self, tensor: Tensor) -> list[Array]:
        """The isotropic part by `normal`; the rest by Li's rule at each normal, interpolated in the angle."""
        plane = (0, 1, 2, 3) if len(tensor) == 4 else (0, 1, 3, 4)
        mean = (tensor[0] + tensor[plane[3]]) * 0.5
        laurent, inverse = self.convolve(mean), invert(self.convolve(1 / mean))
        total = dict(zip(plane, self.normal(inverse, laurent), strict=True))
        for angle, weight in zip(TENSOR_ANGLES_DEG, self.angle_weights, strict=True):
            rest = _normal_to(0, _turned(tensor, -angle), self.convolve)
            rest[0], rest[plane[3]] = rest[0] - inverse, rest[plane[3]] - laurent
            for i, part in enumerate(_turned(rest, angle)):
                share = (weight @ part + part @ weight) * 0.5
                total[i] = total[i] + share if i in total else share
        return [total[i] for i in range(len(tensor))]
