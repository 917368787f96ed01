"""What the adjoint method needs beside the solver: batches of matrices, and the fields inside a thin slice.

The first axis runs over points. An argument with one entry on it serves every point.
"""

import numpy as np

from fastrwa.kernels.blas import invert, magnitude, multiply
from fastrwa.kernels.compile import kernel
from fastrwa.kernels.layer import E_EVEN, E_ODD, U_EVEN, U_ODD, assemble, solve_layer

# `solve_layer` keeps h·√‖M‖ under 8, where the exponential series is exact to rounding after 45 terms.
_MOST_TERMS = 64
# A term this far below the field on the face changes no digit that a gradient is promised to have.
_NEGLIGIBLE = 1e-12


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
def fill_fields(
    p: np.ndarray, q: np.ndarray, step: np.ndarray, nodes: np.ndarray, start: np.ndarray, out: np.ndarray
) -> None:
    """Follow de/dz = -uP, du/dz = eQ from a face to the depths step · nodes, by the Taylor series.

    p: P's leading block. start: (points, 2, rows, n), e and u on the face. out: (points, nodes, 2, rows, n).
    """
    rows, size, block = start.shape[2], start.shape[3], p.shape[1]
    terms = np.empty((_MOST_TERMS, 2, rows, size), np.complex128)
    powers = np.ones((nodes.size, _MOST_TERMS), np.complex128)
    for order in range(1, _MOST_TERMS):
        for node in range(nodes.size):
            powers[node, order] = powers[node, order - 1] * nodes[node]
    for point in range(start.shape[0]):
        at = min(point, q.shape[0] - 1)
        first, source = terms[0].ravel(), start[point].ravel()
        for i in range(first.size):
            first[i] = source[i]
        small, count, earlier = _NEGLIGIBLE * _size(terms[0]), 1, np.inf
        while count < _MOST_TERMS:
            old, new, scale = terms[count - 1], terms[count], step[at] * (1.0 / count)
            multiply(1.0, old[1, :, :block], p[at], 0.0, new[0, :, :block])
            multiply(1.0, old[0], q[at], 0.0, new[1])
            for row in range(rows):
                for j in range(size):
                    new[0, row, j] = -scale * (new[0, row, j] if j < block else old[1, row, j])
                    new[1, row, j] *= scale
            count, latest = count + 1, _size(new)
            if latest + earlier <= small:
                break
            earlier = latest
        series = terms.reshape((_MOST_TERMS, 2 * rows * size))
        multiply(1.0, powers[:, :count], series[:count], 0.0, out[point].reshape((nodes.size, 2 * rows * size)))
