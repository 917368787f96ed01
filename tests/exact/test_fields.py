import pickle

import numpy as np
import pytest
from scipy.optimize import brentq

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError
from tests.structures import METAL, lamellar, metal_grating, paper_slab, random_stack

LINE = fr.Lattice.line(0.2)
GYROTROPIC = fr.Material.tensor(xx=4 + 0.1j, yy=5, zz=3 + 0.2j, xy=0.4 + 0.7j, yx=0.4 - 0.7j)
MAGNETIC = fr.Material(3 + 0.2j, mu=1.7 + 0.1j)
HAIR = 1e-11


def both(values):
    return np.concatenate([values.E, values.H])


def shaped(lattice, *shapes):
    layers = [fr.Layer(0.1, 2.0), fr.Layer(0.25, 1.5 + 0.05j, shapes), fr.Layer(0.05, MAGNETIC)]
    return fr.Stack(lattice, layers, cover=1.2, substrate=fr.Material(2.0, mu=1.3))


def solvers():
    square, box = fr.Lattice.square(0.9), fr.Rectangle(size=(0.4, 0.3), center=(0.1, 0.2), eps=GYROTROPIC)
    triangle = fr.Polygon(((0, 0), (0.4, 0.1), (0.1, 0.5)), eps=MAGNETIC)
    grating = fr.Layer(0.07, 1.0, [fr.Stripe(width=0.3, center=0.1, eps=4 + 0.01j)])
    nested = fr.Repeat([grating, fr.Repeat([fr.Layer(0.02, 2.0), fr.Layer(0.03, 3 + 0.01j)], 3)], 21)
    image = np.random.default_rng(1).uniform(1, 5, (4, 3)) + 0.1j
    return {
        "li": fr.Solver(shaped(square, box), (2, 1), "li"),
        "laurent": fr.Solver(shaped(square, box), (2, 1), "laurent"),
        "normal": fr.Solver(shaped(fr.Lattice.hexagonal(0.9), fr.Circle(0.2, eps=METAL), triangle), harmonics=19),
        "ellipse": fr.Solver(shaped(square, fr.Ellipse((0.3, 0.1), angle_deg=20, eps=GYROTROPIC)), (1, 2)),
        "pixels": fr.Solver(shaped(square, fr.Pixels(image)), (1, 2)),
        "drude": fr.Solver(lamellar(0.9, 0.1, 0.4, fr.Material.drude(9.0, 0.07), 2.25), 8),
        "repeat": fr.Solver(fr.Stack(fr.Lattice.line(0.9), [nested, fr.Layer(0.0), grating]), 4),
        "thick metal": fr.Solver(lamellar(0.9, 40.0, 0.5, METAL), 10, "li"),
        "matched thick metal": fr.Solver(lamellar(0.9, 40.0, 0.5, METAL), 10, "matched"),
        "random": fr.Solver(random_stack(np.random.default_rng(5), lossy=True), (2, 2)),
    }


SOLVERS = solvers()


def largest_jump(fields):
    """Of the tangential components over all interfaces, relative to the largest of them."""
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 7, 1))
    faces = np.cumsum([0, *(layer.thickness for layer in fields.stack.flat_layers)])
    above, below = (both(fields.at(x, y, faces + step))[[0, 1, 3, 4]] for step in (-HAIR, HAIR))
    return np.abs(above - below).max() / np.abs(below).max()


def curl_errors(fields, point, eps, mu):
    """The relative errors of Faraday's and Ampère's laws, by central differences."""
    step = 1e-5
    slopes = [
        (both(fields.at(*(point + step * axis))) - both(fields.at(*(point - step * axis)))) / (2 * step)
        for axis in np.eye(3)
    ]
    curl = np.array(
        [[slopes[i - 2][f + (i + 2) % 3] - slopes[i - 1][f + (i + 1) % 3] for i in range(3)] for f in (0, 3)]
    )
    here = fields.at(*point)
    wanted = 1j * fields.k0 * np.array([mu * here.H, -np.dot(eps, here.E)])
    return np.abs(curl - wanted).max(axis=1) / np.abs(wanted).max()


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("side", ["cover", "substrate"])
def test_tangential_fields_are_continuous_and_absorption_sums_to_the_spectrums(name, side):
    solver, jones = SOLVERS[name], (1, 0.4 + 0.8j)
    point = dict(wavelength=0.8, theta_deg=25, phi_deg=40, side=side)
    fields, spectrum = solver.fields(jones, **point), solver.spectrum(**point)
    rounding = 1e-9 if name.startswith("matched") else 1e-11  # finer waves round more
    assert largest_jump(fields) < 1e-7
    assert fields.layer_absorptance().sum() == pytest.approx(spectrum.absorptance(jones), abs=rounding)
    near, far = fields.flux([0.0, solver.stack.thickness]) if side == "cover" else -fields.flux([99.0, -1.0])
    assert (near, far) == pytest.approx((1 - spectrum.reflectance(jones), spectrum.transmittance(jones)), abs=rounding)


@pytest.mark.parametrize("polarization", ["s", "p"])
def test_film_matches_airys_sum_in_every_region(polarization):
    eps, mu, depth = np.array([1.44, 4 + 0.6j, 2.25]), np.array([1.1, 1.5 + 0.1j, 1.2]), 0.37
    cover, film, substrate = (fr.Material(e, mu=m) for e, m in zip(eps, mu, strict=True))
    k0, kx, x, z = 2 * np.pi / 0.7, 6.0, 0.13, np.linspace(-0.5, 0.9, 57)
    kz, response = np.sqrt(eps * mu * k0**2 - kx**2), mu if polarization == "s" else eps
    y = kz / response
    r01, r12, trip = (y[0] - y[1]) / (y[0] + y[1]), (y[1] - y[2]) / (y[1] + y[2]), np.exp(1j * kz[1] * depth)
    inner = (1 + r01) / (1 + r01 * r12 * trip**2)
    down = np.array([1, inner, inner * (1 + r12) * trip * np.exp(-1j * kz[2] * depth)])
    up = np.array([inner * (1 + r12 * trip**2) - 1, inner * r12 * trip**2, 0])
    i = (z >= 0).astype(int) + (z >= depth)
    down, up = down[i] * np.exp(1j * (kx * x + kz[i] * z)), up[i] * np.exp(1j * (kx * x - kz[i] * z))
    along_y = np.array([0 * z, down + up, 0 * z])
    other = np.array([-y[i] * (down - up), 0 * z, kx / response[i] * (down + up)]) / k0
    expected = [along_y, other] if polarization == "s" else np.sqrt(eps[0] / mu[0]) * np.array([-other, along_y])
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(depth, film)], cover, substrate), 2)
    values = solver.fields(polarization, wavelength=0.7, kx=kx).at(x, 0.3, z)
    np.testing.assert_allclose([values.E, values.H], expected, atol=1e-13)


@pytest.mark.parametrize(("side", "sign"), [("cover", 1), ("substrate", -1)])
def test_plane_wave_has_unit_field_and_follows_phi_at_normal_incidence(side, sign):
    solver, phi = fr.Solver(fr.Stack(LINE, [], 2.25, 2.25)), np.radians(30)
    s, radial = np.array([-np.sin(phi), np.cos(phi), 0]), np.array([np.cos(phi), np.sin(phi), 0])
    for polarization, expected in (("s", s), ("p", sign * radial)):
        values = solver.fields(polarization, wavelength=1.0, theta_deg=0, phi_deg=30, side=side).at(z=0.2)
        np.testing.assert_allclose(values.E, expected * np.exp(sign * 0.6j * np.pi), atol=1e-14)
        np.testing.assert_allclose(values.poynting, [0, 0, sign * 0.75], atol=1e-14)


def test_fields_obey_maxwells_equations_in_a_tensor_layer_below_a_grating():
    material = fr.Material.tensor(xx=4 + 0.1j, yy=5, zz=3, xy=0.4 + 0.7j, yx=0.4 - 0.7j, mu=1.3)
    top = fr.Layer(0.1, 1.0, [fr.Circle(0.3, center=(0.1, 0.0), eps=6.0)])
    solver = fr.Solver(fr.Stack(fr.Lattice.square(0.9), [top, fr.Layer(0.3, material)]), (2, 2))
    fields = solver.fields((1, 1j), wavelength=0.8, kx=1.0, ky=2.0)
    tensor = [[4 + 0.1j, 0.4 + 0.7j, 0], [0.4 - 0.7j, 5, 0], [0, 0, 3]]
    assert curl_errors(fields, np.array([0.2, 0.1, 0.23]), tensor, 1.3).max() < 1e-7
    assert curl_errors(fields, np.array([0.2, 0.1, -0.03]), 1.0, 1.0).max() < 1e-7
    assert curl_errors(fields, np.array([0.2, 0.1, 0.04]), 6.0, 1.0)[0] < 1e-7


def test_absorption_is_the_volume_integral_of_the_loss():
    stripe = fr.Stripe(width=0.4, center=0.1, eps=6 + 0.8j)
    stack = fr.Stack(fr.Lattice.line(0.9), [fr.Layer(0.2, 2.0), fr.Layer(0.3, 1.0, [stripe]), fr.Layer(0.1, 3 + 1j)])
    fields = fr.Solver(stack, 6, "laurent").fields((1, 1), wavelength=0.8, theta_deg=20, phi_deg=30)
    nodes, weights = np.polynomial.legendre.leggauss(60)

    def loss(center, width, middle, height):
        intensity = fields.at(center + width / 2 * nodes[:, None], 0.0, middle + height / 2 * nodes).intensity
        return fields.k0 * (weights @ intensity @ weights) * width * height / 4 / 0.9 / np.cos(np.radians(20))

    expected = [0, 0.8 * loss(0.1, 0.4, 0.35, 0.3), loss(0.0, 0.9, 0.55, 0.1)]
    np.testing.assert_allclose(fields.layer_absorptance(), expected, atol=1e-12)


@pytest.mark.parametrize("patterned", [False, True])
def test_metal_is_the_same_as_a_thick_layer_and_as_the_substrate(patterned):
    stack = metal_grating()
    thick = fr.Layer(500.0, 1.0, [fr.Stripe(width=1.0, eps=METAL)]) if patterned else fr.Layer(500.0, METAL)
    bulk, layer = (fr.Solver(s, 10) for s in (stack, fr.Stack(stack.lattice, [*stack.layers, thick])))
    point, x, z = dict(wavelength=0.9, theta_deg=30), np.linspace(-0.5, 0.5, 5)[:, None], np.linspace(-1, 3, 41)
    first, second = bulk.fields("p", **point), layer.fields("p", **point)
    np.testing.assert_allclose(both(second.at(x, 0, z)), both(first.at(x, 0, z)), atol=1e-10)
    spectrum = bulk.spectrum(**point)
    assert layer.spectrum(**point).reflectance("p") == pytest.approx(spectrum.reflectance("p"), abs=1e-11)
    assert 1 - second.flux(-1.0) == pytest.approx(spectrum.reflectance("p"), abs=1e-11)
    assert second.layer_absorptance()[1] == pytest.approx(spectrum.transmittance("p"), abs=1e-11)


def test_a_threshold_and_a_cutoff_are_ordinary_points():
    grating = fr.Layer(0.3, 1.0, [fr.Stripe(width=0.4, eps=4.0)])
    cutoff = fr.Layer(0.7, fr.Material.tensor(xx=1.0, yy=1.0, zz=2.0))
    solver = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [grating, fr.Layer(0.5), cutoff, grating]), 5)
    z = np.linspace(-1, 3, 21)
    on, near = (solver.fields((1, 1), frequency=f) for f in (1.0, 1 + 1e-14))
    assert largest_jump(on) < 1e-8
    np.testing.assert_allclose(both(on.at(0.2, 0, z)), both(near.at(0.2, 0, z)), atol=2e-5)
    empty = fr.Solver(fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.5)]), 1).fields("s", frequency=1.0)
    np.testing.assert_allclose(empty.at(0.2, 0, z).E[1], np.exp(2j * np.pi * z), atol=1e-13)


def test_a_repeat_is_its_layers_written_out_and_may_be_vast():
    solver, z = SOLVERS["repeat"], np.linspace(-0.2, 5, 301)
    flat = solver.with_stack(fr.Stack(solver.stack.lattice, solver.stack.flat_layers))
    first, second = (both(s.fields("p", wavelength=0.8, kx=1.0, ky=0.5).at(0.1, 0.2, z)) for s in (solver, flat))
    np.testing.assert_allclose(first, second, atol=1e-11)
    vast = fr.Solver(fr.Stack(LINE, [fr.Repeat([fr.Layer(0.125), fr.Layer(0.25)], 10**7)]))
    z = np.array([0.3, 1234.56, 3e6 + 0.1])
    np.testing.assert_allclose(vast.fields("s", wavelength=1.0).at(z=z).E[1], np.exp(2j * np.pi * z), atol=1e-6)


def test_points_planes_and_volumes_agree_and_are_bloch_periodic(tmp_path):
    fields = SOLVERS["li"].fields("s", wavelength=0.8, kx=1.0, ky=2.0)
    x, y, z = np.random.default_rng(2).uniform(-0.3, 0.7, (3, 20))
    volume, points = fields.at(x[:, None, None], y[:, None], z), fields.at(x, y, z)
    each = np.arange(20)
    np.testing.assert_allclose(volume.E[:, each, each, each], points.E, atol=1e-13)
    np.testing.assert_allclose(fields.at(x + 0.9, y - 1.8, z).H, points.H * np.exp(-2.7j), atol=1e-12)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fields)).at(x, y, z).E, points.E)
    assert fields.at([], 0, 0).E.shape == (3, 0)
    volume.save(tmp_path / "volume.h5")
    np.testing.assert_array_equal(fr.load(tmp_path / "volume.h5").H, volume.H)


def test_layer_absorptance_broadcasts_like_a_spectrum():
    solver, points = SOLVERS["drude"], dict(energy=np.array([[1.4], [1.9]]), theta_deg=[0, 40, 90])
    shares = solver.layer_absorptance("unpolarized", **points)
    np.testing.assert_allclose(shares[..., 0], solver.spectrum(**points).absorptance("unpolarized"), atol=1e-11)
    dark = solver.layer_absorptance("s", energy=1.4, kx=[0, 50], evanescent="nan")
    assert np.isnan(dark[:, 0]).tolist() == [False, True]


def test_guided_mode_of_a_buried_slab_matches_its_closed_form():
    kx, half, buffer = 9.0, 0.1, 8.0

    def wavenumbers(k0):
        return np.sqrt(4 * k0**2 - kx**2), np.sqrt(kx**2 - k0**2)

    k0 = brentq(lambda k0: (w := wavenumbers(k0))[0] * np.tan(w[0] * half) - w[1], 4.6, 8.0, xtol=1e-15)
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(buffer), fr.Layer(2 * half, 4.0), fr.Layer(buffer)]))
    poles = fr.find_poles(solver, frequency=(k0 / 2 / np.pi - 0.01, k0 / 2 / np.pi + 0.01), kx=kx)
    z, (inside, outside) = np.linspace(-1, 1, 41), wavenumbers(k0)
    expected = np.where(abs(z) < half, np.cos(inside * z), np.cos(inside * half) * np.exp(-outside * (abs(z) - half)))
    field = solver.mode_fields(poles).at(z=z + buffer + half).E[1]
    np.testing.assert_allclose(field / field[20], expected, atol=1e-9)


def test_degenerate_fabry_perot_modes_are_two_standing_waves_that_grow_outside():
    solver = fr.Solver(fr.Stack(LINE, [fr.Layer(0.5, 9.0)]))
    poles = fr.find_poles(solver, frequency=(0.6, 0.7), max_decay=0.1)
    k0, z = (2 * np.pi - 1j * np.log(2)) / 1.5, np.linspace(-1, 1, 41)
    expected = np.where(abs(z) < 0.25, np.cos(3 * k0 * z), np.cos(0.75 * k0) * np.exp(1j * k0 * (abs(z) - 0.25)))
    fields = np.array([solver.mode_fields(poles, i).at(z=z + 0.25).E[:2] for i in (0, 1)])
    np.testing.assert_allclose(fields, fields[..., 20:21] * expected, atol=1e-9)
    assert abs(np.linalg.det(fields[..., 20])) > 0.05


@pytest.mark.parametrize(("ky", "window"), [(1.0, (2.65, 2.85)), (0.0, (2.5, 2.7))])
def test_modes_on_every_sheet_are_continuous_and_radiate_their_output_vectors(ky, window):
    solver = fr.Solver(paper_slab(), (2, 2))
    poles = fr.find_poles(solver, energy=window, max_decay=0.05, kx=0.02 * ky, ky=ky, sheets="all")
    assert len(poles) >= 3 and poles.on_standard_sheet.all() == (ky == 0)
    x = np.arange(5) * 0.06
    for i in range(len(poles)):
        mode = solver.mode_fields(poles, i)
        assert largest_jump(mode) < 1e-7
        assert curl_errors(mode, np.array([0.1, 0.05, 0.2]), 2.25, 1.0).max() < 1e-6
        radiated = []
        for side, order, polarization in poles.channels:
            k = np.array([poles.kx, poles.ky]) + np.array(order) * 2 * np.pi / 0.3
            s = np.array([-k[1], k[0]]) / np.hypot(*k) if k.any() else [0, 1]
            values = mode.at(x[:, None], x, 0.0 if side == "cover" else 0.08)
            along_s = np.tensordot(s, (values.E if polarization == "s" else values.H)[:2], 1)
            radiated.append((along_s * np.exp(-1j * (k[0] * x[:, None] + k[1] * x))).mean())
        overlap = abs(np.vdot(radiated, poles.output[i])) / np.linalg.norm(radiated) / np.linalg.norm(poles.output[i])
        assert overlap == pytest.approx(1, abs=1e-8)


def test_bound_state_radiates_nothing_and_an_incident_wave_on_it_warns():
    solver = fr.Solver(lamellar(1.0, 0.4, 0.6, 4.0), 5)
    poles = fr.find_poles(solver, frequency=(0.6, 0.85), max_decay=1e-4)
    mode = solver.mode_fields(poles, int(np.argmax(poles.q_factor)))
    assert np.abs(both(mode.at(0.2, 0, [-30, 30]))).max() < 1e-10 < 0.1 < np.abs(both(mode.at(0.2, 0, 0.2))).max()
    with pytest.warns(AccuracyWarning, match="bound mode"):
        solver.fields("s", frequency=mode.frequency.real)


def test_cavity_mode_between_vast_mirrors_falls_by_the_index_ratio_each_period():
    high, low = fr.Layer(0.125, 4.0), fr.Layer(0.25, 1.0)
    layers = [fr.Repeat([low, high], 70), fr.Layer(0.5), fr.Repeat([high, low], 70)]
    solver = fr.Solver(fr.Stack(LINE, layers))
    poles = fr.find_poles(solver, frequency=(0.99, 1.011), max_decay=0.001)
    periods = np.arange(12)
    fields = np.array([solver.mode_fields(poles, i).at(z=0.375 * (70 - periods)).H[:2] for i in (0, 1)])
    np.testing.assert_allclose(fields, fields[..., :1] * (-0.5) ** periods, atol=1e-9)
    assert abs(np.linalg.det(fields[..., 0])) > 0.5


def test_mode_of_a_tabulated_metal_is_its_surface_plasmon():
    wavelength, drude = np.linspace(0.5, 1.2, 60), fr.Material.drude(9.0, 0.07)
    metal = fr.Material.table(wavelength=wavelength, n=drude.n(wavelength=wavelength))
    solver = fr.Solver(fr.Stack(LINE, [], substrate=metal))
    mode = solver.mode_fields(fr.find_poles(solver, energy=(1.7, 1.96), max_decay=0.02, kx=10.0))
    eps, z = drude.eps(energy=mode.energy), np.array([-0.3, 0.0, 0.02])
    field = mode.at(z=z).H[1]
    decay = np.sqrt(100 - np.where(z < 0, 1, eps) * mode.k0**2)
    np.testing.assert_allclose(field / field[1], np.exp(-decay * abs(z)), atol=1e-3)


def test_bad_arguments_are_refused_with_their_cause():
    solver = fr.Solver(lamellar(1.0, 0.4, 0.6, 4.0), 3)
    poles, fields = fr.find_poles(solver, frequency=(0.6, 0.85)), solver.fields("s", energy=1.0)
    for call, cause in [
        (lambda: solver.fields("s", energy=[1.0, 2.0]), "one energy"),
        (lambda: solver.fields("unpolarized", energy=1.0), "polarization"),
        (lambda: solver.fields("s", energy=1.0, theta_deg=90), "grazes"),
        (lambda: fields.at([0, 1], 0, [0, 1, 2]), "broadcast"),
        (lambda: fields.flux(np.nan), "finite"),
        (lambda: solver.mode_fields(poles, len(poles)), "index"),
        (lambda: solver.mode_fields(poles), "index"),
        (lambda: solver.mode_fields(poles.energy, 0), "find_poles"),
        (lambda: fr.Solver(solver.stack, 4).mode_fields(poles, 0), "another stack"),
        (lambda: solver.mode_fields(poles, 0).layer_absorptance(), "no incident power"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_a_tracked_pole_has_the_mode_of_the_pole_found_there():
    solver, search = fr.Solver(lamellar(1.0, 0.4, 0.6, 4.0), 3), dict(frequency=(0.62, 0.72), max_decay=1e-3)
    tracks = fr.track_poles(solver, fr.find_poles(solver, **search, kx=0.05), kx=[0.05, 0.1])
    modes = solver.mode_fields(tracks, (-1, 0)), solver.mode_fields(fr.find_poles(solver, **search, kx=0.1), 0)
    np.testing.assert_allclose(*(both(mode.at(0.2, 0, [-0.3, 0.1])) for mode in modes), atol=1e-7)
