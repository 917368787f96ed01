"""A first look at a job's result: curves, a colour map, or poles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fastrwa.errors import InputError
from fastrwa.plot.band_diagrams import Diagram, overlay
from fastrwa.results.poles import Tracks
from fastrwa.results.sweep import Sweep
from fastrwa.structure.units import UNITS, to_k0

_MOST_SAMPLES = 2000  # along each axis of a colour map; a picture has no more pixels
_MOST_CURVES = 8
# Without its palest part, on which white lines and missing points could not be seen.
_COLOURS = ListedColormap(colormaps["magma"](np.linspace(0, 0.78, 200)))


def _plain(text: object) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in str(text)).replace("$", r"\$")


def _label(sweep: Sweep, name: str) -> str:
    unit = (sweep.coordinates | sweep.variables)[name].unit
    return _plain(f"{name} ({unit})" if unit else name)


def _along(sweep: Sweep, axis: str, where: Mapping[str, object]) -> tuple[str, np.ndarray]:
    """The label and the values to draw an axis with: those of the one coordinate that varies along it."""
    varying = [n for n, c in sweep.coordinates.items() if c.dims == (axis,) and n != axis and np.ptp(sweep[n].real)]
    name = varying[0] if len(varying) == 1 and axis == "step" else axis
    values = sweep.read(name, where)
    return _label(sweep, name), values if values.dtype.kind in "iuf" else np.array([_plain(v) for v in values])


def figure(sweep: Sweep, names: Sequence[str] = (), at: Mapping[str, int] | None = None) -> Figure:
    """names: the variables to draw. at: an index on some axes; of the others, all but two are taken in the middle."""
    drawing = Figure(figsize=(7.0, 5.0), layout="constrained")
    axes, has_modes = drawing.subplots(), "mode" in sweep.sizes
    if 0 in [size for axis, size in sweep.sizes.items() if axis != "mode"]:
        raise InputError("the result has no points, so there is nothing to draw")
    where = {axis: 0 for axis, size in sweep.sizes.items() if size == 1 and axis != "mode"} | dict(at or {})
    free = [axis for axis in sweep.sizes if axis not in where and axis != "mode"]
    kept = sorted(free, key=lambda axis: (axis not in (*UNITS, "step"), -sweep.sizes[axis]))[: 1 if has_modes else 2]
    where |= {axis: sweep.sizes[axis] // 2 for axis in free if axis not in kept}
    if has_modes:
        _modes(axes, sweep, list(names), where, kept)
    elif len(kept) == 2 and sweep.sizes[kept[1]] > _MOST_CURVES:
        if len(names) > 1:
            raise InputError(f"a colour map shows one variable, not {' and '.join(names)}; choose one")
        _map(axes, sweep, names[0] if names else _first(sweep), where, kept)
    else:
        _curves(axes, sweep, list(names) or ([_first(sweep)] if len(kept) == 2 else list(sweep.variables)), where, kept)
    chosen = [f"{axis} = {_spoken(sweep, axis, index)}" for axis, index in where.items() if axis in sweep.coordinates]
    axes.set_title(_plain("\n".join(filter(None, [sweep.title, ", ".join(chosen)]))))
    return drawing


def with_tracks(sweep: Sweep, tracks: Tracks) -> Figure:
    """A map over energy and the tracks' path, with the tracks and the thresholds on it."""
    drawing = figure(sweep)
    overlay(tracks, ax=drawing.axes[0])
    kinds: Any = {"pole": ("-", "cyan"), "pole on another sheet": ("--", "cyan"), "threshold": (":", "white")}
    lines = [Line2D([], [], linestyle=style, color=colour) for style, colour in kinds.values()]
    drawing.legend(
        lines, kinds, loc="outside lower center", ncols=3, facecolor="0.15", labelcolor="white", framealpha=1
    )
    return drawing


def _first(sweep: Sweep) -> str:
    return next((name for name in sweep.variables if name.startswith("transmittance")), next(iter(sweep.variables)))


def _spoken(sweep: Sweep, axis: str, index: int) -> str:
    value = sweep.read(axis, {axis: index}).item()
    return f"{value if isinstance(value, str) else format(value, '.6g')} {sweep.coordinates[axis].unit}".strip()


def _curves(axes: Axes, sweep: Sweep, names: list[str], where: dict[str, int], kept: list[str]) -> None:
    if not kept:
        axes.barh([_plain(name) for name in names], [sweep.read(name, where) for name in names])
        return
    label, x = _along(sweep, kept[0], where)
    choices = [{kept[1]: index} for index in range(sweep.sizes[kept[1]])] if len(kept) == 2 else [{}]
    lines, legend = [], []
    for name in names:
        for choice in choices:
            lines += axes.plot(x, sweep.read(name, where | choice), marker="." if len(x) < 30 else "")
            legend.append(_plain(", ".join([name, *(f"{a} = {_spoken(sweep, a, i)}" for a, i in choice.items())])))
    axes.legend(lines, legend)
    axes.set_xlabel(label)


def _is_even(values: np.ndarray) -> bool:
    return values.dtype.kind != "U" and np.ptp(np.diff(values)) < 1e-6 * (values[1] - values[0])


def _map(axes: Axes, sweep: Sweep, name: str, where: dict[str, int], kept: list[str]) -> None:
    part = where | {axis: slice(0, None, -(-sweep.sizes[axis] // _MOST_SAMPLES)) for axis in kept}
    (up, y), (across, x) = (_along(sweep, axis, part) for axis in kept)
    values, dims = sweep.read(name, part), sweep.variables[name].dims
    values = values if dims.index(kept[0]) < dims.index(kept[1]) else values.T
    rows, columns = (np.arange(len(v)) if v.dtype.kind == "U" else np.argsort(v) for v in (y, x))
    x, y, values = x[columns], y[rows], values[np.ix_(rows, columns)]
    if _is_even(x) and _is_even(y):  # an image is drawn many times faster
        (left, right), (bottom, top) = ((v[0] - (v[1] - v[0]) / 2, v[-1] + (v[1] - v[0]) / 2) for v in (x, y))
        mesh: Any = axes.imshow(values, _COLOURS, origin="lower", aspect="auto", extent=(left, right, bottom, top))
    else:
        mesh = axes.pcolormesh(x, y, values, shading="nearest", cmap=_COLOURS, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=_label(sweep, name))
    axes.set(xlabel=across, ylabel=up)


def _modes(axes: Axes, sweep: Sweep, names: list[str], where: dict[str, int], kept: list[str]) -> None:
    position = next(f"{axis}_real" for axis in UNITS if f"{axis}_real" in sweep.variables)
    if len(names) > 1:
        raise InputError(f"poles are drawn by one variable, not {' and '.join(names)}; choose one")
    name = names[0] if names else position if kept else position.replace("_real", "_imag")
    values = sweep.read(name, where)
    if sweep.kind == "bands" and name == position and kept == ["step"] and len(sweep.sizes) == 2:
        axis, (kx, ky) = position.removesuffix("_real"), (np.broadcast_to(sweep[k], len(values)) for k in ("kx", "ky"))
        with np.errstate(invalid="ignore"):
            Diagram(sweep.setup, kx, ky, to_k0(axis, sweep[axis])).draw(axes, axis)
        return
    if kept:
        label, x = _along(sweep, kept[0], where)
        axes.plot(x, values, "-" if sweep.kind in ("tracks", "bands") else "C0.")
    else:
        label, x = _label(sweep, position), sweep.read(position, where)
        axes.plot(x, np.broadcast_to(values, x.shape), "o")
    axes.set(xlabel=label, ylabel=_label(sweep, name), yscale="log" if name == "q_factor" else "linear")
