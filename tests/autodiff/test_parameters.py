"""Parameters by name, and that no framework is imported unasked."""

import subprocess
import sys

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.autodiff.parameters import Parameters
from fastrwa.errors import InputError
from tests.autodiff import cases

STACK = cases.solver_of(cases.START).stack


def test_named_values_are_put_in_their_places():
    parameters = Parameters(STACK, {name: np.shape(value) for name, value in cases.START.items()})
    assert parameters.stack(list(cases.MOVED.values())) == cases.solver_of(cases.MOVED).stack
    assert parameters.stack(parameters.start) == STACK


def test_a_polygon_and_its_hole_move_together():
    def framed(size):
        square = size * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        return fr.Stack(STACK.lattice, [fr.Layer(0.1, 1, [fr.Polygon(square, holes=[square / 2], eps=4)])]), square

    parameters = Parameters(
        framed(0.2)[0], {f"layers[0].shapes[0].{name}": (4, 2) for name in ("vertices", "holes[0]")}
    )
    smaller, square = framed(0.05)
    assert parameters.stack([square, square / 2]) == smaller


def test_unknown_names_and_shapes_are_refused():
    with pytest.raises(InputError, match=r"'layers\[0\].depth'.*it has layers\[0\].thickness"):
        Parameters(STACK, {"layers[0].depth": ()})
    with pytest.raises(InputError, match=r"shape \(3,\); give it the stack's own, \(\)"):
        Parameters(STACK, {"layers[0].thickness": (3,)})


def test_no_framework_is_imported_unasked():
    code = "import sys, fastrwa.cli, fastrwa.autodiff.functions; assert not {'jax', 'torch'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
