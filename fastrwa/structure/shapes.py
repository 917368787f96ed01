"""The shapes that pattern a layer. Lengths are in µm, from the centre of the cell."""

from dataclasses import KW_ONLY, dataclass

from fastrwa.structure import checks
from fastrwa.structure.materials import Material, as_material, medium


class Shape:
    """A region of a layer, repeated with the lattice."""

    eps: complex | Material

    @property
    def material(self) -> Material:
        return as_material(self.eps)

    @property
    def materials(self) -> tuple[Material, ...]:
        return (self.material,)


@dataclass(frozen=True)
class Stripe(Shape):
    """A band of `width` along x around x = `center`, endless along y."""

    width: float
    _: KW_ONLY
    eps: complex | Material
    center: float = 0.0

    def __post_init__(self) -> None:
        checks.freeze(
            self,
            width=checks.length("width", self.width),
            eps=medium("eps", self.eps),
            center=checks.real("center", self.center),
        )


@dataclass(frozen=True)
class Rectangle(Shape):
    """Sides `size` = (along x, along y)."""

    size: tuple[float, float]
    _: KW_ONLY
    eps: complex | Material
    center: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        checks.freeze(
            self,
            size=checks.pair("size", self.size, checks.length),
            eps=medium("eps", self.eps),
            center=checks.pair("center", self.center),
        )
