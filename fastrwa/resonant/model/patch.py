"""One part of a resonant model: a region that was fitted as a whole, and the tiles into which it is cut."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastrwa.kernels.surrogate.interpolation import DEGREES
from fastrwa.kernels.surrogate.surroundings import RESIDUAL, Scene
from fastrwa.resonant.model.channels import DENOMINATOR, KEPT, RADIATES, PortSet
from fastrwa.resonant.model.samples import to_axis
from fastrwa.resonant.model.surroundings import Surroundings
from fastrwa.results.setup import stored
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.series import Series


class TileSeries(NamedTuple):
    """One tile, as it is made. Its coefficients are in the arrangement that `PortSet.for_tile` gives for its roles."""

    box: np.ndarray  # (2, coordinates): centres and half-widths
    roles: np.ndarray  # (ports,)
    series: Series


@stored
@dataclass(frozen=True, eq=False)
class Tiles:
    """Those of one patch, one after another. Each is a Chebyshev series over a box; see `TileSeries`."""

    boxes: np.ndarray = field(repr=False)  # (tiles, 2, coordinates)
    roles: np.ndarray = field(repr=False)  # (tiles, ports)
    terms: np.ndarray = field(repr=False)  # (tiles,): how many each has
    degrees: np.ndarray = field(repr=False)  # (all terms, coordinates)
    coefficients: np.ndarray = field(repr=False)  # flat

    def __post_init__(self) -> None:
        count, _, coordinates = self.boxes.shape
        if not (
            self.boxes.shape[1] == 2
            and 0 < count == len(self.roles) == len(self.terms)
            and self.terms.min() > 0
            and self.degrees.shape == (self.terms.sum(), coordinates)
            and 0 <= self.degrees.min() <= self.degrees.max() < DEGREES
            and 0 <= self.roles.min() <= self.roles.max() <= KEPT | RADIATES
            and self.coefficients.ndim == 1
        ):
            raise ValueError("the arrays of a patch's tiles do not fit each other")

    @classmethod
    def of(cls, tiles: Sequence[TileSeries]) -> "Tiles":
        return cls(
            np.array([tile.box for tile in tiles]),
            np.array([tile.roles for tile in tiles], dtype=np.uint8),
            np.array([len(tile.series.sizes) for tile in tiles]),
            np.concatenate([tile.series.degrees for tile in tiles]).astype(np.uint8),
            np.concatenate([tile.series.coefficients.ravel() for tile in tiles]),
        )


@stored
@dataclass(frozen=True, eq=False)
class Patch:
    """region: in frequency, direction and the parameters. residuals: as in `Scene`; the tiles' last coordinates.

    whole: the first level, as one tile that keeps every reference port. Evaluation does not need it.
    """

    region: Region
    ports: PortSet
    residuals: np.ndarray = field(repr=False)
    tiles: Tiles
    verified: bool = False
    whole: Tiles | None = None

    def __post_init__(self) -> None:
        for tiles in filter(None, (self.tiles, self.whole)):
            roles = tiles.roles
            if not (
                self.residuals.shape == (tiles.boxes.shape[2] - len(self.region.low), RESIDUAL)
                and roles.shape[1:] == (len(self.ports),)
                and (roles == roles[:, self.ports.leaders]).all()
                and not (roles[:, self.ports.inputs :] & KEPT).any()
            ):
                raise ValueError("the arrays of a patch do not fit each other")

    @classmethod
    def _from_format_1(cls, values: dict[str, Any]) -> "Patch":
        """Format 1 held one series a patch, of a full matrix between Cartesian waves, with the kept ports first."""
        region, side, coefficients = values["region"], values["side"], np.array(values["coefficients"], dtype=complex)
        is_lossy = np.abs(values["media"].imag).reshape(-1, 2, 2).max(axis=(0, 2)) > 0
        ports = PortSet.of(
            side, values["harmonic"], coefficients.shape[2] // 2, values["reference"], is_lossy, ~is_lossy
        )
        if (
            coefficients.shape[1] != 2 * len(side)
            or not 0 <= values["degrees"].min() <= values["degrees"].max() < DEGREES
        ):
            raise ValueError("the arrays of a patch do not fit each other")
        roles = RADIATES + KEPT * (np.arange(len(side)) < values["kept"])
        _, _, row, column = ports.for_tile(values["setup"].basis, roles)
        to_axis(coefficients, region)
        denominator = values.get("denominator", ~values["degrees"].any(axis=1))
        entries = np.where(row == DENOMINATOR, denominator[:, None], coefficients[:, row, column])
        tile = TileSeries(box_of(region), roles, Series.of(values["degrees"], entries))
        return cls(region, ports, np.zeros((0, RESIDUAL)), Tiles.of([tile]), values["verified"])


def box_of(region: Region, residuals: int = 0) -> np.ndarray:
    """(2, coordinates): its centre and half-widths, and those of so many residuals."""
    return np.array([[*region.centre, *[0.0] * residuals], [*region.half, *[1.0] * residuals]])


def scene_of(surroundings: Surroundings, region: Region, ports: PortSet, residuals: np.ndarray) -> Scene:
    centre, half = region.centre[0], region.half[0]
    frame = np.array([*region.axis, ports.reference, centre, 1 / half if half else 0.0])
    return Scene(surroundings.arrays, frame, np.array(residuals, dtype=float))
