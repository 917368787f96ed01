"""A symbol that the process lacks crashes a kernel, so kernels may import only what every system has."""

import sys

from numba.core.dispatcher import Dispatcher

from fastrwa.warmup import warm_up

# Exported alike by glibc, musl, macOS and Windows' universal C runtime, which has no timespec_get or sincos, say.
C_RUNTIME = set(
    """acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh erf erfc exp exp2 expm1 fabs floor fmod
    free hypot ldexp log log10 log1p log2 malloc memcmp memcpy memmove memset nextafter pow printf puts rint sin sinh
    sqrt tan tanh trunc""".split()
)
NUMBA_THREADS = set(
    """allocate_sched deallocate_sched do_scheduling_signed do_scheduling_unsigned get_num_threads
    get_parallel_chunksize get_sched_size get_thread_id set_parallel_chunksize""".split()
)
# LLVM lowers its own for the target. The others belong to Python and Numba, or fastrwa registers them itself.
PREFIXES = ("llvm.", "Py", "_Py", "NRT_", "numba_", "fastrwa_")


def imported_symbols():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("fastrwa.")]
    members = [member for module in modules for member in vars(module).values() if callable(member)]
    for kernel in {k for member in members if isinstance(k := getattr(member, "compiled", member), Dispatcher)}:
        for compiled in kernel.overloads.values():
            code = compiled.library._get_module_for_linking()
            yield from (symbol.name for symbol in (*code.functions, *code.global_variables) if symbol.is_declaration)


def test_kernels_import_only_symbols_that_every_system_has():
    warm_up()
    symbols = set(imported_symbols())
    assert {"fastrwa_clock", "fastrwa_zgemm", "hypot"} <= symbols
    assert {symbol for symbol in symbols if not symbol.startswith(PREFIXES)} - C_RUNTIME - NUMBA_THREADS == set()
