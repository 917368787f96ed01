"""Plots of structures and results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from fastrwa.plot.emission import emission, far_field
from fastrwa.plot.fields import fields
from fastrwa.plot.resonances import bands, overlay, poles, q_factor
from fastrwa.plot.spectra import error_map, mueller, spectrum
from fastrwa.plot.structure import structure

__all__ = [
    "bands",
    "emission",
    "error_map",
    "far_field",
    "fields",
    "mueller",
    "overlay",
    "poles",
    "q_factor",
    "spectrum",
    "structure",
]
