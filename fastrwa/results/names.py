"""Every name that a saved file holds. This table is the file format: a name in it never changes.

To save a new class, mark it `@stored` and add a row. To rename a class or a field, keep its name in the file and give
the new one beside it, as in `Saved("count=number", class_name="PoleSet")`.
"""

import dataclasses
from typing import Any, NamedTuple

FORMAT_VERSION = 2


class Saved(NamedTuple):
    """fields: their names in the file. `name` is the attribute `name` or `_name`, and `name=other` is `other`."""

    fields: str
    class_name: str | None = None  # if it differs from the name in the file


RESULTS = {
    # Spectra and fields
    "Spectrum": Saved("setup points reflected_orders transmitted_orders amplitudes source"),
    "IncoherentSpectrum": Saved("setup points reflected_orders transmitted_orders source correlations"),
    "LayerModes": Saved("setup points layer effective_index y_share is_propagating"),
    "SMatrix": Saved("setup points channels matrix kz"),
    "FieldValues": Saved("setup k0 kx ky x y z E H"),
    "Points": Saved("axis spectral kx ky side theta_deg phi_deg thickness parameters"),
    "Channels": Saved("setup sides harmonics"),
    # Poles
    "Poles": Saved("setup k0 kz=all_kz kx ky window channels output input count complete solves ranks spurious"),
    "Tracks": Saved("setup k0 kz=all_kz kx ky solves parameter axis channels output"),
    "Bands": Saved("setup k0 kx ky window channels output complete solves"),
    "Expansion": Saved("setup kx ky channels error solves k0_range thresholds weights poles residues background"),
    "KPoles": Saved("setup axis spectral k kx ky kz=all_kz count complete solves"),
    "Window": Saved("axis low high max_decay sheets"),
    # Models
    "Model": Saved("setup tol solves domain surroundings patches checks unfitted"),
    "CompositeModel": Saved("setup tol solves error domain patches unfitted"),
    "FacePatch": Saved("whole residuals tiles"),
    "FaceSeries": Saved("region side harmonic inputs reference degrees coefficients error"),
    "Domain": Saved("axis ends kx ky theta_deg phi_deg path side parameters"),
    "Surroundings": Saved("angles_in edges curves box degrees changes"),
    "Patch": Saved("region ports residuals tiles verified whole"),
    "PortSet": Saved("side harmonic inputs reference is_lossy may_be_lit flips images phases"),
    "Tiles": Saved("boxes roles terms degrees coefficients"),
    "Region": Saved("low high axis angles_in imaginary"),
    "Checks": Saved("k0 kx ky error q_factor"),
    # Analysis
    "Gradient": Saved("setup value names derivatives reasons"),
    "PoleGradient": Saved("setup value names derivatives reasons"),
    "Integral": Saved("setup value error average average_error total_weight tol solves evaluations"),
    "Emission": Saved(
        "setup axis spectral position moments value up down guided absorbed error tol harmonics_error solves"
    ),
    "HeatTransfer": Saved(
        "setup gap temperature lower_temperature separation shift_x shift_y coefficient error spectrum tol "
        "harmonics_error solves"
    ),
    "HeatSpectrum": Saved(
        "setup gap temperature lower_temperature separation shift_x shift_y axis spectral transmission coefficient "
        "error tol harmonics_error solves"
    ),
    "Casimir": Saved(
        "setup gap temperature separation shift_x shift_y energy pressure lateral_force energy_error pressure_error "
        "lateral_force_error tol harmonics_error solves"
    ),
}

# The parts of a stack, in the JSON of the attribute `structure`. `stacks.py` lists their classes.
STRUCTURE = {
    "Stack": Saved("lattice layers cover substrate"),
    "Lattice": Saved("a1 a2"),
    "Layer": Saved("thickness eps shapes coherent"),
    "FirstSlice": Saved("thickness eps shapes coherent slices fingerprint walls surface"),
    "Sheet": Saved("conductivity shapes holes"),
    "Repeat": Saved("layers count"),
    # Shapes
    "Stripe": Saved("width eps center"),
    "Rectangle": Saved("eps center size angle_deg"),
    "Circle": Saved("eps center radius"),
    "Ellipse": Saved("eps center radii angle_deg"),
    "Polygon": Saved("eps center vertices angle_deg holes"),
    "Pixels": Saved("eps fill center"),
    # Materials, and their functions of frequency
    "Material": Saved("permittivity permeability name"),
    "Conductivity": Saved("entries name"),
    "Constant": Saved("value"),
    "Oscillators": Saved("background terms"),
    "Formula": Saved("number coefficients wavelength_range"),
    "Samples": Saved("wavelength values"),
    "Table": Saved("n k"),
    "Fit": Saved("oscillators wavelength_range error bounded"),
    "Continued": Saved("oscillators wavelength_range error bounded table"),
    "Sum": Saved("weights terms"),
    "Infinite": Saved(""),
    "Function": Saved("name of returns analytic wavelength_range"),
    "Graphene": Saved("fermi_energy damping thermal_energy interband"),
    "Film": Saved("eps thickness"),
}

# Kinds that only earlier formats hold. Each is read as a dictionary, for its owner's `_from_format_1`.
RETIRED: frozenset[str] = frozenset()

# The fields of `Setup` that the attribute `settings` holds, as JSON.
SETTINGS = ("orders", "harmonics", "factorization", "auto_version", "matched")

# What a file's root holds beside the fields of its result.
HEADER = ("format", "format_version", "kind", "length_unit", "structure", "structure_crc32", "settings", "basis")

# The classes that are marked `@stored`, by their names in the code. Loading builds no others.
CLASSES: dict[str, Any] = {}


def attributes(kind: type, saved: Saved) -> dict[str, str]:
    """{name in the file: attribute}. It covers each field of the class that has no `metadata={"saved": False}`."""
    fields = {field.name for field in dataclasses.fields(kind) if field.metadata.get("saved", True)}
    found = {}
    for entry in saved.fields.split():
        name, _, attribute = entry.partition("=")
        found[name] = attribute or (name if name in fields else f"_{name}")
    if odd := fields.symmetric_difference(found.values()):
        raise TypeError(f"{kind.__name__} and its row in {__name__} differ in {', '.join(sorted(odd))}")
    return found


def class_of(name: str) -> Any:
    """The class of a kind of result."""
    return CLASSES[RESULTS[name].class_name or name]


def name_of(value: Any) -> str:
    """The kind that a value is saved as: that of its class, or of the nearest base class that is marked `@stored`."""
    kind = next((base for base in type(value).__mro__ if CLASSES.get(base.__name__) is base), type(value))
    for name, saved in RESULTS.items():
        if CLASSES.get(saved.class_name or name) is kind:
            return name
    raise TypeError(f"a {kind.__name__} cannot be saved: it needs @stored, and a row in {__name__}")
