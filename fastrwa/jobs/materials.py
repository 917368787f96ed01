"""Materials in a job, and the files that a job refers to."""

import hashlib
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import PlainValidator, StrictBool, ValidationInfo

from fastrwa.errors import InputError
from fastrwa.jobs.quantities import convert, suggest
from fastrwa.jobs.schema import Angle, Complex, Energy, Frequency, Length, Real, Section, in_unit
from fastrwa.results.stacks import stack_to_dict
from fastrwa.structure import PEC, Conductivity, Lattice, Material, Stack, graphene
from fastrwa.structure.readers.files import read_bytes
from fastrwa.structure.units import UNITS


@dataclass
class Resources:
    """What was read from files. It travels with the job, so workers need no shared file system."""

    folder: Path
    loaded: dict[tuple, Any] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)

    def load(self, reader: Callable[..., Any], file: str, **options: Any) -> Any:
        key = (reader.__name__, file, repr(options))
        if key not in self.loaded:
            path = self.folder / os.path.expanduser(file)
            if not os.path.exists(path):  # a job that was written on Windows
                path = self.folder / os.path.expanduser(file.replace("\\", "/"))
            self.loaded[key] = reader(path, **options)
            self.digests[file] = hashlib.sha256(read_bytes(path)).hexdigest()
        return self.loaded[key]

    def lookup(self, name: str) -> Material:
        if ("lookup", name) not in self.loaded:
            material = self.loaded["lookup", name] = Material.lookup(name)
            self.digests[name] = hashlib.sha256(repr(material_to_dict(material)).encode()).hexdigest()
        return self.loaded["lookup", name]


@dataclass
class Scope:
    """What a table may refer to: files, the materials named so far, and the lattice once it has been read."""

    resources: Resources
    materials: dict[str, Any] = field(default_factory=dict)
    lattice: Lattice | None = None


def material_to_dict(material: Material) -> dict[str, Any]:
    return stack_to_dict(Stack(Lattice.line(1.0), [], substrate=material))["substrate"]


def _is_pec(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "pec"


def medium(value: Any, scope: Scope) -> Any:
    """A permittivity, the name of a material, or a table that defines one."""
    if isinstance(value, Material):
        return value
    if isinstance(value, Mapping):
        return _Material.model_validate(value, context=scope).build(scope)
    if isinstance(value, str) and value in scope.materials:
        return scope.materials[value]
    if _is_pec(value):
        return PEC
    if isinstance(value, str) and not re.match(r"\W*\d", value):
        raise InputError(f"no material {value!r} is defined above in [materials]; {suggest(value, scope.materials)}")
    return convert(value, "", real=False)


def _medium(value: Any, info: ValidationInfo) -> Any:
    assert isinstance(info.context, Scope)
    return medium(value, info.context)


Medium = Annotated[Any, PlainValidator(_medium)]


class _Tensor(Section):
    xx: Medium
    yy: Medium
    zz: Medium
    xy: Medium = None
    yx: Medium = None
    xz: Medium = None
    zx: Medium = None
    yz: Medium = None
    zy: Medium = None


def _direction(value: Any) -> Any:
    return [convert(part, "") for part in value] if isinstance(value, list | tuple) else value


_Direction = Annotated[Any, PlainValidator(_direction)]


class _Uniaxial(Section):
    ordinary: Medium
    extraordinary: Medium
    axis: _Direction = None


class _Gyrotropic(Section):
    eps: Medium
    gyration: Medium
    axis: _Direction = None


class _Rotation(Section):
    axis: _Direction
    angle_deg: Angle


class _Drude(Section):
    plasma_energy: Energy
    damping: Energy
    eps_inf: Complex | None = None


class _Lorentz(Section):
    oscillators: list[tuple[Real, Energy, Energy]]
    eps_inf: Medium = None


class _Sellmeier(Section):
    b: list[Real]
    c: list[Annotated[float, in_unit("µm²")]]
    eps_inf: Real | None = None


class _Table(Section):
    n: list[Complex]
    k: list[Real] | None = None
    energy: list[Energy] | None = None
    wavelength: list[Length] | None = None
    frequency: list[Frequency] | None = None


class SpectralRange(Section):
    energy: tuple[Energy, Energy] | None = None
    wavelength: tuple[Length, Length] | None = None
    frequency: tuple[Frequency, Frequency] | None = None

    @property
    def window(self) -> dict[str, Any]:
        return dict([self.only(*UNITS)])


class _Material(Section):
    eps: Medium = None
    n: Complex | None = None
    tensor: _Tensor | None = None
    uniaxial: _Uniaxial | None = None
    gyrotropic: _Gyrotropic | None = None
    drude: _Drude | None = None
    lorentz: _Lorentz | None = None
    sellmeier: _Sellmeier | None = None
    table: _Table | None = None
    lookup: str | None = None
    file: str | None = None
    unit: str | None = None
    columns: list[str] | None = None
    sheet: str | None = None
    mu: Medium = None
    fit: SpectralRange | None = None
    rotated: list[_Rotation] = []

    def build(self, scope: Scope) -> Material:
        formulas = ("tensor", "uniaxial", "gyrotropic", "drude", "lorentz", "sellmeier")
        kind, value = self.only("eps", "n", *formulas, "table", "lookup", "file")
        if kind != "file" and self.given("unit", "columns", "sheet"):
            raise InputError(f"unit, columns and sheet describe a file, and this material has {kind}; remove them")
        if kind == "n":
            material = Material(n=value, **self.given("mu"))
        elif kind == "tensor":
            material = Material.tensor(**value.given(), **self.given("mu"))
        else:
            if kind == "file":
                value = scope.resources.load(Material.from_file, value, **self.given("unit", "columns", "sheet"))
            elif kind == "lookup":
                value = scope.resources.lookup(value)
            elif kind != "eps":
                value = getattr(Material, kind)(**value.given())
            material = value if isinstance(value, Material) and self.mu is None else Material(value, **self.given("mu"))
        for rotation in self.rotated:
            material = material.rotated(**rotation.given())
        return material.fit(**self.fit.window) if self.fit else material


def _conductivity(value: Any, info: ValidationInfo) -> Any:
    """Siemens, "PEC", or a table that defines a conductivity."""
    if isinstance(value, Mapping):
        return _Conductivity.model_validate(value, context=info.context).build()
    if isinstance(value, Conductivity | Material):
        return value
    return PEC if _is_pec(value) else convert(value, "S", real=False)


SheetConductivity = Annotated[Any, PlainValidator(_conductivity)]


class _Graphene(Section):
    fermi_energy: Energy
    relaxation_time_ps: Annotated[float, in_unit("ps")]
    temperature: Annotated[float, in_unit("K")] | None = None
    interband: StrictBool | None = None


class _Film(Section):
    material: Medium
    thickness: Length


class _PlaneTensor(Section):
    xx: SheetConductivity
    yy: SheetConductivity
    xy: SheetConductivity = 0.0
    yx: SheetConductivity = 0.0


class _Conductivity(Section):
    graphene: _Graphene | None = None
    film: _Film | None = None
    tensor: _PlaneTensor | None = None

    def build(self) -> Conductivity:
        kind, value = self.only("graphene", "film", "tensor")
        if kind == "tensor":
            return Conductivity([[value.xx, value.xy], [value.yx, value.yy]])
        return graphene(**value.given()) if kind == "graphene" else Conductivity.of_film(**value.given())
