"""A layer's permittivity and permeability as matrices between harmonics."""

import numpy as np
from numpy.typing import NDArray

from fastrwa.errors import InputError
from fastrwa.exact.harmonics import Harmonics
from fastrwa.kernels.toeplitz import fill_toeplitz
from fastrwa.structure import Lattice, Layer, Stripe

RULES = ("auto", "laurent", "li", "normal")
Complex = NDArray[np.complex128]


def resolve_rule(layer: Layer, lattice: Lattice, harmonics: Harmonics, rule: str) -> str:
    if rule not in RULES:
        raise InputError(f"factorization {rule!r} is unknown; use one of {', '.join(RULES)}")
    if lattice.a1[1] != 0 or (lattice.a2 is not None and lattice.a2[0] != 0) or rule == "normal":
        raise InputError("only Li's and Laurent's rules on rectangular lattices are available")
    return "li" if rule == "auto" else rule


def _bands(period: float, spans: list, reach: int) -> tuple[Complex, list]:
    edges = [
        (c + s * w / 2 + period / 2) % period - period / 2 for c, w in spans if w < period for s in (-1, 1)
    ]
    cuts = np.unique([-period / 2, *edges, period / 2]) / period
    middle, width = (cuts[1:] + cuts[:-1])[:, None] / 2, np.diff(cuts)[:, None]
    m = np.arange(-2 * reach, 2 * reach + 1)
    inside = [abs((middle[:, 0] - c / period + 0.5) % 1 - 0.5) <= w / period / 2 for c, w in spans]
    return width * np.sinc(m * width) * np.exp(-2j * np.pi * m * middle), inside


class LayerOperators:
    """The geometry of a layer, done once; `eps` and `mu` give its matrices at any frequencies."""

    def __init__(self, layer: Layer, lattice: Lattice, harmonics: Harmonics, rule: str = "auto") -> None:
        self.rule = resolve_rule(layer, lattice, harmonics, rule)
        self.materials = layer.materials
        self.is_magnetic = any(material.is_magnetic for material in self.materials)
        self.is_dispersive = any(material.is_dispersive for material in self.materials)
        self._reach = harmonics.reach
        periods = np.array([lattice.a1[0], lattice.a2[1] if lattice.a2 else 1.0])
        self._orders = harmonics.orders * np.sign(periods).astype(int)
        boxes = [
            ((s.center, s.width), (0.0, np.inf)) if isinstance(s, Stripe) else tuple(zip(s.center, s.size))
            for s in layer.shapes
        ]
        self._x, in_x = _bands(abs(periods[0]), [box[0] for box in boxes], self._reach[0])
        self._y, in_y = _bands(abs(periods[1]), [box[1] for box in boxes], self._reach[1])
        self._cells = np.zeros((len(self._x), len(self._y)), dtype=int)
        for shape, x, y in zip(layer.shapes, in_x, in_y, strict=True):
            self._cells[np.ix_(x, y)] = self.materials.index(shape.material)

    def eps(self, k0: Complex) -> Complex:
        """(F, 5, N, N): xx, xy, yx, yy and the inverse of zz."""
        return self._blocks(np.stack([material.eps_at(k0) for material in self.materials], axis=-1))

    def mu(self, k0: Complex) -> Complex:
        return self._blocks(np.stack([material.mu_at(k0) for material in self.materials], axis=-1))

    def _blocks(self, values: Complex) -> Complex:
        cells = values[:, self._cells]
        m, n = self._orders.T
        table = (self._x.T @ cells @ self._y).reshape(len(values), -1)
        offset = m * self._y.shape[1] + n
        laurent = fill_toeplitz(table, offset + table.shape[1] // 2, -offset)
        blocks = np.zeros((len(values), 5, len(m), len(m)), dtype=complex)
        blocks[:, 4] = np.linalg.inv(laurent)
        if self.rule == "laurent":
            blocks[:, 0] = blocks[:, 3] = laurent
        else:
            blocks[:, 0] = _li(cells.swapaxes(1, 2), self._x, self._y, m, n)
            blocks[:, 3] = _li(cells, self._y, self._x, n, m)
        return blocks


def _li(cells: Complex, across: Complex, along: Complex, m: NDArray, n: NDArray) -> Complex:
    size, span = across.shape[1] // 2 + 1, along.shape[1]
    steps = np.arange(size)
    inverse = np.linalg.inv(((1 / cells) @ across)[..., steps[:, None] - steps + size - 1])
    table = (inverse.reshape(len(cells), len(along), -1).swapaxes(1, 2) @ along).reshape(len(cells), -1)
    m = m + size // 2
    return fill_toeplitz(table, m * size * span + n + span // 2, m * span - n)
