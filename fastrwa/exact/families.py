"""Many stacks that differ only in their layers' sizes and materials, solved as the points of one call.

For a small stack, most of the time of a first point goes into Python. A family spends that once.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from fastrwa.exact.engine import Engine, Scattering
from fastrwa.exact.media import ANY_K0, FramedPattern, LayoutMedia, are_real, joined, layer_bounds, uniform_table
from fastrwa.exact.sectors import Sector
from fastrwa.exact.symmetry import Frame, Symmetry
from fastrwa.fmm.fourier.families import PatternFamily, family_of
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.solver.stack import Media
from fastrwa.structure.palette import palette_of

# Symmetries are sought in mixtures of so many members. One member's asymmetry shows there that many times smaller.
_MIXED = 16


def _mixtures(tensors: np.ndarray) -> np.ndarray:
    """Generic sums of tensors (members, 5, N, N), each at its own scale, that have only the symmetries of all."""
    count, size = len(tensors), tensors.shape[2]
    mixtures = np.empty((-(-count // _MIXED), 5, size, size), dtype=tensors.dtype)
    for part in (slice(0, 4), slice(4, 5)):
        weights = np.sqrt(_MIXED + np.arange(count) % _MIXED) / np.abs(tensors[:, part, size // 2]).max(axis=(1, 2))
        rows = tensors[:, part].view(float).reshape(count, -1)
        for mixture, first in zip(mixtures, range(0, count, _MIXED), strict=True):
            mixture[part].view(float).reshape(-1)[:] = weights[first : first + _MIXED] @ rows[first : first + _MIXED]
    return mixtures


def family_key(engine: object) -> Hashable | None:
    """What engines must share to be solved together. None for one that must be solved alone."""
    if type(engine) is not Engine:
        return None
    patterns, stack = tuple(map(family_of, engine.media.patterns)), engine.setup.stack
    if None in patterns:
        return None
    return (
        engine.harmonics,
        stack.cover,
        stack.substrate,
        engine.layout.outline,
        tuple(engine.media.pattern_of),
        patterns,
    )


class _FamilyMedia:
    """It answers as `LayoutMedia` does, for all members at the points k0. A variant is a frequency of a member."""

    dispersive_patterns = 0  # their matrices are all made at once

    def __init__(self, members: Sequence[Engine], patterns: Sequence[PatternFamily], k0: np.ndarray) -> None:
        media: list[LayoutMedia] = [member.media for member in members]
        self._palette = palette_of([material for each in {one.palette for one in media} for material in each.materials])
        distinct, frequency = ANY_K0, np.zeros(len(k0), dtype=np.int64)
        if self._palette.is_dispersive:
            distinct, frequency = np.unique(k0, return_inverse=True)
        count, first, self._k0 = len(members), members[0], np.unique(k0)
        self._variant = np.add.outer(np.arange(count), count * frequency).ravel()
        uniform = {each: uniform_table(each.listed, distinct) for each in {one.uniform for one in media}}
        self._uniform = (
            np.array([uniform[each.uniform] for each in media]).swapaxes(0, 1).reshape(count * len(distinct), -1, 2)
        )
        self._tensors: list[np.ndarray] = []
        self._bounds, rows = [], []
        for i, family in enumerate(patterns):
            own = [each.patterns[i] for each in media]
            at = distinct if any(pattern.is_dispersive for pattern in own) else ANY_K0
            bounds = {palette: layer_bounds(palette, distinct) for palette in {each.palette for each in own}}
            rows.append(sum(map(len, self._tensors)) + np.arange(len(self._uniform)) % (count * len(at)))
            self._tensors.append(
                np.concatenate([family.eps(each) for each in at]) if len(at) > 1 else family.eps(at[0])
            )
            self._bounds.append(np.array([bounds[pattern.palette] for pattern in own] * len(at)))
        self._rows = np.empty((len(self._uniform), len(media[0].pattern_of)), dtype=np.int64)
        for layer, i in enumerate(media[0].pattern_of):
            self._rows[:, layer] = rows[i]
        self._vectors = first.harmonics.vectors
        with np.errstate(all="ignore"):  # a member on a pole of its material hides every symmetry
            mixtures = [_mixtures(each) for each in self._tensors]
        self._symmetry = Symmetry(mixtures, first.layout.shifts, first.setup.stack.lattice, first.harmonics, [])

    def symmetry(self, k0: np.ndarray) -> Symmetry:
        return self._symmetry

    def are_real(self, k0: np.ndarray) -> bool:
        return are_real(self._palette, self._k0)

    def tables(
        self, k0: np.ndarray, frame: Frame, sector: Sector, real: bool, shared: dict
    ) -> tuple[Media, np.ndarray]:
        if not shared:
            pairs = zip(self._tensors, self._bounds, strict=True)
            shared.update(
                enumerate(FramedPattern([each], bounds, self._vectors, frame, real) for each, bounds in pairs)
            )
        operators, bounds, symmetric = joined([pattern.operators(sector) for pattern in shared.values()])
        return Media(operators, self._rows, bounds, self._uniform, symmetric), self._variant


class FamilyEngine(Engine):
    """members: engines with one `family_key`. `scatter` gives the points of one member after those of another."""

    def __init__(self, members: Sequence[Engine]) -> None:
        vars(self).update(vars(members[0]))
        self._members, self._disabled = members, self._disabled | {"mode_following"}
        self._patterns = [PatternFamily(each) for each in zip(*(one.media.patterns for one in members), strict=True)]
        layouts = (member.layout for member in members)
        self._table = np.array([[layer.thickness for layer in each.patterned + each.uniform] for each in layouts])

    def scatter(
        self, k0: np.ndarray, k: np.ndarray, ports: Ports, *, azimuth: Any = None, **options: Any
    ) -> Scattering:  # type: ignore[override]
        count = len(self._members)
        self.media = _FamilyMedia(self._members, self._patterns, k0)  # type: ignore[assignment]
        self._rows = self._table.repeat(len(k0), axis=0)
        azimuth = None if azimuth is None else np.tile(azimuth, count)
        return super().scatter(np.tile(k0, count), np.tile(k, (count, 1)), ports, azimuth=azimuth, **options)

    def _thicknesses(self, swept: np.ndarray | None) -> np.ndarray:
        return self._rows
