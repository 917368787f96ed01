"""Curved shapes, oblique lattices and real materials, through the solver."""

import numpy as np
import pytest

import fastrwa as fr

OBLIQUE = {"wavelength": 0.8, "theta_deg": 25, "phi_deg": 40}


@pytest.mark.parametrize(
    ("lattice", "centers", "truncation"),
    [
        (fr.Lattice.square(2.5), [(0, 0), (1.25, 1.25)], {"orders": 11}),
        (fr.Lattice((1.25, 1.25), (-1.25, 1.25)), [(0, 0)], {"harmonics": 200}),
    ],
)
def test_checkerboard_matches_li(lattice, centers, truncation):
    """Li, JOSA A 14, 2758, as computed by GD-Calc to about 1e-3."""
    squares = [fr.Rectangle((1.25, 1.25), center=center, eps=2.25) for center in centers]
    stack = fr.Stack(lattice, [fr.Layer(1, 1, squares)], substrate=2.25)
    spectrum = fr.Solver(stack, **truncation).spectrum(wavelength=1)
    assert spectrum.transmittance("p", order=(0, 0)) == pytest.approx(0.1755, abs=1e-3)
    assert spectrum.reflectance("p", order=(0, 0)) == pytest.approx(0.0111, abs=1e-4)


def test_pillars_match_li():
    """Li, JOSA A 14, 2758, as computed by GD-Calc to about 1 %."""
    stack = fr.Stack(fr.Lattice.hexagonal(2), [fr.Layer(1, 1, [fr.Circle(0.5, eps=2.56)])], substrate=2.56)
    spectrum = fr.Solver(stack, harmonics=200).spectrum(wavelength=1, theta_deg=30, phi_deg=30)
    assert spectrum.transmittance("p", order=(0, 0)) == pytest.approx(0.0595, rel=0.01)
    assert spectrum.reflectance("p", order=(0, 0)) == pytest.approx(0.00392, rel=0.01)
    assert spectrum.absorptance("p") == pytest.approx(0, abs=1e-12)


def test_slab_of_holes_matches_fan_and_joannopoulos():
    """Phys. Rev. B 65, 235112, as computed by S4 to about 1 %."""
    solver = fr.Solver(fr.Stack(fr.Lattice.square(1), [fr.Layer(0.5, 12, [fr.Circle(0.2, eps=1)])]), harmonics=140)
    assert solver.spectrum(frequency=0.25).transmittance("s") == pytest.approx(0.5867, rel=0.01)
    for zero in (0.3820, 0.4116, 0.5055, 0.5286, 0.5387):
        frequency, width = zero, 0.007 * zero
        for _ in range(3):
            trials = frequency + width * np.linspace(-1, 1, 41)
            transmittance = solver.spectrum(frequency=trials).transmittance("s")
            frequency, width = trials[transmittance.argmin()], width / 20
        assert transmittance.min() < 1e-4


@pytest.mark.parametrize("eps", [6, -12 + 1j, fr.Material.tensor(xx=5, yy=5, zz=4, xy=0.7j, yx=-0.7j)])
def test_slanted_stripes_match_the_line_grating_turned(eps):
    line = fr.Stack(fr.Lattice.line(0.5), [fr.Layer(0.2, 1, [fr.Stripe(0.2, eps=eps)])], substrate=2)
    c, s = np.cos(np.radians(33)), np.sin(np.radians(33))
    bar = fr.Rectangle((0.2, 0.3), angle_deg=33, eps=eps)
    turned = fr.Stack(fr.Lattice((0.5 * c, 0.5 * s), (-0.3 * s, 0.3 * c)), [fr.Layer(0.2, 1, [bar])], substrate=2)
    expected = fr.Solver(line, 6, "li").spectrum(**OBLIQUE).reflection_jones()
    found = fr.Solver(turned, (6, 1), "normal").spectrum(**OBLIQUE | {"phi_deg": 73}).reflection_jones()
    assert found == pytest.approx(expected, abs=1e-9)


def test_fine_birefringent_lamellae_act_as_their_effective_medium():
    """With E_y and D_x continuous, 1/xx, xy/xx and yy - xy yx/xx average."""
    tensors = np.array([[[3, 0.6], [0.6, 2.4]], [[1, 0], [0, 1]]])
    xx, xy, yy = tensors[:, 0, 0], tensors[:, 0, 1], tensors[:, 1, 1]
    across, shear = 1 / np.mean(1 / xx), np.mean(xy / xx)
    along = np.mean(yy - xy**2 / xx) + across * shear**2
    effective = fr.Material.tensor(xx=across, xy=across * shear, yx=across * shear, yy=along, zz=1.5)
    stripe = fr.Stripe(5e-4, eps=fr.Material.tensor(xx=3, xy=0.6, yx=0.6, yy=2.4, zz=2))
    found, expected = (
        fr.Solver(fr.Stack(fr.Lattice.line(1e-3), [layer]), orders=3).spectrum(**OBLIQUE).transmission_jones()
        for layer in (fr.Layer(0.3, 1, [stripe]), fr.Layer(0.3, effective))
    )
    assert found == pytest.approx(expected, abs=5e-4)


def test_gold_discs_never_amplify():
    gold = fr.Material.drude(8.95, 0.069, eps_inf=9.5)
    stack = fr.Stack(fr.Lattice.square(0.5), [fr.Layer(0.05, 1, [fr.Circle(0.15, eps=gold)])], substrate=2.25)
    for count in (21, 45, 97):
        spectrum = fr.Solver(stack, harmonics=count).spectrum(wavelength=np.linspace(0.6, 1.4, 41))
        assert spectrum.absorptance("p").min() > 0


def test_exchanging_eps_and_mu_exchanges_s_and_p():
    def reflectance(material, wave):
        layer = fr.Layer(0.2, 1, [fr.Ellipse((0.2, 0.1), angle_deg=20, eps=material)])
        return (
            fr.Solver(fr.Stack(fr.Lattice.hexagonal(0.6), [layer]), harmonics=40).spectrum(**OBLIQUE).reflectance(wave)
        )

    assert reflectance(fr.Material(4 + 1j, mu=2), "s") == pytest.approx(
        reflectance(fr.Material(2, mu=4 + 1j), "p"), abs=1e-10
    )
