"""The image of a `Pixels` shape, from a .npy file, a text file or a workbook."""

import csv
import os
import re

import numpy as np

from fastrwa.errors import FileFormatError, InputError
from fastrwa.structure.limits import check_pixels
from fastrwa.structure.readers.files import read_bytes
from fastrwa.structure.readers.rows import HASH, Row, plain_text
from fastrwa.structure.readers.spreadsheets import read_cells

_COMMENT = re.compile(rf"(^|(?<=[\s\d]))(%(?<!\d%)|//|{HASH}(?!#+\s*([,;\t]|\d|$))).*|^\s*(#+\s*|sep=.)$")
_PEEK_BYTES = 2**20  # more than one row of the largest image


def read_mask(path: str | os.PathLike[str], sheet: str | None = None) -> np.ndarray:
    """A real array, or a complex one if it must be. In text, a line is a row, with the first index."""
    start = read_bytes(path, _PEEK_BYTES)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return _read_array(path)
    _check_text_size(path, start)
    text = read_cells(path, sheet)
    try:
        image = _parse(plain_text(text))
    except (InputError, csv.Error) as error:
        raise FileFormatError(f"{path}: {error}") from None
    return image if image.imag.any() else image.real


def _read_array(path: str | os.PathLike[str]) -> np.ndarray:
    try:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OSError, SyntaxError) as error:
        raise FileFormatError(f"{path} is damaged, or not an array of numbers ({error}); save it again") from None
    check_pixels(os.fspath(path), mapped.shape)
    return np.array(mapped)


def _check_text_size(path: str | os.PathLike[str], start: bytes) -> None:
    """Refuse a huge image by the rows that its start has, before it is parsed."""
    whole_lines = start.split(b"\n")[1:-1]
    if len(start) == _PEEK_BYTES and whole_lines:
        rows = os.path.getsize(path) * len(whole_lines) // sum(len(line) + 1 for line in whole_lines)
        line = whole_lines[-1]
        check_pixels(os.fspath(path), (rows, max(len(line.replace(b";", b" ").split()), line.count(b","))))


def _parse(text: str) -> np.ndarray:
    rows = _rows(text)
    if not rows:
        raise InputError("it has no numbers; a mask has one row of pixels a line")
    _split(rows)
    # A spreadsheet's empty columns, left of the image.
    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in rows)
    values = [_numbers(row, row.cells[margin:]) for row in rows]
    for row, numbers in zip(rows, values, strict=True):
        if len(numbers) != len(values[0]):
            raise row.error(
                f"has {len(numbers)} values and line {rows[0].number} has {len(values[0])}; make them equal"
            )
    return np.array(values)


def _rows(text: str) -> list[Row]:
    """The rows of pixels, not yet split. In brackets, as MATLAB and Python write them, a line may hold several."""
    lines = [_COMMENT.sub("", line) if re.search("[#%/=]", line) else line for line in text.split("\n")]
    is_bracketed = re.match(r"\s*(\w+\s*=\s*)?\[", "\n".join(lines))
    rows = []
    for number, line in enumerate(lines, 1):
        parts = [part.strip(" \t,[") for part in re.split(r"[;\]]", line.split("=")[-1])] if is_bracketed else [line]
        rows += [Row(number, part, [], False) for part in parts if part.strip(' \t,;"')]
    return rows


def _split(rows: list[Row]) -> None:
    """Cut every row at the one delimiter of the file. Beside any other delimiter, a comma is the decimal mark."""
    lines = [row.text.rstrip(" \t;") for row in rows]
    text = "\n".join(re.sub(r"(?<=\d) *([+-]) +(?=[\d.]+(e[+-]?\d+)?[ij])", r"\1", line) for line in lines)
    has_spaces = re.search(r"[\d.)ije\"] +[\d.(+\"-]", text, re.IGNORECASE)
    has_tabs = re.search(r"[^\s,] *\t+ *[^\s,]", text)
    delimiter = ";" if ";" in text else "\t" if has_tabs else " " if has_spaces or "," not in text else ","
    for row, line in zip(rows, text.split("\n"), strict=True):
        if delimiter == " " or delimiter == "\t" and has_spaces:
            row.cells = line.replace('"', " ").split()
        else:
            row.cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        while not row.cells[-1]:
            row.cells.pop()
        # "0,05" and "0,5, 1,5" can only be decimal commas, but nothing else separates their pixels.
        is_mixed = re.search(r"\d, +\d", line) and re.search(r"\d,\d", line) and "." not in text and '"' not in line
        if delimiter == "," and (is_mixed or any(re.fullmatch(r"0\d+", cell) for cell in row.cells)):
            raise row.error("seems to have decimal commas; use decimal points, or semicolons between the pixels")
    with_comma = next((row for row in rows if any(re.search(r"\d,\d", cell) for cell in row.cells)), None)
    if with_comma and "." in text:
        raise with_comma.error("has a comma in a number, but the file has decimal points too; use one decimal mark")


def _numbers(row: Row, cells: list[str]) -> np.ndarray:
    values = np.empty(len(cells), dtype=complex)
    for index, cell in enumerate(cells):
        try:
            values[index] = _number(cell)
        except ValueError:
            found = repr(cell) if cell else "an empty cell"
            raise row.error(f"has {found} where a number belongs; a mask holds only numbers, with no header") from None
    return values


def _number(cell: str) -> complex:
    plain = cell.lower().replace(",", ".")
    if plain in ("true", "false"):
        return plain == "true"
    if "_" in plain or "n" in plain or not any(map(str.isdigit, plain)):  # Python reads 1_0, nan, inf and j
        raise ValueError(cell)
    return complex(plain.replace("i", "j").replace("+-", "-").replace("d", "e"))
