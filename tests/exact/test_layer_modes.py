import numpy as np
import pytest
from scipy.optimize import brentq

import fastrwa as fr
from fastrwa.errors import InputError

RIDGES = fr.Stack(fr.Lattice.line(0.5), [fr.Layer(0.3, 1, [fr.Stripe(0.25, eps=12)])], substrate=2.25)
K0 = 2 * np.pi / 1.55


def kronig_penney(index, weight):
    inside, outside = K0 * np.sqrt(12 - index**2), K0 * np.sqrt(index**2 - 1)
    return inside * np.tan(inside / 8) / weight - outside * np.tanh(outside / 8)


def test_ridges_have_the_modes_of_kronig_and_penney():
    modes = fr.Solver(RIDGES, orders=60).layer_modes(0, wavelength=1.55)
    assert modes.effective_index[0] == pytest.approx(2.9399536, abs=4e-7)
    assert modes.effective_index[1] == pytest.approx(brentq(kronig_penney, 1.8, 3.4, (12,)), abs=3e-5)
    assert modes.y_share[:2] == pytest.approx([1, 0])
    assert (modes.effective_index[modes.is_propagating].imag == 0).all()
    assert (modes.kz[~modes.is_propagating].imag > 0).all()


def test_profile_is_a_cosine_in_the_ridge_and_goes_on_along_z():
    solver = fr.Solver(RIDGES, orders=30)
    modes = solver.layer_modes(0, wavelength=[1.3, 1.55])
    fields, x, index = solver.mode_fields(modes, (1, 0)), np.linspace(-0.1, 0.1, 5), modes.effective_index[1, 0]
    values = fields.at(x, 0, 0.7)
    shape = np.cos(K0 * np.sqrt(12 - index**2) * x) * np.exp(0.7j * K0 * index)
    assert values.E[1] == pytest.approx(abs(fields.at().E[1]) * shape, abs=1e-3)
    assert values.H[0] == pytest.approx(-index * values.E[1])
    assert fields.at(np.arange(200) / 400).intensity.mean() == pytest.approx(1)


def test_tilted_crystal_has_the_indices_of_fresnels_equation():
    crystal = fr.Material.uniaxial(2.25, 2.89, axis=(np.sin(0.6), 0, np.cos(0.6)))
    eps, lateral = crystal.eps(wavelength=1).real, 0.5
    solver = fr.Solver(fr.Stack(RIDGES.lattice, [fr.Layer(1000, crystal, coherent=False)]))
    extraordinary = np.roots([eps[2, 2], 2 * eps[0, 2] * lateral, eps[0, 0] * lateral**2 - 2.25 * 2.89]).max()
    modes = solver.layer_modes(0, wavelength=1, theta_deg=30)
    assert modes.effective_index[np.argsort(modes.y_share)] == pytest.approx([extraordinary, np.sqrt(2)])


def test_mode_of_a_negative_index_carries_its_power_against_its_phase():
    solver = fr.Solver(fr.Stack(RIDGES.lattice, [fr.Layer(1, fr.Material(-4, mu=-1))]))
    assert solver.layer_modes(0, wavelength=1).effective_index == pytest.approx([-2, -2])


def test_degenerate_pair_of_a_pillar_lies_along_the_axes():
    stack = fr.Stack(fr.Lattice.square(0.5), [fr.Layer(0.6, 1, [fr.Rectangle((0.3, 0.3), eps=12)])])
    solver = fr.Solver(stack, orders=2)
    modes = solver.layer_modes(0, wavelength=1.55)
    assert modes.effective_index[0] == pytest.approx(modes.effective_index[1])
    along_y, along_x = (solver.mode_fields(modes, i).at().E for i in (0, 1))
    assert along_y == pytest.approx([0, abs(along_x[0]), 0], abs=1e-9)


def test_order_on_its_cutoff_has_the_index_zero():
    modes = fr.Solver(fr.Stack(fr.Lattice.line(1), [fr.Layer(1, 1)]), orders=1).layer_modes(0, wavelength=1)
    assert modes.effective_index == pytest.approx([1, 1, 0, 0, 0, 0], abs=1e-7)


def test_bad_arguments_are_named():
    solver = fr.Solver(RIDGES, orders=1)
    modes = solver.layer_modes(0, wavelength=1)
    for call, message in (
        (lambda: solver.layer_modes(1, wavelength=1), "layer is 1"),
        (lambda: solver.layer_modes(0, wavelength=1 + 0.1j), "real"),
        (lambda: solver.mode_fields(modes, 6), "index is 6"),
        (lambda: fr.Solver(RIDGES, orders=2).mode_fields(modes, 0), "another stack, truncation"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_gap_plasmon_of_a_metal_grating_comes_first():
    stack = fr.Stack(RIDGES.lattice, [fr.Layer(0.3, 1, [fr.Stripe(0.45, eps=-40 + 3j)])])
    index, k0 = fr.Solver(stack, orders=20).layer_modes(0, wavelength=1).effective_index[0], 2 * np.pi
    gap, metal = k0 * np.sqrt(index**2 - 1), k0 * np.sqrt(index**2 + 40 - 3j)
    assert gap * np.tanh(0.025 * gap) == pytest.approx(metal / (40 - 3j), rel=1e-2)
