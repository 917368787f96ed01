"""The uniform layers and the claddings around the core, in closed form for each harmonic."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastrwa.analysis.emission.dipole import Dipoles, Host
from fastrwa.analysis.emission.sections import Items
from fastrwa.exact.layout import Layout
from fastrwa.kernels.solver import dipole as kernels
from fastrwa.kernels.solver.uniform import fill_transfers
from fastrwa.structure import Lattice, Material, Stack

# The transfers of all layers are held for about this many (layer, wave) pairs at a time.
_MOST_TRANSFERS = 2**16
_NOTHING = np.empty((0, 0, 0, 0), dtype=complex)


class _Layers:
    def __init__(self, items: Items) -> None:
        self._layout = Layout(Stack(Lattice.line(1.0), [*items]), (), frozenset())

    def transfers(self, k0: np.ndarray, which: np.ndarray, lateral: np.ndarray) -> np.ndarray:
        """(P, H, s and p, 5), as in kernels.uniform, at k0[which] and K (P, H). Empty if there are no layers."""
        layers, program = self._layout.uniform, self._layout.program
        if not layers:
            return _NOTHING
        values = {m: (m.eps_at(k0), m.mu_at(k0)) for m in {layer.material for layer in layers}}
        media = np.ascontiguousarray(np.transpose([values[layer.material] for layer in layers], (2, 0, 1)))
        depths = np.outer(k0, [layer.thickness for layer in layers]).astype(complex)
        count, out = 1 + len(layers) + len(program.products), np.empty((*lateral.shape, 2, 5), dtype=complex)
        step = max(1, _MOST_TRANSFERS // (count * lateral.shape[1]))
        for i in range(len(k0)):
            rows = np.flatnonzero(which == i)
            for part in (rows[start : start + step] for start in range(0, len(rows), step)):
                waves = np.tile(abs(lateral[part]).ravel(), 2).astype(complex)
                table = np.empty((count, len(waves), 5), dtype=complex)
                fill_transfers(media[i], depths[i], program.products, waves, len(waves) // 2, table)
                out[part] = table[program.gaps[0]].reshape(2, len(part), -1, 5)[::-1].transpose(1, 2, 0, 3)
        return out


class Side:
    """sign: the direction of z that is outward. host: the medium of the dipoles, if they are on this side."""

    def __init__(self, inner: Items, outer: Items, cladding: Material, sign: int, host: Host | None) -> None:
        self._layers, self.cladding, self._sign, self._host = (_Layers(inner), _Layers(outer)), cladding, sign, host
        self.is_bare = host is None and not inner and not outer

    def outside(
        self, k0: np.ndarray, k: np.ndarray, vectors: np.ndarray, dipoles: Dipoles, reference: float
    ) -> kernels.Outside:
        distinct, which = np.unique(k0, return_inverse=True)
        lateral = ((k[:, :1] + 1j * k[:, 1:]) + vectors @ [1, 1j]) * (1 / k0[:, None])
        media, currents = np.zeros((len(distinct), 3), dtype=complex), _NOTHING
        media[:, 0], media[:, 1] = self.cladding.eps_at(distinct), self.cladding.mu_at(distinct)
        if self._host is not None:
            media[:, 2], currents = self._sign / self._host.at(distinct)[0][:, 4], dipoles.currents(k, vectors)
        inner, outer = (layers.transfers(distinct, which, lateral) for layers in self._layers)
        return kernels.Outside(lateral, media[which], inner, outer, currents, reference)


class Closure(NamedTuple):
    """A response whose leading channels have been terminated."""

    rest: np.ndarray  # (P, left, left), by columns
    closed: np.ndarray  # (P, left, 2H), the waves b of those channels
    log_det: np.ndarray  # (P,), which vanishes at the poles that closing adds
    ends: kernels.Termination

    def waves(self, ports: np.ndarray) -> np.ndarray:
        """(P, ports, s and p, m): the dipoles' waves in the claddings, if every channel was closed."""
        gain, y, x = self.ends.gain[:, ports], *(self.closed[:, :, 2 * ports + i].swapaxes(1, 2) for i in range(2))
        return self.ends.direct[:, ports] + gain[..., :1] * y[:, :, None] + gain[..., 1:] * x[:, :, None]


class Surroundings(NamedTuple):
    sides: Sequence[Side]
    vectors: np.ndarray  # (N, 2), of every harmonic
    reference: float  # the admittance in which the core's waves are measured

    def close(
        self,
        responses: Iterable[np.ndarray],
        k0: np.ndarray,
        k: np.ndarray,
        harmonics: Sequence[np.ndarray],
        dipoles: Dipoles,
        kept: int = 0,
    ) -> Closure:
        """Terminate `harmonics` on each side at k0 (P,) and k (P, 2), leaving `kept` channels and the dipoles.

        responses: the core's matrices by columns, one flat row for each point, in batches.
        """
        ports, count = sum(map(len, harmonics)), len(dipoles.moments)
        ends, left = kernels.new_termination(len(k0), ports, count), kept + count
        for side, own, first in zip(self.sides, harmonics, (0, len(harmonics[0])), strict=True):
            if len(own):
                kernels.fill_termination(side.outside(k0, k, self.vectors[own], dipoles, self.reference), first, ends)
        rest, closed, log_det = (
            np.empty((len(k0), *shape), complex) for shape in ((left, left), (left, 2 * ports), ())
        )
        first = 0
        for batch in responses:
            kernels.close(batch, first, ends, rest, closed, log_det)
            first += len(batch)
        return Closure(rest, closed, log_det, ends)
