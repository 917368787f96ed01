import runpy
from pathlib import Path

import pytest

import fastrwa as fr


def test_the_designed_filter_has_the_wanted_pole_by_the_exact_search(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "design_filter.py"))
    best = example["main"](orders=3, tol=1e-2, picture=tmp_path / "filter.png")
    poles = fr.find_poles(fr.Solver(example["grating"](**best), 3), wavelength=(0.845, 0.855), max_decay=0.004)
    pole = poles.wavelength[poles.q_factor.argmin()]
    assert pole.real == pytest.approx(example["CENTRE"], abs=3e-4)
    assert 2 * pole.imag == pytest.approx(example["LINE_WIDTH"], rel=0.1)
    assert (tmp_path / "filter.png").stat().st_size
