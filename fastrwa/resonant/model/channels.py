"""A patch's ports, the sectors into which mirrors split them, and where each entry of a matrix is kept."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.surrogate import closure
from fastrwa.kernels.surrogate.closure import Layout
from fastrwa.kernels.surrogate.series import ENTRIES_AT_ONCE
from fastrwa.results.setup import stored

# The bits of a port's role in a tile. A kept port is ended in its cladding at evaluation, which brings its threshold.
KEPT, RADIATES = 1, 2
# What stands for the row of an entry that is a denominator, and of one that only fills a coefficient up.
DENOMINATOR, UNUSED = -1, -2


class Sector(NamedTuple):
    """The waves of one parity under each mirror. A wave is 2·port + component, with the one across the axis first."""

    waves: np.ndarray  # (channels,): the wave that each channel is named after
    channel: np.ndarray  # (waves,): the channel that each wave is a part of
    share: np.ndarray  # (waves,), complex: its weight in that channel, or zero
    sources: tuple[int, ...]  # the components of the incident wave that light it


class Arrangement(NamedTuple):
    """A layout, and what each of its entries is: (WIDTH,) each. Rows and columns are channels of the entry's sector."""

    layout: Layout
    sector: np.ndarray
    row: np.ndarray
    column: np.ndarray

    @property
    def width(self) -> int:
        return len(self.row)

    def places_of(self, other: "Arrangement") -> np.ndarray:
        """Where this one holds each entry of another; in a further column of the cover's, if it has the choice."""
        size = int(max(self.row.max(), self.column.max())) + 3
        where = np.full((2, size, size), self.width - 1)
        np.minimum.at(where, (self.sector, self.row, self.column), np.arange(self.width))
        return where[other.sector, other.row, other.column]


@stored
@dataclass(frozen=True, eq=False)
class PortSet:
    """Orders on either side. The first `inputs` are reference ports, and the others are only observed.

    Mirror i reverses the component flips[i], and takes port p to images[i, p] with the factor phases[i, p].
    """

    side: np.ndarray = field(repr=False)
    harmonic: np.ndarray = field(repr=False)
    inputs: int
    reference: float  # the admittance in which reference ports end
    is_lossy: np.ndarray  # (2,), for each side
    may_be_lit: np.ndarray
    flips: np.ndarray = field(repr=False)
    images: np.ndarray = field(repr=False)
    phases: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        count, mirrors = len(self.side), len(self.flips)
        if not (
            0 < self.inputs <= count == len(self.harmonic)
            and {*self.side.tolist(), *self.flips.tolist()} <= {0, 1}
            and self.harmonic.min() >= 0
            and self.is_lossy.shape == self.may_be_lit.shape == (2,)
            and self.images.shape == self.phases.shape == (mirrors, count)
            and mirrors == len(set(self.flips.tolist()))
            and all((image[image] == np.arange(count)).all() and image.min() >= 0 for image in self.images)
            and ((self.images < self.inputs) == (np.arange(count) < self.inputs)).all()
        ):
            raise ValueError("the arrays of a set of ports do not fit each other")

    @classmethod
    def of(cls, side: np.ndarray, harmonic: np.ndarray, inputs: int, reference: float, *sides: np.ndarray) -> "PortSet":
        """With no mirror. sides: `is_lossy` and `may_be_lit`."""
        none = np.zeros((0, len(side)), dtype=np.int64)
        return cls(side, harmonic, inputs, float(reference), sides[0], sides[1], none[:, 0], none, none + 0j)

    def __len__(self) -> int:
        return len(self.side)

    @cached_property
    def _group(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Every product of the mirrors: its images, its phases, and its sign for each component."""
        group = [(np.arange(len(self)), np.ones(len(self), dtype=complex), np.ones(2))]
        for flip, image, phase in zip(self.flips, self.images, self.phases, strict=True):
            sign = np.where(np.arange(2) == flip, -1.0, 1.0)
            group += [(image[images], phases * phase[images], signs * sign) for images, phases, signs in group]
        return group

    @cached_property
    def leaders(self) -> np.ndarray:
        """The first of each port's mirror images."""
        return np.min([images for images, _, _ in self._group], axis=0)

    @cached_property
    def sectors(self) -> list[Sector]:
        """Those that light can reach."""
        first, found = np.flatnonzero(self.leaders == np.arange(len(self))), []
        leading = (2 * self.leaders[:, None] + [0, 1]).ravel()
        for sources in [(0,), (1,)] if len(self.flips) else [(0, 1)]:
            sums = np.zeros((len(self), 2), dtype=complex)
            for images, phases, signs in self._group:
                sums[images[first]] += phases[first, None] * signs * signs[sources[0]]
            share = np.where(np.abs(sums) > 0.5, sums, 0).ravel()
            share /= np.sqrt(np.maximum(np.bincount(leading, np.abs(share) ** 2)[leading], 1))
            waves = np.unique(leading[share != 0])
            found.append(Sector(waves, np.minimum(np.searchsorted(waves, leading), len(waves) - 1), share, sources))
        return found

    def specular(self, zeroth: int, roles: np.ndarray) -> list[int]:
        """For each side the port by which light comes in, or -1. zeroth: the harmonic of the order (0, 0)."""
        lit = (self.harmonic == zeroth) & (roles & RADIATES > 0) & self.may_be_lit[self.side]
        ports = np.flatnonzero(lit[: self.inputs]).tolist()
        return [next((port for port in ports if self.side[port] == side), -1) for side in (0, 1)]

    def sizes(self, roles: np.ndarray) -> tuple[int, int]:
        """Roughly, the entries of a tile's matrix, and the steps of its closure."""
        entries = steps = 0
        for sector in self.sectors:
            own = roles[sector.waves >> 1].tolist()
            rows, closed = len(own) - own.count(0), sum(role & KEPT for role in own)
            entries, steps = entries + rows * (closed + 2 * len(sector.sources)), steps + rows * closed**2
        return entries, steps

    def for_tile(self, basis: np.ndarray, roles: np.ndarray) -> Arrangement:
        """Of a matrix between ports in these roles, lit from both sides. basis: as `Setup.basis`."""
        if (key := roles.astype(np.uint8).tobytes()) not in self._known:
            specular = self.specular(len(basis) // 2, roles)
            further = [[self._sources(sector, port) for sector in self.sectors] for port in specular]
            self._known[key] = self._arranged(basis, roles & KEPT > 0, roles & RADIATES > 0, further, specular)
        return self._known[key]

    @cached_property
    def _known(self) -> dict[bytes, Arrangement]:
        """Those of `for_tile`. A set of ports belongs to one basis."""
        return {}

    def for_reduction(self, basis: np.ndarray, roles: np.ndarray) -> Arrangement:
        """Of the whole matrix, such that closing it leaves the rows and the columns of a tile with these roles."""
        kept, specular, columns = roles & KEPT > 0, self.specular(len(basis) // 2, roles), []
        for sector in self.sectors:
            sources = itertools.chain(*(self._sources(sector, port) for port in specular))
            columns.append(sorted({*np.flatnonzero(kept[sector.waves >> 1]).tolist(), *sources}))
        closed = ~kept & (np.arange(len(self)) < self.inputs)
        return self._arranged(basis, closed, roles > 0, [columns, [[]] * len(columns)], [-1, -1])

    @staticmethod
    def _sources(sector: Sector, port: int) -> list[int]:
        return [int(sector.channel[2 * port + component]) for component in sector.sources if port >= 0]

    def _arranged(
        self,
        basis: np.ndarray,
        closed: np.ndarray,
        shown: np.ndarray,
        further: list[list[list[int]]],
        specular: list[int],
    ) -> Arrangement:
        """closed: the ports to end. shown: those whose rows are then wanted. further: columns, by side and sector."""
        listed = np.flatnonzero(closed | shown)
        position, rank = np.cumsum(closed | shown) - 1, np.where(closed, shown, 3 - shown)
        sectors, sides = np.zeros((2, closure.SECTOR_COLUMNS), np.int64), np.zeros((3, closure.SIDE_COLUMNS), np.int64)
        channels = np.zeros((2, 2 * np.count_nonzero(closed)), np.int64)
        takes, shares = np.zeros((2 * len(self), 2), np.int64), np.zeros((2 * len(self), 2), complex)
        parts: list[list[tuple[int, list[int], list[int]]]] = [[], [], []]  # (sector, rows, columns), in their order
        for s, sector in enumerate(self.sectors):
            ranks = rank[sector.waves >> 1]
            hidden, ended, count = np.cumsum(np.bincount(ranks, minlength=3))[:3].tolist()
            order = np.argsort(ranks, kind="stable")
            waves, rows = sector.waves[order[:ended]], order[:count].tolist()
            sectors[s, : closure.AT], channels[s, :ended] = (count, ended, hidden), 2 * position[waves >> 1] + waves % 2
            takes[:, sector.sources] = np.minimum(np.argsort(order), max(count - 1, 0))[sector.channel, None]
            shares[:, sector.sources] = sector.share[:, None]
            # An unused share must not meet a row that elimination has left behind.
            takes[np.ix_(sector.share == 0, sector.sources)] = max(count - 1, 0)
            parts[0].append((s, rows, further[0][s]))
            parts[1] += [(s, [DENOMINATOR], [0]), (s, rows, rows[:ended])]
            parts[2].append((s, rows, further[1][s]))
        blocks = [block for part in parts for block in part]
        starts = [0, *itertools.accumulate(len(rows) * len(columns) for _, rows, columns in blocks)]
        width, count = -(-starts[-1] // ENTRIES_AT_ONCE) * ENTRIES_AT_ONCE, len(self.sectors)
        entries = np.zeros((3, width), np.int64)
        entries[1, starts[-1] :] = UNUSED
        for (s, rows, columns), start, stop in zip(blocks, starts, starts[1:], strict=False):
            entries[0, start:stop], entries[1, start:stop] = s, rows * len(columns)
            entries[2, start:stop] = np.repeat(columns, len(rows))
        sectors[:count, closure.AT] = starts[count : 3 * count : 2]
        middle = starts[count] // ENTRIES_AT_ONCE * ENTRIES_AT_ONCE, starts[3 * count]
        sides[:, closure.FIRST], sides[:, closure.LAST] = (0, middle[0], middle[0]), (middle[1], starts[-1], middle[1])
        sides[:, closure.LAST] += -sides[:, closure.LAST] % ENTRIES_AT_ONCE
        sides[:, closure.SPECULAR] = [position[port] if port >= 0 else -1 for port in (*specular, -1)]
        sides[:, closure.PORTS], sides[:, closure.WIDTH] = len(listed), width
        for side, first in enumerate((0, 3 * count)):
            sides[side, closure.SOURCES : closure.FURTHER_AT] = starts[first], starts[first] + sectors[0, closure.ROWS]
            sides[side, closure.FURTHER_AT :][:count] = starts[first : first + count]
            sides[side, closure.FURTHER :][:count] = [len(columns) for columns in further[side]]
        on, harmonic, leads = self.side, self.harmonic, closed & (self.leaders == np.arange(len(self)))
        ports = np.column_stack([on, on * len(basis) + harmonic, self.is_lossy[on], leads, shown, takes.reshape(-1, 4)])
        numbers = np.column_stack([basis[harmonic], 2 * on - 1, shares.reshape(-1, 4).view(float)])
        return Arrangement(Layout(ports[listed], numbers[listed], sectors, channels, sides), *entries)
