"""The YAML files of refractiveindex.info, and its catalogue as the refractiveindex package ships it."""

import difflib
import functools
import os
import re
from pathlib import Path
from typing import Any

from fastrwa.errors import FileFormatError, InputError
from fastrwa.structure.dispersion import Dispersion, Formula, Samples, Table
from fastrwa.structure.readers.files import read_text

_QUANTITIES = {"tabulated n": "n", "tabulated k": "k", "tabulated nk": "nk"}
_MOST_SUGGESTIONS = 40


def is_database_file(path: str | os.PathLike[str], text: str) -> bool:
    if Path(path).suffix.lower() in (".yml", ".yaml"):
        return True
    return bool(re.search(r"^DATA:\s*-\s+type:", text, re.MULTILINE))


def _numbers(text: Any) -> tuple[float, ...]:
    words = text if isinstance(text, list) else text.split()
    try:
        return tuple(float(word) for word in words)
    except ValueError:
        raise InputError(f"{text!r} is not a row of numbers with decimal points") from None


def _curves(entry: dict[str, Any]) -> dict[str, Any]:
    """What one item of DATA says of n and of k."""
    kind = " ".join(entry["type"].lower().split())
    if formula := re.fullmatch(r"formula (\d+)", kind):
        limits = _numbers(entry["range"] if "range" in entry else entry["wavelength_range"])
        return {"n": Formula(int(formula[1]), _numbers(entry["coefficients"]), limits)}  # type: ignore[arg-type]
    if kind == "tabulated n2":
        raise InputError("it holds the nonlinear index n2; choose a file of n and k")
    if kind not in _QUANTITIES:
        raise InputError(f"the type {kind!r} is unknown; use formula 1 to 9, or tabulated n, k or nk")
    names = _QUANTITIES[kind]
    rows = [_numbers(line) for line in entry["data"].splitlines() if line.strip()]
    for row in rows or [()]:
        if len(row) != 1 + len(names):
            raise InputError(f"the row {row} of {kind!r} needs {1 + len(names)} numbers")
    wavelength, *columns = zip(*rows, strict=True)
    return {name: Samples(wavelength, column) for name, column in zip(names, columns, strict=True)}


def _combine(entries: list[dict[str, Any]]) -> Dispersion:
    curves: dict[str, Any] = {}
    for found in map(_curves, entries):
        # A full table of n and k supersedes a formula that is listed before it.
        if len(found) < 2 and (twice := sorted(found.keys() & curves.keys())):
            raise InputError(f"it gives {twice[0]} twice; keep one of the two")
        curves |= found
    if "n" not in curves:
        raise InputError("it has no refractive index n, and k alone does not fix eps; choose a file with both")
    return curves["n"] if isinstance(curves["n"], Formula) and "k" not in curves else Table(**curves)


def parse_database_file(text: str, source: str) -> Dispersion:
    import yaml

    # Text copied from a web page or retyped in an editor has no-break spaces and tabs, which YAML forbids.
    text = text.replace("\xa0", " ").expandtabs(2)
    if not text.strip():
        raise FileFormatError(f"{source} is empty; download the material's file again")
    try:
        # The base loader builds only text, lists and mappings.
        content = yaml.load(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        return _combine(content["DATA"])
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = text.split("\n")[mark.line : mark.line + 1] if mark else []
        where = f" at line {mark.line + 1}, {line[0].strip()[:80]!r}" if mark and line else ""
        raise FileFormatError(
            f"{source} is not valid YAML{where} ({getattr(error, 'problem', error)}); correct it or download it again"
        ) from error
    except InputError as error:
        raise FileFormatError(f"{source}: {error}") from error
    except KeyError as error:
        raise FileFormatError(f"{source} lacks the key {error} of a refractiveindex.info material") from error
    except (TypeError, AttributeError) as error:
        raise FileFormatError(f"{source} is not laid out as a refractiveindex.info material") from error


def _key(name: str) -> str:
    return name.strip().replace(" ", "_")


@functools.cache
def catalogue() -> dict[str, Path]:
    """The file of every page, by "shelf/book/page"."""
    try:
        from refractiveindex.refractiveindex import _DEFAULT_DB_PATH, _load_catalog
    except ImportError as error:
        raise ImportError("looking up materials needs refractiveindex 1.3: pip install refractiveindex") from error
    # The package has no public way to a page's file, and its own reader keeps no coefficients.
    return {"/".join(page): Path(entry.path) for page, entry in _load_catalog(_DEFAULT_DB_PATH).items()}


def _find_page(name: str) -> str:
    wanted = "/" + "/".join(map(_key, name.split("/"))) + "/"
    pages = {page: f"/{_key(page)}/" for page in catalogue()}
    # Case tells CO from Co, so it is ignored only when nothing matches with it.
    for fold in (str, str.lower):
        inside = [page for page, key in pages.items() if fold(wanted) in fold(key)]
        ending = [page for page in inside if fold(pages[page]).endswith(fold(wanted))]
        if len(found := ending if "/" in name and ending else inside) == 1:
            return found[0]
        if found:
            listed = ", ".join(found[:_MOST_SUGGESTIONS]) + ", ..." * (len(found) > _MOST_SUGGESTIONS)
            raise InputError(f"name {name!r} fits {len(found)} data sets; choose one of {listed}")
    short = {page.split("/", 1)[1] for page in pages} | {page.split("/")[1] for page in pages}
    close = difflib.get_close_matches(name, sorted(short))
    raise InputError(
        f"name {name!r} is not in the database; give 'book/page' as on refractiveindex.info, "
        f"such as {' or '.join(map(repr, close or ['Au/Johnson']))}"
    )


def read_page(name: str) -> tuple[Dispersion, str]:
    """A page's data and its full name."""
    if not isinstance(name, str):
        raise InputError(f"name must be text such as 'Au/Johnson', not {name!r}")
    page = _find_page(name)
    return parse_database_file(read_text(catalogue()[page]), page), page
