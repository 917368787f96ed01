import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError


def test_cone_is_cut_at_the_middle_of_each_slice():
    layers = fr.slice_profile(0.4, lambda z: fr.Circle(z / 2, eps=4), slices=2, eps=2)
    assert [(layer.thickness, layer.eps) for layer in layers] == [(0.2, 2)] * 2
    assert [layer.shapes[0].radius for layer in layers] == pytest.approx([0.05, 0.15])


def test_blazed_grating():
    layers = fr.slice_surface([(0, 0), (2, 1), (2, 0)], period=2, slices=2, below=4)
    stripes = [(shape.width, shape.center) for layer in layers for shape in layer.shapes]
    assert np.array(stripes) == pytest.approx(np.array([(0.5, 1.75), (1.5, 1.25)]))


def test_ridge_across_the_end_of_the_period_is_one_stripe():
    x = np.arange(400) / 400
    layers = fr.slice_surface(np.column_stack([x, np.cos(2 * np.pi * x)]), period=1, slices=2, below=4)
    assert [shape.width for layer in layers for shape in layer.shapes] == pytest.approx([1 / 3, 2 / 3], abs=1e-4)


def test_overhang_is_refused():
    with pytest.raises(InputError, match="rising x"):
        fr.slice_surface([(0, 0), (0.6, 1), (0.5, 0)], period=1, slices=2, below=4)
