"""One small result of each kind, all of a film that has formulas.

A new kind needs an entry in MAKERS and one in VALUES. `scripts/keep_files.py` writes them all to the kept files.
"""

import functools

import numpy as np

import fastrwa as fr
from tests.job_files import film_poles, film_solver, film_transmittance

FREQUENCY = np.array([0.3, 0.4])
# The slide is of air, so that this transmits as the film does. The ridge is of the film's own material.
ON_A_SLIDE = fr.Stack(
    fr.Lattice.line(1.0), [fr.Layer(0.5, 9.0, [fr.Stripe(0.3, eps=9.0)]), fr.Layer(100, coherent=False)]
)
# Here the film's first TE mode has equal wavenumbers within it and outside, and so the index √5.
GUIDED = 0.25


def thickened(thickness):
    return fr.Stack(fr.Lattice.line(1.0), [fr.Layer(thickness, 9.0)])


def across_vacuum(eps):
    return fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(1.0)], eps, eps))


MAKERS = {
    "Spectrum": lambda solver: solver.spectrum(frequency=[[0.3], [0.4]], theta_deg=0, thickness={0: [0.5, 0.6, 0.7]}),
    "SMatrix": lambda solver: solver.s_matrix(frequency=[0.3, 0.3 - 0.01j]),
    "Poles": lambda _: film_poles(),
    "Tracks": lambda solver: fr.track_poles(solver, film_poles(), stack=thickened, parameter=[0.5, 0.55, 0.6]),
    "Bands": lambda solver: fr.band_structure(solver, kx=[0.0, 0.1], frequency=(0.2, 0.5), max_decay=0.2),
    "Expansion": lambda solver: fr.pole_expansion(solver, film_poles(), [], frequency=(0.3, 0.4)),
    "Model": lambda solver: fr.fit_model(solver, frequency=(0.2, 0.5), kx=(0.0, 0.1), tol=1e-6),
    "IncoherentSpectrum": lambda _: fr.Solver(ON_A_SLIDE, orders=0).spectrum(frequency=FREQUENCY),
    "CompositeModel": lambda _: fr.fit_model(fr.Solver(ON_A_SLIDE, orders=1), frequency=(0.3, 0.4), tol=1e-6),
    "LayerModes": lambda solver: solver.layer_modes(0, frequency=FREQUENCY, theta_deg=30),
    "KPoles": lambda solver: fr.find_k_poles(solver, frequency=GUIDED, effective_index=(2.2, 2.9)),
    "FieldValues": lambda solver: solver.fields("s", frequency=1 / 3).at(0.0, 0.0, [0.0, 0.25, 0.5]),
    "Gradient": lambda solver: fr.gradient(solver, "transmittance", "s", frequency=[0.3, 0.4]),
    "PoleGradient": lambda solver: fr.pole_gradient(solver, film_poles()),
    "Integral": lambda solver: fr.integrate(solver, "transmittance", "s", frequency=(1 / 3, 2 / 3)),
    "Emission": lambda solver: fr.purcell_factor(
        solver.with_stack(fr.Stack(solver.stack.lattice, [])), frequency=[0.3, 0.4], position=(0, 0, -0.1)
    ),
    "HeatTransfer": lambda _: fr.heat_transfer(across_vacuum(1.0), gap=0, temperature=(300, [0, 200]), tol=1e-7),
    "HeatSpectrum": lambda _: fr.heat_spectrum(across_vacuum(1.0), gap=0, temperature=300, frequency=FREQUENCY),
    "Casimir": lambda _: fr.casimir(across_vacuum(-1e20), gap=0, temperature=0, separation=[0.5, 1.0]),
}


@functools.cache
def result(kind):
    return MAKERS[kind](film_solver())


def job(kind, **table):
    structure = {"lattice": {"line": 1}, "layers": [{"thickness": "$t", "eps": 9}]}
    return {"parameters": {"t": ["500 nm", "600 nm"]}, "structure": structure, kind: table}


JOBS = {
    "job_spectrum": job("spectrum", frequency={"start": 0.2, "stop": 1.0, "count": 9}),
    "job_map": job("map", frequency={"start": 0.2, "stop": 1.0, "count": 9}),
    "job_poles": job("poles", frequency=[0.2, 0.5], max_decay=0.2),
    "job_tracks": job("tracks", frequency=[0.2, 0.5], max_decay=0.2, along="t"),
    "job_heat": {
        "structure": {"lattice": {"line": 1}, "layers": [{"thickness": 1}]},
        "heat": {"gap": 0, "temperature": [300, 600], "tol": 1e-7},
    },
}


def pole(thickness):
    """The film's first, as a frequency."""
    return (1 - 1j * np.log(2) / np.pi) / (6 * np.asarray(thickness))


def transmission(frequency):
    phase = np.exp(3j * np.pi * frequency)
    return 0.75 * phase / (1 - 0.25 * phase**2)


def across(matrix):
    return matrix.element(("substrate", 0, "s"), ("cover", 0, "s"))


def slope(function, at, step=1e-6):
    return (function(at + step) - function(at - step)) / (2 * step)


# kind: (what is read, what formulas for the film give)
VALUES = {
    "Spectrum": (lambda r: r.transmittance("p"), film_transmittance(FREQUENCY[:, None], np.array([0.5, 0.6, 0.7]))),
    "SMatrix": (across, transmission(np.array([0.3, 0.3 - 0.01j]))),
    "Poles": (lambda r: r.frequency, pole([0.5, 0.5])),
    "Tracks": (lambda r: r.frequency.T, pole([[0.5, 0.55, 0.6]] * 2)),
    "Bands": (lambda r: r.frequency[0], pole([0.5, 0.5])),
    "Expansion": (lambda r: across(r.s_matrix(frequency=FREQUENCY)), transmission(FREQUENCY)),
    "Model": (lambda r: r.spectrum(frequency=FREQUENCY).transmission_amplitude("s"), transmission(FREQUENCY)),
    "IncoherentSpectrum": (lambda r: r.transmittance("p"), film_transmittance(FREQUENCY, 0.5)),
    "CompositeModel": (
        lambda r: r.spectrum(frequency=FREQUENCY).transmittance("p"),
        film_transmittance(FREQUENCY, 0.5),
    ),
    "LayerModes": (lambda r: r.effective_index[:, :2], np.full((2, 2), np.sqrt(8.75))),
    "KPoles": (lambda r: r.effective_index, [np.sqrt(5)]),
    "FieldValues": (lambda r: r.E[1], [1, 1j / 3, -1]),
    "Gradient": (lambda r: r.layers[0].thickness, slope(lambda t: film_transmittance(FREQUENCY, t), 0.5)),
    "PoleGradient": (lambda r: r.frequency.layers[0].thickness, [slope(pole, 0.5)] * 2),
    "Integral": (lambda r: [r.average, r.value], [0.6, 0.2]),  # (1 - R)/(1 + R) over one fringe, with R = 1/4
    "Emission": (lambda r: [r.value, r.up], [[1, 1], [0.5, 0.5]]),  # in vacuum
    "HeatTransfer": (lambda r: r.flux / 5.670374419e-8 / 300**4, [1, 1 - (2 / 3) ** 4]),  # black bodies
    "HeatSpectrum": (lambda r: 1e-12 * r.transmission, 2 * np.pi * FREQUENCY**2),
    "Casimir": (lambda r: r.pressure / 1.300126e-3, [-16, -1]),  # ideal mirrors
    "job_spectrum": (lambda r: r["transmittance_s"].T, film_transmittance(np.linspace(0.2, 1, 9), np.c_[[0.5, 0.6]])),
    "job_heat": (lambda r: r["coefficient"] / (4 * 5.670374419e-8 * 300**3), [1, 8]),  # black bodies
    "job_map": (lambda r: r["transmittance_p"], film_transmittance(np.linspace(0.2, 1, 9), np.c_[[0.5, 0.6]])),
    "job_poles": (lambda r: r["frequency"], pole([[0.5, 0.5], [0.6, 0.6]])),
    "job_tracks": (lambda r: r["frequency"], pole([[0.5, 0.5], [0.6, 0.6]])),
}


def stack_of_every_part():
    """Every kind of layer, shape and dispersion that a file can hold."""
    table = fr.Material.table(wavelength=[1, 2, 3], n=[1.5, 1.4, 1.3])
    shapes = [
        fr.Rectangle(size=(0.2, 0.1), eps=fr.Material.drude(plasma_energy=9, damping=0.07), angle_deg=30),
        fr.Circle(radius=0.1, eps=fr.Material.tensor(xx=2, yy=3, zz=4)),
        fr.Ellipse(radii=(0.1, 0.05), eps=2 + 0.5j),
        fr.Polygon([(0, 0), (0.1, 0), (0, 0.1)], eps=table),
        fr.Stripe(width=0.05, eps=fr.Material(2, mu=1.5)),
    ]
    layers = [
        fr.Layer(0.1, shapes=shapes),
        fr.Repeat([fr.Layer(0.2, shapes=[fr.Pixels(eps=[[1, 2], [3, 4]])])], 2),
        fr.Layer(0.3, table.fit(wavelength=(1.2, 1.8))),
        *fr.slice_surface([(0, 0), (0.8, 0.25)], period=1.0, slices=2, below=-10 + 1j),
    ]
    return fr.Stack(fr.Lattice.square(1.0), layers, substrate=fr.Material.sellmeier(b=[1.0], c=[0.01]))
