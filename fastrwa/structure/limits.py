"""The largest structures that are taken on. Each is refused beyond its limit before anything large is built."""

import math
import warnings

from fastrwa.errors import AccuracyWarning, InputError

# An image is kept as Python numbers, at 32 bytes a pixel, and no truncation resolves a 5000th of a cell.
MOST_PIXELS = 5000**2
MOST_NESTING = 100  # of repeats in repeats; Python's recursion ends at a few times this
MOST_LISTED_LAYERS = 10**6  # with each Repeat counted once
# Rounding adds up in proportion to the number of copies. In R + T, each adds about 6e-16 if its layers are uniform,
# and up to this if they are patterned (tests/structure/test_limits.py).
_ROUNDING_PER_COPY = 2e-13
MOST_COPIES = 10**9
_MOST_EXACT_COPIES = 10**6  # of a patterned layer


def check_pixels(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_PIXELS:
        raise InputError(
            f"{name} has {' x '.join(f'{size:,}' for size in shape)} pixels, and the limit is {MOST_PIXELS:,}; "
            "average blocks of pixels, since a few for each harmonic are enough"
        )


def check_nesting(depth: int, listed: int) -> None:
    if depth > MOST_NESTING:
        raise InputError(
            f"repeats are nested {depth} deep, and the limit is {MOST_NESTING}; list the layers in one Repeat, and "
            "multiply the counts"
        )
    if listed > MOST_LISTED_LAYERS:
        raise InputError(
            f"this Repeat lists {listed:,} layers, and the limit is {MOST_LISTED_LAYERS:,}; list equal groups once, "
            "with their count"
        )


def check_listed(name: str, count: int) -> None:
    if count > MOST_LISTED_LAYERS:
        raise InputError(
            f"{name} would list {count:,} layers, and the limit is {MOST_LISTED_LAYERS:,}; use fewer, and keep equal "
            "groups in a Repeat"
        )


def check_copies(copies: int, patterned_copies: int) -> None:
    """copies: the most of any layer, with nested counts multiplied. patterned_copies: the same of patterned layers."""
    if copies > MOST_COPIES:
        raise InputError(
            f"a Repeat makes {min(copies, 10**300):.3g} copies of a layer, and the limit is {MOST_COPIES:.0e}, since "
            "rounding errors grow with the count; use a smaller count"
        )
    if patterned_copies > _MOST_EXACT_COPIES:
        warnings.warn(
            f"a Repeat makes {patterned_copies:,} copies of a patterned layer, so rounding errors may reach "
            f"{patterned_copies * _ROUNDING_PER_COPY:.0e}; they stay below "
            f"{_MOST_EXACT_COPIES * _ROUNDING_PER_COPY:.0e} up to {_MOST_EXACT_COPIES:,}",
            AccuracyWarning,
            stacklevel=4,
        )
