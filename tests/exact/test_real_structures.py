"""Every kind of shape and material obeys the same laws, in the solver, the pole search and saved files."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import fastrwa as fr
from fastrwa.errors import GainWarning
from fastrwa.fmm.ports import Ports
from fastrwa.structure.units import HBAR_C
from tests.structures import all_amplitudes, difference

Material = fr.Material
GOLD = Material.drude(8.95, 0.069, eps_inf=9.5)
GLASS = Material.sellmeier([1.1, 0.9], [0.02, 90.0])
LOSSLESS = {
    "constant": Material(9),
    "sellmeier": GLASS,
    "birefringent": Material.tensor(xx=5, yy=3.5, zz=4, xy=0.6, yx=0.6),
    "dispersive tensor": Material.tensor(xx=GLASS, yy=4, zz=GLASS),
    "gyrotropic": Material.tensor(xx=5, yy=5, zz=4, xy=0.7j, yx=-0.7j),
    "magnetic": Material(3, mu=2),
    "dispersive mu": Material(1.5, mu=GLASS),
}
MATERIALS = LOSSLESS | {"drude": GOLD, "lorentz": Material.lorentz([(1.5, 2.6, 0.3)], eps_inf=3)}
SQUARE, HEXAGONAL = fr.Lattice.square(0.6), fr.Lattice.hexagonal(0.6)
TRIANGLE = [(-0.2, -0.1), (0.25, -0.05), (0.0, 0.2)]
FILL = np.random.default_rng(0).random((3, 4))
PATTERNS = {
    "stripe": (fr.Lattice.line(0.6), lambda eps: [fr.Stripe(0.25, eps=eps)]),
    "rectangle": (SQUARE, lambda eps: [fr.Rectangle((0.3, 0.2), eps=eps)]),
    "turned square": (SQUARE, lambda eps: [fr.Rectangle((0.3, 0.3), angle_deg=45, eps=eps)]),
    "disc": (HEXAGONAL, lambda eps: [fr.Circle(0.2, eps=eps)]),
    "ellipses": (HEXAGONAL, lambda eps: [fr.Ellipse((0.4, 0.1), eps=eps), fr.Circle(0.15, center=(0.1, 0), eps=6)]),
    "polygon": (fr.Lattice((0.6, 0.05), (0.2, 0.55)), lambda eps: [fr.Polygon(TRIANGLE, eps=eps)]),
    "pixels": (SQUARE, lambda eps: [fr.Pixels(eps, fill=FILL)]),
}
OBLIQUE = {"wavelength": [0.55, 0.9], "theta_deg": 25, "phi_deg": 40}
every_pattern = pytest.mark.parametrize("pattern", PATTERNS)
every_material = pytest.mark.parametrize("name", MATERIALS)


def solver_of(pattern, material, shift=(0.0, 0.0), **options):
    lattice, shapes = PATTERNS[pattern]
    moved = [replace(s, center=s.center + (shift[0] if lattice.is_line else np.array(shift))) for s in shapes(material)]
    stack = fr.Stack(lattice, [fr.Layer(0.15, 1.5, moved), fr.Layer(0.05, material)], substrate=GLASS)
    return fr.Solver(stack, harmonics=21, **options)


@every_pattern
@every_material
def test_energy_is_conserved_or_absorbed(pattern, name):
    for side in ("cover", "substrate"):
        absorbed = solver_of(pattern, MATERIALS[name]).spectrum(side=side, **OBLIQUE).absorptance((1, 0.3 + 0.5j))
        assert abs(absorbed).max() < 1e-11 if name in LOSSLESS else absorbed.min() > 0


@every_pattern
@every_material
def test_reversing_k_and_transposing_eps_transposes_s_at_a_complex_energy(pattern, name):
    material = MATERIALS[name]
    transposed = Material(material.eps(energy=1).T) if name == "gyrotropic" else material
    forward, backward = (
        solver_of(pattern, eps).s_matrix(energy=1.7 - 0.02j, kx=0.7 * sign, ky=-0.4 * sign)
        for eps, sign in ((material, 1), (transposed, -1))
    )
    reverse = [backward.channels.index(side, (-m, -n), wave) for side, (m, n), wave in forward.channels]
    sign = np.array([1 if wave == "s" else -1 for _, _, wave in forward.channels])
    mirrored = backward.power_normalized()[np.ix_(reverse, reverse)].T * np.outer(sign, sign)
    assert abs(forward.power_normalized() - mirrored).max() < 1e-9


@every_pattern
@every_material
def test_shortcuts_on_a_shifted_cell_agree_with_the_plain_route(pattern, name):
    shift = (0.21, -0.13)
    fast, plain = solver_of(pattern, MATERIALS[name], shift), solver_of(pattern, MATERIALS[name], disable="all")
    for direction in ({}, {"phi_deg": 0}, {"theta_deg": 0}):
        moved, centred = fast.spectrum(**OBLIQUE | direction), plain.spectrum(**OBLIQUE | direction)
        vectors = np.concatenate([moved.reflected_orders, moved.transmitted_orders]) @ fast.stack.lattice.reciprocal
        expected = all_amplitudes(centred) * np.exp(-1j * vectors @ shift)[:, None, None, None]
        assert abs(all_amplitudes(moved) - expected).max() < 1e-10


@pytest.mark.parametrize(("pattern", "name"), list(zip([*PATTERNS] * 2, MATERIALS, strict=False)))
def test_poles_are_those_of_the_plain_route_and_survive_a_file(pattern, name, tmp_path):
    stack, k = solver_of(pattern, MATERIALS[name]).stack, {"kx": 0.9, "ky": 0.3}
    solver = fr.Solver(replace(stack, layers=[*stack.layers, fr.Layer(0.15, 6)]), harmonics=7)
    poles = fr.find_poles(solver, energy=(1.0, 1.2), max_decay=0.025, **k)
    assert poles.complete
    assert len(poles)
    poles.save(tmp_path / "poles.h5")
    stack = fr.load(tmp_path / "poles.h5").stack
    assert stack == solver.stack
    plain = fr.Solver(stack, harmonics=7, disable="all")
    near, nearer = (abs(plain.s_matrix(energy=poles.energy + d, **k).matrix).max(axis=(1, 2)) for d in (1e-7, 1e-8))
    assert nearer / near == pytest.approx(10, rel=0.01)
    assert difference(solver.spectrum(**OBLIQUE), pickle.loads(pickle.dumps(solver)).spectrum(**OBLIQUE)) == 0


def berreman_reflection(eps, mu, k0, thickness, sine):
    """Ex and Ey reflected for Ex and Ey incident on a slab in vacuum, from Maxwell's equations for (E, H)."""

    def generator(eps, mu):
        (xx, xy, _), (yx, yy, _), (_, _, zz) = eps
        return np.array([[0, 0, 0, mu - sine**2 / zz], [0, 0, -mu, 0], [-yx, sine**2 / mu - yy, 0, 0], [xx, xy, 0, 0]])

    cosine = np.sqrt(1 - sine**2)
    down, up = (np.array([[1, 0], [0, 1], [0, -sign * cosine], [sign / cosine, 0]]) for sign in (1, -1))
    transfer = expm(1j * k0 * thickness * generator(eps, mu))
    return np.linalg.solve(np.hstack([-transfer @ up, down]), transfer @ down)[:2]


@every_material
@pytest.mark.parametrize("theta_deg", [0, 50])
def test_uniform_slab_matches_berremans_matrix(name, theta_deg):
    material, sine = MATERIALS[name], np.sin(np.radians(theta_deg))
    eps = material.eps(energy=1.5) * (np.eye(3) if material.is_isotropic else 1)
    fields = berreman_reflection(eps, material.mu(energy=1.5), 1.5 / HBAR_C, 0.1, sine)
    solver = fr.Solver(fr.Stack(SQUARE, [fr.Layer(0.1, material)]))
    spectrum, cosine = solver.spectrum(energy=1.5, theta_deg=theta_deg), np.sqrt(1 - sine**2)
    for s, p in ((1, 0), (0, 1), (0.6, 0.8), (0.6, 0.8j), (0.6, -0.8j)):
        x, y = fields @ [p * cosine, s]
        assert spectrum.reflectance((s, p)) == pytest.approx(abs(x / cosine) ** 2 + abs(y) ** 2, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "modes"), [("gyrotropic", [(5.7, 1), (4.3, 1)]), ("birefringent", None), ("magnetic", [(3, 2), (3, 2)])]
)
def test_uniform_slab_has_the_fabry_perot_poles_of_each_eigenpolarisation(name, modes):
    eps, mu = np.transpose(modes or [(value, 1) for value in np.linalg.eigvalsh([[5, 0.6], [0.6, 3.5]])])
    n, admittance = np.sqrt(eps * mu), np.sqrt(eps / mu)
    every = (np.arange(9)[:, None] - 1j * np.log((admittance + 1) / (admittance - 1)) / np.pi) / (2 * n)
    expected = np.sort(every[(every.real > 0.3) & (every.real < 0.9)])
    solver = fr.Solver(fr.Stack(SQUARE, [fr.Layer(1, MATERIALS[name])]))
    assert fr.find_poles(solver, frequency=(0.3, 0.9), max_decay=0.2).frequency == pytest.approx(expected, abs=1e-9)


def test_poles_of_a_table_come_from_a_fit_that_they_report():
    energy = np.linspace(1.0, 2.2, 200)
    table = Material.table(energy=energy, n=MATERIALS["lorentz"].n(energy=energy))
    found, expected = (
        fr.find_poles(solver_of("stripe", eps), energy=(1.2, 1.6), max_decay=0.05, kx=0.9)
        for eps in (table, MATERIALS["lorentz"])
    )
    assert len(expected)
    assert found.energy == pytest.approx(expected.energy, abs=2e-4)
    assert expected.stack.fit_error is None
    assert 0 < found.stack.fit_error < 1e-3


@pytest.mark.parametrize("eps", [-2000 + 500j, -45 + 3j, GOLD])
@pytest.mark.parametrize("pattern", ["stripe", "rectangle", "turned square"])
def test_rounding_does_not_hide_the_mirrors_of_a_metal(pattern, eps):
    solver = fr.Solver(solver_of(pattern, eps, shift=(0.13, 0.2)).stack, harmonics=121)
    specular = Ports.of([0], [solver.harmonics // 2], 1)
    frame = solver.engine.scatter(np.array([2.0 + 0j]), np.zeros((1, 2)), specular, threads=1).plan.frame
    assert (frame.mirrors, frame.centred) == (2, True)


@pytest.mark.parametrize("patterned", [True, False])
def test_work_for_a_repeat_grows_as_its_logarithm(patterned):
    def work(count):
        pair = [fr.Layer(0.1, 2, [fr.Circle(0.2, eps=6)] * patterned), fr.Layer(0.1, 3)]
        solver = fr.Solver(fr.Stack(SQUARE, [fr.Repeat(pair, count)]), harmonics=9)
        spectrum, meter = solver.solve_points(solver.spectrum(**OBLIQUE).points, 1)
        assert abs(spectrum.absorptance("s")).max() < 1e-14 * count + 1e-11
        return meter[1].sum() if patterned else len(solver.engine.layout.program.products)

    few, more, most = (work(2**power) for power in (8, 16, 24))
    assert most - more == pytest.approx(more - few)
    assert few < more < 2 * few


def test_pole_beside_the_threshold_of_a_dispersive_substrate_is_that_of_its_eps_there():
    """A pole depends on a material only through its value at that pole."""
    substrate = Material.lorentz([(1.0, 2.5, 0.0)], eps_inf=1.2)
    stack = fr.Stack(fr.Lattice.line(0.6), [fr.Layer(0.12, 2, [fr.Stripe(0.3, eps=7)])], substrate=substrate)
    poles = fr.find_poles(fr.Solver(stack, 4), energy=(1.0, 1.45), max_decay=0.05, kx=0.4, sheets="all")
    assert poles.complete
    assert 0 < poles.on_standard_sheet.sum() < len(poles)
    for i, energy in enumerate(poles.energy):
        eps = substrate.eps(energy=energy)
        assert poles.kz((1, 0), "substrate")[i] ** 2 == pytest.approx(eps * poles.k0[i] ** 2 - (0.4 + np.pi / 0.3) ** 2)
        with warnings.catch_warnings(action="ignore", category=GainWarning):
            frozen = fr.Solver(replace(stack, substrate=eps), 4)
        assert abs(frozen.s_matrix(energy=energy + 1e-10, kx=0.4, flipped=poles.flipped(i)).matrix).max() > 1e5


@pytest.mark.parametrize("pattern", ["stripe", "disc"])
def test_metal_reflects_alike_as_a_thick_layer_and_as_the_substrate(pattern):
    stack = solver_of(pattern, Material(9)).stack
    stacks = replace(stack, substrate=GOLD), replace(stack, layers=[*stack.layers, fr.Layer(5, GOLD)])
    below, within = (fr.Solver(s, harmonics=21).spectrum(**OBLIQUE).reflectance("p") for s in stacks)
    assert below == pytest.approx(within, abs=1e-12)
