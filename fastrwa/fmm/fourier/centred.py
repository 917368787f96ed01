"""The normal-vector rule at a quarter of the work, for a pattern that is its own image through the origin.

All its Toeplitz matrices then keep the sums of opposite harmonics apart from their differences. So the rule runs
unchanged on pairs of matrices of half the size, (F, 2, n, n), and the result is put together at the end.
"""

import numpy as np

from fastrwa.fmm.fourier.coefficients import Complex
from fastrwa.fmm.fourier.normal_vectors import across_and_along, direction_fields
from fastrwa.fmm.fourier.rules import Rules
from fastrwa.fmm.fourier.toeplitz import toeplitz_halves
from fastrwa.kernels.solver.toeplitz import join_halves
from fastrwa.structure.cached import cached_property


class CentredRules(Rules):
    def convolve(self, values: Complex) -> Complex:
        table = self.geometry.table(values)
        return toeplitz_halves(table if np.count_nonzero(values.imag) else table.real, self.harmonics)

    @cached_property
    def fields(self) -> tuple[Complex, Complex]:
        tables = [self.geometry.table(marker) for marker in self.markers]
        return direction_fields(tables, self.lattice, self.harmonics, in_halves=True)

    @cached_property
    def directions(self) -> tuple[Complex, Complex]:
        return across_and_along(*self.fields, is_even=True)

    def whole(self, blocks: list) -> Complex:
        """(F, blocks, N, N) from pairs of halves. It is real if they all are."""
        count = len(self.harmonics)
        out = np.empty((max(map(len, blocks)), len(blocks), count, count), dtype=np.result_type(*blocks))
        for i, halves in enumerate(blocks):
            join_halves(halves.astype(out.dtype, copy=False), i, out)
        return out
