"""What both frameworks are tried on."""

import numpy as np

import fastrwa as fr

IMAGE = np.random.default_rng(0).uniform(0.2, 0.8, (3, 2))
POINTS = {"wavelength": np.array([[0.7], [0.9]]), "theta_deg": [10, 25], "phi_deg": 30}
START = {
    "layers[0].thickness": 0.1,
    "layers[0].shapes[0].radii": [0.1, 0.15],
    "layers[0].shapes[0].eps": 5 + 0.2j,
    "layers[1].layers[0].shapes[0].fill": IMAGE,
}
MOVED = {name: np.multiply(value, 1.1) for name, value in START.items()}
READINGS = [
    ("reflectance", "s"),
    ("transmittance", "unpolarized", (-1, 0)),
    ("absorptance", "left"),
    ("reflection_amplitude", (1, 0.3j)),
    ("transmission_amplitude", "p", (1, 1)),
    ("transmission_jones",),
    ("reflection_mueller",),
]


def solver_of(values):
    thickness, radii, eps, fill = values.values()
    ellipses = fr.Layer(thickness, 1.0, [fr.Ellipse(radii, eps=eps, angle_deg=20)])
    image = fr.Repeat([fr.Layer(0.05, 2.0, [fr.Pixels(4.0, fill=fill)])], 2)
    return fr.Solver(fr.Stack(fr.Lattice.square(0.5), [ellipses, image], substrate=2.25), 1)


def objective(spectrum):
    """A real number that depends on efficiencies and on phases."""
    mueller, amplitude = spectrum.reflection_mueller(), spectrum.transmission_amplitude("s", analyzer="left")
    return (spectrum.transmittance("p") ** 2 + 10 * mueller[..., 2, 3] + amplitude.imag).sum()


GRATING = {"layers[0].thickness": 0.12, "layers[0].shapes[0].width": 0.2}
MOVED_GRATING = {"layers[0].thickness": 0.125, "layers[0].shapes[0].width": 0.21}
SEARCH = {"energy": (2.1, 2.7), "max_decay": 0.1, "kx": 0.6}


def grating(values):
    thickness, width = values.values()
    ridges = fr.Layer(thickness, 2.25, [fr.Stripe(width, eps=6.25)])
    return fr.Solver(fr.Stack(fr.Lattice.line(0.3), [ridges], substrate=2.25), 2)
