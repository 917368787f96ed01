"""The uniform layers outside a stack's patterns, taken out of the sampled matrix and put back in closed form.

Their phases cause most of the matrix's change with frequency, and nearly all of that with their own thickness. What is
left is the matrix G of the core, between reference waves on its own faces, and that needs several times fewer terms.
With a and b the waves outside the coatings, and A·a those that reach the core,

    b = r·a + t·G·A·a,    A = t + r'·G·A.

Orders that are no reference ports keep their coatings in G, so nothing is approximated.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fastrwa.fmm.basis import SurfaceWaves
from fastrwa.fmm.matrices import inverse, log_determinant, product, total
from fastrwa.fmm.ports import turn_frames
from fastrwa.fmm.scattering import Junction, ScatteringMatrix
from fastrwa.fmm.stack import StackAtPoints
from fastrwa.resonant.model.samples import FamilySampler
from fastrwa.results.setup import Setup
from fastrwa.structure import Layer, Stack
from fastrwa.structure.sections import distinct, reverse
from fastrwa.structure.stack import Item
from fastrwa.surrogate.closure import directions
from fastrwa.surrogate.surrogate import Surrogate

# Taking a coating out divides rounding errors by t². A port that it passes less well than this keeps it.
_LEAST_TRANSMISSION = 0.03
# Matrices are coated in batches of about this size, which stay in the cache.
_BATCH_BYTES = 2**21


def _coats(inward: Sequence[Item]) -> int:
    """How many first items are coatings."""

    def is_coat(item: Item) -> bool:
        return all(isinstance(part, Layer) and not part.shapes and part.uniform_material for part in distinct([item]))

    return next((i for i, item in enumerate(inward) if not is_coat(item)), len(inward))


@dataclass(frozen=True, eq=False)
class _Kind:
    """What structures that differ only in their cores have in common."""

    setup: Setup  # of one of them
    coats: tuple[tuple[Item, ...], ...]  # on each side, from the outside in


class Coatings:
    """Those that all of a sampler's structures have. As the source of a Surrogate, it gives the core's matrix."""

    def __init__(self, sampler: FamilySampler, points: np.ndarray) -> None:
        """points: coordinates that span the region."""
        self._sampler, self._is_peeled = sampler, np.full(2 * sampler.ports.inputs, True)
        self._kinds: dict[tuple[float, ...], _Kind] = {}  # by the coordinates after the direction
        self._distinct: dict[tuple, _Kind] = {}
        stacks = [sampler.stack_at(further) for further in np.unique(points[:, 3:], axis=0)]
        self._counts = [min(_coats(stack.layers[::step]) for stack in stacks) for step in (1, -1)]
        self.exist = 0 < sum(self._counts) < min(len(stack.layers) for stack in stacks)
        self.gain = 1.0  # by which they have multiplied a change of the core's matrix, at most
        if self.exist:
            passed = np.abs(self._at(points)[0].t_down).reshape(len(points), -1, 2).min(axis=(0, 2))
            self._is_peeled = (passed >= _LEAST_TRANSMISSION).repeat(2)
            self.exist = any(self._counts[side] for side in sampler.ports.side[np.flatnonzero(self._is_peeled[::2])])

    @property
    def generation(self) -> int:
        return self._sampler.generation

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrices, logarithm = self._sampler(coordinates)
        coats, turn = self._at(coordinates)
        core, size = matrices.copy(), matrices.shape[2]
        turn_frames(core, turn)
        core[:, :size] = product(1 / coats.t_up, total(core[:, :size], -coats.r_top))
        reaching = total(product(coats.r_bottom, core[:, :size]), coats.t_down)
        self.gain = max(self.gain, float(np.nan_to_num(np.abs(reaching), posinf=0).max()) ** 2)
        core = product(core, inverse(reaching))
        turn_frames(core, turn.conj())
        return core, logarithm + log_determinant(reaching)

    def around(self, core: np.ndarray, logarithm: np.ndarray, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole stack's matrices and logarithms, from the core's. It spoils those."""
        (coats, turn), size = self._at(coordinates), core.shape[2]
        turn_frames(core, turn)
        junction = Junction(coats.r_bottom, core[:, :size])
        matrices = product(core, product(junction.trips, coats.t_down))
        matrices[:, :size] = total(product(coats.t_up, matrices[:, :size]), coats.r_top)
        turn_frames(matrices, turn.conj())
        return matrices, logarithm + junction.log_det - log_determinant(coats.t_down)

    def _kind_of(self, stack: Stack) -> _Kind:
        inward = stack.layers, reverse(stack.layers)
        coats = tuple(tuple(items[: min(n, _coats(items))]) for items, n in zip(inward, self._counts, strict=True))
        key = stack.lattice, stack.port_media, coats
        if key not in self._distinct:
            self._distinct[key] = _Kind(replace(self._sampler.solver.setup, stack=stack), coats)
        return self._distinct[key]

    def _at(self, coordinates: np.ndarray) -> tuple[ScatteringMatrix, np.ndarray]:
        """Their diagonal matrix for the ports' s and p waves, with the outside on top; and each port's direction."""
        sampler, alike = self._sampler, defaultdict[_Kind, list[int]](list)
        ports, region, solver = sampler.ports, sampler.region, sampler.solver
        for row, further in enumerate(map(tuple, coordinates[:, 3:].tolist())):
            if further not in self._kinds:
                self._kinds[further] = self._kind_of(sampler.stack_at(np.array(further)))
            alike[self._kinds[further]].append(row)
        blocks = np.zeros((4, len(coordinates), ports.inputs, 2), dtype=complex)
        blocks[1:3], turn = 1.0, np.empty((len(coordinates), len(ports)), dtype=complex)
        for kind, members in alike.items():
            rows, setup = np.array(members), kind.setup
            k0, k = region.place(setup, coordinates[rows])
            turn[rows] = directions(setup, ports, k) * complex(*region.axis).conjugate()
            for side, items in enumerate(kind.coats):
                own = np.flatnonzero((ports.side[: ports.inputs] == side) & self._is_peeled[::2])
                if items and len(own):
                    basis = SurfaceWaves(k0, k, setup.vectors[ports.harmonic[own]], ports.reference[0])
                    matrix = StackAtPoints(solver.discretization, basis, {}, "series", False).section(items).matrix
                    for block, values in zip(blocks, matrix[:4], strict=True):
                        p, s = np.split(np.broadcast_to(values, (len(rows), basis.size)), 2, axis=1)
                        block[rows[:, None], own] = np.stack([s, p], axis=2)
        return ScatteringMatrix(*blocks.reshape(4, len(coordinates), -1)), turn


class CoatedCore:
    """The stack's matrix from a surrogate of its core: a source that costs no solves once it is refined."""

    def __init__(self, coatings: Coatings, core: Surrogate) -> None:
        self._coatings, self.core = coatings, core

    @property
    def generation(self) -> int:
        """It changes whenever the core's polynomial does."""
        return hash((self.core.polynomial.count, self.core.is_fraction, self._coatings.generation))

    @property
    def left_out(self) -> float:
        """As `Interpolant.left_out`, in the stack's matrix."""
        return self._coatings.gain * self.core.polynomial.left_out

    def refine(self, accuracy: float) -> None:
        """To about this accuracy of the stack's matrix."""
        gain = 0.0
        while gain < self._coatings.gain / 2:  # new solves may show a larger one
            gain = self._coatings.gain
            self.core.refine(accuracy / gain)

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        each = max(16 * math.prod(self.core.shape), 8 * self.core.polynomial.count)
        batches = np.array_split(coordinates, min(len(coordinates), 1 + len(coordinates) * each // _BATCH_BYTES))
        matrices, logarithms = zip(*(self._coatings.around(*self.core(part), part) for part in batches), strict=True)
        return np.concatenate(matrices), np.concatenate(logarithms)
