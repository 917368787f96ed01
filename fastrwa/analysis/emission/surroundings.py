"""The uniform layers and the cladding on one side of the core, in closed form for each harmonic.

At the core's surface, e = a + b and h = r·(b - a), with h counted outward and a fixed admittance r.
Whatever lies outside returns a = Γ·b + t, where t is the wave of a dipole that it holds.
"""

from typing import NamedTuple

import numpy as np

from fastrwa.analysis.emission.dipole import Dipoles, Host
from fastrwa.analysis.emission.sections import Items
from fastrwa.exact.layout import Layout
from fastrwa.kernels.uniform import fill_transfers
from fastrwa.structure import Lattice, Material, Stack

# The transfers of all layers are held for about this many (layer, wave) pairs at a time.
_MOST_TRANSFERS = 2**16


class Termination(NamedTuple):
    """For P points, H harmonics and m dipoles. The first four are Cartesian."""

    reflection: np.ndarray  # (P, H, 2, 2), Γ
    source: np.ndarray  # (P, H, 2, m), t
    reading: np.ndarray  # (P, H, 2, m), the complex power of each dipole for a unit b
    power: np.ndarray  # (P, m), the complex power for b = 0
    gain: np.ndarray  # (P, H, 2, 2), the cladding's s and p waves for a unit b
    direct: np.ndarray  # (P, H, 2, m), those waves for b = 0
    denominator: np.ndarray  # (P, H, 2), which vanishes at the poles of Γ
    kz: np.ndarray  # (P, H), over k0, in the cladding


class _Layers:
    """The transfer of (e, h) outward through uniform layers."""

    def __init__(self, items: Items) -> None:
        self._layout = Layout(Stack(Lattice.line(1.0), [*items]), (), frozenset()) if items else None

    def __call__(self, k0: np.ndarray, which: np.ndarray, lateral: np.ndarray) -> tuple:
        """(a, b, c, d, exp(-s)) of exp(s)·[[a, b], [c, d]], each (P, H, 2), at k0[which] and |K| (P, H)."""
        if self._layout is None or not self._layout.uniform:
            return 1.0, 0.0, 0.0, 1.0, 1.0
        layers, program = self._layout.uniform, self._layout.program
        values = {m: (m.eps_at(k0), m.mu_at(k0)) for m in {layer.material for layer in layers}}
        media = np.ascontiguousarray(np.transpose([values[layer.material] for layer in layers], (2, 0, 1)))
        depths = np.outer(k0, [layer.thickness for layer in layers]).astype(complex)
        count, out = 1 + len(layers) + len(program.products), np.empty((5, *lateral.shape, 2), dtype=complex)
        step = max(1, _MOST_TRANSFERS // (count * lateral.shape[1]))
        for i in range(len(k0)):
            rows = np.flatnonzero(which == i)
            for part in (rows[start : start + step] for start in range(0, len(rows), step)):
                waves = np.tile(lateral[part].ravel(), 2).astype(complex)
                table = np.empty((count, len(waves), 5), dtype=complex)
                fill_transfers(media[i], depths[i], program.products, waves, len(waves) // 2, table)
                out[:, part] = table[program.gaps[0]].reshape(2, len(part), -1, 5)[::-1].transpose(3, 1, 2, 0)
        return out[0], -1j * out[1], 1j * out[2], out[3], np.exp(-out[4].real)


def wave_frames(lateral: np.ndarray) -> np.ndarray:
    """(..., 2, 2): the directions of s and of p along (y, x), for wavevectors x + iy."""
    length = abs(lateral)
    turn = np.divide(lateral, length, out=np.ones_like(lateral), where=length > 0)
    return np.stack([turn.real, -turn.imag, turn.imag, turn.real], axis=-1).reshape(*turn.shape, 2, 2)


class Surroundings:
    """sign: the direction of z that is outward. host: the medium of the dipoles, if they are on this side."""

    def __init__(
        self, inner: Items, outer: Items, cladding: Material, sign: int, reference: float, host: Host | None
    ) -> None:
        self._inner, self._outer, self.cladding = _Layers(inner), _Layers(outer), cladding
        self._sign, self._reference, self._host = sign, reference, host
        self.is_bare = host is None and not inner and not outer

    def terminate(self, k0: np.ndarray, k: np.ndarray, vectors: np.ndarray, dipoles: Dipoles) -> Termination:
        """At k0 (P,) and k (P, 2), for the harmonics `vectors` (H, 2)."""
        r, (distinct, which) = self._reference, np.unique(k0, return_inverse=True)
        wavevector = (k @ [1, 1j])[:, None] + vectors @ [1, 1j]
        frames, lateral = wave_frames(wavevector), abs(wavevector) / k0[:, None]
        eps, mu = (values[which, None] for values in (self.cladding.eps_at(distinct), self.cladding.mu_at(distinct)))
        kz = np.sqrt(eps * mu - lateral**2)
        kz[kz.imag < 0] *= -1
        e, h = np.ones((2, *kz.shape, 2), dtype=complex)
        h[..., 0], e[..., 1] = kz / mu, kz / eps

        # The outgoing solution, carried inward to the dipoles' plane and on to the core.
        a, b, c, d, beyond = self._outer(distinct, which, lateral)
        e, h = d * e - b * h, a * h - c * e
        a, b, c, d, within = self._inner(distinct, which, lateral)
        e_core, h_core = d * e - b * h, a * h - c * e
        denominator = r * e_core + h_core
        feed = (2 * r * within / denominator)[..., None] * frames
        to_cartesian = frames.swapaxes(2, 3)
        reflection = _product(to_cartesian, ((r * e_core - h_core) / denominator)[..., None] * frames)
        beyond = np.broadcast_to(beyond, e.shape)[..., None]
        count = len(dipoles.moments)
        if self._host is None:
            nothing = np.broadcast_to(0j, (*e.shape, count))
            power = np.zeros((len(k0), count), dtype=complex)
            return Termination(reflection, nothing, nothing, power, beyond * feed, nothing, denominator, kz)

        currents = dipoles.currents(vectors, lateral * k0[:, None])
        jump_h, jump_e = -_product(frames, currents[:, :, :2]), np.zeros((*e.shape, count), dtype=complex)
        permittivity = self._host.at(distinct)[0][which, 4, None].real
        jump_e[:, :, 1] = (self._sign * lateral / permittivity)[..., None] * currents[:, :, 2]
        # The solution with a = 1 and b = 0, carried outward to the plane.
        e_in, h_in = a - r * b + 0 * e, c - r * d + 0 * e
        wronskian = (e * h_in - h * e_in)[..., None]
        outward = (jump_e * h_in[..., None] - jump_h * e_in[..., None]) / wronskian
        inward = (jump_e * (h * within)[..., None] - jump_h * (e * within)[..., None]) / wronskian
        work = jump_h.conj() * e[..., None] + jump_e.conj() * h[..., None]
        power = (work * outward - (jump_h.conj() * jump_e).real).sum(axis=(1, 2))
        source, reading = _product(to_cartesian, inward), _product(feed.swapaxes(2, 3), work)
        return Termination(reflection, source, reading, power, beyond * feed, beyond * outward, denominator, kz)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(..., 2, 2) @ (..., 2, m), which NumPy's own product does slowly at this size."""
    return left[..., :1] * right[..., :1, :] + left[..., 1:] * right[..., 1:, :]


def close(matrix: np.ndarray, ends: list[Termination]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Terminate the leading channels of a response.

    matrix: (P, n + m, n + m), from the waves a and the dipoles to the waves b and the complex powers.
    Returns the response of what is left, the waves b of the closed channels, and the system that was solved.
    """
    reflection, source, reading = (np.concatenate([end[i] for end in ends], axis=1) for i in range(3))
    points, ports, _, count = source.shape
    size = 2 * ports
    returned = (reflection @ matrix[:, :size].reshape(points, ports, 2, -1)).reshape(points, size, -1)
    returned[:, :, -count:] += source.reshape(points, size, count)
    system = returned[:, :, :size]
    system[:, np.arange(size), np.arange(size)] -= 1
    waves = matrix[:, :, size:] - matrix[:, :, :size] @ np.linalg.solve(system, returned[:, :, size:])
    closed, rest = waves[:, :size], waves[:, size:]
    rest[:, -count:] += reading.reshape(points, size, count).swapaxes(1, 2) @ closed
    rest[:, np.arange(-count, 0), np.arange(-count, 0)] += sum(end.power for end in ends)
    return rest, closed, system


def cladding_waves(closed: np.ndarray, end: Termination) -> np.ndarray:
    """(P, H, 2, m): the amplitudes of E for s and of H for p, from the waves b (P, 2H, m) of that side."""
    return _product(end.gain, closed.reshape(end.direct.shape)) + end.direct
