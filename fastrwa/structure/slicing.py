"""Sloped and curved profiles as staircases of layers."""

import reprlib
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError
from fastrwa.structure import checks, limits
from fastrwa.structure.materials import Material
from fastrwa.structure.shapes import Shape, Stripe
from fastrwa.structure.stack import Layer


def slice_profile(
    thickness: float,
    shapes: Callable[[float], Shape | Sequence[Shape]],
    *,
    slices: int,
    eps: complex | Material = 1.0,
) -> list[Layer]:
    """Equal layers with the background `eps`, from the cover side down.

    `shapes(z)` gives the cross-section at depth z µm below the top, and is asked at each slice's middle.
    """
    step = checks.length("thickness", thickness) / checks.whole("slices", slices, 1)
    limits.check_listed("slices", slices)
    if not callable(shapes):
        raise InputError(f"shapes must be a function of the depth z, not {reprlib.repr(shapes)}")
    sections = [shapes((index + 0.5) * step) for index in range(slices)]
    return [Layer(step, eps, [section] if isinstance(section, Shape) else section) for section in sections]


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

    return slice_profile(float(np.ptp(height)), ridges, slices=slices, eps=above)
