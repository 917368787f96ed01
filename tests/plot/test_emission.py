import numpy as np
import pytest
from matplotlib.figure import Figure

import fastrwa as fr
import fastrwa.plot
from fastrwa.errors import InputError


def free_dipole(wavelength):
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), []))
    return fr.purcell_factor(solver, wavelength=wavelength, position=(0, 0, 0), orientation="z")


def test_spectrum_is_sorted_and_shows_only_the_parts_that_carry_power():
    ax = fr.plot.emission(free_dipole([0.7, 0.5, 0.6]), ax=Figure().subplots())
    assert ax.lines[0].get_xydata() == pytest.approx(np.array([[0.5, 1], [0.6, 1], [0.7, 1]]))
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {"total", "up", "down"}


def test_far_field_map_holds_the_dipole_pattern():
    ax = fr.plot.far_field(free_dipole(1.0), step_deg=30, ax=Figure().subplots())
    expected = 3 / (8 * np.pi) * np.sin(np.radians([15, 45, 75])) ** 2
    assert np.asarray(ax.collections[0].get_array())[:, 0] == pytest.approx(expected)


def test_each_plot_refuses_the_other_shape():
    with pytest.raises(InputError, match="one row"):
        fr.plot.emission(free_dipole(1.0))
    with pytest.raises(InputError, match="single wavelength"):
        fr.plot.far_field(free_dipole([1.0, 2.0]))
