"""The cost of incoherent layers and of full tensors, and the accuracy of sheets, each beside its target.

    python -m profiling.laboratory

Exits with 1 if a target is missed.
"""

import sys
import time

import numpy as np

import fastrwa as fr
from profiling.measuring import machine, table, verdict, worker

GLASS, REPEATS = 1.52**2, 5
# name: lattice, truncation, points, and the shapes on the two faces for a permittivity
PATTERNS = {
    "ridges, 41 harmonics": (
        fr.Lattice.line(0.6),
        {"orders": 20},
        40,
        lambda eps: (fr.Stripe(0.3, eps=eps), fr.Stripe(0.2, eps=eps, center=0.1)),
    ),
    "discs, 61 harmonics": (
        fr.Lattice.square(0.6),
        {"harmonics": 61},
        12,
        lambda eps: (fr.Circle(0.2, eps=eps), fr.Circle(0.15, eps=eps)),
    ),
}
# name: the direction, and the crystal's axis. The second keeps the mirror of the plane of incidence.
DIRECTIONS = {"conical": ({"theta_deg": 20, "phi_deg": 30}, (1, 1, 1)), "mirror plane": ({"theta_deg": 20}, (1, 0, 1))}


def least_seconds(solvers, count, direction):
    """For each solver, of runs that take turns."""
    seconds = np.full(len(solvers), np.inf)
    for repeat in range(REPEATS):
        wavelength = np.random.default_rng(repeat).uniform(0.55, 0.65, count)
        for i, solver in enumerate(solvers):
            start = time.process_time()
            solver.spectrum(wavelength=wavelength, **direction, threads=1)
            seconds[i] = min(seconds[i], time.process_time() - start)
    return seconds


def costs():
    rows = []
    for name, (lattice, kept, count, shapes) in PATTERNS.items():
        top, bottom = (fr.Layer(0.2, 1, [shape]) for shape in shapes(4 + 0.1j))
        stacks = [
            fr.Stack(lattice, [top, fr.Layer(1000, GLASS, coherent=False), bottom]),
            fr.Stack(lattice, [top], substrate=GLASS),
            fr.Stack(lattice, [bottom], cover=GLASS),
        ]
        for way, (direction, axis) in DIRECTIONS.items():
            tilted = fr.Layer(0.2, 1, shapes(fr.Material.uniaxial(4 + 0.1j, 5 + 0.1j, axis))[:1])
            solvers = [fr.Solver(stack, **kept) for stack in (*stacks, fr.Stack(lattice, [tilted], substrate=GLASS))]
            slide, upper, lower, tensor = least_seconds(solvers, count, direction)
            rows.append((f"slide over its two faces; {name}, {way}", slide / (upper + lower), 3))
            rows.append((f"full tensor over lossy isotropic; {name}, {way}", tensor / upper, 8))
    return rows


def model_costs():
    """The time of a point of a model on a slide, over that of an exact one."""
    slide, rows = fr.Layer(1000, 2.13, coherent=False), []
    grating = [fr.Layer(0.05, 1, [fr.Stripe(0.25, eps=4)]), fr.Layer(0.15, 4), slide]
    discs = [fr.Layer(0.15, 1, [fr.Circle(0.14, eps=5.8)]), slide]
    for name, solver, wavelengths, angles in (
        ("grating", fr.Solver(fr.Stack(fr.Lattice.line(0.5), grating), orders=10), (0.6, 1.0), (0, 40)),
        ("discs", fr.Solver(fr.Stack(fr.Lattice.square(0.4), discs), harmonics=61), (0.55, 0.85), (-30, 30)),
    ):
        model, seconds = fr.fit_model(solver, wavelength=wavelengths, theta_deg=angles), []
        for source, count in ((model, 150), (solver, 30)):
            start = time.process_time()
            source.spectrum(wavelength=np.linspace(*wavelengths, count)[:, None], theta_deg=np.linspace(*angles, count))
            seconds.append((time.process_time() - start) / count**2)
        rows.append((f"model over solver, a point; {name} on a slide", seconds[0] / seconds[1], 1))
    return rows


def sheet_errors():
    graphene = fr.graphene(0.2, relaxation_time_ps=0.25, temperature=0, interband=False)
    ribbons = fr.Stack(fr.Lattice.line(8), [fr.Sheet(graphene, [fr.Stripe(4)])], cover=3, substrate=4)
    strips = fr.Stack(fr.Lattice.line(1), [fr.Sheet(fr.PEC, [fr.Stripe(0.5)])])
    galerkin, rows = [[0.054382, 0.021868, 0.010035], [0.717241, 0.897181, 0.959556]], []
    for orders in (5, 50):
        spectrum = fr.Solver(ribbons, orders=orders).spectrum(frequency=np.array([2, 3, 4]) / 299.792458)
        error = np.abs(np.array([spectrum.reflectance("p"), spectrum.transmittance("p")]) - galerkin).max()
        rows.append((f"error of graphene ribbons, {2 * orders + 1} harmonics", error, 1e-3))
    for orders in (5, 40):
        error = abs(fr.Solver(strips, orders=orders).spectrum(wavelength=3).transmittance("s") - 0.0550958)
        rows.append((f"error of conducting strips, {2 * orders + 1} harmonics", error, 1e-3))
    return rows


def main():
    with worker() as call:
        rows = call(costs) + call(model_costs) + call(sheet_errors)
    cells = [[name, f"{value:.2g}", f"{most:g}", verdict(value <= most)] for name, value, most in rows]
    print(table(["case", "measured", "at most", ""], cells))
    print(f"\n{machine()}; one core.")
    return 0 if all(value <= most for _, value, most in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
