"""PyTorch's own check of gradients, and a few steps of its optimiser."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError
from tests.autodiff import cases

torch = pytest.importorskip("torch")
SOLVER = cases.solver_of(cases.START)


def tensors(values):
    return tuple(torch.tensor(np.array(value), requires_grad=True) for value in values.values())


def test_readings_are_those_of_the_solver():
    found = fr.torch.spectrum(SOLVER, cases.MOVED, **cases.POINTS)
    expected = cases.solver_of(cases.MOVED).spectrum(**cases.POINTS)
    for name, *arguments in cases.READINGS:
        np.testing.assert_allclose(getattr(found, name)(*arguments), getattr(expected, name)(*arguments), atol=1e-12)


def test_spectra_pass_gradcheck():
    def objective(*values):
        return cases.objective(fr.torch.spectrum(SOLVER, dict(zip(cases.START, values, strict=True)), **cases.POINTS))

    assert torch.autograd.gradcheck(objective, tensors(cases.MOVED), atol=1e-7, rtol=1e-6)


def test_poles_pass_gradcheck():
    solver = cases.grating(cases.GRATING)
    start = fr.find_poles(solver, **cases.SEARCH)[:2]

    def energies(*values):
        return fr.torch.poles(solver, dict(zip(cases.GRATING, values, strict=True)), start).energy

    assert torch.autograd.gradcheck(energies, tensors(cases.MOVED_GRATING), atol=1e-7, rtol=1e-6)


def test_an_optimiser_in_single_precision_finds_the_quarter_wave_coating():
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1), [fr.Layer(0.1, 1.5)], substrate=2.25))
    thickness = torch.tensor(0.15, requires_grad=True)
    optimiser = torch.optim.SGD([thickness], lr=0.2)
    for _ in range(20):
        optimiser.zero_grad()
        fr.torch.spectrum(solver, {"layers[0].thickness": thickness}, wavelength=1.0).reflectance("s").backward()
        optimiser.step()
    assert thickness.item() == pytest.approx(0.25 / np.sqrt(1.5), rel=1e-4)


def test_a_pair_may_hold_a_tensor_and_a_number():
    radius, name = torch.tensor(0.1, dtype=torch.float64, requires_grad=True), "layers[0].shapes[0].radii"
    fr.torch.spectrum(SOLVER, {name: (radius, 0.15)}, wavelength=0.9).reflectance("s").backward()
    assert radius.grad.item() == pytest.approx(fr.gradient(SOLVER, "reflectance", "s", wavelength=0.9)[name][0])


def test_a_wavelength_that_requires_a_gradient_is_refused():
    with pytest.raises(InputError, match="wavelength is being traced"):
        fr.torch.spectrum(SOLVER, cases.START, wavelength=torch.tensor(0.9, requires_grad=True))
