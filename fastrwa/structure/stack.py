"""Layers, sheets, repeated groups of them, and the stack that holds them between two half-spaces."""

import functools
import reprlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.errors import InputError
from fastrwa.structure import checks, limits, tensors
from fastrwa.structure.cached import cached_property
from fastrwa.structure.conductivity import Conductivity
from fastrwa.structure.dispersion import Dispersion, Fit
from fastrwa.structure.fitting import analytic_fit
from fastrwa.structure.gain import warn_of_gain
from fastrwa.structure.lattice import Lattice
from fastrwa.structure.materials import Material, as_material, medium
from fastrwa.structure.palette import Palette, palette_of
from fastrwa.structure.shapes import Pixels, Shape, Stripe

Feature = Literal["tensors", "sheets", "substrate", "incoherent"]
# What each feature is, and the way round for a call that cannot take it.
_FEATURES: dict[Feature, tuple[str, str]] = {
    "incoherent": (
        "an incoherent layer, across which waves have no fixed phase",
        "take one face, as a Stack with that layer's material for its substrate or cover, or make it coherent",
    ),
    "substrate": ("an anisotropic or perfectly conducting substrate", "use an isotropic one, such as a metal"),
    "sheets": ("a Sheet", "use a thin Layer with eps = 1 + i·Z0·conductivity / (k0·thickness)"),
    "tensors": ("a tensor whose axes are tilted from z, or a tensor mu", "use one with z as a principal axis"),
}
# No wave travels in it and none has a threshold, so its ports take no part in anything.
_OPAQUE = Material(-1.0)


@functools.cache
def _either(kinds: tuple[type, ...]) -> str:
    return " or ".join(kind.__name__ for kind in kinds)


def _members(name: str, value: Any, kinds: tuple[type, ...]) -> tuple[Any, ...]:
    members = checks.items(name, value, f"a list, each item a {_either(kinds)}")
    for index, member in enumerate(members):
        if not isinstance(member, kinds):
            hint = "; unpack a list with *" if isinstance(member, list | tuple) else ""
            raise InputError(f"{name}[{index}] must be a {_either(kinds)}, not {reprlib.repr(member)}{hint}")
    return members


@dataclass(frozen=True)
class Layer:
    """A slab of `thickness` µm with the background `eps`. A later shape covers an earlier one.

    Across one that is not `coherent`, such as a glass slide, intensities add and there are no fringes.
    """

    thickness: float
    eps: complex | Material = 1.0
    shapes: Sequence[Shape] = ()
    _: KW_ONLY
    coherent: bool = field(default=True, metadata={"saved": "unless default"})

    def __post_init__(self) -> None:
        checks.freeze(
            self,
            thickness=checks.length("thickness", self.thickness),
            eps=medium("eps", self.eps),
            shapes=_members("shapes", self.shapes, (Shape,)),
            coherent=checks.flag("coherent", self.coherent),
        )
        for index, shape in enumerate(self.shapes):
            if shape.eps is None:
                raise InputError(f"shapes[{index}] has no eps; in a Layer give it one, as in Circle(0.1, eps=4)")
        if self.shapes and not self.coherent:
            raise InputError(
                "a layer with coherent=False has shapes, but diffraction needs phases; "
                "put the pattern in a coherent Layer next to a uniform incoherent one"
            )

    @cached_property
    def material(self) -> Material:
        """The background."""
        return as_material(self.eps)

    @cached_property
    def palette(self) -> Palette:
        """Internal: of the background and then of each shape."""
        listed = [self.material]
        for shape in self.shapes:
            listed += shape.materials
        return palette_of(listed)

    @property
    def materials(self) -> tuple[Material, ...]:
        """The distinct materials, background first."""
        return self.palette.materials

    @property
    def uniform_material(self) -> Material | None:
        """The layer's only material, if it has only one and that is isotropic."""
        return self.material if len(self.palette.materials) == 1 and self.palette.is_isotropic else None


@dataclass(frozen=True)
class Sheet:
    """A conducting plane of no thickness. `conductivity` is in siemens, or a Conductivity, or PEC.

    It lies where its `shapes` are, or everywhere if it has none, but not where its `holes` are. Neither have an eps.
    """

    conductivity: Any
    shapes: Sequence[Shape] = ()
    _: KW_ONLY
    holes: Sequence[Shape] = ()

    def __post_init__(self) -> None:
        given = self.conductivity
        if not (isinstance(given, Conductivity) or (isinstance(given, Material) and given.is_perfect_conductor)):
            checks.freeze(self, conductivity=Conductivity(given))
        for name in ("shapes", "holes"):
            checks.freeze(self, **{name: _members(name, getattr(self, name), (Shape,))})
            for index, shape in enumerate(getattr(self, name)):
                if shape.eps is not None:
                    raise InputError(
                        f"{name}[{index}] has an eps, but in a Sheet a shape is only an outline; leave eps out, "
                        "as in Sheet(conductivity, shapes=[Stripe(0.1)]), and give an image as rectangles"
                    )

    @property
    def thickness(self) -> float:
        return 0.0

    @property
    def is_perfect(self) -> bool:
        return isinstance(self.conductivity, Material)

    @property
    def is_patterned(self) -> bool:
        return bool(self.shapes or self.holes)


@dataclass(frozen=True)
class Repeat:
    """A group of layers, `count` times over. Its cost grows as the logarithm of the count."""

    layers: Sequence["Layer | Sheet | Repeat"]
    count: int

    def __post_init__(self) -> None:
        checks.freeze(
            self,
            layers=_members("layers", self.layers, (Layer, Sheet, Repeat)),
            count=checks.whole("count", self.count),
        )
        limits.check_nesting(self._depth, self._listed)

    @cached_property
    def _depth(self) -> int:
        return 1 + max((item._depth for item in self.layers if isinstance(item, Repeat)), default=0)

    @cached_property
    def _listed(self) -> int:
        return sum(item._listed if isinstance(item, Repeat) else 1 for item in self.layers)

    @property
    def thickness(self) -> float:
        return self.count * sum(item.thickness for item in self.layers)


Item = Layer | Sheet | Repeat


def flatten(items: Sequence[Item], *, repeated: bool) -> Iterator[Layer | Sheet]:
    """Layers and sheets in order, with each Repeat written out, or else just once."""
    for item in items:
        if isinstance(item, Repeat):
            yield from tuple(flatten(item.layers, repeated=repeated)) * (item.count if repeated else 1)
        else:
            yield item


def _copies(items: Sequence[Item], times: int = 1) -> Iterator[tuple[Layer | Sheet, int]]:
    for item in items:
        if isinstance(item, Repeat):
            yield from _copies(item.layers, times * item.count)
        else:
            yield item, times


def map_items(items: Sequence[Item], change: Callable[[Any], Any]) -> list[Item]:
    """The items with `change` applied to every layer and sheet."""
    return [
        Repeat(map_items(item.layers, change), item.count) if isinstance(item, Repeat) else change(item)
        for item in items
    ]


def check_fit(layer: Layer | Sheet, lattice: Lattice) -> None:
    """Refuse a shape that cannot have the lattice's periodicity."""
    for shape in (*layer.shapes, *(layer.holes if isinstance(layer, Sheet) else ())):
        if lattice.a2 is None:
            if not (isinstance(shape, Stripe) or (isinstance(shape, Pixels) and shape.image.shape[1] == 1)):
                raise InputError(
                    f"a {type(shape).__name__} varies along y, but a line lattice does not; "
                    "use a Stripe or a 1D array of Pixels, or a lattice with two vectors"
                )
        elif isinstance(shape, Stripe) and lattice.a1[0] != 0 and lattice.a2[0] != 0:
            raise InputError(
                f"a Stripe runs along y, but neither vector of {lattice} does; use a Rectangle or a Polygon"
            )


@dataclass(frozen=True)
class Stack:
    """Layers on a lattice, listed from the cover to the substrate."""

    lattice: Lattice
    layers: Sequence[Item]
    cover: complex | Material = 1.0
    substrate: complex | Material = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise InputError(
                f"lattice must be a Lattice, such as Lattice.square(0.3), not {reprlib.repr(self.lattice)}"
            )
        checks.freeze(
            self,
            layers=_members("layers", self.layers, (Layer, Sheet, Repeat)),
            cover=medium("cover", self.cover),
            substrate=medium("substrate", self.substrate, may_conduct_perfectly=True),
        )
        if not self.cover_material.is_isotropic:
            raise InputError(
                "cover is anisotropic, and incident s and p waves need an isotropic half-space; "
                "make the crystal the substrate, or a Layer with coherent=False"
            )
        for item in self._distinct:
            check_fit(item, self.lattice)
        if self.has_gain:
            warn_of_gain()

    @property
    def has_gain(self) -> bool:
        return self.palette.has_gain or bool(self.sheets and any(each.has_gain for each in self._conductivities))

    def check_repeats(self) -> None:
        """Refuse more copies than rounding allows. A solver asks for this, since a saved stack must still load."""
        if self._distinct is self.layers:
            return
        counts = [(count, count if layer.shapes else 0) for layer, count in _copies(self.layers)]
        limits.check_copies(*map(max, zip((0, 0), *counts, strict=True)))

    @cached_property
    def cover_material(self) -> Material:
        return as_material(self.cover)

    @cached_property
    def substrate_material(self) -> Material:
        return as_material(self.substrate)

    @cached_property
    def port_media(self) -> tuple[Material, Material]:
        """The isotropic media in which the ports end, above and below.

        A crystal or a perfect conductor is a wall that the solver counts among the layers, with nothing behind it.
        """
        return self.cover_material, _OPAQUE if "substrate" in self.features else self.substrate_material

    @property
    def flat_layers(self) -> tuple[Layer, ...]:
        """Every layer in order, with the repeats written out."""
        limits.check_listed("flat_layers", sum(count for _, count in _copies(self.layers)))
        return tuple(item for item in flatten(self.layers, repeated=True) if isinstance(item, Layer))

    @property
    def thickness(self) -> float:
        return sum((item.thickness for item in self.layers), 0.0)

    @property
    def coherent_thickness(self) -> float:
        """Without the incoherent layers, which have no fringes."""
        return sum(item.thickness * n for item, n in _copies(self.layers) if isinstance(item, Layer) and item.coherent)

    @cached_property
    def thick_media(self) -> tuple[Material, ...]:
        """The distinct materials in which an order has a threshold: of the half-spaces and the incoherent layers."""
        slides = (item.material for item in self._distinct if isinstance(item, Layer) and not item.coherent)
        media = dict.fromkeys([self.cover_material, *slides, self.substrate_material])
        return tuple(medium for medium in media if not medium.is_perfect_conductor)

    @property
    def is_patterned(self) -> bool:
        return any([item.shapes if isinstance(item, Layer) else item.is_patterned for item in self._distinct])

    def position_of_layer(self, layer: Any) -> int:
        """The checked position of a Layer in `layers`, counted from the start."""
        count = len(self.layers)
        known = isinstance(layer, int | np.integer) and not isinstance(layer, bool) and -count <= layer < count
        if not known or not isinstance(self.layers[layer], Layer):
            raise InputError(
                f"layer is {reprlib.repr(layer)}; give the position of a Layer among the {count} items of "
                "stack.layers. Write out a Repeat to reach a layer inside it"
            )
        return int(layer % count)

    @cached_property
    def _distinct(self) -> tuple[Layer | Sheet, ...]:
        items: Any = self.layers
        return tuple(flatten(items, repeated=False)) if any([isinstance(item, Repeat) for item in items]) else items

    @cached_property
    def sheets(self) -> tuple[Sheet, ...]:
        """The distinct sheets."""
        return tuple(dict.fromkeys([item for item in self._distinct if isinstance(item, Sheet)]))

    @cached_property
    def _conductivities(self) -> tuple[Conductivity, ...]:
        return tuple(dict.fromkeys(sheet.conductivity for sheet in self.sheets if not sheet.is_perfect))

    @property
    def _media(self) -> tuple[Material | Conductivity, ...]:
        return *self.materials, *self._conductivities

    @cached_property
    def palette(self) -> Palette:
        """Internal: of the cover, of each layer's distinct materials, and of the substrate."""
        listed = [self.cover_material]
        for item in self._distinct:
            listed += item.palette.materials if isinstance(item, Layer) else ()
        return palette_of([*listed, self.substrate_material])

    @property
    def _layer_materials(self) -> tuple[Material, ...]:
        return palette_of(self.palette.listed[1:-1]).materials

    @property
    def materials(self) -> tuple[Material, ...]:
        """The distinct materials, from the cover to the substrate."""
        return self.palette.materials

    @cached_property
    def features(self) -> frozenset[Feature]:
        """What it holds that not every route can take."""
        found: set[Feature] = set() if self.substrate_material.is_isotropic else {"substrate"}
        for item in self._distinct:
            if isinstance(item, Sheet):
                found.add("sheets")
                continue
            if item.palette.is_general:
                found.add("tensors")
            if not item.coherent:
                found.add("incoherent")
        return frozenset(found)

    def refuse(self, call: str, *features: Feature) -> None:
        """Raise if it has one of these `features`, or any at all if none is named, which `call` cannot take."""
        for name, (what, remedy) in _FEATURES.items():
            if name in self.features and name in (features or _FEATURES):
                raise InputError(f"{call} cannot take a stack with {what}; {remedy}")

    @cached_property
    def dispersions(self) -> tuple[Dispersion, ...]:
        """The distinct constants, formulas, tables and functions of its materials and sheets."""
        return tuple(dict.fromkeys(d for each in self._media for d in each.dispersions))

    @property
    def is_dispersive(self) -> bool:
        return self.palette.is_dispersive or bool(self.sheets and any(c.is_dispersive for c in self._conductivities))

    @property
    def is_analytic(self) -> bool:
        """Whether every material can be evaluated at complex frequencies."""
        return all(leaf.is_analytic for leaf in self.dispersions)

    @property
    def fit_error(self) -> float | None:
        """The largest `fit_error` of its materials; None if none of them is a fit of a table."""
        return max((leaf.error for leaf in self.dispersions if isinstance(leaf, Fit)), default=None)

    def densest_index(self, k0: ArrayLike) -> float:
        """About the largest refractive index in the layers at these wavenumbers, and at least 1."""
        return max([1.0, *(material.densest_index(k0) for material in self._layer_materials)])

    def is_lossless(self, k0: ArrayLike) -> bool:
        """Whether, at these real wavenumbers, all power that enters leaves again through `port_media`."""
        if "substrate" in self.features and not self.substrate_material.is_perfect_conductor:
            return False
        return all(material.is_lossless(k0) for material in self.materials) and all(
            tensors.is_hermitian(1j * conductivity.matrix(k0)) for conductivity in self._conductivities
        )

    def replacing(self, others: Mapping[Dispersion, Dispersion]) -> "Stack":
        """The same with some of its `dispersions` exchanged."""
        return self._changed(lambda each: each.replacing(others))

    def analytic(self, k0_range: ArrayLike) -> "Stack":
        """This stack with each table replaced by a passive analytic fit over `k0_range` (rad/µm)."""
        if self.is_analytic:
            return self
        fits: dict[Any, Any] = {m: m.analytic(k0_range) for m in self.materials if not m.is_analytic}
        for each in self._conductivities:
            tables = (leaf for leaf in each.dispersions if not leaf.is_analytic)
            k0, name = np.asarray(k0_range), each.name or "a conductivity"
            fits[each] = each.replacing({table: analytic_fit(table, k0, name, bounded=False) for table in tables})
        return self._changed(lambda each: fits.get(each, each))

    def _changed(self, change: Callable[[Any], Any]) -> "Stack":
        """This stack with `change` applied to every Material and Conductivity."""

        def changed(eps: Any) -> Any:
            return change(eps) if isinstance(eps, Material) else eps

        def rebuilt(item: Layer | Sheet) -> Layer | Sheet:
            if isinstance(item, Sheet):
                return replace(item, conductivity=change(item.conductivity))
            shapes = [replace(shape, eps=changed(shape.eps)) for shape in item.shapes]  # type: ignore[type-var]
            return replace(item, eps=changed(item.eps), shapes=shapes)

        return Stack(self.lattice, map_items(self.layers, rebuilt), changed(self.cover), changed(self.substrate))
