"""A silicon grating that sends a band of light into one order: `python examples/optimize_grating.py`.

The objective is the mean efficiency over the band less a price on its ripple. `fr.vjp` gives its gradient for
the thickness and for the width and centre of each of three stripes.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint, minimize

import fastrwa as fr
import fastrwa.plot

PERIOD, SILICON, GLASS = 2.0, 12.1, 2.1
BAND = (1.50, 1.60)  # µm
ORDER = (1, 0)  # leaves at about 50 degrees
RIPPLE_PRICE = 5.0
SMALLEST = 0.06  # µm, of stripes and gaps. It also keeps edges from touching, where there is no gradient
START = np.array([0.9, 0.12, 0.20, 0.30, -0.65, 0.0, 0.65])  # thickness, three widths, three centres


def solver_of(x: np.ndarray, orders: int) -> fr.Solver:
    stripes = [fr.Stripe(width, eps=SILICON, center=center) for width, center in zip(x[1:4], x[4:], strict=True)]
    return fr.Solver(fr.Stack(fr.Lattice.line(PERIOD), [fr.Layer(x[0], 1.0, stripes)], cover=GLASS), orders)


def loss(x: np.ndarray, orders: int) -> tuple[float, np.ndarray]:
    spectrum, pull_back = fr.vjp(solver_of(x, orders), wavelength=np.linspace(*BAND, 7))
    efficiency = spectrum.transmittance("p", ORDER)
    ripple = efficiency - efficiency.mean()
    layer = pull_back({("transmittance", "p", ORDER): (2 * RIPPLE_PRICE * ripple - 1) / len(ripple)}).layers[0]
    slopes = [layer.thickness, *(s.width for s in layer.shapes), *(s.center for s in layer.shapes)]
    return RIPPLE_PRICE * efficiency.var() - efficiency.mean(), np.array(slopes)


def main(orders: int = 25, iterations: int = 60, picture: str = "optimize_grating.png") -> np.ndarray:
    following = np.roll(np.eye(3), 1, axis=1)
    gaps = np.hstack([np.zeros((3, 1)), -(np.eye(3) + following) / 2, following - np.eye(3)])
    best = minimize(
        loss,
        START,
        args=(orders,),
        jac=True,
        method="SLSQP",
        bounds=[(0.2, 1.2), *3 * [(SMALLEST, 1.0)], *3 * [(-PERIOD, PERIOD)]],
        constraints=LinearConstraint(gaps, lb=SMALLEST - np.array([0, 0, PERIOD])),
        options={"maxiter": iterations},
    ).x

    figure, axes = plt.subplot_mosaic([["before", "band"], ["after", "band"]], figsize=(10, 5), layout="constrained")
    for name, x in (("before", START), ("after", best)):
        solver = solver_of(x, orders)
        spectrum = solver.spectrum(wavelength=np.linspace(*BAND, 101))
        fr.plot.structure(solver.stack, ax=axes[name]).set_title(name)
        fr.plot.spectrum(spectrum, "transmittance", "p", order=ORDER, ax=axes["band"], label=name)
        print(f"{name}: mean efficiency {spectrum.transmittance('p', ORDER).mean():.3f} at {x.round(3)}")
    axes["band"].legend()
    figure.savefig(picture)
    plt.close(figure)
    return best


if __name__ == "__main__":
    main()
