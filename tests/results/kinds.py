"""One small result of each kind, all of a film that has formulas."""

import functools

import fastrwa as fr
from tests.job_files import film_poles, film_solver


def thickened(thickness):
    return fr.Stack(fr.Lattice.line(1.0), [fr.Layer(thickness, 9.0)])


MAKERS = {
    "Spectrum": lambda solver: solver.spectrum(frequency=[[0.3], [0.4]], theta_deg=0, thickness={0: [0.5, 0.6, 0.7]}),
    "SMatrix": lambda solver: solver.s_matrix(frequency=[0.3, 0.3 - 0.01j]),
    "Poles": lambda _: film_poles(),
    "Tracks": lambda solver: fr.track_poles(solver, film_poles(), stack=thickened, parameter=[0.5, 0.55, 0.6]),
    "Expansion": lambda solver: fr.pole_expansion(solver, film_poles(), [], frequency=(0.3, 0.4)),
    "Model": lambda solver: fr.fit_model(solver, frequency=(0.2, 0.5), kx=(0.0, 0.1), tol=1e-6),
    "FieldValues": lambda solver: solver.fields("s", frequency=1 / 3).at(0.0, 0.0, [0.0, 0.25, 0.5]),
    "Gradient": lambda solver: fr.gradient(solver, "transmittance", "s", frequency=[0.3, 0.4]),
    "PoleGradient": lambda solver: fr.pole_gradient(solver, film_poles()),
    "Integral": lambda solver: fr.integrate(solver, "transmittance", "s", frequency=(1 / 3, 2 / 3)),
    "Emission": lambda solver: fr.purcell_factor(
        solver.with_stack(fr.Stack(solver.stack.lattice, [])), frequency=[0.3, 0.4], position=(0, 0, -0.1)
    ),
}


@functools.cache
def result(kind):
    return MAKERS[kind](film_solver())
