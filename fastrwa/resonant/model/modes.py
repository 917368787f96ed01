"""A model's fit in place of exact solves, for its poles and their tracks."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.fmm.ports import Ports, turn_frames
from fastrwa.kernels.solver.cladding import REFERENCE
from fastrwa.resonant.model.channels import DENOMINATOR
from fastrwa.resonant.model.patch import Patch
from fastrwa.resonant.poles.tiles import FINE, RegionFit
from fastrwa.results.setup import Setup
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.series import chebyshev_products
from fastrwa.surrogate.surrogate import Surrogate, TooLarge
from fastrwa.surrogate.thresholds import TOO_NEAR, Orders

# A fit is continued until its last term has grown by this factor. A buried mode that near would have shown in it.
_MOST_GROWTH = 300.0
# Poles are counted on a matrix with at most this error, since the margin of a search is wider.
_MOST_ERROR = 2e-3
# Tracks are not polished, so for them it may be at most this many times `tol`.
TRACK_ERROR = 10
# A coordinate that a patch holds fixed must agree to this share of its unit.
_SAME = 1e-12


class _Continued:
    """The matrix between a patch's reference ports at complex frequencies, as a `Sampler` over `region` gives it."""

    generation = 0

    def __init__(self, patch: Patch, setup: Setup, parameters: Sequence[float], region: Region) -> None:
        assert patch.whole is not None
        self._patch, self._setup, self._parameters, self._region = patch, setup, parameters, region
        self._degrees = patch.whole.degrees.astype(int)
        self._coefficients = patch.whole.coefficients.reshape(len(self._degrees), -1)
        self._entries = patch.ports.for_tile(setup.basis, patch.whole.roles[0])

    def _scaled(self, coordinates: np.ndarray) -> np.ndarray:
        """The patch's own coordinates, which run from -1 to 1; infinite if one that it holds fixed differs."""
        own, (k0, k) = self._patch.region, self._region.place(self._setup, coordinates)
        (x, y), parameters = own.axis, np.tile(self._parameters, (len(k0), 1))
        direction = k @ np.array([[x, -y], [y, x]]) + 0j
        if own.angles_in >= 0:
            direction /= np.sqrt(self._setup.cladding_squares(k0)[own.angles_in])[:, None]
        offsets = np.c_[k0, direction, parameters] - own.centre
        fixed = np.where(np.abs(offsets) <= _SAME * own.units, 0j, np.inf)
        return np.divide(offsets, own.half, out=fixed, where=own.half > 0)

    def error(self, tol: float) -> float:
        """A bound on that of the matrix over the region; infinite if the patch cannot serve there."""
        x, is_denominator = self._scaled(self._region.grid((3, 3, 3))), self._entries.row == DENOMINATOR
        is_fraction = self._coefficients[self._degrees.any(axis=1)][:, is_denominator].any()
        if is_fraction or not np.isfinite(x).all():
            return np.inf
        highest = self._degrees.max(axis=0)
        growth = np.prod([np.abs(chebyshev.chebvander(*pair)).max() for pair in zip(x.T, highest + 1, strict=True)])
        last = np.abs(self._coefficients[self._degrees[:, 0] == highest[0]]).max()
        return float(growth * min(last, tol)) if growth <= _MOST_GROWTH else np.inf

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ports, (_, sector, row, column) = self._patch.ports, self._entries
        values, size = (
            chebyshev_products(self._scaled(coordinates), self._degrees) @ self._coefficients,
            2 * ports.inputs,
        )
        matrices = np.zeros((len(values), size, size), dtype=complex)
        for index, (waves, channel, share, _) in enumerate(ports.sectors):
            own, block = (sector == index) & (row >= 0), np.zeros((len(values), len(waves), len(waves)), dtype=complex)
            block[:, row[own], column[own]] = values[:, own] / values[:, (sector == index) & (row == DENOMINATOR)]
            matrices += block[:, channel[:size, None], channel[:size]] * np.outer(share[:size], share[:size].conj())
        turn_frames(matrices, np.full((1, ports.inputs), complex(*self._patch.region.axis).conjugate()))
        return matrices, np.zeros(len(values), dtype=complex)


class PatchFits:
    """The `EarlierFits` of a model, for the structure `setup` that has these values of its parameters."""

    def __init__(self, patches: Sequence[Patch], tol: float, setup: Setup, parameters: Sequence[float] = ()) -> None:
        # Under two mirrors a patch lacks the modes that light cannot reach. With tables it has a smooth fit of its own.
        usable = (patch for patch in patches if patch.verified and patch.whole and len(patch.ports.flips) < 2)
        self._patches = list(usable) if setup.stack.is_analytic else []
        self._tol, self._setup, self._parameters = tol, setup, parameters

    def __call__(
        self, region: Region, needed: np.ndarray | bool = False, most_error: float = _MOST_ERROR
    ) -> RegionFit | None:
        for patch in self._patches:
            source, count = _Continued(patch, self._setup, self._parameters, region), patch.ports.inputs
            if (error := source.error(self._tol)) > most_error:
                continue
            ports = Ports.of(
                patch.ports.side[:count], patch.ports.harmonic[:count], count, REFERENCE, patch.ports.reference
            )
            orders = Orders(self._setup, region)
            if np.delete(orders.is_open | (orders.distance < TOO_NEAR) | needed, orders.of(ports)).any():
                continue
            surrogate = Surrogate(source, region, may_be_fraction=False)
            try:
                surrogate.refine(max(FINE.accuracy, error / _MOST_GROWTH))
                return RegionFit(self._setup, ports, surrogate, region, error * float(region.half[0]) / region.low[0])
            except TooLarge:
                continue
        return None
