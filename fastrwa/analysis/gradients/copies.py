"""The waves that enter all copies of a slab, where a repeat or a thick layer was made by doubling.

A column of the field and the same column of the adjoint field form a pair. Only sums over such pairs matter, so that
many pairs can be replaced by few.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastrwa.fmm.scattering import Waves
from fastrwa.fmm.slabs import Pair, Slab

# More columns than this are worth compressing, and a part of them this small changes no promised digit.
_FEW_COLUMNS, _NEGLIGIBLE = 8, 1e-11


def descend(root: Slab, field: Waves, adjoint: Waves) -> Iterator[tuple[Any, Waves, Waves]]:
    """Each slab under `root` that is no `Pair`, with the field and the adjoint that enter all its copies."""
    waiting = {root: [(field, adjoint)]}
    while waiting:
        slab = max(waiting, key=lambda slab: slab.height)
        field, adjoint = _merged(waiting.pop(slab))
        if not isinstance(slab, Pair):
            yield slab, field, adjoint
            continue
        fields, adjoints = slab.entering_parts(field), slab.entering_parts(adjoint, adjoint=True)
        for part, pair in zip((slab.upper, slab.lower), zip(fields, adjoints, strict=True), strict=True):
            waiting.setdefault(part, []).append(pair)


def _merged(entering: list[tuple[Waves, Waves]]) -> tuple[Waves, Waves]:
    """All these pairs as few columns, so that a thick layer or a long repeat costs only its logarithm."""
    if len(entering) == 1:
        return entering[0]
    field, adjoint = (np.concatenate([np.hstack(pair[i]) for pair in entering], axis=2) for i in (0, 1))
    if field.shape[2] > _FEW_COLUMNS and np.isfinite(field).all():
        # Deep inside, only the modes that propagate are left. Unit columns keep the digits of a weak field.
        lengths = np.linalg.norm(field, axis=1, keepdims=True)
        left, strengths, right = np.linalg.svd(field / np.where(lengths > 0, lengths, 1), full_matrices=False)
        rank = max(1, np.count_nonzero(strengths.max(axis=0) > _NEGLIGIBLE))
        field, adjoint = (left * strengths[:, None])[..., :rank], (lengths * adjoint) @ right[:, :rank].mT
    return Waves(*np.split(field, 2, axis=1)), Waves(*np.split(adjoint, 2, axis=1))
