"""Kernels work through bare pointers, which do not keep their arrays alive."""

from tests.job_files import python

SCRIPT = """
import numpy as np
import fastrwa as fr
from tests.structures import difference, lamellar

points = {"wavelength": 1.3, "kx": 0.3, "ky": 1.0}
for eps in (4.0, 4.0 + 1j):
    stack, depths = lamellar(1.0, 0.1, 0.4, eps), np.linspace(0.2, 0.3, 200)
    swept = fr.Solver(stack, 20, threads=1).spectrum(thickness={0: depths}, **points)  # which follows the modes
    plain = fr.Solver(lamellar(1.0, 0.3, 0.4, eps), 20, disable="all").spectrum(**points)
    assert np.abs(swept.reflection_jones()[-1] - plain.reflection_jones()).max() < 1e-10
    assert difference(fr.Solver(plain.stack, 20).spectrum(**points), plain) < 1e-10
"""


def test_no_kernel_reads_memory_that_it_has_freed(tmp_path):
    """These settings make glibc overwrite every block that is freed, and unmap the larger ones."""
    tunables = "glibc.malloc.tcache_count=0:glibc.malloc.perturb=165:glibc.malloc.mmap_threshold=32768"
    python("-c", SCRIPT, folder=tmp_path, GLIBC_TUNABLES=tunables)
