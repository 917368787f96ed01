"""Surrogates for a band structure: cells that cover the window over a box of k, each fitted when it is first needed."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fastrwa.resonant.continuation.legs import span_within
from fastrwa.resonant.poles.crowds import Crowds
from fastrwa.resonant.poles.roots import CUT
from fastrwa.resonant.poles.tiles import COARSE, Fitter, RegionFit, Tile
from fastrwa.structure import Stack
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.surrogate import TooLarge

# A fit exceeds its cell by this share, since the corrector looks beyond the prediction.
_MARGIN = 0.02
# A cell has no pole if all its orders are this far beyond the densest light line. At low frequencies that is most of
# a leg, so a cell that is longer than so many widths of that cone is cut before any fit is tried.
_BEYOND_LIGHT, _LONGEST_IN_CONES = 1.3, 1.0
# A cell is not cut along k below this share of its k0.
_SHORTEST = 1e-3
# Around a material's pole no fit converges, and in k0 and k together the halves would never end. So a cell is left
# out once this many cuts in a row have failed to make it small enough, with dispersion and without.
_MOST_CUTS_DISPERSIVE, _MOST_CUTS = 9, 24


@dataclass(eq=False)
class _Cell:
    region: Region
    cuts: int = 0  # that led to it
    halves: list["_Cell"] = field(default_factory=list)
    is_cut_in_k0: bool = False
    fit: RegionFit | None = None
    is_left_out: bool = False
    is_empty: bool = False  # it lies below the light line of the densest material


def _light_cone(stack: Stack, region: Region) -> float:
    """The |k + G| beyond which a stack of plain dielectrics has no mode in the region; infinite for any other stack."""
    k0 = np.array([np.hypot(region.high[0], max(map(abs, region.imaginary)))])
    if stack.is_dispersive or stack.features:
        return np.inf
    eps, mu = np.array(
        [[np.diag(each.eps_matrix(k0)[0]), np.diag(each.mu_matrix(k0)[0])] for each in stack.materials]
    ).swapaxes(0, 1)
    is_plain = (eps.real > np.abs(eps.imag)).all() and (mu.real > np.abs(mu.imag)).all()
    return float(_BEYOND_LIGHT * k0[0] * np.sqrt(np.abs(eps).max() * np.abs(mu).max())) if is_plain else np.inf


def _least_lateral(vectors: np.ndarray, region: Region) -> float:
    """The least |k + G| in the region's box."""
    x, y = region.axis
    centres = -vectors @ np.array([[x, -y], [y, x]])
    return float(np.linalg.norm(centres - np.clip(centres, region.low[1:], region.high[1:]), axis=1).min())


class Partition:
    """regions: side by side in k0, over one box of k."""

    def __init__(self, fitter: Fitter, regions: list[Region]) -> None:
        self._fitter, self._roots = fitter, [_Cell(region) for region in regions]
        self._crowds = Crowds(fitter.solver.stack, regions[-1])

    def enter(self, start: np.ndarray, end: np.ndarray) -> None:
        """Begin a leg between two points (kx, ky) of the box."""
        self._start, self._velocity = start, end - start
        self._spans: dict[_Cell, tuple[float, float] | None] = {}
        self._tiles: dict[_Cell, Tile] = {}

    def forget_before(self, t: float, for_good: bool) -> None:
        """Drop the tiles that end before t. for_good: and their fits, since no other leg will pass them."""
        for cell in [cell for cell, tile in self._tiles.items() if tile.series.span[1] < t]:
            del self._tiles[cell]
            cell.fit = None if for_good else cell.fit

    def cover(self, t: float) -> Iterator[Tile | Region]:
        """Tiles that cover the window at t without overlap, and the regions that had to be left out."""
        for cell in self._leaves(self._roots, t, None):
            yield cell.region if cell.is_left_out else self._tile_of(cell)

    def tile(self, t: float, k0: complex, flipped: np.ndarray, since: float) -> Tile | None:
        cell = next(self._leaves(self._roots, t, k0), None)
        if cell is None or cell.is_left_out:
            return None
        tile = self._tile_of(cell)
        return tile if flipped.sum() == flipped[tile.orders].sum() else None

    def _span(self, cell: _Cell) -> tuple[float, float] | None:
        if cell not in self._spans:
            self._spans[cell] = span_within(cell.region, self._start, self._velocity)
        return self._spans[cell]

    def _tile_of(self, cell: _Cell) -> Tile:
        if cell not in self._tiles:
            span = self._span(cell)
            assert cell.fit is not None and span is not None
            self._tiles[cell] = cell.fit.along(self._start, self._velocity, span)
        return self._tiles[cell]

    def _leaves(self, cells: list[_Cell], t: float, k0: complex | None, only_one: bool = False) -> Iterator[_Cell]:
        """Those at t that hold k0, or any k0. Of two halves in k that meet at t, only one."""
        for cell in cells:
            span = self._span(cell)
            if span is None or not span[0] <= t <= span[1] or (k0 is not None and not cell.region.holds(k0)):
                continue
            if not (cell.halves or cell.fit or cell.is_left_out or cell.is_empty):
                self._fit(cell)
            yield from (
                self._leaves(cell.halves, t, k0, not cell.is_cut_in_k0) if cell.halves else [cell] * (not cell.is_empty)
            )
            if only_one:
                return

    def _fit(self, cell: _Cell) -> None:
        region, setup = cell.region, self._fitter.solver.setup
        cone, longest = _light_cone(setup.stack, region), 1 + int(region.half[1:].argmax())
        cell.is_empty = _least_lateral(setup.vectors, region) > cone
        if cell.is_empty:
            return
        if region.half[longest] > _LONGEST_IN_CONES * cone:
            cell.halves = [_Cell(half, cell.cuts) for half in region.halves(longest, CUT)]
            return
        try:
            cell.fit = self._fitter(region, _MARGIN, COARSE)
        except TooLarge as error:
            dimension = error.dimension if region.half[error.dimension] > _SHORTEST * region.high[0] else 0
            most = _MOST_CUTS_DISPERSIVE if setup.stack.is_dispersive else _MOST_CUTS
            cell.is_left_out = cell.cuts >= most or (dimension == 0 and not self._crowds.may_be_cut(region))
            if not cell.is_left_out:
                cell.halves = [_Cell(half, cell.cuts + 1) for half in region.halves(dimension, CUT)]
                cell.is_cut_in_k0 = dimension == 0
