"""Tables of optical constants from CSV and text files, as people and their programs save them.

The rows are cut into blocks, one for each header. A block's header gives each column its role, and the unit of the
spectral column. Numbers with no header are read as axis, n, k, unless the words above them suggest anything else.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastrwa.errors import FileFormatError, InputError
from fastrwa.structure import checks
from fastrwa.structure.dispersion import Samples, Table
from fastrwa.structure.readers import headers, sopra
from fastrwa.structure.readers.headers import PAIRS, QUANTITIES
from fastrwa.structure.readers.rows import NUMBER, Row, check_decimal_marks, read_rows, to_float
from fastrwa.structure.readers.spectral_units import (
    FACTOR,
    KNOWN,
    Unit,
    choose_unit,
    find_unit,
    is_unit,
    lowered,
    without_units,
)

# refractiveindex.info heads micrometres with a bare "wl"; a table that starts above this is likelier in nm.
_LEAST_LIKELY_NANOMETRES = 100.0
_NAME_THEM = "name them with columns=, such as ['wavelength', 'n', 'k']"
# A title gives the unit only where it speaks of the axis: "wavelength in nm", but not "50 nm gold".
_UNIT_PHRASE = re.compile(
    r"(?P<quantity>(angular\W+)?(wavelength|lambda|energy|frequency|omega|wavenumber)|(?<!thickness )units?|\bvs)s?"
    r"\W+(units?\W+)?((is |are )?in\W+)?(?P<unit>(10\^\S+ |1e\S+ )?[^\s,;]+)",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"((grand |sub)?totals?|summe?|gesamt|mean|average|avg|median|std\w*)\W*", re.IGNORECASE)


@dataclass
class _Block:
    """Rows of numbers, with the lines of text above them."""

    above: list[Row] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def cells(self, index: int) -> list[str]:
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def column(self, index: int) -> np.ndarray:
        """The numbers of one column, with NaN for an empty cell."""
        for row, cell in zip(self.rows, self.cells(index), strict=True):
            if cell and not NUMBER.fullmatch(cell):
                raise row.error(f"has {cell!r} where a number belongs; correct it")
        return np.array([to_float(cell) if cell else np.nan for cell in self.cells(index)])

    def counts_rows(self, index: int) -> bool:
        cells = self.cells(index)
        return cells[0] in ("0", "1") and cells == [str(int(cells[0]) + step) for step in range(len(cells))]


class _Columns(NamedTuple):
    roles: list[str | None]
    names: list[str]


class _Entry(NamedTuple):
    wavelength: float
    value: float
    row: Row


def _blocks(rows: list[Row]) -> list[_Block]:
    """A block starts at each header. Text may precede a header or end the file, but not interrupt numbers."""
    data = [row for row in rows if row.is_data]
    if not data:
        raise InputError("it has no rows of numbers; each row needs a wavelength or energy, n, and k if any")
    width = len(data[-1].cells)
    text = [row for row in rows if not row.is_data]
    known = [row.number for row in text if headers.header_names(row)]
    heads = {*known, *(row.number for row in text if headers.unknown_names(row, width))}
    # Numbers above the first header, or above a line that is only a unit, belong to the title.
    marks = sorted(heads | {row.number for row in text if is_unit(row.text)})
    early = [number for number in marks if sum(row.number < number for row in data) < 2]
    start = next((number for number in known or early if number < data[-1].number), 0)
    blocks = [_Block()]
    pending: list[Row] = []
    for row in rows:
        if row.number < start or not row.is_data:
            is_begun = row.numbers and (known or blocks[-1].rows) or row.is_numeric and len(row.cells) > 1
            is_count = len(row.cells) == 1 and row.cells[0] == str(len(data)) and not blocks[-1].rows
            if row.number > start and row.number not in heads and is_begun and not is_count:
                if row.is_numeric or row.number < data[-1].number:
                    raise row.error("starts a row of numbers but does not complete it; correct or remove it")
            pending.append(row)
            continue
        if any(map(_SUMMARY.fullmatch, row.cells)):
            raise row.error("sums up other rows, and is no measurement; remove it")
        if not blocks[-1].rows:
            blocks[-1].above = pending
        elif any(line.number in heads for line in pending):
            blocks.append(_Block(pending))
        elif stray := [line for line in pending if not line.is_comment]:
            raise stray[0].error("interrupts the numbers; correct or remove it")
        blocks[-1].rows.append(row)
        pending = []
    return blocks


def _header(block: _Block) -> tuple[Row | None, list[str]]:
    """The line that names the columns, understood or not, and the names in it."""
    found = [(row, headers.header_names(row) or headers.unknown_names(row, block.width)) for row in block.above]
    candidates = [(row, names) for row, names in found if names]
    known = [(row, names) for row, names in candidates if headers.header_names(row)]
    if not known and (listed := headers.listed_names(block.above)):
        return block.above[-1], listed
    if not candidates:
        return None, []
    header, names = candidates[-1]
    # A row of units may look like a header that is not understood.
    if known and any(map(is_unit, names)):
        header, names = known[-1]
    is_commented = header.text.lstrip().startswith(";") and len(names) == block.width + 1 and not names[0]
    names = names[1:] if is_commented else names  # between semicolons, the comment's mark made an empty cell
    return header, names


def _with_units(block: _Block, header: Row, columns: _Columns) -> _Columns:
    """The names with the cells of a row of units below the header."""
    names = list(columns.names)
    for row in block.above:
        if row.number > header.number and len(row.cells) <= len(names):
            for index, cell in enumerate(row.cells):
                if columns.roles[index] == "axis" and is_unit(cell):
                    names[index] += f" ({cell})"
                elif columns.roles[index] in QUANTITIES and len(row.cells) == len(names) and not row.is_comment:
                    if FACTOR.search(lowered(cell)) or without_units(lowered(cell))[1] or re.search("%|deg|°", cell):
                        raise row.error(f"gives {names[index]!r} the unit {cell!r}, but it has none; convert it")
    return _Columns(columns.roles, names)


def _unnamed_columns(block: _Block) -> _Columns:
    """Axis, n and k, unless the lines above give reason to doubt it."""
    filled = [index for index in range(block.width) if any(block.cells(index))]
    width, last = len(filled), block.above[-1] if block.above else None
    doubt = headers.names_other_data(block.above, width)
    follows_unit = len(block.above) > 1 and is_unit(block.above[-2].text)  # where a Woollam file names its kind
    if last and (headers.is_labels(last, block.width) or follows_unit and not last.numbers and not last.is_comment):
        doubt = last
    if doubt:
        raise doubt.error(f"does not say that the columns below are n and k; if they are, {_NAME_THEM}")
    if width > 3:
        raise InputError(f"it does not say which of its {width} columns are n and k; {_NAME_THEM}")
    roles = dict(zip(filled, ("axis", "n", "k"), strict=False))
    return _Columns([roles.get(index) for index in range(block.width)], [""] * block.width)


def _named_columns(block: _Block, header: Row, names: list[str]) -> _Columns:
    roles = headers.column_roles(names)
    if names[0] == "" and "axis" not in roles:  # Woollam's word for the kind names no axis
        roles[0] = "axis"
    if block.width > len(names):
        wide = next(row for row in block.rows if len(row.cells) == block.width)
        raise wide.error(
            f"has {block.width} values for {len(names)} columns; with decimal commas, separate the columns by "
            f"semicolons, and otherwise {_NAME_THEM}"
        )
    if block.width < len(names) and (names != header.cells or None in roles[: block.width]):
        raise header.error(f"has {len(names)} names for {block.width} columns; {_NAME_THEM}")
    first_axis = roles.index("axis") if "axis" in roles else 0
    counters = {index for index in range(first_axis) if names[index] != "n" and block.counts_rows(index)}
    parts = dict(zip(("real", "imag"), headers.titled_pair(block.above) or (None, None), strict=True))
    roles = [None if index in counters else parts.get(role, role) for index, role in enumerate(roles)]  # type: ignore[arg-type]
    if "axis" not in roles or not any(set(pair) <= set(roles) for pair in PAIRS):
        unknown = [
            name
            for index, (name, role) in enumerate(zip(names, roles, strict=True))
            if role not in ("axis", "n", "k")
            and index not in counters
            and any(map(NUMBER.fullmatch, block.cells(index)))
        ]
        if unknown:
            raise header.error(
                f"names {' and '.join(map(repr, unknown))}, but a material needs an axis with n and k, eps1 and eps2, "
                f"or the X-ray delta and beta; if the columns are those, {_NAME_THEM}, with '' for those to skip"
            )
    for index, (name, role) in enumerate(zip(names, roles, strict=True)):
        if not role and headers.is_further_constant(name) and any(block.cells(index)) and not block.counts_rows(index):
            raise header.error(
                f"names {name!r} too, but a file gives one permittivity; {_NAME_THEM}, with '' for those to skip, "
                "and join several readings with Material(eps, mu=) or Material.tensor"
            )
    return _Columns(roles, names)


def _columns(block: _Block, given: Sequence[str] | None) -> _Columns:
    header, names = _header(block)
    if given is not None:
        stated = names + [""] * len(given)
        found = _Columns(
            [headers.column_role(name) for name in given], [f"{a} {b}" for a, b in zip(given, stated, strict=False)]
        )
    else:
        found = _named_columns(block, header, names) if header else _unnamed_columns(block)
    if any(found.roles.count(role) > 1 for role in QUANTITIES):
        raise InputError(f"it has several columns for one quantity, {names}; {_NAME_THEM}, with '' for those to skip")
    return _with_units(block, header, found) if header else found


def _titled_unit(block: _Block) -> tuple[str, Unit | None]:
    """The unit that the lines above the numbers give to the axis, and their word for the axis."""
    found: dict[Unit | None, str] = {}
    for row in block.above:
        if is_unit(row.text):
            found[find_unit(row.text)] = ""
        for phrase in _UNIT_PHRASE.finditer(row.text):
            if is_unit(phrase["unit"]) and phrase["unit"] != "a":
                found[find_unit(phrase["unit"])] = phrase["quantity"]
    if len(found) > 1:
        raise InputError(f"its title gives the units {' and '.join(map(str, found))}; put the right one in a header")
    return next(((quantity, unit) for unit, quantity in found.items()), ("", None))


def _wavelengths(block: _Block, columns: _Columns, axis: int, given: Unit | None) -> np.ndarray:
    """The spectral column in µm; NaN for an empty cell."""
    name, positions = columns.names[axis], block.column(axis)
    quantity, stated = ("", find_unit(name)) if find_unit(name) else _titled_unit(block)
    unit = choose_unit(f"{name} {quantity}", stated, given)
    for position, row in zip(positions, block.rows, strict=True):
        if position <= 0 or position == np.inf:
            raise row.error("needs a wavelength or energy above zero; correct or remove it")
    if np.isnan(positions).all():
        raise block.rows[0].error("has no wavelength or energy; correct it")
    is_export = name.lower() == "wl" and sum(role in QUANTITIES for role in columns.roles) == 1
    if unit is None and is_export and np.nanmin(positions) < _LEAST_LIKELY_NANOMETRES:
        unit = Unit("um")
    if unit is None:
        raise InputError(
            f"the unit of its column {name.strip() or axis + 1!r}, from {np.nanmin(positions):g} to "
            f"{np.nanmax(positions):g}, is ambiguous; give unit='nm', 'um' or 'eV', or put it in the header"
        )
    return np.array([unit.to_micrometres(position) for position in positions.tolist()])


def _axis_of(columns: _Columns, role: str) -> int:
    """Side by side, as in "wl, n, wl, k", a quantity goes with the nearest axis to its left."""
    roles = columns.roles
    axes = [index for index, found in enumerate(roles) if found == "axis"]
    left = [axis for axis in axes if axis < roles.index(role)]
    if left:
        axes = [axis for axis in left if not any(found in QUANTITIES for found in roles[axis : left[-1]])]
    return next((axis for axis in axes if find_unit(columns.names[axis])), axes[0])


def _read_block(block: _Block, unit: Unit | None, given: Sequence[str] | None) -> dict[str, list[_Entry]]:
    """The entries for each of n and k that the block holds."""
    columns = _columns(block, given)
    pair = next((pair for pair in PAIRS if set(pair) <= set(columns.roles)), PAIRS[0])
    values = {role: block.column(columns.roles.index(role)) for role in pair if role in columns.roles}
    axes = [_wavelengths(block, columns, _axis_of(columns, role), unit) for role in values]
    if pair != PAIRS[0]:
        if not np.allclose(axes[0], axes[1], rtol=1e-12, atol=0, equal_nan=True):
            raise InputError(f"its {pair[0]} and {pair[1]} are at different wavelengths; give both on the same rows")
        first, second = values.values()
        index = np.sqrt(first + 1j * second) if pair[0] == "eps1" else 1 - first + 1j * second
        values = {"n": index.real, "k": index.imag}
    found: dict[str, list[_Entry]] = {}
    for (role, column), wavelengths in zip(values.items(), axes, strict=True):
        found[role] = []
        for wavelength, value, row in zip(wavelengths.tolist(), column.tolist(), block.rows, strict=True):
            if np.isnan(value) and (columns.roles.count("axis") > 1 or np.isnan(wavelength)):
                continue
            if not np.isfinite([wavelength, value]).all() or (role == "n" and value < 0):
                needed = f"a valid {role}" if pair == PAIRS[0] else f"valid {' and '.join(pair)}"
                raise row.error(f"needs a wavelength or energy above zero and {needed}; correct or remove it")
            found[role].append(_Entry(wavelength, value, row))
    return found


def _samples(role: str, entries: list[_Entry]) -> Samples:
    values: dict[float, float] = {}
    for wavelength, value, row in entries:
        if values.setdefault(wavelength, value) != value:
            raise row.error(f"repeats a wavelength with another {role}; keep one of the two rows")
    return Samples(tuple(values), tuple(values.values()))


def _checked_columns(columns: Sequence[str]) -> list[str]:
    names = [str(name or "") for name in checks.items("columns", columns, "a list of names")]
    roles = {headers.column_role(name) for name in names if name}
    is_whole = all((first in roles) == (second in roles) for first, second in PAIRS[1:])
    if "axis" not in roles or not roles <= {"axis", *QUANTITIES} or not is_whole:
        raise InputError(
            f"columns is {names}; use 'wavelength', 'energy' or 'frequency', with 'n' and 'k', 'eps1' and 'eps2', or "
            "'delta' and 'beta', and '' to skip one"
        )
    return names


def parse_table(text: str, source: str, unit: str | None, columns: Sequence[str] | None) -> Table:
    """source: the file's name, for messages. unit, columns: as in `Material.from_file`."""
    if unit is not None and not (isinstance(unit, str) and find_unit(unit)):
        raise InputError(f"unit {unit!r} is unknown; use {KNOWN}")
    given = None if unit is None else find_unit(unit)
    columns = None if columns is None else _checked_columns(columns)
    try:
        blocks = _blocks(read_rows(sopra.as_plain_table(text)))
        check_decimal_marks([row for block in blocks for row in block.rows])
        entries: dict[str, list[_Entry]] = {}
        for block in blocks:
            for role, found in _read_block(block, given, columns).items():
                entries.setdefault(role, []).extend(found)
        if not entries.get("n"):
            raise InputError("it has no column of n, nor both of eps1 and eps2; add one, or give columns=")
        return Table(**{role: _samples(role, found) for role, found in entries.items()})
    except (InputError, csv.Error) as error:
        raise FileFormatError(f"{source}: {error}") from error
