"""The field of a plane wave that falls on a stack."""

import warnings
from typing import Any

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.batches import flat_points
from fastrwa.exact.fields.interior import Interior
from fastrwa.exact.fields.view import Fields, linear_algebra
from fastrwa.fmm.cladding import IsotropicCladding
from fastrwa.fmm.matrices import is_diagonal
from fastrwa.fmm.stack import Discretization
from fastrwa.results.points import Points
from fastrwa.results.setup import side_index
from fastrwa.results.spectrum import jones_vector

# (kz/k)² of the incident wave below this is the rounding of a grazing one.
_GRAZING = 1e-15
# Round trips that add up to more than this have amplified rounding to over 1e-4.
_MOST_ROUND_TRIPS = 1e12


def is_grazing(cladding: IsotropicCladding, channel: int) -> np.ndarray:
    """(points,): whether a wave brings no power."""
    medium = cladding.medium
    return cladding.kz[:, channel].real ** 2 <= _GRAZING * (medium.basis.k0**2 * (medium.eps * medium.mu)[:, 0]).real


def incident_fields(
    discretization: Discretization, points: Points, polarization: Any, threads: int | None
) -> Fields | None:
    """The fields at the one point of `points`, or None if the equations have no finite solution."""
    (s, p), side, count = jones_vector(polarization), side_index(points.side), len(discretization.harmonics)
    if points.shape:
        raise InputError(
            f"fields are for one {points.axis} and one direction, but these arguments have the shape {points.shape}; "
            "call it once for each, or use Solver.layer_absorptance"
        )
    with linear_algebra(count, threads), np.errstate(all="ignore"):
        point = next(flat_points(points, 1))
        at = discretization.at(point.k0, point.k, point.azimuth, method="series")
        claddings = [at.cladding(0), at.cladding(1)]
        source = claddings[side]
        assert isinstance(source, IsotropicCladding)
        if is_grazing(source, count // 2):
            raise InputError(
                f"the wave at {points.describe(())} grazes the stack and brings no power; use a smaller angle"
            )
        incoming = np.zeros((1, 2 * count, 1), dtype=complex)
        incoming[0, count // 2 :: count, 0] = p * np.sqrt(source.medium.eps / source.medium.mu).item(), s
        slabs = at.slabs()
        cascade = at.cascade(claddings, slabs)
        waves = cascade.illuminate(*((incoming, None) if side == 0 else (None, incoming)))
    if not all(np.isfinite(plane).all() for plane in waves.planes):
        return None
    if any(np.abs(j.trips).max() > _MOST_ROUND_TRIPS for j in cascade.junctions if not is_diagonal(j.trips)):
        warnings.warn(
            f"{points.describe(())} is within rounding of a bound mode, of which the field may hold any amount; "
            "move off it, or use Solver.mode_fields",
            AccuracyWarning,
            stacklevel=3,
        )
    power = float(source.admittance[0].real @ np.abs(incoming[0, :, 0]) ** 2)
    return Fields(Interior(at, claddings, slabs, waves), points.axis, points.spectral, power, threads)
