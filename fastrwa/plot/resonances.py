"""Poles in the complex plane, and along their tracks."""

import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.plot.axes import LABELS, given_or_new
from fastrwa.results.poles import Poles, Tracks
from fastrwa.structure.units import from_k0, to_k0
from fastrwa.surrogate.thresholds import thresholds_between

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A bound mode is drawn with this Q.
_HIGHEST_Q = 1e12


def _path(tracks: Any) -> tuple[str, np.ndarray]:
    """The label and the values of what varies along the tracks."""
    if not isinstance(tracks, Tracks):
        raise InputError(f"tracks must be the result of track_poles, not {reprlib.repr(tracks)}")
    is_straight = np.ptp(tracks.kx) == 0 or np.ptp(tracks.ky) == 0
    name = (
        "parameter"
        if tracks.parameter is not None
        else "distance"
        if not is_straight
        else "ky"
        if np.ptp(tracks.ky)
        else "kx"
    )
    return LABELS[name], getattr(tracks, name)


def poles(
    result: Poles | Tracks,
    *,
    order: Any = None,
    side: str = "substrate",
    axis: str = "energy",
    ax: "Axes | None" = None,
) -> "Axes":
    """Poles or tracks in the complex plane of `axis`, or of an order's kz; hollow or dashed off the standard sheet."""
    if not isinstance(result, Poles | Tracks):
        raise InputError(f"result must come from find_poles or track_poles, not {reprlib.repr(result)}")
    values = np.atleast_2d(from_k0(axis, result.k0) if order is None else result.kz(order, side))
    ax, is_standard = given_or_new(ax), np.atleast_2d(result.on_standard_sheet)
    for mode, (line, usual) in enumerate(zip(values.T, is_standard.T, strict=True)):
        colour = f"C{mode % 10}"
        ax.plot(line.real, line.imag, "--", color=colour, linewidth=1)
        ax.plot(np.where(usual, line.real, np.nan), line.imag, color=colour, linewidth=2)
        ax.plot(line.real[:1], line.imag[:1], "o", color=colour, markerfacecolor=colour if usual[0] else "white")
    name = LABELS[axis] if order is None else f"$k_z$ of {order} in the {side} (rad/µm)"
    ax.set(xlabel=f"Re {name}", ylabel=f"Im {name}")
    if order is not None:  # the path of real energies, and the cut of the standard sheet
        reach = 1.1 * np.nanmax(np.abs([values.real, values.imag]), initial=1e-3)
        ax.plot([0, 0, reach], [reach, 0, 0], "k", linewidth=2, zorder=1)
        ax.plot([-reach, reach], [reach, -reach], "k:", linewidth=0.8)
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    return ax


def _thresholds(tracks: Tracks, axis: str, ax: "Axes", colour: str) -> None:
    x, limits = _path(tracks)[1], ax.get_ylim()
    if tracks.parameter is not None or min(limits) <= 0:
        return
    low, high = np.sort(to_k0(axis, limits))
    # A wider range lets each line run to the edge of the plot.
    reach = (low, high) if tracks.stack.is_dispersive else (low / 1.2, high * 1.2)
    lines = np.full((len(x), 2 * len(tracks.setup.basis)), np.nan)
    for row, k in zip(lines, np.stack([tracks.kx, tracks.ky], axis=1), strict=True):
        k0, channel = thresholds_between(tracks.setup, k, reach)
        row[channel] = from_k0(axis, k0)
    ax.plot(x, lines[:, np.isfinite(lines).any(axis=0)], ":", color=colour, linewidth=1.2)
    ax.set_ylim(limits)


def bands(tracks: Tracks, *, axis: str = "energy", ax: "Axes | None" = None) -> "Axes":
    """The band diagram of the standard sheet, coloured by Q, with the thresholds dotted."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm

    label, x = _path(tracks)
    y = np.where(tracks.on_standard_sheet, from_k0(axis, tracks.k0).real, np.nan)
    points, q = np.stack(np.broadcast_arrays(x[:, None], y), axis=-1), np.clip(np.abs(tracks.q_factor), 1, _HIGHEST_Q)
    segments = np.stack([points[:-1], points[1:]], axis=2).reshape(-1, 2, 2)
    shown, colours = np.isfinite(segments).all(axis=(1, 2)), np.sqrt(q[:-1] * q[1:]).ravel()
    ax, ends = given_or_new(ax), (colours[shown].min(initial=10.0), colours[shown].max(initial=100.0))
    lines = LineCollection(
        list(segments[shown]), array=colours[shown], norm=LogNorm(*ends), linewidths=2.5, capstyle="round"
    )
    ax.add_collection(lines)
    ax.margins(x=0)
    ax.autoscale_view()
    _thresholds(tracks, axis, ax, "0.5")
    ax.figure.colorbar(lines, ax=ax, label="Q")
    ax.set(xlabel=label, ylabel=LABELS[axis])
    return ax


def q_factor(tracks: Tracks, *, ax: "Axes | None" = None) -> "Axes":
    """Q along each track, where it is on the standard sheet."""
    (label, x), ax = _path(tracks), given_or_new(ax)
    ax.semilogy(x, np.where(tracks.on_standard_sheet, np.minimum(np.abs(tracks.q_factor), _HIGHEST_Q), np.nan))
    ax.set(xlabel=label, ylabel="Q")
    return ax


def overlay(tracks: Tracks, *, ax: "Axes", axis: str = "energy", color: str = "cyan") -> "Axes":
    """Draw on a map, keeping its limits: thresholds dotted, and poles solid on the standard sheet and dashed off it."""
    x, y, limits = _path(tracks)[1], from_k0(axis, tracks.k0).real, (ax.get_xlim(), ax.get_ylim())
    ax.plot(x, y, "--", color=color, linewidth=0.6, alpha=0.7)
    ax.plot(x, np.where(tracks.on_standard_sheet, y, np.nan), color=color, linewidth=1.1)
    ax.set(xlim=limits[0], ylim=limits[1])
    _thresholds(tracks, axis, ax, "white")
    return ax
