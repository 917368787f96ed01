import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning
from tests.structures import REFERENCE, lamellar, paper_slab

TURN = 2 * np.pi


def film(*layers):
    return fr.Stack(fr.Lattice.line(0.1), [fr.Layer(*layer) for layer in layers])


@pytest.fixture(scope="module")
def paper_tracks():
    solver = fr.Solver(paper_slab(), (5, 5), "li")
    poles = fr.find_poles(solver, energy=(2.65, 2.85), max_decay=0.05, kx=0.02, ky=1.0, sheets="all")
    return fr.track_poles(solver, poles, kx=np.linspace(0.02, 0.4, 20))


@pytest.fixture(scope="module")
def bound_state():
    solver = fr.Solver(lamellar(1.0, 1.3265306122448979, 0.5, 4.9), (15, 0))
    poles = fr.find_poles(solver, frequency=(0.48, 0.5), max_decay=0.002, kx=0.26 * TURN)
    return solver, poles


@pytest.mark.parametrize("row, kx", [(4, 0.1), (9, 0.2), (19, 0.4)])
def test_nine_tracks_land_on_nine_listed_poles(paper_tracks, row, kx):
    listed = [pole for pole in REFERENCE["poles"] if pole["kx"] == kx]
    distance = np.abs(paper_tracks.energy[row][:, None] - [complex(*pole["energy"]) for pole in listed])
    nearest = distance.argmin(axis=1)
    assert distance.min(axis=1).max() < 1e-9 and len(set(nearest)) == 9
    expected = [complex(*listed[i]["kz(+1,0)"]) for i in nearest]
    np.testing.assert_allclose(paper_tracks.kz((1, 0), "substrate")[row], expected, atol=1e-7)


def test_pole_keeps_its_identity_across_the_cut(paper_tracks):
    standard = paper_tracks.on_standard_sheet
    assert (standard[0] & ~standard[-1]).sum() == 1
    assert np.abs(np.diff(paper_tracks.kz((1, 0), "substrate"), axis=0)).max() < 0.5


def test_bound_state_is_at_the_published_point(bound_state):
    solver, poles = bound_state
    tracks = fr.track_poles(solver, poles, kx=np.linspace(0.26, 0.3, 5) * TURN)
    (state,) = fr.find_bound_states(solver, tracks)
    assert abs(state.kx - 0.2825023 * TURN) < 1e-6 and abs(state.frequency - 0.4790007) < 1e-7


def test_q_follows_the_inverse_square_law_on_both_sides(bound_state):
    offsets = np.array([-1e-3, -1e-4, 1e-4, 1e-3, 1e-2])
    tracks = fr.track_poles(*bound_state, kx=(0.2825023 + offsets) * TURN)
    assert abs(tracks.frequency[-1, 0] - (0.4746841 - 2.2498e-5j)) < 1e-7
    law = tracks.q_factor[:4, 0] * offsets[:4] ** 2
    np.testing.assert_allclose(law, law.mean(), rtol=0.04)


def test_thickness_sweep_follows_the_fabry_perot_formula():
    solver, thickness = fr.Solver(film((1.0, 4.0))), np.linspace(1.0, 1.5, 4)
    poles = fr.find_poles(solver, frequency=(0.45, 0.8), max_decay=0.1)
    tracks = fr.track_poles(solver, poles, stack=lambda d: film((d, 4.0)), parameter=thickness)
    expected = (np.array([2, 2, 3, 3]) / 4 - 1j * np.log(3) / (4 * np.pi)) / thickness[:, None]
    np.testing.assert_allclose(tracks.frequency, expected, atol=1e-10)


def test_entering_poles_are_taken_up():
    solver = fr.Solver(film((1.0, 4.0)))
    poles = fr.find_poles(solver, frequency=(0.4, 0.6), max_decay=0.1)
    tracks = fr.track_poles(solver, poles, stack=lambda d: film((d, 4.0)), parameter=[1.0, 1.2, 1.4], take_up=True)
    assert tracks.shape == (3, 4) and np.isnan(tracks.k0[:2, 2:]).all() and not tracks.lost.any()
    np.testing.assert_allclose(tracks.frequency[2].real, np.array([2, 2, 3, 3]) / 4 / 1.4, atol=1e-10)


def two_guides(thickness):
    """The modes of two guides far apart anticross when their thicknesses are equal; the gap is about 1e-5."""
    return film((0.3, 4.0), (1.6, 1.0), (thickness, 4.0))


def test_one_long_step_follows_a_narrow_anticrossing():
    solver, window = fr.Solver(two_guides(0.28)), {"frequency": (0.74, 0.81), "max_decay": 0.001, "kx": 8.0}
    poles = fr.find_poles(solver, **window)
    tracks = fr.track_poles(solver, poles, stack=two_guides, parameter=[0.28, 0.33])
    assert len(poles) == 2
    np.testing.assert_allclose(
        tracks.k0[-1], fr.find_poles(solver.with_stack(two_guides(0.33)), **window).k0, atol=1e-10
    )


def test_uncoupled_bands_cross_at_gamma():
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.3, 4.0)]), (1, 0))
    poles = fr.find_poles(solver, frequency=(0.6, 0.68), max_decay=0.001, kx=-0.1)
    tracks = fr.track_poles(solver, poles, kx=[-0.1, 0.0, 0.1])
    assert len(poles) == 2 and abs(np.diff(tracks.k0[1])[0]) < 1e-10
    np.testing.assert_allclose(tracks.k0[2], poles.k0[::-1], atol=1e-10)


def test_degenerate_poles_part_from_gamma_and_leaky_ones_become_guided():
    stack = fr.Stack(fr.Lattice.square(1.0), [fr.Layer(0.5, 12.0, [fr.Circle(radius=0.25, eps=1.0)])])
    solver = fr.Solver(stack, (1, 1))
    poles = fr.find_poles(solver, frequency=(0.41, 0.425), max_decay=0.005)
    kx, ky = fr.brillouin_path(stack.lattice, "Γ-X", 4)
    tracks = fr.track_poles(solver, poles, kx=kx, ky=ky)
    assert np.abs(np.diff(poles.k0)).min() < 1e-10 and np.isinf(tracks.q_factor[-1]).any()
    there = fr.find_poles(solver, frequency=(0.2, 0.48), max_decay=0.002, kx=kx[-1])
    distance = np.abs(tracks.k0[-1, tracks.on_standard_sheet[-1]][:, None] - there.k0)
    assert distance.min(axis=1).max() < 1e-9 and len(set(distance.argmin(axis=1))) == len(distance) == 3


def test_two_poles_pass_through_an_exceptional_point():
    def guides(loss):
        return film((0.3, 4.0 + 1j * loss), (0.5, 1.0), (0.3, 4.0))

    solver, window = fr.Solver(guides(0.0)), {"frequency": (0.74, 0.81), "max_decay": 0.03, "kx": 8.0}
    poles = fr.find_poles(solver, **window)
    tracks = fr.track_poles(solver, poles, stack=guides, parameter=[0.0, 0.2])
    there = fr.find_poles(solver.with_stack(guides(0.2)), **window)
    assert abs(np.diff(there.k0.imag)[0]) > 5 * abs(np.diff(there.k0.real)[0])
    np.testing.assert_allclose(np.sort_complex(tracks.k0[-1]), there.k0, atol=1e-9)


def test_members_of_a_degenerate_pair_keep_their_bands_when_tracked_alone():
    solver = fr.Solver(fr.Stack(fr.Lattice.square(1), [fr.Layer(0.5, 12.0, [fr.Circle(0.2, eps=1)])]), (1, 1))
    poles = fr.find_poles(solver, frequency=(0.39, 0.4), max_decay=0.005)
    alone = [fr.track_poles(solver, poles[i], kx=[0.1]).k0[0, 0] for i in range(2)]
    there = fr.find_poles(solver, frequency=(0.39, 0.4), max_decay=0.005, kx=0.1)
    np.testing.assert_allclose(np.sort_complex(alone), there.k0, atol=1e-9)


def test_buried_modes_keep_their_branches_whatever_the_points():
    mirror = fr.Repeat([fr.Layer(0.26, 2.1), fr.Layer(0.13, 9.0)], 12)
    layers = [fr.Layer(0.4, 1.0, [fr.Stripe(0.6, eps=4.0)]), mirror]
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), layers, substrate=2.25), 3)
    poles = fr.find_poles(solver, wavelength=(1.57, 1.6), max_decay=0.001, kx=0.3, ky=0.2)
    for kx in ([0.2], [0.25, 0.2]):  # the values are those of 200 short steps
        np.testing.assert_allclose(
            fr.track_poles(solver, poles, kx=kx).wavelength[-1].real, [1.59033, 1.58716], atol=1e-5
        )


def test_track_stops_where_the_fit_to_a_table_stops_holding():
    wavelength = np.linspace(1, 2.2, 61)
    table = fr.Material.table(wavelength=wavelength, n=2.2 - 0.5 * np.clip(wavelength - 1.72, 0, None) ** 2)
    solver = fr.Solver(film((1.5, table)))
    poles = fr.find_poles(solver, wavelength=(1.6, 1.7), max_decay=0.2)
    with pytest.warns(AccuracyWarning, match="fit to a table"):
        tracks = fr.track_poles(solver, poles, stack=lambda d: film((d, table)), parameter=[1.5, 1.4, 1.9])
    assert tracks.lost.tolist() == [[False] * 2, [False] * 2, [True] * 2]


def test_lost_poles_are_marked(bound_state):
    with pytest.warns(AccuracyWarning, match="lost.*max_solves"):
        tracks = fr.track_poles(*bound_state, kx=np.linspace(0.26, 0.3, 3) * TURN, max_solves=10)
    assert tracks.lost[-1].all() and np.isnan(tracks.energy[-1]).all()


def test_poles_of_another_structure_are_refused(bound_state):
    other = fr.Solver(lamellar(1.0, 1.2, 0.5, 4.9), (15, 0))
    with pytest.raises(ValueError, match="not those of this solver"):
        fr.track_poles(other, bound_state[1], kx=[1.7])


def test_named_points_of_the_hexagonal_zone():
    kx, ky = fr.brillouin_path(fr.Lattice.hexagonal(1.0), "G-M-K-G", 4)
    np.testing.assert_allclose(np.hypot(kx, ky), [0, TURN / np.sqrt(3), 2 * TURN / 3, 0], atol=1e-12)
    assert np.hypot(kx[2] - kx[1], ky[2] - ky[1]) == pytest.approx(TURN / 3)
