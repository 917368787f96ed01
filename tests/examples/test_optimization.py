import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.analysis.gradients.differences import slope

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_grating_example_raises_the_efficiency_with_the_right_gradient(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "optimize_grating.py"))
    loss, start, direction = example["loss"], example["START"], np.random.default_rng(0).normal(size=7)
    expected = slope(lambda step: loss(start + step * direction, 8)[0], 1e-5)
    assert loss(start, 8)[1] @ direction == pytest.approx(expected, rel=1e-6)
    best = example["main"](orders=8, iterations=12, picture=tmp_path / "grating.png")
    assert loss(best, 8)[0] < loss(start, 8)[0] - 0.2
    assert (tmp_path / "grating.png").stat().st_size


def test_resonance_example_reaches_its_energy_and_q(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "optimize_resonance.py"))
    best = example["main"](orders=2, picture=tmp_path / "resonance.png")
    pole = example["resonance"](example["solver_of"](best, 2))
    assert pole.energy[0].real == pytest.approx(example["TARGET_ENERGY"], abs=1e-6)
    assert pole.q_factor[0] == pytest.approx(example["TARGET_Q"], rel=1e-4)
    assert (tmp_path / "resonance.png").stat().st_size
