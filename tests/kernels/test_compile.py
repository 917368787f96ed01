"""The kernel cache, tried on a small package that holds only the decorator and two kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fastrwa.kernels.backend import cache as caching_module
from fastrwa.kernels.backend import compile as compiler

CALLEE = "from fastrwa.kernels.backend.compile import routine\n@routine\ndef offset():\n    return {}\n"
CALLER = """
from fastrwa.kernels import (
    callee as other,
)
from fastrwa.kernels.backend.compile import kernel
@kernel
def shifted(x):
    return x + other.offset()
"""
IMPORT = "from fastrwa.kernels.caller import shifted\n"
REPORT = "print(shifted(1), 'cached' if shifted.stats.cache_hits else 'compiled')"


@pytest.fixture
def install(tmp_path):
    kernels = tmp_path / "fastrwa" / "kernels"
    (kernels / "backend").mkdir(parents=True)
    (tmp_path / "tmp").mkdir()
    for folder in (kernels / "backend", kernels, kernels.parent):
        (folder / "__init__.py").touch()
    for module in (caching_module, compiler):
        shutil.copy(module.__file__, kernels / "backend")
    (kernels / "callee.py").write_text(CALLEE.format(10))
    (kernels / "caller.py").write_text(CALLER)
    return kernels


def start(kernels, before="", prelude="", **variables):
    root = kernels.parents[1]
    environment = {"PATH": os.environ["PATH"], "TMPDIR": str(root / "tmp"), "HOME": str(root / "absent"), **variables}
    command = [sys.executable, "-B", "-c", prelude + IMPORT + before + REPORT]
    return subprocess.Popen(command, cwd=root, env=environment, stdout=subprocess.PIPE, text=True)


def run(kernels, before="", **variables):
    return start(kernels, before, **variables).communicate()[0].strip()


def test_an_upgrade_under_a_running_process_leaves_no_stale_code(install):
    upgrade = f"open({str(install / 'callee.py')!r}, 'w').write({CALLEE.format(20)!r})\n"
    assert run(install, upgrade) == "11 compiled"
    assert run(install) == "21 compiled"
    assert run(install) == "21 cached"


def test_processes_compile_at_once_and_a_damaged_entry_is_replaced(install):
    racing = [start(install) for _ in range(2)]
    assert [process.communicate()[0].split()[0] for process in racing] == ["11", "11"]
    entries = list((install / "__pycache__").iterdir())
    assert sorted(entry.suffix for entry in entries) == [".nbc", ".nbc"]
    for entry in entries:
        content = bytearray(entry.read_bytes())
        content[1000] ^= 1
        entry.write_bytes(content)
    assert run(install) == "11 compiled"


def test_a_read_only_install_with_no_home_caches_in_a_private_folder(install):
    (install / "__pycache__").touch()  # unlike permissions, a file in the folder's place also stops root
    assert run(install) == "11 compiled"
    assert run(install) == "11 cached"
    root = install.parents[1]
    (private,) = (root / "tmp").iterdir()
    assert private.stat().st_mode & 0o077 == 0
    assert not (root / "absent").exists()


def test_a_warmed_folder_is_read_where_nothing_can_be_written(install):
    nowhere = "import fastrwa.kernels.backend.cache as c\n"
    nowhere += "c._writable = lambda _: False; c.tempfile.tempdir = '/dev/null'\n"
    cache = str(Path(install.parents[1]) / "image")
    assert run(install, nowhere, FASTRWA_CACHE_DIR=cache) == "11 compiled"
    assert run(install, FASTRWA_CACHE_DIR=cache) == "11 compiled"
    assert run(install, nowhere, FASTRWA_CACHE_DIR=cache) == "11 cached"


@pytest.mark.parametrize(
    "change",
    [
        "del caching._Cache, caching.CompileResultCacheImpl",
        "caching.CompileResultCacheImpl.rebuild = caching.CompileResultCacheImpl.reduce = lambda self: None",
    ],
)
def test_a_numba_with_other_cache_classes_costs_a_compilation(install, change):
    assert run(install) == "11 compiled"
    assert run(install, prelude=f"import numba; from numba.core import caching; {change}\n") == "11 compiled"


def test_a_cached_kernel_whose_routine_has_left_the_cache_still_runs(install):
    assert run(install) == "11 compiled"
    (entry,) = (install / "__pycache__").glob("callee.*")
    entry.unlink()
    assert run(install) == "11 cached"
