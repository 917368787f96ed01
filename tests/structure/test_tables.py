import pytest

import fastrwa as fr
from fastrwa.errors import FileFormatError, InputError

PLAIN = "wavelength (nm),n,k\n400,1.5,0.25\n500,1.25,2\n800,0.5,4.5\n"
EXPECTED = pytest.approx([1.5 + 0.25j, 1.25 + 2j, 0.5 + 4.5j], rel=1e-6)
BARE = PLAIN.split("\n", 1)[1]


@pytest.fixture
def read(tmp_path):
    def indices(text, encoding="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return fr.Material.from_file(tmp_path / "table.csv", **options).n(wavelength=[0.4, 0.5, 0.8])

    return indices


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ",").replace("\n", "\r\n"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , ").replace("\n", ",,\n,,\n"),
        "Gold, 50 nm film\n2024,3\n\n" + PLAIN + "\nexported on Monday\n",
        "λ (Å);n;k\n4 000;1,5;0,25\n5\u202f000,0;1,25;2\n8'000;0,5;4,5\n",
        "# wavelength in nm\n# measured twice\n" + BARE,
        "# lambda/nm n k\n" + BARE.replace(",", "\t"),
        "Wavelength,n,k\nnm,,\n" + BARE,
        '"λ [µm]","k","n"\n"0,8","4,5","0,5"\n"0,5",2,"1,25"\n"0,4","2,5E-1","1,5"\n',
        "Photon energy (eV);Refractive index;Extinction coefficient\n"
        "1.5498024;.5;4.5\n2.479684;1.25;2\n3.099605;1.5;.25",
        "wl,n\n0.4,1.5\n0.5,1.25\n0.8,0.5\n\nwl,k\n0.4,0.25\n0.5,2\n0.6,3\n0.8,4.5\n",
        "wl (nm),n,wl (um),k\n400,1.5,0.4,0.25\n500,1.25,0.5,2\n800,0.5,0.6,3\n,,0.8,4.5\n",
        "row,nm,eps1,eps2,note\n1,400,2.1875,0.75,ok\n2,500,-2.4375,5,\n3,800,-20,4.5,ok\n",
    ],
)
def test_layouts_give_one_table(read, text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_give_one_table(read, encoding):
    assert read("Wavelength, µm\tn\tk\n0.4\t1.5\t0.25\n0.5\t1.25\t2\n0.8\t0.5\t4.5\n", encoding) == EXPECTED


def test_options_supply_what_the_header_lacks(read):
    assert read(BARE, unit="nm") == EXPECTED
    assert read("a,b,c\n" + BARE, unit="nm", columns=["wavelength", "n", "k"]) == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BARE, "ambiguous"),
        ("wavelength,n,k\n" + BARE, "ambiguous"),
        ("Gold film 50 nm\nwl,n,k\n" + BARE, "ambiguous"),
        ("wl,n\n400,1.5\n800,1.4\n", "ambiguous"),
        ("energy (nm),n,k\n" + BARE, "ambiguous"),
        ("wavelength (nm),n,alpha (1/cm)\n" + BARE, "alpha"),
        ("wavelength (nm),psi,delta\n" + BARE, "columns="),
        (PLAIN.replace(".", ","), "semicolons"),
        (PLAIN.replace(",", "\t") + "1,200\t0.4\t8\n", "thousands"),
        (PLAIN.replace("1.25", "1.2S"), "line 3"),
        (PLAIN.replace("500", "5OO"), "line 3"),
        (PLAIN.replace(",2\n", ",\n"), "line 3"),
        (PLAIN.replace("500", "#VALUE!"), "line 3"),
        (PLAIN + "900\n", "line 5"),
        (PLAIN + "800,0.6,4.5\n", "repeats"),
        ("wl,k\n0.4,1\n0.8,2\n", "no column of n"),
        ("", "no rows"),
    ],
)
def test_doubtful_table_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(FileFormatError, match=cause):
        read(text)


def test_unit_may_not_contradict_the_header(read):
    with pytest.raises(InputError, match="unit='eV'"):
        read(PLAIN, unit="eV")
