import io

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError
from fastrwa.jobs import Job, run
from fastrwa.jobs.tables import as_sweep, write_csv
from fastrwa.plot import sweeps

FILM = {"lattice": {"line": 4}, "layers": [{"thickness": 0.5, "eps": 9}]}
WINDOW = {"frequency": [0.2, 0.5], "max_decay": 0.2}
POLE = (1 - 1j * np.log(2) / np.pi) / 3  # of Fabry and Perot, at normal incidence


def sweep_of(tmp_path, **table):
    run({"structure": FILM, "bands": WINDOW | table}, tmp_path / "bands.h5")
    return fr.load(tmp_path / "bands.h5")


def test_bands_along_a_path_start_at_the_films_pole_and_part_into_s_and_p(tmp_path):
    sweep = sweep_of(tmp_path, path="G-X", points=4, far_field=[{}])
    assert sweep.sizes == {"step": 4, "mode": 2} and sweep["kx"][-1] == pytest.approx(np.pi / 4)
    np.testing.assert_allclose(sweep["frequency"][0], POLE, atol=1e-8)
    np.testing.assert_allclose(np.sort(sweep["stokes_sp_1_cover_order_0_0"][-1]), [-1, 1], atol=1e-8)
    assert [label.get_text() for label in sweeps.figure(sweep).axes[0].get_xticklabels()] == ["Γ", "X"]


def test_a_grid_has_the_axes_kx_and_ky_from_a_job_and_from_python(tmp_path):
    sweep = sweep_of(tmp_path, kx=[0, 0.1, 0.2], ky=[0, 0.1], grid=True)
    np.testing.assert_allclose(sweep["frequency"][0, 0], POLE, atol=1e-8)
    direct = as_sweep(fr.band_structure(fr.Solver(sweep.stack), kx=[[0], [0.1], [0.2]], ky=[0, 0.1], **WINDOW))
    assert sweep.sizes == direct.sizes == {"kx": 3, "ky": 2, "mode": 2}
    write_csv(direct, text := io.StringIO())
    assert len(text.getvalue().splitlines()) == 13 and sweeps.figure(sweep).axes[0].get_xlabel() == "kx (rad/µm)"


@pytest.mark.parametrize(
    "table, cause",
    [
        ({"kx": [0, 1], "ky": [0, 1, 2]}, "grid = true"),
        ({"kx": [0, 1], "grid": True}, "both kx and ky"),
        ({"path": "G-X", "steps": 5, "points": 6}, "give one"),
        ({"path": "G-X", "sheets": "all"}, "standard"),
    ],
)
def test_bad_tables_are_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        Job({"structure": FILM, "bands": WINDOW | table})
