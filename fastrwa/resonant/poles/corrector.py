"""From a surrogate's poles to those of an exact solver, with their residues.

The iteration is that of Gromyko et al. (arXiv:2112.05014, Appendix B): make S⁻¹ linear in the frequency,
and step by the smallest eigenvalue of the resulting pencil. It is applied to the denominator D of S,
which has the same null vectors but not the pole that S⁻¹ has beside each sharp resonance.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.exact.solver import Solver
from fastrwa.fmm.ports import Ports
from fastrwa.resonant.poles.roots import Logarithm, aberth, clusters, excess_sum
from fastrwa.resonant.poles.tiles import TileAtK
from fastrwa.results.setup import Setup
from fastrwa.structure.continued import with_continued_tables, with_smooth_fits, with_tables
from fastrwa.structure.fitting import POOR_FIT
from fastrwa.surrogate import closure
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler, check_fringes
from fastrwa.surrogate.thresholds import kz_squared, root_near
from fastrwa.warn import warn_of_accuracy

# Distances between poles are relative to k0. Closer than this, they are one degenerate pole.
DEGENERATE = 1e-11
# Closer than this, they are placed from one pencil, whose error is the square of the distance.
_TOGETHER = 1e-8
# The iteration ends with a step below the first, if the one that would follow is below the second.
_LAST_STEP, _NEXT_STEP, _MOST_STEPS = 1e-8, 1e-12, 16
# A secant over a shorter step than this would be mostly rounding.
_SHORTEST_SECANT = 1e-8
# In units of the tile's reach: the step of a difference, the error of a guess, and the distance within which
# zeros of the determinant disturb each other's iterations.
_DIFFERENCE_STEP, _GUESS_ERROR, _NEIGHBOURS = 1e-5, 1e-3, 1e-2
# Off the real axis, a fit and its table may place a pole differently by this share of its decay.
DECAY_ERROR = 0.2
# Zeros of the determinant have converged below the first distance, and share one circle of residues below the second.
_CONVERGED, _ONE_CIRCLE, _MOST_ABERTH_STEPS = 1e-10, 1e-7, 120
# A surrogate splits a multiple zero by up to the first distance. If it is one, so many steps end with one below that.
_MAYBE_MULTIPLE, _QUICK_STEPS, _QUICK_END = 1e-5, 14, 1e-12
# No step covers more than one over this of the greatest distance that a pole may have from its guess.
_STEPS_TO_FARTHEST = 10
# The circle's radius, as a share of the distance to any other singularity; and the terms fitted beside the poles.
_CIRCLE, _BACKGROUND_TERMS = 1e-3, 3
# |Im k0| below the first share of Re k0 is within the rounding of a pole's position. Below the second it is zero.
_UNRESOLVED_DECAY, _NO_DECAY = 1e-11, 1e-20


class Pole(NamedTuple):
    k0: complex
    kz: np.ndarray  # (ports,), which tells the sheet
    output: np.ndarray  # (2·ports,): S ≈ output·inputᵀ/(k0 - pole)
    input: np.ndarray


class Solvers(NamedTuple):
    """Poles are those of `exact`, and surrogates are made of `smooth`. The two differ only in tabulated materials."""

    smooth: Solver
    exact: Solver

    @classmethod
    def of(cls, solver: Solver, k0_range: tuple[float, float], depth: float = 0.0) -> "Solvers":
        """depth: the greatest |Im k0| that is to be searched."""
        check_fringes(solver.stack, k0_range)
        if solver.stack.is_analytic:
            return cls(solver, solver)
        stack = with_continued_tables(with_tables(solver.stack), k0_range, depth)
        if (error := stack.fit_error or 0.0) > POOR_FIT:
            warn_of_accuracy(
                f"poles are located on a smooth fit, which follows its table poorly (error {error:.1e}), so some may "
                "be missed; use a narrower range, or smoother data"
            )
        return cls(solver.with_stack(with_smooth_fits(stack)), solver.with_stack(stack))

    @property
    def have_tables(self) -> bool:
        return self.smooth is not self.exact

    @property
    def shift(self) -> float:
        """A bound on the distance between their sharp poles, relative to k0, since k0 goes at most as 1/√ε."""
        return 2 * (self.exact.stack.fit_error or 0.0) if self.have_tables else 0.0


def _solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """As np.linalg.solve, but with NaN for a matrix that is singular."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full(right.shape, complex(np.nan))
        return np.array([_solved(*pair) for pair in zip(matrices, right, strict=True)])


class _Pencils(NamedTuple):
    """D + offset·slope for P groups of c poles. Their vectors are `right` (P, n, c) and `left` (P, c, n)."""

    matrix: np.ndarray
    slope: np.ndarray

    def between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(P, c, c): the matrices whose eigenvalues are the offsets."""
        return -_solved(left @ self.slope @ right, left @ self.matrix @ right)

    def purified(self, left: np.ndarray, right: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two steps of inverse iteration about the offsets (P,)."""
        shifted = self.matrix + offsets[:, None, None] * self.slope
        inverse = _solved(shifted, np.broadcast_to(np.eye(shifted.shape[1]), shifted.shape))
        for _ in range(2):
            left, right = (left @ self.slope) @ inverse, inverse @ (self.slope @ right)
            left, right = left / np.abs(left).max(axis=2)[..., None], right / np.abs(right).max(axis=1)[:, None]
        return left, right


class Corrector:
    """Takes poles of a tile's surrogate to `solver`. shift: how far they may have to go, as in `Solvers`."""

    def __init__(self, tile: TileAtK, solver: Solver, budget: Budget, shift: float = 0.0) -> None:
        self._tile, self._solver, self._budget, self._shift = tile, solver, budget, shift

    def _exact(self, k0: np.ndarray, solver: Solver | None = None) -> tuple[np.ndarray, np.ndarray]:
        """S̃ in wave frames, and the logarithm of its denominator, which is normalised alike within one call."""
        tile = self._tile
        sampler = Sampler(solver or self._solver, Region.at(tile.k, 0j, 0j), tile.ports, self._budget)
        matrices, logarithm = sampler(np.c_[k0, np.tile(tile.k, (len(k0), 1))])
        return closure.in_wave_frames(matrices, tile.turn), logarithm

    def _weights(self, k0: np.ndarray, kz: np.ndarray, setup: Setup | None = None) -> tuple[np.ndarray, np.ndarray]:
        return closure.wave_weights(setup or self._solver.setup, self._tile.ports, k0, kz)

    def _smooth_pencils(self, k0: np.ndarray, kz: np.ndarray) -> _Pencils:
        tile = self._tile
        steps = _DIFFERENCE_STEP * tile.reach * np.array([0, 1, -1])
        around, tangent = (k0 + steps[:, None]).ravel(), kz + steps[:, None, None] * tile.kz_slopes(k0, kz)
        weights = self._weights(around, tangent.reshape(len(around), -1), tile.setup)
        here, above, below = np.split(closure.denominator(tile.matrices(around), *weights), 3)
        return _Pencils(here, (above - below) / (2 * steps[1]))

    def _null_spaces(
        self, k0: np.ndarray, kz: np.ndarray, count: int, start: np.ndarray | None, origin: Solver | None
    ) -> tuple[np.ndarray, np.ndarray]:
        pencils, size = self._smooth_pencils(k0, kz), 2 * kz.shape[1]
        if origin is not None:
            matrices = closure.denominator(self._exact(k0, origin)[0], *self._weights(k0, kz, origin.setup))
            pencils = pencils._replace(matrix=matrices)
        generic = np.tile(np.random.default_rng(0).normal(size=(size, 2 * count)).view(complex), (len(k0), 1, 1))
        right = generic if start is None else start
        left = (pencils.slope @ right).conj().swapaxes(1, 2)
        return pencils.purified(left, right, DEGENERATE * k0)

    def outputs(self, k0: np.ndarray, kz: np.ndarray) -> np.ndarray:
        """(P, 2·ports): the outgoing waves at poles of the surrogate, for no exact solve."""
        return self._null_spaces(k0, kz, 1, None, None)[1][:, :, 0]

    def polish(
        self,
        k0: np.ndarray,
        kz: np.ndarray,
        outputs: np.ndarray | None = None,
        origin: Solver | None = None,
        persistent: bool = True,
    ) -> list[Pole | None]:
        """The solver's pole for each of k0 (P,), kz (P, ports), or None where a guess leads nowhere.

        outputs: (P, 2·ports), which tell degenerate poles apart. Without them, give such a pole once for each mode.
        origin: the solver whose poles the guesses are, if that is not the surrogate's.
        persistent: where a guess fails, try the slower way of the determinant.
        """
        tile, scale = self._tile, float(np.abs(k0).max())
        poles: list[Pole | None] = [None] * len(k0)
        same_sheet = ((kz[:, None] * kz.conj()).real >= 0).all(axis=2)
        near = clusters(k0, max(_NEIGHBOURS * tile.reach, self._shift * scale), same_sheet)
        is_plain = np.ones(len(k0), dtype=bool)
        for group in near:
            is_plain[group] = not any(tile.is_hidden(guess) for guess in k0[group])
        together = clusters(k0, _TOGETHER * scale, same_sheet)
        groups = together if outputs is None else np.arange(len(k0))[:, None]
        for count in {len(group) for group in groups}:
            if alike := [group for group in groups if len(group) == count and is_plain[group].all()]:
                members = np.array(alike)
                centres, sheets = k0[members].mean(axis=1), kz[members[:, 0]]
                start = None if outputs is None else outputs[members[:, 0], :, None]
                found = self._iterate(centres, sheets, *self._null_spaces(centres, sheets, count, start, origin))
                for index, pole in zip(members.ravel(), found, strict=True):
                    poles[index] = pole
        # A guess may also have failed, or led to its neighbour's pole, where a table mixes two modes.
        for group in near if persistent else ():
            places = np.array([pole.k0 for pole in (poles[index] for index in group) if pole is not None])
            expected = sum(members[0] in group for members in together)
            has_merged = self._shift and len(group) > 1 and len(clusters(places, DEGENERATE * scale)) < expected
            if not is_plain[group].all() or (self._shift and (len(places) < len(group) or has_merged)):
                for index, pole in zip(group, self._by_determinant(k0[group], kz[group]), strict=True):
                    poles[index] = pole
        return poles

    def _farthest(self, k0: np.ndarray) -> np.ndarray:
        """How far a pole may lie from its guess."""
        of_tables = self._shift * np.abs(k0) + DECAY_ERROR * np.abs(k0.imag) if self._shift else 0 * k0.real
        return _GUESS_ERROR * self._tile.reach + of_tables

    def _moved(self, k0: np.ndarray, kz: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kz = kz + offsets[:, None] * self._tile.kz_slopes(k0, kz)
        return self._tile.nearest_points(k0 + offsets, kz, self._solver.setup)

    def _iterate(self, k0: np.ndarray, kz: np.ndarray, left: np.ndarray, right: np.ndarray) -> list[Pole | None]:
        """Rayleigh quotient iteration on P groups of c poles.

        The slope of D is the surrogate's, plus the secant of what the solver's D has more.
        """
        count, active, farthest = right.shape[2], np.arange(len(k0)), self._farthest(k0)
        poles: list[Pole | None] = [None] * (len(k0) * count)
        k0, kz = self._moved(k0, kz, 0 * k0)
        before, last_excess, extra_slope = k0, None, np.zeros((len(k0), 1, 1))
        for _ in range(_MOST_STEPS):
            smooth, matrices, weights = self._smooth_pencils(k0, kz), self._exact(k0)[0], self._weights(k0, kz)
            matrix, last_step = closure.denominator(matrices, *weights), np.abs(k0 - before)
            if last_excess is not None:
                secant = (matrix - smooth.matrix - last_excess) / (k0 - before)[:, None, None]
                extra_slope = np.where((last_step > _SHORTEST_SECANT * np.abs(k0))[:, None, None], secant, extra_slope)
            pencils = _Pencils(matrix, smooth.slope + extra_slope)
            estimates = np.trace(pencils.between(left, right), axis1=1, axis2=2) / count
            # The small shift keeps a degenerate pole's vectors from being mixed by rounding.
            left, right = pencils.purified(left, right, estimates + DEGENERATE * k0)
            small = pencils.between(left, right)
            is_near = np.abs(small).max(axis=(1, 2)) < farthest[active]
            offsets, mixes = np.linalg.eig(np.where(is_near[:, None, None], small, 0))
            step = np.abs(offsets.mean(axis=1))
            # The surrogate's slope is exact, unless it is that of a fit to tables.
            rate = np.minimum(step / last_step, 1) if self._shift else step / self._tile.reach
            is_done = is_near & (step < _LAST_STEP * np.abs(k0)) & ~(step * rate > _NEXT_STEP * np.abs(k0))
            for i in np.flatnonzero(is_done):
                outputs = right[i] @ mixes[i]
                numerator = closure.numerator(matrices[[i]], weights[0][[i]], weights[1][[i]])[0]
                inputs = _solved(left[i] @ pencils.slope[i] @ outputs, left[i] @ numerator)
                places = self._moved(k0[[i] * count], kz[[i] * count], offsets[i])
                found = zip(*places, outputs.T, inputs, strict=True)
                poles[active[i] * count : (active[i] + 1) * count] = [Pole(*parts) for parts in found]
            if not (going := is_near & ~is_done).any():
                break
            before, last_excess, extra_slope = k0[going], (matrix - smooth.matrix)[going], extra_slope[going]
            active, left, right = active[going], left[going], right[going]
            k0, kz = self._moved(k0[going], kz[going], offsets.mean(axis=1)[going])
        return poles

    def _by_determinant(self, guesses: np.ndarray, kz: np.ndarray) -> list[Pole | None]:
        """The same for poles that the ports may hardly see: zeros of the determinant, with residues from a circle."""
        tile, scale = self._tile, abs(guesses[0])

        def sheet(k0: np.ndarray) -> np.ndarray:
            return root_near(tile.squares(k0, self._solver.setup), kz[np.abs(k0[:, None] - guesses).argmin(axis=1)])

        def logarithm(k0: np.ndarray, samples: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
            matrices, of_denominator = samples or self._exact(k0)
            closed = closure.log_determinant(closure.denominator(matrices, *self._weights(k0, sheet(k0))))
            return np.where(of_denominator.real == -np.inf, of_denominator, of_denominator + closed)

        zeros, moves = _zeros_near(logarithm, guesses, float(self._farthest(guesses).max()) / _STEPS_TO_FARTHEST)
        converged, sheets = np.flatnonzero(moves < _CONVERGED * scale), sheet(zeros)
        poles: list[Pole | None] = [None] * len(guesses)
        for group in (converged[members] for members in clusters(zeros[converged], _ONE_CIRCLE * scale)):
            centre, first = zeros[group].mean(), group[:1]
            to_threshold = np.abs(sheets[first] / tile.kz_slopes(zeros[first], sheets[first])).min() / 2
            to_others = np.abs(np.delete(zeros, group) - centre).min(initial=_NEIGHBOURS * tile.reach)
            spread = max(2 * np.abs(zeros[group] - centre).max(), DEGENERATE * scale / 100)
            radius = max(spread, _CIRCLE * min(to_threshold, to_others))
            sets = [group[members] for members in clusters(zeros[group], DEGENERATE * scale)]
            points = len(sets) + _BACKGROUND_TERMS
            circle = np.exp(2j * np.pi * (np.arange(points) + 0.3) / points)
            k0 = centre + radius * circle
            samples, weights = self._exact(k0), self._weights(k0, sheet(k0))
            # Noise stops the iteration short of a multiple zero, but the circle gives the mean of its zeros.
            if len(group) > 1 and abs(error := excess_sum(k0, logarithm(k0, samples), zeros)) < _CONVERGED * scale:
                zeros[group] -= error / len(group)
            true = _solved(closure.denominator(samples[0], *weights), closure.numerator(samples[0], *weights))
            fractions = [radius / (k0 - zeros[members].mean()) for members in sets]
            terms = np.array([*fractions, *(circle**n for n in range(_BACKGROUND_TERMS))]).T
            residues = radius * _solved(terms, true.reshape(points, -1)).reshape(true.shape)
            for members, residue in zip(sets, residues, strict=False) if np.isfinite(residues).all() else ():
                left, sizes, right = np.linalg.svd(residue)
                for i, index in enumerate(members):
                    vectors = (left[:, i], sizes[i] * right[i]) if i < len(sizes) else (0 * sizes, 0 * sizes)
                    poles[index] = Pole(zeros[index], sheets[index], *vectors)
        return poles


def _zeros_near(logarithm: Logarithm, guesses: np.ndarray, longest_step: float) -> tuple[np.ndarray, np.ndarray]:
    """As `aberth`. Guesses that nearly coincide are first tried as one multiple zero, which takes far fewer steps."""
    scale = abs(guesses[0])
    groups = clusters(guesses, _MAYBE_MULTIPLE * scale)
    centres, orders = np.array([guesses[group].mean() for group in groups]), np.array([len(group) for group in groups])
    found, last = aberth(logarithm, centres, longest_step, _QUICK_STEPS, orders, _QUICK_END)
    zeros, moves = guesses.copy(), np.empty(len(guesses))
    for group, centre, zero, move in zip(groups, centres, found, last, strict=True):
        zeros[group], moves[group] = zero if move < _QUICK_END * scale else guesses[group] - centre + zero, move
    return (
        (zeros, moves)
        if moves.max() < _QUICK_END * scale
        else aberth(logarithm, zeros, longest_step, _MOST_ABERTH_STEPS)
    )


def resolve_decay(setup: Setup, ports: Ports, k: np.ndarray, pole: Pole) -> Pole:
    """Give a pole of a lossless stack the imaginary part that rounding hides.

    S is unitary there, so the decay rate is half the norm of the residue between the open channels.
    That is a product of two amplitudes, each known to rounding, and it is zero for a bound mode.
    """
    real = np.array([pole.k0.real])
    if abs(pole.k0.imag) > _UNRESOLVED_DECAY * real[0] or not setup.stack.is_lossless(real):
        return pole
    is_open = kz_squared(setup, real, k, ports.side, ports.harmonic)[0].real > 0
    if (pole.kz[is_open].real < 0).any() or (pole.kz[~is_open].imag < 0).any():
        return pole
    media = setup.claddings(real)[::-1, :, 0].T
    rows = np.repeat(is_open, 2)
    root = np.sqrt((pole.kz[:, None] / media[ports.side]).real.ravel()[rows])
    decay = np.linalg.norm(pole.output[rows] * root) * np.linalg.norm(pole.input[rows] / root) / 2
    if not abs(decay + pole.k0.imag) < _UNRESOLVED_DECAY * real[0] / 10:  # as for a degenerate pole's oblique vectors
        return pole
    return pole._replace(k0=complex(real[0], -decay if decay > _NO_DECAY * real[0] else 0.0))
