"""The cost of the heat transfer between two SiC gratings (period 1 µm, depth 0.5 µm, gap 0.1 µm) at tol=1e-2.

    python -m profiling.fluctuations           its time at 21 harmonics, and twenty gaps beside one
    python -m profiling.fluctuations --grid    its solves beside uniform grids, at 11 harmonics
    python -m profiling.fluctuations --survey  true errors beside tol, on faint patterns that equal flat bodies

The grids have the same fourfold symmetry to work with. They reach to 12 kT and to a ky of 4.4 over the gap.
"""

import argparse

import numpy as np

import fastrwa as fr
from fastrwa.analysis.fluctuations.thermal import Temperatures
from profiling.measuring import duration, machine, table, timed, verdict
from tests.analysis.fluctuations.bodies import GOLD, SIC, gratings, ridges

TOL, ROUNDS = 1e-2, 5
ROOM = {"gap": 1, "temperature": 300}
GAPS = np.linspace(0.1, 1.0, 20)
HIGHEST_K0, HIGHEST_KY = 1.57, 14 * np.pi
FREQUENCIES, KX, KY = (100, 200, 300, 400, 600, 800), 4, 56


def times() -> None:
    solver = gratings(SIC, 10)
    fr.heat_transfer(solver, tol=0.1, **ROOM)  # loads the kernels
    turns = [
        [timed(lambda g=gaps: fr.heat_transfer(solver, separation=g, tol=TOL, **ROOM)) for gaps in (0.1, GAPS)]
        for _ in range(ROUNDS)
    ]
    (one, many), ((_, single), (_, swept)) = (
        np.median([[seconds for seconds, _ in turn] for turn in turns], axis=0),
        turns[0],
    )
    more = swept.solves / single.solves
    rows = [
        ["one gap", f"{duration(one)}, {single.solves} solves", "2 min", verdict(one < 120)],
        ["twenty gaps from 0.1 to 1 µm, time", f"{many / one:.2f} times one", "3", verdict(many <= 3 * one)],
        ["the same, solves", f"{more:.2f} times one", "3", verdict(more <= 3)],
    ]
    print(f"{single!r}\n\n{table(['21 harmonics', 'measured', 'at most', ''], rows)}")


def on_grid(solver: fr.Solver, frequencies: int) -> float:
    k0, kx, ky = (
        (np.arange(count) + 0.5) / count * end
        for count, end in ((frequencies, HIGHEST_K0), (KX, np.pi), (KY, HIGHEST_KY))
    )
    values = fr.heat_transmission(solver, gap=1, frequency=k0[:, None, None] / (2 * np.pi), kx=kx[:, None], ky=ky)
    weights = Temperatures.parse(ROOM["temperature"]).weights(k0)[:, 0] * HIGHEST_K0 / frequencies
    return 1e12 * weights @ values.mean(axis=(1, 2)) * HIGHEST_KY / np.pi


def grids() -> None:
    solver = gratings(SIC, 5)
    reference, found = (fr.heat_transfer(solver, tol=tol, check_harmonics=False, **ROOM) for tol in (TOL / 5, TOL))
    error = abs(found.coefficient / reference.coefficient - 1)
    rows = [["heat_transfer", f"{found.solves}", f"{error:.1e}"]]
    for count in FREQUENCIES:  # up to the first that is good enough
        missed = abs(on_grid(solver, count) / reference.coefficient - 1)
        rows.append([f"{count} frequencies × {KX} × {KY}", f"{count * KX * KY}", f"{missed:.1e}"])
        if missed <= TOL:
            break
    print(table(["method", "solves", "relative error"], rows), end="\n\n")
    share = count * KX * KY / found.solves
    print(f"That is 1/{share:.0f} of the last grid's solves; at most 1/20: {verdict(error <= TOL and share >= 20)}")


def survey() -> None:
    glass = fr.Material.lorentz([(1.0, 0.133, 0.008), (0.7, 0.057, 0.005)], eps_inf=2.1)
    cases = [("SiC", SIC, gap, 0.0) for gap in (0.3, 1.0, 4.0)] + [("gold", GOLD, 1.0, 0.0), ("glass", glass, 1.0, 0.0)]
    rows = []
    cases += [
        ("SiC films of 0.1 µm", SIC, 0.5, 0.1),
        ("SiC films of 1 µm", SIC, 2, 1),
        ("silicon films of 2 µm", 11.7 + 0.01j, 0.3, 2),
    ]
    for name, material, gap, film in cases:
        period, slab, outside = min(gap / 2, 1.0), fr.Layer(film, material), 1.0 if film else material
        flat, faint = (
            fr.Solver(fr.Stack(fr.Lattice.line(period), [slab, fr.Layer(gap), pattern, slab], outside, outside), 0)
            for pattern in (fr.Layer(0.0), ridges(1.0001, period, 1e-7))
        )
        exact = fr.heat_transfer(flat, tol=1e-4, **ROOM).coefficient
        found = fr.heat_transfer(faint, tol=TOL, check_harmonics=False, **ROOM)
        error = abs(found.coefficient / exact - 1)
        rows.append([f"{name}, {gap:g} µm apart", f"{error:.1e}", f"{found.error / exact:.1e}", verdict(error <= TOL)])
    print(table(["bodies", "true error", "its estimate", ""], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--grid", action="store_true")
    parser.add_argument("--survey", action="store_true")
    chosen = parser.parse_args()
    print(machine())
    (grids if chosen.grid else survey if chosen.survey else times)()


if __name__ == "__main__":
    main()
