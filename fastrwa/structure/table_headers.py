"""What the words in a table's header mean."""

import math
import re
import unicodedata

from fastrwa.errors import InputError
from fastrwa.structure.units import HBAR_C

_ELECTRONVOLT = 2 * math.pi * HBAR_C
# For each unit: its spellings, and what a wavelength of 1 µm is in it.
_LENGTHS = {
    "nm": (r"nm|nanomet(er|re)s?", 1e3),
    "um": (r"[uμ]m|microns?|micromet(er|re)s?", 1.0),
    "mm": (r"mm", 1e-3),
    "m": (r"(?<![^\s(\[_,/])m|met(er|re)s?", 1e-6),
    "angstrom": (r"å|[aå]ngstr[oö]e?ms?", 1e4),
}
_RECIPROCALS = {
    "eV": (r"ev", _ELECTRONVOLT),
    "meV": (r"mev", 1e3 * _ELECTRONVOLT),
    "THz": (r"thz", 299.792458),
    "1/cm": (r"1[/_]cm|cm\^?-1", 1e4),
}

_EPS = r"(e|eps|epsilon|ε|permittivity)"
_REAL, _IMAGINARY = r"(re|real|realpart)", r"(im|imag|imaginary|imaginarypart)"
ROLES = {
    "n": rf"n|n?(refractive)?index(ofrefraction)?n?|{_REAL}(n|index)?|n{_REAL}|n'|nr",
    "k": rf"k|κ|kappa|k?extinction(coefficient|coeff?)?[kκ]?|{_IMAGINARY}(n|index)?|n{_IMAGINARY}|n''|ni",
    "eps1": rf"{_EPS}(1|'|{_REAL})|{_REAL}{_EPS}",
    "eps2": rf"{_EPS}(2|''|{_IMAGINARY})|{_IMAGINARY}{_EPS}",
}
_AXIS = r"wl|wvl|wave ?(length|number)s?|wavelen|lambda|lam|λ|energy|frequency"


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).lower().replace("\u2212", "-").replace("′", "'").replace('"', "''")


def _word(pattern: str, text: str) -> bool:
    return bool(re.search(rf"(?<![^\W_])(?:{pattern})(?![^\W_])", text))


def _units(text: str) -> list[str]:
    return [unit for unit, (spelling, _) in (_LENGTHS | _RECIPROCALS).items() if _word(spelling, _plain(text))]


def find_unit(text: str) -> str | None:
    """The unit that a column's header names, if any."""
    units = _units(text)
    if len(units) > 1:
        raise InputError(f"the unit of {text!r} is ambiguous: {' or '.join(units)}; name one in the header")
    if units and _word("energy|frequency|wave ?number", _plain(text)) and units[0] in _LENGTHS:
        raise InputError(f"the unit of {text!r} is ambiguous: it is a length, but the quantity is not")
    return units[0] if units else None


def column_role(name: str) -> str | None:
    """One of `ROLES`, "axis" for a wavelength or an energy, or None for anything else."""
    text = re.sub(r"[(\[](-|1|a\.? ?u\.?|unitless|dimensionless)[)\]]", "", _plain(name))
    letters = re.sub(r"[^\w']|_", "", text)
    for role, pattern in ROLES.items():
        if re.fullmatch(pattern, letters):
            return role
    # "alpha (1/cm)" and "50 nm film" have units too.
    bare = len(_units(text)) == 1 and re.fullmatch(r"\W*([elwx][\W_]+)?[^\W\d]+\W*", text)
    return "axis" if _word(_AXIS, text) or bare else None


def to_micrometres(value: float, unit: str) -> float:
    return value / _LENGTHS[unit][1] if unit in _LENGTHS else _RECIPROCALS[unit][1] / value
