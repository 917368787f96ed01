"""The heat transfer and the Casimir force along a sweep, and the spectrum of the heat."""

import reprlib
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fastrwa.errors import InputError
from fastrwa.plot.axes import LABELS, given_or_new
from fastrwa.results.fluctuations import Casimir, HeatSpectrum, HeatTransfer
from fastrwa.structure.units import UNITS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORCES = ("pressure", "energy", "lateral_force_x", "lateral_force_y")
# Values of one sign that span more than this factor get a logarithmic axis.
_WIDE = 20


def _scale(values: np.ndarray) -> Literal["log", "linear"]:
    return "log" if values.min() > 0 and values.max() > _WIDE * values.min() else "linear"


def _cases(result: HeatSpectrum | HeatTransfer | Casimir, without: str = "") -> dict[str, tuple[np.ndarray, str]]:
    return {name: entry for name, entry in result.sweep().items() if np.ptp(entry[0]) and name != without}


def _curves(ax: "Axes", x: np.ndarray, y: np.ndarray, cases: dict, style: dict[str, Any]) -> None:
    """One for each row of x and y (curves, points), labelled by the cases, which have a value for each."""
    for row, order in enumerate(np.argsort(x)):
        label = ", ".join(f"{name} {np.ravel(values)[row]:.4g} {unit}" for name, (values, unit) in cases.items())
        ax.plot(x[row, order], y[row, order], **{"label": label or None, **style})
    if cases:
        ax.legend()


def _along_sweep(result: HeatTransfer | Casimir, quantity: str, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
    """Along the sweep's longest axis, with a curve for each case on the others."""
    if np.prod(result.shape) < 2 or not _cases(result):
        raise InputError(
            f"the result has shape {result.shape}; a plot needs a sweep of separation, shift or temperature"
        )
    axis, ax = int(np.argmax(result.shape)), given_or_new(ax)

    def rows(array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, axis, -1).reshape(-1, result.shape[axis])

    name, (x, unit) = max(_cases(result).items(), key=lambda case: bool(np.ptp(case[1][0], axis=axis).any()))
    y, y_unit = result.columns()[quantity]
    others = {other: (rows(values)[:, 0], u) for other, (values, u) in _cases(result, name).items()}
    if name == "separation" and (y < 0).all():
        y, quantity = -y, f"-{quantity}"
    _curves(ax, rows(x), rows(y), others, {"marker": ".", **style})
    ax.set(xlabel=f"{name} ({unit})", ylabel=f"{quantity} ({y_unit})".replace("_", " "))
    if name == "separation":
        ax.set(xscale=_scale(x), yscale=_scale(y))
    return ax


def heat_transfer(result: HeatTransfer | HeatSpectrum, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The coefficient along a sweep. Of a spectrum, or of a result with no sweep, its spectrum."""
    if isinstance(result, HeatTransfer) and _cases(result):
        return _along_sweep(result, "coefficient", ax, style)
    spectrum = result.spectrum if isinstance(result, HeatTransfer) else result
    if not isinstance(spectrum, HeatSpectrum):
        raise InputError(f"result must be the result of heat_transfer or heat_spectrum, not {reprlib.repr(result)}")
    if sum(size > 1 for size in spectrum.spectral.shape) != 1:
        raise InputError(f"the spectrum has shape {spectrum.spectral.shape}; a plot needs one row of values")
    y, ax = spectrum.coefficient.reshape(-1, spectrum.spectral.size), given_or_new(ax)
    _curves(ax, np.broadcast_to(spectrum.spectral.ravel(), y.shape), y, _cases(spectrum), style)
    ax.set(xlabel=LABELS[spectrum.axis], ylabel=f"coefficient (W/(m² K) per {UNITS[spectrum.axis]})")
    if y.max() > 0:
        ax.set(yscale="log", ylim=(max(y[y > 0].min(), 1e-4 * y.max(axis=1).min()) / 2, 2 * y.max()))
    return ax


def casimir(result: Casimir, quantity: str = "pressure", *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The "pressure", "energy", "lateral_force_x" or "lateral_force_y" along a sweep."""
    if not isinstance(result, Casimir):
        raise InputError(f"result must be the result of casimir, not {reprlib.repr(result)}")
    if not isinstance(quantity, str) or quantity not in _FORCES:
        raise InputError(f"quantity is {quantity!r}; use one of {', '.join(_FORCES)}")
    return _along_sweep(result, quantity, ax, style)
