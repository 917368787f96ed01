"""Models inside Numba and C, against the exact solver."""

import ctypes
import os
import pickle
import shlex
import shutil
import subprocess
import sys
import sysconfig
import threading
from pathlib import Path

import numba
import numpy as np
import pytest

import fastrwa as fr
from fastrwa import embed
from fastrwa.errors import InputError, OutOfRangeError
from tests.job_files import environment, grating_solver

TOL = 1e-7
SOLVER = grating_solver(0.3)
ENERGY, KX = np.random.default_rng(6).uniform([1.5, 0.1], [1.6, 0.3], (5000, 2)).T.copy()
KY = np.full(5000, 0.5)
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


@pytest.fixture(scope="module")
def model():
    return pickle.loads(pickle.dumps(fr.fit_model(SOLVER, energy=(1.5, 1.6), kx=(0.1, 0.3), ky=0.5, tol=TOL)))


def efficiencies(spectrum):
    return np.stack(
        [quantity(light) for quantity in (spectrum.reflectance, spectrum.transmittance) for light in "sp"], -1
    )


def test_a_users_compiled_function_evaluates_a_model(model):
    @numba.njit
    def reflected(packed, energy):
        return embed.efficiencies_at(packed, energy, 0.2, 0.5)[1]

    exact = SOLVER.spectrum(energy=1.55, kx=0.2, ky=0.5).reflectance("p")
    assert reflected(embed.pack(model), 1.55) == pytest.approx(exact, abs=TOL)
    with pytest.raises(OutOfRangeError):
        reflected(embed.pack(model), 1.61)


@pytest.mark.parametrize(("axis", "side"), [("energy", "cover"), ("wavelength", "substrate"), ("frequency", "cover")])
def test_efficiencies_and_amplitudes_are_within_tol(model, axis, side):
    exact = SOLVER.spectrum(energy=ENERGY, kx=KX, ky=KY, side=side)
    points = embed.pack(model, axis=axis, side=side), getattr(exact, axis).copy(), KX, KY
    np.testing.assert_allclose(embed.efficiencies(*points), efficiencies(exact), rtol=0, atol=TOL)
    for order in ((0, 0), (-1, 0)):
        expected = np.stack([exact.reflection_jones(order), exact.transmission_jones(order)], axis=1)
        np.testing.assert_allclose(embed.amplitudes(*points, order), expected, rtol=0, atol=TOL)


def test_points_outside_or_beyond_the_light_line_are_nan():
    packed = embed.pack(fr.fit_model(SOLVER, energy=(1.5, 1.52), kx=(7.5, 7.8)))  # the light line is at 7.6 to 7.7
    energy, kx = np.array([[1.5, 7.55], [1.5, 7.65], [1.52, 7.65], [1.53, 7.55], [np.nan, 7.55], [1.5, 7.4]]).T.copy()
    found = embed.efficiencies(packed, energy, kx, np.zeros(6))
    exact = SOLVER.spectrum(energy=energy[[0, 2]], kx=kx[[0, 2]])
    np.testing.assert_allclose(found[[0, 2]], efficiencies(exact), rtol=0, atol=1e-5)
    assert np.isnan(found[[1, 3, 4, 5]]).all()


def test_wrong_arguments_are_refused(model):
    packed = embed.pack(model)
    with pytest.raises(InputError, match="not a packed one"):
        embed.efficiencies(packed[:-1], ENERGY, KX, KY)
    with pytest.raises(InputError, match="differ in length"):
        embed.efficiencies(packed, ENERGY, KX[:3], KY)
    with pytest.raises(InputError, match="not among the harmonics"):
        embed.amplitudes(packed, ENERGY, KX, KY, (4, 0))
    with pytest.raises(InputError, match="result of fit_model"):
        embed.pack(SOLVER)


@needs_compiler
def test_c_threads_evaluate_a_model_while_python_holds_the_gil(model, tmp_path):
    (tmp_path / "host.c").write_text("""
        #include <pthread.h>
        #include "fastrwa.h"
        typedef struct { const fastrwa_model *model; int64_t n; double *in, *out; } job;
        static void *work(void *given) {
            job *j = given;
            return (void *)fastrwa_efficiencies(j->model, j->n, j->in, j->in + j->n, j->in + 2 * j->n, j->out);
        }
        long twice(const fastrwa_model *model, int n, double *in, double *out) {
            job jobs[2] = {{model, n, in, out}, {model, n, in, out + 4 * n}};
            pthread_t threads[2];
            void *good[2];
            for (int i = 0; i < 2; i++) pthread_create(threads + i, 0, work, jobs + i);
            for (int i = 0; i < 2; i++) pthread_join(threads[i], good + i);
            return (long)good[0] + (long)good[1];
        }
    """)
    build = ["cc", "-shared", "-fPIC", "-pthread", f"-I{embed.include_folder()}", "host.c", "-o", "host.so"]
    subprocess.run(build, cwd=tmp_path, check=True)
    points, out = np.array([ENERGY, KX, KY]), np.empty((2, 5000, 4))
    assert ctypes.PyDLL(tmp_path / "host.so").twice(embed.CModel(model), 5000, points.ctypes, out.ctypes) == 10_000
    exact = efficiencies(SOLVER.spectrum(energy=ENERGY, kx=KX, ky=KY))
    np.testing.assert_allclose(out, [exact, exact], rtol=0, atol=TOL)


def test_a_call_from_python_releases_the_gil(model):
    """With no switches by the clock, the other thread runs only if a call lets go."""
    packed, waiting, ran = embed.pack(model), threading.Lock(), []
    embed.efficiencies(packed, ENERGY, KX, KY)
    waiting.acquire()
    thread, interval = threading.Thread(target=lambda: ran.append(waiting.acquire())), sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        thread.start()
        waiting.release()
        assert any(embed.efficiencies(packed, ENERGY, KX, KY).size and ran for _ in range(5000))
    finally:
        sys.setswitchinterval(interval)


@needs_compiler
def test_the_c_example_compiles_and_runs(model, tmp_path):
    variable = sysconfig.get_config_var
    config = Path(variable("BINDIR")) / f"python{variable('LDVERSION')}-config"
    if not config.exists() or not (Path(variable("INCLUDEPY")) / "Python.h").exists():
        pytest.skip("this Python has no files for embedding it")
    flags = shlex.split(subprocess.check_output([config, "--includes", "--ldflags", "--embed"], text=True))
    if not variable("Py_ENABLE_SHARED"):
        flags += shlex.split(variable("LINKFORSHARED"))
    build = ["cc", "-Wall", "-Werror", embed.include_folder() / "example.c", "-o", "example", *flags]
    subprocess.run([*build, f"-Wl,-rpath,{variable('LIBDIR')}"], cwd=tmp_path, check=True)
    model.save(tmp_path / "model.h5")
    variables = environment(PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    command = ["./example", "model.h5", "0.2", "0.5", "1.51", "1.7", "1.59"]
    done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True, timeout=900)
    assert (done.returncode, done.stderr) == (3, "1.7 eV is outside the model\n")
    exact = SOLVER.spectrum(energy=[1.51, 1.59], kx=0.2, ky=0.5)
    crossed = exact.reflection_amplitude("s", analyzer="p")
    expected = [exact.energy, exact.reflectance("s"), exact.transmittance("p"), crossed.real, crossed.imag]
    np.testing.assert_allclose(np.loadtxt(done.stdout.splitlines()[1:]).T, expected, rtol=0, atol=TOL)


@needs_compiler
def test_numba_and_c_take_structural_parameters(tmp_path):
    def film(thickness, eps):
        return fr.Stack(fr.Lattice.line(0.1), [fr.Layer(thickness, eps)], substrate=2.25)

    solver, ranges = fr.Solver(film(0.1, 4.0), (0, 0)), {"thickness": (0.1, 0.2), "eps": (3.0, 4.0)}
    model = fr.fit_model(solver, stack=film, parameters=ranges, energy=(1.5, 1.6), kx=(0.1, 0.3), ky=0.5, tol=TOL)
    packed, points, rows = embed.pack(model), (ENERGY[:2], KX[:2], KY[:2]), np.array([[0.12, 3.5], [0.19, 3.1]])
    exact = [solver.with_stack(film(*row)).spectrum(energy=ENERGY[:2], kx=KX[:2], ky=0.5) for row in rows]
    own = np.array([efficiencies(each)[i] for i, each in enumerate(exact)])
    assert embed.efficiencies(packed, *points, rows) == pytest.approx(own, abs=TOL)
    assert embed.efficiencies_at(packed, ENERGY[0], KX[0], 0.5, (0.12, 3.5)) == pytest.approx(own[0], abs=TOL)
    jones = embed.amplitudes(packed, *points, (0, 0), rows[1:])
    assert jones[:, 0] == pytest.approx(exact[1].reflection_jones(), abs=TOL)
    for wrong in ((), (rows[:, :1].copy(),)):
        with pytest.raises(InputError, match="each of model.parameters"):
            embed.efficiencies(packed, *points, *wrong)

    (tmp_path / "host.c").write_text("""
        #include "fastrwa.h"
        long both(const fastrwa_model *model, double *in, double *rows, double *power, double *jones) {
            return 100 * fastrwa_efficiencies(model, 2, in, in + 2, in + 4, power)
                + 10 * fastrwa_efficiencies_with(model, 2, in, in + 2, in + 4, rows, 2, power)
                + fastrwa_amplitudes_with(model, 2, in, in + 2, in + 4, rows, 2, 0, 0, jones);
        }
    """)
    build = ["cc", "-shared", "-fPIC", f"-I{embed.include_folder()}", "host.c", "-o", "host.so"]
    subprocess.run(build, cwd=tmp_path, check=True)
    arrays = [np.array(points), rows, np.empty((2, 4)), np.empty((2, 2, 2, 2), dtype=complex)]
    assert ctypes.CDLL(tmp_path / "host.so").both(embed.CModel(model), *(each.ctypes for each in arrays)) == 22
    assert arrays[2] == pytest.approx(own, abs=TOL)
    assert arrays[3][1, 1] == pytest.approx(exact[1].transmission_jones()[1], abs=TOL)
