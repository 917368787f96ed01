"""Masks as programs and spreadsheets save them, and the paths that a job gives for its files."""

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import FileFormatError, InputError
from fastrwa.jobs import Job, run
from fastrwa.structure.readers.masks import read_mask


@pytest.fixture
def read(tmp_path):
    def image(text):
        (tmp_path / "mask.txt").write_text(text, encoding="utf-8")
        return read_mask(tmp_path / "mask.txt").tolist()

    return image


@pytest.mark.parametrize(
    "text",
    [
        "1,2.5,3\n4,1,0\n",
        "1,2.5,3;\n4,1,0;\n",
        "1,0 2,5 3,0\n4,0 1,0 0,0\n",
        "# a mask\n1;2,5;3;;\n;;;;\n4;TRUE;FALSE;;\n",
        '"1","2,5","3"\n"4","1","0"\n',
        "% a mask\nmask = [1 2.5 3; 4 1 0];\n",
        "[[1, 2.5, 3],\n [4, 1, 0]]",
        "\t1\t2.5\t3\n\t4\t1\t0\n",
    ],
)
def test_layouts_give_one_mask(read, text):
    assert read(text) == [[1, 2.5, 3], [4, 1, 0]]


def test_complex_pixels(read):
    assert read(" (1.0+2.0e-01j) (2+-1j)\n") == read("1 + 0.2i, 2-1i\n") == [[1 + 0.2j, 2 - 1j]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,0\n#N/A,1\n0,0\n", "line 2.*#N/A"),
        ("1;0\n###;1\n0;0\n", "line 2.*###"),
        ("1,0,1\n0,,1\n", "line 2.*empty cell"),
        ("1\t0\t1\n\t1\t0\n", "line 2.*empty cell"),
        ("1 0 1\n0 1\n", "line 2.*2 values"),
        ("x,y\n1,0\n", "line 1.*no header"),
        (",0,1\n0,1,0\n1,0,1\n", "line 1"),
        ("2,25\n1,00\n", "line 2.*decimal commas"),
        ("1,5, 2,5\n", "decimal commas"),
        ("1,200;2.5\n", "one decimal mark"),
        ("1 NaN\n", "NaN"),
        ("\n", "no numbers"),
    ],
)
def test_a_doubtful_mask_is_refused_with_its_line(read, text, cause):
    with pytest.raises(FileFormatError, match=cause):
        read(text)


def test_a_huge_mask_is_refused_unread(tmp_path):
    np.lib.format.open_memmap(tmp_path / "mask.npy", "w+", "u1", (10_000, 10_000))
    with open(tmp_path / "mask.txt", "wb") as file:
        file.write((b"1 " * 9999 + b"1\n") * 60)
        file.truncate(2 * 10**8)
    for name in ("mask.npy", "mask.txt"):
        with pytest.raises(InputError, match="10,000 x 10,000 pixels"):
            read_mask(tmp_path / name)


def job_with(tmp_path, file):
    (tmp_path / "job.toml").write_text(
        "[structure]\nlattice = { line = 1 }\n"
        f'layers = [{{ thickness = 0.2, shapes = [{{ type = "pixels", eps = {{ file = {file} }} }}] }}]\n'
        "[solver]\norders = 3\n[spectrum]\nwavelength = 1.3\n"
    )
    return Job.from_file(tmp_path / "job.toml")


def test_one_row_lies_along_a_line_lattice_and_a_windows_path_is_found(tmp_path):
    (tmp_path / "masks").mkdir()
    (tmp_path / "masks" / "row.txt").write_text("1 4 4 1\n")
    stripe = fr.Stack(fr.Lattice.line(1.0), [fr.Layer(0.2, shapes=[fr.Stripe(0.5, eps=4.0)])])
    found = fr.load(run(job_with(tmp_path, r"'masks\row.txt'")).output)["reflectance_p"]
    assert found == pytest.approx(fr.Solver(stripe, 3).spectrum(wavelength=1.3).reflectance("p"), abs=1e-10)


@pytest.mark.parametrize("file", [r'"C:\Users\lab\mask.csv"', r'"masks\row.txt"'])
def test_backslashes_between_double_quotes_are_explained(tmp_path, file):
    with pytest.raises(InputError, match="single quotes") as refusal:
        job_with(tmp_path, file)
    assert "forward slashes" in str(refusal.value)
