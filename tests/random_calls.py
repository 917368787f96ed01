"""Random valid structures through every public call, which may raise only our own errors, and may print nothing.

tests/test_random_calls.py runs a few seeds, and `python -m profiling.random_calls` many.
"""

import contextlib
import dataclasses
import functools
import inspect
import os
import pickle
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import fastrwa as fr
from fastrwa import errors
from tests.random_structures import Maker

OWN_ERRORS = (errors.InputError, errors.SolveError)
TOL = 1e-3
MOST_SOLVES = 3000  # a budget that runs out must end in a warning too


def under_a_film(stack, thickness):
    return dataclasses.replace(stack, layers=[fr.Layer(thickness, 2.5), *stack.layers])


class Case:
    """A structure, a window and a direction, with the results that several calls start from."""

    def __init__(self, seed, folder):
        self.folder = Path(folder)
        maker = self.maker = Maker(np.random.default_rng(seed))
        self.stack, self.truncation = maker.stack(), maker.truncation()
        self.wavelength = maker.between(0.7, 1.2)
        if maker.takes("edge") and 0.55 < maker.period:
            self.wavelength = maker.period  # a threshold in air
        self.window = (0.97 * self.wavelength, 1.03 * self.wavelength)
        self.k = maker.pick({"kx": 0.0, "ky": 0.0}, {"kx": maker.between(0, 3), "ky": 0.0}, {"kx": 1.1, "ky": -0.7})
        self.points = {"wavelength": np.linspace(*self.window, 3), **self.k}
        self.polarization = maker.pick("s", "p", (1, 1j), "left")
        self.position = (0.02, 0.01, maker.pick(-0.1, 0.01))

    @functools.cached_property
    def solver(self):
        return fr.Solver(self.stack, **self.truncation)

    @functools.cached_property
    def poles(self):
        wide = (0.85 * self.wavelength, 1.1 * self.wavelength)
        sheets = self.maker.pick("standard", "all") if self.stack.lattice.is_line else "standard"  # else up to 1024
        return fr.find_poles(self.solver, wavelength=wide, sheets=sheets, max_solves=MOST_SOLVES, **self.k)

    @functools.cached_property
    def tracks(self):
        kx = self.k["kx"] + np.linspace(0, 0.2, 3)
        return fr.track_poles(self.solver, self.poles[:2], kx=kx, ky=self.k["ky"], max_solves=MOST_SOLVES)

    @functools.cached_property
    def model(self):
        kx = (self.k["kx"], self.k["kx"] + 0.2)
        return fr.fit_model(
            self.solver, wavelength=self.window, kx=kx, ky=self.k["ky"], tol=TOL, max_solves=MOST_SOLVES
        )

    @property
    def covered(self):
        """The stack under a film, as a function of its thickness."""
        return functools.partial(under_a_film, self.stack)

    def across_a_gap(self):
        """The stack, a micrometre below a lossy plate."""
        layers = [fr.Layer(0.3, fr.Material.drude(1.0, 0.3)), fr.Layer(1.0), *self.stack.layers]
        return fr.Solver(dataclasses.replace(self.stack, layers=layers, cover=1.0), **self.truncation)

    def layer(self):
        return next(index for index, item in enumerate(self.stack.layers) if isinstance(item, fr.Layer))


def spectrum(case):
    result = case.solver.spectrum(**case.points)
    assert np.isfinite([result.reflectance(case.polarization), result.absorptance("unpolarized")]).all()
    fr.plot.spectrum(result)
    fr.plot.mueller(result) if case.maker.chance(0.05) else result.reflection_stokes(case.polarization)
    return result


def from_below(case):
    sweep = {case.layer(): np.array([[0.05], [0.2]])}
    return case.solver.spectrum(side="substrate", thickness=sweep, evanescent="nan", **case.points)


def plain_route(case):
    plain, fast = fr.Solver(case.stack, **case.truncation, disable="all"), case.solver
    found = [each.spectrum(**case.points).reflectance(case.polarization) for each in (plain, fast)]
    np.testing.assert_allclose(*found, rtol=0, atol=1e-6)


def spectra(case):
    stacks = [case.covered(0.1), case.covered(0.2), case.stack]
    for stack, found in zip(stacks, case.solver.spectra(stacks, **case.points), strict=True):
        alone = case.solver.with_stack(stack).spectrum(**case.points)
        np.testing.assert_allclose(found.reflectance("p"), alone.reflectance("p"), rtol=0, atol=1e-8)


def fields(case):
    result = case.solver.fields(case.polarization, wavelength=case.wavelength, **case.k)
    fr.plot.fields(result, pixels=8)
    return result, result.at(0.1, 0.0, np.linspace(-0.2, 1, 5)), result.flux(0.05)


def layer_absorptance(case):
    shares = case.solver.layer_absorptance(case.polarization, **case.points)
    whole = case.solver.spectrum(**case.points).absorptance(case.polarization)
    np.testing.assert_allclose(shares.sum(axis=-1), whole, rtol=0, atol=1e-6)


def vjp(case):
    _, pull_back = fr.vjp(case.solver, **case.points)
    return pull_back({("reflectance", case.polarization): np.ones(3)})


def find_poles(case):
    fr.plot.poles(case.poles)
    return case.poles


def pole_expansion(case):
    thresholds = None if case.poles.window.sheets == "all" else []
    result = fr.pole_expansion(case.solver, case.poles, thresholds, wavelength=case.window)
    return result, result.spectrum(wavelength=case.wavelength)


def track_poles(case):
    fr.plot.bands(case.tracks), fr.plot.q_factor(case.tracks)
    return case.tracks


def band_structure(case):
    kx, ky = fr.brillouin_path(case.stack.lattice, ["Γ", (1.5, 0.0)], 4)
    result = fr.band_structure(case.solver, kx=kx, ky=ky, wavelength=case.window, max_solves=MOST_SOLVES)
    fr.plot.bands(result)
    return result


def agreeing(model, found, solver, case):
    """A model that says it has converged is within its bound."""
    if model.converged:
        exact = solver.spectrum(**case.points)
        np.testing.assert_allclose(*(each.reflectance(case.polarization) for each in (found, exact)), rtol=0, atol=TOL)
    return model, found


def fit_model(case):
    return agreeing(case.model, case.model.spectrum(**case.points), case.solver, case)


def model_of_a_family(case):
    ranges = {"wavelength": case.window, "parameters": {"thickness": (0.1, 0.12)}, **case.k}
    model = fr.fit_model(case.solver, stack=case.covered, tol=TOL, max_solves=MOST_SOLVES, **ranges)
    found = model.spectrum(parameters={"thickness": 0.113}, **case.points)
    return agreeing(model, found, case.solver.with_stack(case.covered(0.113)), case)


def embed(case):
    along = np.full(3, case.k["kx"]), np.full(3, case.k["ky"])
    found = fr.embed.efficiencies(fr.embed.pack(case.model, axis="wavelength"), case.points["wavelength"], *along)
    if case.model.converged:
        np.testing.assert_allclose(found[:, 0], case.model.spectrum(**case.points).reflectance("s"), rtol=0, atol=1e-9)


def purcell_factor(case):
    place = {"wavelength": case.wavelength, "position": case.position}
    result = fr.purcell_factor(case.solver, tol=0.05, check_harmonics=False, **place)
    return result, result.far_field(20.0)


def fluctuations(call, **band):
    options = {"gap": 1, "temperature": 1000, "tol": 0.05, "check_harmonics": False, "max_solves": MOST_SOLVES}
    return lambda case: getattr(fr, call)(case.across_a_gap(), **options, **band)


CALLS = {
    "spectrum": spectrum,
    "from_below": from_below,
    "plain_route": plain_route,
    "spectra": spectra,
    "s_matrix": lambda case: case.solver.s_matrix(wavelength=case.wavelength, **case.k),
    "profile": lambda case: case.solver.profile(**case.points),
    "structure": lambda case: fr.plot.structure(case.stack, wavelength=case.wavelength) and None,
    "fields": fields,
    "layer_absorptance": layer_absorptance,
    "material_absorptance": lambda case: case.solver.material_absorptance("p", case.layer(), **case.points),
    "layer_modes": lambda case: case.solver.layer_modes(case.layer(), wavelength=case.wavelength, **case.k),
    "check_convergence": lambda case: fr.check_convergence(
        case.solver, lambda trial: trial.spectrum(wavelength=case.wavelength), tol=0.05, max_harmonics=40
    ),
    "converge": lambda case: fr.converge(
        case.stack, lambda trial: trial.spectrum(wavelength=case.wavelength), tol=0.05, max_harmonics=60
    ),
    "gradient": lambda case: fr.gradient(case.solver, "reflectance", case.polarization, **case.points),
    "vjp": vjp,
    "jacobian": lambda case: fr.jacobian(
        case.solver, lambda s: s.reflectance("p"), stack=case.covered, parameters={"thickness": 0.1}, **case.points
    ),
    "find_poles": find_poles,
    "find_k_poles": lambda case: fr.find_k_poles(
        case.solver, wavelength=case.wavelength, effective_index=(1.5, 1.9), max_solves=MOST_SOLVES
    ),
    "mode_fields": lambda case: case.solver.mode_fields(case.poles, 0).at(0.0, 0.0, 0.05) if len(case.poles) else None,
    "pole_gradient": lambda case: fr.pole_gradient(case.solver, case.poles[:2]),
    "pole_expansion": pole_expansion,
    "track_poles": track_poles,
    "find_bound_states": lambda case: fr.find_bound_states(case.solver, case.tracks),
    "band_structure": band_structure,
    "fit_model": fit_model,
    "model_of_a_family": model_of_a_family,
    "embed": embed,
    "integrate": lambda case: fr.integrate(
        case.solver, "reflectance", wavelength=case.window, tol=TOL, max_solves=MOST_SOLVES, **case.k
    ),
    "purcell_factor": purcell_factor,
    "heat_transfer": fluctuations("heat_transfer", wavelength=(1.3, 1.35)),
    "heat_spectrum": fluctuations("heat_spectrum", wavelength=1.35),
    "heat_transmission": lambda case: fr.heat_transmission(case.across_a_gap(), gap=1, **case.points),
    "casimir": fluctuations("casimir"),
}


def read_all(result, folder):
    """Print a result, read its properties, call its methods that need no argument, and save and load it."""
    if isinstance(result, tuple | list) and not hasattr(result, "_fields"):
        for each in result:
            read_all(each, folder)
    if not type(result).__module__.startswith("fastrwa"):
        return
    repr(result), str(result)
    for name in dir(result):
        if not name.startswith("_") and name not in ("refine", "poles", "count", "index"):
            with contextlib.suppress(*OWN_ERRORS):
                member = getattr(result, name)
                if inspect.ismethod(member) and not _required(member):
                    member()
    if hasattr(result, "save"):
        result.save(folder / "result.h5")
        repr(fr.load(folder / "result.h5"))
        pickle.loads(pickle.dumps(result))


def _required(method):
    parameters = inspect.signature(method).parameters.values()
    return any(each.default is each.empty and each.kind != each.VAR_KEYWORD for each in parameters)


@contextlib.contextmanager
def caught_output(file):
    """At the level of file descriptors, since LAPACK does not print through Python."""
    sys.stdout.flush(), sys.stderr.flush()
    kept = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        for descriptor in kept:
            os.dup2(file.fileno(), descriptor)
        with contextlib.redirect_stdout(file), contextlib.redirect_stderr(file):
            yield
    finally:
        file.flush()
        for descriptor, copy in kept.items():
            os.dup2(copy, descriptor)
            os.close(copy)


class Outcome(NamedTuple):
    refusal: str = ""  # one of fastrwa's own errors
    fault: str = ""  # any other error or warning, or what was printed


def attempt(case, name):
    refusal, faults = "", []
    with tempfile.TemporaryFile("w+") as output, warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        with caught_output(output):
            try:
                read_all(CALLS[name](case), case.folder)
            except OWN_ERRORS as error:
                refusal = str(error)
            except Exception as error:
                faults.append("".join(traceback.format_exception(error, limit=-3)))
            finally:
                plt.close("all")
        output.seek(0)
        faults += [f"printed {text!r}"] if (text := output.read()) else []
    foreign = (each for each in warned if each.category.__module__ != errors.__name__)
    faults += sorted({f"{each.filename}:{each.lineno}: {each.message!r}" for each in foreign})
    return Outcome(refusal, "\n".join(faults))
