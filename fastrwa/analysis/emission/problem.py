"""One dipole in one stack, arranged for the integral over the zone."""

import numpy as np

from fastrwa.analysis.emission import zone
from fastrwa.analysis.emission.core import Core
from fastrwa.analysis.emission.dipole import Dipoles, Host, as_matrices, character
from fastrwa.analysis.emission.sections import Cut, Items, cut_at, distinct_layers, sections_of, thickness, until
from fastrwa.analysis.emission.surroundings import Side, Surroundings
from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver
from fastrwa.fmm.harmonics import order_grid
from fastrwa.results.setup import SIDES
from fastrwa.structure import Lattice, Layer, Material, Repeat, Stack, Stripe
from fastrwa.structure.shapes import rotation

# The near field is followed until exp(-2·|k|·distance) is this many e-foldings down: below 1e-9 of its power.
_DECAY = 28.0
# Past the densest medium's light line by this factor, a lossless dielectric stack has no mode.
_BEYOND_MODES = 1.05
# A smooth source has no weight beyond this multiple of its cutoff.
_BEYOND_CUTOFF = 1.1
_SURVEY = np.linspace(0, 1, 13)


def densest_index(materials: list[Material], k0: np.ndarray) -> np.ndarray:
    """(F,): the largest refractive index. A metal has none."""
    squares = [np.zeros(len(k0))]
    for material in materials:
        matrices = as_matrices(material.tensor_at(k0) * material.mu_at(k0)[:, None])
        squares.append(np.linalg.eigvalsh(matrices + matrices.conj().swapaxes(1, 2))[:, -1] / 2)
    return np.sqrt(np.max(squares, axis=0))


class TooFewHarmonics(InputError):
    """The truncation leaves out orders into which the dipole radiates."""


def _without_idle_shapes(items: Items) -> list[Layer | Repeat]:
    """The layers that have a thickness, less the shapes of those that are of one material."""
    return [
        Repeat(_without_idle_shapes(item.layers), item.count)
        if isinstance(item, Repeat)
        else Layer(item.thickness, item.eps, item.shapes if len(item.materials) > 1 else ())
        for item in items
        if item.thickness
    ]


def _on_natural_lattice(solver: Solver) -> Solver:
    """Stripes on a rectangular lattice go onto a line lattice, where nothing truncates ky."""
    stack, items = solver.stack, _without_idle_shapes(solver.stack.layers)
    a1, a2 = stack.lattice.a1, stack.lattice.a2
    shapes = [shape for layer in distinct_layers(items) for shape in layer.shapes]
    if a2 is None or a1[1] or a2[0] or not all(isinstance(shape, Stripe) for shape in shapes):
        return solver
    line = Stack(Lattice.line(abs(a1[0])), items, stack.cover, stack.substrate)
    return Solver(line, solver.engine.harmonics.reach[0], solver.factorization, threads=solver.threads)


class Problem:
    """k0: (F,), rising. moments: unit vectors whose powers are averaged."""

    def __init__(self, solver: Solver, k0: np.ndarray, position: np.ndarray, moments: np.ndarray) -> None:
        solver = _on_natural_lattice(solver).in_cartesian("emission rates")
        self.k0, self.threads, stack = k0, solver.threads, solver.stack
        cut = cut_at(stack, position[2])
        self._host = host = Host(cut.host, stack.lattice, position[:2])
        claddings = [stack.cover_material, stack.substrate_material]
        materials = [*claddings, *(m for layer in distinct_layers(stack.layers) for m in layer.materials)]
        kinds = {m: character(m.tensor_at(k0), m.mu_at(k0)) for m in materials}
        _check_media(stack, host, k0, position, materials)
        self.tables = [m for m in kinds if not m.is_analytic]
        self.lossless = np.all([kind[0] for kind in kinds.values()], axis=0)
        self.transparent = np.array([kinds[m][1] for m in claddings])
        self.cladding_index = np.array([densest_index([m], k0) for m in claddings])
        self.light_line = k0 * densest_index(list(kinds), k0)
        self.depth = stack.thickness + cut.host.thickness

        clearance = _clearance(cut, claddings, {m for m in kinds if not kinds[m][1].all()}, position)
        self.reach = _BEYOND_MODES * self.light_line.max()
        if 0 < clearance < np.inf:
            self.reach += (_DECAY + 3 * np.log1p(1 / (k0[0] * clearance))) / (2 * clearance)
        self.is_unpatterned = all(len(layer.materials) == 1 for layer in distinct_layers(stack.layers))
        if self.is_unpatterned:  # one harmonic, in a zone that holds all of the integrand
            stack = Stack(Lattice.square(np.pi / self.reach), _without_idle_shapes(stack.layers), *claddings)
            solver, cut = Solver(stack, (0, 0), threads=solver.threads), cut_at(stack, position[2])
        self.lattice, self.vectors = stack.lattice, solver.engine.harmonics.vectors
        cutoff = np.inf if self.is_unpatterned else self._covered_radius(solver)
        if not clearance:
            self.reach = max(self.reach, _BEYOND_CUTOFF * cutoff)

        sections, reference = sections_of(cut), float(np.sqrt((self.light_line / k0).max()))
        sides = [
            Side(sections.inner[i], sections.outer[i], cladding, 2 * i - 1, host if sections.side == i else None)
            for i, cladding in enumerate(claddings)
        ]
        self.around = Surroundings(sides, self.vectors, reference)
        self.core = Core(solver, sections, cut.host, self.around)
        # No harmonic beyond these wavenumbers propagates outside the core, and few are guided within it.
        outside = (distinct_layers([*sections.inner[i], *sections.outer[i]]) for i in range(2))
        self.open_below = k0 * [
            densest_index([m, *(a.material for a in layers)], k0) for m, layers in zip(claddings, outside, strict=True)
        ]
        densest = k0 * densest_index([m for pattern in self.core.patterns for m in pattern.materials], k0)
        phase = densest * sum(map(thickness, sections.core))
        # The fundamental mode of a slab of the densest material, whose field reaches a radian beyond each face.
        self.guided_below = densest * np.sqrt(np.maximum(1 - (np.pi / (phase + 2)) ** 2, 0))

        self._moments, self._position, self._cutoff = moments, position[:2], np.inf if clearance else cutoff
        self._patches_and_images(solver)

    def _patches_and_images(self, solver: Solver) -> None:
        self.is_round = self.core.is_empty
        if self.is_round:  # three turns average any dipole's pattern over the azimuth, so one ray serves
            operations = [(rotation(angle), np.zeros(2)) for angle in (0, 120, 240)]
            self.patches = [zone.Patch(np.zeros((2, 2)), self.reach * np.array([[1, -np.pi / 3], [1, np.pi / 3]]))]
        else:
            probes = self.k0[np.unique(np.linspace(0, len(self.k0) - 1, 3).astype(int))]
            tensors = [
                tensor
                for pattern in self.core.patterns
                for of in (pattern.eps, pattern.mu)[: 1 + pattern.is_magnetic]
                for tensor in of(probes if pattern.is_dispersive else probes[:1])
            ]
            operations = zone.point_group(tensors, self.lattice, solver.engine.harmonics)
            self.patches = zone.irreducible(zone.whole_zone(self.lattice, self.reach), operations)
        bulk = self._host.bulk_power(self.k0, self._moments)
        self.bulk = bulk.mean(axis=1)
        positions = np.tile(self._position, (len(self._moments), 1))
        self.dipole = Dipoles(positions, self._moments / np.sqrt(len(self._moments)), self._cutoff)
        self.images = self.dipole.images(operations, self.lattice.reciprocal * (not self.is_unpatterned))

    def _covered_radius(self, solver: Solver) -> float:
        """The least |k + G| in the zone of any harmonic that is left out."""
        kept, (m, n) = set(map(tuple, solver.engine.harmonics.orders)), solver.engine.harmonics.reach
        around = order_grid(m + 2, 0 if self.lattice.is_line else n + 2).reshape(-1, 2)
        omitted = np.array([order for order in around if tuple(order) not in kept]) @ self.lattice.reciprocal
        radius = float(min(self.least_lateral(patch, omitted).min() for patch in zone.whole_zone(self.lattice, 0.0)))
        cone = (self.k0 * self.cladding_index * self.transparent).max()
        if radius < cone:
            raise TooFewHarmonics(
                f"the solver's {solver.harmonics} harmonics cover lateral wavevectors up to {radius:.4g} rad/µm, but "
                f"the dipole radiates into the claddings up to {cone:.4g}; keep more harmonics"
            )
        return radius

    @staticmethod
    def least_lateral(
        patch: zone.Patch, vectors: np.ndarray, u: tuple[float, float] = (0, 1), v: tuple[float, float] = (0, 1)
    ) -> np.ndarray:
        """The least |k + G| of each vector on a grid over part of a patch."""
        k = patch.place(*np.meshgrid(np.interp(_SURVEY, (0, 1), u), np.interp(_SURVEY, (0, 1), v)))
        return np.linalg.norm(k.reshape(-1, 1, 2) + vectors, axis=2).min(axis=0)


def _check_media(stack: Stack, host: Host, k0: np.ndarray, position: np.ndarray, materials: list[Material]) -> None:
    eps, mu = host.at(k0)
    clear = character(eps, mu)[1]
    if not clear.all():
        i = int(clear.argmin())
        raise InputError(
            f"position {tuple(position.tolist())} lies in a medium with eps = {eps[i, 0]:.6g} and mu = {mu[i]:.6g} at "
            f"{2 * np.pi / k0[i]:.6g} µm, where a point dipole has no finite rate to compare with; put it in a "
            "lossless dielectric (z < 0 is the cover)"
        )
    for material in dict.fromkeys(materials):
        if material.has_gain:
            raise InputError(f"{material!r} has gain, and emission is defined in passive stacks; use Im eps >= 0")
    for side, material in zip(SIDES, materials, strict=False):
        if (
            np.angle(material.eps_at(k0) + 0j) + np.angle(material.mu_at(k0) + 0j) > np.pi
        ).any() and material.is_magnetic:
            raise InputError(f"the {side} has a negative index, which is not supported; model it as a thick Layer")


def _clearance(cut: Cut, claddings: list[Material], opaque: set[Material], position: np.ndarray) -> float:
    """The vertical distance to the nearest layer that holds an absorber or a metal."""
    distances = [np.inf]
    for items, cladding in zip(cut.sides, claddings, strict=True):
        clear, rest = until(items, lambda layer: not opaque.isdisjoint(layer.materials))
        if rest or cladding in opaque:
            distances.append(thickness(clear))
            if not distances[-1] and (not rest or len(distinct_layers(rest)[0].materials) == 1):
                raise InputError(
                    f"position {tuple(position.tolist())} touches an absorber or a metal, where the rate of a point "
                    "dipole grows without bound; move it off the interface"
                )
    return min(distances)
