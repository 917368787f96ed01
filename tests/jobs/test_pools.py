"""Runs on other processes: the command's own, and a Dask cluster on loopback."""

import json
import os
import signal
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from distributed import Client, LocalCluster
from typer.testing import CliRunner

from fastrwa.cli import app
from fastrwa.jobs import WorkerError, run
from tests.job_files import GRATING, contents, environment


def test_a_dask_sweep_survives_the_loss_of_a_worker_and_equals_the_local_one(tmp_path):
    job = tmp_path / "job.toml"
    job.write_text("chunk_points = 2\n" + GRATING, encoding="utf-8")
    local = contents(run(job, tmp_path / "local.h5").output)
    options = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path,
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        victims = [min(client.run(os.getpid).values())]

        def progress(state):
            if state.done >= 10 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        assert run(job, executor=client, progress=progress).computed == 66 and not victims
        arguments = [
            "run",
            str(job),
            "-o",
            str(tmp_path / "cli.h5"),
            "--json",
            "--scheduler",
            cluster.scheduler_address,
        ]
        assert json.loads(CliRunner().invoke(app, arguments).stdout)["computed"] == 66
        client.run(lambda: sys.modules.update({"fastrwa.jobs.release": None}))  # as in fastrwa 0.1, which lacks it
        with pytest.raises(WorkerError, match="install the same release"):
            run(job, tmp_path / "foreign.h5", executor=client)
    np.testing.assert_equal(contents(tmp_path / "job.h5"), local)
    np.testing.assert_equal(contents(tmp_path / "cli.h5"), local)


def test_local_workers_end_with_a_killed_run_which_holds_its_file_until_then(tmp_path):
    text = "chunk_points = 4\n" + GRATING.replace("count = 11", "count = 150")
    (tmp_path / "job.toml").write_text(text, encoding="utf-8")
    command = [sys.executable, "-m", "fastrwa", "run", "job.toml", "--workers", "1", "--progress"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment(), stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any(line.startswith("9") for line in process.stderr)  # a tenth of the 900 points
            process.send_signal(signal.SIGSTOP)
            second = CliRunner().invoke(app, ["run", str(tmp_path / "job.toml")])
        finally:
            process.kill()
        process.communicate(timeout=60)  # the pipe closes only when the worker has gone too
    assert second.exit_code == 5 and "another run is writing" in second.stderr
    assert 0 < run(tmp_path / "job.toml").computed <= 810
    whole = run(tomllib.loads(text), tmp_path / "whole.h5").output
    np.testing.assert_equal(contents(tmp_path / "job.h5"), contents(whole))
