"""The rule that an image gets by default."""

from dataclasses import replace

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.exact.solver import solver_for
from tests.analysis.gradients.differences import check_spectrum

pytestmark = pytest.mark.filterwarnings("error::fastrwa.errors.AccuracyWarning")
CENTRES = (np.arange(100) + 0.5) / 100 - 0.5
DISC = 1.0 * (np.hypot(CENTRES[:, None], CENTRES) < 0.3)
NOISE = np.random.default_rng(0).uniform(size=DISC.shape)


def solver_of(*shapes, orders=3, rule="auto"):
    return fr.Solver(fr.Stack(fr.Lattice.square(1), [fr.Layer(0.5, 1.0, shapes)], substrate=2.25), orders, rule)


def reflectance(solver):
    return solver.spectrum(wavelength=1.55).reflectance("p")


@pytest.mark.parametrize("image", [fr.Pixels(12, fill=DISC), fr.Pixels(1 + 11 * DISC)])
def test_a_picture_of_a_disc_reflects_as_the_disc_does(image):
    # A Circle gives 0.375 at high truncations. Li's rule gives 0.02 for the picture here.
    assert reflectance(solver_of(image, orders=6)) == pytest.approx(0.375, abs=0.02)


@pytest.mark.parametrize("above", [[], [fr.Rectangle((0.4, 0.3), eps=9)]])
@pytest.mark.parametrize("fill", [DISC, 0 * DISC, 1.0 * (abs(CENTRES) < 0.2) * (abs(CENTRES[:, None]) < 0.3)])
def test_nearly_equal_images_give_nearly_equal_spectra(fill, above):
    clean, noisy = (solver_of(fr.Pixels(2 + 10 * fill + size * NOISE), *above) for size in (0, 1e-7))
    assert reflectance(noisy) == pytest.approx(reflectance(clean), abs=1e-5)


def test_a_few_blocks_keep_lis_rule():
    blocks = fr.Pixels(12, fill=np.pad(np.ones((8, 8)), 4))
    assert reflectance(solver_of(blocks)) == pytest.approx(reflectance(solver_of(fr.Rectangle((0.5, 0.5), eps=12))))


def test_a_result_of_the_first_release_keeps_lis_rule():
    image = fr.Pixels(12, fill=DISC)
    old = solver_for(replace(solver_of(image).setup, auto_version=1))
    assert reflectance(old) == pytest.approx(reflectance(solver_of(image, rule="li")))


@pytest.mark.parametrize("above", [[], [fr.Circle(0.1, eps=9)]])
def test_gradients_have_the_solvers_rule(above):
    solver = solver_of(fr.Pixels(2 + 10 * DISC[::5, ::5]), *above, orders=1)
    gradient = check_spectrum(solver, "reflectance", "p", np.random.default_rng(1), wavelength=1.55)
    assert "layers[0].shapes[0].eps" not in gradient.not_differentiable


def test_a_design_may_start_from_a_flat_image():
    image = fr.Pixels(12, fill=np.full((20, 20), 0.5))
    found, expected = (
        fr.gradient(solver_of(image, rule=rule), "reflectance", "p", wavelength=1.55).layers[0].shapes[0].fill
        for rule in ("auto", "li")
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)
