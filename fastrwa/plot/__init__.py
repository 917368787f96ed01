"""Plots of structures and results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from fastrwa.plot.band_diagrams import bands, overlay, q_factor
from fastrwa.plot.emission import emission, far_field
from fastrwa.plot.fields import fields
from fastrwa.plot.fluctuations import casimir, heat_transfer
from fastrwa.plot.resonances import polarization_map, poles
from fastrwa.plot.spectra import error_map, mueller, spectrum
from fastrwa.plot.structure import structure

__all__ = [
    "bands",
    "casimir",
    "emission",
    "error_map",
    "far_field",
    "fields",
    "heat_transfer",
    "mueller",
    "overlay",
    "polarization_map",
    "poles",
    "q_factor",
    "spectrum",
    "structure",
]
