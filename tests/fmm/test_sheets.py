"""Conducting sheets and perfect conductors."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning

Z0 = 376.730313668
LINE = fr.Lattice.line(1.0)
GRAPHENE = fr.graphene(0.2, relaxation_time_ps=0.25, temperature=0, interband=False)
TERAHERTZ = np.array([2, 3, 4]) / 299.792458


def ribbons(lattice, shape, **kept):
    return fr.Solver(fr.Stack(lattice, [fr.Sheet(GRAPHENE, [shape])], cover=3, substrate=4), **kept)


def test_uniform_sheet_matches_fresnel_with_a_surface_current():
    sigma, cos = 1e-3 + 2e-3j, np.cos(0.7)
    solver = fr.Solver(fr.Stack(LINE, [fr.Sheet(sigma)], substrate=2.25))
    spectrum, inside = solver.spectrum(wavelength=1, theta_deg=np.degrees(0.7)), np.sqrt(1.25 + cos**2)
    for light, sign, above, below in (("s", 1, cos, inside), ("p", -1, 1 / cos, 2.25 / inside)):
        r = (above - below - Z0 * sigma) / (above + below + Z0 * sigma)
        assert spectrum.reflection_amplitude(light) == pytest.approx(sign * r, abs=1e-13)
        absorbed = solver.layer_absorptance(light, wavelength=1, theta_deg=np.degrees(0.7))
        assert absorbed == pytest.approx([Z0 * sigma.real * abs(1 + r) ** 2 / above], abs=1e-13)


def test_tensor_sheet_is_the_limit_of_a_thin_layer():
    sigma, depth, k0 = np.array([[1 + 2j, 0.5], [-0.4, 2 - 1j]]) * 1e-3, 1e-7, 2 * np.pi
    eps = np.eye(3, dtype=complex)
    eps[:2, :2] += 1j * Z0 * sigma / (k0 * depth)
    grating = fr.Layer(0.2, 1, [fr.Stripe(0.3, eps=4)])
    sheet, layer = (
        fr.Solver(fr.Stack(LINE, [grating, item]), orders=2).spectrum(wavelength=1, theta_deg=25, phi_deg=35)
        for item in (fr.Sheet(sigma), fr.Layer(depth, fr.Material(eps)))
    )
    assert sheet.transmission_jones(-1) == pytest.approx(layer.transmission_jones(-1), abs=3e-6)


@pytest.mark.parametrize(("orders", "within"), [(5, 1e-3), (50, 2e-4)])
def test_graphene_ribbons_match_galerkins_method(orders, within):
    spectrum = ribbons(fr.Lattice.line(8), fr.Stripe(4), orders=orders).spectrum(frequency=TERAHERTZ)
    assert spectrum.reflectance("p") == pytest.approx([0.054382, 0.021868, 0.010035], abs=within)
    assert spectrum.transmittance("p") == pytest.approx([0.717241, 0.897181, 0.959556], abs=within)


@pytest.mark.parametrize(("orders", "within"), [(5, 1e-3), (40, 1e-4)])
def test_conducting_strips_match_the_closed_form_and_babinets_principle(orders, within):
    strips = fr.Stack(LINE, [fr.Sheet(fr.PEC, [fr.Stripe(0.5, center=0.3)])])
    spectrum = fr.Solver(strips, orders=orders).spectrum(wavelength=3)
    assert [spectrum.transmittance("s"), spectrum.reflectance("p")] == pytest.approx([0.0550958] * 2, abs=within)


def test_patches_and_their_complement_obey_babinets_principle():
    cross = [fr.Rectangle((0.7, 0.2)), fr.Rectangle((0.2, 0.5))]
    patches, holes = (
        fr.Solver(fr.Stack(fr.Lattice.square(1), [sheet]), orders=1).spectrum(wavelength=2.2, theta_deg=20, phi_deg=30)
        for sheet in (fr.Sheet(fr.PEC, cross), fr.Sheet(fr.PEC, holes=cross))
    )
    assert patches.transmittance("s") == pytest.approx(holes.reflectance("p"), abs=1e-2)
    assert patches.transmittance("p") == pytest.approx(holes.reflectance("s"), abs=1e-2)
    assert [holes.absorptance("left"), patches.absorptance("s")] == pytest.approx([0, 0], abs=1e-10)


@pytest.mark.parametrize(
    ("lattice", "shape", "orders"),
    [
        (fr.Lattice.rectangular(8, 5), fr.Rectangle((4, 5), center=(1, 2)), (5, 1)),
        (fr.Lattice((8, 3), (0, 5)), fr.Stripe(4), (5, 1)),
        (fr.Lattice((0, 5), (8, 0)), fr.Stripe(4), (0, 5)),
    ],
)
def test_ribbons_do_not_depend_on_the_lattice_that_holds_them(lattice, shape, orders):
    point = {"frequency": TERAHERTZ, "theta_deg": 40, "phi_deg": 30}
    expected = ribbons(fr.Lattice.line(8), fr.Stripe(4), orders=30).spectrum(**point).reflection_jones()
    assert ribbons(lattice, shape, orders=orders).spectrum(**point).reflection_jones() == pytest.approx(
        expected, abs=5e-3
    )


def test_sheet_that_its_shapes_fill_or_miss_is_uniform_or_absent():
    def jones(*sheets):
        stack = fr.Stack(fr.Lattice.square(1), [*sheets, fr.Layer(0.1, 2)])
        return fr.Solver(stack, orders=0).spectrum(wavelength=2, theta_deg=30, phi_deg=20).reflection_jones()

    assert jones(fr.Sheet(2e-3, [fr.Rectangle((1, 1))])) == pytest.approx(jones(fr.Sheet(2e-3)), abs=1e-10)
    assert jones(fr.Sheet(2e-3, holes=[fr.Stripe(1)])) == pytest.approx(jones(), abs=1e-12)


def test_repeat_of_patterned_sheets_is_what_it_stands_for():
    group = [fr.Sheet(1e-3j, [fr.Stripe(0.4)]), fr.Layer(0.1, 4)]
    repeated, written = (fr.Solver(fr.Stack(LINE, layers), orders=3) for layers in ([fr.Repeat(group, 4)], group * 4))
    point = {"wavelength": 1.5, "theta_deg": 10}
    assert repeated.s_matrix(**point).matrix == pytest.approx(written.s_matrix(**point).matrix, abs=1e-10)
    z = [0, 0.1, 0.25, 0.4]
    assert repeated.fields("p", **point).at(z=z).H == pytest.approx(written.fields("p", **point).at(z=z).H, abs=1e-10)


def test_small_disc_is_warned_of_and_has_the_polarizability_of_a_conductor():
    """That is 16a³/3 for E, and its neighbours add the field 0.359/period³ of each dipole."""
    solver = fr.Solver(fr.Stack(fr.Lattice.square(1), [fr.Sheet(fr.PEC, [fr.Circle(0.1)])]), orders=1)
    with pytest.warns(AccuracyWarning, match="staircase"):
        r = solver.spectrum(wavelength=100).reflection_amplitude("s")
    assert r.imag * 100 / np.pi == pytest.approx(1 / (3e3 / 16 - 0.359), rel=0.1)


def test_film_on_a_perfect_conductor_is_a_shorted_line():
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(0.3, 4 + 1j)], substrate=fr.PEC))
    n = np.sqrt(4 + 1j)
    admittance = 1j * n / np.tan(2 * np.pi * n * 0.3)
    spectrum = solver.spectrum(wavelength=1)
    assert spectrum.reflection_amplitude("s") == pytest.approx((1 - admittance) / (1 + admittance), abs=1e-13)
    assert spectrum.transmittance("p") == 0
    assert solver.fields("s", wavelength=1).at(z=[0.3 - 1e-12, 0.4]).E == pytest.approx(np.zeros((3, 2)), abs=1e-10)
