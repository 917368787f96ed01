"""The dense algebra under its former names, until every caller imports from the files that now hold it."""

# ruff: noqa: F401
from fastrwa.kernels.backend.clock import clock
from fastrwa.kernels.backend.elimination import eliminate, invert, solve_rows
from fastrwa.kernels.backend.lapack import eigenvectors, threaded
from fastrwa.kernels.backend.products import (
    FULL,
    UPPER,
    copy_columns,
    located,
    multiply,
    multiply_square,
    product,
    transpose,
)
from fastrwa.kernels.backend.scalars import is_real, logarithm_of, magnitude, narrow, reciprocal, scaled, squared, times
