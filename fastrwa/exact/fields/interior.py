"""A solution of Maxwell's equations in a stack at one frequency and k, read at any depth."""

from collections.abc import Sequence

import numpy as np

from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.cladding import Cladding
from fastrwa.fmm.slabs import Slab
from fastrwa.fmm.stack import StackAtPoints

# A depth this near an interface, relatively, is on it, however the thicknesses were added up.
_ON_THE_FACE = 2e-15


class Interior:
    """`slabs` lie one below the other, and `waves` holds those on their faces, for one point and one column."""

    def __init__(
        self, at: StackAtPoints, claddings: Sequence[Cladding], slabs: Sequence[Slab], waves: Solution
    ) -> None:
        self.at, self.claddings, self.slabs, self.waves = at, claddings, slabs, waves
        self.setup, self.k0, self.k = at.discretization.setup, at.basis.k0[0], at.basis.k[0]

    def harmonics(self, z: np.ndarray) -> np.ndarray:
        """(6, N, Z): Ex, Ey, Ez, Hx, Hy and Hz of each harmonic. An interface belongs to what is below it."""
        tops = np.cumsum([0.0, *(slab.thickness for slab in self.slabs)])
        z = np.where(z > 0, z * (1 + _ON_THE_FACE), z)
        place = np.searchsorted(tops, z, side="right") - 1
        fields = np.empty((3, 1, self.at.basis.size, len(z)), dtype=complex)
        for i in np.unique(place).tolist():
            where = place == i
            depth = z[where] - tops[max(i, 0)]
            if 0 <= i < len(self.slabs):
                inside = self.slabs[i].fields(self.waves.entering(i), np.zeros(len(depth), dtype=int), depth)
            else:
                side = int(i >= 0)
                inside = self.claddings[side].fields(self.waves.outgoing[side], self.waves.incoming[side], depth)
            fields[..., where] = inside
        return self.at.basis.cartesian(fields)[:, 0]
