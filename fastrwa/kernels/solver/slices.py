"""The accelerator of `fmm.layer`: the scattering matrix of a slice of a layer, and the fields inside it.

The layer kernels work on row vectors. Given the matrices that act on columns they solve the transposed problem,
whose scattering matrix for rows is the true one for columns.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel, step
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.products import FULL, multiply, transpose
from fastrwa.kernels.backend.scalars import magnitude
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
) -> int:
    """Fill r and t (points, n, n) for one slice. Returns how many make the layer, which is the same at every point.

    scale: (1 or points, n), the roots of the reference admittances. The rest is as for `solve_layer`.
    """
    size = r.shape[1]
    work, pivots = np.empty((SCRATCH_MATRICES + 4, size, size), np.complex128), np.empty(size, np.int32)
    scratch, faces = work[:SCRATCH_MATRICES], work[SCRATCH_MATRICES:]
    point, least, common = 0, np.int64(0), 1
    while point < len(half):
        block = _assemble_at(layers, point, scratch[0], scratch[1])
        level, slices, _, _ = solve_layer(
            scratch, block, half[point], index, symmetric, (least, np.int64(0)), pivots, faces
        )
        if slices >= 1 << MOST_DOUBLINGS:  # a point that has no finite solution must not spoil the others
            faces[E_EVEN, 0, 0] = np.nan
        elif slices > common:
            least, common = level, slices
            if point > 0:
                point = 0
                continue
        own = scale[min(point, len(scale) - 1)]
        _half_ratio(faces[E_EVEN], faces[U_EVEN], own, scratch[1:], pivots)
        _half_ratio(faces[E_ODD], faces[U_ODD], own, scratch[:4], pivots)
        even, odd = scratch[4], scratch[3]
        for i in range(size):
            for j in range(size):
                r[point, i, j], t[point, i, j] = even[i, j] + odd[i, j], even[i, j] - odd[i, j]
        point += 1
    return common


@step
def _taylor_terms(p: np.ndarray, q: np.ndarray, stride: complex, e: np.ndarray, h: np.ndarray) -> int:
    """Continue e and h (terms, rows, n) from their first terms, for de/dz = i·hP and dh/dz = i·eQ. Counts the terms.

    p: P's leading block; the rest of it is the identity.
    """
    block, first, earlier = len(p), 0.0, np.inf
    for count in range(MOST_TERMS):
        scale, latest = 1.0 + 0j, 0.0
        if count:
            multiply(1.0, h[count - 1][:, :block], p, 0.0, e[count][:, :block])
            multiply(1.0, e[count - 1], q, 0.0, h[count])
            scale = 1j * stride * (1.0 / count)
        for row in range(e.shape[1]):
            for j in range(e.shape[2]):
                of_e = scale * (h[count - 1, row, j] if count and j >= block else e[count, row, j])
                of_h = scale * h[count, row, j]
                e[count, row, j], h[count, row, j] = of_e, of_h
                latest += magnitude(of_e) + magnitude(of_h)
        first = first if count else latest
        if latest + earlier <= _NEGLIGIBLE * first:
            return count + 1
        earlier = latest
    return MOST_TERMS


@kernel
def follow_fields(
    layers: Layers, stride: np.ndarray, start: np.ndarray, adjoint: bool, powers: np.ndarray, out: np.ndarray
) -> None:
    """Fill out (2, batch, n, columns, nodes) with e and h inside a slice, from start (2, batch, n, columns) on a face.

    stride: (1 or batch,), a depth in units of 1/k0. powers: (nodes, MOST_TERMS), the weights of Taylor's terms over it.
    """
    size, columns, nodes = start.shape[2], start.shape[3], len(powers)
    matrices, block = np.empty((4, size, size), np.complex128), 0
    room = np.empty(2 * (MOST_TERMS + nodes) * min(columns, _MOST_ROWS) * size, np.complex128)
    for point in range(start.shape[1]):
        if point < len(stride):
            block = _assemble_at(layers, point, matrices[0], matrices[1])
            for part in range(0 if adjoint else 2):
                transpose(matrices[part], FULL, matrices[2 + part])
        p, q = matrices[0 if adjoint else 2][:block, :block], matrices[1 if adjoint else 3]
        for first in range(0, columns, _MOST_ROWS):
            rows = min(_MOST_ROWS, columns - first)
            terms = room[: 2 * (MOST_TERMS + nodes) * rows * size].reshape((2, MOST_TERMS + nodes, rows, size))
            for part in range(2):
                for row in range(rows):
                    for j in range(size):
                        terms[part, 0, row, j] = start[part, point, j, first + row]
            count = _taylor_terms(p, q, stride[min(point, len(stride) - 1)], terms[0], terms[1])
            for part in range(2):
                flat = terms[part].view(np.float64).reshape((MOST_TERMS + nodes, 2 * rows * size))
                multiply(1.0, powers[:, :count], flat[:count], 0.0, flat[MOST_TERMS:])
                for j in range(size):
                    for row in range(rows):
                        for node in range(nodes):
                            out[part, point, j, first + row, node] = terms[part, MOST_TERMS + node, row, j]
