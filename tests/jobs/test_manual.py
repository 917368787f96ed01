"""The examples of the manual's pages on jobs, files and embedding."""

import re
from pathlib import Path

import numpy as np
import pytest

from fastrwa.jobs import run
from tests.job_files import ROOT, film_transmittance


def example(page, language="python"):
    return re.search(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)[1]


def executed(page):
    exec(example(page), names := {})
    return names


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_job_file_runs_and_is_read_as_the_manual_says():
    Path("job.toml").write_text(example("jobs.md", "toml"), encoding="utf-8")
    run("job.toml")
    sweep = executed("files.md")["sweep"]
    assert sweep.sizes == {"fill": 5, "wavelength": 201, "depth": 2}
    np.testing.assert_allclose(sweep["reflectance_p"] + sweep["transmittance_p"], 1, atol=1e-9)


def test_the_job_from_python_follows_airys_formula():
    expected = film_transmittance(1 / np.linspace(0.9, 1.7, 201)[:, None], np.array([0.3, 0.4]))
    np.testing.assert_allclose(executed("jobs.md")["transmittance"], expected, atol=1e-12)


def test_the_compiled_function_follows_airys_formula():
    names, frequency = executed("embedding.md"), (1.5 + 0.01 * np.arange(100)) / (2 * np.pi * 0.1973269804)
    expected = 1 - film_transmittance(frequency, 0.1, 2).mean()
    assert names["mean_reflectance"](names["packed"], 0.0) == pytest.approx(expected, abs=1e-5)
