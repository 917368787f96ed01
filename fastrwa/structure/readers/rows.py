"""Lines of text as rows of cells, whatever separates the cells and marks the comments."""

import csv
import re
import unicodedata
from dataclasses import dataclass

from fastrwa.errors import InputError

NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
DELIMITERS = ("\t", ";", ",", "|", " ")
# Thousands set off by a space or an apostrophe, which unlike a point or a comma cannot be a decimal mark.
_GROUPED = re.compile(r"[1-9]\d{0,2}([ '’]\d{3})+([.,]\d+)?")
# A spreadsheet's #VALUE!, #N/A or #### is a broken cell, not a comment.
HASH = r"#(?![A-Z/0]+[!?]|N/[AV]\b|NV\b|#+[,;\t]\s*\d)"
_COMMENT = re.compile(rf"\s*({HASH}#*|%+|//|!|;+)")
# Between semicolons, a line that starts with one has an empty first cell, unless it is plain words.
_EMPTY_FIRST_CELL = re.compile(rf"\s*;+(.*;|\s*{NUMBER.pattern}\s*$)")
# Names of two or more words, which spaces do not split.
_PHRASE = re.compile(
    r"(photon|angular|vacuum|wave) (energy|frequency|wavelength|length|number)|refractive index|index of refraction"
    r"|extinction coeff\w*|(real|imag\w*) part|dielectric (function|constant)",
    re.IGNORECASE,
)
_SUPERSCRIPTS = re.compile("[⁻⁺]?[⁰¹²³⁴-⁹]+")


@dataclass
class Row:
    number: int  # of the line, from 1
    text: str  # without its comment mark
    cells: list[str]
    is_comment: bool

    @property
    def numbers(self) -> int:
        return 0 if self.is_comment else sum(bool(NUMBER.fullmatch(cell)) for cell in self.cells)

    @property
    def is_numeric(self) -> bool:
        """Whether it is meant as a row of numbers. "Fit from 350 nm to 1000 nm" is not."""
        filled = [cell for cell in self.cells if cell]
        return self.numbers > 0 and (2 * self.numbers >= len(filled) or bool(NUMBER.fullmatch(filled[0])))

    @property
    def is_data(self) -> bool:
        return self.numbers >= 2 and self.is_numeric

    def error(self, problem: str) -> InputError:
        return InputError(f"line {self.number}, {self.text.strip()[:80]!r}, {problem}")


def plain_text(text: str) -> str:
    """Typography undone. A raised exponent gets a caret, or 10¹⁴ would become 1014."""
    text = unicodedata.normalize("NFKC", _SUPERSCRIPTS.sub(r"^\g<0>", text))
    return text.replace("\u2212", "-").replace("\u200b", "")


def to_float(cell: str) -> float:
    """A cell that matches NUMBER."""
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit belongs to the word before it: "Wavelength (nm)  n  k" has three cells.
        line = _PHRASE.sub(lambda name: name[0].replace(" ", "_"), " ".join(line.split()))
        line = re.sub(r"\([^()]*\)|\[[^\[\]]*\]", lambda bracket: bracket[0].replace(" ", "_"), line)
        line = re.sub(r"(?<=[^\s\d])(,? +(?=[(\[])| +in +)", "_", re.sub(r" */ *", "/", line))
    cells = [_unquoted(cell.strip()) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    if len(cells) > 1:
        cells = [re.sub(r"[ '’]", "", cell) if _GROUPED.fullmatch(cell) else cell for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _unquoted(cell: str) -> str:
    """Without the apostrophes that mark a cell as text. Those of ε' and ε'' stay."""
    return cell[1:].removesuffix("'") if cell.startswith("'") else cell


def _row(number: int, line: str, delimiter: str) -> Row:
    comment = None if delimiter == ";" and _EMPTY_FIRST_CELL.match(line) else _COMMENT.match(line)
    if comment:
        content = line[comment.end() :]
    else:
        content = re.sub(rf"\s{HASH}.*", "", line)
        if delimiter != ";":  # a semicolon then ends the row, and may start a remark
            content = re.sub(r"(?<=[\d.])\s*;(\s*[^\W\d].*|\s*)$", "", content)
    return Row(number, content, split(content, delimiter), bool(comment))


def read_rows(text: str) -> list[Row]:
    """The lines that are not blank, split at the delimiter that yields the most rows of numbers."""
    lines = plain_text(text).split("\n")
    readings = [
        [row for number, line in enumerate(lines, 1) if (row := _row(number, line, delimiter)).cells]
        for delimiter in DELIMITERS
        if delimiter in text or delimiter == " "
    ]

    def merit(rows: list[Row]) -> tuple[int, int]:
        return sum(row.numbers == sum(map(bool, row.cells)) > 1 for row in rows), sum(row.is_data for row in rows)

    return max(readings, key=merit)


def check_decimal_marks(rows: list[Row]) -> None:
    """A file with both marks uses one of them for thousands, and 1,200 could be either."""
    first = {
        mark: (row, cell)
        for row in reversed(rows)
        for cell in row.cells
        for mark in ".,"
        if mark in cell and NUMBER.fullmatch(cell)
    }
    if len(first) == 2:
        (row, comma), (other, point) = first[","], first["."]
        raise row.error(
            f"has {comma} but line {other.number} has {point}; use one decimal mark and no thousands separator"
        )
