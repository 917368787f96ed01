"""Claddings and layers: their blocks, and how a quantity depends on what they are made of.

Lengths are in units of 1/k0 and wavevectors in units of k0. Every derivative here is a complex-analytic
one, with the batch on its first axis.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastrwa.analysis.gradients.matrices import apply
from fastrwa.analysis.gradients.network import ADJOINT_WAVE, ADMITTANCE, Block, Node, Waves
from fastrwa.kernels.solver.adjoint import assemble_each, fill_by_blocks, overlap_fields, solve_slices
from fastrwa.kernels.solver.kz import standard_roots
from fastrwa.kernels.solver.layer import SCRATCH_MATRICES
from fastrwa.structure import Material

# Below this phase of a uniform layer, (1 - cos x)/x² and (x - sin x)/x³ at twice the phase come from series in x².
_THIN = 0.25
_SERIES = np.array([[(-1) ** k / math.factorial(2 * k + first) for first in (2, 3)] for k in range(7)])
# |k + G| below this fraction of |G| is rounding, and has no direction of its own.
_NO_DIRECTION = 1e-14
# Below this |k + G|/k0, what a turn of the s and p axes adds is smaller than the rounding of its terms.
_NO_TURN = 1e-8
# kz² this close to zero, relative to its two terms, is a threshold but for rounding.
_ON_THRESHOLD = 1e-14


class Lateral:
    """The lateral wavevectors of a batch of points: `length` in rad/µm, `size` in k0, `direction` as x + iy."""

    def __init__(self, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray, vectors: np.ndarray) -> None:
        self.k0 = k0
        lateral = (k @ [1, 1j])[:, None] + vectors @ [1, 1j]
        self.length = np.abs(lateral)
        directed = self.length > _NO_DIRECTION * np.hypot(*vectors.T)
        self.direction = np.where(directed, lateral / np.where(directed, self.length, 1), azimuth[:, None])
        self.size = self.length / k0[:, None]

    def by_k(self, along: np.ndarray, across: Any) -> np.ndarray:
        """(batch, 2): the derivatives with respect to kx and ky, from those of a `Sensitivity`."""
        cos, sin = self.direction.real, self.direction.imag
        return np.stack([along * cos - across * sin, along * sin + across * cos], axis=1).sum(axis=2) / self.k0[:, None]


class Sensitivity(NamedTuple):
    """Derivatives with respect to the depth, the media, and each harmonic's wavevector along its p and s."""

    depth: np.ndarray
    eps: np.ndarray  # (batch,), or for a patterned layer (5, batch, N, N) as in `LayerOperators.blocks`
    mu: np.ndarray | None
    along: np.ndarray  # (batch, N)
    across: np.ndarray | None = None


def _halves(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The p channels and the s channels."""
    half = array.shape[-1] // 2
    return array[..., :half], array[..., half:]


def _join(p: Any, s: Any) -> np.ndarray:
    return np.concatenate(np.broadcast_arrays(p, s), axis=-1)


class Cladding:
    """A half-space, seen as if it were the cover. Amplitudes are those of H for p and of E for s."""

    def __init__(self, material: Material, lateral: Lateral, sheet: np.ndarray | None = None) -> None:
        k0 = lateral.k0[:, None]
        self._eps, self._mu, self._size = material.eps_at(k0), material.mu_at(k0), lateral.size
        self.is_transparent = ((self._eps.imag == 0) & (self._mu.imag == 0))[:, 0]
        squared = self._eps * self._mu * k0 * k0 - lateral.length**2
        self.on_threshold = np.tile(np.abs(squared) <= _ON_THRESHOLD * lateral.length**2, 2)
        kz = standard_roots(squared.ravel()).reshape(squared.shape) / k0
        self._kz = kz if sheet is None else np.where((kz * k0 * sheet.conj()).real < 0, -kz, kz)
        self.admittance = _join(self._kz / self._eps, self._kz / self._mu)
        p, s = _halves(self.admittance[:, None])
        self._scale = 1 / _join(1 + p * ADMITTANCE, s + ADMITTANCE)
        mismatch, unit = _join(p * ADMITTANCE - 1, ADMITTANCE - s) * self._scale, np.ones(p.shape[-1])
        sign = _join(unit, -unit)
        self._direct = _join(ADMITTANCE * unit, unit)
        into, out = 2 * self.admittance[:, None] * self._scale, -2 * ADMITTANCE * sign * self._scale
        self.block = Block(sign * mismatch, into, out, mismatch)

    def outgoing(self, incoming: np.ndarray, waves: Waves) -> np.ndarray:
        return incoming * self.block.r_top + waves.up * self.block.t_up

    def admittance_derivative(self, difference: np.ndarray, weights: np.ndarray, adjoint: Waves) -> np.ndarray:
        """(batch, n), for Σ weights · outgoing. difference: the incoming amplitudes less the outgoing."""
        return (difference * self._scale * (adjoint.up / ADJOINT_WAVE + self._direct * weights)).sum(axis=1)

    def slopes(self) -> np.ndarray:
        """(3, points, n): each admittance's derivatives with respect to ε, μ and |k + G|; zero on a threshold."""
        p, s = _halves(self.admittance)
        by_square = np.where(self.on_threshold, 0, _join(0.5 / (self._kz * self._eps), 0.5 / (self._kz * self._mu)))
        eps, mu = by_square * self._mu - _join(p / self._eps, 0), by_square * self._eps - _join(0, s / self._mu)
        return np.array([eps, mu, -2 * _join(self._size, self._size) * by_square])


class Leaf(Node):
    """One slice of a layer, of which `slices` make the whole."""

    slices = 1

    def sensitivity(self, field: Waves, adjoint: Waves) -> Sensitivity:
        """The sum over all pairs of waves that enter its copies."""
        raise NotImplementedError

    def _faces(self, *entering_waves: Waves) -> list[np.ndarray]:
        """(batch, 2, 2 faces, rows, n) twice: e and u, then a and b.

        The lower face is seen upside down, which changes the sign of u and b and nothing else.
        """
        fields = []
        for adjoint, (down, up) in zip((False, True), entering_waves, strict=True):
            reflection, transmission = self.oriented(adjoint)[:2]
            entering = np.concatenate([down, up], axis=1)
            shape = (len(down), 2, *down.shape[1:])
            leaving = apply(entering, reflection).reshape(shape) + apply(entering, transmission).reshape(shape)[:, ::-1]
            entering = entering.reshape(shape)
            fields.append(np.stack([entering + leaving, -1j * ADMITTANCE * (entering - leaving)], axis=1))
        return fields


class UniformLeaf(Leaf):
    def __init__(self, material: Material, thickness: float, lateral: Lateral) -> None:
        k0 = lateral.k0[:, None]
        self._eps, self._mu, self._size = material.eps_at(k0), material.mu_at(k0), lateral.size
        square = self._eps * self._mu - lateral.size**2
        self._p, self._q = _join(square / self._eps, self._mu), _join(self._eps, square / self._mu)
        self._depth = k0 * thickness
        phase = self._depth * np.sqrt(_join(square, square))
        self._phase = np.where(phase.imag < 0, -phase, phase)
        change = np.expm1(2j * self._phase)
        sine = self._depth * np.where(phase != 0, change / (2j * self._phase), 1)
        p, q = 0.5j * sine * self._p * ADMITTANCE, 0.5j * sine * self._q / ADMITTANCE
        scale = 1 / (1 + change / 2 - p - q)
        reflection, transmission = ((q - p) * scale)[:, None], (np.exp(1j * self._phase) * scale)[:, None]
        self.block = Block(reflection, transmission, transmission, reflection)

    @cached_property
    def _thin_integrals(self) -> tuple[np.ndarray, ...]:
        """Where the phase is small, and there the integrals of c², cs and s² with c = cos(kz), s = sin(kz)/k."""
        thin, depth = np.abs(self._phase) < _THIN, self._depth
        square = np.where(thin, 2 * self._phase, 0) ** 2
        even, odd = np.polynomial.polynomial.polyval(square, _SERIES)
        return thin, depth * (1 - square * odd / 2), depth**2 * even, 2 * depth**3 * odd

    def sensitivity(self, field: Waves, adjoint: Waves) -> Sensitivity:
        (e, u), (a, b) = (faces.swapaxes(0, 1) for faces in self._faces(field, adjoint))
        p, q, depth = self._p, self._q, self._depth
        ea, ub, eb, ua = (np.einsum("prn,prn->pn", x[:, 0], y[:, 0]) for x, y in ((e, a), (u, b), (e, b), (u, a)))
        # q·ea + p·ub is constant in z, and their difference is the slope of eb.
        constant, rise = q * ea + p * ub, -(e[:, 1] * b[:, 1]).sum(axis=1) - eb
        # That loses digits in a thin layer or at a cutoff, where the integrals have short series instead.
        thin, cc, cs, ss = self._thin_integrals
        by_q = np.where(thin, cc * ea - p * cs * (eb + ua) + p * p * ss * ub, (constant * depth + rise) / (2 * q))
        by_p = np.where(thin, cc * ub + q * cs * (eb + ua) + q * q * ss * ea, (constant * depth - rise) / (2 * p))
        (qp, qs), (pp, ps), size = _halves(by_q), _halves(by_p), self._size
        return Sensitivity(
            constant.sum(axis=1),
            (qp + qs + pp * (size / self._eps) ** 2).sum(axis=1),
            (pp + ps + qs * (size / self._mu) ** 2).sum(axis=1),
            -2 * size * (pp / self._eps + qs / self._mu),
        )


class PatternedLeaf(Leaf):
    """operators: (1 or points, 5 or 10, N, N), as `assemble` takes them. index: as `solve_layer` takes it."""

    def __init__(self, operators: np.ndarray, index: float, thickness: float, lateral: Lateral) -> None:
        self._operators, self._lateral, self._is_magnetic = operators, lateral, operators.shape[1] > 5
        count, size = len(lateral.k0), 2 * operators.shape[2]
        direction = _join(lateral.direction, 1j * lateral.direction)
        dense = size if self._is_magnetic else size // 2
        p, self._q = np.empty((2, count, size, size), dtype=complex)
        sizes = _join(lateral.size, lateral.size)
        assemble_each(operators, sizes, direction.real.copy(), direction.imag.copy(), p, self._q)
        self._p = np.ascontiguousarray(p[:, :dense, :dense])
        half, out = lateral.k0 * thickness / 2, np.empty((2, count, size, size), dtype=complex)
        work = np.empty((SCRATCH_MATRICES + 4, size, size), dtype=complex)
        self.slices = solve_slices(p, self._q, dense, half, index, ADMITTANCE, work, out)
        self._half = half / self.slices
        self.block = Block(out[0], out[1], out[1], out[0])

    def sensitivity(self, field: Waves, adjoint: Waves) -> Sensitivity:
        faces = self._faces(field, adjoint)
        batch, size = len(faces[0]), faces[0].shape[-1]
        overlaps = np.empty((batch, 2, size, size), dtype=complex)
        overlap_fields(self._p, self._q, self._half, *(part.reshape(batch, 2, -1, size) for part in faces), overlaps)
        by_q, by_p = overlaps.swapaxes(0, 1)
        eps, along, across = self._medium(self._operators[:, 4], by_q, by_p, False)
        mu, more_along, more_across = self._medium(
            self._operators[:, 9] if self._is_magnetic else None, by_p, by_q, True
        )
        # The layer is treated in fixed axes, and its neighbours in s and p axes that turn with k + G.
        (e, u), (a, b), lateral = faces[0].swapaxes(0, 1), faces[1].swapaxes(0, 1), self._lateral.size
        (ep, es), (up, us), (ap, as_), (bp, bs) = map(_halves, (e, u, a, b))
        torque = (us * ap - up * as_ - es * bp + ep * bs).sum(axis=(1, 2))
        turn = np.where(np.abs(lateral) > _NO_TURN, -torque / lateral, 0)
        # eQaᵀ + uPbᵀ is constant in z, so that one face gives it.
        e, u, a, b, dense = e[:, 0], u[:, 0], a[:, 0], b[:, 0], self._p.shape[1]
        slope = np.concatenate([u[..., :dense] @ self._p, u[..., dense:]], axis=2)
        depth = (e @ self._q * a + slope * b).sum(axis=(1, 2)) / self.slices
        return Sensitivity(depth, eps, mu, along + more_along, across + more_across + turn)

    def _medium(self, inverse: np.ndarray | None, lying: np.ndarray, curling: np.ndarray, is_mu: bool) -> tuple:
        """The derivatives with respect to the five blocks of ε or μ, and through its zz block to k + G.

        inverse: that block, or None for μ = 1. lying, curling: the overlaps that hold its in-plane and its zz block.
        """
        size, count = self._lateral.size, self._lateral.size.shape[1]
        # The z component of E is the curl of the p channels' u, and that of H is the curl of the s channels' e.
        own, other = (slice(count, None), slice(count)) if is_mu else (slice(count), slice(count, None))
        by_k = []
        for part in (own, other):
            ahead, behind = curling[:, part, own], curling[:, own, part]
            if inverse is None:
                by_k.append(size * (ahead.diagonal(0, 1, 2) + behind.diagonal(0, 1, 2)))
            else:
                by_k.append(((ahead * inverse) @ size[..., None])[..., 0] + (size[:, None] @ (behind * inverse))[:, 0])
        along, across = -self._half[:, None] * by_k[0], self._half[:, None] * (by_k[1] if is_mu else -by_k[1])
        if inverse is None:
            return None, along, across
        blocks, direction = np.empty((5, len(lying), count, count), dtype=complex), self._lateral.direction
        parts = (np.ascontiguousarray(part) for part in (lying, curling[:, own, own]))
        fill_by_blocks(*parts, size, 1j * direction if is_mu else direction, self._half, blocks)
        return blocks, along, across
