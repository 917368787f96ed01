"""A model's claddings, lattice and tables as series, so that it needs neither its materials nor the user's function."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.errors import InputError
from fastrwa.kernels.surrogate import surroundings as kernels
from fastrwa.kernels.surrogate.interpolation import DEGREES
from fastrwa.kernels.surrogate.surroundings import SURROUNDING
from fastrwa.resonant.model.family import Family, tables_of
from fastrwa.resonant.model.residuals import kinks
from fastrwa.results.setup import SIDES, Setup, stored
from fastrwa.surrogate.interpolation import Interpolant
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.series import chebyshev_products

_NODES = 12
# A series is exact if its last terms are below this share of its values, or of their slope against log k0.
_ROUNDING = 2e-15
# Pieces are not cut below this share of k0, which only a jump or a pole of a material needs.
_NARROWEST = 1e-13
_MOST_PIECES, _MOST_STRUCTURES = 200_000, 20_000


@stored
@dataclass(frozen=True, eq=False)
class Surroundings:
    """The fields are those of the kernels' `Surroundings`."""

    angles_in: int
    edges: np.ndarray = field(repr=False)
    curves: np.ndarray = field(repr=False)
    box: np.ndarray = field(repr=False)
    degrees: np.ndarray = field(repr=False)
    changes: np.ndarray = field(repr=False)

    def __post_init__(self) -> None:
        (pieces, terms, columns), (count, parameters) = self.curves.shape, self.degrees.shape
        if not (
            self.angles_in in (-1, 0, 1)
            and min(pieces, terms) > 0
            and columns >= SURROUNDING
            and self.edges.shape == (pieces + 1,)
            and self.box.shape == (2, parameters)
            and self.changes.shape == (count, SURROUNDING)
            and 0 <= self.degrees.min(initial=0) <= self.degrees.max(initial=0) < DEGREES
        ):
            raise ValueError("the arrays of a model's surroundings do not fit each other")

    @cached_property
    def arrays(self) -> kernels.Surroundings:
        edges, curves, box, changes = (np.array(a, float) for a in (self.edges, self.curves, self.box, self.changes))
        return kernels.Surroundings(int(self.angles_in), edges, curves, box, np.array(self.degrees, np.int64), changes)

    def index_at(self, parameters: dict[str, np.ndarray], side: int) -> np.ndarray | None:
        """The refractive index on one side, if the parameters change it."""
        columns = slice(2 * side, 2 * side + 2)
        changes = self.arrays.changes.view(complex)[:, columns]
        if not changes.any():
            return None
        values = np.stack(np.broadcast_arrays(*parameters.values()), axis=-1)
        x = np.clip((values - self.box[0]) / np.where(self.box[1] > 0, self.box[1], np.inf), -1, 1)
        media = chebyshev_products(x.reshape(-1, len(parameters)), self.degrees) @ changes
        media += self.arrays.curves[0, 0].view(complex)[columns]
        if media.imag.any() or (media.real <= 0).any():
            raise InputError(f"at some of these parameters the {SIDES[side]} is not transparent; light the other side")
        return np.sqrt(media.real.prod(axis=1)).reshape(values.shape[:-1])

    @classmethod
    def of(cls, family: Family, region: Region) -> "Surroundings":
        """Over the frequencies and the parameters of a region."""
        setup, (low, high) = family.solver.setup, (region.low[0], region.high[0])
        tables = tables_of(setup.stack)

        def values(k0: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.column_stack([_around(setup, k0), *(table.at(k0) for table in tables)]).view(float)

        edges = np.concatenate([[low], np.unique([k0 for table in tables for k0 in kinks(table, low, high)]), [high]])
        box = np.array([region.centre[3:], region.half[3:]])
        return cls(region.angles_in, *_piecewise(values, edges), box, *_changes(family, region))


def _around(setup: Setup, k0: np.ndarray) -> np.ndarray:
    """(P, 6), complex: ε and μ of the cover and of the substrate, and then b1 and b2."""
    lattice = np.broadcast_to(setup.stack.lattice.reciprocal @ [1, 1j], (len(k0), 2))
    return np.column_stack([setup.claddings(k0).T.reshape(len(k0), 4), lattice])


def _piecewise(values: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges, and Chebyshev series between them, that give `values` to rounding. The given edges are among them."""
    x = chebyshev.chebpts1(_NODES)
    to_series = np.linalg.inv(chebyshev.chebvander(x, _NODES - 1))
    low, high, found, terms = edges[:-1], edges[1:], [], 1
    while len(low):
        centre, half = (low + high)[:, None] / 2, (high - low)[:, None] / 2
        sampled = np.nan_to_num(values((centre + half * x).ravel())).reshape(len(low), _NODES, -1)
        series = to_series @ (sampled - sampled[:, :1])
        series[:, 0] += sampled[:, 0]
        sizes = np.abs(series.view(complex))
        matter = (sizes > _ROUNDING * (sizes[:, 0] + sizes[:, 1] * centre / (half + 1e-300))[:, None]).any(axis=2)
        done = ~matter[:, -2:].any(axis=1) | (half < _NARROWEST * centre)[:, 0]
        terms = max(terms, np.flatnonzero(matter[done].any(axis=0)).max(initial=0) + 2 * matter[done, 1:].any())
        found.append((low[done], series[done]))
        low, high = np.r_[low[~done], centre[~done, 0]], np.r_[centre[~done, 0], high[~done]]
        if len(low) + sum(len(starts) for starts, _ in found) > _MOST_PIECES + len(edges):
            raise InputError("a material's function is too noisy for a model; smooth it, or give it as Material.table")
    starts, series = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    order = np.argsort(starts)
    return np.append(starts[order], edges[-1]), series[order, :terms]


def _changes(family: Family, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The series in the parameters by which the claddings and the lattice differ from those in the middle."""
    setup, k0, count = family.solver.setup, np.array(region.low[:1]), len(family.names)
    middle = _around(setup, k0)[0]

    def change(values: list[float]) -> np.ndarray:
        stack = family.stack_at(tuple(values))
        for medium, usual in zip(stack.port_media, setup.stack.port_media, strict=True):
            if medium != usual and (medium.is_dispersive or usual.is_dispersive):
                raise InputError(
                    f"stack({family.described(tuple(values))}) changes a dispersive cover or substrate, which a model "
                    "cannot follow; keep that material the same, or give it a constant permittivity"
                )
        return _around(replace(setup, stack=stack), k0)[0] - middle

    if not any(change(values).any() for values in region.random(np.random.default_rng(0), 2 * count)[:, 3:].tolist()):
        return np.zeros((0, count), dtype=np.int64), np.zeros((0, SURROUNDING))
    polynomial = Interpolant(Region((1.0, 0.0, 0.0, *region.low[3:]), (1.0, 0.0, 0.0, *region.high[3:])))
    steps, accuracy = np.eye(3 + count, dtype=int)[3:], _ROUNDING * np.abs(middle).max()
    polynomial.require((2 * steps[:, None] + steps).reshape(-1, 3 + count))
    while len(polynomial.proposed):
        if polynomial.count > _MOST_STRUCTURES or polynomial.proposed.max() == DEGREES - 1:
            raise InputError(
                "the lattice, the cover or the substrate is not smooth in the parameters; narrow their ranges"
            )
        sampled = np.array([change(values) for values in polynomial.points(polynomial.proposed)[:, 3:].tolist()])
        polynomial.extend(sampled[:, :-1], sampled[:, -1], False)
        polynomial.suggest((accuracy, 1.0))
    series = polynomial.series(negligible=accuracy)
    return series.degrees[:, 3:], series.coefficients.view(float)
