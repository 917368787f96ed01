"""Following one pole along a leg: predict, correct, and shorten the step until its identity is certain.

A step is certain when the mode's vector is still the same, no similar mode is as near to the prediction,
and no neighbour has swung around the pole. The last is what tells an anticrossing from a crossing.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.resonant.continuation.atlas import Atlas, NoTile
from fastrwa.resonant.continuation.chart import Chart, Modes
from fastrwa.resonant.poles.corrector import Slice
from fastrwa.resonant.poles.search import all_kz, resolve_decay
from fastrwa.surrogate.thresholds import standard

_SAME_MODE, _SIMILAR_MODE = 0.9, 0.5
_NEIGHBOURS = 5
_MOST_SWING = np.radians(50)
# Relative to k0: poles nearer than the first are degenerate, and a gap below the second is a crossing.
# A determinant places a double zero only to the root of its error, so poles with no vectors get more.
_GAPS, _GAPS_WITHOUT_VECTORS = (1e-10, 1e-8), (1e-7, 3e-6)
# Steps in t: the first, the shortest, and the leap over a point where two poles coalesce.
_FIRST_STEP, _SHORTEST_STEP, _LEAP = 1e-3, 1e-11, 1e-7
# The determinant shows only near neighbours, so a pole with no vector moves at most this share of a tile.
_BLIND_STEP = 0.15
_MOST_STEPS = 3000
# A pole that falls to this share of its frequency on one leg is on its way to zero.
_LOWEST = 0.02
# A decay below this share of k0 needs the exact solver.
_SHARP = 1e-7


class Lost(Exception):
    """The pole cannot be followed further."""


class NotAPole(Exception):
    """The starting point is not a pole of the solver."""


class State(NamedTuple):
    k0: complex
    kz: np.ndarray  # (2, N)
    modes: Modes = Modes(np.zeros(1))  # its own comes first
    multiplicity: int = 1
    rank: int = 0  # its place among the modes that it is degenerate with
    has_own_vector: bool = True  # a pole that starts degenerate has none until it splits

    @property
    def crowd(self) -> int:
        """How many modes are too near to tell from this one by position, itself included."""
        return int((np.abs(self.modes.offsets) < _GAPS_WITHOUT_VECTORS[1] * abs(self.k0)).sum())


def _order(offsets: np.ndarray) -> np.ndarray:
    return offsets.real - 0.61 * offsets.imag


def _on_common_ports(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    common = first.any(axis=1) & second.any(axis=1)
    return tuple(v[common] / (np.linalg.norm(v[common], axis=0) + 1e-300) for v in (first, second))


def _projection(vectors: np.ndarray, span: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.linalg.qr(span)[0].conj().T @ vectors, axis=0)


def _choose(state: State, modes: Modes, gap: float) -> int | None:
    """Which of the modes continues the state's, if that is clear."""
    offsets, size = modes.offsets, state.multiplicity
    likeness = in_group = 1 / (1 + np.abs(offsets) / (np.abs(offsets).max() + 1e-300) * 1e-3)
    is_known = size == 1
    if modes.vectors is not None and state.modes.vectors is not None:
        old, new = _on_common_ports(state.modes.vectors, modes.vectors)
        together = np.abs(offsets[:, None] - offsets) < gap
        likeness = np.abs(old[:, 0].conj() @ new)
        for i in np.flatnonzero(together.sum(axis=1) > 1):
            likeness[i] = _projection(old[:, :1], new[:, together[i]])[0]
        in_group = _projection(new, old[:, :size])
        is_known = is_known or (state.has_own_vector and likeness.max() > _SAME_MODE)
    if is_known:
        chosen = int((likeness > _SAME_MODE).argmax())
        rivals, is_same = likeness > _SIMILAR_MODE, likeness[chosen] > _SAME_MODE
    else:
        group = np.flatnonzero(in_group > _SAME_MODE)[:size]
        if len(group) < size:
            return None
        chosen, is_same = int(group[np.argsort(_order(offsets[group] * modes.slope))[state.rank]]), True
        rivals = (in_group > _SIMILAR_MODE) & ~np.isin(np.arange(len(offsets)), group)
    rivals &= np.abs(offsets - offsets[chosen]) >= gap
    return chosen if is_same and (0.3 * np.abs(offsets[rivals]) >= abs(offsets[chosen])).all() else None


def _has_swung(old: Modes, new: Modes, least: float, most: float) -> bool:
    """Whether a neighbour, not nearer than `least`, has turned about the pole and come within `most` of it.

    Both have the pole first, at offset 0.
    """
    if len(old.offsets) < 2 or len(new.offsets) < 2:
        return False
    before, after = old.offsets[1:], new.offsets[1:]
    unlike = np.abs(np.log(np.abs(before[:, None]) + least) - np.log(np.abs(after) + least))
    if old.vectors is not None and new.vectors is not None:
        first, second = _on_common_ports(old.vectors[:, 1:], new.vectors[:, 1:])
        unlike = 1 - np.abs(first.conj().T @ second) + 1e-3 * unlike
    # Any fair match that has not turned will do: degenerate neighbours have no vectors of their own.
    fair = unlike <= unlike.min(axis=1, keepdims=True) + 0.3
    still = (np.abs(np.angle(after * before.conj()[:, None])) < _MOST_SWING) | (np.abs(after) < least)
    motion = after[unlike.argmin(axis=1)] - before
    closest = np.abs(before + motion * np.clip(-(before / (motion + 1e-300)).real, 0, 1))
    was_near = (np.abs(before) < most) & (np.arange(len(before)) < _NEIGHBOURS)
    has_passed = (closest < np.minimum(most, 0.3 * np.abs(before))) & (unlike.min(axis=1) < 1 - _SIMILAR_MODE)
    return bool(((np.abs(before) > least) & (was_near | has_passed) & ~(fair & still).any(axis=1)).any())


def _steps_to_meeting(old: Modes, new: Modes, least: float, most: float) -> float:
    """How many more such steps are safe before a neighbour that is closing in arrives.

    Buried modes look alike at the ports, so their vectors may not show that one has passed.
    """
    count = min(len(old.offsets), len(new.offsets), 4)
    before, after = np.abs(old.offsets[1:count]), np.abs(new.offsets[1:count])
    closing = (after < before) & (least < after) & (after < most)
    return float((0.8 * after[closing] / (before - after)[closing]).min(initial=np.inf))


def _converge(tile: Slice, chart: Chart, offset: complex) -> tuple[complex, np.ndarray, Modes | None] | None:
    """The pole at about this offset, and the modes around it if it took another look."""
    modes, last = None, np.inf
    for _ in range(8):
        k0, kz = chart.moved(offset)
        # A multiple zero of a determinant is noise before it is settled.
        if chart.is_settled(offset) or last / 2 < abs(offset) < _GAPS_WITHOUT_VECTORS[1] * abs(k0):
            return k0, kz, modes
        if not abs(offset) < 0.1 * chart.size:
            break
        chart, last = Chart(tile, k0, kz), abs(offset)
        modes = chart.modes()
        offset = modes.offsets[0]
    return None


class Follower:
    """One pole on one leg, from t on."""

    def __init__(self, atlas: Atlas, state: State, t: float) -> None:
        self._atlas, self.state, self._t, self._step = atlas, state, t, _FIRST_STEP
        self._room = np.inf
        self._history: list[tuple[float, complex, np.ndarray]] = []
        self._tile, self._lowest = self._slice(t, state.k0), _LOWEST * state.k0.real
        if state.modes.vectors is None and len(state.modes.offsets) == 1:
            self._look_around()

    def _slice(self, t: float, k0: complex) -> Slice:
        kz = self.state.kz.ravel()
        try:
            return self._atlas.slice(t, k0, (kz * standard(kz * kz).conj()).real < 0, self._t)
        except NoTile:
            raise Lost from None

    def _look_around(self) -> None:
        tile, state = self._tile, self.state
        modes = Chart(tile, state.k0, state.kz[tile.ports.side, tile.ports.harmonic]).modes()
        if not abs(modes.offsets[0] * modes.slope) < 1e-5 * abs(state.k0):
            raise NotAPole
        modes = modes.around(0)
        size = int((np.abs(modes.offsets) < self._gaps(modes)[0]).sum())
        self.state = state._replace(
            modes=modes, multiplicity=size, rank=min(state.rank, size - 1), has_own_vector=size == 1
        )

    def _gaps(self, modes: Modes) -> np.ndarray:
        return np.array(_GAPS_WITHOUT_VECTORS if modes.vectors is None else _GAPS) * abs(self.state.k0)

    def _predict(self, t: float) -> tuple[complex, np.ndarray]:
        """Lagrange's extrapolation of k0 and every kz."""
        known = [*self._history[-2:], (self._t, self.state.k0, self.state.kz)]
        weights = [np.prod([(t - other) / (at - other) for other, _, _ in known if other != at]) for at, _, _ in known]
        k0, kz = (sum(weight * entry[part] for weight, entry in zip(weights, known, strict=True)) for part in (1, 2))
        return complex(k0), np.asarray(kz)

    def _try(self, t: float, is_leap: bool) -> float | None:
        """Step to t if that is certain. Returns the predictor's error, relative to what is allowed."""
        state, (k0, guess) = self.state, (self.state.k0, self.state.kz) if is_leap else self._predict(t)
        if abs(k0 - state.k0) > 0.05 * abs(state.k0):
            return None
        tile = self._slice(t, k0)
        ports = tile.ports.side, tile.ports.harmonic
        chart = Chart(tile, *tile.settle(k0, guess[ports]))
        modes = chart.modes()
        old, (gap, crossing) = state.modes.like(modes), self._gaps(modes)
        chosen = _choose(state, modes, gap)
        if is_leap and len(modes.offsets) > 1 and len(old.offsets) > 1:
            # Two poles that coalesce keep their order, which takes a leaky mode on to its guided branch.
            before, after = _order(
                np.array([old.offsets[1] * old.slope, (modes.offsets[1] - modes.offsets[0]) * modes.slope])
            )
            chosen = int(before * after < 0)
        if chosen is None or not abs(modes.offsets[chosen]) < 0.05 * chart.size:
            return None
        if modes.vectors is None and abs(k0 - state.k0) > _BLIND_STEP * tile.size:
            return None
        around, step = modes.around(chosen), t - self._t
        # A neighbour farther than this cannot have come round in so short a step.
        if not is_leap and _has_swung(old, around, crossing, chart.size * min(0.5, 3 * np.sqrt(step) + 30 * step)):
            return None
        if (found := _converge(tile, chart, modes.offsets[chosen])) is None:
            return None
        k0, kz, closer = found
        if closer is not None:
            around, first = closer.around(0), around
            # A rough root may have led to its neighbour.
            if first.vectors is not None and around.vectors is not None:
                twins = around.vectors[:, np.abs(around.offsets) < crossing]
                own = first.vectors[:, :1] / np.linalg.norm(first.vectors[:, 0])
                if (np.abs(first.offsets) < crossing).sum() == 1 and _projection(own, twins)[0] < _SAME_MODE:
                    return None
        sheet = (
            np.abs(kz - guess[ports]) / (0.3 * np.maximum(np.abs(kz), np.abs(state.kz[ports])) + 1e-5 * abs(k0))
        ).max()
        if sheet > 1 and not is_leap:
            return None
        self._history = [] if is_leap else [*self._history[-1:], (self._t, state.k0, state.kz)]
        size = int((np.abs(around.offsets) < self._gaps(around)[0]).sum())
        new = State(k0, all_kz(tile.setup, tile.ports, tile.k, k0, kz), around, size)
        self._room = step * _steps_to_meeting(state.modes.like(around), around, crossing, chart.size)
        self.state, self._t, self._tile = self._identified(new), t, tile
        return max(float(sheet), abs(modes.offsets[chosen]) / (0.05 * chart.size))

    def _identified(self, new: State) -> State:
        """A degenerate pole keeps its vector and its rank from before, to tell it from its twins when they part."""
        old, size = self.state, new.multiplicity
        if size == 1:
            return new
        rank = (
            old.rank
            if old.multiplicity == size
            else int((_order(old.modes.offsets[1:size] * old.modes.slope) < 0).sum())
        )
        vectors = new.modes.vectors
        if vectors is not None and old.modes.vectors is not None:
            own, group = old.modes.vectors[:, 0], vectors[:, :size].copy()
            parts = np.linalg.lstsq(group, own, rcond=None)[0]
            vectors[:, 0], vectors[:, 1:size] = group @ parts, np.delete(group, np.abs(parts).argmax(), axis=1)
        return new._replace(rank=rank, has_own_vector=old.has_own_vector)

    def advance(self, target: float, longest: float = 1.0) -> State:
        """The pole at a later t, as exactly as its decay needs, in steps no longer than `longest`."""
        leap = _LEAP
        for _ in range(_MOST_STEPS):
            if self._t >= target:
                return self._polished()
            is_leap = self._step < _SHORTEST_STEP
            step = min(leap if is_leap else self._step, longest, max(self._room, _LEAP), target - self._t)
            with np.errstate(all="ignore"):
                error = self._try(target if step > 0.99 * (target - self._t) else self._t + step, is_leap)
            if is_leap:
                self._step, leap = (0.0 if error is None else leap / 10), 10 * leap
                if leap > 1e-3:
                    break
            elif error is None:
                self._step = step / 2.7
            else:
                self._step = max(
                    step * min(0.7 / (error + 1e-9) ** (1 / 3), 4.0), self._step if step < self._step else 0
                )
            if max(abs(self.state.k0.imag), self._lowest) > self.state.k0.real:
                break
        raise Lost

    def _polished(self) -> State:
        state, tile = self.state, self._tile
        if not tile.is_hidden(state.k0) and abs(state.k0.imag) > _SHARP * state.k0.real:
            return state
        near = state.modes.offsets[np.abs(state.modes.offsets) < self._gaps(state.modes)[1]]
        guesses = state.k0 + state.modes.slope * near
        poles = tile.polish(guesses, np.tile(state.kz[tile.ports.side, tile.ports.harmonic], (len(guesses), 1)))
        if not poles:
            return state
        if state.multiplicity == len(poles):
            pole = sorted(poles, key=lambda pole: _order(pole.k0))[min(state.rank, len(poles) - 1)]  # type: ignore[arg-type]
        else:
            pole = min(poles, key=lambda pole: abs(pole.k0 - state.k0))
        pole = resolve_decay(tile.setup, tile.ports, tile.k, pole)
        return state._replace(k0=pole.k0, kz=all_kz(tile.setup, tile.ports, tile.k, pole.k0, pole.kz))
