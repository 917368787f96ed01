"""Where diffraction orders open, and which orders a region needs as ports."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastrwa.exact.routes import discretization_for
from fastrwa.fmm.cladding import root_near as root_near
from fastrwa.fmm.cladding import standard_root as standard  # noqa: F401
from fastrwa.fmm.matched.choice import choose
from fastrwa.fmm.matched.discretization import MatchedDiscretization
from fastrwa.fmm.ports import Ports
from fastrwa.results.setup import Setup
from fastrwa.surrogate.region import Region

# Distances to a threshold are in units of half the range that kz² covers in the region.
# A polynomial cannot pass a threshold that is nearer than the first; beyond the second it hardly notices.
TOO_NEAR, _FELT = 0.7, 6.0
# A region wider than this share of k0 needs high degrees in any case, and so notices only nearer thresholds.
_WIDE, _FELT_IF_WIDE = 0.06, 2.0
# Optional reference ports stop here: each adds two columns to every exact solve.
_MOST_PORTS = 28
_SURVEY, _MEDIA_SURVEY = (7, 7, 7), 129
# A survey's grid may pass over a small cap in which an order is open, if it comes this near to its threshold.
MAY_OPEN = 0.1
# The step of a central difference of a material, relative to k0.
_MATERIAL_STEP = 1e-5
# A root farther than this share from its start is on another branch of the material, or at k0 = 0.
_REACH = 0.95


def kz_squared(setup: Setup, k0: np.ndarray, k: np.ndarray, side: np.ndarray, harmonic: np.ndarray) -> np.ndarray:
    """(P, channels) for k0 (P,) and k (P, 2) or (2,)."""
    lateral = np.reshape(k, (-1, 1, 2)) + setup.vectors[harmonic]
    return setup.cladding_squares(k0).T[:, side] - (lateral * lateral).sum(axis=2)


def every_channel(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """The side and harmonic of all 2N orders."""
    count = len(setup.basis)
    return np.repeat([0, 1], count), np.tile(np.arange(count), 2)


def cladding_slopes(setup: Setup, k0: np.ndarray) -> np.ndarray:
    """(2, P): the derivative of kz² with respect to k0 on each side."""
    if setup.constant_claddings is not None:
        return 2 * setup.cladding_squares(k0) / k0
    step = _MATERIAL_STEP * k0
    return (setup.cladding_squares(k0 + step) - setup.cladding_squares(k0 - step)) / (2 * step)


def cladding_range(setup: Setup) -> tuple[float, float]:
    """The k0 between which both claddings have values."""
    limits = [leaf.limits for medium in setup.stack.port_media for leaf in medium.dispersions if leaf.limits]
    lowest = max((2 * np.pi / longest for _, longest in limits), default=0.0)
    return lowest, min((2 * np.pi / shortest for shortest, _ in limits if shortest), default=np.inf)


def solve_k0(setup: Setup, side: np.ndarray, square: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The k0 near `start` at which ε·μ·k0² on `side` equals `square`, or NaN. All arguments are vectors."""
    if setup.constant_claddings is not None:
        k0 = np.sqrt(square / setup.constant_claddings.prod(axis=0)[side])
        return np.where(np.abs(k0 - start) < _REACH * np.abs(start), k0, np.nan)
    k0, each = np.array(start, dtype=complex), np.arange(len(side))
    done, (lowest, highest) = np.zeros(len(side), dtype=bool), cladding_range(setup)
    with np.errstate(all="ignore"):
        for _ in range(30):
            # Newton's method in k0², in which kz² is nearly linear.
            excess = (setup.cladding_squares(k0)[side, each] - square) / cladding_slopes(setup, k0)[side, each]
            moved = np.sqrt(k0 * (k0 - 2 * excess))
            usable = np.abs(moved - start) < _REACH * np.abs(start)
            done = usable & (np.abs(moved - k0) <= 1e-14 * np.abs(k0))
            # A step beyond a material's range stops at its end, and a second one there gives up.
            real = np.clip(moved.real, lowest * (1 + 2 * _MATERIAL_STEP), highest * (1 - 2 * _MATERIAL_STEP))
            usable &= (real == moved.real) | (real != k0.real)
            k0 = np.where(usable, real + 1j * moved.imag, k0)
            if (done | ~usable).all():
                break
    return np.where(done, k0, np.nan)


def branch_points(setup: Setup, k: np.ndarray, side: np.ndarray, harmonic: np.ndarray, near: complex) -> np.ndarray:
    """The complex k0 at which each order's kz vanishes, or NaN if that is nowhere near `near`."""
    return solve_k0(setup, side, ((k + setup.vectors[harmonic]) ** 2).sum(axis=1), np.full(len(side), near))


def thresholds_between(setup: Setup, k: np.ndarray, k0_range: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The real k0 in the range at which Re kz² of an order changes sign, and that order's place in `every_channel`."""
    side, harmonic = every_channel(setup)
    k0 = np.linspace(*k0_range, 33 if setup.stack.is_dispersive else 2)
    squares = kz_squared(setup, k0, k, side, harmonic).real
    step, channel = np.nonzero((squares[:-1] > 0) != (squares[1:] > 0))
    lateral, each = ((k + setup.vectors[harmonic[channel]]) ** 2).sum(axis=1), np.arange(len(step))
    a, b, at_a, at_b = k0[step] ** 2, k0[step + 1] ** 2, squares[step, channel], squares[step + 1, channel]
    for _ in range(12 if setup.stack.is_dispersive else 1):  # false position in k0²
        found = a + (b - a) * np.divide(at_a, at_a - at_b, out=np.zeros_like(a), where=at_a != at_b)
        value = setup.cladding_squares(np.sqrt(found))[side[channel], each].real - lateral
        left = (value > 0) == (at_a > 0)
        a, at_a, b, at_b = np.where(left, [found, value, b, at_b], [a, at_a, found, value])
    order = np.argsort(found)
    return np.sqrt(found[order]), channel[order]


def threshold_distance(lowest: np.ndarray, highest: np.ndarray, gap: np.ndarray, loss_range: Any = 0.0) -> np.ndarray:
    """How far kz² keeps from zero, in units of half the range that it covers. The first two bound its real part."""
    return gap / np.maximum(np.hypot(highest - lowest, loss_range) / 2, 1e-300)


@functools.lru_cache(maxsize=4)
def _matched(setup: Setup) -> MatchedDiscretization | None:
    found = None if choose(setup).coordinates == "cartesian" else discretization_for(setup)
    return found if isinstance(found, MatchedDiscretization) else None


class Orders:
    """What each of the 2N orders does in a region. All arrays follow `every_channel`.

    others: the setups at the ends of the region's structural parameters, if it has any.
    `is_smooth` is false if the solver changes its coordinates within the region, so that its results jump.
    """

    def __init__(self, setup: Setup, region: Region, others: Sequence[Setup] = ()) -> None:
        self._setup = setup
        self._side, self._harmonic = every_channel(setup)
        grid, setups = region.grid(_SURVEY + (1,) * (len(region.low) - 3)), (setup, *others)
        placed = [(each, *region.place(each, grid)) for each in setups]
        squares = np.concatenate([kz_squared(*points, self._side, self._harmonic) for points in placed])
        highest, lowest = squares.real.max(axis=0), squares.real.min(axis=0)
        # Where Re kz² changes sign, the order passes its branch point, or crosses the cut below it.
        gap = np.where(highest * lowest <= 0, np.maximum(squares.imag.min(axis=0), 0), np.abs(squares).min(axis=0))
        self.distance = threshold_distance(lowest, highest, gap, np.ptp(squares.imag, axis=0))
        self.is_open = highest > 0
        self._is_felt = self.distance < (_FELT_IF_WIDE if (region.half / region.units)[:3].max() > _WIDE else _FELT)
        real = np.linspace(region.low[0], region.high[0], _MEDIA_SURVEY if setup.stack.is_dispersive else 1)
        media = np.concatenate([each.claddings(real) for each in setups], axis=2)
        squared_index, lossless = (media[0] * media[1]).real, ~media.imag.any(axis=0)
        self._is_metal = (squared_index.max(axis=1) <= 0)[self._side]
        self.is_lossy: np.ndarray = np.any(~lossless, axis=1)
        self.may_be_lit: np.ndarray = np.any(lossless & (squared_index > 0), axis=1)
        self.is_transparent = ~self.is_lossy & (squared_index.min(axis=1) > 0)
        self.is_incident = (self._harmonic == len(setup.basis) // 2) & self.may_be_lit[self._side]
        self.radiates = self.is_open | self.is_lossy[self._side] | (self.distance < MAY_OPEN) | self.is_incident
        self._index = max(each.stack.densest_index(np.unique(grid[:, 0].real)) for each in setups)
        lateral = (np.linalg.norm(k[:, None] + each.vectors, axis=2) / np.abs(k0)[:, None] for each, k0, k in placed)
        self._least_index = np.concatenate(list(lateral)).min(axis=0)[self._harmonic]
        self._may_be_port, self.is_smooth = np.ones(len(self._side), dtype=bool), True
        if matched := _matched(setup):
            plane_waves, self.is_smooth = matched.plane_waves_at(*placed[0][1:])
            self._may_be_port = plane_waves[self._harmonic]

    @property
    def reference(self) -> float:
        """An admittance between that of vacuum and that of the densest layer, so that modes leak freely."""
        return float(np.sqrt(self._index))

    def ports(self, required: np.ndarray, observed: np.ndarray | None = None, reference: float | None = None) -> Ports:
        """Reference ports, which come first, and then the `observed` orders that are not among them.

        Besides the required orders and those near a threshold, the orders that can be guided are
        made reference ports: ended in an absorber, their sharp resonances leave the sampled matrix.
        """
        chosen = required | ((self.distance < TOO_NEAR) & self._may_be_port)
        useful = (self._is_felt | (self._least_index < self._index)) & self._may_be_port
        if not self._is_metal.all():
            useful &= ~self._is_metal
        # Evanescent orders first, and never part of a symmetric set.
        rank = np.round(self._least_index + 100 * (self.is_open & ~self._is_felt), 9)
        ranks = np.sort(rank[useful & ~chosen])
        room = max(_MOST_PORTS - int(chosen.sum()), 0)
        chosen = chosen | (useful & (rank < (ranks[room] if room < len(ranks) else np.inf)))
        first = (
            np.flatnonzero(chosen) if chosen.any() else np.flatnonzero(self._harmonic == len(self._setup.basis) // 2)
        )
        rest = np.setdiff1d(np.flatnonzero(observed), first) if observed is not None else first[:0]
        both = np.concatenate([first, rest])
        return Ports.with_references(self._side[both], self._harmonic[both], len(first), reference or self.reference)

    def of(self, ports: Ports) -> np.ndarray:
        """The place of each port in this object's arrays."""
        return ports.side * len(self._setup.basis) + ports.harmonic
