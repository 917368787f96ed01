"""Exact points beside those of another checkout, such as the last release. The two take turns on one core.

python -m profiling.release FOLDER [CASE ...]

FOLDER holds that checkout's `fastrwa`, as `git worktree add FOLDER 5381e28` makes it.
"""

import argparse
import functools
import time

import numpy as np

import fastrwa as fr
from profiling.cases import CASES
from profiling.measuring import duration, machine, table, verdict, worker

ROUNDS = 21
# How many times faster each must be. No other may be slower, beyond the noise of a few percent.
TARGETS, NOISE = {"slab": 1.25, "lossy": 1.25, "slanted": 4.0}, 0.95
NAMES, AGREEMENT = [*CASES, "slanted", "dispersive", "films"], 1e-10


@functools.cache
def workload(name: str) -> tuple:
    """A solver and its points."""
    if name in CASES:
        return CASES[name].solver(), {"wavelength": CASES[name].wavelengths(), **CASES[name].direction()}
    silicon = fr.Material.lorentz([(10.0, 3.6, 0.1)], eps_inf=1.5)
    if name == "slanted":  # 30 slices leaning 35°, at a few points of a conical field of view
        ridge = fr.slice_profile(0.3, lambda z: fr.Stripe(0.19, center=np.tan(np.radians(35)) * z, eps=3.24), slices=30)
        view = {"wavelength": 0.532, "kx": np.linspace(-3, 3, 4)[:, None], "ky": np.linspace(0.5, 3, 4)}
        return fr.Solver(fr.Stack(fr.Lattice.line(0.38), ridge, substrate=3.24), (15, 0), threads=1), view
    if name == "dispersive":
        stack = fr.Stack(fr.Lattice.square(0.4), [fr.Layer(0.15, 1, [fr.Circle(0.14, eps=silicon)])], substrate=2.13)
        return fr.Solver(stack, harmonics=61, threads=1), {"wavelength": np.linspace(0.6, 0.8, 50), "theta_deg": 10}
    stack = fr.Stack(fr.Lattice.square(1.0), [fr.Repeat([fr.Layer(0.05, silicon), fr.Layer(0.12, 2.1)], 6)])
    return fr.Solver(stack, threads=1), {"wavelength": np.linspace(0.5, 1.0, 50_000), "theta_deg": 10}


def solve(name: str) -> tuple[float, np.ndarray]:
    """The seconds of a point, and the amplitudes."""
    (solver, points), start = workload(name), time.process_time()
    spectrum = solver.spectrum(**points)
    seconds = (time.process_time() - start) / np.prod(spectrum.shape)
    jones = [spectrum.reflection_jones(tuple(order)) for order in spectrum.reflected_orders]
    jones += [spectrum.transmission_jones(tuple(order)) for order in spectrum.transmitted_orders]
    return seconds, np.array(jones)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("cases", nargs="*", default=NAMES, help=", ".join(NAMES))
    arguments = parser.parse_args()
    if set(arguments.cases) - set(NAMES):
        parser.error(f"the cases are {', '.join(NAMES)}")
    rows = []
    with worker(1, arguments.folder) as there, worker() as here:
        for name in arguments.cases:
            (_, old), (_, new) = there(solve, name), here(solve, name)
            times = np.array([[call(solve, name)[0] for call in (there, here)] for _ in range(ROUNDS)])
            ratio, target, gap = np.median(times[:, 0] / times[:, 1]), TARGETS.get(name, 1), np.abs(old - new).max()
            speed = f"{ratio:.2f} (at least {target:g}: {verdict(ratio >= TARGETS.get(name, NOISE))})"
            rows.append(
                [name, *map(duration, np.median(times, axis=0)), speed, f"{gap:.0e}: {verdict(gap <= AGREEMENT)}"]
            )
    print(machine())
    print(table(["case", "a point there", "here", "times faster", "difference"], rows))


if __name__ == "__main__":
    main()
