"""A notch filter, designed on a model over its lengths: `python examples/design_filter.py`.

A shallow grating on a waveguide reflects one narrow line. One fit covers every period, ridge height and film. The rest
takes no exact solve: the resonances give a start, a least-squares fit shapes the line, and random errors in the lengths
give the yield. The exact solver then confirms the design.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import fastrwa as fr

CENTRE, LINE_WIDTH = 0.85, 0.004  # µm; the second is the full width at half maximum
BAND = np.linspace(0.83, 0.87, 161)
RANGES = {"period": (0.48, 0.53), "height": (0.03, 0.08), "film": (0.16, 0.21)}
SCATTER = {"period": 0.0002, "height": 0.002, "film": 0.001}  # µm, the standard deviations of the process
LEAST_REFLECTANCE = 0.8  # at CENTRE, of a filter that passes


def grating(period: float, height: float, film: float) -> fr.Stack:
    layers = [fr.Layer(height, 1.0, [fr.Stripe(period / 2, eps=4.0)]), fr.Layer(film, 4.0)]
    return fr.Stack(fr.Lattice.line(period), layers, substrate=2.13)


def reflectance(spectrum: fr.Spectrum) -> np.ndarray:
    return spectrum.reflectance("s")


def start(model: fr.Model) -> np.ndarray:
    """Of a coarse grid of structures, the one whose pole is nearest to the wanted line's."""
    grid = np.meshgrid(*(np.linspace(*ends, count) for ends, count in zip(RANGES.values(), (9, 3, 2), strict=True)))
    poles = model.resonances(parameters=dict(zip(RANGES, grid, strict=True))).nearest(CENTRE)
    best = np.nanargmin(np.abs(poles.wavelength - (CENTRE + 0.5j * LINE_WIDTH)))
    return np.array([values.flat[best] for values in grid])


def design(model: fr.Model) -> dict[str, float]:
    """The lengths whose spectrum is nearest to a Lorentzian line."""
    target = 1 / (1 + (2 * (BAND - CENTRE) / LINE_WIDTH) ** 2)
    # Room is left for the scatter of the process.
    bounds = np.transpose([np.add(ends, [4 * SCATTER[name], -4 * SCATTER[name]]) for name, ends in RANGES.items()])

    def at(x: np.ndarray) -> dict:
        return {"wavelength": BAND, "parameters": dict(zip(RANGES, x, strict=True))}

    fit = least_squares(
        lambda x: reflectance(model.spectrum(**at(x))) - target,
        np.clip(start(model), *bounds),
        jac=lambda x: model.jacobian(reflectance, along=list(RANGES), **at(x)).matrix,
        bounds=bounds,
    )
    return dict(zip(RANGES, fit.x.tolist(), strict=True))


def main(orders: int = 10, tol: float = 1e-4, picture: str = "design_filter.png") -> dict[str, float]:
    solver = fr.Solver(grating(0.5, 0.05, 0.18), orders)
    model = fr.fit_model(solver, stack=grating, parameters=RANGES, wavelength=(BAND[0], BAND[-1]), tol=tol)
    best, rng = design(model), np.random.default_rng(0)
    made = {name: np.clip(rng.normal(best[name], SCATTER[name], 100_000), *RANGES[name]) for name in RANGES}
    peaks = reflectance(model.spectrum(wavelength=CENTRE, parameters=made))
    modelled = reflectance(model.spectrum(wavelength=BAND, parameters=best))
    exact = reflectance(solver.with_stack(grating(**best)).spectrum(wavelength=BAND))
    print(f"{model.solves} exact solves; " + ", ".join(f"{name} {value:.4f} µm" for name, value in best.items()))
    print(f"the model is within {np.abs(modelled - exact).max():.0e} of the exact solver there")
    print(f"{np.mean(peaks > LEAST_REFLECTANCE):.0%} of {peaks.size:,} filters reflect over {LEAST_REFLECTANCE:.0%}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    some = model.spectrum(wavelength=BAND[:, None], parameters={name: values[:30] for name, values in made.items()})
    left.plot(BAND, reflectance(some), color="0.8", linewidth=0.5)
    left.plot(BAND, modelled, label="design")
    left.plot(BAND[::4], exact[::4], "k.", label="exact solver")
    left.set(xlabel="wavelength (µm)", ylabel="reflectance")
    left.legend()
    right.hist(peaks, bins=50)
    right.set(xlabel=f"reflectance at {CENTRE} µm", ylabel="filters")
    figure.savefig(picture)
    plt.close(figure)
    return best


if __name__ == "__main__":
    main()
