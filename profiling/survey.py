"""Fit models of seeded random structures, and hold them against the exact solver at random points and across lines.

    python -m profiling.survey [--first 0] [--count 1000] [--poles] [--tables]

Seeds take turns at narrow windows, wide ones, cavities, tensors and dispersive claddings. --poles also counts the poles
of the narrow windows by the argument principle. --tables takes materials from the database instead, and compares the
solves with those for smooth fits of the same materials.
Exits with 1 if a model claims its tolerance and misses it, or a count of poles differs.
"""

import argparse
import itertools
import sys
import time
import warnings
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import fastrwa as fr
from fastrwa.fmm.ports import Ports
from fastrwa.resonant.model.model import contents
from fastrwa.resonant.poles.roots import contour, winding
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler
from profiling.measuring import table

# The contours keep this far from the cuts, in rad/µm.
CLEARANCE = 1e-10


# The bound on a line is this times Q, and a point within so many widths of its centre counts as on it.
ERROR_PER_Q, LINE_WIDTHS = 1e-10, 3
KINDS = ("narrow", "wide", "cavity", "tensor", "dispersive cladding")
SEMICONDUCTORS = {
    "Si/Schinke": 1.1,
    "Si/Green-2008": 1.1,
    "GaAs/Papatryfonos": 0.87,
    "Ge/Nunley": 1.55,
    "InP/Adachi": 0.92,
}
METALS = ("Au/Johnson", "Ag/Johnson", "Cu/Johnson", "Al/Rakic")
GLASSES = ("SiO2/Malitson", "Al2O3/Malitson-o", "Si3N4/Luke", "Ta2O5/Gao")
PERCENTILES = (10, 50, 90, 99, 100)


class Outcome(NamedTuple):
    model: object
    error: float  # the largest, as a share of its bound
    seconds: float  # of the fit
    cost: float  # the same in exact points; or, with tables, the solves over those for smooth materials
    found: int = 0
    counted: int = 0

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


def random_case(rng, kind):
    """A solver and a window."""
    solver, ranges = random_solver(rng), random_ranges(rng)
    stack, low = solver.stack, ranges["frequency"][0]
    layers, claddings = list(stack.layers), {"substrate": stack.substrate}
    if kind == "wide":
        # From below the first guided resonance, up to a dozen bands.
        low, most = rng.uniform(0.6, 1.1) / stack.densest_index(np.array([np.pi])), rng.uniform(15, 50)
        ranges = {"frequency": (low, low * rng.uniform(1.25, 1.6)), "theta_deg": (rng.choice([0.0, -most]), most)}
    elif kind == "cavity":
        mirror = [fr.Layer(0.25 / (low * eps**0.5), eps) for eps in (rng.uniform(4, 6), 2.1) * rng.integers(2, 5)]
        layers = [*mirror, fr.Layer(rng.uniform(0.1, 0.6), 2.1), layers[-1], layers[0], *mirror[::-1]]
        ranges["frequency"] = (low, low * rng.uniform(1.01, 1.04))
    elif kind == "tensor":
        axis, eps = rng.normal(size=3) * [1, 1, rng.random() < 0.6], rng.uniform(2, 5)
        crystal = fr.Material.uniaxial(eps, eps * rng.uniform(1.05, 1.3), axis=tuple(axis))
        tensor = crystal if rng.random() < 0.7 else fr.Material.gyrotropic(eps + 0.05j, 0.2, axis=tuple(axis))
        layers.insert(rng.integers(len(layers) + 1), fr.Layer(rng.uniform(0.05, 0.4), tensor))
        ranges["frequency"] = (low, min(ranges["frequency"][1], 1.08 * low))
    elif kind == "dispersive cladding":
        glass, polar = (
            fr.Material.sellmeier([1.04, 0.23], [0.006, 0.02]),
            fr.Material.lorentz([(1.0, 2.5, 0.1)], eps_inf=2),
        )
        claddings = {
            "substrate": rng.choice([glass, polar, fr.Material.drude(9.0, 0.07)]),
            "cover": rng.choice([1, glass]),
        }
    return solver.with_stack(fr.Stack(stack.lattice, layers, **claddings)), ranges


def tabulated_case(rng):
    """A grating or a slab, over a window around a semiconductor's band edge."""
    name = rng.choice(list(SEMICONDUCTORS))
    edge, lookup = SEMICONDUCTORS[name], fr.Material.lookup
    period, low = edge * rng.uniform(0.3, 0.7), edge * rng.uniform(0.85, 1.05)
    inside = lookup(rng.choice([name, name, rng.choice(METALS), rng.choice(GLASSES)]))
    size, is_line = period * rng.uniform(0.25, 0.7), rng.random() < 0.7
    shape = fr.Stripe(width=size, eps=inside) if is_line else fr.Rectangle(size=(size, size), eps=inside)
    layers = [fr.Layer(rng.uniform(0.01, 0.2), 1.0, [shape]), fr.Layer(rng.uniform(0.03, 0.2), lookup(name))]
    substrate = lookup(rng.choice([*GLASSES[:2], *GLASSES[:2], rng.choice(METALS)]))
    stack = fr.Stack((fr.Lattice.line if is_line else fr.Lattice.square)(period), layers, substrate=substrate)
    angles = rng.choice([0.0, rng.uniform(1, 30)]) if rng.random() < 0.4 else (0.0, rng.uniform(3, 20))
    ranges = {"wavelength": (low, low * rng.uniform(1.05, 1.22)), "theta_deg": angles}
    return fr.Solver(stack, (8, 0) if is_line else (2, 2), threads=1), ranges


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


def bound_at(solver, tol, frequency, kx, ky):
    """A random point may happen to be on a line that is too sharp for tol."""
    reach = LINE_WIDTHS * ERROR_PER_Q / tol * frequency
    poles = fr.find_poles(solver, frequency=(frequency - reach, frequency + reach), max_decay=reach, kx=kx, ky=ky)
    near = np.abs(poles.frequency.real - frequency) * poles.q_factor < LINE_WIDTHS * frequency
    return max(tol, ERROR_PER_Q * poles.q_factor[near].max(initial=0))


def model_error(solver, model, rng, points=200, slices=4):
    """As a share of the bound: at random points, and across every line that `find_poles` gives at some random k."""
    domain = contents(model).domain
    regions = domain.regions()

    def sample(count):
        region = regions[rng.integers(len(regions))]
        k0, k = region.place(model.setup, region.random(rng, count))
        return {"frequency": k0 / (2 * np.pi), "kx": k[:, 0], "ky": k[:, 1]}

    worst = 0.0
    for at in [sample(points // 4) for _ in range(4)]:
        for error, *point in zip(point_errors(solver, model, **at), *at.values(), strict=True):
            worst = max(worst, error / (bound_at(solver, model.tol, *point) if error > model.tol else model.tol))
    low, high = np.array(domain.k0_range) / (2 * np.pi)
    for _ in range(slices):
        kx, ky = (float(values[0]) for values in list(sample(1).values())[1:])
        poles = fr.find_poles(solver, frequency=(low, high), max_decay=(high - low) / 50, kx=kx, ky=ky, max_solves=2000)
        frequency = (poles.frequency.real[:, None] + poles.frequency.imag[:, None] * np.array([-1, 0, 0.5, 1])).ravel()
        inside, q = (low < frequency) & (frequency < high), np.repeat(np.abs(poles.q_factor), 4)
        if (first := regions[0]).angles_in >= 0:  # a range of angles holds this k only at some frequencies
            squares = model.setup.cladding_squares(2 * np.pi * frequency.clip(low, high))[first.angles_in]
            sine = np.dot(first.axis, [kx, ky]) / np.sqrt(squares.real)
            inside &= (first.low[1] <= sine) & (sine <= first.high[1])
        if (inside := inside & (q < 1e11)).any():
            errors = point_errors(solver, model, frequency=frequency[inside], kx=kx, ky=ky)
            worst = max(worst, (errors / np.maximum(model.tol, ERROR_PER_Q * q[inside])).max())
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


def _timed_fit(solver, ranges, tol):
    start = time.process_time()
    return fr.fit_model(solver, tol=tol, **ranges), time.process_time() - start


def trial(seed, points=120, slices=2, poles=False):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    (solver, ranges), tol = random_case(rng, kind), rng.choice([1e-3, 1e-5, 1e-5, 1e-7])
    model, seconds = _timed_fit(solver, ranges, tol)
    region = contents(model).domain.regions()[0]
    k0, k = region.place(model.setup, region.random(rng, points))
    start = time.process_time()
    solver.spectrum(frequency=k0 / (2 * np.pi), kx=k[:, 0], ky=k[:, 1], evanescent="nan")
    cost = seconds * points / (time.process_time() - start)
    outcome = Outcome(model, model_error(solver, model, rng, points, slices) if model.converged else 0, seconds, cost)
    if not (poles and kind == "narrow"):
        return outcome
    k, decay = rng.uniform(0, 1.5, 2) * (rng.random(2) < 0.6), np.ptp(ranges["frequency"]) * rng.uniform(0.1, 0.6)
    found = fr.find_poles(solver, frequency=ranges["frequency"], max_decay=decay, kx=k[0], ky=k[1])
    return outcome._replace(found=len(found), counted=count_on_exact_solver(solver, ranges["frequency"], decay, k))


def tabulated_trial(seed, points=120, slices=2):
    rng = np.random.default_rng(seed)
    (solver, ranges), tol = tabulated_case(rng), rng.choice([1e-3, 1e-5, 1e-5])
    model, seconds = _timed_fit(solver, ranges, tol)
    smooth = fr.fit_model(solver.with_stack(solver.stack.analytic(contents(model).domain.k0_range)), tol=tol, **ranges)
    error = model_error(solver, model, rng, points, slices) if model.converged else 0
    return Outcome(model, error, seconds, model.solves / smooth.solves)


def summary(outcomes, cost):
    converged = [outcome for outcome in outcomes if outcome.model.converged]
    columns = {
        "exact solves": [outcome.model.solves for outcome in outcomes],
        cost: [outcome.cost for outcome in outcomes],
        "seconds": [outcome.seconds for outcome in outcomes],
        "error / bound": [outcome.error for outcome in converged],
    }
    rows = [[name, *(f"{float(f'{x:.2g}'):g}" for x in np.percentile(xs, PERCENTILES))] for name, xs in columns.items()]
    return (
        f"{table(['percentile', *map(str, PERCENTILES)], rows)}\n\n{len(converged)} of {len(outcomes)} models "
        f"converged, and {sum(outcome.error > 1 for outcome in converged)} of those missed their bound."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, help="1000, or 100 with --tables")
    parser.add_argument("--poles", action="store_true")
    parser.add_argument("--tables", action="store_true")
    arguments, outcomes = parser.parse_args(), []
    # The truncations are small for speed. A model answers for its solver however accurate that is.
    warnings.filterwarnings("ignore", ".*(harmonics|matched coordinates)")
    warnings.filterwarnings("ignore", "the pole search is incomplete")  # then fewer lines are tried
    print("seed    tol  solves  patches  error/bound     cost  seconds  with checks")
    for seed in range(arguments.first, arguments.first + (arguments.count or (100 if arguments.tables else 1000))):
        start = time.process_time()
        outcomes.append(outcome := tabulated_trial(seed) if arguments.tables else trial(seed, poles=arguments.poles))
        model = outcome.model
        remark = "  WRONG" * (not outcome.is_honest) + "  not converged" * (not model.converged)
        print(
            f"{seed:4} {model.tol:6.0e} {model.solves:7} {len(contents(model).patches):8} {outcome.error:12.1e} "
            f"{outcome.cost:8.1f} {outcome.seconds:8.2f} {time.process_time() - start:12.2f}{remark}",
            flush=True,
        )
        outcomes[-1] = outcome._replace(model=SimpleNamespace(converged=model.converged, solves=model.solves))
    print(summary(outcomes, "solves / those for smooth materials" if arguments.tables else "fit, in exact points"))
    if arguments.poles:
        differing = sum(outcome.found != outcome.counted for outcome in outcomes)
        print(f"{sum(outcome.found for outcome in outcomes)} poles were found; {differing} counts differ.")
    return 0 if all(outcome.is_honest for outcome in outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
