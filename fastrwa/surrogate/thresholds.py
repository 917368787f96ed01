"""Where diffraction orders open, and which orders a region needs as ports."""

import numpy as np

from fastrwa.fmm.ports import Ports
from fastrwa.kernels.solver.cladding import REFERENCE, STANDARD
from fastrwa.kernels.solver.kz import standard_roots
from fastrwa.results.setup import Setup
from fastrwa.structure import Layer, Repeat
from fastrwa.surrogate.region import Region

# Distances to a threshold are in units of half the range that kz² covers in the region.
# A polynomial cannot pass a threshold that is nearer than the first; beyond the second it hardly notices.
TOO_NEAR, _FELT = 0.7, 6.0
# Optional reference ports stop here: each adds two columns to every exact solve.
_MOST_PORTS = 28
_SURVEY = (7, 7, 7)
# The step of a central difference of a material, relative to k0.
_MATERIAL_STEP = 1e-5
# A root farther than this share from its start is on another branch of the material, or at k0 = 0.
_REACH = 0.95


def kz_squared(setup: Setup, k0: np.ndarray, k: np.ndarray, side: np.ndarray, harmonic: np.ndarray) -> np.ndarray:
    """(P, channels) for k0 (P,) and k (P, 2) or (2,)."""
    lateral = np.reshape(k, (-1, 1, 2)) + setup.vectors[harmonic]
    return setup.cladding_squares(k0).T[:, side] - (lateral * lateral).sum(axis=2)


def standard(squares: np.ndarray) -> np.ndarray:
    return standard_roots(np.ascontiguousarray(squares, dtype=complex).ravel()).reshape(np.shape(squares))


def root_near(squares: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """The square roots that are nearer to `guide`: how a sheet is followed."""
    roots = np.sqrt(squares + 0j)
    return np.where((roots * guide.conj()).real < 0, -roots, roots)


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


def solve_k0(setup: Setup, side: np.ndarray, square: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The k0 near `start` at which ε·μ·k0² on `side` equals `square`, or NaN. All arguments are vectors."""
    if setup.constant_claddings is not None:
        k0 = np.sqrt(square / setup.constant_claddings.prod(axis=0)[side])
        return np.where(np.abs(k0 - start) < _REACH * np.abs(start), k0, np.nan)
    k0, each = np.array(start, dtype=complex), np.arange(len(side))
    done = np.zeros(len(side), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(30):
            # Newton's method in k0², in which kz² is nearly linear.
            excess = (setup.cladding_squares(k0)[side, each] - square) / cladding_slopes(setup, k0)[side, each]
            moved = np.sqrt(k0 * (k0 - 2 * excess))
            usable = np.abs(moved - start) < _REACH * np.abs(start)
            done = usable & (np.abs(moved - k0) <= 1e-14 * np.abs(k0))
            k0 = np.where(usable, moved, k0)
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


def _densest_index(setup: Setup, k0: np.ndarray) -> float:
    """The largest refractive index in the layers; a metal counts as vacuum."""

    def materials(items: tuple[Layer | Repeat, ...]) -> list:
        return [m for item in items for m in (item.materials if isinstance(item, Layer) else materials(item.layers))]  # type: ignore[arg-type]

    squares = [(m.tensor_at(k0) * m.mu_at(k0)[:, None]).real.max() for m in set(materials(setup.stack.layers))]  # type: ignore[arg-type]
    return float(np.sqrt(max([1.0, *squares])))


class Orders:
    """What each of the 2N orders does in a region. All arrays follow `every_channel`."""

    def __init__(self, setup: Setup, region: Region) -> None:
        self._setup = setup
        self._side, self._harmonic = every_channel(setup)
        k0, k = region.place(setup, region.grid(_SURVEY))
        squares = kz_squared(setup, k0, k, self._side, self._harmonic)
        highest, lowest = squares.real.max(axis=0), squares.real.min(axis=0)
        spread = np.hypot(highest - lowest, np.ptp(squares.imag, axis=0)) / 2
        # Where Re kz² changes sign, the order passes its branch point, or crosses the cut below it.
        gap = np.where(highest * lowest <= 0, np.maximum(squares.imag.min(axis=0), 0), np.abs(squares).min(axis=0))
        self.distance = gap / np.maximum(spread, 1e-300)
        self.is_open = highest > 0
        real = np.unique(k0.real)
        media = setup.cladding_squares(real)
        self._is_metal = (media.real.max(axis=1) <= 0)[self._side]
        lossy = np.abs(setup.claddings(real).imag).max(axis=(0, 2)) > 0
        self.is_transparent = ~lossy & (media.real.min(axis=1) > 0)
        self.is_incident = (self._harmonic == len(setup.basis) // 2) & self.is_transparent[self._side]
        # The survey's grid may pass over a small cap of the region in which an order is open.
        self.radiates = self.is_open | lossy[self._side] | (self.distance < 0.1) | self.is_incident
        self._index = _densest_index(setup, real)
        lateral = np.linalg.norm(k[:, None] + setup.vectors, axis=2) / np.abs(k0)[:, None]
        self._least_index = lateral.min(axis=0)[self._harmonic]

    @property
    def reference(self) -> float:
        """An admittance between that of vacuum and that of the densest layer, so that modes leak freely."""
        return float(np.sqrt(self._index))

    def ports(self, required: np.ndarray, observed: np.ndarray | None = None, reference: float | None = None) -> Ports:
        """Reference ports, which come first, and then the `observed` orders that are not among them.

        Besides the required orders and those near a threshold, the orders that can be guided are
        made reference ports: ended in an absorber, their sharp resonances leave the sampled matrix.
        """
        chosen = required | (self.distance < TOO_NEAR)
        useful = (self.distance < _FELT) | (self._least_index < self._index)
        if not self._is_metal.all():
            useful &= ~self._is_metal
        # Evanescent orders first, and never part of a symmetric set.
        rank = np.round(self._least_index + 100 * (self.is_open & (self.distance >= _FELT)), 9)
        ranks = np.sort(rank[useful & ~chosen])
        room = max(_MOST_PORTS - int(chosen.sum()), 0)
        chosen = chosen | (useful & (rank < (ranks[room] if room < len(ranks) else np.inf)))
        first = (
            np.flatnonzero(chosen) if chosen.any() else np.flatnonzero(self._harmonic == len(self._setup.basis) // 2)
        )
        rest = np.setdiff1d(np.flatnonzero(observed), first) if observed is not None else first[:0]
        both = np.concatenate([first, rest])
        kinds = np.repeat([REFERENCE, STANDARD], [len(first), len(rest)])
        return Ports.of(self._side[both], self._harmonic[both], len(first), kinds, reference or self.reference)

    def of(self, ports: Ports) -> np.ndarray:
        """The place of each port in this object's arrays."""
        return ports.side * len(self._setup.basis) + ports.harmonic
