import runpy
from pathlib import Path

import pytest


@pytest.mark.filterwarnings("ignore:the .* changes by")
def test_aligned_ridges_pass_more_heat_and_attract_more(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "heat_and_force.py"))
    heat, force = example["main"](orders=1, tol=0.1, picture=tmp_path / "picture.png")
    assert heat.coefficient[0] > heat.coefficient[1] and force.pressure[0] < force.pressure[8] < 0
    assert (tmp_path / "picture.png").stat().st_size
