"""A sheet of an Excel workbook as tab-separated text, whose line numbers are the sheet's row numbers."""

import io
import os
import warnings
import zipfile
from typing import Any

from fastrwa.errors import FileFormatError, InputError
from fastrwa.structure.readers.files import decode_text, read_bytes

_ZIP_MARK = b"PK\x03\x04"


def read_cells(path: str | os.PathLike[str], sheet: str | None = None) -> str:
    """The text of a text file, or of the sheet of a workbook that holds numbers."""
    raw = read_bytes(path)
    if not raw.startswith(_ZIP_MARK):
        if sheet is not None:
            raise InputError(f"sheet is {sheet!r}, but {path} is not an .xlsx workbook; drop sheet=")
        return decode_text(raw, path)
    sheets = _sheets(raw, path)
    if sheet is None:
        chosen = [name for name, rows in sheets.items() if any(isinstance(c, int | float) for r in rows for c in r)]
        chosen = chosen or [name for name, rows in sheets.items() if any(map(any, rows))] or list(sheets)[:1]
    else:
        chosen = [name for name in sheets if name == sheet]
    if len(chosen) != 1:
        problem = f"numbers on {len(chosen)} sheets" if sheet is None else f"no sheet {sheet!r}"
        raise InputError(f"{path} has {problem}; give sheet= one of {list(sheets)}")
    return "\n".join("\t".join(map(_cell_text, row)) for row in sheets[chosen[0]])


def _cell_text(value: Any) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "''").split())


def _sheets(raw: bytes, path: str | os.PathLike[str]) -> dict[str, list[tuple]]:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(f"reading the workbook {path} needs openpyxl: pip install openpyxl") from error

    def values(*, computed: bool) -> dict[str, list[tuple]]:
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=computed)
        return {sheet.title: list(sheet.iter_rows(min_row=1, min_col=1, values_only=True)) for sheet in book.worksheets}

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no numbers
            results, formulas = values(computed=True), values(computed=False)
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, OSError, EOFError, SyntaxError) as error:
        raise FileFormatError(
            f"{path} is no .xlsx workbook, or is damaged ({error}); save it again, or as CSV"
        ) from None
    # A formula that was never computed is kept as its text, so that it is refused and not taken for an empty cell.
    return {
        name: [
            tuple(formula if result is None else result for result, formula in zip(*pair, strict=True))
            for pair in zip(rows, formulas[name], strict=True)
        ]
        for name, rows in results.items()
    }
