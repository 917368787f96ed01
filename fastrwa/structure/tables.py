"""Tables of n and k from CSV and text files, as people and their programs save them."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fastrwa.errors import FileFormatError, InputError
from fastrwa.structure import checks
from fastrwa.structure.dispersion import Samples, Table
from fastrwa.structure.table_headers import ROLES, column_role, find_unit, to_micrometres

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
# Thousands set off by a space or an apostrophe, which unlike a point or a comma cannot be a decimal mark.
_GROUPED = re.compile(r"[1-9]\d{0,2}([ '’]\d{3})+([.,]\d+)?")
# A spreadsheet's #VALUE! or #N/A is a broken cell, not a comment.
_HASH = r"#(?![A-Z/0]+[!?]|N/[AV]\b|NV\b|#+[,;\t]\s*\d)"
_COMMENT = re.compile(rf"\s*({_HASH}#*|%+|//|!)")
_DELIMITERS = ("\t", ";", ",", "|", " ")
# refractiveindex.info heads micrometres with a bare "wl"; a table that starts above this is likelier in nm.
_LEAST_LIKELY_NANOMETRES = 100.0


@dataclass
class _Row:
    number: int
    text: str
    cells: list[str]
    is_comment: bool

    @property
    def numbers(self) -> int:
        return 0 if self.is_comment else sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)

    @property
    def is_data(self) -> bool:
        return self.numbers >= 2

    def error(self, problem: str) -> InputError:
        return InputError(f"line {self.number}, {self.text.strip()[:80]!r}, {problem}")


@dataclass
class _Block:
    """Rows of numbers, with the lines of text above them."""

    above: list[_Row] = field(default_factory=list)
    rows: list[_Row] = field(default_factory=list)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit belongs to the word before it: "Wavelength (nm)  n  k" has three cells.
        line = re.sub(r"(?<=[^\s\d])(,? +(?=[(\[])| +in +| */ *)", "_", " ".join(line.split()))
    cells = [cell.strip().strip("'") for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    if len(cells) > 1:
        cells = [re.sub(r"[ '’]", "", cell) if _GROUPED.fullmatch(cell) else cell for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(text: str) -> list[_Row]:
    """The lines that are not blank, split at the delimiter that yields the most rows of numbers."""
    lines = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u200b", "").split("\n")
    readings = []
    for delimiter in (mark for mark in _DELIMITERS if mark in text or mark == " "):
        rows = []
        for number, line in enumerate(lines, 1):
            comment = _COMMENT.match(line)
            content = line[comment.end() :] if comment else re.sub(rf"\s{_HASH}.*", "", line)
            if cells := _split(content, delimiter):
                rows.append(_Row(number, content, cells, bool(comment)))
        readings.append(rows)
    return max(
        readings,
        key=lambda rows: (sum(r.numbers == len(r.cells) > 1 for r in rows), sum(r.is_data for r in rows)),
    )


def _names(row: _Row) -> list[str] | None:
    """The cells of a header, which may be split otherwise than the numbers; None for another line."""
    for cells in (row.cells, *(_split(row.text, delimiter) for delimiter in _DELIMITERS)):
        roles = [column_role(cell) for cell in cells]
        if not row.is_data and len(cells) > 1 and "axis" in roles and set(roles) - {"axis", None}:
            return cells
    return None


def _blocks(rows: list[_Row]) -> list[_Block]:
    """A block starts at each header. Text may precede a header or end the file, but not interrupt numbers."""
    headers = [row.number for row in rows if not row.is_data and _names(row)]
    last_data = max((row.number for row in rows if row.is_data), default=0)
    # Numbers above the first header belong to the title.
    start = headers[0] if headers and headers[0] < last_data else 0
    blocks = [_Block()]
    pending: list[_Row] = []
    for row in rows:
        if row.number < start or not row.is_data:
            if row.number > start and row.numbers and (start or blocks[-1].rows or len(row.cells) > 1):
                raise row.error("starts a row of numbers but does not complete it; correct or remove it")
            pending.append(row)
            continue
        if not blocks[-1].rows:
            blocks[-1].above = pending
        elif any(line.number in headers for line in pending):
            blocks.append(_Block(pending))
        elif stray := [line for line in pending if not line.is_comment]:
            raise stray[0].error("interrupts the numbers; correct or remove it")
        blocks[-1].rows.append(row)
        pending = []
    if not blocks[0].rows:
        raise InputError("it has no rows of numbers; each row needs a wavelength or energy, n, and k if any")
    return blocks


def _check_decimal_marks(rows: list[_Row]) -> None:
    """A file with both marks uses one of them for thousands, and 1,200 could be either."""
    first = {
        mark: (row, cell)
        for row in reversed(rows)
        for cell in row.cells
        for mark in ".,"
        if mark in cell and _NUMBER.fullmatch(cell)
    }
    if len(first) == 2:
        (row, comma), (other, point) = first[","], first["."]
        raise row.error(
            f"has {comma} but line {other.number} has {point}; use one decimal mark and no thousands separator"
        )


def _layout(block: _Block, columns: Sequence[str] | None) -> tuple[list[str | None], list[str]]:
    """Each column's role, and its header text."""
    width = max(len(row.cells) for row in block.rows)
    header = next((row for row in reversed(block.above) if _names(row)), None)
    names = (_names(header) or []) if header else []
    roles = [column_role(name) for name in names]
    for row in block.above:
        if header and row.number > header.number and len(row.cells) <= len(names):  # a row of units
            names = [f"{name} {cell}" for name, cell in zip(names, row.cells + [""] * len(names), strict=False)]
    remedy = "name them with columns=, such as ['wavelength', 'n', 'k']"
    if columns is not None:
        roles = [column_role(name) for name in columns]
        names = [f"{given} {name}" for given, name in zip(columns, names + [""] * len(columns), strict=False)]
    elif header is None:
        last = block.above[-1] if block.above else None
        is_labelled = last and len(last.cells) == width and (not last.is_comment or column_role(last.cells[0]))
        if width > 3 or is_labelled:
            raise InputError(f"it does not say which of its {width} columns are n and k; {remedy}")
        return ["axis", "n", "k"][:width], [""] * width  # type: ignore[return-value]
    elif None in roles[:width] and len(set(roles) & {"n", "k"}) == 1:
        unknown = names[roles.index(None)]
        if block.rows[0].numbers > 2:
            raise header.error(f"has a column {unknown!r} that may be n or k; {remedy}")
    if width > len(roles) and columns is None:
        wide = next(row for row in block.rows if len(row.cells) == width)
        raise wide.error(
            f"has {width} values for {len(roles)} columns; with decimal commas, separate the columns by semicolons"
        )
    if any(roles.count(role) > 1 for role in ROLES if role != "axis"):
        raise InputError(f"it has several columns for one quantity, {names}; {remedy}, with '' for those to skip")
    return roles, names


def _unit(block: _Block, name: str, given: str | None, *, is_export: bool) -> str | None:
    """The unit of a block's first column. A title counts only if it speaks of the axis: not "50 nm gold"."""
    stated = find_unit(name)
    for row in block.above:
        phrase = re.search(r"(wavelength|lambda|energy|units?)s?\W+(in\W+)?([^\s,;]+)", row.text, re.IGNORECASE)
        alone = len(row.text.split()) == 1 and len(row.cells) == 1 and not re.search(r"\d", row.text)
        stated = stated or find_unit(phrase[3] if phrase else row.text if alone else "")
    if stated and given and stated != given:
        raise InputError(f"its header gives the unit {stated}, but unit={given!r}; correct one of them")
    return stated or given or ("um" if is_export else None)


def _column(block: _Block, index: int) -> np.ndarray:
    """The numbers of one column, with NaN for an empty cell."""
    values = []
    for row in block.rows:
        cell = row.cells[index] if index < len(row.cells) else ""
        if cell and not _NUMBER.fullmatch(cell):
            raise row.error(f"has {cell!r} where a number belongs; correct it")
        values.append(float(cell.lower().replace(",", ".").replace("d", "e") or "nan"))
    return np.array(values)


def _read_block(block: _Block, unit: str | None, columns: Sequence[str] | None) -> dict[str, list[tuple]]:
    """(wavelength, value, row) for each of n and k that the block holds."""
    roles, names = _layout(block, columns)
    axes = [index for index, role in enumerate(roles) if role == "axis"]
    values = {role: _column(block, index) for index, role in enumerate(roles) if role and role != "axis"}
    if {"eps1", "eps2"} <= values.keys() and "n" not in values:
        index = np.sqrt(values["eps1"] + 1j * values["eps2"])
        values = {"n": index.real, "k": index.imag}
    found: dict[str, list[tuple]] = {}
    for role in values.keys() & {"n", "k"}:
        # Side by side, as "wl, n, wl, k", a quantity goes with the nearest axis to its left.
        left = [axis for axis in axes if role in roles[axis:]]
        paired = len(left) > 1 and any(roles[left[0] : left[-1]].count(other) for other in ("n", "k"))
        axis = left[-1] if paired else next((a for a in axes if find_unit(names[a])), axes[0])
        positions = _column(block, axis)
        is_export = names[axis].lower() == "wl" and len(values) == 1 and positions.min() < _LEAST_LIKELY_NANOMETRES
        known = _unit(block, names[axis], unit, is_export=is_export)
        if known is None:
            raise InputError(
                f"the unit of its column {names[axis].strip() or axis + 1!r}, from {np.nanmin(positions):g} "
                f"to {np.nanmax(positions):g}, is ambiguous; give unit='nm', 'um' or 'eV', "
                "or put it in the header"
            )
        found[role] = []
        for position, value, row in zip(positions, values[role], block.rows, strict=True):
            if np.isnan(value) and (len(axes) > 1 or np.isnan(position)):
                continue
            if not (0 < position < np.inf and np.isfinite(value)) or (role == "n" and value < 0):
                raise row.error(f"needs a wavelength or energy above zero and a valid {role}; correct or remove it")
            found[role].append((to_micrometres(position, known), value, row))
    return found


def _samples(role: str, entries: list[tuple]) -> Samples:
    values: dict[float, float] = {}
    for wavelength, value, row in entries:
        if values.setdefault(wavelength, value) != value:
            raise row.error(f"repeats a wavelength with another {role}; keep one of the two rows")
    return Samples(tuple(values), tuple(values.values()))


def parse_table(text: str, source: str, unit: str | None, columns: Sequence[str] | None) -> Table:
    if unit is not None:
        if not isinstance(unit, str) or (known := find_unit(unit)) is None:
            raise InputError(f"unit {unit!r} is unknown; use 'nm', 'um', 'mm', 'm', 'angstrom', 'eV', 'THz' or '1/cm'")
        unit = known
    if columns is not None:
        columns = [str(name or "") for name in checks.items("columns", columns, "a list of names")]
        roles = [column_role(name) for name in columns if name]
        if None in roles or "axis" not in roles:
            raise InputError(
                f"columns is {columns}; use 'wavelength' or 'energy', 'n', 'k', 'eps1', 'eps2', or '' to skip one"
            )
    try:
        blocks = _blocks(_rows(text))
        _check_decimal_marks([row for block in blocks for row in block.rows])
        entries: dict[str, list[tuple]] = {}
        for block in blocks:
            for role, found in _read_block(block, unit, columns).items():
                entries.setdefault(role, []).extend(found)
        if not entries.get("n"):
            raise InputError("it has no column of n, nor both of eps1 and eps2; add one, or give columns=")
        return Table(**{role: _samples(role, found) for role, found in entries.items()})
    except (InputError, csv.Error) as error:
        raise FileFormatError(f"{source}: {error}") from error
