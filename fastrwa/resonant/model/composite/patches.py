"""The matrix of one face between reference ports, as a Chebyshev series over a region."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.exact.faces import Face
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.surrogate.interpolation import DEGREES
from fastrwa.kernels.surrogate.surroundings import COLUMN, RESIDUAL, SLOPES, SMOOTH, SURROUNDING, WEIGHTS
from fastrwa.resonant.model.family import tables_of
from fastrwa.results.setup import stored
from fastrwa.structure import Layer, Stack
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.series import chebyshev_products


@stored
@dataclass(frozen=True, eq=False)
class FaceSeries:
    """The first `inputs` of its ports are reference ports, and the others are only observed.

    degrees: (terms, coordinates), those of the region and then the tables' residuals.
    coefficients: (terms, entries and then their denominator). error: a bound on that of an entry, before the division.
    """

    region: Region
    side: np.ndarray = field(repr=False)
    harmonic: np.ndarray = field(repr=False)
    inputs: int
    reference: float
    degrees: np.ndarray = field(repr=False)
    coefficients: np.ndarray = field(repr=False)
    error: float = np.inf

    def __post_init__(self) -> None:
        if not (
            0 < self.inputs <= len(self.side) == len(self.harmonic)
            and self.coefficients.shape == (len(self.degrees), 4 * len(self.side) * self.inputs + 1)
            and 0 <= self.degrees.min() <= self.degrees.max() < DEGREES
        ):
            raise ValueError("the arrays of a face's series do not fit each other")

    @cached_property
    def ports(self) -> Ports:
        return Ports.with_references(self.side, self.harmonic, self.inputs, self.reference)

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S̃ (P, 2·ports, 2·inputs) and its denominator (P,). coordinates: as from `FacePatch.with_residuals`."""
        own, half = len(self.region.low), self.region.half
        x = np.hstack(
            [(coordinates[:, :own] - self.region.centre) / np.where(half, half, np.inf), coordinates[:, own:]]
        )
        values = (chebyshev_products(x, self.degrees) @ self.coefficients.view(float)).view(complex)
        return (values[:, :-1] * (1 / values[:, -1:])).reshape(len(x), -1, 2 * self.inputs), values[:, -1]


@stored
@dataclass(frozen=True, eq=False)
class FacePatch:
    """whole: with a port for every order that can be guided. tiles: quicker series for parts of it, with fewer ports.

    residuals: the coordinates of the tables, as `Residuals.rows`.
    """

    whole: FaceSeries
    residuals: np.ndarray = field(repr=False)
    tiles: tuple[FaceSeries, ...] = ()

    def __post_init__(self) -> None:
        count = len(self.whole.region.low) + len(self.residuals)
        if self.residuals.shape[1:] != (RESIDUAL,) or any(
            s.degrees.shape[1] != count for s in (self.whole, *self.tiles)
        ):
            raise ValueError("the arrays of a face's patch do not fit each other")

    def with_residuals(self, coordinates: np.ndarray, face: Face, stack: Stack) -> np.ndarray:
        """Coordinates of its region, followed by those that the tables have there. stack: the whole one."""
        if not len(self.residuals):
            return coordinates
        region, k0, columns = self.whole.region, coordinates[:, 0], [coordinates]
        tables, centre = tables_of(surroundings_of(face, stack, region)), region.centre[0]
        for row in self.residuals:
            values = tables[int(row[COLUMN] - SURROUNDING) // 2].at(k0) + 0j
            smooth = chebyshev.chebval((k0 - centre) / region.half[0], row[SMOOTH:]) * (centre / k0) ** 2
            columns.append(row[WEIGHTS:SLOPES] @ [values.real, values.imag] - smooth)
        return np.column_stack(columns)


def surroundings_of(face: Face, whole: Stack, region: Region) -> Stack:
    """A stack of every material that a face's matrix depends on, that in which the angles are measured included."""
    media = [face.media[0], *([whole.port_media[region.angles_in]] if region.angles_in >= 0 else [])]
    own = face.discretization.setup.stack
    return Stack(own.lattice, [*(Layer(0.0, medium) for medium in media), *own.layers], substrate=own.substrate)
