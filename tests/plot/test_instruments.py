import matplotlib.pyplot as plt
import numpy as np
import pytest

import fastrwa as fr

GRATING = fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.2, 1, [fr.Stripe(0.4, eps=4 + 0.1j)])], substrate=2.25)


@pytest.fixture(scope="module")
def spectrum():
    yield fr.Solver(GRATING, orders=3).spectrum(wavelength=np.linspace(0.7, 0.8, 30), theta_deg=5, phi_deg=30)
    plt.close("all")


def test_axis_names_the_order_until_another_is_drawn_on_it(spectrum):
    ax = fr.plot.spectrum(spectrum, "reflectance", order=(-1, 0))
    assert ax.get_ylabel() == "reflectance, order (-1, 0)"
    assert fr.plot.spectrum(spectrum, "reflectance", order=(1, 0), ax=ax).get_ylabel() == "reflectance"


def test_readings_of_instruments_are_drawn(spectrum):
    assert fr.plot.spectrum(spectrum, "delta_deg").lines[0].get_ydata() == pytest.approx(spectrum.delta_deg())
    assert len(fr.plot.spectrum(spectrum, "transmission_stokes", "left").lines) == 4
    matrix = spectrum.reflection_mueller(-1)
    drawn = fr.plot.mueller(spectrum, order=-1)[2, 1].lines[0].get_ydata()
    assert drawn == pytest.approx(matrix[:, 2, 1] / matrix[:, 0, 0])


@pytest.mark.parametrize("thickness", [0.02, 0.1, 0.3, 0.6])
@pytest.mark.parametrize("plane", [{"y": 0}, {"z": 0.01}])
def test_tick_labels_of_a_200_nm_cell_are_apart(thickness, plane):
    stack = fr.Stack(fr.Lattice.square(0.2), [fr.Layer(thickness, 1, [fr.Circle(0.05, eps=4)])])
    ax = fr.plot.structure(stack, **plane)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    plt.close(ax.figure)
    assert all(left.x1 + 5 < right.x0 for left, right in zip(boxes, boxes[1:], strict=False))


def test_grating_under_a_slide_fills_the_picture():
    stack = fr.Stack(GRATING.lattice, [fr.Layer(1000, 2.25, coherent=False), *GRATING.layers])
    ax = fr.plot.structure(stack)
    plt.close(ax.figure)
    assert ax.get_ylim() == pytest.approx((1000.45, 999.75))
