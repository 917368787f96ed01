"""Paths through the Brillouin zone."""

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.points import finite_array
from fastrwa.structure import Lattice, checks


def named_points(lattice: Lattice) -> dict[str, np.ndarray]:
    b1, b2 = lattice.reciprocal
    points = {"Γ": np.zeros(2), "G": np.zeros(2), "GAMMA": np.zeros(2)}
    if lattice.is_line:
        return points | {"X": b1 / 2}
    cosine = b1 @ b2 / np.linalg.norm(b1) / np.linalg.norm(b2)
    if np.isclose(abs(cosine), 0.5, rtol=1e-9) and np.isclose(b1 @ b1, b2 @ b2, rtol=1e-9):
        return points | {"M": b1 / 2, "K": (b1 + np.sign(cosine) * b2) / 3}
    return points | {"X": b1 / 2, "Y": b2 / 2, "M": (b1 + b2) / 2}


def path_corners(lattice: Lattice, path: Any) -> np.ndarray:
    """(corners, 2) of a path such as "Γ-X-M-Γ", or of a list of such names and of pairs (kx, ky)."""
    expected = "names joined by dashes, such as 'G-X-M-G', or a list of names and pairs (kx, ky)"
    stops = path.replace("–", "-").split("-") if isinstance(path, str) else checks.items("path", path, expected)
    named, corners = named_points(lattice), list[np.ndarray]()
    for stop in stops:
        if isinstance(stop, str) and stop.strip().upper() not in named:
            raise InputError(f"path has the point {stop!r}; on this lattice use {', '.join(named)} or a pair (kx, ky)")
        corner = named[stop.strip().upper()] if isinstance(stop, str) else finite_array("path", stop)
        if corner.shape != (2,):
            raise InputError(f"path has the point {reprlib.repr(stop)}; give {expected}")
        if not corners or (corner != corners[-1]).any():
            corners.append(corner)
    if len(corners) < 2:
        raise InputError(f"path is {reprlib.repr(path)}; give at least two different points")
    return np.array(corners)


def brillouin_path(
    lattice: Lattice, path: str | Sequence[str | tuple[float, float]] | np.ndarray, points: int = 100
) -> tuple[np.ndarray, np.ndarray]:
    """kx and ky of this many points, nearly evenly spaced along a path and including its corners.

    path: such as "Γ-X-M-Γ" (G also stands for Γ), or a list of such names and of pairs (kx, ky).
    X is b1/2, Y is b2/2 and M is their sum; on a hexagonal lattice M is b1/2 and K is a corner beside it.
    """
    if not isinstance(lattice, Lattice):
        raise InputError(f"lattice must be a Lattice, not {reprlib.repr(lattice)}; write stack.lattice")
    corners = path_corners(lattice, path)
    spare = checks.whole("points", points, len(corners)) - len(corners)
    distance = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))]
    places = np.arange(len(corners)) + np.round(spare * distance / distance[-1])
    kx, ky = (np.interp(np.arange(points), places, values) for values in corners.T)
    return kx, ky
