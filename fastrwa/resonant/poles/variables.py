"""Poles in one complex variable, where the kernels' closure does not apply: in k, or in k0 on a crystal.

The steps are those of `search.py`. A surrogate of S̃ covers a tile, the argument principle counts the zeros of its
closure between the cuts, and Newton's method on the exact determinant places them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastrwa.exact.general import GeneralEngine
from fastrwa.exact.solver import Solver
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.crystal import DOWN, CrystalWaves
from fastrwa.fmm.ports import Ports
from fastrwa.resonant.poles.roots import aberth, clusters
from fastrwa.results.setup import Setup
from fastrwa.surrogate.half_spaces import HalfSpaces
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler
from fastrwa.surrogate.surrogate import Surrogate
from fastrwa.surrogate.thresholds import kz_squared, root_near

# A function of the variable (P,) and of the ports' kz (P, ports).
OnSheet = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Of a surrogate: enough to place each pole within one step of the exact solver's.
_ACCURACY = 1e-11
# Contours keep this far, relatively, from a crystal's cut.
_CLEARANCE = 1e-8
# A crystal's cuts are sought by dividing an edge again and again into so many parts. A jump is a step of kz/k0 that
# differs from its neighbours by this much.
_PARTS, _JUMP = 12, 1e-4
# The jump is then pinned down to this share of the variable.
_PINNED = 5e-9
# Tiles are not cut below this share of the variable.
_SMALLEST_TILE = 1e-5
# In units of a tile: the longest step toward an exact zero, and the distance within which zeros disturb each other.
_LONGEST_STEP, _NEIGHBOURS = 1e-4, 1e-2
# A zero has converged if its last step is below this share of the variable.
_CONVERGED = 1e-9


@dataclass(frozen=True)
class Line(Region):
    """A rectangle of t, which stands for the point `origin` + t·`velocity` of (k0, kx, ky)."""

    origin: tuple[float, ...] = field(default=(0.0, 0.0, 0.0))
    velocity: tuple[float, ...] = field(default=(1.0, 0.0, 0.0))

    @classmethod
    def over(cls, low: complex, high: complex, origin: np.ndarray, velocity: np.ndarray) -> "Line":
        ends = (low.real, 0.0, 0.0), (high.real, 0.0, 0.0)
        return cls(*ends, imaginary=(low.imag, high.imag), origin=tuple(origin), velocity=tuple(velocity))

    @property
    def corners(self) -> tuple[complex, complex]:
        return complex(self.low[0], self.imaginary[0]), complex(self.high[0], self.imaginary[1])

    def may_be_cut(self) -> bool:
        return max(self.half[0], self.height) > _SMALLEST_TILE * self.high[0]

    def points(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """k0 (P,) and k (P, 2)."""
        points = self.origin + t[:, None] * self.velocity + 0j
        return points[:, 0], points[:, 1:] if any(self.velocity[1:]) else points[:, 1:].real

    def place(self, setup: Setup, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.points(coordinates[:, 0])


class Zero(NamedTuple):
    t: complex
    kz: np.ndarray  # (ports,)


class Search:
    """smooth: the solver of which surrogates are made. shift: how far, relatively, the poles of `exact` may lie off.

    zeros_in: counts and finds the zeros of a logarithm between two corners, on the sheet of the isotropic media.
    """

    def __init__(
        self,
        smooth: Solver,
        exact: Solver,
        ports: Ports,
        budget: Budget,
        zeros_in: Callable[[OnSheet, complex, complex], tuple[int, tuple[np.ndarray, np.ndarray]]],
        shift: float = 0.0,
    ) -> None:
        self._smooth, self._exact = (s.with_engine(GeneralEngine(s.discretization, "series")) for s in (smooth, exact))
        self._ports, self._budget, self._zeros_in, self._shift = ports, budget, zeros_in, shift

    def zeros(self, tile: Line) -> tuple[int, list[Zero]]:
        """How many a tile holds, and those that the exact solver confirms. Raises what `cover` expects."""
        count, guesses = self._count(tile)
        return count, self._polish(tile, *guesses)

    def exact_matrices(self, line: Line, t: np.ndarray, kz: np.ndarray) -> np.ndarray:
        """(P, 2·ports, 2·ports), between the true half-spaces."""
        matrices = Sampler(self._exact, line, self._ports, self._budget)(_coordinates(t))[0]
        around = HalfSpaces(self._exact.discretization, self._ports, *line.points(t), kz)
        return around.close(matrices, np.arange(matrices.shape[2])).matrix

    def sheet(self, line: Line, t: np.ndarray, guide: np.ndarray) -> np.ndarray:
        """The ports' kz that are nearest to a guide."""
        ports = self._ports
        return root_near(kz_squared(self._exact.setup, *line.points(t), ports.side, ports.harmonic), guide)

    def _logarithm(self, solver: Solver, line: Line, source: Sampler | Surrogate) -> OnSheet:
        def logarithm(t: np.ndarray, kz: np.ndarray) -> np.ndarray:
            matrices, of_denominator = source(_coordinates(t))
            closed = HalfSpaces(solver.discretization, self._ports, *line.points(t), kz).log_determinant(matrices)
            return np.where(of_denominator.real == -np.inf, of_denominator, of_denominator + closed)

        return logarithm

    def _count(self, tile: Line) -> tuple[int, tuple[np.ndarray, np.ndarray]]:
        surrogate = Surrogate(Sampler(self._smooth, tile, self._ports, self._budget), tile)
        surrogate.refine(_ACCURACY)
        logarithm, (low, high) = self._logarithm(self._smooth, tile, surrogate), tile.corners
        count, found = 0, [(np.empty(0), np.empty((0, len(self._ports))))]
        cuts = np.array(self._crystal_cuts(tile))
        lefts, rights = np.r_[low.real, cuts * (1 + _CLEARANCE)], np.r_[cuts * (1 - _CLEARANCE), high.real]
        for left, right in zip(lefts[lefts < rights], rights[lefts < rights], strict=True):
            number, zeros = self._zeros_in(logarithm, complex(left, low.imag), complex(right, high.imag))
            count, found = count + number, [*found, zeros]
        t, kz = (np.concatenate(parts).astype(complex) for parts in zip(*found, strict=True))
        return count, (t, kz)

    def _crystal_cuts(self, tile: Line) -> list[float]:
        """Where they cross the tile. They run along Im t, so each shows as a jump on its upper or lower edge."""
        medium, ports = self._smooth.stack.substrate_material, self._ports
        if not medium.is_crystal:
            return []
        vectors = self._smooth.setup.vectors[ports.harmonic[ports.side == 1]]

        def roots(t: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            """(rows, points): the sum of the two downward kz/k0, of one order in each row."""
            k0, k = tile.points(t.ravel())
            each = PlaneWaves(k0, k + np.repeat(vectors, t.shape[1], axis=0), np.zeros((1, 2)))
            return (CrystalWaves(each, medium).kz[DOWN].sum(axis=(1, 2)) / k0).reshape(t.shape)

        width = (tile.high[0] - tile.low[0]) / _PARTS
        starts = (tile.low[0] + width * np.arange(_PARTS) + 1j * np.array(tile.imaginary)[:, None]).ravel()
        starts, vectors = np.tile(starts, len(vectors)), np.repeat(vectors, len(starts), axis=0)
        while len(starts) and width > _PINNED * tile.high[0]:
            width /= _PARTS
            points = starts[:, None] + width * np.arange(_PARTS + 1)
            steps = np.diff(roots(points, vectors))
            usual = np.median(steps.real, axis=1) + 1j * np.median(steps.imag, axis=1)
            rows, columns = np.nonzero(np.abs(steps - usual[:, None]) > _JUMP)
            starts, vectors = points[rows, columns], vectors[rows]
        places = np.sort(starts.real + width / 2)
        return places[np.diff(places, prepend=0.0) > _PINNED * places].tolist()

    def _polish(self, tile: Line, guesses: np.ndarray, kz: np.ndarray) -> list[Zero]:
        """The exact solver's zeros, less those that lead nowhere."""
        size = max(float(tile.half[0]), tile.height)
        exact = self._logarithm(self._exact, tile, Sampler(self._exact, tile, self._ports, self._budget))
        step = max(_LONGEST_STEP * size, self._shift * tile.high[0])
        t, moves = guesses.copy(), np.zeros(len(guesses))
        for group in clusters(guesses, max(_NEIGHBOURS * size, step)):

            def logarithm(t: np.ndarray, group: np.ndarray = group) -> np.ndarray:
                return exact(t, self.sheet(tile, t, kz[group[np.abs(t[:, None] - guesses[group]).argmin(axis=1)]]))

            t[group], moves[group] = aberth(logarithm, guesses[group], step)
        kept = moves < _CONVERGED * np.abs(t)
        return [Zero(*each) for each in zip(t[kept], self.sheet(tile, t[kept], kz[kept]), strict=True)]


def _coordinates(t: np.ndarray) -> np.ndarray:
    return t[:, None] * np.array([1, 0, 0])
