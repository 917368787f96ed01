"""Running a job chunk by chunk, here or on an executor."""

import collections
import concurrent.futures as futures
import contextlib
import functools
import itertools
import os
import pickle
import reprlib
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastrwa.errors import AccuracyWarning, FileFormatError, InputError
from fastrwa.exact.threads import check_threads
from fastrwa.jobs import work
from fastrwa.jobs.costs import check_memory
from fastrwa.jobs.job import Job, as_job
from fastrwa.jobs.release import call_in_release, this_release
from fastrwa.jobs.store import OutputError, Store, claim, finished_tally
from fastrwa.results.files import load
from fastrwa.results.sweep import partial_folder
from fastrwa.structure import checks

# A chunk that kills its workers is left for later and the others go on, until it looks as if all would.
_MOST_LOST_CHUNKS = 5
_DEFAULT_WORKERS = 16  # of an executor that does not tell
_POLL_SECONDS = 2.0  # how soon workers that join a cluster get work


class Progress(NamedTuple):
    done: int  # points
    total: int
    fit_solves: int | None = None  # while a model is being fitted here: its exact solves so far


@dataclass(frozen=True)
class Summary:
    """A finished run. `computed` counts the points of this call; the other figures are of the whole file."""

    output: Path
    kind: str
    points: int
    computed: int
    failed: int
    inexact: int
    solves: int
    error: float | None
    messages: tuple[str, ...]
    seconds: float


class WorkerError(RuntimeError):
    """Chunks that the executor did not bring back. The run can be resumed."""


def run(
    job: Job | Mapping[str, Any] | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    executor: Any = None,
    workers: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], None] | None = None,
) -> Summary:
    """Compute a job into an HDF5 file, or resume it. `fastrwa.load(summary.output)` reads the result.

    job: the name of a job file, its tables as a dict, or a Job.
    executor: a `concurrent.futures` executor or a Dask client. By default the calling thread does the work.
    workers: how many chunks the executor can compute at once, if it does not tell. Twice as many are in flight.
    threads: the cores for each chunk; by default all of them, or one on an executor.
    overwrite: replace a file, or an unfinished run of another job. An unfinished run of this job is still resumed.
    """
    start, job = time.perf_counter(), as_job(job)
    path, threads = output_path(job, output), check_threads(threads)
    capacity = _capacity(executor, workers)
    if executor is None:
        check_memory(job, threads)
    computed = 0
    finished = path.exists() and not overwrite and finished_tally(job, path)
    if not finished or partial_folder(path).exists():
        with claim(path) as folder:
            if overwrite or not path.exists():
                with contextlib.closing(Store.open(folder, job, overwrite)) as store:
                    schedule = _Schedule(job, store, threads if executor is None else threads or 1, progress)
                    schedule.here() if executor is None else schedule.on(_as_executor(executor), capacity)
                    store.publish(path, overwrite)
                    computed = schedule.computed
    points, _, failed, inexact, solves, error, messages = finished_tally(job, path)
    if failed or inexact:
        counts = f"of {points:,} points, {failed:,} failed and {inexact:,} are inexact"
        warnings.warn(f"{path}: {counts}. The first: {messages[0]}", AccuracyWarning, stacklevel=2)
    seconds = time.perf_counter() - start
    return Summary(path, job.kind, points, computed, failed, inexact, solves, error, messages, seconds)


def output_path(job: Job, output: Any) -> Path:
    chosen = job.output if output is None else output
    if not isinstance(chosen, str | os.PathLike):
        raise InputError(f"output is {reprlib.repr(chosen)}; give the name of the HDF5 file to write")
    path = Path(chosen)
    if path.is_dir():
        raise OutputError(f"the output {path} is a folder; give the name of a file, such as {path / 'result.h5'}")
    if not path.parent.is_dir():
        raise InputError(f"the output's folder {path.parent} does not exist; create it first")
    return path


def _as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    return _Sealing(executor) if type(executor).__module__.startswith("distributed.") else executor


class _Sealing:
    """A Dask executor whose calls are unpickled inside their tasks.

    A worker that cannot unpickle a task, as one of another release, shuts down, and the run would wait for ever.
    """

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def submit(self, function: Callable[..., Any], *arguments: Any) -> futures.Future:
        import cloudpickle

        def fastrwa_chunk(sealed: bytes) -> Any:  # a local function is sent by value, so it needs no fastrwa
            return pickle.loads(sealed)()

        return self._executor.submit(fastrwa_chunk, cloudpickle.dumps(functools.partial(function, *arguments)))


def _capacity(executor: Any, workers: int | None) -> Callable[[], int]:
    """How many chunks can be computed at once. A cluster may grow and shrink."""
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor is {reprlib.repr(executor)}; give a concurrent.futures executor or a Dask client")
    if workers is not None:
        if executor is None:
            raise InputError("workers describes an executor; pass executor=ProcessPoolExecutor(n), or use threads=")
        count = checks.whole("workers", workers, 1)
        return lambda: count
    client = getattr(executor, "_client", executor)
    if hasattr(client, "nthreads"):
        return lambda: sum(client.nthreads().values()) or 1
    return lambda: getattr(executor, "_max_workers", _DEFAULT_WORKERS)


class _Step(NamedTuple):
    """A call to make, and what to do with its result, which may be further steps."""

    function: Callable[..., Any]
    arguments: tuple
    then: Callable[[Any], Iterator["_Step"]]


class _Schedule:
    """The steps that a file still needs."""

    def __init__(self, job: Job, store: Store, threads: int | None, progress: Any) -> None:
        self._job, self._store, self._threads = job, store, threads
        self._progress = progress or (lambda _: None)
        written = store.written()
        self._pending = np.flatnonzero(~written)
        self._before, self.computed = int(np.diff(job._chunks.edges)[written].sum()), 0
        self._report()

    def _report(self, fit_solves: int | None = None) -> None:
        self._progress(Progress(self._before + self.computed, self._job.points, fit_solves))

    def _steps(self, on_solve: Any) -> Iterator[_Step]:
        if self._job.kind != "map":
            yield from self._chunks(self._pending, None)
            return
        each = self._job._chunks.count // self._job._structures
        for structure, group in itertools.groupby(map(int, self._pending), lambda chunk: chunk // each):
            chunks, path = list(group), self._store.path.with_name(f"model-{structure}.h5")
            try:
                model = load(path)
            except (FileNotFoundError, FileFormatError):
                arguments = (self._job, chunks[0], self._threads, on_solve)
                yield _Step(work.fit, arguments, lambda model, c=chunks, p=path: self._fitted(model, c, p))  # type: ignore[misc]
            else:
                yield from self._chunks(chunks, model)

    def _fitted(self, model: Any, chunks: list[int], path: Path) -> Iterator[_Step]:
        if not isinstance(model, str):
            model.save(path)
        return self._chunks(chunks, model)

    def _chunks(self, chunks: Any, model: Any) -> Iterator[_Step]:
        for chunk in map(int, chunks):
            arguments = (self._job, chunk, self._threads, model)
            yield _Step(work.compute, arguments, lambda outcome, c=chunk: self._write(c, outcome, model))  # type: ignore[misc]

    def _write(self, chunk: int, outcome: Any, model: Any) -> Iterator[_Step]:
        points = self._job._chunks.points(chunk)
        if points.start % (self._job.points // self._job._structures) == 0:  # a fit is counted once
            outcome.solves += getattr(model, "solves", 0)
        self._store.write(chunk, outcome)
        self.computed += len(points)
        self._report()
        return iter(())

    def here(self) -> None:
        sources = collections.deque([self._steps(self._report)])
        while step := _next(sources):
            sources.appendleft(step.then(step.function(*step.arguments)))

    def on(self, executor: Any, capacity: Callable[[], int]) -> None:
        sources = collections.deque([self._steps(None)])
        flying: dict[futures.Future, _Step] = {}
        errors: list[BaseException] = []
        try:
            while True:
                try:
                    most = 2 * capacity() if len(errors) < _MOST_LOST_CHUNKS else 0
                    while len(flying) < most and (step := _next(sources)):
                        call = functools.partial(call_in_release, this_release(), step.function)
                        flying[executor.submit(call, *step.arguments)] = step
                except (RuntimeError, OSError) as error:  # the executor is broken, but what it has done is kept
                    errors += [error] * _MOST_LOST_CHUNKS
                if not flying:
                    break
                futures.wait(flying, _POLL_SECONDS, futures.FIRST_COMPLETED)
                for future in [future for future in flying if future.done()]:
                    step = flying.pop(future)
                    if lost := futures.CancelledError("cancelled") if future.cancelled() else future.exception():
                        errors.append(lost)
                    else:
                        sources.appendleft(step.then(future.result()))
        finally:
            for future in flying:
                future.cancel()
        if errors:
            cause = f"{type(errors[0]).__name__}: {errors[0]}"
            is_foreign = isinstance(errors[0], ImportError | AttributeError)
            remedy = f"; install the same release, {this_release()}, on every worker" if is_foreign else ""
            raise WorkerError(f"the workers did not return every chunk ({cause}){remedy}") from errors[0]


def _next(sources: collections.deque[Iterator[_Step]]) -> _Step | None:
    while sources:
        if step := next(sources[0], None):
            return step
        sources.popleft()
    return None
