"""The commands, their output and their exit codes."""

import csv
import io
import json
import os
import pty
import re
import sys
from pathlib import Path
from unittest.mock import Mock

import numba
import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.text import Text
from typer.testing import CliRunner

import fastrwa as fr
from fastrwa.cli import app
from fastrwa.jobs import Job, Progress, display, run, store
from fastrwa.jobs.job import EXAMPLES
from fastrwa.plot import sweeps
from tests.job_files import FILM, GRATING, changed, film_poles, film_solver, film_transmittance, grating_solver, python
from tests.structures import paper_slab


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(GRATING, encoding="utf-8")


def fastrwa(*arguments, code=0):
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def exported(path):
    return list(csv.DictReader(io.StringIO(fastrwa("export", path, "-o", "-").stdout)))


def test_init_writes_a_job_whose_dry_run_writes_nothing():
    assert "job.toml exists" in fastrwa("init", code=5).stderr
    fastrwa("init", "new.toml", "--example", "sweep")
    cost = json.loads(fastrwa("run", "new.toml", "--dry-run", "--json").stdout)
    assert (cost["points"], cost["harmonics"]) == (5 * 3 * 201, 25) and cost["core_seconds"] > 0
    assert sorted(os.listdir()) == ["job.toml", "new.toml"]


def test_a_run_is_quiet_off_a_terminal_and_its_file_can_be_read():
    result = fastrwa("run", "job.toml", "--json")
    summary = json.loads(result.stdout)
    assert result.stderr == "" and (summary["status"], summary["output"], summary["points"]) == ("done", "job.h5", 66)
    assert "66 from an earlier run" in fastrwa("run", "job.toml").stdout
    assert "11 values, 1.5 to 2 eV" in fastrwa("info", "job.h5").stdout
    assert json.loads(fastrwa("info", "job.h5", "--json").stdout)["axes"]["width"]["last"] == 0.4
    fastrwa("export", "job.h5", "-v", "reflectance_p")
    table = np.loadtxt("job.csv", delimiter=",", skiprows=1, encoding="utf-8")
    assert table[-1, :3].tolist() == [0.4, 2, 30]
    assert table[:, 3].tolist() == fr.load("job.h5")["reflectance_p"].ravel().tolist()
    fastrwa("plot", "job.h5", "--at", "width=0.29 um")
    assert imread("job.png").std() > 0
    for command in ("plot", "export"):
        assert "--overwrite" in fastrwa(command, "job.h5", code=5).stderr
        assert "result file itself" in fastrwa(command, "job.h5", "-o", "job.h5", "--overwrite", code=5).stderr
    assert (
        "did you mean 'reflectance_s'" in fastrwa("export", "job.h5", "-o", "-", "-v", "reflectence_s", code=2).stderr
    )


def test_progress_is_drawn_on_a_terminal(monkeypatch):
    master, slave = pty.openpty()
    with open(slave, "w") as terminal, open(master, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        with display.showing(None) as shown:
            shown(Progress(0, 10, fit_solves=7))
            shown(Progress(5, 10))
        print("end", file=terminal, flush=True)
        seen = screen.readline()
    assert b"\rfitting the model: 7 exact solves" in seen and seen.endswith(b"end\r\n")


def test_progress_shows_compiling(capsys):
    with display.showing(True):
        numba.njit(lambda: 1)()
    assert capsys.readouterr().err.startswith("compiling")


def test_exit_codes_tell_what_happened(monkeypatch):
    assert json.loads(fastrwa("run", "absent.toml", "--json", code=2).stdout)["status"] == "bad_input"
    assert "not an HDF5 file" in fastrwa("info", "job.toml", code=2).stderr
    assert "No such file" in fastrwa("info", "absent.h5", code=2).stderr
    assert "job file itself" in fastrwa("run", "job.toml", "-o", "job.toml", "--overwrite", code=5).stderr
    for error, code in ((OSError(28, "No space left on device"), 4), (KeyboardInterrupt(), 130)):
        with monkeypatch.context() as patch:
            patch.setattr(store.Store, "write", Mock(side_effect=error))
            assert "goes on from here" in fastrwa("run", "job.toml", code=code).stderr
    assert "unfinished: 0 of 66" in fastrwa("info", "job.h5").stderr
    Path("job.toml").write_text(GRATING.replace('"400 nm"', '"-400 nm"'), encoding="utf-8")
    fastrwa("run", "job.toml", code=5)
    flawed = fastrwa("run", "job.toml", "--overwrite", code=3)
    assert "22 failed" in flawed.stdout and "width = -0.4 µm" in flawed.stderr


def test_a_users_text_stays_text():
    names = ["=1+1", '_a, "b"']
    structure = {"lattice": {"line": 1}, "layers": [{"thickness": 0.5, "eps": "$film"}]}
    title = "from $5 to \\nonsense{ $6 \x1b[2J"
    tables = changed(
        FILM, structure=structure, title=title, materials=dict.fromkeys(names, 9), parameters={"film": names}
    )
    run(tables, "text.h5")
    rows = exported("text.h5")
    assert [rows[0]["film"], rows[-1]["film"]] == ["'=1+1", names[1]]
    assert float(rows[0]["transmittance_s"]) == pytest.approx(film_transmittance(0.2))
    assert "\\x1b[2J" in fastrwa("info", "text.h5").stdout
    figure = sweeps.figure(fr.load("text.h5"))
    figure.draw_without_rendering()  # which would fail on a formula
    texts = [text.get_text() for text in figure.findobj(Text)]
    assert any(text.endswith(names[1]) for text in texts) and any(r"from \$5 to \nonsense{" in text for text in texts)


def test_a_map_is_drawn_the_right_way_round():
    structure = {"lattice": {"line": 1}, "layers": [{"thickness": 0.5, "eps": {"n": "$n"}}]}
    run(changed(FILM, structure=structure, parameters={"n": {"start": 3, "stop": 1, "count": 12}}), "map.h5")
    axes = sweeps.figure(fr.load("map.h5")).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("n", "frequency (1/µm)")
    expected = film_transmittance(np.linspace(0.2, 1, 9)[:, None], index=np.linspace(1, 3, 12))
    np.testing.assert_allclose(axes.images[0].get_array(), expected, atol=1e-12)


def test_results_saved_from_python_are_described_exported_and_drawn():
    solver = grating_solver(0.3)
    spectrum = solver.spectrum(wavelength=np.array([0.7, 0.8, 0.9])[:, None], kx=[0.0, 1.0])
    matrix, poles = solver.s_matrix(energy=1.5 - 0.1j), film_poles()
    fields = film_solver().fields("s", frequency=1 / 3).at(0.0, 0.0, [0.0, 0.5])
    model = fr.fit_model(film_solver(), frequency=(0.2, 0.5))
    results = {"spectrum": spectrum, "matrix": matrix, "poles": poles, "fields": fields, "model": model}
    for name, result in results.items():
        result.save(f"{name}.h5")
        assert json.loads(fastrwa("info", f"{name}.h5", "--json").stdout)["kind"] == type(result).__name__
        fastrwa("plot", f"{name}.h5", "-o", f"{name}.svg")
    assert float(exported("model.h5")[-1]["transmittance_s"]) == pytest.approx(film_transmittance(0.5), abs=1e-5)
    assert [float(row["Ey_real"]) for row in exported("fields.h5")] == pytest.approx([1, -1])  # half a wave thick
    row = exported("spectrum.h5")[3]
    assert [float(row[key]) for key in ("wavelength [µm]", "kx [rad/µm]")] == [0.8, 1.0]
    assert float(row["reflectance_p"]) == spectrum.reflectance("p")[1, 1]
    assert float(exported("matrix.h5")[2]["matrix_imag"]) == matrix.matrix[0, 2].imag
    assert [float(row["frequency_imag [1/µm]"]) for row in exported("poles.h5")] == pytest.approx(
        [-np.log(2) / 3 / np.pi] * 2
    )


def test_profile_times_each_stage_of_the_jobs_structure():
    found = json.loads(fastrwa("profile", "job.toml", "--json").stdout)
    assert found["harmonics"] == 7 and found["seconds"]["layer"] > 0 and found["gemm_gflops"] > 0


def test_the_demo_maps_the_papers_slab_and_replaces_only_its_own_files():
    Path("fastrwa-demo.png").write_text("mine")
    assert "fastrwa-demo.png exists" in fastrwa("demo", code=5).stderr
    Path("fastrwa-demo.png").write_text(Job.from_file(EXAMPLES / "demo.toml").digest)
    result = fastrwa("demo")
    assert "fitting the model" in result.stderr and "9 pole tracks" in result.stdout
    assert re.search(r"1,000,000 points, measured error \S+, \d+ exact solves, \S+ \w+\n$", result.stdout)
    sweep, rows = fr.load("fastrwa-demo.h5"), np.random.default_rng(2).integers(1000, size=(2, 8))
    energy, kx = np.linspace(2.7, 2.8, 1000)[rows[0]], np.linspace(0.02, 0.4, 1000)[rows[1]]
    exact = fr.Solver(paper_slab(), orders=(5, 5), factorization="li").spectrum(energy=energy, kx=kx, ky=1.0)
    np.testing.assert_allclose(sweep["transmittance_s"][*rows], exact.transmittance("s"), rtol=0, atol=1e-5)
    assert (imread("fastrwa-demo.png")[..., :3] == (0, 1, 1)).all(axis=-1).sum() > 500  # the tracks are cyan


def test_after_warmup_the_bundled_jobs_need_no_other_kernel(tmp_path):
    script = """if True:
        import sys
        from numba.core.dispatcher import Dispatcher
        from fastrwa import cli, jobs

        def loaded():
            modules = [module for name, module in sys.modules.items() if name.startswith("fastrwa.")]
            kernels = [f for module in modules for f in vars(module).values() if isinstance(f, Dispatcher)]
            return {(kernel, signature) for kernel in kernels for signature in kernel.signatures}

        cli.app(["warmup"], standalone_mode=False)
        before = loaded()
        for name in ("sweep", "map", "tracks"):
            text = (cli.EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")
            open(f"{name}.toml", "w", encoding="utf-8").write(text.replace("[5, 5]", "[2, 2]"))
            jobs.run(f"{name}.toml")
        assert loaded() == before, loaded() - before
    """
    assert "the kernels are cached in" in python("-c", script, folder=tmp_path).stdout
