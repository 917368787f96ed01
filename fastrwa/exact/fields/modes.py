"""The field of a pole's mode: a null vector of the conditions on all interfaces together.

Nothing is taken from the ports, so a mode that is buried or bound is found as well as one that radiates.
"""

import reprlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.fields.interior import Interior
from fastrwa.exact.fields.view import Fields, linear_algebra
from fastrwa.exact.routes import discretization_for
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.cladding import Cladding, Ending
from fastrwa.fmm.matrices import product
from fastrwa.fmm.scattering import Waves
from fastrwa.fmm.slabs import Pair, Slab
from fastrwa.fmm.stack import Discretization, StackAtPoints
from fastrwa.results.bands import Bands
from fastrwa.results.k_poles import KPoles
from fastrwa.results.poles import Poles, Tracks
from fastrwa.structure.continued import with_tables
from fastrwa.structure.stack import flatten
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


def _written_out(at: StackAtPoints) -> list[Slab]:
    """Single layers, as far as memory allows: a group has a pole of its own where it buries a mode."""
    slabs = [at.section(at.stack.layers)]
    layers = {at.slab(item) for item in flatten(at.stack.layers, repeated=False) if item.thickness}
    entries = 8 * at.basis.size if slabs[0].matrix.is_diagonal else 4 * at.basis.size**2
    while True:
        groups = [isinstance(slab, Pair) and slab not in layers for slab in slabs]
        if not any(groups) or len(slabs) + sum(groups) > min(_MOST_SLABS, _MOST_ENTRIES / entries):
            return slabs
        slabs = [
            part
            for slab, is_group in zip(slabs, groups, strict=True)
            for part in ((slab.upper, slab.lower) if is_group and isinstance(slab, Pair) else (slab,))
        ]


def _conditions(claddings: list[Cladding], slabs: list[Slab]) -> Any:
    """The sparse matrix that gives each wave, less what the slab behind it sends out. Unknowns are (planes, 2, n)."""
    import scipy.sparse

    size, last = claddings[0].basis.size, 2 * len(slabs)
    entries = [(0, 1, claddings[0].matrix.r_bottom), (last + 1, last, claddings[1].matrix.r_top)]
    for i, slab in enumerate(slabs):
        down, up, (r_top, t_down, t_up, r_bottom, _) = 2 * i, 2 * i + 3, slab.matrix
        entries += [(down + 1, down, r_top), (down + 1, up, t_up), (up - 1, down, t_down), (up - 1, up, r_bottom)]
    every = np.arange((last + 2) * size)
    rows, columns, values = [every], [every], [np.ones(len(every))]
    for row, column, batch in entries:
        matrix = batch[0] * np.ones(size)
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


def _outgoing(claddings: list[Cladding], modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(modes, n, 1) twice: the amplitudes in the cover and in the substrate, from the waves (modes, planes, 2, n)."""
    cover, substrate = (cladding.matrix for cladding in claddings)
    return product(cover.t_up, modes[:, 0, 1, :, None]), product(substrate.t_down, modes[:, -1, 0, :, None])


def _combinations(claddings: list[Cladding], modes: np.ndarray, group: Poles) -> np.ndarray | None:
    """(poles, modes): the mixtures of degenerate modes that have the poles' output vectors, if the ports tell."""
    channels = group.channels
    waves = np.stack(_outgoing(claddings, modes), axis=1).reshape(len(modes), 2, 2, -1)[:, :, ::-1].swapaxes(2, 3)
    seen = waves[:, channels.sides, channels.harmonics].reshape(len(modes), -1).T
    lengths = np.linalg.norm(group.output, axis=1)
    if not lengths.all() or np.linalg.svd(seen, compute_uv=False)[-1] < _DEGENERATE:
        return None
    wanted = group.output.T / lengths
    weights = np.linalg.lstsq(seen, wanted, rcond=None)[0]
    distinct = np.linalg.svd(weights / np.linalg.norm(weights, axis=0), compute_uv=False)[-1] > _SAME_OUTPUT
    return weights.T if distinct and np.abs(seen @ weights - wanted).max() < _SAME_OUTPUT else None


def _normalised(basis: PlaneWaves, faces: np.ndarray) -> np.ndarray:
    """|E∥|² + |H∥|² averages 1 on the face where it is largest, and E's largest harmonic there is positive."""
    e, h = (field[..., 0] for field in basis.to_fields(Waves(faces[:, 0, :, None], faces[:, 1, :, None])))
    sizes = np.sqrt((np.abs(e) ** 2 + np.abs(h) ** 2).sum(axis=1))
    # Symmetry makes ties, and rounding must not decide them.
    face = int(np.argmax(sizes > (1 - 1e-6) * sizes.max()))
    largest = e[face, np.argmax(np.abs(e[face]) > (1 - 1e-6) * np.abs(e[face]).max())]
    return faces * np.exp(-1j * np.angle(largest)) / sizes.max()


def _place(poles: Any, index: Any) -> tuple[int, ...]:
    """The checked index of one pole, counted from the start."""
    if not isinstance(poles, Poles | Tracks | Bands | KPoles):
        raise InputError(
            "poles must come from find_poles, track_poles or band_structure, or from find_k_poles or layer_modes, "
            f"not {reprlib.repr(poles)}"
        )
    values = poles.k if isinstance(poles, KPoles) else poles.k0
    shape = values.shape
    place = (0,) if index is None and shape == (1,) else index if isinstance(index, tuple) else (index,)
    whole = all(isinstance(i, int | np.integer) and not isinstance(i, bool) for i in place)
    if not whole or len(place) != len(shape) or not all(-n <= i < n for i, n in zip(place, shape, strict=True)):
        wanted = f"that of one of the {shape[0]} poles" if len(shape) == 1 else f"(*point, mode) within {shape}"
        raise InputError(f"index is {index!r}; give {wanted}")
    if np.isnan(values[place]):
        raise InputError(f"there is no pole at index {index!r}; choose an entry that is not NaN")
    return tuple(int(i % n) for i, n in zip(place, shape, strict=True))


def _discretization_of(poles: Poles | Tracks | Bands | KPoles, discretization: Discretization) -> Discretization:
    """That of the stack that has these poles: the solver's, or the one with its tables continued."""
    ours = discretization.setup
    theirs, varied = poles.setup, isinstance(poles, Tracks) and poles.parameter is not None
    if ours.stack.is_analytic or isinstance(poles, KPoles):
        same = varied or ours.stack == theirs.stack
    else:
        # Poles of format 1 report a smooth fit, over a range that tracks do not record.
        is_fitted = theirs.stack.is_analytic and theirs.stack.fit_error is not None
        is_alike = (ours.stack.lattice, ours.stack.thickness) == (theirs.stack.lattice, theirs.stack.thickness)
        same = not varied and (is_alike if is_fitted else with_tables(ours.stack) == with_tables(theirs.stack))
    if not same or not np.array_equal(ours.basis, theirs.basis) or ours.factorization != theirs.factorization:
        raise InputError(
            "these poles are of another stack, truncation or factorization; use the solver that found them"
        )
    is_same = ours.stack.is_analytic and (ours.auto_version, ours.matched) == (theirs.auto_version, theirs.matched)
    return discretization if is_same else discretization_for(replace(theirs, stack=ours.stack) if varied else theirs)


def mode_fields(discretization: Discretization, poles: Any, index: Any, threads: int | None) -> Fields:
    place = _place(poles, index)
    row, discretization, kz = place[:-1], _discretization_of(poles, discretization), poles.all_kz[place]
    # (poles at this point, 3): k0, kx and ky, of which either the first or the others are complex.
    points = np.column_stack(np.broadcast_arrays(*(np.asarray(v)[row] for v in (poles.k0, poles.kx, poles.ky))))
    own, same_sheet = points[place[-1]], ((poles.all_kz[row] * kz.conj()).real >= 0).all(axis=(1, 2))
    group = np.flatnonzero(same_sheet & (np.abs(points - own).max(axis=1) <= _DEGENERATE * np.abs(own).max()))
    rank, k0 = group.tolist().index(place[-1]), own[0].real if isinstance(poles, KPoles) else own[0]
    with linear_algebra(len(discretization.harmonics), threads):
        # The mean gives every member of a degenerate pole the same null space to choose from.
        mean = points[group].mean(axis=0, keepdims=True)
        k = mean[:, 1:] if mean[:, 1:].imag.any() else own[None, 1:].real
        at = discretization.at(mean[:, 0], k, method="series")
        claddings = [at.cladding(side, Ending(near=near)) for side, near in enumerate(poles.all_kz[row][group].mean(0))]
        slabs = _written_out(at)
        matrix = _conditions(claddings, slabs)
        values, vectors = _least_singular(matrix, len(group) + _SPARE_VECTORS)
        count = max(len(group), int((values < _DEGENERATE).sum()))
        modes = vectors.T[:count].reshape(count, len(slabs) + 1, 2, -1)
    weights = _combinations(claddings, modes, poles[group]) if count > 1 and isinstance(poles, Poles) else None
    faces = _normalised(at.basis, modes[rank] if weights is None else np.tensordot(weights[rank], modes, 1))
    mismatch = np.abs(matrix @ faces.ravel()).max()
    if not mismatch <= _MOST_MISMATCH:
        warnings.warn(
            f"this mode's field jumps by {mismatch:.1g} at an interface, so the pole is not quite one of this solver; "
            "take it from find_poles",
            AccuracyWarning,
            stacklevel=3,
        )
    outgoing = _outgoing(claddings, faces[None])
    waves = Solution([Waves(*face[:, None, :, None]) for face in faces], (0 * outgoing[0], 0 * outgoing[1]), outgoing)
    axis = poles.window.axis if isinstance(poles, Poles) else poles.axis
    return Fields(Interior(at, claddings, slabs, waves), axis, from_k0(axis, k0), None, threads)
