"""The error and the cost of a band average against the Q of a line in it: `python -m profiling.integrals`."""

import numpy as np

import fastrwa as fr
from profiling.measuring import duration, machine, table, timed, verdict

BAND, TOL = (0.62, 0.72), 1e-6
SOLVER = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.4, 1.0, [fr.Stripe(0.6, eps=4.0)])]), 10)


def poles_at(kx: float) -> np.ndarray:
    """By rising width. The first is a bound state at kx = 0, so its Q goes as 1/kx²."""
    poles = fr.find_poles(SOLVER, frequency=BAND, max_decay=1e-2, kx=kx).frequency
    return poles[np.argsort(-poles.imag)]


def reference(band: tuple[float, float], kx: float, lines: np.ndarray) -> float:
    """Exact solves at 16 Gauss nodes in each of some panels that halve toward every line."""
    steps = np.ptp(band) * 0.5 ** np.arange(1, 40)
    cuts = np.unique(np.clip(np.r_[np.linspace(*band, 17), (lines[:, None] + np.r_[-steps, steps]).ravel()], *band))
    (nodes, weights), half = np.polynomial.legendre.leggauss(16), np.diff(cuts)[:, None] / 2
    values = SOLVER.spectrum(frequency=cuts[:-1, None] + half * (1 + nodes), kx=kx).transmittance("s")
    return float((values * half * weights).sum() / np.ptp(band))


def main() -> None:
    def average(band: tuple[float, float], kx: float) -> object:
        return fr.integrate(SOLVER, "transmittance", "s", frequency=band, kx=kx, tol=TOL)

    average(BAND, 0.1)
    pole, rows, solves = poles_at(0.01)[0], [], []
    for q_factor, widths in [(1e3, None), (1e5, None), (1e7, None), (1e9, None), (1e7, 10)]:
        kx = 0.01 * np.sqrt(pole.real / (-2 * pole.imag) / q_factor)
        poles = poles_at(kx)
        band = BAND if widths is None else tuple(poles[0].real + poles[0].imag * widths * np.array([0.8, -1.2]))
        seconds, integral = timed(average, band, kx)
        error = abs(integral.average - reference(band, kx, poles.real))
        solves.append(integral.solves)
        good = error <= integral.average_error <= TOL and solves[-1] <= solves[0] + 3
        figures = [f"{error:.0e}", f"{integral.average_error:.0e}", str(solves[-1]), str(integral.evaluations)]
        name = "0.62 to 0.72" if widths is None else f"{widths} linewidths"
        rows.append([f"{poles[0].real / -poles[0].imag / 2:.1e}", name, *figures, duration(seconds), verdict(good)])
    print(machine())
    print(table(["Q", "band", "error", "estimate", "exact solves", "evaluations", "time", "target"], rows))


if __name__ == "__main__":
    main()
