"""From what the tracker records to the arrays of a result: polishing where it is needed, and the far field."""

from typing import NamedTuple

import numpy as np

from fastrwa.resonant.continuation.tracker import Records
from fastrwa.resonant.poles.corrector import Corrector, Solvers, resolve_decay
from fastrwa.resonant.poles.roots import clusters
from fastrwa.resonant.poles.tiles import TileAtK
from fastrwa.results.setup import Setup
from fastrwa.results.smatrix import Channels
from fastrwa.surrogate import closure
from fastrwa.surrogate.sampling import Budget
from fastrwa.surrogate.thresholds import kz_squared, root_near

# A decay below this many times a tile's error is not known to four digits there, and needs the exact solver.
_SHARP = 1e4
# If nothing can absorb or carry off a mode's power, a decay below this many times that error is none.
_NO_DECAY = 100
# The tracker counts hidden modes within this share of k0 as one crowd.
_CROWD = 3e-6
# Within this share of k0² from its threshold, an order's own kz is more exact than one computed from k0.
_AT_THRESHOLD = 1e-6


class Entries(NamedTuple):
    """Poles of the exact solver, on the ports of one tile."""

    t: np.ndarray  # (R,)
    column: np.ndarray
    k0: np.ndarray  # NaN where the exact solver has no such pole
    orders: np.ndarray  # (ports,): each port's place in `every_channel`
    kz: np.ndarray  # (R, ports)
    output: np.ndarray  # (R, ports, 2): the outgoing s and p waves, as a unit vector

    def select(self, rows: np.ndarray) -> "Entries":
        return Entries(self.t[rows], self.column[rows], self.k0[rows], self.orders, self.kz[rows], self.output[rows])


def exact_entries(records: Records, solvers: Solvers, budget: Budget) -> Entries:
    """The records as they are where the surrogate is good enough, and polished elsewhere."""
    tile, k0 = records.tile, records.k0.copy()
    setup, ports, k = tile.setup, tile.ports, tile.start + records.t[:, None] * tile.velocity
    squares = kz_squared(setup, k0, k, ports.side, ports.harmonic)
    is_guided = (np.abs(k0.imag) < _NO_DECAY * tile.error * k0.real) & (squares.real < 0).all(axis=1)
    is_guided &= is_guided.any() and not solvers.have_tables and setup.stack.is_lossless(k0[is_guided].real)
    kz = np.where(
        np.abs(squares) < _AT_THRESHOLD * np.abs(k0[:, None]) ** 2, records.kz, root_near(squares, records.kz)
    )
    k0[is_guided], kz[is_guided] = k0[is_guided].real, 1j * kz[is_guided].imag

    turn, (y, x) = closure.directions(setup, ports, k), (records.waves[:, 0::2], records.waves[:, 1::2])
    in_wave_frames = np.stack([turn.real * y - turn.imag * x, turn.imag * y + turn.real * x], axis=2)
    output = in_wave_frames.reshape(len(k0), -1) / closure.wave_weights(setup, ports, k0, kz)[0]
    is_hidden = ~records.waves.any(axis=1)
    is_rough = solvers.have_tables | ((np.abs(k0.imag) < _SHARP * tile.error * k0.real) & ~is_guided)
    is_rough |= is_hidden & (records.crowd > 1)
    is_unknown = is_hidden & ~is_guided & ~is_rough
    for t in np.unique(records.t[is_rough | is_unknown]):
        at = TileAtK(tile, t)
        corrector = Corrector(at, solvers.exact, budget, solvers.shift)
        if (rows := np.flatnonzero(is_unknown & (records.t == t))).size:
            output[rows] = corrector.outputs(k0[rows], kz[rows])
        for hidden in (False, True):
            if not (rows := np.flatnonzero(is_rough & (records.t == t) & (is_hidden == hidden))).size:
                continue
            guesses = _with_crowds(records, rows) if hidden else rows
            poles = corrector.polish(k0[guesses], kz[guesses], None if hidden else output[rows])
            for row, pole in zip(rows, poles, strict=False):
                if pole is not None:
                    k0[row], kz[row], output[row], _ = resolve_decay(solvers.exact.setup, ports, at.k, pole)
                elif solvers.have_tables:
                    k0[row] = complex(np.nan, np.nan)
    output = np.nan_to_num(output / np.linalg.norm(output, axis=1, keepdims=True))
    return Entries(records.t, records.column, k0, tile.orders, kz, output.reshape(len(k0), -1, 2))


def _with_crowds(records: Records, rows: np.ndarray) -> np.ndarray:
    """The rows, and then a copy for each twin that is not followed: a double zero needs two guesses."""
    groups = (rows[group] for group in clusters(records.k0[rows], _CROWD * abs(records.k0[rows[0]])))
    copies = [np.repeat(group[0], max(records.crowd[group].max() - len(group), 0)) for group in groups]
    return np.concatenate([rows, *copies])


def far_fields(
    setup: Setup, shape: tuple[int, ...], placed: list[tuple[tuple[np.ndarray, ...], Entries]]
) -> tuple[Channels, np.ndarray]:
    """The orders that are open for any entry, and the waves (*shape, channels) in them. placed: (index, entries)."""
    opened = (entries.orders[((entries.kz**2).real > 0).any(axis=0)] for _, entries in placed)
    orders = np.unique(np.concatenate([np.empty(0, dtype=int), *opened]))
    output = np.zeros((*shape, len(orders), 2), dtype=complex)
    for index, entries in placed:
        _, channels, ports = np.intersect1d(orders, entries.orders, return_indices=True)
        output[(*(part[:, None] for part in index), channels)] = entries.output[:, ports]
    return Channels(setup, *np.divmod(orders, len(setup.basis))), output.reshape(*shape, 2 * len(orders))
