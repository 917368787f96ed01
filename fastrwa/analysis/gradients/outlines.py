"""A shape's outline, and how its parameters move it."""

from typing import Any

import numpy as np

from fastrwa.fmm.fourier.regions import shape_outlines
from fastrwa.structure import Circle, Ellipse, Lattice, Polygon, Rectangle, Stripe
from fastrwa.structure.shapes import rotation

_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def period_matrix(lattice: Lattice) -> np.ndarray:
    """Takes rows (x, y) to periods along a1 and a2. A line lattice is given a square cell."""
    return np.eye(2) / lattice.area if lattice.is_line else lattice.reciprocal.T / (2 * np.pi)


def _signed_area(ring: np.ndarray) -> float:
    x, y = (ring - ring[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1))


class Outline:
    """`points` (V, 2) in periods. Edge v runs to `following[v]`; `outward[v]` is its normal times its length.

    samples: for a curve that is integrated as a curve, how many points to put on it. `outward` is then the
    normal at each point, times its share of the length.
    """

    def __init__(self, shape: Any, lattice: Lattice, samples: int = 0) -> None:
        self.shape, self.is_curve, self._to_periods = shape, samples > 0, period_matrix(lattice)
        if samples:
            angles = 2 * np.pi * np.arange(samples) / samples
            self._unit = np.column_stack([np.cos(angles), np.sin(angles)])
            rings = [self._unit @ shape.axes + shape.center]
        else:
            rings = shape_outlines(shape, lattice)
            if isinstance(shape, Circle | Ellipse):
                self._unit = shape_outlines(Circle(1.0, eps=1.0), lattice)[0]
        self.rings = [ring @ self._to_periods for ring in rings]
        self._placed, self.points = np.concatenate(rings), np.concatenate(self.rings)
        self._parts = np.split(np.arange(len(self.points)), np.cumsum([len(ring) for ring in rings[:-1]], dtype=int))
        self.following = np.concatenate([np.roll(part, -1) for part in self._parts])
        self.edges = self.points[self.following] - self.points
        if samples:
            self.edges = 2 * np.pi / samples * (self._unit[:, ::-1] * [-1, 1]) @ shape.axes @ self._to_periods
        sense = np.full(len(self.points), np.sign(np.linalg.det(self._to_periods)))
        if isinstance(shape, Polygon):
            for number, (ring, part) in enumerate(zip(rings, self._parts, strict=True)):
                sense[part] *= np.sign(_signed_area(ring)) * (-1 if number else 1)
        self.outward = sense[:, None] * self.edges[:, ::-1] * [1, -1]
        if isinstance(shape, Stripe):
            self.outward[::2] = 0  # it has no ends

    def derivatives(self, by_points: np.ndarray, by_shift: np.ndarray) -> dict[str, np.ndarray]:
        """With respect to the shape's parameters, from those to its points (batch, V, 2) and to a shift of them all."""
        shape, forces, center = self.shape, by_points @ self._to_periods.T, by_shift @ self._to_periods.T
        if isinstance(shape, Stripe):
            return {"width": forces[..., 0] @ _CORNERS[:, 0], "center": center[:, 0]}
        if isinstance(shape, Circle):
            return {"radius": (forces * self._unit).sum(axis=(1, 2)), "center": center}
        own, (x, y) = forces @ rotation(shape.angle_deg), (self._placed - shape.center).T
        if isinstance(shape, Polygon):
            names = ["vertices", *(f"holes[{i}]" for i in range(len(shape.holes)))]
            sizes = {name: own[:, part] for name, part in zip(names, self._parts, strict=True)}
        elif isinstance(shape, Rectangle):
            sizes = {"size": (own * _CORNERS).sum(axis=1)}
        else:
            sizes = {"radii": (own * self._unit).sum(axis=1)}
        return {**sizes, "center": center, "angle_deg": (forces[..., 1] @ x - forces[..., 0] @ y) * (np.pi / 180)}
