"""Poles at one k: the iteration that places them, and their residues.

The iteration is that of Gromyko et al. (arXiv:2112.05014, Appendix B): make S⁻¹ linear in the frequency,
and step by the smallest eigenvalue of the resulting pencil. It is applied to the denominator of S,
which has the same null vectors but not the pole that S⁻¹ has beside each sharp resonance.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from fastrwa.resonant.poles.roots import aberth, clusters
from fastrwa.surrogate import closure
from fastrwa.surrogate.sampling import Sampler
from fastrwa.surrogate.surrogate import Surrogate
from fastrwa.surrogate.thresholds import cladding_slopes, kz_squared, root_near, solve_k0

# Poles closer than this, relative to k0, are one degenerate pole.
DEGENERATE = 1e-11
# Poles closer than this are placed from one pencil, whose error is the square of the distance.
_TOGETHER = 1e-8
# Below this |kz/k0|, a pole is stepped in kz, in which its threshold is an ordinary point.
_NEAR_THRESHOLD = 0.25
_DIFFERENCE_STEP = 1e-5
# Within about this share of a tile from a pole of the sampled matrix, its pencil is not linear enough.
_HIDDEN = 0.03


class Pole(NamedTuple):
    k0: complex
    kz: np.ndarray  # (ports,), which tells the sheet
    output: np.ndarray  # (2·ports,): S ≈ output·inputᵀ/(k0 - pole)
    input: np.ndarray


class Slice:
    """A surrogate at one k, with the exact solver behind it. All its ports are reference ports."""

    def __init__(self, sampler: Sampler, surrogate: Surrogate, position: tuple[float, float]) -> None:
        self._sampler, self._surrogate, self._position = sampler, surrogate, position
        self.setup, self.ports, self.region = sampler.solver.setup, sampler.ports, surrogate.region
        self.is_fraction = surrogate.is_fraction
        self.k = self.region.place(self.setup, self._coordinates(np.ones(1)))[1][0]
        self.turn = closure.directions(self.setup, self.ports, self.k)
        self._polynomial = surrogate.polynomial.at_fixed(*position)
        self.lateral = ((self.k + self.setup.vectors[self.ports.harmonic]) ** 2).sum(axis=1)
        self.size = max(float(self.region.half[0]), self.region.height)

    def _coordinates(self, k0: np.ndarray) -> np.ndarray:
        coordinates = np.empty((len(k0), 3), dtype=complex)
        coordinates[:, 0], coordinates[:, 1:] = k0, self._position
        return coordinates

    def squares(self, k0: np.ndarray) -> np.ndarray:
        return kz_squared(self.setup, k0, self.k, self.ports.side, self.ports.harmonic)

    def _matrices(self, k0: np.ndarray, exact: bool) -> tuple[np.ndarray, np.ndarray]:
        coordinates = self._coordinates(k0)
        matrices, logarithm = self._sampler(coordinates) if exact else self._surrogate(coordinates, self._polynomial)
        return closure.in_wave_frames(matrices, self.turn), logarithm

    def log_determinant(self, k0: np.ndarray, kz: np.ndarray, exact: bool = False) -> np.ndarray:
        """The logarithm of a function that vanishes at every pole of the sheet, and nowhere else."""
        matrices, logarithm = self._matrices(k0, exact)
        weights = closure.wave_weights(self.setup, self.ports, k0, kz)
        closed = closure.log_determinant(closure.denominator(matrices, *weights))
        return np.where(logarithm.real == -np.inf, logarithm, logarithm + closed)

    def _kz_slopes(self, k0: complex, kz: np.ndarray) -> np.ndarray:
        slopes = cladding_slopes(self.setup, np.array([k0]))[self.ports.side, 0]
        return slopes / (2 * np.where(kz == 0, 1e-12 * k0, kz))

    def is_hidden(self, k0: complex) -> bool:
        """Whether the sampled matrix has a pole of its own nearby: a mode that the ports may hardly see."""
        if not self.is_fraction:
            return False
        around = k0 + _HIDDEN * self.size * np.array([0, 1, 1j, -1, -1j])
        logarithm = self._surrogate(self._coordinates(around), self._polynomial)[1].real
        # The mean of a harmonic function over a circle is its value at the centre, unless a zero is near.
        return not abs(logarithm[1:].mean() - logarithm[0]) < 0.02 or np.ptp(logarithm) > 2

    def denominators(self, k0: np.ndarray, kz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The surrogate's denominators of S, and α."""
        alpha, beta = closure.wave_weights(self.setup, self.ports, k0, kz)
        return closure.denominator(self._matrices(k0, False)[0], alpha, beta), alpha

    def _to_threshold(self, k0: complex, kz: np.ndarray) -> float:
        """The distance in k0 to the nearest branch point."""
        return float(np.abs(kz / self._kz_slopes(k0, kz)).min() / 2)

    def _pencil(self, k0: complex, kz: np.ndarray) -> tuple[np.ndarray, ...]:
        """The denominator of S, its derivative, and the numerator. Only the derivative is the surrogate's."""
        step = _DIFFERENCE_STEP * self.size
        around = k0 + step * np.array([0, 1, -1])
        matrices = self._matrices(around, False)[0]
        matrices[0] = self._matrices(around[:1], True)[0][0]
        tangent = kz + (around - k0)[:, None] * self._kz_slopes(k0, kz)
        alpha, beta = closure.wave_weights(self.setup, self.ports, around, tangent)
        here, above, below = closure.denominator(matrices, alpha, beta)
        return here, (above - below) / (2 * step), closure.numerator(matrices[:1], alpha[:1], beta[:1])[0]

    def settle(self, k0: complex, kz: np.ndarray) -> tuple[complex, np.ndarray]:
        """The point of the Riemann surface nearest to estimates of k0 and of every kz."""
        nearest = int(np.abs(kz).argmin())
        if abs(kz[nearest]) < _NEAR_THRESHOLD * abs(k0):
            square = np.array([kz[nearest] ** 2 + self.lateral[nearest]])
            found = solve_k0(self.setup, self.ports.side[[nearest]], square, np.array([k0]))[0]
            k0 = k0 if np.isnan(found) else found
        return k0, root_near(self.squares(np.array([k0]))[0], kz)

    def move(self, k0: complex, kz: np.ndarray, offset: complex) -> tuple[complex, np.ndarray]:
        return self.settle(k0 + offset, kz + offset * self._kz_slopes(k0, kz))

    def polish(self, guesses: np.ndarray, kz: np.ndarray) -> list[Pole]:
        """Poles of the exact solver, from those of the surrogate on one sheet; kz is (guesses, ports).

        A guess that leads nowhere is dropped.
        """
        hidden = np.array([self.is_hidden(guess) for guess in guesses])
        doubtful = [group for group in clusters(guesses, 1e-2 * self.size) if hidden[group].any()]
        poles = [pole for group in doubtful for pole in self._polish_zeros(guesses[group], kz[group])]
        guesses, kz = (
            np.delete(array, np.concatenate([np.empty(0, int), *doubtful]), axis=0) for array in (guesses, kz)
        )
        groups = clusters(guesses, _TOGETHER * abs(guesses).max(initial=0))
        centres = np.array([guesses[group].mean() for group in groups])
        if len(groups) > 1:
            self._matrices(centres, True)  # one batch keeps all cores busy; the sampler remembers it
        found = [self._iterate(c, kz[group[0]], len(group)) for c, group in zip(centres, groups, strict=True)]
        return poles + [pole for group in found for pole in group]

    def _iterate(self, k0: complex, kz: np.ndarray, count: int) -> list[Pole]:
        kz, reach = root_near(self.squares(np.array([k0]))[0], kz), 1e-3 * self.size
        for _ in range(8):
            matrix, slope, numerator = self._pencil(k0, kz)
            with np.errstate(all="ignore"):
                offsets, left, right = scipy.linalg.eig(matrix, -slope, left=True)
            chosen = np.argsort(np.nan_to_num(np.abs(offsets), nan=np.inf))[:count]
            offsets, left, right = offsets[chosen], left[:, chosen].conj().T, right[:, chosen]
            if len(chosen) < count or not np.abs(offsets).max() < reach:
                return []
            if abs(offsets.mean()) < 0.1 * _TOGETHER * abs(k0):
                inputs = np.linalg.solve(left @ slope @ right, left @ numerator)
                return [Pole(*self.move(k0, kz, offsets[i]), right[:, i], inputs[i]) for i in range(count)]
            k0, kz = self.move(k0, kz, offsets.mean())
        return []

    def _polish_zeros(self, guesses: np.ndarray, kz: np.ndarray) -> list[Pole]:
        """The same for poles that the ports may hardly see: zeros of the determinant, residues from a circle."""

        def sheet(k0: np.ndarray) -> np.ndarray:
            return root_near(self.squares(k0), kz[np.abs(k0[:, None] - guesses).argmin(axis=1)])

        zeros, moves = aberth(lambda k0: self.log_determinant(k0, sheet(k0), True), guesses, 1e-4 * self.size, 120)
        zeros = zeros[moves < 1e-10 * np.abs(zeros)]
        poles = []
        for group in clusters(zeros, 1e-7 * abs(guesses[0])):
            centre, others = zeros[group].mean(), np.delete(zeros, group)
            to_threshold = self._to_threshold(centre, sheet(np.array([centre]))[0])
            room = min(np.abs(others - centre).min(initial=self.size), to_threshold, 1e-2 * self.size)
            radius = max(2 * np.abs(zeros[group] - centre).max(), 1e-3 * room, 1e-13 * abs(centre))
            sets = [zeros[group][same] for same in clusters(zeros[group], DEGENERATE * abs(centre))]
            circle = np.exp(2j * np.pi * (np.arange(len(sets) + 3) + 0.3) / (len(sets) + 3))
            k0 = centre + radius * circle
            matrices, weights = self._matrices(k0, True)[0], closure.wave_weights(self.setup, self.ports, k0, sheet(k0))
            true = np.linalg.solve(closure.denominator(matrices, *weights), closure.numerator(matrices, *weights))
            terms = np.array([*(radius / (k0 - same.mean()) for same in sets), *(circle**n for n in range(3))]).T
            residues = radius * np.linalg.solve(terms, true.reshape(len(k0), -1)).reshape(true.shape)
            for same, residue in zip(sets, residues, strict=False):
                left, sizes, right = np.linalg.svd(residue)
                for i, zero in enumerate(same):
                    vectors = (left[:, i], sizes[i] * right[i]) if i < len(sizes) else (0 * sizes, 0 * sizes)
                    poles.append(Pole(zero, sheet(np.array([zero]))[0], *vectors))
        return poles
