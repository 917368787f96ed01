"""The decorators for compiled code."""

import functools
import hashlib
import importlib
import os
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from fastrwa.kernels.backend.cache import Cache, routines

# Fused multiply-adds and reordered sums let loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH, "no_cfunc_wrapper": True}


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    compiled: Any = numba.njit(**_OPTIONS, **options)(function)
    # Under NUMBA_DISABLE_JIT there is no machine code, and a zipped or frozen install has no source to hash.
    # A closure's code depends on values that the source does not show.
    if compiled is not function and not function.__closure__ and os.path.isfile(function.__code__.co_filename):
        compiled._cache = Cache(function, "no_cpython_wrapper" not in options)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and keep the machine code on disk."""
    return _compiled(function)


def parallel_kernel(function: Callable[..., Any]) -> Any:
    """A kernel with a `prange`. Compiling or loading it starts Numba's threading layer; see `parallel`."""
    return _compiled(function, parallel=True)


@functools.cache
def _without_python_entry(dispatcher: type) -> type:
    def call(self: Any, *arguments: Any) -> Any:
        if "as_kernel" not in vars(self):
            self.as_kernel = kernel(self.py_func)
        return self.as_kernel(*arguments)

    return type("Step", (dispatcher,), {"__call__": call})


def step(function: Callable[..., Any]) -> Any:
    """A kernel for other kernels to call. It compiles faster, since nothing converts its arguments from Python.

    A call from Python, as in a test, compiles it once more.
    """
    compiled = _compiled(function, no_cpython_wrapper=True)
    if compiled is not function:
        compiled.__class__ = _without_python_entry(type(compiled))  # type: ignore[arg-type]
    return compiled


def routine(function: Callable[..., Any]) -> Any:
    """A long step, which its callers reach by a symbol. Numba would compile a copy of it into each one of them.

    Only fastrwa's cache knows to load it, so what users may call from their own cached code must not reach a routine.
    """
    compiled = step(function)
    if compiled is function:
        return function

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    @functools.cache
    def ready(arguments: tuple) -> tuple[str, Any]:
        """Compile or load it for these types. Returns its symbol and the type of its result."""
        compiled.compile(arguments)
        result, recipe = compiled.overloads[arguments], (function.__module__, function.__name__, arguments)
        symbol = f"fastrwa_{function.__name__}_{hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]}"
        llvmlite.binding.add_symbol(symbol, result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
        routines[symbol] = recipe
        return symbol, result.signature.return_type

    class Typing(AbstractTemplate):
        key = call

        def generic(self, arguments: tuple, keywords: dict) -> Any:
            kinds = tuple(map(numba.types.unliteral, arguments))
            return None if keywords else ready(kinds)[1](*kinds)

    @lower_builtin(call, numba.types.VarArg(numba.types.Any))
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, result, kinds = context.call_conv, signature.return_type, signature.args
        prototype = convention.get_function_type(result, kinds)
        callee = cgutils.get_or_insert_function(builder.module, prototype, ready(kinds)[0])
        status, value = convention.call_function(builder, callee, result, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    infer_global(call, numba.types.Function(Typing))
    vars(call).update(ready=ready, compiled=compiled)
    return call


def for_c(function: Callable[..., Any], signature: tuple) -> Any:
    """`function`, compiled now for C to call at its `.address`. signature: (argument types, result type)."""
    options = {name: _OPTIONS[name] for name in ("error_model", "fastmath")}
    compiled = importlib.import_module("numba.core.ccallback").CFunc(function, signature, {}, options)
    if os.path.isfile(function.__code__.co_filename):
        compiled._cache = Cache(function)
    compiled.compile()
    return compiled
