"""Numbers with units, the axes made of them, and sums and products of parameters. Nothing is evaluated as code."""

import cmath
import difflib
import math
import re
import reprlib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from fastrwa.errors import InputError

_LENGTHS = {"pm": "1e-6", "nm": "1e-3", "um": "1", "mm": "1e3", "cm": "1e4", "m": "1e6"}
# Spelling: (the unit that fastrwa works in, factor). Decimal factors make "300 nm" the very same float as 0.3.
_UNITS: dict[str, tuple[str, Decimal]] = {
    **{name: ("µm", Decimal(size)) for name, size in _LENGTHS.items()},
    **{f"{name}2": ("µm²", Decimal(size) ** 2) for name, size in _LENGTHS.items()},
    **{f"rad/{name}": ("rad/µm", 1 / Decimal(size)) for name, size in _LENGTHS.items()},
    **{form.format(name): ("1/µm", 1 / Decimal(size)) for name, size in _LENGTHS.items() for form in ("1/{}", "{}-1")},
    **dict.fromkeys(("micron", "microns"), ("µm", Decimal(1))),
    **dict.fromkeys(("å", "angstrom"), ("µm", Decimal("1e-4"))),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), ("degree", Decimal(1))),
    "rad": ("degree", Decimal(180 / math.pi)),
    "ev": ("eV", Decimal(1)),
    "mev": ("eV", Decimal("1e-3")),
    "uev": ("eV", Decimal("1e-6")),
    "kev": ("eV", Decimal("1e3")),
    "thz": ("1/µm", 1 / Decimal("299.792458")),
    "ghz": ("1/µm", 1 / Decimal("299792.458")),
    **{name: ("ps", Decimal(size)) for name, size in (("fs", "1e-3"), ("ps", "1"), ("ns", "1e3"))},
    **{name: ("S", Decimal(size)) for name, size in (("s", "1"), ("ms", "1e-3"), ("us", "1e-6"))},
    "k": ("K", Decimal(1)),
}
_EXAMPLES = {
    "": "a plain number, such as 2.25",
    "µm": 'a length, such as "300 nm" or "0.3 um"',
    "µm²": 'a squared length, such as "0.01 um^2"',
    "eV": 'an energy, such as "2.7 eV" or "2700 meV"',
    "ps": 'a time, such as "250 fs" or "0.25 ps"',
    "S": 'a conductance, such as "0.06 mS", or "1e-4+2e-3j" in siemens',
    "K": 'a temperature, such as "300 K"',
    "degree": 'an angle, such as "30 deg" or "0.5 rad"',
    "rad/µm": 'a wavenumber, such as "0.1 rad/um"',
    "1/µm": 'a frequency, such as "0.5 1/um" or "193 THz"',
}
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?) ?(\S*)")
_REFERENCE = re.compile(r"\$(\w*)")
# A step that divides the range but for the rounding of decimal fractions still reaches `stop`.
_STEP_SLACK = 1e-9


class Quantity(NamedTuple):
    """`unit` is one that fastrwa works in, or "" for a bare number."""

    value: Any
    unit: str = ""


def suggest(word: Any, known: Iterable[str]) -> str:
    """The remedy for a name that is not among `known`."""
    names = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).strip().lower(), names, n=1, cutoff=0.5)
    listed = f"choose from {', '.join(names.values())}" if names else "none is defined"
    return f"did you mean {names[close[0]]!r}?" if close else listed


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "")
    return " ".join(text.split())


def parse(value: Any) -> Quantity:
    """A number, or text such as "300 nm" or "2.25+0.1j"."""
    if isinstance(value, Quantity):
        return value
    found = None
    if isinstance(value, int | float | complex | np.number) and not isinstance(value, bool):
        found = Quantity(value)
    elif isinstance(value, str):
        found = _parse_text(_tidy(value))
    if found is None:
        hint = "; write a decimal point and no commas" if isinstance(value, str) and "," in value else ""
        raise InputError(f"{reprlib.repr(value)} is not a number{hint}")
    try:
        number = complex(found.value)
    except OverflowError:
        number = complex(math.inf)
    if not cmath.isfinite(number):
        raise InputError(f"{reprlib.repr(value)} is not a finite number")
    return Quantity(number if number.imag else number.real, found.unit)


def _parse_text(text: str) -> Quantity | None:
    try:
        return Quantity(complex(re.sub(r"i$", "j", re.sub(r" ?([+-]) ?", r"\1", text))))
    except ValueError:
        match = _QUANTITY.fullmatch(text)
    if match is None or "," in text:
        return None
    spelling = match[2].replace("μ", "u").replace("^", "")
    if spelling.lower() not in _UNITS or spelling in ("MeV", "Mm"):
        raise InputError(f"{text!r} has the unknown unit {match[2]!r}; use nm, um, eV, meV, THz, deg or rad/um")
    unit, factor = _UNITS[spelling.lower()]
    return Quantity(float(Decimal(match[1]) * factor), unit)


def convert(value: Any, unit: str, *, real: bool = True) -> Any:
    """The number in `unit`. A bare number is taken to be in it already."""
    found = parse(value)
    fits = found.unit in ("", unit) or (found.unit, unit) == ("1/µm", "rad/µm")
    if not fits or (real and isinstance(found.value, complex)):
        shown = f"{found.value} {found.unit}".strip() if isinstance(value, Quantity) else value
        raise InputError(f"{shown!r} does not fit here; give {_EXAMPLES[unit]}")
    return found.value


def whole(value: Any, least: int | None = None) -> int:
    number = convert(value, "")
    if number != int(number) or (least is not None and number < least):
        raise InputError(f"{number:g} is not a whole number{'' if least is None else f' of {least} or more'}")
    return int(number)


@dataclass(frozen=True)
class Axis:
    """One value, a list, or `count` even steps. A range takes no memory until `values` is read."""

    unit: str
    listed: Sequence[Any]  # every value, or a range's two ends
    count: int
    is_swept: bool = True

    @classmethod
    def parse(cls, value: Any, unit: str | None = None) -> "Axis":
        """unit: what the values must be in. Without it they may be in any one unit, or be names."""
        if isinstance(value, Mapping):
            return cls._range(value, unit)
        value = value.tolist() if isinstance(value, np.ndarray) else value
        is_swept = isinstance(value, list | tuple)
        items = list(value) if is_swept else [value]
        if not items:
            raise InputError("the list is empty; give at least one value")
        if unit is None and any(isinstance(item, str) and not re.match(r"[-+(.]*\d", _tidy(item)) for item in items):
            if not all(isinstance(item, str) for item in items):
                raise InputError(f"{reprlib.repr(value)} mixes names and numbers; name each material in [materials]")
            return cls("", tuple(items), len(items), is_swept)
        return cls(*_in_one_unit(items, unit), len(items), is_swept)

    @classmethod
    def _range(cls, table: Mapping[str, Any], unit: str | None) -> "Axis":
        keys = ("start", "stop", "count", "step")
        for key in table.keys() - keys:
            raise InputError(f"unknown key {key!r}; {suggest(key, keys)}")
        if not {"start", "stop"} < table.keys() or len(table) != 3:
            raise InputError(f"the range has {', '.join(table) or 'no keys'}; give start, stop, and count or step")
        ends = [table[key] for key in ("start", "stop", "step") if key in table]
        unit, (start, stop, *steps) = _in_one_unit(ends, unit)
        if not steps:
            return cls(unit, (start, stop), whole(table["count"], 1))
        ratio = (stop - start) / steps[0] if steps[0] else math.inf
        if isinstance(ratio, complex) or not 0 <= ratio < math.inf:
            raise InputError(f"step {table['step']!r} does not lead from start to stop; change its size or sign")
        count = int(ratio * (1 + _STEP_SLACK))
        return cls(unit, (start, stop if count >= ratio * (1 - _STEP_SLACK) else start + count * steps[0]), count + 1)

    @property
    def is_text(self) -> bool:
        return isinstance(self.listed[0], str)

    def values(self, part: slice = slice(None)) -> np.ndarray:
        start, stop, _ = part.indices(self.count)
        if self.count <= len(self.listed):
            return np.array(self.listed[start:stop])
        first, last = self.listed
        positions = np.arange(start, stop)
        return np.where(positions == self.count - 1, last, positions * ((last - first) / (self.count - 1)) + first)

    def at(self, index: int) -> Any:
        value = self.values(slice(index, index + 1))[0].item()
        return value if self.is_text else Quantity(value, self.unit)

    @property
    def extremes(self) -> tuple[int, int]:
        """The positions of the least and the greatest value."""
        listed = np.real(self.listed[: self.count])
        low, high = (self.count - 1 if i == len(listed) - 1 else int(i) for i in (listed.argmin(), listed.argmax()))
        return low, high

    @property
    def span(self) -> Any:
        """(least, greatest), or the one value."""
        low, high = (self.at(index).value for index in self.extremes)
        return low if low == high else (low, high)


def _in_one_unit(items: list[Any], unit: str | None) -> tuple[str, tuple[Any, ...]]:
    parsed = [parse(item) for item in items]
    units = {quantity.unit for quantity in parsed if quantity.unit or quantity.value}
    if len(units) > 1:
        raise InputError(f"{reprlib.repr(items)} differ in their kind of unit; give each value its unit")
    if unit is None:
        return units.pop() if units else "", tuple(quantity.value for quantity in parsed)
    return unit, tuple(convert(item, unit) for item in items)


def references(value: Any) -> list[str]:
    """Every $name in a nest of tables and lists, as often as it occurs."""
    if isinstance(value, Mapping):
        return references([item for key, item in value.items() if key != "file"])
    if isinstance(value, list | tuple):
        return [name for item in value for name in references(item)]
    return _REFERENCE.findall(value) if isinstance(value, str) else []


def substitute(value: Any, parameters: Mapping[str, Any], where: str) -> Any:
    """A copy with each "$name", or sum of products such as "$total - 0.5 * $depth", worked out."""
    if isinstance(value, Mapping):
        return {k: v if k == "file" else substitute(v, parameters, f"{where}.{k}") for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [substitute(item, parameters, f"{where}[{i}]") for i, item in enumerate(value)]
    if not isinstance(value, str) or "$" not in value:
        return value
    for name in set(references(value)) - parameters.keys():
        raise InputError(f"{where}: ${name} is not in [parameters]; {suggest(name, parameters)}")
    text = _tidy(value)
    if _REFERENCE.fullmatch(text):
        return parameters[text[1:]]
    try:
        pieces = ["+", *re.split(r" ([+-]) ", text)]
        terms = [_product(term, parameters) for term in pieces[1::2]]
        unit, values = _in_one_unit(terms, None)
    except (InputError, ZeroDivisionError) as error:
        raise InputError(f'{where}: {value!r} cannot be worked out as "$a * $b - $c / 2" can: {error}') from None
    return Quantity(sum(-v if sign == "-" else v for sign, v in zip(pieces[::2], values, strict=True)), unit)


def _product(term: str, parameters: Mapping[str, Any]) -> Quantity:
    # A slash that is followed by a letter is part of a unit.
    pieces = ["*", *re.split(r" ?(\*|/(?![^\W\d])) ?", re.sub(r"^-\$", "-1*$", term))]
    value, unit = 1.0, ""
    for operator, piece in zip(pieces[::2], pieces[1::2], strict=True):
        factor = parse(parameters[piece[1:]] if _REFERENCE.fullmatch(piece) else piece)
        if factor.unit and unit != ("" if operator == "*" else factor.unit):
            raise InputError("its units do not combine into one")
        value = value * factor.value if operator == "*" else value / factor.value
        unit = unit if not factor.unit else factor.unit if operator == "*" else ""
    return Quantity(value, unit)
