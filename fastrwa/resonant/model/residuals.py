"""Tables of materials in a model: a smooth function, plus a small residual that is one more coordinate.

The matrix is analytic in ε, so it is a polynomial of low degree in the residual. Evaluated at the table's own residual,
the model answers for the table, kinks included.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.kernels.surrogate import surroundings as kernels
from fastrwa.kernels.surrogate.surroundings import SMOOTH_TERMS, SURROUNDING
from fastrwa.resonant.model.family import tables_of
from fastrwa.structure import Stack
from fastrwa.structure.dispersion import Dispersion, Range, Samples, Table
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.series import Series

_EVEN_SAMPLES = 257
# A further term of the smooth function raises the degree of the matrix, so it must shrink the residual by this factor.
_WORTH_A_TERM = 1.6
# 1/k0², 1/k0 and 1: with these the function holds any constant, and Drude's law.
_FEWEST_TERMS = 3
# The residual may exceed that at the samples by this factor.
_BETWEEN_SAMPLES = 1.05
# A residual below this share of |ε| is rounding.
_ROUNDING = 1e-13
# The smooth function is used up to this share of k0 beyond its patch, for the rounding of the patch's ends.
_BEYOND = 1e-9


def kinks(table: Dispersion, low: float, high: float) -> np.ndarray:
    """The k0 of a table's rows between two others. A function shows none, though it may have some."""
    parts = [part for part in (table.n, table.k) if isinstance(part, Samples)] if isinstance(table, Table) else []
    k0 = 2 * np.pi / np.concatenate([[np.inf], *(part.wavelength for part in parts)])
    return np.unique(k0[(low < k0) & (k0 < high)])


@dataclass(frozen=True, eq=False)
class _Smooth(Dispersion):
    """Within a patch, a Chebyshev series in k0 over (k0/centre)², plus an offset. Outside it, the table itself."""

    table: Dispersion
    centre: float
    half: float
    coefficients: np.ndarray = field(repr=False)
    offset: complex = 0.0

    def at(self, k0: np.ndarray) -> np.ndarray:
        inside = np.abs(k0 - self.centre) <= self.half + _BEYOND * self.centre
        values = chebyshev.chebval((k0 - self.centre) / self.half, self.coefficients) * (self.centre / k0) ** 2
        return values + self.offset if inside.all() else np.where(inside, values + self.offset, self.table.at(k0))

    @property
    def limits(self) -> Range | None:
        return self.table.limits

    @property
    def is_analytic(self) -> bool:
        return False


class _Residual(NamedTuple):
    """table - smooth = scale·(u + i·height·v), with u and v from -1 to 1."""

    column: int  # of the table in the model's curves
    smooth: _Smooth
    scale: complex
    height: float


def _residual(table: Dispersion, column: int, region: Region) -> _Residual | None:
    """None if the table is smooth over the region as it is."""
    centre, half = float(region.centre[0]), float(region.half[0])
    rows = kinks(table, region.low[0], region.high[0])
    if not half or (isinstance(table, Table) and not len(rows)):
        return None
    k0 = np.union1d(np.linspace(region.low[0], region.high[0], _EVEN_SAMPLES), np.r_[rows, (rows[1:] + rows[:-1]) / 2])
    values = np.asarray(table.at(k0), dtype=complex)
    basis = chebyshev.chebvander((k0 - centre) / half, SMOOTH_TERMS - 1) * (centre / k0[:, None]) ** 2
    weights, fits = np.sqrt(np.gradient(k0))[:, None], []
    for terms in range(_FEWEST_TERMS, SMOOTH_TERMS + 1):
        parts = np.linalg.lstsq(basis[:, :terms] * weights, np.c_[values.real, values.imag] * weights, rcond=None)[0]
        coefficients = np.pad(parts @ [1, 1j], (0, SMOOTH_TERMS - terms))
        fits.append((np.abs(values - basis @ coefficients).max() * _WORTH_A_TERM**terms, coefficients))
    coefficients = min(fits, key=lambda fit: fit[0])[1]
    rest, noise = values - basis @ coefficients, _ROUNDING * np.abs(values).max()
    if np.abs(rest).max() <= noise:
        return None
    # Along the residual's longest direction. A lossless table stays real.
    direction = np.sqrt((rest * rest).sum() + 1e-300) if values.imag.any() else 1.0
    rest /= direction / abs(direction)
    long, short = (_BETWEEN_SAMPLES * np.abs(part).max() for part in (rest.real, rest.imag))
    scale = complex(long * direction / abs(direction))
    return _Residual(column, _Smooth(table, centre, half, coefficients), scale, short / long * (short > noise))


class Residuals:
    """Those of a stack's tables over one region. The fit samples each along u, and a model has v as well."""

    def __init__(self, stack: Stack, region: Region) -> None:
        found = (_residual(table, SURROUNDING + 2 * i, region) for i, table in enumerate(tables_of(stack)))
        self._stack, self._residuals = stack, [residual for residual in found if residual is not None]
        self._known: dict[tuple[int, float], _Smooth] = {}

    def __len__(self) -> int:
        return len(self._residuals)

    def sampled_region(self, region: Region) -> Region:
        return replace(region, low=region.low + (-1.0,) * len(self), high=region.high + (1.0,) * len(self))

    def dispersions(self, coordinates: np.ndarray) -> dict[Dispersion, Dispersion]:
        """What replaces each table at these values of u. Equal values give the same objects."""
        others: dict[Dispersion, Dispersion] = {}
        for i, ((_, smooth, scale, _), u) in enumerate(zip(self._residuals, coordinates.tolist(), strict=True)):
            others[smooth.table] = self._known.setdefault((i, u), replace(smooth, offset=scale * u))
        return others

    def sampled_coordinates(self, coordinates: np.ndarray) -> np.ndarray:
        """A model's coordinates (P, n), with u + i·height·v in place of each u and v."""
        heights = np.array([residual.height for residual in self._residuals])
        if not (count := np.count_nonzero(heights)):
            return coordinates
        sampled = coordinates[:, :-count].astype(complex)
        sampled[:, sampled.shape[1] - len(self) + np.flatnonzero(heights)] += (
            1j * heights[heights > 0] * coordinates[:, -count:]
        )
        return sampled

    def rows(self) -> np.ndarray:
        """As `Scene.residuals`: every u, and then every v that has a height."""
        parts = [(residual, 1 + 0j) for residual in self._residuals]
        parts += [(residual, 1j * residual.height) for residual in self._residuals if residual.height]
        rows = np.zeros((len(parts), kernels.RESIDUAL))
        for row, ((column, smooth, scale, _), part) in zip(rows, parts, strict=True):
            over = 1 / (scale * part)
            row[kernels.COLUMN], row[kernels.WEIGHTS : kernels.SLOPES] = column, (over.real, -over.imag)
            moved = [self._claddings({smooth.table: replace(smooth, offset=x)}, smooth.centre) for x in (0.0, 1.0)]
            row[kernels.SLOPES : kernels.SMOOTH] = (scale * part * (moved[1] - moved[0])).view(float)
            row[kernels.SMOOTH :] = (smooth.coefficients * over).real
        return rows

    def _claddings(self, others: dict[Dispersion, Dispersion], k0: float) -> np.ndarray:
        media = [medium.replacing(others) for medium in self._stack.port_media]
        return np.array([value for medium in media for value in (medium.eps_at(k0), medium.mu_at(k0))], dtype=complex)

    def continued(self, series: Series, negligible: float) -> Series:
        """A series in each u, at u + i·height·v: one in real coordinates, with the v last."""
        first = series.degrees.shape[1] - len(self)
        for d, residual in enumerate(self._residuals, first):
            if residual.height:
                series = _continued(series, d, residual.height).shortened(negligible)
        return series


def _continued(series: Series, dimension: int, height: float) -> Series:
    along, degrees, rows, weights = series.degrees[:, dimension], [], [], []
    x = chebyshev.chebpts1(along.max() + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(x, along.max()))
    values = chebyshev.chebvander(x[:, None] + 1j * height * x, along.max())
    change = np.einsum("ja,kb,abn->njk", to_series, to_series, values)
    for n, j, k in itertools.product(range(along.max() + 1), repeat=3):
        if j + k <= n and (n - j - k) % 2 == 0:
            own = np.flatnonzero(along == n)
            degrees.append(np.c_[series.degrees[own], np.full(len(own), k)])
            degrees[-1][:, dimension] = j
            rows.append(own)
            weights.append(np.full(len(own), change[n, j, k]))
    return Series.of(np.concatenate(degrees), series.coefficients, np.concatenate(rows), np.concatenate(weights))
