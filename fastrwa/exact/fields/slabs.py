"""A stack as a binary tree of scattering matrices, down which the field is followed to any depth.

With e = (Ex, Ey), h = (Hy, -Hx) and z in units of 1/k0, de/dz = iPh and dh/dz = iQe. Channels are the
p waves of all harmonics and then their s waves. On any plane, a = (e + h/Y)/2 goes down and
b = (e - h/Y)/2 goes up. Those are the waves of a passive medium, so every matrix is bounded, however
thick or metallic its slab. The waves that enter a slab give those on the plane between its two parts.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

# Y. No cladding is likely to have it, so no slab has a pole just where the whole stack has one.
REFERENCE = 1.2345678
# A slice has thickness·√‖PQ‖ up to this. Rounding grows by its exponential, and the series end at 1e-17.
_SLICE_REACH, _BLOCK_TERMS, _DEPTH_TERMS = 2.0, 10, 26
_ROUNDING = float(np.finfo(float).eps)


class Block(NamedTuple):
    """Reflection and transmission of a wave from above, then of one from below. A vector stands for a diagonal."""

    r_top: np.ndarray
    t_down: np.ndarray
    r_bottom: np.ndarray
    t_up: np.ndarray


class Waves(NamedTuple):
    """What enters C copies of a slab: (n, C) from above, and from below."""

    down: np.ndarray
    up: np.ndarray


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.ndim == 2:
        return left @ right if right.ndim == 2 else left * right
    return left[:, None] * right if right.ndim == 2 else left * right


def _plus(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if first.ndim == second.ndim:
        return first + second
    return np.diag(first) + second if first.ndim == 1 else first + np.diag(second)


def _over(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.linalg.solve(denominator.T, numerator.T).T


def components(e: np.ndarray, h: np.ndarray, of_e: np.ndarray, of_h: np.ndarray) -> np.ndarray:
    """(6, N, Z): E along p, s and z, then H, given the operators that take h to Ez and e to Hz."""
    (e_p, e_s), (h_p, h_s) = np.split(e, 2), np.split(h, 2)
    return np.array([e_p, e_s, times(of_e, h_p), -h_s, h_p, times(of_h, e_s)])


class Slab:
    """Anything between two planes. `thickness` is in µm."""

    thickness: float

    @property
    def block(self) -> Block:
        raise NotImplementedError

    def inside(self, waves: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """`components` at each depth (Z,), in the copy (Z,) of the slab that it belongs to."""
        raise NotImplementedError


class Pair(Slab):
    def __init__(self, upper: Slab, lower: Slab) -> None:
        self.upper, self.lower, self.thickness = upper, lower, upper.thickness + lower.thickness

    @cached_property
    def echoes(self) -> np.ndarray:
        """The sum of all round trips between the two parts."""
        trip = times(self.upper.block.r_bottom, self.lower.block.r_top)
        if trip.ndim == 1:  # a grazing wave in one medium returns whole, but nothing feeds it
            return 1 / np.where(trip == 1, _ROUNDING, 1 - trip)
        return np.linalg.inv(np.eye(len(trip)) - trip)

    @cached_property
    def block(self) -> Block:
        upper, lower = self.upper.block, self.lower.block
        down = times(self.echoes, upper.t_down)
        r_top, t_down = _plus(upper.r_top, times(upper.t_up, times(lower.r_top, down))), times(lower.t_down, down)
        if self.upper is self.lower and upper.r_top is upper.r_bottom:
            return Block(r_top, t_down, r_top, t_down)
        back = times(self.echoes, times(upper.r_bottom, lower.t_up))
        t_up = times(upper.t_up, _plus(lower.t_up, times(lower.r_top, back)))
        return Block(r_top, t_down, _plus(lower.r_bottom, times(lower.t_down, back)), t_up)

    def between(self, waves: Waves) -> Waves:
        """The waves on the plane between the two parts."""
        upper, lower = self.upper.block, self.lower.block
        rising = times(lower.t_up, waves.up)
        down = times(self.echoes, times(upper.t_down, waves.down) + times(upper.r_bottom, rising))
        return Waves(down, rising + times(lower.r_top, down))

    def inside(self, waves: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        middle, below = self.between(waves), depth >= self.upper.thickness
        down, up = np.hstack([waves.down, middle.down]), np.hstack([middle.up, waves.up])
        copy, depth = copy + below * waves.down.shape[1], depth - below * self.upper.thickness
        result = np.empty((6, len(down) // 2, len(depth)), dtype=complex)
        alike = self.upper is self.lower
        for part, where in [(self.upper, below | True)] if alike else [(self.upper, ~below), (self.lower, below)]:
            if where.any():
                used, renumbered = np.unique(copy[where], return_inverse=True)
                result[..., where] = part.inside(Waves(down[:, used], up[:, used]), renumbered, depth[where])
        return result


class Uniform(Slab):
    """An isotropic layer, in closed form. lateral: (N,), |k + G|/k0."""

    def __init__(self, thickness: float, k0: complex, lateral: np.ndarray, eps: complex, mu: complex) -> None:
        self.thickness, self._k0, self._normal = thickness, k0, (-lateral / eps, lateral / mu)
        square, ones = eps * mu - lateral**2, np.ones(len(lateral))
        self._p = np.concatenate([square / eps, mu * ones])[:, None] * REFERENCE
        self._q = np.concatenate([eps * ones, square / mu])[:, None] / REFERENCE

    def _coefficients(self, thickness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, Z) twice: reflection and transmission. Both are smooth where kz vanishes."""
        phase = self._k0 * np.sqrt(self._p * self._q) * thickness
        phase = np.where(phase.imag < 0, -phase, phase)
        change = np.expm1(2j * phase)
        sine = self._k0 * thickness * np.divide(change, 2j * phase, out=np.ones_like(change), where=phase != 0)
        denominator = 1 + change / 2 - 0.5j * (self._p + self._q) * sine
        return 0.5j * (self._q - self._p) * sine / denominator, np.exp(1j * phase) / denominator

    @cached_property
    def block(self) -> Block:
        r, t = (column[:, 0] for column in self._coefficients(np.array([self.thickness])))
        return Block(r, t, r, t)

    def inside(self, waves: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        (r_above, t_above), (r_below, t_below) = self._coefficients(depth), self._coefficients(self.thickness - depth)
        rising = t_below * waves.up[:, copy]
        down = (t_above * waves.down[:, copy] + r_above * rising) / (1 - r_above * r_below)
        up = rising + r_below * down
        return components(down + up, REFERENCE * (down - up), *self._normal)


class _Slice(Slab):
    """A part of a patterned layer that is thin enough for a power series. No eigenvectors are involved."""

    def __init__(self, thickness: float, p: np.ndarray, q: np.ndarray, normal: tuple[np.ndarray, np.ndarray]) -> None:
        """p and q are in units of the thickness."""
        self.thickness, self._p, self._q, self._normal = thickness, p, q, normal

    @cached_property
    def block(self) -> Block:
        p, q, identity = self._p / 2, self._q / 2, np.eye(len(self._p))
        step = power = -p @ q
        sine, rest = identity + power / 6, identity / 2 + power / 24  # sin(x)/x and (1 - cos x)/x², for x² = PQ
        for k in range(2, _BLOCK_TERMS - 1):
            power = power @ step
            sine, rest = sine + power / math.factorial(2 * k + 1), rest + power / math.factorial(2 * k + 2)
        faces = ((identity + rest @ step, 1j * q @ sine), (1j * sine @ p, identity - q @ rest @ p))
        even, odd = (_over(e + h, e - h) for e, h in faces)
        r, t = (even + odd) / 2, (even - odd) / 2
        return Block(r, t, r, t)

    def inside(self, waves: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        up = self.block.r_top @ waves.down + self.block.t_up @ waves.up
        e, h = waves.down + up, waves.down - up
        total_e, total_h = e[:, copy], h[:, copy]
        for k in range(1, _DEPTH_TERMS):
            e, h = (1j / k) * (self._p @ h), (1j / k) * (self._q @ e)
            weight = (depth / self.thickness) ** k
            total_e += weight * e[:, copy]
            total_h += weight * h[:, copy]
        return components(total_e, REFERENCE * total_h, *self._normal)


def _between_channels(blocks: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """(2N, 2N) from a tensor's blocks (xx, xy, yx, yy), given each harmonic's p direction as x + iy."""
    axes = np.array([[direction.real, direction.imag], [-direction.imag, direction.real]])
    tensor = blocks.reshape(2, 2, *blocks.shape[1:])
    turned = np.einsum("aig,ibgh->agbh", axes, np.einsum("ijgh,bjh->ibgh", tensor, axes))
    return turned.reshape(2 * len(direction), -1).astype(complex)


def patterned(
    thickness: float, k0: complex, lateral: np.ndarray, direction: np.ndarray, eps: np.ndarray, mu: np.ndarray
) -> Slab:
    """A layer from the (5, N, N) matrices of `LayerOperators`, as a slice that is doubled again and again."""
    count, normal = len(lateral), (-eps[4] * lateral, mu[4] * lateral)
    p = _between_channels(mu[[3, 2, 1, 0]] * np.array([1, -1, -1, 1])[:, None, None], direction)
    q = _between_channels(eps[:4], direction)
    p[:count, :count] += lateral[:, None] * normal[0]
    q[count:, count:] -= lateral[:, None] * normal[1]
    square = p @ q
    reach = abs(k0) * thickness * np.linalg.norm(square @ square, 1) ** 0.25
    doublings = math.ceil(math.log2(reach / _SLICE_REACH)) if _SLICE_REACH < reach < math.inf else 0
    step = thickness / 2**doublings
    slab: Slab = _Slice(step, p * (k0 * step * REFERENCE), q * (k0 * step / REFERENCE), normal)
    for _ in range(doublings):
        slab = Pair(slab, slab)
    return slab


class Cladding(Slab):
    """The face of a half-space. Its outer waves are plane waves, with the amplitude of H for p and of E for s."""

    thickness = 0.0

    def __init__(self, is_cover: bool, k0: complex, lateral: np.ndarray, kz: np.ndarray, medium: np.ndarray) -> None:
        eps, mu = medium
        self.kz, self._is_cover, self._normal = np.tile(kz, 2), is_cover, (-lateral / eps, lateral / mu)
        self.admittance = np.concatenate([kz / (k0 * eps), kz / (k0 * mu)])
        self._is_p = np.arange(2 * len(kz)) < len(kz)

    def _unit_waves(self, sign: float) -> tuple[np.ndarray, np.ndarray]:
        """e and h of the waves that go down (+1) or up (-1)."""
        return np.where(self._is_p, sign * self.admittance, 1), np.where(self._is_p, 1, sign * self.admittance)

    @cached_property
    def block(self) -> Block:
        outward = -1.0 if self._is_cover else 1.0
        (leaving, returning), (echoed, entering) = (
            ((e + outward * h / REFERENCE) / 2, (e - outward * h / REFERENCE) / 2)
            for e, h in (self._unit_waves(outward), self._unit_waves(-outward))
        )
        inner, outer = returning / leaving, -echoed / leaving
        inward = entering + returning * outer
        return Block(outer, inward, inner, 1 / leaving) if self._is_cover else Block(inner, 1 / leaving, outer, inward)

    def plane_waves(self, amplitudes: np.ndarray, sign: float, z: np.ndarray) -> np.ndarray:
        """`components` of waves (n,) that go down (+1) or up (-1), at z (Z,) from the face."""
        present = amplitudes != 0
        waves = np.zeros((len(amplitudes), len(z)), dtype=complex)
        waves[present] = amplitudes[present, None] * np.exp(1j * sign * self.kz[present, None] * z)
        e, h = self._unit_waves(sign)
        return components(e[:, None] * waves, h[:, None] * waves, *self._normal)
