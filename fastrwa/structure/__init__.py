"""What is simulated: lattice, shapes, materials and stack. Everything here is immutable."""

from fastrwa.structure.lattice import Lattice
from fastrwa.structure.materials import Material
from fastrwa.structure.shapes import Circle, Ellipse, Pixels, Polygon, Rectangle, Shape, Stripe
from fastrwa.structure.slicing import slice_profile, slice_surface
from fastrwa.structure.stack import Layer, Repeat, Stack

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
    "Shape",
    "Stack",
    "Stripe",
    "slice_profile",
    "slice_surface",
]
