"""What a model over structural parameters costs, and whether it holds its tol: `python -m profiling.parameters`.

Each model is compared with the exact solver at 200 fresh structures: at a random wavelength, and on the centre and a
flank of the structure's sharpest line. Times are the processor's, on one core.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import fastrwa as fr
from profiling.measuring import duration, machine, table, verdict, worker

TOL, STRUCTURES, SCATTERED = 1e-4, 200, 10**6
LEAST_GAIN = 200  # of a scattered point of the ellipses, over an exact one in a batch
ERROR_PER_Q = 1e-10  # what a model promises on a line too sharp for its tol


def ellipses(alpha: float) -> fr.Stack:
    pair = [fr.Ellipse((0.11, 0.33), eps=3.48**2, center=(0.33 * s, 0), angle_deg=s * alpha) for s in (-1, 1)]
    return fr.Stack(fr.Lattice.square(1.32), [fr.Layer(0.2, 1.0, pair)])


def grating(width: float, height: float, film: float) -> fr.Stack:
    layers = [fr.Layer(height, 1.0, [fr.Stripe(width, eps=4.0)]), fr.Layer(film, 4.0)]
    return fr.Stack(fr.Lattice.line(0.5), layers, substrate=2.13)


class Case(NamedTuple):
    build: Callable[..., fr.Stack]
    ranges: dict[str, tuple[float, float]]
    truncation: dict
    wavelength: tuple[float, float]
    theta_deg: float
    most_solves: int

    def solver(self) -> fr.Solver:
        middle = {name: sum(ends) / 2 for name, ends in self.ranges.items()}
        return fr.Solver(self.build(**middle), threads=1, **self.truncation)

    def fit(self, **options) -> fr.Model:
        place = {"wavelength": self.wavelength, "theta_deg": self.theta_deg}
        return fr.fit_model(self.solver(), stack=self.build, parameters=self.ranges, tol=TOL, **place, **options)

    def random(self, rng: np.random.Generator, count: int | None = None) -> dict:
        return {name: rng.uniform(*ends, count) for name, ends in self.ranges.items()}


LENGTHS = {"width": (0.15, 0.35), "height": (0.03, 0.08), "film": (0.12, 0.18)}
CASES = {
    "ellipses": Case(ellipses, {"alpha": (0.0, 20.0)}, {"harmonics": 149}, (1.35, 1.75), 0.0, 300),
    "grating": Case(grating, LENGTHS, {"orders": (10, 0)}, (0.75, 0.95), 0.0, 3000),
    "grating at 3°": Case(grating, LENGTHS, {"orders": (10, 0)}, (0.75, 0.95), 3.0, 3000),
}


def numbers(spectrum: fr.Spectrum) -> np.ndarray:
    """(points, 12): the specular amplitudes, and R and T for s and p."""
    totals = [quantity(light) for quantity in (spectrum.reflectance, spectrum.transmittance) for light in "sp"]
    jones = [matrix().reshape(-1, 4) for matrix in (spectrum.reflection_jones, spectrum.transmission_jones)]
    return np.column_stack([*jones, *totals])


def sharpest_line(model: fr.Model, case: Case, structure: dict) -> tuple[float, float]:
    """The wavelength at which the amplitudes turn fastest, and the width of the line that would do that."""
    low, high = case.wavelength
    for points in (4000, 40, 40):
        grid = np.linspace(low, high, points)
        jones = model.spectrum(wavelength=grid, theta_deg=case.theta_deg, parameters=structure).reflection_jones()
        steps = np.abs(np.diff(jones, axis=0)).max(axis=(1, 2))
        best = steps.argmax()
        low, high = grid[max(best - 1, 0)], grid[min(best + 2, points - 1)]
    return (low + high) / 2, (grid[1] - grid[0]) / steps[best]


def worst_error(model: fr.Model, case: Case) -> tuple[float, float]:
    """The largest error as a share of its bound, and the highest Q that was met."""
    rng, solver, worst, highest = np.random.default_rng(1), case.solver(), 0.0, 0.0
    for _ in range(STRUCTURES):
        structure = case.random(rng)
        centre, width = sharpest_line(model, case, structure)
        wavelength = np.clip([rng.uniform(*case.wavelength), centre, centre + width / 2], *case.wavelength)
        points, q_factor = {"wavelength": wavelength, "theta_deg": case.theta_deg}, centre / width / 2
        exact = solver.with_stack(case.build(**structure)).spectrum(**points)
        error = np.abs(numbers(model.spectrum(**points, parameters=structure)) - numbers(exact)).max()
        worst, highest = max(worst, error / max(TOL, ERROR_PER_Q * q_factor)), max(highest, q_factor)
    return worst, highest


def seconds_per_point(model: fr.Model, case: Case) -> tuple[float, float]:
    """Of the model at scattered structures, and of the exact solver in a batch on one structure: its cheapest."""
    rng, solver, seconds = np.random.default_rng(2), case.solver(), []
    for _ in range(3):
        wavelength, structures = rng.uniform(*case.wavelength, SCATTERED), case.random(rng, SCATTERED)
        start = time.process_time()
        model.spectrum(wavelength=wavelength, theta_deg=case.theta_deg, parameters=structures).reflectance("s")
        between = time.process_time()
        solver.spectrum(wavelength=wavelength[:30], theta_deg=case.theta_deg).reflectance("s")
        seconds.append(((between - start) / SCATTERED, (time.process_time() - between) / 30))
    return tuple(np.min(seconds, axis=0))


def row(name: str) -> list[str]:
    case, start = CASES[name], time.process_time()
    model = case.fit()
    fit, (error, q_factor), (modelled, exact) = (
        time.process_time() - start,
        worst_error(model, case),
        seconds_per_point(model, case),
    )
    gain = f"{exact / modelled:.0f}"
    return [
        name,
        f"{model.solves} (at most {case.most_solves}): {verdict(model.solves <= case.most_solves)}",
        duration(fit),
        f"{error:.2f}, with Q up to {q_factor:.0e}: {verdict(error <= 1 and model.converged)}",
        duration(modelled),
        f"{gain} (at least {LEAST_GAIN}): {verdict(exact >= LEAST_GAIN * modelled)}" if name == "ellipses" else gain,
    ]


def main(names: list[str]) -> None:
    print(f"{machine()}; tol={TOL:g}\n")
    with worker() as call:
        rows = [call(row, name) for name in names or CASES]
    print(table(["case", "solves", "fit", "error / bound", "scattered point", "times cheaper than exact"], rows))


if __name__ == "__main__":
    main(sys.argv[1:])
