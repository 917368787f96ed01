"""What a Jacobian of Mueller spectra costs, in forward runs: `python -m profiling.jacobians`.

A forward run builds the solver for new lengths and reads the Mueller matrices at 60 wavelengths, with every shortcut.
Both are timed in turns on one core, by the processor's time.
"""

import time

import numpy as np

import fastrwa as fr
from examples import fit_scatterometry
from profiling.measuring import duration, machine, table, verdict, worker

MOST_RUNS = 2.5
POINTS = {"wavelength": np.linspace(0.35, 0.8, 60), "theta_deg": 65, "phi_deg": 45}
# Title: (the material of the lines, slices, orders).
ROWS = {
    "the example: sloped oxide lines, 4 slices, 21 harmonics": None,
    "sloped silicon lines, 8 slices, 31 harmonics": ("Si/Aspnes", 8, 15),
    "sloped oxide lines, 8 slices, 31 harmonics": ("SiO2/Malitson", 8, 15),
    "sloped silicon lines, 8 slices, 21 harmonics": ("Si/Aspnes", 8, 10),
    "upright oxide lines, 31 harmonics": ("SiO2/Malitson", 1, 15),
    "upright silicon lines, 31 harmonics": ("Si/Aspnes", 1, 15),
}


def on_silicon(material: str, slices: int, orders: int) -> tuple:
    """The function that builds the stack, its lengths, and the orders."""
    lines, oxide, silicon = map(fr.Material.lookup, (material, "SiO2/Malitson", "Si/Aspnes"))

    def build(width, height, film):
        widths = width + 0.02 * ((np.arange(slices) + 0.5) / slices - 0.5)
        layers = [fr.Layer(height / slices, 1.0, [fr.Stripe(each, eps=lines)]) for each in widths]
        return fr.Stack(fr.Lattice.line(0.2), [*layers, fr.Layer(film, oxide)], substrate=silicon)

    return build, {"width": 0.08, "height": 0.1, "film": 0.02}, orders


def cost(row: tuple | None) -> tuple[float, float]:
    """Seconds for the forward run, and for the value with its Jacobian."""
    build, lengths, orders = on_silicon(*row) if row else (fit_scatterometry.build, fit_scatterometry.TRUE, 10)
    solver, seconds = fr.Solver(build(**lengths), orders, threads=1), []
    for _ in range(8):
        lengths, start = lengths | {"width": lengths["width"] + 1e-4}, time.process_time()
        solver.with_stack(build(**lengths)).spectrum(**POINTS).reflection_mueller()
        between = time.process_time()
        fr.jacobian(solver, lambda spectrum: spectrum.reflection_mueller(), stack=build, parameters=lengths, **POINTS)
        seconds.append((between - start, time.process_time() - between))
    return tuple(np.median(seconds[1:], axis=0))


def main() -> None:
    print(f"{machine()}; three lengths, for which central differences take 7 runs\n")
    with worker() as call:
        costs = {title: call(cost, row) for title, row in ROWS.items()}
    rows = [
        [title, duration(forward), duration(both), f"{both / forward:.2f}", verdict(both <= MOST_RUNS * forward)]
        for title, (forward, both) in costs.items()
    ]
    print(table(["case", "forward run", "value and Jacobian", "forward runs", f"at most {MOST_RUNS}"], rows))


if __name__ == "__main__":
    main()
