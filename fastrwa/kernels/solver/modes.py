"""The modes of a thick layer, followed from point to point along a sweep.

An eigendecomposition costs a hundred matrix products, and a thick layer's doublings twenty. But along
a sweep the modes of the last few points foretell the next ones, and perturbation theory makes them
exact for about six. Each point's own residual decides whether they are used, so nothing is interpolated.

P, Q, M and the faces are as in kernels.layer. The modes are the rows of V, with V·M = diag(λ)·V.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import routine, step
from fastrwa.kernels.backend.elimination import invert
from fastrwa.kernels.backend.lapack import eigenvectors
from fastrwa.kernels.backend.products import copy_columns, multiply
from fastrwa.kernels.backend.scalars import narrow, scaled, squared
from fastrwa.kernels.backend.simd import address, combine, exceeds, moved, overlap
from fastrwa.kernels.solver.layer import E_EVEN, E_ODD, U_EVEN, U_ODD, times_p
from fastrwa.kernels.solver.uniform import cosine_and_sine

# So many earlier points foretell the next; `_foretell` writes their sum out.
_MEMORY = 5
_MOST_STEPS = 4
# Once an iteration gains less than this factor, a new step from the improved modes is quicker.
_SLOWEST = 0.1
# What a step may leave of the residual, relative to the largest λ: as much as LAPACK's rounding does.
_RESIDUAL = 1e-15
# A coupling this small, relative to the largest λ, is rounding. Between degenerate modes it is left alone.
_NOISE = 2e-16
# Modes are refused if an entry of 1/V is above this, as near an exceptional point, or if a mode's u is
# below its e by this factor, as near a cutoff. Either would cost that factor in accuracy.
_MOST_LOSS = 100.0
# A mode that decays by this exponent across half the layer brings less than a rounding error across all of it.
_CONFINED = 19.0
# Costs in matrix products: of a step, of the faces, and how much following may lose before it is given up.
_STEP_COST, _FACES_COST, _MOST_DEBT = 5.5, 1.5, 50.0


class Trail(NamedTuple):
    """What is remembered of each of L layers."""

    modes: np.ndarray  # (L, _MEMORY, n, n), a ring
    positions: np.ndarray  # (L, _MEMORY), along the sweep
    values: np.ndarray  # (L, n), the latest λ
    known: np.ndarray  # (L,), how many points the ring has taken
    run_end: np.ndarray  # (L,), where the run of those points ends
    rival_cost: np.ndarray  # (L,), of the layer by polynomials; zero until it is known
    debt: np.ndarray  # (L,), what following has lately cost beyond that
    caution: np.ndarray  # (L,), how many times over a new start must promise to pay


@step
def new_trail(layers: int, size: int, like: np.ndarray) -> Trail:
    counts, costs = np.zeros((2, layers), np.int64), np.zeros((3, layers))
    for layer in range(layers):
        costs[2, layer] = 2.0
    modes, values = np.empty((layers, _MEMORY, size, size), like.dtype), np.empty((layers, size), like.dtype)
    return Trail(modes, np.zeros((layers, _MEMORY)), values, counts[0], counts[1], costs[0], costs[1], costs[2])


@step
def _foretell(ring: np.ndarray, positions: np.ndarray, known: int, position: float, out: np.ndarray) -> None:
    """Lagrange's extrapolation of each mode, once its earlier forms are scaled alike. Rows are about unit."""
    size, count, latest = len(out), min(known, _MEMORY), (known - 1) % _MEMORY
    lagrange, weights = np.zeros(_MEMORY), np.zeros(_MEMORY, out.dtype)
    for k in range(count):
        lagrange[k] = 1.0
        for other in range(count):
            if other != k:
                lagrange[k] *= (position - positions[other]) / (positions[k] - positions[other])
    for i in range(size):
        first = moved(address(ring), i * size)
        newest = moved(first, latest * out.size)
        length = np.sqrt(overlap((newest, newest, size)).real)
        for k in range(count):
            shared = overlap((newest, moved(first, k * out.size), size))
            weights[k] = scaled(lagrange[k] * length / squared(shared), shared)
        row, w = moved(address(out), i * size), address(weights)
        # While the ring fills, known entries stand in for the missing ones, with no weight.
        a, b = moved(first, (1 % count) * out.size), moved(first, (2 % count) * out.size)
        c, d = moved(first, (3 % count) * out.size), moved(first, (4 % count) * out.size)
        combine((row, size, (w[0], w[1], w[2], w[3], w[4]), (first, a, b, c, d)))


@step
def _couple(m: np.ndarray, work: np.ndarray, pivots: np.ndarray, values: np.ndarray) -> bool:
    """Write V·M/V = diag(values) + E for the modes V in work[0], with E in work[1]. Returns whether V is sound."""
    guess, coupling, inverse, residual, size = work[0], work[1], work[2], work[3], len(m)
    multiply(1.0, guess, m, 0.0, residual)
    for i in range(size):
        mode, row = moved(address(guess), i * size), moved(address(residual), i * size)
        values[i] = scaled(1.0 / overlap((mode, mode, size)).real, overlap((row, mode, size)))
        combine((row, size, (1.0, -values[i]), (row, mode)))
    copy_columns(guess, 0, size, inverse, 0)
    invert(inverse, coupling, pivots)
    multiply(1.0, residual, inverse, 0.0, coupling)
    for i in range(size):
        values[i], coupling[i, i] = values[i] + coupling[i, i], 0.0
    return not exceeds((address(inverse), inverse.size, _MOST_LOSS))


@step
def _divide_by_gaps(pull: np.ndarray, values: np.ndarray, noise: float, mixing: np.ndarray) -> None:
    """mixing[i, j] = pull[i, j] / (values[i] + pull[i, i] - values[j]), with a unit diagonal."""
    size, others = len(pull), address(values)
    for i in range(size):
        row, out, value = moved(address(pull), i * size), moved(address(mixing), i * size), values[i] + pull[i, i]
        for j in range(size):
            gap, strength = value - others[j], squared(row[j])
            is_noise = (strength <= noise) & (squared(gap) * _NOISE <= strength)
            out[j] = scaled(0.0 if is_noise else 1.0 / squared(gap), row[j] * gap.conjugate())
        out[i] = 1.0


@step
def _uncouple(work: np.ndarray, values: np.ndarray, spare: np.ndarray) -> tuple[float, int]:
    """Iterate for the modes X of diag(values) + E, with E in work[1] and X in work[2]. Updates `values`.

    Returns a bound on the relative residual, and the number of products.
    """
    coupling, mixing, size, area = work[1], work[2], len(values), spare.size
    pull, largest, change, products = coupling, 0.0, 1.0, 0
    for i in range(size):
        largest = max(largest, squared(values[i]))
    strength = overlap((address(coupling), address(coupling), area)).real / largest
    before, after = address(spare), address(mixing)
    combine((before, area, (), ()))
    for i in range(size):
        spare[i, i] = 1.0
    while True:
        _divide_by_gaps(pull, values, _NOISE**2 * largest, mixing)
        combine((before, area, (1.0, -1.0), (after, before)))
        last, change = change, overlap((before, before, area)).real
        residual = np.sqrt(change * strength) if change < 1.0 else np.inf
        if not residual > _RESIDUAL or not change < _SLOWEST**2 * last:
            break
        pull, products = work[3], products + 1
        combine((before, area, (1.0,), (after,)))
        multiply(1.0, mixing, coupling, 0.0, pull)
    for i in range(size):
        values[i] += pull[i, i]
    return residual, products


@step
def _fill_faces(
    modes: np.ndarray, values: np.ndarray, us: np.ndarray, block: int, half: complex, faces: np.ndarray
) -> bool:
    """us: V·Q, unless P is the identity. Returns whether the odd solutions are sound, which a cutoff undoes.

    Modes that do not cross the layer come first, with the same even and odd fields, for `chain.finish` to see.
    """
    size, sound, front, back = len(modes), True, 0, len(modes)
    for i in range(size):
        pair = cosine_and_sine(complex(values[i]), half)
        cosine, sine, is_confined = narrow(pair[0], faces), narrow(pair[1], faces), pair[2] > _CONFINED
        front, back = (front + 1, back) if is_confined else (front, back - 1)
        e, out = moved(address(modes), i * size), moved(address(faces), (front - 1 if is_confined else back) * size)
        if block:
            u, u_even, e_odd = moved(address(us), i * size), sine, -sine * values[i]
            sound &= overlap((u, u, size)).real * _MOST_LOSS**2 >= 1.0
        else:
            u, u_even, e_odd = e, sine * values[i], -sine
        e_odd, u_odd = (cosine, u_even) if is_confined else (e_odd, cosine)
        for part, weight, row in ((E_EVEN, cosine, e), (U_EVEN, u_even, u), (E_ODD, e_odd, e), (U_ODD, u_odd, u)):
            combine((moved(out, part * modes.size), size, (weight,), (row,)))
    return sound


@routine
def follow_layer(
    scratch: np.ndarray,
    block: int,
    half: complex,
    where: tuple[float, int, int, bool],
    trail: Trail,
    layer: int,
    pivots: np.ndarray,
    faces: np.ndarray,
) -> tuple[bool, float]:
    """Fill `faces` from the layer's modes, where that is both cheaper and exact. Arguments as in `solve_layer`.

    where: the position along the sweep, the point, the end of its run, and whether only thicknesses vary in it.
    Returns whether the faces were filled, and the work done in matrix products. P and Q are kept.
    """
    position, point, run_end, is_still = where
    size, m, guess, work = faces.shape[1], scratch[2], scratch[3], scratch[3:7]
    ring, positions, values = trail.modes[layer], trail.positions[layer], trail.values[layer]
    known, rival = trail.known[layer] if trail.run_end[layer] == run_end else 0, trail.rival_cost[layer]
    saving = (rival - _FACES_COST - (0.0 if is_still else _STEP_COST)) * (run_end - point)
    if known == 0 and saving < trail.caution[layer] * (40.0 + 4000.0 / size):  # the cost of LAPACK's start
        return False, 0.0
    cost, residual = _FACES_COST, 0.0
    if known == 0 or position != positions[(known - 1) % _MEMORY]:
        times_p(scratch[1], scratch[0], block, m)
        if known:
            _foretell(ring, positions, known, position, guess)
        else:
            trail.debt[layer] = 0.0
            copy_columns(m, 0, size, work[1], 0)
            eigenvectors(work[1], guess)
        refined = ring[known % _MEMORY]
        for _ in range(_MOST_STEPS):
            sound = _couple(m, work, pivots, values)
            residual, products = _uncouple(work, values, refined)
            multiply(1.0, work[2], guess, 0.0, refined)
            residual, cost = residual if sound else np.inf, cost + _STEP_COST + 1.5 * products
            if not _RESIDUAL < residual < np.inf:
                break
            copy_columns(refined, 0, size, guess, 0)
        positions[known % _MEMORY], known = position, known + 1
    exact, modes = residual <= _RESIDUAL, ring[(known - 1) % _MEMORY]
    if exact and block:
        multiply(1.0, modes, scratch[1], 0.0, guess)
    filled = exact and _fill_faces(modes, values, guess, block, half, faces)
    trail.debt[layer] = max(0.0, trail.debt[layer] + cost - (rival if filled else 0.0))
    if not exact or trail.debt[layer] > _MOST_DEBT:
        known, trail.caution[layer] = 0, 2.0 * trail.caution[layer]
    trail.known[layer], trail.run_end[layer] = known, run_end
    return filled, cost
