"""What instruments read, against Fresnel's formulas and the textbook matrices of optical elements."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError

LINE = fr.Lattice.line(0.1)
SILICON = 3.882 + 0.019j


def solver(*layers, substrate=1.0):
    return fr.Solver(fr.Stack(LINE, layers, substrate=substrate))


def test_bare_silicon_reads_as_on_an_ellipsometer():
    spectrum = solver(substrate=SILICON**2).spectrum(wavelength=0.633, theta_deg=65)
    n, cos = SILICON.conjugate(), np.cos(np.radians(65))  # their n - ik
    inside = np.sqrt(1 - (1 - cos**2) / n**2)
    rho = (n * cos - inside) / (n * cos + inside) * (cos + n * inside) / (cos - n * inside)
    psi, delta = np.arctan(abs(rho)), np.angle(rho)
    assert (spectrum.psi_deg(), spectrum.delta_deg()) == pytest.approx(np.degrees([psi, delta]), abs=1e-10)
    assert 179 < spectrum.delta_deg() < 180
    n, c, s = np.cos(2 * psi), np.sin(2 * psi) * np.cos(delta), np.sin(2 * psi) * np.sin(delta)
    expected = np.array([[1, -n, 0, 0], [-n, 1, 0, 0], [0, 0, c, s], [0, 0, -s, c]])
    assert spectrum.reflection_mueller() == pytest.approx(spectrum.reflectance("unpolarized") * expected, abs=1e-13)


def test_right_circular_light_turns_clockwise_for_the_detector_and_a_mirror_reverses_it():
    spectrum = solver().spectrum(wavelength=1)
    assert spectrum.transmission_stokes("right") == pytest.approx([1, 0, 0, 1])
    assert spectrum.transmission_stokes((1, 1)) == pytest.approx([1, 0, 1, 0])
    ex, ey, _ = solver().fields("right", wavelength=1).at(0, 0, 0).E
    assert ey / ex == pytest.approx(-1j)  # with exp(-iωt): from +x to -y
    mirrored = solver(substrate=9).spectrum(wavelength=1).reflection_stokes("right")
    assert mirrored == pytest.approx([0.25, 0, 0, -0.25])


def test_circular_dichroism_of_a_magnetized_film_is_that_of_two_plain_films():
    gyration = 0.1 + 0.05j
    found = solver(fr.Layer(0.3, fr.Material.gyrotropic(4 + 0.2j, gyration))).spectrum(wavelength=0.7)
    left, right = (solver(fr.Layer(0.3, 4 + 0.2j + sign * gyration)).spectrum(wavelength=0.7) for sign in (-1, 1))
    assert found.circular_dichroism() == pytest.approx(left.absorptance("s") - right.absorptance("s"), abs=1e-12)
    expected = left.transmittance("s") - right.transmittance("s")
    assert found.circular_dichroism("transmittance", 0) == pytest.approx(expected, abs=1e-12)


def test_group_delay_of_a_slab_matches_airys_formula():
    wavelength, n, depth = np.linspace(0.9, 1.1, 400)[:, None], 2.0, 1.5
    spectrum = solver(fr.Layer(depth, n**2)).spectrum(wavelength=wavelength, kx=[0, 0])
    phase, ratio = 2 * np.pi * n * depth / wavelength, (n + 1 / n) / 2
    expected = n * depth / 0.299792458 * ratio / (np.cos(phase) ** 2 + ratio**2 * np.sin(phase) ** 2)
    assert spectrum.transmission_group_delay("s") == pytest.approx(np.tile(expected, 2), rel=1e-4)
    assert np.tan(spectrum.transmission_phase("s")[:, :1]) == pytest.approx(ratio * np.tan(phase))


def test_group_delay_needs_samples_that_resolve_the_phase():
    with pytest.raises(InputError, match="three or more"):
        solver().spectrum(wavelength=1, theta_deg=[0, 1, 2]).transmission_group_delay("s")
    with pytest.warns(AccuracyWarning, match="more finely"):  # whole turns, which the phases alone do not show
        solver(fr.Layer(10.0)).spectrum(frequency=[1.0, 1.1, 1.2]).transmission_group_delay("s")
