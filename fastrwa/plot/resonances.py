"""Poles in the complex plane, and the far field of a band over a grid of k."""

import reprlib
from typing import TYPE_CHECKING

import numpy as np

from fastrwa.errors import InputError
from fastrwa.plot.axes import LABELS, given_or_new, space_ticks
from fastrwa.plot.band_diagrams import q_scale, spectral_axis, usual_axis
from fastrwa.results.bands import Bands
from fastrwa.results.points import Side
from fastrwa.results.poles import Poles, Tracks
from fastrwa.results.spectrum import Order
from fastrwa.structure import checks
from fastrwa.structure.units import from_k0

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# So many ellipses fit along each axis of a map. Each fills this share of its place, and is drawn with so many points.
_MOST_ELLIPSES, _FILL, _OUTLINE = 21, 0.8, 33
# Light whose third Stokes parameter is below this is drawn as linear.
_LINEAR = 0.1


def poles(
    result: Poles | Tracks | Bands,
    *,
    order: Order | None = None,
    side: Side = "substrate",
    axis: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Poles or tracks in the complex plane of `axis`, or of an order's kz; hollow or dashed off the standard sheet."""
    if not isinstance(result, Poles | Tracks | Bands) or result.k0.ndim > 2:
        raise InputError(f"result must be poles, tracks, or bands along a path, not {reprlib.repr(result)}")
    axis = spectral_axis(axis, usual_axis(result))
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


def polarization_map(
    bands: Bands,
    band: int,
    *,
    color: str = "q_factor",
    order: Order = (0, 0),
    side: Side = "cover",
    ax: "Axes | None" = None,
) -> "Axes":
    """One band of a grid: its far field's ellipses over a map of Q, or of "energy", "wavelength" or "frequency".

    Ellipses are red if right-handed, blue if left-handed and black if linear. A star marks an infinite Q.
    """
    from matplotlib.collections import LineCollection

    if not isinstance(bands, Bands) or bands.kx.ndim != 2 or min(bands.kx.shape) < 2:
        raise InputError(f"bands is {reprlib.repr(bands)}; give the result of band_structure on a grid of kx and ky")
    if checks.whole("band", band, -bands.shape[-1]) >= bands.shape[-1]:
        raise InputError(f"band is {band!r}; give the index of one of the {bands.shape[-1]} bands")
    q, ax = np.abs(bands.q_factor[..., band]), given_or_new(ax)
    if color == "q_factor":
        (norm, extend), label = q_scale(q), "Q"
        values = np.minimum(q, 10 * norm.vmax)
    else:
        values, norm, extend = from_k0(spectral_axis(color, ""), bands.k0[..., band]).real, None, "neither"
        label = LABELS[color]
    mesh = ax.pcolormesh(bands.kx, bands.ky, values, shading="nearest", norm=norm, cmap="YlGn", alpha=0.7, linewidth=0)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=extend)

    strides = [-(-size // _MOST_ELLIPSES) for size in q.shape]
    shown = tuple(slice((size // 2) % stride, None, stride) for size, stride in zip(q.shape, strides, strict=True))
    k, jones = (bands.kx + 1j * bands.ky)[shown], bands.jones(order, side, frame="xy")[shown][:, :, band]
    radius = _FILL / 2 * min(np.abs(np.diff(k, axis=axis)).min() for axis in (0, 1))
    field = (jones[..., None, :] * np.exp(2j * np.pi * np.linspace(0, 1, _OUTLINE))[:, None]).real
    outlines = np.stack([k.real, k.imag], axis=-1)[..., None, :] + radius * field
    circular, is_bright = bands.stokes(order, side, frame="xy")[shown][:, :, band, 3], ~np.isnan(jones[..., 0])
    colours = np.select([circular > _LINEAR, circular < -_LINEAR], ["firebrick", "mediumblue"], "black")
    ax.add_collection(LineCollection(list(outlines[is_bright]), colors=colours[is_bright].tolist(), linewidths=1.1))
    ax.plot(bands.kx[np.isinf(q)], bands.ky[np.isinf(q)], "*", color="gold", markeredgecolor="black", markersize=9)
    ax.set(xlabel=LABELS["kx"], ylabel=LABELS["ky"], aspect="equal")
    space_ticks(ax)
    return ax
