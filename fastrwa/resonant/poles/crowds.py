"""Where poles crowd without end, so that a search must leave a region out.

That is at a pole of a material. The truncated equations of a patterned metal have such points too, where its ε is
real and negative, since a Toeplitz matrix of ε or of 1/ε is singular there. Those poles are the ripples of `spurious`.
"""

from dataclasses import replace

import numpy as np

from fastrwa.resonant.poles.roots import CUT
from fastrwa.results.poles import Window
from fastrwa.structure import Layer, Stack
from fastrwa.structure.dispersion import Constant, Infinite
from fastrwa.structure.stack import flatten
from fastrwa.structure.units import UNITS, from_k0
from fastrwa.surrogate.region import Region

# No tile is cut below this share of k0.
_SMALLEST_TILE = 1e-5
# Nor, beside a material's pole, below this share of its depth.
_LEAST_BY_POLE = 0.15
# Nor, with a patterned metal, below these shares of the ripples' depth: if it is shallow, and if it is not.
_LEAST_SHALLOW, _LEAST_DEEP = 0.3, 0.9
# Each of those limits is held between these shares of the window's size, so that a narrower window resolves more.
_SHARES_OF_WINDOW = (0.003, 0.3)
# Ripples disturb a window that is no smaller than one over this of their depth.
_RIPPLES_FELT = 3.0
# A tile is shallow down to the first share of their depth, and is parted there if it reaches that many times deeper.
_SHALLOW, _WORTH_PARTING = 0.25, 1.3
# With more than so many harmonics, ripples are too dense to count and solves too dear to try, if a window reaches
# this share of their depth. Only its shallow part is then searched.
_MANY_HARMONICS, _DENSE_FROM = 150, 0.6
# Tiles that have been cut reach this share of their depth above the real axis, if no pole lies there.
_HEADROOM = 0.23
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


def patterned_metals(stack: Stack, k0: np.ndarray) -> np.ndarray:
    """(materials, *k0.shape): the mean ε of each material that is in a patterned layer, and a metal at any of k0."""
    layers = [item for item in flatten(stack.layers, repeated=False) if isinstance(item, Layer) and item.shapes]
    materials = {material for layer in layers for material in layer.materials if not material.is_perfect_conductor}
    diagonals = (np.einsum("...ii->...i", material.eps_matrix(k0)) for material in materials)
    metals = [eps.mean(axis=-1) for eps in diagonals if (eps.real < 0).any()]
    return np.array(metals, dtype=complex).reshape(-1, *k0.shape)


def ripple_depth(stack: Stack, region: Region) -> float:
    """How far below the region's real axis a patterned metal's ε is real, at the least; infinite if it nowhere is."""
    k0 = np.linspace(region.low[0], region.high[0], _GRID)
    eps, beside = patterned_metals(stack, np.outer([1, 1 - _STEP], k0)).swapaxes(0, 1)
    slope = np.abs(eps - beside) / (_STEP * k0)
    is_metal = (eps.real < 0) & (slope > 0)
    return float((np.abs(eps.imag[is_metal]) / slope[is_metal]).min(initial=np.inf))


class Crowds:
    """How the tiles of a search over `whole` are cut, and when they are given up."""

    def __init__(self, stack: Stack, whole: Region, is_passive: bool = False, harmonics: int = 0) -> None:
        """is_passive: there is no pole above the real axis."""
        self._stack, self._whole, self._is_passive = stack, whole, is_passive
        self._is_dense = harmonics > _MANY_HARMONICS and -whole.imaginary[0] > _DENSE_FROM * ripple_depth(stack, whole)
        # Few harmonics have few ripples and cheap solves, so the search goes on to smaller tiles.
        self._coarseness = min((harmonics or _MANY_HARMONICS) / _MANY_HARMONICS, 1.0)
        self._limits = np.multiply(_SHARES_OF_WINDOW, max(whole.half[0], whole.height))

    def _is_among_ripples(self, region: Region, share: float) -> bool:
        """Whether it is smaller than this share of their depth."""
        depth = ripple_depth(self._stack, region)
        is_near = depth < _RIPPLES_FELT * max(self._whole.half[0], self._whole.height)
        return is_near and max(region.half[0], region.height) < np.clip(self._coarseness * share * depth, *self._limits)

    def _shallow_part(self, region: Region) -> float | None:
        """The Im k0 at which to part it from the ripples, if it reaches from the real axis down among them."""
        (bottom, top), edge = region.imaginary, -_SHALLOW * ripple_depth(self._stack, region)
        return edge if bottom < _WORTH_PARTING * edge < edge < top else None

    def _is_deep(self, region: Region) -> bool:
        return region.imaginary[0] < -_WORTH_PARTING * _SHALLOW * ripple_depth(self._stack, region)

    def is_hopeless(self, region: Region) -> bool:
        """Whether no fit need be tried."""
        return self._is_dense and self._is_deep(region)

    def may_be_cut(self, region: Region) -> bool:
        """Whether its rectangle of k0 is large enough for halves to do better."""
        size, stack = max(region.half[0], region.height), self._stack
        if size > self._limits[1] or not stack.is_dispersive or size <= _SMALLEST_TILE * region.high[0]:
            return size > _SMALLEST_TILE * region.high[0]
        if self._is_among_ripples(region, _LEAST_DEEP if self._is_dense or self._is_deep(region) else _LEAST_SHALLOW):
            return self._shallow_part(region) is not None
        side = np.linspace(-1, 1, _GRID)
        k0 = (region.centre[0] + region.half[0] * side[:, None] + 1j * region.height * side).ravel()
        least = max(_LEAST_BY_POLE * abs(region.centre[0].imag), self._limits[0])
        return size > least or not (np.abs(_resonances(stack, k0)[1]) < size).any()

    def halves(self, region: Region) -> tuple[Region, Region]:
        bottom, top = region.imaginary
        if self._stack.is_dispersive and self._is_among_ripples(region, _LEAST_DEEP):
            if (edge := self._shallow_part(region)) is not None:
                top = min(top, -edge) if self._is_passive else top
                return replace(region, imaginary=(bottom, edge)), replace(region, imaginary=(edge, top))
        top = min(top, -_HEADROOM * bottom) if self._is_passive else top
        return replace(region, imaginary=(bottom, top)).halves(0, CUT)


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
    on_ripples = (complex(region.centre[0].real, -ripple_depth(stack, region)) for region in regions)
    places = [k0 for k0, region in zip(on_ripples, regions, strict=True) if region.holds(k0)]
    where = complex(from_k0(window.axis, places[0] if places else regions[-1].centre[0]))
    cause = (
        ". They crowd without end at a pole of a material, and where a patterned metal's eps is real and negative "
        "(half a Drude damping below the axis)"
    )
    return (
        f"the poles near {window.axis} {where:.6g} could not be told apart{cause if stack.is_dispersive else ''}"
        f". Only poles {describe_regions(window, regions)} may be missing. Narrow the window, or lower max_decay"
    )
