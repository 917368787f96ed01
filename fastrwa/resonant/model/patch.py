"""One piece of a resonant model, and the plain arrays that its kernel reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fastrwa.kernels.surrogate import model as kernels
from fastrwa.kernels.surrogate.series import DEGREES
from fastrwa.results.setup import Setup, stored
from fastrwa.surrogate.region import Region

# A point this far outside a region, relative to k0, is inside but for rounding.
_SLACK = 1e-12
S_AND_P = np.eye(2, dtype=complex)


@stored
@dataclass(frozen=True, eq=False)
class Patch:
    """A Chebyshev series for the matrix between reference ports, in Cartesian frames, over a region.

    The first `kept` ports are ended in the claddings at evaluation, which brings in the thresholds and the
    lines. The others were ended before the fit; the incident ones among them come next, and have columns.
    """

    region: Region
    side: np.ndarray = field(repr=False)  # (ports,)
    harmonic: np.ndarray = field(repr=False)
    kept: int
    reference: float
    degrees: np.ndarray = field(repr=False)  # (terms, 3)
    coefficients: np.ndarray = field(repr=False)  # (terms, 2·ports, columns)
    media: np.ndarray = field(repr=False)  # (terms, 4): series in k0 of ε and μ, cover then substrate
    denominator: np.ndarray | None = field(default=None, repr=False)  # (terms,)
    verified: bool = False
    negligible: float = 0.0  # an error of the matrix that is small beside the one it has

    def __post_init__(self) -> None:
        terms, rows, columns = self.coefficients.shape
        if not (
            self.degrees.shape == (terms, 3)
            and terms > 0
            and 0 <= self.degrees.min() <= self.degrees.max() < DEGREES
            and 0 <= 2 * self.kept <= columns <= rows == 2 * len(self.side) == 2 * len(self.harmonic)
            and set(self.side.tolist()) <= {0, 1}
            and self.harmonic.min() >= 0
            and self.media.shape[1:] == (4,)
            and self.region.angles_in in (-1, 0, 1)
            and (self.denominator is None or self.denominator.shape == (terms,))
        ):
            raise ValueError("the arrays of a patch do not fit each other")

    def matrices(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrices at coordinates (P, 3), and their denominators."""
        x = (coordinates - self.region.centre) * _scales(self.region)
        tables = np.polynomial.chebyshev.chebvander(x, self.degrees.max())
        basis = tables[:, np.arange(3), self.degrees].prod(axis=2)
        below = np.ones(len(x)) if self.denominator is None else basis @ self.denominator
        return np.tensordot(basis / below[:, None], self.coefficients, 1), below


def needed_terms(coefficients: np.ndarray, denominator: np.ndarray | None, error: float) -> np.ndarray:
    """The terms of a series that are left when the smallest are dropped, up to this total."""
    sizes = np.maximum(np.abs(coefficients).max(axis=(1, 2)), 0 if denominator is None else np.abs(denominator))
    rising = np.argsort(sizes)
    return np.sort(rising[min(np.searchsorted(np.cumsum(sizes[rising]), error), len(sizes) - 1) :])


def _scales(region: Region) -> np.ndarray:
    return np.divide(1, region.half, out=np.zeros(3), where=region.half > 0)


def _blocks(patch: Patch, incident: int) -> np.ndarray:
    """(blocks, terms, 4)."""
    terms, rows = len(patch.degrees), len(patch.side)
    by_port = patch.coefficients.reshape(terms, rows, 2, -1, 2)[:, :, :, [*range(patch.kept), incident]]
    blocks = by_port.transpose(1, 3, 0, 2, 4).reshape(-1, terms, 4)
    return (
        blocks if patch.denominator is None else np.concatenate([blocks, [np.outer(patch.denominator, [1, 0, 0, 0])]])
    )


def tables_of(setup: Setup, patches: Sequence[Patch], side: int) -> kernels.Tables:
    """The patches that light from `side` can reach."""
    count, offsets = len(setup.basis), np.zeros(4, dtype=np.int64)
    empty = [
        np.empty(shape, kind)
        for shape, kind in zip([(0, 12), (0, 11), (0, 3), (0, 2), (0, 3), 0, (0, 8)], "dlldldd", strict=True)
    ]
    parts: list[Sequence[np.ndarray]] = [empty]
    for patch in patches:
        region, inputs = patch.region, patch.coefficients.shape[2] // 2
        incident = np.flatnonzero(((patch.side == side) & (patch.harmonic == count // 2))[:inputs])
        if not incident.size:
            continue
        blocks = _blocks(patch, incident[0])
        box = [*region.centre, *(region.half + _SLACK * region.units), *_scales(region), *region.axis, patch.reference]
        size = [
            patch.kept,
            len(patch.side),
            incident[0],
            *blocks.shape[:2],
            len(patch.media),
            region.angles_in,
            *offsets,
        ]
        lossy = np.abs(patch.media.imag).reshape(-1, 2, 2).max(axis=(0, 2)) > 0
        orders = np.stack([patch.side, patch.side * count + patch.harmonic, lossy[patch.side]], axis=1)
        flat, media = (np.ascontiguousarray(a, dtype=complex).view(float) for a in (blocks.ravel(), patch.media))
        parts.append(
            [np.array([box]), np.array([size]), orders, setup.vectors[patch.harmonic], patch.degrees, flat, media]
        )
        offsets += [len(orders), len(patch.degrees), flat.size, len(media)]
    joined = (np.concatenate(arrays).astype(arrays[0].dtype, order="C") for arrays in zip(*parts, strict=True))
    return kernels.Tables(side, *joined)


def new_outputs(
    setup: Setup,
    points: int,
    *,
    totals: bool = False,
    orders: Sequence[int] | np.ndarray = (),
    determinant: bool = False,
) -> kernels.Outputs:
    """orders: those whose amplitudes are wanted, each as side·N + harmonic."""
    place = np.full(2 * len(setup.basis), -1)
    place[list(orders)] = np.arange(len(orders))
    return kernels.Outputs(
        np.empty((2, 2, points * totals)),
        np.zeros((2, len(orders), 2, points), dtype=complex),
        np.empty(points * determinant, dtype=complex),
        place,
        np.zeros(len(place)),
    )


def evaluate_at(tables: kernels.Tables, k0: np.ndarray, k: np.ndarray, outputs: kernels.Outputs) -> kernels.Outputs:
    """A few points (P,) and (P, 2), all inside."""
    kx, ky = k.T.copy()
    outside = kernels.evaluate(tables, k0.copy(), kx, ky, np.ones(len(k0), dtype=complex), S_AND_P, outputs, 0)
    assert outside < 0
    return outputs


def is_lit(setup: Setup, k0: np.ndarray, k: np.ndarray) -> np.ndarray:
    """(2, P): whether a plane wave can come from each side."""
    squares = setup.cladding_squares(k0)
    return (squares.imag == 0) & (squares.real > (k * k).sum(axis=1))


def amplitudes_at(setup: Setup, patch: Patch, coordinates: np.ndarray) -> np.ndarray:
    """(2 sides, 2 incident, ports, 2 outgoing, P); zero where no wave comes from that side."""
    k0, k = patch.region.place(setup, coordinates)
    orders, sides = patch.side * len(setup.basis) + patch.harmonic, []
    for side, lit in enumerate(is_lit(setup, k0, k)):
        tables, outputs = tables_of(setup, [patch], side), new_outputs(setup, len(k0), orders=orders)
        if len(tables.boxes):
            evaluate_at(tables, k0, k, outputs)
        sides.append(np.where(lit, outputs.amplitudes, 0))
    return np.array(sides)
