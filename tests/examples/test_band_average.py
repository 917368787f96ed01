import runpy
from pathlib import Path

import pytest


def test_spectrometer_keeps_the_area_of_the_line(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "band_average.py"))
    area, seen = example["main"](orders=3, largest_grid=100, picture=tmp_path / "band.png")
    assert seen == pytest.approx(area, rel=1e-3)
    assert (tmp_path / "band.png").stat().st_size
