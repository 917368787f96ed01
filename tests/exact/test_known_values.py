"""The solver against values from outside: other codes, publications and closed formulas."""

import numpy as np
import pytest

import fastrwa as fr
from tests.structures import METAL, REFERENCE, lamellar, metal_grating, paper_slab


def airy(indices, thicknesses, wavelength, sine, polarization):
    """(r, T) of a planar stack by Airy's recursion; r is of E for s and of H for p."""
    eps = np.array(indices, dtype=complex) ** 2
    kz = np.sqrt(eps - eps[0] * sine**2)
    y = kz if polarization == "s" else kz / eps
    r, t = (y[-2] - y[-1]) / (y[-2] + y[-1]), 2 * y[-2] / (y[-2] + y[-1])
    for i in range(len(thicknesses), 0, -1):
        phase = np.exp(2j * np.pi * kz[i] * thicknesses[i - 1] / wavelength)
        face = (y[i - 1] - y[i]) / (y[i - 1] + y[i])
        r, t = (np.array([face + r * phase**2, (1 + face) * t * phase]) / (1 + face * r * phase**2)).tolist()
    return r, abs(t) ** 2 * y[-1].real / y[0].real


@pytest.mark.parametrize("rule", ["laurent", "li"])
def test_paper_slab_matches_the_independent_solver(rule):
    rows = [row for row in REFERENCE["spectra"] if row["factorization"] == rule]
    column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    spectrum = fr.Solver(paper_slab(), (5, 5), rule).spectrum(energy=column["energy"], kx=column["kx"], ky=1.0)
    for wave in "sp":
        assert spectrum.reflectance(wave) == pytest.approx(column[f"R_{wave}"], abs=1e-9)
        assert spectrum.transmittance(wave) == pytest.approx(column[f"T_{wave}"], abs=1e-9)


@pytest.mark.parametrize(
    ("orders", "phi", "specular_p", "first_s"),
    [
        (10, 0, 0.842109850124313, 0.762269388950596),
        (20, 0, 0.844253933170608, 0.738572945224602),
        (40, 0, 0.846774931263473, 0.734852061027782),
        (20, 30, 0.714287362174238, 0.675345373955526),
    ],
)
def test_metal_grating_matches_reticolo(orders, phi, specular_p, first_s):
    spectrum = fr.Solver(metal_grating(), (orders, 0), "li").spectrum(wavelength=1.0, theta_deg=30, phi_deg=phi)
    assert spectrum.reflectance("p", order=(0, 0)) == pytest.approx(specular_p, abs=1e-9)
    assert spectrum.reflectance("s", order=(-1, 0)) == pytest.approx(first_s, abs=1e-9)


def test_grating_on_thresholds_matches_an_independent_solver_and_is_near_lalanne_and_hugonin():
    """0.510634 is a separate NumPy solver's value at these 161 harmonics; JOSA A 17, 1033 gives 0.51062."""
    solver = fr.Solver(lamellar(2.0, 1.0, 0.468, 2.3**2, 2.25), (80, 0))
    for direction in ({"theta_deg": 30}, {"kx": np.pi}):
        spectrum = solver.spectrum(wavelength=1.0, **direction)
        assert spectrum.transmittance("p", order=(1, 0)) == pytest.approx(0.510634, abs=1e-6)
        assert spectrum.transmittance("p", order=(1, 0)) == pytest.approx(0.51062, abs=2e-5)
        assert spectrum.absorptance("p") == pytest.approx(0, abs=1e-11)


@pytest.mark.parametrize("disable", [(), "uniform_layers", "all"])
@pytest.mark.parametrize("theta", [0.0, 35.0, 75.0])
@pytest.mark.parametrize(
    ("indices", "thicknesses"),
    [
        ([1.0, 1.5], []),
        ([1.5, 1.0], []),
        ([1.0, 0.22 + 6.71j], []),
        ([1.5, 1.0, 2.0 + 0.1j, 0.22 + 6.71j, 1.4], [0.2, 0.3, 0.02]),
        ([1.0, 2.0, 1.5], [100.13]),
        ([1.0, 0.22 + 6.71j, 1.5], [100.0]),
    ],
)
def test_planar_stacks_follow_fresnel(indices, thicknesses, theta, disable):
    layers = [fr.Layer(t, n**2) for t, n in zip(thicknesses, indices[1:-1], strict=True)]
    stack = fr.Stack(fr.Lattice.square(0.7), layers, indices[0] ** 2, indices[-1] ** 2)
    spectrum = fr.Solver(stack, (1, 1), disable=disable).spectrum(wavelength=1.0, theta_deg=theta, phi_deg=20)
    for wave in "sp":
        r, transmittance = airy(indices, thicknesses, 1.0, np.sin(np.radians(theta)), wave)
        assert spectrum.reflection_amplitude(wave) == pytest.approx(r, abs=1e-10)
        assert spectrum.transmittance(wave) == pytest.approx(transmittance, abs=1e-10)


def test_light_from_the_substrate_sees_the_stack_reversed():
    stack = fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.2, 4.0), fr.Layer(0.1, 2 + 1j)], 1.0, 2.25)
    spectrum = fr.Solver(stack).spectrum(wavelength=0.8, theta_deg=25, side="substrate")
    for wave in "sp":
        r, transmittance = airy([1.5, np.sqrt(2 + 1j), 2, 1], [0.1, 0.2], 0.8, np.sin(np.radians(25)), wave)
        assert spectrum.reflection_amplitude(wave) == pytest.approx(r, abs=1e-13)
        assert spectrum.transmittance(wave) == pytest.approx(transmittance, abs=1e-13)


@pytest.mark.parametrize("contrast", [0.0, 1e-13])
def test_zero_contrast_is_a_uniform_layer(contrast):
    spectrum = fr.Solver(paper_slab(2.25 + contrast), (3, 3)).spectrum(wavelength=0.45, theta_deg=0)
    assert spectrum.reflectance("s") == pytest.approx(0.04, abs=1e-7 if contrast else 1e-13)


def test_empty_space_is_transparent_on_a_threshold_and_at_grazing_incidence():
    solver = fr.Solver(lamellar(1.0, 0.3, 0.5, 1.0), (3, 0))
    assert solver.spectrum(wavelength=1.0, theta_deg=[0, 90]).transmittance("p") == pytest.approx([1, 1])
    assert solver.s_matrix(wavelength=1.0).element(("substrate", 1, "s"), ("cover", 1, "s")) == pytest.approx(1)


def test_grazing_light_is_reflected_whole():
    spectrum = fr.Solver(paper_slab(), (2, 2)).spectrum(energy=np.linspace(2, 3, 20), theta_deg=90, phi_deg=17)
    assert spectrum.reflectance("s", order=(0, 0)) == pytest.approx(1, abs=1e-5)


def test_a_threshold_is_the_limit_from_both_sides():
    solver = fr.Solver(lamellar(1.0, 0.4, 0.5, 4.0), (10, 0))
    amplitude = solver.spectrum(frequency=[1.0, 1 - 1e-14, 1 + 1e-14]).reflection_amplitude("p")
    assert amplitude[1:] == pytest.approx([amplitude[0]] * 2, abs=1e-5)


@pytest.mark.parametrize("phi", [0.0, 30.0, 90.0, 200.0])
def test_normal_incidence_is_the_limit_along_phi(phi):
    layer = fr.Layer(0.2, 2.0, [fr.Rectangle(size=(0.5, 0.2), eps=6.0)])
    solver = fr.Solver(fr.Stack(fr.Lattice.square(0.8), [layer], 1.0, 2.0), (2, 2))
    on, near = (solver.spectrum(wavelength=1.0, theta_deg=theta, phi_deg=phi) for theta in (0.0, 1e-9))
    assert on.reflection_jones() == pytest.approx(near.reflection_jones(), abs=1e-9)
    assert on.transmission_jones((1, 0)) == pytest.approx(near.transmission_jones((1, 0)), abs=1e-9)


def test_a_metal_reflects_alike_as_a_thick_layer_and_as_the_substrate():
    bulk = metal_grating()
    film = fr.Stack(bulk.lattice, [*bulk.layers, fr.Layer(100.0, METAL)], 1.0, 2.0)
    first, second = (fr.Solver(stack, 10).spectrum(wavelength=1.1, theta_deg=20, phi_deg=10) for stack in (bulk, film))
    assert first.reflectance("p") == pytest.approx(second.reflectance("p"), abs=1e-12)
    assert first.transmittance("p") + first.absorptance("p") == pytest.approx(second.absorptance("p"), abs=1e-12)


def test_a_lossless_grating_on_a_metal_sends_the_rest_into_it():
    spectrum = fr.Solver(lamellar(0.9, 0.3, 0.4, 4.0, METAL), 8).spectrum(wavelength=1.0, theta_deg=10, phi_deg=40)
    assert spectrum.absorptance((1, 1j)) == pytest.approx(0, abs=1e-12)


def test_energy_balance_with_a_period_of_100_wavelengths():
    solver = fr.Solver(lamellar(100.0, 1.0, 45.0, 2.25, 2.25), 150)
    spectrum = solver.spectrum(wavelength=1.0, theta_deg=10)
    assert [spectrum.absorptance(wave) for wave in "sp"] == pytest.approx([0, 0], abs=1e-9)
