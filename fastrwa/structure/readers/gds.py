"""Outlines from a GDSII file."""

import os
import warnings
from typing import Any

from fastrwa.errors import FileFormatError, InputError
from fastrwa.structure import checks
from fastrwa.structure.readers.files import read_bytes

_HEADER_RECORD = b"\x00\x06\x00\x02"
_MICROMETRE = 1e-6


def _choose_cell(library: Any, name: str | None, path: str) -> Any:
    # KLayout keeps the parameters of library cells in a top cell of this name.
    cells = [cell for cell in library.top_level() if cell.name != "$$$CONTEXT_INFO$$$"]
    if name is not None:
        cells = [cell for cell in library.cells if cell.name == name]
    if len(cells) != 1:
        problem = f"{len(cells)} top cells" if name is None else f"no cell {name!r}"
        raise InputError(f"{path} has {problem}; give cell= one of {sorted(c.name for c in library.cells)}")
    placed = (reference.cell for cell in (cells[0], *cells[0].dependencies(True)) for reference in cell.references)
    if missing := sorted({cell for cell in placed if isinstance(cell, str)}):
        raise FileFormatError(f"{path} places the cells {missing} but lacks them; export it with its libraries")
    return cells[0]


def read_outlines(path: str | os.PathLike[str], layer: int, datatype: int | None, cell: str | None) -> list[list[Any]]:
    """For each connected piece on the layer, its outline and then its holes, in µm."""
    import shapely

    try:
        import gdstk
    except ImportError as error:
        raise ImportError("reading GDSII needs gdstk: pip install gdstk") from error

    layer = checks.whole("layer", layer)
    datatype = None if datatype is None else checks.whole("datatype", datatype)
    if not read_bytes(path).startswith(_HEADER_RECORD):
        raise FileFormatError(f"{path} is not a GDSII file; export the layout as uncompressed .gds")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing reference")  # refused below, if the chosen cell has one
            library = gdstk.read_gds(os.fspath(path), unit=_MICROMETRE)
    except (OSError, RuntimeError) as error:
        raise FileFormatError(f"{path} is damaged or cut short ({error}); export it again") from error
    drawn = _choose_cell(library, cell, os.fspath(path)).get_polygons()
    chosen = [p.points for p in drawn if p.layer == layer and datatype in (None, p.datatype)]
    # GDSII has no holes: a ring is stored with a cut that retraces itself, which make_valid removes.
    parts = shapely.get_parts([shapely.make_valid(shapely.Polygon(p)) for p in chosen if len(p) > 2] or None)
    merged = shapely.get_parts(shapely.union_all([part for part in parts if part.area > 0]))
    if not len(merged):
        raise InputError(
            f"{path} has nothing on layer={layer}, datatype={datatype}; "
            f"its (layer, datatype) pairs are {sorted({(p.layer, p.datatype) for p in drawn})}"
        )
    return [[ring.coords[:-1] for ring in (piece.exterior, *piece.interiors)] for piece in merged]
