import numpy as np
import pytest

import fastrwa as fr
from fastrwa.analysis.emission.spectrum import along_band
from tests.structures import lamellar

X = np.linspace(0, 1, 301)


@pytest.mark.parametrize(
    ("green", "most"),
    [
        (1j * (2 + np.sin(3 * X)), 52),
        (2j + np.sqrt(X - 0.4037 + 0j), 130),  # a band edge
        (2j + 3e-5 / (X[200] - X - 1e-5j), 130),  # a line that one energy alone lies on
    ],
)
def test_interpolation_in_energy_keeps_edges_and_lines(green, most):
    exact, asked = np.column_stack([green.real, green.imag, green.imag, 0 * X, 0 * X, 0 * X]), []
    found = along_band(X, lambda i: (asked.extend(i), exact[i])[1], 3e-4)
    assert found[:, 1] == pytest.approx(green.imag, rel=3e-4) and len(asked) <= most


def test_dense_spectrum_equals_its_energies_one_by_one():
    solver, wavelength = fr.Solver(lamellar(0.5, 0.1, 0.25, 4.0, substrate=2.25), 3), np.linspace(0.74, 0.8, 40)
    dipole = {"position": (0.05, 0, -0.05), "orientation": "y", "check_harmonics": False, "tol": 3e-3}
    dense, few = (fr.purcell_factor(solver, wavelength=w, **dipole) for w in (wavelength, wavelength[[3, 8, 23]]))
    for part in ("value", "up", "down", "guided"):
        assert getattr(dense, part)[[3, 8, 23]] == pytest.approx(getattr(few, part), abs=3e-3 * few.value.min())
