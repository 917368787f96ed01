"""The outlines of a stack's patterns: where each material lies, and points along the edges between materials."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrwa.fmm.fourier.coefficients import Real
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import Regions, lattice_shifts, shape_outlines
from fastrwa.structure import Circle, Ellipse, Lattice, Layer, Material, Polygon, Rectangle

# Points on a curve are this far apart, in units of the cell's side: three to the shortest wave of the map.
_SPACING = 1 / 72
# The map magnifies a small shape, which therefore needs as many points as a large one.
_LEAST_POINTS = 120
# The sides of a polygon share this many points equally, and get more only where they would be farther apart than this.
_POINTS_ON_A_POLYGON, _WIDEST_SPACING = 160, 1 / 56
# A curve has a multiple of this many points, so that they have the symmetry of every lattice.
_SYMMETRIC_COUNT = 12
# The materials on the two sides of an edge are read this far from it, beyond where a curve differs from its polygon.
_ASIDE = 1e-4
# The sharpness of the sides of a polygon with twelve of them.
_CORNER = 0.27
# Points that agree to so many decimals, in periods, lie on an edge that two shapes or two layers share.
_SAME_POINT_DECIMALS = 7


class EdgePoints(NamedTuple):
    """Points (S, 2) on the edges, and the stretch of edge (S, 2) that each stands for, in µm.

    slide: (S, 2), how far the map should move each toward the nearer corner, so that the grid crowds there too.
    """

    position: Real
    step: Real
    slide: Real


def material_regions(layer: Layer, lattice: Lattice) -> dict[Material, Any]:
    """What is visible of each material but the background, as shapely polygons that cover each point once."""
    import shapely

    pieces = Pieces(layer)
    parts: dict[Material, list] = {}
    for shape, region in zip(pieces.shapes, Regions(pieces, lattice, (0, 0)).visible, strict=True):
        if shape.material != layer.material:
            parts.setdefault(shape.material, []).extend(part for part in shapely.get_parts(region) if part.area)
    return {material: shapely.union_all(found) for material, found in parts.items() if found}


def edge_points(layers: Sequence[Layer], lattice: Lattice) -> EdgePoints:
    """Points on every edge at which the material of some layer changes."""
    side, found = np.sqrt(lattice.area), [EdgePoints(np.empty((0, 2)), np.empty((0, 2)), np.empty((0, 2)))]
    for layer in layers:
        regions = list(material_regions(layer, lattice).values())
        for shape in layer.shapes:
            points = _along(shape, lattice)
            aside = _ASIDE * side * normals(points.step)
            left, right = (_region_at(points.position + sign * aside, regions, lattice) for sign in (1, -1))
            found.append(EdgePoints(*(values[left != right] for values in points)))
    points = EdgePoints(*map(np.concatenate, zip(*found, strict=True)))
    # The offset keeps round numbers away from where the rounding steps.
    periods = (points.position @ lattice.reciprocal.T / (2 * np.pi) + np.euler_gamma) % 1
    first = np.sort(np.unique(periods.round(_SAME_POINT_DECIMALS), axis=0, return_index=True)[1])
    return EdgePoints(*(values[first] for values in points))


def is_cornered(shape: Any) -> bool:
    """Whether its outline somewhere turns by more than a curve that is drawn as a polygon does."""
    return isinstance(shape, Rectangle | Polygon) and any(_sharpness(ring).max() > _CORNER for ring in shape.outlines())


def normals(steps: Real) -> Real:
    """(S, 2): unit vectors to the right of the steps."""
    return steps[:, ::-1] * [1, -1] / np.hypot(*steps.T)[:, None]


def _along(shape: Any, lattice: Lattice) -> EdgePoints:
    """Points all around one shape, hidden or not."""
    rings = shape_outlines(shape, lattice)
    starts, sides = np.concatenate(rings), np.concatenate([np.roll(ring, -1, axis=0) - ring for ring in rings])
    lengths = np.hypot(*sides.T)
    spacing = min(_SPACING * np.sqrt(lattice.area), lengths.sum() / _LEAST_POINTS)
    if not spacing or (isinstance(shape, Ellipse) and not min(shape.radii)):
        return EdgePoints(starts[:0], sides[:0], np.empty((0, 2)))
    if isinstance(shape, Circle | Ellipse):
        count = _SYMMETRIC_COUNT * round(lengths.sum() / spacing / _SYMMETRIC_COUNT)
        first = np.arctan2(*lattice.a1[::-1]) if isinstance(shape, Circle) else 0.0
        angles = first + 2 * np.pi * np.arange(count) / count
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        steps = 2 * np.pi / count * (circle[:, ::-1] * [-1, 1]) @ shape.axes
        return EdgePoints(circle @ shape.axes + shape.center, steps, 0 * steps)
    # As far as it can be, the count is independent of the sizes, so that the map is continuous in them.
    wide = _WIDEST_SPACING * np.sqrt(lattice.area)
    counts = np.maximum(_POINTS_ON_A_POLYGON // len(sides), np.ceil((lengths / wide).round(_SAME_POINT_DECIMALS)))
    counts = counts.astype(int) * (lengths > 0)
    side = np.repeat(np.arange(len(sides)), counts)
    shares = ((np.arange(len(side)) - (np.cumsum(counts) - counts)[side] + 0.5) / counts[side])[:, None]
    slide = -np.sin(2 * np.pi * shares) / (2 * np.pi) * np.concatenate([*map(_sharpness, rings)])[side, None]
    return EdgePoints(starts[side] + shares * sides[side], sides[side] / counts[side, None], slide * sides[side])


def _sharpness(ring: Real) -> Real:
    """For each side: near 1 between right angles or sharper ones, and near 0 on a curve that is drawn as a polygon."""
    sides = (np.roll(ring, -1, axis=0) - ring) @ [1, 1j]
    corners = np.tanh(np.angle(sides * np.roll(sides, 1).conj()) ** 2)
    return (corners + np.roll(corners, -1)) / 2


def _region_at(points: Real, regions: list, lattice: Lattice) -> np.ndarray:
    """(S,): 1 + the index of the region that holds each point or an image of it, and 0 in the background."""
    import shapely

    found, to_periods = np.zeros(len(points), dtype=int), lattice.reciprocal.T / (2 * np.pi)
    for number, region in enumerate(regions if len(points) else (), 1):
        own, asked = shapely.get_coordinates(region) @ to_periods, points @ to_periods
        for shift in lattice_shifts(own.min(axis=0) - asked.max(axis=0), own.max(axis=0) - asked.min(axis=0)):
            found[shapely.intersects_xy(region, points + shift @ [lattice.a1, lattice.a2])] = number
    return found
