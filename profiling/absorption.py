"""What `layer_absorptance` costs, in spectra at the same points: `python -m profiling.absorption`.

Both are timed in turns on one core, by the processor's time, with every shortcut.
"""

import time

import numpy as np

from profiling.measuring import duration, machine, table, verdict, worker

MOST_SPECTRA = 3
CONICAL = {"theta_deg": 20, "phi_deg": 30}


def _cases() -> dict:
    """Title: (solver, points)."""
    import fastrwa as fr

    def solver(lattice, layers, **truncation):
        return fr.Solver(fr.Stack(lattice, layers, substrate=2.25), threads=1, **truncation)

    def band(count):
        return {"wavelength": np.linspace(0.6, 0.9, count)}

    line, square, absorber = fr.Lattice.line(0.5), fr.Lattice.square(0.4), 12 + 0.5j
    films = [fr.Layer(0.08, 4 + 0.05j), fr.Layer(0.3, absorber), fr.Layer(0.05, -20 + 1j)]
    cell = solver(line, films)
    grating = solver(line, [fr.Layer(0.1, 1.0, [fr.Stripe(0.25, eps=absorber)]), *films], orders=10)
    discs = solver(square, [fr.Layer(0.1, 1.0, [fr.Circle(0.12, eps=6 + 0.2j)]), *films], harmonics=61)
    metal = solver(square, [fr.Layer(0.04, 1.0, [fr.Circle(0.1, eps=-14 + 1.1j)]), *films], harmonics=101)
    sweep = {"wavelength": band(10)["wavelength"][:, None], "thickness": {2: np.linspace(0.1, 0.5, 30)}}
    return {
        "three films, 20,000 points": (cell, band(20_000) | CONICAL),
        "a grating on them, 21 harmonics, conical": (grating, band(300) | CONICAL),
        "the same in its classical mount": (grating, band(300) | {"theta_deg": 20}),
        "the same, conical, with a thickness swept": (grating, sweep | CONICAL),
        "discs on them, 61 harmonics, conical": (discs, band(30) | CONICAL),
        "the same at normal incidence": (discs, band(100)),
        "metal discs, 101 harmonics, normal incidence": (metal, band(30)),
    }


def costs() -> dict[str, np.ndarray]:
    """For each case, the seconds of the spectrum and of the absorption."""
    found = {}
    for title, (solver, points) in _cases().items():
        seconds = []
        for _ in range(4):
            start = time.process_time()
            solver.spectrum(**points).absorptance("p")
            between = time.process_time()
            solver.layer_absorptance("p", **points)
            seconds.append((between - start, time.process_time() - between))
        found[title] = np.median(seconds[1:], axis=0)
    return found


def main() -> None:
    print(f"{machine()}\n")
    with worker() as call:
        rows = [
            [title, duration(plain), duration(layers), f"{layers / plain:.1f}", verdict(layers <= MOST_SPECTRA * plain)]
            for title, (plain, layers) in call(costs).items()
        ]
    print(table(["case", "spectrum", "layer_absorptance", "spectra", f"at most {MOST_SPECTRA}"], rows))


if __name__ == "__main__":
    main()
