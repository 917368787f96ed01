"""A stack that is cut at the dipole's plane, parted into its patterned core and the uniform layers around it."""

from collections.abc import Sequence
from typing import NamedTuple

from fastrwa.structure import Layer, Sheet
from fastrwa.structure.sections import Cut, reverse, until
from fastrwa.structure.stack import Item

Items = Sequence[Item]


class Sections(NamedTuple):
    """The core from the cover down, in two parts if the dipole is within it; and what lies outside it.

    On each side, `inner` runs outward from the core to the dipole and `outer` from there to the cladding.
    side: where the dipole is, or None for the core.
    """

    core: tuple[Items, ...]
    inner: tuple[Items, Items]
    outer: tuple[Items, Items]
    side: int | None


def _mixes_channels(item: Layer | Sheet) -> bool:
    return isinstance(item, Layer) and item.uniform_material is None


def _peel(outward: Items) -> tuple[Items, Items]:
    """Items listed outward, as those up to the last that mixes channels and those beyond it."""
    beyond, rest = until(reverse(outward), _mixes_channels)
    return reverse(rest), reverse(beyond)


def sections_of(cut: Cut) -> Sections:
    (upper, top), (lower, bottom) = map(_peel, cut.sides)
    if _mixes_channels(cut.host) or (upper and lower):
        return Sections((reverse(upper), lower), ([], []), (top, bottom), None)
    if not upper:
        gap, core = until(lower, _mixes_channels)
        return Sections((core,), (reverse(gap), []), (top, bottom), 0)
    gap, core = until(upper, _mixes_channels)
    return Sections((reverse(core),), ([], reverse(gap)), (top, bottom), 1)
