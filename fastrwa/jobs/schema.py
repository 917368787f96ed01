"""What the tables of a job have in common: their types of value, and errors that name the key."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator

from fastrwa.errors import InputError
from fastrwa.jobs.quantities import Axis, convert, suggest, whole

_MOST_REPORTED = 5


def in_unit(unit: str, *, real: bool = True) -> PlainValidator:
    return PlainValidator(lambda value: convert(value, unit, real=real))


def axis_in(unit: str) -> PlainValidator:
    return PlainValidator(lambda value: Axis.parse(value, unit))


def choose(value: Any, names: Iterable[str]) -> str:
    if not isinstance(value, str) or value.strip().lower() not in names:
        raise InputError(f"{reprlib.repr(value)} is unknown; {suggest(value, names)}")
    return value.strip().lower()


def one_of(*names: str) -> PlainValidator:
    return PlainValidator(lambda value: choose(value, names))


Real = Annotated[float, in_unit("")]
Complex = Annotated[complex, in_unit("", real=False)]
Length = Annotated[float, in_unit("µm")]
Energy = Annotated[float, in_unit("eV")]
Frequency = Annotated[float, in_unit("1/µm")]
Angle = Annotated[float, in_unit("degree")]
Integer = Annotated[int, PlainValidator(lambda value: whole(value))]
Count = Annotated[int, PlainValidator(lambda value: whole(value, 1))]
Point = tuple[Length, Length]


class Section(BaseModel):
    """A table of a job. A key that is left out is None here, and takes the default of the function that it goes to."""

    model_config = ConfigDict(defer_build=True, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            raise InputError(
                f"{reprlib.repr(data)} is not a table; give one with keys of {', '.join(cls.model_fields)}"
            )
        for key in data:
            if key not in cls.model_fields:
                raise InputError(f"unknown key {key!r}; {suggest(key, cls.model_fields)}")
        return data

    @classmethod
    def read(cls, data: Any, where: str = "", context: Any = None) -> Self:
        return located(lambda: cls.model_validate(data, context=context), where)

    def given(self, *names: str) -> dict[str, Any]:
        """The values that were set, of these keys or else of all."""
        return {name: value for name, value in self if value is not None and name in (names or (name,))}

    def only(self, *names: str) -> tuple[str, Any]:
        """The name and value of the one key among these that was set."""
        given = self.given(*names)
        if len(given) != 1:
            raise InputError(f"give exactly one of {', '.join(names)}; got {' and '.join(given) or 'none'}")
        return given.popitem()


def located(build: Callable[[], Any], where: str) -> Any:
    """The result of `build`, or an InputError that starts with the place of each fault."""
    try:
        return build()
    except InputError as error:
        raise InputError(f"{where}: {error}" if where else str(error)) from None
    except ValidationError as error:
        lines = []
        for fault in error.errors()[:_MOST_REPORTED]:
            place = where + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
            if fault["type"] == "value_error":
                problem = str(fault["ctx"]["error"])
            elif fault["type"] == "missing":
                problem = "this is missing; add it"
            else:
                problem = f"{fault['msg'].replace('valid tuple', 'list')}, not {reprlib.repr(fault['input'])}"
            lines.append(f"{place.lstrip('.')}: {problem}" if place else problem)
        raise InputError("\n".join(lines)) from None
