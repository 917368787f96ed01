"""The matrix of one face between reference ports, as a Chebyshev series over a region."""

from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.exact.faces import Face
from fastrwa.exact.solver import Solver
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.solver.cladding import REFERENCE, STANDARD
from fastrwa.kernels.surrogate.interpolation import DEGREES
from fastrwa.kernels.surrogate.surroundings import COLUMN, RESIDUAL, SLOPES, SMOOTH, SURROUNDING, WEIGHTS
from fastrwa.resonant.model.family import Family, tables_of
from fastrwa.resonant.model.residuals import Residuals
from fastrwa.results.setup import Setup, stored
from fastrwa.structure import Layer, Stack
from fastrwa.surrogate.half_spaces import ports_for
from fastrwa.surrogate.interpolation import INSET
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler
from fastrwa.surrogate.series import chebyshev_products
from fastrwa.surrogate.surrogate import Surrogate

# The series is compared with so many fresh solves, and its error anywhere is taken as this many times their largest.
_CHECKS, _UNSEEN = 6, 2.0
# If that error is this many times what was asked of the surrogate, it is asked for less.
_DISAPPOINTING = 20.0
# The matrix cannot be known better than this.
_FLOOR = 1e-13


@stored
@dataclass(frozen=True, eq=False)
class FacePatch:
    """The first `inputs` of its ports are reference ports, and the others are only observed.

    coefficients: (terms, entries and then their denominator). residuals: the tables' coordinates, as `Residuals.rows`.
    error: a bound on that of any entry, before the division.
    """

    region: Region
    side: np.ndarray = field(repr=False)
    harmonic: np.ndarray = field(repr=False)
    inputs: int
    reference: float
    residuals: np.ndarray = field(repr=False)
    degrees: np.ndarray = field(repr=False)
    coefficients: np.ndarray = field(repr=False)
    error: float = np.inf

    def __post_init__(self) -> None:
        if not (
            0 < self.inputs <= len(self.side) == len(self.harmonic)
            and self.residuals.shape[1:] == (RESIDUAL,)
            and self.degrees.shape == (len(self.coefficients), len(self.region.low) + len(self.residuals))
            and self.coefficients.shape[1:] == (4 * len(self.side) * self.inputs + 1,)
            and 0 <= self.degrees.min() <= self.degrees.max() < DEGREES
        ):
            raise ValueError("the arrays of a face's patch do not fit each other")

    @cached_property
    def ports(self) -> Ports:
        kinds = np.where(np.arange(len(self.side)) < self.inputs, REFERENCE, STANDARD)
        return Ports.of(self.side, self.harmonic, self.inputs, kinds, self.reference)

    def __call__(self, coordinates: np.ndarray, surroundings: Stack) -> tuple[np.ndarray, np.ndarray]:
        """S̃ (P, 2·ports, 2·inputs) and its denominator (P,), at coordinates of the region. See `surroundings_of`."""
        centre, half, k0 = self.region.centre, self.region.half, coordinates[:, 0]
        x = [*((coordinates - centre) / np.where(half > 0, half, np.inf)).T]
        tables = tables_of(surroundings) if len(self.residuals) else []
        for row in self.residuals:
            values = tables[int(row[COLUMN] - SURROUNDING) // 2].at(k0) + 0j
            smooth = chebyshev.chebval(x[0], row[SMOOTH:]) * (centre[0] / k0) ** 2
            x.append(row[WEIGHTS:SLOPES] @ [values.real, values.imag] - smooth)
        values = (chebyshev_products(np.transpose(x), self.degrees) @ self.coefficients.view(float)).view(complex)
        return (values[:, :-1] * (1 / values[:, -1:])).reshape(len(k0), -1, 2 * self.inputs), values[:, -1]


def surroundings_of(face: Face, whole: Stack, region: Region) -> Stack:
    """A stack of every material that a face's matrix depends on, that in which the angles are measured included."""
    media = [face.media[0], *([whole.port_media[region.angles_in]] if region.angles_in >= 0 else [])]
    own = face.discretization.setup.stack
    return Stack(own.lattice, [*(Layer(0.0, medium) for medium in media), *own.layers], substrate=own.substrate)


@dataclass(frozen=True)
class _InWholeStack(Region):
    """A region whose angles are those in a cladding of the whole stack, whichever face asks."""

    whole: Setup | None = None

    def place(self, setup: Setup, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().place(self.whole or setup, coordinates)


class _FaceSampler(Sampler):
    """Without `residuals` the tables are solved as they are, and with no determinant."""

    def __init__(
        self, family: Family, face: int, region: Region, ports: Ports, budget: Budget, residuals: Residuals | None
    ) -> None:
        super().__init__(family.solver, region, ports, budget, determinant=residuals is not None)
        self._family, self._face, self._residuals = family, face, residuals

    def next_batch(self, coordinates: np.ndarray, missing: list[int]) -> tuple[Solver, list[int]]:
        further, count = coordinates[missing, 3:], len(self._family.names)
        others = self._residuals.dispersions(further[0, count:]) if self._residuals else {}
        # Structures that differ in their symmetry would differ in the normalisation of their determinants.
        solver = self._family.solver_at(tuple(further[0, :count].tolist()), others, plain=count > 0)
        batch = np.array(missing)[(further == further[0]).all(axis=1)].tolist()
        return solver.with_engine(solver.faces.faces[self._face].engine()), batch


def fit_patch(family: Family, index: int, region: Region, accuracy: float, budget: Budget) -> FacePatch:
    """Of the face with this index. Raises TooLarge or OutOfSolves."""
    whole, faces = family.solver.setup, family.solver.faces.faces
    placed = _InWholeStack(*(getattr(region, each.name) for each in fields(Region)), whole)
    # Light comes from the slides in every order. Outside, it comes in the zeroth and leaves in all.
    outermost = (index == 0, index == len(faces) - 1)
    ports = ports_for(faces[index].discretization, placed, lit=(not outermost[0], not outermost[1]), observed=outermost)
    around = surroundings_of(faces[index], whole.stack, region)
    residuals = Residuals(around, region)
    sampled = residuals.sampled_region(region)
    slight = tuple(range(len(region.low), len(sampled.low)))
    sampler = _FaceSampler(family, index, sampled, ports, budget, residuals)
    surrogate = Surrogate(sampler, sampled, slight=slight, threads=family.solver.threads)
    surrogate.forecast = getattr(budget, "forecast", None)
    # Crowded toward the edges, where a polynomial's errors are largest.
    checks = region.centre + INSET * region.half * np.cos(
        np.pi * np.random.default_rng(0).random((_CHECKS, len(region.low)))
    )
    checker, head = (
        _FaceSampler(family, index, region, ports, budget, None),
        (region, ports.side, ports.harmonic, ports.inputs),
    )
    asked = accuracy = max(accuracy, _FLOOR)
    while True:
        surrogate.refine(asked)
        series = residuals.continued(surrogate.polynomial.series(negligible=asked / 10), asked / 10)
        coefficients = np.array(series.coefficients)
        if not surrogate.is_fraction:
            coefficients[:, -1] = ~series.degrees.any(axis=1)
        parts = (*head, float(ports.reference[0]), residuals.rows(), series.degrees.astype(np.uint8), coefficients)
        modelled, denominator = FacePatch(*parts)(checks, around)
        error = _UNSEEN * np.abs((modelled - checker(checks)[0]) * denominator[:, None, None]).max()
        if error < _DISAPPOINTING * accuracy or asked <= _FLOOR:
            return FacePatch(*parts, max(float(error), asked))
        asked = max(asked * accuracy / error, _FLOOR)
