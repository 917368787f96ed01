import pickle

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.analysis.emission.dipole import Host
from fastrwa.errors import AccuracyWarning, GainWarning, InputError
from tests.structures import lamellar, paper_slab

MIRROR = fr.Solver(fr.Stack(fr.Lattice.square(1.0), [fr.Layer(0.1, 2.0)], substrate=-10 + 1j))
DIPOLE = {"position": (0, 0, -0.05), "orientation": "z"}


def test_result_computes_as_its_value():
    one, many = (fr.purcell_factor(MIRROR, wavelength=w, **DIPOLE) for w in (0.6, [[0.7, 0.6, 0.7]]))
    assert float(one) == one.value == np.asarray(one) and f"{one:.3f}" == f"{one.value:.3f}"
    assert 2 * one - 1 == 2 * one.value - 1 and one > 0 and one == pytest.approx(one.value)
    assert many.shape == np.shape(many) == many.up.shape == many.energy.shape == (1, 3) and len(many) == 1
    assert many[0, 1] == pytest.approx(one.value, rel=1e-3) and np.max(many) == many.value.max()
    assert np.array_equal(np.log(many), np.log(many.value))
    assert fr.purcell_factor(MIRROR, wavelength=[], **DIPOLE).shape == (0,)


def test_spectral_arguments_agree():
    axes = ({"wavelength": 0.5}, {"frequency": 2.0}, {"energy": 1.239841984 / 0.5})
    values = [fr.purcell_factor(MIRROR, **axis, **DIPOLE).value for axis in axes]
    assert values == pytest.approx([values[0]] * 3)


def test_isotropic_is_the_mean_of_three_axes():
    solver, where = fr.Solver(lamellar(0.3, 0.1, 0.2, 4.0, 4.0), 3), {"wavelength": 1.0, "position": (0.05, 0, -0.05)}
    *axes, mean = (
        fr.purcell_factor(solver, orientation=name, check_harmonics=False, **where) for name in (*"xyz", "isotropic")
    )
    assert mean.value == pytest.approx(sum(axes) / 3, rel=1e-3)
    assert np.isnan(mean.harmonics_error)


def test_result_survives_a_file_and_a_pickle(tmp_path):
    result = fr.purcell_factor(MIRROR, wavelength=[0.6, 0.7], **DIPOLE)
    result.save(tmp_path / "emission.h5")
    for copy in (fr.load(tmp_path / "emission.h5"), pickle.loads(pickle.dumps(result))):
        assert np.array_equal(copy.value, result.value) and copy.solves == result.solves
        assert np.array_equal(copy.far_field(30), result.far_field(30))


def test_host_is_the_last_shape_or_pixel_at_the_point():
    image = fr.Pixels([[2.0, 3.0], [4.0, 5.0]])
    layer = fr.Layer(0.1, 1.0, [image, fr.Circle(0.2, eps=6.0, center=(0.5, 0)), fr.Stripe(0.1, eps=7.0, center=0.4)])
    points = {(-0.1, -0.1): 2, (-0.1, 0.1): 3, (3.1, -2.1): 4, (0.1, 0.4): 5, (-0.4, 0.05): 6, (0.4, 7.0): 7}
    for point, eps in points.items():
        assert Host(layer, fr.Lattice.square(1.0), np.array(point)).at(np.ones(1))[0][0, 0, 0] == eps


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"position": (0, 0, 0.2)}, "lossless dielectric"),
        ({"position": (0, 0, 0.1)}, "lossless dielectric"),
        ({"position": (0, 0)}, "position"),
        ({"position": (0, 0, np.nan)}, "finite"),
        ({"orientation": (0, 0, 0)}, "orientation"),
        ({"orientation": "up"}, "orientation"),
        ({"tol": 0}, "tol"),
        ({"tol": 1e-12}, "tol"),
        ({"wavelength": -1}, "positive"),
        ({"wavelength": 1 + 0.1j}, "real"),
        ({"energy": 2.0}, "exactly one"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        fr.purcell_factor(MIRROR, **{"wavelength": 0.6, **DIPOLE, **change})


def test_unsupported_stacks_are_refused():
    with pytest.raises(InputError, match="touches"):
        film = fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.1, -10 + 1j)])
        fr.purcell_factor(fr.Solver(film), wavelength=0.6, position=(0, 0, 0.1))
    with pytest.raises(InputError, match="keep more harmonics"):
        fr.purcell_factor(fr.Solver(paper_slab(), 0), wavelength=0.45, **DIPOLE)
    with pytest.warns(GainWarning), pytest.raises(InputError, match="gain"):
        fr.purcell_factor(fr.Solver(lamellar(0.4, 0.1, 0.2, 4 - 0.1j), 3), wavelength=1.0, **DIPOLE)
    with pytest.raises(InputError, match="no far field"):
        fr.purcell_factor(MIRROR, wavelength=0.6, **DIPOLE).far_field(0, side="substrate")


def test_poor_truncation_is_warned_of():
    solver = fr.Solver(lamellar(0.4, 0.05, 0.2, 4.0 + 3j), 2)
    with pytest.warns(AccuracyWarning, match="number of harmonics"):
        fr.purcell_factor(solver, wavelength=1.0, position=(0, 0, -0.005), orientation="z")


@pytest.mark.parametrize(
    ("item", "substrate", "message"),
    [
        (fr.Layer(100, 2.25, coherent=False), 1.0, "incoherent"),
        (fr.Layer(0.1, fr.Material.uniaxial(2, 3, axis=(1, 0, 1))), 1.0, "tilted"),
        (fr.Layer(0.1), fr.Material.tensor(xx=2, yy=3, zz=3), "anisotropic"),
        (fr.Sheet(1e-3, [fr.Stripe(0.1)]), 1.0, "patterned"),
    ],
)
def test_what_emission_cannot_take_is_refused(item, substrate, message):
    with pytest.raises(InputError, match=message):
        solver = fr.Solver(fr.Stack(fr.Lattice.line(0.3), [item], substrate=substrate), 2)
        fr.purcell_factor(solver, wavelength=1.0, **DIPOLE)


def test_a_metal_pattern_gets_the_cartesian_rule_and_a_warning():
    stack = lamellar(0.2, 0.02, 0.1, -10 + 3j)
    where = {"wavelength": 1.0, "position": (0, 0, -0.2), "tol": 0.1, "check_harmonics": False}
    with pytest.warns(AccuracyWarning, match="cannot follow matched coordinates"):
        found = fr.purcell_factor(fr.Solver(stack, 5), **where)
    assert found.value == pytest.approx(fr.purcell_factor(fr.Solver(stack, 5, "li"), **where).value, rel=1e-9)
