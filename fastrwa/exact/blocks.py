"""The Redheffer route: each layer becomes a scattering matrix, and these are combined in pairs.

It takes the points that the chain of boundary conditions cannot: long repeats, slants, and thick layers with
many propagating modes.
"""

import time
from typing import NamedTuple

import numpy as np

from fastrwa.exact.layout import Group, Item, Layout, Patterned, power
from fastrwa.exact.shifts import NO_SHIFT, Shift
from fastrwa.exact.symmetry import rotated
from fastrwa.kernels.solver import stack
from fastrwa.kernels.solver.cladding import ADMITTANCE
from fastrwa.kernels.solver.layer import SCRATCH_MATRICES, assemble, solve_layer
from fastrwa.kernels.solver.redheffer import block_from_faces, close, shifted, star


class Block(NamedTuple):
    """As in kernels.redheffer."""

    matrices: np.ndarray
    logarithm: complex


def combine(upper: Block, lower: Block, mirrored: bool = False) -> Block:
    both = np.empty_like(upper.matrices)
    added = star(upper.matrices, lower.matrices, mirrored, both)
    return Block(both, upper.logarithm + lower.logarithm + added)


def uniform_block(transfer: np.ndarray) -> Block:
    """The block of a transfer (n, 5) from kernels.uniform."""
    a, b, c, d, exponent = transfer.T
    up = (a + d + 1j * (b - c)) / 2
    through = np.exp(-exponent)
    diagonals = np.array([(d - a + 1j * (b + c)) / 2, through, through, (a - d + 1j * (b + c)) / 2]) / up
    return Block(diagonals[:, :, None] * np.eye(len(up)), (exponent + np.log(up)).sum())


def _block_of(faces: np.ndarray, logarithm: complex) -> Block:
    matrices = np.empty_like(faces)
    added = block_from_faces(faces, matrices)
    return Block(matrices, logarithm + added)


class RedhefferRoute:
    """Solves points of one sector, with the arguments of `kernels.stack.solve_points`. axis: the x of its frame."""

    def __init__(
        self,
        layout: Layout,
        program: stack.Program,
        basis: stack.Basis,
        media: stack.Media,
        axis: tuple[float, float],
    ) -> None:
        self._layout, self._program, self._basis = layout, program, basis
        self._media, self._axis = media, axis
        self._phases: dict[Shift, np.ndarray] = {}
        self._layers: dict[int, Block] = {}  # of this point, those that shifted ones take
        self._state = stack.new_state(len(basis.vectors), len(layout.uniform), len(program.products))
        self._unswept: dict[tuple[Item, ...], Block] = {}
        self._where: tuple = ()

    def solve(self, point: int, points: stack.Points, results: stack.Results) -> None:
        started = time.perf_counter_ns()
        self._point, self._points, self._results, self._layers = point, points, results, {}
        self._meter, where = results.meter[0], (points.k0[point], *points.k[point], points.variant[point])
        if where != self._where:
            self._unswept, self._where = {}, where
        ports, ends, layers = self._basis.ports, self._state[4], self._meter[0, 1]
        logarithm = stack.prepare_point(point, points, self._basis, self._media.uniform, self._program, self._state)
        with np.errstate(all="ignore"):
            core = self._run(self._layout.core)
        results.log_det[point] = logarithm + core.logarithm + close(core.matrices, ends, ports, results.matrix[point])
        results.admittance[point] = ends[ports[:, 0], ports[:, 1], ADMITTANCE]
        self._meter[0, 2] += time.perf_counter_ns() - started - (self._meter[0, 1] - layers)

    def _run(self, items: tuple[Item, ...]) -> Block:
        """The block of consecutive items. Those before and after a swept one are kept for the next point."""
        swept = [i for i, item in enumerate(items) if self._layout.is_swept(item)]
        if swept:
            i = swept[0]
            block = combine(self._run(items[:i]), self._item(items[i])) if i else self._item(items[i])
            return combine(block, self._run(items[i + 1 :])) if items[i + 1 :] else block
        if items not in self._unswept:
            again = {item: self._item(item) for item in set(items) if items.count(item) > 1}
            blocks = (again[item] if item in again else self._item(item) for item in items)
            block = next(blocks)
            for following in blocks:
                block = self._combine(block, following)
            self._unswept[items] = block
        return self._unswept[items]

    def _combine(self, upper: Block, lower: Block, mirrored: bool = False) -> Block:
        self._meter[1, 2] += (16 / 3 if mirrored else 28 / 3) * upper.matrices.shape[1] ** 3
        return combine(upper, lower, mirrored)

    def _item(self, item: Item) -> Block:
        if isinstance(item, Group):
            return self._group(item)
        if not isinstance(item, Patterned):
            return uniform_block(self._state[3][self._layout.outline.transfer(item)])
        block = self._layers.get(item.layer) or self._layer(item.layer)
        if item.layer in self._layout.shifted:
            self._layers[item.layer] = block
        return self._shifted(block, item.shift)

    def _group(self, group: Group) -> Block:
        """By doubling. The lower of two parts starts as many steps along as the upper has copies."""

        def joined(upper: tuple[Block, int], lower: tuple[Block, int]) -> tuple[Block, int]:
            moved = self._shifted(lower[0], (upper[1] * group.step[0], upper[1] * group.step[1]))
            return self._combine(upper[0], moved), upper[1] + lower[1]

        return power((self._run(group.items), 1), group.times, joined)[0]

    def _shifted(self, block: Block, shift: Shift) -> Block:
        if shift == NO_SHIFT:
            return block
        if shift not in self._phases:
            self._phases[shift] = stack.shift_phases(self._basis.vectors, rotated(np.array([shift]), self._axis))[0]
        return Block(shifted(block.matrices, self._phases[shift]), block.logarithm)

    def _layer(self, layer: int) -> Block:
        started = time.perf_counter_ns()
        block, slices = self._slice(layer)
        self._meter[0, 1] += time.perf_counter_ns() - started
        return power(block, slices, lambda upper, lower: self._combine(upper, lower, True))

    def _slice(self, layer: int) -> tuple[Block, int]:
        points, point, media = self._points, self._point, self._media
        (_, dx, dy), lateral = self._state[:2]
        size, row = len(lateral), media.rows[points.variant[point], layer]
        half = 0.5 * points.k0[point] * points.thickness[min(point, len(points.thickness) - 1), layer]
        scratch = np.empty((SCRATCH_MATRICES, size, size), dtype=complex)
        scratch[0] = np.eye(size)
        operators = media.operators[row].astype(complex, copy=False)
        dense = assemble(operators, lateral, dx, dy, self._basis.p_count, scratch[0], scratch[1])
        faces, limits = np.empty((4, size, size), dtype=complex), (int(self._program.least_levels[layer]), 0)
        self._results.levels[point, layer], slices, _, products = solve_layer(
            scratch,
            dense,
            half,
            tuple(media.bounds[row]),
            media.symmetric[row],
            limits,
            np.empty(size, np.int32),
            faces,
        )
        self._meter[1, 1] += (products + 4) * size**3
        return _block_of(faces, 0j), slices
