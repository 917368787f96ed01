"""The windows on which the cost of a model is measured."""

import time

import numpy as np

import fastrwa as fr

EXACT_SECONDS = 0.25


def _discs():
    layer = fr.Layer(0.15, 1.0, [fr.Circle(radius=0.14, eps=5.8)])
    return fr.Solver(fr.Stack(fr.Lattice.square(0.4), [layer], substrate=2.13), harmonics=61)


def _paper():
    layer = fr.Layer(0.08, eps=2.25, shapes=[fr.Rectangle(size=(0.2, 0.2), eps=6.25)])
    return fr.Solver(fr.Stack(fr.Lattice.square(0.3), [layer], substrate=2.25), orders=(5, 5))


def _grating():
    layers = [fr.Layer(0.05, 1.0, [fr.Stripe(width=0.25, eps=4.0)]), fr.Layer(0.15, 4.0)]
    return fr.Solver(fr.Stack(fr.Lattice.line(0.5), layers, substrate=2.13), orders=(10, 0))


def _silicon():
    layer = fr.Layer(0.5, 12.0, [fr.Circle(radius=0.2, eps=1.0)])
    return fr.Solver(fr.Stack(fr.Lattice.square(1.0), [layer]), harmonics=61)


def _cavity():
    mirror = [fr.Layer(0.17, 5.0), fr.Layer(0.26, 2.1)] * 4
    inside = [fr.Layer(0.4, 2.1), fr.Layer(0.15, 2.1, [fr.Circle(radius=0.25, eps=9.0)])]
    return fr.Solver(fr.Stack(fr.Lattice.square(1.0), [*mirror, *inside, *mirror], substrate=2.1), harmonics=21)


WINDOWS = {
    "paper": (_paper, {"energy": (2.7, 2.8), "kx": (0.02, 0.4), "ky": 1.0}),
    "grating": (_grating, {"wavelength": (0.6, 1.0), "theta_deg": (0.0, 40.0)}),
    "discs": (_discs, {"wavelength": (0.55, 0.85), "theta_deg": (-30.0, 30.0)}),
    "silicon": (_silicon, {"frequency": (0.25, 0.55), "kx": (0.0, 1.5)}),
    "isofrequency": (_discs, {"wavelength": 0.65, "kx": (-4.0, 4.0), "ky": (-4.0, 4.0)}),
    "cube": (_discs, {"wavelength": (0.62, 0.68), "kx": (-1.5, 1.5), "ky": (-1.5, 1.5)}),
    "cavity": (_cavity, {"frequency": (0.6, 0.7), "theta_deg": (0.0, 15.0)}),
}


def scattered(window, count):
    rng = np.random.default_rng(count)
    return {name: rng.uniform(*ends, count) if isinstance(ends, tuple) else ends for name, ends in window.items()}


def grid(window, count):
    varying = [name for name, ends in window.items() if isinstance(ends, tuple)]
    axes = [np.linspace(*window[name], round(count ** (1 / len(varying)))) for name in varying]
    return window | dict(zip(varying, np.ix_(*axes), strict=True))


def exact_seconds(name):
    """Of one exact point at scattered positions, in a batch that is long enough to hide a call's own cost."""
    make, window = WINDOWS[name]
    solver, count = make(), 8
    for size in (count, 300):  # compiles whatever a batch needs
        solver.spectrum(**scattered(window, size if solver.harmonics < 100 else 2 * count))
    while True:
        points, start = scattered(window, count), time.process_time()
        solver.spectrum(**points).reflectance("s")
        if (seconds := time.process_time() - start) > EXACT_SECONDS:
            return seconds / count
        count = int(count * min(1.2 * EXACT_SECONDS / seconds, 30))
