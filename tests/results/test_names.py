"""The table of saved names, and the way by which a class reads an earlier format."""

import dataclasses
import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import fastrwa as fr
from fastrwa.results import names, stacks
from fastrwa.results.setup import Result, Setup
from tests.job_files import film_solver
from tests.results.kinds import result, thickened

FORMAT_1 = Path(__file__).with_name("format_1")


def enter(monkeypatch, name, kind, saved):
    monkeypatch.setitem(names.CLASSES, kind.__name__, kind)
    monkeypatch.setitem(names.RESULTS, name, saved)


def test_the_table_and_the_stored_classes_agree():
    assert {names.class_of(name) for name in names.RESULTS} == set(names.CLASSES.values())
    for name, saved in names.RESULTS.items():
        assert names.attributes(names.class_of(name), saved).keys().isdisjoint(names.HEADER), name


def test_the_table_and_the_parts_of_a_stack_agree():
    assert set(stacks._KINDS.values()) == set(stacks._CLASSES.values())
    assert all(list(stacks._attributes(name)) == saved.fields.split() for name, saved in names.STRUCTURE.items())


def test_a_stack_of_format_1_is_written_as_it_was_then():
    with h5py.File(FORMAT_1 / "structure.h5") as file:
        assert json.dumps(stacks.stack_to_dict(fr.load(file.filename).stack)) == file.attrs["structure"]


def test_a_renamed_class_and_field_keep_their_names_in_the_file(monkeypatch, tmp_path):
    @dataclasses.dataclass
    class Average(Result):
        setup: Setup
        mean: float

    enter(monkeypatch, "Integral", Average, names.Saved("setup average=mean", class_name="Average"))
    loaded = fr.load(FORMAT_1 / "Integral.h5")
    assert loaded.mean == pytest.approx(0.6, abs=1e-5)
    loaded.save(tmp_path / "again.h5")
    with h5py.File(tmp_path / "again.h5") as file:
        assert (file.attrs["kind"], file.attrs["average"]) == ("Integral", loaded.mean)


def test_a_field_that_the_table_lacks_is_not_silently_dropped(monkeypatch, tmp_path):
    monkeypatch.setitem(names.RESULTS, "Points", names.Saved("axis spectral kx ky side theta_deg phi_deg"))
    with pytest.raises(TypeError, match="Points and its row .* differ in parameters, thickness"):
        result("Spectrum").save(tmp_path / "spectrum.h5")


def test_a_class_migrates_what_format_1_stored(monkeypatch):
    @dataclasses.dataclass
    class Poles(Result):
        setup: Setup
        width: float

        @classmethod
        def _from_format_1(cls, values):
            return cls(values["setup"], values["window"]["high"] - values["window"]["low"])

    window = fr.load(FORMAT_1 / "Poles.h5").window
    enter(monkeypatch, "Poles", Poles, names.Saved("setup width"))
    monkeypatch.setattr(names, "RETIRED", {"Window"})
    assert fr.load(FORMAT_1 / "Poles.h5").width == window.high - window.low


def test_a_result_of_format_1_keeps_its_meaning_of_auto_when_saved_again(tmp_path):
    fr.load(FORMAT_1 / "Spectrum.h5").save(tmp_path / "old.h5")
    result("Spectrum").save(tmp_path / "new.h5")
    assert [fr.load(tmp_path / name).setup.auto_version for name in ("old.h5", "new.h5")] == [1, 2]


def test_text_keys_stacks_and_parts_of_another_structure_come_back(monkeypatch, tmp_path):
    @dataclasses.dataclass
    class Collection(Result):
        setup: Setup
        items: dict

    enter(monkeypatch, "Collection", Collection, names.Saved("setup items"))
    other = film_solver().with_stack(thickened(0.7)).s_matrix(frequency=0.3)
    items = {"w/2": (0.1, np.arange(2)), "kind": thickened(0.6), "": other}
    Collection(result("Spectrum").setup, items).save(tmp_path / "saved.h5")
    loaded = fr.load(tmp_path / "saved.h5").items
    assert list(loaded) == list(items) and loaded["kind"] == thickened(0.6) and loaded[""].stack == thickened(0.7)
    np.testing.assert_equal(loaded["w/2"], items["w/2"])
