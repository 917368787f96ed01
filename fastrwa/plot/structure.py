"""A cut through a stack."""

import itertools
import reprlib
from typing import TYPE_CHECKING

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.plot.sections import Section, paint, permittivity
from fastrwa.structure import Layer, Material, Stack, checks
from fastrwa.structure.units import spectral_argument, to_k0

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 600
_COLOURS = "#f4f4f4 #a6cee3 #1f78b4 #fdbf6f #33a02c #fb9a99 #6a3d9a #b2df8a #e31a1c #b15928".split()


def _label(material: Material, number: int) -> str:
    if material.name:
        return material.name
    if material.is_dispersive or not material.is_isotropic:
        return f"material {number} ({'dispersive' if material.is_dispersive else 'tensor'})"
    eps, mu = (checks.number("eps", value(np.array(1.0))) for value in (material.eps_at, material.mu_at))
    return f"ε = {eps:.4g}" + (f", µ = {mu:.4g}" if material.is_magnetic else "")


def _material_numbers(stack: Stack, grid: dict[str, np.ndarray]) -> np.ndarray:
    """(rows, columns): each pixel's place in `stack.materials`, or -1 for a mixture."""
    numbers = {material: i for i, material in enumerate(stack.materials)}

    def values_of(layer: Layer, pieces: Pieces) -> np.ndarray:
        whole = [numbers[material] for material in (layer.material, *(shape.material for shape in pieces.shapes))]
        pixels = np.full(pieces.image.shape, -1)
        if pieces.pixels and pieces.pixels.fill is not None:
            pixels[pieces.image == 0], pixels[pieces.image == 1] = whole[0], numbers[pieces.pixels.material]
        elif pieces.pixels:
            for material in pieces.pixels.materials:
                pixels[pieces.image == material.eps_at(np.array(1.0))] = numbers[material]
        return np.concatenate([whole, pixels.ravel()])

    return paint(stack, grid, values_of, numbers[stack.substrate_material])


def _first_face(stack: Stack) -> tuple[float, float]:
    """The depths of the first coherent items, which an incoherent layer beside them would dwarf."""
    top = bottom = 0.0
    for is_slide, group in itertools.groupby(stack.layers, lambda item: isinstance(item, Layer) and not item.coherent):
        top, bottom = bottom, bottom + sum(item.thickness for item in group)
        if not is_slide:
            return top, bottom
    return 0.0, bottom


def structure(
    stack: Stack,
    *,
    x: float | tuple[float, float] | None = None,
    y: float | tuple[float, float] | None = None,
    z: float | tuple[float, float] | None = None,
    energy: float | None = None,
    wavelength: float | None = None,
    frequency: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The materials on a plane. One of x, y and z places it (default y=0); the others may be ranges in µm.

    With a spectral argument, or where there are too many materials for a legend, the colour is Re ε. Beside an
    incoherent layer, z covers by default only the first coherent layers.
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    if not isinstance(stack, Stack):
        raise InputError(f"stack must be a Stack, not {reprlib.repr(stack)}; a solver has its .stack")
    top, bottom = _first_face(stack)
    margin = max(0.2 * (bottom - top), 0.25 * float(np.hypot(*stack.lattice.a1)))
    section = Section.parse(stack, x, y, (top - margin, bottom + margin) if z is None else z, margin)
    grid, k0 = section.grid(_PIXELS), 1.0
    if any(value is not None for value in (energy, wavelength, frequency)):
        axis, value = spectral_argument(energy, wavelength, frequency)
        k0 = float(to_k0(axis, checks.positive(axis, value)))
    else:
        shown, image = np.unique(_material_numbers(stack, grid), return_inverse=True)
        if shown[0] >= 0 and len(shown) <= len(_COLOURS):
            # A material keeps its colour from plane to plane, if there are colours enough.
            colours = [_COLOURS[i] for i in (shown if shown[-1] < len(_COLOURS) else range(len(shown)))]
            style = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(shown) - 0.5}
            ax = section.show(image.reshape(_PIXELS, _PIXELS), ax, interpolation_stage="rgba", **style)[0]
            labels = [_label(stack.materials[i], i) for i in shown]
            keys = [Patch(facecolor=c, edgecolor="0.4", label=text) for c, text in zip(colours, labels, strict=True)]
            ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False)
            section.mark_sheets(stack, ax)
            return ax
        if stack.is_dispersive:
            raise InputError("this plane is drawn by its ε, which disperses; give energy=, wavelength= or frequency=")
    ax, artist = section.show(permittivity(stack, grid, k0).real, ax, cmap="cividis_r")
    ax.figure.colorbar(artist, ax=ax, label="Re ε")
    section.mark_sheets(stack, ax)
    return ax
