"""`threads=` changes neither the answers nor the process."""

import threading

import numba
import numpy as np
import pytest
import threadpoolctl

import fastrwa as fr
from fastrwa.kernels.backend.lapack import threaded
from fastrwa.kernels.backend.threads import equal_parts, run_tasks
from tests.structures import difference, paper_slab

POINTS = {"energy": np.linspace(2.7, 2.8, 40), "kx": 0.1, "ky": 1.0}


def blas_threads():
    return {library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def three_blas_threads():
    with threadpoolctl.threadpool_limits(3, "blas"):
        yield blas_threads()


@pytest.mark.parametrize("threads", [None, 1, 2])
def test_blas_and_numba_are_left_as_they_were(three_blas_threads, threads):
    before = (numba.config.NUMBA_NUM_THREADS, numba.config.THREADING_LAYER, set(threading.enumerate()))
    fr.Solver(paper_slab(), 2, threads=threads).spectrum(**POINTS)
    assert blas_threads() == three_blas_threads
    assert (numba.config.NUMBA_NUM_THREADS, numba.config.THREADING_LAYER) == before[:2]
    assert set(threading.enumerate()) <= before[2]


def test_an_error_in_a_task_is_raised_and_restores_blas(three_blas_threads):
    def work(task):
        if task == 5:
            raise ZeroDivisionError(task)

    with pytest.raises(ZeroDivisionError):
        run_tasks(work, range(9), 2)
    assert blas_threads() == three_blas_threads


@pytest.mark.parametrize(("tasks", "large", "expected"), [(1, True, 2), (1, False, 1), (4, True, 1)])
def test_blas_gets_the_cores_only_for_one_large_task(three_blas_threads, tasks, large, expected):
    seen = []
    run_tasks(lambda _: seen.append((blas_threads(), threaded[0])), range(tasks), 2, large)
    assert seen == tasks * [({expected} if three_blas_threads else set(), expected > 1)]
    assert not threaded[0]


def test_concurrent_callers_restore_blas_and_agree(three_blas_threads):
    solver, results = fr.Solver(paper_slab(), 2, threads=2), []
    callers = [threading.Thread(target=lambda: results.append(solver.spectrum(**POINTS))) for _ in range(4)]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join()
    alone = solver.spectrum(threads=1, **POINTS)
    assert [difference(result, alone) for result in results] == [0.0] * 4
    assert blas_threads() == three_blas_threads


@pytest.mark.parametrize("eps", [6.25, 6.25 + 0.5j])
def test_one_large_point_is_the_same_on_two_cores(eps):
    one, two = (fr.Solver(paper_slab(eps), 6, threads=n).spectrum(energy=2.75, kx=0.1, ky=1.0) for n in (1, 2))
    assert difference(one, two) < 1e-12


@pytest.mark.parametrize(("total", "most", "sizes"), [(0, 4, []), (4, 4, [4]), (10, 4, [3, 3, 4])])
def test_parts_cover_every_point_once(total, most, sizes):
    parts = [range(total)[part] for part in equal_parts(total, most)]
    assert [len(part) for part in parts] == sizes
    assert [point for part in parts for point in part] == list(range(total))
