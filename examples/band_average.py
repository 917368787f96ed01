"""Averages over a line that no grid would find: `python examples/band_average.py`.

A weakly absorbing grating has a bound state at normal incidence. Just off it, that is a line with Q near 1e6 which
holds half of the band's absorption. The picture shows what a spectrometer sees of it, and what even grids make of it.
"""

import matplotlib.pyplot as plt
import numpy as np

import fastrwa as fr

BAND, KX = (1.40, 1.60), 0.002  # µm, rad/µm
RESOLUTION, APERTURE = 0.002, 0.02  # µm


def main(orders: int = 10, largest_grid: int = 30_000, picture: str = "band_average.png") -> tuple[float, float]:
    layer = fr.Layer(0.4, eps=1.0, shapes=[fr.Stripe(0.6, eps=4 + 2e-6j)])
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [layer]), orders)

    band = fr.integrate(solver, "absorptance", "s", wavelength=BAND, kx=KX, tol=1e-9)
    print(f"mean absorptance {band.average:.6e} ± {band.average_error:.0e}, from {band.solves} exact solves")

    readings = np.linspace(*BAND, 801)
    seen = dict(wavelength=readings, resolution=RESOLUTION, tol=1e-6)
    beam = fr.integrate(solver, "absorptance", "s", kx=KX, **seen)
    half_angle = np.degrees(np.arcsin(APERTURE))
    fan = fr.integrate(solver, "absorptance", "s", theta_deg=(0, half_angle), **seen)

    counts = np.geomspace(30, largest_grid, 19).astype(int)
    grids = [np.linspace(*BAND, count) for count in counts]
    sums = np.array([np.trapezoid(solver.spectrum(wavelength=w, kx=KX).absorptance("s"), w) for w in grids])

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.semilogy(readings, beam.average, label=f"plane wave, $k_x$ = {KX} rad/µm")
    left.semilogy(readings, fan.average, label=f"cylindrical lens, NA {APERTURE}")
    left.set(xlabel="wavelength (µm)", ylabel="absorptance", title=f"At a resolution of {1000 * RESOLUTION:g} nm")
    right.loglog(counts, np.abs(sums / band.value - 1), "o-", label="even grid")
    right.loglog(band.solves, band.error / band.value, "*", markersize=14, label="fr.integrate, its own estimate")
    right.set(xlabel="exact solves", ylabel="relative error", title="The band's mean absorptance")
    left.set(ylim=(1e-6, 1e-2), xticks=np.linspace(*BAND, 5))
    left.legend()
    right.legend()
    figure.savefig(picture)
    plt.close(figure)
    return band.value, np.trapezoid(beam.value, readings)


if __name__ == "__main__":
    main()
