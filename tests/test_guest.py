"""fastrwa inside another program, each case in a fresh process."""

import os
import platform
import shutil
import sys
from pathlib import Path

import pytest

import fastrwa
from fastrwa.jobs import run
from fastrwa.kernels.backend.cache import cache_folder
from tests.job_files import FILM, ROOT, python


@pytest.mark.parametrize("case", ["untouched", "threads", "workers", "interrupted"])
def test_the_library_is_a_good_guest(case, tmp_path):
    done = python("-m", "tests.guest", case, folder=tmp_path, OPENBLAS_NUM_THREADS="2")
    assert (done.stdout, done.stderr, os.listdir(tmp_path)) == ("", "", [])


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="the tbb wheel is for x86 Linux")
@pytest.mark.parametrize(
    ("case", "layer"), [("prange", "default"), ("chosen_layer", "omp"), ("chosen_layer", "workqueue")]
)
def test_prange_runs_on_tbb_unless_the_host_chose_a_layer_and_forks_keep_working(case, layer, tmp_path):
    done = python("-m", "tests.guest", case, folder=tmp_path, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2")
    assert (done.stdout, done.stderr) == ("", "")


def test_a_job_runs_from_a_read_only_install_with_no_home(tmp_path):
    run(FILM, tmp_path / "warm.h5")
    install, private = tmp_path / "fastrwa", tmp_path / "tmp" / f"fastrwa-{os.getuid()}"
    shutil.copytree(Path(fastrwa.__file__).parent, install, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in install.rglob("*.py")}:
        (folder / "__pycache__").touch()  # unlike permissions, a file in the folder's place also stops root
    private.mkdir(0o700, parents=True)
    for entry in cache_folder().glob("*.nbc"):  # as an earlier process would have left it
        (private / entry.name).symlink_to(entry)
    before = sorted(install.rglob("*"))
    unset = dict.fromkeys(("FASTRWA_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), "")
    variables = unset | {
        "HOME": str(tmp_path / "absent"),
        "TMPDIR": str(private.parent),
        "PYTHONPATH": f"{tmp_path}:{ROOT}",
    }
    done = python("-m", "tests.guest", "homeless", folder=tmp_path, **variables)
    assert (done.stdout, done.stderr) == ("", "")
    assert sorted(install.rglob("*")) == before and not (tmp_path / "absent").exists()
