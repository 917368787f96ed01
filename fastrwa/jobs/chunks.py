"""A grid cut into chunks, each both a rectangular block and one run of its points in C order."""

import math
from dataclasses import dataclass

import numpy as np

Block = tuple[slice, ...]


@dataclass(frozen=True)
class Chunks:
    """Blocks of at most `most` points: one index on the axes before `_axis`, a range on it, and all of the rest."""

    shape: tuple[int, ...]
    most: int

    @property
    def _axis(self) -> int:
        return next(axis for axis in range(len(self.shape)) if math.prod(self.shape[axis + 1 :]) <= self.most)

    @property
    def _cuts(self) -> int:
        return -(-self.shape[self._axis] // (self.most // math.prod(self.shape[self._axis + 1 :])))

    @property
    def count(self) -> int:
        return math.prod(self.shape[: self._axis]) * self._cuts if self.shape else 1

    @property
    def edges(self) -> np.ndarray:
        """Where each chunk starts in the flattened grid, and where the last one ends."""
        if not self.shape:
            return np.arange(2)
        row, cut = np.divmod(np.arange(self.count + 1), self._cuts)
        length = self.shape[self._axis]
        return (row * length + cut * length // self._cuts) * math.prod(self.shape[self._axis + 1 :])

    def block(self, chunk: int) -> Block:
        if not self.shape:
            return ()
        axis, cuts = self._axis, self._cuts
        row, cut = divmod(chunk, cuts)
        before = [slice(int(i), int(i) + 1) for i in np.unravel_index(row, self.shape[:axis])]
        along = slice(cut * self.shape[axis] // cuts, (cut + 1) * self.shape[axis] // cuts)
        return (*before, along, *(slice(0, size) for size in self.shape[axis + 1 :]))

    def points(self, chunk: int) -> range:
        """The chunk's positions in the flattened grid."""
        block = self.block(chunk)
        start = sum(part.start * math.prod(self.shape[axis + 1 :]) for axis, part in enumerate(block))
        return range(start, start + math.prod(shape_of(block)))


def shape_of(block: Block) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in block)
