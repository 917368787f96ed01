"""Three lengths of a line grating, from its Mueller spectra: `python examples/fit_scatterometry.py`.

Oxide lines with sloped walls stand on a nitride film on silicon. The "measurement" is a spectrum at more harmonics,
with noise. `fr.jacobian` gives the least-squares fit its derivatives, and so the uncertainty of each length.
It needs the database of materials: pip install refractiveindex.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import fastrwa as fr

OXIDE, NITRIDE, SILICON = map(fr.Material.lookup, ("SiO2/Malitson", "Si3N4/Luke", "Si/Aspnes"))
PERIOD, WIDENING, SLICES = 0.24, 0.02, 4  # µm; the foot of a line is wider than its top by WIDENING
TRUE = {"width": 0.105, "height": 0.182, "film": 0.031}  # µm
GUESS = {"width": 0.120, "height": 0.165, "film": 0.036}
NOISE = 2e-3
# With the plane of incidence at 45° to the lines, s and p mix, and all sixteen entries tell something.
DIRECTION = {"theta_deg": 65, "phi_deg": 45}


def build(width: float, height: float, film: float) -> fr.Stack:
    widths = width + WIDENING * ((np.arange(SLICES) + 0.5) / SLICES - 0.5)
    lines = [fr.Layer(height / SLICES, 1.0, [fr.Stripe(each, eps=OXIDE)]) for each in widths]
    return fr.Stack(fr.Lattice.line(PERIOD), [*lines, fr.Layer(film, NITRIDE)], substrate=SILICON)


def normalised_mueller(spectrum: fr.Spectrum) -> np.ndarray:
    """(wavelengths, 15): the entries over the first, as an ellipsometer reports them."""
    entries = spectrum.reflection_mueller().reshape(-1, 16)
    return entries[:, 1:] / entries[:, :1]


def main(orders: int = 10, count: int = 60, picture: str = "fit_scatterometry.png") -> tuple[np.ndarray, np.ndarray]:
    """The fitted lengths and their standard errors."""
    points = {"wavelength": np.linspace(0.35, 0.8, count), **DIRECTION}
    measured = normalised_mueller(fr.Solver(build(**TRUE), 2 * orders).spectrum(**points))
    measured += np.random.default_rng(0).normal(scale=NOISE, size=measured.shape)
    solver = fr.Solver(build(**GUESS), orders)

    @functools.cache  # SciPy asks for the residuals and for their Jacobian apart
    def model(*lengths: float) -> fr.Jacobian:
        parameters = dict(zip(GUESS, lengths, strict=True))
        return fr.jacobian(solver, normalised_mueller, stack=build, parameters=parameters, **points)

    fit = least_squares(
        lambda lengths: (model(*lengths).value - measured).ravel() / NOISE,
        list(GUESS.values()),
        jac=lambda lengths: model(*lengths).matrix / NOISE,
        bounds=(0, [PERIOD - WIDENING, 1, 1]),
        x_scale=0.01,
        ftol=1e-4,
    )
    errors = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
    print(f"{fit.nfev} evaluations, chi² per point {2 * fit.cost / measured.size:.2f}")
    for (name, true), found, error in zip(TRUE.items(), fit.x, errors, strict=True):
        print(f"{name}: {1e3 * found:.2f} ± {1e3 * error:.2f} nm, and truly {1e3 * true:.2f}")

    figure, axes = plt.subplots(4, 4, sharex=True, figsize=(11, 8), layout="constrained")
    for entry, ax in enumerate(axes.flat[1:]):
        ax.plot(points["wavelength"], measured[:, entry], "k.", markersize=3, label="measured")
        ax.plot(points["wavelength"], model(*GUESS.values()).value[:, entry], ":", label="guess")
        ax.plot(points["wavelength"], model(*fit.x).value[:, entry], label="fit")
        ax.set_title(f"m{(entry + 1) // 4 + 1}{(entry + 1) % 4 + 1}")
    axes[0, 0].legend(*axes[0, 1].get_legend_handles_labels(), loc="center")
    axes[0, 0].set_axis_off()
    figure.supxlabel("wavelength (µm)")
    figure.savefig(picture)
    plt.close(figure)
    return fit.x, errors


if __name__ == "__main__":
    main()
