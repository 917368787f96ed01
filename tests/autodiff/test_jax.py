"""JAX's transformations and its own check of gradients."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError
from tests.autodiff import cases

jax = pytest.importorskip("jax")
check_grads = pytest.importorskip("jax.test_util").check_grads
SOLVER = cases.solver_of(cases.START)


@pytest.fixture(autouse=True)
def double_precision():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


def objective(values):
    return cases.objective(fr.jax.spectrum(SOLVER, values, **cases.POINTS))


def test_readings_are_those_of_the_solver():
    found = fr.jax.spectrum(SOLVER, cases.MOVED, **cases.POINTS)
    expected = cases.solver_of(cases.MOVED).spectrum(**cases.POINTS)
    for name, *arguments in cases.READINGS:
        np.testing.assert_allclose(getattr(found, name)(*arguments), getattr(expected, name)(*arguments), atol=1e-12)


def test_spectra_pass_check_grads_and_jit_and_vmap_change_nothing():
    check_grads(objective, (cases.MOVED,), order=1, modes=["rev"], eps=1e-6, rtol=1e-6)
    batch = {name: np.array([cases.START[name], value]) for name, value in cases.MOVED.items()}
    compiled = jax.jit(jax.vmap(jax.value_and_grad(objective)))
    compiled({name: 1.01 * value for name, value in batch.items()})
    values, gradients = compiled(batch)
    np.testing.assert_allclose(jax.jit(jax.vmap(objective))(batch), values, rtol=1e-10)
    for name, expected in jax.grad(objective)(cases.MOVED).items():
        np.testing.assert_allclose(gradients[name][1], expected, rtol=1e-9)


def test_single_precision_is_rounded_only_at_the_ends():
    jax.config.update("jax_enable_x64", False)

    def reflectance(thickness):
        return fr.jax.spectrum(SOLVER, {"layers[0].thickness": thickness}, wavelength=0.9).reflectance("s")

    expected = fr.gradient(SOLVER, "reflectance", "s", wavelength=0.9).layers[0].thickness
    assert jax.jit(jax.grad(reflectance))(0.1) == pytest.approx(expected, rel=1e-5)


def test_poles_are_followed_and_pass_check_grads():
    solver = cases.grating(cases.GRATING)
    start, expected = (fr.find_poles(each, **cases.SEARCH) for each in (solver, cases.grating(cases.MOVED_GRATING)))

    def q_factors(values):
        return fr.jax.poles(solver, values, start).q_factor

    # The first two have crossed on the way, and each keeps its place.
    np.testing.assert_allclose(jax.jit(q_factors)(cases.MOVED_GRATING), expected.q_factor[[1, 0, 2]], rtol=1e-8)
    check_grads(q_factors, (cases.MOVED_GRATING,), order=1, modes=["rev"], eps=1e-6, rtol=1e-5)


def test_a_traced_wavelength_is_refused():
    with pytest.raises(InputError, match="wavelength is being traced"):
        jax.grad(lambda w: fr.jax.spectrum(SOLVER, cases.START, wavelength=w).reflectance("s"))(0.9)
