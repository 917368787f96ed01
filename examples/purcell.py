"""A dipole in a photonic-crystal membrane: `python examples/purcell.py`.

In the band gap nothing is guided and emission is inhibited. Above the gap, modes that were guided leak out instead.
The picture shows where the power goes, and the far field at the brightest wavelength.
"""

import matplotlib.pyplot as plt
import numpy as np

import fastrwa as fr
import fastrwa.plot

PERIOD, RADIUS, THICKNESS = 0.42, 0.12, 0.22  # µm
BAND = (1.0, 1.9)  # µm


def main(harmonics: int = 61, points: int = 46, step_deg: float = 4.0, picture: str = "purcell.png") -> np.ndarray:
    membrane = fr.Layer(THICKNESS, eps=12.0, shapes=[fr.Circle(RADIUS, eps=1.0)])
    solver = fr.Solver(fr.Stack(fr.Lattice.hexagonal(PERIOD), [membrane]), harmonics=harmonics)
    # Midway between two holes, in the middle plane, and along the vein between them.
    dipole = dict(position=(PERIOD / 2, 0, THICKNESS / 2), orientation="y", tol=1e-2)

    spectrum = fr.purcell_factor(solver, wavelength=np.linspace(*BAND, points), **dipole)
    print(spectrum)
    brightest = fr.purcell_factor(solver, wavelength=spectrum.wavelength[spectrum.up.argmax()], **dipole)
    print(f"at {brightest.wavelength:.3f} µm: {brightest!r}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), width_ratios=(3, 2), layout="constrained")
    fr.plot.emission(spectrum, ax=left).set_title("A dipole in the middle of the membrane")
    fr.plot.far_field(brightest, step_deg=step_deg, ax=right).set_title(f"Far field at {brightest.wavelength:.2f} µm")
    figure.savefig(picture)
    plt.close(figure)
    return spectrum.value


if __name__ == "__main__":
    main()
