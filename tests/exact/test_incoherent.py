"""Incoherent layers, against closed forms and against means of coherent solves."""

from dataclasses import replace

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError

LINE = fr.Lattice.line(0.6)
SLIDE = fr.Layer(1000, 1.52**2, coherent=False)
TOP = fr.Layer(0.2, 1, [fr.Stripe(0.3, eps=4 + 0.2j)])
BOTTOM = fr.Layer(0.1, 1, [fr.Stripe(0.2, eps=3, center=0.1)])


def test_coated_slide_matches_the_closed_form():
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(0.1, 1.38**2), SLIDE]))
    for side in ("cover", "substrate"):
        assert solver.spectrum(wavelength=0.55, side=side).transmittance("s") == pytest.approx(0.9458623, abs=5e-8)


def test_pile_of_plates_matches_stokes():
    pile = fr.Stack(LINE, [fr.Repeat([SLIDE, fr.Layer(500, 1, coherent=False)], 6)])
    r = (0.52 / 2.52) ** 2
    assert fr.Solver(pile).spectrum(wavelength=0.5).transmittance("p") == pytest.approx((1 - r) / (1 + 11 * r))


@pytest.mark.parametrize("side", ["cover", "substrate"])
def test_absorbing_slide_between_films_equals_the_mean_over_a_fringe(side):
    """A phase is added by a layer of the same ε and μ whose wave does not decay: here, by the mean over thickness."""
    glass = fr.Material(n=1.5 + 1e-5j)
    films = [fr.Layer(0.05, fr.Material.uniaxial(4 + 1j, 6, (1, 2, 1))), fr.Layer(0.03, 9 + 2j)]
    stack = fr.Stack(LINE, [films[0], fr.Layer(2000, glass, coherent=False), films[1]], substrate=1.2)
    point = {"wavelength": 0.5, "theta_deg": 50, "phi_deg": 20, "side": side}
    period = 0.25 / np.sqrt(2.25 - (1.2 if side == "substrate" else 1) * np.sin(np.radians(50)) ** 2)
    depths = {1: 2000 + period * (np.arange(16) - 7.5) / 16}
    coherent = fr.Solver(replace(stack, layers=[films[0], fr.Layer(2000, glass), films[1]]))
    mean, found = coherent.spectrum(**point, thickness=depths), fr.Solver(stack).spectrum(**point)
    assert found.reflection_mueller() == pytest.approx(mean.reflection_mueller().mean(axis=0), abs=3e-6)
    assert found.transmission_mueller() == pytest.approx(mean.transmission_mueller().mean(axis=0), abs=3e-6)
    absorbed = coherent.layer_absorptance("left", **point, thickness=depths).mean(axis=0)
    assert fr.Solver(stack).layer_absorptance("left", **point) == pytest.approx(absorbed, abs=3e-6)


def test_thick_wave_plate_keeps_its_retardance_and_loses_its_fringes():
    quartz = fr.Material.uniaxial(1.5427**2, 1.5518**2, axis=(1, 1, 0.2))
    point = {"wavelength": 0.633, "theta_deg": 15}
    found = fr.Solver(fr.Stack(LINE, [fr.Layer(300, quartz, coherent=False)])).spectrum(**point)
    depths = 300 + 0.633 / 2 / np.sqrt(1.547**2 - np.sin(np.radians(15)) ** 2) * (np.arange(8) - 3.5) / 8
    mean = fr.Solver(fr.Stack(LINE, [fr.Layer(300, quartz)])).spectrum(**point, thickness={0: depths})
    assert found.transmission_mueller() == pytest.approx(mean.transmission_mueller().mean(axis=0), abs=1e-3)
    assert found.absorptance("left") == pytest.approx(0, abs=1e-12)


def test_gratings_on_both_faces_equal_the_mean_over_random_phases():
    """Amplitudes bounce between the two faces' matrices, and each order gets a random phase at each pass."""
    point, samples, rng = {"wavelength": 0.55, "kx": 2.15, "ky": 1.0}, 10_000, np.random.default_rng(0)
    upper, lower = (
        fr.Solver(stack, orders=4).s_matrix(**point)
        for stack in (fr.Stack(LINE, [TOP], substrate=SLIDE.eps), fr.Stack(LINE, [BOTTOM], cover=SLIDE.eps))
    )
    above, inside, below = (np.flatnonzero(kz.real > 0) for kz in (upper.kz[:18], upper.kz[18:], lower.kz[18:]))
    top, bottom, incident = upper.power_normalized(), lower.power_normalized(), upper.channels.index("cover", 0, "s")

    def passed(waves):
        return waves * np.repeat(np.exp(2j * np.pi * rng.random((samples, len(inside) // 2))), 2, axis=1)

    down, reflected, transmitted = top[18 + inside, incident], top[above, incident], 0
    for _ in range(60):
        down = passed(down)
        up = passed(down @ bottom[np.ix_(inside, inside)].T)
        transmitted = transmitted + down @ bottom[np.ix_(18 + below, inside)].T
        reflected, down = reflected + up @ top[np.ix_(above, 18 + inside)].T, up @ top[np.ix_(*[18 + inside] * 2)].T
    powers = (abs(np.hstack([reflected, transmitted])) ** 2).reshape(samples, -1, 2).sum(axis=2)
    spectrum = fr.Solver(fr.Stack(LINE, [TOP, SLIDE, BOTTOM]), orders=4).spectrum(**point)
    found = [way("s", m) for way in (spectrum.reflectance, spectrum.transmittance) for m in (-1, 0)]
    assert (abs(found - powers.mean(axis=0)) < 4 * powers.std(axis=0) / np.sqrt(samples)).all()


def test_absorption_by_layer_adds_up_with_sweeps_trapped_orders_and_several_slides():
    cell = fr.Layer(50, 12 + 0.003j, coherent=False)
    layers = [TOP, SLIDE, fr.Layer(0.1, 2), fr.Layer(20, 1, coherent=False), cell, BOTTOM, fr.Sheet(1e-4)]
    solver = fr.Solver(fr.Stack(LINE, layers, substrate=-9 + 1j), orders=4)
    point = {"wavelength": [[0.55], [0.9]], "theta_deg": 12, "phi_deg": 25, "thickness": {0: [0.1, 0.2], 4: [40, 50]}}
    shares = solver.layer_absorptance("unpolarized", **point)
    assert shares.sum(axis=-1) == pytest.approx(solver.spectrum(**point).absorptance("unpolarized"), abs=1e-11)
    assert shares[..., [1, 2, 3, 5]] == pytest.approx(0, abs=1e-11)
    assert shares[0, 1] == pytest.approx(
        solver.layer_absorptance("unpolarized", wavelength=0.55, theta_deg=12, phi_deg=25)
    )


def test_calls_that_need_a_phase_are_refused_with_the_reason():
    solver = fr.Solver(fr.Stack(LINE, [TOP, SLIDE]), orders=2)
    for call in (
        lambda: solver.spectrum(wavelength=0.6).reflection_amplitude("s"),
        lambda: solver.s_matrix(wavelength=0.6),
        lambda: solver.fields("s", wavelength=0.6),
        lambda: fr.find_poles(solver, wavelength=(0.6, 0.7)),
    ):
        with pytest.raises(InputError, match="incoherent layer.*no fixed phase"):
            call()


def test_layer_thinner_than_its_wavelength_is_warned_of():
    with pytest.warns(AccuracyWarning, match="thinner than the wavelength"):
        fr.Solver(fr.Stack(LINE, [fr.Layer(0.5, 2.25, coherent=False)])).spectrum(wavelength=[0.4, 0.6])


@pytest.mark.filterwarnings("ignore::fastrwa.errors.GainWarning")
@pytest.mark.parametrize(
    ("eps", "message"), [(2.25 - 1e-3j, "lase"), (fr.Material(-2 + 1e-4j, mu=-1), "negative index")]
)
def test_slide_with_no_steady_state_or_a_negative_index_is_refused(eps, message):
    with pytest.raises(InputError, match=message):
        fr.Solver(fr.Stack(LINE, [fr.Layer(1000, eps, coherent=False)])).spectrum(wavelength=0.8, theta_deg=30)


def test_orders_that_travel_in_a_wafer_but_are_not_kept_are_warned_of():
    with pytest.warns(AccuracyWarning, match="leave out 2 open diffraction orders"):
        fr.Solver(fr.Stack(LINE, [TOP, fr.Layer(500, 12, coherent=False)]), orders=1).spectrum(wavelength=1)
