"""One kernel on several cores, in a prange and on plain threads."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest

from fastrwa.kernels.backend.compile import kernel, step
from fastrwa.kernels.backend.parallel import parts_of, run_kernel, run_parts


class Line(NamedTuple):
    x: np.ndarray
    slope: complex
    negated: bool


@step
def height(line, i):
    if np.isnan(line.x[i]):
        raise ValueError("not a number")
    return line.slope * line.x[i] * (-1 if line.negated else 1)


@kernel
def add_heights(start, stop, worker, line, out, counts):
    for i in range(start, stop):
        out[i] += height(line, i)
        counts[worker] += 1


@pytest.fixture(params=["main thread", "another thread"])
def call(request):
    with ThreadPoolExecutor(1) as pool:
        yield (lambda f, *a: f(*a)) if request.param == "main thread" else (lambda f, *a: pool.submit(f, *a).result())


@pytest.mark.parametrize(("count", "threads"), [(0, 2), (1, 2), (1000, 1), (1000, 2), (1000, 5)])
def test_every_item_is_treated_once(call, count, threads):
    x, out, counts = np.arange(float(count)), np.zeros(count, complex), np.zeros(threads, int)
    call(run_kernel, add_heights, count, (Line(x, 2j, True), out, counts), 1e-3, threads)
    assert (out == -2j * x).all() and counts.sum() == count


def test_calls_with_different_arrays_and_types_share_one_run(call):
    lines = [Line(np.arange(9.0), 1j, False), Line(np.arange(40.0)[::2], 3.0, False)]
    outs, counts = [np.zeros(9, complex), np.zeros(20)], np.zeros(2, int)
    work = [((line, out, counts), parts_of(len(out), 1e-3, 2)) for line, out in zip(lines, outs, strict=True)]
    call(run_parts, add_heights, work, 1.0, 2)
    assert all((out == line.slope * line.x).all() for line, out in zip(lines, outs, strict=True))


def test_an_exception_in_a_worker_reaches_the_caller(call):
    x = np.where(np.arange(100) == 70, np.nan, 1.0)
    with pytest.raises(ValueError, match="not a number"):
        call(run_kernel, add_heights, 100, (Line(x, 1j, False), np.zeros(100, complex), np.zeros(2, int)), 1e-3, 2)


def test_a_step_can_still_be_called_from_python():
    assert height(Line(np.arange(3.0), 2.0, False), 2) == 4.0
