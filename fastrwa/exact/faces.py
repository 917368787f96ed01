"""A stack cut at its incoherent layers into faces, each of which is solved as a stack of its own."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.batches import FlatPoints
from fastrwa.exact.engine import open_harmonics
from fastrwa.exact.general import GeneralEngine
from fastrwa.exact.routes import AnyEngine, discretization_for, engine_for
from fastrwa.fmm.layer import Method
from fastrwa.fmm.ports import Ports
from fastrwa.fmm.stack import Discretization
from fastrwa.structure import Layer, Material, Repeat, Stack
from fastrwa.structure.stack import Item, flatten

# Each face keeps its own matrices, so a Repeat of incoherent layers is written out only up to this many.
_MOST_FACES = 1000


class Placed(NamedTuple):
    """An item, and the position in `stack.layers` of itself or of the Repeat that it came from."""

    position: int
    item: Item


class Face:
    """The coherent items between two half-spaces, either of which may be a crystal."""

    def __init__(self, discretization: Discretization, positions: Sequence[int], disabled: frozenset[str]) -> None:
        """positions: of its items in the whole stack's layers."""
        self.discretization, self.media = discretization, discretization.half_spaces
        self.positions, self._disabled = list(positions), disabled
        self.has_crystal = any(medium.is_crystal for medium in self.media)
        self._engines: dict[tuple[int, ...], AnyEngine] = {}

    def engine(self, swept: tuple[int, ...] = ()) -> AnyEngine:
        """Its ports in a crystal are the crystal's own waves, or reference ports. swept: positions in this face."""
        if swept not in self._engines:
            method: Method = "eigenvectors" if "polynomial" in self._disabled else "compiled"
            self._engines[swept] = (
                GeneralEngine(self.discretization, method, swept)
                if self.has_crystal
                else engine_for(self.discretization, self._disabled, swept)
            )
        return self._engines[swept]

    def thickness(self, swept: Sequence[int], points: FlatPoints) -> dict[int, np.ndarray]:
        """{position in this face: values}, for those that it holds of the stack's `swept` positions."""
        columns = {} if points.thickness is None else dict(zip(swept, points.thickness.T, strict=True))
        return {own: columns[position] for own, position in enumerate(self.positions) if position in columns}

    def scatter(
        self, points: FlatPoints, ports: Ports, swept: Sequence[int], threads: int | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrix, the admittances and the meter of `Engine.scatter`."""
        thickness = self.thickness(swept, points)
        values = np.column_stack(list(thickness.values())) if thickness else None
        result = self.engine(tuple(thickness)).scatter(
            points.k0, points.k, ports, azimuth=points.azimuth, thickness=values, threads=threads
        )
        return result.matrix, result.admittance, result.meter

    def log_determinant(self, points: FlatPoints, threads: int | None) -> tuple[np.ndarray, np.ndarray]:
        """(P,) twice: the logarithm of (23), and a label for its normalisation within this call."""
        ports = Ports.of([0, 1], len(self.discretization.harmonics) // 2, 1)
        result = self.engine().scatter(points.k0, points.k, ports, determinant=True, threads=threads)
        return result.log_det, np.zeros(len(points.k0), dtype=int)


def cut_into_faces(whole: Discretization, disabled: frozenset[str]) -> tuple[list[Face], list[Placed]]:
    """The faces from the cover down, and the incoherent layers between them."""
    stack, groups, slides = whole.setup.stack, [list[Placed]()], list[Placed]()
    if "incoherent" not in stack.features:
        return [Face(whole, range(len(stack.layers)), disabled)], slides
    for position, item in enumerate(stack.layers):
        for part in _opened(item):
            if _is_incoherent(part):
                slides.append(Placed(position, part))
                groups.append([])
            else:
                groups[-1].append(Placed(position, part))
            if len(groups) > _MOST_FACES:
                raise InputError(f"the stack has over {_MOST_FACES} incoherent layers; repeat them fewer times")
    media = [stack.cover_material, *(slide.item.material for slide in slides), stack.substrate_material]  # type: ignore[union-attr]
    faces = []
    for group, (above, below) in zip(groups, itertools.pairwise(media), strict=True):
        # A Stack takes no crystal for its cover, since no user's wave could come from it.
        own = Stack(stack.lattice, [item for _, item in group], 1.0 if above.is_crystal else above, below)
        setup = replace(whole.setup, stack=own)
        discretization = Discretization(setup, (above, below)) if above.is_crystal else discretization_for(setup)
        faces.append(Face(discretization, [position for position, _ in group], disabled))
    return faces, slides


def _is_incoherent(item: Item) -> bool:
    return isinstance(item, Layer) and not item.coherent


def _opened(item: Item) -> Iterator[Item]:
    """The item itself, or the parts of a Repeat that holds an incoherent layer."""
    if isinstance(item, Repeat) and any(map(_is_incoherent, flatten(item.layers, repeated=False))):
        for _ in range(item.count):
            for part in item.layers:
                yield from _opened(part)
    else:
        yield item


def may_travel(material: Material, k0: np.ndarray, k: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The harmonics that travel in a medium at any of the real points. In a crystal some others may be among them."""
    if material.is_perfect_conductor:
        return np.empty(0, dtype=int)
    if material.is_isotropic:
        return open_harmonics(material.eps_at(k0) * material.mu_at(k0) * k0 * k0, k, vectors)
    distinct, index = np.unique(k0 if material.is_dispersive else np.full_like(k0, k0[0]), return_inverse=True)
    tensors = np.nan_to_num([material.eps_matrix(distinct), material.mu_matrix(distinct)])
    principal = np.linalg.eigvalsh(tensors + tensors.conj().mT) / 2
    if principal.min() <= 0:  # a hyperbolic medium carries waves of any length
        return np.arange(len(vectors))
    return open_harmonics(principal[..., -1].prod(axis=0)[index] * k0 * k0, k, vectors)
