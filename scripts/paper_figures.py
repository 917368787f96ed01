"""Draw the figures of Gromyko et al. (arXiv:2112.05014) for its slab: python scripts/paper_figures.py [folder]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fastrwa as fr
from fastrwa import plot

WINDOW = {"energy": (2.65, 2.85), "max_decay": 0.05, "ky": 1.0, "sheets": "all"}
RANGE = (2.7, 2.8)
ORDERS = [(1, 0), (-1, 0)]


def trajectories(solver):
    tracks = fr.track_poles(solver, fr.find_poles(solver, kx=0.02, **WINDOW), kx=np.linspace(0.02, 0.4, 39))
    figure = Figure(figsize=(13, 4.3), layout="constrained")
    for ax, order in zip(figure.subplots(1, 3), [None, *ORDERS], strict=True):
        plot.poles(tracks, order=order, ax=ax)
    figure.suptitle("Poles from $k_x$ = 0.02 (circles) to 0.4 rad/µm; solid on the standard sheet")
    return figure


def comparison(solver):
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    energy = np.linspace(*RANGE, 401)
    for (top, bottom), kx in zip(figure.subplots(2, 2, sharex=True).T, (0.1, 0.2), strict=True):
        poles = fr.find_poles(solver, kx=kx, **WINDOW)
        choices = {"both $k_z$": ORDERS} | {f"$k_z$ of {order} alone": [order] for order in ORDERS}
        expansions = {
            name: fr.pole_expansion(solver, poles, [("substrate", order) for order in orders], energy=RANGE, degree=3)
            for name, orders in choices.items()
        }
        channels = expansions["both $k_z$"].channels
        exact = np.array([solver.s_matrix(energy=value, kx=kx, ky=1.0).between(channels) for value in energy])
        top.semilogy(energy, np.linalg.norm(exact, 2, axis=(1, 2)), "C3", label="‖S‖")
        plot.spectrum(solver.spectrum(energy=energy, kx=kx, ky=1.0), ax=bottom, color="C3", linewidth=3, label="exact")
        for (name, expansion), colour in zip(expansions.items(), ("k", "C0", "C2"), strict=True):
            error = np.linalg.norm(expansion.s_matrix(energy=energy).matrix - exact, 2, axis=(1, 2))
            top.semilogy(energy, error, "--", color=colour, label=f"‖error‖, {name}")
            plot.spectrum(expansion.spectrum(energy=energy), ax=bottom, color=colour, linestyle="--", label=name)
        for order in ORDERS:
            threshold = 0.1973269804 * np.hypot(kx + order[0] * 2 * np.pi / 0.3, 1.0) / 1.5
            for ax in (top, bottom):
                ax.axvline(threshold, color="0.6", linewidth=0.8, zorder=0)
            top.text(threshold, 1.01, str(order), ha="center", transform=top.get_xaxis_transform())
        top.set_title(f"$k_x$ = {kx} rad/µm", pad=18)
        top.set(ylabel="spectral norm", ylim=(1e-8, 1e3))
        bottom.set(ylabel="transmittance, s", ylim=(0, 1.1))
    top.legend(loc=(0.55, 0.25))
    bottom.legend()
    return figure


def main(folder):
    layer = fr.Layer(0.08, eps=2.25, shapes=[fr.Rectangle(size=(0.2, 0.2), eps=6.25)])
    solver = fr.Solver(fr.Stack(fr.Lattice.square(0.3), [layer], substrate=2.25), orders=(5, 5), factorization="li")
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (trajectories, comparison):
        draw(solver).savefig(path := folder / f"{draw.__name__}.png", dpi=100)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/figures"))
