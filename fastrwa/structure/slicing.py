"""Sloped and curved profiles as staircases of layers."""

import contextlib
import math
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError
from fastrwa.structure import checks, limits
from fastrwa.structure.materials import Material
from fastrwa.structure.shapes import Shape, Stripe
from fastrwa.structure.stack import Item, Layer

# A profile is asked for its stripes at this many depths, which crowd toward its top and bottom, where a round crest
# changes fastest. The polygon through them is within 1e-4 of the depth of a sinusoid.
_DEPTHS = (1 - np.cos(np.linspace(0, np.pi, 129))) / 2
# The two ends are asked for this far inside, as a share of the thickness.
_INSET = 1e-12
# Walls that are straight to this share of their extent are given by their ends.
_STRAIGHT = 1e-10

Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True)
class FirstSlice(Layer):
    """The top slice of a profile of stripes that may be a metal. It remembers what the `slices` were cut from.

    walls: rows of a depth and the two edges of each stripe there; none if the number of stripes changes.
    surface: rows of x and the depth over one period, if the profile was given so.
    fingerprint: of the slices as they were cut, which tells whether they are still those.
    """

    slices: int
    fingerprint: float
    walls: Rows = field(default=(), repr=False)
    surface: Rows = field(default=(), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.freeze(
            self,
            slices=checks.whole("slices", self.slices, 1),
            fingerprint=checks.real("fingerprint", self.fingerprint),
            walls=_rows("walls", self.walls, 1 + 2 * len(self.shapes)),
            surface=_rows("surface", self.surface, 2),
        )

    def begins(self, items: Sequence[Item]) -> bool:
        """Whether these items, of which it is the first, start with all of its slices, changed at most in materials."""
        layers = [item for item in items[: self.slices] if isinstance(item, Layer) and _has_stripes(item)]
        if len(layers) < self.slices or not math.isclose(_fingerprint(layers), self.fingerprint, rel_tol=1e-12):
            return False
        return all(layer.materials == self.materials or len(layer.materials) == 1 for layer in layers) and all(
            layer.material == self.material for layer in layers
        )


def _rows(name: str, rows: Any, width: int) -> Rows:
    listed = checks.items(name, rows, "a list of rows")
    table = tuple(tuple(checks.real(name, value) for value in checks.items(name, row, "a row")) for row in listed)
    if len(table) == 1 or any(len(row) != width for row in table):
        raise InputError(f"{name} is {reprlib.repr(rows)}; give two or more rows of {width} numbers, or none")
    return table


def _has_stripes(layer: Layer) -> bool:
    return bool(layer.shapes) and all(isinstance(shape, Stripe) for shape in layer.shapes)


def _edges(stripes: Any) -> list[float]:
    return [stripe.center + side * stripe.width / 2 for stripe in stripes for side in (-1, 1)]


def _fingerprint(layers: Sequence[Layer]) -> float:
    sizes = np.array([size for layer in layers for size in (layer.thickness, *_edges(layer.shapes))])
    return float(np.sqrt(np.arange(2, len(sizes) + 2)) @ (np.abs(sizes) + sizes / 2))


def _listed(section: Any) -> Any:
    return [section] if isinstance(section, Shape) else section


def _walls(thickness: float, shapes: Callable[[float], Any], count: int) -> Rows:
    """As in `FirstSlice`, for a profile with `count` stripes in its top slice."""
    depths = thickness * _DEPTHS
    # The function need only hold at the middles of the slices.
    with contextlib.suppress(Exception):
        asked = np.clip(depths, _INSET * thickness, (1 - _INSET) * thickness).tolist()
        edges = np.reshape([_edges(_listed(shapes(depth))) for depth in asked], (len(depths), 2 * count))
        bend = np.abs(edges - edges[0] - np.outer(_DEPTHS, edges[-1] - edges[0])).max()
        rows = np.column_stack([depths, edges])[[0, -1] if bend <= _STRAIGHT * np.ptp(edges) else slice(None)]
        return tuple(map(tuple, rows.tolist()))
    return ()


def _may_be_metal(material: Material) -> bool:
    return material.is_dispersive or bool(
        ((eps := material.eps_matrix(np.ones(1))[0].diagonal()).real < abs(eps.imag)).any()
    )


def slice_profile(
    thickness: float,
    shapes: Callable[[float], Shape | Sequence[Shape]],
    *,
    slices: int,
    eps: complex | Material = 1.0,
) -> list[Layer]:
    """Equal layers with the background `eps`, from the cover side down.

    `shapes(z)` gives the cross-section at depth z µm below the top, and is asked at each slice's middle. Stripes that
    may be a metal are also asked for between those, since the default rule follows their true walls.
    """
    step = checks.length("thickness", thickness) / checks.whole("slices", slices, 1)
    limits.check_listed("slices", slices)
    if not callable(shapes):
        raise InputError(f"shapes must be a function of the depth z, not {reprlib.repr(shapes)}")
    sections = [shapes((index + 0.5) * step) for index in range(slices)]
    layers = [Layer(step, eps, _listed(section)) for section in sections]
    first = layers[0]
    if step and all(map(_has_stripes, layers)) and any(map(_may_be_metal, first.materials)):
        walls = _walls(step * slices, shapes, len(first.shapes))
        if not walls or any(row[1:] != walls[0][1:] for row in walls):
            remembered: dict[str, Any] = {"slices": slices, "fingerprint": _fingerprint(layers), "walls": walls}
            layers[0] = FirstSlice(step, eps, first.shapes, **remembered)
    return layers


def slice_surface(
    points: ArrayLike,
    *,
    period: float,
    slices: int,
    below: complex | Material,
    above: complex | Material = 1.0,
) -> list[Layer]:
    """Layers of stripes for a relief that is uniform along y, from its highest point to its lowest.

    `points` are (x, height) in µm along one period, by rising x, with the height toward the cover. They
    are joined by straight lines, the last to the first of the next period.
    """
    period = checks.positive("period", period)
    listed = checks.items("points", points, "a list of (x, height) points")
    x, height = np.reshape([checks.pair(f"points[{i}]", point) for i, point in enumerate(listed)], (-1, 2)).T
    if len(x) < 2 or (np.diff(x) < 0).any() or (x[-1] - x[0] > period and not np.isclose(x[-1] - x[0], period)):
        raise InputError(
            f"points must be two or more, by rising x, within one period of {period}; got {reprlib.repr(points)}"
        )
    # Starting from the lowest point, every ridge begins and ends within the period.
    lowest = int(height.argmin())
    x = np.concatenate([x[lowest:], x[: lowest + 1] + period])
    height = np.concatenate([height[lowest:], height[: lowest + 1]])

    def ridges(depth: float) -> list[Shape]:
        excess = height - (height.max() - depth)
        at = np.flatnonzero((excess[:-1] > 0) != (excess[1:] > 0))
        edges = x[at] + (x[at + 1] - x[at]) * excess[at] / (excess[at] - excess[at + 1])
        return [Stripe(abs(end - start), center=(start + end) / 2, eps=below) for start, end in edges.reshape(-1, 2)]

    layers = slice_profile(float(np.ptp(height)), ridges, slices=slices, eps=above)
    if isinstance(layers[0], FirstSlice):
        layers[0] = replace(layers[0], surface=tuple(zip(x.tolist(), (height.max() - height).tolist(), strict=True)))
    return layers
