"""A field on a plane, with the outlines of the structure."""

import reprlib
from typing import TYPE_CHECKING, Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.fields.view import Fields
from fastrwa.plot.sections import Section, permittivity
from fastrwa.results.fields import FieldValues
from fastrwa.structure import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = ("intensity", "E", "H", *(vector + axis for vector in "EHS" for axis in "xyz"))
# How a part is taken, how it is labelled, and its colour map.
_PARTS: dict[str, tuple[Any, str, str]] = {
    "real": (np.real, "Re {}", "RdBu_r"),
    "imag": (np.imag, "Im {}", "RdBu_r"),
    "abs": (np.abs, "|{}|", "inferno"),
    "phase": (np.angle, "arg {} (rad)", "twilight"),
}
_OUTLINE_PIXELS = 700


def _picture(values: FieldValues, quantity: str, part: str | None) -> tuple[np.ndarray, str, str]:
    """The image, its label and its colour map."""
    if quantity == "intensity":
        return values.intensity, "$|E|^2$", "inferno"
    vector = values.poynting if quantity[0] == "S" else getattr(values, quantity[0])
    if len(quantity) == 1:
        return np.linalg.norm(vector, axis=0), f"$|{quantity}|$", "inferno"
    component = vector["xyz".index(quantity[1])]
    # A standing wave's H is a quarter period behind its E, so one of them has no real part.
    take, label, colours = _PARTS[part or ("imag" if (component**2).real.sum() < 0 else "real")]
    name = f"${quantity[0]}_{quantity[1]}$"
    return take(component), name if quantity[0] == "S" else label.format(name), colours


def fields(
    fields: Fields,
    quantity: str = "intensity",
    *,
    part: str | None = None,
    x: float | tuple[float, float] | None = None,
    y: float | tuple[float, float] | None = None,
    z: float | tuple[float, float] | None = None,
    pixels: int = 300,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A field on a plane. One of x, y and z places it (default y=0); the others may be ranges in µm.

    quantity: "intensity" (|E|²), "E" or "H" (moduli), "Ex" to "Hz", or "Sx" to "Sz" (Poynting vector).
    part: of "Ex" to "Hz": "real", "imag", "abs" or "phase"; by default the larger of the first two.
    style: passed to `imshow`.
    """
    if not isinstance(fields, Fields):
        raise InputError(f"fields must come from Solver.fields or Solver.mode_fields, not {reprlib.repr(fields)}")
    if not isinstance(quantity, str) or quantity not in _QUANTITIES:
        raise InputError(f"quantity is {quantity!r}; use one of {', '.join(_QUANTITIES)}")
    if part is not None and (part not in list(_PARTS) or quantity not in _QUANTITIES[3:9]):
        raise InputError(
            f"part is {part!r} for {quantity}; only Ex to Hz have one, which is any of {', '.join(_PARTS)}"
        )
    stack = fields.stack
    reach = min(0.5 * float(fields.wavelength.real), float(np.hypot(*stack.lattice.a1)))
    section = Section.parse(stack, x, y, z, max(0.2 * stack.thickness, reach))
    values = fields.at(**section.grid(checks.whole("pixels", pixels, 2)))
    image, label, colours = _picture(values, quantity, part)
    top = np.pi if part == "phase" else np.abs(image).max() or 1.0
    limits = {} if "norm" in style else {"vmin": 0.0 if colours == "inferno" else -top, "vmax": top}
    ax, artist = section.show(image, ax, **({"cmap": colours} | limits | style))
    ax.figure.colorbar(artist, ax=ax, label=label)
    eps = permittivity(stack, section.grid(_OUTLINE_PIXELS), values.k0)
    section.outline(eps, ax, "0.85" if colours == "inferno" else "0.15")
    return ax
