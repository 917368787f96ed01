"""A smooth map x(u) = u + δ(u) of the cell whose grid crowds across every edge, whatever the outline.

It is made in two steps. The edges first drift apart as if they were charged, which says where they lie in u: small
shapes are magnified and narrow gaps opened. Then δ is the smoothest periodic function that takes those places back to
the true edges, with a small slope across them. Neither step has a preferred direction, so the map has every symmetry
of the pattern, and both are continuous in its sizes. Nothing rests on how well the conditions are met: `region` finds
the true outline in u.

Lengths are in units of the root of the cell's area, and `cell` holds a1 and a2 in that unit.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastrwa.fmm.fourier.coefficients import Complex, Real
from fastrwa.fmm.harmonics import order_grid
from fastrwa.fmm.matched import series
from fastrwa.fmm.matched.outlines import EdgePoints, normals
from fastrwa.fmm.matched.smoothest import SmoothestField
from fastrwa.structure import Lattice

# The slope of x(u) across an edge, relative to that along it. The first that does not fold the grid over is taken, and
# only very narrow shapes and gaps need the later ones. A still smaller slope does not help: what leaks from E across
# the edge into E along it then grows.
SLOPES = (0.008, 0.04, 0.2)
# The map's Fourier series ends at this many waves to the unit of length. It follows gaps down to a hundredth of that.
_BAND = 24
# How long the edges drift. A lone shape that covers the share f of the cell comes to cover 1/2 - (1/2 - f)·exp(-time).
_DRIFT_TIME, _DRIFT_STEPS = 0.3, 8
# The charges are blurred over this length, which keeps the drift smooth within the band.
_BLUR = 0.03
# The squared misfit that costs as much as a unit of roughness, for each condition along a unit length of edge: the
# position and its first two derivatives across the edge, then the position along it.
_SLACK_ACROSS, _SLACK_ALONG = (5e-12, 1e-9, 3e-6), 5e-8
# The same for the direction of the edge, and for its derivative across the edge.
_SLACK_OF_DIRECTION = (1e-6, 1e-3)
# The roughness of δ is the size of its derivative of this order. A lone disc has no corners to fold at, and takes the
# higher one until its diameter nears this share of the distance to its neighbour.
_ROUGHNESS_ORDER, _ORDER_FOR_A_DISC, _TIGHT_FILLING = 3.5, 4.0, 0.7
# Around a lone disc the third derivative across the edge is asked to be this small, which widens the crowded zone and
# halves the error. That fades out from this share on.
_THIRD_DERIVATIVE, _SLACK_OF_THIRD, _ROOMY_FILLING = 40.0, 1e-4, 0.39
# It is measured on the scale of this wavenumber, which is that of a shape half as wide as the cell.
_TYPICAL_WAVENUMBER = 4 * np.pi
# Where the least slope falls below the first of these shares of that on the edges, the second share is asked for, with
# this slack; so many times, and at so many points at most. The map is kept if it ends above the third share.
_MENDED_BELOW, _MENDED_TO, _LEAST_SHARE, _SLACK_OF_MENDING = 0.7, 1.5, 0.1, 1e-7
_MOST_MENDINGS, _MOST_MENDED = 5, 600
# Newton's method for u(x) takes no longer step than this, since the slope may be a hundredth of the next one's.
_LONGEST_STEP, _MOST_STEPS, _SOLVED = 0.01, 60, 1e-13
# An outline in u is a polygon with sides up to this long.
_CHORD = 1 / 250
_POINTS_AT_ONCE = 4096


class _Edge(NamedTuple):
    """The edges' points in u, the length that each stands for, and the normals there and in x."""

    places: Real
    lengths: Real
    normals: Real
    true_normals: Real


class Coordinates:
    """`displacement` and `direction` (2, ...) are the tables of δ, and of (cos 2t, sin 2t) for normals at the angle t.

    `slope` is the one of SLOPES that it has, or None if every map folds over. `anchor`, in periods, is a centre of
    symmetry if there is one.
    """

    def __init__(self, edges: EdgePoints, lattice: Lattice, radius: float | None = None) -> None:
        """radius: in µm, if the edges are those of one disc."""
        shifts = order_grid(2, 2).reshape(-1, 2) @ [lattice.a1, lattice.a2]
        self._filling = radius and 2 * radius / np.sort(np.hypot(*shifts.T))[1]
        self.unit = float(np.sqrt(lattice.area))
        self.cell = np.array([lattice.a1, lattice.a2]) / self.unit
        self.to_periods = np.linalg.inv(self.cell)
        m, n = _BAND * np.hypot(*self.cell.T) + 1e-9
        self.reach = int(m), int(n)
        self._vectors: np.ndarray = 2 * np.pi * np.moveaxis(order_grid(*self.reach) @ self.to_periods.T, -1, 0)
        self._squares = (self._vectors**2).sum(axis=0)
        # The odd factor keeps the band's end from cutting through a shell of equal |G|.
        self._in_band = self._squares < (2 * np.pi * _BAND * 0.99973) ** 2
        position, step = edges.position / self.unit, edges.step / self.unit
        charges = np.hypot(*step.T) / np.hypot(*step.T).sum()
        self.anchor = charges @ position @ self.to_periods
        places, steps = self._drift(position, step, charges)
        scale = np.hypot(*step.T).sum() / np.hypot(*steps.T).sum()
        self._grid = series.Grid(6 * np.array(self.reach), self.anchor)
        edge = _Edge(places, np.hypot(*steps.T), normals(steps), normals(step))
        self.direction = self._fit_direction(edge)
        targets = position + edges.slide / self.unit
        self.slope = next((slope for slope in SLOPES if self._fit_displacement(edge, targets, slope * scale)), None)

    def _fit_direction(self, edge: _Edge) -> Complex:
        fit = SmoothestField(self._vectors, self._in_band / np.maximum(self._squares, (2 * np.pi) ** 2))
        doubled = (edge.true_normals @ [1, 1j]) ** 2
        for order, slack in enumerate(_SLACK_OF_DIRECTION):
            for axis, wanted in zip(np.eye(2), (doubled.real, doubled.imag), strict=True):
                fit.ask(edge.places, axis, edge.normals, order, wanted * (order == 0), slack / edge.lengths)
        return fit.solve()

    def _fit_displacement(self, edge: _Edge, x: Real, slope: float) -> bool:
        """Set `displacement`, and tell whether it is free of folds. x: (S, 2), where the edge's points belong."""
        offset, normal = x - edge.places, edge.true_normals
        across = [(offset * normal).sum(axis=1), slope - (normal * edge.normals).sum(axis=1), 0.0]
        wavenumbers = np.sqrt(np.maximum(self._squares, (2 * np.pi) ** 2)) / _TYPICAL_WAVENUMBER
        room = 0.0 if self._filling is None else np.exp(-((self._filling / _TIGHT_FILLING) ** 8))
        roughness = _ROUGHNESS_ORDER + room * (_ORDER_FOR_A_DISC - _ROUGHNESS_ORDER)
        fit = SmoothestField(self._vectors, self._in_band * wavenumbers**-roughness / _TYPICAL_WAVENUMBER**3)
        for order, (wanted, slack) in enumerate(zip(across, _SLACK_ACROSS, strict=True)):
            fit.ask(edge.places, normal, edge.normals, order, wanted, slack / edge.lengths)
        if self._filling is not None:
            slack = _SLACK_OF_THIRD * np.exp(min(self._filling / _ROOMY_FILLING, 2.4) ** 4)
            fit.ask(edge.places, normal, edge.normals, 3, _THIRD_DERIVATIVE, slack / edge.lengths)
        tangent = normal[:, ::-1] * [-1, 1]
        fit.ask(edge.places, tangent, tangent, 0, (offset * tangent).sum(axis=1), _SLACK_ALONG / edge.lengths)
        for mendings in range(_MOST_MENDINGS + 1):
            self.displacement = fit.solve()
            derivative = self.derivative(self._grid.values(self.slopes))
            if mendings == _MOST_MENDINGS or not self._mend(fit, derivative, slope, 1 if mendings > 1 else 2):
                break
        return bool(_least_slope(derivative).min() > _LEAST_SHARE * slope)

    def _mend(self, fit: SmoothestField, derivative: Real, slope: float, step: int) -> bool:
        """Where the grid is about to fold, ask for more slope in its flattest direction. Tells whether to go on.

        step: between the grid's points that are looked at. A point's weight rises from zero with its lack of slope,
        which keeps the map continuous in the sizes.
        """
        points = self._grid.points[::step, ::step].reshape(-1, 2)
        derivative = derivative[..., ::step, ::step].reshape(2, 2, -1)
        lack = 1 - _least_slope(derivative) / (_MENDED_BELOW * slope)
        low = lack > 0
        if not 0 < low.sum() <= _MOST_MENDED:
            return step > 1 and not low.any()
        left, _, right = np.linalg.svd(derivative[..., low].transpose(2, 0, 1))
        image = left[:, :, 1] * np.sign(determinant(derivative[..., low]))[:, None]
        wanted = _MENDED_TO * slope - (image * right[:, 1]).sum(axis=1)
        weight = lack[low] ** 3 / (1 + lack[low] ** 2)
        fit.ask(points[low] @ self.cell, image, right[:, 1], 1, wanted, _SLACK_OF_MENDING / weight)
        return True

    @property
    def slopes(self) -> Complex:
        """(2, 2, ...): the tables of ∂δi/∂uj."""
        return 1j * self._vectors * self.displacement[:, None]

    @staticmethod
    def derivative(slopes: Real) -> Real:
        """∂x/∂u from the values of `slopes`."""
        return slopes + np.eye(2).reshape(2, 2, *[1] * (slopes.ndim - 2))

    def _drift(self, position: Real, step: Real, charges: Real) -> tuple[Real, Real]:
        """Where the edges' points and steps lie in u. The velocity's divergence is the charge density less its mean."""
        field = -1j * self._vectors * self._in_band * np.exp(-self._squares * _BLUR**2 / 2)
        field /= np.where(self._squares > 0, self._squares, 1.0)

        def velocity(state: Real) -> Real:
            periods = state[0] @ self.to_periods
            table = field * series.of_points(charges, periods, self.reach)
            gradient = series.at_points(1j * self._vectors * table[:, None], periods).real
            return np.array([series.at_points(table, periods).real.T, np.einsum("ijs,sj->si", gradient, state[1])])

        state, time = np.array([position, step]), _DRIFT_TIME / _DRIFT_STEPS
        for _ in range(_DRIFT_STEPS):
            state = state + time * velocity(state + time / 2 * velocity(state))
        return state[0], state[1]

    @cached_property
    def _starts(self) -> tuple[Any, Real]:
        """A search tree of the grid's points in x, in periods, and δ at each."""
        from scipy.spatial import KDTree

        shifts = self._grid.values(self.displacement).reshape(2, -1).T
        periods = self._grid.points.reshape(-1, 2) + shifts @ self.to_periods
        return KDTree(periods % 1 % 1, boxsize=1.0), shifts

    def inverse(self, x: Real) -> Real:
        """u (S, 2) at the points x."""
        if len(x) > _POINTS_AT_ONCE:
            return np.concatenate([self.inverse(x[i : i + _POINTS_AT_ONCE]) for i in range(0, len(x), _POINTS_AT_ONCE)])
        tree, shifts = self._starts
        cells = np.floor(x @ self.to_periods)
        x = x - cells @ self.cell
        nearest = tree.query(x @ self.to_periods % 1 % 1)[1]
        beyond = np.round(
            x @ self.to_periods - self._grid.points.reshape(-1, 2)[nearest] - shifts[nearest] @ self.to_periods
        )
        u, active = (self._grid.points.reshape(-1, 2)[nearest] + beyond) @ self.cell, np.arange(len(x))
        tables = np.concatenate([self.displacement[:, None], self.slopes], axis=1)
        for _ in range(_MOST_STEPS):
            values = series.at_points(tables, u[active] @ self.to_periods).real
            miss = u[active] + values[:, 0].T - x[active]
            step = np.linalg.solve(self.derivative(values[:, 1:]).transpose(2, 0, 1), miss[..., None])[..., 0]
            u[active] -= step / np.maximum(1.0, np.hypot(*step.T) / _LONGEST_STEP)[:, None]
            active = active[np.hypot(*miss.T) > _SOLVED]
            if not active.size:
                break
        return u + cells @ self.cell

    def region(self, polygons: Any, reach: tuple[int, int]) -> Complex:
        """The table, in u, of the function that is 1 on shapely polygons in µm. It is a line integral, by Gauss."""
        import shapely
        from shapely.geometry.polygon import orient

        parts = [orient(part) for part in shapely.get_parts(polygons)]
        rings = [self._ring(np.array(ring.coords)) for part in parts for ring in (part.exterior, *part.interiors)]
        starts, sides = (
            np.concatenate([ring[:-1] for ring in rings]),
            np.concatenate([np.diff(r, axis=0) for r in rings]),
        )
        nodes, weights = np.polynomial.legendre.leggauss(4)
        points = (starts + (nodes[:, None, None] + 1) / 2 * sides).reshape(-1, 2)
        outward = (weights[:, None, None] / 2 * sides[:, ::-1] * [1, -1]).reshape(-1, 2)
        vectors = 2 * np.pi * np.moveaxis(order_grid(*reach) @ self.to_periods.T, -1, 0)
        squares = (vectors**2).sum(axis=0)
        flux = (vectors * series.of_points(outward.T, points @ self.to_periods, reach)).sum(axis=0)
        table = 1j * flux / np.where(squares > 0, squares, 1.0)
        table[reach] = (points * outward).sum() / 2
        return table

    def _ring(self, vertices: Real) -> Real:
        """A closed polygon in µm as one in u, whose sides are halved until they are short."""
        x = vertices / self.unit
        u = self.inverse(x)
        while (long := np.flatnonzero(np.hypot(*np.diff(u, axis=0).T) > _CHORD)).size:
            middles = (x[long] + x[long + 1]) / 2
            x, u = np.insert(x, long + 1, middles, axis=0), np.insert(u, long + 1, self.inverse(middles), axis=0)
        return u


def determinant(matrices: Real) -> Real:
    """Of (2, 2, ...)."""
    return matrices[0, 0] * matrices[1, 1] - matrices[0, 1] * matrices[1, 0]


def _least_slope(derivative: Real) -> Real:
    """The smaller singular value of matrices (2, 2, ...), with the sign of their determinant."""
    (a, b), (c, d) = derivative
    return (np.hypot(a + d, b - c) - np.hypot(a - d, b + c)) / 2
