"""The accelerator of `fmm.layer`: the scattering matrix of a slice of a layer, and the fields inside it.

The layer kernels work on row vectors. Given the matrices that act on columns they solve the transposed problem,
whose scattering matrix for rows is the true one for columns.
"""

import math
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel, step
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.products import FULL, copy_columns, multiply, transpose
from fastrwa.kernels.backend.simd import address, combine, overlap
from fastrwa.kernels.solver.layer import (
    E_EVEN,
    E_ODD,
    MOST_DOUBLINGS,
    SCRATCH_MATRICES,
    U_EVEN,
    U_ODD,
    assemble,
    solve_layer,
)

# `solve_layer` keeps h·√‖M‖ under 13, where the exponential series is exact to rounding after 65 terms.
MOST_TERMS = 80
# A term this far below the field on the face changes no digit that a gradient is promised to have.
_NEGLIGIBLE = 1e-11
# Fields that are followed through a slice at one time: enough for fast products, and few enough for the cache.
_MOST_ROWS = 16


class Layers(NamedTuple):
    """One layer at many points, as `assemble` takes it. An array with one row serves every point."""

    operators: np.ndarray  # (points, 5 or 10, N, N)
    lateral: np.ndarray  # (points, n)
    direction: np.ndarray  # (points, 2, n)
    p_count: int


@step
def _assemble_at(layers: Layers, point: int, p: np.ndarray, q: np.ndarray) -> int:
    operators, at = layers.operators[min(point, len(layers.operators) - 1)], min(point, len(layers.lateral) - 1)
    dx, dy = layers.direction[at, 0], layers.direction[at, 1]
    return assemble(operators, layers.lateral[at], dx, dy, layers.p_count, p, q)


@step
def _half_ratio(e: np.ndarray, u: np.ndarray, scale: np.ndarray, work: np.ndarray, pivots: np.ndarray) -> None:
    """Leave in work[3] half the outgoing reference waves over the incoming ones, of solutions with these faces."""
    incoming, outgoing, reciprocal = work[0], work[1], 1.0 / scale
    for i in range(len(e)):
        for j in range(len(e)):
            of_e = complex(scale[j] * e[i, j].real, scale[j] * e[i, j].imag)
            of_h = complex(-reciprocal[j] * u[i, j].imag, reciprocal[j] * u[i, j].real)
            incoming[i, j], outgoing[i, j] = of_e - of_h, of_e + of_h
    invert(incoming, work[2], pivots)
    multiply(0.5, incoming, outgoing, 0.0, work[3])


@kernel
def solve_slices(
    layers: Layers, half: np.ndarray, index: float, symmetric: bool, scale: np.ndarray, r: np.ndarray, t: np.ndarray
) -> tuple[int, int]:
    """Fill r and t (points, n, n) for one slice. Returns how many make the layer at all points, and the highest level.

    scale: (1 or points, n), the roots of the reference admittances. The rest is as for `solve_layer`.
    """
    size = r.shape[1]
    work, pivots = np.empty((SCRATCH_MATRICES + 4, size, size), np.complex128), np.empty(size, np.int32)
    scratch, faces = work[:SCRATCH_MATRICES], work[SCRATCH_MATRICES:]
    point, least, common, highest = 0, np.int64(0), 1, 0
    while point < len(half):
        block = _assemble_at(layers, point, scratch[0], scratch[1])
        level, slices, _, _ = solve_layer(
            scratch, block, half[point], (index, np.inf), symmetric, (least, np.int64(0)), pivots, faces
        )
        if slices >= 1 << MOST_DOUBLINGS:  # a point that has no finite solution must not spoil the others
            faces[E_EVEN, 0, 0] = np.nan
        elif slices > common:
            least, common = level, slices
            if point > 0:
                point = 0
                continue
        own, highest = scale[min(point, len(scale) - 1)], max(highest, level)
        _half_ratio(faces[E_EVEN], faces[U_EVEN], own, scratch[1:], pivots)
        _half_ratio(faces[E_ODD], faces[U_ODD], own, scratch[:4], pivots)
        even, odd = scratch[4], scratch[3]
        for i in range(size):
            for j in range(size):
                r[point, i, j], t[point, i, j] = even[i, j] + odd[i, j], even[i, j] - odd[i, j]
        point += 1
    return common, highest


@step
def _taylor_terms(p: np.ndarray, q: np.ndarray, stride: complex, e: np.ndarray, h: np.ndarray) -> int:
    """Continue e and h (terms, rows, n) from first terms of unit length, for de/dz = i·hP and dh/dz = i·eQ.

    p: P's leading block; the rest of it is the identity. Returns the number of terms.
    """
    block, area, earlier = len(p), e[0].size, 1.0
    for count in range(1, MOST_TERMS):
        multiply(1.0, h[count - 1][:, :block], p, 0.0, e[count][:, :block])
        copy_columns(h[count - 1], block, len(q) - block, e[count], block)
        multiply(1.0, e[count - 1], q, 0.0, h[count])
        latest = 0.0
        for term in (address(e[count]), address(h[count])):
            combine((term, area, (1j * stride * (1.0 / count),), (term,)))
            latest += overlap((term, term, area)).real
        if not latest + earlier > _NEGLIGIBLE**2:
            return count + 1
        earlier = latest
    return MOST_TERMS


@step
def _unit_start(field: np.ndarray, sign: float, first: np.ndarray) -> float:
    """Fill first (2, n) with e and sign·h of a field (2, n), scaled to unit length. Returns the length."""
    squares = 0.0
    for part in range(2):
        for j in range(field.shape[1]):
            squares += field[part, j].real ** 2 + field[part, j].imag ** 2
    scale = 1.0 / math.sqrt(squares) if squares > 0.0 else 0.0
    for j in range(field.shape[1]):
        first[0, j], first[1, j] = scale * field[0, j], sign * scale * field[1, j]
    return math.sqrt(squares)


@step
def _along_axes(e: np.ndarray, h: np.ndarray, weights: np.ndarray, out: np.ndarray, place: tuple) -> None:
    """Fill out[:, *place] with Ex, Ey and Dz, and if it has room with Hx, Hy and Bz, from e and h in full channels.

    weights: (2, 3, n), the x and y of each channel's direction and its |k + G|/k0, times the size of e and of h.
    """
    count, (point, column, node) = out.shape[-1], place
    e_p, e_s, h_p, h_s = address(e), address(e[count:]), address(h), address(h[count:])
    for axis in range(2):
        of_e, of_h = weights[0, axis], weights[1, 1 - axis]
        target = address(out[axis, point, column, node])
        combine((target, count, (address(of_e), address(of_e[count:])), (e_p, e_s)))
        if len(out) > 3:
            target = address(out[3 + axis, point, column, node])
            combine((target, count, (address(of_h), address(of_h[count:])), (h_p, h_s)))
    combine((address(out[2, point, column, node]), count, (address(weights[1, 2]),), (h_p,)))
    if len(out) > 3:
        combine((address(out[5, point, column, node]), count, (address(weights[0, 2, count:]),), (e_s,)))


@kernel
def follow_fields(
    layers: Layers, stride: np.ndarray, symmetric: bool, powers: np.ndarray, start: tuple, slope: np.ndarray, out: tuple
) -> None:
    """Follow a field and its adjoint from both faces of a slice inward. See `fmm.layer.Slice.follow`.

    stride: (1 or batch,), a depth in units of 1/k0. symmetric: P and Q are, so that both fields obey one equation.
    powers: (nodes, MOST_TERMS), the weights of Taylor's terms. start and out: an array for each of the two fields.
    """
    size, nodes, forward = start[0].shape[2], len(powers), start[0].shape[3]
    columns = forward + start[1].shape[3]
    matrices, block = np.empty((4, size, size), np.complex128), 0
    room = np.empty(2 * (MOST_TERMS + nodes) * min(columns, _MOST_ROWS) * size, np.complex128)
    lengths, weights = np.empty(_MOST_ROWS), np.empty((2, 3, size), np.complex128)
    for point in range(slope.shape[1]):
        if point < len(stride):
            block = _assemble_at(layers, point, matrices[0], matrices[1])
            if not symmetric:
                transpose(matrices[0][:block, :block], FULL, matrices[2][:block, :block])
                transpose(matrices[1], FULL, matrices[3])
        at, step_size, first = min(point, len(layers.lateral) - 1), stride[min(point, len(stride) - 1)], 0
        while first < columns:
            transposed = first < forward and not symmetric
            rows = min(_MOST_ROWS, (forward if transposed else columns) - first)
            terms = room[: 2 * (MOST_TERMS + nodes) * rows * size].reshape((2, MOST_TERMS + nodes, rows, size))
            for row in range(rows):
                which, column, sign = _column(first + row, forward, columns)
                lengths[row] = _unit_start(start[which][:, point, :, column], sign, terms[:, 0, row])
            p, q = matrices[2 * transposed][:block, :block], matrices[2 * transposed + 1]
            count = _taylor_terms(p, q, step_size, terms[0], terms[1])
            for part in range(2):
                flat = terms[part].view(np.float64).reshape((MOST_TERMS + nodes, 2 * rows * size))
                multiply(1.0, powers[:, :count], flat[:count], 0.0, flat[MOST_TERMS:])
            for row in range(rows):
                which, column, sign = _column(first + row, forward, columns)
                of_e, of_h = lengths[row], sign * lengths[row]
                for j in range(size):
                    x, y, lateral = layers.direction[at, 0, j], layers.direction[at, 1, j], layers.lateral[at, j]
                    weights[0, 0, j], weights[0, 1, j], weights[0, 2, j] = of_e * x, of_e * y, of_e * lateral
                    weights[1, 0, j], weights[1, 1, j], weights[1, 2, j] = of_h * x, -of_h * y, -of_h * lateral
                for node in range(nodes):
                    e, h = terms[0, MOST_TERMS + node, row], terms[1, MOST_TERMS + node, row]
                    _along_axes(e, h, weights, out[which], (point, column, node))
                for part in range(2 if which == 0 and sign > 0.0 else 0):
                    scale = of_e / (1j * step_size)
                    for j in range(size):
                        slope[part, point, j, column] = scale * terms[part, 1, row, j]
            first += rows


@step
def _column(index: int, forward: int, columns: int) -> tuple[int, int, float]:
    """Which field a column is of, its place there, and the sign of h: a lower face is an upper one in the mirror."""
    which, column, count = (0, index, forward) if index < forward else (1, index - forward, columns - forward)
    return which, column, 1.0 if 2 * column < count else -1.0
