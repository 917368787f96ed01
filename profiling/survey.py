"""Fit models and search poles on seeded random structures, and hold both against the exact solver.

    python -m profiling.survey [--first 0] [--count 100]

Exits with 1 if a model claims its tolerance and misses it, or a pole count differs from the argument principle.
"""

import argparse
import itertools
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

import fastrwa as fr
from fastrwa.fmm.ports import Ports
from fastrwa.resonant.poles.roots import contour, winding
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler

# The contours keep this far from the cuts, in rad/µm.
CLEARANCE = 1e-10


class Outcome(NamedTuple):
    model: object
    error: float  # the largest, as a share of its bound
    found: int
    counted: int
    complete: bool

    @property
    def is_honest(self):
        return (self.error <= 1 or not self.model.converged) and self.found == self.counted


def random_solver(rng):
    """A period near 1; dielectrics up to eps = 13, metals, Drude gold, spacers and mirrors."""
    lossy, kind = rng.random() < 0.4, rng.choice(["line", "line", "rectangular", "square", "hexagonal"])

    def eps():
        if lossy and rng.random() < 0.35:
            return (
                fr.Material.drude(9.0, 0.07)
                if rng.random() < 0.5
                else complex(-rng.uniform(5, 40), rng.uniform(0.5, 3))
            )
        return complex(rng.uniform(1, 13), rng.uniform(0, 0.3) if lossy and rng.random() < 0.5 else 0)

    def shape(around):
        center, size = rng.uniform(-0.3, 0.3, 2) * (rng.random() < 0.5), rng.uniform(0.2, 0.7, 2)
        inside = around + rng.uniform(0.01, 0.3) if rng.random() < 0.2 else eps()
        if kind == "line":
            return fr.Stripe(width=size[0], center=center[0], eps=inside)
        if kind == "rectangular":
            return fr.Rectangle(size=tuple(size), center=tuple(center), eps=inside)
        return fr.Circle(radius=size[0] / 2, center=tuple(center), eps=inside)

    layers = [fr.Layer(rng.uniform(0.1, 1.0), rng.uniform(1, 3))] * (rng.random() < 0.25)
    for _ in range(1 + (rng.random() < 0.3)):
        around = rng.uniform(1, 8)
        layers.append(fr.Layer(rng.uniform(0.05, 0.5), around, [shape(around) for _ in range(rng.integers(1, 3))]))
    if rng.random() < 0.3:
        layers += [fr.Layer(rng.uniform(0.1, 0.4), value) for value in (2.1, 5.0) * rng.integers(1, 4)]
    substrate = rng.choice([1.0, 2.25, rng.uniform(1, 4), -20 + 1.5j if lossy else 2.1])
    if kind == "line":
        return fr.Solver(fr.Stack(fr.Lattice.line(1.0), layers, substrate=substrate), orders=(6, 0), threads=1)
    lattice = (
        fr.Lattice.rectangular(1.0, rng.uniform(0.7, 1.1)) if kind == "rectangular" else getattr(fr.Lattice, kind)(1.0)
    )
    return fr.Solver(fr.Stack(lattice, layers, substrate=substrate), harmonics=21, threads=1)


def random_ranges(rng):
    low = rng.uniform(0.3, 1.05)
    ranges, width = {"frequency": (low, low * (1 + 10 ** rng.uniform(-1.9, -0.65)))}, rng.uniform(0.1, 0.9)
    start = rng.choice([0.0, -width / 2, rng.uniform(0, 0.8)])
    directions = [
        {"kx": (start, start + width), "ky": rng.choice([0.0, rng.uniform(0, 0.6)])},
        {"kx": rng.uniform(0, 0.6), "ky": (start, start + width)},
        {"kx": (start / 4, start / 4 + width / 4), "ky": (-width / 8, width / 8)},
        {"theta_deg": (0.0, rng.uniform(5, 30)), "phi_deg": rng.choice([0.0, rng.uniform(0, 90)])},
        {"kx": 0.0, "ky": 0.0},
    ]
    return ranges | directions[rng.choice(5, p=[0.4, 0.1, 0.1, 0.25, 0.15])]


def point_errors(solver, model, **points):
    """The largest error of any amplitude or total efficiency at each point, from either side."""
    errors = []
    for side, medium in (("cover", solver.stack.cover_material), ("substrate", solver.stack.substrate_material)):
        if medium.eps(frequency=points["frequency"][0]).imag == 0:
            exact, ours = (each.spectrum(side=side, evanescent="nan", **points) for each in (solver, model))
            for total, jones, orders in (
                ("reflectance", "reflection_jones", exact.reflected_orders),
                ("transmittance", "transmission_jones", exact.transmitted_orders),
            ):
                errors += [
                    np.abs(getattr(exact, total)(pol) - getattr(ours, total)(pol)) for pol in ("s", "p", (1, 1j))
                ]
                errors += [
                    np.abs(getattr(exact, jones)(tuple(o)) - getattr(ours, jones)(tuple(o))).max(axis=(1, 2))
                    for o in orders
                ]
    return np.nan_to_num(errors).max(axis=0)


def model_error(solver, model, rng, points=200, slices=4):
    """As a share of the bound: at random points, and across every line that `find_poles` gives at some random k."""
    regions = model._domain.regions()

    def sample(count):
        region = regions[rng.integers(len(regions))]
        k0, k = region.place(model.setup, region.random(rng, count))
        return {"frequency": k0 / (2 * np.pi), "kx": k[:, 0], "ky": k[:, 1]}

    worst = max(point_errors(solver, model, **sample(points // 4)).max() for _ in range(4)) / model.tol
    low, high = np.array(model._domain.k0_range) / (2 * np.pi)
    for _ in range(slices):
        kx, ky = (float(values[0]) for values in list(sample(1).values())[1:])
        # An angle's range holds this k only above some frequency.
        least = max(low, np.hypot(kx, ky) / (2 * np.pi * regions[0].high[1])) if regions[0].angles_in >= 0 else low
        poles = fr.find_poles(solver, frequency=(low, high), max_decay=(high - low) / 20, kx=kx, ky=ky)
        frequency = (poles.frequency.real[:, None] + poles.frequency.imag[:, None] * np.array([-1, 0, 0.5, 1])).ravel()
        inside, q = (least < frequency) & (frequency < high), np.repeat(np.abs(poles.q_factor), 4)
        if (inside := inside & (q < 1e11)).any():
            errors = point_errors(solver, model, frequency=frequency[inside], kx=kx, ky=ky)
            worst = max(worst, (errors / np.maximum(model.tol, 1e-10 * q[inside])).max())
    return worst


def count_on_exact_solver(solver, frequency, max_decay, k):
    """The zeros of the exact determinant on the standard sheet, by its winding between the cuts.

    The claddings must be transparent and constant, or metals.
    """
    (low, high), height = 2 * np.pi * np.array(frequency), 2 * np.pi * max_decay
    eps = solver.setup.claddings(np.array(low))[0]
    lateral = np.linalg.norm(k + solver.setup.vectors, axis=1)
    thresholds = np.unique(np.outer(eps[eps.real > 0].real ** -0.5, lateral).round(13))
    cuts = [0.0, *thresholds[(np.hypot(thresholds, height) > low) & (thresholds < high)], np.inf]
    sampler = Sampler(solver, Region.at(k, low, high), Ports.of([0], [solver.harmonics // 2], 1), Budget())

    def strip(left, right):
        left, right = left + CLEARANCE, right - CLEARANCE

        def logarithm(z):
            a, b = (np.clip(np.hypot(cut, z.imag), low, high) for cut in (left, right))
            return sampler(np.c_[a + (b - a) * (z.real - 1) + 1j * z.imag, np.tile(k, (len(z), 1))])[1]

        # The cuts curve, so the strip may lie in the window only between some heights.
        inner, outer = np.sqrt(np.clip([low**2 - right**2, high**2 - left**2], 0, height**2))
        # Without a gap it is still taken in parts, so that the first steps are too short to skip a turn.
        parts = [(-outer, -inner), (inner, outer)] if inner else itertools.pairwise(np.linspace(-outer, outer, 4))
        return sum(winding(contour(logarithm, 1 + 1j * a, 2 + 1j * b)[1]) for a, b in parts)

    while True:
        generation, count = sampler.generation, sum(strip(*pair) for pair in itertools.pairwise(cuts))
        if generation == sampler.generation:
            return count


def trial(seed, points=200, slices=4):
    rng = np.random.default_rng(seed)
    solver, ranges, tol = random_solver(rng), random_ranges(rng), rng.choice([1e-3, 1e-5, 1e-5, 1e-7])
    k, decay = rng.uniform(0, 1.5, 2) * (rng.random(2) < 0.6), np.ptp(ranges["frequency"]) * rng.uniform(0.1, 0.6)
    poles = fr.find_poles(solver, frequency=ranges["frequency"], max_decay=decay, kx=k[0], ky=k[1])
    counted = count_on_exact_solver(solver, ranges["frequency"], decay, k)
    model = fr.fit_model(solver, tol=tol, **ranges)
    return Outcome(model, model_error(solver, model, rng, points, slices), len(poles), counted, poles.complete)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    arguments, outcomes = parser.parse_args(), []
    warnings.simplefilter("always")
    print("seed    tol  solves  patches  error/bound  poles  counted  seconds")
    for seed in range(arguments.first, arguments.first + arguments.count):
        start = time.process_time()
        outcomes.append(outcome := trial(seed))
        model = outcome.model
        remark = "  WRONG" * (not outcome.is_honest) + "  not converged" * (not model.converged)
        print(
            f"{seed:4} {model.tol:6.0e} {model.solves:7} {len(model._patches):8} {outcome.error:12.1e} "
            f"{outcome.found:6} {outcome.counted:8} {time.process_time() - start:8.1f}{remark}",
            flush=True,
        )
    converged = [outcome for outcome in outcomes if outcome.model.converged]
    print(
        f"{len(converged)} of {len(outcomes)} models converged, in a median of "
        f"{np.median([outcome.model.solves for outcome in outcomes]):.0f} solves; their largest error is "
        f"{max(outcome.error for outcome in converged):.2f} of its bound. "
        f"{sum(o.found for o in outcomes)} poles were found, and {sum(o.found != o.counted for o in outcomes)} "
        "counts differ."
    )
    return 0 if all(outcome.is_honest for outcome in outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
