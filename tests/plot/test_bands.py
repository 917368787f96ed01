import numpy as np
import pytest
from matplotlib.figure import Figure

import fastrwa as fr
from fastrwa import plot
from fastrwa.errors import InputError
from tests.structures import lamellar

pytestmark = pytest.mark.filterwarnings("error")


def axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def solver():
    return fr.Solver(lamellar(1.0, 0.3, 0.7, 9.0), 2)


@pytest.fixture(scope="module")
def bands(solver):
    return fr.band_structure(solver, path="Γ-X", points=9, wavelength=(1.6, 4.0), max_decay=0.1)


def test_a_diagram_has_symmetry_points_the_light_line_and_the_windows_axis(bands):
    ax = plot.bands(bands, ax=axes())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Γ", "X"]
    assert ax.get_ylabel() == "wavelength (µm)" and ax.get_ylim() == pytest.approx((1.6, 4.0))
    kx, wavelength = next(line for line in ax.lines if line.get_color() == "0.45").get_xydata()[-50:].T
    np.testing.assert_allclose(wavelength, 2 * np.pi / kx)


def test_infinite_q_is_black_and_leaves_the_scale_to_leaky_bands(bands):
    ax, q = plot.bands(bands, ax=axes()), bands.q_factor
    leaky, guided = ax.collections[:2]
    assert len(guided.get_segments()) == (np.isinf(q[1:]) & np.isinf(q[:-1])).sum() > 0
    assert np.nanmin(q) == leaky.norm.vmin and leaky.norm.vmax < q[np.isfinite(q)].max()
    assert (
        sum(len(line.get_xdata()) for line in plot.q_factor(bands, ax=axes()).lines[q.shape[1] :]) == np.isinf(q).sum()
    )


def test_an_overlay_takes_the_angle_and_the_axis_of_its_map(solver, bands):
    ax = plot.spectrum(solver.spectrum(frequency=[[0.3], [0.6]], theta_deg=[0, 30]), ax=axes())
    theta, frequency = plot.overlay(bands, ax=ax).lines[0].get_xydata()[1]
    assert frequency == bands.frequency[1, 0].real
    assert 2 * np.pi * frequency * np.sin(np.radians(theta)) == pytest.approx(bands.kx[1])


def test_no_bands_and_one_point_can_be_drawn(solver):
    for kx, window in (([0, 0.1], (0.1, 0.2)), ([0.3], (0.4, 0.6))):
        few = fr.band_structure(solver, kx=kx, frequency=window, max_decay=0.02)
        assert plot.bands(few, ax=axes()).get_ylim() == pytest.approx(window)
        assert plot.q_factor(few, ax=axes()).get_ylabel() == "Q"


def test_a_grid_shows_light_polarized_along_the_ridges(solver):
    k = np.linspace(-0.1, 0.1, 3)
    grid = fr.band_structure(solver, kx=k[:, None], ky=k, frequency=(0.4, 0.47), max_decay=0.002)
    outlines = np.array(plot.polarization_map(grid, 0, ax=axes()).collections[1].get_segments())
    on_axis = outlines[np.abs(outlines[..., 1].mean(axis=1)) < 0.01]
    assert len(on_axis) == 2 and (np.ptp(on_axis[..., 0], axis=1) < 1e-6).all()
    with pytest.raises(InputError, match="polarization_map"):
        plot.bands(grid)
