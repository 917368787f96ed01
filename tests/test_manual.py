"""Every Python example of the manual runs without a warning, and every file and module that it names exists."""

import importlib.util
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from fastrwa.jobs import run
from tests.job_files import film_transmittance
from tests.manual import PAGES, ROOT, examples, run_page


def check_jobs(names):
    expected = film_transmittance(1 / np.linspace(0.9, 1.7, 201)[:, None], np.array([0.3, 0.4]))
    np.testing.assert_allclose(names["transmittance"], expected, atol=1e-12)


def check_files(names):
    assert names["sweep"].sizes == {"fill": 5, "wavelength": 201, "depth": 2}
    np.testing.assert_allclose(names["sweep"]["reflectance_p"] + names["sweep"]["transmittance_p"], 1, atol=1e-9)


def check_embedding(names):
    frequency = (1.5 + 0.01 * np.arange(100)) / (2 * np.pi * 0.1973269804)
    expected = 1 - film_transmittance(frequency, 0.1, 2).mean()
    assert names["mean_reflectance"](names["packed"], 0.0) == pytest.approx(expected, abs=1e-5)


def check_tutorial(names):
    assert len(names["poles"]) == 4 and (names["poles"].q_factor > 1e10).sum() == 2


def check_bands(names):
    assert names["charges"].tolist() == [1, -1]


def check_gallery(names):
    slope = np.diff(np.log(names["track"].q_factor[-2:, 0])) / np.diff(np.log(names["alpha"][-2:]))
    assert slope == pytest.approx(-2, abs=0.01)


# What a page's text says of its examples' results, or a formula gives for them.
CHECKS = {
    "jobs": check_jobs,
    "files": check_files,
    "embedding": check_embedding,
    "tutorial": check_tutorial,
    "bands": check_bands,
    "gallery": check_gallery,
}


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    for framework in ("jax", "torch") if page.stem == "autodiff" else ():
        pytest.importorskip(framework)
    if page.stem == "files":  # it reads the result of the job on the page before
        Path("job.toml").write_text(next(examples(page.with_stem("jobs"), "toml")).code, encoding="utf-8")
        run("job.toml")
    names = run_page(page, after=lambda _: plt.close("all"))
    if page.stem in CHECKS:
        CHECKS[page.stem](names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_what_a_page_links_to_and_tells_to_run_exists(page):
    text = page.read_text(encoding="utf-8")
    prose = re.sub(r"^```.*?^```|`[^`\n]*`|\$\$.*?\$\$|\$[^$\n]*\$", "", text, flags=re.DOTALL | re.MULTILINE)
    links = [page.parent / link for link in re.findall(r"\]\((?!https?:)([^)#\s]+)", prose)]
    paths = re.findall(r"(?<![\w/])(?:tests|scripts|profiling|examples|fastrwa)/[\w/.-]*[\w/]", text)
    modules = re.findall(r"python -m (profiling[\w.]*\w)", text)
    missing = [str(path) for path in (*links, *(ROOT / path for path in paths)) if not path.exists()]
    assert not missing + [module for module in modules if not importlib.util.find_spec(module)]
