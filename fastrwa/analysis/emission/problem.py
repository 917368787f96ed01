"""One dipole in one stack, arranged for the integral over the zone."""

from dataclasses import replace

import numpy as np

from fastrwa.analysis.emission.core import Core
from fastrwa.analysis.emission.dipole import Dipoles, Host
from fastrwa.analysis.emission.sections import Items, sections_of
from fastrwa.analysis.emission.surroundings import Side, Surroundings
from fastrwa.analysis.emission.symmetry import point_group
from fastrwa.analysis.media import (
    are_lossless,
    densest_index,
    is_dielectric,
    is_flat,
    is_lossless,
    is_transparent,
    materials_of,
    require_outgoing_claddings,
    require_passive,
    simplest_solver,
)
from fastrwa.analysis.quadrature import zone
from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver
from fastrwa.fmm.harmonics import order_grid
from fastrwa.structure import Lattice, Layer, Material, Repeat, Sheet, Stack
from fastrwa.structure.sections import Cut, cut_at, distinct, essential, is_patterned, thickness, until
from fastrwa.structure.shapes import rotation
from fastrwa.structure.stack import flatten

# The near field is followed until exp(-2·|k|·distance) is this many e-foldings down: below 1e-9 of its power.
_DECAY = 28.0
# Past the densest medium's light line by this factor, a lossless dielectric stack has no mode.
_BEYOND_MODES = 1.05
# A smooth source has no weight beyond this multiple of its cutoff.
_BEYOND_CUTOFF = 1.1
# Guides are far apart if the slowest wave in one of them would fall by this exponent on its way to the other.
_FAR_APART = 5.5
_SURVEY = np.linspace(0, 1, 13)


class TooFewHarmonics(InputError):
    """The truncation leaves out orders into which the dipole radiates."""


class Problem:
    """k0: (F,), rising. moments: unit vectors whose powers are averaged."""

    def __init__(self, solver: Solver, k0: np.ndarray, position: np.ndarray, moments: np.ndarray) -> None:
        _check_stack(solver.stack, k0)
        solver = simplest_solver(solver).in_cartesian(None)
        self.k0, self.threads, stack = k0, solver.threads, solver.stack
        if stack.substrate_material.is_perfect_conductor and position[2] >= stack.thickness:
            raise InputError(f"position {tuple(position.tolist())} lies in the perfect conductor; put it above that")
        cut = cut_at(stack, position[2])
        self._host = host = Host(cut.host, stack.lattice, position[:2])
        _check_host(host, k0, position)
        claddings = [stack.cover_material, stack.substrate_material]
        materials = list(dict.fromkeys([*claddings, *materials_of(essential(stack.layers))]))
        self.tables = [leaf for leaf in stack.dispersions if not leaf.is_analytic]
        self.lossless = np.all([are_lossless(essential(stack.layers), k0), *(is_lossless(m, k0) for m in claddings)], 0)
        self.transparent = np.array([is_transparent(m, k0) for m in claddings])
        self.cladding_index = np.array([densest_index([m], k0) for m in claddings])
        # (2, sides, F): ε and μ where the cladding is transparent, and zero elsewhere.
        self.cladding_media = solver.setup.claddings(k0).real * self.transparent
        self.light_line = k0 * densest_index(materials, k0)
        self.has_twin_guides = _has_twin_guides(stack, k0[-1:])
        self.depth = stack.thickness + cut.host.thickness

        clearance = _clearance(cut, claddings, {m for m in materials if not is_transparent(m, k0).all()}, position)
        self.reach = _BEYOND_MODES * self.light_line.max()
        if 0 < clearance < np.inf:
            self.reach += (_DECAY + 3 * np.log1p(1 / (k0[0] * clearance))) / (2 * clearance)
        self.is_unpatterned = is_flat(stack)
        if self.is_unpatterned:  # one harmonic, in a zone that holds all of the integrand
            solver = solver.with_stack(replace(stack, lattice=Lattice.square(np.pi / self.reach)))
        self.lattice, self.vectors = solver.stack.lattice, solver.setup.vectors
        cutoff = np.inf if self.is_unpatterned else self._covered_radius(solver)
        if not clearance:
            self.reach = max(self.reach, _BEYOND_CUTOFF * cutoff)

        sections, reference = sections_of(cut), float(np.sqrt((self.light_line / k0).max()))
        sides = [
            Side(sections.inner[i], sections.outer[i], cladding, 2 * i - 1, host if sections.side == i else None)
            for i, cladding in enumerate(claddings)
        ]
        self.around = Surroundings(sides, solver.discretization, reference)
        self.core = Core(solver, sections, cut.host, self.around)
        # No harmonic beyond these wavenumbers propagates outside the core, and few are guided within it.
        outside = (materials_of([*sections.inner[i], *sections.outer[i]]) for i in range(2))
        self.open_below = k0 * [densest_index([m, *more], k0) for m, more in zip(claddings, outside, strict=True)]
        densest = k0 * densest_index([m for pattern in self.core.patterns for m in pattern.materials], k0)
        phase = densest * sum(map(thickness, sections.core))
        # The fundamental mode of a slab of the densest material, whose field reaches a radian beyond each face.
        self.guided_below = densest * np.sqrt(np.maximum(1 - (np.pi / (phase + 2)) ** 2, 0))

        self._moments, self._position, self._cutoff = moments, position[:2], np.inf if clearance else cutoff
        self._fans_and_images(solver)

    def _fans_and_images(self, solver: Solver) -> None:
        self.is_round = self.core.is_empty
        if self.is_round:  # three turns average any dipole's pattern over the azimuth, so one ray serves
            operations = [(rotation(angle), np.zeros(2)) for angle in (0, 120, 240)]
            self.fans = [zone.circle(self.reach, len(operations))]
        else:
            probes = self.k0[np.unique(np.linspace(0, len(self.k0) - 1, 3).astype(int))]
            tensors = [
                tensor
                for pattern in self.core.patterns
                for of in (pattern.eps, pattern.mu)[: 1 + pattern.is_magnetic]
                for tensor in of(probes if pattern.is_dispersive else probes[:1])
            ]
            operations = point_group(tensors, self.lattice, solver.discretization.harmonics)
            self.fans = zone.irreducible(zone.whole_zone(self.lattice, self.reach), [turn for turn, _ in operations])
        bulk = self._host.bulk_power(self.k0, self._moments)
        self.bulk = bulk.mean(axis=1)
        positions = np.tile(self._position, (len(self._moments), 1))
        self.dipole = Dipoles(positions, self._moments / np.sqrt(len(self._moments)), self._cutoff)
        self.images = self.dipole.images(operations, self.lattice.reciprocal * (not self.is_unpatterned))

    def _covered_radius(self, solver: Solver) -> float:
        """The least |k + G| in the zone of any harmonic that is left out."""
        kept, (m, n) = set(map(tuple, solver.discretization.harmonics.orders)), solver.discretization.harmonics.reach
        around = order_grid(m + 2, 0 if self.lattice.is_line else n + 2).reshape(-1, 2)
        omitted = np.array([order for order in around if tuple(order) not in kept]) @ self.lattice.reciprocal
        radius = float(min(self.least_lateral(fan, omitted).min() for fan in zone.whole_zone(self.lattice, 0.0)))
        cone = (self.k0 * self.cladding_index * self.transparent).max()
        if radius < cone:
            raise TooFewHarmonics(
                f"the solver's {solver.harmonics} harmonics cover lateral wavevectors up to {radius:.4g} rad/µm, but "
                f"the dipole radiates into the claddings up to {cone:.4g}; keep more harmonics"
            )
        return radius

    @staticmethod
    def least_lateral(
        fan: zone.Fan, vectors: np.ndarray, u: tuple[float, float] = (0, 1), v: tuple[float, float] = (0, 1)
    ) -> np.ndarray:
        """The least |k + G| of each vector on a grid over part of a fan."""
        k = fan.place(*np.meshgrid(np.interp(_SURVEY, (0, 1), u), np.interp(_SURVEY, (0, 1), v)))
        return np.linalg.norm(k.reshape(-1, 1, 2) + vectors, axis=2).min(axis=0)


def _has_twin_guides(stack: Stack, k0: np.ndarray) -> bool:
    """Whether two equal layers lie so far apart that the modes which they guide may hardly feel each other."""
    layers = [
        item for item in flatten(_twice_at_most(essential(stack.layers)), repeated=True) if isinstance(item, Layer)
    ]
    squares = np.array([densest_index(layer.materials, k0)[0] ** 2 for layer in layers])
    depths, latest = k0 * [layer.thickness for layer in layers], dict[tuple, int]()
    for i, layer in enumerate(layers):
        between = slice(latest.get(key := (layer.thickness, layer.materials), i) + 1, i)
        if np.sqrt(np.maximum(squares[i] - squares[between], 0)) @ depths[between] > _FAR_APART:
            return True
        latest[key] = i
    return False


def _twice_at_most(items: Items) -> Items:
    return [Repeat(_twice_at_most(i.layers), min(i.count, 2)) if isinstance(i, Repeat) else i for i in items]


def _check_stack(stack: Stack, k0: np.ndarray) -> None:
    call = "purcell_factor"
    stack.refuse(call, "incoherent", "tensors")
    if stack.substrate_material.is_crystal:
        stack.refuse(call, "substrate")
    if any(
        sheet.is_patterned or not (sheet.is_perfect or len(sheet.conductivity.entries) == 1) for sheet in stack.sheets
    ):
        raise InputError(f"{call} cannot take a patterned or anisotropic Sheet; use a thin Layer in its place")
    require_passive(stack, "emission")
    require_outgoing_claddings(stack, k0)


def _check_host(host: Host, k0: np.ndarray, position: np.ndarray) -> None:
    eps, mu = host.at(k0)
    if not (clear := is_dielectric(eps, mu[:, None, None] * np.eye(3))).all():
        i = int(clear.argmin())
        raise InputError(
            f"position {tuple(position.tolist())} lies in a medium with eps = {eps[i, 0, 0]:.6g} and mu = {mu[i]:.6g} "
            f"at {2 * np.pi / k0[i]:.6g} µm, where a point dipole has no finite rate to compare with; put it in a "
            "lossless dielectric (z < 0 is the cover)"
        )


def _clearance(cut: Cut, claddings: list[Material], opaque: set[Material], position: np.ndarray) -> float:
    """The vertical distance to the nearest sheet, or layer that holds an absorber or a metal."""

    def is_opaque(item: Layer | Sheet) -> bool:
        return isinstance(item, Sheet) or not opaque.isdisjoint(item.materials)

    distances = [np.inf]
    for items, cladding in zip(cut.sides, claddings, strict=True):
        clear, rest = until(items, is_opaque)
        if rest or cladding in opaque:
            distances.append(thickness(clear))
            if not distances[-1] and not (rest and is_patterned(distinct(rest)[0])):
                raise InputError(
                    f"position {tuple(position.tolist())} touches an absorber or a metal, where the rate of a point "
                    "dipole grows without bound; move it off the interface"
                )
    return min(distances)
