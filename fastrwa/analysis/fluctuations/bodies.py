"""Two bodies that face each other across a gap: their checks, their reflections, and the round trips between them."""

import copy
import reprlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrwa.analysis.media import densest_index, is_flat, is_lossless, require_passive, simplest_solver
from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver
from fastrwa.fmm.cladding import standard_root
from fastrwa.fmm.matrices import product
from fastrwa.fmm.ports import Ports
from fastrwa.fmm.scattering import Junction
from fastrwa.kernels.solver.cladding import COVER, SUBSTRATE
from fastrwa.results.points import finite_array, require
from fastrwa.structure import Layer, Material, Stack
from fastrwa.structure.dispersion import probes
from fastrwa.structure.sections import essential, reverse


class Placements(NamedTuple):
    """The distinct separations (C,) and shifts (C, 2) of a sweep, and the position among them of each of its points."""

    separation: np.ndarray
    shift: np.ndarray
    which: np.ndarray

    @classmethod
    def parse(cls, thickness: float, separation: Any, shift_x: Any, shift_y: Any) -> "Placements":
        """thickness: the gap's own, which stands if no separation is given."""
        name = "the gap's thickness" if separation is None else "separation"
        widths = finite_array(name, thickness if separation is None else separation)
        require(widths > 0, name, widths, "the bodies must not touch, so give a length above zero, in µm")
        arrays = broadcast(
            {name: widths, "shift_x": finite_array("shift_x", shift_x), "shift_y": finite_array("shift_y", shift_y)}
        )
        rows, which = np.unique(np.reshape(arrays, (3, -1)).T, axis=0, return_inverse=True)
        return cls(rows[:, 0], rows[:, 1:], which.reshape(arrays[0].shape))

    def fields(self, shape: tuple[int, ...]) -> list[np.ndarray]:
        """separation, shift_x and shift_y, each of the `shape`."""
        return [np.array(column[np.broadcast_to(self.which, shape)])[()] for column in (self.separation, *self.shift.T)]


def broadcast(arrays: dict[str, np.ndarray]) -> Sequence[np.ndarray]:
    for name, array in arrays.items():
        if not array.size:
            raise InputError(f"{name} is empty; give at least one value")
    try:
        return np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise InputError(
            f"the shapes do not broadcast: {shapes}; for a grid, write one of them as x[:, None]"
        ) from None


def find_gap(stack: Stack, gap: Any, what: str) -> int:
    """The gap's position in `stack.layers`, after the checks of the stack that heat and force share."""
    count = len(stack.layers)
    if isinstance(gap, bool) or not isinstance(gap, int | np.integer) or not -count <= gap < count:
        raise InputError(
            f"gap is {reprlib.repr(gap)}; give the position of the gap among the {count} items of stack.layers, "
            "and any widths other than its own as separation="
        )
    item, remedy = stack.layers[int(gap)], "the gap must be a uniform, transparent Layer of its own, such as Layer(0.1)"
    if not isinstance(item, Layer):
        raise InputError(f"gap={gap} is a {type(item).__name__}; {remedy}")
    if len(item.materials) > 1:
        raise InputError(f"gap={gap} is a patterned layer; {remedy}")
    if not item.material.is_isotropic:
        raise InputError(f"gap={gap} is of the anisotropic {item.material!r}; {remedy}")
    stack.refuse(what, "incoherent")
    require_passive(stack, what)
    k0 = probes(item.material.dispersions)
    require_transparent(item.material, k0, positive=not item.material.is_dispersive)
    return int(gap) % count


def require_transparent(medium: Material, k0: np.ndarray, positive: bool = True) -> None:
    for name, values in (("eps", medium.eps_at(k0)), ("mu", medium.mu_at(k0))):
        if (bad := (values.imag != 0) | (positive & (values.real <= 0))).any():
            where = f" at {2 * np.pi / k0[bad][0]:.4g} µm" if medium.is_dispersive else ""
            raise InputError(
                f"the gap absorbs or is a metal: it has {name} = {values[bad][0]:.6g}{where}; give it a real, "
                "positive value (of measured data, material.without_k(); of a model, no damping)"
            )


class Face(NamedTuple):
    """A body as the gap sees it. Channels are the s and the p wave of each harmonic, in the engine's amplitudes.

    A finite body also passes waves to and from the open channels of the cladding behind it.
    """

    reflection: np.ndarray  # (P, n, n)
    outward: np.ndarray  # (P, open, n)
    inward: np.ndarray  # (P, n, open)
    admittance: np.ndarray  # (P, n), in the gap
    outer_admittance: np.ndarray  # (P, open)

    def turned_over(self) -> "Face":
        """That of the body's image under z → -z, which changes the sign of a p wave's H."""
        inner, outer = (np.resize([1.0, -1.0], size) for size in self.inward.shape[1:])
        signs = np.outer(inner, inner), np.outer(outer, inner), np.outer(inner, outer)
        reflection, outward, inward = (block * sign for block, sign in zip(self[:3], signs, strict=True))
        return self._replace(reflection=reflection, outward=outward, inward=inward)


class Facing(NamedTuple):
    """Both bodies at a batch of points."""

    k0: np.ndarray  # (P,)
    faces: tuple[Face, Face]
    vectors: np.ndarray  # (n, 2), the G of each channel, shortest first
    lateral: np.ndarray  # (P, n), |k + G|
    kz: np.ndarray  # (P, n), in the gap


class RoundTrips(NamedTuple):
    """The waves between the bodies for one placement, in those first `channels` that get across."""

    channels: slice
    junction: Junction  # on the upper face, between R₁·up and R₂·down


def _crossing(kappa: np.ndarray, separation: np.ndarray, decay: float) -> np.ndarray:
    """(P, separations): how many first columns of κ (P, any) hold the largest round trip, and all above exp(-decay)."""
    limit = np.maximum(decay / (2 * separation), kappa.min(axis=1, keepdims=True))
    beyond = np.minimum.accumulate(kappa[:, ::-1], axis=1)  # the least κ from each column on
    return np.maximum(np.count_nonzero(beyond[:, None] <= limit[..., None], axis=2), 1)


class Bodies:
    """Body 0 is the cover with the items above the gap, and body 1 the substrate with those below it.

    finite: for each, whether its cladding is open space and no part of it.
    """

    def __init__(
        self, solver: Solver, gap: int, placements: Placements, finite: tuple[bool, bool] = (False, False)
    ) -> None:
        stack = solver.stack
        self.placements, self.finite, self.is_flat = placements, finite, is_flat(stack)
        self.items = essential(stack.layers[:gap]), essential(stack.layers[gap + 1 :])
        self.claddings = stack.cover_material, stack.substrate_material
        self.medium: Material = stack.layers[gap].material  # type: ignore[union-attr]
        self.solver = simplest_solver(solver).in_cartesian(None)  # the two bodies must share their waves
        media = (self.claddings[COVER], self.medium), (self.medium, self.claddings[SUBSTRATE])
        self._solvers = [
            self.solver.with_stack(Stack(self.stack.lattice, items, *pair)).in_cartesian(None)
            for items, pair in zip(self.items, media, strict=True)
        ]
        self._are_twins = (
            reverse(self.items[COVER]) == self.items[SUBSTRATE]
            and self.claddings[COVER] == self.claddings[SUBSTRATE]
            and finite[COVER] == finite[SUBSTRATE]
            and "tensors" not in stack.features
        )
        self._by_length = np.argsort(np.hypot(*self.solver.setup.vectors.T), kind="stable")
        self._vectors = self.solver.setup.vectors[self._by_length]

    @property
    def stack(self) -> Stack:
        return self.solver.stack

    def placed(self, wanted: np.ndarray) -> "Bodies":
        """The same bodies at some of their placements."""
        other, (separation, shift, _) = copy.copy(self), self.placements
        other.placements = Placements(separation[wanted], shift[wanted], np.arange(np.count_nonzero(wanted)))
        return other

    def lateral(self, k: np.ndarray) -> np.ndarray:
        """(P, harmonics): |k + G|, from the shortest G on."""
        return np.hypot(k[:, :1] + self._vectors[:, 0], k[:, 1:] + self._vectors[:, 1])

    def at(self, k0: np.ndarray, k: np.ndarray, decay: float, is_static: bool = False) -> Facing:
        """In the harmonics whose round trip across the narrowest gap is above exp(-decay).

        is_static: the waves cross the gap as at zero frequency, whatever the frequency at which the bodies are solved.
        """
        lateral = self.lateral(k)
        square = 0.0 if is_static else (self.medium.eps_at(k0) * self.medium.mu_at(k0) * k0 * k0).real[:, None]
        kz = standard_root(square - lateral**2)
        count = _crossing(kz.imag.min(axis=0)[None], self.placements.separation.min(keepdims=True), decay).item()
        lower = self._face(SUBSTRATE, k0, k, count, lateral)
        upper = lower.turned_over() if self._are_twins else self._face(COVER, k0, k, count, lateral)
        lateral, kz = (array[:, :count].repeat(2, axis=1) for array in (lateral, kz))
        return Facing(k0, (upper, lower), self._vectors[:count].repeat(2, axis=0), lateral, kz)

    def _face(self, side: int, k0: np.ndarray, k: np.ndarray, count: int, lateral: np.ndarray) -> Face:
        outer = self._by_length[self.carry_power(side, k0, lateral).any(axis=0) if self.finite[side] else slice(0)]
        sides = np.repeat([1 - side, side], [count, len(outer)])
        ports = Ports.of(sides, np.concatenate([self._by_length[:count], outer]), len(sides))
        matrix, admittance, *_ = self._solvers[side].engine.scatter(k0, k, ports, threads=1)
        near, far = slice(2 * count), slice(2 * count, None)
        blocks = matrix[:, near, near], matrix[:, far, near], matrix[:, near, far]
        return Face(*blocks, admittance[:, near], admittance[:, far])

    def carry_power(self, side: int, k0: np.ndarray, lateral: np.ndarray) -> np.ndarray:
        """Whether waves of these |k + G| (P, any) may carry power into a cladding, at real k0 (P,)."""
        cladding = self.claddings[side]
        reach = np.where(is_lossless(cladding, k0), k0 * densest_index([cladding], k0), np.inf)
        return lateral < reach[:, None] if cladding.is_isotropic else np.full(lateral.shape, cladding.is_crystal)

    def crossing_channels(self, facing: Facing, decay: float) -> np.ndarray:
        """(P, placements): how many first channels hold every round trip above exp(-decay)."""
        return _crossing(facing.kz.imag, self.placements.separation, decay)

    def round_trips(self, facing: Facing, decay: float) -> Iterator[RoundTrips]:
        """For each placement, in the channels that get across at any point."""
        counts = _crossing(facing.kz.imag.min(axis=0)[None], self.placements.separation, decay)[0]
        for separation, shift, channels in zip(*self.placements[:2], map(slice, counts), strict=True):
            crossing = np.exp(1j * separation * facing.kz[:, channels])
            phase = np.exp(1j * (facing.vectors[channels] @ shift))
            upper, lower = (face.reflection[:, channels, channels] for face in facing.faces)
            yield RoundTrips(
                channels, Junction(product(upper, crossing * phase.conj()), product(lower, crossing * phase))
            )
