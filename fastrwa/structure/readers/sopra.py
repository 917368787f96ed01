"""The two layouts of SOPRA's database, rewritten as plain tables whose rows keep their line numbers."""

import re

import numpy as np

from fastrwa.errors import InputError
from fastrwa.structure.readers.rows import NUMBER, plain_text, to_float

_UNITS = {"1": "eV", "2": "um", "3": "1/cm", "4": "nm"}


def as_plain_table(text: str) -> str:
    """Text of any other layout comes back as it is."""
    if re.search(r"^\s*VERSION\*", text, re.MULTILINE):
        return _from_records(text.split("\n"))
    lines = [_cells(line) for line in plain_text(text).split("\n")]
    numeric = [index for index, cells in enumerate(lines) if cells and NUMBER.fullmatch(cells[0])]
    if len(numeric) > 1:
        head, first = lines[numeric[0]], lines[numeric[1]]
        if len(head) == 4 and head[0] in _UNITS and head[3].isdecimal() and len(first) == 2:
            return _from_even_steps(lines, numeric)
    return text


def _cells(line: str) -> list[str]:
    """A comma separates numbers if it is not their decimal mark."""
    return re.findall(r"[^\s;,]+" if "." in line else r"[^\s;]+", line)


def _from_even_steps(lines: list[list[str]], numeric: list[int]) -> str:
    """A .nk file: a line of the unit's code, the first and last position and the number of steps; then n and k."""
    (head, *rows), table = numeric, [""] * len(lines)
    code, start, stop, steps = lines[head]
    if not NUMBER.fullmatch(start) or not NUMBER.fullmatch(stop) or len(rows) != int(steps) + 1:
        raise InputError(
            f"line {head + 1}, {' '.join(lines[head])!r}, announces {int(steps) + 1} rows of a SOPRA table, and there "
            f"are {len(rows)}; correct it, or download the file again"
        )
    table[head] = f"{_UNITS[code]}\tn\tk"
    for row, position in zip(rows, np.linspace(to_float(start), to_float(stop), len(rows)).tolist(), strict=True):
        table[row] = "\t".join([repr(position), *(cell.replace(",", ".") for cell in lines[row])])
    return "\n".join(table)


def _from_records(lines: list[str]) -> str:
    """A .MAT file, which TFCalc writes too: its records DATA1*row*nm*n*k* are counted by POINTS*count*."""
    records = [[field.strip() for field in line.split("*")] for line in lines]
    stated = {fields[0]: fields[1] for fields in records if len(fields) > 1}
    if stated.get("FORMAT") != "1":
        raise InputError(f"it has FORMAT*{stated.get('FORMAT')}*, which is no table; export it as a table of n and k")
    table = ["\t".join(fields[2:5]) if fields[0] == "DATA1" else "" for fields in records]
    if stated.get("POINTS") != str(count := sum(map(bool, table))):
        raise InputError(f"it has POINTS*{stated.get('POINTS')}* and {count} rows; correct it, or download it again")
    return "\n".join(["nm\tn\tk", *table[1:]])
