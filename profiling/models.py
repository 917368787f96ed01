"""Fit the demanding models, and measure each at 200 fresh random points and across its lines.

    python -m profiling.models

Exits with 1 if one misses its bound, max(tol, 1e-10·Q).
"""

import sys

import numpy as np

import fastrwa as fr
from profiling.cases import CASES, SLAB
from profiling.measuring import duration, machine, table, timed, verdict
from profiling.survey import model_error

PAPER = {"energy": (2.7, 2.8), "kx": (0.02, 0.4), "ky": 1.0}


def jobs():
    slab, holes = SLAB.solver(), fr.Layer(0.5, 12.0, [fr.Circle(radius=0.2, eps=1.0)])
    crystal = fr.Solver(fr.Stack(fr.Lattice.square(1.0), [holes]), orders=(5, 5), threads=1)
    return {
        "the paper's map": (slab, PAPER),
        "the same at tol 1e-8": (slab, PAPER | {"tol": 1e-8}),
        "the slab, kx and ky in [-0.3, 0.3]": (slab, {"energy": (2.7, 2.8), "kx": (-0.3, 0.3), "ky": (-0.3, 0.3)}),
        "the slab, 2.0 to 3.2 eV along Γ-X": (slab, {"energy": (2.0, 3.2), "path": "Γ-X"}),
        "metal grating, 0.8 to 1.6 µm, 0° to 60°": (
            CASES["metal"].solver(),
            {"wavelength": (0.8, 1.6), "theta_deg": (0, 60)},
        ),
        "ε = 12 slab, frequency 0.25 to 0.55, kx 0 to 0.5": (crystal, {"frequency": (0.25, 0.55), "kx": (0.0, 0.5)}),
    }


def main():
    rows, errors = [], []
    for solver in (SLAB.solver(), CASES["metal"].solver()):  # loads the kernels
        fr.fit_model(solver, wavelength=(1.2, 1.201), tol=1e-2)
    for title, (solver, ranges) in jobs().items():
        seconds, model = timed(lambda solver=solver, ranges=ranges: fr.fit_model(solver, **ranges))
        errors.append(model_error(solver, model, np.random.default_rng(0), slices=3) if model.converged else np.inf)
        sharpest = f"{model._all_checks.q_factor.max():.0e}"
        rows.append(
            [title, str(model.solves), duration(seconds), sharpest, f"{errors[-1]:.1e}", verdict(errors[-1] <= 1)]
        )
        print(title, file=sys.stderr)
    print(table(["model", "exact solves", "fit", "highest Q checked", "error / bound", ""], rows))
    print(f"\n{machine()}; one core.")
    return 0 if max(errors) <= 1 else 1


if __name__ == "__main__":
    sys.exit(main())
