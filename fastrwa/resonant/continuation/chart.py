"""The poles around one point of the Riemann surface, in a variable that is regular there."""

from typing import NamedTuple

import numpy as np

from fastrwa.resonant.poles.corrector import Slice
from fastrwa.surrogate import closure
from fastrwa.surrogate.thresholds import cladding_slopes, root_near, solve_k0

# Thresholds whose kz² differ by less than this share of k0² coincide.
_COINCIDENT = 1e-12
_DIFFERENCE_STEP, _SHIFT = 1e-3, 1e-4 * np.exp(1j)
_SUBSPACE, _ITERATIONS, _RESIDUAL = 12, 5, 0.02
_CIRCLE = np.exp(2j * np.pi * np.arange(24) / 24)


class Modes(NamedTuple):
    """Poles near a point, nearest first. Farther ones are rough, and some are artefacts of the expansion."""

    offsets: np.ndarray  # in the chart's variable
    vectors: np.ndarray | None = None  # (4N, modes): outgoing reference waves along (y, x), zero off the ports
    variable: int = -1  # the order whose kz it is, as side·N + harmonic, or -1 for k0
    slope: complex = 1.0  # of k0 against the variable

    def around(self, chosen: int) -> "Modes":
        """The same, seen from one of them."""
        offsets = self.offsets - self.offsets[chosen]
        order = np.argsort(np.where(np.arange(len(offsets)) == chosen, -1, np.abs(offsets)))
        return self._replace(offsets=offsets[order], vectors=None if self.vectors is None else self.vectors[:, order])

    def like(self, other: "Modes") -> "Modes":
        """The same, in the other's variable."""
        return (
            self if self.variable == other.variable else self._replace(offsets=self.offsets * self.slope / other.slope)
        )


class Chart:
    """The variable is k0, or else the kz of a threshold nearby. `size` is the tile's, in that variable."""

    def __init__(self, tile: Slice, k0: complex, kz: np.ndarray) -> None:
        self._tile, self._k0, self._kz = tile, k0, np.where(kz == 0, 1e-14, kz)
        slopes = cladding_slopes(tile.setup, np.array([k0]))[tile.ports.side, 0]
        distances = np.abs(kz * kz / slopes)
        self._port = port = int(distances.argmin()) if distances.min() < 2 * tile.size else -1
        if port < 0:
            self._slope, self.size, self._radius = 1.0, tile.size, tile.size
        else:
            self._slope, span = 2 * self._kz[port] / slopes[port], tile.size * abs(slopes[port])
            self.size = min(span / abs(2 * self._kz[port]), np.sqrt(span))
            squares = kz[port] ** 2 - kz * kz * slopes[port] / slopes  # of the variable, at each branch point
            others = np.sqrt(squares[np.abs(squares) > _COINCIDENT * abs(k0) ** 2])
            self._radius = min(self.size, np.abs(np.r_[others, -others] - kz[port]).min(initial=np.inf))
        self._tangent = self._slope * slopes / (2 * self._kz)

    def at(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """k0 (P,) and kz (P, ports)."""
        tile, port, guide = self._tile, self._port, self._kz + offsets[:, None] * self._tangent
        if port < 0:
            return self._k0 + offsets, root_near(tile.squares(self._k0 + offsets), guide)
        own, side = guide[:, port] ** 2, np.full(len(offsets), tile.ports.side[port])
        k0 = solve_k0(tile.setup, side, own + tile.lateral[port], np.full(len(offsets), self._k0))
        k0 = np.where(np.isnan(k0), self._k0 + self._slope * offsets, k0)
        squares = tile.squares(k0)
        return k0, root_near(own[:, None] + (squares - squares[:, [port]]), guide)

    def moved(self, offset: complex) -> tuple[complex, np.ndarray]:
        k0, kz = self.at(np.array([offset]))
        return complex(k0[0]), kz[0]

    def is_settled(self, offset: complex) -> bool:
        """Whether a step this short leaves an error that is rounding: the expansion is right to second order."""
        return abs(offset) * (abs(offset) / self._radius) ** 2 + 1e-6 * abs(offset) < 1e-13 * abs(self._k0)

    def modes(self) -> Modes:
        ports, count = self._tile.ports, len(self._tile.setup.basis)
        variable = -1 if self._port < 0 else int(ports.side[self._port] * count + ports.harmonic[self._port])
        offsets, vectors = self._by_determinant() if self._tile.is_hidden(self._k0) else self._by_pencil()
        return Modes(offsets, vectors, variable, self._slope)

    def _by_determinant(self) -> tuple[np.ndarray, None]:
        """For modes that the ports may hardly see: the roots of the determinant's Taylor series."""
        radius = 0.25 * self._radius
        logarithm = self._tile.log_determinant(*self.at(radius * _CIRCLE))
        roots = np.roots(np.nan_to_num(np.fft.fft(np.exp(logarithm - logarithm.real.max())))[::-1])
        roots = np.r_[roots[np.argsort(np.abs(roots))], 1e3]
        return radius * roots[: max((np.abs(roots) < 1).sum(), 1)], None

    def _by_pencil(self) -> tuple[np.ndarray, np.ndarray]:
        """The nearest eigenvalues of the denominator of S, to second order, by subspace iteration.

        First order would miss a pole's image across a threshold, which has the same vector.
        """
        tile, radius = self._tile, self._radius
        (here, above, below), alpha = tile.denominators(*self.at(radius * _DIFFERENCE_STEP * np.array([0, 1, -1])))
        slope, curve = (above - below) / (2 * _DIFFERENCE_STEP), (above + below - 2 * here) / (2 * _DIFFERENCE_STEP**2)
        # At the point itself the matrix may be singular to rounding.
        step = -np.linalg.solve(
            here + _SHIFT * (slope + _SHIFT * curve), np.hstack([curve, slope + 2 * _SHIFT * curve])
        )
        size = len(here)
        image = np.exp(
            1j * np.outer(np.arange(1, 2 * size + 1) ** 2, np.sqrt(np.arange(2, 2 + min(_SUBSPACE, 2 * size))))
        )
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(image)[0]
            image = np.vstack([basis[size:], step @ basis])
        values, mixes = np.linalg.eig(np.nan_to_num(basis.conj().T @ image))
        found, offsets = image @ mixes, radius * (_SHIFT + 1 / np.where(values == 0, 1e-300, values))
        residual = np.linalg.norm(found - basis @ mixes * values, axis=0) / (np.abs(values) + 1e-300)
        order = np.argsort(np.abs(offsets) + np.where(residual <= max(_RESIDUAL, residual.min()), 0, np.inf))
        order = order[: max((residual <= _RESIDUAL).sum(), 1)]
        waves = closure.in_cartesian_frames(alpha[0][:, None] * found[:size, order], tile.turn[0])
        vectors = np.zeros((2, len(tile.setup.basis), 2, len(order)), dtype=complex)
        vectors[tile.ports.side, tile.ports.harmonic] = waves.reshape(len(tile.ports), 2, -1)
        return offsets[order], vectors.reshape(-1, len(order))
