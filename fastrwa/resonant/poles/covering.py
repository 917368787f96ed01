"""Covering a rectangle with tiles, each of which is halved until it gives as many poles as were counted in it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from fastrwa.resonant.poles.roots import CUT, Unresolved
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import OutOfSolves
from fastrwa.surrogate.surrogate import TooLarge

# A contour that meets a zero is moved by a cut. This many such failures mean that the determinant is noise.
_MOST_UNRESOLVED = 24


class Covered(NamedTuple):
    poles: list[Any]
    counted: int
    left_out: list[Region]
    out_of_solves: bool


def cover(
    whole: Region,
    poles_in: Callable[[Any], tuple[int, list[Any]]],
    may_be_cut: Callable[[Any], bool],
    halves: Callable[[Any], tuple[Any, Any]] | None = None,
) -> Covered:
    """poles_in: how many poles a tile holds, and those that were found. It may raise TooLarge or Unresolved."""
    found: list[Any] = []
    counted, unresolved, pending, left_out = 0, 0, [whole], list[Region]()
    while pending:
        # Nearest the real axis first, and then the newest: if the budget runs out, it has given the sharpest poles.
        pending.sort(key=lambda tile: min(tile.height - abs(tile.centre[0].imag), 0))
        region = pending.pop()
        try:
            count, poles = poles_in(region)
        except (TooLarge, Unresolved) as error:
            count, poles, unresolved = -1, [], unresolved + isinstance(error, Unresolved)
        except OutOfSolves:
            return Covered(found, counted, [*left_out, region, *pending], True)
        if count != len(poles):
            if unresolved < _MOST_UNRESOLVED and may_be_cut(region):
                pending += halves(region) if halves else region.halves(0, CUT)
                continue
            left_out.append(region)
        counted, found = counted + max(count, 0), found + poles
    return Covered(found, counted, left_out, False)
