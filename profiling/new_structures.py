"""What a new structure costs, alone and in a batch, in points of a spectrum of that structure.

python -m profiling.new_structures
"""

import time

import numpy as np

import fastrwa as fr
from profiling.measuring import duration, machine, table, verdict, worker

STACKS, ROUNDS, DIRECTION = 1000, 9, {"theta_deg": 10.0}


def grating(size: float) -> fr.Stack:
    layers = [fr.Layer(0.05, 1, [fr.Stripe(0.25 * size, eps=4)]), fr.Layer(0.15, 4)]
    return fr.Stack(fr.Lattice.line(0.5), layers, substrate=2.13)


def discs(size: float) -> fr.Stack:
    return fr.Stack(fr.Lattice.square(0.4), [fr.Layer(0.15, 1, [fr.Circle(0.14 * size, eps=5.8)])], substrate=2.13)


# For each: its truncation, its window in µm, and the most points that it may cost alone and in a batch.
CASES = {
    grating: ({"orders": (10, 0)}, (0.6, 1.0), (12, 4)),
    discs: ({"harmonics": 61}, (0.55, 0.85), (5, 2.5)),
}


def each(run, count: int) -> float:
    start = time.process_time()
    run()
    return (time.process_time() - start) / count


def seconds(build) -> np.ndarray:
    """Of a point in a batch, a scalar call, a new structure with one point, and one in a batch. They take turns."""
    (truncation, window, _), rng = CASES[build], np.random.default_rng(0)
    solver, point, rounds = fr.Solver(build(1.0), **truncation), {"wavelength": 0.8, **DIRECTION}, []
    for _ in range(ROUNDS):
        wavelengths, sizes = rng.uniform(*window, 500), rng.uniform(0.8, 1.2, STACKS).tolist()
        stacks, few = [build(size) for size in sizes], sizes[:50]
        runs = (
            (lambda w=wavelengths: solver.spectrum(wavelength=w, **DIRECTION), len(wavelengths)),
            (lambda few=few: [solver.spectrum(**point) for _ in few], len(few)),
            (lambda few=few: [fr.Solver(build(size), **truncation).spectrum(**point) for size in few], len(few)),
            (lambda stacks=stacks: solver.spectra(stacks, **point), STACKS),
        )
        rounds.append([each(*run) for run in runs])
    return np.array(rounds[1:])


def main() -> None:
    print(machine())
    rows = []
    with worker() as call:
        for build, (_, _, limits) in CASES.items():
            rounds = call(seconds, build)
            times, ratios = np.median(rounds, axis=0), np.median(rounds / rounds[:, :1], axis=0)
            cells = [f"{duration(taken)}, {ratio:.1f} points" for taken, ratio in zip(times, ratios, strict=True)]
            for i, limit in enumerate(limits, 2):
                cells[i] += f" (at most {limit}: {verdict(ratios[i] <= limit)})"
            rows.append([build.__name__, duration(times[0]), *cells[1:]])
    print(table(["", "a point", "a scalar call", "a new stack, solver and point", f"each of {STACKS} stacks"], rows))


if __name__ == "__main__":
    main()
