import math

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, GainWarning, InputError, OutOfRangeError

Material = fr.Material
GOLD = Material.lorentz([(1.09, 2.69, 0.43)], eps_inf=Material.drude(8.74, 0.066, eps_inf=5.97))


def tabulated(material, rows=60):
    energy = np.linspace(1.0, 3.5, rows)
    return Material.table(energy=energy, n=material.n(energy=energy))


def test_drude_lorentz_at_a_complex_energy():
    e = 2.0 - 0.1j
    expected = 5.97 - 8.74**2 / (e * (e + 0.066j)) + 1.09 * 2.69**2 / (2.69**2 - e**2 - 0.43j * e)
    assert GOLD.eps(energy=e) == pytest.approx(expected)


def test_sellmeier_gives_the_catalogue_index_of_bk7():
    glass = Material.sellmeier([1.03961212, 0.231792344, 1.01046945], [0.00600069867, 0.0200179144, 103.560653])
    assert glass.n(wavelength=0.5875618) == pytest.approx(1.5168, abs=1e-6)


def test_constants():
    assert Material(n=1.5) == Material(2.25) == Material(2.25 * np.eye(3))
    assert Material(n=3, mu=2).eps(energy=[1, 2]) == pytest.approx([4.5, 4.5])
    assert Material(-4).n(energy=1) == pytest.approx(2j)
    tensor = [[2, 0.1j, 0], [-0.1j, 3, 0], [0, 0, 4]]
    assert Material(tensor).eps(wavelength=1) == pytest.approx(np.array(tensor))
    assert Material(tensor).tensor_at(1.0) == pytest.approx([2, 0.1j, -0.1j, 3, 4])


def test_turned_crystal_matches_scipy_rotation():
    from scipy.spatial.transform import Rotation

    crystal = Material.tensor(xx=tabulated(GOLD), yy=2, zz=GOLD, xy=0.1j, yx=-0.1j, mu=np.diag([1, 2, 3]))
    turned = crystal.rotated("z", 20).rotated("y", 35).rotated((2, 0, 0), -70)
    turn = Rotation.from_euler("zyx", [20, 35, -70], degrees=True).as_matrix()
    assert turned.eps(energy=2) == pytest.approx(turn @ crystal.eps(energy=2) @ turn.T, abs=1e-13)
    assert turned.mu(energy=2) == pytest.approx(turn @ np.diag([1, 2, 3]) @ turn.T, abs=1e-14)
    assert turned.fit(energy=(1.5, 2.5)).eps(energy=2) == pytest.approx(turned.eps(energy=2), rel=1e-2)
    assert not turned.has_gain
    assert Material.uniaxial(2.25, 2.89, (1, 1, 1)).eps(energy=1) == pytest.approx(2.25 * np.eye(3) + 0.64 / 3)
    assert Material.gyrotropic(2, 0.1) == Material.tensor(xx=2, yy=2, zz=2, xy=0.1j, yx=-0.1j)


def test_entries_at_the_level_of_rounding_are_zero():
    cos, sin = np.cos(np.pi / 2), 1.0
    turn = np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
    assert Material(turn @ np.diag([2, 3, 4]) @ turn.T) == Material(np.diag([4, 3, 2]))
    assert Material.uniaxial(GOLD, 2).rotated("y", 90) == Material.uniaxial(GOLD, 2, "x")
    assert Material.uniaxial(2, 2, (1, 2, 3)) == Material(2)
    assert Material([[2, 0, 1e-12], [0, 2, 0], [1e-12, 0, 2]]).is_general
    assert Material(np.diag([1e18j, 1, 1])).eps(energy=1)[2, 2] == 1


def test_gain_is_found_off_the_diagonal_and_in_a_function():
    assert Material([[2, 0, 0.1j], [0, 2, 0], [0.1j, 0, 2]]).has_gain
    assert Material.gyrotropic(2, GOLD, "x").has_gain
    assert not Material.gyrotropic(2 + 0.2j, 0.1 + 0.1j, "x").has_gain
    with pytest.warns(GainWarning):
        Material.from_function(lambda x: 2 - 0.1j * x, of="energy").eps(energy=1)


def test_function_gives_what_its_formula_gives():
    def drude(energy):
        return 1 - 81 / (energy * (energy + 0.07j))

    energy, exact = np.array([[1.5, 2 - 0.1j]]), Material.drude(9, 0.07)
    assert Material.from_function(drude, of="energy", analytic=True).eps(energy=energy) == pytest.approx(
        exact.eps(energy=energy)
    )
    fit = Material.from_function(drude, of="energy").fit(energy=(1.4, 2.2))
    assert fit.eps(energy=energy) == pytest.approx(exact.eps(energy=energy), rel=2e-3)
    one_by_one = Material.from_function(lambda x: math.sqrt(x) if x > 1 else 1, of="wavelength", returns="n")
    assert one_by_one.eps(wavelength=[0.5, 3]) == pytest.approx([1, 3])


def test_table_interpolates_and_keeps_to_its_range():
    table = Material.table(wavelength=[0.8, 0.4], n=[1, 2], k=[0.2, 0])
    assert table.n(wavelength=[0.4, 0.5, 0.8]) == pytest.approx([2, 1.75 + 0.05j, 1 + 0.2j])
    assert table.without_k().n(wavelength=0.5) == pytest.approx(1.75)
    with pytest.raises(OutOfRangeError, match="0.9 µm.*0.4 to 0.8"):
        table.eps(wavelength=[0.5, 0.9])
    with pytest.raises(InputError, match="complex"):
        table.eps(energy=2 - 0.01j)


@pytest.mark.parametrize("window", [(1.2, 1.8), (1.5, 3.2), (2.0, 2.02)])
def test_fit_is_passive_and_continues_the_table_off_the_real_axis(window):
    table = tabulated(GOLD, 400)
    fit = table.fit(energy=window)
    energy = np.linspace(*window, 333)
    seen = np.max(abs(fit.eps(energy=energy) / table.eps(energy=energy) - 1))
    assert seen <= 1.01 * fit.fit_error < 2e-3
    assert fit.eps(energy=energy - 0.02j) == pytest.approx(GOLD.eps(energy=energy - 0.02j), rel=5e-3)
    assert table.analytic(np.array(window) / 0.19733).eps(energy=np.geomspace(1e-3, 1e3, 9999)).imag.min() >= 0
    with pytest.raises(OutOfRangeError):
        fit.eps(energy=1.1)


def test_fit_of_a_lossless_table_is_lossless():
    fit = tabulated(Material.sellmeier([1.5], [0.04])).fit(energy=(1.5, 3.0))
    assert not fit.eps(energy=np.linspace(1.5, 3, 9)).imag.any()
    assert fit.fit_error < 2e-4


def test_table_that_no_passive_material_follows_is_warned_of():
    with pytest.warns(AccuracyWarning, match="poorly"):
        Material.table(energy=[1, 2], n=[3, 1.5]).fit(energy=(1, 2))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Material(), "exactly one"),
        (lambda: Material(2, mu=0), "mu is 0"),
        (lambda: Material(n=-1.5), "eps= and mu="),
        (lambda: Material([[2, 0, 1], [0, 2, 0], [1, 0, 4e-17]]), "eps_zz is 0"),
        (lambda: Material(np.diag([2, 2, 0])), "eps_zz is 0"),
        (lambda: Material(np.diag([1, -1, 1])).rotated("x", 45), "eps_yy is 0"),
        (lambda: Material.uniaxial(2, 3, axis=(0, 0, 0)), "axis"),
        (lambda: fr.Layer(1, fr.PEC), "substrate or a Sheet"),
        (lambda: fr.Layer(1, lambda x: 2), "from_function"),
        (lambda: Material.from_function(abs, of="omega"), "of is"),
        (lambda: Material.from_function(lambda x: [x, x], of="energy").eps(energy=[1, 2, 3]), "one number"),
        (lambda: Material.from_function(lambda x: x, of="energy").eps(energy=1 - 0.1j), "analytic=True"),
        (lambda: Material.from_function(abs, of="energy", analytic=True).eps(energy=1 - 0.1j), "is not"),
        (lambda: Material.from_function(abs, of="energy", wavelength_range=(1, 2)).eps(wavelength=3), "outside"),
        (lambda: Material([1, 2]), "3 x 3"),
        (lambda: Material.drude(9, -0.1), "damping"),
        (lambda: Material.lorentz([1, 2, 0.1]), r"oscillators\[0\]"),
        (lambda: Material.sellmeier([1, 2], [1]), "as many"),
        (lambda: Material.table(wavelength=[1, 2], n=[1]), "one value"),
        (lambda: Material.table(wavelength=[1, 1], n=[1, 2]), "two rows"),
        (lambda: GOLD.eps(wavelength=-1), "wavelength"),
        (lambda: GOLD.without_k(), "not measured data"),
        (lambda: tabulated(GOLD).fit(energy=(0.5, 2)), "outside"),
    ],
)
def test_bad_material_names_its_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
