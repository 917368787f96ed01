"""The independent problems into which mirrors split the harmonics."""

import itertools

import numpy as np

from fastrwa.exact.symmetry import Frame, mirror_image, rotated
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.solver.stack import Basis

_X, _Y, _EZ, _HZ = range(4)
# How each of those components changes sign, beyond a scalar, under y → -y and under x → -x.
_ODD = np.array([[1, -1], [-1, 1], [1, 1], [-1, -1]])
# The components that each block of ε, and then of μ, maps between.
_BLOCKS = 2 * [(_X, _X), (_X, _Y), (_Y, _X), (_Y, _Y), (_EZ, _EZ)]
_BLOCKS[9] = (_HZ, _HZ)


class Sector:
    """The fields of one parity under each mirror.

    images: (group, N), each harmonic's image under each element. signs: (4 components, group).
    A channel is a symmetric sum over an orbit of harmonics, named after the orbit's first member.
    """

    def __init__(self, vectors: np.ndarray, images: np.ndarray, signs: np.ndarray) -> None:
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
        self._leaders = np.concatenate(
            [np.flatnonzero(kind) for kind in (has_p & ~has_s, has_p & has_s, has_s & ~has_p)]
        )
        self.p_count, s_count = int(has_p.sum()), int(has_s.sum())
        self.size = self.p_count + s_count
        position = np.zeros(count, dtype=np.int64)
        position[self._leaders] = np.arange(len(self._leaders))
        self._channels = np.stack([position[leaders] + self.size - len(self._leaders), position[leaders]])
        self._waves, self._weights, self._images, self._signs = waves, weights, images, signs
        self._is_whole = bool((images == np.arange(count)).all())
        # The leader of each channel's orbit.
        self.harmonic = np.concatenate([self._leaders[: self.p_count], self._leaders[len(self._leaders) - s_count :]])
        self._vectors = vectors[self.harmonic]

    @property
    def orbits(self) -> tuple[np.ndarray, np.ndarray]:
        """Each harmonic's share (4 components, N) in its orbit's unit vector, and its orbit's leader (N,)."""
        return self._weights, self._images.min(axis=0)

    def project(self, operators: np.ndarray) -> np.ndarray:
        """Symmetric operators (F, 5 or 10, N, N) between this sector's harmonics."""
        if self._is_whole:
            return operators
        leaders = self._leaders
        own = self._weights[:, leaders]
        stabiliser = (self._images[:, leaders] == leaders).sum(axis=0)
        reciprocal = np.divide(1.0, own, out=np.zeros_like(own), where=own != 0)
        first, second = np.array(_BLOCKS[: operators.shape[1]]).T
        rows = operators.take(leaders, axis=2) * reciprocal[first, :, None]
        return np.ascontiguousarray(
            sum(
                rows.take(image, axis=3) * (self._weights[second][:, None, image] / stabiliser)
                for image in self._images[:, leaders]
            )
        )

    def basis(self, ports: Ports, only_ports: bool) -> tuple[Basis, np.ndarray, int]:
        """The kernel's basis, its ports as unit vectors (2·ports, sector ports), and how many are inputs.

        only_ports: leave out the other channels, where nothing couples to them.
        """
        weight = self._waves[:, ports.harmonic].T.ravel()
        channel = self._channels[:, ports.harmonic].T.ravel()
        vectors, p_count = self._vectors, self.p_count
        if only_ports:
            kept = np.unique(channel[weight != 0])
            vectors, p_count, channel = (
                vectors[kept],
                int((kept < p_count).sum()),
                np.searchsorted(kept, channel),
            )
        kinds, references = np.zeros((2, len(vectors)), dtype=np.int64), np.ones((2, len(vectors)))
        found: dict[tuple[int, int], int] = {}
        shares, inputs = np.zeros((len(weight), len(weight))), 0
        for wave in np.flatnonzero(weight):
            key = (int(ports.side[wave // 2]), int(channel[wave]))
            shares[wave, found.setdefault(key, len(found))] = weight[wave]
            kinds[key], references[key] = ports.kind[wave // 2], ports.reference[wave // 2]
            inputs = len(found) if wave < 2 * ports.inputs else inputs
        table = np.zeros((len(found), 4), dtype=np.int64)
        table[:, :2] = np.array(list(found)).reshape(-1, 2)
        table[:, 2] = kinds[table[:, 0], table[:, 1]]
        table[np.argsort(table[:, 0], kind="stable"), 3] = np.arange(len(found))
        return Basis(vectors, p_count, table, kinds, references), shares[:, : len(found)].copy(), inputs


def group_images(harmonics: Harmonics, frame: Frame) -> np.ndarray:
    """(1, 2 or 4, N): each harmonic's image under 1, y → -y, x → -x and both."""
    same = np.arange(len(harmonics))
    if not frame.mirrors:
        return same[None]
    image = mirror_image(harmonics, frame.axis)
    assert image is not None
    return np.stack([same, image, same[::-1][image], same[::-1]])[: 2 * frame.mirrors]


def sectors_of(harmonics: Harmonics, frame: Frame) -> list[Sector]:
    images = group_images(harmonics, frame)
    vectors = rotated(harmonics.vectors, frame.axis)
    for element in range(1, frame.mirrors + 1):  # what lies on a mirror lies on it exactly
        vectors[images[element] == images[0], 2 - element] = 0.0
    sectors = []
    for parities in itertools.product(*[(1, -1) if i < frame.mirrors else (1,) for i in range(2)]):
        first, second = (_ODD * parities).T
        signs = np.stack([np.ones(4), first, second, first * second], axis=1)[:, : len(images)]
        sectors.append(Sector(vectors, images, signs))
    return [sector for sector in sectors if sector.size]
