"""Light scattering by periodic layered structures."""

from fastrwa.exact.solver import Solver
from fastrwa.results.setup import load
from fastrwa.structure import Lattice, Layer, Material, Rectangle, Repeat, Stack, Stripe

__all__ = [
    "Lattice",
    "Layer",
    "Material",
    "Rectangle",
    "Repeat",
    "Solver",
    "Stack",
    "Stripe",
    "load",
]
