"""Models, integrals and poles of stacks with slides, crystals, tensors and sheets."""

import pickle

import numpy as np
import pytest
from scipy.optimize import newton

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError, OutOfRangeError

LINE = fr.Lattice.line(0.5)
GUIDE = [fr.Layer(0.05, 1, [fr.Stripe(0.25, eps=4)]), fr.Layer(0.15, 4)]
SLIDE, BACK = fr.Layer(1000, 2.13, coherent=False), fr.Layer(0.1, 1, [fr.Stripe(0.2, eps=3 + 0.1j, center=0.1)])
CRYSTAL = fr.Material.uniaxial(2.13, 2.4, axis=(1, 2, 1))
TABLE = fr.Material.table(wavelength=[0.6, 0.72, 0.75, 0.77, 0.9], n=[1.5, 1.47, 1.475, 1.46, 1.45], k=[1e-5] * 5)
STACKS = {
    "two gratings on a slide": fr.Stack(LINE, [*GUIDE, SLIDE, BACK]),
    "tabulated slide on a metal": fr.Stack(
        LINE, [*GUIDE, fr.Layer(500, TABLE, coherent=False), BACK], substrate=-9 + 1j
    ),
    "crystal slide": fr.Stack(LINE, [fr.Layer(100, CRYSTAL, coherent=False), *GUIDE]),
    "crystal": fr.Stack(LINE, GUIDE, substrate=CRYSTAL),
    "lossy crystal": fr.Stack(LINE, GUIDE, substrate=fr.Material.uniaxial(2.13 + 0.05j, 2.4, axis=(1, 2, 1))),
    "tensors": fr.Stack(LINE, [fr.Layer(0.2, 4, [fr.Stripe(0.2, eps=fr.Material.gyrotropic(3, 0.3, (1, 1, 0)))])]),
    "ribbons on a conductor": fr.Stack(LINE, [fr.Sheet(1e-4 + 2e-3j, [fr.Stripe(0.3)]), GUIDE[1]], substrate=fr.PEC),
}
WINDOW = {"wavelength": (0.7, 0.8), "theta_deg": (2, 8), "phi_deg": 20}


def difference(first, second):
    readings = [
        lambda s: [way(order) for way in (s.reflection_mueller, s.transmission_mueller) for order in (-1, 0, 1)],
        lambda s: [s.absorptance("left"), s.transmittance("p")],
    ]
    return max(np.abs(np.subtract(read(first), read(second))).max() for read in readings)


@pytest.mark.parametrize("name", STACKS)
def test_model_is_within_tol_of_the_solver_across_thresholds_and_lines(name):
    solver, rng = fr.Solver(STACKS[name], orders=3), np.random.default_rng(0)
    model = fr.fit_model(solver, **WINDOW, tol=1e-5)
    points = {"wavelength": rng.uniform(0.7, 0.8, 300), "theta_deg": rng.uniform(2, 8, 300), "phi_deg": 20}
    assert model.converged and model.solves < 1500
    assert difference(model.spectrum(**points), solver.spectrum(**points)) < 1e-5


def test_composite_model_holds_on_a_sharp_line_from_either_side_and_after_saving(tmp_path):
    weak = [fr.Layer(0.002, 1, [fr.Stripe(0.25, eps=4)]), GUIDE[1]]
    solver = fr.Solver(fr.Stack(LINE, [*weak, SLIDE]), orders=3)
    poles = fr.find_poles(
        solver.with_stack(fr.Stack(LINE, weak, substrate=2.13)), wavelength=(0.8, 0.9), kx=0.5, max_decay=1e-3
    )
    assert poles.q_factor.max() > 1e5
    wavelength = (poles.wavelength.real + poles.wavelength.imag * np.linspace(-9, 9, 19)[:, None]).ravel()
    model = fr.fit_model(solver, wavelength=(0.8, 0.9), kx=0.5, tol=1e-4)
    model.save(tmp_path / "model.h5")
    for copy, side in ((fr.load(tmp_path / "model.h5"), "cover"), (pickle.loads(pickle.dumps(model)), "substrate")):
        points = {"wavelength": wavelength, "kx": 0.5, "side": side}
        assert difference(copy.spectrum(**points), solver.spectrum(**points)) < 1e-4
    with pytest.raises(OutOfRangeError, match="outside this model's range"):
        model.spectrum(wavelength=0.9, kx=0.6)
    with pytest.raises(InputError, match="no fixed phase"):
        model.poles()


def test_composite_model_takes_parameters_of_its_coherent_layers_only():
    def build(width=0.25, glass=2.13):
        return fr.Stack(
            LINE, [fr.Layer(0.05, 1, [fr.Stripe(width, eps=4)]), GUIDE[1], fr.Layer(900, glass, coherent=False)]
        )

    solver, window = fr.Solver(build(), orders=3), {"wavelength": (0.85, 0.9), "theta_deg": 3}
    model = fr.fit_model(solver, stack=build, parameters={"width": (0.2, 0.3)}, **window, tol=1e-4)
    points = {"wavelength": np.linspace(0.85, 0.9, 50), "theta_deg": 3}
    assert (
        difference(
            model.spectrum(**points, parameters={"width": 0.21}), solver.with_stack(build(0.21)).spectrum(**points)
        )
        < 1e-4
    )
    with pytest.raises(InputError, match="vary only its coherent layers"):
        fr.fit_model(solver, stack=build, parameters={"glass": (2, 2.2)}, **window)


def test_composite_model_that_runs_out_of_solves_says_so_and_goes_on():
    solver = fr.Solver(STACKS["two gratings on a slide"], orders=3)
    with pytest.warns(AccuracyWarning, match="max_solves=20"):
        model = fr.fit_model(solver, wavelength=(0.7, 0.8), theta_deg=5, max_solves=20)
    points = {"wavelength": [0.71, 0.79], "theta_deg": 5}
    assert not model.converged and model.solves <= 20
    assert difference(model.spectrum(**points), solver.spectrum(**points)) < 1e-5
    assert model.refine().converged


@pytest.mark.parametrize("name", ["two gratings on a slide", "crystal", "tensors", "ribbons on a conductor"])
def test_integral_matches_a_dense_sum(name):
    solver, edges = fr.Solver(STACKS[name], orders=2), np.linspace(0.7, 0.8, 801)
    dense = solver.spectrum(wavelength=(edges[1:] + edges[:-1]) / 2, theta_deg=5).reflectance("unpolarized").mean()
    model = fr.fit_model(solver, wavelength=(0.7, 0.8), theta_deg=5, tol=1e-6)
    for source in (solver, model):
        found = fr.integrate(source, "reflectance", wavelength=(0.7, 0.8), theta_deg=5)
        assert found.converged and found.average == pytest.approx(dense, abs=5e-5)


def test_diffuse_transmittance_of_a_slide_matches_the_sum_over_passes():
    cos, weights = np.polynomial.legendre.leggauss(60)
    cos, inside = (cos + 1) / 2, np.sqrt(1.13 + ((cos + 1) / 2) ** 2)
    r = np.array([(cos - inside) / (cos + inside), (2.13 * cos - inside) / (2.13 * cos + inside)]) ** 2
    found = fr.integrate(fr.Solver(fr.Stack(LINE, [SLIDE])), "transmittance", wavelength=0.6, numerical_aperture=1)
    assert found.average == pytest.approx(((1 - r) / (1 + r)).mean(axis=0) * cos @ weights, abs=1e-5)


def test_film_on_a_crystal_has_the_poles_of_fabry_and_perot_and_their_residues():
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(0.5, 9)], substrate=fr.Material.uniaxial(2.25, 4, "x")))
    poles = fr.find_poles(solver, frequency=(0.2, 0.5), max_decay=0.2)
    expected = [(1 + 1j * np.log(0.5 * (3 - n) / (3 + n)) / (2 * np.pi)) / 3 for n in (1.5, 2)]
    assert poles.complete and sorted(poles.frequency, key=np.imag) == pytest.approx(expected[::-1], abs=1e-11)
    near = solver.s_matrix(energy=poles.energy[0] + 1e-7).matrix
    assert 1e-7 * near == pytest.approx(np.outer(poles.output[0], poles.input[0]), abs=1e-6)


@pytest.mark.parametrize("name", ["crystal", "tensors", "ribbons on a conductor"])
def test_poles_are_those_of_the_reflection_and_are_tracked(name):
    solver = fr.Solver(STACKS[name], orders=3)
    poles = fr.find_poles(solver, wavelength=(0.7, 0.95), kx=0.6, ky=0.4, max_decay=0.02)
    assert poles.complete and len(poles)
    tracks = fr.track_poles(solver, poles[0], kx=[0.6, 0.65], ky=0.4)
    for kx, energy in [(0.6, each) for each in poles.energy] + [(0.65, tracks.energy[1, 0])]:

        def inverse(energy, kx=kx):
            return 1 / solver.s_matrix(energy=energy, kx=kx, ky=0.4).element(("cover", 0, "s"), ("cover", 0, "p"))

        assert newton(inverse, energy + 1e-7, x1=energy - 1e-7j, tol=1e-12) == pytest.approx(energy, abs=1e-9)
    above, below = (solver.mode_fields(poles, 0).at(0.1, 0, z).E[:2] for z in (0.15 - 1e-10, 0.15))
    assert above == pytest.approx(below, abs=1e-7)


@pytest.mark.parametrize("eps", [2.13, 2.13 + 0.02j])
def test_crystal_that_is_all_but_isotropic_has_the_isotropic_poles_across_its_thresholds(eps):
    plain, crystal = (
        fr.find_poles(
            fr.Solver(fr.Stack(LINE, GUIDE, substrate=below), orders=3),
            wavelength=(0.62, 0.9),
            kx=0.6,
            ky=0.4,
            max_decay=0.01,
        )
        for below in (eps, fr.Material.uniaxial(eps, eps + 1e-9, (1, 2, 3)))
    )
    assert crystal.complete and len(plain) > 2 and crystal.k0 == pytest.approx(plain.k0, abs=1e-8)


def test_bands_on_a_crystal_that_is_all_but_isotropic_are_the_isotropic_ones():
    path = {"kx": [0.5, 0.6, 0.7], "wavelength": (0.75, 0.9), "max_decay": 0.005}
    plain, crystal = (
        fr.band_structure(fr.Solver(fr.Stack(LINE, GUIDE, substrate=below), orders=2), **path)
        for below in (2.13, fr.Material.uniaxial(2.13, 2.13 + 1e-9, "x"))
    )
    assert crystal.complete.all() and crystal.k0 == pytest.approx(plain.k0, abs=1e-7, nan_ok=True)
    assert crystal.stokes()[..., 1] == pytest.approx(plain.stokes()[..., 1], abs=1e-5, nan_ok=True)


def test_track_that_could_meet_a_threshold_of_a_crystal_is_refused():
    solver = fr.Solver(STACKS["crystal"], orders=2)
    poles = fr.find_poles(solver, wavelength=(0.79, 0.81), kx=0.6, max_decay=0.005)
    with pytest.raises(InputError, match="threshold of the anisotropic substrate.*band_structure"):
        fr.track_poles(solver, poles, kx=[0.6, 2.5])


def test_search_far_below_the_thresholds_of_a_tilted_crystal_is_complete():
    solver = fr.Solver(fr.Stack(LINE, GUIDE, substrate=CRYSTAL), orders=2)
    assert fr.find_poles(solver, wavelength=(0.74, 0.85), kx=0.7, ky=0.9, max_decay=0.15, max_solves=500).complete
