"""What is simulated: lattice, shapes, materials and stack. Everything here is immutable."""

from fastrwa.structure.conductivity import Conductivity, graphene
from fastrwa.structure.lattice import Lattice
from fastrwa.structure.materials import PEC, Material
from fastrwa.structure.shapes import Circle, Ellipse, Pixels, Polygon, Rectangle, Shape, Stripe
from fastrwa.structure.slicing import slice_profile, slice_surface
from fastrwa.structure.stack import Layer, Repeat, Sheet, Stack

__all__ = [
    "PEC",
    "Circle",
    "Conductivity",
    "Ellipse",
    "Lattice",
    "Layer",
    "Material",
    "Pixels",
    "Polygon",
    "Rectangle",
    "Repeat",
    "Shape",
    "Sheet",
    "Stack",
    "Stripe",
    "graphene",
    "slice_profile",
    "slice_surface",
]
