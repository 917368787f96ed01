"""The modes of one layer, as if it had no end in z: the eigenvectors of its equation (10)."""

from typing import NamedTuple

import numpy as np

from fastrwa.fmm.crystal import downwardness
from fastrwa.fmm.equations import LayerEquations

# Effective indices this close, relative to the largest, are one degenerate index.
_DEGENERATE = 1e-11
# A squared index below this is on its cutoff, to rounding.
_CUTOFF = 1e-14
# A mode is resolved if the lower half of the harmonics holds this share of its |H|².
_RESOLVED = 0.9
# Indices this close in their squares are ordered by their polarization, so that rounding does not decide.
_DECIMALS = 8


class Eigenmodes(NamedTuple):
    effective_index: np.ndarray  # (n,): kz/k0
    harmonics: np.ndarray  # (6, N, n): Ex, Ey, Ez, Hx, Hy and Hz
    y_share: np.ndarray  # (n,): of |Ex|² + |Ey|² over the cell
    is_propagating: np.ndarray  # (n,)


def eigenmodes(equations: LayerEquations, largest_index: float) -> Eigenmodes:
    """Those that decay or carry power downward, at one real point: by falling Re index², then by rising decay.

    largest_index: the largest |√(εμ)| of the materials. The truncation gives a metal a few false modes beyond that.
    They are told from plasmons by a decay as large, or by lying in the highest harmonics, and do not propagate.
    The mean of |E|² over the cell is 1, and the largest harmonic of E is positive.
    """
    basis, size = equations.basis, equations.basis.size
    index, e, h = _downward(equations)
    fields = basis.cartesian(equations.with_normal(e, h))[:, 0]
    fields /= np.linalg.norm(fields[:3], axis=(0, 1))
    is_same = np.abs(index[:, None] - index) < _DEGENERATE * np.abs(index).max()
    for group in {tuple(np.flatnonzero(row)) for row in is_same if row.sum() > 1}:
        fields[..., group] = _along_axes(fields[..., group])
    electric = fields[:3].reshape(-1, size)
    largest = electric[np.argmax(np.abs(electric) > (1 - 1e-6) * np.abs(electric).max(axis=0), axis=0), range(size)]
    fields *= np.exp(-1j * np.angle(largest)) / np.linalg.norm(electric, axis=0)
    x, y = (np.abs(fields[:2]) ** 2).sum(axis=1)
    share = y / np.maximum(x + y, np.finfo(float).tiny)
    lengths, weights = np.hypot(*basis.vectors.T), (np.abs(fields[3:]) ** 2).sum(axis=0)
    is_resolved = weights[lengths <= np.median(lengths)].sum(axis=0) > _RESOLVED * weights.sum(axis=0)
    is_true = (np.abs(index) <= largest_index * (1 + _DEGENERATE)) | (
        is_resolved & (np.abs(index.imag) < largest_index)
    )
    propagates = ((index**2).real > 0) & is_true
    rank = np.where(propagates, -(index**2).real, np.where(is_true, index.imag, np.abs(index)) ** 2).round(_DECIMALS)
    order = np.lexsort([-share, rank, ~propagates])
    return Eigenmodes(index[order], fields[..., order], share[order], propagates[order])


def _downward(equations: LayerEquations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Half of the eigenvalues of M, and e and h (1, n, n) of their eigenvectors."""
    basis = equations.basis
    if equations.a is not None:
        index, vectors = np.linalg.eig(equations.generator)
        e, h = np.split(vectors, 2, axis=1)
        down = np.argsort(-downwardness(basis.k0, index, np.hstack(basis.to_waves(e, h)))[0])[: basis.size]
        return index[0, down], e[..., down], h[..., down]
    squares, e = np.linalg.eig(equations.p @ equations.q)
    index, h = np.sqrt(squares), equations.q @ e
    # h is Q·e/index. At a cutoff one of e and h vanishes.
    e = np.where(np.abs(squares) + np.abs(h).max(axis=1) < _CUTOFF, e, index * e)
    sign = np.where(downwardness(basis.k0, index, np.hstack(basis.to_waves(e, h)))[0] < 0, -1, 1)
    return sign * index[0], e, sign * h


def _along_axes(fields: np.ndarray) -> np.ndarray:
    """The mixtures of degenerate modes (6, N, modes) that have the most and the least of Ey."""
    _, sizes, right = np.linalg.svd(fields[:3].reshape(-1, fields.shape[2]), full_matrices=False)
    if sizes[-1] < np.sqrt(_DEGENERATE):  # an exceptional point, at which the modes themselves coincide
        return fields
    fields = fields @ (right.conj().T / sizes)
    return fields @ np.linalg.eigh(fields[1].conj().T @ fields[1])[1]
