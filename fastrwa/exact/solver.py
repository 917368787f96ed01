"""The exact solver's public face."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError, SolveError
from fastrwa.exact.absorption import layer_absorptance, material_absorptance
from fastrwa.exact.batches import flat_points
from fastrwa.exact.driven import Declined, DrivenEngine
from fastrwa.exact.engine import SHORTCUTS, Engine
from fastrwa.exact.faces import cut_into_faces
from fastrwa.exact.families import FamilyEngine
from fastrwa.exact.fields import incident, modes
from fastrwa.exact.fields.view import Fields
from fastrwa.exact.incoherent import Faces
from fastrwa.exact.layer_modes import layer_mode_fields, layer_modes
from fastrwa.exact.profile import Profile, measure
from fastrwa.exact.routes import AnyEngine, discretization_for, engine_for
from fastrwa.exact.spectra import BATCH_BYTES, Solved, incident_points, solve_spectra, warn_of_truncation
from fastrwa.exact.stacks import spectra_of
from fastrwa.exact.threads import check_threads
from fastrwa.fmm.fourier.factorization import RULES
from fastrwa.fmm.harmonics import select_harmonics
from fastrwa.fmm.matched import choice
from fastrwa.fmm.ports import Ports
from fastrwa.fmm.stack import Discretization
from fastrwa.kernels.backend.threads import thread_count
from fastrwa.kernels.solver.cladding import FLIPPED, STANDARD
from fastrwa.kernels.solver.waves import scale_to_power
from fastrwa.results.bands import Bands
from fastrwa.results.k_poles import KPoles
from fastrwa.results.layer_modes import LayerModes
from fastrwa.results.points import Points, Side, finite_array, parse_points, require
from fastrwa.results.polarization import Polarization
from fastrwa.results.poles import Poles, Tracks
from fastrwa.results.setup import Setup, side_index
from fastrwa.results.smatrix import Channels, SMatrix
from fastrwa.results.spectrum import Order, Spectrum
from fastrwa.structure import Layer, Stack, checks
from fastrwa.warn import warn_of_accuracy

_NONE = frozenset[str]()


class Solver:
    """The Fourier modal method for one stack.

    orders: (Nx, Ny) keeps the harmonics -Nx..Nx by -Ny..Ny. harmonics: keeps at most this many, in a disc.
    factorization: "laurent", "li", "normal", "matched", or "auto" for the best that applies.
    threads: how many cores to use; by default as many as Numba would.
    disable: names of shortcuts to do without, or "all" for the plain eigenvector route.
    """

    def __init__(
        self,
        stack: Stack,
        orders: int | tuple[int, int] | None = None,
        factorization: str = "auto",
        *,
        harmonics: int | None = None,
        threads: int | None = None,
        disable: str | Iterable[str] = (),
    ) -> None:
        _require_stack(stack).check_repeats()
        if not isinstance(factorization, str) or factorization not in RULES:
            raise InputError(f"factorization {factorization!r} is unknown; use one of {', '.join(RULES)}")
        if orders is None and harmonics is None and not stack.is_patterned:
            orders = (0, 0)
        kept = select_harmonics(stack.lattice, orders, harmonics)
        box, count = None if orders is None else kept.reach, None if harmonics is None else int(harmonics)
        self._prepare(Setup(stack, box, count, factorization, kept.orders), threads, disable)

    def _prepare(self, setup: Setup, threads: int | None, disable: str | Iterable[str]) -> None:
        self._setup, self._threads, self._disabled = setup, check_threads(threads), _shortcuts(disable)
        self._discretization = discretization_for(setup)
        self._engine = engine_for(self._discretization, self._disabled)
        self._sweep: tuple[tuple[int, ...], AnyEngine] = ((), self._engine)

    # The internal interface, for the other packages of fastrwa, is `setup` and the members marked "Internal".

    @property
    def setup(self) -> Setup:
        """The stack and the truncation, as results record them."""
        return self._setup

    @property
    def discretization(self) -> Discretization:
        """Internal: the way into `fmm`, for the waves inside the stack."""
        return self._discretization

    @property
    def engine(self) -> AnyEngine:
        """Internal: the scattering matrix between any ports."""
        return self._engine

    def with_engine(self, engine: AnyEngine) -> "Solver":
        """Internal: a twin whose `engine` is another, such as that of one face, for a Sampler."""
        twin = Solver.__new__(Solver)
        vars(twin).update(vars(self), _engine=engine)
        return twin

    def driven_engine(self, position: int) -> DrivenEngine:
        """Internal: an engine with currents on top of `stack.layers[position]`. Raises Declined if there is none."""
        if type(self._engine) is not Engine:
            raise Declined
        return DrivenEngine(self._discretization, self._disabled, position)

    def with_truncation(self, orders: tuple[int, int] | None = None, harmonics: int | None = None) -> "Solver":
        """Internal: a solver with the same stack and settings, and one of these in place of its own."""
        kept = select_harmonics(self.stack.lattice, orders, harmonics)
        setup = replace(self._setup, orders=orders and kept.reach, harmonics=harmonics, basis=kept.orders)
        return solver_for(setup, self._threads, self._disabled)

    def in_cartesian(self, what: str | None) -> "Solver":
        """Internal: the solver for a call that cannot follow matched coordinates. what: its results, for a warning."""
        if self._setup.matched is False or not (choice.wants_matching(self._setup) or self.stack.is_dispersive):
            return self
        has_metal = choice.wants_matching(self._setup) and choice.has_metal(self.stack)
        if what and (has_metal or choice.choose(self._setup).coordinates != "cartesian"):
            error = ("0.1 in p" if self.stack.lattice.is_line else "0.3 near a resonance") if has_metal else "0.05"
            warn_of_accuracy(
                f"{what} cannot follow matched coordinates, and are for the Cartesian rule, whose efficiencies may be "
                f"off by {error}. Compare truncations, or name that rule, 'li' or 'normal', to do without this warning"
            )
        return self._cartesian

    @cached_property
    def _cartesian(self) -> "Solver":
        return solver_for(choice.in_cartesian(self._setup), self._threads, self._disabled)

    @cached_property
    def faces(self) -> Faces:
        """Internal: the coherent parts between the incoherent layers. Without those, the stack is its one face."""
        return Faces(self._setup, *cut_into_faces(self._discretization, self._disabled))

    @property
    def stack(self) -> Stack:
        return self._setup.stack

    @property
    def orders(self) -> tuple[int, int] | None:
        """The box of orders, or None for a disc."""
        return self._setup.orders

    @property
    def harmonics(self) -> int:
        """How many harmonics are kept."""
        return len(self._setup.basis)

    @property
    def factorization(self) -> str:
        return self._setup.factorization

    @property
    def threads(self) -> int | None:
        return self._threads

    def __repr__(self) -> str:
        return f"<Solver of {len(self.stack.layers)} layers, {self.harmonics} harmonics, {self.factorization!r}>"

    def __reduce__(self) -> tuple:
        return solver_for, (self._setup, self._threads, tuple(self._disabled))

    def with_stack(self, stack: Stack) -> "Solver":
        """A solver with the same settings for another stack."""
        _require_stack(stack).check_repeats()
        setup = choice.with_stack(self._setup, stack)
        if stack.lattice is not (lattice := self._setup.stack.lattice) and stack.lattice != lattice:
            setup = replace(setup, basis=select_harmonics(stack.lattice, setup.orders, setup.harmonics).orders)
        return solver_for(setup, self._threads, self._disabled)

    def spectrum(
        self,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        kx: ArrayLike | None = None,
        ky: ArrayLike | None = None,
        theta_deg: ArrayLike | None = None,
        phi_deg: ArrayLike | None = None,
        side: Side = "cover",
        thickness: Mapping[int, ArrayLike] | None = None,
        evanescent: Literal["error", "nan"] = "error",
        threads: int | None = None,
    ) -> Spectrum:
        """The response to a plane wave from `side`, in both polarizations. Arguments broadcast.

        thickness: {position in stack.layers: values in µm}, a sweep that reuses the other layers' work.
        evanescent: "nan" gives NaN at points beyond the light line of `side`, in place of an error.
        """
        spectral, direction = (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg)
        points = incident_points(self.stack, spectral, direction, side, self._swept(thickness), evanescent)
        return self.solve_points(points, threads)[0]

    def spectra(
        self,
        stacks: Iterable[Stack],
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        kx: ArrayLike | None = None,
        ky: ArrayLike | None = None,
        theta_deg: ArrayLike | None = None,
        phi_deg: ArrayLike | None = None,
        side: Side = "cover",
        evanescent: Literal["error", "nan"] = "error",
        threads: int | None = None,
    ) -> list[Spectrum]:
        """The `spectrum` of each of many stacks at the same points, with this solver's settings, on all cores.

        Stacks that differ only in their layers' sizes and materials are solved together, which costs least.
        """
        if isinstance(stacks, Stack):
            raise InputError("stacks is one Stack; give a list of them, or use with_stack(stack).spectrum")
        spectral, direction = (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg)
        cores, known = thread_count(self._threads_for(threads)), dict[tuple, Points]()

        def prepare(stack: Stack) -> tuple[Solver, Points]:
            solver, claddings = self.with_stack(stack), (stack.cover, stack.substrate)
            if claddings not in known:
                known[claddings] = incident_points(stack, spectral, direction, side, {}, evanescent)
            return solver, known[claddings]

        return spectra_of(checks.items("stacks", stacks, "a list of Stacks"), prepare, cores)

    def solve_family(self, members: Sequence["Solver"], points: Points, threads: int) -> Solved:
        """Internal: the spectra of solvers that have this one's `family_key`."""
        for member in {each.stack.palette: each for each in members}.values():
            member._warn_of_truncation(points)
        engine, setups = FamilyEngine([each.engine for each in members]), [each.setup for each in members]  # type: ignore[misc]
        return solve_spectra(engine, setups, points, "needed_columns" in self._disabled, threads)

    def profile(self, *, threads: int | None = 1, **points: Any) -> Profile:
        """Where the time of `spectrum(**points)` goes, beside this machine's rate of matrix products."""
        parsed = self.spectrum(threads=threads, **points).points
        return measure(lambda: self.solve_points(parsed, threads)[1], int(np.prod(parsed.shape)), self.harmonics)

    def s_matrix(
        self,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        kx: ArrayLike | None = None,
        ky: ArrayLike | None = None,
        theta_deg: ArrayLike | None = None,
        phi_deg: ArrayLike | None = None,
        flipped: Iterable[tuple[Side, Order]] = (),
        threads: int | None = None,
    ) -> SMatrix:
        """The matrix between all 4N channels, at real or complex energies. Angles are in the cover.

        flipped: the (side, order) whose k_z takes the other root than on the standard sheet.
        On a crystal or a perfect conductor there are only the cover's 2N channels.
        """
        self.stack.refuse("s_matrix", "incoherent")
        points = parse_points(self.stack, (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg), incident=False)
        self._warn_of_truncation(points)
        count = self.harmonics
        sides = [0] if "substrate" in self.stack.features else [0, 1]
        kinds, size = np.full((len(sides), count), STANDARD), 2 * len(sides) * count
        for entry in checks.items("flipped", flipped, "a list of (side, order)"):
            side, order = checks.pair("each entry of flipped", entry, lambda _, value: value)
            if side_index(side) not in sides:
                self.stack.refuse("flipping a wave in the substrate", "substrate")
            kinds[side_index(side), self._setup.harmonic(order)] = FLIPPED
        ports = Ports.of(np.repeat(sides, count), np.tile(np.arange(count), len(sides)), kinds.size, kinds.ravel())
        matrix = np.empty((*points.shape, size, size), dtype=complex)
        kz = np.empty(matrix.shape[:-1], dtype=complex)
        flat, flat_kz = matrix.reshape(-1, size, size), kz.reshape(-1, size)
        for where, k0, k, azimuth, _ in flat_points(points, max(16, BATCH_BYTES // (256 * count**2))):
            result = self._engine.scatter(k0, k, ports, azimuth=azimuth, threads=self._threads_for(threads))
            mu = np.repeat(self._setup.claddings(k0)[1, sides] * k0, count, axis=0).T
            flat[where], flat_kz[where] = result.matrix, np.repeat(result.admittance[:, ::2] * mu, 2, axis=1)
        raise_for_failures(points, ~np.isfinite(matrix).all(axis=(-2, -1)))
        return SMatrix(self._setup, points, Channels(self._setup, ports.side, ports.harmonic), matrix, kz)

    def fields(
        self,
        polarization: Polarization,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        kx: ArrayLike | None = None,
        ky: ArrayLike | None = None,
        theta_deg: ArrayLike | None = None,
        phi_deg: ArrayLike | None = None,
        side: Side = "cover",
    ) -> Fields:
        """E and H everywhere for one plane wave with |E| = 1: "s", "p" or a Jones pair. Read them with `.at`."""
        self.stack.refuse("fields", "incoherent")
        points = parse_points(self.stack, (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg), side)
        self._warn_of_truncation(points)
        fields = incident.incident_fields(self._discretization, points, polarization, self._threads)
        raise_for_failures(points, np.array(fields is None))
        assert fields is not None
        return fields

    def mode_fields(
        self, poles: Poles | Tracks | Bands | KPoles | LayerModes, index: int | tuple[int, ...] | None = None
    ) -> Fields:
        """E and H everywhere for the mode of `poles[index]`, on its own sheet. For tracks, index is (point, mode).

        A layer's mode has a mean |E|² of 1 at z = 0, and goes on at every z as if the layer had no end.
        """
        if isinstance(poles, LayerModes):
            return layer_mode_fields(self._discretization, poles, index, self._threads)
        return modes.mode_fields(self._discretization, poles, index, self._threads)

    def layer_modes(
        self,
        layer: int,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        kx: ArrayLike | None = None,
        ky: ArrayLike | None = None,
        theta_deg: ArrayLike | None = None,
        phi_deg: ArrayLike | None = None,
        threads: int | None = None,
    ) -> LayerModes:
        """The modes that travel or decay along z in `stack.layers[layer]`. Angles are in the cover."""
        position, direction = self.stack.position_of_layer(layer), (kx, ky, theta_deg, phi_deg)
        points = parse_points(self.stack, (energy, wavelength, frequency), direction, incident=False)
        require(points.spectral.imag == 0, points.axis, points.spectral, "a layer's modes are for a real one")
        found = layer_modes(self._discretization, position, points, self._threads_for(threads))
        raise_for_failures(points, np.isnan(found.y_share).any(axis=-1))
        return found

    def layer_absorptance(
        self,
        polarization: Polarization,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        kx: ArrayLike | None = None,
        ky: ArrayLike | None = None,
        theta_deg: ArrayLike | None = None,
        phi_deg: ArrayLike | None = None,
        side: Side = "cover",
        thickness: Mapping[int, ArrayLike] | None = None,
        evanescent: Literal["error", "nan"] = "error",
        threads: int | None = None,
    ) -> np.ndarray:
        """(*shape, len(stack.layers)): the share of the incident power absorbed in each. Arguments as in `spectrum`."""
        spectral, direction = (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg)
        points = parse_points(self.stack, spectral, direction, side, self._swept(thickness), evanescent=evanescent)
        self._warn_of_truncation(points)
        shares, failed = layer_absorptance(self.faces, points, polarization, self._threads_for(threads))
        raise_for_failures(points, failed)
        return shares

    def material_absorptance(
        self,
        polarization: Polarization,
        layer: int,
        *,
        energy: ArrayLike | None = None,
        wavelength: ArrayLike | None = None,
        frequency: ArrayLike | None = None,
        kx: ArrayLike | None = None,
        ky: ArrayLike | None = None,
        theta_deg: ArrayLike | None = None,
        phi_deg: ArrayLike | None = None,
        side: Side = "cover",
        thickness: Mapping[int, ArrayLike] | None = None,
        evanescent: Literal["error", "nan"] = "error",
        threads: int | None = None,
    ) -> np.ndarray:
        """(*shape, materials): how `stack.layers[layer].materials` share that layer's `layer_absorptance`."""
        position, swept = self.stack.position_of_layer(layer), self._swept(thickness)
        spectral, direction = (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg)
        points = parse_points(self.stack, spectral, direction, side, swept, evanescent=evanescent)
        self._warn_of_truncation(points)
        shares, failed = material_absorptance(self.faces, position, points, polarization, self._threads_for(threads))
        raise_for_failures(points, failed)
        return shares

    def _warn_of_truncation(self, points: Points) -> None:
        warn_of_truncation(self._setup, self._discretization.harmonics, points)

    def _threads_for(self, threads: int | None) -> int | None:
        return self._threads if threads is None else check_threads(threads)

    def _swept(self, thickness: Any) -> dict[int, np.ndarray]:
        if thickness is None:
            return {}
        if not isinstance(thickness, Mapping):
            raise InputError(f"thickness is {reprlib.repr(thickness)}; give {{position in stack.layers: values}}")
        layers, swept = self.stack.layers, {}
        for position, values in thickness.items():
            known = isinstance(position, int | np.integer) and -len(layers) <= position < len(layers)
            if not known or not isinstance(layers[position], Layer) or position % len(layers) in swept:
                raise InputError(
                    f"thickness has the key {position!r}; give the position of a Layer among the "
                    f"{len(layers)} items of stack.layers, once"
                )
            array = swept[int(position % len(layers))] = finite_array(f"thickness[{position}]", values)
            require(array >= 0, f"thickness[{position}]", array, "give a length of zero or more, in µm")
        return dict(sorted(swept.items()))

    def solve_points(self, points: Points, threads: int | None) -> tuple[Spectrum, np.ndarray]:
        """Internal: the spectrum at checked points, and the kernels' meter."""
        self._warn_of_truncation(points)
        stack = self._setup.stack
        if "incoherent" in stack.features or stack.substrate_material.is_crystal:
            spectrum, failed, meter = self.faces.spectrum(points, self._threads_for(threads))
            raise_for_failures(points, failed)
            return spectrum, meter
        swept, engine = self._sweep if points.thickness else ((), self._engine)
        if swept != tuple(points.thickness):
            engine = engine_for(self._discretization, self._disabled, tuple(points.thickness))
            self._sweep = (tuple(points.thickness), engine)
        all_inputs = "needed_columns" in self._disabled
        spectra, failed, meter = solve_spectra(engine, [self._setup], points, all_inputs, self._threads_for(threads))
        raise_for_failures(points, failed[0])
        return spectra[0], meter


def solver_for(setup: Setup, threads: int | None = None, disable: Iterable[str] = ()) -> Solver:
    """The solver that a result came from."""
    solver = Solver.__new__(Solver)
    solver._prepare(setup, threads, disable)
    return solver


def _require_stack(stack: Any) -> Stack:
    if not isinstance(stack, Stack):
        raise InputError(f"stack must be a Stack, not {reprlib.repr(stack)}")
    return stack


def require_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise InputError(f"solver must be a Solver, not {reprlib.repr(solver)}; write Solver(stack, orders=...)")
    return solver


def raise_for_failures(points: Points, failed: Any) -> None:
    if np.count_nonzero(failed):
        indices = tuple(tuple(index) for index in np.argwhere(failed).tolist())
        others = f", nor at {len(indices) - 1} other points (see .indices)" if len(indices) > 1 else ""
        raise SolveError(
            f"the equations have no finite solution at {points.describe(indices[0])}{others}; "
            "the point is on a pole of the structure or of a material, or on a zero of an eps_zz or mu_zz, or its "
            "numbers overflow. Move off it, or add some loss",
            indices,
        )


def _shortcuts(disable: Any) -> frozenset[str]:
    if disable is _NONE or (type(disable) is tuple and not disable):
        return _NONE
    names = [disable] if isinstance(disable, str) or not isinstance(disable, Iterable) else list(disable)
    for name in names:
        if name not in ("all", *SHORTCUTS):
            raise InputError(f"disable has {name!r}; use 'all' or any of {', '.join(SHORTCUTS)}")
    return frozenset(SHORTCUTS if "all" in names else names)


def per_unit_power(matrix: np.ndarray, admittance: np.ndarray, specular: np.ndarray) -> np.ndarray:
    """(P, waves, 2): the columns of the incident s and p waves, scaled so that squared moduli are efficiencies."""
    matrix, admittance = (np.ascontiguousarray(array, dtype=complex) for array in (matrix, admittance))
    return scale_to_power(matrix, admittance, np.ascontiguousarray(specular))
