"""A material's file, of whichever kind."""

import os
from collections.abc import Sequence

from fastrwa.errors import InputError
from fastrwa.structure.dispersion import Dispersion
from fastrwa.structure.readers.database import is_database_file, parse_database_file
from fastrwa.structure.readers.spreadsheets import read_cells
from fastrwa.structure.readers.tables import parse_table


def read_material(
    path: str | os.PathLike[str], unit: str | None, columns: Sequence[str] | None, sheet: str | None = None
) -> Dispersion:
    """The arguments are those of `Material.from_file`."""
    text = read_cells(path, sheet)
    if not is_database_file(path, text):
        return parse_table(text, os.fspath(path), unit, columns)
    if unit is not None or columns is not None:
        raise InputError(f"{path} is YAML, whose columns and unit (µm) are fixed; drop unit= and columns=")
    return parse_database_file(text, os.fspath(path))
