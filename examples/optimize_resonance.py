"""Move a resonance to a target energy while raising its Q: `python examples/optimize_resonance.py`.

`fr.find_poles` places the mode of each design, and `fr.pole_gradient` gives the Jacobian of its energy and Q
for the thickness of a grating and the width of its stripes.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import fastrwa as fr
import fastrwa.plot

PERIOD, RIDGE, GLASS = 0.36, 5.8, 2.1
TARGET_ENERGY, TARGET_Q = 1.90, 500.0  # eV
ENERGY_UNIT = 0.02  # eV: missing the energy by this is as bad as missing Q by a factor of e
START = np.array([0.12, 0.22])  # µm: thickness and width


def solver_of(x: np.ndarray, orders: int) -> fr.Solver:
    grating = fr.Layer(x[0], 1.0, [fr.Stripe(x[1], eps=RIDGE)])
    return fr.Solver(fr.Stack(fr.Lattice.line(PERIOD), [grating], substrate=GLASS), orders)


def resonance(solver: fr.Solver):
    """The lowest mode that radiates, which is an s wave."""
    poles = fr.find_poles(solver, energy=(1.6, 2.3), max_decay=0.15)
    return poles[np.flatnonzero(poles.q_factor < 1e9)[0]]


def main(orders: int = 15, iterations: int = 40, picture: str = "optimize_resonance.png") -> np.ndarray:
    @functools.cache
    def gradient_at(*x: float):
        solver = solver_of(np.array(x), orders)
        return fr.pole_gradient(solver, resonance(solver))

    def misses(x: np.ndarray) -> np.ndarray:
        pole = gradient_at(*x)
        return np.concatenate([(pole.value.real - TARGET_ENERGY) / ENERGY_UNIT, np.log(pole.q_factor.value / TARGET_Q)])

    def jacobian(x: np.ndarray) -> np.ndarray:
        pole = gradient_at(*x)
        energy, q = (
            np.concatenate([g.layers[0].thickness, g.layers[0].shapes[0].width]) for g in (pole, pole.q_factor)
        )
        return np.array([energy.real / ENERGY_UNIT, q / pole.q_factor.value])

    bounds = ([0.08, 0.1], [0.3, PERIOD - 0.01])
    best = least_squares(misses, START, jacobian, bounds, x_scale=0.01, max_nfev=iterations).x

    figure, axes = plt.subplot_mosaic([["before", "line"], ["after", "line"]], figsize=(10, 5), layout="constrained")
    for name, x in (("before", START), ("after", best)):
        solver = solver_of(x, orders)
        pole = resonance(solver)
        line = pole.energy.real + pole.energy.imag * np.linspace(-3, 3, 61)
        spectrum = solver.spectrum(energy=np.union1d(np.linspace(1.7, 2.45, 300), line))
        fr.plot.structure(solver.stack, ax=axes[name]).set_title(name)
        fr.plot.spectrum(spectrum, "reflectance", "s", ax=axes["line"], label=name)
        print(f"{name}: {pole.energy[0].real:.5f} eV, Q = {pole.q_factor[0]:.1f} at {x.round(4)}")
    axes["line"].legend()
    figure.savefig(picture)
    plt.close(figure)
    return best


if __name__ == "__main__":
    main()
