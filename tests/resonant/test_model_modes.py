"""Poles and tracks from a model's fit, against those of the exact solver."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError
from tests.structures import lamellar, paper_slab

pytestmark = pytest.mark.filterwarnings("error")
ENERGY = {"energy": (2.65, 2.85)}


@pytest.fixture(scope="module")
def solver():
    return fr.Solver(paper_slab(center=(0.02, 0.03)), (2, 2))


@pytest.mark.parametrize(
    "ranges, k",
    [
        ({"kx": (0.02, 0.4), "ky": 1.0}, {"kx": 0.1, "ky": 1.0}),
        ({"kx": (0.02, 0.4)}, {"kx": 0.1}),  # in a mirror plane
        ({"theta_deg": (0, 3), "phi_deg": 45}, {"kx": 0.1, "ky": 0.1}),
    ],
)
def test_poles_and_tracks_within_a_model_take_few_solves(solver, ranges, k):
    model, options = fr.fit_model(solver, **ENERGY, **ranges), {"max_decay": 0.03, **k}
    poles, exact = model.poles(**options), fr.find_poles(solver, **ENERGY, **options)
    assert poles.complete and 0 < poles.solves < exact.solves / 2
    np.testing.assert_allclose(poles.energy, exact.energy, atol=1e-11)
    np.testing.assert_allclose(poles.stokes(), exact.stokes(), atol=1e-8)
    kx = np.linspace(0.1, 0.2, 5)
    path = {"kx": kx, "ky": kx if "phi_deg" in ranges else None}
    tracks, slow = (fr.track_poles(each, poles, **path) for each in (model, solver))
    assert tracks.solves < slow.solves / 3
    np.testing.assert_allclose(tracks.energy, slow.energy, atol=1e-7)


def test_poles_and_tracks_beyond_a_model_are_those_of_the_solver(solver):
    model = fr.fit_model(solver, **ENERGY, kx=(0.02, 0.1), ky=1.0)
    exact = fr.find_poles(solver, **ENERGY, kx=0.5, ky=0.9)
    np.testing.assert_allclose(model.poles(kx=0.5, ky=0.9).energy, exact.energy, atol=1e-11)
    tracks = model.track_poles(exact[0], kx=[0.1, 0.05], ky=1.0)
    assert np.abs(model.poles(kx=0.05, sheets="all").energy - tracks.energy[-1]).min() < 1e-7


def test_a_model_over_a_size_gives_the_poles_of_each_structure(tmp_path):
    def build(width):
        return lamellar(1.0, 0.3, width, 4.0)

    solver, window = fr.Solver(build(0.5), 2), {"frequency": (0.7, 0.8), "kx": 0.3}
    model = fr.fit_model(solver, stack=build, parameters={"width": (0.5, 0.6)}, **window)
    poles = model.poles(parameters={"width": 0.58}, max_decay=0.015)
    exact = fr.find_poles(solver.with_stack(build(0.58)), max_decay=0.015, **window)
    assert 0 < poles.solves < exact.solves / 2
    np.testing.assert_allclose(poles.frequency, exact.frequency, atol=1e-11)
    with pytest.raises(InputError, match="width"):
        model.poles()
