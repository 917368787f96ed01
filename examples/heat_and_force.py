"""Two gratings across a gap of vacuum: `python examples/heat_and_force.py`.

Between silicon carbide, surface polaritons carry the heat, and sliding one grating by half a period takes much of it
away. Between silicon, the Casimir force pulls the ridges into line.
"""

import matplotlib.pyplot as plt
import numpy as np

import fastrwa as fr
import fastrwa.plot

SIC = fr.Material.lorentz([(3.2977, 0.098337, 0.0005902)], eps_inf=6.7)
SILICON = fr.Material.lorentz([(10.835, 4.344, 0.0)], eps_inf=1.035)


def gratings(material: fr.Material, period: float, depth: float, gap: float, orders: int) -> fr.Solver:
    ridges = fr.Layer(depth, shapes=[fr.Stripe(period / 2, eps=material)])
    stack = fr.Stack(fr.Lattice.line(period), [ridges, fr.Layer(gap), ridges], cover=material, substrate=material)
    return fr.Solver(stack, orders=orders)


def main(orders: int = 8, tol: float = 1e-2, picture: str = "heat_and_force.png") -> tuple[fr.HeatTransfer, fr.Casimir]:
    heat = fr.heat_transfer(gratings(SIC, 1.0, 0.5, 0.1, orders), gap=1, temperature=300, shift_x=[0, 0.5], tol=tol)
    print(
        f"{heat.coefficient.round(1)} W/(m² K); with half of the orders it changes by {heat.harmonics_error.round(3)}"
    )
    shifts = np.linspace(0, 0.4, 17)
    force = fr.casimir(gratings(SILICON, 0.4, 0.1, 0.1, orders), gap=1, temperature=300, shift_x=shifts, tol=tol)
    print(f"pressure {force.pressure[0]:.3f} Pa, lateral force up to {force.lateral_force_x.max():.3f} Pa")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    fr.plot.heat_transfer(heat.spectrum, ax=left).set(
        xlim=(0.06, 0.16), title="Heat between SiC gratings, 100 nm apart"
    )
    fr.plot.casimir(force, "lateral_force_x", ax=right).set_title("Casimir force between silicon gratings")
    figure.savefig(picture)
    plt.close(figure)
    return heat, force


if __name__ == "__main__":
    main()
