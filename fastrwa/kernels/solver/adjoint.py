"""What the adjoint method needs beside the solver: batches of matrices, and the fields inside a thin slice.

The first axis runs over points. An argument with one entry on it serves every point.
"""

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.products import multiply
from fastrwa.kernels.backend.scalars import magnitude
from fastrwa.kernels.solver.layer import E_EVEN, E_ODD, U_EVEN, U_ODD, assemble, solve_layer

# `solve_layer` keeps h·√‖M‖ under 13, where the exponential series is exact to rounding after 65 terms.
_MOST_TERMS = 80
# A term this far below the field on the face changes no digit that a gradient is promised to have.
_NEGLIGIBLE = 1e-11
# Gauss's rule on half a slice. Products of two fields vary as exp(-26 z) or exp(15 iz) at most, which it gets to 1e-9.
_NODES, _WEIGHTS = (np.array(np.polynomial.legendre.leggauss(12)) + [[1], [0]]) / 2
_POWERS = np.sqrt(_WEIGHTS)[:, None] * _NODES[:, None] ** np.arange(_MOST_TERMS)
# Rows that are followed through a slice at one time: enough for fast products, and few enough for the cache.
_MOST_ROWS = 16


@kernel
def multiply_each(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out[i] = left[i] @ right[i]."""
    for i in range(out.shape[0]):
        multiply(1.0, left[min(i, left.shape[0] - 1)], right[min(i, right.shape[0] - 1)], 0.0, out[i])


@kernel
def invert_each(matrices: np.ndarray) -> None:
    """Invert (count, n, n) matrices in place."""
    size = matrices.shape[1]
    scratch, pivots = np.empty((size, size), np.complex128), np.empty(size, np.int32)
    for i in range(matrices.shape[0]):
        invert(matrices[i], scratch, pivots)


@kernel
def scatter_add(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """(count, size): the sums of values (count, M) by their index (M,). It is the transpose of indexing."""
    sums = np.zeros((values.shape[0], size), np.complex128)
    for i in range(values.shape[0]):
        for j in range(index.size):
            sums[i, index[j]] += values[i, j]
    return sums


@kernel
def assemble_each(
    operators: np.ndarray, lateral: np.ndarray, dx: np.ndarray, dy: np.ndarray, p: np.ndarray, q: np.ndarray
) -> None:
    """`assemble` at each point, for the p and the s wave of every harmonic."""
    for i in range(q.shape[0]):
        assemble(operators[min(i, operators.shape[0] - 1)], lateral[i], dx[i], dy[i], operators.shape[2], p[i], q[i])


@kernel
def _face_waves(e: np.ndarray, u: np.ndarray, scale: complex, incoming: np.ndarray, outgoing: np.ndarray) -> None:
    for i in range(e.shape[0]):
        for j in range(e.shape[1]):
            incoming[i, j], outgoing[i, j] = e[i, j] - scale * u[i, j], e[i, j] + scale * u[i, j]


@kernel
def solve_slices(
    p: np.ndarray,
    q: np.ndarray,
    block: int,
    half: np.ndarray,
    index: float,
    admittance: float,
    work: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill out (2, points, n, n) with the reflection and transmission of one slice of a layer.

    Returns how many equal slices make the layer, which is the same at every point. Waves have the given
    admittance. work: (SCRATCH_MATRICES + 4, n, n). The other arguments are those of `solve_layer`.
    """
    size = q.shape[1]
    scratch, faces, pivots = work[:-4], work[-4:], np.empty(size, np.int32)
    point, least, common = 0, 0, 1
    while point < q.shape[0]:
        for i in range(size):
            for j in range(size):
                scratch[0, i, j], scratch[1, i, j] = p[point, i, j], q[point, i, j]
        level, slices, _, _ = solve_layer(scratch, block, half[point], index, False, (least, 0), pivots, faces)
        if slices > common:
            least, common = level, slices
            if point > 0:
                point = 0
                continue
        for part, (of_e, of_u) in enumerate(((E_EVEN, U_EVEN), (E_ODD, U_ODD))):
            _face_waves(faces[of_e], faces[of_u], 1j / admittance, scratch[0], scratch[1])
            invert(scratch[0], scratch[2], pivots)
            multiply(0.5, scratch[0], scratch[1], 0.0, out[part, point])
        for i in range(size):
            for j in range(size):
                even, odd = out[0, point, i, j], out[1, point, i, j]
                out[0, point, i, j], out[1, point, i, j] = even + odd, even - odd
        point += 1
    return common


@kernel
def _size(terms: np.ndarray) -> float:
    values, total = terms.ravel(), 0.0
    for i in range(values.size):
        total += magnitude(values[i])
    return total


@kernel
def _fill_fields(p: np.ndarray, q: np.ndarray, step: complex, start: np.ndarray, room: np.ndarray) -> np.ndarray:
    """(2, nodes · rows, n): e and u at Gauss's nodes from a face to the depth `step`, times the roots of the weights.

    Follows de/dz = -uP, du/dz = eQ by the Taylor series. p: P's leading block. start: (2, rows, n), the face's fields.
    """
    rows, size, block = start.shape[1], start.shape[2], p.shape[1]
    terms = room[: 2 * _MOST_TERMS * rows * size].reshape((2, _MOST_TERMS, rows, size))
    e, u = terms[0], terms[1]
    for row in range(rows):
        for j in range(size):
            e[0, row, j], u[0, row, j] = start[0, row, j], start[1, row, j]
    small, count, earlier = _NEGLIGIBLE * (_size(e[0]) + _size(u[0])), 1, np.inf
    while count < _MOST_TERMS:
        new_e, new_u, old_u, scale = e[count], u[count], u[count - 1], step * (1.0 / count)
        multiply(1.0, old_u[:, :block], p, 0.0, new_e[:, :block])
        multiply(1.0, e[count - 1], q, 0.0, new_u)
        for row in range(rows):
            for j in range(size):
                new_e[row, j] = -scale * (new_e[row, j] if j < block else old_u[row, j])
                new_u[row, j] *= scale
        count, latest = count + 1, _size(new_e) + _size(new_u)
        if latest + earlier <= small:
            break
        earlier = latest
    powers, out = np.ascontiguousarray(_POWERS[:, :count]), np.empty((2, len(_NODES) * rows, size), np.complex128)
    for part in range(2):
        series = terms[part].view(np.float64).reshape((_MOST_TERMS, 2 * rows * size))
        multiply(1.0, powers, series[:count], 0.0, out[part].view(np.float64).reshape((len(_NODES), 2 * rows * size)))
    return out


@kernel
def _transposed(matrix: np.ndarray) -> np.ndarray:
    rows, columns = matrix.shape
    out = np.empty((columns, rows), np.complex128)
    for first in range(0, rows, 8):
        for j in range(columns):
            for i in range(first, min(first + 8, rows)):
                out[j, i] = matrix[i, j]
    return out


@kernel
def overlap_fields(
    p: np.ndarray, q: np.ndarray, half: np.ndarray, field: np.ndarray, adjoint: np.ndarray, out: np.ndarray
) -> None:
    """Fill out (batch, 2, n, n) with the derivatives with respect to Q and P: ∫ eᵀa dz and ∫ uᵀb dz, over `half`.

    field, adjoint: (batch, 2, rows, n), the pairs (e, u) and (a, b) on faces. Each is followed to the depth `half`.
    """
    rows, size = field.shape[2], field.shape[3]
    room = np.empty(2 * _MOST_TERMS * min(rows, _MOST_ROWS) * size, np.complex128)
    for point in range(field.shape[0]):
        at = min(point, q.shape[0] - 1)
        p_transposed, q_transposed = _transposed(p[at]), _transposed(q[at])
        for first in range(0, rows, _MOST_ROWS):
            some = slice(first, first + _MOST_ROWS)
            ahead = _fill_fields(p[at], q[at], half[at], field[point, :, some], room)
            behind = _fill_fields(p_transposed, q_transposed, half[at], adjoint[point, :, some], room)
            for part in range(2):
                multiply(1.0, _transposed(ahead[part]), behind[part], 1.0 if first else 0.0, out[point, part])


@kernel
def fill_by_blocks(
    lying: np.ndarray,
    curling: np.ndarray,
    lateral: np.ndarray,
    direction: np.ndarray,
    scale: np.ndarray,
    out: np.ndarray,
) -> None:
    """The transpose of `assemble`: out (5, batch, N, N) is for the blocks of ε or μ, each adjoint by field.

    lying: (batch, n, n), the overlap that holds the in-plane blocks. curling: (batch, N, N), that of the z component.
    direction: (points, N), x + iy of the p channels' fields. scale: (points,), a factor of everything.
    """
    count = lateral.shape[1]
    for point in range(lying.shape[0]):
        at, overlap = min(point, lateral.shape[0] - 1), lying[point]
        k, turn, factor = lateral[at], direction[at], scale[at]
        for g in range(count):
            cos, sin = factor * turn[g].real, factor * turn[g].imag
            for h in range(count):
                x, y = turn[h].real, turn[h].imag
                p_x, s_x = (
                    x * overlap[h, g] - y * overlap[count + h, g],
                    x * overlap[h, count + g] - y * overlap[count + h, count + g],
                )
                p_y, s_y = (
                    y * overlap[h, g] + x * overlap[count + h, g],
                    y * overlap[h, count + g] + x * overlap[count + h, count + g],
                )
                out[0, point, g, h], out[1, point, g, h] = cos * p_x - sin * s_x, cos * p_y - sin * s_y
                out[2, point, g, h], out[3, point, g, h] = sin * p_x + cos * s_x, sin * p_y + cos * s_y
                out[4, point, g, h] = -factor * k[g] * k[h] * curling[point, h, g]
