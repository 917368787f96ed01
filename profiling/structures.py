"""The time to build a stack and its solver, as an optimiser does at each step, and the cost of a Repeat.

python -m profiling.structures
"""

import numpy as np

import fastrwa as fr
from profiling.measuring import duration, machine, median_of_warm, table, timed, verdict, worker

LINE, SQUARE = fr.Lattice.line(1.0), fr.Lattice.square(1.0)
IMAGE = np.random.default_rng(0).random((64, 64))
# Each pattern is a function of a size, so that no build repeats an earlier one.
PATTERNS = {
    "stripe, 21 harmonics": (LINE, 21, lambda size: fr.Stripe(size, eps=12)),
    "rectangle, 121": (SQUARE, 121, lambda size: fr.Rectangle((size, 0.3), eps=12)),
    "disc, 121": (SQUARE, 121, lambda size: fr.Circle(size, eps=12)),
    "triangle, 121": (SQUARE, 121, lambda size: fr.Polygon([(0, 0), (size, 0.1), (0.1, 0.4)], eps=12)),
    "64 × 64 pixels, 121": (SQUARE, 121, lambda size: fr.Pixels(12, fill=size * IMAGE)),
}
COUNTS = (2**5, 2**10, 2**20)
SIZES = np.linspace(0.3, 0.4, 16)


def build(name: str, size: float, count: int = 1) -> fr.Solver:
    lattice, harmonics, shape = PATTERNS[name]
    group = [fr.Layer(0.3, 1, [shape(size)]), fr.Layer(0.1, 2)]
    return fr.Solver(fr.Stack(lattice, [fr.Repeat(group, count)], substrate=2.25), harmonics=harmonics)


def seconds(name: str, count: int, solve: bool) -> float:
    def step(size: float) -> object:
        solver = build(name, size, count)
        return solver.spectrum(wavelength=1.3, theta_deg=10) if solve else solver

    return median_of_warm([timed(step, size)[0] for size in SIZES])


def main() -> None:
    print(machine())
    with worker() as call:
        rows = [(name, *(duration(call(seconds, name, 1, solve)) for solve in (False, True))) for name in PATTERNS]
        repeats = [call(seconds, "disc, 121", count, True) for count in COUNTS]
    print(table(["pattern", "build", "build and one point"], rows), end="\n\n")
    print(table(["repeats of the disc layer", *map(str, COUNTS)], [("build and one point", *map(duration, repeats))]))
    ratio = repeats[2] / repeats[1]
    print(f"squaring the count multiplies the time by {ratio:.1f} (a logarithm: 2; limit 3): {verdict(ratio <= 3)}")


if __name__ == "__main__":
    main()
