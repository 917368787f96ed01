import concurrent.futures

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.analysis.gradients import spectra
from fastrwa.errors import InputError, NotDifferentiableWarning
from fastrwa.exact import batches
from tests.analysis.gradients.differences import assert_matches, check_spectrum
from tests.structures import METAL, lamellar, metal_grating, paper_slab, random_stack

RULES = ("laurent", "li", "normal")
QUANTITIES = ("transmittance", "reflectance", "absorptance", "reflection_amplitude", "transmission_amplitude")


@pytest.fixture
def rng():
    return np.random.default_rng(8)


@pytest.mark.parametrize("seed", range(10))
def test_random_stacks_match_central_differences(seed):
    rng = np.random.default_rng(seed)
    line, quantity = seed % 2 == 0, QUANTITIES[seed % 5]
    stack = random_stack(rng, lossy=seed % 4 != 3 or quantity == "absorptance", line=line)
    solver = fr.Solver(stack, (3, 0) if line else (1, 1), RULES[seed % 3])
    names = ("theta_deg", "phi_deg") if rng.random() < 0.5 else ("kx", "ky")
    direction = dict(zip(names, rng.uniform(-1, 1, 2) * (60 if "phi_deg" in names else 2), strict=True))
    side, polarization = rng.choice(["cover", "substrate"]), tuple(rng.normal(size=4).view(complex))
    check_spectrum(solver, quantity, polarization, rng, wavelength=rng.uniform(0.7, 1.6, 2), side=side, **direction)


def test_film_matches_the_derivative_of_airys_formula():
    thickness, k0, n = 0.3, 2 * np.pi, 2.0
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(thickness, n**2)]))
    finesse, phase = ((n**2 - 1) / (2 * n)) ** 2, k0 * n * thickness
    transmittance = 1 / (1 + finesse * np.sin(phase) ** 2)
    gradient = fr.gradient(solver, "transmittance", "s", wavelength=1.0)
    assert gradient.value == pytest.approx(transmittance, rel=1e-13)
    expected = -(transmittance**2) * finesse * np.sin(2 * phase) * k0 * n
    assert gradient.layers[0].thickness == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("quantity", "polarization", "arguments"),
    [
        ("transmittance", "p", {"order": (-1, 0)}),
        ("reflectance", "unpolarized", {"order": 0}),
        ("absorptance", "unpolarized", {}),
        ("transmission_amplitude", "s", {"order": 1, "analyzer": "p"}),
        ("reflection_amplitude", "p", {"order": -1, "analyzer": (1, 1j)}),
    ],
)
def test_single_orders_match_central_differences(quantity, polarization, arguments, rng):
    solver = fr.Solver(lamellar(1.5, 0.4, 0.6, 4 + 0.2j, 2.25), 4)
    check_spectrum(solver, quantity, polarization, rng, arguments, wavelength=1.0, theta_deg=12, phi_deg=35)


@pytest.mark.parametrize("rule", RULES)
def test_degenerate_layer_modes_of_a_square_slab_at_normal_incidence(rule, rng):
    check_spectrum(fr.Solver(paper_slab(), 2, rule), "reflection_amplitude", "s", rng, energy=2.5, phi_deg=20)


@pytest.mark.parametrize("rule", ["laurent", "li"])
def test_shape_of_the_background_material_has_a_derivative(rule, rng):
    solver = fr.Solver(paper_slab(eps=2.25), 1, rule)
    assert abs(check_spectrum(solver, "transmittance", "s", rng, energy=2.5).layers[0].shapes[0].eps) > 1e-3


def test_parameter_that_breaks_the_mirror_which_the_solver_used(rng):
    solver = fr.Solver(paper_slab(), 2, "laurent")
    arguments = {"analyzer": "p"}
    gradient = check_spectrum(solver, "transmission_amplitude", "s", rng, arguments, energy=2.7, kx=3.0)
    assert abs(gradient.value) < 1e-14
    assert abs(gradient.layers[0].shapes[0].angle_deg) > 1e-5


@pytest.mark.parametrize("offset", [-1e-4, 1e-4, -1e-9, 1e-9])
def test_next_to_a_threshold(offset, rng):
    # The differences in the cover's own permittivity must not cross the threshold, which takes a far smaller step.
    solver, points = fr.Solver(lamellar(1.0, 0.3, 0.4, 5 + 0.1j, 2.0), 4), {"wavelength": 1 + offset}
    check_spectrum(solver, "reflectance", "p", rng, options={"only": lambda name: name != "cover"}, **points)
    if abs(offset) > 1e-6:
        options = {"only": lambda name: name == "cover", "step": 2e-7}
        check_spectrum(solver, "reflectance", "p", rng, options=options, **points)


def test_on_a_threshold_only_its_own_medium_is_not_differentiable(rng):
    solver = fr.Solver(lamellar(1.0, 0.3, 0.4, 5.0, 2.0), 4)
    gradient = check_spectrum(solver, "reflectance", "p", rng, wavelength=[1.0, 1.1])
    with pytest.warns(NotDifferentiableWarning, match="threshold"):
        assert np.isnan(gradient.cover).tolist() == [True, False]


def test_layer_whose_order_is_exactly_at_cutoff(rng):
    layers = [fr.Layer(0.3, 1.5, [fr.Stripe(0.4, eps=5.0)]), fr.Layer(0.4, 4.0), fr.Layer(1e-3, 3.0)]
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), layers), 3)
    check_spectrum(solver, "transmittance", (1, 1), rng, wavelength=2.0)


def test_deep_metal_grating(rng):
    solver, options = fr.Solver(metal_grating(), 8, "li"), {"only": lambda name: "center" not in name}
    points = {"wavelength": [0.8, 1.0], "theta_deg": 30}
    stripe = check_spectrum(solver, "reflectance", "p", rng, {"order": -1}, options, **points).layers[0].shapes[0]
    np.testing.assert_allclose(stripe.center, 0, atol=1e-8)  # a shift changes no efficiency


def test_very_thick_layer(rng):
    solver = fr.Solver(lamellar(1.0, 60.0, 0.4, 3 + 0.01j), 2)
    options, point = {"only": lambda name: "center" not in name}, {"wavelength": 1.2, "kx": 0.4, "ky": 1.0}
    stripe = check_spectrum(solver, "transmittance", (1, 1), rng, None, options, **point).layers[0].shapes[0]
    np.testing.assert_allclose(stripe.center, 0, atol=1e-10)  # differences would show only their own rounding


def test_opaque_layer_keeps_the_digits_of_its_tiny_transmission():
    n, k0, thickness = np.sqrt(METAL), 2 * np.pi, 2.0
    layer = fr.Layer(thickness, METAL, [fr.Stripe(0.2, eps=METAL)])
    gradient = fr.gradient(fr.Solver(fr.Stack(fr.Lattice.line(0.5), [layer]), 4), "transmittance", "s", wavelength=1.0)
    transmittance = np.abs(4 * n / (1 + n) ** 2 * np.exp(1j * k0 * n * thickness)) ** 2
    by_index = 2 * (1 / n - 2 / (1 + n) + 1j * k0 * thickness) * transmittance
    assert transmittance < 1e-70
    assert gradient.layers[0].thickness == pytest.approx(-2 * k0 * n.imag * transmittance, rel=1e-8, abs=0)
    whole = gradient.layers[0].eps + gradient.layers[0].shapes[0].eps
    assert whole == pytest.approx((by_index / (2 * n)).real, rel=1e-8, abs=0)


def test_repeats_and_equal_layers_each_have_their_own_derivatives(rng):
    grating, film = fr.Layer(0.15, 2.0, [fr.Stripe(0.4, eps=4 + 0.05j)]), fr.Layer(0.1, 2.5)
    mirror = fr.Repeat([film, fr.Layer(0.2, 1.5)], 5)
    layers = [film, fr.Repeat([grating, fr.Repeat([film], 2)], 19), fr.Repeat([grating], 0), grating, mirror, film]
    solver = fr.Solver(fr.Stack(fr.Lattice.line(0.8), layers, substrate=2.0), 2)
    options = {"step": 1e-5}
    gradient = check_spectrum(solver, "reflectance", (1, 2), rng, options=options, wavelength=1.3, kx=0.5, ky=1.0)
    assert gradient.layers[2].layers[0].thickness == 0


def test_layer_of_zero_thickness_has_the_slope_of_a_growing_one():
    def transmittance(thickness):
        layers = [fr.Layer(thickness, 1.0, [fr.Stripe(0.5, eps=METAL)]), fr.Layer(0.2, 3.0)]
        solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), layers), 2)
        return solver, solver.spectrum(wavelength=1.2).transmittance("s")

    (solver, none), (_, one), (_, two) = map(transmittance, (0.0, 1e-6, 2e-6))
    gradient = fr.gradient(solver, "transmittance", "s", wavelength=1.2)
    assert gradient.layers[0].thickness == pytest.approx((4 * one - two - 3 * none) / 2e-6, rel=1e-6)


def test_planar_stack_of_dispersive_and_magnetic_films(rng):
    metal, magnet = fr.Material.drude(9.0, 0.1), fr.Material(3 + 0.1j, mu=1.4 + 0.1j)
    layers = [fr.Layer(0.02, metal), fr.Layer(0.2, magnet)]
    solver = fr.Solver(fr.Stack(fr.Lattice.square(1.0), layers, cover=fr.Material(2.0, mu=1.1), substrate=metal), 1)
    check_spectrum(solver, "reflectance", (1, 1), rng, energy=[1.0, 2.0], theta_deg=[[0], [50]])


def objective(spectrum):
    first, amplitude = spectrum.transmittance("s", (1, 0)), spectrum.reflection_amplitude((1, 1j), analyzer="p")
    absorbed = spectrum.absorptance("unpolarized")
    value = np.sum((first - 0.5) ** 2 + np.abs(amplitude - 0.3j) ** 2) + absorbed.mean() ** 2
    return value, {
        ("transmittance", "s", (1, 0)): 2 * (first - 0.5),
        ("reflection_amplitude", (1, 1j), (0, 0), "p"): 2 * (amplitude - 0.3j),
        ("absorptance", "unpolarized"): 2 * absorbed.mean() / absorbed.size,
    }


@pytest.mark.parametrize(("eps", "side"), [(4 + 0.3j, "cover"), (fr.Material.lorentz([(2, 3, 0.4)]), "substrate")])
@pytest.mark.parametrize("kept_bytes", [0, 2**29])
def test_vjp_gives_the_gradient_of_a_users_objective(eps, side, kept_bytes, rng, monkeypatch):
    monkeypatch.setattr(spectra, "_KEPT_BYTES", kept_bytes)
    monkeypatch.setattr(batches, "_MATRIX_BYTES", 2**14)
    solver = fr.Solver(lamellar(1.4, 0.4, 0.6, eps, 2.25), 3)
    points = {"wavelength": np.linspace(0.9, 1.5, 6)[:, None], "kx": [0.1, 0.45], "ky": 0.8, "side": side}
    spectrum, pull_back = fr.vjp(solver, **points)
    exact = solver.spectrum(**points)
    np.testing.assert_array_equal(spectrum.transmitted_orders, exact.transmitted_orders)
    np.testing.assert_allclose(spectrum.transmission_jones(-1), exact.transmission_jones(-1), atol=1e-12)
    gradient = pull_back(objective(spectrum)[1])
    offset = gradient.value - objective(exact)[0]
    assert_matches(solver, gradient, lambda changed: objective(changed.spectrum(**points))[0] + offset, rng)


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr("fastrwa.analysis.gradients.incidence.points_in_batch", lambda channels: 2)
    solver, points = fr.Solver(lamellar(1.4, 0.4, 0.6, 4.0), 3), {"wavelength": np.linspace(0.9, 1.3, 20)}
    weights = {("transmittance", "s"): np.arange(20)}
    pull_backs = [fr.vjp(solver, threads=threads, **points)[1] for threads in (1, 3)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        widths = set(pool.map(lambda pull_back: pull_back(weights).layers[0].shapes[0].width, 2 * pull_backs))
    each = fr.gradient(solver, "transmittance", "s", threads=3, **points).layers[0].shapes[0].width
    assert len(widths) == 1
    assert widths.pop() == pytest.approx(each @ np.arange(20), rel=1e-12)


def test_result_mirrors_the_stack_and_survives_a_file(tmp_path):
    gradient = fr.gradient(fr.Solver(paper_slab(), 1), "transmittance", "s", energy=[[2.0], [2.1], [2.2]], kx=[0, 1])
    gradient.save(tmp_path / "gradient.h5")
    loaded = fr.load(tmp_path / "gradient.h5")
    assert loaded.layers[0].thickness.shape == (3, 2)
    assert loaded.layers[0].shapes[0].size.shape == (3, 2, 2)
    np.testing.assert_array_equal(loaded.layers[-1].eps, gradient.layers[0].eps)
    assert loaded.not_differentiable == gradient.not_differentiable
    with pytest.raises(AttributeError, match=r"no derivative layers\[0\].shapes\[0\].radius; there are .*size"):
        _ = loaded.layers[0].shapes[0].radius


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quantity": "transmission"}, "quantity is 'transmission'"),
        ({"polarization": "x"}, "polarization is 'x'"),
        ({"order": (4, 0)}, "not among"),
        ({"quantity": "absorptance", "order": (0, 0)}, "no orders"),
        ({"analyzer": "p"}, "analyzer is 'p'"),
        ({"theta_deg": 90}, "grazing"),
        ({"energy": []}, "at least one"),
        ({"solver": paper_slab()}, "must be a Solver"),
    ],
)
def test_bad_input_is_named(arguments, message):
    usual = {"solver": fr.Solver(paper_slab(), 1), "quantity": "reflectance", "polarization": "s", "energy": 2.0}
    with pytest.raises(InputError, match=message):
        fr.gradient(**{**usual, **arguments})


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(2), "give a dict"),
        ({"reflectance": 1.0}, "has the key"),
        ({("reflectance", "s"): np.ones(3)}, "broadcasts"),
        ({("reflectance", "s"): 1j}, "real weights"),
        ({("reflectance", "s"): np.nan}, "finite"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(InputError, match=message):
        fr.vjp(fr.Solver(paper_slab(), 1), energy=[2.0, 2.1])[1](weights)
