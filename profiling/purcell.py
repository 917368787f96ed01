"""The time and the exact solves of a Purcell spectrum of the paper's slab, and those of uniform grids over the zone.

    python -m profiling.purcell [--orders 5] [--grids] [--release FOLDER]

--release times the same spectrum with the fastrwa in that folder, between two runs of this one, on all cores.
A grid has the same eightfold symmetry to work with. Its solves are counted and not made: its points are read from a
surrogate that is good to 1e-5. Errors are the largest at ten of the 200 energies.
"""

import argparse

import numpy as np

import fastrwa as fr
from profiling.measuring import available_cores, duration, machine, table, timed, verdict, worker

ENERGY = np.linspace(2.7, 2.8, 200)
CHECKED = np.arange(10, 200, 20)
POSITION, MOMENT = np.array([0.0, 0.0, 0.04]), np.array([1.0, 0.0, 0.0])
GRIDS = (16, 32, 64, 96, 128)
TARGET = 1e-3


def slab(orders: int) -> fr.Solver:
    layer = fr.Layer(0.08, eps=2.25, shapes=[fr.Rectangle(size=(0.2, 0.2), eps=6.25)])
    return fr.Solver(fr.Stack(fr.Lattice.square(0.3), [layer], substrate=2.25), orders)


def on_grid(tile, energy: int, size: int) -> tuple[float, int]:
    """The midpoint rule on size × size points, and how many of them symmetry leaves."""
    problem, (i, j) = tile.problem, np.tril_indices(size // 2)
    u, v, k0 = (2 * i + 1) / size, (2 * j + 1) / (2 * i + 1), np.full(len(i), problem.k0[energy])
    power = np.empty(len(i))
    for part in np.array_split(np.arange(len(i)), 1 + len(i) // 128):
        responses, k = tile.responses(k0[part], u[part, None], v[part]), problem.fans[0].place(u[part], v[part])
        closure = problem.around.close(responses, k0[part], k, tile.near, problem.images)
        power[part] = np.trace(closure.rest, axis1=1, axis2=2).real
    cell = (2 * np.pi / size / k0[0]) ** 2 / problem.lattice.area
    return power @ np.where(i == j, 0.5, 1.0) * cell / problem.bulk[energy], len(i)


def spectrum(orders: int) -> tuple[float, tuple]:
    """The seconds; and the values, the solves and `harmonics_error`."""
    dipole = {"position": POSITION, "orientation": MOMENT}
    fr.purcell_factor(slab(2), energy=2.7, tol=0.1, check_harmonics=False, **dipole)  # loads the kernels
    seconds, result = timed(lambda: fr.purcell_factor(slab(orders), energy=ENERGY, tol=TARGET, **dipole))
    return seconds, (result.value, result.solves, result.harmonics_error)


def main() -> None:
    # Not at the top, since a process of another release imports this module too.
    from fastrwa.analysis.emission.integral import integrate_zone
    from fastrwa.analysis.emission.problem import Problem
    from fastrwa.analysis.emission.tiles import Tiling
    from fastrwa.kernels.surrogate.panels import TOTAL
    from fastrwa.structure.units import to_k0
    from fastrwa.surrogate.sampling import Budget

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--orders", type=int, default=5)
    parser.add_argument("--grids", action="store_true")
    parser.add_argument("--release")
    chosen = parser.parse_args()
    solver, (seconds, (found, solves, change)) = slab(chosen.orders), spectrum(chosen.orders)
    if chosen.release:
        with worker(len(available_cores()), chosen.release) as call:
            earlier, (theirs, _, _) = call(spectrum, chosen.orders)
        seconds = (seconds + spectrum(chosen.orders)[0]) / 2
        print(f"The release took {duration(earlier)}, and differs by {abs(theirs / found - 1).max():.0e}.")
        print(f"{earlier / seconds:.1f} times faster; at least 8: {verdict(earlier >= 8 * seconds)}")
    print(f"{machine()}; {solver.harmonics} harmonics, harmonics_error {change:.1e}")
    print(f"purcell_factor took {duration(seconds)} for {len(ENERGY)} energies", flush=True)

    problem = Problem(solver, to_k0("energy", ENERGY), POSITION, MOMENT[None].astype(complex))
    (tile,) = Tiling(problem, Budget(), 1e-5).refined(1e-5)
    reference = integrate_zone(problem, [tile], CHECKED, 1e-4)[:, TOTAL]

    def row(name: str, solves: int, values: np.ndarray) -> float:
        error = abs(values / reference - 1).max()
        rows.append([name, f"{solves}", f"{error:.1e}", verdict(error <= TARGET)])
        return error

    rows: list[list[str]] = []
    row(f"purcell_factor, tol={TARGET:g}", solves, found[CHECKED])
    for size in GRIDS if chosen.grids else ():  # up to the first that is good enough
        values, counts = np.transpose([on_grid(tile, energy, size) for energy in CHECKED])
        if row(f"uniform grid, {size} × {size}", int(counts[0]) * len(ENERGY), values) <= TARGET:
            break
    print(f"\n{table(['method', 'exact solves', 'relative error', f'within {TARGET:g}'], rows)}")


if __name__ == "__main__":
    main()
