"""The cladding waves whose amplitudes are wanted, and the frames in which they are measured."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fastrwa.fmm.cascade import Cascade
from fastrwa.fmm.cladding import Ending
from fastrwa.fmm.stack import StackAtPoints
from fastrwa.kernels.solver.cladding import COVER, FLIPPED, REFERENCE, STANDARD, SUBSTRATE


@dataclass(frozen=True, eq=False)
class Ports:
    """Orders on either side, each with its s and its p wave: port i has the rows 2i and 2i + 1.

    The first `inputs` ports also take incoming waves. `kind` is as in kernels.cladding, and
    `reference` is the admittance that ends a reference port.
    """

    side: np.ndarray
    harmonic: np.ndarray
    kind: np.ndarray
    reference: np.ndarray
    inputs: int
    holds_open: bool = False  # whether every order that is open at the points is known to be among them

    @classmethod
    def of(cls, side: Any, harmonic: Any, inputs: int, kind: Any = STANDARD, reference: Any = 1.0) -> "Ports":
        shape = np.broadcast(side, harmonic, kind).shape
        side, harmonic, kind = (np.full(shape, values, dtype=np.int64) for values in (side, harmonic, kind))
        return cls(side, harmonic, kind, np.full(shape, reference, dtype=float), inputs)

    @classmethod
    def with_references(cls, side: np.ndarray, harmonic: np.ndarray, inputs: int, reference: float) -> "Ports":
        """The first `inputs` are reference ports, and the others are only observed, on the standard sheet."""
        return cls.of(side, harmonic, inputs, np.where(np.arange(len(side)) < inputs, REFERENCE, STANDARD), reference)

    def __len__(self) -> int:
        return len(self.side)

    @cached_property
    def key(self) -> bytes:
        return np.concatenate([self.side, self.harmonic, self.kind, self.reference, [self.inputs]]).tobytes()

    @cached_property
    def harmonics_on(self) -> list[set[int]]:
        """The harmonics that have a port, for each side."""
        pairs = list(zip(self.side.tolist(), self.harmonic.tolist(), strict=True))
        return [{harmonic for at, harmonic in pairs if at == side} for side in (0, 1)]

    def are_closed_under(self, image: np.ndarray) -> bool:
        """Whether a permutation of the harmonics maps each port to one of the same kind."""
        rest = list(zip(self.side, self.kind, self.reference, np.arange(len(self)) < self.inputs, strict=True))
        return set(zip(self.harmonic, rest, strict=True)) == set(zip(image[self.harmonic], rest, strict=True))


def field_scales(ports: Ports, admittance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(P, ports) twice: the tangential E of a unit outgoing p wave, and of a unit incoming one."""
    outgoing = np.where(ports.side == SUBSTRATE, 1.0, -1.0) * admittance[:, 1::2]
    by_e = ports.kind == REFERENCE
    return np.where(by_e, 1.0, outgoing), np.where(by_e, 1.0, -outgoing)


def turn_frames(matrix: np.ndarray, turn: np.ndarray) -> None:
    """In place, refer a matrix (P, 2·ports, 2·inputs) between tangential fields to turned axes.

    turn: (P, ports), exp(i·angle) from each port's old p direction to its new one.
    """
    turn_axes(matrix, turn.real, turn.imag)


def turn_axes(matrix: np.ndarray, cosines: np.ndarray, sines: np.ndarray) -> None:
    """As `turn_frames`, by angles that may be complex."""
    if not sines.any():  # as in a planar mounting
        signs = cosines.repeat(2, axis=1)
        matrix *= signs[:, : matrix.shape[1], None] * signs[:, None, : matrix.shape[2]]
        return
    for view in (matrix, matrix.swapaxes(1, 2)):
        s, p = view[:, 0::2], view[:, 1::2]
        cos, sin = cosines[:, : s.shape[1], None], sines[:, : s.shape[1], None]
        s[...], p[...] = cos * s - sin * p, sin * s + cos * p


def endings(ports: Ports, count: int) -> list[Ending]:
    """How the `count` harmonics end in the cover and in the substrate."""
    flipped, reference = np.zeros((2, count), dtype=bool), np.zeros((2, count))
    flipped[ports.side, ports.harmonic] = ports.kind == FLIPPED
    reference[ports.side, ports.harmonic] = np.where(ports.kind == REFERENCE, ports.reference, 0.0)
    return [Ending(flipped=flipped[side], reference=reference[side]) for side in (COVER, SUBSTRATE)]


def between_ports(at: StackAtPoints, ports: Ports, cartesian: bool = False) -> tuple[np.ndarray, np.ndarray, Cascade]:
    """The matrix (P, 2·ports, 2·inputs), the admittances (1 or P, 2·ports), and the cascade that they came from.

    cartesian: give tangential E along (y, x) in place of the amplitudes of (s, p).
    """
    count, size, inputs = len(at.basis.vectors), at.basis.size, 2 * ports.inputs
    claddings = [at.cladding(side, ending) for side, ending in enumerate(endings(ports, count))]
    side, channel = np.repeat(ports.side, 2), (ports.harmonic[:, None] + [count, 0]).ravel()
    incoming = np.zeros((2, 1, size, inputs), dtype=complex)
    incoming[side[:inputs], 0, channel[:inputs], np.arange(inputs)] = 1
    cascade = at.cascade(claddings)
    solution = cascade.illuminate(incoming[COVER], incoming[SUBSTRATE] if side[:inputs].any() else None)
    matrix = np.concatenate(solution.outgoing, axis=1)[:, side * size + channel]
    admittance = np.concatenate([cladding.admittance for cladding in claddings], axis=1)[:, side * size + channel]
    at.basis.as_orders(matrix, admittance, np.array([side, channel]))
    if cartesian:
        outgoing_field, incoming_field = field_scales(ports, admittance)
        matrix[:, 1::2] *= outgoing_field[:, :, None]
        matrix[:, :, 1::2] /= incoming_field[:, None, : ports.inputs]
        cos, sin = at.basis.direction[:, :, ports.harmonic].swapaxes(0, 1)
        turn_axes(matrix, cos, -sin)
    return matrix, admittance, cascade
