"""The `fastrwa` command."""

import contextlib
import dataclasses
import enum
import errno
import io
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

import fastrwa
from fastrwa import jobs
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.jobs import display, tables
from fastrwa.jobs.costs import check_memory, points_within, sample_points, sample_solver
from fastrwa.jobs.job import EXAMPLES
from fastrwa.jobs.limits import spoken_bytes, spoken_seconds
from fastrwa.jobs.pools import executor_for
from fastrwa.jobs.release import version
from fastrwa.jobs.runner import output_path
from fastrwa.jobs.schema import choose, located
from fastrwa.jobs.store import finished_tally
from fastrwa.kernels.backend.cache import cache_folder


class Exit(enum.IntEnum):
    DONE = 0
    BAD_INPUT = 2
    FLAWED = 3
    STOPPED = 4
    OUTPUT_TAKEN = 5
    INTERRUPTED = 130


_EPILOG = (
    "Exit codes: 0 done; 2 bad input; 3 done, but points failed or are inexact; 4 stopped by the disk or the "
    "cluster (run again to resume); 5 the output is taken; 130 interrupted."
)
_WRONG_PATH = (errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.EACCES, errno.EROFS, errno.ENAMETOOLONG)
_PROFILE_SECONDS = 0.1
# Wider than the map, for the poles that enter it on the way.
_DEMO_WINDOW: dict[str, Any] = {"energy": (2.65, 2.85), "max_decay": 0.05, "sheets": "all"}
_DEMO_STEPS = 39

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

JobFile = Annotated[Path, Argument(metavar="JOB", help="A job file; `fastrwa init` writes one.")]
ResultFile = Annotated[Path, Argument(metavar="RESULT", help="An HDF5 file from `fastrwa run` or from save().")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already there.")]
Json = Annotated[bool, Option("--json", help="Print the summary, or the error, as JSON.")]
Shown = Annotated[bool | None, Option("--progress/--no-progress", help="Show progress on stderr, or not.")]
Threads = Annotated[int | None, Option(min=1, help="Cores for each chunk.")]
Variables = Annotated[list[str] | None, Option("--variable", "-v", help="A variable to use; may be repeated.")]


def _output(description: str) -> Any:
    return Option("--output", "-o", help=description)


def _judge(error: BaseException) -> tuple[Exit, str]:
    if isinstance(error, InputError | ImportError):  # an extra that is not installed says which
        return Exit.OUTPUT_TAKEN if isinstance(error, jobs.OutputError) else Exit.BAD_INPUT, str(error)
    if isinstance(error, KeyboardInterrupt):
        return Exit.INTERRUPTED, "interrupted; the same command goes on from here"
    problem = str(error) or "out of memory"
    if isinstance(error, OSError) and error.strerror:
        problem = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        if error.errno in _WRONG_PATH:
            return Exit.BAD_INPUT, problem
    return Exit.STOPPED, f"{problem}; once that is mended, the same command goes on from here"


@contextlib.contextmanager
def _reporting(as_json: bool = False) -> Iterator[None]:
    """Turn what a user can mend into one message and an exit code."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(display.printable(f"warning: {message}"), file=sys.stderr)  # type: ignore[assignment]
        try:
            yield
        except BrokenPipeError:  # the reader has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (InputError, ImportError, OSError, MemoryError, KeyboardInterrupt, jobs.WorkerError) as error:
            code, message = _judge(error)
            print(display.printable(f"fastrwa: {message}"), file=sys.stderr)
            if as_json:
                print(display.as_json({"status": code.name.lower(), "message": message}))
            raise typer.Exit(code) from None


def _finish(summary: jobs.Summary, as_json: bool, **more: Any) -> None:
    code = Exit.FLAWED if summary.failed or summary.inexact else Exit.DONE
    if as_json:
        print(display.as_json({"status": code.name.lower(), **dataclasses.asdict(summary), **more}))
    else:
        earlier = summary.points - summary.computed
        parts = [f"{summary.points:,} points" + (f" ({earlier:,} from an earlier run)" if earlier else "")]
        parts += [f"{count:,} {name}" for name in ("failed", "inexact") if (count := getattr(summary, name))]
        parts += [] if summary.error is None else [f"measured error {summary.error:.1e}"]
        parts += [f"{summary.solves:,} exact solves", spoken_seconds(summary.seconds)]
        print(display.printable(f"{summary.output}: {', '.join(parts)}"))
        for message in summary.messages[:3]:
            print(display.printable(f"  {message}"), file=sys.stderr)
    raise typer.Exit(code)


def _spoken_estimate(cost: jobs.Estimate, output: Path) -> dict[str, Any]:
    return {name: getattr(cost, name) for name in ("kind", "points", "structures", "chunks", "harmonics")} | {
        "file": f"{output}, {spoken_bytes(cost.file_bytes)}",
        "memory": f"about {spoken_bytes(cost.memory_bytes)}",
        "time": f"about {spoken_seconds(cost.core_seconds)} on one core",
    }


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fastrwa {version()}")
        raise typer.Exit


@app.callback(epilog=_EPILOG)
def _root(
    _: Annotated[bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Light scattering by periodic layered structures."""


@app.command(epilog=_EPILOG)
def run(
    job: JobFile,
    output: Annotated[
        Path | None, _output("The HDF5 file; by default the job's `output`, or its name with .h5.")
    ] = None,
    overwrite: Overwrite = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Check the job, and estimate its time and memory.")] = False,
    workers: Annotated[int | None, Option(min=1, help="Compute chunks in this many local processes.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Compute chunks on this Dask cluster.")] = None,
    threads: Threads = None,
    progress: Shown = None,
    as_json: Json = False,
) -> None:
    """Compute a job into an HDF5 file, or resume it."""
    with _reporting(as_json):
        loaded = jobs.Job.from_file(job)
        path = output_path(loaded, output)
        if path.exists() and path.samefile(job):
            raise jobs.OutputError(f"the output {path} is the job file itself; choose another")
        if dry_run:
            with display.showing(progress):
                cost = jobs.estimate(loaded, threads=threads)
            if not as_json:
                print(display.as_lines(_spoken_estimate(cost, path)))
        if scheduler is None and (dry_run or workers):
            check_memory(loaded, (threads or 1) if workers else threads, workers or 1)
        if dry_run:
            if as_json:
                print(display.as_json({"status": "done", "output": path, **dataclasses.asdict(cost)}))
            return
        warnings.simplefilter("ignore", AccuracyWarning)  # the summary has them
        with executor_for(workers, scheduler) as executor, display.showing(progress) as shown:
            summary = jobs.run(loaded, path, executor=executor, threads=threads, overwrite=overwrite, progress=shown)
        _finish(summary, as_json)


@app.command()
def init(
    path: Annotated[Path, Argument(metavar="JOB", help="The file to write.")] = Path("job.toml"),
    example: Annotated[str, Option(help="spectrum, sweep, map, poles, tracks, bands, heat or demo.")] = "spectrum",
    overwrite: Overwrite = False,
) -> None:
    """Write a commented job file to start from."""
    with _reporting():
        name = located(lambda: choose(example, sorted(file.stem for file in EXAMPLES.glob("*.toml"))), "--example")
        tables.write_whole(path, overwrite, lambda to: to.write_bytes((EXAMPLES / f"{name}.toml").read_bytes()))
        print(f"wrote {path}; edit it, then: fastrwa run {path}")


def _load(path: Path) -> Any:
    partial = Path(f"{path}.partial")
    if not path.exists() and partial.is_dir():
        path = partial
    result = fastrwa.load(path)
    if (tally := getattr(result, "tally", None)) and tally.done < tally.points:
        warnings.warn(f"the run is unfinished: {tally.done:,} of {tally.points:,} points are there", stacklevel=1)
    return result


@app.command()
def info(result: ResultFile, as_json: Json = False) -> None:
    """Describe a result file, finished or not."""
    with _reporting(as_json):
        facts = display.describe(_load(result))
        print(display.as_json(facts) if as_json else display.as_lines(facts))


def _target(result: Path, output: Path | None, suffix: str) -> Path:
    target = output or Path(str(result).removesuffix(".partial")).with_suffix(suffix)
    if target.exists() and result.exists() and target.samefile(result):
        raise jobs.OutputError(f"the output {target} is the result file itself; choose another")
    return target


@app.command()
def export(
    result: ResultFile,
    output: Annotated[Path | None, _output("The CSV file, or - for stdout; by default the result's name.")] = None,
    variables: Variables = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a result as CSV, one row a point."""

    def write(path: Path) -> None:
        with open(path, "w", encoding="utf-8", newline="") as stream:
            tables.write_csv(sweep, stream, variables)

    with _reporting():
        sweep = tables.as_sweep(_load(result))
        if output == Path("-"):
            tables.write_csv(sweep, sys.stdout, variables)
            sys.stdout.flush()
        else:
            tables.write_whole(target := _target(result, output, ".csv"), overwrite, write)
            print(f"wrote {target}")


def _save_figure(figure: Any, target: Path, overwrite: bool, **options: Any) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    kind = located(
        lambda: choose(target.suffix[1:], FigureCanvasBase.get_supported_filetypes()), f"the type of {target}"
    )
    tables.write_whole(target, overwrite, lambda path: figure.savefig(path, format=kind, dpi=150, **options))


@app.command()
def plot(
    result: ResultFile,
    output: Annotated[Path | None, _output("A .png, .pdf or .svg file; by default the result's name.")] = None,
    variables: Variables = None,
    at: Annotated[list[str] | None, Option(metavar="AXIS=VALUE", help="Cut at the value nearest to this.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a result as curves, a colour map, or poles."""
    from fastrwa.plot import sweeps

    with _reporting():
        sweep = tables.as_sweep(_load(result))
        names = tables.choose_variables(sweep, variables) if variables else []
        cuts = dict(located(lambda cut=cut: tables.nearest(sweep, cut), "--at") for cut in at or ())  # type: ignore[misc]
        _save_figure(sweeps.figure(sweep, names, cuts), target := _target(result, output, ".png"), overwrite)
        print(f"wrote {target}")


@app.command()
def profile(
    job: Annotated[Path | None, Argument(metavar="[JOB]", help="By default, the slab of the demo.")] = None,
    threads: Annotated[int, Option(min=1, help="Cores to use.")] = 1,
    as_json: Json = False,
) -> None:
    """Show where an exact solve of a job's structure spends its time."""
    with _reporting(as_json):
        loaded = jobs.Job.from_file(job or EXAMPLES / "demo.toml")
        check_memory(loaded, threads)
        solver = sample_solver(loaded, threads)
        points = sample_points(loaded, max(threads, min(points_within(loaded, _PROFILE_SECONDS), 1000)))
        with display.showing(None):
            found = solver.profile(threads=threads, **points)
        facts = {"harmonics": solver.harmonics, **dataclasses.asdict(found), "gflops": found.gflops}
        print(display.as_json(facts) if as_json else f"{solver.harmonics} harmonics, threads: {threads}\n{found}")


@app.command()
def demo(
    output: Annotated[Path, _output("The HDF5 file; the picture takes its name with .png.")] = Path("fastrwa-demo.h5"),
    overwrite: Overwrite = False,
    threads: Threads = None,
    progress: Shown = True,
    as_json: Json = False,
) -> None:
    """Compute a million-point map of a photonic crystal slab, and draw it with its poles and thresholds."""
    from fastrwa.plot import sweeps

    start, picture = time.perf_counter(), Path(f"{str(output).removesuffix('.h5')}.png")
    with _reporting(as_json):
        job = jobs.Job.from_file(EXAMPLES / "demo.toml")
        # What an earlier demo wrote is the demo's to replace.
        tables.check_free(picture, overwrite or (picture.is_file() and job.digest.encode() in picture.read_bytes()))
        overwrite = overwrite or (output.is_file() and bool(finished_tally(job, output)))
        with display.showing(progress) as shown:
            summary = jobs.run(job, output, threads=threads, overwrite=overwrite, progress=shown)
            mapped = time.perf_counter()
            shown.stage("following the poles")
            sweep, solver = fastrwa.load(output), sample_solver(job, threads)
            kx = np.linspace(sweep["kx"][0], sweep["kx"][-1], _DEMO_STEPS)
            poles = fastrwa.find_poles(solver, **_DEMO_WINDOW, kx=kx[0], ky=float(sweep["ky"]))
            tracks = fastrwa.track_poles(solver, poles, kx=kx)
            shown.stage("drawing")
            _save_figure(sweeps.with_tracks(sweep, tracks), picture, True, metadata={"Comment": job.digest})
        solves, seconds = poles.solves + tracks.solves, time.perf_counter() - start
        if not as_json:
            drawn = f"{len(poles)} pole tracks and the thresholds, {solves} exact solves"
            print(f"{picture}: {drawn}, {spoken_seconds(start + seconds - mapped)}")
        _finish(summary, as_json, picture=picture, track_solves=solves, total_seconds=seconds)


@app.command()
def warmup(progress: Shown = None) -> None:
    """Compile every kernel into the cache, for instance while building a cluster image."""
    from fastrwa.warmup import warm_up_on_two_cores

    with _reporting():
        if (folder := cache_folder()) is None:
            raise InputError("no folder for the cache can be written; name one in FASTRWA_CACHE_DIR")
        with display.showing(progress):
            warm_up_on_two_cores()
        print(f"the kernels are cached in {folder}")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # µ, in an ASCII locale
    app(prog_name="fastrwa")
