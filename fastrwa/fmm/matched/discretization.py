"""Matched coordinates as `fmm` sees them: plane waves for the low orders, and fine waves in place of the others."""

import threading
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastrwa.fmm.basis import Combine, PlaneWaves
from fastrwa.fmm.cladding import standard_root
from fastrwa.fmm.equations import FourierMatrices
from fastrwa.fmm.fourier.factorization import LayerOperators
from fastrwa.fmm.matched.choice import coordinates_of, has_metal, in_cartesian, patterned_layers
from fastrwa.fmm.matched.curved import CurvedSpace, CurvedWaves, Restriction, Subspace
from fastrwa.fmm.matched.stretch import Stretch, StretchedRules, edges_along
from fastrwa.fmm.stack import Discretization, StackAtPoints, pattern_of
from fastrwa.results.setup import Setup
from fastrwa.structure import Layer
from fastrwa.warn import warn_of_accuracy

# If orders beyond the usual plane waves propagate in a cladding, those up to this share of the truncation are taken for
# plane waves. Beyond it, Cartesian coordinates do as well.
_WIDER_SHARE = 0.501
# The waves of the latest k are kept, up to this many bytes.
_KEPT_BYTES = 2**27


def orders_within(setup: Setup, share: float) -> np.ndarray:
    """(N,): the orders within this share of the largest ellipse that the truncation holds."""
    orders = setup.basis
    moments = orders.T @ orders / len(orders)
    scale = np.max(np.diag(moments) / np.maximum(orders.max(axis=0), 1) ** 2)
    return scale * np.einsum("ni,ij,nj->n", orders, np.linalg.pinv(moments), orders) <= share**2


class FineChannels(NamedTuple):
    """is_p, is_fine: (n,). length: (P, n), |k + G| of the orders. rotation: (P, n, n), as `fine_to_harmonics`."""

    is_p: np.ndarray
    is_fine: np.ndarray
    length: np.ndarray
    rotation: np.ndarray | None


class MatchedWaves(PlaneWaves):
    """`length` is that of the fine waves where `is_fine` (N,), and `plane_length` that of the orders they stand for."""

    setup: Setup
    is_fine: np.ndarray
    plane_length: np.ndarray

    def _rotation(self) -> np.ndarray | None:
        return None

    def as_orders(self, matrix: np.ndarray, admittance: np.ndarray, rows: np.ndarray) -> None:
        is_fine = self.is_fine[self.harmonic]
        if is_fine[rows[1]].any():
            channels = FineChannels(self.is_p, is_fine, self.plane_length, self._rotation())
            fine_as_orders(self.setup, self.k0, channels, matrix, admittance, rows)

    def in_space(self, harmonics: np.ndarray, position: np.ndarray, waves: np.ndarray, combine: Combine) -> np.ndarray:
        plane = combine(harmonics[:, ~self.is_fine], waves[~self.is_fine])
        return plane + self._fine_fields(harmonics, position, combine)

    def _fine_fields(self, harmonics: np.ndarray, position: np.ndarray, combine: Combine) -> np.ndarray:
        raise NotImplementedError


class MatchedDiscretization(Discretization):
    """share: how far the plane waves reach, as a share of the truncation."""

    usual_share: float

    def __init__(self, setup: Setup, share: float | None = None) -> None:
        super().__init__(setup)
        self.share = share or self.usual_share
        self.is_plane_wave = orders_within(setup, self.share)
        self._is_within_wider = orders_within(setup, _WIDER_SHARE)

    @cached_property
    def cartesian(self) -> Discretization:
        return Discretization(in_cartesian(self.setup))

    @cached_property
    def _wider(self) -> Discretization:
        return type(self)(self.setup, _WIDER_SHARE)

    def shares_needed(self, k0: np.ndarray, k: np.ndarray, required: np.ndarray) -> np.ndarray:
        """(P,): how far the plane waves must reach to hold the open orders and the `required` ones; 1 for all."""
        limits, needed = self.setup.cladding_squares(k0.real).real.max(axis=0), np.full(len(k0), self.share)
        farthest = np.sqrt(limits.max(initial=0.0)) + np.abs(k).sum(axis=1).max(initial=0.0)
        near = np.hypot(*self.harmonics.vectors.T) <= farthest
        for beyond, share in ((~self.is_plane_wave, _WIDER_SHARE), (~self._is_within_wider, 1.0)):
            squares = ((k.real[:, None] + self.harmonics.vectors[beyond & near]) ** 2).sum(axis=2)
            needed[(squares <= limits[:, None]).any(axis=1) | beyond[required].any()] = share
        return needed

    def plane_waves_at(self, k0: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, bool]:
        """(N,): the orders that can be ports at these points without changing the result; and whether that is smooth.

        It jumps where one more order opens than the plane waves hold.
        """
        shares = self.shares_needed(k0, k, np.empty(0, dtype=int))
        return orders_within(self.setup, shares.max()) | (shares.max() == 1), shares.min() == shares.max()

    def reaching(self, share: float) -> Discretization:
        """Itself, or what takes its place where orders up to this share of the truncation propagate."""
        if share <= self.share:
            return self
        if self.setup.factorization == "auto" and not has_metal(self.setup.stack):
            return self.cartesian
        growth = (min(share, 0.8) / self.share) ** (1 if self.setup.stack.lattice.is_line else 2)
        warn_of_accuracy(
            f"at some points too many of the {len(self.harmonics)} harmonics propagate for matched coordinates"
            f"{'' if share < 1 else ', which are given up there'}, so efficiencies may be off by "
            f"{0.05 if share < 1 else 0.3}; keep about {growth * len(self.harmonics):.0f} harmonics or more"
        )
        return self._wider if share < 1 else self.cartesian

    def at(self, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None = None, **options: Any) -> StackAtPoints:
        share = self.shares_needed(np.asarray(k0), k, np.empty(0, dtype=int)).max(initial=0.0)
        return Discretization.at(self.reaching(share), k0, k, azimuth, **options)


def fine_as_orders(
    setup: Setup, k0: np.ndarray, channels: FineChannels, matrix: np.ndarray, admittance: np.ndarray, rows: np.ndarray
) -> None:
    """In place, give the fine waves among the ports the admittances of the orders that they stand for.

    Their amplitudes are scaled so that the matrix stays analytic and reciprocal. But if they are asked for on one side
    alone, that is for the power that an absorbing cladding takes, and they are scaled to carry the same power.

    rows: (2, R), the side and the channel of each row of matrix (P, R, inputs) and of admittance (P, R).
    """
    is_fine, wavenumber = channels.is_fine[rows[1]], k0[:, None]
    for side, (eps, mu) in enumerate(setup.claddings(k0).swapaxes(0, 1)[..., None]):
        own = np.flatnonzero((rows[0] == side) & is_fine)
        channel, true = rows[1, own], admittance[:, own]
        kz = standard_root(eps * mu * wavenumber**2 - channels.length[:, channel] ** 2)
        nominal = kz / (wavenumber * np.where(channels.is_p[channel], eps, mu))
        # The two admittances have nearly one phase. Taking it out keeps their roots off the cut.
        phase = -1j * kz / nominal
        for_power = (nominal.real > 0) & (true.real > 0) & (wavenumber.imag == 0) & (len(own) == is_fine.sum())
        for_power = for_power.all(axis=1, keepdims=True)
        before, after = (np.sqrt(np.where(for_power, y.real, y * phase))[..., None] for y in (true, nominal))
        inputs = own < matrix.shape[2]
        outgoing = matrix[:, own] * before
        is_whole = channels.rotation is not None and len(own) == channels.is_fine.sum()
        turn = channels.rotation[:, channel[:, None], channel] if is_whole else None  # type: ignore[index]
        matrix[:, own] = (outgoing if turn is None else turn @ outgoing) / after
        incoming = matrix[:, :, own[inputs]] / before[:, inputs].mT
        if turn is not None and inputs.all():
            incoming = incoming @ turn.conj().mT
        matrix[:, :, own[inputs]] = incoming * after[:, inputs].mT
        admittance[:, own] = nominal


class StretchedDiscretization(MatchedDiscretization):
    """For edges along x and y. `vectors` (N, 2) holds what takes the place of each G."""

    usual_share = 0.401

    def __init__(self, setup: Setup, share: float | None = None) -> None:
        super().__init__(setup, share)
        lattice, reach = setup.stack.lattice, self.harmonics.reach
        edges, plane_reach = (
            edges_along(patterned_layers(setup.stack), lattice),
            setup.basis[self.is_plane_wave].max(axis=0),
        )
        self.stretches = [Stretch(*edges[axis], reach[axis], plane_reach[axis]) for axis in (0, 1)]
        m, n = (self.stretches[axis].orders[setup.basis[:, axis] + reach[axis], None] for axis in (0, 1))
        self.vectors = m * lattice.reciprocal[0] + n * lattice.reciprocal[1]

    def operators(self, layer: Layer) -> LayerOperators:
        key, lattice = pattern_of(layer), self.setup.stack.lattice
        if key not in self._operators:
            operators = LayerOperators(layer, lattice, self.harmonics, "li" if len(layer.materials) > 1 else "laurent")
            if len(layer.materials) > 1:
                operators.rules = StretchedRules(operators.pattern, self.stretches, lattice, self.harmonics)
            self._operators[key] = operators
        return self._operators[key]

    def basis(self, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None = None) -> PlaneWaves:
        return _StretchedWaves(self, k0, k, azimuth)


class _StretchedWaves(MatchedWaves):
    def __init__(
        self, owner: StretchedDiscretization, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None
    ) -> None:
        super().__init__(k0, k, owner.vectors, azimuth)
        self._owner, self.setup, self.is_fine = owner, owner.setup, ~owner.is_plane_wave
        self.plane_length = np.sqrt(((k[:, None] + owner.harmonics.vectors[self.harmonic]) ** 2).sum(axis=2))

    def _fine_fields(self, harmonics: np.ndarray, position: np.ndarray, combine: Combine) -> np.ndarray:
        setup, waves = self._owner.setup, np.exp(1j * (position @ self.k[0]))
        periods = setup.stack.lattice.reciprocal @ position.T / (2 * np.pi)
        for stretch, along, orders in zip(self._owner.stretches, periods, setup.basis.T, strict=True):
            distinct, index = np.unique(along, return_inverse=True)
            waves = waves * stretch.waves(distinct)[orders[self.is_fine] + orders.max()][:, index]
        return combine(harmonics[:, self.is_fine], waves)


class CurvedDiscretization(MatchedDiscretization):
    """For any outlines. Its fine waves depend on k, which must be real."""

    usual_share = 0.301

    def __init__(self, setup: Setup, share: float | None = None) -> None:
        super().__init__(setup, share)
        self._subspaces: dict[Any, Subspace] = {}
        self._waves: dict[tuple, CurvedWaves] = {}
        self._lock = threading.RLock()

    @cached_property
    def space(self) -> CurvedSpace:
        coordinates = coordinates_of(self.setup)
        assert coordinates is not None
        return CurvedSpace(coordinates, self.setup.stack.lattice, self.harmonics, self.is_plane_wave)

    def waves(
        self, name: Any, restriction: Restriction, k: np.ndarray, length: np.ndarray, direction: np.ndarray
    ) -> CurvedWaves:
        """name: what tells the restriction from others. The rest is as for `CurvedWaves`."""
        key = (name, k.tobytes(), direction.tobytes())
        with self._lock:
            if name not in self._subspaces:
                self._subspaces[name] = Subspace(self.space, restriction)
            found = self._waves.pop(key, None)
        found = found or CurvedWaves(self._subspaces[name], k, length, direction)
        with self._lock:
            self._waves[key] = found
            while len(self._waves) > 2 and sum(each.nbytes for each in self._waves.values()) > _KEPT_BYTES:
                del self._waves[next(iter(self._waves))]
        return found

    def at(self, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None = None, **options: Any) -> StackAtPoints:
        if np.imag(k).any():
            warn_of_accuracy("curved matched coordinates need a real k; without them a metal may be off by 0.3")
            return self.cartesian.at(k0, k, azimuth, **options)
        return super().at(k0, np.real(k), azimuth, **options)

    def basis(self, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None = None) -> PlaneWaves:
        return _CurvedWaves(self, k0, k, azimuth)

    def operators(self, layer: Layer) -> LayerOperators:
        """Laurent's, in Cartesian coordinates. They only show the pattern's symmetry, and its materials."""
        if (key := pattern_of(layer)) not in self._operators:
            self._operators[key] = LayerOperators(layer, self.setup.stack.lattice, self.harmonics, "laurent")
        return self._operators[key]

    def matrices(self, layer: Layer, basis: PlaneWaves) -> FourierMatrices:
        assert isinstance(basis, _CurvedWaves)
        count = len(self.harmonics)
        blocks = np.empty((len(basis.k0), 5, count, count), dtype=complex)
        for point, waves in enumerate(basis.waves):
            plane, blocks[point, 4:] = waves.permittivity(layer, basis.k0[point, None])
            blocks[point, :4] = basis.undirected(point, plane[0])
        return FourierMatrices(blocks, None, self.operators(layer).index_bound(basis.k0))

    def loss_matrices(self, layer: Layer, basis: PlaneWaves) -> list[dict[tuple[int, int], np.ndarray]]:
        """As `fourier.losses.loss_matrices` for ε, at one point."""
        assert isinstance(basis, _CurvedWaves)
        return [
            {(2, 2): normal[None], **dict(zip(np.ndindex(2, 2), basis.undirected(0, plane)[:, None], strict=True))}
            for plane, normal in basis.waves[0].losses(layer, basis.k0[0])
        ]


class _CurvedWaves(MatchedWaves):
    def __init__(self, owner: CurvedDiscretization, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None) -> None:
        super().__init__(k0, np.broadcast_to(k, (len(k0), 2)), owner.harmonics.vectors, azimuth)
        self.setup, self.is_fine, self.plane_length = owner.setup, ~owner.is_plane_wave, self.length
        whole = Restriction.whole(len(self.vectors))
        self.waves = [
            owner.waves(None, whole, *point) for point in zip(self.k, self.length, self.direction, strict=True)
        ]
        self.set_length(np.array([waves.length for waves in self.waves]))

    def undirected(self, point: int, plane: np.ndarray) -> np.ndarray:
        """(4, N, N): the blocks along x and y from which `plane` makes this matrix (n, n) between channels."""
        count = len(self.vectors)
        direction = self.direction[point].reshape(2, 2, count)
        rows = np.einsum("ian,anbm->inbm", direction, plane.reshape(2, count, 2, count))
        return np.einsum("inbm,jbm->ijnm", rows, direction).reshape(4, count, count)

    def _rotation(self) -> np.ndarray:
        return np.array([waves.fine_to_harmonics() for waves in self.waves])

    def _fine_fields(self, harmonics: np.ndarray, position: np.ndarray, combine: Combine) -> np.ndarray:
        ex, ey, ez, hx, hy, hz = harmonics * self.is_fine[:, None]
        x, y = self.direction[0, :, :, None]
        e, h = (x * first[self.harmonic] + y * second[self.harmonic] for first, second in ((ex, ey), (hy, -hx)))
        (ex, hy), (ey, minus_hx), (ez, hz) = self.waves[0].fields(
            np.array([e, h]), np.array([ez, hz]), position, combine
        )
        return np.array([ex, ey, ez, -minus_hx, hy, hz])
