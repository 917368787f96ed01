"""What tracks and band structures cost, in exact points of the same solver at scattered positions, on one core.

python -m profiling.bands
"""

import time
from collections.abc import Callable

import numpy as np

import fastrwa as fr
from profiling.measuring import duration, machine, table, verdict, worker

MEMBRANE = {"frequency": (0.25, 0.6), "max_decay": 0.02}
REPEATS = 3


def seconds(function: Callable[[], object]) -> tuple[float, object]:
    """The least processor time of a few calls, the first of which also loads the kernels."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return min(times), result


def exact_point(solver: fr.Solver, count: int, **ranges: tuple[float, float]) -> float:
    rng = np.random.default_rng(0)
    return seconds(lambda: solver.spectrum(**{k: rng.uniform(*ends, count) for k, ends in ranges.items()}))[0] / count


def papers_tracks() -> tuple[float, float, int, str]:
    layer = fr.Layer(0.08, eps=2.25, shapes=[fr.Rectangle(size=(0.2, 0.2), eps=6.25)])
    solver = fr.Solver(fr.Stack(fr.Lattice.square(0.3), [layer], substrate=2.25), orders=(5, 5), threads=1)
    window, kx = {"energy": (2.65, 2.85), "max_decay": 0.05, "ky": 1.0, "sheets": "all"}, np.linspace(0.02, 0.4, 1000)
    poles = fr.find_poles(solver, kx=kx[0], **window)
    taken, tracks = seconds(lambda: fr.track_poles(solver, poles, kx=kx))
    rows = (17, 333, 999)
    errors = [distances(fr.find_poles(solver, kx=kx[row], **window).k0, tracks.k0[row], True).max() for row in rows]
    check = f"{len(poles)} poles, within {max(errors):.0e} of searches at {len(rows)} points"
    return taken, exact_point(solver, 40, energy=(2.7, 2.8), kx=(0.02, 0.4), ky=(1.0, 1.0)), tracks.solves, check


def membranes_bands() -> tuple[float, float, int, str]:
    layer = fr.Layer(0.2, eps=3.45**2, shapes=[fr.Circle(radius=0.25, eps=1.0)])
    solver = fr.Solver(fr.Stack(fr.Lattice.square(1.0), [layer]), harmonics=61, threads=1)
    taken, bands = seconds(lambda: fr.band_structure(solver, path="Γ-X-M-Γ", points=61, **MEMBRANE))
    errors, extra = [], 0
    for kx, ky, row in zip(bands.kx, bands.ky, bands.k0, strict=True):
        searched, row = fr.find_poles(solver, kx=kx, ky=ky, **MEMBRANE).k0, row[~np.isnan(row)]
        errors += distances(searched, row).tolist()
        extra += len(row) - len(searched)
    check = f"all {len(errors)} searched poles within {max(errors):.0e}, and {extra} more"
    return taken, exact_point(solver, 300, frequency=(0.25, 0.6), kx=(0, 1.1), ky=(0, 1.1)), bands.solves, check


def distances(searched: np.ndarray, followed: np.ndarray, is_some: bool = False) -> np.ndarray:
    """Relative, between the poles when they are paired one to one. is_some: the search may have found more."""
    from scipy.optimize import linear_sum_assignment

    apart = np.abs(searched[:, None] / followed - 1)
    paired = apart[linear_sum_assignment(apart)]
    return paired if is_some else np.r_[paired, np.full(len(searched) - len(paired), np.inf)]


WORKLOADS = {
    "the paper's poles on 1000 kx": (papers_tracks, 200),
    "the membrane along Γ-X-M-Γ": (membranes_bands, 10_000),
}


def main() -> None:
    print(machine())
    rows = []
    with worker() as call:
        for name, (workload, limit) in WORKLOADS.items():
            taken, unit, solves, check = call(workload)
            cost = f"{taken / unit:,.0f} (limit {limit:,}): {verdict(taken / unit <= limit)}"
            rows.append((name, duration(taken), duration(unit), cost, str(solves), check))
    print(table(["workload", "time", "exact point", "in exact points", "solves", "check"], rows))


if __name__ == "__main__":
    main()
