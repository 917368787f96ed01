"""Which Fourier harmonics are kept."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.errors import InputError
from fastrwa.structure import Lattice, checks

# Lengths that agree to this are one shell, so a hexagonal lattice typed to six digits keeps its symmetry.
_SAME_SHELL = 1e-5
# One 2N x 2N complex matrix of this many harmonics takes 640 GB.
_MOST_HARMONICS = 100_000


@dataclass(frozen=True, eq=False)
class Harmonics:
    """`orders` (N, 2) holds (m, n), sorted by m and then n; `vectors` (N, 2) holds m b1 + n b2.

    The set is symmetric, so harmonic N - 1 - i is the opposite of harmonic i.
    """

    orders: NDArray[np.int64]
    vectors: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.orders)

    @functools.cached_property
    def reach(self) -> tuple[int, int]:
        """The largest |m| and the largest |n|."""
        m, n = self.orders.max(axis=0)
        return int(m), int(n)

    @functools.cached_property
    def positions(self) -> NDArray[np.int64]:
        """(N,): where each harmonic is in a flattened table of (4 N1 + 1, 4 N2 + 1) coefficients."""
        n1, n2 = self.reach
        return (self.orders[:, 0] + 2 * n1) * (4 * n2 + 1) + self.orders[:, 1] + 2 * n2

    @functools.cached_property
    def steps_back(self) -> NDArray[np.int64]:
        """(N,): what subtracting each harmonic adds to a position."""
        return self.positions[len(self) // 2] - self.positions

    @functools.cached_property
    def opposite(self) -> NDArray[np.uint64]:
        """(N,): the position of each harmonic's opposite."""
        return np.arange(len(self), dtype=np.uint64)[::-1].copy()

    @functools.cached_property
    def is_along_x(self) -> bool:
        return not self.vectors[:, 1].any()

    def index(self, order: Any) -> int:
        """The position of the order (m, n)."""
        found = np.flatnonzero((self.orders == checks.pair("order", order)).all(axis=1))
        if not found.size:
            raise InputError(
                f"order {order!r} is not among the {len(self)} harmonics kept, which reach {self.reach}; "
                "choose another, or keep more harmonics"
            )
        return int(found[0])


def order_grid(nx: int, ny: int) -> NDArray[np.int64]:
    """(2 nx + 1, 2 ny + 1, 2): every (m, n) with |m| <= nx and |n| <= ny."""
    grid = np.empty((2 * nx + 1, 2 * ny + 1, 2), dtype=np.int64)
    grid[..., 0], grid[..., 1] = np.arange(-nx, nx + 1)[:, None], np.arange(-ny, ny + 1)
    return grid


def _check_size(argument: str, size: int) -> None:
    if size > _MOST_HARMONICS:
        raise InputError(f"{argument} asks for {size} harmonics, which no memory holds; keep fewer")


def _box(lattice: Lattice, orders: Any) -> tuple[int, int]:
    if isinstance(orders, tuple | list) or np.ndim(orders) > 0:
        nx, ny = checks.pair("orders", orders, checks.whole)
    else:
        nx = checks.whole("orders", orders)
        ny = 0 if lattice.is_line else nx
    if lattice.is_line and ny:
        raise InputError(f"orders is {orders!r}, but a line lattice has none along y; use orders=({nx}, 0)")
    _check_size(f"orders={orders!r}", (2 * nx + 1) * (2 * ny + 1))
    return nx, ny


def _disc(lattice: Lattice, count: int) -> NDArray[np.int64]:
    _check_size(f"harmonics={count}", count)
    if lattice.a2 is None:
        return order_grid((count - 1) // 2, 0).reshape(-1, 2)
    periods = np.linalg.norm([lattice.a1, lattice.a2], axis=1)
    radius = np.sqrt(4 * np.pi * count / lattice.area)
    while True:
        orders = order_grid(*(radius * periods / (2 * np.pi) + 1).astype(int)).reshape(-1, 2)
        lengths = np.linalg.norm(orders @ lattice.reciprocal, axis=1)
        if np.count_nonzero(lengths <= radius) > count:
            break
        radius *= 1.3
    ranked = np.sort(lengths)[: count + 1]
    last = np.flatnonzero(np.diff(ranked) > _SAME_SHELL * ranked[1:])[-1]
    return orders[lengths <= ranked[last]]


def select_harmonics(lattice: Lattice, orders: Any = None, count: int | None = None) -> Harmonics:
    """The box -Nx..Nx by -Ny..Ny, or as many whole shells of equal |G| as fit within `count`."""
    if (orders is None) == (count is None):
        raise InputError(
            f"give exactly one of orders=(Nx, Ny) and harmonics=count; got orders={orders!r} and harmonics={count!r}"
        )
    if count is not None:
        return _selected(lattice, checks.whole("harmonics", count, 1))
    return _selected(lattice, _box(lattice, orders))


@functools.lru_cache(maxsize=64)
def _selected(lattice: Lattice, size: int | tuple[int, int]) -> Harmonics:
    return harmonics_of(lattice, _disc(lattice, size) if isinstance(size, int) else order_grid(*size).reshape(-1, 2))


def harmonics_of(lattice: Lattice, orders: NDArray[np.int64]) -> Harmonics:
    """Those of these (N, 2) orders. Stacks on one lattice share them, and so must not change their arrays."""
    return _harmonics(lattice, orders.astype(np.int64, copy=False).tobytes())


@functools.lru_cache(maxsize=64)
def _harmonics(lattice: Lattice, orders: bytes) -> Harmonics:
    kept, (b1, b2) = np.frombuffer(orders, dtype=np.int64).reshape(-1, 2).copy(), lattice.reciprocal
    return Harmonics(kept, kept[:, :1] * b1 + kept[:, 1:] * b2)
