"""Light scattering by periodic layered structures."""

from fastrwa.analysis.emission.purcell import purcell_factor
from fastrwa.analysis.emission.result import Emission
from fastrwa.analysis.fluctuations.casimir import casimir
from fastrwa.analysis.fluctuations.heat import heat_spectrum, heat_transfer, heat_transmission
from fastrwa.analysis.gradients.jacobians import jacobian
from fastrwa.analysis.gradients.poles import pole_gradient
from fastrwa.analysis.gradients.result import Gradient, PoleGradient
from fastrwa.analysis.gradients.spectra import gradient, vjp
from fastrwa.analysis.integrals.integrate import integrate
from fastrwa.exact.convergence import Convergence, check_convergence, converge
from fastrwa.exact.fields.view import Fields
from fastrwa.exact.profile import Profile
from fastrwa.exact.solver import Solver
from fastrwa.resonant.continuation.bands import band_structure
from fastrwa.resonant.continuation.bound_states import BoundState, find_bound_states
from fastrwa.resonant.continuation.tracks import track_poles
from fastrwa.resonant.expansion import Expansion, pole_expansion
from fastrwa.resonant.model.composite.model import CompositeModel
from fastrwa.resonant.model.model import Model, fit_model
from fastrwa.resonant.paths import brillouin_path
from fastrwa.resonant.poles.in_k import find_k_poles
from fastrwa.resonant.poles.search import find_poles
from fastrwa.results.bands import Bands
from fastrwa.results.fields import FieldValues
from fastrwa.results.files import load
from fastrwa.results.fluctuations import Casimir, HeatSpectrum, HeatTransfer
from fastrwa.results.incoherent import IncoherentSpectrum
from fastrwa.results.integral import Integral
from fastrwa.results.jacobian import Jacobian
from fastrwa.results.k_poles import KPoles
from fastrwa.results.layer_modes import LayerModes
from fastrwa.results.poles import Poles, Tracks
from fastrwa.results.resonances import Resonances
from fastrwa.results.smatrix import SMatrix
from fastrwa.results.spectrum import Spectrum
from fastrwa.results.sweep import Sweep
from fastrwa.structure import (
    PEC,
    Circle,
    Conductivity,
    Ellipse,
    Lattice,
    Layer,
    Material,
    Pixels,
    Polygon,
    Rectangle,
    Repeat,
    Sheet,
    Stack,
    Stripe,
    graphene,
    slice_profile,
    slice_surface,
)

__all__ = [
    "PEC",
    "Bands",
    "BoundState",
    "Casimir",
    "Circle",
    "CompositeModel",
    "Conductivity",
    "Convergence",
    "Ellipse",
    "Emission",
    "Expansion",
    "FieldValues",
    "Fields",
    "Gradient",
    "HeatSpectrum",
    "HeatTransfer",
    "IncoherentSpectrum",
    "Integral",
    "Jacobian",
    "KPoles",
    "Lattice",
    "Layer",
    "LayerModes",
    "Material",
    "Model",
    "Pixels",
    "PoleGradient",
    "Poles",
    "Polygon",
    "Profile",
    "Rectangle",
    "Repeat",
    "Resonances",
    "SMatrix",
    "Sheet",
    "Solver",
    "Spectrum",
    "Stack",
    "Stripe",
    "Sweep",
    "Tracks",
    "band_structure",
    "brillouin_path",
    "casimir",
    "check_convergence",
    "converge",
    "find_bound_states",
    "find_k_poles",
    "find_poles",
    "fit_model",
    "gradient",
    "graphene",
    "heat_spectrum",
    "heat_transfer",
    "heat_transmission",
    "integrate",
    "jacobian",
    "load",
    "pole_expansion",
    "pole_gradient",
    "purcell_factor",
    "slice_profile",
    "slice_surface",
    "track_poles",
    "vjp",
]


def __getattr__(name: str) -> object:
    """The modules that are slow to import, or need an extra, are loaded on first use."""
    if name in ("embed", "jax", "jobs", "plot", "torch"):
        import importlib

        return importlib.import_module(f"fastrwa.{name}")
    raise AttributeError(f"module 'fastrwa' has no attribute {name!r}")
