"""What a map of a million points costs, fit included, on windows that people measure.

    python -m profiling.maps [--release FOLDER] [--repeats 3] [window ...]

Costs are in exact points at scattered positions, on one core. The targets were set in those of fastrwa 0.1: give the
folder of its source as --release. Without that, the unit is this solver's own exact point, which is shorter.
Exits with 1 if a target is missed.
"""

import argparse
import resource
import statistics
import sys
import time

import fastrwa as fr
from profiling import windows
from profiling.measuring import duration, machine, table, verdict, worker

POINTS, CHECKED_POINTS, TOL = 10**6, 40, 1e-5
# The most exact points for the fit and the grid, and the least speed of scattered points against exact ones.
TARGETS = {
    "paper": (60, 18_000),
    "grating": (7000, 30),
    "discs": (4000, 100),
    "silicon": (6000, 100),
    "isofrequency": (900, 400),
    "cube": (2000, 200),
    "cavity": (100_000, 20),
}
MOST_BYTES, LEAST_GAIN_OF_TWO_CORES = 1e9, 1.6


def warm_up():
    make, _ = windows.WINDOWS["grating"]
    small = {"wavelength": (0.7, 0.72), "theta_deg": (-2.0, 2.0)}
    fr.fit_model(make(), **small).spectrum(**windows.grid(small, 10**5)).reflectance("s")


def one_map(name, clock=time.process_time):
    """The seconds of the fit, of the grid and of a scattered point; the solves; the error; the process's bytes."""
    make, window = windows.WINDOWS[name]
    solver, grid, scattered = make(), windows.grid(window, POINTS), windows.scattered(window, POINTS)
    start = clock()
    model = fr.fit_model(solver, tol=TOL, **window)
    fitted = clock()
    model.spectrum(**grid).reflectance("s")
    mapped = clock()
    model.spectrum(**scattered).reflectance("s")
    point = (clock() - mapped) / POINTS
    exact, ours = (each.spectrum(**windows.scattered(window, CHECKED_POINTS)) for each in (solver, model))
    error = max(abs(exact.reflectance(light) - ours.reflectance(light)).max() for light in "sp")
    memory = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return fitted - start, mapped - fitted, point, model.solves, error if model.converged else 1.0, memory


def gain_of_two_cores(repeats):
    seconds = {1: [], 2: []}
    with worker(1) as one, worker(2) as two:
        for _ in range(1 + repeats):
            for cores, call in ((1, one), (2, two)):
                seconds[cores].append(sum(call(one_map, "discs", time.perf_counter)[:2]))
    return statistics.median(seconds[1][1:]) / statistics.median(seconds[2][1:])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="window", help=", ".join(TARGETS))
    parser.add_argument("--release", help="the folder that holds the package whose exact points are the unit")
    parser.add_argument("--repeats", type=int, default=3)
    arguments, rows, holds = parser.parse_args(), [], []
    with worker(1, arguments.release) as in_release, worker() as call:
        call(warm_up)
        for name in arguments.names or TARGETS:
            runs = [(in_release(windows.exact_seconds, name), *call(one_map, name)) for _ in range(arguments.repeats)]
            exact, fit, grid, point, solves, error, memory = map(statistics.median, zip(*runs, strict=True))
            cost, speed, (most, least) = (fit + grid) / exact, exact / point, TARGETS[name]
            holds.append(cost <= most and speed >= least and error <= TOL and memory < MOST_BYTES)
            figures = [f"{value:,.0f}" for value in (cost, most, speed, least)]
            times = map(duration, (exact, fit, grid))
            rows.append([name, f"{solves:.0f}", *times, *figures, f"{memory / 1e6:.0f} MB", verdict(holds[-1])])
    header = ["window", "solves", "exact point", "fit", "grid", "fit and grid", "at most", "scattered", "at least"]
    print(table([*header, "memory so far", ""], rows))
    if not arguments.names:
        holds.append((gain := gain_of_two_cores(arguments.repeats)) >= LEAST_GAIN_OF_TWO_CORES)
        print(f"\nTwo cores on the discs, fit included: {gain:.2f} times one, {verdict(holds[-1])}.")
    print(f"\n{machine()}.")
    return 0 if all(holds) else 1


if __name__ == "__main__":
    sys.exit(main())
