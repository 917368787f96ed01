"""A host program: `guest.py CASE`. It prints nothing unless the library does, and fails if a case does not hold."""

import contextlib
import faulthandler
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numba
import numpy as np
import scipy.linalg  # noqa: F401  (so that its BLAS is there before the state is noted)
import threadpoolctl
from numba.core.compiler_lock import global_compiler_lock

ENERGY = np.linspace(1.5, 2, 400)


def state():
    import logging
    import random

    return {
        "environment": dict(os.environ),
        "blas": [library["num_threads"] for library in threadpoolctl.threadpool_info()],
        "numba": {name: repr(value) for name, value in vars(numba.config).items() if name.isupper()},
        "numpy": (np.geterr(), np.get_printoptions(), np.random.get_state()[1].tolist(), random.getstate()),
        "warnings": list(warnings.filters),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "logging": (list(logging.root.handlers), logging.root.level),
        "process": (os.getcwd(), threading.active_count(), list(sys.path), sys.excepthook, sys.getrecursionlimit()),
        "start method": multiprocessing.get_start_method(allow_none=True),
    }


def layer():
    with contextlib.suppress(ValueError):
        return numba.threading_layer()


def solver():
    from tests.job_files import grating_solver

    return grating_solver(0.3)


def reflectance(source, kx):
    return source.spectrum(energy=ENERGY, kx=kx, threads=2).reflectance("s")


def untouched():
    before = state()
    import fastrwa as fr

    assert not {"matplotlib", "h5py", "pydantic", "dask", "tqdm", "typer"} & sys.modules.keys()
    np.testing.assert_equal(state(), before)
    solver().spectrum(energy=ENERGY, threads=1)
    assert layer() is None
    reflectance(solver(), 0.1)
    fr.fit_model(solver(), energy=(1.5, 1.6), kx=0.1).spectrum(energy=1.55, kx=0.1)
    np.testing.assert_equal(state(), before)


def threads():
    """The first use of every kernel is among the concurrent calls."""
    shared, before, angles = solver(), state()["blas"], np.linspace(0, 2, 12)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda kx: reflectance(shared, kx), angles))
    np.testing.assert_array_equal(found, [reflectance(solver(), kx) for kx in angles])
    assert state()["blas"] == before
    reflectance(shared, 0.0)
    with ThreadPoolExecutor(1) as pool:  # the host's other threads can still set BLAS
        pool.submit(threadpoolctl.threadpool_limits, 1).result()
    assert set(state()["blas"]) == {1}


def workers():
    """The parent has used the library, and another of its threads still does."""
    shared, stop = solver(), threading.Event()
    expected = [reflectance(shared, kx) for kx in (0.0, 1.0)]

    def keep_busy():
        while not stop.is_set():
            reflectance(shared, 1.0)

    threading.Thread(target=keep_busy).start()
    warnings.filterwarnings("ignore", "This process .* is multi-threaded")
    try:
        for method in ("fork", "fork", "fork", "spawn"):
            if method == "spawn":
                stop.set()
            with ProcessPoolExecutor(2 if method == "fork" else 1, multiprocessing.get_context(method)) as pool:
                np.testing.assert_array_equal(list(pool.map(reflectance, [shared] * 2, (0.0, 1.0))), expected)
    finally:
        stop.set()
    fork_under_locks(expected[0])


def forks_agree(rounds):
    """Children that are forked between the parent's own calls give the parent's numbers."""
    shared = solver()
    for _ in range(rounds):
        expected = [reflectance(shared, kx) for kx in (0.0, 1.0)]
        with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
            np.testing.assert_array_equal(list(pool.map(reflectance, [shared] * 2, (0.0, 1.0))), expected)


@numba.njit(parallel=True)
def sum_of_squares(count):
    total = 0
    for i in numba.prange(count):
        total += i * i
    return total


def prange():
    """With nothing chosen by the host, constant and dispersive patterns and films all run in the prange, on TBB."""
    import fastrwa as fr
    from fastrwa.kernels.backend import calls

    together, rounds = calls.work_together, []
    calls.work_together = lambda *arguments: rounds.append(together(*arguments))
    glass = fr.Material.sellmeier([1.0], [0.01])
    for layers in (solver().stack.layers, [fr.Layer(0.1, 1, [fr.Stripe(0.1, eps=glass)])], [fr.Layer(0.1, glass)] * 2):
        rounds.clear()
        source, energy = solver().with_stack(fr.Stack(solver().stack.lattice, layers)), np.linspace(1.5, 2, 2000)
        one, two = (source.spectrum(energy=energy, kx=0.1, threads=n).reflectance("p") for n in (1, 2))
        np.testing.assert_array_equal(one, two)
        assert rounds and layer() == "tbb"
    assert sum_of_squares(4) == 14
    forks_agree(3)


def chosen_layer():
    """The host has asked for a layer that is not safe. It starts only when the host itself uses it."""
    forks_agree(2)
    assert layer() is None
    assert sum_of_squares(4) == 14 and layer() == os.environ["NUMBA_THREADING_LAYER"]
    forks_agree(1)


def fork_under_locks(expected):
    """Another thread is compiling, and is inside a cached property, which has a lock before Python 3.12."""
    import fastrwa as fr

    holding, forked = threading.Event(), threading.Event()

    def hold():
        with getattr(vars(fr.Stack)["materials"], "lock", threading.Lock()):
            with global_compiler_lock:
                holding.set()
                forked.wait(0.3)
            forked.wait()

    threading.Thread(target=hold).start()
    holding.wait()
    if not (child := os.fork()):
        signal.alarm(100)
        with global_compiler_lock:
            os._exit(not np.array_equal(reflectance(solver(), 0.0), expected))
    forked.set()
    assert os.waitpid(child, 0)[1] == 0


def interrupted():
    """Ctrl-C arrives while a call's first points are solved, and the other million are not."""
    from fastrwa.exact import engine

    shared, before, run, calls = solver(), state()["blas"], engine.run_parts, []
    expected = reflectance(shared, 0.1)

    def counted(*arguments):
        calls.append(threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)))
        if len(calls) == 1:
            calls[0].start()
        run(*arguments)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    engine.run_parts = counted
    try:
        shared.spectrum(energy=np.linspace(1.5, 2, 10**6), kx=0.1, ky=0.2, threads=2)
    except KeyboardInterrupt:
        engine.run_parts = run
    assert 1 <= len(calls) <= 3, len(calls)
    np.testing.assert_array_equal(reflectance(shared, 0.1), expected)
    assert state()["blas"] == before


def homeless():
    """The package is a copy in which nothing can be written."""
    import fastrwa
    from fastrwa.jobs import run
    from tests.job_files import FILM, film_transmittance

    assert fastrwa.__file__.startswith(os.getcwd())
    sweep = fastrwa.load(run(FILM, "out.h5").output)
    np.testing.assert_allclose(sweep["transmittance_s"], film_transmittance(sweep["frequency"]), atol=1e-12)


if __name__ == "__main__":
    faulthandler.dump_traceback_later(600, exit=True)  # a deadlock
    globals()[sys.argv[1]]()
