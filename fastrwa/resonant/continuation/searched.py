"""Bands from a search at every point, where no surrogate along k holds.

That is on a crystal substrate, whose thresholds it does not remove, and among the spurious poles of a metal pattern.
"""

import numpy as np

from fastrwa.resonant.continuation.entries import Entries, far_fields
from fastrwa.resonant.poles.corrector import Solvers
from fastrwa.resonant.poles.search import search_and_mark
from fastrwa.results.bands import Bands
from fastrwa.results.poles import Poles, Window
from fastrwa.results.setup import SIDES
from fastrwa.surrogate.sampling import Budget
from fastrwa.warn import warn_of_accuracy

# No pole moves faster than light, but for this factor beside a threshold.
_MOST_SPEED = 1.5


def _links(before: np.ndarray, predicted: np.ndarray, k0: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The bands that go on, and the pole that each goes to. A pole that is left alone costs as much as a whole step."""
    from scipy.optimize import linear_sum_assignment

    reach = _MOST_SPEED * step + 1e-9 * np.abs(k0)
    misses = np.where(np.abs(before[:, None] - k0) < reach, np.abs(predicted[:, None] - k0) / reach, np.inf)
    bands, poles = linear_sum_assignment(np.minimum(misses, 1.0) ** 2)
    is_linked = misses[bands, poles] < 1
    return bands[is_linked], poles[is_linked]


def _entries(poles: Poles, columns: np.ndarray) -> Entries:
    setup, count = poles.setup, len(poles)
    orders = np.array(
        [SIDES.index(side) * len(setup.basis) + setup.harmonic(order) for side, order, _ in poles.channels]
    )[::2]
    output = poles.output / np.maximum(np.linalg.norm(poles.output, axis=1, keepdims=True), 1e-300)
    kz = poles.all_kz.reshape(count, 2 * len(setup.basis))[:, orders]
    return Entries(np.zeros(count), columns, poles.k0, orders, kz, output.reshape(count, len(orders), 2))


def searched_bands(solvers: Solvers, window: Window, k: np.ndarray, budget: Budget) -> Bands:
    """k: (*points, 2). Each point is linked to the one before it in its row, or else to the one above it."""
    flat, width = k.reshape(-1, 2), k.shape[-2]
    placed, complete, trouble, count = list[Entries](), np.zeros(len(flat), dtype=bool), "", 0
    for point, at in enumerate(flat):
        poles, problem = search_and_mark(solvers, window, at, budget)
        complete[point], poles = poles.complete, poles.physical
        trouble, columns = trouble or problem, np.full(len(poles), -1)
        if point:
            stride = 1 if point % width else width
            last, step = placed[point - stride], at - flat[point - stride]
            predicted = last.k0.copy()
            if point >= 2 * stride and np.allclose(flat[point - stride] - flat[point - 2 * stride], step):
                earlier = placed[point - 2 * stride]
                _, own, theirs = np.intersect1d(last.column, earlier.column, return_indices=True)
                predicted[own] += last.k0[own] - earlier.k0[theirs]
            bands, linked = _links(last.k0, predicted, poles.k0, float(np.hypot(*step)))
            columns[linked] = last.column[bands]
        new = np.flatnonzero(columns < 0)
        columns[new], count = count + np.arange(len(new)), count + len(new)
        placed.append(_entries(poles, columns))
    if trouble:
        warn_of_accuracy(
            f"poles may be missing at {(~complete).sum()} of {len(flat)} points (see Bands.complete): {trouble}"
        )
    k0, shape = np.full((len(flat), count), complex(np.nan, np.nan)), k.shape[:-1]
    indexed = [((np.full(len(each.k0), point), each.column), each) for point, each in enumerate(placed)]
    for index, each in indexed:
        k0[index] = each.k0
    channels, output = far_fields(solvers.exact.setup, k0.shape, indexed)  # type: ignore[arg-type]
    kx, ky, output = k[..., 0].copy(), k[..., 1].copy(), output.reshape(*shape, *output.shape[1:])
    return Bands(
        solvers.exact.setup,
        k0.reshape(*shape, count),
        kx,
        ky,
        window,
        channels,
        output,
        complete.reshape(shape),
        budget.spent,
    )
