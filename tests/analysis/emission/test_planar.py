import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import fastrwa as fr
from fastrwa.analysis.emission.dipole import Host
from tests.analysis.emission.references import radiated_by_vertical_dipole, sommerfeld

LATTICES = [fr.Lattice.square(0.3), fr.Lattice.line(5.0), fr.Lattice.hexagonal(0.01), fr.Lattice((1, 0.2), (3.3, 1))]


def planar(layers, lattice=LATTICES[0], **claddings):
    return fr.Solver(fr.Stack(lattice, layers, **claddings))


def both(solver, wavelength, z, tol=1e-6):
    return [
        fr.purcell_factor(solver, wavelength=wavelength, position=(0.1, 0.2, z), orientation=o, tol=tol) for o in "xz"
    ]


@pytest.mark.parametrize("z", [-0.1, 0.0, 0.1, 0.5])
@pytest.mark.parametrize("medium", [2.0, fr.Material(3.0, mu=1.5)])
def test_uniform_medium_gives_one(medium, z):
    solver = planar([fr.Layer(0.2, medium)], cover=medium, substrate=medium)
    result = fr.purcell_factor(solver, wavelength=0.6, position=(0, 0, z), orientation=(1, 1j, 2))
    assert [result.value, result.up, result.down] == pytest.approx([1, 0.5, 0.5], abs=1e-6)


@pytest.mark.parametrize("height", [0.005, 0.05, 10.0])
@pytest.mark.parametrize("eps", [-10 + 1j, -10.0, -1.2 + 1e-3j, 12.0])
def test_half_space_matches_sommerfeld(eps, height):
    expected = sommerfeld(0.6, [(1, 0)], [(1, height), (eps, 0)])
    assert np.array(both(planar([], substrate=eps), 0.6, -height, tol=1e-5)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("lattice", LATTICES)
def test_waveguide_and_metal_match_sommerfeld_on_any_lattice(lattice):
    film = fr.Layer(0.2, 12.0, [fr.Stripe(0.1, eps=12.0)] if lattice.is_line else [fr.Circle(0.1, eps=12.0)])
    guide = fr.Solver(fr.Stack(lattice, [film], substrate=2.25), orders=1)
    expected = sommerfeld(1.0, [(12, 0.07), (1, 0)], [(12, 0.13), (2.25, 0)])
    assert np.array(both(guide, 1.0, 0.07)) == pytest.approx(expected, rel=1e-6)
    expected = sommerfeld(0.6, [(1, 0)], [(1, 0.01), (-10 + 1j, 0)])
    assert np.array(both(planar([], lattice, substrate=-10 + 1j), 0.6, -0.01)) == pytest.approx(expected, rel=1e-6)


def test_guided_power_is_the_residue_of_the_slab_mode():
    # A film this thin has one TE mode and one TM mode, and a parallel dipole at its middle excites only the first.
    k0, half, eps = 2 * np.pi, 0.05, 12.0
    inside = brentq(lambda q: q * np.tan(q * half) - np.sqrt((eps - 1) * k0**2 - q * q), 0.1, (eps - 1) ** 0.5 * k0)
    width = half + 1 / np.sqrt((eps - 1) * k0**2 - inside**2)
    result = both(planar([fr.Layer(2 * half, eps)]), 1.0, half)[0]
    assert result.guided == pytest.approx(3 * np.pi / (4 * k0 * eps**0.5 * width), rel=1e-6)
    assert result.up == pytest.approx(result.down, rel=1e-6)
    assert result.up + result.down + result.guided == pytest.approx(result.value, rel=1e-6)
    assert result.absorbed == 0


@pytest.mark.parametrize("gap", [0.4, 0.8, 1.5, 3.0])
def test_nearly_degenerate_modes_of_three_guides_are_all_counted(gap):
    solver = planar([fr.Repeat([fr.Layer(0.3, 9.0), fr.Layer(gap, 1.0)], 3)])
    expected = sommerfeld(1.0, [(9, 0.1), (1, 0)], [(9, 0.2), *[(1, gap), (9, 0.3)] * 2, (1, 0)])
    assert np.array(both(solver, 1.0, 0.1, tol=1e-4)) == pytest.approx(expected, rel=1e-4)


def test_leaky_mode_goes_down_until_its_buffer_is_thick():
    thin, thick = (both(planar([fr.Layer(0.22, 12), fr.Layer(d, 2.1)], substrate=12), 1.55, 0.11)[0] for d in (0.5, 3))
    assert thin.guided < 1e-5 and thin.down > 0.8
    assert thick.guided == pytest.approx(thin.down, rel=0.05)
    assert thick.value == pytest.approx(sommerfeld(1.55, [(12, 0.11), (1, 0)], [(12, 0.11), (2.1, 3), (12, 0)])[0])


def test_dipole_inside_a_repeated_group_matches_sommerfeld():
    pair = [(8.7, 0.08), (12.2, 0.07)]
    solver = planar([fr.Repeat([fr.Layer(t, eps) for eps, t in pair], 12)], substrate=2.25)
    expected = sommerfeld(1.0, [(12.2, 0.02), *(pair * 5)[:-1][::-1], (1, 0)], [(12.2, 0.05), *pair * 7, (2.25, 0)])
    assert np.array(both(solver, 1.0, 4 * 0.15 + 0.1)) == pytest.approx(expected, rel=1e-6)


def test_dispersive_spectrum_in_the_substrate_matches_sommerfeld():
    metal, wavelength = fr.Material.drude(9.0, 0.07), np.array([[0.9, 0.3], [0.5, 0.9]])
    result = both(planar([fr.Layer(0.03, metal)], substrate=2.25), wavelength, 0.05)
    for index in np.ndindex(2, 2):
        above = [(2.25, 0.02), (metal.eps(wavelength=wavelength[index]), 0.03), (1, 0)]
        expected = sommerfeld(wavelength[index], above, [(2.25, 0)])
        assert [each[index] for each in result] == pytest.approx(expected, rel=1e-6)


def test_power_into_a_metal_is_absorbed():
    def radiated(theta):
        cos, root = np.cos(theta), np.sqrt(eps - np.sin(theta) ** 2)
        echo = (eps * cos - root) / (eps * cos + root) * np.exp(4j * np.pi * 0.02 / 0.6 * cos)
        return 0.75 * np.sin(theta) ** 3 * abs(1 + echo) ** 2

    eps = -10 + 1j
    result = both(planar([], substrate=eps), 0.6, -0.02)[1]
    up, total = quad(radiated, 0, np.pi / 2)[0], sommerfeld(0.6, [(1, 0)], [(1, 0.02), (eps, 0)])[1]
    assert [result.up, result.down, result.guided, result.absorbed] == pytest.approx([up, 0, 0, total - up], rel=1e-6)


def test_far_field_of_a_free_dipole_is_the_textbook_pattern():
    theta, phi = np.array([0, 30, -60, 90.0])[:, None], np.array([0, 40, 90.0])
    result = both(planar([], cover=2.0, substrate=2.0), 1.0, -0.2)[0]
    p, s = (np.cos(np.radians(theta)) * np.cos(np.radians(phi))) ** 2, np.sin(np.radians(phi)) ** 2 + 0 * theta
    for side in ("cover", "substrate"):
        for polarization, expected in (("p", p), ("s", s), ("unpolarized", s + p)):
            found = result.far_field(theta, phi, side=side, polarization=polarization)
            assert found == pytest.approx(3 / (8 * np.pi) * expected, abs=1e-6)


def test_circular_dipole_radiates_one_handedness_along_its_axis():
    result = fr.purcell_factor(planar([]), wavelength=1.0, position=(0, 0, 0), orientation=(1, 1j, 0))
    # Downward at phi = 0, (s, p) is (y, x).
    found = [result.far_field(0, side="substrate", polarization=jones) for jones in ((1j, 1), (-1j, 1))]
    assert found == pytest.approx([3 / (8 * np.pi), 0], abs=1e-9)


def test_uniaxial_host_is_compared_with_its_own_bulk():
    ordinary, extraordinary = 2.0, 3.0
    crystal = fr.Material.tensor(xx=ordinary, yy=ordinary, zz=extraordinary)
    host = Host(fr.Layer(1.0, crystal), LATTICES[0], np.zeros(2))
    # Along the axis the rate goes as n_o, and across it as (3 n_o² + n_e²)/(4 n_o).
    expected = [(3 * ordinary + extraordinary) / (4 * ordinary**0.5), ordinary**0.5]
    assert host.bulk_power(np.ones(1), np.eye(3)[[0, 2]])[0] == pytest.approx(2 * np.pi / 3 * np.array(expected))
    thick = planar([fr.Layer(3.0, crystal)], cover=3.0, substrate=3.0)
    assert np.array(both(thick, 1.0, 1.5, tol=1e-3)) == pytest.approx([1, 1], abs=0.05)


def test_barely_anisotropic_guide_matches_sommerfeld():
    film = fr.Layer(0.2, fr.Material.tensor(xx=12.0, yy=12.0 + 1e-6, zz=12.0))
    expected = sommerfeld(1.0, [(12, 0.07), (1, 0)], [(12, 0.13), (2.25, 0)])
    assert np.array(both(planar([film], substrate=2.25), 1.0, 0.07, tol=1e-4)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("mirror", [{"substrate": fr.PEC}, {"substrate": 4.0}])
def test_perfect_conductor_gives_the_image_dipole(mirror):
    x = 4 * np.pi * 0.13
    sine, rest = np.sin(x) / x, np.cos(x) / x**2 - np.sin(x) / x**3
    result = both(planar([fr.Sheet(fr.PEC)] * (mirror["substrate"] == 4.0), **mirror), 1.0, -0.13)
    assert np.array(result) == pytest.approx([1 - 1.5 * (sine + rest), 1 - 3 * rest], rel=1e-6)
    assert result[0].up == pytest.approx(result[0].value, rel=1e-6)


def test_conducting_sheet_is_the_limit_of_a_thin_layer():
    conductivity, thin = 1e-5 + 2e-4j, 1e-7
    film = 1 + 1j * 376.730313 * conductivity / (2 * np.pi / 8 * thin)
    expected = sommerfeld(8.0, [(1, 0)], [(1, 0.03), (film, thin), (2.0, 0)])
    assert np.array(both(planar([fr.Sheet(conductivity)], substrate=2.0), 8.0, -0.03)) == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize(("gap", "guides"), [(0.86, 3), (1.0, 2)])
def test_twin_guides_share_their_light_between_the_sides_as_their_modes_do(gap, guides):
    pair = [(4.87, 0.26), (1.0, gap)]
    layers = [fr.Layer(t, eps) for eps, t in [(1.0, 1.0), *pair * guides]]
    result = fr.purcell_factor(
        planar(layers, cover=13, substrate=13), wavelength=1, position=(0, 0, 1.1), orientation="z"
    )
    above, below = [(4.87, 0.1), (1.0, 1.0), (13, 0)], [(4.87, 0.16), *(pair * guides)[1:], (13, 0)]
    expected = radiated_by_vertical_dipole(1.0, above, below)
    assert [result.up, result.down] == pytest.approx(expected, abs=1e-3 * result.value)


def test_twin_guides_are_told_apart_under_a_pattern_too():
    def emit(top):
        layers = [top, fr.Layer(0.95), *[fr.Layer(0.26, 4.87), fr.Layer(1.1)] * 2]
        solver = fr.Solver(fr.Stack(fr.Lattice.line(0.1), layers, 13, 13), 0)
        return fr.purcell_factor(
            solver, wavelength=1, position=(0, 0, 1.1), orientation="z", tol=3e-2, check_harmonics=False
        )

    faint, flat = emit(fr.Layer(0.05, 1.0, [fr.Stripe(0.05, eps=1 + 1e-6)])), emit(fr.Layer(0.05))
    assert [faint.up, faint.down] == pytest.approx([flat.up, flat.down], abs=1e-2 * flat.value)
