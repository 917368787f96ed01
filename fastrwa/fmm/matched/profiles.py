"""Coordinates (u, w) in the x-z plane that follow the true profile of a line grating, in place of its staircase.

With a = ∂x/∂u, b = ∂x/∂w, c = ∂z/∂u, d = ∂z/∂w and J = ad - bc, the covariant fields obey Maxwell's equations for
ε·g and μ·g (33), where g_uu = (b² + d²)/J, g_uw = -(ab + cd)/J, g_ww = (a² + c²)/J and g_yy = J. A profile is cut into
steps in w, within each of which g is held at its middle. Unlike a slice, such a step has no corners of its own.

    Relief   for a surface z = f(x): x = u, and lines of constant w bend from the top plane to the surface and back to
             the bottom plane. Chandezon's method (JOSA 72, 839) takes the surface's own shape for all of them.
    Walls    for steep or overhanging flanks: z = w, and lines of constant u follow the walls and crowd there.

Lateral positions are in periods, and depths in µm.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastrwa.fmm.equations import FourierMatrices
from fastrwa.fmm.fourier.coefficients import Complex, Real
from fastrwa.fmm.matched.stretch import Grading, spans_for
from fastrwa.structure import Material
from fastrwa.structure.slicing import FirstSlice

# The error falls as the square of the number of steps, and is 2e-4 with 10 on a sinusoid 0.4 periods deep.
# They grow in number with the truncation, so that a study of its convergence sees their error too.
_LEAST_STEPS, _ORDERS_FOR_A_STEP, _MOST_STEPS = 9, 1.5, 32
# Where a wedge narrows to under this share of its width, the metric changes so fast that it needs more steps.
_TIP, _MORE_FOR_A_TIP = 0.05, 3
# A surface is taken by `Relief` if no flank is steeper than this, and otherwise walls that lean less than the next.
_GENTLE, _MOST_LEAN = 0.71, 12.0
# Up to this slope `Relief` is still better than a staircase, though it may then be off by 0.01 at 61 orders.
_STEEPEST = 12.0
# The tip of a wedge is cut off where it is this wide, in periods.
_NARROWEST = 2e-4
# Edges this close, in periods, are one.
_SAME_EDGE = 1e-9
# Fields are sampled at this many points for each harmonic.
_SAMPLES = 8


def _toeplitz(table: Complex) -> Complex:
    """(..., n, n) from the coefficients (..., 2n - 1)."""
    m = np.arange(table.shape[-1] // 2 + 1)
    return table[..., m[:, None] - m + m[-1]]


def _blocks(uu: Complex, yy: Complex, inverse_ww: Complex, from_normal: Complex, to_normal: Complex) -> Complex:
    """(F, 9, n, n), as in `FourierMatrices`."""
    zero = np.zeros(uu.shape[-2:])
    blocks = np.broadcast_arrays(uu, zero, zero, yy, inverse_ww, from_normal, zero, to_normal, zero)
    return np.stack(blocks, axis=-3).reshape(-1, 9, *zero.shape)


class Samples(NamedTuple):
    """Points on a line: their coordinates (S,), weights, a, b and c (3, S), and places in the profile's `materials`."""

    u: Real
    w: Real
    x: Real
    z: Real
    weights: Real
    metric: Real
    material: np.ndarray


class Relief:
    """surface: (S, 2), x and the depth, over one period. materials: above and below it.

    w runs over the `thickness`, and meets the surface halfway. `planes` holds w between the steps.
    """

    def __init__(self, surface: Real, period: float, materials: Sequence[Material], reach: int) -> None:
        self._surface, self._period, self.materials, self._reach = surface, period, materials, reach
        self.thickness = float(surface[:, 1].max())
        self.planes = np.linspace(0, self.thickness, 2 * _steps(reach) + 1)

    @cached_property
    def _sides(self) -> tuple[Real, list[tuple[Complex, Complex]]]:
        """The eigenvalues of [[f']]; and above and below the surface, [[d]] and its root times their eigenvectors."""
        m, (x, depth) = np.arange(-2 * self._reach, 2 * self._reach + 1), self._surface.T
        middles, lengths = (x[1:] + x[:-1]) / 2, np.diff(x)
        rise = (np.sinc(np.outer(m, lengths)) * np.exp(-2j * np.pi * np.outer(m, middles))) @ np.diff(depth)
        table = np.where(m, rise / (2j * np.pi * np.where(m, m, 1)), (depth[1:] + depth[:-1]) / 2 @ lengths)
        slopes, vectors = np.linalg.eigh(_toeplitz(rise) / self._period)
        above, sides = 2 * _toeplitz(table) / self.thickness, []
        for height in (above, 2 * np.eye(len(above)) - above):
            values, own = np.linalg.eigh(height)
            sides.append((height, (own * np.sqrt(values.clip(0))) @ own.conj().T @ vectors))
        return slopes, sides

    def _share(self, step: np.ndarray | int) -> Real:
        """How much of the surface's slope a step has."""
        return 1 - np.abs((self.planes[step] + self.planes[step + 1]) / self.thickness - 1)

    def matrices(self, step: int, k0: Complex) -> FourierMatrices:
        """A kink makes c jump, so it is factorized as a whole matrix (Li and Chandezon, JOSA A 13, 2247)."""
        side, (slopes, sides) = int(step >= len(self.planes) // 2), self._sides
        (height, root), c = sides[side], self._share(step) * slopes
        direct, mixed = ((root * (part / (1 + c * c))) @ root.conj().T for part in (1, -c))
        eps = self.materials[side].eps_at(k0)[:, None, None]
        return FourierMatrices(
            _blocks(eps * direct, eps * height, direct / eps, mixed, mixed),
            _blocks(direct, height, direct, mixed, mixed),
        )

    @cached_property
    def _grid(self) -> tuple[Real, Real, Real]:
        """Even points in u, and f and f' there."""
        count, (x, depth) = _SAMPLES * (2 * self._reach + 1), self._surface.T
        ends = x[0] + np.arange(count + 1) / count
        u = (ends[1:] + ends[:-1]) / 2
        return u, np.interp(u, x, depth), np.diff(np.interp(ends, x, depth)) * count / self._period

    def _samples(self, w: Real, weights: Real | float) -> Samples:
        (u, f, slope), is_below, share = self._grid, 2 * w >= self.thickness, 2 * w / self.thickness
        z = np.where(is_below, self.thickness - (2 - share) * (self.thickness - f), share * f)
        metric = np.array([np.ones(len(u)), np.zeros(len(u)), self._share(_step_at(w, self.planes)) * slope])
        return Samples(u, w, u, z, weights * metric[0] / len(u), metric, 1 * is_below)

    def along(self, z: float) -> Samples:
        """A line of constant z, with weights in u."""
        f, least = self._grid[1], np.finfo(float).eps * self.thickness
        below = 2 - (self.thickness - z) / np.maximum(self.thickness - f, least)
        return self._samples(np.where(z >= f, below, z / np.maximum(f, least)).clip(0, 2) * self.thickness / 2, 1.0)

    def lines(self, slices: int) -> list[Samples]:
        """Lines of constant w, with the weights in u and z of an integral over any of the slices."""
        f = self._grid[1]
        above, below = 2 * f / self.thickness, 2 - 2 * f / self.thickness
        return [
            self._samples(np.full(len(f), w), weight * (below if 2 * w >= self.thickness else above))
            for w, weight in _gauss(self.planes)
        ]


class Face(NamedTuple):
    """The waves of a uniform medium on a face of `Walls`: g (n,), and the harmonics in u of each and of J times it.

    shifts, turn: the eigenvalues and eigenvectors of [[x - u]], by which exp(ikx) differs from exp(iku).
    """

    orders: Real
    scalars: Complex
    densities: Complex
    shifts: Real
    turn: Complex


class Walls:
    """depths: (D,). edges: (D, B), rising within one period at each depth. materials: the one after each edge."""

    def __init__(self, depths: Real, edges: Real, period: float, materials: Sequence[Material], reach: int) -> None:
        self._period, self.materials, self._reach, self.thickness = period, materials, reach, float(depths[-1])
        is_sheared = len(depths) == 2 and np.ptp(edges[1] - edges[0]) < _SAME_EDGE
        widths = np.diff(edges, axis=1, append=edges[:, :1] + 1)
        has_tip = (widths.min(axis=0) < _TIP * widths.max(axis=0)).any()
        steps = 1 if is_sheared else 2 * _steps(reach) * (_MORE_FOR_A_TIP if has_tip else 1)
        # The steps shorten toward the faces, where the corners are.
        self.planes = self.thickness * np.sin(np.linspace(0, np.pi / 2, steps + 1)) ** 2
        edges = np.column_stack([np.interp(self.planes, depths, wall) for wall in edges.T])
        widths = np.maximum(np.diff(edges, axis=1, append=edges[:, :1] + 1), _NARROWEST)
        widths /= widths.sum(axis=1, keepdims=True)
        spans = spans_for(widths.mean(axis=0))
        self._gradings = [
            Grading(first + np.cumsum(row) - row, spans) for first, row in zip(edges[:, 0], widths, strict=True)
        ]

    @cached_property
    def _nodes(self) -> tuple[Real, Real, np.ndarray, Complex]:
        """Gauss's points in u, their weights and intervals, and the matrix that takes values there to coefficients."""
        nodes, weights = np.polynomial.legendre.leggauss(_SAMPLES * self._reach // 2 + 24)
        spans, middles = self._gradings[0].spans[:, None], self._gradings[0].middles[:, None]
        u, weights = (middles + spans * nodes / 2).ravel(), (spans * weights / 2).ravel()
        waves = np.exp(-2j * np.pi * np.outer(u, np.arange(-2 * self._reach, 2 * self._reach + 1)))
        return u, weights, np.repeat(np.arange(len(spans)), len(nodes)), weights[:, None] * waves

    def _metric(self, step: int) -> tuple[Real, Real, Real, Real]:
        """At the nodes: x on the step's upper and lower face, and a and b between them."""
        (upper, first), (lower, second) = (self._gradings[i].at(self._nodes[0]) for i in (step, step + 1))
        return upper, lower, (first + second) / 2, (lower - upper) * self._period / np.diff(self.planes)[step]

    def matrices(self, step: int, k0: Complex) -> FourierMatrices:
        eps = np.stack([material.eps_at(k0) for material in self.materials], axis=1)[:, self._nodes[2]]
        return FourierMatrices(self._factorized(step, eps), self._factorized(step, np.ones((1, eps.shape[1]))))

    def _factorized(self, step: int, values: Complex) -> Complex:
        """Li's rule (6) across the walls, for the values (F, nodes) of ε or μ."""
        _, _, a, b = self._metric(step)
        direct = a / (1 + b * b)
        parts = (direct / values, -b * direct, direct * values, a * values)
        reciprocal, mixed, rest, yy = (_toeplitz(part @ self._nodes[3]) for part in parts)
        uu = np.linalg.inv(reciprocal)
        uw, wu = uu @ mixed, mixed @ uu
        inverse_ww = np.linalg.inv(rest + mixed @ uw)
        return _blocks(uu - uw @ inverse_ww @ wu, yy, inverse_ww, uw @ inverse_ww, inverse_ww @ wu)

    @cached_property
    def faces(self) -> list[Face]:
        """The upper and the lower."""
        faces = []
        for grading in (self._gradings[0], self._gradings[-1]):
            orders, scalars = grading.eigenwaves(self._reach, 0)
            u = self._nodes[0]
            shifts, turn = np.linalg.eigh(_toeplitz((grading.at(u)[0] - u) @ self._nodes[3]))
            faces.append(Face(orders, scalars, grading.matrices(self._reach).sum(axis=0) @ scalars, shifts, turn))
        return faces

    def along(self, z: float, weight: float = 1.0) -> Samples:
        """As `Relief.along`."""
        step, (u, weights, intervals, _) = int(_step_at(z, self.planes)), self._nodes
        (upper, lower, a, b), depth = self._metric(step), np.full(len(u), z)
        x = upper + (lower - upper) * (z - self.planes[step]) / np.diff(self.planes)[step]
        return Samples(u, depth, x, depth, weight * weights, np.array([a, b, 0 * a]), intervals)

    def lines(self, slices: int) -> list[Samples]:
        """As `Relief.lines`."""
        count = slices * -(-_steps(self._reach) // slices)
        return [self.along(*node) for node in _gauss(np.linspace(0, self.thickness, count + 1))]


def _gauss(ends: Real) -> list[tuple[float, float]]:
    """Nodes and weights for the panels between these ends."""
    (nodes, weights), halves = np.polynomial.legendre.leggauss(4), np.diff(ends)[:, None] / 2
    return list(zip((ends[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel(), strict=True))


def _steps(reach: int) -> int:
    return int(np.clip(reach // _ORDERS_FOR_A_STEP, _LEAST_STEPS, _MOST_STEPS))


def _step_at(w: Real | float, planes: Real) -> np.ndarray:
    return np.searchsorted(planes[1:-1], w, side="right")


def profile_of(first: FirstSlice, period: float, reach: int) -> Relief | Walls | None:
    """The coordinates that suit the profile which a slice begins, if any do."""
    if not all(material.is_isotropic and not material.is_magnetic for material in first.materials):
        return None
    walls, surface = _sorted_walls(first, period), _surface(first, period)
    slope = lean = np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        if surface is not None:
            slope = _typical(np.diff(surface[:, 1]), period * np.diff(surface[:, 0]))
        if walls is not None:
            lean = np.abs(period * np.diff(walls[1], axis=0) / np.diff(walls[0])[:, None]).max()
    if walls is not None and lean <= _MOST_LEAN and slope > _GENTLE:
        return Walls(walls[0], walls[1], period, walls[2], reach)
    return Relief(surface, period, first.materials, reach) if surface is not None and slope <= _STEEPEST else None


def _typical(rises: Real, runs: Real) -> float:
    """The slope that only a tenth of a surface's rise exceeds, as where a rod's flank turns upright."""
    rises, slopes = np.abs(rises[rises != 0]), np.abs(rises / runs)[rises != 0]
    order = np.argsort(slopes)
    return float(slopes[order][np.searchsorted(np.cumsum(rises[order]), 0.9 * rises.sum())]) if len(rises) else np.inf


def _sorted_walls(first: FirstSlice, period: float) -> tuple[Real, Real, list[Material]] | None:
    """The arguments of `Walls`, unless two of them cross."""
    if not first.walls:
        return None
    table = np.array(first.walls)
    depths, stripes = table[:, 0], table[:, 1:] / period
    middle = np.array([np.interp(depths[-1] / 2, depths, wall) for wall in stripes.T])
    cells = np.floor(middle - middle[0] + _SAME_EDGE)
    order = np.argsort(middle - cells, kind="stable")
    edges, places = (stripes - cells)[:, order], (middle - cells)[order]
    widths = np.diff(edges, axis=1, append=edges[:, :1] + 1)
    kept = widths.max(axis=0) > _SAME_EDGE
    if widths.min() < -_SAME_EDGE or kept.sum() < 2:
        return None
    materials = []
    for x in (places + np.diff(places, append=places[0] + 1) / 2)[kept]:
        is_under = (x - middle[::2]) % 1 < middle[1::2] - middle[::2]
        materials.append(first.shapes[np.flatnonzero(is_under)[-1]].material if is_under.any() else first.material)
    return depths, edges[:, kept], materials


def _surface(first: FirstSlice, period: float) -> Real | None:
    """The argument of `Relief`, if the profile is one material under another, with no overhang."""
    if len(first.materials) != 2:
        return None
    if first.surface:
        surface = np.array(first.surface) / [period, 1]
        return surface if np.isclose(np.ptp(surface[:, 0]), 1) else None
    if not first.walls or any(shape.material == first.material for shape in first.shapes):
        return None
    table = np.array(first.walls)
    stripes = table[:, 1:].T.reshape(-1, 2, len(table)) / period
    stripes = stripes[np.argsort(stripes[:, 0, -1])]
    x = np.concatenate([*(part for left, right in stripes for part in (left[::-1], right)), stripes[0, 0, -1:] + 1])
    depth = np.append(np.tile([*table[::-1, 0], *table[:, 0]], len(stripes)), table[-1, 0])
    return np.column_stack([np.maximum.accumulate(x), depth]) if np.diff(x).min() > -_SAME_EDGE else None
