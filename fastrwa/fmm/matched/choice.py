"""Whether a stack is solved in matched coordinates, and in which. No frequency takes part in the choice."""

import contextlib
import functools
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.strips import obstacle_to_strips
from fastrwa.fmm.matched.coordinates import Coordinates
from fastrwa.fmm.matched.outlines import edge_points, is_cornered
from fastrwa.fmm.matched.profiles import Relief, Walls, profile_of
from fastrwa.fmm.matched.stretch import edges_along
from fastrwa.fmm.stack import Place
from fastrwa.results.setup import Setup
from fastrwa.structure import Circle, Ellipse, Lattice, Layer, Material, Pixels, Repeat, Stack
from fastrwa.structure.continued import with_tables
from fastrwa.structure.dispersion import overlap
from fastrwa.structure.palette import Palette
from fastrwa.structure.slicing import FirstSlice
from fastrwa.structure.stack import Item, flatten

# A material counts as a metal if Re ε is below this share of |Im ε|, which takes in tungsten but not germanium,
_METAL_PHASE = 0.25
# and, if it disperses, |ε| is above this, which leaves out the infrared bands of glasses,
_METAL_SIZE = 6.0
# at some wavelengths in this range of periods. It starts in the blue, since silicon is a metal in the ultraviolet, and
# reaches the near infrared whatever the period.
_PERIODS, _BLUE, _NEAR_INFRARED, _WAVELENGTHS = (0.3, 8.0), 0.45, 1.5, 48
# A stretch needs this many orders, of either sign, for each edge along its axis.
_ORDERS_FOR_AN_EDGE = 2.5
# The coordinates of a profile need this many, which is as many as its two walls would.
_LEAST_FOR_A_PROFILE = 5
# A curved map needs this many harmonics to beat the normal-vector rule on a metal.
_LEAST_CURVED = 45
# On round dielectrics it is worth its cost from this ratio of permittivities, and from so many harmonics. Silicon
# ellipses are then nearer to their limit than with the normal-vector rule and four times the harmonics.
_HIGH_CONTRAST, _LEAST_FOR_DIELECTRICS = 8.0, 200
# Fitting a map takes the cube of the number of points on the edges. These make ten times the cell's side.
_MOST_EDGE_POINTS = 720


class Choice(NamedTuple):
    """obstacle: in words, what ruled out the matched coordinates that were wanted."""

    coordinates: Literal["cartesian", "stretched", "curved", "profiled"]
    obstacle: str | None = None


class Followed(NamedTuple):
    """A profile: how many slices it was cut into, its coordinates, and the media above and below it."""

    slices: int
    coordinates: Relief | Walls
    around: tuple[Material, Material]


_CARTESIAN = Choice("cartesian")
_choices: weakref.WeakKeyDictionary[Setup, Choice] = weakref.WeakKeyDictionary()


def choose(setup: Setup) -> Choice:
    is_plain = setup.factorization != "matched" and not setup.matched and len(setup.basis) < _LEAST_FOR_DIELECTRICS
    if is_plain and has_no_metal(setup.stack.palette):
        return _CARTESIAN
    if setup not in _choices:
        layers = patterned_layers(setup.stack) if wants_matching(setup) else ()
        _choices[setup] = _suited(setup, layers) if layers else _CARTESIAN
    if (obstacle := _choices[setup].obstacle) and setup.factorization == "matched":
        raise InputError(f"factorization 'matched' cannot take this stack, since {obstacle}; use 'auto'")
    return _choices[setup]


@functools.lru_cache(maxsize=256)
def has_no_metal(palette: Palette) -> bool:
    """Whether that is sure at every frequency."""
    return not any(map(may_be_metal, palette.materials))


@functools.lru_cache(maxsize=256)
def may_be_metal(material: Material) -> bool:
    return not material.is_perfect_conductor and (material.is_dispersive or bool(is_metal(material, np.ones(1))[0]))


def wants_matching(setup: Setup) -> bool:
    """Whether matched coordinates are asked for, or are likely to be better than Cartesian ones."""
    if setup.matched is not None:
        return setup.matched
    if setup.factorization != "auto" or setup.auto_version < 2:
        return setup.factorization == "matched"
    if has_metal(setup.stack):
        return True
    layers = patterned_layers(with_tables(setup.stack)) if len(setup.basis) >= _LEAST_FOR_DIELECTRICS else ()
    is_round = all(isinstance(shape, Circle | Ellipse) for layer in layers for shape in layer.shapes)
    return is_round and any(_contrast(layer, setup.stack.lattice) >= _HIGH_CONTRAST for layer in layers)


def has_metal(stack: Stack) -> bool:
    """Whether a material of some pattern is a metal where the lattice is likely to be used."""
    layers = patterned_layers(with_tables(stack) if stack.is_dispersive else stack)
    return any(_is_likely_metal(material, stack.lattice) for layer in layers for material in layer.materials)


@functools.lru_cache(maxsize=256)
def _is_likely_metal(material: Material, lattice: Lattice) -> bool:
    # Beside the pole of a formula without loss, as Sellmeier's, any material is a metal at a wavelength or two.
    return bool(_is_metallic(_likely_eps(material, lattice), material.is_dispersive).mean() > 0.05)


def with_stack(setup: Setup, stack: Stack) -> Setup:
    """The setup for another stack. A fit knows only part of its table, and so keeps the choice that the table had."""
    other = Setup(
        stack, setup.orders, setup.harmonics, setup.factorization, setup.basis, setup.auto_version, setup.matched
    )
    is_fitted = stack.is_dispersive and stack.fit_error is not None
    if not is_fitted or (setup.stack.is_analytic and setup.stack.fit_error is None):
        return other
    wanted = wants_matching(setup)
    return other if wants_matching(other) == wanted else replace(other, matched=wanted)


def in_cartesian(setup: Setup) -> Setup:
    """The setup with the best Cartesian rule in place of matched coordinates, for any stack."""
    return replace(
        setup, factorization="auto" if setup.factorization == "matched" else setup.factorization, matched=False
    )


def profiles_in(setup: Setup) -> dict[Place, Followed]:
    """Each profile that coordinates can follow, by the place of its first slice."""
    found, lattice, reach = {}, setup.stack.lattice, int(setup.basis[:, 0].max())
    waiting: list[tuple[Place, Sequence[Item]]] = [((), setup.stack.layers)] if lattice.is_line else []
    while waiting and reach >= _LEAST_FOR_A_PROFILE:
        place, items = waiting.pop()
        for i, item in enumerate(items):
            if isinstance(item, Repeat):
                waiting.append(((*place, i), item.layers))
            elif isinstance(item, FirstSlice) and item.begins(items[i:]):
                if profile := profile_of(item, lattice.area, reach):
                    outer = (
                        [item.material] * 2 if place else [setup.stack.cover_material, setup.stack.substrate_material]
                    )
                    above, below = _nearest(items[:i][::-1], outer[0]), _nearest(items[i + item.slices :], outer[1])
                    found[*place, i] = Followed(item.slices, profile, (above, below))
    return found


def _nearest(items: Sequence[Item], beyond: Material) -> Material:
    """The background of the first layer among some items, or what lies beyond them; vacuum if that is no scalar."""
    layers = (item for item in flatten(items[:1], repeated=False) if isinstance(item, Layer) and item.thickness)
    material = next((layer.material for layer in layers), None) or (_nearest(items[1:], beyond) if items else beyond)
    return material if material.is_isotropic and not material.is_perfect_conductor else Material(1.0)


def patterned_layers(stack: Stack) -> tuple[Layer, ...]:
    """One layer of each pattern that has two materials or more."""
    layers = (item for item in flatten(stack.layers, repeated=False) if isinstance(item, Layer))
    patterns = {(layer.material, layer.shapes): layer for layer in layers if len(layer.materials) > 1}
    return tuple(patterns.values())


def has_corners(layers: tuple[Layer, ...]) -> bool:
    return any(is_cornered(shape) for layer in layers for shape in layer.shapes)


def is_metal(material: Material, k0: np.ndarray) -> np.ndarray:
    """(F,), for real wavenumbers (F,)."""
    return _is_metallic(np.diagonal(material.eps_matrix(k0), axis1=-2, axis2=-1), material.is_dispersive)


def _is_metallic(eps: np.ndarray, is_dispersive: bool) -> np.ndarray:
    """(F,), for the diagonal of ε (F, 3)."""
    return ((eps.real < _METAL_PHASE * np.abs(eps.imag)) & (np.abs(eps) > _METAL_SIZE * is_dispersive)).any(axis=-1)


def _contrast(layer: Layer, lattice: Lattice) -> float:
    sizes = [np.median(np.abs(_likely_eps(material, lattice))) for material in layer.materials]
    return float(max(sizes) / min(sizes))


@functools.lru_cache(maxsize=256)
def _likely_eps(material: Material, lattice: Lattice) -> np.ndarray:
    """(F, 3): the diagonal of ε at the wavelengths where this lattice is likely to be used."""
    period = lattice.area if lattice.is_line else np.sqrt(lattice.area)
    likely = max(_PERIODS[0] * period, _BLUE), max(_PERIODS[1] * period, _NEAR_INFRARED)
    low, high = overlap([leaf.limits for leaf in material.dispersions]) or likely
    if low < likely[1] and high > likely[0]:
        low, high = max(low, likely[0]), min(high, likely[1])
    # A user's function may fail at wavelengths that the user never meant to ask for.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        k0 = 2 * np.pi / np.geomspace(low, high, _WAVELENGTHS + 2)[1:-1] if material.is_dispersive else np.ones(1)
        return np.diagonal(material.eps_matrix(k0), axis1=-2, axis2=-1)
    return np.ones((1, 3))


def _suited(setup: Setup, layers: tuple[Layer, ...]) -> Choice:
    stack, lattice = setup.stack, setup.stack.lattice
    if any(isinstance(shape, Pixels) for layer in layers for shape in layer.shapes):
        return Choice("cartesian", "a layer is an image, which has no outline")
    if any(sheet.is_patterned for sheet in stack.sheets):
        return Choice("cartesian", "a Sheet is patterned")
    if profiles_in(setup):
        return Choice("profiled")
    if not any(obstacle_to_strips(Pieces(layer), lattice) for layer in layers):
        for axis, (edges, _) in enumerate(edges_along(layers, lattice)):
            needed = int(np.ceil(_ORDERS_FOR_AN_EDGE * len(edges)))
            if setup.basis[:, axis].max() < needed and any(isinstance(layer, FirstSlice) for layer in layers):
                return Choice("cartesian", "no coordinates follow its sliced profile, which is left as a staircase")
            if setup.basis[:, axis].max() < needed:
                return Choice("cartesian", f"its {len(edges)} edges along a{axis + 1} need orders up to {needed}")
        return Choice("stretched")
    materials = [material for material in stack.materials if not material.is_perfect_conductor]
    if any(not m.is_isotropic for m in materials) or any(m.is_magnetic for layer in layers for m in layer.materials):
        return Choice("cartesian", "it has a tensor or a magnetic pattern as well as curved or slanted outlines")
    if len(setup.basis) < _LEAST_CURVED or setup.basis.max(axis=0).min() < 2:
        return Choice("cartesian", f"curved or slanted outlines need {_LEAST_CURVED} harmonics, along both axes")
    if coordinates_of(setup) is None:
        has_edges = len(edge_points(layers, lattice).position) > 0
        return Choice("cartesian", "its outlines are too many or too close for one map" if has_edges else None)
    return Choice("curved")


def coordinates_of(setup: Setup) -> Coordinates | None:
    """The curved map of a stack, if one is found."""
    return _coordinates(tuple(map(_outline, patterned_layers(setup.stack))), setup.stack.lattice)


def _outline(layer: Layer) -> Layer:
    """The layer with numbers for its materials, so that a map is found again for other materials."""
    shapes = [replace(shape, eps=1.0 + layer.materials.index(shape.material)) for shape in layer.shapes]  # type: ignore[type-var]
    return Layer(1.0, 1.0, shapes)


@functools.lru_cache(maxsize=16)
def _coordinates(layers: tuple[Layer, ...], lattice: Lattice) -> Coordinates | None:
    edges = edge_points(layers, lattice)
    if not 0 < len(edges.position) <= _MOST_EDGE_POINTS:
        return None
    shapes = [shape for layer in layers for shape in layer.shapes]
    discs = {(shape.radius, shape.center) if isinstance(shape, Circle) else (None, None) for shape in shapes}
    found = Coordinates(edges, lattice, discs.pop()[0] if len(discs) == 1 else None)
    return found if found.slope else None
