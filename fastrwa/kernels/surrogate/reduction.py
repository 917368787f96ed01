"""Making a tile: close every port but those near their thresholds, and interpolate what is left.

The closed matrix has a pole at each line. Times the determinant of the closure it is smooth, and so is that
determinant. No exact solve is used.
"""

import numpy as np

from fastrwa.kernels.backend.compile import kernel
from fastrwa.kernels.surrogate.closure import NO_SIDE, SIDE
from fastrwa.kernels.surrogate.interpolation import DEGREES, ENTRIES, STRIP, Terms, interpolate, measure, propose_terms
from fastrwa.kernels.surrogate.ports import ORDER
from fastrwa.kernels.surrogate.surroundings import Scene, is_lit, kz_squared, place
from fastrwa.kernels.surrogate.tile import Outputs, Tile, new_outputs, respond_at_all

# The rows of what `survey_ports` returns.
LOWEST, HIGHEST, LEAST_LOSS = range(3)
# The entries of the state that `grow` keeps: the terms that have values, and the end of those proposed.
TAKEN, PROPOSED = range(2)


@kernel
def survey_ports(scene: Scene, tile: Tile, x: np.ndarray) -> np.ndarray:
    """(3, ports): the range of Re kz² over the points x of a tile, and the least Im kz²."""
    points, ports, numbers = place(scene, tile.box, x, np.True_), tile.layout.ports, tile.layout.numbers
    found = np.empty((3, len(ports)))
    for port in range(len(ports)):
        lowest, highest, loss = np.inf, -np.inf, np.inf
        m, n = numbers[port, ORDER], numbers[port, ORDER + 1]
        for i in range(len(x)):
            square = kz_squared(scene.surroundings, points, i, ports[port, SIDE], m, n)
            lowest, highest, loss = min(lowest, square.real), max(highest, square.real), min(loss, square.imag)
        found[LOWEST, port], found[HIGHEST, port], found[LEAST_LOSS, port] = lowest, highest, loss
    return found


@kernel
def grow(
    scene: Scene,
    whole: Tile,
    taken: np.ndarray,
    basis: tuple[np.ndarray, np.ndarray],
    polynomial: tuple[Terms, np.ndarray, np.ndarray],
    state: np.ndarray,
    scales: np.ndarray,
    accuracy: float,
) -> bool:
    """Add terms to a tile in Newton's basis until those left out are below `accuracy`. Returns whether there was room.

    whole: the matrix with all ports, laid out so that its further columns are the tile's. taken: (3, the tile's WIDTH):
    the entry of the closed matrix that each is; its sector; and 1 for such an entry, -1 for a denominator, 0 for none.
    basis: the nodes, and `at_nodes`. polynomial: terms, coefficients and sizes. scales: what divides each sector, so
    that its denominator is about 1; they are set on the first call.
    """
    (nodes, at_nodes), (terms, table, sizes), width = basis, polynomial, taken.shape[1]
    while state[PROPOSED] < len(table):
        first, last = state[TAKEN], state[PROPOSED]
        if last > first:
            x = np.empty((last - first, terms.degrees.shape[1]))
            for i in range(last - first):
                for d in range(x.shape[1]):
                    x[i, d] = nodes[terms.degrees[first + i, d]]
            empty = new_outputs(taken[0], 0, 0, last - first)
            outputs = Outputs(empty[0], empty[1], empty[2], empty[3], empty[4], table[first:last], taken[0])
            respond_at_all(scene, whole, place(scene, whole.box, x, np.True_), 0, empty.entries, outputs)
            for i in range(last if first == 0 else 0):
                for s in range(2):
                    scales[s] = max(scales[s], abs(outputs.determinants[s, i]))
            for i in range(last - first):
                factors = outputs.determinants[0, i] * (1 / scales[0]), outputs.determinants[1, i] * (1 / scales[1])
                for j in range(width):
                    entry = table[first + i, j] if taken[2, j] > 0 else complex(-taken[2, j])
                    table[first + i, j] = entry * factors[taken[1, j]]
            interpolate(0, -(-width // STRIP), 0, terms, (first, last), at_nodes, table, False)
            measure(table, first, last, width, sizes[ENTRIES])
        state[TAKEN], state[PROPOSED] = last, propose_terms(terms, last, sizes, (accuracy, 1.0), DEGREES - 1, False)
        if state[PROPOSED] == last:
            return True
    return False


@kernel
def amplitudes_at(scene: Scene, tile: Tile, x: np.ndarray, added: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """(2 sides, 2 incident, orders, 2 outgoing, P) at the points x of a tile; zero where no wave comes from a side.

    added: as in `Request`. orders: as `Outputs.place`.
    """
    points, count = place(scene, tile.box, x, np.False_), 0
    for slot in orders:
        count = max(count, slot + 1)
    found = np.zeros((NO_SIDE, 2, count, 2, len(x)), np.complex128)
    for side in range(NO_SIDE):
        empty = new_outputs(orders, 0, 0, 0)
        respond_at_all(scene, tile, points, side, added, Outputs(empty[0], found[side], orders, *empty[3:]))
        for i in range(len(x)):
            for j in range(0 if is_lit(scene.surroundings, points, i, side) else 4 * count):
                found[side, j & 1, j >> 2, j >> 1 & 1, i] = 0.0
    return found


@kernel
def error_bound(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(P,): what the difference of two `amplitudes_at` can do to any efficiency, in any polarization."""
    bounds = np.zeros(first.shape[4])
    for i in range(len(bounds)):
        for side in range(NO_SIDE):
            total = 0.0
            for j in range(4 * first.shape[2]):
                gap = first[side, j & 1, j >> 2, j >> 1 & 1, i] - second[side, j & 1, j >> 2, j >> 1 & 1, i]
                total += gap.real * gap.real + gap.imag * gap.imag
            bounds[i] = max(bounds[i], 2.0 * np.sqrt(total) if total < np.inf else np.inf)
    return bounds
