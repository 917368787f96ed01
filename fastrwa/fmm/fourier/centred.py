"""The normal-vector rule at a quarter of the work, for a pattern that is its own image through the origin.

All its Toeplitz matrices then keep the sums of opposite harmonics apart from their differences. So the rule runs
unchanged on pairs of matrices of half the size, (F, 2, n, n), and the result is put together at the end.
"""

from functools import cached_property

import numpy as np

from fastrwa.fmm.fourier.coefficients import Complex
from fastrwa.fmm.fourier.normal_vectors import across_edges, direction_fields
from fastrwa.fmm.fourier.rules import Rules
from fastrwa.fmm.fourier.toeplitz import toeplitz_halves
from fastrwa.kernels.solver.toeplitz import join_halves


class CentredRules(Rules):
    def convolve(self, values: Complex) -> Complex:
        table = self.geometry.table(values)
        return toeplitz_halves(table if np.count_nonzero(values.imag) else table.real, self.harmonics)

    @cached_property
    def fields(self) -> tuple[Complex, Complex]:
        tables = [self.geometry.table(marker) for marker in self.markers]
        return direction_fields(tables, self.lattice, self.harmonics, in_halves=True)

    @cached_property
    def across(self) -> list[Complex]:
        return across_edges(*self.fields, is_even=True)

    def whole(self, blocks: list) -> Complex:
        """(F, blocks, N, N) from pairs of halves."""
        count = len(self.harmonics)
        out = np.empty((max(map(len, blocks)), len(blocks), count, count), dtype=complex)
        for i, halves in enumerate(blocks):
            join_halves(np.ascontiguousarray(halves), i, out)
        return out
