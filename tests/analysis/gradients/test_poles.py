import dataclasses

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError, NotDifferentiableWarning
from fastrwa.structure.units import HBAR_C
from tests.analysis.gradients.differences import TOLERANCE, assert_matches, slope
from tests.structures import lamellar, paper_slab


def check_poles(solver, step=2e-5, only=lambda name: True, seen=True, **search):
    """Compare `fr.pole_gradient` with differences of the poles of the exact solver, and return it.

    seen: the poles show in the scattering matrix, so that its moments on a circle place them, which is quick.
    """
    poles, circle = fr.find_poles(solver, **search), 3e-4 * np.exp(2j * np.pi * np.arange(8) / 8)

    def placed(changed, index, k):
        matrix = changed.s_matrix(energy=poles.energy[index] + circle, flipped=poles.flipped(index), **k).matrix
        residue, moment = (np.tensordot(circle**power, matrix, 1) for power in (1, 2))
        return poles.energy[index] + np.vdot(residue, moment) / np.vdot(residue, residue)

    def energies(changed, **moved):
        if seen:
            return np.array([placed(changed, i, {"kx": poles.kx, "ky": poles.ky, **moved}) for i in range(len(poles))])
        found = fr.find_poles(changed, **{**search, **moved}).energy
        return found[np.abs(found - poles.energy[:, None]).argmin(axis=1)]

    gradient = fr.pole_gradient(solver, poles)
    assert_matches(solver, gradient, energies, np.random.default_rng(0), step=step, only=only)
    for name in {"kx", "ky"} - set(gradient.not_differentiable):
        expected = slope(lambda h, name=name: energies(solver, **{name: search.get(name, 0.0) + h}), 20 * step)
        np.testing.assert_allclose(getattr(gradient, name), expected, rtol=TOLERANCE, atol=1e-9)
    return poles, gradient


def test_fabry_perot_pole_matches_its_formula():
    thickness, n = 0.5, 3.0
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(thickness, n**2)]))
    gradient = fr.pole_gradient(solver, fr.find_poles(solver, energy=(1.1, 1.4), max_decay=0.2))
    energy = HBAR_C * (3 * np.pi - 1j * np.log((n + 1) / (n - 1))) / (n * thickness)
    by_index = -energy / n + 2j * HBAR_C / ((n**2 - 1) * n * thickness)
    np.testing.assert_allclose(gradient.value, [energy, energy], rtol=1e-11)
    np.testing.assert_allclose(gradient.layers[0].thickness, -energy / thickness, rtol=1e-9)
    np.testing.assert_allclose(gradient.layers[0].eps, by_index / (2 * n), rtol=1e-9)
    np.testing.assert_allclose(gradient.q_factor.layers[0].thickness, 0, atol=1e-8)
    np.testing.assert_allclose(gradient.wavelength.layers[0].thickness, gradient.wavelength.value / thickness)
    np.testing.assert_allclose(gradient.frequency.layers[0].thickness, -gradient.frequency.value / thickness)


@pytest.mark.parametrize("rule", ["laurent", "li", "normal"])
def test_poles_of_a_lossy_dispersive_grating_match_central_differences(rule):
    glass = fr.Material.lorentz([(1.2, 6.0, 0.0)])
    shapes = [fr.Stripe(0.12, eps=fr.Material.lorentz([(4.0, 5.0, 0.05)])), fr.Stripe(0.04, eps=3.0, center=0.1)]
    layers = [fr.Layer(0.06, 2 + 0.01j, shapes), fr.Layer(0.05, fr.Material.lorentz([(3.0, 7.0, 0.02)]))]
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.3), layers, substrate=glass), 2, rule)
    only = (lambda name: True) if rule == "li" else (lambda name: "shapes[0]" in name)
    check_poles(solver, only=only, energy=(2.2, 2.45), max_decay=0.05, kx=0.6, ky=1.5)


def test_poles_on_both_sheets_of_a_threshold():
    solver = fr.Solver(lamellar(0.3, 0.08, 0.2, 6.25, 2.25), 2)
    poles, _ = check_poles(solver, energy=(2.69, 2.81), max_decay=0.025, kx=0.3, ky=0.0, sheets="all")
    assert set(poles.on_standard_sheet) == {True, False}


def test_q_factor_and_group_velocity_match_central_differences():
    def poles(width=0.2, kx=0.6):
        solver = fr.Solver(lamellar(0.3, 0.12, width, 6.25), 3)
        return solver, fr.find_poles(solver, energy=(2.2, 2.8), max_decay=0.1, kx=kx)

    gradient = fr.pole_gradient(*poles())
    expected = slope(lambda h: poles(width=0.2 + h)[1].q_factor, 1e-4)
    np.testing.assert_allclose(gradient.q_factor.layers[0].shapes[0].width, expected, rtol=TOLERANCE)
    expected = slope(lambda h: poles(kx=0.6 + h)[1].energy.real / HBAR_C, 1e-3)
    np.testing.assert_allclose(gradient.group_velocity[:, 0], expected, rtol=TOLERANCE)


def test_bound_state_moves_and_its_q_has_no_derivative():
    poles, gradient = check_poles(fr.Solver(lamellar(0.3, 0.12, 0.2, 6.25), 3), energy=(2.1, 2.8), max_decay=0.1)
    bound = np.abs(poles.energy.imag) < 1e-13
    with pytest.warns(NotDifferentiableWarning, match="Q is infinite"):
        assert np.isnan(gradient.q_factor.layers[0].thickness).tolist() == bound.tolist()
    assert 0 < bound.sum() < len(poles)


def test_guided_mode_buried_between_thick_barriers():
    barrier, core = fr.Layer(1.5, 1.0), fr.Layer(0.12, 6.0, [fr.Stripe(0.1, eps=8.0)])
    layers = [
        fr.Layer(0.02, 1.0, [fr.Stripe(0.1, eps=1.2)]),
        barrier,
        core,
        barrier,
        fr.Layer(0.02, 1.0, [fr.Stripe(0.1, eps=1.3)]),
    ]
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.2), layers), 1)
    check_poles(
        solver, only=lambda name: name == "layers[2].thickness", seen=False, energy=(1.0, 1.4), max_decay=0.01, kx=12.0
    )


def test_degenerate_pole_has_derivatives_only_for_what_keeps_it_whole():
    solver, search = fr.Solver(paper_slab(), 1), {"energy": (2.3, 2.7), "max_decay": 0.05}
    poles, gradient = check_poles(solver, only=lambda name: "imag" not in name, **search)
    double = (np.abs(poles.energy[:, None] - poles.energy) < 1e-9).sum(axis=1) == 2
    assert 0 < double.sum() < len(poles)
    assert "layers[0].thickness" not in gradient.not_differentiable
    with pytest.warns(NotDifferentiableWarning, match="splits a degenerate pole"):
        assert np.isnan(gradient.layers[0].shapes[0].size[:, 0]).tolist() == double.tolist()
    alone = fr.pole_gradient(solver, poles[double.argmax()])
    assert "layers[0].shapes[0].size" in alone.not_differentiable


@pytest.mark.parametrize("split", [1e-5, 1e-8])
def test_nearly_degenerate_poles_keep_their_own_derivatives(split):
    def solver(width):
        layer = fr.Layer(0.08, 2.25, [fr.Rectangle((width, 0.2), eps=6.25)])
        return fr.Solver(dataclasses.replace(paper_slab(), layers=[layer]), 1)

    def rates(width):
        poles = fr.find_poles(solver(width), energy=(2.3, 2.7), max_decay=0.05)
        return poles.energy, fr.pole_gradient(solver(width), poles).layers[0].shapes[0].size[:, 0]

    (near, actual), (far, _), (farther, _) = (rates(0.2 + step) for step in (split, split + 1e-5, split + 2e-5))
    np.testing.assert_allclose(actual, (4 * far - farther - 3 * near) / 2e-5, rtol=TOLERANCE)


def test_tabulated_material_is_differentiated_as_its_continuation(tmp_path):
    table = fr.Material.table(wavelength=np.linspace(0.3, 0.9, 13), n=np.linspace(2.6, 2.4, 13))
    solver, search = fr.Solver(lamellar(0.3, 0.12, 0.2, table), 2), {"energy": (2.2, 2.8), "kx": 0.6}
    fr.pole_gradient(solver, fr.find_poles(solver, **search)).save(tmp_path / "poles.h5")
    expected = slope(lambda h: fr.find_poles(fr.Solver(lamellar(0.3, 0.12 + h, 0.2, table), 2), **search).energy, 1e-4)
    # This pole is wider than the rows' spacing, where the continuation is only nearly analytic.
    np.testing.assert_allclose(fr.load(tmp_path / "poles.h5").layers[0].thickness, expected, rtol=5e-5)


def test_poles_of_another_solver_are_refused():
    solver = fr.Solver(lamellar(0.3, 0.12, 0.2, 6.25), 2)
    poles = fr.find_poles(solver, energy=(2.2, 2.8), kx=0.6)
    for other in (fr.Solver(solver.stack, 3), solver.with_stack(lamellar(0.3, 0.13, 0.2, 6.25))):
        with pytest.raises(InputError, match="another stack"):
            fr.pole_gradient(other, poles)
    with pytest.raises(InputError, match="empty"):
        fr.pole_gradient(solver, poles[:0])
    with pytest.raises(InputError, match="what find_poles returned"):
        fr.pole_gradient(solver, poles.energy)
