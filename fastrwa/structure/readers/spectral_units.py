"""The unit of a table's spectral column, from the words that name it."""

import math
import re
from typing import NamedTuple

from fastrwa.errors import InputError
from fastrwa.structure.readers.rows import plain_text
from fastrwa.structure.units import HBAR_C

_LIGHT_SPEED = 299_792_458e6  # µm/s
_ELECTRONVOLT = 2 * math.pi * HBAR_C
# For each unit: its spellings, and what a wavelength of 1 µm is in it.
_LENGTHS = {
    "pm": (r"pm", 1e6),
    "angstrom": (r"å|ang|[aå]ngstr[oö]e?ms?", 1e4),
    "nm": (r"nm|nanomet(er|re)s?", 1e3),
    "um": (r"[uμ]m|microns?|micromet(er|re)s?", 1.0),
    "mm": (r"mm", 1e-3),
    "cm": (r"cm", 1e-4),
    "m": (r"(?<![^\s(\[_,/])m|met(er|re)s?", 1e-6),
}
_ENERGIES = {"meV": (r"mev", 1e3 * _ELECTRONVOLT), "eV": (r"ev", _ELECTRONVOLT), "keV": (r"kev", 1e-3 * _ELECTRONVOLT)}
_CYCLES = {
    f"{prefix}Hz": (f"{prefix.lower()}hz", _LIGHT_SPEED / 10**power)
    for prefix, power in (("", 0), ("k", 3), ("M", 6), ("G", 9), ("T", 12), ("P", 15))
}
_RADIANS = {
    "rad/s": (r"rad[/_ ]s(ec)?(\^?-1)?", 2 * math.pi * _LIGHT_SPEED),
    "rad/ps": (r"rad[/_]ps|trad[/_]s", 2e-12 * math.pi * _LIGHT_SPEED),
    "rad/fs": (r"rad[/_]fs|prad[/_]s", 2e-15 * math.pi * _LIGHT_SPEED),
}
_WAVENUMBERS = {"1/cm": (r"1[/_]cm|cm\^?\{?-1", 1e4), "1/um": (r"1[/_][uμ]m|[uμ]m\^?\{?-1", 1.0)}
_UNITS = _WAVENUMBERS | _RADIANS | _CYCLES | _ENERGIES | _LENGTHS  # "1/cm" is looked for before "cm"
KNOWN = "'nm', 'um', 'angstrom', 'mm', 'm', 'eV', 'keV', 'Hz', 'THz', 'rad/s' or '1/cm'"

ANGULAR = r"omega|ω|angular|circular|pulsation"
NOT_A_LENGTH = rf"energy|freq|frequency|wave[ _]?numbers?|[hħ][ _]?(ν|nu|v|ω|omega)|ν|nu|{ANGULAR}"
# A power of ten that stands right before the unit, as in "frequency (10^14 Hz)".
_POWER = re.compile(
    r"(?<=[(\[/,])[ _]*(?:1?[ _]*[x×*][ _]*)?(?:10\^[({]?|1(?:\.0*)?e)([+-]?\d+)[)}]?[ _*·]*(?=[^\W\d])"
)
FACTOR = re.compile(r"10\^|10-\d|\de[+-]?\d|(?:[×*/]|(?<![^\W\d_])x)[ _]*\d|(?<![^\W_])10+(?![\d.])|2[ _*]*(π|pi)")
_PER_LENGTH = re.compile(r"(1|rad)[/_](p|n|[uμ]|m|c)?m(?![^\W_])|(m|å)\^?\{?-1|1/[åa]|1/(λ|lam|wave)")


class Unit(NamedTuple):
    name: str
    scale: float = 1.0  # the numbers are in this many of it

    def to_micrometres(self, value: float) -> float:
        per_micrometre = _UNITS[self.name][1]
        return value * self.scale / per_micrometre if self.name in _LENGTHS else per_micrometre / (value * self.scale)

    def __str__(self) -> str:
        return self.name if self.scale == 1 else f"{self.scale:g} {self.name}"


def lowered(text: str) -> str:
    return plain_text(text).lower().replace("′", "'").replace("’", "'").replace('"', "''")


def word(pattern: str) -> str:
    return rf"(?<![^\W_])(?:{pattern})(?![^\W_])"


def has_word(pattern: str, text: str) -> bool:
    return bool(re.search(word(pattern), text))


def without_units(text: str) -> tuple[str, list[str]]:
    """Lowered text with its units taken out, and their names."""
    found = []
    for name, (spelling, _) in _UNITS.items():
        text, count = re.subn(word(spelling), " ", text)
        found += [name] * bool(count)
    return text, found


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else, such as "(nm)"."""
    rest, found = without_units(_POWER.sub("", f"({lowered(text)})"))
    return bool(re.fullmatch(r"[\W_]*" if found else r"[\W_]*a[\W_]*", rest))


def find_unit(text: str) -> Unit | None:
    """The unit that a column's name gives, if any."""
    name = lowered(text)
    power = _POWER.search(f"({name}" if is_unit(text) else name)
    rest, found = without_units(_POWER.sub("", f"({name}"))
    if not found and re.search(r"(?<![^\W_])a°?[\s)\]]*$", rest):
        found = ["angstrom"]
    if len(found) > 1:
        raise InputError(f"the unit of {text!r} is ambiguous: {' or '.join(found)}; name one in the header")
    if not found:
        return None
    if FACTOR.search(rest) or (found[0] in _LENGTHS and _PER_LENGTH.search(name)):
        raise InputError(f"the unit of {text!r} is not understood; convert the column to one of {KNOWN}")
    return Unit(found[0], 10.0 ** int(power[1]) if power else 1.0)


def choose_unit(quantity: str, stated: Unit | None, given: Unit | None) -> Unit | None:
    """The unit of a column, from the file and from `unit=`. quantity: the words that the file has for the column."""
    name = lowered(quantity)
    is_angular = has_word(ANGULAR, name) or bool(re.match(r"\W*w(?![^\W_])", name))
    if is_angular and stated and stated.name in _CYCLES:
        if given and given.name in _CYCLES | _RADIANS:
            return given
        raise InputError(
            f"{quantity.strip()!r} is an angular frequency, but {stated} counts cycles; give unit='rad/s', 'rad/ps' or "
            f"'rad/fs' if the numbers hold the factor 2π, and unit='{stated}' if they do not"
        )
    if stated and given and stated != given:
        raise InputError(f"its header gives the unit {stated}, but unit='{given}'; correct one of them")
    unit = stated or given
    if unit and unit.name in _LENGTHS and has_word(NOT_A_LENGTH, name):
        raise InputError(f"the unit of {quantity.strip()!r} is ambiguous: {unit} is a length, but the quantity is not")
    if unit and unit.name == "1/um" and (is_angular or has_word(r"wave[ _]?(number|vector)s?|k0?", name)):
        raise InputError(f"{quantity.strip()!r} may be 1/λ or 2π/λ; if it is 1/λ, head the column 'frequency (1/um)'")
    return unit
