"""Files as the first release wrote them. They are never written again: a change of format adds a folder."""

from pathlib import Path

import numpy as np
import pytest

import fastrwa as fr
from tests.job_files import film_solver, film_transmittance
from tests.results.kinds import MAKERS

FOLDER = Path(__file__).with_name("format_1")
FREQUENCY = np.array([0.3, 0.4])


def kept(name):
    return fr.load(FOLDER / f"{name}.h5")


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
    "Expansion": (lambda r: across(r.s_matrix(frequency=FREQUENCY)), transmission(FREQUENCY)),
    "Model": (lambda r: r.spectrum(frequency=FREQUENCY).transmission_amplitude("s"), transmission(FREQUENCY)),
    "FieldValues": (lambda r: r.E[1], [1, 1j / 3, -1]),
    "Gradient": (lambda r: r.layers[0].thickness, slope(lambda t: film_transmittance(FREQUENCY, t), 0.5)),
    "PoleGradient": (lambda r: r.frequency.layers[0].thickness, [slope(pole, 0.5)] * 2),
    "Integral": (lambda r: [r.average, r.value], [0.6, 0.2]),  # (1 - R)/(1 + R) over one fringe, with R = 1/4
    "Emission": (lambda r: [r.value, r.up], [[1, 1], [0.5, 0.5]]),  # in vacuum
    "job_spectrum": (lambda r: r["transmittance_s"].T, film_transmittance(np.linspace(0.2, 1, 9), np.c_[[0.5, 0.6]])),
    "job_map": (lambda r: r["transmittance_p"], film_transmittance(np.linspace(0.2, 1, 9), np.c_[[0.5, 0.6]])),
    "job_poles": (lambda r: r["frequency"], pole([[0.5, 0.5], [0.6, 0.6]])),
    "job_tracks": (lambda r: r["frequency"], pole([[0.5, 0.5], [0.6, 0.6]])),
}


@pytest.mark.parametrize("name", sorted({*MAKERS, *VALUES}))
def test_a_kept_file_loads_with_the_right_values(name):
    read, expected = VALUES[name]
    np.testing.assert_allclose(read(kept(name)), expected, rtol=0, atol=1e-5)


def test_a_kept_file_knows_its_structure_and_its_run():
    assert kept("Model").stack == film_solver().stack and kept("Model").converged
    assert kept("job_map").tally[:4] == (18, 18, 0, 0) and kept("job_map").coordinates["t"].unit == "µm"
    stack = kept("structure").stack
    first, (pixels,) = stack.layers[0], stack.layers[1].layers[0].shapes
    assert list(first.shapes) == [
        fr.Rectangle(size=(0.2, 0.1), eps=fr.Material.drude(plasma_energy=9, damping=0.07), angle_deg=30),
        fr.Circle(radius=0.1, eps=fr.Material.tensor(xx=2, yy=3, zz=4)),
        fr.Ellipse(radii=(0.1, 0.05), eps=2 + 0.5j),
        fr.Polygon([(0, 0), (0.1, 0), (0, 0.1)], eps=fr.Material.table(wavelength=[1, 2, 3], n=[1.5, 1.4, 1.3])),
        fr.Stripe(width=0.05, eps=fr.Material(2, mu=1.5)),
    ]
    assert pixels == fr.Pixels(eps=[[1, 2], [3, 4]]) and stack.layers[1].count == 2
    assert stack.substrate == fr.Material.sellmeier(b=[1.0], c=[0.01])
