"""Bands and tracks against their path."""

import reprlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.plot.axes import LABELS, given_or_new
from fastrwa.resonant.continuation.legs import straight_runs
from fastrwa.resonant.paths import named_points
from fastrwa.results.bands import Bands
from fastrwa.results.poles import Tracks
from fastrwa.results.setup import Setup
from fastrwa.structure import checks
from fastrwa.structure.units import UNITS, from_k0, to_k0
from fastrwa.surrogate.thresholds import cladding_range, every_channel, kz_squared, thresholds_between

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Q diverges at bound states and light lines, so its colours end at this percentile. They span at least this factor.
_TOP_PERCENTILE, _LEAST_SPAN = 90, 10.0
# Thresholds are drawn through about this many points.
_LINE_POINTS = 240
# They are sought over a range that is wider by this factor, so that each runs to the edge of the plot.
_WIDER = 1.2
# A point within this share of the path's length of a symmetry point is that point.
_SAME_POINT = 1e-9
# A path with more corners than this is a curve, and they are not marked.
_MOST_CORNERS = 12
_UNCLIPPED: dict[str, Any] = {"clip_on": False, "in_layout": False}


def spectral_axis(axis: Any, default: str) -> str:
    if axis is not None and (not isinstance(axis, str) or axis not in UNITS):
        raise InputError(f"{axis!r} is not a spectral axis; use one of {', '.join(UNITS)}")
    return axis or default


def usual_axis(result: object) -> str:
    """Programs rely on poles and tracks being drawn in eV unless they name an axis."""
    return result.axis if isinstance(result, Bands) else "energy"


def q_scale(q: np.ndarray, q_range: Any = None) -> tuple[Any, str]:
    """A logarithmic norm that spreads the finite values, and which ends of its colour bar they exceed."""
    from matplotlib.colors import LogNorm

    finite = q[np.isfinite(q) & (q > 0)]
    low, high = (finite.min(), np.percentile(finite, _TOP_PERCENTILE)) if finite.size else (1.0, 1.0)
    high = max(high, _LEAST_SPAN * low)
    if q_range is not None:
        low, high = sorted(checks.pair("q_range", q_range, checks.positive))
    return LogNorm(low, high), ("neither", "min", "max", "both")[(finite < low).any() + 2 * (finite > high).any()]


@dataclass(frozen=True)
class Diagram:
    """k0 (points, modes) along a path, with NaN for what is not to be drawn."""

    setup: Setup
    kx: np.ndarray
    ky: np.ndarray
    k0: np.ndarray
    parameter: np.ndarray | None = None

    @classmethod
    def of(cls, result: Any) -> "Diagram":
        """Of the standard sheet."""
        if not isinstance(result, Tracks | Bands) or result.k0.ndim != 2:
            remedy = "; for a grid, use polarization_map" if isinstance(result, Bands) else ""
            raise InputError(f"give tracks, or bands along a path, not {reprlib.repr(result)}{remedy}")
        k0 = np.where(result.on_standard_sheet, result.k0, np.nan)
        return cls(result.setup, result.kx, result.ky, k0, getattr(result, "parameter", None))

    @property
    def along(self) -> tuple[str, np.ndarray]:
        """The name and the values of what varies."""
        if self.parameter is not None:
            return "parameter", self.parameter
        for name, values, other in (("kx", self.kx, self.ky), ("ky", self.ky, self.kx)):
            if not np.ptp(other) and not ((np.diff(values) > 0).any() and (np.diff(values) < 0).any()):
                return name, values
        return "distance", np.r_[0, np.cumsum(np.hypot(np.diff(self.kx), np.diff(self.ky)))]

    @property
    def q(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.k0.real / np.abs(2 * self.k0.imag)

    def label_path(self, ax: "Axes") -> None:
        """By its symmetry points and corners, if it passes two symmetry points."""
        (name, x), k = self.along, np.stack([self.kx, self.ky], axis=1)
        ax.set_xlabel(LABELS[name])
        marks: dict[int, str] = {}
        for label, point in named_points(self.setup.stack.lattice).items():
            for index in np.flatnonzero(np.hypot(*(k - point).T) < _SAME_POINT * np.ptp(x)):
                marks.setdefault(int(index), label)
        corners = {index for run in straight_runs(k) for index in run}
        if name == "parameter" or len(set(x[list(marks)])) < 2 or len(corners) > _MOST_CORNERS:
            return
        marks = {index: "({:.3g}, {:.3g})".format(*k[index]) for index in corners} | marks
        ax.set_xticks(x[list(marks)], list(marks.values()))
        ax.grid(True, axis="x", color="0.75", linewidth=0.8)
        ax.set(xlabel="", axisbelow=True)

    def thresholds(
        self, axis: str, limits: tuple[float, float], points: int = 1
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x (P,), at about so many points; the k0 (P, 2N) at which each order opens; and that below which none is."""
        setup, count = self.setup, len(self.kx)
        low, high = np.sort(to_k0(axis, np.maximum(limits, 1e-6 * max(limits))))
        lowest, highest = cladding_range(setup)
        reach = (max(low / _WIDER, lowest), min(high * _WIDER, highest))
        places = np.linspace(0, count - 1, (count - 1) * -(-points // count) + 1)
        x, kx, ky = (np.interp(places, np.arange(count), values) for values in (self.along[1], self.kx, self.ky))
        lines, k = np.full((len(x), 2 * len(setup.basis)), np.nan), np.stack([kx, ky], axis=1)
        if self.parameter is not None or not reach[0] < reach[1]:
            return x, lines, np.full(len(x), low)
        for row, point in zip(lines, k, strict=True):
            k0, channel = thresholds_between(setup, point, reach)
            row[channel] = k0
        is_open = (kz_squared(setup, np.full(len(x), reach[0]), k, *every_channel(setup)).real > 0).any(axis=1)
        return x, lines, np.where(is_open, low / _WIDER, np.fmin.reduce(lines, axis=1, initial=reach[1]))

    def draw(self, ax: "Axes", axis: str, limits: tuple[float, float] | None = None, q_range: Any = None) -> "Axes":
        from matplotlib.collections import LineCollection

        with np.errstate(invalid="ignore"):
            points = np.stack(np.broadcast_arrays(self.along[1][:, None], from_k0(axis, self.k0).real), axis=-1)
        q, is_known = self.q, ~np.isnan(self.k0)
        segments, is_bound = np.stack([points[:-1], points[1:]], axis=2), np.isinf(q)
        is_joined, is_guided = is_known[:-1] & is_known[1:], is_bound[:-1] & is_bound[1:]
        mean = np.where(is_bound[:-1] | is_bound[1:], np.minimum(q[:-1], q[1:]), np.sqrt(q[:-1] * q[1:]))
        (norm, extend), is_leaky = q_scale(q, q_range), is_joined & ~is_guided
        style = {"norm": norm, "cmap": _q_colours(), "zorder": 3}
        leaky = LineCollection(
            list(segments[is_leaky]), array=mean[is_leaky], linewidths=2.5, capstyle="round", **style
        )
        ax.add_collection(leaky)
        ax.add_collection(LineCollection(list(segments[is_guided]), colors="black", linewidths=1.6, zorder=3))
        is_alone, is_bound_alone = is_known & ~is_bound & ~_ends(is_joined), is_bound & ~_ends(is_guided)
        ax.scatter(points[is_alone, 0], points[is_alone, 1], c=q[is_alone], s=12, **style)
        ax.plot(*points[is_bound_alone].T, "o", color="black", markersize=4.5, zorder=4, **_UNCLIPPED)
        ax.margins(x=0)
        ax.autoscale_view()
        self._draw_thresholds(ax, axis, limits or ax.get_ylim())
        bar = ax.figure.colorbar(leaky, ax=ax, extend=extend, label="Q (black: infinite)" if is_bound.any() else "Q")
        bar.ax.set_visible(bool(np.isfinite(q).any()))
        ax.set_ylabel(LABELS[axis])
        self.label_path(ax)
        return ax

    def _draw_thresholds(self, ax: "Axes", axis: str, limits: tuple[float, float]) -> None:
        x, lines, light = self.thresholds(axis, limits, _LINE_POINTS)
        if np.ptp(x) and self.parameter is None:
            lines, zeroth = from_k0(axis, lines), np.array([1, 3]) * lines.shape[1] // 4
            ax.plot(x, lines[:, zeroth], color="0.45", linewidth=1)
            lines[:, zeroth] = np.nan
            if (is_drawn := np.isfinite(lines).any(axis=0)).any():
                ax.plot(x, lines[:, is_drawn], ":", color="0.5", linewidth=1)
            floor = max(limits) if axis == "wavelength" else min(limits)
            ax.fill_between(
                x, floor, np.clip(from_k0(axis, light), min(limits), max(limits)), color="0.9", linewidth=0, zorder=0
            )
        ax.set_ylim(limits)


def _ends(is_segment: np.ndarray) -> np.ndarray:
    """(points, modes): which points belong to one of the segments (points - 1, modes)."""
    padded = np.pad(is_segment, ((1, 1), (0, 0)))
    return padded[:-1] | padded[1:]


def _q_colours() -> Any:
    """Without the darkest part, which would pass for an infinite Q, or the palest."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    return ListedColormap(colormaps["turbo"](np.linspace(0.9, 0.1, 200)))


def bands(
    tracks: Tracks | Bands,
    *,
    axis: str | None = None,
    q_range: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The band diagram of the standard sheet, coloured by Q, which is black where it is infinite.

    Light lines are grey, other thresholds are dotted, and where no order is open the ground is shaded.
    axis: by default the window's for bands, and the energy for tracks. q_range: the ends of the colour scale.
    """
    diagram, axis = Diagram.of(tracks), spectral_axis(axis, usual_axis(tracks))
    limits = None
    if isinstance(tracks, Bands):
        low, high = np.sort(from_k0(axis, tracks.window.k0_range)).tolist()
        limits = (low, high) if axis == tracks.axis or low > high / 20 else None
    return diagram.draw(given_or_new(ax), axis, limits, q_range)


def q_factor(tracks: Tracks | Bands, *, ax: "Axes | None" = None) -> "Axes":
    """Q along each track or band, on the standard sheet. Where it is infinite, a triangle stands on the upper edge."""
    diagram, ax = Diagram.of(tracks), given_or_new(ax)
    x, q = diagram.along[1], diagram.q
    lines = ax.plot(x, np.where(np.isinf(q), np.nan, q)) if q.size else []
    for line, is_bound in zip(lines, np.isinf(q).T, strict=True):
        place: dict[str, Any] = {"transform": ax.get_xaxis_transform()} | _UNCLIPPED
        ax.plot(x[is_bound], np.ones(is_bound.sum()), "^", color=line.get_color(), markersize=5, **place)
    ax.set(yscale="log" if np.isfinite(q).any() else "linear", ylabel="Q (▲: infinite)" if np.isinf(q).any() else "Q")
    ax.margins(x=0)
    diagram.label_path(ax)
    return ax


def overlay(tracks: Tracks | Bands, *, ax: "Axes", axis: str | None = None, color: str = "cyan") -> "Axes":
    """Draw on a map, keeping its limits: thresholds dotted, and poles solid on the standard sheet and dashed off it.

    axis: by default that of the map. On a map against θ, k is turned into the angle in the cover.
    """
    diagram, limits = Diagram.of(tracks), (ax.get_xlim(), ax.get_ylim())
    axis = spectral_axis(axis, _axis_of_map(ax, tracks))

    def place(x: np.ndarray, k0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, is_known = np.broadcast_to(x[:, None], k0.shape).copy(), ~np.isnan(k0)
        with np.errstate(invalid="ignore"):
            if ax.get_xlabel() == LABELS["theta_deg"]:
                light = np.sqrt(tracks.setup.cladding_squares(k0.real[is_known])[0].real)
                x[is_known] = np.degrees(np.arcsin(x[is_known] / light))
            return x, from_k0(axis, k0).real

    if tracks.k0.size:
        ax.plot(*place(diagram.along[1], tracks.k0), "--", color=color, linewidth=0.6, alpha=0.7)
        ax.plot(*place(diagram.along[1], diagram.k0), color=color, linewidth=1.1)
    x, lines, _ = diagram.thresholds(axis, limits[1])
    if (is_drawn := np.isfinite(lines).any(axis=0)).any():
        ax.plot(*place(x, lines[:, is_drawn]), ":", color="white", linewidth=1.2)
    ax.set(xlim=limits[0], ylim=limits[1])
    return ax


def _axis_of_map(ax: "Axes", tracks: Tracks | Bands) -> str:
    """The one that its label names; or else the first on which a pole is in view."""
    (low, high), known = sorted(ax.get_ylim()), tracks.k0.real[~np.isnan(tracks.k0)]
    named = [axis for axis in UNITS if ax.get_ylabel().startswith(axis)]
    in_view = [axis for axis in ("energy", tracks.axis) if ((y := from_k0(axis, known)) > low)[y < high].any()]
    return [*named, *in_view, tracks.axis][0]
