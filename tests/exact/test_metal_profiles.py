"""Sliced metal profiles, which the default rule solves as the true profile."""

from dataclasses import replace

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning
from fastrwa.exact.solver import solver_for

pytestmark = pytest.mark.filterwarnings("error::fastrwa.errors.AccuracyWarning")

ALUMINIUM, GOLD = (1.38 + 7.62j) ** 2, -12 + 1.2j
POINT = {"wavelength": 0.6328, "theta_deg": 30}
X = np.arange(200) / 400


def sinusoid(eps=ALUMINIUM, slices=10):
    return fr.slice_surface(np.column_stack([X, 0.1 * np.cos(4 * np.pi * X)]), period=0.5, slices=slices, below=eps)


def trapezoid(eps=GOLD, slices=4):
    return fr.slice_profile(0.1, lambda z: fr.Stripe(0.15 + z, center=0.3 * z, eps=eps), slices=slices)


def slanted(eps=GOLD, slices=4):
    return fr.slice_profile(0.15, lambda z: fr.Stripe(0.2, center=0.7 * z, eps=eps), slices=slices)


def solver(layers, substrate=2.25, orders=8, **options):
    return fr.Solver(fr.Stack(fr.Lattice.line(0.5), layers, substrate=substrate), orders, threads=1, **options)


def efficiencies(spectrum):
    return [spectrum.reflectance(wave, order) for wave in "ps" for order in (-1, 0)]


def by_profile():
    return fr.slice_profile(0.2, lambda z: fr.Stripe(np.arccos(1 - 10 * z) / (2 * np.pi), eps=ALUMINIUM), slices=7)


@pytest.mark.parametrize("layers", [sinusoid, by_profile])
def test_aluminium_sinusoid_matches_the_c_method(layers):
    found = efficiencies(solver(layers(), ALUMINIUM, 15).spectrum(**POINT))
    assert found == pytest.approx([0.8695729, 0.0028149, 0.3234704, 0.5834554], abs=7e-4)


@pytest.mark.parametrize("profile", [sinusoid, trapezoid, slanted])
def test_a_dielectric_profile_is_the_limit_of_its_staircase_in_any_direction(profile):
    glass, point = fr.Material.lorentz([(1.0, 8.0, 0.0)]), POINT | {"phi_deg": 35}
    true, steps = solver(profile(glass), factorization="matched"), solver(profile(glass, 60))
    found, expected = true.spectrum(**point), steps.spectrum(**point)
    assert found.transmission_jones(-1) == pytest.approx(expected.transmission_jones(-1), abs=2e-3)
    assert found.absorptance("p") == pytest.approx(0, abs=1e-9)
    ours, theirs = (each.fields("p", **point).at([[0.03], [0.27]], 0, [-0.05, 0.055, 0.3]) for each in (true, steps))
    assert ours.H == pytest.approx(theirs.H, abs=0.02)
    assert ours.E == pytest.approx(theirs.E, abs=0.06)


@pytest.mark.parametrize("profile", [sinusoid, trapezoid])
def test_each_slice_absorbs_what_it_does_in_a_fine_staircase_in_s(profile):
    true = solver(profile(GOLD, 4), orders=10)
    shares = true.layer_absorptance("s", **POINT)
    expected = solver(profile(GOLD, 40), orders=10, factorization="li").layer_absorptance("s", **POINT)
    assert shares == pytest.approx(expected.reshape(4, 10).sum(axis=1), abs=1.5e-3)
    assert shares.sum() == pytest.approx(true.spectrum(**POINT).absorptance("s"), abs=1e-9)
    assert true.fields("s", **POINT).layer_absorptance() == pytest.approx(shares, abs=1e-9)


@pytest.mark.parametrize("profile", [sinusoid, trapezoid])
def test_two_absorbers_share_a_slice_as_their_small_losses_do_alone(profile):
    def lossy(above, below):
        layers = profile(fr.Material.lorentz([(4.0, 8.0, below)]), 2)
        return solver([replace(layer, eps=2 + above) for layer in layers], orders=6, factorization="matched")

    both = lossy(1e-3j, 0.01)
    shares = sum(both.material_absorptance("p", i, **POINT) for i in range(2))
    totals = [lossy(*losses).spectrum(**POINT).absorptance("p") for losses in ((1e-3j, 0.0), (0.0, 0.01))]
    assert shares == pytest.approx(totals, rel=0.03)


def test_a_pole_of_slanted_ridges_is_one_of_the_scattering_matrix():
    true = solver(fr.slice_profile(0.03, lambda z: fr.Stripe(0.2, center=0.1 * z, eps=GOLD), slices=3), GOLD, 6)
    poles = fr.find_poles(true, wavelength=(0.56, 0.62), max_decay=0.03, kx=1.0)
    assert poles.complete and len(poles)
    near, far = (np.abs(true.s_matrix(energy=poles.energy[0] + step, kx=1.0).matrix).max() for step in (1e-8, 1e-6))
    assert near == pytest.approx(100 * far, rel=0.05)
    assert np.isfinite(true.mode_fields(poles, 0).at(x=0.1, z=0.02).E).all()


def test_a_profile_is_followed_within_a_repeat_and_in_a_saved_result(tmp_path):
    cell = [*slanted(), fr.Layer(0.1, 2.25)]
    spectrum = solver([fr.Repeat(cell, 2)]).spectrum(**POINT)
    assert efficiencies(spectrum) == pytest.approx(efficiencies(solver(cell * 2).spectrum(**POINT)), abs=2e-3)
    spectrum.save(tmp_path / "slanted.h5")
    assert efficiencies(solver_for(fr.load(tmp_path / "slanted.h5").setup).spectrum(**POINT)) == efficiencies(spectrum)


def test_slices_that_were_changed_or_are_swept_are_a_staircase_and_say_so():
    layers = slanted()
    changed = [*layers[:-1], replace(layers[-1], thickness=0.05)]
    expected = efficiencies(solver(changed, factorization="li").spectrum(**POINT))
    with pytest.warns(AccuracyWarning, match="staircase"):
        assert efficiencies(solver(changed).spectrum(**POINT)) == pytest.approx(expected, abs=1e-10)
    with pytest.warns(AccuracyWarning, match="staircase"):
        assert efficiencies(solver(layers).spectrum(**POINT, thickness={3: 0.05})) == pytest.approx(expected, abs=1e-9)
