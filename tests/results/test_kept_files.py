"""Files as each release wrote them. They are never written again: a change of format adds a folder."""

from pathlib import Path

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.results.names import FORMAT_VERSION, RESULTS
from tests.job_files import film_solver
from tests.results.kinds import JOBS, MAKERS, VALUES, result

HERE = Path(__file__).parent
KEPT = sorted(path for path in HERE.glob("format_*/*.h5") if not path.stem.startswith("structure"))


def kept(name):
    return fr.load(HERE / "format_1" / f"{name}.h5")


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_kept_file_loads_with_the_right_values(path):
    read, expected = VALUES[path.stem]
    np.testing.assert_allclose(read(fr.load(path)), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("kind", MAKERS)
def test_a_file_written_now_loads_with_the_right_values(kind, tmp_path):
    result(kind).save(tmp_path / "new.h5")
    read, expected = VALUES[kind]
    np.testing.assert_allclose(read(fr.load(tmp_path / "new.h5")), expected, rtol=0, atol=1e-5)


def test_every_result_that_can_be_saved_has_a_sample():
    kinds = {name for name in fr.__all__ if hasattr(getattr(fr, name), "save")}
    assert kinds == set(MAKERS) and kinds <= set(RESULTS)


def test_this_format_has_a_kept_file_of_every_kind():
    folder = HERE / f"format_{FORMAT_VERSION}"
    if not folder.exists():
        pytest.skip("this format is not released yet; scripts/keep_files.py writes its files")
    assert {path.stem for path in folder.iterdir()} >= {*MAKERS, *JOBS, "structure"}


def test_a_kept_file_knows_its_structure_and_its_run():
    assert kept("Model").stack == film_solver().stack and kept("Model").converged
    assert kept("job_map").tally[:4] == (18, 18, 0, 0) and kept("job_map").coordinates["t"].unit == "µm"
    stack = kept("structure").stack
    first, (pixels,) = stack.layers[0], stack.layers[1].layers[0].shapes
    assert list(first.shapes) == [
        fr.Rectangle(size=(0.2, 0.1), eps=fr.Material.drude(plasma_energy=9, damping=0.07), angle_deg=30),
        fr.Circle(radius=0.1, eps=fr.Material.tensor(xx=2, yy=3, zz=4)),
        fr.Ellipse(radii=(0.1, 0.05), eps=2 + 0.5j),
        fr.Polygon([(0, 0), (0.1, 0), (0, 0.1)], eps=fr.Material.table(wavelength=[1, 2, 3], n=[1.5, 1.4, 1.3])),
        fr.Stripe(width=0.05, eps=fr.Material(2, mu=1.5)),
    ]
    assert pixels == fr.Pixels(eps=[[1, 2], [3, 4]]) and stack.layers[1].count == 2
    assert stack.substrate == fr.Material.sellmeier(b=[1.0], c=[0.01])
