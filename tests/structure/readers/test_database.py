import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import FileFormatError, InputError, OutOfRangeError
from fastrwa.structure.readers.database import catalogue

GLASS = """DATA:
  - type: formula 5
    wavelength_range: 0.3 1.0
    coefficients: 1.5 0.01 -2
  - type: tabulated k
    data: |
        0.4 1e-3
        0.6 3e-3
"""


@pytest.fixture
def package():
    return pytest.importorskip("refractiveindex")


def test_formula_with_tabulated_k(tmp_path):
    (tmp_path / "glass.yml").write_text(GLASS, encoding="utf-16")
    glass = fr.Material.from_file(tmp_path / "glass.yml")
    assert glass.n(wavelength=0.5) == pytest.approx(1.54 + 2e-3j)
    with pytest.raises(OutOfRangeError, match="glass.yml"):
        glass.n(wavelength=0.7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GLASS.replace("formula 5", "formula 12"), "formula 12"),
        (GLASS.replace("tabulated k", "tabulated n2"), "nonlinear"),
        (GLASS.replace("0.3 1.0", "0.7 1.0"), "overlap"),
        (GLASS.replace(" 3e-3", ""), "2 numbers"),
        (GLASS.replace("coefficients", "values"), "coefficients"),
        (GLASS.replace("0.01 -2", "0.01"), "whole terms"),
        ("DATA: [", "YAML"),
        ("just words", "laid out"),
    ],
)
def test_unusable_file_names_its_cause(tmp_path, text, cause):
    (tmp_path / "bad.yml").write_text(text)
    with pytest.raises(FileFormatError, match=cause):
        fr.Material.from_file(tmp_path / "bad.yml")


@pytest.mark.parametrize("kind", [*(f"formula {n}" for n in range(1, 10)), "tabulated n", "tabulated nk"])
def test_each_kind_of_data_agrees_with_the_refractiveindex_package(package, kind):
    page = next(
        page for page, path in catalogue().items() if path.exists() and f"type: {kind}\n" in path.read_text("utf-8")
    )
    material = fr.Material.lookup(page)
    wavelength = np.linspace(*material.wavelength_range, 7)
    expected = package.RefractiveIndexMaterial(*page.split("/")).get_epsilon(wavelength, unit="um")
    assert material.eps(wavelength=wavelength) == pytest.approx(expected, rel=1e-10)


def test_lookup_by_short_name(package):
    assert fr.Material.lookup("au/johnson").n(wavelength=0.6595) == pytest.approx(0.14 + 3.697j)
    with pytest.raises(InputError, match="main/Au/Johnson"):
        fr.Material.lookup("Au")
    with pytest.raises(InputError, match="'Au/Johnson'"):
        fr.Material.lookup("Au/Jonson")


@pytest.mark.parametrize(("plain", "typed"), [("  ", "\t"), (": ", ":\xa0"), ("\n", "\r\n")])
def test_yaml_with_other_white_space_gives_the_same_index(tmp_path, plain, typed):
    text = "DATA:\n  - type: formula 5\n    wavelength_range: 0.3 2\n    coefficients: 1.5 0.01 -2\n"
    (tmp_path / "glass.yml").write_bytes(text.replace(plain, typed).encode())
    assert fr.Material.from_file(tmp_path / "glass.yml").n(wavelength=0.5) == pytest.approx(1.54)


@pytest.mark.parametrize(("text", "cause"), [("\n", "is empty"), ("DATA:\n```\n", "line 2, '```'")])
def test_broken_yaml_names_its_line(tmp_path, text, cause):
    (tmp_path / "glass.yml").write_text(text)
    with pytest.raises(InputError, match=cause):
        fr.Material.from_file(tmp_path / "glass.yml")


def test_catalogue_glass_without_k_is_analytic_and_can_be_a_prism():
    glass = fr.Material.lookup("specs/SCHOTT-optical/N-BK7")
    with pytest.raises(InputError, match="without_k"):
        fr.Solver(fr.Stack(fr.Lattice.line(1), [], cover=glass)).spectrum(wavelength=0.5875618)
    prism = fr.Stack(fr.Lattice.line(1), [], cover=glass.without_k())
    assert prism.is_analytic
    reflectance = fr.Solver(prism).spectrum(wavelength=0.5875618).reflectance("s")
    assert reflectance == pytest.approx((0.5168 / 2.5168) ** 2, abs=1e-6)
