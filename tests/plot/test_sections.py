import matplotlib.pyplot as plt
import numpy as np
import pytest

import fastrwa as fr
import fastrwa.plot
from fastrwa.errors import InputError
from tests.structures import lamellar


@pytest.fixture(autouse=True)
def closed_figures():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def value_at(ax, across, upward):
    image = ax.images[0]
    (left, right, low, high), data = image.get_extent(), image.get_array()
    return data[int((upward - low) / (high - low) * len(data)), int((across - left) / (right - left) * len(data))]


def test_top_view_shows_later_shapes_and_their_images():
    shapes = [fr.Circle(0.3, center=(0.4, 0.0), eps=4.0), fr.Rectangle(size=(0.1, 0.1), center=(0.4, 0.2), eps=9.0)]
    ax = fr.plot.structure(fr.Stack(fr.Lattice.hexagonal(1.0), [fr.Layer(0.2, 2.0, shapes)]), z=0.1, energy=1.0)
    assert [value_at(ax, *point) for point in [(0, 0), (0.4, -0.1), (0.4, 0.2), (-0.6, 0.2), (-0.5, 0)]] == [
        2,
        4,
        9,
        9,
        4,
    ]


def test_side_view_has_the_cover_on_top_and_names_its_materials():
    grating = fr.Layer(0.1, 1.0, [fr.Stripe(width=0.4, center=0.4, eps=fr.Material(4.0, name="titania"))])
    stack = fr.Stack(fr.Lattice.line(1.0), [fr.Repeat([grating, fr.Layer(0.1, 3.0)], 4)], substrate=2.25)
    ax = fr.plot.structure(stack)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    found = [labels[value_at(ax, *point)] for point in [(0, -0.1), (-0.45, 0.45), (0, 0.45), (0, 0.55), (0, 0.9)]]
    assert found == ["ε = 1", "titania", "ε = 1", "ε = 3", "ε = 2.25"]
    assert ax.yaxis_inverted()


def test_grey_pixels_are_drawn_by_their_permittivity():
    image = 1.0 + np.arange(30).reshape(6, 5)
    ax = fr.plot.structure(fr.Stack(fr.Lattice.square(1.0), [fr.Layer(0.2, shapes=[fr.Pixels(image)])]), z=0.1)
    assert (value_at(ax, -0.45, 0.45), value_at(ax, 0.45, -0.45)) == (image[0, -1], image[-1, 0])


def test_field_picture_holds_the_field_and_the_outlines():
    fields = fr.Solver(lamellar(1.0, 0.4, 0.6, 4.0), 5).fields("p", wavelength=0.8, theta_deg=20)
    ax = fr.plot.fields(fields, "Hy", part="imag", x=(0, 1), z=(-1, 1), pixels=10)
    assert value_at(ax, 0.25, -0.3) == pytest.approx(fields.at(0.25, 0, -0.3).H[1].imag)
    upright = np.concatenate(ax.collections[1].get_segments())
    np.testing.assert_allclose([upright.min(axis=0), upright.max(axis=0)], [[0.3, 0], [0.7, 0.4]], atol=3e-3)
    for arguments, cause in [({"x": 0, "z": 0}, "one as a number"), ({"part": "abs"}, "part"), ({"z": (1, 0)}, "low")]:
        with pytest.raises(InputError, match=cause):
            fr.plot.fields(fields, **arguments)
