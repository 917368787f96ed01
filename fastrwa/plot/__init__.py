"""Plots of structures and results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from fastrwa.plot.fields import fields
from fastrwa.plot.structure import structure

__all__ = ["fields", "structure"]
