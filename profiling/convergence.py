"""Error against harmonics for silicon cylinders and gold discs, beside fmmax, and the time to reach 1e-3.

    python -m profiling.convergence [--full] [--plot docs/images/convergence.png] [--reference]

The error is the mean, over six wavelengths, of that in the specular reflectance at normal incidence. By
default only fmmax's best formulation runs, at a few truncations; --full runs them all and takes minutes.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import fastrwa as fr
from profiling.measuring import duration, machine, table, timed, verdict, worker

TARGET = 1e-3
SUBSTRATE = 2.25
GRID = 600  # fmmax samples the pattern; on this grid the disc's area is right to 1e-4
BEST = "JONES_DIRECT_FOURIER"
FORMULATIONS = (BEST, "JONES_FOURIER", "NORMAL_FOURIER", "POL_FOURIER", "FFT")
# Whole shells, which both programs keep as they are.
COUNTS, FEW_COUNTS = (45, 69, 97, 137, 185, 241, 293, 373), (97, 185, 293)
REFERENCE_COUNTS = (1300, 1800)


@dataclass(frozen=True)
class Case:
    period: float
    radius: float
    height: float
    material: fr.Material
    wavelengths: tuple[float, ...]
    reference: tuple[float, ...]  # from --reference


CASES = {
    "ε = 12 cylinders": Case(1.0, 0.3, 0.5, fr.Material(12), (1.15, 1.3, 1.6, 1.9, 2.1, 2.4), ()),
    "gold discs": Case(
        0.4, 0.1, 0.04, fr.Material.drude(8.95, 0.069, eps_inf=9.5), (0.62, 0.66, 0.7, 0.76, 0.85, 1.0), ()
    ),
}
Curve = list[tuple[int, float, float]]  # harmonics, error, seconds


def reflectance(case: Case, count: int) -> np.ndarray:
    layer = fr.Layer(case.height, 1.0, [fr.Circle(case.radius, eps=case.material)])
    solver = fr.Solver(fr.Stack(fr.Lattice.square(case.period), [layer], substrate=SUBSTRATE), harmonics=count)
    return np.array([solver.spectrum(wavelength=w).reflectance("p", order=(0, 0)) for w in case.wavelengths])


def compile_fmmax(formulation: str, count: int) -> Callable[[Case], np.ndarray]:
    import fmmax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    unit = fmmax.LatticeVectors(u=fmmax.X, v=fmmax.Y)
    expansion = fmmax.generate_expansion(unit, count, fmmax.Truncation.CIRCULAR)

    def amplitude(wavelength, height, grid):
        modes = [
            fmmax.eigensolve_isotropic_media(
                wavelength, jnp.zeros(2), unit, eps, expansion, fmmax.Formulation[formulation]
            )
            for eps in (jnp.ones((1, 1), complex), grid, jnp.full((1, 1), SUBSTRATE, complex))
        ]
        return fmmax.stack_s_matrix(modes, [0.0, height, 0.0]).s21[0, 0]

    number = jax.ShapeDtypeStruct((), float)
    compiled = jax.jit(amplitude).lower(number, number, jax.ShapeDtypeStruct((GRID, GRID), complex)).compile()

    def run(case: Case) -> np.ndarray:
        x = (np.arange(GRID) + 0.5) / GRID - 0.5
        disc = np.hypot(x[:, None], x) < case.radius / case.period
        grids = ((w, np.where(disc, case.material.eps(wavelength=w), 1)) for w in case.wavelengths)
        return np.array(
            [
                abs(compiled(np.float64(w / case.period), np.float64(case.height / case.period), grid)) ** 2
                for w, grid in grids
            ]
        )

    return run


def measure(method: str, counts: tuple[int, ...]) -> dict[str, Curve]:
    """The time includes building the matrices, and excludes compiling."""
    curves: dict[str, Curve] = {name: [] for name in CASES}
    for case in CASES.values():
        reflectance(case, counts[0])
    for count in counts:
        run = (lambda case, n=count: reflectance(case, n)) if method == "fastrwa" else compile_fmmax(method, count)
        for name, case in CASES.items():
            seconds, values = timed(run, case)
            curves[name].append((count, float(np.mean(abs(values - case.reference))), seconds))
    return curves


def typical_error(curve: Curve, counts: tuple[int, ...]) -> float:
    return float(np.exp(np.mean([np.log(error) for count, error, _ in curve if count in counts])))


def time_to_target(curve: Curve) -> tuple[float, str]:
    """The time of the first truncation within the target, or else a lower bound."""
    for count, error, seconds in curve:
        if error <= TARGET:
            return seconds, f"{duration(seconds)} at {count} harmonics"
    return np.inf, f"not within {curve[-1][0]} harmonics, {duration(curve[-1][2])}"


def report(results: dict[str, dict[str, Curve]], counts: tuple[int, ...]) -> None:
    for name in CASES:
        errors = {method: typical_error(curves[name], counts) for method, curves in results.items()}
        times = {method: time_to_target(curves[name]) for method, curves in results.items()}
        rows = [(method, f"{errors[method]:.2e}", times[method][1]) for method in results]
        print(f"\n{name}\n" + table(["method", f"geometric mean error at {counts}", f"time to {TARGET:g}"], rows))
        ratio = errors.pop("fastrwa") / min(errors.values())
        print(f"error over that of fmmax's best: {ratio:.2f} (target 1 or less): {verdict(ratio <= 1)}")
        ours = times.pop("fastrwa")[0]
        bound = min(min(times[method][0], results[method][name][-1][2]) for method in times)
        print(f"reaches {TARGET:g} in less time: {verdict(ours < bound)}")


def plot(results: dict[str, dict[str, Curve]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    for name, column in zip(CASES, figure.subplots(2, 2, sharey="col").T, strict=True):
        for method, curves in results.items():
            counts, errors, seconds = zip(*curves[name], strict=True)
            style = {"color": "black", "linewidth": 2.5, "zorder": 3} if method == "fastrwa" else {"linewidth": 1}
            label = method if method == "fastrwa" else f"fmmax {method}"
            for axes, x in zip(column, (counts, seconds), strict=True):
                axes.loglog(x, errors, "o-", markersize=3, label=label, **style)
        column[0].set(title=name, xlabel="harmonics", ylabel="mean error in reflectance")
        column[0].set_xticks([50, 100, 200, 400, 800], ["50", "100", "200", "400", "800"])
        column[0].set_xticks([], minor=True)
        column[1].set(xlabel="seconds for six wavelengths, one core", ylabel="mean error in reflectance")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--full", action="store_true", help="every formulation and truncation")
    parser.add_argument("--plot", metavar="PNG", help="draw the curves")
    parser.add_argument("--reference", action="store_true", help="print the reference values afresh")
    options = parser.parse_args()
    if options.reference:
        for name, case in CASES.items():
            coarse, fine = (reflectance(case, count) for count in REFERENCE_COUNTS)
            print(name, tuple(fine.round(5).tolist()), f"last change {np.mean(abs(fine - coarse)):.1e}")
        return
    print(machine())
    counts = COUNTS if options.full else FEW_COUNTS
    with worker() as call:
        results = {"fastrwa": call(measure, "fastrwa", COUNTS + (505, 749) * options.full)}
        results |= {method: call(measure, method, counts) for method in (FORMULATIONS if options.full else [BEST])}
    report(results, counts)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
