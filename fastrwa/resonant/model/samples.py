"""A patch's exact solves, at any parameters and residuals, as the entries that its polynomial holds."""

import itertools
from dataclasses import replace

import numpy as np

from fastrwa.exact.engine import Scattering
from fastrwa.exact.solver import Solver
from fastrwa.fmm.ports import Ports, turn_frames
from fastrwa.resonant.model.channels import DENOMINATOR, Arrangement, PortSet
from fastrwa.resonant.model.family import CommonShortcuts, Family
from fastrwa.resonant.model.residuals import Residuals
from fastrwa.structure import Stack
from fastrwa.structure.dispersion import Dispersion
from fastrwa.surrogate.interpolation import INSET
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler
from fastrwa.surrogate.surrogate import Source

# Mirrored entries that agree to this differ by the solver's rounding, and orders that agree to the second by that of G.
SYMMETRIC, _SAME_ORDER = 1e-10, 1e-12


class NotSymmetric(Exception):
    """A mirror that the first solves had is missing from a later one."""


class FamilySampler(Sampler):
    """Gives matrices between reference waves, across and along the region's axis.

    The coordinates after the direction are the family's parameters, and then those of `residuals`. Without `residuals`
    the tables are solved as they are, and with no determinant.
    """

    def __init__(self, family: Family, region: Region, ports: Ports, residuals: Residuals | None) -> None:
        super().__init__(family.solver, region, ports, Budget(), determinant=residuals is not None)
        self._family, self._residuals, self._shortcuts = family, residuals, CommonShortcuts()

    def prime(self) -> None:
        """Settle the determinant's normalisation on the extreme structures, before many solves depend on it."""
        centre, half, count = self.region.centre, self.region.half, len(self._family.names)
        if count and self.plan is None:
            points = np.tile([*self.region.high[:3], *centre[3:]], (2**count, 1))
            points[:, 3 : 3 + count] += INSET * half[3 : 3 + count] * list(itertools.product((1, -1), repeat=count))
            self(points)

    def stack_at(self, further: np.ndarray) -> Stack:
        """At the coordinates after the direction."""
        values, others = self._structure(further)
        return self._family.stack_at(values).replacing(others) if others else self._family.stack_at(values)

    def _structure(self, further: np.ndarray) -> tuple[tuple[float, ...], dict[Dispersion, Dispersion]]:
        count = len(self._family.names)
        return tuple(further[:count].tolist()), self._residuals.dispersions(further[count:]) if self._residuals else {}

    def next_batch(self, coordinates: np.ndarray, missing: list[int]) -> tuple[Solver, list[int]]:
        further = coordinates[missing, 3:]
        solver = self._family.solver_at(*self._structure(further[0]), self._shortcuts.without)
        return solver, list(itertools.compress(missing, (further == further[0]).all(axis=1)))

    def solve(self, solver: Solver, coordinates: np.ndarray) -> Scattering:
        result, ports = super().solve(solver, coordinates), self.ports
        if self.has_determinant:
            self._shortcuts.watch(result.plan)
        if len(ports) > ports.inputs:
            # An observed order gives its own E. The reference wave b that goes with it has (1 + Y/reference)/2 of that.
            observed, rows = slice(ports.inputs, None), slice(2 * ports.inputs, None)
            admittance = result.admittance[:, rows]
            s, p = ((1 + y / ports.reference[0])[..., None] / 2 for y in (admittance[:, ::2], 1 / admittance[:, 1::2]))
            k = self.region.place(solver.setup, coordinates)[1]
            along = (k[:, None] + solver.setup.vectors[ports.harmonic[observed]])[..., ::-1, None]
            along /= np.linalg.norm(along, axis=2, keepdims=True) + 1e-300
            fields = result.matrix[:, rows].reshape(len(k), -1, 2, result.matrix.shape[2])
            waves = s[..., None] * fields + (p - s)[..., None] * along * (along * fields).sum(axis=2, keepdims=True)
            result.matrix[:, rows] = waves.reshape(len(k), -1, fields.shape[3])
        to_axis(result.matrix, self.region)
        return result


def to_axis(matrices: np.ndarray, region: Region) -> None:
    """In place, refer matrices between waves along (y, x) to waves across and along the region's axis."""
    if region.axis != (1.0, 0.0):
        turn_frames(matrices, np.full((1, matrices.shape[1] // 2), complex(*region.axis)))


def _mirrored(matrices: np.ndarray, flip: int, image: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """The matrices as the mirror would have them."""
    waves, factors = (2 * image[:, None] + [0, 1]).ravel(), np.outer(phases, 1 - 2 * (np.arange(2) == flip)).ravel()
    columns = matrices.shape[2]
    return matrices[:, waves[:, None], waves[:columns]] * np.outer(factors.conj(), factors[:columns])


def mirror_images(vectors: np.ndarray, region: Region, flip: int, side: np.ndarray | None = None) -> np.ndarray:
    """Where each G finds its image among the others, on its own side if sides are given; or -1.

    flip: 0 reverses the part across the region's axis, and 1 that along it.
    """
    turned = (vectors @ [1, 1j]) * complex(*region.axis).conjugate()
    same = np.abs((1 - 2 * flip) * turned.conj()[:, None] - turned) <= _SAME_ORDER * np.abs(turned)
    if side is not None:
        same &= side[:, None] == side
    return np.where(same.any(axis=1), same.argmax(axis=1), -1)


def with_mirrors(ports: PortSet, vectors: np.ndarray, region: Region, matrices: np.ndarray) -> PortSet:
    """The ports with the mirrors that leave the region's k alone, and that these matrices have. vectors: each port's G.

    A mirror's phases say where in the cell it lies. They are read from what the zeroth orders send to the others.
    """
    zeroth, count, found = np.flatnonzero(~vectors[: ports.inputs].any(axis=1)), len(ports), []
    lit = matrices[:, :, (2 * zeroth[:, None] + np.arange(2)).ravel()].reshape(len(matrices), count, 2, -1, 2)
    for flip in (flip for flip in (0, 1) if not (region.low[2 - flip] or region.high[2 - flip])):
        image, signs = mirror_images(vectors, region, flip, ports.side), 1 - 2 * (np.arange(2) == flip)
        if (image < 0).any():
            continue
        overlap = np.einsum("pqiaj,pqiaj,i,j->q", lit[:, image], lit.conj(), signs, signs)
        phases = np.where((image == np.arange(count)) | (overlap == 0), 1, np.exp(1j * np.angle(overlap)))
        stays = ((image < ports.inputs) == (np.arange(count) < ports.inputs)).all()
        if stays and np.abs(_mirrored(matrices, flip, image, phases) - matrices).max() <= SYMMETRIC:
            found.append((flip, image, phases))
    if not found:
        return ports
    flips, images, phases = map(np.array, zip(*found, strict=True))
    return replace(ports, flips=flips, images=images, phases=phases)


class Entries:
    """Takes a sampler's matrices to the entries of an arrangement, and so is the source of a patch's surrogate."""

    def __init__(self, sampler: Source, ports: PortSet, arrangement: Arrangement) -> None:
        self.sampler, self._ports = sampler, ports
        # A symmetric matrix is known from the rows of the leading waves, summed over the waves of each column.
        places = np.zeros((2 ** len(ports.flips), arrangement.width), dtype=np.int64)
        weights, columns = np.zeros(places.shape, dtype=complex), 2 * ports.inputs
        for s, sector in enumerate(ports.sectors):
            own = np.flatnonzero((arrangement.sector == s) & (arrangement.row >= 0))
            rows, left = sector.waves[arrangement.row[own]], sector.share != 0
            for place, weight in zip(places, weights, strict=True):
                channels, first = np.unique(sector.channel[left], return_index=True)
                waves = np.full(len(sector.waves), -1)
                waves[channels] = np.flatnonzero(left)[first]
                left[waves[channels]], waves = False, waves[arrangement.column[own]]
                place[own] = rows * columns + np.maximum(waves, 0)
                weight[own] = (waves >= 0) * sector.share[waves] / sector.share[rows]
        self._sums = [(place, weight) for place, weight in zip(places, weights, strict=True) if weight.any()]
        self._denominators = np.flatnonzero(arrangement.row == DENOMINATOR)

    @property
    def generation(self) -> int:
        return self.sampler.generation

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices, logarithms = self.sampler(coordinates)
        return self.of(matrices), logarithms

    def of(self, matrices: np.ndarray) -> np.ndarray:
        """(P, WIDTH), with denominators of 1."""
        ports, last = self._ports, matrices[-1:]
        for mirror in zip(ports.flips, ports.images, ports.phases, strict=True):
            if np.abs(_mirrored(last, *mirror) - last).max() > 10 * SYMMETRIC:
                raise NotSymmetric
        flat, entries = matrices.reshape(len(matrices), -1), None
        for places, weights in self._sums:
            part = flat.take(places, axis=1)
            part *= weights
            entries = part if entries is None else np.add(entries, part, out=entries)
        assert entries is not None
        entries[:, self._denominators] = 1.0
        return entries
