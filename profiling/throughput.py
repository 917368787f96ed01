"""Streaming a large map to disk, and a sweep on one and two Dask workers: `python -m profiling.throughput`."""

import argparse
import contextlib
import functools
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import fastrwa as fr
from fastrwa import jobs
from fastrwa.jobs.job import EXAMPLES
from profiling.measuring import confined, duration, machine, median_of_warm, table, timed, verdict, worker

SLAB = tomllib.loads((EXAMPLES / "demo.toml").read_text(encoding="utf-8"))
IN_MEMORY_SIDE, IN_MEMORY_RUNS = 1000, 25
SWEEP_WIDTHS, SWEEP_ENERGIES = 24, 70


def streamed(quantities: list[str], lights: list[str], side: int, output: Path) -> tuple[float, float, int]:
    """Seconds a point with the fit and the last flush, the same for a map in memory, and the peak memory in bytes.

    The maps in memory are timed between the chunks, so that a drift in the machine's speed falls on both alike.
    """
    model = fr.fit_model(jobs.Job(SLAB)._solver({}), energy=(2.7, 2.8), kx=(0.02, 0.4), ky=1.0)
    energy, kx = np.linspace(2.7, 2.8, IN_MEMORY_SIDE), np.linspace(0.02, 0.4, IN_MEMORY_SIDE)
    in_memory = []

    def once() -> list[np.ndarray]:
        spectrum = model.spectrum(energy=energy[:, None], kx=kx, ky=1.0)
        return [getattr(spectrum, quantity)(light) for quantity in quantities for light in lights]

    def between_chunks(progress: jobs.Progress) -> None:
        if progress.done > len(in_memory) * progress.total / IN_MEMORY_RUNS:
            in_memory.append(timed(once)[0])

    for count in (10, side):  # the first loads the kernels
        grid = {name: SLAB["map"][name] | {"count": count} for name in ("energy", "kx")}
        tables = SLAB | {"map": SLAB["map"] | grid | {"quantities": quantities, "polarizations": lights}}
        in_memory.clear()
        seconds = jobs.run(tables, output, progress=between_chunks).seconds - sum(in_memory)
        output.unlink()
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds / side**2, statistics.mean(in_memory) / IN_MEMORY_SIDE**2, peak


def disk_rate(path: Path) -> float:
    """Bytes a second of plain writes, flushed."""
    block, count = os.urandom(2**20), 400

    def write() -> None:
        with open(path, "wb") as file:
            file.writelines([block] * count)
            os.fsync(file.fileno())

    return count * len(block) / timed(write)[0]


def on_dask(folder: Path) -> list[float]:
    """Seconds for one sweep on one worker and on two, of one thread each, in turns."""
    from distributed import Client, LocalCluster

    layer = SLAB["structure"]["layers"][0] | {"shapes": [{"type": "rectangle", "size": ["$w", 0.2], "eps": 6.25}]}
    spectrum = {"energy": {"start": 2.7, "stop": 2.8, "count": SWEEP_ENERGIES}, "kx": 0.1, "ky": 1.0}
    tables = {"structure": SLAB["structure"] | {"layers": [layer]}, "solver": SLAB["solver"], "spectrum": spectrum}
    warm, sweep = (tables | {"parameters": {"w": {"start": 0.1, "stop": 0.2, "count": n}}} for n in (4, SWEEP_WIDTHS))
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    with confined(2), LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:

        def run(job: dict, workers: int) -> float:
            executor = client.get_executor(workers=list(client.nthreads())[:workers], pure=False)
            return jobs.run(job, folder / "sweep.h5", executor=executor, workers=workers, overwrite=True).seconds

        run(warm, 2)
        return np.mean([[run(sweep, 1), run(sweep, 2)] for _ in range(3)], axis=0).tolist()


def refusal(folder: Path) -> tuple[float, float]:
    """Seconds until a job of 1e14 points is refused: in a running process, and by the command, with its start."""
    path = folder / "absurd.toml"
    path.write_bytes((EXAMPLES / "demo.toml").read_bytes().replace(b"count = 1000", b"count = 1e7"))

    def read() -> None:
        with contextlib.suppress(jobs.LimitError):
            jobs.Job.from_file(path)

    command = functools.partial(subprocess.run, [sys.executable, "-m", "fastrwa", "run", path], capture_output=True)
    return timed(read)[0], median_of_warm([timed(command)[0] for _ in range(4)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=10_000, help="the map has this many points squared")
    parser.add_argument("--folder", default=".", help="where the files go for a moment; they take up to 3.2 GB")
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name)
        for where, seconds in zip(("from Python", "by the command"), refusal(folder), strict=True):
            rows.append(["a job beyond the limits", f"refused {where}", duration(seconds), "1 s", verdict(seconds < 1)])
        disk = disk_rate(folder / "plain")
        for quantities, lights in ((["transmittance"], ["s"]), (["reflectance", "transmittance"], ["s", "p"])):
            with worker(1) as call:
                each, memory, peak = call(streamed, quantities, lights, options.side, folder / "map.h5")
            size = 8 * len(quantities) * len(lights)
            case, share = f"{options.side**2:.0e} points of {size} bytes, one core", memory / each
            note = f"{duration(each)} a point against {duration(memory)}; the disk alone takes {duration(size / disk)}"
            rows.append([case, "share of the in-memory rate", f"{share:.0%} ({note})", "80 %", verdict(share >= 0.8)])
            rows.append([case, "peak memory", f"{peak / 1e6:.0f} MB", "1 GB", verdict(peak < 1e9)])
        one, two = on_dask(folder)
        gain = f"{one / two:.2f} ({duration(one)} and {duration(two)})"
        case = f"{SWEEP_WIDTHS * SWEEP_ENERGIES} exact points on Dask"
        rows.append([case, "two workers over one", gain, "1.7", verdict(one / two >= 1.7)])
    print(machine(), table(["case", "measure", "found", "target", ""], rows), sep="\n\n")


if __name__ == "__main__":
    main()
