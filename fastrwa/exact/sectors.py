"""The independent problems into which mirrors split the harmonics."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from fastrwa.exact.symmetry import Axis, Frame, image_in_mirror, rotated
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.solver.stack import Basis
from fastrwa.kernels.solver.symmetry import project

_X, _Y, _EZ, _HZ = range(4)
# How each of those components changes sign, beyond a scalar, under y → -y and under x → -x.
_ODD = np.array([[1, -1], [-1, 1], [1, 1], [-1, -1]])
# For each block that the kernels take of ε, and then of μ: its source, its sign, and the components that it maps
# between. They work on row vectors, so each tensor is transposed. The permeability acts on (Hy, -Hx), which also
# exchanges its blocks and changes two signs.
_BLOCKS = np.array(
    [
        [(0, 1, _X, _X), (2, 1, _X, _Y), (1, 1, _Y, _X), (3, 1, _Y, _Y), (4, 1, _EZ, _EZ)],
        [(3, 1, _X, _X), (1, -1, _X, _Y), (2, -1, _Y, _X), (0, 1, _Y, _Y), (4, 1, _HZ, _HZ)],
    ]
)
_MOST_CACHED_PORTS = 64


class SectorPorts(NamedTuple):
    """What a sector holds of some ports. All but the lengths of the reciprocal vectors, which `basis` adds."""

    sector: "Sector"
    harmonic: np.ndarray  # (n,), of each channel
    p_count: int
    table: np.ndarray  # the last three fields of `Basis`
    kinds: np.ndarray
    references: np.ndarray
    source: np.ndarray  # (2·ports,), the sector's port that each wave has a share in
    weight: np.ndarray  # (2·ports,), that share
    inputs: int

    def basis(self, vectors: np.ndarray) -> Basis:
        return Basis(vectors.take(self.harmonic, axis=0), self.p_count, self.table, self.kinds, self.references)


class Sector:
    """The fields of one parity under each mirror.

    images: (group, N), each harmonic's image under each element. signs: (4 components, group).
    A channel is a symmetric sum over an orbit of harmonics, named after the orbit's first member.
    """

    def __init__(self, images: np.ndarray, signs: np.ndarray) -> None:
        count = images.shape[1]
        leaders = images.min(axis=0)
        # weights[component, h]: the share of harmonic h in its orbit's unit vector.
        weights = (signs[:, :, None] * (images == leaders)).sum(axis=1).astype(float)
        norms = np.array([np.bincount(leaders, row**2, count) for row in weights])[:, leaders]
        weights /= np.sqrt(np.where(norms > 0, norms, 1.0))
        waves = weights[[_HZ, _EZ]]
        if len(images) == 4:  # at Γ the zeroth order has no z component to go by
            waves[:, count // 2] = weights[[_Y, _X], count // 2]
        has_s, has_p = (waves != 0) & (leaders == np.arange(count))
        self.leaders = np.concatenate(
            [np.flatnonzero(kind) for kind in (has_p & ~has_s, has_p & has_s, has_s & ~has_p)]
        )
        self.p_count, s_count = int(has_p.sum()), int(has_s.sum())
        self.size = self.p_count + s_count
        position = np.zeros(count, dtype=np.int64)
        position[self.leaders] = np.arange(len(self.leaders))
        self._channels = np.stack([position[leaders] + self.size - len(self.leaders), position[leaders]])
        self._waves, self._weights, self._images = waves, weights, images
        self.is_whole = bool((images == np.arange(count)).all())
        # The leader of each channel's orbit.
        self.harmonic = np.concatenate([self.leaders[: self.p_count], self.leaders[len(self.leaders) - s_count :]])
        self._members = np.ascontiguousarray(images[: 1 if self.is_whole else None, self.leaders], dtype=np.uint64)
        own, stabiliser = weights[:, self.leaders], (self._members == self._members[0]).sum(axis=0)
        reciprocal = np.divide(1.0, own, out=np.zeros_like(own), where=own != 0)
        shares = np.concatenate([reciprocal[:, None], weights[:, self._members] / stabiliser], axis=1)
        self._shares = np.ones(shares.shape) if self.is_whole else np.ascontiguousarray(shares)

    @property
    def orbits(self) -> tuple[np.ndarray, np.ndarray]:
        """Each harmonic's share (4 components, N) in its orbit's unit vector, and its orbit's leader (N,)."""
        return self._weights, self._images.min(axis=0)

    def project(self, tensors: list[np.ndarray], real: bool) -> tuple[np.ndarray, np.ndarray]:
        """The kernels' operators between this sector's harmonics, and their contrast (F,) as in `project`.

        tensors: the symmetric (F, 5, N, N) of ε, and perhaps of μ.
        """
        count, size = len(tensors[0]), len(self.leaders)
        out, contrast = np.empty((count, 5 * len(tensors), size, size), float if real else complex), np.empty(count)
        contrast.fill(1.0)
        for i, tensor in enumerate(tensors):
            project(tensor, _BLOCKS[i], self._members, self._shares, 5 * i, out, contrast)
        return out, contrast

    def share_of(self, ports: Ports, only_ports: bool) -> SectorPorts:
        """only_ports: leave out the other channels, where nothing couples to them."""
        weight = self._waves[:, ports.harmonic].T.ravel()
        channel = self._channels[:, ports.harmonic].T.ravel()
        harmonic, p_count = self.harmonic, self.p_count
        if only_ports:
            kept = np.unique(channel[weight != 0])
            harmonic, p_count, channel = harmonic[kept], int((kept < p_count).sum()), np.searchsorted(kept, channel)
        kinds, references = np.zeros((2, len(harmonic)), dtype=np.int64), np.ones((2, len(harmonic)))
        found: dict[tuple[int, int], int] = {}
        source, inputs = np.zeros(len(weight), dtype=np.int64), 0
        for wave in np.flatnonzero(weight):
            key = (int(ports.side[wave // 2]), int(channel[wave]))
            source[wave] = found.setdefault(key, len(found))
            kinds[key], references[key] = ports.kind[wave // 2], ports.reference[wave // 2]
            inputs = len(found) if wave < 2 * ports.inputs else inputs
        table = np.zeros((len(found), 4), dtype=np.int64)
        table[:, :2] = np.array(list(found)).reshape(-1, 2)
        table[:, 2] = kinds[table[:, 0], table[:, 1]]
        table[np.argsort(table[:, 0], kind="stable"), 3] = np.arange(len(found))
        return SectorPorts(self, harmonic, p_count, table, kinds, references, source, weight, inputs)


class Sectors:
    """All sectors under some mirrors. They depend on no length, so stacks and lattices share them.

    image: (N,), each harmonic's under y → -y.
    """

    def __init__(self, image: np.ndarray, mirrors: int) -> None:
        same = np.arange(len(image))
        self._images = np.stack([same, image, same[::-1][image], same[::-1]])[: max(1, 2 * mirrors)]
        self._off_mirrors = np.ones((len(image), 2))
        for element in range(1, mirrors + 1):
            self._off_mirrors[self._images[element] == same, 2 - element] = 0.0
        self._sectors: list[Sector] = []
        for parities in itertools.product(*[(1, -1) if i < mirrors else (1,) for i in range(2)]):
            first, second = (_ODD * parities).T
            signs = np.stack([np.ones(4), first, second, first * second], axis=1)[:, : len(self._images)]
            if (sector := Sector(self._images, signs)).size:
                self._sectors.append(sector)
        self._shares: dict[tuple, list[SectorPorts] | None] = {}

    def vectors(self, harmonics: Harmonics, frame: Frame) -> np.ndarray:
        """(N, 2) in the frame. What lies on a mirror lies on it exactly."""
        return rotated(harmonics.vectors, frame.axis) * self._off_mirrors

    def shares_of(self, ports: Ports, only_ports: bool) -> list[SectorPorts] | None:
        """Each sector's, or None if the ports lack the symmetry."""
        key, known = (ports.key, only_ports), self._shares
        if key not in known:
            if len(known) >= _MOST_CACHED_PORTS:
                known = self._shares = {}
            is_closed = all(ports.are_closed_under(image) for image in self._images[1:])
            known[key] = [sector.share_of(ports, only_ports) for sector in self._sectors] if is_closed else None
        return known[key]


def sectors_of(harmonics: Harmonics, frame: Frame) -> Sectors:
    image = image_in_mirror(harmonics, frame.axis) if frame.mirrors else np.arange(len(harmonics), dtype=np.int64)
    return _sectors(image.tobytes(), frame.mirrors)


Bases = list[tuple[SectorPorts, Basis]]


def bases_of(harmonics: Harmonics, frame: Frame, ports: Ports, is_planar: bool, determinant: bool) -> Bases | None:
    """Those of each sector that matters, or None if the ports lack the symmetry. Stacks on one lattice share them."""
    known, key = _known_bases(harmonics, frame.axis, frame.mirrors), (ports.key, is_planar, determinant)
    bases = known.get(key, ...)
    if bases is ...:
        sectors = sectors_of(harmonics, frame)
        shares, vectors = sectors.shares_of(ports, is_planar and not determinant), sectors.vectors(harmonics, frame)
        wanted = [(share, share.basis(vectors)) for share in shares or () if determinant or share.inputs]
        bases = None if shares is None else wanted
        if len(known) >= _MOST_CACHED_PORTS:
            known.clear()
        known[key] = bases
    return bases


@functools.lru_cache(maxsize=32)
def _known_bases(harmonics: Harmonics, axis: Axis, mirrors: int) -> dict[tuple, Any]:
    return {}


@functools.lru_cache(maxsize=32)
def _sectors(image: bytes, mirrors: int) -> Sectors:
    return Sectors(np.frombuffer(image, dtype=np.int64), mirrors)
