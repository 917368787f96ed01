"""What holds for some materials together. It is worked out once for all structures that differ only in their sizes."""

from collections.abc import Sequence

from fastrwa.structure.materials import Material

_MOST_KEPT = 512


class Palette:
    """`listed` are the materials as they were given, and `materials` the distinct ones.

    A palette is equal only to itself, which makes it a far quicker key than its materials are.
    """

    def __init__(self, listed: Sequence[Material]) -> None:
        self.listed, self.materials = tuple(listed), tuple(dict.fromkeys(listed))
        self.is_isotropic = all(material.is_isotropic for material in self.materials)
        self.is_general = any(material.is_general for material in self.materials)
        self.is_magnetic = any(material.is_magnetic for material in self.materials)
        self.is_dispersive = any(material.is_dispersive for material in self.materials)
        self.has_gain = any(material.has_gain for material in self.materials)


_known: dict[tuple[int, ...], Palette] = {}


def palette_of(listed: Sequence[Material]) -> Palette:
    """The same one for the very same objects. Equal materials may have other names, and so get their own."""
    key = tuple(map(id, listed))  # which stay in use for as long as the palette is kept
    palette = _known.get(key)
    if palette is None:
        if len(_known) >= _MOST_KEPT:
            _known.clear()
        palette = _known[key] = Palette(listed)
    return palette
