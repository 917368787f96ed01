"""The shapes that pattern a layer. Lengths are in µm, from the centre of the cell."""

import math
import os
import reprlib
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.errors import InputError
from fastrwa.structure import checks
from fastrwa.structure.limits import check_pixels
from fastrwa.structure.materials import Material, as_material, medium

Point = tuple[float, float]

# A grey image has a permittivity per pixel; a Material for each would cost more than the solve.
_MOST_LISTED_PIXEL_VALUES = 16


def rotation(angle_deg: float) -> NDArray[np.float64]:
    """The counterclockwise rotation matrix, exact for whole quarter turns."""
    angle = math.radians(angle_deg % 360)
    matrix = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    return matrix if angle_deg % 90 else matrix.round()


def _filling(eps: Any) -> complex | Material | None:
    return None if eps is None else medium("eps", eps)


class Shape:
    """A region of a layer, repeated with the lattice. In a Sheet it is an outline, and has no `eps`."""

    eps: Any

    @property
    def material(self) -> Material:
        return as_material(self.eps)

    @property
    def materials(self) -> tuple[Material, ...]:
        return (as_material(self.eps),)


@dataclass(frozen=True)
class Stripe(Shape):
    """A band of `width` along x around x = `center`, endless along y."""

    width: float
    _: KW_ONLY
    eps: complex | Material | None = None
    center: float = 0.0

    def __post_init__(self) -> None:
        checks.freeze(
            self,
            width=checks.length("width", self.width),
            eps=_filling(self.eps),
            center=checks.real("center", self.center),
        )


@dataclass(frozen=True, kw_only=True)
class _Placed(Shape):
    eps: complex | Material | None = None
    center: Point = (0.0, 0.0)

    def _freeze(self, **values: Any) -> None:
        checks.freeze(self, **values, eps=_filling(self.eps), center=checks.pair("center", self.center))


@dataclass(frozen=True)
class Rectangle(_Placed):
    """Sides `size` = (along x, along y), then turned counterclockwise about its centre by `angle_deg`."""

    size: tuple[float, float]
    _: KW_ONLY
    angle_deg: float = 0.0

    def __post_init__(self) -> None:
        self._freeze(
            size=checks.pair("size", self.size, checks.length),
            angle_deg=checks.real("angle_deg", self.angle_deg),
        )

    def outlines(self) -> list[NDArray[np.float64]]:
        """The corners (4, 2) where they lie in the cell, as the only item of a list."""
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * np.array(self.size) / 2
        return [corners @ rotation(self.angle_deg).T + self.center]


@dataclass(frozen=True)
class Circle(_Placed):
    """A disc of `radius` around `center`."""

    radius: float

    def __post_init__(self) -> None:
        self._freeze(radius=checks.length("radius", self.radius))

    @property
    def axes(self) -> NDArray[np.float64]:
        """Two perpendicular radii, as rows."""
        return np.array([[self.radius, 0.0], [0.0, self.radius]])


@dataclass(frozen=True)
class Ellipse(_Placed):
    """Half-axes `radii` = (along x, along y), then turned counterclockwise by `angle_deg`."""

    radii: tuple[float, float]
    _: KW_ONLY
    angle_deg: float = 0.0

    def __post_init__(self) -> None:
        self._freeze(
            radii=checks.pair("radii", self.radii, checks.length),
            angle_deg=checks.real("angle_deg", self.angle_deg),
        )

    @property
    def axes(self) -> NDArray[np.float64]:
        """The two half-axes, as rows."""
        return (rotation(self.angle_deg) * self.radii).T


def _ring(name: str, vertices: Any) -> tuple[Point, ...]:
    points = checks.items(name, vertices, "a list of (x, y) points")
    ring = tuple(checks.pair(f"{name}[{i}]", point) for i, point in enumerate(points))
    if len(set(ring)) < 3:
        raise InputError(f"{name} has {len(set(ring))} distinct points; a polygon needs at least 3")
    return ring


@dataclass(frozen=True)
class Polygon(_Placed):
    """`vertices` in either sense around the outline, turned by `angle_deg` and then moved by `center`.

    Each of `holes` is a further list of vertices, through which whatever lies below shows.
    """

    vertices: tuple[Point, ...]
    _: KW_ONLY
    angle_deg: float = 0.0
    holes: tuple[tuple[Point, ...], ...] = ()

    def __post_init__(self) -> None:
        import shapely

        holes = checks.items("holes", self.holes, "a list of lists of (x, y) points")
        self._freeze(
            vertices=_ring("vertices", self.vertices),
            angle_deg=checks.real("angle_deg", self.angle_deg),
            holes=tuple(_ring(f"holes[{i}]", hole) for i, hole in enumerate(holes)),
        )
        reason = shapely.is_valid_reason(shapely.Polygon(self.vertices, self.holes))
        if "intersection" in reason:
            raise InputError(
                f"the polygon with vertices {reprlib.repr(self.vertices)} crosses or touches itself "
                f"({reason}); list the vertices in order around the outline, or split it in two"
            )
        if reason != "Valid Geometry":
            raise InputError(f"holes do not fit the polygon ({reason}); keep them inside it and apart")

    def outlines(self) -> list[NDArray[np.float64]]:
        """The vertices (V, 2) where they lie in the cell: the outline, then each hole."""
        turn = rotation(self.angle_deg).T
        return [np.array(ring) @ turn + self.center for ring in (self.vertices, *self.holes)]

    @classmethod
    def from_gds(
        cls,
        path: str | os.PathLike[str],
        *,
        layer: int,
        eps: complex | Material | None = None,
        datatype: int | None = None,
        cell: str | None = None,
        center: Point = (0.0, 0.0),
    ) -> list["Polygon"]:
        """Everything drawn on a GDSII layer, in µm, with the drawing's origin at `center`."""
        from fastrwa.structure.readers.gds import read_outlines

        outlines = read_outlines(path, layer, datatype, cell)
        return [cls(outer, holes=tuple(holes), eps=eps, center=center) for outer, *holes in outlines]


def _image(name: str, values: Any, kinds: str) -> tuple[Any, ...]:
    if isinstance(values, list | tuple) and values and isinstance(values[0], list | tuple):
        check_pixels(name, (len(values), len(values[0])))  # before the rows are copied
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in kinds or array.ndim not in (1, 2) or not array.size:
        hint = "; for a Material, give fill= as well" if name == "eps" else ""
        raise InputError(f"{name} must be a 1D or 2D array of numbers, not {reprlib.repr(values)}{hint}")
    check_pixels(name, array.shape)
    allowed = (array >= 0) & (array <= 1) if name == "fill" else np.isfinite(array) & (array != 0)
    if not allowed.all():
        where = np.argwhere(~allowed)[0].tolist()
        remedy = "fractions from 0 to 1" if name == "fill" else "finite, nonzero values"
        raise InputError(f"{name}{where} is {array[tuple(where)]}; give {remedy}")
    rows = (array.astype(complex) if array.imag.any() else array.real.astype(float)).tolist()
    return tuple(rows if array.ndim == 1 else map(tuple, rows))


@dataclass(frozen=True)
class Pixels(Shape):
    """An image that fills the whole cell; index [i, j] runs along a1 and a2, and each pixel is uniform.

    Either `eps` is the array of permittivities, or it is one material and the array `fill` mixes it with
    the layer's background: (1 - fill) * background + fill * eps.
    """

    eps: Any
    _: KW_ONLY
    fill: Any = None
    center: Point = (0.0, 0.0)

    def __post_init__(self) -> None:
        if self.fill is None:
            checks.freeze(self, eps=_image("eps", self.eps, "iufc"))
        else:
            checks.freeze(self, eps=medium("eps", self.eps), fill=_image("fill", self.fill, "biuf"))
        checks.freeze(self, center=checks.pair("center", self.center))

    def __hash__(self) -> int:
        return hash((self._image_hash, self.center))

    @cached_property
    def _image_hash(self) -> int:
        """Kept, since it takes a pass over the pixels. Being of numbers, it holds in any process."""
        return hash(self.eps if self.fill is None else self.fill)

    def __repr__(self) -> str:
        image = "<{} x {}>".format(*self.image.shape)
        content = image if self.fill is None else f"{self.eps!r}, fill={image}"
        return f"Pixels(eps={content}, center={self.center})"

    @property
    def image(self) -> NDArray[Any]:
        """`fill`, or else `eps`, as a 2D array."""
        array = np.array(self.eps if self.fill is None else self.fill)
        return array.reshape(len(array), -1)

    @property
    def material(self) -> Material:
        if self.fill is None:
            raise InputError("these Pixels have a permittivity each, not one material; read .image")
        return as_material(self.eps)

    @cached_property
    def materials(self) -> tuple[Material, ...]:
        """The distinct materials; of a grey image, those with the extreme real and imaginary parts."""
        if self.fill is not None:
            return (self.material,)
        values = np.unique(self.image)
        if values.size > _MOST_LISTED_PIXEL_VALUES:
            values = np.unique(values[np.array([0, -1, values.imag.argmin(), values.imag.argmax()])])
        return tuple(Material(value) for value in values)
