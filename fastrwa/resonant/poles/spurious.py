"""Which poles belong to the truncation.

The Fourier series of a metal pattern ripples, and each ripple holds a plasmon of its own. Such a mode lies in the
highest harmonics, so it hardly couples to the low orders, and it moves by several per cent when the truncation changes.
Any other mode that couples as weakly is physical if other truncations have it too.
"""

import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from fastrwa.exact.solver import Solver
from fastrwa.resonant.poles.crowds import are_in_crowd, patterned_metals
from fastrwa.resonant.poles.roots import clusters
from fastrwa.results.points import Side
from fastrwa.results.poles import Poles, Window

# A pole's strength is its residue over its decay rate, which is 2 for a mode that loses power only by radiation.
# Ripples stay below the first in the open orders, and below the second in all the low ones.
_WEAK = (0.1, 3.0)
# A ripple's plasmon is electrostatic, so that it lies where ε is real: Im ε is below this share of that on the axis.
_STATIC = 0.1
# A strength below this is none.
_DARK = 1e-9
# In another truncation a physical pole moves by less than this share of k0, and its strength by less than this factor.
_MOVE, _STRENGTH_FACTOR = 0.007, 2.0
# One truncation may have a like ripple there by chance, so two are tried. They have these shares of the reach in G,
# or those if there are less than so many orders.
_COARSER, _FINER, _FEWEST_ORDERS = (0.83, 0.92), (1.5,), 3


def _strengths(poles: Poles) -> np.ndarray:
    """(poles, 2): in the open orders, and in all the ports."""
    is_open = np.array([(poles.kz(order, cast(Side, side)) ** 2).real > 0 for side, order, _ in poles.channels]).T
    counts = np.stack([is_open, is_open | True], axis=1)
    output, given = (np.linalg.norm(counts * each[:, None], axis=2) for each in (poles.output, poles.input))
    return output * given / np.abs(poles.energy.imag)[:, None] + _DARK


def _other_truncation(solver: Solver, share: float) -> Solver:
    if solver.orders is not None:
        m, n = (int(np.floor(share * each) if share < 1 else np.ceil(share * each)) for each in solver.orders)
        return solver.with_truncation(orders=(m, n))
    count = round(solver.harmonics * share ** (1 if solver.stack.lattice.is_line else 2))
    return solver.with_truncation(harmonics=count)


def are_spurious(solver: Solver, poles: Poles, search: Callable[[Solver, Window], Poles]) -> np.ndarray:
    """Of the truncation, or of the crowd at a material's resonance. search: gives a solver's poles at the same k."""
    if not len(poles):
        return np.zeros(0, dtype=bool)
    spurious = are_in_crowd(poles.stack, poles.k0)
    metals = patterned_metals(poles.stack, np.array([poles.k0.real, poles.k0]))
    if not len(metals) and not any(sheet.is_patterned for sheet in poles.stack.sheets):
        return spurious
    is_weak = (_strengths(poles) < _WEAK).all(axis=1) & poles.on_standard_sheet
    spurious |= is_weak & (np.abs(metals[:, 1].imag) < _STATIC * metals[:, 0].imag).any(axis=0)
    for share in _COARSER if solver.setup.basis.max() >= _FEWEST_ORDERS else _FINER:
        if (doubtful := np.flatnonzero(is_weak & ~spurious)).size:
            spurious[doubtful] = ~_persist(poles[doubtful], functools.partial(search, _other_truncation(solver, share)))
    return spurious


def _persist(poles: Poles, search: Callable[[Window], Poles]) -> np.ndarray:
    """Which of them the search finds again."""
    persist, strengths = np.zeros(len(poles), dtype=bool), _strengths(poles)
    for group in clusters(poles.k0, _MOVE * poles.k0.real.min()):
        values = poles.frequency[group]
        low, high, depth = values.real.min(), values.real.max(), np.abs(values.imag).max()
        found = search(Window("frequency", low * (1 - _MOVE), high * (1 + _MOVE), depth + _MOVE * high))
        is_alike = (np.abs(np.log(_strengths(found) / strengths[group, None])) < np.log(_STRENGTH_FACTOR)).all(axis=2)
        persist[group] = (is_alike & (np.abs(found.frequency - values[:, None]) < _MOVE * low)).any(axis=1)
    return persist
