import numpy as np
import pytest
from scipy.optimize import brentq

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError
from profiling.bands import distances
from tests.structures import lamellar

pytestmark = pytest.mark.filterwarnings("error")
WINDOW = {"frequency": (0.3, 0.52), "max_decay": 0.02}


def film(eps=4.0, thickness=0.4):
    return fr.Solver(fr.Stack(fr.Lattice.line(0.1), [fr.Layer(thickness, eps)]))


@pytest.fixture(scope="module")
def membrane():
    layer = fr.Layer(0.2, eps=3.45**2, shapes=[fr.Circle(radius=0.25, eps=1.0)])
    return fr.Solver(fr.Stack(fr.Lattice.square(1.0), [layer]), (1, 1))


@pytest.fixture(scope="module")
def diagram(membrane):
    return fr.band_structure(membrane, path="Γ-X-M-Γ", points=16, **WINDOW)


@pytest.fixture(scope="module")
def grid(membrane):
    k = np.linspace(-0.1, 0.1, 5)
    return fr.band_structure(membrane, kx=k[:, None], ky=k, frequency=(0.44, 0.56), max_decay=0.002)


@pytest.mark.parametrize("row", [0, 3, 4, 6, 9, 13])
def test_bands_hold_the_poles_of_independent_searches(membrane, diagram, row):
    searched = fr.find_poles(membrane, kx=diagram.kx[row], ky=diagram.ky[row], **WINDOW)
    found = diagram.k0[row][~np.isnan(diagram.k0[row])]
    assert diagram.complete.all() and len(found) == len(searched) > 0
    assert distances(searched.k0, found).max() < 1e-8
    assert np.isinf(diagram.q_factor[row]).sum() == np.isinf(searched.q_factor).sum()


def test_guided_bands_from_zero_frequency_solve_the_slab_equation():
    def mismatch(k0, k, weight):
        inside, outside = np.sqrt(4 * k0**2 - k**2), np.sqrt(k**2 - k0**2)
        return inside * np.sin(inside * 0.2) - weight * outside * np.cos(inside * 0.2)

    kx = np.linspace(0, 4, 9)
    bands = fr.band_structure(film(), kx=kx, frequency=(0, 0.7), max_decay=0.01)
    expected = [[brentq(mismatch, k / 2, k, args=(k, weight), xtol=1e-14) for weight in (1, 4)] for k in kx[1:]]
    assert bands.shape == (9, 2) and np.isnan(bands.k0[0]).all() and np.isinf(bands.q_factor[1:]).all()
    np.testing.assert_allclose(bands.k0[1:], expected, atol=1e-8)


def test_bands_that_enter_and_leave_keep_their_columns():
    kx = np.linspace(0, 2.25, 10)
    bands = fr.band_structure(film(16.0, 1.0), kx=kx, frequency=(0.38, 0.505), max_decay=0.03)
    assert bands.shape == (10, 4) and np.isfinite(bands.k0).sum(axis=1)[[0, -1]].tolist() == [2, 1]
    assert np.nanmax(np.abs(np.diff(bands.frequency, axis=0))) < 0.01


def test_a_window_without_poles_has_no_bands():
    assert fr.band_structure(film(), kx=[0, 0.1], frequency=(0.1, 0.2), max_decay=0.01).shape == (2, 0)


def test_bound_states_of_a_square_lattice_have_the_charges_of_their_symmetry(grid):
    # A mode that a quarter turn leaves alone has charge 1, and one that it negates has -1.
    assert grid.shape == (5, 5, 2) and np.isinf(grid.q_factor[2, 2]).all()
    assert grid.topological_charge(radius=0.07).tolist() == [1, -1]


def test_the_charge_on_a_loop_of_tracks_does_not_depend_on_its_sense_or_side(membrane):
    poles, angle = (
        fr.find_poles(membrane, kx=0.05, frequency=(0.44, 0.56), max_decay=0.002),
        np.linspace(0, 2 * np.pi, 13),
    )
    tracks = fr.track_poles(membrane, poles, kx=0.05 * np.cos(angle), ky=-0.05 * np.sin(angle))
    assert tracks.topological_charge().tolist() == tracks.topological_charge(side="substrate").tolist() == [1, -1]
    beside = fr.track_poles(membrane, poles, kx=0.07 - 0.02 * np.cos(angle), ky=0.02 * np.sin(angle))
    assert beside.topological_charge((0.07, 0.0)).tolist() == [0, 0]
    with pytest.raises(InputError, match="not a closed loop around"):
        beside.topological_charge()


@pytest.mark.parametrize("side", ["cover", "substrate"])
def test_far_field_is_that_of_the_exact_spectrum_on_a_sharp_line(side):
    shape = fr.Ellipse(radii=(0.3, 0.15), eps=4.1, angle_deg=25)
    solver = fr.Solver(fr.Stack(fr.Lattice.square(1.0), [fr.Layer(0.3, 4.0, [shape])], substrate=1.5), (1, 1))
    bands = fr.band_structure(solver, kx=[0.5, 0.6], ky=0.3, frequency=(0.55, 0.6), max_decay=1e-4)
    pole = bands.frequency[1, 0]
    # The background cancels between the line's centre and the mean of its two wings.
    at = solver.spectrum(frequency=pole.real + pole.imag * np.array([0, 3, -3]), kx=0.6, ky=0.3)
    jones = at.reflection_jones() if side == "cover" else at.transmission_jones()
    wave = (jones[0] - jones[1:].mean(axis=0))[:, 0]
    assert abs(np.vdot(wave, bands.jones(side=side)[1, 0])) == pytest.approx(np.linalg.norm(wave), rel=1e-6)
    s, p = np.abs(wave) ** 2
    assert bands.stokes(side=side)[1, 0, 1] == pytest.approx((p - s) / (p + s), abs=1e-3)
    searched = fr.find_poles(solver, kx=0.6, ky=0.3, frequency=(0.55, 0.6), max_decay=1e-4)
    np.testing.assert_allclose(searched.stokes(side=side)[0], bands.stokes(side=side)[1, 0], atol=1e-6)


def test_a_bound_mode_has_no_far_field(diagram):
    assert np.array_equal(np.isnan(diagram.jones()[..., 0]), ~np.isfinite(diagram.q_factor))


def test_a_band_gives_its_bound_state_and_its_field():
    solver = fr.Solver(lamellar(1.0, 1.3265306122448979, 0.5, 4.9), (15, 0))
    bands = fr.band_structure(
        solver, kx=np.linspace(0.26, 0.3, 5) * 2 * np.pi, frequency=(0.465, 0.495), max_decay=2e-3
    )
    (state,) = fr.find_bound_states(solver, bands)
    assert abs(state.kx - 0.2825023 * 2 * np.pi) < 1e-6 and abs(state.frequency - 0.4790007) < 1e-7
    field = solver.mode_fields(bands, (0, state.mode)).at(0.1, 0.0, 0.3).E
    assert abs(field[1]) > 1e6 * abs(field[0])


def test_a_saved_grid_keeps_its_charges(grid, tmp_path):
    grid.save(tmp_path / "grid.h5")
    assert fr.load(tmp_path / "grid.h5").topological_charge(radius=0.07).tolist() == [1, -1]


def test_bands_that_run_out_of_solves_say_where(membrane):
    with pytest.warns(AccuracyWarning, match="missing at 5 of 5 points.*max_solves=20"):
        assert not fr.band_structure(membrane, path="G-X", points=5, max_solves=20, **WINDOW).complete.any()


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({}, "either path="),
        ({"path": "G-X", "kx": [0.1]}, "either path="),
        ({"path": "G-K"}, "on this lattice"),
        ({"path": "G-X-M", "points": 2}, "points"),
        ({"kx": [0, 1], "ky": [0, 1, 2]}, "shapes"),
        ({"kx": [0, np.nan]}, "kx"),
        ({"kx": np.zeros((2000, 1)), "ky": np.zeros(2000)}, "limit"),
    ],
)
def test_bad_points_are_refused(membrane, arguments, cause):
    with pytest.raises(InputError, match=cause):
        fr.band_structure(membrane, **arguments, **WINDOW)
