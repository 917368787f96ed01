"""Tables and masks written in random dialects are read right, or refused with a cause. None is misread."""

import math
import random

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import FileFormatError
from fastrwa.structure.readers.masks import read_mask

FILES = 200
C = 299_792_458.0
# A column's names, and its value at a wavelength in µm.
AXES = [
    (["Wavelength (nm)", "lambda/nm", "wl [nm]", "nm", "wavelength_nm"], lambda w: 1e3 * w),
    (["Wavelength (µm)", "λ (um)", "microns"], lambda w: w),
    (["Lambda (A)", "wavelength [Å]", "Angstroms"], lambda w: 1e4 * w),
    (["wavelength (m)"], lambda w: 1e-6 * w),
    (["Energy (eV)", "Photon energy [eV]", "E (eV)", "ħω (eV)"], lambda w: 1.239841984 / w),
    (["Frequency (Hz)", "f [Hz]"], lambda w: 1e6 * C / w),
    (["Frequency (THz)"], lambda w: 1e-6 * C / w),
    (["omega (rad/s)", "Angular frequency [rad/s]"], lambda w: 2e6 * math.pi * C / w),
    (["Wavenumber (1/cm)", "cm^-1"], lambda w: 1e4 / w),
]
QUANTITIES = [
    ([("n", "k"), ("Refractive index", "Extinction coefficient"), ("Re(n)", "Im(n)"), ("n_Si", "k_Si")], lambda n: n),
    ([("eps1", "eps2"), ("ε'", "ε''"), ("eps_r", "eps_i"), ("Re(eps)", "Im(eps)"), ("e1", "e2")], lambda n: n * n),
    ([("Delta", "Beta"), ("δ", "β")], lambda n: 1 - n.conjugate()),
]
NOT_A_MATERIAL = [
    ("Psi", "Delta"),
    ("no", "ne"),
    ("R", "T"),
    ("n", "alpha"),
    ("Rs", "Rp"),
    ("y1", "y2"),
]
TITLES = [
    "Silicon",
    "Sample 3, 50 nm",
    "Fit from 350 nm to 900 nm",
    "2024-05-01 10:15",
    "T = 300 K",
    "Run 7 of 12",
]


class Dialect:
    def __init__(self, choose):
        self.delimiter = choose([",", ", ", ";", "; ", "\t", " ", "    "])
        self.decimal = "." if "," in self.delimiter else choose(".,")
        self.number_format = choose([".10g", ".9e", ".9E"])
        self.row_end = choose(["", "", " ", self.delimiter, ";"])
        self.line_end = choose(["\n", "\r\n", "\r"])
        self.encoding = choose(["utf-8", "utf-8-sig", "utf-16"])

    def row(self, values):
        cells = (format(value, self.number_format).replace(".", self.decimal) for value in values)
        return self.delimiter.join(cells) + self.row_end

    def write(self, path, lines):
        path.write_bytes(self.line_end.join(lines).encode(self.encoding))


def random_table(generator, path, names=None):
    """Write a table, and return its wavelengths and indices."""
    choose = generator.choice
    dialect, (axis_names, axis), (pairs, quantity) = Dialect(choose), choose(AXES), choose(QUANTITIES)
    wavelengths = sorted((generator.uniform(0.3, 2) for _ in range(5)), reverse=choose([False, True]))
    indices = [complex(generator.uniform(0.2, 4), generator.uniform(0, 3)) for _ in wavelengths]
    header = [choose(axis_names), *(names or choose(pairs))]
    rows = [[axis(w), quantity(n).real, quantity(n).imag] for w, n in zip(wavelengths, indices, strict=True)]
    order = choose([[0, 1, 2], [0, 1, 2], [0, 2, 1], [1, 2, 0]])
    header, rows = [header[i] for i in order], [[row[i] for i in order] for row in rows]
    lines = list(map(dialect.row, rows))
    if generator.random() < 0.2:
        header = [choose(["Index", "No", "row"]), *header]
        lines = [f"{count}{dialect.delimiter}{line}" for count, line in enumerate(lines, 1)]
    comment = choose(["", "", "# ", "% ", "; ", "// "])
    above = [comment + title for title in generator.sample(TITLES, choose([0, 1, 2]))]
    above += [comment + choose([dialect.delimiter] * 3 + [", ", "\t", "  "]).join(header)]
    above += choose([[], [], [""], ["# measured twice"], [comment + "-" * 20]])
    dialect.write(path, above + lines + choose([[], [""], ["", "end of data"]]))
    return np.array(wavelengths), np.array(indices)


def test_a_table_in_any_dialect_is_read_right(tmp_path):
    path, refused = tmp_path / "table.txt", []
    for seed in range(FILES):
        wavelengths, indices = random_table(random.Random(seed), path)
        try:
            table = fr.Material.from_file(path).permittivity[0]
        except FileFormatError as error:
            refused.append(f"{seed}: {error}")
            continue
        order = np.argsort(wavelengths)
        found = [table.n.wavelength, np.add(table.n.values, np.multiply(1j, table.k.values))]
        np.testing.assert_allclose(found, [wavelengths[order], indices[order]], rtol=1e-7, err_msg=f"seed {seed}")
    assert not refused


def test_other_data_in_any_dialect_is_refused(tmp_path):
    for seed in range(FILES):
        generator = random.Random(seed)
        random_table(generator, tmp_path / "table.txt", generator.choice(NOT_A_MATERIAL))
        with pytest.raises(FileFormatError, match="columns="):
            fr.Material.from_file(tmp_path / "table.txt", unit=generator.choice([None, "nm"]))


def test_a_mask_in_any_dialect_is_read_right_and_a_broken_cell_is_named(tmp_path):
    path = tmp_path / "mask.txt"
    for seed in range(FILES):
        generator = random.Random(seed)
        dialect, levels = Dialect(generator.choice), generator.choice([[0, 1], [1, 2.25, 12], [0, 0.05, 0.5, 1]])
        width = generator.randint(2, 5)
        image = [generator.choices(levels, k=width) for _ in range(generator.randint(1, 4))]
        above = generator.choice([[], ["# 2 levels, 1 cell"], ["% a mask", ""]])
        lines = list(map(dialect.row, image))
        dialect.write(path, above + lines)
        assert read_mask(path).tolist() == image, f"seed {seed}"
        broken = generator.randrange(len(lines))
        cells = lines[broken].split(dialect.delimiter)
        cells[generator.randrange(width)] = generator.choice(["#N/A", "#DIV/0!", "#VALUE!", "NaN", "x"])
        lines[broken] = dialect.delimiter.join(cells)
        dialect.write(path, above + lines)
        with pytest.raises(FileFormatError, match=f"line {len(above) + broken + 1},"):
            read_mask(path)
