"""What is simulated: lattice, shapes, materials and stack. Everything here is immutable."""

from fastrwa.structure.lattice import Lattice
from fastrwa.structure.materials import Material
from fastrwa.structure.shapes import Rectangle, Shape, Stripe
from fastrwa.structure.stack import Layer, Repeat, Stack

__all__ = ["Lattice", "Layer", "Material", "Rectangle", "Repeat", "Shape", "Stack", "Stripe"]
