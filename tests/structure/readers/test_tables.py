import openpyxl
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


EPS = "400,2.1875,0.75\n500,-2.4375,5\n800,-20,4.5\n"
TABS = BARE.replace(",", "\t")


def along(*positions):
    """The table with other numbers on its axis."""
    return "".join(f"{x},{rest}\n" for x, rest in zip(positions, ("1.5,0.25", "1.25,2", "0.5,4.5"), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "nm,ε′,ε″\n" + EPS,
        "nm,eps',eps''\n" + EPS,
        "Wavelength (nm),Re(epsilon),Im(epsilon)\n" + EPS,
        "Wavelength (nm), eps_r, eps_i\n" + EPS.replace(",", "\t"),
        "Permittivity of a film\nnm,real,imag\n" + EPS,
        "Index,Wavelength (nm),e1,e2\n1,400,2.1875,0.75\n2,500,-2.4375,5\n3,800,-20,4.5\n",
        "nm,n,eps1,eps2\n400,1.5,2.1875,0.75\n500,1.25,-2.4375,5\n800,0.5,-20,4.5\n",
        "A film from 350 nm to 900 nm\nnm\nE1E2\n" + EPS.replace(",", "\t"),
        "2024 10 31\nNanometers\nnk\n" + TABS,
        "A film\nnm\n3\n" + TABS,
        "Wavelength (nm)\tn, Au\tk, Au\n" + TABS,
        "lambda (nm),n(λ),k(λ)\n" + BARE,
        "% Model: a.mph\n% lambda0 (nm)   n   k\n" + TABS,
        "Wellenlänge [nm];n;k\n" + BARE.replace(",", ";"),
        "Longueur d'onde (nm);n;k\n" + BARE.replace(",", ";"),
        "波长(nm),n,k\n" + BARE,
        "; a film\n; from 4000 8000\n;  Lambda (A)  n  k\n;----\n" + along(4000, 5000, 8000).replace(",", " "),
        "; a film\nnm;n;k\n" + BARE.replace(",", ";"),
        "# columns: wavelength(nm) n k\n" + BARE.replace(",", " ").replace("\n", "; measured\n"),
        "# column 1: wavelength in nm\n# column 2: k\n# column 3: n\n400 .25 1.5\n500 2 1.25\n800 4.5 .5",
        ",nm,n,k\n,400,1.5,0.25\n,500,1.25,2\n,800,0.5,4.5\n",
        "f (Hz),n,k\n" + along(7.49481146e14, 5.99584916e14, 3.74740572e14),
        "Frequency (10¹⁴ Hz),n,k\n" + along(7.49481146, 5.99584916, 3.74740572),
        "omega (rad/s),n,k\n" + along(4.709129e15, 3.767303e15, 2.354564e15),
        "# angular frequency in rad/fs\n" + along(4.709129, 3.767303, 2.354564),
        "Photon energy (keV) n k\n" + along(3.099605e-3, 2.479684e-3, 1.5498024e-3).replace(",", " "),
        "wavenumber (cm⁻¹),n,k\n" + along(25000, 20000, 12500),
        "Au Density=19.3\nWavelength (nm), Delta, Beta\n 400. -0.5 0.25\n 500. -0.25 2.\n 800. 0.5 4.5\n",
        "4  400  800  4\n 1.5 .25\n 1.25 2\n 1 3\n .7 4\n .5 4.5\n",
        "2 0.4 0.8 4\n1.5; .25;\n1.25; 2;\n1; 3;\n.7; 4;\n.5; 4.5;\n",
        "VERSION*1*\nFORMAT*1*\nPOINTS*3*\nDATA1*1*400*1.5*.25*\nDATA1*2*500*1.25*2*\nDATA1*3*800*.5*4.5*\nEOF*\n",
    ],
)
def test_other_quantities_units_and_instruments_give_the_same_table(read, text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Wavelength (nm), Psi, Delta\n" + TABS, "'Psi' and 'Delta'"),
        ("# wavelength (nm)  Rs  Rp\n# at 70 degrees\n" + TABS, "'Rs' and 'Rp'"),
        ("Wavelength,R,T\nnm,%,%\n" + BARE, "'R' and 'T'"),
        ("lambda no ne\n" + BARE, "'no' and 'ne'"),
        ("nm,n_o,k_o,n_e,k_e\n400,1,2,3,4\n800,1,2,3,4\n", "several columns"),
        ("# x R T\n" + BARE, "line 1"),
        ("A crystal\nnm\nUniaxial\n" + TABS, "line 3"),
        ("# The dielectric function of gold\n" + EPS, "line 1"),
        ("nm,real,imag\n" + EPS, "'real' and 'imag'"),
        ("nm,n,eps2\n" + BARE, "'eps2'"),
        ("nm,n,k (x1000)\n" + BARE, "x1000"),
        ("nm,n,-k\n" + BARE, "'-k'"),
        ("nm,n,k (%)\n" + BARE, "%"),
        ("nm,∆n,∆k\n" + BARE, "'∆n' and '∆k'"),
        ("nm,eps1,eps2,mu1,mu2\n400,2,0,3,0\n800,2,0,3,0\n", "'mu1' too"),
        ("nm,n,k,n_z,k_z\n400,2,0,3,0\n800,2,0,3,0\n", "'n_z' too"),
        ("row,nm,n,k\n1,400,2,0\n2,800,2,0\nTotal,1200,4,0\n", "line 4.*sums up"),
        ("wavelength,n,k\nnm,-,10^-3\n" + BARE, "line 2"),
        ("nm,eps1,nm,eps2\n400,1,410,2\n800,1,810,2\n", "different wavelengths"),
        ("energy,n,k\n" + BARE, "nm is a length"),
        ("wavelength x 10^2 (nm),n,k\n" + BARE, "not understood"),
        ("wavenumber (1/nm),n,k\n" + BARE, "not understood"),
        (PLAIN + "# wavelength (nm),R,T\n900,0.5,0.5\n", "'R' and 'T'"),
        ("4 400 800 4\n1.5 .25\n1.25 2\n", "announces 5 rows"),
        ("VERSION*1*\nFORMAT*1*\nPOINTS*3*\nDATA1*1*400*1.5*.25*\n", "1 rows"),
    ],
)
def test_what_is_not_n_and_k_is_refused_even_with_a_unit(read, text, cause):
    with pytest.raises(FileFormatError, match=cause):
        read(text, unit="nm")


def test_an_angular_frequency_in_hertz_needs_its_unit(read):
    text = "ω (THz),n,k\n" + along(4709.129, 3767.303, 2354.564)
    with pytest.raises(FileFormatError, match="angular frequency.*unit='rad/s'"):
        read(text)
    assert read(text, unit="rad/ps") == EXPECTED


def test_a_workbook_is_read_by_its_sheet(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "gold.xlsx"
    book.active.append(["Notes"])
    table = book.create_sheet("film")
    for row in ([], ["Gold"], [None, "λ (nm)", "n", "k"], [None, 400, 1.5, 0.25], [None, 800, 0.5, 4.5]):
        table.append(row)
    book.save(path)
    assert fr.Material.from_file(path).n(wavelength=0.6) == pytest.approx(1 + 2.375j)
    book.copy_worksheet(table)["D5"] = "=2*D4"
    book.save(path)
    assert fr.Material.from_file(path, sheet="film").n(wavelength=0.8) == pytest.approx(0.5 + 4.5j)
    for options, cause in (({}, "numbers on 2 sheets"), ({"sheet": "film Copy"}, r"line 5.*=2\*D4")):
        with pytest.raises(InputError, match=cause):
            fr.Material.from_file(path, **options)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(FileFormatError, match="damaged"):
        fr.Material.from_file(path)
