"""Saving and loading, and files that are not what they should be."""

import dataclasses
import json
import pickle

import h5py
import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import FileFormatError, InputError
from fastrwa.jobs import run
from fastrwa.results import names
from fastrwa.results.setup import Result
from tests.job_files import FILM, film_solver
from tests.results.kinds import MAKERS, result


def plain(value):
    """Nested lists and dictionaries of all that is saved."""
    if isinstance(value, fr.Stack):
        return value
    if dataclasses.is_dataclass(value):
        saved = [field.name for field in dataclasses.fields(value) if field.metadata.get("saved", True)]
        return {"type": type(value).__name__} | {name: plain(getattr(value, name)) for name in saved}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    return {"shape": value.shape, "values": value} if isinstance(value, np.ndarray) else value


@pytest.fixture
def path(tmp_path):
    result("Spectrum").save(tmp_path / "saved.h5")
    return tmp_path / "saved.h5"


def test_every_kind_of_result_is_tried():
    assert {name for name in names.RESULTS if issubclass(names.class_of(name), Result)} == set(MAKERS)


@pytest.mark.parametrize("kind", MAKERS)
def test_a_result_comes_back_as_it_was(kind, path):
    result(kind).save(path)
    np.testing.assert_equal(plain(fr.load(path)), plain(result(kind)))
    np.testing.assert_equal(plain(pickle.loads(pickle.dumps(result(kind)))), plain(result(kind)))


@pytest.mark.parametrize("frequency", [0.3, [], np.linspace(0.2, 0.5, 6).reshape(2, 3).T])
def test_a_models_spectrum_of_any_shape_comes_back(frequency, path):
    spectrum = result("Model").spectrum(frequency=frequency, kx=0.05)
    spectrum.save(path)
    loaded = fr.load(path)
    assert (loaded.source, loaded.shape) == ("model", np.shape(frequency))
    np.testing.assert_allclose(loaded.reflectance("p"), spectrum.reflectance("p"), atol=1e-14)


def test_a_window_with_no_poles_comes_back(path):
    fr.find_poles(film_solver(), frequency=(0.2, 0.25), max_decay=0.01).save(path)
    assert len(fr.load(path)) == 0 and fr.load(path).complete


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path):
    with pytest.raises(FileExistsError):
        result("Poles").save(path, overwrite=False)
    with pytest.raises(TypeError):
        dataclasses.replace(result("Poles"), solves=object()).save(path)
    with pytest.raises(FileNotFoundError, match="folder"):
        result("Poles").save(path.parent / "absent" / "poles.h5")
    with pytest.raises(InputError, match="file name"):
        result("Poles").save(3)
    assert list(path.parent.iterdir()) == [path] and fr.load(path).shape == (2, 3)


@pytest.mark.parametrize("is_job", [False, True])
def test_a_truncated_file_is_refused_at_any_length(path, is_job):
    content = run(FILM, path, overwrite=True).output.read_bytes() if is_job else path.read_bytes()
    for length in [*range(0, len(content), 397), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(FileFormatError, match="truncated"):
            fr.load(path)


def test_a_changed_number_is_noticed(path):
    content, value = path.read_bytes(), result("Spectrum")._amplitudes[0, 0, 0, 1, 1]
    for right, wrong in ((value.tobytes(), (1.001 * value).tobytes()), (b'"thickness": 0.5', b'"thickness": 0.6')):
        path.write_bytes(content.replace(right, wrong))
        with pytest.raises(FileFormatError, match="has changed since it was written"):
            fr.load(path)


def test_a_foreign_file_is_refused(path):
    with h5py.File(path, "w") as file:
        file["data"] = np.arange(3)
    with pytest.raises(FileFormatError, match="fastrwa did not write it"):
        fr.load(path)
    path.write_bytes(pickle.dumps(result("Spectrum")))
    with pytest.raises(FileFormatError, match="not an HDF5 file"):
        fr.load(path)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"format_version": 99}, "format version 99.*upgrade fastrwa"),
        ({"kind": "os.system"}, "'os.system', which this release does not know"),
        ({"structure": json.dumps({"type": "eval", "source": "1"})}, "'eval' is unknown"),
        ({"settings": "[]"}, "damaged"),
    ],
)
def test_a_newer_version_or_an_unknown_type_is_refused(path, attributes, message):
    with h5py.File(path, "r+") as file:
        del file.attrs["structure_crc32"]
        file.attrs.update(attributes)
    with pytest.raises(FileFormatError, match=message):
        fr.load(path)


@pytest.mark.parametrize("surrogate", ["link", "pickle", "hollow", "other shape", "missing"])
def test_only_plain_numbers_inside_the_file_are_read(path, surrogate):
    result("Spectrum").save(path.with_name("other.h5"))
    with h5py.File(path, "r+") as file:
        del file["amplitudes"]
        if surrogate == "hollow":
            file.create_dataset("amplitudes", (10**6, 10**6), complex, chunks=True)
        elif surrogate != "missing":
            others = {"link": h5py.ExternalLink("other.h5", "amplitudes"), "pickle": np.void(pickle.dumps([1]))}
            file["amplitudes"] = others.get(surrogate, np.zeros(3, complex))
    with pytest.raises(FileFormatError, match="amplitudes"):
        fr.load(path)
