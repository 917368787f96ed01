"""The field of a plane wave that falls on a stack."""

import warnings
from typing import Any

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.fields.interior import Interior, Patterns, Solution
from fastrwa.exact.fields.slabs import Pair, Waves
from fastrwa.exact.fields.view import Fields, linear_algebra
from fastrwa.results.points import Points, beyond_light_line
from fastrwa.results.setup import side_index
from fastrwa.results.spectrum import jones_vector

# (kz/k)² of the incident wave below this is the rounding of a grazing one.
_GRAZING = 1e-15
# Round trips that add up to more than this have amplified rounding to over 1e-4.
_MOST_ECHOES = 1e12


def _interior(patterns: Patterns, points: Points, index: tuple[int, ...]) -> Interior:
    arrays = (points.k0, points.kx, points.ky, points.azimuth)
    k0, kx, ky, azimuth = (np.broadcast_to(array, points.shape)[index] for array in arrays)
    return Interior(patterns, float(k0), np.array([kx, ky]), complex(azimuth))


def _is_grazing(interior: Interior, side: int) -> bool:
    kz = interior.claddings[side].kz[len(interior.direction) // 2]
    return bool(kz.real**2 <= _GRAZING * (interior.k0**2 * interior.media[side].prod()).real)


def _illuminate(interior: Interior, side: int, jones: np.ndarray) -> tuple[Solution, float, float]:
    """The solution for a wave with |E| = 1, that wave's power, and the largest sum of round trips."""
    count, (eps, mu) = len(interior.direction), interior.media[side]
    incoming = np.zeros((2, 2 * count), dtype=complex)
    incoming[side, [count + count // 2, count // 2]] = jones * [1.0, np.sqrt(eps / mu)]
    cover, substrate = interior.claddings
    above = Pair(cover, interior.layers)
    whole = Pair(above, substrate)
    bottom = whole.between(Waves(incoming[0, :, None], incoming[1, :, None]))
    top = above.between(Waves(incoming[0, :, None], bottom.up))
    outgoing = [
        cover.block.r_top * incoming[0] + cover.block.t_up * top.up[:, 0],
        substrate.block.r_bottom * incoming[1] + substrate.block.t_down * bottom.down[:, 0],
    ]
    solution = Solution(interior, [interior.layers], np.array([top, bottom])[..., 0], incoming, np.array(outgoing))
    power = float(interior.claddings[side].admittance.real @ np.abs(incoming[side]) ** 2)
    return solution, power, max(np.abs(pair.echoes).max() if pair.echoes.ndim == 2 else 0 for pair in (above, whole))


def incident_fields(patterns: Patterns, points: Points, polarization: Any, threads: int | None) -> Fields | None:
    """The fields at the one point of `points`, or None if the equations have no finite solution."""
    jones, side = jones_vector(polarization), side_index(points.side)
    if points.shape:
        raise InputError(
            f"fields are for one {points.axis} and one direction, but these arguments have the shape {points.shape}; "
            "call it once for each, or use Solver.layer_absorptance"
        )
    with linear_algebra(len(patterns.setup.basis), threads), np.errstate(all="ignore"):
        interior = _interior(patterns, points, ())
        if _is_grazing(interior, side):
            raise InputError(
                f"the wave at {points.describe(())} grazes the stack and brings no power; use a smaller angle"
            )
        try:
            solution, power, echoes = _illuminate(interior, side, jones)
        except np.linalg.LinAlgError:
            return None
    if not np.isfinite(solution.faces).all():
        return None
    if echoes > _MOST_ECHOES:
        warnings.warn(
            f"{points.describe(())} is within rounding of a bound mode, of which the field may hold any amount; "
            "move off it, or use Solver.mode_fields",
            AccuracyWarning,
            stacklevel=3,
        )
    return Fields(solution, points.axis, points.spectral, power, threads)


def layer_absorptance(
    patterns: Patterns, points: Points, polarization: Any, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """(*shape, layers), and the points (*shape) that failed."""
    mixed = isinstance(polarization, str) and polarization == "unpolarized"
    vectors = [jones_vector(each) for each in (("s", "p") if mixed else (polarization,))]
    stack, side = patterns.setup.stack, side_index(points.side)
    shares = np.zeros((*points.shape, len(stack.layers)))
    dark = beyond_light_line(stack, points)
    with linear_algebra(len(patterns.setup.basis), threads), np.errstate(all="ignore"):
        for index in np.ndindex(points.shape):
            interior = _interior(patterns, points, index)
            try:
                for jones in () if _is_grazing(interior, side) else vectors:
                    solution, power, _ = _illuminate(interior, side, jones)
                    fields = Fields(solution, "frequency", interior.k0 / (2 * np.pi), power, threads)
                    shares[index] += fields.layer_absorptance() / len(vectors)
            except np.linalg.LinAlgError:
                shares[index] = np.nan
    failed = ~np.isfinite(shares).all(axis=-1)
    if dark is not None:
        shares[dark] = np.nan
    return shares, np.asarray(failed)
