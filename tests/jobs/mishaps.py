"""A script that runs one job again and again under a mishap: `mishaps.py kill|full|quota`, in a scratch folder.

Each attempt is a forked child, which spares it the start of Python.
"""

import contextlib
import errno
import os
import random
import resource
import shutil
import signal
import sys
import threading
import time
import tomllib
from pathlib import Path

import numpy as np

import fastrwa as fr
from fastrwa.jobs import Job, run, store
from tests.job_files import FILM, GRATING, changed, contents

SWEEP = Job(tomllib.loads(GRATING) | {"chunk_points": 4})
POLES = Job(changed(FILM, spectrum=None, poles={"frequency": [0.2, 0.5], "max_decay": 0.2, "kx": [0.1, 0.2]}))
LONG = Job(changed(FILM, chunk_points=2000, spectrum={"frequency": {"start": 0.2, "stop": 1, "count": 20_000}}))
SEEDED = random.Random(6)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def at_a_moment(share, seconds):
    threading.Timer(share * seconds, die).start()


def within_a_write(share, _):
    put, left = store.Store._put, [int(share * 40)]

    def torn(self, offset, array):
        left[0] -= 1
        if left[0] < 0:
            put(self, offset, array.view(np.uint8)[: 1 + int(share * 1e6) % (array.nbytes - 1)])
            die()
        put(self, offset, array)

    store.Store._put = torn


def before_a_change_of_names(share, _):
    """That is: around the creation of the file, its renaming, and the tidying up."""
    left = [int(share * 9)]

    def hook(event, _):
        if event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir"):
            left[0] -= 1
            if left[0] < 0:
                die()

    sys.addaudithook(hook)


def attempt(job, output, arm, seconds):
    """Whether the run finished, and the numbers of points that it reported as done."""
    share, (reader, writer) = SEEDED.random(), os.pipe()
    if not (child := os.fork()):
        arm(share, seconds)
        run(job, output, progress=lambda state: os.write(writer, b"%d " % state.done))
        os._exit(0)
    os.close(writer)
    with open(reader) as reports:
        done = list(map(int, reports.read().split()))
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL), code
    return code == 0, done


def kill():
    kills = 0
    for job, rounds in ((SWEEP, 3), (POLES, 1)):
        run(job, "whole.h5", overwrite=True)
        start = time.perf_counter()
        whole = contents(run(job, "whole.h5", overwrite=True).output)
        seconds = time.perf_counter() - start
        for arm in [at_a_moment, within_a_write, before_a_change_of_names] * rounds:
            reached = 0
            for _ in range(4):
                finished, done = attempt(job, "out.h5", arm, seconds)
                assert not done or done[0] >= reached, "a finished chunk was lost"
                reached, kills = max([reached, *done]), kills + (not finished)
                if finished:
                    break
            assert run(job, "out.h5").computed <= job.points - reached
            np.testing.assert_equal(contents("out.h5"), whole)
            assert sorted(os.listdir()) == ["out.h5", "whole.h5"], os.listdir()
            os.remove("out.h5")
    print(kills)


@contextlib.contextmanager
def refused(number):
    try:
        yield
    except OSError as error:
        assert error.errno == number, error
    else:
        raise AssertionError("there was room after all")


def fill(leave=0):
    Path("disk/ballast").unlink(missing_ok=True)
    Path("disk/ballast").write_bytes(bytes(shutil.disk_usage("disk").free - leave))


def full():
    """The folder `disk` is a small file system."""
    whole, spectrum = contents(run(LONG, "whole.h5").output), SWEEP._solver({}).spectrum(energy=np.linspace(1, 2, 99))
    spectrum.save("disk/old.h5")
    for leave in (0, 4096, 8192, 16384):
        fill(leave)
        with refused(errno.ENOSPC):
            spectrum.save("disk/old.h5")
        for job in (LONG, SWEEP):
            with refused(errno.ENOSPC):
                run(job, "disk/out.h5")
        assert sorted(os.listdir("disk")) == ["ballast", "old.h5"] and fr.load("disk/old.h5").shape == (99,)
    os.remove("disk/ballast")
    with refused(errno.ENOSPC):
        run(LONG, "disk/out.h5", progress=lambda state: state.done == 8000 and fill(20480))
    os.remove("disk/ballast")
    print(run(LONG, "disk/out.h5").computed)
    np.testing.assert_equal(contents("disk/out.h5"), whole)


def quota():
    """The system refuses to write beyond some place in any file."""
    whole, limits = contents(run(LONG, "whole.h5").output), resource.getrlimit(resource.RLIMIT_FSIZE)
    for size, points in ((3000, None), (300_000, None), (os.path.getsize("whole.h5") - 90_000, 0)):
        limit = (size, limits[1])
        if points is None:
            resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        with refused(errno.EFBIG):
            run(LONG, "out.h5", progress=lambda _, limit=limit: resource.setrlimit(resource.RLIMIT_FSIZE, limit))
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    print(run(LONG, "out.h5").computed)
    np.testing.assert_equal(contents("out.h5"), whole)


if __name__ == "__main__":
    {"kill": kill, "full": full, "quota": quota}[sys.argv[1]]()
