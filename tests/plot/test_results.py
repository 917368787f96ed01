import numpy as np
import pytest
from matplotlib.figure import Figure

import fastrwa as fr
from fastrwa import plot
from tests.structures import paper_slab

ENERGY, KX = np.linspace(2.7, 2.8, 7), np.linspace(0.02, 0.4, 5)


@pytest.fixture(scope="module")
def solver():
    return fr.Solver(paper_slab(), (1, 1))


@pytest.fixture(scope="module")
def tracks(solver):
    return fr.track_poles(solver, fr.find_poles(solver, energy=(2.65, 2.85), kx=0.02, ky=1.0), kx=KX)


def axes():
    return Figure().subplots()


def test_a_line_and_a_map_show_the_values_against_what_varies(solver):
    line = solver.spectrum(energy=2.7, theta_deg=[0, 10, 20])
    ax = plot.spectrum(line, "reflectance", "p", ax=axes())
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [[0, 10, 20], line.reflectance("p")])
    grid = solver.spectrum(energy=ENERGY, kx=KX[:, None], ky=1.0)
    ax = plot.spectrum(grid, ax=axes())
    np.testing.assert_array_equal(ax.collections[0].get_array(), grid.transmittance("s").T)
    assert ax.get_ylabel() == "energy (eV)" and "k_x" in ax.get_xlabel()


def test_overlay_draws_the_thresholds_where_the_orders_open(solver, tracks):
    ax = plot.spectrum(solver.spectrum(energy=ENERGY[:, None], kx=KX, ky=1.0), ax=axes())
    limits = ax.get_ylim()
    dotted = [line.get_ydata() for line in plot.overlay(tracks, ax=ax).lines if line.get_linestyle() == ":"]
    expected = 0.1973269804 * np.hypot(KX + 2 * np.pi / 0.3, 1.0) / 1.5
    assert ax.get_ylim() == limits and any(np.allclose(line, expected) for line in dotted)


def test_tracks_are_drawn_in_their_planes_and_by_q(tracks):
    kz = tracks.kz((1, 0), "substrate")[:, 0]
    np.testing.assert_array_equal(
        plot.poles(tracks, order=(1, 0), ax=axes()).lines[0].get_xydata().T, [kz.real, kz.imag]
    )
    assert plot.q_factor(tracks, ax=axes()).lines[0].get_ydata()[0] == tracks.q_factor[0, 0]
    colours = plot.bands(tracks, ax=axes()).collections[0].get_array()
    assert colours[0] == pytest.approx(np.sqrt(tracks.q_factor[:2, 0].prod()))


def test_error_map_stays_below_the_tolerance(solver):
    model = fr.fit_model(solver, energy=(2.7, 2.8), kx=(0.02, 0.4), ky=1.0)
    fresh = plot.error_map(model, samples=30, ax=axes()).collections[0].get_array()
    assert len(fresh) == 30 and 0 < fresh.max() < 1e-5
