"""The [structure] and [solver] tables, turned into the objects of the same names."""

import dataclasses
import reprlib
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, StrictBool, ValidationInfo

from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver
from fastrwa.fmm.fourier.factorization import RULES
from fastrwa.fmm.harmonics import select_harmonics
from fastrwa.jobs.limits import MOST_HARMONICS, MOST_SLICES, LimitError, solve_bytes, spoken_bytes, spoken_count
from fastrwa.jobs.materials import Medium, Scope, SheetConductivity
from fastrwa.jobs.quantities import convert, whole
from fastrwa.jobs.schema import Angle, Count, Integer, Length, Point, Section, choose, one_of
from fastrwa.results.setup import Setup
from fastrwa.structure import (
    Circle,
    Ellipse,
    Lattice,
    Layer,
    Pixels,
    Polygon,
    Rectangle,
    Repeat,
    Shape,
    Sheet,
    Stack,
    Stripe,
    slice_profile,
    slice_surface,
)
from fastrwa.structure.readers.gds import read_outlines
from fastrwa.structure.readers.masks import read_mask


class _Lattice(Section):
    line: Length | None = None
    square: Length | None = None
    hexagonal: Length | None = None
    rectangular: Point | None = None
    vectors: tuple[Point, Point] | None = None

    def build(self) -> Lattice:
        kind, value = self.only(*type(self).model_fields)
        make = Lattice if kind == "vectors" else getattr(Lattice, kind)
        return make(*value) if isinstance(value, tuple) else make(value)


class _Stripe(Section):
    width: Length
    eps: Medium = None
    center: Length | None = None


class _Placed(Section):
    eps: Medium = None
    center: Point | None = None


class _Circle(_Placed):
    radius: Length


class _Rectangle(_Placed):
    size: Point
    angle_deg: Angle | None = None


class _Ellipse(_Placed):
    radii: Point
    angle_deg: Angle | None = None


class _Polygon(_Placed):
    vertices: list[Point]
    angle_deg: Angle | None = None
    holes: list[list[Point]] | None = None


class _Gds(_Placed):
    file: str
    layer: Integer
    datatype: Integer | None = None
    cell: str | None = None


class _File(Section):
    file: str
    sheet: str | None = None


def _image(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, list):
        return [_image(item, info) if isinstance(item, list) else convert(item, "", real=False) for item in value]
    if isinstance(value, np.ndarray):
        return value
    assert isinstance(info.context, Scope)
    source, lattice = _File.model_validate(value), info.context.lattice
    image = info.context.resources.load(read_mask, source.file, **source.given("sheet"))
    if lattice and lattice.is_line and image.ndim == 2 and len(image) == 1:  # one row runs along the only direction
        image = image[0]
    return image.real if image.dtype.kind == "c" and not image.imag.any() else image


_Image = Annotated[Any, PlainValidator(_image)]


class _Mixed(_Placed):
    eps: Medium
    fill: _Image


class _Pixels(Section):
    eps: _Image
    center: Point | None = None


_SHAPES: dict[str, tuple[type[Section], Any]] = {
    "stripe": (_Stripe, Stripe),
    "rectangle": (_Rectangle, Rectangle),
    "circle": (_Circle, Circle),
    "ellipse": (_Ellipse, Ellipse),
    "polygon": (_Polygon, Polygon),
    "pixels": (_Pixels, Pixels),
    "gds": (_Gds, Polygon),
}


def _shapes(value: Any, info: ValidationInfo) -> list[Shape]:
    """The shapes of one table; a drawing has many."""
    if not isinstance(value, Mapping) or "type" not in value:
        raise InputError(f"{reprlib.repr(value)} has no key 'type'; give one of {', '.join(_SHAPES)}")
    table, make = _SHAPES[choose(value["type"], _SHAPES)]
    table = _Mixed if make is Pixels and "fill" in value else table
    shape = table.model_validate({key: item for key, item in value.items() if key != "type"}, context=info.context)
    if not isinstance(shape, _Gds):
        return [make(**shape.given())]
    assert isinstance(info.context, Scope)
    pieces = info.context.resources.load(
        read_outlines, shape.file, layer=shape.layer, datatype=shape.datatype, cell=shape.cell
    )
    return [Polygon(outer, holes=tuple(holes), **shape.given("eps", "center")) for outer, *holes in pieces]


def _layers(value: Any, info: ValidationInfo) -> list[Layer | Sheet | Repeat]:
    """The layers of one table; a sliced one has many."""
    keys = value.keys() if isinstance(value, Mapping) else set()
    marks = {"repeat": _Repeat, "layers": _Repeat, "surface": _Surface, "conductivity": _Sheet}
    table: Any = next((kind for key, kind in marks.items() if key in keys), _Layer)
    return table.model_validate(value, context=info.context).build()


def _slices(value: Any) -> int:
    if whole(value, 1) > MOST_SLICES:
        raise LimitError(f"{whole(value):,} slices are beyond the limit of {MOST_SLICES:,}; use fewer")
    return whole(value)


_Shapes = list[Annotated[Any, PlainValidator(_shapes)]]
_Layers = list[Annotated[Any, PlainValidator(_layers)]]
_Slices = Annotated[int, PlainValidator(_slices)]


def _joined(groups: list[list[Any]] | None) -> list[Any]:
    return [item for group in groups or () for item in group]


def _between(top: Any, bottom: Any, share: float) -> Any:
    """The shape whose lengths and angle lie this share of the way from `top` to `bottom`."""
    changes = {}
    for name in (field.name for field in dataclasses.fields(top)):
        first, last = getattr(top, name), vars(bottom).get(name, ())
        if type(top) is type(bottom) and first == last:
            continue
        if type(top) is not type(bottom) or name in ("eps", "holes") or np.shape(first) != np.shape(last):
            raise InputError(f"{bottom} cannot follow from {top}; keep the type, eps, holes and number of vertices")
        changes[name] = (np.add(first, share * np.subtract(last, first))).tolist()
    return dataclasses.replace(top, **changes)


class _Layer(Section):
    thickness: Length
    eps: Medium = 1.0
    shapes: _Shapes | None = None
    bottom_shapes: _Shapes | None = None
    slices: _Slices | None = None
    coherent: StrictBool = True

    def build(self) -> list[Layer]:
        top, bottom = _joined(self.shapes), _joined(self.bottom_shapes)
        if not self.given("bottom_shapes", "slices"):
            return [Layer(self.thickness, self.eps, top, coherent=self.coherent)]
        if not self.coherent:
            raise InputError("a sloped layer diffracts, which needs phases; remove coherent = false")
        if self.slices is None or len(top) != len(bottom):
            raise InputError("a sloped layer needs slices, and one of bottom_shapes for each of shapes")

        def section(depth: float) -> list[Shape]:
            return [_between(a, b, depth / (self.thickness or 1)) for a, b in zip(top, bottom, strict=True)]

        return slice_profile(self.thickness, section, slices=self.slices, eps=self.eps)


class _Sheet(Section):
    conductivity: SheetConductivity
    shapes: _Shapes | None = None
    holes: _Shapes | None = None

    def build(self) -> list[Sheet]:
        return [Sheet(self.conductivity, _joined(self.shapes), holes=_joined(self.holes))]


class _Surface(Section):
    surface: list[Point]
    period: Length
    slices: _Slices
    below: Medium
    above: Medium = 1.0

    def build(self) -> list[Layer]:
        return slice_surface(self.surface, period=self.period, slices=self.slices, below=self.below, above=self.above)


class _Repeat(Section):
    repeat: Integer
    layers: _Layers

    def build(self) -> list[Repeat]:
        return [Repeat(_joined(self.layers), self.repeat)]


def _lattice(value: Any, info: ValidationInfo) -> Lattice:
    assert isinstance(info.context, Scope)
    info.context.lattice = _Lattice.model_validate(value).build()
    return info.context.lattice


class Structure(Section):
    lattice: Annotated[Any, PlainValidator(_lattice)]
    layers: _Layers = []
    cover: Medium = 1.0
    substrate: Medium = 1.0

    def build(self) -> Stack:
        return Stack(self.lattice, _joined(self.layers), self.cover, self.substrate)


def _orders(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) != 2:
        raise InputError(f"it has {len(value)} numbers; give [Nx, Ny]")
    return tuple(whole(item, 0) for item in value) if isinstance(value, list | tuple) else whole(value, 0)


class Settings(Section):
    """The arguments of Solver."""

    orders: Annotated[Any, PlainValidator(_orders)] = None
    harmonics: Count | None = None
    factorization: Annotated[str, one_of(*RULES)] = "auto"
    disable: list[str] | None = None

    def outline(self, stack: Stack) -> Setup:
        """The solver's set-up, checked on a few harmonics, since a full solver allocates its matrices at once."""
        if not self.given("orders", "harmonics"):
            return Solver(stack, **self.given()).setup
        kept = select_harmonics(stack.lattice, self.orders, self.harmonics)
        Solver(stack, orders=1, **self.given("factorization", "disable"))
        return Setup(stack, None if self.harmonics else kept.reach, self.harmonics, self.factorization, kept.orders)

    def count_harmonics(self, lattice: Lattice) -> int:
        """At most how many are kept, found without listing them."""
        orders = self.orders or 0
        nx, ny = orders if isinstance(orders, tuple) else (orders, 0 if lattice.is_line else orders)
        count = self.harmonics or (2 * nx + 1) * (2 * ny + 1)
        if count > MOST_HARMONICS:
            raise LimitError(
                f"solver: {spoken_count(count)} harmonics would take about {spoken_bytes(solve_bytes(count))} "
                f"of memory a point, and the limit is {MOST_HARMONICS:,} harmonics; keep fewer"
            )
        return count
