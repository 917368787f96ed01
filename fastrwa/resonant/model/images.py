"""A window that is symmetric about k = 0, of a structure that has that mirror, is fitted on one side only.

The mirror is read from exact solves, so any kind of layer will do, and it may lie anywhere in the cell.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastrwa.fmm.ports import Ports
from fastrwa.resonant.model.channels import DENOMINATOR
from fastrwa.resonant.model.family import Family
from fastrwa.resonant.model.fitting import orders_in
from fastrwa.resonant.model.patch import Patch, Tiles
from fastrwa.resonant.model.samples import SYMMETRIC, FamilySampler, mirror_images
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget

# The ends of a range that agree to this share are opposite but for rounding.
_OPPOSITE = 1e-14


class _Reflection(NamedTuple):
    harmonic: np.ndarray  # (ports,): each port's image
    factors: np.ndarray  # (2·ports,): by which the mirror multiplies each wave


def mirrored(region: Region, across: int) -> Region:
    """across: the coordinate of the direction that changes its sign, 1 or 2."""
    low, high = list(region.low), list(region.high)
    low[across], high[across] = -high[across], -low[across]
    return replace(region, low=tuple(low), high=tuple(high))


def mirrors_of(family: Family, region: Region, budget: Budget) -> tuple[int, ...]:
    """The coordinates in which both the region and its structures are symmetric."""
    even = [d for d in (1, 2) if abs(region.centre[d]) < _OPPOSITE * region.half[d]]
    if not even:
        return ()
    orders = orders_in(family, region)
    ports = orders.ports(orders.is_incident)
    return tuple(d for d in even if _reflection(family, region, ports, d, budget))


def _reflection(family: Family, region: Region, ports: Ports, across: int, budget: Budget) -> _Reflection | None:
    """What takes the matrix in a region to that in its image, or None if nothing does."""
    flip, image = 2 - across, mirror_images(family.solver.setup.vectors, region, 2 - across)[ports.harmonic]
    if (image < 0).any():
        return None
    # A second structure shows whether the parameters move the mirror.
    points = region.random(np.random.default_rng(0), 1 + bool(family.names))
    there = points * np.where(np.arange(points.shape[1]) == across, -1, 1)
    samplers = [FamilySampler(family, region, each, None) for each in (ports, replace(ports, harmonic=image))]
    samplers[0].budget = samplers[1].budget = budget
    signs = np.tile(1 - 2 * (np.arange(2) == flip), len(ports))
    direct, reflected = samplers[0](points)[0], samplers[1](there)[0]
    # The phases say where in the cell the mirror lies. They are read from what the zeroth orders send to the others.
    columns, zeroth = direct.shape[2], np.repeat(ports.harmonic == family.solver.harmonics // 2, 2)
    overlap = (reflected * direct.conj() * np.outer(signs, signs[:columns]))[:, :, zeroth[:columns]].sum(axis=(0, 2))
    phases = np.exp(1j * np.angle(overlap.reshape(-1, 2).sum(axis=1))).repeat(2)
    factors = signs * np.where(image.repeat(2) == ports.harmonic.repeat(2), 1, phases)
    agree = np.abs(direct * np.outer(factors, factors[:columns].conj()) - reflected).max() <= SYMMETRIC
    return _Reflection(image, factors) if agree else None


def image_of(family: Family, patch: Patch, across: int, budget: Budget) -> Patch | None:
    """The patch over the mirrored region, or None if exact solves there do not bear the mirror out."""
    own = patch.ports
    ports = Ports.with_references(own.side, own.harmonic, own.inputs, own.reference)
    if (found := _reflection(family, patch.region, ports, across, budget)) is None:
        return None
    of_channels = np.ones((2, 2 * len(own)), dtype=complex)
    for row, sector in zip(of_channels, own.sectors, strict=False):
        row[: len(sector.waves)] = found.factors[sector.waves]

    def entry_factors(roles: np.ndarray) -> np.ndarray:
        _, sector, row, column = own.for_tile(family.solver.setup.basis, roles)
        return np.where(row <= DENOMINATOR, 1, of_channels[sector, row] * of_channels[sector, column].conj())

    def reflected(tiles: Tiles) -> Tiles:
        boxes, parities = tiles.boxes.copy(), np.split(1.0 - 2 * (tiles.degrees[:, across] % 2), tiles.terms.cumsum())
        boxes[:, 0, across] *= -1
        factors = [
            np.outer(parity, entry_factors(roles)).ravel() for parity, roles in zip(parities, tiles.roles, strict=False)
        ]
        return replace(tiles, boxes=boxes, coefficients=tiles.coefficients * np.concatenate(factors))

    region, whole = mirrored(patch.region, across), patch.whole and reflected(patch.whole)
    return replace(
        patch, region=region, ports=replace(own, harmonic=found.harmonic), tiles=reflected(patch.tiles), whole=whole
    )
