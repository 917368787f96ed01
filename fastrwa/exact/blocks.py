"""The Redheffer route: each layer becomes a scattering matrix, and these are combined in pairs.

It takes the points that the chain of boundary conditions cannot: long repeats, and thick layers with
many propagating modes.
"""

import time
from typing import NamedTuple

import numpy as np

from fastrwa.exact.layout import Group, Item, Layout, Patterned, power
from fastrwa.kernels.solver import stack
from fastrwa.kernels.solver.cladding import ADMITTANCE, V_E, V_U, to_true_amplitudes
from fastrwa.kernels.solver.layer import SCRATCH_MATRICES, assemble, solve_layer
from fastrwa.kernels.solver.redheffer import R_BOTTOM, R_TOP, T_DOWN, T_UP, block_from_faces, star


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


def _log_det(matrix: np.ndarray) -> complex:
    sign, size = np.linalg.slogdet(matrix)
    return size + 1j * np.angle(sign)


def close(core: Block, ends: np.ndarray, ports: np.ndarray, matrix: np.ndarray) -> complex:
    """Put a block between its claddings and fill matrix (ports, inputs). Returns log det."""
    m = core.matrices
    scattering = np.block([[m[R_TOP], m[T_DOWN]], [m[T_UP], m[R_BOTTOM]]])
    size, identity = m.shape[1], np.eye(len(scattering))
    e, u = identity + scattering, np.repeat([-1j, 1j], size) * (identity - scattering)
    v_e, v_u = ends[..., V_E].ravel(), ends[..., V_U].ravel()
    conditions, rows = (v_e * u - v_u * e).T, ports[:, 0] * size + ports[:, 1]
    weights = np.linalg.solve(conditions, identity[:, rows[: matrix.shape[1]]])
    matrix[...] = (v_e[rows].conj() * e[:, rows] + v_u[rows].conj() * u[:, rows]).T @ weights
    to_true_amplitudes(ends, ports, matrix)
    return core.logarithm + _log_det(conditions)


class RedhefferRoute:
    """Solves points of one sector, with the arguments of `kernels.stack.solve_points`."""

    def __init__(
        self,
        layout: Layout,
        program: stack.Program,
        basis: stack.Basis,
        media: stack.Media,
    ) -> None:
        self._layout, self._program, self._basis = layout, program, basis
        self._media = media
        self._state = stack.new_state(len(basis.vectors), len(layout.uniform), len(program.products))
        self._unswept: dict[tuple[Item, ...], Block] = {}
        self._where: tuple = ()

    def solve(self, point: int, points: stack.Points, results: stack.Results) -> None:
        started = time.perf_counter_ns()
        self._point, self._points, self._results = point, points, results
        where = (points.k0[point], *points.k[point])
        if where != self._where:
            self._unswept, self._where = {}, where
        ports, ends, layers = self._basis.ports, self._state[4], results.meter[0, 1]
        logarithm = stack.prepare_point(point, points, self._basis, self._media.uniform, self._program, self._state)
        try:
            with np.errstate(all="ignore"):
                logarithm += close(self._run(self._layout.core), ends, ports, results.matrix[point])
        except np.linalg.LinAlgError:
            results.matrix[point] = logarithm = np.nan
        results.log_det[point] = logarithm
        results.admittance[point] = ends[ports[:, 0], ports[:, 1], ADMITTANCE]
        results.meter[0, 2] += time.perf_counter_ns() - started - (results.meter[0, 1] - layers)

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
        self._results.meter[1, 2] += (16 / 3 if mirrored else 28 / 3) * upper.matrices.shape[1] ** 3
        return combine(upper, lower, mirrored)

    def _item(self, item: Item) -> Block:
        if isinstance(item, Group):
            return power(self._run(item.items), item.times, self._combine)
        if not isinstance(item, Patterned):
            return uniform_block(self._state[3][self._layout.transfer(item)])
        started = time.perf_counter_ns()
        block, slices = self._slice(item.layer)
        self._results.meter[0, 1] += time.perf_counter_ns() - started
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
            scratch, dense, half, media.index_bound[row], media.symmetric[row], limits, np.empty(size, np.int32), faces
        )
        self._results.meter[1, 1] += (products + 4) * size**3
        return _block_of(faces, 0j), slices
