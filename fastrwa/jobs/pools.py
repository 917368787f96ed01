"""The executors that the command line starts or connects to."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from fastrwa.errors import InputError
from fastrwa.jobs.runner import WorkerError


def _follow_parent(lifeline: Any) -> None:
    """End this worker when the run ends, even by SIGKILL. Ctrl-C is the parent's to answer."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def _processes(count: int) -> Iterator[ProcessPoolExecutor]:
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    with lifeline, ProcessPoolExecutor(count, context, _follow_parent, (lifeline,)) as pool, held:
        yield pool


def _dask(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install fastrwa with its extra: pip install '.[dask]'") from None
    try:
        return Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler is {address!r} ({error}); give an address such as tcp://host:8786") from None
    except OSError as error:
        raise WorkerError(f"no Dask scheduler answers at {address} ({error})") from None


def executor_for(workers: int | None, scheduler: str | None) -> contextlib.AbstractContextManager[Any]:
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts processes here, and --scheduler uses a cluster's; give only one")
    if scheduler is not None:
        return _dask(scheduler)
    return contextlib.nullcontext() if workers is None else _processes(workers)
