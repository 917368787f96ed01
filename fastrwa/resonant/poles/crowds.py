"""Where poles crowd without end, so that a search must leave a region out.

That is at a pole of a material. The truncated equations of a patterned metal have such points too, where its ε is
real and negative, since a Toeplitz matrix of ε or of 1/ε is singular there.
"""

import numpy as np

from fastrwa.results.poles import Window
from fastrwa.structure import Stack
from fastrwa.structure.dispersion import Constant, Infinite
from fastrwa.structure.units import UNITS, from_k0
from fastrwa.surrogate.region import Region

# No tile is cut below this share of k0.
_SMALLEST_TILE = 1e-5
# Nor below these shares of its depth: beside a material's pole, and beside the line on which a metal's ε is real.
# Either limit is held between those shares of the window's size, so that a narrower window resolves more.
_SHARES_OF_DEPTH, _SHARES_OF_WINDOW = (0.15, 0.4), (0.003, 0.1)
# The materials are surveyed around a tile at so many points a side.
_GRID = 9
# A function is differenced over this share of k0.
_STEP = 1e-5
# A pole is one of a crowd if it is nearer to a material's pole than this share of its decay, or that share of k0,
# and if that resonance gives more than the third share of the material's value.
_WITHIN_LINE, _WITHIN_K0, _DOMINANT = 0.5, 2e-3, 0.5


def _resonances(stack: Stack, k0: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(dispersions, P) of each, taken as a constant plus one pole: its value, the way to that pole, and its term."""
    leaves = [leaf for leaf in stack.dispersions if not isinstance(leaf, Constant | Infinite)]
    around = np.array([leaf.at(np.outer([1 - _STEP, 1, 1 + _STEP], k0)) for leaf in leaves], dtype=complex)
    below, values, above = around.reshape(-1, 3, len(k0)).swapaxes(0, 1)
    slope, curvature = (above - below) / (2 * _STEP * k0), (above - 2 * values + below) / (_STEP * k0) ** 2
    way = 2 * slope / curvature
    return values, way, slope * way


def are_in_crowd(stack: Stack, k0: np.ndarray) -> np.ndarray:
    """Which poles are so near a material's resonance that their lines cannot be told from its own."""
    values, way, term = _resonances(stack, k0)
    is_near = np.abs(way) < np.maximum(_WITHIN_LINE * np.abs(k0.imag), _WITHIN_K0 * k0.real)
    return (is_near & (np.abs(term) > _DOMINANT * np.abs(values))).any(axis=0)


def may_be_cut(stack: Stack, whole: Region, region: Region) -> bool:
    """Whether a tile's rectangle of k0 is large enough for halves to do better."""
    size, of_window = max(region.half[0], region.height), max(whole.half[0], whole.height)
    least = np.clip(
        np.multiply(_SHARES_OF_DEPTH, abs(region.centre[0].imag)), *np.multiply(_SHARES_OF_WINDOW, of_window)
    )
    if size > least.max() or not stack.is_dispersive:
        return size > _SMALLEST_TILE * region.high[0]
    side = np.linspace(-1, 1, _GRID)
    k0 = (region.centre[0] + region.half[0] * side[:, None] + 1j * (region.height + size / 2) * side).ravel()
    values, way, _ = _resonances(stack, k0)
    is_metal = (values.real < 0) & stack.is_patterned
    is_real = (is_metal & (values.imag > 0)).any(axis=1) & (is_metal & (values.imag < 0)).any(axis=1)
    is_beside = np.array([(np.abs(way) < size).any(), is_real.any()])
    return size > max(_SMALLEST_TILE * region.high[0], *least[is_beside], 0.0)


def describe_regions(window: Window, regions: list[Region]) -> str:
    """The rectangle on the window's axis that holds the regions' parts within it."""
    corners = [complex(x, y) for region in regions for x in (region.low[0], region.high[0]) for y in region.imaginary]
    values = from_k0(window.axis, corners)
    real, imaginary = (
        np.clip(values.real, window.low, window.high),
        np.clip(values.imag, -window.max_decay, window.max_decay),
    )
    return (
        f"with real parts from {real.min():.6g} to {real.max():.6g} and imaginary parts from "
        f"{imaginary.min():.3g} to {imaginary.max():.3g} {UNITS[window.axis]}"
    )


def describe_crowding(stack: Stack, window: Window, regions: list[Region]) -> str:
    """Why the regions were left out of a search."""
    where = complex(from_k0(window.axis, regions[-1].centre[0]))
    cause = (
        ". They crowd without end at a pole of a material, and where a patterned metal's eps is real and negative "
        "(half a Drude damping below the axis)"
    )
    return (
        f"the poles near {window.axis} {where:.6g} could not be told apart{cause if stack.is_dispersive else ''}"
        f". Only poles {describe_regions(window, regions)} may be missing. Narrow the window, or lower max_decay"
    )
