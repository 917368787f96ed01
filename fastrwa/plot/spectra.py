"""Spectra as lines and maps, and the error of a model."""

import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.solver import solver_for
from fastrwa.plot.axes import LABELS, given_or_new
from fastrwa.resonant.model.model import Model
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import checks
from fastrwa.structure.units import from_k0

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = ("transmittance", "reflectance", "absorptance")


def _coordinate(result: Spectrum, dimension: int) -> tuple[str, np.ndarray]:
    """The label and the values of what varies along one dimension of the points, and along no other."""
    points = result.points
    direction = ("kx", "ky") if points.theta_deg is None else ("theta_deg", "phi_deg")
    arrays = {LABELS[points.axis]: points.spectral} | {LABELS[name]: getattr(points, name) for name in direction}
    arrays |= {f"thickness of layer {i} (µm)": values for i, values in points.thickness.items()}
    found = {}
    for label, array in arrays.items():
        lines = np.moveaxis(np.broadcast_to(array, result.shape), dimension, -1).reshape(-1, result.shape[dimension])
        if np.ptp(lines[0]) and (lines == lines[0]).all():
            found[label] = lines[0]
    if found.keys() == {LABELS["kx"], LABELS["ky"]}:
        return LABELS["distance"], np.r_[0, np.cumsum(np.hypot(*map(np.diff, found.values())))]
    return next(iter(found.items()), ("point", np.arange(result.shape[dimension])))


def spectrum(
    result: Spectrum,
    quantity: str = "transmittance",
    polarization: Any = "s",
    *,
    order: Any = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """An efficiency as a line, or as a map if the points have two dimensions. `style` goes to Matplotlib."""
    if not isinstance(result, Spectrum):
        raise InputError(f"result must be a Spectrum, not {reprlib.repr(result)}")
    if quantity not in _QUANTITIES or (quantity == "absorptance" and order is not None):
        raise InputError(f"quantity is {quantity!r}; use one of {', '.join(_QUANTITIES)}, the last with no order")
    dimensions = [d for d, size in enumerate(result.shape) if size > 1]
    if len(dimensions) not in (1, 2):
        raise InputError(f"the spectrum has shape {result.shape}; a plot needs one or two dimensions")
    values = np.squeeze(getattr(result, quantity)(polarization, *([] if order is None else [order])))
    name = f"{quantity}, {polarization}" + ("" if order is None else f", order {order}")
    axes, ax = [_coordinate(result, d) for d in dimensions], given_or_new(ax)
    if len(axes) == 1:
        style.setdefault("label", name)
        ax.plot(axes[0][1], values, **style)
        ax.set(xlabel=axes[0][0], ylabel=quantity)
        return ax
    if axes[1][0] == LABELS[result.points.axis]:
        axes, values = axes[::-1], values.T
    (upward, y), (across, x) = axes
    style.setdefault("cmap", "magma")
    style.setdefault("rasterized", True)
    ax.figure.colorbar(ax.pcolormesh(x, y, values, **style), ax=ax, label=name)
    ax.set(xlabel=across, ylabel=upward)
    return ax


def error_map(model: Model, *, samples: int = 400, ax: "Axes | None" = None) -> "Axes":
    """The error of R and T at this many fresh exact solves (dots), and that of the model's own checks (rings)."""
    from matplotlib.colors import LogNorm

    if not isinstance(model, Model):
        raise InputError(f"model must be the result of fit_model, not {reprlib.repr(model)}")
    rng, domain, found = np.random.default_rng(1), model._domain, model._all_checks
    share = -(-checks.whole("samples", samples) // max(len(model._patches), 1))
    placed = [patch.region.place(model.setup, patch.region.random(rng, share)) for patch in model._patches]
    k0, k = (
        np.concatenate([[], *(each for each, _ in placed)]),
        np.concatenate([np.empty((0, 2)), *(each for _, each in placed)]),
    )
    points: Any = {
        "frequency": from_k0("frequency", k0),
        "kx": k[:, 0],
        "ky": k[:, 1],
        "side": domain.side,
        "evanescent": "nan",
    }
    exact, modelled = solver_for(model.setup).spectrum(**points), model.spectrum(**points)
    error = np.max(
        [np.abs(getattr(exact, q)(p) - getattr(modelled, q)(p)) for q in _QUANTITIES[:2] for p in "sp"], axis=0
    )

    ax, fixed_energy = given_or_new(ax), domain.ends[0] == domain.ends[1]
    varying = [
        name for name, values in zip(("kx", "ky"), k.T, strict=True) if values.size and np.ptp(values) > 1e-9
    ] or ["kx"]
    across = varying[0] if len(varying) == 1 or fixed_energy else "|k|"
    norm = LogNorm(model.tol * 1e-4, model.tol * 10)
    groups = ((k0, k[:, 0], k[:, 1], error, "none"), (found.k0, found.kx, found.ky, found.error, "k"))
    for at, kx, ky, size, ring in groups:
        x, y = {"kx": kx, "ky": ky, "|k|": np.hypot(kx, ky)}[across], ky if fixed_energy else from_k0(domain.axis, at)
        dots = ax.scatter(x, y, c=np.maximum(size, 1e-17), norm=norm, edgecolors=ring, s=22 if ring == "none" else 50)
    ax.figure.colorbar(dots, ax=ax, label="error", extend="both").ax.axhline(model.tol, color="r")
    ax.set(xlabel=LABELS.get(across, "|k| (rad/µm)"), ylabel=LABELS["ky" if fixed_energy else domain.axis])
    return ax
