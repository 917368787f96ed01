"""The smoothest periodic vector field that meets conditions on its values and derivatives at points."""

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.fmm.fourier.coefficients import Complex, Real


class SmoothestField:
    """It minimises Σ |coefficient / size|² plus each condition's squared misfit over its slack.

    vectors: (2, ...), a table of G. sizes: (...), what is expected of each coefficient; zero leaves it out.
    The minimum solves a linear system with one row for each condition, as in kriging.
    """

    def __init__(self, vectors: Real, sizes: Real) -> None:
        # The other half of a real function's table is the conjugate.
        self._kept = (sizes > 0) & (np.arange(sizes.size) >= sizes.size // 2).reshape(sizes.shape)
        self._vectors = vectors[:, self._kept]
        self._sizes = sizes[self._kept] * np.where(self._vectors.any(axis=0), np.sqrt(2.0), 1.0)
        self._rows, self._axes = np.empty((0, len(self._sizes)), dtype=complex), np.empty((0, 2))
        self._wanted, self._system = np.empty(0), np.empty((0, 0))

    def ask(self, points: Real, component: Real, along: Real, order: int, wanted: ArrayLike, slack: Real) -> None:
        """At points (S, 2), ask for a derivative of the field's `component`, of some `order` and direction."""
        rows = np.exp(1j * (points @ self._vectors)) * (1j**order * self._sizes) * (along @ self._vectors) ** order
        axes, known = np.broadcast_to(component, points.shape), len(self._rows)
        self._rows, self._axes = np.concatenate([self._rows, rows]), np.concatenate([self._axes, axes])
        self._wanted = np.append(self._wanted, np.broadcast_to(wanted, len(points)))
        new = (rows.view(float) @ self._rows.view(float).T) * (axes @ self._axes.T)
        new[:, known:] += np.diag(slack)
        self._system = np.block([[self._system, new[:, :known].T], [new]])

    def solve(self) -> Complex:
        """(2, ...): the tables of the field's x and y components."""
        weights = np.linalg.solve(self._system, self._wanted)
        table = np.zeros((2, *self._kept.shape), dtype=complex)
        table[:, self._kept] = ((self._axes.T * weights) @ self._rows).conj() * self._sizes
        return (table + table[:, ::-1, ::-1].conj()) / 2
