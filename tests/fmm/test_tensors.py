"""Tensors of any orientation, in layers and as the substrate."""

from dataclasses import replace

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import GainWarning, InputError, SolveError

LINE, SQUARE = fr.Lattice.line(1.0), fr.Lattice.square(0.7)
TILTED = fr.Material.uniaxial(2.25, 2.89, axis=(1, 1, 1))


def random_tensor(rng, loss=0.0, mean=3.0):
    a, b = rng.normal(size=(2, 3, 3)) + 1j * rng.normal(size=(2, 3, 3))
    return mean * np.eye(3) + mean / 15 * (a + a.conj().T) + 1j * loss * b @ b.conj().T


def random_stack(seed, lattice, shape, transposed=False):
    rng = np.random.default_rng(seed)

    def material():
        eps, mu = random_tensor(rng, mean=rng.uniform(2, 6)), random_tensor(rng, mean=1.2)
        return fr.Material(eps.T, mu=mu.T) if transposed else fr.Material(eps, mu=mu)

    layers = [fr.Layer(0.3, material(), [replace(shape, eps=material())]), fr.Layer(0.2, material())]
    return fr.Stack(lattice, layers, substrate=2.1)


PATTERNS = [
    (LINE, fr.Stripe(0.4, center=0.1), {"orders": 4}),
    (SQUARE, fr.Rectangle((0.3, 0.4), center=(0.1, 0)), {"orders": 2}),
    (SQUARE, fr.Ellipse((0.2, 0.3), angle_deg=20), {"harmonics": 21}),
]


def test_tilted_slab_matches_reticolo():
    eps = [[2.116, 0, 0.7165], [0, 1.3995, 0], [0.7165, 0, 2.116]]
    stack = fr.Stack(LINE, [fr.Layer(0.5, fr.Material(eps))], cover=1.9**2, substrate=1.433**2)
    powers = abs(fr.Solver(stack).spectrum(wavelength=0.5, theta_deg=30, phi_deg=[0, 40]).reflection_jones()) ** 2
    assert powers[0].diagonal() == pytest.approx([0.298874047, 0.005214378], abs=5e-10)
    # There z points into the cover, which reverses the tilt and so exchanges the two cross terms.
    assert powers[1].ravel() == pytest.approx([0.231835882, 0.003810753, 0.027475379, 0.006092107], abs=5e-10)


@pytest.mark.parametrize("rule", ["auto", "normal"])
def test_tilted_ridges_match_lumenairy(rule):
    stack = fr.Stack(LINE, [fr.Layer(0.5, shapes=[fr.Stripe(0.5, eps=TILTED)])], substrate=2.25)
    spectrum = fr.Solver(stack, orders=30, factorization=rule).spectrum(wavelength=0.633, theta_deg=20)
    expected = {
        "p": [0.012584, 0.008366, 0.006175, 0.32714, 0.27598, 0.29131],
        "s": [0.015618, 0.013054, 0.010514, 0.25388, 0.12374, 0.49346],
    }
    for light, values in expected.items():
        found = [way(light, m) for way in (spectrum.reflectance, spectrum.transmittance) for m in (-1, 0, 1)]
        assert found == pytest.approx(values, abs=1e-4)


def test_birefringent_substrate_matches_4x4_matrices():
    stack = fr.Stack(LINE, [fr.Layer(0.1, 1.46**2)], substrate=fr.Material.uniaxial(2.584**2, 2.872**2, "x"))
    assert fr.Solver(stack).spectrum(wavelength=0.633, theta_deg=60).reflectance("p") == pytest.approx(
        0.0826316, abs=5e-8
    )


def test_transverse_kerr_effect_matches_4x4_matrices():
    def reflectance(xz):
        film = fr.Material.tensor(xx=-12 + 18j, yy=-12 + 18j, zz=-12 + 18j, xz=xz, zx=-xz)
        solver = fr.Solver(fr.Stack(LINE, [fr.Layer(0.02, film)], substrate=2.25))
        return solver.spectrum(wavelength=0.633, theta_deg=60).reflectance("p")

    plus, minus = reflectance(0.6 - 0.1j), reflectance(-0.6 + 0.1j)
    assert (plus - minus) / (plus + minus) == pytest.approx(6.268236e-4, abs=5e-11)


@pytest.mark.parametrize("seed", range(6))
def test_uniform_layers_and_substrates_match_pyelli(seed):
    elli = pytest.importorskip("elli")

    class Given(elli.Material):
        def __init__(self, tensor):
            self.tensor = tensor

        def get_tensor(self, lbda):
            return np.array([self.tensor] * np.size(lbda), dtype=complex)

    rng = np.random.default_rng(seed)
    *inner, last = (random_tensor(rng, loss=0.05 * (seed % 2)) for _ in range(4))
    # In a lossless gyrotropic half-space pyElli takes waves that come in, and reflects more than all.
    last = 2.25 * np.eye(3) if seed > 3 else last if seed % 2 else last.real
    depths, theta = rng.uniform(0.05, 0.6, 3), rng.uniform(5, 80)
    layers = [fr.Layer(d, fr.Material(eps)) for d, eps in zip(depths, inner, strict=True)]
    ours = fr.Solver(fr.Stack(LINE, layers, substrate=fr.Material(last))).spectrum(wavelength=[0.6], theta_deg=theta)
    theirs = elli.Structure(
        elli.AIR, [elli.Layer(Given(eps), 1e3 * d) for d, eps in zip(depths, inner, strict=True)], Given(last)
    ).evaluate(np.array([600.0]), theta, solver=elli.Solver4x4, propagator=elli.PropagatorExpm())
    assert ours.reflection_jones()[:, ::-1, ::-1] == pytest.approx(theirs.jones_matrix_r, abs=1e-10)
    assert ours.psi_deg() == pytest.approx(theirs.psi_matrix[:, 0, 0], abs=1e-8)
    assert ours.delta_deg() % 360 == pytest.approx(theirs.delta_matrix[:, 0, 0] % 360, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("lattice", "shape", "kept"), PATTERNS)
def test_lossless_tensors_conserve_energy_and_transposed_ones_are_reciprocal(seed, lattice, shape, kept):
    stack, k = random_stack(seed, lattice, shape), np.array([1.1, -0.7])
    crystal = fr.Material(random_tensor(np.random.default_rng(seed)), mu=np.diag([1, 1.1, 1.2]))
    for each in (stack, replace(stack, substrate=crystal), replace(stack, substrate=fr.PEC)):
        spectrum = fr.Solver(each, **kept).spectrum(wavelength=0.62, kx=k[0], ky=k[1])
        assert [spectrum.absorptance(light) for light in ("s", "p", "left", (1, 1))] == pytest.approx(
            [0] * 4, abs=1e-10
        )
    forth = fr.Solver(stack, **kept).s_matrix(wavelength=0.62, kx=k[0], ky=k[1])
    back = fr.Solver(random_stack(seed, lattice, shape, True), **kept).s_matrix(wavelength=0.62, kx=-k[0], ky=-k[1])
    rows = [back.channels.index(side, (-m, -n), light) for side, (m, n), light in forth.channels]
    signs = np.tile([1, -1], len(rows) // 2)  # reversing k reverses s, and time reverses H
    mirrored = back.power_normalized()[np.ix_(rows, rows)].T * np.outer(signs, signs)
    assert forth.power_normalized() == pytest.approx(mirrored, abs=1e-10)


def test_exchanging_eps_and_mu_exchanges_s_and_p():
    rng = np.random.default_rng(1)
    eps, mu = random_tensor(rng, 0.05), random_tensor(rng, 0.02, mean=1.5)
    first, dual = (
        fr.Solver(fr.Stack(LINE, [fr.Layer(0.3, 1, [fr.Stripe(0.4, eps=material)])]), orders=5).spectrum(
            wavelength=0.7, theta_deg=20, phi_deg=30
        )
        for material in (fr.Material(eps, mu=mu), fr.Material(mu, mu=eps))
    )
    assert first.reflectance("s", -1) == pytest.approx(dual.reflectance("p", -1), abs=1e-11)
    assert first.absorptance("p") == pytest.approx(dual.absorptance("s"), abs=1e-11)


@pytest.mark.parametrize(("lattice", "shape", "kept"), PATTERNS)
def test_a_vanishing_tilt_gives_the_compiled_route_numbers(lattice, shape, kept):
    def jones(tilt):
        crystal = fr.Material.uniaxial(2 + 0.1j, 6, axis=(2, 1, tilt))
        stack = fr.Stack(lattice, [fr.Layer(0.3, 1, [replace(shape, eps=crystal)])], substrate=2.25)
        return fr.Solver(stack, **kept).spectrum(wavelength=0.8, theta_deg=10, phi_deg=25).transmission_jones()

    assert jones(1e-11) == pytest.approx(jones(0), abs=1e-9)


@pytest.mark.parametrize("eps", [2.25, 4 + 0.5j, -9 + 1j])
def test_crystal_that_is_all_but_isotropic_gives_the_isotropic_efficiencies(eps):
    def spectrum(substrate):  # at 1.5 µm the first orders are on their threshold in n = 1.5
        stack = fr.Stack(LINE, [fr.Layer(0.2, 1, [fr.Stripe(0.4, eps=4)])], substrate=substrate)
        return fr.Solver(stack, orders=4).spectrum(wavelength=[[0.7], [1.5]], theta_deg=[0, 30, 90], phi_deg=20)

    plain, crystal = spectrum(eps), spectrum(fr.Material.uniaxial(eps, eps + 3e-13, axis=(1, 2, 3)))
    for light in ("s", "p", "left"):
        for order in (-1, 0, 3):
            assert crystal.transmittance(light, order) == pytest.approx(plain.transmittance(light, order), abs=3e-6)
    assert crystal.reflection_jones()[0] == pytest.approx(plain.reflection_jones()[0], abs=1e-10)
    if eps == 2.25:
        assert crystal.transmission_jones(-1)[0] == pytest.approx(plain.transmission_jones(-1)[0], abs=1e-10)


def test_fields_in_tensors_and_in_a_crystal_substrate_obey_maxwell():
    rng = np.random.default_rng(2)
    film, substrate = (fr.Material(random_tensor(rng, 0.02), mu=random_tensor(rng, mean=1.2)) for _ in range(2))
    stack = fr.Stack(LINE, [fr.Layer(0.2, 1, [fr.Stripe(0.4, eps=TILTED)]), fr.Layer(0.3, film)], substrate=substrate)
    solver, point = fr.Solver(stack, orders=3), {"wavelength": 0.7, "theta_deg": 20, "phi_deg": 40}
    fields, k0, step = solver.fields("left", **point), 2 * np.pi / 0.7, 1e-5
    for material, z in ((film, 0.35), (substrate, 0.8)):
        centre = np.array([0.1, 0.2, z])
        here, ahead, behind = (fields.at(*(centre[:, None] + move * np.eye(3))) for move in (0, step, -step))
        for name, other, response in (
            ("E", here.H, 1j * material.mu_matrix(k0)),
            ("H", here.E, -1j * material.eps_matrix(k0)),
        ):
            slope = (getattr(ahead, name) - getattr(behind, name)) / (2 * step)
            curl = slope[[2, 0, 1], [1, 2, 0]] - slope[[1, 2, 0], [2, 0, 1]]
            assert curl == pytest.approx(k0 * response @ other[:, 0], abs=1e-6)
    assert fields.flux([0.5 - 1e-12, 0.5]) == pytest.approx([solver.spectrum(**point).transmittance("left")] * 2)


def test_no_wave_comes_from_a_crystal_and_its_matrix_has_the_cover_alone():
    solver = fr.Solver(fr.Stack(LINE, [], substrate=TILTED))
    with pytest.raises(InputError, match="from the cover"):
        solver.spectrum(wavelength=1, side="substrate")
    assert solver.s_matrix(wavelength=1).matrix == pytest.approx(solver.spectrum(wavelength=1).reflection_jones())


@pytest.mark.parametrize("axis", [(1, 1, 1), (1, 0, 1)])
@pytest.mark.parametrize(("lattice", "shape", "kept"), [*PATTERNS, (LINE, fr.Stripe(0.4), {"orders": 8})])
@pytest.mark.filterwarnings("ignore:a metal pattern is solved without")
def test_compiled_tilted_layer_matches_the_eigenvectors(axis, lattice, shape, kept):
    for eps, depth in ((4 + 0.1j, 0.03), (4, 0.2), (-9 + 1j, 1.5)):
        layer = fr.Layer(depth, 1, [replace(shape, eps=fr.Material.uniaxial(eps, 1.3 * eps, axis))])
        fast, plain = (fr.Solver(fr.Stack(lattice, [layer], substrate=2.1), **kept, disable=d) for d in ((), "all"))
        point = {"wavelength": [0.8, 0.9 + 0.02j], "kx": 1.3}
        assert fast.s_matrix(**point).matrix == pytest.approx(plain.s_matrix(**point).matrix, abs=1e-9)


def test_singular_zz_and_gain_are_told():
    with pytest.raises(InputError, match="eps_zz is 0"):
        fr.Material.uniaxial(2, -2).rotated("y", 45)
    with pytest.raises(InputError, match="eps_zz is 1e-13.*singular"):
        fr.Material([[2, 0, 1], [0, 2, 0], [1, 0, 1e-13]])
    metal = fr.Material.drude(2.0, 0.0)
    for tilt, error, message in (
        (1, InputError, "eps_zz is .* at 0.6199.*singular"),
        (0, SolveError, "zero of an eps_zz"),
    ):
        material = fr.Material.tensor(xx=2, yy=2, zz=metal, xz=tilt, zx=tilt)
        for stack in (fr.Stack(LINE, [fr.Layer(0.1, material)]), fr.Stack(LINE, [], substrate=material)):
            with pytest.raises(error, match=message):
                fr.Solver(stack).spectrum(energy=[1.9, 2.0], theta_deg=30)
    with pytest.warns(GainWarning):
        fr.Stack(LINE, [fr.Layer(0.1, fr.Material([[2, 0, 1j], [0, 2, 0], [1j, 0, 2]]))])


def test_entry_at_the_level_of_rounding_is_zero():
    typed = fr.Material([[2, 0, 4e-17], [0, 3, 0], [4e-17, 0, 2]])
    assert typed == fr.Material.uniaxial(2, 3, "y") == fr.Material.uniaxial(2, 3, "z").rotated("x", 90)
