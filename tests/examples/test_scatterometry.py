import runpy
from pathlib import Path

import numpy as np
import pytest


def test_the_fit_finds_the_lengths_that_made_the_spectra(tmp_path):
    pytest.importorskip("refractiveindex")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fit_scatterometry.py"))
    lengths, errors = example["main"](orders=6, count=10, picture=tmp_path / "fit.png")
    np.testing.assert_allclose(lengths, list(example["TRUE"].values()), atol=5e-4)
    assert errors.max() < 5e-4 and (tmp_path / "fit.png").stat().st_size
