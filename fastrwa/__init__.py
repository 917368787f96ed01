"""Light scattering by periodic layered structures."""

from fastrwa.structure import Lattice, Layer, Material, Rectangle, Repeat, Stack, Stripe

__all__ = [
    "Lattice",
    "Layer",
    "Material",
    "Rectangle",
    "Repeat",
    "Stack",
    "Stripe",
]
