"""The channels in which fields are written, and the reference waves that join one slab to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastrwa.fmm.matrices import product, total
from fastrwa.fmm.scattering import Waves

# The admittance of the reference waves at k + G = 0. No cladding is likely to have it, so that no part of a stack
# has a pole just where the whole has one.
_REFERENCE_ADMITTANCE = 1.2345678
# |k + G| below this fraction of |G| is rounding, and has no direction of its own.
NO_DIRECTION = 1e-14
# μ acts on h = (Hy, -Hx), which reorders its blocks and changes some signs.
_BLOCKS_ON_H, _SIGNS_ON_H = np.array([3, 2, 1, 0, 4, 6, 5, 8, 7]), np.array([1, -1, -1, 1, 1, 1, -1, 1, -1])

# Sums amplitudes (components, N, Z) over waves (N, S), for all pairs of depth and position or for some.
Combine = Callable[[np.ndarray, np.ndarray], np.ndarray]


def acting_on_h(mu: np.ndarray) -> np.ndarray:
    """The blocks (F, 5 or 9, N, N) of μ for the components (Hy, -Hx), from those for (Hx, Hy)."""
    count = mu.shape[1]
    return mu.take(_BLOCKS_ON_H[:count], axis=1) * _SIGNS_ON_H[:count, None, None]


class Medium(NamedTuple):
    """ε or μ between channels, solved for the z component of E or H (8).

    That component lives in the m channels of one kind: p for E, and s for H.
    """

    plane: np.ndarray  # (points, n, n), T
    inverse_zz: np.ndarray  # (1 or points, m, m), Z
    from_normal: np.ndarray | None  # (points, n, m), R; None if z is a principal axis
    to_normal: np.ndarray | None  # (points, m, n), C


class PlaneWaves:
    """The p wave of every harmonic and then the s wave of every harmonic, at the points k0 (P,) and k (P, 2) (3).

    azimuth: (P,), exp(i·phi) of the p direction of a harmonic with no lateral wavevector.
    counts: keep the p waves of only so many first harmonics, and the s waves of so many last ones.

    For each channel, `length` (P, n) is |k + G| in rad/µm, `lateral` is that over k0, `direction` (P, 2, n) is the
    unit vector along which its e and h lie, and `scale` is the root of its reference admittance.
    """

    def __init__(
        self,
        k0: np.ndarray,
        k: np.ndarray,
        vectors: np.ndarray,
        azimuth: np.ndarray | None = None,
        counts: tuple[int, int] | None = None,
    ) -> None:
        self.k0, self.k, self.vectors, self.azimuth = np.asarray(k0, dtype=complex), k, vectors, azimuth
        p_count, s_count = counts or (len(vectors), len(vectors))
        self.size = p_count + s_count
        self.p, self.s = slice(0, p_count), slice(p_count, self.size)
        self._harmonics = slice(0, p_count), slice(len(vectors) - s_count, len(vectors))
        self.harmonic = np.concatenate([np.arange(len(vectors))[kept] for kept in self._harmonics])
        self.is_p = np.arange(self.size) < p_count

        x, y = (k[:, axis, None] + vectors[self.harmonic, axis] for axis in (0, 1))
        length = np.sqrt(x * x + y * y)
        directed = np.abs(length) > NO_DIRECTION * np.hypot(*vectors[self.harmonic].T)
        azimuth, divisor = np.reshape(1.0 if azimuth is None else azimuth, (-1, 1)), np.where(directed, length, 1)
        cos, sin = np.where(directed, x / divisor, azimuth.real), np.where(directed, y / divisor, azimuth.imag)
        self.direction = np.stack([np.where(self.is_p, cos, -sin), np.where(self.is_p, sin, cos)], axis=1)
        self.set_length(length)

    def set_length(self, length: np.ndarray) -> None:
        """Set |k + G| (P, n), and what follows from it."""
        self.length, self.lateral = length, length * (1 / self.k0[:, None])
        # Far beyond the light line an s wave's admittance grows as |k + G| and a p wave's falls. Reference waves that
        # do the same are partly absorbed by every slab, and so lose no digits in round trips.
        growth = np.sqrt(np.sqrt(1 + np.abs(self.lateral) ** 2))
        self.scale = np.sqrt(_REFERENCE_ADMITTANCE) * np.where(self.is_p, 1 / growth, growth)

    def to_waves(self, e: np.ndarray, h: np.ndarray) -> Waves:
        """The reference waves (12) of tangential fields, which may be columns or diagonal matrices."""
        e, h = product(self.scale / 2, e), product(0.5 / self.scale, h)
        return Waves(total(e, h), total(e, -h))

    def to_fields(self, waves: Waves) -> tuple[np.ndarray, np.ndarray]:
        """e and h of the waves on a plane."""
        return product(1 / self.scale, waves.down + waves.up), product(self.scale, waves.down - waves.up)

    def medium(self, blocks: np.ndarray, magnetic: bool = False) -> Medium:
        """ε or μ from its blocks (1 or P, 5 or 9, N, N) between harmonics, along x, y and z."""
        blocks, own = acting_on_h(blocks) if magnetic else blocks, self._harmonics[magnetic]
        inverse_zz = blocks[:, 4, own, own]
        if blocks.shape[1] == 5:
            return Medium(self.plane(blocks), inverse_zz, None, None)
        from_normal, to_normal = self._rows(blocks[:, 5:7, :, own]), self._rows(blocks[:, 7:9, own].mT).mT
        return Medium(self.plane(blocks), inverse_zz, from_normal, to_normal)

    def plane(self, blocks: np.ndarray) -> np.ndarray:
        """(P, n, n) between channels, from blocks (1 or P, 4 or more, N, N) that start with xx, xy, yx and yy."""
        columns = [self._rows(blocks[:, first : first + 2].mT).mT for first in (0, 2)]
        return self._rows(np.stack(columns, axis=1))

    def _rows(self, cartesian: np.ndarray) -> np.ndarray:
        """(P, n, C) along each channel's direction, from (1 or P, 2, N, C) along x and y."""
        x, y = (cartesian[:, axis].take(self.harmonic, axis=1) for axis in (0, 1))
        return self.direction[:, 0, :, None] * x + self.direction[:, 1, :, None] * y

    def per_harmonic(self, values: np.ndarray) -> np.ndarray:
        """(P, N, ...): the sum of values (P, n, ...) over each harmonic's channels."""
        sums = np.zeros((len(values), len(self.vectors), *values.shape[2:]), dtype=values.dtype)
        for channels, harmonics in zip((self.p, self.s), self._harmonics, strict=True):
            sums[:, harmonics] += values[:, channels]
        return sums

    def along_axes(self, tangential: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(P, N, C) twice: the x and y components of e or h (P, n, C)."""
        x, y = (self.per_harmonic(self.direction[:, axis, :, None] * tangential) for axis in (0, 1))
        return x, y

    def cartesian(self, fields: np.ndarray) -> np.ndarray:
        """(6, P, N, C): Ex, Ey, Ez, Hx, Hy and Hz of each harmonic, from what `Slab.fields` gives."""
        (ex, ey), (hy, minus_hx) = self.along_axes(fields[0]), self.along_axes(fields[1])
        ez, hz = (self.per_harmonic(fields[2] * kind[:, None]) for kind in (self.is_p, ~self.is_p))
        return np.array([ex, ey, ez, -minus_hx, hy, hz])

    def in_space(self, harmonics: np.ndarray, position: np.ndarray, waves: np.ndarray, combine: Combine) -> np.ndarray:
        """E and H at the first point, from `cartesian` (6, N, Z) and the plane waves (N, S) at positions (S, 2)."""
        return combine(harmonics, waves)

    def as_orders(self, matrix: np.ndarray, admittance: np.ndarray, rows: np.ndarray) -> None:
        """In place, turn a matrix between channels into one between diffraction orders. Plane waves are those already.

        rows: (2, R), the side and the channel of each row of matrix (P, R, inputs) and of admittance (P, R).
        """


class SurfaceWaves(PlaneWaves):
    """Channels whose reference waves all have one admittance, as those of reference ports do."""

    def __init__(self, k0: np.ndarray, k: np.ndarray, vectors: np.ndarray, reference: float) -> None:
        self._reference = reference
        super().__init__(k0, k, vectors)

    def set_length(self, length: np.ndarray) -> None:
        self.length, self.lateral = length, length * (1 / self.k0[:, None])
        self.scale = np.full((1, self.size), np.sqrt(self._reference))


def flux(waves: Waves) -> np.ndarray:
    """(points, columns): the mean of Re(E × H*) along z over a cell, for the waves on a plane at a real k (22)."""
    down, up = ((wave.real**2 + wave.imag**2).sum(axis=1) for wave in waves)
    return down - up
