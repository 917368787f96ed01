"""A dipole's Purcell spectrum and its far field."""

import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np

from fastrwa.analysis.emission.result import Emission
from fastrwa.errors import InputError
from fastrwa.plot.axes import LABELS, given_or_new
from fastrwa.results.points import Side
from fastrwa.results.polarization import Polarization
from fastrwa.structure import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTS = {"up": "C0", "down": "C1", "guided": "C2", "absorbed": "C3"}
# A part that stays below this share of the total would not show.
_VISIBLE = 1e-4


def _require_emission(result: Any) -> None:
    if not isinstance(result, Emission):
        raise InputError(f"result must be the result of purcell_factor, not {reprlib.repr(result)}")


def emission(result: Emission, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The Purcell factor as a line, over its parts as stacked areas. `style` goes to the line."""
    _require_emission(result)
    if sum(size > 1 for size in result.shape) != 1:
        raise InputError(f"the result has shape {result.shape}; a plot needs one row of {result.axis} values")
    order, ax = np.argsort(result.spectral, axis=None), given_or_new(ax)
    x, total = result.spectral.flat[order], result.value.flat[order]
    parts = {name: getattr(result, name).flat[order] for name in _PARTS}
    parts = {name: values for name, values in parts.items() if (values > _VISIBLE * total).any()}
    if parts:
        ax.stackplot(x, *parts.values(), labels=list(parts), colors=[_PARTS[name] for name in parts], alpha=0.6)
    line: dict[str, Any] = {"color": "k", "label": "total"} | style
    ax.plot(x, total, **line)
    ax.set(xlabel=LABELS[result.axis], ylabel="Purcell factor", xlim=(x[0], x[-1]))
    ax.legend(reverse=True)
    return ax


def far_field(
    result: Emission,
    *,
    side: Side = "cover",
    polarization: Polarization = "unpolarized",
    step_deg: float = 5.0,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """The power per steradian at one energy, as a map over the directions of `side`. Each cell costs an exact solve."""
    _require_emission(result)
    if np.size(result.value) != 1:
        raise InputError(f"the result has shape {result.shape}; a far field needs a single {result.axis}")
    rings = int(np.ceil(90 / checks.positive("step_deg", step_deg)))
    theta, phi = np.linspace(0, 90, rings + 1), np.linspace(0, 360, 4 * rings + 1)
    middles = [(edges[1:] + edges[:-1]) / 2 for edges in (theta, phi)]
    power = result.far_field(middles[0][:, None], middles[1], side=side, polarization=polarization)
    corners, ax = theta[:, None] * np.exp(1j * np.radians(phi)), given_or_new(ax)
    look: dict[str, Any] = {"rasterized": True, "cmap": "magma", "vmin": 0} | style
    mesh = ax.pcolormesh(corners.real, corners.imag, power.reshape(rings, -1), **look)
    ax.figure.colorbar(mesh, ax=ax, label=f"power per steradian in the {side}")
    ax.set(xlabel="θ cos φ (degrees)", ylabel="θ sin φ (degrees)", aspect="equal")
    return ax
