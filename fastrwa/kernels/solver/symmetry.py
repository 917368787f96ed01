"""The loops of `exact.symmetry` and `exact.sectors`, which in NumPy would cost a new structure more than its solve.

A tensor is (5, N, N): the blocks xx, xy, yx and yy between harmonics, and the inverse of zz.
An image (N,) is a permutation of the harmonics. Images are unsigned, so that Numba need not test for negative indices.
"""

import cmath
import math

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.backend.scalars import magnitude, narrow, scaled, squared

# Matrices that agree to this, relative to their largest entry, differ by rounding alone.
ROUNDING = 1e-13
# Directions and reciprocal vectors that agree to this, relatively, are the same.
SAME_VECTOR = 4e-15
# Only a coefficient this large, relative to the largest, has a phase good enough to place a centre.
_SIGNIFICANT = 1e-3
# Two vectors at a smaller angle than this are parallel.
_LEAST_SINE = 1e-6
# Each phase fixes a centre up to whole turns. Those of the shortest vectors need no more than these.
_TURNS = (0, 1, -1, 2)


@kernel
def axes_along(k: np.ndarray, axes: np.ndarray) -> int:
    """Bit i is set if all k (P, 2) lie along axes[i]; and the next one, if they are all zero."""
    bits = (2 << len(axes)) - 1
    for point in range(len(k)):
        x, y = k[point, 0], k[point, 1]
        for i in range(len(axes)):
            if not abs(y * axes[i, 0] - x * axes[i, 1]) <= SAME_VECTOR * (abs(x) + abs(y)):
                bits &= ~(1 << i)
        if x != 0.0 or y != 0.0:
            bits &= ~(1 << len(axes))
        if bits == 0:
            break
    return bits


@kernel
def mirror_image(vectors: np.ndarray, x: float, y: float) -> np.ndarray:
    """Each harmonic's image in the line along (x, y). It is empty if any is missing."""
    count, scale = len(vectors), 1.0
    image = np.empty(count, np.uint64)
    for i in range(count):
        scale = max(scale, abs(vectors[i, 0]) + abs(vectors[i, 1]))
    for i in range(count):
        across = 2.0 * (vectors[i, 1] * x - vectors[i, 0] * y)
        gx, gy, j = vectors[i, 0] + across * y, vectors[i, 1] - across * x, 0
        while j < count and max(abs(vectors[j, 0] - gx), abs(vectors[j, 1] - gy)) > SAME_VECTOR * scale:
            j += 1
        if j == count:
            return image[:0]
        image[i] = j
    return image


@kernel
def are_invariant(tensors: np.ndarray, image: np.ndarray) -> bool:
    """Whether tensors (F, 5, N, N) keep their form in a mirror, or with an empty image, equal their transposes."""
    count = np.uint64(tensors.shape[2])
    for tensor in tensors:
        plane = normal = 0.0  # the inverse of zz has a scale of its own
        for i in range(count):
            plane = max(plane, magnitude(tensor[0, i, i]), magnitude(tensor[3, i, i]), magnitude(tensor[0, 0, i]))
            normal = max(normal, magnitude(tensor[4, i, i]), magnitude(tensor[4, 0, i]))
        for b in range(5):
            block, bound, is_mixed = tensor[b], (ROUNDING * (normal if b == 4 else plane)) ** 2, 1 <= b <= 2
            transposed, sign = tensor[3 - b if is_mixed else b], -1.0 if is_mixed else 1.0
            for i in range(count):
                if not len(image):
                    for j in range(i + np.uint64(1)):
                        if not squared(block[i, j] - transposed[j, i]) <= bound:
                            return False
                elif image[i] >= i:
                    row, other = block[i], block[image[i]]
                    for j in range(count):
                        if not squared(row[j] - scaled(sign, other[image[j]])) <= bound:
                            return False
    return True


@kernel
def possible_origins(series: np.ndarray, vectors: np.ndarray, image: np.ndarray) -> np.ndarray:
    """(count, 2): points about which a Fourier series (N,) is invariant under the operation with this image."""
    count, largest, varying = len(series), 0.0, 0.0
    for i in range(count):
        largest = max(largest, abs(series[i]))
        varying = max(varying, abs(series[i]) if image[i] != i else 0.0)
    # Each harmonic that moves gives one equation, move·origin = phase. Two are taken, from the shortest vectors.
    moves, found = np.zeros((2, 3)), 0
    for row in range(2):
        shortest = np.inf
        for i in range(count):
            x, y = vectors[i, 0] - vectors[image[i], 0], vectors[i, 1] - vectors[image[i], 1]
            is_new = row == 0 or abs(moves[0, 0] * y - moves[0, 1] * x) > _LEAST_SINE * (x * x + y * y)
            length = math.hypot(vectors[i, 0], vectors[i, 1])
            if image[i] != i and abs(series[i]) > _SIGNIFICANT * varying and is_new and length < shortest:
                moves[row, 0], moves[row, 1], shortest, found = x, y, length, row + 1
                moves[row, 2] = cmath.phase(series[image[i]] * series[i].conjugate())
    if found == 1:  # the origin may then move freely along the perpendicular
        moves[1, 0], moves[1, 1] = -moves[0, 1], moves[0, 0]
    origins, kept = np.empty((len(_TURNS) ** 2, 2)), 0
    area = moves[0, 0] * moves[1, 1] - moves[0, 1] * moves[1, 0]
    for choice in range(len(_TURNS) ** found if found else 0):
        first = moves[0, 2] + 2 * math.pi * _TURNS[choice % len(_TURNS)]
        second = moves[1, 2] + 2 * math.pi * _TURNS[choice // len(_TURNS)]
        x, y = (first * moves[1, 1] - second * moves[0, 1]) / area, (second * moves[0, 0] - first * moves[1, 0]) / area
        origins[kept, 0], origins[kept, 1], fits = x, y, True
        for i in range(count):
            angle = (vectors[i, 0] - vectors[image[i], 0]) * x + (vectors[i, 1] - vectors[image[i], 1]) * y
            moved = series[i] * complex(math.cos(angle), math.sin(angle))
            fits = abs(moved - series[image[i]]) <= 10 * ROUNDING * largest
            if not fits:
                break
        kept += fits
    return origins[:kept]


@kernel
def project(
    tensors: np.ndarray,
    blocks: np.ndarray,
    images: np.ndarray,
    weights: np.ndarray,
    first: int,
    out: np.ndarray,
    contrast: np.ndarray,
) -> None:
    """Fill out[:, first:][:, :5] with the transposed tensors (F, 5, N, N) between a sector's n orbits.

    blocks: (5, 4), for each its source, its sign, and the components that its rows and columns stand for.
    images: (group, n), each orbit's members. weights: (4 components, 1 + group, n), of the rows and of each member.
    contrast: (F,), is multiplied by the largest entry in the plane and by the largest of the last block.
    """
    group, size = len(images), np.uint64(images.shape[1])
    for f in range(len(tensors)):
        plane = normal = 0.0
        for b in range(5):
            source, left, right = tensors[f, blocks[b, 0]], weights[blocks[b, 2], 0], weights[blocks[b, 3], 1:]
            target, leaders, largest = out[f, first + b], images[0], 0.0
            for j in range(size):
                one, two, sign = source[leaders[j]], source[images[min(1, group - 1), j]], blocks[b, 1]
                of_one, of_two = sign * right[0, j], sign * right[1, j] if group > 1 else 0.0
                for i in range(size):
                    at = leaders[i]
                    value = scaled(of_one, narrow(one[at], out)) + scaled(of_two, narrow(two[at], out))
                    for member in range(2, group):
                        value += scaled(sign * right[member, j], narrow(source[images[member, j], at], out))
                    target[i, j] = value = scaled(left[i], value)
                    largest = squared(value) if squared(value) > largest else largest
            plane, normal = (plane, largest) if b == 4 else (max(plane, largest), normal)
        contrast[f] *= math.sqrt(plane * normal)
