"""The normal-vector rule's error on silicon cylinders and gold discs, beside fmmax, and the time to reach 1e-3.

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

TARGETS = (1e-2, 1e-3)
SUBSTRATE = 2.25
GRID = 600  # fmmax samples the pattern; on this grid the disc's area is right to 1e-4
BEST = "JONES_DIRECT_FOURIER"
OTHERS = ("JONES_FOURIER", "NORMAL_FOURIER", "POL_FOURIER", "FFT")
# Whole shells, which both programs keep as they are.
COUNTS = (45, 69, 97, 137, 185, 241, 293, 373, 505)
FEW_COUNTS = (97, 185, 293)


@dataclass(frozen=True)
class Case:
    period: float
    radius: float
    height: float
    material: fr.Material
    wavelengths: tuple[float, ...]
    reference_counts: tuple[int, ...]
    reference: tuple[float, ...]  # the mean over those truncations, from --reference
    substrate: float = SUBSTRATE


CASES = {
    "ε = 12 cylinders": Case(
        1.0,
        0.3,
        0.5,
        fr.Material(12),
        (1.15, 1.3, 1.6, 1.9, 2.1, 2.4),
        (1800,),
        (0.57313, 0.08236, 0.00759, 0.7901, 0.93689, 0.05556),
    ),
    "gold discs": Case(
        0.4,
        0.1,
        0.04,
        fr.Material.drude(8.95, 0.069, eps_inf=9.5),
        (0.62, 0.66, 0.7, 0.76, 0.85, 1.0),
        (621, 749, 877, 1000, 1129, 1313),
        (0.2097, 0.3818, 0.6339, 0.757, 0.3304, 0.1332),
    ),
}
Curve = list[tuple[int, float, float]]  # harmonics, error, seconds


def reflectance(case: Case, count: int) -> np.ndarray:
    layer = fr.Layer(case.height, 1.0, [fr.Circle(case.radius, eps=case.material)])
    stack = fr.Stack(fr.Lattice.square(case.period), [layer], substrate=case.substrate)
    solver = fr.Solver(stack, factorization="normal", harmonics=count)
    return solver.spectrum(wavelength=case.wavelengths).reflectance("p", order=(0, 0))


def compile_fmmax(formulation: str, count: int, substrate: float = SUBSTRATE) -> Callable[[Case], np.ndarray]:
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
            for eps in (jnp.ones((1, 1), complex), grid, jnp.full((1, 1), substrate, complex))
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


def typical_error(curve: Curve, like: Curve) -> float:
    """The geometric mean over the truncations that `like` has."""
    counts = [count for count, _, _ in like]
    return float(np.exp(np.mean([np.log(error) for count, error, _ in curve if count in counts])))


def time_to(target: float, curve: Curve) -> tuple[float, bool, str]:
    """The time of the first truncation within the target, or else a lower bound; and whether it was reached."""
    for count, error, seconds in curve:
        if error <= target:
            return seconds, True, f"{duration(seconds)} at {count}"
    return curve[-1][2], False, f"not by {curve[-1][0]}, {duration(curve[-1][2])}"


def report(results: dict[str, dict[str, Curve]]) -> None:
    for name in CASES:
        curves = {method: both[name] for method, both in results.items()}
        ours, peers = curves["fastrwa"], [curve for method, curve in curves.items() if method != "fastrwa"]
        ratios = {method: typical_error(ours, curve) / typical_error(curve, curve) for method, curve in curves.items()}
        rows = [
            (method, f"{ratios[method]:.2f}", *(time_to(target, curve)[2] for target in TARGETS))
            for method, curve in curves.items()
        ]
        header = ["method", "fastrwa's error over its own", *(f"time to {target:g}, harmonics" for target in TARGETS)]
        print(f"\n{name}\n" + table(header, rows))
        print(f"no larger an error at equal harmonics: {verdict(max(ratios.values()) <= 1)}")
        for target in TARGETS:
            seconds, reached, _ = time_to(target, ours)
            sooner = reached and all(seconds < time_to(target, curve)[0] for curve in peers)
            print(f"reaches {target:g} in less time: {verdict(sooner)}")


def plot(results: dict[str, dict[str, Curve]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for name, axes in zip(CASES, figure.subplots(1, 2), strict=True):
        for method, curves in results.items():
            counts, errors, _ = zip(*curves[name], strict=True)
            style = {"color": "black", "linewidth": 2.5, "zorder": 3} if method == "fastrwa" else {"linewidth": 1}
            label = method if method == "fastrwa" else f"fmmax {method}"
            axes.loglog(counts, errors, "o-", markersize=3, label=label, **style)
        axes.set(title=name, xlabel="harmonics", ylabel="mean error in reflectance")
        axes.set_xticks([50, 100, 200, 400], ["50", "100", "200", "400"])
        axes.set_xticks([], minor=True)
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
            values = np.array([reflectance(case, count) for count in case.reference_counts])
            print(name, values.mean(axis=0).round(5), f"scatter {np.mean(abs(values - values.mean(axis=0))):.1e}")
        return
    print(machine())
    plan = {"fastrwa": COUNTS, BEST: FEW_COUNTS}
    if options.full:
        plan |= {BEST: COUNTS[:7]} | dict.fromkeys(OTHERS, COUNTS[:5])
    with worker() as call:
        results = {method: call(measure, method, counts) for method, counts in plan.items()}
    report(results)
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
