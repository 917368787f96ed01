"""The closure of `closure.py` for any half-spaces, crystals among them, and at real or complex k.

A crystal mixes the s and the p wave of each order, so that its α and β are 2 x 2 blocks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastrwa.exact.faces import may_travel
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cladding import standard_root
from fastrwa.fmm.crystal import DOWN, UP, CrystalWaves
from fastrwa.fmm.matrices import full, inverse, invert_in_place, log_determinant, matmul, product, total
from fastrwa.fmm.ports import Ports, field_scales, turn_axes
from fastrwa.fmm.stack import Discretization
from fastrwa.kernels.solver.cladding import REFERENCE, STANDARD
from fastrwa.structure import Material
from fastrwa.surrogate import closure
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.thresholds import MAY_OPEN, TOO_NEAR, Orders, kz_squared

# The grid on which a region is surveyed for the waves of a crystal.
_SURVEY = (7, 7, 7)


class Closed(NamedTuple):
    """matrix: (P, 2·ports, columns), as `Engine.scatter` gives it. gain: (P,), by which it magnifies an error of S̃."""

    matrix: np.ndarray
    gain: np.ndarray


class HalfSpaces:
    """Those of a discretization, as some ports see them at the points k0 (P,) and k (P, 2).

    kz: (P, ports), of the isotropic ones; by default on the standard sheet.
    A crystal follows its waves from real points. kept: the reference ports that `reduce` leaves as they are.
    """

    def __init__(
        self,
        discretization: Discretization,
        ports: Ports,
        k0: np.ndarray,
        k: np.ndarray,
        kz: np.ndarray | None = None,
        azimuth: np.ndarray | None = None,
        kept: Sequence[int] | np.ndarray = (),
    ) -> None:
        setup, self._size = discretization.setup, 2 * ports.inputs
        vectors = setup.vectors[ports.harmonic]
        kz = standard_root(kz_squared(setup, k0, k, ports.side, ports.harmonic)) if kz is None else kz
        self._axes = PlaneWaves(k0, k, vectors, azimuth, (len(ports), 0)).direction.swapaxes(0, 1)
        responses = setup.claddings(k0)[::-1, ports.side].T
        self.admittance = ((kz / k0[:, None])[..., None] / responses).reshape(len(k0), -1)
        self._unit_e = np.ones_like(self.admittance)
        self._unit_e[:, 1::2] = field_scales(ports, self.admittance)[0]
        alpha, beta = closure.wave_weights(setup, ports, k0, kz[:, : ports.inputs])
        signs, self._kept = np.tile([1, -1], ports.inputs), waves_of(np.array(kept, dtype=int))
        alpha[:, self._kept], beta[:, self._kept] = 1.0, 0.0
        # The reference waves b and a of an outgoing wave, and then those of an incoming one.
        self._weights = [alpha, beta, beta * signs, alpha * signs]
        self._crystals: list[tuple[np.ndarray, np.ndarray]] = []
        self._log_norm = np.zeros(len(k0), dtype=complex)
        for side, medium in enumerate(discretization.half_spaces):
            if medium.is_crystal and (own := np.setdiff1d(np.flatnonzero(ports.side == side), kept)).size:
                self._add_crystal(CrystalWaves(PlaneWaves(k0, k, vectors[own], azimuth), medium), side, own, ports)

    def _add_crystal(self, waves: CrystalWaves, side: int, own: np.ndarray, ports: Ports) -> None:
        outward, is_input = 2 * side - 1, own < ports.inputs
        leaving, arriving = (
            [field[..., ::-1, ::-1] for field in waves.tangential(way)] for way in (DOWN, UP)[::outward]
        )
        rows = 2 * own[:, None] + [0, 1]
        self.admittance[:, rows] = self._unit_e[:, rows] = 1.0
        self._crystals.append((rows[~is_input], leaving[0][:, ~is_input]))
        blocks = [(e + sign * outward * h / ports.reference[0]) / 2 for e, h in (leaving, arriving) for sign in (1, -1)]
        self._weights = [full(weights) for weights in self._weights]
        for weights, block in zip(self._weights, blocks, strict=True):
            weights[:, rows[is_input, :, None], rows[is_input, None]] = block[:, is_input]
        # Its amplitudes depend on reference waves that are not analytic, which this takes out again.
        self._log_norm += np.log(np.linalg.det((leaving[0] + outward * leaving[1])[:, is_input])).sum(axis=1)

    def _in_wave_frames(self, matrices: np.ndarray) -> np.ndarray:
        turned = matrices.copy()
        turn_axes(turned, *self._axes)
        return turned

    def _denominator(self, matrices: np.ndarray) -> np.ndarray:
        return total(self._weights[0], -product(matrices[:, : self._size], self._weights[1]))

    def log_determinant(self, matrices: np.ndarray) -> np.ndarray:
        """(P,): of α - S̃·β, for S̃ in Cartesian frames. It is analytic, and vanishes at the poles."""
        return log_determinant(self._denominator(self._in_wave_frames(matrices))) - self._log_norm

    def reduce(self, matrices: np.ndarray, shown: np.ndarray) -> tuple[Closed, np.ndarray]:
        """S̃ from the kept ports to those `shown`, which start with them; and what that adds to the determinant."""
        matrices, size = self._in_wave_frames(matrices), self._size
        response = self._denominator(matrices)
        logarithm = invert_in_place(response) - self._log_norm
        leaving = matmul(response, matrices[:, :size, self._kept])
        entering = product(self._weights[1], leaving)
        fields = product(self._weights[0], leaving) + entering
        entering[:, self._kept, np.arange(len(self._kept))] = 1.0
        found = np.concatenate([fields, matmul(matrices[:, size:], entering)], axis=1)[:, waves_of(shown)]
        turn_axes(found, self._axes[0][:, shown], -self._axes[1][:, shown])
        outward = _power(product(self._weights[0], response), 2).max(axis=1)
        return Closed(found, np.sqrt(_power(entering, 1).max(axis=1) * outward)), logarithm

    def close(self, matrices: np.ndarray, columns: np.ndarray) -> Closed:
        """The true matrix for some incoming waves, from S̃ in Cartesian frames."""
        matrices, size = self._in_wave_frames(matrices), self._size
        sent, received = (_columns(weights, columns) for weights in self._weights[2:])
        response = inverse(self._denominator(matrices))
        leaving = matmul(response, matmul(matrices[:, :size], received) - sent)
        entering = product(self._weights[1], leaving) + received
        found = np.concatenate([leaving, matmul(matrices[:, size:], entering) / self._unit_e[:, size:, None]], axis=1)
        for rows, unit_e in self._crystals:
            found[:, rows] = inverse(unit_e.reshape(-1, 2, 2)).reshape(unit_e.shape) @ found[:, rows]
        # An error of S̃ is a source, as strong as the reference waves that enter, which `response` carries out.
        admittance = self.admittance[:, :size]
        travels = (admittance[:, columns] ** 2).real > 0
        inward = np.divide(_power(entering, 1), np.abs(admittance[:, columns]), np.zeros(travels.shape), where=travels)
        outward = _power(response, 2) * np.maximum(admittance.real, 0)
        return Closed(found, np.sqrt(inward.max(axis=1, initial=1.0) * outward.max(axis=1, initial=1.0)))


def waves_of(ports: np.ndarray) -> np.ndarray:
    """The rows of the s and the p wave of each port."""
    return (2 * ports[:, None] + [0, 1]).ravel()


def _columns(weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if weights.ndim == 3:
        return weights[:, :, columns]
    chosen = np.zeros((*weights.shape, len(columns)), dtype=complex)
    chosen[:, columns, np.arange(len(columns))] = weights[:, columns]
    return chosen


def _power(waves: np.ndarray, axis: int) -> np.ndarray:
    return (waves.real**2 + waves.imag**2).sum(axis=axis)


def ports_for(
    discretization: Discretization,
    region: Region,
    *,
    lit: tuple[bool, bool] = (False, False),
    observed: tuple[bool, bool] = (False, False),
    required: np.ndarray | bool = False,
    guided: bool = True,
) -> Ports:
    """As `Orders.ports`. Every order that may travel in a crystal is a reference port, since it has several thresholds.

    lit, observed: for each side, whether all open orders take incoming waves, and all that radiate give outgoing ones.
    required: (2N,), further reference ports. guided: whether the orders that can be guided are reference ports too.
    """
    setup, count, media = discretization.setup, len(discretization.harmonics), list(discretization.half_spaces)
    k0, k = region.place(setup, region.grid(_SURVEY + (1,) * (len(region.low) - 3)).real)
    chosen, lossy = np.zeros((2, 2, count), dtype=bool)
    is_lit = [is_lit or medium.is_crystal for is_lit, medium in zip(lit, media, strict=True)]
    for side, medium in enumerate(media):
        if medium.is_crystal:  # it is surveyed as the isotropic medium of its largest index
            chosen[side, may_travel(medium, k0, k, setup.vectors)] = chosen[side, count // 2] = True
            media[side], lossy[side] = Material(max(medium.densest_index(k0), 1.0) ** 2), not medium.is_lossless(k0)
    orders = Orders(replace(setup, stack=replace(setup.stack, cover=media[0], substrate=media[1])), region)
    travels = (orders.is_open | (orders.distance < MAY_OPEN)) & np.repeat(is_lit, count)
    chosen, seen = chosen.ravel() | required | travels | orders.is_incident, orders.radiates | lossy.ravel()
    if guided:
        return orders.ports(chosen, seen & np.repeat(observed, count))
    chosen |= orders.distance < TOO_NEAR
    both = np.r_[np.flatnonzero(chosen), np.flatnonzero(seen & np.repeat(observed, count) & ~chosen)]
    return Ports.of(*np.divmod(both, count), int(chosen.sum()), np.where(chosen[both], REFERENCE, STANDARD))
