"""A plane through a stack, sampled on a grid, and what the stack is made of there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.currents import conducts_at
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import piece_at
from fastrwa.plot.axes import given_or_new, space_ticks
from fastrwa.structure import Layer, Repeat, Sheet, Stack, checks
from fastrwa.structure.stack import Item, flatten

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Sides that differ by more than this are not drawn to one scale.
_MOST_ELONGATED = 5.0
# A step in ε below this share of its range in the picture is a gradient, and gets no outline.
_LEAST_STEP = 0.25
# Sheets are sampled this finely, and drawn in a stack that has up to so many items when its repeats are written out.
_SHEET_PIXELS, _MOST_ITEMS = 600, 2000
_SHEET_COLOUR = "#d95f02"


@dataclass(frozen=True)
class Section:
    """`ranges` holds the horizontal axis and then the vertical one; the plane is at `normal` = `position`."""

    ranges: dict[str, tuple[float, float]]
    normal: str
    position: float

    @classmethod
    def parse(cls, stack: Stack, x: Any, y: Any, z: Any, margin: float) -> "Section":
        """One of x, y and z is a number; the others are ranges or None. margin: of each cladding, by default."""
        given = {"x": x, "y": y, "z": z}
        fixed = [name for name, value in given.items() if value is not None and not np.iterable(value)]
        if not fixed and y is None:
            fixed, given["y"] = ["y"], 0.0
        if len(fixed) != 1:
            raise InputError(
                f"got x={x!r}, y={y!r}, z={z!r}; give one as a number, which places the plane, "
                "and leave the others out or give them as ranges (low, high)"
            )
        half = np.abs([stack.lattice.a1, stack.lattice.a2 or stack.lattice.a1[::-1]]).sum(axis=0) / 2
        half = np.full(2, half.max()) if half.max() < 2 * half.min() else half
        usual = {"x": (-half[0], half[0]), "y": (-half[1], half[1]), "z": (-margin, stack.thickness + margin)}
        ranges = {}
        for name in [name for name in given if name != fixed[0]]:
            low, high = ranges[name] = usual[name] if given[name] is None else checks.pair(name, given[name])
            if not low < high:
                raise InputError(f"{name} is {given[name]!r}; give a range (low, high) in µm, with low < high")
        return cls(ranges, fixed[0], checks.real(fixed[0], given[fixed[0]]))

    def grid(self, count: int) -> dict[str, np.ndarray]:
        """x, y and z of the pixels' centres, which broadcast to (rows, columns)."""
        steps = (np.arange(count) + 0.5) / count
        axes = zip(self.ranges.items(), (steps[None], steps[:, None]), strict=True)
        return {self.normal: np.array([[self.position]])} | {name: a + (b - a) * t for (name, (a, b)), t in axes}

    def show(self, image: np.ndarray, ax: "Axes | None", **style: Any) -> tuple["Axes", Any]:
        """Draw an image (rows, columns) with the cover on top. Returns the axes and the artist."""
        ax = given_or_new(ax)
        (across, (left, right)), (upward, (low, high)) = self.ranges.items()
        to_scale = 1 / _MOST_ELONGATED <= (right - left) / (high - low) <= _MOST_ELONGATED
        style = {"aspect": "equal" if to_scale else "auto"} | style
        artist = ax.imshow(image, origin="lower", extent=(left, right, low, high), **style)
        ax.set(xlabel=f"{across} (µm)", ylabel=f"{upward} (µm)", title=f"{self.normal} = {self.position:g} µm")
        ax.set_ylim((high, low) if upward == "z" else (low, high))
        space_ticks(ax)
        return ax, artist

    def outline(self, values: np.ndarray, ax: "Axes", colour: str) -> None:
        """Draw the edges between the different values of a `paint`ed image, but not those within a gradient."""
        from matplotlib.collections import LineCollection

        least = _LEAST_STEP * np.abs(values - values.flat[0]).max() if np.unique(values).size > 16 else 0.0
        corner, far = np.array(list(self.ranges.values())).T
        for axis, along in ((0, [1, 0]), (1, [0, 1])):
            start = np.argwhere(np.abs(np.diff(values, axis=axis)) > least)[:, ::-1] + along[::-1]
            lines = corner + np.stack([start, start + along], axis=1) * (far - corner) / len(values)
            edges = LineCollection(list(lines), colors=colour, linewidths=0.7, capstyle="projecting")
            ax.add_collection(edges, autolim=False)

    def mark_sheets(self, stack: Stack, ax: "Axes") -> None:
        """Draw a line where a sheet crosses the plane, or tint one that lies in it."""
        if not stack.sheets or _count(stack.layers) > _MOST_ITEMS:
            return
        grid, depth = self.grid(_SHEET_PIXELS), 0.0
        lateral = np.stack(np.broadcast_arrays(grid["x"], grid["y"]), axis=-1)
        covered = {sheet: conducts_at(sheet, stack.lattice, lateral) for sheet in stack.sheets}
        across, upward = (grid[name].ravel() for name in self.ranges)
        for item in flatten(stack.layers, repeated=True):
            depth += item.thickness
            if isinstance(item, Sheet) and self.normal != "z":
                ax.plot(across, np.where(covered[item][0], depth, np.nan), color=_SHEET_COLOUR, lw=2, scaley=False)
            elif isinstance(item, Sheet) and np.isclose(depth, self.position, rtol=1e-12, atol=0):
                ax.contourf(across, upward, 1.0 * covered[item], [0.5, 1.5], colors=_SHEET_COLOUR, alpha=0.5)


def _count(items: Sequence[Item]) -> int:
    return sum(item.count * _count(item.layers) if isinstance(item, Repeat) else 1 for item in items)


def _layer_at(items: Sequence[Item], depth: float) -> Layer:
    solid = [item for item in items if item.thickness]
    tops = np.cumsum([0.0, *(item.thickness for item in solid[:-1])])
    place = int(np.searchsorted(tops, depth, side="right")) - 1
    item = solid[place]
    if not isinstance(item, Repeat):
        return item  # type: ignore[return-value]
    return _layer_at(item.layers, (depth - tops[place]) % (item.thickness / item.count))


def paint(stack: Stack, grid: dict[str, np.ndarray], values_of: Any, of_conductor: Any) -> np.ndarray:
    """(rows, columns): the value of the piece at each pixel, given the values of a layer's `Pieces`."""
    lateral = np.stack(np.broadcast_arrays(grid["x"], grid["y"]), axis=-1)
    painted: dict[Layer, np.ndarray] = {}
    rows = []
    for depth in grid["z"].ravel().tolist():
        if depth >= stack.thickness and stack.substrate_material.is_perfect_conductor:
            rows.append(np.full(lateral.shape[:-1], of_conductor))
            continue
        inside = 0 <= depth < stack.thickness
        layer = _layer_at(stack.layers, depth) if inside else Layer(0.0, stack.cover if depth < 0 else stack.substrate)
        if layer not in painted:
            pieces = Pieces(layer)
            painted[layer] = np.asarray(values_of(layer, pieces))[piece_at(pieces, stack.lattice, lateral)]
        rows.append(painted[layer])
    return np.concatenate(rows)


def permittivity(stack: Stack, grid: dict[str, np.ndarray], k0: complex) -> np.ndarray:
    """(rows, columns): ε at each pixel; of a tensor, the mean of its diagonal, and of a perfect conductor 0."""

    def values_of(_: Layer, pieces: Pieces) -> np.ndarray:
        eps = pieces.eps(np.array([k0], dtype=complex))[:, 0]
        return eps[0] if len(eps) == 1 else eps[[0, len(eps) // 2 + (len(eps) == 5), -1]].mean(axis=0)

    return paint(stack, grid, values_of, 0.0)
