import numpy as np
import pytest
from scipy import constants

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, GainWarning, InputError, OutOfRangeError
from tests.analysis.fluctuations.bodies import GOLD, LIGHT, SIC, gratings, plates, ridges, slab_transmission

LINE = fr.Lattice.line(1.0)
ROOM = {"temperature": 300}
POINTS = {"frequency": np.array([[0.08], [0.094]]), "kx": [0.1, 2.0, -1.0], "ky": [0.2, 0.5, 7.0]}


@pytest.mark.parametrize(("material", "expected"), [(SIC, [9338, 136.89, 15.620]), (GOLD, [1531.1, 72.610, 0.16575])])
def test_half_spaces_match_polder_and_van_hove(material, expected):
    result = fr.heat_transfer(plates(material, 0.1), gap=0, separation=[0.01, 0.1, 1], **ROOM)
    assert result.coefficient == pytest.approx(expected, rel=2e-4)
    assert (result.error < 1e-3 * result.coefficient).all() and not result.harmonics_error.any()


def test_black_bodies_give_stefan_and_boltzmanns_law():
    black = plates(1.0, 5.0)
    slope = fr.heat_transfer(black, gap=0, temperature=[30, 3000], tol=1e-6).coefficient
    assert slope == pytest.approx(4 * constants.sigma * np.array([30, 3000.0]) ** 3, rel=1e-6)
    flux = fr.heat_transfer(black, gap=0, temperature=(300, [0, 500]), tol=1e-6).flux
    assert flux == pytest.approx(constants.sigma * (300**4 - np.array([0, 500.0]) ** 4), rel=1e-6)


def test_sic_gratings_match_mesh_at_equal_truncation():
    k0 = 1.6e14 / LIGHT
    point = {"frequency": k0 / (2 * np.pi), "kx": k0 * np.array([0.3, 1.5]), "ky": k0 * np.array([0.4, 1])}
    for orders, expected in ((10, [2.1374327e-2, 2.1430829e-2]), (50, [3.1880223e-3, 4.8723632e-3])):
        assert fr.heat_transmission(gratings(SIC, orders, "laurent"), gap=1, **point) == pytest.approx(expected, 1e-6)


def test_slabs_in_vacuum_lose_what_passes_through_them():
    slab, k = fr.Layer(0.3, SIC), np.array([0.1, 0.45, 0.7, 3.0, 20.0])
    solver = fr.Solver(fr.Stack(LINE, [slab, fr.Layer(0.2), slab]))
    for k0 in (0.48, 0.58):
        expected = slab_transmission(SIC.eps(frequency=k0 / (2 * np.pi)), 0.3, 0.2, k0, k)
        assert fr.heat_transmission(solver, gap=1, frequency=k0 / (2 * np.pi), ky=k) == pytest.approx(expected, 1e-9)


def test_spectrum_of_slabs_finds_their_guided_lines():
    eps, k0 = 9 + 1e-3j, 2.0
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(1.0, eps), fr.Layer(0.3), fr.Layer(1.0, eps)]))
    k = (np.arange(400_000) + 0.5) * 1e-4
    expected = 1e12 * 1e-4 / (2 * np.pi) * k @ slab_transmission(eps, 1.0, 0.3, k0, k)
    found = fr.heat_spectrum(solver, gap=1, frequency=k0 / (2 * np.pi), **ROOM)
    assert found.transmission == pytest.approx(expected, rel=1e-3) and found.solves < 4000


@pytest.mark.parametrize("ridge", [ridges(SIC, 0.1, 0.0), ridges(SIC, 0.1, 0.05, groove=SIC)])
def test_ridges_of_no_depth_or_no_contrast_are_flat(ridge):
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.1), [ridge, fr.Layer(0.1), ridge], SIC, SIC), 2)
    assert fr.heat_transfer(solver, gap=1, **ROOM).coefficient == pytest.approx(136.89, rel=1e-3)


@pytest.mark.parametrize(
    ("lattice", "shape"),
    [(LINE, fr.Stripe(0.3, eps=1.0001)), (fr.Lattice.hexagonal(1.0), fr.Circle(0.3, eps=1.0001, center=(0.1, 0)))],
)
def test_faint_pattern_gives_the_flat_spectrum(lattice, shape):
    stack = fr.Stack(lattice, [fr.Layer(1e-6, 1.0, [shape]), fr.Layer(0.8)], SIC, SIC)
    where = {"frequency": [0.05, 0.09], **ROOM}
    faint = fr.heat_spectrum(fr.Solver(stack, harmonics=7), gap=1, tol=3e-3, check_harmonics=False, **where)
    assert faint.coefficient == pytest.approx(fr.heat_spectrum(plates(SIC, 0.8), gap=0, **where).coefficient, rel=3e-3)


def test_coefficient_of_a_faint_grating_meets_tol():
    stack = fr.Stack(fr.Lattice.line(0.5), [ridges(1.0001, 0.5, 1e-6), fr.Layer(1.0)], SIC, SIC)
    result = fr.heat_transfer(fr.Solver(stack, 0), gap=1, tol=1e-2, check_harmonics=False, **ROOM)
    assert abs(result.coefficient - 15.620) < result.error < 1e-2 * 15.620


@pytest.mark.parametrize("lattice", [fr.Lattice.line(0.3), fr.Lattice.square(0.03), fr.Lattice.hexagonal(0.03)])
def test_polaritons_of_a_faint_pattern_meet_tol_in_few_solves(lattice):
    shape = fr.Stripe(0.1, eps=1.0001) if lattice.is_line else fr.Circle(0.01, eps=1.0001)
    stack = fr.Stack(lattice, [fr.Layer(1.0), fr.Layer(1e-7, 1.0, [shape])], SIC, SIC)
    result = fr.heat_transfer(fr.Solver(stack, 0), gap=0, tol=1e-2, check_harmonics=False, **ROOM)
    assert result.coefficient == pytest.approx(15.620, rel=1e-2) and result.solves < 10_000


def test_weakly_damped_guided_modes_of_a_faint_pattern_are_not_missed():
    film, band = fr.Layer(2.0, 11.7 + 0.01j), {"gap": 1, "frequency": (0.06, 0.1), **ROOM}
    flat, faint = (
        fr.Solver(fr.Stack(fr.Lattice.line(0.15), [film, fr.Layer(0.3), pattern, film]), 0)
        for pattern in (fr.Layer(0.0), ridges(1.0001, 0.04, 1e-7))
    )
    found = fr.heat_transfer(faint, tol=1e-2, check_harmonics=False, **band).coefficient
    assert found == pytest.approx(fr.heat_transfer(flat, tol=1e-4, **band).coefficient, rel=1e-2)


@pytest.mark.parametrize("claddings", [(SIC, GOLD), (1.0, 4 + 0.1j), (1.0, 1.0)])
def test_swapping_the_bodies_leaves_the_heat_unchanged(claddings):
    layers = [fr.Layer(0.2, SIC), ridges(SIC, 1.0, 0.3), fr.Layer(0.15), fr.Layer(0.1, 2, [fr.Stripe(0.3, eps=5 + 1j)])]
    upright = fr.Solver(fr.Stack(LINE, layers, *claddings), 3)
    turned = fr.Solver(fr.Stack(LINE, layers[::-1], *claddings[::-1]), 3)
    expected = fr.heat_transmission(upright, gap=2, shift_x=0.2, **POINTS)
    back = POINTS | {name: np.negative(POINTS[name]) for name in ("kx", "ky")}  # reciprocity reverses k
    assert fr.heat_transmission(turned, gap=1, shift_x=-0.2, **back) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("cladding", [SIC, 1.0])
def test_sweeps_equal_the_stacks_written_out(cladding):
    def solver(gap, shift):
        upper, lower = (fr.Layer(0.3, 1.0, [fr.Stripe(0.4, eps=SIC, center=x)]) for x in (0, shift))
        return fr.Solver(fr.Stack(LINE, [upper, fr.Layer(gap), lower], cladding, cladding), 3)

    swept = fr.heat_transmission(solver(1, 0), gap=1, separation=[[0.1], [0.4]], shift_x=[0.1, 0.3], **POINTS)
    assert swept.shape == (2, 2, 2, 3)
    assert swept[1, 0] == pytest.approx(fr.heat_transmission(solver(0.4, 0.1), gap=1, **POINTS), rel=1e-8)
    assert swept[0, 1] == pytest.approx(fr.heat_transmission(solver(0.1, 0.3), gap=1, **POINTS), rel=1e-8)


def test_long_sweep_of_separations_meets_tol():
    lossy, widths = 4 + 2j, np.geomspace(0.05, 0.4, 14)
    stack = fr.Stack(fr.Lattice.line(0.01), [ridges(1.0001, 0.01, 1e-6), fr.Layer(1.0)], lossy, lossy)
    sweep = {"separation": widths, "temperature": [[300], [400]], "tol": 1e-2}
    faint = fr.heat_transfer(fr.Solver(stack, 0), gap=1, check_harmonics=False, **sweep)
    flat = fr.heat_transfer(plates(lossy, 1.0), gap=0, **sweep)
    assert (abs(faint.coefficient - flat.coefficient) < faint.error).all()
    area = np.trapezoid(faint.spectrum.coefficient, faint.spectrum.energy)
    assert area == pytest.approx(flat.coefficient, rel=0.05)


def test_sheets_and_crystals_agree_with_thin_and_thick_layers():
    def heat(upper, lower, substrate=1.0):
        stack = fr.Stack(LINE, [upper, fr.Layer(0.1), *lower], 1.0, substrate)
        return fr.heat_transmission(fr.Solver(stack), gap=1, frequency=0.1, kx=[0.3, 2.0, 9.0], ky=1.0)

    crystal = fr.Material.uniaxial(3 + 1j, -4 + 2j, axis=(1, 1, 1))
    film = fr.Layer(1e-6, 1 + 1j * 376.730313 * (1e-3 + 2e-3j) / (0.2 * np.pi * 1e-6))
    assert heat(fr.Sheet(1e-3 + 2e-3j), [], crystal) == pytest.approx(heat(film, [fr.Layer(150, crystal)]), rel=1e-4)


def test_bands_add_up_and_the_spectrum_is_their_density():
    def band(low, high):
        return fr.heat_transfer(plates(SIC, 0.1), gap=0, wavelength=(low, high), tol=1e-5, **ROOM).coefficient

    assert band(1, 11) + band(11, 5000) == pytest.approx(136.89, rel=1e-4)
    density = fr.heat_spectrum(plates(SIC, 0.1), gap=0, wavelength=10.6, tol=1e-5, **ROOM).coefficient
    assert band(10.5995, 10.6005) == pytest.approx(1e-3 * density, rel=1e-4)


def test_a_table_is_used_over_its_own_range_only():
    def table(low, high):
        wavelength = np.geomspace(low, high, 800)
        index = SIC.n(wavelength=wavelength)
        return plates(fr.Material.table(wavelength=wavelength, n=index.real, k=index.imag), 0.1)

    assert fr.heat_transfer(table(2, 500), gap=0, tol=1e-2, **ROOM).coefficient == pytest.approx(136.89, rel=1e-2)
    with pytest.warns(AccuracyWarning, match="integrated only from 8 µm"):
        fr.heat_transfer(table(8, 200), gap=0, **ROOM)
    with pytest.raises(OutOfRangeError, match="thermal weight"):
        fr.heat_transfer(table(0.4, 3), gap=0, **ROOM)


def test_truncation_and_budget_are_warned_of():
    solver, where = gratings(SIC, 2, "laurent"), {"gap": 1, "frequency": 0.09, "tol": 1e-2, **ROOM}
    with pytest.warns(AccuracyWarning, match="half of the orders"):
        assert fr.heat_spectrum(solver, **where).harmonics_error > 0.1
    with pytest.warns(AccuracyWarning, match="max_solves=200"):
        assert fr.heat_spectrum(solver, max_solves=200, **where).solves <= 200
    with pytest.raises(InputError, match="too few"):
        fr.heat_spectrum(solver, max_solves=10, **where)


@pytest.mark.parametrize("call", [fr.heat_transfer, fr.casimir])
@pytest.mark.parametrize(
    ("layer", "arguments", "message"),
    [
        (ridges(2.0, 1.0, 0.1), {}, "patterned"),
        (fr.Layer(0.1, 2 + 0.1j), {}, "absorbs"),
        (fr.Layer(0.1, GOLD), {}, "absorbs"),
        (fr.Layer(0.1, coherent=False), {}, "incoherent"),
        (fr.Sheet(1e-3), {}, "is a Sheet"),
        (fr.Layer(0.0), {}, "must not touch"),
        (fr.Layer(0.1), {"temperature": -1}, "kelvin"),
        (fr.Layer(0.1), {"temperature": np.nan}, "finite"),
        (fr.Layer(0.1), {"gap": 0.1}, "position of the gap"),
        (fr.Layer(0.1), {"gap": 1}, "position of the gap"),
        (fr.Layer(0.1), {"separation": [0.1, 0.2], "shift_x": [0, 1, 2]}, "broadcast"),
        (fr.Layer(0.1), {"separation": []}, "empty"),
        (fr.Layer(0.1), {"tol": 1}, "tol"),
    ],
)
def test_bad_input_is_refused(call, layer, arguments, message):
    with pytest.raises(InputError, match=message):
        call(fr.Solver(fr.Stack(LINE, [layer], GOLD, GOLD), 1), **{"gap": 0, **ROOM, **arguments})


@pytest.mark.parametrize("call", [fr.heat_transfer, fr.casimir])
def test_gain_is_refused(call):
    with pytest.warns(GainWarning), pytest.raises(InputError, match="gain"):
        call(plates(GOLD, 0.1, 4 - 0.1j), gap=0, **ROOM)
