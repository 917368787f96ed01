"""The C evaluator of exported models beside `Model.spectrum`: `python -m profiling.exported`.

Both give R and T for s and p, in turns on one core, by the processor's time. It needs a C compiler.
"""

import ctypes
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fastrwa as fr
from fastrwa import embed
from profiling.measuring import duration, machine, table, verdict, worker
from profiling.parameters import CASES

MOST_RATIO, MOST_DIFFERENCE, POINTS, RUN = 3, 1e-12, 200_000, 500
FLAGS = ("", "-O2", "-O2 -march=native")


def models() -> dict[str, fr.Model]:
    grating, disc = CASES["grating"], fr.Layer(0.15, 1.0, [fr.Circle(0.14, eps=5.8)])
    discs = fr.Solver(fr.Stack(fr.Lattice.square(0.4), [disc], substrate=2.13), harmonics=21)
    return {
        "grating by angle": fr.fit_model(grating.solver(), wavelength=(0.6, 1.0), theta_deg=(0, 40)),
        "discs by angle": fr.fit_model(discs, wavelength=(0.55, 0.85), theta_deg=(-30, 30)),
        "grating over two lengths": fr.fit_model(
            grating.solver(),
            stack=grating.build,
            parameters=grating.ranges | {"film": 0.15},
            wavelength=grating.wavelength,
        ),
    }


def built(folder: Path, flags: str) -> ctypes.CDLL:
    path, source = folder / f"{FLAGS.index(flags)}.so", embed.include_folder() / "fastrwa_exported.c"
    command = ["cc", "-std=c99", "-Wall", "-Werror", *flags.split(), "-shared", "-fPIC", source, "-lm", "-o", path]
    subprocess.run(command, check=True)
    return ctypes.CDLL(str(path))


def least_seconds(call: Callable[[], object]) -> float:
    seconds = []
    for _ in range(4):
        start = time.process_time()
        call()
        seconds.append(time.process_time() - start)
    return min(seconds)


def row(name: str, model: fr.Model, libraries: list[ctypes.CDLL], path: Path, run: int) -> list[str]:
    """run: how many points in turn differ only in their last coordinate."""
    rng = np.random.default_rng(0)
    ends = (0.75, 0.95) if model.parameters else (0.6, 0.85)
    wavelength = np.sort(rng.uniform(*ends, (POINTS // run, run))).ravel()
    sine = (not model.parameters) * np.sin(np.radians(rng.uniform(0, 30, POINTS // run))).repeat(run)
    values = {key: rng.uniform(*each, POINTS // run).repeat(run) for key, each in model.parameters.items()}
    kx, ky, rows = 2 * np.pi / wavelength * sine, np.zeros(POINTS), np.array(list(values.values())).T.copy()

    def in_python() -> fr.Spectrum:
        return model.spectrum(wavelength=wavelength, kx=kx, parameters=values)

    spectrum, python, out, ratios, difference = in_python(), least_seconds(in_python), np.empty((POINTS, 4)), [], 0.0
    expected = np.stack([read(light) for read in (spectrum.reflectance, spectrum.transmittance) for light in "sp"], -1)
    for library in libraries:
        opened, arrays = ctypes.c_void_p(), [each.ctypes for each in (wavelength, kx, ky, rows, out)]
        library.fastrwa_exported_open(bytes(path), ctypes.byref(opened))
        arguments, evaluate = (opened, 0, ctypes.c_int64(POINTS), *arrays), library.fastrwa_exported_efficiencies
        ratios.append(least_seconds(lambda evaluate=evaluate, arguments=arguments: evaluate(*arguments)) / python)
        difference = np.maximum(difference, np.abs(out - expected).max())
        library.fastrwa_exported_close(opened)
    return [
        f"{name}, {'scattered' if run == 1 else 'in spectra'}",
        duration(python / POINTS),
        *(f"{ratio:.2f}" for ratio in ratios),
        verdict(max(ratios) <= MOST_RATIO),
        f"{difference:.0e}: {verdict(difference <= MOST_DIFFERENCE)}",
    ]


def rows() -> list[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        libraries, path, found = [built(Path(folder), flags) for flags in FLAGS], Path(folder, "model.frwa"), []
        for name, model in models().items():
            embed.export(model, path, axis="wavelength")
            found += [row(name, model, libraries, path, run) for run in (1, RUN)]
    return found


def main() -> None:
    print(f"{machine()}; the time of C over that of Python, for each set of flags\n")
    with worker() as call:
        header = ["case", "Python, a point", *(flags or "no flag" for flags in FLAGS), f"at most {MOST_RATIO}"]
        print(table([*header, f"difference, at most {MOST_DIFFERENCE:g}"], call(rows)))


if __name__ == "__main__":
    main()
