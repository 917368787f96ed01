"""What a result was computed from."""

import os
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.names import CLASSES
from fastrwa.structure import Material, Stack, checks
from fastrwa.structure.cached import cached_property

SIDES = ("cover", "substrate")
Stored = TypeVar("Stored", bound=type)


def stored(kind: Stored) -> Stored:
    """Let a dataclass appear in files. It needs a row in `names.py` too."""
    CLASSES[kind.__name__] = kind
    return kind


def side_index(side: Any) -> int:
    if not isinstance(side, str) or side not in SIDES:
        raise InputError(f"side is {side!r}; use 'cover' or 'substrate'")
    return SIDES.index(side)


def _claddings_at(media: tuple[Material, Material], k0: np.ndarray) -> np.ndarray:
    return np.array([[medium.eps_at(k0) for medium in media], [medium.mu_at(k0) for medium in media]])


@lru_cache(maxsize=256)
def _constant_claddings(media: tuple[Material, Material]) -> np.ndarray:
    return _claddings_at(media, np.array(1.0))


@lru_cache(maxsize=256)
def _constant_squares(media: tuple[Material, Material], dimensions: int) -> np.ndarray:
    return _constant_claddings(media).prod(axis=0).reshape(2, *[1] * dimensions)


@dataclass(frozen=True, eq=False)
class Setup:
    """The structure and the truncation. Exactly one of `orders` and `harmonics` is set.

    If tables of materials were replaced by analytic fits, `stack` holds the fits.
    """

    stack: Stack
    orders: tuple[int, int] | None
    harmonics: int | None
    factorization: str
    basis: np.ndarray = field(repr=False)  # (N, 2), the orders (m, n) that were kept
    # What factorization="auto" stands for. 1 is the choice of fastrwa 0.1, with Li's rule for every image: a result
    # of that release keeps it, so that solves which go on from the result agree with it.
    auto_version: int = 2
    # Whether to use matched coordinates where they apply. None leaves that to the rule and the materials.
    matched: bool | None = None

    def harmonic(self, order: Any) -> int:
        """The position of an order in `basis`. On a line lattice, m stands for (m, 0)."""
        alone = self.stack.lattice.is_line and isinstance(order, int | np.integer)
        found = np.flatnonzero((self.basis == checks.pair("order", (order, 0) if alone else order)).all(axis=1))
        if not found.size:
            m, n = self.basis.max(axis=0)
            raise InputError(
                f"order {order!r} is not among the {len(self.basis)} harmonics kept, which reach ({m}, {n}); "
                "choose another, or keep more harmonics"
            )
        return int(found[0])

    @cached_property
    def vectors(self) -> np.ndarray:
        """(N, 2): the reciprocal vector of each order, in rad/µm."""
        b1, b2 = self.stack.lattice.reciprocal
        return self.basis[:, :1] * b1 + self.basis[:, 1:] * b2

    @cached_property
    def constant_claddings(self) -> np.ndarray | None:
        """`claddings` at any k0, unless one is dispersive."""
        media = self.stack.port_media
        return None if media[0].is_dispersive or media[1].is_dispersive else _constant_claddings(media)

    def claddings(self, k0: np.ndarray) -> np.ndarray:
        """(2, 2, *k0.shape): ε and then μ, each in the cover and in the substrate."""
        constant = self.constant_claddings
        if constant is None:
            return _claddings_at(self.stack.port_media, k0)
        return np.multiply.outer(constant, np.ones(np.shape(k0)))

    def cladding_squares(self, k0: np.ndarray) -> np.ndarray:
        """(2, *k0.shape): ε·μ·k0² in the cover and in the substrate."""
        if self.constant_claddings is not None:
            return _constant_squares(self.stack.port_media, np.ndim(k0)) * (k0 * k0)
        eps, mu = self.claddings(k0)
        return eps * mu * k0 * k0


class Result:
    """What every result has: its structure, and a file form."""

    setup: Setup

    @property
    def stack(self) -> Stack:
        return self.setup.stack

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
        """Write an HDF5 file that `fastrwa.load` reads. The file appears whole or not at all."""
        from fastrwa.results.saving import save  # which brings in h5py

        save(self, path, overwrite)
