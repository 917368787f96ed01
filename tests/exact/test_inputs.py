import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError, SolveError
from tests.structures import lamellar, paper_slab


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({}, "exactly one of .* got none"),
        ({"energy": 2.7, "wavelength": 0.45}, "got energy= and wavelength="),
        ({"energy": [2.7, np.nan]}, r"energy\[1\] is nan"),
        ({"wavelength": -1.0}, "positive wavelength"),
        ({"energy": 2.7 - 0.1j}, "s_matrix takes complex"),
        ({"energy": "2.7"}, "must be a number"),
        ({"energy": 2.7, "kx": np.inf}, "kx is inf"),
        ({"energy": 2.7, "kx": 0.1, "theta_deg": 5}, "give the direction as"),
        ({"energy": 2.7, "theta_deg": 91}, "-90 to 90"),
        ({"energy": [2.7, 2.8], "kx": [0, 1, 2]}, "do not broadcast"),
        ({"energy": 2.7, "kx": [0, 20]}, r"point \[1\].*light line"),
        ({"energy": 2.7, "side": "top"}, "'cover' or 'substrate'"),
        ({"energy": 2.7, "evanescent": 0}, "'error' or 'nan'"),
        ({"energy": 2.7, "thickness": {3: 0.1}}, "position of a Layer"),
        ({"energy": 2.7, "threads": 0}, "threads"),
    ],
)
def test_bad_points_are_refused_with_their_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        fr.Solver(paper_slab(), (1, 1)).spectrum(**arguments)


def test_absorbing_medium_of_incidence_is_refused():
    with pytest.raises(InputError, match="transparent medium"):
        fr.Solver(lamellar(1.0, 0.3, 0.5, 4.0, 2 + 0.1j), (1, 0)).spectrum(wavelength=1.0, side="substrate")


def test_a_point_that_fails_in_a_batch_is_named():
    resonant = fr.Material.lorentz([(1.0, 2.0, 0.0)])
    solver = fr.Solver(lamellar(1.0, 0.3, 0.5, resonant), (2, 0))
    with pytest.raises((SolveError, InputError), match="2"):
        solver.spectrum(energy=[1.9, 2.0, 2.1])
    with pytest.raises(SolveError, match=r"point \[1\]") as caught:
        fr.Solver(paper_slab(), (1, 1)).spectrum(energy=[2.7, 1e-300, 2.8], theta_deg=10)
    assert caught.value.indices == ((1,),)
