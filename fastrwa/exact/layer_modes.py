"""The modes of one layer at any points, and the field of one of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.batches import LARGE, flat_points
from fastrwa.exact.fields.interior import Interior
from fastrwa.exact.fields.view import Fields, linear_algebra
from fastrwa.fmm.modes import Eigenmodes, eigenmodes
from fastrwa.fmm.stack import Discretization, StackAtPoints
from fastrwa.kernels.backend.threads import run_tasks
from fastrwa.results.layer_modes import LayerModes
from fastrwa.results.points import Points
from fastrwa.structure import Layer, Stack

# An effective index whose real or imaginary part is below this share of the largest index has none.
_ROUNDING = 1e-13


def layer_modes(discretization: Discretization, position: int, points: Points, threads: int | None) -> LayerModes:
    """They are NaN at a point where the layer's equation is not finite."""
    size, layer = 2 * len(discretization.harmonics), discretization.setup.stack.layers[position]
    index, share, propagates = (np.full((*points.shape, size), np.nan, dtype=kind) for kind in (complex, float, bool))

    def work(point: Any) -> None:
        if modes := _modes_of(discretization.at(point.k0, point.k, point.azimuth), layer):
            for whole, own in (
                (index, modes.effective_index),
                (share, modes.y_share),
                (propagates, modes.is_propagating),
            ):
                whole.reshape(-1, size)[point.where] = own

    run_tasks(work, list(flat_points(points, 1)), threads, size >= LARGE)
    noise = _ROUNDING * np.abs(index).max(axis=-1, keepdims=True)
    for part in (index.real, index.imag):
        part[np.abs(part) < noise] = 0.0
    return LayerModes(discretization.setup, points, position, index, share, propagates)


def _modes_of(at: StackAtPoints, layer: Any) -> Eigenmodes | None:
    with np.errstate(all="ignore"):
        equations = at.equations(layer)
        if not np.isfinite([equations.p, equations.q]).all():
            return None
        tensors = np.abs([[m.eps_matrix(at.basis.k0), m.mu_matrix(at.basis.k0)] for m in layer.materials])
        return eigenmodes(equations, float(np.sqrt(tensors.max(axis=(2, 3, 4)).prod(axis=1).max())))


class _Endless(Interior):
    """One mode of a layer, continued to every depth. Its stack is that layer alone."""

    def __init__(self, at: StackAtPoints, layer: Layer, index: complex, harmonics: np.ndarray) -> None:
        self.at, self.k0, self.k = at, at.basis.k0[0], at.basis.k[0]
        self._index, self._harmonics = index, harmonics
        alone = Stack(at.stack.lattice, [replace(layer, thickness=layer.thickness or 1.0, coherent=True)])
        self.setup = replace(at.discretization.setup, stack=alone)

    def harmonics(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._harmonics[..., None] * np.exp(1j * self._index * self.k0 * z)


def layer_mode_fields(discretization: Discretization, modes: LayerModes, index: Any, threads: int | None) -> Fields:
    shape, ours, theirs = modes.effective_index.shape, discretization.setup, modes.setup
    place = index if isinstance(index, tuple) else (index,)
    whole = all(isinstance(i, int | np.integer) and not isinstance(i, bool) for i in place)
    if not whole or len(place) != len(shape) or not all(-n <= i < n for i, n in zip(place, shape, strict=True)):
        raise InputError(f"index is {index!r}; give that of one entry of effective_index, whose shape is {shape}")
    same = (ours.stack, ours.factorization) == (theirs.stack, theirs.factorization)
    if not same or not np.array_equal(ours.basis, theirs.basis):
        raise InputError("these modes are of another stack, truncation or factorization; use the solver that gave them")
    points, layer = modes.points, ours.stack.layers[modes.layer]
    spectral, k0, kx, ky, azimuth = (
        np.broadcast_to(values, points.shape)[place[:-1]]
        for values in (points.spectral, points.k0, points.kx, points.ky, points.azimuth)
    )
    with linear_algebra(len(ours.basis), threads):
        at = discretization.at(np.array([k0]), np.array([[kx, ky]]), np.array([azimuth]))
        found = _modes_of(at, layer)
    assert found is not None and isinstance(layer, Layer)
    mode = _Endless(at, layer, found.effective_index[place[-1]], found.harmonics[..., place[-1]])
    return Fields(mode, points.axis, spectral, None, threads)
