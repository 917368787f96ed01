"""How a crystal substrate changes with its tensors and with k.

On its face each harmonic has h = Y·e, with a 2 x 2 admittance Y. That holds at every depth, so (10) gives Riccati's
equation Q + D·Y = Y·(A + P·Y), whose derivative is linear in δY. No eigenvector is differentiated.
Arrays are (points, N, 2, 2), between each harmonic's p and s channel.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fastrwa.analysis.gradients.patterns import Entries, frequency_slope, material_entries
from fastrwa.analysis.gradients.sensitivities import NO_TURN, cladding_face
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.crystal import DOWN, UP, CrystalCladding, uniform_blocks
from fastrwa.fmm.equations import FourierMatrices, LayerEquations
from fastrwa.fmm.matrices import inverse
from fastrwa.structure import Material

# The step of a central difference of M. It is quadratic in k and rational in ε, so the error is about 1e-10.
_STEP = 1e-5
# A downward and an upward kz this close, relative to k0, are on their threshold but for rounding.
_ON_THRESHOLD = 2e-7
# A wave whose flux is below this share of the admittance carries none.
_NO_FLUX = 1e-12
_QUARTER_TURN = np.array([[0, -1], [1, 0]])

# From δY to the change (batch, N) of a quantity through each harmonic.
Effect = Callable[[np.ndarray], np.ndarray]


def by_harmonic(columns: np.ndarray) -> np.ndarray:
    """(batch, N, 2, C) from (batch, n, C)."""
    return columns.reshape(len(columns), 2, -1, columns.shape[2]).swapaxes(1, 2)


class CrystalSlopes:
    """The derivatives of Y. They are zero where a harmonic is `on_threshold` (points, N)."""

    def __init__(self, cladding: CrystalCladding, material: Material) -> None:
        self._cladding, self._material, basis = cladding, material, cladding.basis
        self._y, kz = cladding.waves.admittance(DOWN), cladding.waves.kz / basis.k0[:, None, None]
        self.on_threshold = (np.abs(kz[DOWN][..., None] - kz[UP][..., None, :]) < _ON_THRESHOLD).any(axis=(2, 3))
        self._lateral = (basis.k[:, None] + basis.vectors) / basis.k0[:, None, None]
        self._axes = basis.direction.reshape(len(basis.k0), 2, 2, -1).transpose(0, 3, 1, 2)  # p and s as columns
        a, p, _, d = self._generator()
        left, right, one = self._y @ p - d, a + p @ self._y, np.eye(2)
        sylvester = np.einsum("...ik,jl->...ijkl", left, one) + np.einsum("ik,...lj->...ijkl", one, right)
        solved = inverse(sylvester.reshape(-1, 4, 4)).reshape(*self._y.shape[:2], 4, 4)
        self._solved = np.where(self.on_threshold[..., None, None], 0, solved)

    def _generator(self, eps: Any = 0, mu: Any = 0, lateral: Any = 0) -> list[np.ndarray]:
        """A, P, Q and D along fixed axes, with something added to ε, to μ, or to (k + G)/k0."""
        k0, (points, count) = self._cladding.basis.k0, self._y.shape[:2]
        each = PlaneWaves(np.ones(points * count), (self._lateral + lateral).reshape(-1, 2), np.zeros((1, 2)))
        tensors = self._material.eps_matrix(k0) + eps, self._material.mu_matrix(k0) + mu
        blocks = [uniform_blocks(np.repeat(tensor, count, axis=0)) for tensor in tensors]
        generator = LayerEquations(each, FourierMatrices(blocks[0], blocks[1])).generator.reshape(points, count, 4, 4)
        turn = self._axes.mT @ each.direction.reshape(self._axes.shape)
        return [turn @ generator[..., i : i + 2, j : j + 2] @ turn.mT for i in (0, 2) for j in (0, 2)]

    def _along(self, **direction: np.ndarray) -> np.ndarray:
        step = _STEP / (max(np.abs(rate).max() for rate in direction.values()) or 1.0)
        ahead, behind = (self._generator(**{k: h * rate for k, rate in direction.items()}) for h in (step, -step))
        a, p, q, d = (np.array(ahead) - np.array(behind)) / (2 * step)
        source = q + d @ self._y - self._y @ (a + p @ self._y)
        return (self._solved @ source.reshape(*source.shape[:2], 4, 1)).reshape(source.shape)

    @cached_property
    def _by_eps(self) -> list[np.ndarray]:
        return [self._along(eps=unit) for unit in np.eye(9).reshape(9, 3, 3)]

    def entries(self, effect: Effect) -> Entries:
        """`substrate` and `substrate_imag`, with the shape that a layer's material has."""
        entries = {}
        for name, unit in (("substrate", 1), ("substrate_imag", 1j)):
            by_components = np.array([effect(unit * slope).sum(axis=1) for slope in self._by_eps])
            entries[name] = material_entries(self._material, by_components, None)["eps"]
        return entries

    def by_wavevector(self, effect: Effect) -> np.ndarray:
        """(batch, 2, N), for the x and y of each (k + G)/k0. The p and s axes turn with it."""
        size = self._cladding.basis.lateral[:, : self._y.shape[1], None]
        turns = np.where(np.abs(size) > NO_TURN, self._axes[..., 1] / size, 0)[..., None, None]
        twist = self._y @ _QUARTER_TURN - _QUARTER_TURN @ self._y
        return np.stack([effect(self._along(lateral=np.eye(2)[i]) + turns[:, :, i] * twist) for i in (0, 1)], axis=1)

    def by_dispersion(self, effect: Effect) -> Any:
        """(batch,): what the material's dispersion adds to the derivative with respect to k0, at one frequency."""
        material, k0 = self._material, self._cladding.basis.k0[0]
        if not material.is_dispersive:
            return 0
        eps, mu = (frequency_slope(tensor, k0) for tensor in (material.eps_matrix, material.mu_matrix))
        return effect(self._along(eps=eps, mu=mu)).sum(axis=1)

    def through_field(self, field: Solution, adjoint: Solution) -> Effect:
        """At a fixed e, δY makes h jump (25)."""
        e, partner = (
            by_harmonic(cladding_face(self._cladding, *each)[0]) for each in ((field, False), (adjoint, True))
        )
        by_y = -partner @ e.mT / 2
        return lambda change: (by_y * change).sum(axis=(2, 3))

    def through_flux(self, field: Solution, weights: np.ndarray) -> Effect:
        """A spectrum's amplitudes are √F·e, where F is the Hermitian part of Y. weights: (points, n, C), of those."""
        values, vectors = np.linalg.eigh(np.nan_to_num(self._y + self._y.conj().mT) / 2)
        roots = np.sqrt(np.where(values > _NO_FLUX * np.abs(self._y).max(axis=(2, 3))[..., None], values, 0))
        sums, e = roots[..., None] + roots[..., None, :], by_harmonic(cladding_face(self._cladding, field, False)[0])
        by_root = vectors.mT @ by_harmonic(weights) @ e.mT @ vectors.conj()
        by_flux = vectors.conj() @ (by_root / np.where(sums > 0, sums, np.inf)) @ vectors.mT
        return lambda change: (by_flux * (change + change.conj().mT)).sum(axis=(2, 3)) / 2
