"""Derivatives of many outputs for a few parameters, as a least-squares fit needs them."""

import contextlib
import inspect
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.analysis.gradients.changes import Change, amplitude_rates
from fastrwa.analysis.gradients.illumination import S_AND_P, Illumination
from fastrwa.analysis.gradients.incidence import Incidence
from fastrwa.analysis.gradients.sites import SitedStack
from fastrwa.analysis.gradients.system import obstacle_to_adjoint
from fastrwa.errors import InputError
from fastrwa.exact.mirrored import frame_of
from fastrwa.exact.solver import Solver, require_solver
from fastrwa.fmm.stack import Discretization
from fastrwa.results.jacobian import Jacobian, Reading, check_reading, read
from fastrwa.results.points import Side, parse_points
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import Stack, checks

# The step of a central difference, as a share of the parameter or of this least size. Its error is then about 1e-9.
_RELATIVE_STEP, _LEAST_SIZE = 1e-6, 0.01
# What the adjoint method costs in forward runs, if these use no mirror, one or two. It uses none itself.
_ADJOINT_RUNS = (2, 6, 25)
# The adjoint fields of so many orders cost as much as the two solves of one parameter's differences.
_ORDERS_FOR_A_PARAMETER = 4
# An order counts as read by the function if a change of this size in its amplitudes changes any digit of the result.
_PROBE = 1e-3
# In a symmetric stack the adjoint field of the specular s or p wave is the field of that incident wave, times these.
# The amplitude of p is that of H (20), so its E changes sign with the direction.
_ADJOINT_SIGNS = np.array([1, -1])


def jacobian(
    solver: Solver,
    function: Reading,
    *,
    stack: Callable[..., Stack],
    parameters: Mapping[str, float],
    steps: Mapping[str, float] | None = None,
    energy: ArrayLike | None = None,
    wavelength: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    theta_deg: ArrayLike | None = None,
    phi_deg: ArrayLike | None = None,
    side: Side = "cover",
    threads: int | None = None,
) -> Jacobian:
    """An array that is read from a spectrum, and its derivatives for a few parameters of the stack.

    solver: gives the truncation and the other settings.
    function: from a Spectrum to an array, such as `lambda spectrum: spectrum.reflection_mueller()`. It is called
    several times, also with trial amplitudes, so it should have no side effect.
    stack: builds the Stack from the parameters, which it takes by name.
    parameters: the value of each.
    steps: for any of them, how far to either side `stack` is called. The default is 1e-6 of the value, or 1e-8.
    """
    values, sizes = _checked(function, stack, parameters, steps)
    middle = require_solver(solver).with_stack(stack(**values))
    spectral, direction = (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg)
    incidence = Incidence(middle, parse_points(middle.stack, spectral, direction, side), threads)
    changes = {name: _change(middle, stack, values, name, sizes[name]) for name in values}

    def solved(each: Solver) -> Spectrum:
        return each.solve_points(parse_points(each.stack, spectral, direction, side), threads)[0]

    spectrum, around = _by_adjoint(middle, incidence, function, changes) or (solved(middle), {})
    value, derivatives = read(function, spectrum), {}
    for name, change in changes.items():
        before, after = (read(function, each) for each in around.get(name) or map(solved, change.solvers))
        if not before.shape == after.shape == value.shape:
            raise InputError(f"the shape of the function's result changes with {name}; read a fixed set of orders")
        derivatives[name] = (after - before) / change.span
    return Jacobian(spectrum, value, derivatives)


def _checked(function: Any, stack: Any, parameters: Any, steps: Any) -> tuple[dict[str, float], dict[str, float]]:
    check_reading(function)
    if not callable(stack):
        raise InputError(f"stack is {reprlib.repr(stack)}; give a function from the parameters to a Stack")
    if not isinstance(parameters, Mapping) or not parameters or not all(isinstance(name, str) for name in parameters):
        raise InputError(f"parameters is {reprlib.repr(parameters)}; give names and values, as in {{'width': 0.1}}")
    values = {name: checks.real(f"parameters[{name!r}]", value) for name, value in parameters.items()}
    try:
        inspect.signature(stack).bind(**values)
    except TypeError as error:
        raise InputError(f"stack cannot be called with {', '.join(values)} ({error}); name them as it does") from None
    if steps is not None and not (isinstance(steps, Mapping) and steps.keys() <= values.keys()):
        raise InputError(f"steps is {reprlib.repr(steps)}; give a step for any of {', '.join(values)}, by name")
    sizes = {name: _RELATIVE_STEP * max(abs(value), _LEAST_SIZE) for name, value in values.items()}
    return values, sizes | {name: checks.positive(f"steps[{name!r}]", step) for name, step in (steps or {}).items()}


def _change(middle: Solver, build: Callable[..., Stack], values: dict[str, float], name: str, step: float) -> Change:
    """At the end of a parameter's range, as at a thickness of zero, the difference is one-sided."""
    solvers, offsets = [middle, middle], [0.0, 0.0]
    for i, moved in enumerate((values[name] - step, values[name] + step)):
        with contextlib.suppress(ValueError):
            solvers[i], offsets[i] = middle.with_stack(build(**values | {name: moved})), moved - values[name]
    if not any(offsets):
        raise InputError(
            f"no stack can be built a step of {step:g} to either side of {name} = {values[name]:g}; a parameter must "
            "be continuous, and steps= sets the step"
        )
    return Change(solvers, offsets)


def _by_adjoint(
    solver: Solver, incidence: Incidence, function: Reading, changes: Mapping[str, Change]
) -> tuple[Spectrum, dict[str, list[Spectrum]]] | None:
    """The spectrum, and to first order those of each change's two stacks. None if differences serve better."""
    if (
        obstacle_to_adjoint(solver.stack)
        or type(solver.discretization) is not Discretization
        or incidence.grazing.any()
    ):
        return None
    changes = {name: change for name, change in changes.items() if change.stays_within_layers(solver)}
    if _ADJOINT_RUNS[frame_of(solver.engine, incidence.k0, incidence.k).mirrors] > 1 + 2 * len(changes):
        return None
    most, rng = _ORDERS_FOR_A_PARAMETER * len(changes), np.random.default_rng(0)
    every = list(range(len(incidence.channels)))

    def orders_read(amplitudes: np.ndarray, among: list[int]) -> list[int]:
        """By bisection, which ends once there are too many."""
        value, found, waiting = read(function, incidence.spectrum(amplitudes)), list[int](), [among]
        while waiting and len(found) <= most:
            orders, moved = waiting.pop(), amplitudes.copy()
            moved[:, :, orders] += _PROBE * rng.normal(size=(2, len(orders), 4)).view(complex)
            if not np.array_equal(read(function, incidence.spectrum(moved)), value, equal_nan=True):
                found += orders if len(orders) == 1 else []
                waiting += [orders[len(orders) // 2 :], orders[: len(orders) // 2]] if len(orders) > 1 else []
        return found

    # Which orders matter is guessed from trial amplitudes, and checked on the true ones.
    orders = [0]
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        trial = rng.normal(size=(2, len(every), 4)).view(complex) / (4 * len(every))
        orders = orders_read(np.tile(trial, (incidence.count, 1, 1, 1)), every) or orders
    while len(orders) <= most:
        amplitudes, rates = _solve(solver, incidence, orders, list(changes.values()))
        if more := orders_read(amplitudes, [order for order in every if order not in orders]):
            orders += more
            continue
        around = {name: list[Spectrum]() for name in changes}
        for (name, change), rate in zip(changes.items(), rates, strict=True):
            for each, offset in zip(change.solvers, change.offsets, strict=True):
                moved = amplitudes.copy()
                moved[:, :, orders] += offset * rate
                around[name].append(replace(incidence.spectrum(moved), setup=each.setup))
        return incidence.spectrum(amplitudes), around
    return None


def _solve(
    solver: Solver, incidence: Incidence, orders: list[int], changes: Sequence[Change]
) -> tuple[np.ndarray, np.ndarray]:
    """All amplitudes (P, 2, orders, 2), and for each change the derivatives of those of some orders."""
    amplitudes = np.empty((incidence.count, 2, *incidence.channels.shape), dtype=complex)
    rates = np.empty((len(changes), incidence.count, 2, 2 * len(orders)), dtype=complex)
    weights = (incidence.channels[orders].reshape(1, -1, 1) == np.arange(4 * len(incidence.harmonics))).astype(complex)
    count = len(incidence.harmonics)
    is_specular = incidence.channels[orders].tolist() == [[count + count // 2, count // 2]]

    def work(batch: slice) -> None:
        stack = SitedStack(solver.discretization, incidence.basis(batch))
        lit = Illumination(stack, incidence.near, S_AND_P)
        amplitudes[batch] = lit.amplitudes[:, :, incidence.channels]
        adjoint, signs = (
            (lit.field, _ADJOINT_SIGNS) if is_specular and stack.is_symmetric else (lit.adjoint(weights), 1)
        )
        rates[:, batch] = amplitude_rates(stack, lit.field, adjoint, changes).transpose(0, 3, 2, 1) * signs

    incidence.run(work)
    incidence.require_finite(amplitudes)
    return amplitudes, rates.reshape(*rates.shape[:3], -1, 2)
