"""The waves that enter all copies of a slab, where a repeat or a thick layer was made by doubling.

Only sums over the copies of a product of the field and the adjoint field matter, so many copies can be replaced by few.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastrwa.fmm.scattering import Waves
from fastrwa.fmm.slabs import Pair, Slab

# More copies than this are worth compressing, and a part of them this small changes no promised digit.
_FEW_COPIES, _NEGLIGIBLE = 8, 1e-11


class Entering(NamedTuple):
    """The field and the adjoint field that enter a slab, with the columns of one copy after those of another.

    pairs: how many columns of the adjoint field and of the field each copy has, all to be paired. If it is empty,
    column is paired with column, and the products are summed.
    """

    field: Waves
    adjoint: Waves
    pairs: tuple[int, ...] = ()

    @property
    def is_self_adjoint(self) -> bool:
        """Whether the two are one field, in a stack whose matrices are all symmetric."""
        return self.adjoint is self.field


def descend(root: Slab, entering: Entering) -> Iterator[tuple[Any, Entering]]:
    """Each slab under `root` that is no `Pair`, with what enters all its copies."""
    waiting = {root: [entering]}
    while waiting:
        slab = max(waiting, key=lambda slab: slab.height)
        entering = _merged(waiting.pop(slab))
        if not isinstance(slab, Pair):
            yield slab, entering
            continue
        fields = slab.entering_parts(entering.field)
        adjoints = fields if entering.is_self_adjoint else slab.entering_parts(entering.adjoint, adjoint=True)
        for part, field, adjoint in zip((slab.upper, slab.lower), fields, adjoints, strict=True):
            waiting.setdefault(part, []).append(Entering(field, adjoint, entering.pairs))


def _merged(groups: list[Entering]) -> Entering:
    """All these copies as few, so that a thick layer or a long repeat costs only its logarithm."""
    if len(groups) == 1:
        return groups[0]
    pairs = groups[0].pairs
    field, adjoint = (np.concatenate([np.hstack(group[i]) for group in groups], axis=2) for i in (0, 1))
    batch, size, columns = field.shape
    if (copies := columns // (pairs[1] if pairs else 1)) > _FEW_COPIES and np.isfinite(field).all():
        field, adjoint = (x.reshape(batch, size, copies, -1).mT.reshape(batch, -1, copies) for x in (field, adjoint))
        # Deep inside, only the modes that propagate are left. Unit columns keep the digits of a weak field.
        lengths = np.linalg.norm(field, axis=1, keepdims=True)
        left, strengths, right = np.linalg.svd(field / np.where(lengths > 0, lengths, 1), full_matrices=False)
        rank = max(1, np.count_nonzero(strengths.max(axis=0) > _NEGLIGIBLE))
        field, adjoint = (left * strengths[:, None])[..., :rank], (lengths * adjoint) @ right[:, :rank].mT
        field, adjoint = (x.reshape(batch, size, -1, rank).mT.reshape(batch, size, -1) for x in (field, adjoint))
    elif all(group.is_self_adjoint for group in groups):
        return Entering(waves := Waves(*np.split(field, 2, axis=1)), waves, pairs)
    return Entering(Waves(*np.split(field, 2, axis=1)), Waves(*np.split(adjoint, 2, axis=1)), pairs)
