"""Which diffraction orders carry power, and whether the truncation holds them all."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.exact.batches import FlatPoints, flat_points
from fastrwa.exact.engine import open_harmonics
from fastrwa.fmm.harmonics import harmonics_of, order_grid
from fastrwa.fmm.matched.watch import warn_of_metals
from fastrwa.kernels.solver.waves import are_open
from fastrwa.results.points import Points
from fastrwa.results.setup import Setup, side_index
from fastrwa.structure import Lattice, Material, Pixels, Rectangle, Shape, Stack, Stripe
from fastrwa.structure.shapes import rotation
from fastrwa.structure.stack import flatten
from fastrwa.warn import warn_of_accuracy

_POINTS_AT_ONCE = 2**16
# Open orders are listed up to this many. No truncation comes near it, so beyond it a rough count will do.
_MOST_LISTED = 10**6
# Lengths within this factor are equal, as those of one shell of harmonics are.
_SHELL = 1 + 2e-5


def radiating_harmonics(
    setup: Setup, points: Points, planar: bool, batches: Sequence[FlatPoints] | None = None
) -> list[np.ndarray]:
    """The harmonics that carry power at any point: the reflected ones, then the transmitted; zeroth first.

    batches: the points, if they have been flattened already.
    """
    near, zeroth = side_index(points.side), len(setup.basis) // 2
    found, vectors = np.zeros((2, len(setup.basis)), dtype=bool), harmonics_of(setup.stack.lattice, setup.basis).vectors
    for _, k0, k, _, _ in () if planar else batches or flat_points(points, _POINTS_AT_ONCE):
        found |= are_open(setup.cladding_squares(k0), k, vectors)
        claddings = setup.claddings(k0) if setup.constant_claddings is None else setup.constant_claddings
        if np.count_nonzero(claddings.imag):  # an absorbing one takes power from every order
            found[claddings.imag.reshape(2, 2, -1).any(axis=(0, 2))] = True
    found[:, zeroth] = False
    return [np.array([zeroth, *found[side].nonzero()[0].tolist()], dtype=np.int64) for side in (near, 1 - near)]


def warn_of_missing_orders(setup: Setup, k0: ArrayLike, kx: ArrayLike, ky: ArrayLike) -> bool:
    """Warn if the truncation leaves out an order that is open at one of these points, which broadcast.

    Nothing else shows that, since the orders that are kept still conserve energy. A metal pattern that the
    truncation does not suit is warned of too. Returns whether every order left out is far from open.
    """
    k0, kx, ky = np.asarray(k0), np.asarray(kx), np.asarray(ky)
    if not (setup.stack.is_patterned and k0.size and kx.size and ky.size):
        return False
    warn_of_metals(setup, k0)
    lattice, squares = setup.stack.lattice, setup.cladding_squares(k0.real)
    if setup.stack.features:  # orders also travel in incoherent layers and in crystals
        squares = np.array([_wavenumber_squared(medium, k0.real) for medium in setup.stack.thick_media])
    lateral = math.hypot(*[abs(k.item()) if k.size == 1 else np.abs(k).max() for k in (kx, ky)])
    farthest = math.sqrt(max(*(squares.real.tolist() if k0.ndim == 0 else [squares.real.max()]), 0.0)) + lateral
    if farthest < _nearest_missing(lattice, setup.basis.tobytes()):
        return True
    reach = _reach(lattice, farthest) * _varies(setup.stack)
    count = "thousands of"
    if np.prod(2.0 * reach + 1) <= _MOST_LISTED:
        missing = _not_kept(reach, setup.basis)
        # A wave in an absorbing cladding counts if it turns its phase faster than it decays.
        limit, kx, ky = np.broadcast_arrays(np.where(squares.real > abs(squares.imag), squares.real, 0).max(0), kx, ky)
        k = np.stack([kx.ravel(), ky.ravel()], axis=1)
        missing = missing[open_harmonics(limit.ravel(), k, missing @ lattice.reciprocal)]
        if not len(missing):
            return False
        count, reach = str(len(missing)), np.abs(missing).max(axis=0)
        farthest = np.linalg.norm(missing @ lattice.reciprocal, axis=1).max()
    if setup.orders is None and np.prod(2.0 * _reach(lattice, farthest) + 1) <= _MOST_LISTED:
        lengths = np.linalg.norm(order_grid(*_reach(lattice, farthest * _SHELL)) @ lattice.reciprocal, axis=-1)
        enough = f"harmonics={np.count_nonzero(lengths <= farthest * _SHELL)}"
    else:
        enough = "orders=({}, {})".format(*np.maximum(reach, setup.basis.max(axis=0)))
    warn_of_accuracy(
        f"the {len(setup.basis)} harmonics that are kept leave out {count} open diffraction orders, so efficiencies "
        f"are wrong even where they add up to 1; {enough} holds them all, and check_convergence tells how many more "
        "to keep. Lengths are in µm"
    )
    return False


def _wavenumber_squared(medium: Material, k0: np.ndarray) -> np.ndarray:
    """In a crystal, about that of its slowest wave."""
    return k0**2 * (medium.eps_at(k0) * medium.mu_at(k0) if medium.is_isotropic else medium.densest_index(k0) ** 2)


def _reach(lattice: Lattice, length: float) -> np.ndarray:
    """The largest |m| and |n| of a reciprocal vector of this length."""
    return (length * np.linalg.norm([lattice.a1, lattice.a2 or (0, 0)], axis=1) / (2 * np.pi)).astype(np.int64)


def _not_kept(reach: np.ndarray, kept: np.ndarray) -> np.ndarray:
    orders = order_grid(*reach).reshape(-1, 2)
    return orders[~np.isin(orders @ [1, 1j], kept @ [1, 1j])]


@functools.lru_cache(maxsize=64)
def _nearest_missing(lattice: Lattice, basis: bytes) -> float:
    """A lower bound on the length of a reciprocal vector that is not kept, less a margin for rounding."""
    kept, periods = np.frombuffer(basis, np.int64).reshape(-1, 2), [lattice.a1, lattice.a2][: 2 - lattice.is_line]
    reach = kept.max(axis=0)
    beyond = (2 * np.pi * (reach[: len(periods)] + 1) / np.linalg.norm(np.array(periods), axis=1)).min()
    return np.linalg.norm(_not_kept(reach, kept) @ lattice.reciprocal, axis=1).min(initial=beyond) / _SHELL


def _varies(stack: Stack) -> np.ndarray:
    """For each lattice vector, whether a pattern changes along it. If none does, it sends no light that way."""
    items = flatten(stack.layers, repeated=False)
    shapes = [shape for item in items for shape in (*item.shapes, *getattr(item, "holes", ()))]
    vectors = enumerate([stack.lattice.a1, stack.lattice.a2])
    return np.array([bool(a) and not all(_is_endless(shape, axis, a) for shape in shapes) for axis, a in vectors])


def _is_endless(shape: Shape, axis: int, vector: Any) -> bool:
    if isinstance(shape, Pixels):
        return not np.diff(shape.image, axis=axis).any()
    if isinstance(shape, Rectangle):
        own = np.abs(vector @ rotation(shape.angle_deg))
        return own.min() <= own.max() * (_SHELL - 1) and shape.size[own.argmax()] * _SHELL >= own.max()
    return isinstance(shape, Stripe) and vector[0] == 0
