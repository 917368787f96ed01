"""Light scattering by periodic layered structures."""

from fastrwa.exact.convergence import check_convergence
from fastrwa.exact.solver import Solver
from fastrwa.resonant.model import fit_model
from fastrwa.resonant.paths import brillouin_path
from fastrwa.resonant.search import find_poles
from fastrwa.results.setup import load
from fastrwa.structure import (
    Circle,
    Ellipse,
    Lattice,
    Layer,
    Material,
    Pixels,
    Polygon,
    Rectangle,
    Repeat,
    Stack,
    Stripe,
    slice_profile,
    slice_surface,
)

__all__ = [
    "Circle",
    "Ellipse",
    "Lattice",
    "Layer",
    "Material",
    "Pixels",
    "Polygon",
    "Rectangle",
    "Repeat",
    "Solver",
    "Stack",
    "Stripe",
    "brillouin_path",
    "check_convergence",
    "find_poles",
    "fit_model",
    "load",
    "slice_profile",
    "slice_surface",
]
