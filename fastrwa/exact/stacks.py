"""The spectra of many stacks: sorted into families, and shared among the cores."""

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from fastrwa.errors import InputError, SolveError
from fastrwa.exact.families import family_key
from fastrwa.kernels.backend.threads import equal_parts, run_tasks
from fastrwa.results.points import Points
from fastrwa.results.setup import Setup
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import Stack

# The Fourier matrices of a family take at most this much, so that they are still in the cache when they are used.
_FAMILY_BYTES = 2**23
# A family's points take about this long at most, in seconds, so that threads end together and Ctrl-C is answered.
_FAMILY_SECONDS = 0.05
# With so many points for each core, one stack's spectrum keeps them all evenly busy.
_POINTS_TO_SHARE = 8
# Each core has the solvers of so many stacks at a time. More would only burden the caches and the garbage collector.
_STACKS_AT_ONCE = 84

Member = tuple[Any, Points]  # a Solver, and the points in its claddings


def spectra_of(stacks: Sequence[Stack], prepare: Callable[[Stack], Member], cores: int) -> list[Spectrum]:
    spectra: list[Spectrum] = []
    for part in equal_parts(len(stacks), _STACKS_AT_ONCE * cores):
        members = {}
        for position in range(part.start, part.stop):
            try:
                members[position] = prepare(stacks[position])
            except InputError as error:
                raise _about_stack(error, position) from None
        spectra += _solve_all(members, cores)
    return spectra


def _solve_all(members: dict[int, Member], cores: int) -> list[Spectrum]:
    """members: by their positions in the user's list. Each is dropped once it is solved, and its matrices with it."""
    positions, groups, results, short = list(members), _in_families(members, cores), dict[int, Spectrum](), []

    def solve(group: list[int], threads: int = 1) -> None:
        solvers, points = zip(*map(members.pop, group), strict=True)
        results.update(zip(group, _solve_group(solvers, group, points[0], threads), strict=True))

    # Long spectra take all cores in turn, and short ones a core each.
    for group in groups:
        solver, points = members[group[0]]
        is_long = _rough_seconds(solver.setup, points) > _FAMILY_SECONDS
        if len(groups) < cores or (is_long and math.prod(points.shape) >= _POINTS_TO_SHARE * cores):
            solve(group, cores)
        else:
            short.append(group)
    run_tasks(solve, short, cores)
    return [results[position] for position in positions]


def _rough_seconds(setup: Setup, points: Points) -> float:
    """For these points on one core, within a factor of ten."""
    size = 2 * len(setup.basis) if setup.stack.is_patterned else 1
    return math.prod(points.shape) * (2e-6 * size + 4e-10 * size**3)


def _in_families(members: dict[int, Member], cores: int) -> list[list[int]]:
    """The positions of the stacks, in groups that have one `family_key` and are small enough for one task."""
    families: dict[Hashable, list[int]] = {}
    for position, (solver, _) in members.items():
        families.setdefault(family_key(solver.engine) or position, []).append(position)
    groups = []
    for family in families.values():
        setup, points = members[family[0]][0].setup, members[family[0]][1]
        frequencies = points.spectral.size if any(members[i][0].stack.is_dispersive for i in family) else 1
        patterns = sum(bool(getattr(item, "shapes", True)) for item in setup.stack.layers)
        held, seconds = 80 * len(setup.basis) ** 2 * frequencies * patterns, _rough_seconds(setup, points)
        most = min(_FAMILY_BYTES / max(held, 1), _FAMILY_SECONDS / max(seconds, 1e-9), len(members) / cores)
        groups += [family[part] for part in equal_parts(len(family), max(1, int(most)))]
    return groups


def _solve_group(solvers: Sequence[Any], positions: list[int], points: Points, threads: int) -> list[Spectrum]:
    if len(solvers) > 1:
        with contextlib.suppress(InputError):  # one by one, below, the stack that causes it is found
            spectra, failed, _ = solvers[0].solve_family(solvers, points, threads)
            if not failed.any():
                return spectra
    spectra = []
    for solver, position in zip(solvers, positions, strict=True):
        try:
            spectra.append(solver.solve_points(points, threads)[0])
        except (InputError, SolveError) as error:
            raise _about_stack(error, position) from None
    return spectra


def _about_stack(error: Exception, position: int) -> Exception:
    error.args = (f"stacks[{position}]: {error.args[0]}", *error.args[1:])
    return error
