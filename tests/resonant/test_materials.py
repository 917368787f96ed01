"""Poles of tables, metals, tensors and sheets, and of thick layers."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.resonant.poles.crowds import Crowds
from profiling.bands import distances

pytestmark = pytest.mark.filterwarnings("error")
GOLD = fr.Material.drude(9.0, 0.07)
RIDGES = fr.Layer(0.4, 1.0, [fr.Stripe(0.6, eps=6.0)])


@pytest.fixture(scope="module")
def silicon():
    """A weak grating on a film whose loss falls by decades toward a band edge, as that of silicon does."""
    wavelength = np.linspace(0.7, 1.5, 81)
    table = fr.Material.table(
        wavelength=wavelength, n=3.4 + 0.17 / wavelength**2, k=1e-2 * np.exp(-30 * (wavelength - 0.7))
    )
    layers = [fr.Layer(0.001, 1.0, [fr.Stripe(0.25, eps=table)]), fr.Layer(0.1, table)]
    return fr.Solver(fr.Stack(fr.Lattice.line(0.5), layers, substrate=2.13), 3)


def test_a_tables_pole_has_the_width_of_the_exact_line_in_every_window(silicon):
    found = [fr.find_poles(silicon, wavelength=window) for window in ((1.18, 1.24), (0.8, 1.4))]
    poles = [each.wavelength[(np.abs(each.wavelength - 1.2) < 0.02) & (each.q_factor < 1e6)].item() for each in found]
    assert poles[0] == pytest.approx(poles[1], abs=1e-12)
    # The amplitude of one line runs round a circle, and is a Möbius function of the frequency.
    x = np.array([-1.0, 0.0, 1.0]) * poles[0].imag
    r = silicon.spectrum(wavelength=poles[0].real + x).reflection_amplitude("s")
    pole = np.linalg.solve(np.c_[r, x, np.ones(3)], r * x)[0]
    assert pole == pytest.approx(1j * poles[0].imag, rel=1e-3)


def test_bands_and_tracks_answer_for_the_table_too(silicon):
    window = {"wavelength": (1.1, 1.3), "max_decay": 0.01}
    there = fr.find_poles(silicon, kx=0.3, **window)
    tracks = fr.track_poles(silicon, fr.find_poles(silicon, kx=0.1, **window), kx=[0.3])
    for found in (tracks.k0[-1], fr.band_structure(silicon, kx=[0.1, 0.3], **window).k0[-1]):
        assert len(found) == len(there) == 2 and distances(there.k0, found).max() < 1e-11


def test_a_cladding_is_never_asked_for_a_value_beyond_its_range():
    sapphire = fr.Material.lookup("Al2O3/Malitson-o")
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.5), [fr.Layer(0.3, 13.0)], substrate=sapphire))
    poles = fr.find_poles(solver, wavelength=(0.8, 1.3), max_decay=0.15)
    film, below = np.sqrt(13), np.sqrt(sapphire.eps(wavelength=poles.wavelength))
    round_trip = (film - 1) / (film + 1) * (film - below) / (film + below) * np.exp(0.6j * film * poles.k0)
    np.testing.assert_allclose(round_trip, [1, 1], atol=1e-9)


def test_ripples_of_a_metal_pattern_are_marked_and_are_no_bands():
    wires = fr.Layer(0.02, 2.31, [fr.Stripe(0.1, eps=GOLD)])
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.5), [wires], cover=2.31, substrate=2.31), 14, "li")
    poles = fr.find_poles(solver, kx=0.05, energy=(1.35, 1.55), max_decay=0.05)
    # A ripple's plasmon lies within the metal, and so decays at half the Drude damping.
    assert len(poles) == 2 and poles.spurious.all() and np.allclose(poles.energy.imag, -0.035, atol=0.002)
    assert fr.band_structure(solver, kx=0.05, energy=(1.35, 1.55), max_decay=0.05).shape == (1, 0)


def test_a_lattice_resonance_is_found_in_a_region_that_is_left_out(monkeypatch):
    monkeypatch.setattr(Crowds, "may_be_cut", lambda *_: False)
    stack = fr.Stack(fr.Lattice.square(0.5), [fr.Layer(0.03, 2.31, [fr.Circle(0.06, eps=GOLD)])], 2.31, 2.31)
    solver = fr.Solver(stack, factorization="normal", harmonics=69)
    with pytest.warns(AccuracyWarning, match="Only poles with real parts from 1.45 to 1.62"):
        poles = fr.find_poles(solver, energy=(1.45, 1.62), max_decay=0.04).physical
    first, second = poles.energy[~np.isnan(poles.stokes()[:, 0])]
    near, far = (solver.s_matrix(energy=first + step).matrix for step in (1e-7, 1e-6))
    assert first == pytest.approx(second) and np.abs(near).max() / np.abs(far).max() == pytest.approx(10, rel=0.02)


def test_the_crowd_at_a_materials_pole_is_marked_and_named():
    exciton = fr.Material.lorentz([(0.05, 2.0, 0.0)], eps_inf=4.0)
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.1), [fr.Layer(0.3, exciton)]))
    with pytest.warns(AccuracyWarning, match=r"Only poles with real parts from 1\.99\d* to 2\.00"):
        poles = fr.find_poles(solver, energy=(1.98, 2.02), max_decay=0.01)
    index = np.sqrt(4 + 0.2 / (4 - poles.energy**2))
    round_trip = ((index - 1) / (index + 1)) ** 2 * np.exp(0.6j * index * poles.k0)
    np.testing.assert_allclose(round_trip, 1, atol=1e-8)
    assert poles.spurious.any() and (np.abs(poles[poles.spurious].energy - 2) < 0.005).all()
    assert (np.abs(poles.physical.energy - 2) > 0.003).all() and len(poles.physical) >= 4


def test_a_thick_layer_gives_its_fringes_or_says_what_is_left_out():
    layers = [fr.Layer(0.2, 1.0, [fr.Stripe(0.3, eps=4.0)]), fr.Layer(1000, 1.52**2)]
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.6), layers), 2)
    with pytest.warns(AccuracyWarning, match="max_solves=300, and left out poles with real parts"):
        assert not fr.find_poles(solver, wavelength=(0.5, 0.6), max_solves=300).complete
    slide = fr.find_poles(fr.Solver(fr.Stack(solver.stack.lattice, layers[1:])), frequency=(1.8, 1.801), max_decay=0.01)
    expected = (np.arange(5473, 5476) + 1j * np.log(0.52 / 2.52) / np.pi) / 3040
    assert slide.complete and distances(np.repeat(expected, 2), slide.frequency).max() < 1e-12


@pytest.mark.parametrize(
    "layers, substrate",
    [
        ([fr.Layer(0.4, 1.0, [fr.Stripe(0.6, eps=fr.Material(6 * np.eye(3) + 1 / 3))])], 2.0),
        ([fr.Sheet(6e-5), RIDGES], 1.0),
        ([RIDGES], fr.PEC),
        ([RIDGES], fr.Material(np.diag([2.2, 2.2, 2.4]))),
    ],
    ids=["tensor", "sheet", "conductor", "crystal"],
)
def test_bands_of_other_media_are_poles_of_the_exact_matrix(layers, substrate):
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), layers, substrate=substrate), 2)
    bands = fr.band_structure(solver, kx=[0.2, 0.25, 0.3], frequency=(0.51, 0.62), max_decay=0.03)
    assert bands.complete.all() and np.isfinite(bands.k0[:, 0]).all()
    near, far = (solver.s_matrix(frequency=bands.frequency[2, 0] + step, kx=0.3).matrix for step in (1e-7, 1e-6))
    assert np.abs(near).max() / np.abs(far).max() == pytest.approx(10, rel=0.02)


def test_an_incoherent_layer_has_no_poles():
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [RIDGES, fr.Layer(1000, 2.25, coherent=False)]), 2)
    with pytest.raises(InputError, match="band_structure cannot take"):
        fr.band_structure(solver, kx=[0.1], frequency=(0.5, 0.6))
