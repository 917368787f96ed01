"""Metals and high contrast beside outside values.

    python -m profiling.metals [accuracy] [large] [resonance] [poles] [fmmax] [elements]

accuracy, the default, and resonance take under a minute each. large goes to 1400 harmonics. fmmax needs that package,
and elements, which computes the values in PARTICLES afresh, needs ngsolve and 3 GB.
"""

import argparse
import time
import warnings

import numpy as np

import fastrwa as fr
from profiling.convergence import BEST, OTHERS, Case, compile_fmmax
from profiling.measuring import machine, verdict

HBAR = 6.582119569e-16  # eV·s


def particles(lattice, height, *shapes, substrate=1.0):
    return fr.Stack(lattice, [fr.Layer(height, 1.0, shapes)], substrate=substrate)


# The discs of Weiss et al., Opt. Express 17, 8051, and a harder one. R and T are from finite elements, to 2e-4.
GOLD = fr.Material.drude(1.37e16 * HBAR, 0.85e14 * HBAR)
DISCS = {
    "gold discs": (
        particles(fr.Lattice.square(0.7), 0.05, fr.Circle(0.15, eps=GOLD)),
        299.792458 / np.array([300, 350, 370, 390]),
        [[0.1453, 0.5791, 0.9130, 0.5117], [0.8420, 0.3694, 0.0036, 0.4392]],
    ),
    "harder disc": (particles(fr.Lattice.square(0.5), 0.06, fr.Circle(0.09, eps=-14 + 1.1j)), 0.6, [0.6624, 0.1006]),
}
DISC_TARGETS = {"gold discs": (450, 3e-3), "harder disc": (625, 5e-3)}

# On glass, each on its plasmon: the lattice, the shape, the wavelength and the angle; fastrwa's truncation; the order
# of the finite elements and their levels of refinement; and R and T in p from those.
PARTICLES = {
    "ellipses": (
        (fr.Lattice.square(0.35), fr.Ellipse((0.08, 0.05), eps=-22 + 1.4j), 0.78, 0),
        ({"harmonics": 450}, (3, 3), (0.2395, 0.6702)),
    ),
    "hexagonal discs": (
        (fr.Lattice.hexagonal(0.35), fr.Circle(0.08, eps=-18 + 1.2j), 0.72, 0),
        ({"harmonics": 450}, (3, 2), (0.4523, 0.4365)),
    ),
    "discs at 30°": (
        (fr.Lattice.square(0.3), fr.Circle(0.08, eps=-18 + 1.2j), 0.72, 30),
        ({"harmonics": 450}, (2, 3), (0.4807, 0.3997)),
    ),
    "bars": (
        (fr.Lattice.square(0.35), fr.Rectangle((0.14, 0.08), eps=-22 + 1.4j), 0.78, 0),
        ({"orders": 13}, (3, 3), (0.4605, 0.3404)),
    ),
}


def report(name, error, target):
    print(f"{name}: {error:.1e}, target {target:g}: {verdict(error <= target)}", flush=True)


def totals(solver, **point):
    spectrum = solver.spectrum(**point)
    return np.array([spectrum.reflectance("p"), spectrum.transmittance("p")])


def disc_error(name, **truncation):
    stack, wavelength, expected = DISCS[name]
    return np.abs(totals(fr.Solver(stack, **truncation), wavelength=wavelength) - expected).max()


def ellipses_zero(harmonics):
    """The wavelength of the transmission zero of two tilted silicon ellipses, by the secant method."""
    shapes = (fr.Ellipse((0.11, 0.33), center=(0.33 * s, 0), angle_deg=20 * s, eps=3.48**2) for s in (1, -1))
    solver = fr.Solver(particles(fr.Lattice.square(1.32), 0.2, *shapes), harmonics=harmonics)
    wavelengths = np.array([1.548, 1.549])
    first, second = solver.spectrum(wavelength=wavelengths).transmission_amplitude("p")
    return float(wavelengths[0] - (first / (second - first)).real * np.ptp(wavelengths))


def accuracy():
    for name, (most, target) in DISC_TARGETS.items():
        print(name, *(f"{n} harmonics {disc_error(name, harmonics=n):.1e}," for n in (121, 225)))
        report(f"{name}, {most} harmonics", disc_error(name, harmonics=most), target)
    report("gold discs, orders 10", disc_error("gold discs", orders=10), 3e-3)

    gold = (0.2 + 3.4j) ** 2
    lamellar = particles(fr.Lattice.line(1.0), 0.3, fr.Stripe(0.5, eps=gold), substrate=gold)
    spectrum = fr.Solver(lamellar, orders=20).spectrum(wavelength=0.6328, theta_deg=20)
    found = np.array([spectrum.reflectance("p", order) for order in (0, -1)])
    report("lamellar gold, 41 orders", np.abs(found - [0.79435, 0.013591]).max(), 1e-4)

    aluminium, x = (1.38 + 7.62j) ** 2, np.arange(400) / 800
    layers = fr.slice_surface(np.column_stack([x, 0.1 * np.cos(4 * np.pi * x)]), period=0.5, slices=40, below=aluminium)
    for reach in (10, 30):
        solver = fr.Solver(fr.Stack(fr.Lattice.line(0.5), layers, substrate=aluminium), orders=reach)
        spectrum = solver.spectrum(wavelength=0.6328, theta_deg=30)
        found = np.array([spectrum.reflectance("p", order) for order in (-1, 0)])
        report(f"aluminium sinusoid, {2 * reach + 1} orders", np.abs(found - [0.8695729, 0.0028149]).max(), 1e-3)

    # The limit is that of `large`.
    report("zero of the ellipses at 250 harmonics, nm from 1548.9", abs(1e3 * ellipses_zero(250) - 1548.9), 2)

    copper = particles(fr.Lattice.square(100), 0.2, fr.Circle(25, eps=-7.5e4 + 1.5e6j))
    with warnings.catch_warnings(record=True, action="always") as heard:
        absorbed = fr.Solver(copper, harmonics=225).spectrum(wavelength=299.792458).absorptance("p")
    print(f"copper discs absorb {absorbed:.3f}, with {len(heard)} warnings: {verdict(absorbed < 0.01 or bool(heard))}")

    for name, ((lattice, shape, wavelength, theta), (truncation, _, expected)) in PARTICLES.items():
        solver = fr.Solver(particles(lattice, 0.04, shape, substrate=2.25), **truncation)
        error = np.abs(totals(solver, wavelength=wavelength, theta_deg=theta) - expected).max()
        report(f"{name}, {solver.harmonics} harmonics", error, 5e-3)


def large():
    for harmonics in (900, 1400):
        for name, (_, target) in DISC_TARGETS.items():
            report(f"{name}, {harmonics} harmonics", disc_error(name, harmonics=harmonics), target)
    for harmonics in (450, 800):
        print(f"zero of the ellipses at {harmonics} harmonics: {1e3 * ellipses_zero(harmonics):.1f} nm", flush=True)


def lattice_of_discs(harmonics):
    glass, disc = 1.52**2, fr.Circle(0.06, eps=fr.Material.lookup("Au/Johnson"))
    stack = fr.Stack(fr.Lattice.square(0.5), [fr.Layer(0.03, glass, [disc])], glass, glass)
    return fr.Solver(stack, harmonics=harmonics)


def resonance():
    dips, wavelengths = [], np.array([0.812, 0.8145, 0.817])
    for harmonics in (225, 289, 361, 441, 529, 625):
        a, b, _ = np.polyfit(
            wavelengths - wavelengths[1], totals(lattice_of_discs(harmonics), wavelength=wavelengths)[1], 2
        )
        dips.append(1e3 * (wavelengths[1] - b / (2 * a)))
    report(f"the lattice resonance, at {np.round(dips, 2)} nm, moves by", np.ptp(dips), 1)


def poles():
    counts = []
    for harmonics in (225, 625):
        start, found = time.perf_counter(), fr.find_poles(lattice_of_discs(harmonics), wavelength=(0.77, 0.86))
        print(f"{harmonics} harmonics, {time.perf_counter() - start:.0f} s:", found.physical.wavelength, flush=True)
        counts.append(len(found.physical))
    print(f"physical poles {counts}: {verdict(len(set(counts)) == 1)}")


def fmmax(methods=(BEST, *OTHERS[:3])):
    """Each of its rules is run at rising truncations until it reaches 1e-2 in R, or has taken 20 times as long."""
    stack, wavelengths, (expected, _) = DISCS["gold discs"]
    case = Case(0.7, 0.15, 0.05, GOLD, tuple(wavelengths), (), (), substrate=1.0)
    disc_error("harder disc", harmonics=121)  # loads the kernels, and has another map
    start = time.process_time()
    error = disc_error("gold discs", harmonics=149, threads=1)
    ours = time.process_time() - start
    report(f"fastrwa at 149 harmonics, in {ours:.2f} s", error, 1e-2)
    for method in methods:
        for count in (97, 185, 293, 441, 621, 1000):
            run, start = compile_fmmax(method, count, case.substrate), time.process_time()
            error, seconds = np.abs(run(case) - expected).max(), time.process_time() - start
            print(f"  {method} at {count}: {error:.1e} in {seconds:.1f} s", flush=True)
            if error <= 1e-2 or seconds > 20 * ours:
                break
        bound = "" if error <= 1e-2 else "over "
        print(f"{method} needs {bound}{seconds / ours:.0f} times as long, target 10: {verdict(seconds >= 10 * ours)}")


def elements():
    from profiling.peers.with_ngsolve import efficiencies

    for name, ((lattice, shape, wavelength, theta), (_, refinement, _)) in PARTICLES.items():
        stack = particles(lattice, 0.04, shape, substrate=2.25)
        print(name, np.round(efficiencies(stack, wavelength, theta, *refinement), 4), flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (accuracy, large, resonance, poles, fmmax, elements)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", default=["accuracy"])
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"{', '.join(unknown)} is none of {', '.join(parts)}")
    print(machine())
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
