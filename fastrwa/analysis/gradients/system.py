"""A whole stack at a batch of points, and the derivatives for all its parameters from a field and its adjoint."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrwa.analysis.gradients import sensitivities
from fastrwa.analysis.gradients.crystals import CrystalSlopes
from fastrwa.analysis.gradients.patterns import Entries, Pattern, Trace, frequency_slope, material_entries
from fastrwa.analysis.gradients.sites import SitedStack, has_pattern, items_by_place
from fastrwa.errors import InputError
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.cladding import STANDARD_ENDING, Ending, IsotropicCladding
from fastrwa.fmm.equations import FourierMatrices
from fastrwa.fmm.stack import Discretization, Place, pattern_of
from fastrwa.results.setup import SIDES, Setup
from fastrwa.structure import Layer, Material, Sheet, Stack
from fastrwa.structure.units import VACUUM_IMPEDANCE

# About how many full matrices a point keeps for the trace of a pattern that disperses.
_IN_TRACE = 12


def path_of(place: Place) -> str:
    return "".join(f"layers[{index}]." for index in place)


def obstacle_to_adjoint(stack: Stack) -> str | None:
    """What keeps the adjoint method from a stack, in words; None if nothing does."""
    obstacles = {
        "an incoherent layer": "incoherent" in stack.features,
        "a patterned Sheet": any(sheet.is_patterned for sheet in stack.sheets),
    }
    return next((name for name, present in obstacles.items() if present), None)


def require_adjoint(stack: Stack) -> None:
    if obstacle := obstacle_to_adjoint(stack):
        raise InputError(
            f"the adjoint method cannot take a stack with {obstacle}; fastrwa.jacobian differentiates any spectrum "
            "for a few parameters, and track_poles follows poles along one"
        )


class Structure(Discretization):
    """What all points share. `notes` says which parameters are not differentiable, and why.

    k0: a frequency at which to tell materials apart.
    """

    def __init__(self, setup: Setup, k0: complex) -> None:
        super().__init__(setup)
        require_adjoint(setup.stack)
        self.patterns: dict[tuple, Pattern] = {}
        self.notes: dict[str, str] = {}
        for place, layer in items_by_place(setup.stack.layers):
            if isinstance(layer, Layer) and has_pattern(layer):
                if (key := pattern_of(layer)) not in self.patterns:
                    self.patterns[key] = Pattern(layer, self.operators(layer), np.array([k0]))
                self.notes.update({path_of(place) + name: note for name, note in self.patterns[key].notes.items()})


class Derivatives(NamedTuple):
    parameters: Entries
    k: np.ndarray  # (batch, 2), if asked for
    k0: np.ndarray  # (batch,) at a fixed k, if asked for


class System(SitedStack):
    """A stack whose patterns are traced."""

    def __init__(
        self, structure: Structure, basis: PlaneWaves, endings: Sequence[Ending] = (STANDARD_ENDING,) * 2
    ) -> None:
        self._patterns, self._traces = structure.patterns, dict[tuple, Trace]()
        super().__init__(structure, basis, endings)
        # A perfect conductor has no parameter, and a crystal has its own slopes.
        substrate, material = self.claddings[1], self.stack.substrate_material
        self.crystal = CrystalSlopes(substrate, material) if material.is_crystal else None
        self.open_sides = [side for side in (0, 1) if isinstance(self.claddings[side], IsotropicCladding)]

    def matrices(self, layer: Layer) -> FourierMatrices:
        if (key := pattern_of(layer)) not in self._traces:
            self._traces[key] = self._patterns[key].at(self.basis.k0)
        return self._traces[key].matrices

    @property
    def held_matrices(self) -> int:
        return super().held_matrices + _IN_TRACE * sum(pattern.is_dispersive for pattern in self._patterns.values())

    def derivatives(
        self, field: Solution, adjoint: Solution, *, summed: bool, by_k: bool, by_k0: bool = False
    ) -> Derivatives:
        """summed: only the sum over the batch matters. by_k0: the batch is at one frequency; it needs `by_k` too."""
        basis, k0, batch = self.basis, self.basis.k0, len(field.outgoing[0])
        entries: Entries = {}
        lateral, frequency = np.zeros((batch, 2, len(basis.vectors)), dtype=complex), np.zeros(batch, dtype=complex)
        for side in self.open_sides:
            name, material, cladding = SIDES[side], self.discretization.half_spaces[side], self.claddings[side]
            by = sensitivities.by_admittances(cladding, field, adjoint)
            eps, mu, length = by * sensitivities.admittance_slopes(cladding)
            entries[name], entries[f"{name}_imag"] = eps.sum(axis=1), 1j * eps.sum(axis=1)
            lateral += sensitivities.along_wavevector(basis, length) if by_k else 0
            frequency += _dispersion(material, k0[0], entries[name], mu.sum(axis=1)) if by_k0 else 0
        if self.crystal:
            effect = self.crystal.through_field(field, adjoint)
            entries.update(self.crystal.entries(effect))
            lateral += self.crystal.by_wavevector(effect) if by_k else 0
            frequency += self.crystal.by_dispersion(effect) if by_k0 else 0
        for place, item, part, entering in self.parts(field, adjoint):
            if isinstance(item, Sheet):
                sensitivity = sensitivities.of_sheet(basis, part, entering, by_k)
                own, dispersion = _of_sheet(item, VACUUM_IMPEDANCE * sensitivity.eps, k0[0] if by_k0 else None)
            elif has_pattern(item):
                pattern, trace = self._patterns[pattern_of(item)], self._traces[pattern_of(item)]
                sensitivity = sensitivities.of_slice(part, trace.matrices, entering, trace.wanted, by_k)
                own, by_values = pattern.derivatives(trace, sensitivity, summed)
                dispersion = pattern.by_frequency(by_values, k0[0]) if by_k0 else 0
            else:
                sensitivity = sensitivities.of_uniform_layer(part, entering, by_k)
                own = material_entries(item.material, sensitivity.eps[None], sensitivity.mu[None])
                dispersion = _dispersion(item.material, k0[0], sensitivity.eps, sensitivity.mu) if by_k0 else 0
            lateral += sensitivity.lateral
            frequency += dispersion + sensitivity.depth * item.thickness
            own = {"thickness": sensitivity.depth * k0, **own} if isinstance(item, Layer) else own
            entries.update({path_of(place) + name: value for name, value in own.items()})
        frequency -= (lateral * (basis.k[:, :, None] + basis.vectors.T)).sum(axis=(1, 2)) / k0**2
        return Derivatives(entries, lateral.sum(axis=2) / k0[:, None], frequency)


def _of_sheet(sheet: Sheet, by_conductivity: np.ndarray, k0: complex | None) -> tuple[Entries, Any]:
    """Its entries, and what its dispersion adds to the derivative with respect to k0, if that is given."""
    if sheet.is_perfect:
        return {}, 0
    own = by_conductivity if len(sheet.conductivity.entries) > 1 else np.trace(by_conductivity, axis1=1, axis2=2)
    slope = 0 if k0 is None else frequency_slope(sheet.conductivity.matrix, k0)
    return {"conductivity": own, "conductivity_imag": 1j * own}, (by_conductivity * slope).sum(axis=(1, 2))


def _dispersion(material: Material, k0: complex, by_eps: np.ndarray, by_mu: Any) -> Any:
    if not material.is_dispersive:
        return 0
    return by_eps * frequency_slope(material.eps_at, k0) + by_mu * frequency_slope(material.mu_at, k0)
