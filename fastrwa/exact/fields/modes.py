"""The field of a pole's mode: a null vector of the conditions on all interfaces together.

Nothing is taken from the ports, so a mode that is buried or bound is found as well as one that radiates.
"""

import reprlib
import warnings
from typing import Any

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.fields.interior import Interior, Patterns, Solution
from fastrwa.exact.fields.slabs import REFERENCE, Pair, Slab
from fastrwa.exact.fields.view import Fields, linear_algebra
from fastrwa.results.poles import Poles, Tracks
from fastrwa.results.setup import Setup
from fastrwa.structure.units import from_k0

# Groups of layers are written out until the system has this many entries, or this many slabs.
_MOST_ENTRIES, _MOST_SLABS = 3e7, 4096
# Poles this close, relatively, are one degenerate pole, and singular values this small are null.
_DEGENERATE = 1e-10
# More modes than a lattice's symmetry can make degenerate are sought, in case some poles were left out.
_SPARE_VECTORS = 12
# Interfaces that mismatch by more than this, relative to the field, are worth a warning.
_MOST_MISMATCH = 1e-5
# A pole's output vector that a mode reproduces to this is more than noise.
_SAME_OUTPUT = 1e-4


def _written_out(interior: Interior) -> list[Slab]:
    """Single layers, as far as memory allows: a group has a pole of its own where it buries a mode."""
    slabs = [interior.layers]
    most = min(_MOST_SLABS, _MOST_ENTRIES / (16 * len(interior.direction) ** (2 if interior.is_patterned else 1)))
    while True:
        parts = [
            part
            for slab in slabs
            for part in ((slab.upper, slab.lower) if isinstance(slab, Pair) and interior.is_group(slab) else (slab,))
        ]
        if len(parts) == len(slabs) or len(parts) > most:
            return slabs
        slabs = parts


def _conditions(interior: Interior, slabs: list[Slab]) -> Any:
    """The sparse matrix that gives each wave, less what the slab behind it sends out. Unknowns are (faces, 2, n)."""
    import scipy.sparse

    size, last = 2 * len(interior.direction), 2 * len(slabs)
    cover, substrate = interior.claddings
    entries = [(0, 1, cover.block.r_bottom), (last + 1, last, substrate.block.r_top)]
    for i, slab in enumerate(slabs):
        down, up, (r_top, t_down, r_bottom, t_up) = 2 * i, 2 * i + 3, slab.block
        entries += [(down + 1, down, r_top), (down + 1, up, t_up), (up - 1, down, t_down), (up - 1, up, r_bottom)]
    every = np.arange((last + 2) * size)
    rows, columns, values = [every], [every], [np.ones(len(every))]
    for row, column, matrix in entries:
        where = np.nonzero(matrix)
        rows.append(row * size + where[0])
        columns.append(column * size + where[-1])
        values.append(-matrix[where])
    return scipy.sparse.csc_matrix((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))


def _least_singular(matrix: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The smallest singular values, rising, and their right vectors as columns, by inverse iteration."""
    import scipy.sparse
    from scipy.sparse.linalg import splu

    size = matrix.shape[0]
    # The shift keeps the null vectors from drowning the others, and an exact pole from being refused.
    shifted = matrix + 1e-14j * scipy.sparse.identity(size, format="csc")
    factors = splu(shifted, permc_spec="NATURAL")
    vectors = np.random.default_rng(0).normal(size=(size, min(count, size))).astype(complex)
    for transpose in "HNHN":
        vectors = np.linalg.qr(factors.solve(vectors, transpose))[0]
    _, values, right = np.linalg.svd(matrix @ vectors, full_matrices=False)
    return values[::-1], vectors @ right[::-1].conj().T


def _outgoing(interior: Interior, faces: np.ndarray) -> np.ndarray:
    """(..., 2 sides, n) from the waves (..., faces, 2, n)."""
    cover, substrate = interior.claddings
    return np.stack([cover.block.t_up * faces[..., 0, 1, :], substrate.block.t_down * faces[..., -1, 0, :]], axis=-2)


def _combinations(interior: Interior, modes: np.ndarray, group: Poles) -> np.ndarray | None:
    """(poles, modes): the mixtures of degenerate modes that have the poles' output vectors, if the ports tell."""
    channels = group.channels
    waves = _outgoing(interior, modes).reshape(len(modes), 2, 2, -1)[:, :, ::-1].swapaxes(2, 3)
    seen = waves[:, channels._sides, channels._harmonics].reshape(len(modes), -1).T
    lengths = np.linalg.norm(group.output, axis=1)
    if not lengths.all() or np.linalg.svd(seen, compute_uv=False)[-1] < _DEGENERATE:
        return None
    wanted = group.output.T / lengths
    weights = np.linalg.lstsq(seen, wanted, rcond=None)[0]
    distinct = np.linalg.svd(weights / np.linalg.norm(weights, axis=0), compute_uv=False)[-1] > _SAME_OUTPUT
    return weights.T if distinct and np.abs(seen @ weights - wanted).max() < _SAME_OUTPUT else None


def _normalised(faces: np.ndarray) -> np.ndarray:
    """|E∥|² + |H∥|² averages 1 on the face where it is largest, and E's largest harmonic there is positive."""
    e, h = faces[:, 0] + faces[:, 1], REFERENCE * (faces[:, 0] - faces[:, 1])
    sizes = np.sqrt((np.abs(e) ** 2 + np.abs(h) ** 2).sum(axis=1))
    # Symmetry makes ties, and rounding must not decide them.
    face = int(np.argmax(sizes > (1 - 1e-6) * sizes.max()))
    largest = e[face, np.argmax(np.abs(e[face]) > (1 - 1e-6) * np.abs(e[face]).max())]
    return faces * np.exp(-1j * np.angle(largest)) / sizes.max()


def _place(poles: Any, index: Any) -> tuple[int, ...]:
    """The checked index of one pole, counted from the start."""
    if not isinstance(poles, Poles | Tracks):
        raise InputError(f"poles must come from find_poles or track_poles, not {reprlib.repr(poles)}")
    shape = poles.k0.shape
    place = (0,) if index is None and shape == (1,) else index if isinstance(index, tuple) else (index,)
    whole = all(isinstance(i, int | np.integer) and not isinstance(i, bool) for i in place)
    if not whole or len(place) != len(shape) or not all(-n <= i < n for i, n in zip(place, shape, strict=True)):
        wanted = f"that of one of the {shape[0]} poles" if len(shape) == 1 else f"(point, mode) within {shape}"
        raise InputError(f"index is {index!r}; give {wanted}")
    if np.isnan(poles.k0[place]):
        raise InputError(f"the tracks have no pole at index {index!r}; choose an entry that is not NaN")
    return tuple(int(i % n) for i, n in zip(place, shape, strict=True))


def _patterns_of(poles: Poles | Tracks, patterns: Patterns) -> Patterns:
    """Those of the stack that has these poles: the solver's, or the one with its tables fitted."""
    ours: Setup = patterns.setup
    theirs, varied = poles.setup, isinstance(poles, Tracks) and poles.parameter is not None
    if ours.stack.is_analytic:
        same = varied or ours.stack == theirs.stack
    else:
        same = not varied and (ours.stack.lattice, ours.stack.thickness) == (
            theirs.stack.lattice,
            theirs.stack.thickness,
        )
        same = same and theirs.stack.fit_error is not None
    if not same or not np.array_equal(ours.basis, theirs.basis) or ours.factorization != theirs.factorization:
        raise InputError(
            "these poles are of another stack, truncation or factorization; use the solver that found them"
        )
    return patterns if ours.stack.is_analytic else Patterns(theirs)


def mode_fields(patterns: Patterns, poles: Any, index: Any, threads: int | None) -> Fields:
    place = _place(poles, index)
    row, patterns = place[:-1], _patterns_of(poles, patterns)
    k0, kz = complex(poles.k0[place]), poles._kz[place]
    k = np.array([np.asarray(poles.kx)[row], np.asarray(poles.ky)[row]], dtype=float)
    same_sheet = ((poles._kz[row] * kz.conj()).real >= 0).all(axis=(1, 2))
    group = np.flatnonzero(same_sheet & (np.abs(poles.k0[row] - k0) <= _DEGENERATE * abs(k0)))
    rank = group.tolist().index(place[-1])
    with linear_algebra(len(patterns.setup.basis), threads):
        # The mean gives every member of a degenerate pole the same null space to choose from.
        interior = Interior(patterns, complex(poles.k0[row][group].mean()), k, kz=poles._kz[row][group].mean(axis=0))
        slabs = _written_out(interior)
        matrix = _conditions(interior, slabs)
        values, vectors = _least_singular(matrix, len(group) + _SPARE_VECTORS)
        count = max(len(group), int((values < _DEGENERATE).sum()))
        modes = vectors.T[:count].reshape(count, len(slabs) + 1, 2, -1)
    weights = _combinations(interior, modes, poles[group]) if count > 1 and isinstance(poles, Poles) else None
    faces = _normalised(modes[rank] if weights is None else np.tensordot(weights[rank], modes, 1))
    mismatch = np.abs(matrix @ faces.ravel()).max()
    if not mismatch <= _MOST_MISMATCH:
        warnings.warn(
            f"this mode's field jumps by {mismatch:.1g} at an interface, so the pole is not quite one of this solver; "
            "take it from find_poles",
            AccuracyWarning,
            stacklevel=3,
        )
    outgoing = _outgoing(interior, faces)
    axis = poles.window.axis if isinstance(poles, Poles) else "energy"
    return Fields(Solution(interior, slabs, faces, 0 * outgoing, outgoing), axis, from_k0(axis, k0), None, threads)
