"""The Fourier matrices of many patterns that differ only in their sizes and materials, made in one pass.

The rules take batches along their first axis. Here that axis runs over the patterns instead of the frequencies.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from fastrwa.fmm.fourier.centred import CentredRules
from fastrwa.fmm.fourier.coefficients import Complex
from fastrwa.fmm.fourier.factorization import LayerOperators, matrices_of
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.rules import Rules


def family_of(operators: LayerOperators) -> Hashable | None:
    """What patterns must share to be in one family. None for one that can be in none."""
    pieces, layout = operators.pieces, operators.pattern.layout
    if layout is None or operators.is_magnetic or not pieces.is_isotropic or type(operators.rules) is not Rules:
        return None
    image = pieces.pixels and (pieces.image.shape, pieces.pixels.fill is None)
    return operators.rule, layout, len(pieces.shapes), len(pieces.materials), image


class PatternFamily:
    def __init__(self, members: Sequence[LayerOperators]) -> None:
        first = members[0]
        self._pieces = [member.pieces for member in members]
        geometry = first.pattern.stacked([member.pattern for member in members])
        markers = list(self._of_each(Pieces.telling_markers).swapaxes(0, 1)) if first.rule == "normal" else []
        kind = CentredRules if first.rule == "normal" and geometry.is_centred else Rules
        self._rules = kind(first.rule, geometry, markers, first.rules.lattice, first.rules.harmonics)

    def eps(self, k0: complex) -> Complex:
        """(members, 5, N, N), as `LayerOperators.eps`."""
        frequency = np.array([k0])
        return matrices_of(self._rules, [self._of_each(lambda pieces: pieces.eps(frequency)[0, 0])])

    def _of_each(self, values: Callable[[Pieces], np.ndarray]) -> np.ndarray:
        """Members mostly have the same materials, which are then asked once."""
        known: dict[Hashable, np.ndarray] = {}
        keys = [id(pieces) if pieces.pixels else pieces.palette for pieces in self._pieces]
        for key, pieces in zip(keys, self._pieces, strict=True):
            if key not in known:
                known[key] = values(pieces)
        return np.array([known[key] for key in keys])
