"""The factorization rules of `fastrwa.fmm.fourier.factorization`, in operations that can be run backwards.

A tensor is the list of its components xx, xy, yx, yy. Reversing the list exchanges x and y.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fastrwa.analysis.gradients.tape import Traced
from fastrwa.fmm.fourier import normal_vectors
from fastrwa.fmm.fourier.factorization import _TENSOR_ANGLES_DEG
from fastrwa.fmm.harmonics import Harmonics, order_grid
from fastrwa.structure import Lattice
from fastrwa.structure.shapes import rotation

Convolve = Callable[[Traced], Traced]
_PLANE = (1, 2)


def _across_edges(tensor: list[Traced], convolve: Convolve) -> list[Traced]:
    nn, nt, tn, tt = tensor
    reciprocal = nn.reciprocal()
    inverse = convolve(reciprocal).inverse()
    row, column = inverse @ convolve(nt * reciprocal), convolve(tn * reciprocal)
    return [inverse, row, column @ inverse, convolve(tt - tn * nt * reciprocal) + column @ row]


def _mixed(matrix: np.ndarray, parts: list[Traced]) -> list[Traced]:
    """matrix @ parts."""
    return [
        Traced(
            np.asarray(sum(weight * part.value for weight, part in zip(row, parts, strict=True))),
            *((part, weight.__mul__) for weight, part in zip(row, parts, strict=True)),
        )
        for row in matrix
    ]


def _turn(tensor: list[Traced], angle_deg: float) -> list[Traced]:
    return _mixed(np.kron(rotation(angle_deg), rotation(angle_deg)), tensor)


def _to_space(table: Traced) -> Traced:
    return table.mapped(
        lambda x: np.fft.ifft2(np.fft.ifftshift(x, _PLANE), norm="forward"),
        lambda c: np.fft.fftshift(np.fft.ifft2(c, norm="forward"), _PLANE),
    )


def _to_orders(image: Traced) -> Traced:
    return image.mapped(
        lambda x: np.fft.fftshift(np.fft.fft2(x, norm="forward"), _PLANE),
        lambda c: np.fft.fft2(np.fft.ifftshift(c, _PLANE), norm="forward"),
    )


class Rules:
    """geometry: a `Boundary`, or `ThinBands` for Li's rule. markers: those of the pieces, for the normal rule."""

    def __init__(self, rule: str, geometry: Any, markers: list[Traced], lattice: Lattice, harmonics: Harmonics):
        self._rule, self._geometry, self._markers = rule, geometry, markers
        self._lattice, self._harmonics = lattice, harmonics
        rows, columns = 4 * np.array(harmonics.reach) + 1
        offsets = harmonics.orders @ [columns, 1]
        self._table_size = rows * columns
        self._kept = offsets + self._table_size // 2
        self._differences = self._kept[:, None] - offsets

    def blocks(self, values: list[Traced]) -> list[Traced | None]:
        """xx, xy, yx, yy and the inverse of zz, from one or five (F, P) components. None stands for zero."""
        last = self._convolve(values[-1])
        plane: list[Any]
        if len(values) == 1 and self._rule == "laurent":
            plane = [last, None, None, last]
        elif len(values) == 1 and self._rule == "li":
            reciprocal = values[0].reciprocal()
            xx, yy = (gather(convolve(reciprocal).inverse()) for convolve, gather in map(self._within_bands, (0, 1)))
            plane = [xx, None, None, yy]
        elif len(values) == 1:
            plane = self._normal(self._convolve(values[0].reciprocal()).inverse(), last)
        else:
            plane = self._tensor(values[:4])
        return [*plane, last.inverse()]

    def _toeplitz(self, table: Traced) -> Traced:
        return table.reshaped(self._table_size).take(self._differences)

    def _convolve(self, values: Traced) -> Traced:
        return self._toeplitz(self._geometry.table(values))

    def _tensor(self, tensor: list[Traced]) -> list[Traced]:
        if self._rule == "normal":
            return self._normal_tensor(tensor)
        laurent = [self._convolve(part) for part in tensor]
        if self._rule == "laurent":
            return laurent
        (convolve_x, gather_x), (convolve_y, gather_y) = self._within_bands(0), self._within_bands(1)
        parts = zip(_across_edges(tensor, convolve_x), _across_edges(tensor[::-1], convolve_y)[::-1], strict=True)
        return [gather_x(x) + gather_y(y) - both for (x, y), both in zip(parts, laurent, strict=True)]

    def _within_bands(self, axis: int) -> tuple[Convolve, Convolve]:
        axis = 1 - axis if self._lattice.a1[0] == 0 else axis
        cells = self._geometry.cells.T if axis == 0 else self._geometry.cells
        across, along = self._geometry.integrals[axis], self._geometry.integrals[1 - axis]
        reach, (_, bands, span) = self._harmonics.reach[axis], along.value.shape
        size = 2 * reach + 1
        m, n = self._harmonics.orders[:, axis] + reach, self._harmonics.orders[:, 1 - axis]
        within = np.subtract.outer(np.arange(size), np.arange(size)) + 2 * reach
        between = np.add.outer(m * size * span + n + span // 2, m * span - n)
        return (
            lambda values: (values.take(cells) @ across).take(within),
            lambda parts: (parts.reshaped(bands, size * size).transposed() @ along).reshaped(-1).take(between),
        )

    @cached_property
    def _fields(self) -> list[Traced]:
        """The Toeplitz matrices of q and of its conjugate, each as an analytic function of the markers."""
        harmonics, count = self._harmonics, len(self._harmonics)
        orders = order_grid(*(2 * np.array(harmonics.reach)))
        radius_squared = normal_vectors._relative_radius_squared(harmonics, orders.astype(float))
        vectors = orders @ self._lattice.reciprocal @ np.array([1, 1j])
        blur = 1j * np.clip(1 - radius_squared, 0, None) ** 2 / (abs(vectors).max() or 1.0)
        tables = [self._geometry.table(marker) for marker in self._markers]
        plus, minus = ([_to_space(table * (blur * v)) for table in tables] for v in (vectors, vectors.conj()))
        weight, *targets = (
            _to_orders(_mixed(np.ones((1, len(tables))), list(map(Traced.__mul__, *pair)))[0]).reshaped(-1)
            for pair in ((plus, minus), (plus, plus), (minus, minus))
        )
        total = weight.take(np.array([[self._table_size // 2]]))
        if not total.value.real.item() > normal_vectors._NO_EDGES:
            return [Traced(np.zeros((1, count, count), dtype=complex))] * 2
        price = np.polynomial.polynomial.polyval(radius_squared.ravel()[self._kept], normal_vectors._PRICE)
        inverse = (self._toeplitz(weight) + total * np.diag(price * harmonics.orders.any(axis=1))).inverse()
        position = np.full(self._table_size, -1)
        position[self._kept] = np.arange(count)
        return [
            self._toeplitz(
                (inverse @ target.take(self._kept[:, None])).reshaped(-1).take(position % count) * (position >= 0)
            )
            for target in targets
        ]

    @cached_property
    def _directions(self) -> list[tuple[Traced, Traced]]:
        """The even and the odd part of `split_directions` for Ex + iEy and for Ex - iEy, which the odd one swaps."""
        unit, (plus, minus) = np.eye(len(self._harmonics)), (field * np.tan(np.pi / 8) for field in self._fields)
        first, second = ((product + unit).inverse() * 2.0 for product in (plus @ minus, minus @ plus))
        return [(first - unit, plus @ second), (second - unit, minus @ first)]

    def _normal(self, inverse: Traced, laurent: Traced) -> list[Traced]:
        mean, half = _mixed(np.array([[1, 1], [1, -1]]) / 2, [inverse, laurent])
        circular = []
        for (even, odd), (other_even, other_odd) in (self._directions, self._directions[::-1]):
            circular += [even @ mean @ even + odd @ mean @ other_odd, even @ half @ odd + odd @ half @ other_even]
        return _mixed(np.array([[1, 1, 1, 1], [1j, -1j, -1j, 1j], [-1j, -1j, 1j, 1j], [1, -1, 1, -1]]) / 2, circular)

    def _normal_tensor(self, tensor: list[Traced]) -> list[Traced]:
        mean = (tensor[0] + tensor[3]) * 0.5
        laurent, inverse = self._convolve(mean), self._convolve(mean.reciprocal()).inverse()
        total, powers = self._normal(inverse, laurent), []
        for field in self._fields:
            square = field @ field
            powers += [field, square, square @ field * 0.5]
        for angle in _TENSOR_ANGLES_DEG:
            nn, nt, tn, tt = _across_edges(_turn(tensor, -angle), self._convolve)
            phases = np.exp(-2j * np.radians(angle) * np.array([[1, 2, 3, -1, -2, -3]]))
            weight = (_mixed(phases, powers)[0] + np.eye(len(self._harmonics))) * (0.5 / len(_TENSOR_ANGLES_DEG))
            rest = _turn([nn - inverse, nt, tn, tt - laurent], angle)
            total = [before + weight @ part + part @ weight for before, part in zip(total, rest, strict=True)]
        return total
