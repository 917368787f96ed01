"""How fastrwa's time and memory grow with cores, points, layers and harmonics, and how soon it starts.

    python -m profiling.scaling [--parts ...]

Every figure is taken in a fresh process and printed beside its target. The memory part needs Linux.
"""

import argparse
import gc
import math
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from profiling import cases
from profiling.cases import CASES, SLAB, Case, efficiencies
from profiling.measuring import (
    available_cores,
    confined,
    duration,
    machine,
    median_of_warm,
    table,
    table_row,
    timed,
    unseen,
    verdict,
    worker,
)

REPEATS = 3
TWO_CORES_EXACT = 1.8
TWO_CORES_MAP = 1.7
# Timing noise and caches move a fitted exponent by this much over one decade.
EXPONENT_SLACK = 0.1
# The allocator hands back memory in pieces of about this size.
WORKSPACE_SLACK = 8e6
MAP_PEAK = 1e9
FIRST_COMPILE_SECONDS = 120
LATER_START_SECONDS = 3

Row = tuple[str, str, str, str]
_STATUS = Path("/proc/self/status")


def _solver(case: Case, threads: int, layers: int):
    """The case's solver; several layers all differ in width and thickness, so none is reused."""
    import fastrwa as fr

    if layers == 1:
        return case.solver(threads=threads)
    patterned = []
    for scale in np.linspace(0.6, 1.2, layers):
        shape = fr.Rectangle(size=(scale * case.width,) * 2, eps=case.eps_shape)
        patterned.append(fr.Layer(scale * case.thickness, eps=case.eps_around, shapes=[shape]))
    stack = fr.Stack(fr.Lattice.square(case.period), patterned, substrate=case.substrate)
    return fr.Solver(stack, orders=case.orders, factorization="li", threads=threads)


def _exact_seconds(case: Case, threads: int = 1, layers: int = 1, repeats: int = REPEATS) -> float:
    solver = _solver(case, threads, layers)

    def run(repeat):
        return efficiencies(solver.spectrum(wavelength=unseen(case.wavelengths(), repeat), **case.direction()))

    return median_of_warm([timed(run, repeat)[0] for repeat in range(1 + repeats)])


def _whole_map(threads: int) -> np.ndarray:
    return cases.evaluate_map(cases.fit_map_model(threads))


def _map_seconds(threads: int) -> float:
    return median_of_warm([timed(_whole_map, threads)[0] for _ in range(1 + 2 * REPEATS)])


def _resident(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", _STATUS.read_text())[1])


def _workspace(case: Case) -> tuple[int, int]:
    """Bytes at the peak of a solve beyond those that stay with its result, and those that stay."""
    solver = case.solver()
    wavelengths = case.wavelengths()
    solver.spectrum(wavelength=unseen(wavelengths[:2], 1), **case.direction())
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # restarts this process's peak
    before = _resident("VmRSS")
    spectrum = solver.spectrum(wavelength=wavelengths, **case.direction())
    peak = _resident("VmHWM")
    # Counted from the arrays, as freed workspace may stay resident and pass for a part of the result.
    result = sum({id(array): array.nbytes for array in _owned_arrays(spectrum, set())}.values())
    return max(0, peak - before - result), result


def _owned_arrays(holder: object, seen: set[int]) -> Iterator[np.ndarray]:
    if id(holder) in seen:
        return
    seen.add(id(holder))
    if isinstance(holder, np.ndarray):
        yield holder.base if isinstance(holder.base, np.ndarray) else holder
    elif isinstance(holder, dict | list | tuple) or type(holder).__module__.startswith("fastrwa."):
        for part in gc.get_referents(holder):
            yield from _owned_arrays(part, seen)


def _map_peak() -> int:
    _whole_map(len(available_cores()))
    return _resident("VmHWM")


def cores() -> Iterator[Row]:
    if len(available_cores()) < 2:
        yield "two cores against one", "skipped: one core is available", "", ""
        return
    batch, large = replace(SLAB, points=200), replace(CASES["large"], points=1)
    jobs = (
        (f"{batch.points} exact points", TWO_CORES_EXACT, _exact_seconds, (batch,)),
        (f"one point of {large.harmonics} harmonics", None, _exact_seconds, (large,)),
        ("the map, fit included", TWO_CORES_MAP, _map_seconds, ()),
    )
    with worker(1) as on_one, worker(2) as on_two:
        for title, target, function, arguments in jobs:
            one, two = on_one(function, *arguments, 1), on_two(function, *arguments, 2)
            figure = f"{one / two:.2f} times ({duration(one)} to {duration(two)})"
            wanted, holds = (f"at least {target}", one / two >= target) if target else ("above 1", one > two)
            yield f"two cores against one: {title}", figure, wanted, verdict(holds)


def _growth(what: str, sizes: list[int], seconds: list[float], power: int) -> Row:
    exponent = math.log(seconds[-1] / seconds[0]) / math.log(sizes[-1] / sizes[0])
    steps = ", ".join(f"{size}: {duration(time)}" for size, time in zip(sizes, seconds, strict=True))
    holds = exponent <= power + EXPONENT_SLACK
    return (
        f"time against {what}",
        f"power {exponent:.2f} ({steps})",
        f"{power} + {EXPONENT_SLACK}",
        verdict(holds),
    )


def points() -> Iterator[Row]:
    sizes = [100, 300, 1000]
    with worker() as call:
        yield _growth("points", sizes, [call(_exact_seconds, replace(SLAB, points=n)) for n in sizes], 1)


def layers() -> Iterator[Row]:
    # A stack's first and last layers are cheaper than inner ones, so the power is taken from four up.
    sizes = [4, 12, 40]
    with worker() as call:
        seconds = [call(_exact_seconds, replace(SLAB, points=4), 1, n) / 4 for n in sizes]
    yield _growth("distinct patterned layers", sizes, seconds, 1)


def harmonics() -> Iterator[Row]:
    sized = [replace(SLAB, orders=(order, order), points=n) for order, n in ((5, 16), (10, 1), (17, 1))]
    with worker() as call:
        seconds = [call(_exact_seconds, case, 1, 1, 2) / case.points for case in sized]
    yield _growth("harmonics", [case.harmonics for case in sized], seconds, 3)


def memory() -> Iterator[Row]:
    if not _STATUS.exists():
        yield "memory", "skipped: needs Linux", "", ""
        return
    with worker() as call:  # compiling must not count as memory
        call(_exact_seconds, SLAB, 1, 1, 0)
        call(_whole_map, 1)
    for case, sizes in ((SLAB, (100, 1000)), (CASES["metal"], (1000, 10000))):
        taken = []
        for size in sizes:
            with worker() as call:
                taken.append(call(_workspace, replace(case, points=size)))
        figure = ", ".join(
            f"{size}: {workspace / 1e6:.1f} MB (result {result / 1e6:.1f} MB)"
            for size, (workspace, result) in zip(sizes, taken, strict=True)
        )
        holds = taken[1][0] - taken[0][0] <= WORKSPACE_SLACK
        target = f"grows under {WORKSPACE_SLACK / 1e6:g} MB"
        yield f"workspace against points, {case.harmonics} harmonics", figure, target, verdict(holds)
    with worker(min(2, len(available_cores()))) as call:
        peak = call(_map_peak)
    yield (
        "peak memory of the map",
        f"{peak / 1e6:.0f} MB",
        f"under {MAP_PEAK / 1e6:g} MB",
        verdict(peak < MAP_PEAK),
    )


def start() -> Iterator[Row]:
    """Whole processes by the clock, from starting the interpreter to its exit."""
    count = min(2, len(available_cores()))
    spectrum = f"c.efficiencies(c.SLAB.solver(threads={count}).spectrum(energy=2.75, kx=0.1, ky=1.0))"
    whole_map = f"c.evaluate_map(c.fit_map_model({count}))"

    def run(statements: str) -> None:
        program = f"import profiling.cases as c; {statements}"
        subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[1])

    with tempfile.TemporaryDirectory() as cache, confined(count, FASTRWA_CACHE_DIR=cache):
        first = timed(run, f"{spectrum}; {whole_map}")[0]
        later = median_of_warm([timed(run, spectrum)[0] for _ in range(1 + REPEATS)])
        later_map = median_of_warm([timed(run, whole_map)[0] for _ in range(1 + REPEATS)])
    for title, seconds, limit in (
        ("first compile: spectrum, fit and map", first, FIRST_COMPILE_SECONDS),
        ("a later process: first spectrum", later, LATER_START_SECONDS),
    ):
        yield title, duration(seconds), f"under {limit} s", verdict(seconds < limit)
    yield "a later process: fit and map", duration(later_map), "", ""


PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    part.__name__: part for part in (cores, points, layers, harmonics, memory, start)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    chosen = parser.parse_args().parts
    print(f"{machine()}\n\n{table(['what', 'measured', 'target', ''], [])}", flush=True)
    for name in chosen:
        for row in PARTS[name]():
            print(table_row(row), flush=True)


if __name__ == "__main__":
    main()
