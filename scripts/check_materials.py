"""Load every file that the refractiveindex package ships, and compare each page with that package."""

import collections
import re
import sys
from pathlib import Path

import numpy as np
import refractiveindex

import fastrwa as fr
from fastrwa.errors import InputError
from fastrwa.structure.readers.database import catalogue

AGREEMENT = 1e-10  # the same arithmetic in another order


def difference(material: fr.Material, page: str) -> float:
    wavelength = np.geomspace(*material.wavelength_range, 41)
    with np.errstate(invalid="ignore"):
        theirs = refractiveindex.RefractiveIndexMaterial(*page.split("/", 2)).get_epsilon(wavelength, unit="um")
        # The package gives NaN where a formula's eps is negative.
        return float(np.nanmax(abs(material.eps(wavelength=wavelength) / theirs - 1)))


def main() -> int:
    pages = {path: page for page, path in catalogue().items()}
    data = Path(refractiveindex.__file__).parent / "database" / "data"
    files = [path for path in sorted(data.rglob("*.yml")) if re.search(rb"(?m)^DATA:", path.read_bytes())]
    refusals, differences, loaded = collections.Counter(), {}, 0
    for path in files:
        try:
            material = fr.Material.from_file(path)
        except InputError as error:
            refusals[re.sub(r"\(.*?\)", "(...)", str(error).removeprefix(str(path)).strip(": "))] += 1
            continue
        loaded += 1
        if path in pages:
            differences[pages[path]] = difference(material, pages[path])
    print(f"{len(files)} files, {loaded} loaded, {len(differences)} of them in the catalogue and compared")
    for cause, count in refusals.most_common():
        print(f"{count:5} refused: {cause}")
    print(f"largest relative difference in eps: {max(differences.values()):.1e} (target {AGREEMENT:.0e})")
    failed = {page: value for page, value in differences.items() if not value <= AGREEMENT}
    for page, value in failed.items():
        print(f"differs by {value:.1e}: {page}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
