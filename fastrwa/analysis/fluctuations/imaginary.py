"""A stack's media at imaginary frequency, and in the limit of zero frequency."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fastrwa.analysis.fluctuations.tables import Continuations, continue_data
from fastrwa.analysis.media import materials_of
from fastrwa.errors import InputError
from fastrwa.structure import Layer, Material, Sheet, Stack
from fastrwa.structure.dispersion import Constant, Dispersion, Infinite, Oscillators
from fastrwa.structure.materials import as_material
from fastrwa.structure.sections import distinct, essential, is_patterned
from fastrwa.structure.stack import map_items

# A real permittivity below this is how a perfect mirror is commonly written. It is read as a plasma's at 1 eV.
_MIRROR = -1e6
# A response is real at imaginary frequency to within this, relatively, if it is causal.
_REAL = 1e-9
# The ξ/c in rad/µm that stands for zero. Drude's gold then differs from its limit by 1e-10 across 1 µm.
_ZERO = 1e-14
# A pattern's Fourier matrices hold no greater contrast: beyond it, the ripples of a truncated ridge fill its grooves.
_GREATEST_CONTRAST = 1e6
# The same pattern of a plasma is solved at no more than this ξ·separation/c.
_NEARLY_STATIC = 0.01


def parse_beyond_tables(stack: Stack, given: Any) -> dict[Dispersion, Dispersion]:
    remedy = "give {a tabulated Material of the stack: an isotropic model such as Material.drude(9.0, 0.035)}"
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"beyond_tables is {given!r}; {remedy}")
    for table, model in given.items():
        scalar = all(isinstance(m, Material) and m.is_isotropic for m in (table, model))
        if not scalar or table.permittivity[0] not in measured_leaves(stack) or _is_measured(model.permittivity[0]):
            raise InputError(f"beyond_tables has {table!r}: {model!r}; {remedy}")
    return {table.permittivity[0]: model.permittivity[0] for table, model in given.items()}


def _is_measured(leaf: Dispersion) -> bool:
    return not leaf.is_analytic or leaf.limits is not None


def measured_leaves(stack: Stack) -> list[Dispersion]:
    """The dispersions that are known only at real frequencies, or only over a range of them."""
    return [leaf for leaf in stack.dispersions if _is_measured(leaf)]


def name_of(leaf: Dispersion, stack: Stack) -> str:
    return next((m.name for m in stack.materials if leaf in m.dispersions and m.name), "a table")


def continuations(stack: Stack, beyond: Mapping[Dispersion, Dispersion]) -> dict[Dispersion, Continuations]:
    return {leaf: continue_data(leaf, name_of(leaf, stack), beyond.get(leaf)) for leaf in measured_leaves(stack)}


def on_imaginary_axis(stack: Stack, continued: Mapping[Dispersion, Dispersion], xi: np.ndarray) -> Stack:
    """The stack with its tables `continued`, after a check of its media at some ξ/c."""
    mirrors: dict[Dispersion, Dispersion] = {
        leaf: Oscillators(1.0, ((-leaf.value.real, 0.0, 0.0),))
        for leaf in stack.dispersions
        if isinstance(leaf, Constant) and not leaf.value.imag and leaf.value.real <= _MIRROR
    }
    stack = _with_materials(stack) if mirrors else stack
    stack = stack.replacing({**mirrors, **continued}) if mirrors or continued else stack
    for material in stack.materials:
        if not material.is_perfect_conductor:
            _require_causal(material, np.concatenate([material.eps_matrix(1j * xi), material.mu_matrix(1j * xi)]), 1)
    for sheet in stack.sheets:
        if not sheet.is_perfect:
            _require_causal(sheet.conductivity, sheet.conductivity.matrix(1j * xi), 0)
    return stack


def _with_materials(stack: Stack) -> Stack:
    """The stack with a Material in place of each bare number, so that its dispersion can be replaced."""

    def rebuilt(item: Layer | Sheet) -> Layer | Sheet:
        if isinstance(item, Sheet):
            return item
        shapes = [
            s if isinstance(s.eps, np.ndarray | None) else replace(s, eps=as_material(s.eps))  # type: ignore[type-var]
            for s in item.shapes
        ]
        return replace(item, eps=item.material, shapes=shapes)

    return Stack(stack.lattice, map_items(stack.layers, rebuilt), stack.cover_material, stack.substrate_material)


def _require_causal(medium: object, tensors: np.ndarray, strictly: int) -> None:
    """A causal, passive response is real and positive at imaginary frequency."""
    size = np.abs(tensors).max(axis=(1, 2))
    if np.isfinite(size).all() and (np.abs(tensors.imag).max(axis=(1, 2)) <= _REAL * size).all():
        least = np.linalg.eigvalsh(tensors.real + tensors.real.mT)[:, 0]
        if ((least > 0) if strictly else (least >= -_REAL * size)).all():
            return
    raise InputError(
        f"{medium!r} is not real and positive at imaginary frequency, where the Casimir force is computed. A complex "
        "or negative constant holds at one frequency only; give a model of all frequencies, such as Material.drude "
        "or Material.lorentz, or a real positive constant"
    )


def at_zero_frequency(stack: Stack, widest: float) -> tuple[Stack, float]:
    """A stack and a ξ/c at which its reflections are those of zero frequency. widest: the greatest separation.

    Each model takes its own limit: Drude's screens electric fields alone, and a plasma magnetic ones too.
    """
    patterns = [item for item in distinct(essential(stack.layers)) if is_patterned(item)]
    leaves = {leaf for material in materials_of(patterns) for leaf in material.dispersions}
    xi, capped = _ZERO, dict[Dispersion, Dispersion]()
    for leaf in leaves - {Infinite()}:
        lower, higher = np.abs(leaf.at(1j * _ZERO * np.array([1.0, 10.0])))
        if lower > _GREATEST_CONTRAST and lower > 10**1.5 * higher:  # it grows as 1/ξ², not as 1/ξ
            xi = max(xi, min(_ZERO * np.sqrt(lower / _GREATEST_CONTRAST), _NEARLY_STATIC / widest))
        elif lower > _GREATEST_CONTRAST:
            capped[leaf] = Constant(_GREATEST_CONTRAST)
    return stack.replacing(capped) if capped else stack, xi
