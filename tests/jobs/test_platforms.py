"""Runs as on Windows, on a file system without locks, with too little memory, and with workers of another release."""

import errno
import fcntl
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

import fastrwa as fr
from fastrwa.cli import app
from fastrwa.errors import AccuracyWarning
from fastrwa.jobs import LimitError, OutputError, WorkerError, estimate, lock, release, run
from fastrwa.jobs.spectra import SpectrumTask
from fastrwa.jobs.task import Outcome
from fastrwa.results.sweep import partial_folder
from tests.job_files import FILM, GRATING, changed, film_transmittance, python

EXPECTED = film_transmittance(np.linspace(0.2, 1, 9))
NO_LOCKS = """
#include <errno.h>
int flock(int descriptor, int operation) { errno = ENOLCK; return -1; }
"""


def test_no_file_is_deleted_or_renamed_while_it_is_open(tmp_path, monkeypatch):
    """Which Windows forbids."""
    touched, still_open = [], []

    def watching(call):
        def watched(*paths, **options):
            touched.extend(Path(path).name for path in paths)
            still_open.extend({file.path for file in psutil.Process().open_files()} & set(map(os.fspath, paths)))
            return call(*paths, **options)

        return watched

    for name in ("unlink", "replace"):
        monkeypatch.setattr(os, name, watching(getattr(os, name)))
    poles = changed(FILM, spectrum=None, poles={"frequency": [0.2, 0.5], "max_decay": 0.2})
    for job in (FILM, poles):
        run(job, tmp_path / "job.h5", overwrite=True)
    assert "lock" in touched and not still_open and os.listdir(tmp_path) == ["job.h5"]


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs a compiler and LD_PRELOAD")
def test_a_job_runs_and_loads_where_flock_fails(tmp_path):
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", tmp_path / "no.so"], input=NO_LOCKS.encode(), check=True
    )
    code = f"import fastrwa as fr; print(fr.load(fr.jobs.run({FILM}, 'job.h5').output)['transmittance_s'].tolist())"
    printed = python("-c", code, folder=tmp_path, LD_PRELOAD=str(tmp_path / "no.so")).stdout
    np.testing.assert_allclose(json.loads(printed), EXPECTED, atol=1e-12)


def test_without_locks_the_holder_that_the_file_names_decides(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def run_after(holder):
        partial_folder(output).mkdir(exist_ok=True)
        (partial_folder(output) / "lock").write_text(holder)
        return run(FILM, output, overwrite=True).computed

    monkeypatch.setattr(fcntl, "lockf", unsupported)
    output = tmp_path / "job.h5"
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        holder = lock._signature(other.pid)
        with pytest.raises(OutputError, match="another run is writing"):
            run_after(holder)
        other.communicate(b"\n")
    assert run_after(holder) == 9 and run_after("given up") == 9
    with pytest.warns(UserWarning, match="a run on node7 was writing"):
        assert run_after("12 34 node7") == 9


def test_memory_is_checked_without_sysconf_and_by_a_dry_run(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: type("Memory", (), {"total": 4 * 10**9}))
    job = tmp_path / "job.toml"
    job.write_text(GRATING.replace("[3, 0]", "[5000, 0]"), encoding="utf-8")
    with pytest.raises(LimitError, match="this machine has 4 GB"):
        run(job)
    dry = CliRunner().invoke(app, ["run", str(job), "--dry-run"])
    assert dry.exit_code == 2 and "harmonics" in dry.stdout and "this machine has 4 GB" in dry.stderr
    assert not estimate(job).fits_in_memory and estimate(FILM).fits_in_memory


@pytest.mark.parametrize("difference", [{"version": "0.0.9"}, {"source": "0123456789ab"}])
def test_a_worker_of_another_release_stores_nothing(tmp_path, monkeypatch, difference):
    here = release.this_release()._replace(version="0.2.0")
    monkeypatch.setattr("fastrwa.jobs.runner.this_release", lambda: here)
    monkeypatch.setattr(release, "this_release", lambda: here._replace(**difference))
    with ThreadPoolExecutor(1) as pool, pytest.raises(WorkerError, match="a worker has fastrwa .* same release"):
        run(FILM, tmp_path / "job.h5", executor=pool)
    assert fr.load(tmp_path / "job.h5.partial").tally.done == 0


def test_an_infinite_value_is_a_failed_point(tmp_path, monkeypatch):
    def overflowing(self, solver, points):
        return Outcome({name: np.r_[np.inf if name == "reflectance_p" else 0, np.zeros(8)] for name in self.columns()})

    monkeypatch.setattr(SpectrumTask, "compute", overflowing)
    with pytest.warns(AccuracyWarning, match="1 failed.*infinite"):
        sweep = fr.load(run(FILM, tmp_path / "job.h5").output)
    assert np.isnan(sweep["transmittance_s"]).tolist() == [True] + [False] * 8


def test_a_repeat_beyond_the_limit_is_refused_when_the_job_is_read(tmp_path):
    structure = {"lattice": {"line": 1}, "layers": [{"repeat": 10**18, "layers": FILM["structure"]["layers"]}]}
    with pytest.raises(fr.errors.InputError, match="copies of a layer"):
        run(changed(FILM, structure=structure), tmp_path / "job.h5")


def test_repeats_nested_2000_deep_are_refused():
    layer = {"thickness": 0.1}
    for _ in range(2000):
        layer = {"repeat": 1, "layers": [layer]}
    with pytest.raises(LimitError, match="nested too deeply"):
        estimate(FILM | {"structure": {"lattice": {"line": 1}, "layers": [layer]}})
