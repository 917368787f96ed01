import runpy
from pathlib import Path

import pytest


@pytest.mark.filterwarnings("ignore:the Purcell factor changes")
def test_emission_is_inhibited_in_the_band_gap(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "purcell.py"))
    _, in_gap, below_gap = example["main"](harmonics=19, points=3, step_deg=30, picture=tmp_path / "purcell.png")
    assert in_gap < 0.2 and below_gap > 1
    assert (tmp_path / "purcell.png").stat().st_size
