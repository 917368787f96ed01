"""The C evaluator of exported models, against the Python one; and what it makes of files that are not whole."""

import concurrent.futures
import ctypes
import functools
import re
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest

import fastrwa as fr
from fastrwa import embed
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.resonant.model.model import contents

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

INCLUDE, HERE = embed.include_folder(), Path(__file__).parent
STRICT = ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", f"-I{INCLUDE}"]
UNREADABLE, FOREIGN, OTHER_VERSION, DAMAGED, _, BAD_ARGUMENT, NO_SUCH_ORDER = range(-1, -8, -1)
ROWS = np.linspace(0.5, 1.0, 26)
ABSORBER = fr.Material.table(wavelength=ROWS, n=1.6 + 0.01 * np.cos(40 * ROWS), k=0.05 + 0.01 * np.sin(30 * ROWS))


def grating(width=0.25, period=0.5, cover=1.0, substrate=2.13):
    layers = [fr.Layer(0.1, 1.0, [fr.Stripe(width, eps=3.0)]), fr.Layer(0.05, 3.0)]
    return fr.Stack(fr.Lattice.line(period), layers, cover=cover, substrate=substrate)


def slab(center):
    layers = [fr.Layer(0.1, 1.0, [fr.Circle(0.12, eps=4.0), fr.Circle(0.05, eps=3 + 0.1j, center=center)])]
    return fr.Solver(fr.Stack(fr.Lattice.hexagonal(0.5), layers, substrate=2.13), harmonics=7)


# Name: (the solver, the arguments of its model). Between them they reach every branch of the evaluator.
LINES = fr.Solver(grating(), (3, 0))
CASES = {
    "thresholds": (LINES, {"wavelength": (0.6, 0.9), "theta_deg": (-20, 20)}),
    "normal": (LINES, {"wavelength": (0.7, 0.75), "stack": grating, "parameters": {"width": (0.2, 0.3), "cover": 1}}),
    "claddings": (
        LINES,
        {"wavelength": (0.7, 0.72), "theta_deg": 8, "phi_deg": 30, "stack": grating}
        | {"parameters": {"period": (0.45, 0.47), "cover": (1.7, 1.8)}},
    ),
    "table": (LINES.with_stack(grating(substrate=ABSORBER)), {"wavelength": (0.7, 0.8), "kx": (0, 1), "ky": 0.5}),
    "no mirror": (slab((0.17, 0.1)), {"wavelength": (0.62, 0.64), "kx": (-0.1, 0.2), "ky": 0.2}),
    "path": (slab((0.2, 0)), {"wavelength": (0.62, 0.66), "path": [(0, 0), (0.4, 0), (0.4, 0.3)]}),
}


@functools.cache
def model_of(name):
    return fr.fit_model(CASES[name][0], **CASES[name][1], tol=1e-4)


def points_of(name, count, runs=1):
    """The arguments of `spectrum`, with k in place of angles. Only the wavelength changes within a run."""
    rng, given = np.random.default_rng(0), CASES[name][1]

    def drawn(ranges):
        return {key: rng.uniform(*np.ravel(v)[[0, -1]], count // runs).repeat(runs) for key, v in ranges.items()}

    points = drawn({key: given[key] for key in ("kx", "ky", "theta_deg", "phi_deg") if key in given})
    if "path" in given:
        along = drawn({"t": (0, 0.7)})["t"]
        points = {"kx": np.minimum(along, 0.4), "ky": np.maximum(along - 0.4, 0)}
    points |= {"wavelength": rng.uniform(*given["wavelength"], count), "parameters": drawn(given.get("parameters", {}))}
    spectrum = model_of(name).spectrum(**points)
    return {"wavelength": spectrum.wavelength, "kx": spectrum.kx, "ky": spectrum.ky, "parameters": points["parameters"]}


def columns(points):
    return [points["wavelength"], points["kx"], points["ky"], *points["parameters"].values()]


class Library:
    def __init__(self, folder, *flags):
        path = folder / "exported.so"
        subprocess.run([*STRICT, *flags, "-shared", "-fPIC", INCLUDE / "fastrwa_exported.c", "-o", path], check=True)
        self.c = ctypes.CDLL(path)
        self.c.fastrwa_exported_efficiencies.restype = self.c.fastrwa_exported_amplitudes.restype = ctypes.c_int64

    def open(self, path):
        """The model, or the error."""
        model = ctypes.c_void_p()
        return self.c.fastrwa_exported_open(bytes(path), ctypes.byref(model)) or model

    def __call__(self, model, points, side=0, order=()):
        table = np.array(columns(points))
        rows, out = table[3:].T.copy(), np.zeros((table.shape[1], 16 if order else 4))
        function = self.c.fastrwa_exported_amplitudes if order else self.c.fastrwa_exported_efficiencies
        arrays = [row.ctypes for row in (*table[:3], rows)]
        good = function(model, side, ctypes.c_int64(len(out)), *arrays, *order, out.ctypes)
        return good, out.view(complex).reshape(-1, 2, 2, 2) if order else out


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return Library(tmp_path_factory.mktemp("vectors"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return Library(tmp_path_factory.mktemp("plain"), "-DFASTRWA_PLAIN_C")


def exported(name, folder):
    embed.export(model_of(name), folder / "model.frwa", axis="wavelength")
    return folder / "model.frwa"


def efficiencies(spectrum):
    return np.stack([read(light) for read in (spectrum.reflectance, spectrum.transmittance) for light in "sp"], -1)


@pytest.mark.parametrize("name", CASES)
def test_c_agrees_with_python_for_single_points_batches_and_runs(name, library, plain, tmp_path):
    path = exported(name, tmp_path)
    for count, runs in ((1, 1), (5000, 1), (600, 200)):
        points = points_of(name, count, runs)
        for side in range(1 if name == "table" else 2):
            expected = model_of(name).spectrum(**points, side=("cover", "substrate")[side])
            for each in (library, plain):
                good, found = each(model := each.open(path), points, side)
                assert good == count and np.abs(found - efficiencies(expected)).max() < 1e-12
                for order in ((0, 0), (-1, 0)):
                    jones = np.stack([expected.reflection_jones(order), expected.transmission_jones(order)], axis=1)
                    assert np.abs(each(model, points, side, order)[1] - jones).max() < 1e-12
                each.c.fastrwa_exported_close(model)


def test_threads_share_one_model(library, tmp_path):
    model, points = library.open(exported("thresholds", tmp_path)), points_of("thresholds", 20_000)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: library(model, points)[1], range(8)))
    assert np.abs(found - efficiencies(model_of("thresholds").spectrum(**points))).max() < 1e-12


def test_points_with_no_answer_are_nan_and_bad_arguments_are_errors(library, tmp_path):
    model, points = library.open(exported("normal", tmp_path)), points_of("normal", 6)
    points = points | {key: points[key].copy() for key in ("wavelength", "kx")}
    points["wavelength"][:3], points["kx"][3], points["parameters"]["width"][4] = (0.76, np.nan, 0), 1e-3, 0.31
    good, found = library(model, points)
    assert good == 1 and np.isnan(found[:5]).all() and np.isfinite(found[5]).all()
    assert library(model, points, side=2)[0] == library(None, points)[0] == BAD_ARGUMENT
    assert library(model, points, order=(4, 0))[0] == NO_SUCH_ORDER
    good, found = library(library.open(exported("table", tmp_path)), points_of("table", 3), side=1)
    assert good == 0 and np.isnan(found).all()  # no wave comes from an absorber


def test_a_model_with_no_verified_part_and_bad_arguments_are_refused(tmp_path):
    with pytest.warns(AccuracyWarning):
        unfinished = fr.fit_model(LINES, wavelength=(0.6, 0.9), theta_deg=(0, 20), max_solves=20)
    with pytest.raises(InputError, match="no part .* is verified"):
        embed.export(unfinished, tmp_path / "model.frwa")
    with pytest.raises(InputError, match="axis 'omega'"):
        embed.export(model_of("normal"), tmp_path / "model.frwa", axis="omega")
    assert not list(tmp_path.iterdir())
    with pytest.raises(FileExistsError):
        embed.export(model_of("normal"), exported("normal", tmp_path), overwrite=False)


def test_a_file_that_is_not_whole_is_an_error_code(library, tmp_path):
    whole, rng = exported("normal", tmp_path).read_bytes(), np.random.default_rng(0)
    model_of("normal").save(tmp_path / "model.h5")
    files = [(b"", FOREIGN), ((tmp_path / "model.h5").read_bytes(), FOREIGN), (whole.replace(b"\r\n", b"\n"), FOREIGN)]
    files += [(whole[:8] + struct.pack("<Q", 2) + whole[16:], OTHER_VERSION), (whole + bytes(8), DAMAGED)]
    files += [(whole[:length], DAMAGED) for length in (8, 31, 32, 100, len(whole) - 8)]
    for bit in rng.integers(128, 8 * len(whole), 50):
        files.append((whole[: bit // 8] + bytes([whole[bit // 8] ^ 1 << bit % 8]) + whole[bit // 8 + 1 :], DAMAGED))
    for content, error in files:
        (tmp_path / "other").write_bytes(content)
        assert library.open(tmp_path / "other") == error
    assert library.open(tmp_path / "missing") == library.open(tmp_path) == UNREADABLE


def test_a_file_of_version_1_still_gives_fresnels_formula(library):
    """It holds bare glass of n = 1.5 from 0.5 to 0.6 µm, with the angle from 0° to 10°."""
    sine = np.sin(np.radians(7))
    point = {"wavelength": [0.55], "kx": [2 * np.pi / 0.55 * sine], "ky": [0.0], "parameters": {}}
    outside, inside = np.sqrt(1 - sine**2), np.sqrt(2.25 - sine**2)
    found = library(library.open(HERE / "data" / "glass.frwa"), point)[1]
    assert found[0, 0] == pytest.approx(((outside - inside) / (outside + inside)) ** 2, abs=1e-5)


def test_damage_behind_a_valid_checksum_is_clean_under_the_sanitizers(tmp_path):
    (tmp_path / "empty.c").write_text("int main(void) { return 0; }")
    build = [*STRICT, "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-o", tmp_path / "damage"]
    if subprocess.run([*build, tmp_path / "empty.c"]).returncode or subprocess.run([tmp_path / "damage"]).returncode:
        pytest.skip("the sanitizers do not run here")
    subprocess.run([*build, "-DFASTRWA_PLAIN_C", HERE / "damaged_exports.c", "-lm"], check=True)
    small = {"wavelength": (0.72, 0.735), "kx": (0.0, 0.05), "parameters": {"period": (0.5, 0.501)}}
    substrate = fr.Material.table(wavelength=[0.7, 0.73, 0.8], n=[1.46, 1.4599, 1.4598])
    model = fr.fit_model(LINES, stack=functools.partial(grating, substrate=substrate), **small, tol=0.03)
    embed.export(model, tmp_path / "model.frwa", axis="wavelength")
    rows = np.random.default_rng(0).uniform([0.72, 0, 0, 0.5], [0.735, 0.05, 0, 0.501], (40, 4))
    rows[20:, 1:] = rows[20, 1:]
    rows.tofile(tmp_path / "points")
    # All but the tiles' coefficients, which come last and are no indices.
    words = ((tmp_path / "model.frwa").stat().st_size - contents(model).tables.coefficients.nbytes) // 8
    done = subprocess.run(["./damage", "model.frwa", str(words), "500", "points"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert min(map(int, done.stdout.split())) > 500  # both refused and opened


def test_the_example_prints_the_exact_spectrum(library, tmp_path):
    sources = [INCLUDE / "example_exported.c", library.c._name]
    subprocess.run([*STRICT, *sources, "-lm", "-o", tmp_path / "example"], check=True)
    run = functools.partial(subprocess.run, cwd=tmp_path, capture_output=True, text=True)
    assert run(["./example", exported("normal", tmp_path)]).stderr.startswith("give width, from 0.2 to 0.3\n")
    table = np.loadtxt(run(["./example", "model.frwa", "0.22", "1"]).stdout.splitlines()[1:])
    exact = LINES.with_stack(grating(0.22)).spectrum(wavelength=np.linspace(0.7, 0.75, 11))
    assert table == pytest.approx(np.c_[exact.wavelength, efficiencies(exact)], abs=1e-4)


@pytest.mark.skipif(not shutil.which("gfortran"), reason="there is no Fortran compiler")
def test_the_manuals_fortran_program_prints_the_exact_reflectance(library, tmp_path):
    page = (HERE.parent / "docs" / "embedding.md").read_text("utf-8")
    (tmp_path / "main.f90").write_text(re.search(r"```fortran\n(.*?)```", page, re.DOTALL)[1])
    subprocess.run(["gfortran", "-std=f2008", "main.f90", library.c._name, "-o", "main"], cwd=tmp_path, check=True)
    model = fr.fit_model(LINES, stack=grating, parameters={"width": (0.2, 0.3)}, wavelength=(0.8, 0.9))
    embed.export(model, tmp_path / "grating.frwa", axis="wavelength")
    printed = subprocess.check_output(["./main"], cwd=tmp_path, text=True)
    assert float(printed) == pytest.approx(LINES.spectrum(wavelength=0.85).reflectance("s"), abs=1e-5)
