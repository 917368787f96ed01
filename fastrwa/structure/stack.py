"""Layers, repeated groups of layers, and the stack that holds them between two half-spaces."""

import reprlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from fastrwa.errors import InputError
from fastrwa.structure import checks
from fastrwa.structure.gain import warn_of_gain
from fastrwa.structure.lattice import Lattice
from fastrwa.structure.materials import Material, as_material, medium
from fastrwa.structure.shapes import Pixels, Shape, Stripe


def _members(name: str, value: Any, kinds: tuple[type, ...]) -> tuple[Any, ...]:
    expected = " or ".join(kind.__name__ for kind in kinds)
    members = checks.items(name, value, f"a list, each item a {expected}")
    for index, member in enumerate(members):
        if not isinstance(member, kinds):
            hint = "; unpack a list with *" if isinstance(member, list | tuple) else ""
            raise InputError(f"{name}[{index}] must be a {expected}, not {reprlib.repr(member)}{hint}")
    return members


@dataclass(frozen=True)
class Layer:
    """A slab of `thickness` µm with the background `eps`. A later shape covers an earlier one."""

    thickness: float
    eps: complex | Material = 1.0
    shapes: Sequence[Shape] = ()

    def __post_init__(self) -> None:
        checks.freeze(
            self,
            thickness=checks.length("thickness", self.thickness),
            eps=medium("eps", self.eps),
            shapes=_members("shapes", self.shapes, (Shape,)),
        )

    @cached_property
    def material(self) -> Material:
        """The background."""
        return as_material(self.eps)

    @cached_property
    def materials(self) -> tuple[Material, ...]:
        """The distinct materials, background first."""
        return tuple(dict.fromkeys([self.material, *(m for shape in self.shapes for m in shape.materials)]))

    @property
    def uniform_material(self) -> Material | None:
        """The layer's only material, if it has only one and that is isotropic."""
        return self.material if len(self.materials) == 1 and self.material.is_isotropic else None


@dataclass(frozen=True)
class Repeat:
    """A group of layers, `count` times over. Its cost grows as the logarithm of the count."""

    layers: Sequence["Layer | Repeat"]
    count: int

    def __post_init__(self) -> None:
        checks.freeze(
            self,
            layers=_members("layers", self.layers, (Layer, Repeat)),
            count=checks.whole("count", self.count),
        )

    @property
    def thickness(self) -> float:
        return self.count * sum(item.thickness for item in self.layers)


def _flatten(items: Sequence[Layer | Repeat], *, repeated: bool) -> Iterator[Layer]:
    for item in items:
        if isinstance(item, Layer):
            yield item
        else:
            yield from tuple(_flatten(item.layers, repeated=repeated)) * (item.count if repeated else 1)


def _map_layers(items: Sequence[Layer | Repeat], change: Callable[[Layer], Layer]) -> list[Layer | Repeat]:
    return [
        change(item) if isinstance(item, Layer) else Repeat(_map_layers(item.layers, change), item.count)
        for item in items
    ]


def check_fit(layer: Layer, lattice: Lattice) -> None:
    """Refuse a shape that cannot have the lattice's periodicity."""
    for shape in layer.shapes:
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
    layers: Sequence[Layer | Repeat]
    cover: complex | Material = 1.0
    substrate: complex | Material = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.lattice, Lattice):
            raise InputError(
                f"lattice must be a Lattice, such as Lattice.square(0.3), not {reprlib.repr(self.lattice)}"
            )
        checks.freeze(
            self,
            layers=_members("layers", self.layers, (Layer, Repeat)),
            cover=medium("cover", self.cover),
            substrate=medium("substrate", self.substrate),
        )
        for side, material in (("cover", self.cover_material), ("substrate", self.substrate_material)):
            if not material.is_isotropic:
                raise InputError(
                    f"{side} is anisotropic, and s and p waves need an isotropic half-space; "
                    "put the tensor material in a Layer"
                )
        for layer in _flatten(self.layers, repeated=False):
            check_fit(layer, self.lattice)
        if any(material.has_gain for material in self.materials):
            warn_of_gain()

    @cached_property
    def cover_material(self) -> Material:
        return as_material(self.cover)

    @cached_property
    def substrate_material(self) -> Material:
        return as_material(self.substrate)

    @property
    def flat_layers(self) -> tuple[Layer, ...]:
        """Every layer in order, with the repeats written out."""
        return tuple(_flatten(self.layers, repeated=True))

    @property
    def thickness(self) -> float:
        return sum((item.thickness for item in self.layers), 0.0)

    @cached_property
    def materials(self) -> tuple[Material, ...]:
        """The distinct materials, from the cover to the substrate."""
        inner = (m for layer in _flatten(self.layers, repeated=False) for m in layer.materials)
        return tuple(dict.fromkeys([self.cover_material, *inner, self.substrate_material]))

    @property
    def is_dispersive(self) -> bool:
        return any(material.is_dispersive for material in self.materials)

    @property
    def is_analytic(self) -> bool:
        """Whether every material can be evaluated at complex frequencies."""
        return all(material.is_analytic for material in self.materials)

    @property
    def fit_error(self) -> float | None:
        """The largest `fit_error` of its materials; None if none of them is a fit of a table."""
        return max((m.fit_error for m in self.materials if m.fit_error is not None), default=None)

    def analytic(self, k0_range: ArrayLike) -> "Stack":
        """This stack with each table replaced by a passive analytic fit over `k0_range` (rad/µm)."""
        if self.is_analytic:
            return self
        fits = {m: m.analytic(k0_range) for m in self.materials if not m.is_analytic}

        def fitted(eps: Any) -> Any:
            return fits.get(eps, eps) if isinstance(eps, Material) else eps

        def change(layer: Layer) -> Layer:
            shapes = [replace(shape, eps=fitted(shape.eps)) for shape in layer.shapes]  # type: ignore[type-var]
            return Layer(layer.thickness, fitted(layer.eps), shapes)

        return Stack(self.lattice, _map_layers(self.layers, change), fitted(self.cover), fitted(self.substrate))
