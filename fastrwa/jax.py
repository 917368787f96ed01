"""Spectra and poles for `jax.grad`, `jax.jit` and `jax.vmap`. It needs JAX, which nothing else in fastrwa imports."""

import reprlib
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.autodiff.functions import Amplitudes, Frequencies, Function, PullBack, Values
from fastrwa.autodiff.parameters import require_mapping
from fastrwa.autodiff.results import DifferentiablePoles, DifferentiableSpectrum, sum_of_term
from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver
from fastrwa.results.points import Side
from fastrwa.results.poles import Poles

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError("fastrwa.jax needs JAX; pip install jax") from error

__all__ = ["DifferentiablePoles", "DifferentiableSpectrum", "poles", "spectrum"]

# Under vmap many stacks are solved before the first is differentiated. Their matrices are kept up to this size.
_KEPT_BYTES = 2**29
# Outside jit, JAX takes a millisecond to differentiate each operation. Compiled, they count as one.
_sum_of_term = jax.jit(sum_of_term)


def spectrum(
    solver: Solver,
    parameters: Mapping[str, jax.typing.ArrayLike],
    *,
    energy: ArrayLike | None = None,
    wavelength: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    theta_deg: ArrayLike | None = None,
    phi_deg: ArrayLike | None = None,
    side: Side = "cover",
    threads: int | None = None,
) -> DifferentiableSpectrum[jax.Array]:
    """The spectrum of the solver's stack, with other values for some of its parameters.

    parameters: values under the names of a Gradient, as in {"layers[0].shapes[0].radius": r}. Only they may be traced.
    The rest is as for `Solver.spectrum`.
    """
    values = _arrays(parameters)
    spectral, direction = (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg)
    function = Amplitudes(
        solver, {name: value.shape for name, value in values.items()}, spectral, direction, side, threads
    )
    return DifferentiableSpectrum(
        function.incidence, _differentiable(function)(*values.values()), np.asarray, _sum_of_term
    )


def poles(
    solver: Solver, parameters: Mapping[str, jax.typing.ArrayLike], start: Poles
) -> DifferentiablePoles[jax.Array]:
    """Where poles of the solver's stack lie, with other values for some of its parameters.

    start: what `find_poles` returned for this solver, or a selection. Each is followed, and so keeps its place.
    """
    values = _arrays(parameters)
    function = Frequencies(solver, {name: value.shape for name, value in values.items()}, start)
    return DifferentiablePoles(_differentiable(function)(*values.values()))


def _arrays(parameters: Any) -> dict[str, jax.Array]:
    arrays = {}
    for name, value in require_mapping(parameters).items():
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            raise InputError(f"parameters[{name!r}] is {reprlib.repr(value)}; give a number or an array") from None
        arrays[name] = array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
    return arrays


class _WaysBack:
    """JAX carries only arrays from a value to its derivative, so the way back is found again by the parameters."""

    def __init__(self, function: Function) -> None:
        self._function, self._lock = function, threading.Lock()
        self._kept: dict[bytes, tuple[PullBack, int]] = {}
        self._has_gone_back = False

    def value(self, values: Values) -> np.ndarray:
        with self._lock:
            if self._has_gone_back:  # a compiled function is being called again
                self._kept, self._has_gone_back = {}, False
        value, pull_back, size = self._function.linearized(values)
        with self._lock:
            if not self._kept or size + sum(held for _, held in self._kept.values()) <= _KEPT_BYTES:
                self._kept[_key(values)] = pull_back, size
        return value

    def pull_back(self, weights: np.ndarray, values: Values) -> list[np.ndarray]:
        with self._lock:
            kept, self._has_gone_back = self._kept.get(_key(values)), True
        return (kept[0] if kept else self._function.linearized(values)[1])(weights)


def _key(values: Values) -> bytes:
    return b"".join(value.tobytes() for value in values)


def _differentiable(function: Function) -> Callable[..., jax.Array]:
    result, ways_back = [jax.ShapeDtypeStruct(function.shape, jnp.result_type(complex))], _WaysBack(function)

    @jax.custom_vjp
    def call(*values: jax.Array) -> jax.Array:
        return _on_host(lambda *arrays: [function.value(arrays)], result, *values)[0]

    def forward(*values: jax.Array) -> tuple[jax.Array, tuple]:
        return _on_host(lambda *arrays: [ways_back.value(arrays)], result, *values)[0], values

    def backward(values: tuple, weights: jax.Array) -> tuple:
        # For a complex parameter, JAX takes dF/dRe - i·dF/dIm.
        kinds = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in values]
        return _on_host(lambda w, *arrays: map(np.conj, ways_back.pull_back(w, arrays)), kinds, weights, *values)

    call.defvjp(forward, backward)
    return call


def _on_host(function: Callable[..., Any], kinds: list[jax.ShapeDtypeStruct], *arguments: jax.Array) -> tuple:
    """Call a function of NumPy arrays. Outside jit and vmap that needs no callback, which XLA would compile anew."""

    def typed(*arrays: Any) -> tuple:
        results = function(*map(np.asarray, arrays))
        return tuple(np.asarray(result, kind.dtype) for result, kind in zip(results, kinds, strict=True))

    if any(isinstance(argument, jax.core.Tracer) for argument in arguments):
        return jax.pure_callback(typed, tuple(kinds), *arguments, vmap_method="sequential")
    return tuple(map(jnp.asarray, typed(*arguments)))
