"""From a surrogate with many ports to a patch with few, at no cost in exact solves.

Many reference ports make the sampled matrix smooth, so that few solves fit it. Few make evaluation
fast. So all ports that can be are ended in the claddings here, and the result is fitted again.
"""

import numpy as np

from fastrwa.fmm.ports import Ports
from fastrwa.resonant.model.patch import Patch, needed_terms
from fastrwa.results.setup import Setup
from fastrwa.surrogate.closure import log_determinant
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.surrogate import Surrogate, TooLarge
from fastrwa.surrogate.thresholds import TOO_NEAR, Orders, kz_squared, standard

# A series that gains less than this factor a degree costs more to evaluate than one more port.
_SLOWEST_CONVERGENCE = 1.7
# Ports this near their threshold are the first suspects when the series converges slowly.
_NEAR = 1.5
_MEDIA_NODES = 96


def _rows(ports: np.ndarray) -> np.ndarray:
    return (2 * ports[:, None] + [0, 1]).ravel()


def _media_series(setup: Setup, region: Region) -> np.ndarray:
    x = np.polynomial.chebyshev.chebpts1(_MEDIA_NODES)
    values = setup.claddings(region.centre[0] + region.half[0] * x).T.reshape(-1, 4)
    if (values == values[0]).all():
        return values[:1]
    series = np.polynomial.chebyshev.chebvander(x, _MEDIA_NODES - 1).T @ (values - values[0]) * (2 / _MEDIA_NODES)
    series[0] = series[0] / 2 + values[0]
    return series[: np.flatnonzero((np.abs(series) > 2e-15 * np.abs(values).max(axis=0)).any(axis=1))[-1] + 1]


class Reduction:
    """Ends the ports of a surrogate that are not `kept`, and so is the source of a second surrogate."""

    generation = 0

    def __init__(self, setup: Setup, surrogate: Surrogate, ports: Ports, orders: Orders) -> None:
        self._setup, self._surrogate, self._ports, self._region = setup, surrogate, ports, surrogate.region
        place = orders.of(ports)
        self._distance, self._incident, self._radiates = (
            orders.distance[place],
            orders.is_incident[place],
            orders.radiates[place],
        )
        self._media = _media_series(setup, self._region)
        self._keep(self._distance < TOO_NEAR)

    def _keep(self, kept: np.ndarray) -> None:
        self._kept, self._closed = kept, np.flatnonzero(~kept[: self._ports.inputs])
        self._columns = np.concatenate([np.flatnonzero(kept), np.flatnonzero(self._incident & ~kept)])
        self._rows = np.concatenate([self._columns, np.flatnonzero(self._radiates & ~self._incident & ~kept)])

    def _cartesian(self, coordinates: np.ndarray, ports: np.ndarray, reflection: bool) -> np.ndarray:
        """(P, ports, 2, 2): Γ, or else the reference wave that goes with an outgoing true one, 1/(1 + Γ)."""
        k0, k = self._region.place(self._setup, coordinates.real)
        side, harmonic, reference = self._ports.side[ports], self._ports.harmonic[ports], self._ports.reference[0]
        kz = standard(kz_squared(self._setup, k0, k, side, harmonic))
        eps, mu = (self._setup.claddings(k0)[:, side] * k0).swapaxes(1, 2)
        s, p = (reference * mu - kz) / (reference * mu + kz), (reference * kz - eps) / (reference * kz + eps)
        if not reflection:
            s, p = 1 / (1 + s), 1 / (1 + p)
        along = (k[:, None] + self._setup.vectors[harmonic])[..., ::-1]
        projector = along[..., None] * along[..., None, :] / ((along * along).sum(axis=2) + 1e-300)[..., None, None]
        return s[..., None, None] * np.eye(2) + (p - s)[..., None, None] * projector

    def _round_trip(self, coordinates: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """S̃·Γ, in the columns of the closed ports."""
        gamma = self._cartesian(coordinates, self._closed, True)[:, None]
        first, second = (matrices[:, :, 2 * self._closed + i, None] * gamma[..., i, :] for i in (0, 1))
        return (first + second).reshape(*matrices.shape[:2], -1)

    def close(self, coordinates: np.ndarray, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The patch's matrices from the surrogate's or the solver's, and the logarithm of the determinant removed."""
        closed, rows = _rows(self._closed), _rows(self._rows)
        trip, driven = self._round_trip(coordinates, matrices), matrices[:, :, _rows(self._columns)]
        system = np.eye(len(closed)) - trip[:, closed]
        result = driven[:, rows] + trip[:, rows] @ np.linalg.solve(system, driven[:, closed])
        observed = self._rows >= self._ports.inputs
        if observed.any():
            pairs = result.reshape(len(result), len(self._rows), 2, -1)
            pairs[:, observed] = self._cartesian(coordinates, self._rows[observed], False) @ pairs[:, observed]
        return result, log_determinant(system)

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices, logarithm = self._surrogate(coordinates)
        result, removed = self.close(coordinates, matrices)
        return result, logarithm + removed

    def _keep_more(self) -> None:
        """Keep the ports in which resonances are strongest."""
        coordinates = self._region.random(np.random.default_rng(0), 24)
        closed, count = _rows(self._closed), len(self._closed)
        trip = self._round_trip(coordinates, self._surrogate(coordinates)[0])[:, closed]
        gain = np.abs(np.linalg.inv(np.eye(2 * count) - trip)).reshape(-1, count, 2, count, 2)
        strength = np.log(np.einsum("piaib->pi", gain**2)).std(axis=0) + 10 * (self._distance[self._closed] < _NEAR)
        kept = self._kept.copy()
        kept[self._closed[np.argsort(-strength)[: 1 + int(kept.sum()) // 3]]] = True
        self._keep(kept)

    def patch(self, accuracy: float) -> Patch:
        """A patch whose matrix is within about `accuracy` of the surrogate's."""
        highest = max(self._surrogate.polynomial.indices.max() + 4, -np.log(accuracy) / np.log(_SLOWEST_CONVERGENCE))
        while self._closed.size:
            second = Surrogate(self, self._region, self._surrogate.is_fraction, int(highest))
            try:
                second.refine(accuracy / 3)
                return self._packed(second, accuracy)
            except TooLarge:
                self._keep_more()
        return self.whole_patch(accuracy)

    def whole_patch(self, accuracy: float) -> Patch:
        """The surrogate as it is, with all of its ports kept."""
        self._keep(np.arange(len(self._ports)) < self._ports.inputs)
        if len(self._ports) == self._ports.inputs:
            return self._packed(self._surrogate, accuracy)
        return self._packed(self._surrogate.resampled(self), accuracy)

    def _packed(self, surrogate: Surrogate, accuracy: float) -> Patch:
        series = surrogate.polynomial.in_chebyshev(self._region.centre, self._region.half)
        coefficients, below = (
            series[:, :-1].reshape(-1, *surrogate.shape),
            series[:, -1] if surrogate.is_fraction else None,
        )
        needed = needed_terms(coefficients, below, accuracy)
        return Patch(
            self._region,
            self._ports.side[self._rows],
            self._ports.harmonic[self._rows],
            int(self._kept.sum()),
            float(self._ports.reference[0]),
            surrogate.polynomial.indices[needed],
            coefficients[needed],
            self._media,
            None if below is None else below[needed],
            negligible=accuracy / 5,
        )
