"""Kills and full disks. The script compares each resumed file with an uninterrupted one."""

import subprocess
from pathlib import Path

import pytest

from tests.job_files import python

SCRIPT = Path(__file__).with_name("mishaps.py")
# A file system of 2 MB that only the child sees, and that ends with it.
SMALL_DISK = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=2m none disk && exec "$@"', "-"]


def test_a_sweep_killed_at_random_resumes_to_the_same_result(tmp_path):
    assert int(python(SCRIPT, "kill", folder=tmp_path).stdout) >= 12


def test_a_sweep_that_fills_the_disk_resumes_to_the_same_result(tmp_path):
    (tmp_path / "disk").mkdir()
    try:
        subprocess.run([*SMALL_DISK, "true"], cwd=tmp_path, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("no private file system can be mounted here")
    assert python(SCRIPT, "full", folder=tmp_path, before=SMALL_DISK).stdout == "12000\n"


def test_a_sweep_that_meets_a_quota_resumes_to_the_same_result(tmp_path):
    assert python(SCRIPT, "quota", folder=tmp_path).stdout == "12000\n"
