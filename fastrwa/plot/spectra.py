"""Spectra as lines and maps, and the error of a model."""

import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.solver import solver_for
from fastrwa.plot.axes import LABELS, given_or_new, space_ticks
from fastrwa.resonant.model.model import AnyModel, Model, contents, domain_of
from fastrwa.results.polarization import Polarization
from fastrwa.results.spectrum import EFFICIENCIES, Order, Spectrum
from fastrwa.structure import checks
from fastrwa.structure.units import from_k0

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Methods of Spectrum that take no polarization, and all that can be drawn, with their labels.
_UNPOLARIZED = {"psi_deg": "Ψ (degrees)", "delta_deg": "Δ (degrees)", "circular_dichroism": "circular dichroism"}
_QUANTITIES = {name: name for name in EFFICIENCIES} | _UNPOLARIZED
for _way in ("reflection", "transmission"):
    _QUANTITIES |= {f"{_way}_phase": f"{_way} phase (rad)", f"{_way}_group_delay": f"{_way} group delay (fs)"}
    _QUANTITIES |= {f"{_way}_stokes": f"{_way} Stokes parameters"}


def _coordinate(result: Spectrum, dimension: int) -> tuple[str, np.ndarray]:
    """The label and the values of what varies along one dimension of the points, and along no other."""
    points = result.points
    direction = ("kx", "ky") if points.theta_deg is None else ("theta_deg", "phi_deg")
    arrays = {LABELS[points.axis]: points.spectral} | {LABELS[name]: getattr(points, name) for name in direction}
    arrays |= {f"thickness of layer {i} (µm)": values for i, values in points.thickness.items()}
    arrays |= points.parameters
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
    polarization: Polarization = "s",
    *,
    order: Order | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A method of Spectrum as a line, or as a map if the points have two dimensions. `style` goes to Matplotlib.

    quantity: an efficiency, "psi_deg", "delta_deg", "circular_dichroism", or "reflection_" or "transmission_" with
    "phase", "group_delay" or "stokes".
    """
    axes = _axes(result)
    if not isinstance(quantity, str) or quantity not in _QUANTITIES:
        raise InputError(f"quantity is {quantity!r}; use one of {', '.join(_QUANTITIES)}")
    if quantity == "absorptance" and order is not None:
        raise InputError(f"quantity is {quantity!r}, which takes no order; leave out order={order!r}")
    light = [] if quantity in _UNPOLARIZED else [polarization]
    values = np.squeeze(getattr(result, quantity)(*light, **({} if order is None else {"order": order})))
    of_order = "" if order is None else f", order {order}"
    name, ax = ", ".join([_QUANTITIES[quantity], *map(str, light)]) + of_order, given_or_new(ax)
    if quantity.endswith("stokes"):
        if len(axes) > 1:
            raise InputError(f"the spectrum has shape {result.shape}; the Stokes parameters are drawn as lines")
        ax.legend(ax.plot(axes[0][1], values, **style), [f"$S_{i}$" for i in range(4)])
        ax.set(xlabel=axes[0][0], ylabel=name)
    elif len(axes) == 1:
        earlier = ax.get_ylabel()
        style.setdefault("label", name)
        ax.plot(axes[0][1], values, **style)
        # Curves of several orders on one axis are told apart by their labels.
        label = _QUANTITIES[quantity] + of_order
        ax.set(xlabel=axes[0][0], ylabel=label if earlier in ("", label) else _QUANTITIES[quantity])
    else:
        colours = "twilight" if quantity.endswith("phase") else "magma"
        ax.figure.colorbar(_map(ax, result, axes, values, {"cmap": colours} | style), ax=ax, label=name)
    space_ticks(ax)
    return ax


def mueller(result: Spectrum, *, transmitted: bool = False, order: Order = (0, 0), **style: Any) -> np.ndarray:
    """A new figure of the 16 entries, all but the first divided by the first. Returns its (4, 4) axes."""
    import matplotlib.pyplot as plt

    axes, way = _axes(result), "transmission" if transmitted else "reflection"
    matrix = np.squeeze(getattr(result, f"{way}_mueller")(order))
    figure, grid = plt.subplots(4, 4, sharex=True, sharey=len(axes) > 1, figsize=(11, 8), layout="constrained")
    for (i, j), ax in np.ndenumerate(grid):
        with np.errstate(invalid="ignore"):
            values = matrix[..., i, j] / (matrix[..., 0, 0] if i or j else 1.0)
        if len(axes) == 1:
            ax.plot(axes[0][1], values, **style)
            ax.set(xlabel=axes[0][0] if i == 3 else "")
        else:
            mesh = _map(ax, result, axes, values, {"cmap": "RdBu_r", "vmin": -1, "vmax": 1} | style)
            ax.label_outer()
        ax.set_title(f"$m_{{{i + 1}{j + 1}}}$" if i or j else "$M_{11}$")
        space_ticks(ax)
    if len(axes) > 1:
        figure.colorbar(mesh, ax=grid)
    figure.suptitle(f"Mueller matrix in {way}, order {order}")
    return grid


def _axes(result: Spectrum) -> list[tuple[str, np.ndarray]]:
    if not isinstance(result, Spectrum):
        raise InputError(f"result must be a Spectrum, not {reprlib.repr(result)}")
    dimensions = [d for d, size in enumerate(result.shape) if size > 1]
    if len(dimensions) not in (1, 2):
        raise InputError(f"the spectrum has shape {result.shape}; a plot needs one or two dimensions")
    return [_coordinate(result, d) for d in dimensions]


def _map(ax: "Axes", result: Spectrum, axes: list, values: np.ndarray, style: dict[str, Any]) -> Any:
    """A colour map with the spectral axis upward."""
    if axes[1][0] == LABELS[result.points.axis]:
        axes, values = axes[::-1], values.T
    (upward, y), (across, x) = axes
    ax.set(xlabel=across, ylabel=upward)
    style.setdefault("rasterized", True)
    return ax.pcolormesh(x, y, values, **style)


def error_map(model: AnyModel, *, samples: int = 400, ax: "Axes | None" = None) -> "Axes":
    """The error of R and T at this many fresh exact solves (dots), and that of the model's own checks (rings)."""
    from matplotlib.colors import LogNorm

    if not isinstance(model, AnyModel):
        raise InputError(f"model must be the result of fit_model, not {reprlib.repr(model)}")
    if model.parameters:
        raise InputError(f"{model} has parameters, which this map has no axes for; see Model.error")
    rng, domain = np.random.default_rng(1), domain_of(model)
    regions, own_checks = domain.regions(), []
    if isinstance(model, Model):
        regions, found = [patch.region for patch in contents(model).patches], contents(model).checks
        own_checks = [(found.k0, found.kx, found.ky, found.error, "k")]
    share = -(-checks.whole("samples", samples) // max(len(regions), 1))
    placed = [region.place(model.setup, region.random(rng, share)) for region in regions]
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
        [np.abs(getattr(exact, q)(p) - getattr(modelled, q)(p)) for q in EFFICIENCIES[:2] for p in "sp"], axis=0
    )

    ax, fixed_energy = given_or_new(ax), domain.ends[0] == domain.ends[1]
    varying = [
        name for name, values in zip(("kx", "ky"), k.T, strict=True) if values.size and np.ptp(values) > 1e-9
    ] or ["kx"]
    across = varying[0] if len(varying) == 1 or fixed_energy else "|k|"
    norm = LogNorm(model.tol * 1e-4, model.tol * 10)
    for at, kx, ky, size, ring in [(k0, k[:, 0], k[:, 1], error, "none"), *own_checks]:
        x, y = {"kx": kx, "ky": ky, "|k|": np.hypot(kx, ky)}[across], ky if fixed_energy else from_k0(domain.axis, at)
        dots = ax.scatter(x, y, c=np.maximum(size, 1e-17), norm=norm, edgecolors=ring, s=22 if ring == "none" else 50)
    ax.figure.colorbar(dots, ax=ax, label="error", extend="both").ax.axhline(model.tol, color="r")
    ax.set(xlabel=LABELS.get(across, "|k| (rad/µm)"), ylabel=LABELS["ky" if fixed_energy else domain.axis])
    return ax
