"""A map from one model over several parameters, and the commands on such a model's files."""

import csv

import numpy as np
import pytest
from typer.testing import CliRunner

import fastrwa as fr
from fastrwa.cli import app
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.jobs import Job, run

LAYER = {"thickness": "$depth", "eps": 1, "shapes": [{"type": "stripe", "width": "$width", "eps": 3}]}
TABLES = {
    "parameters": {
        "width": {"start": "100 nm", "stop": "150 nm", "count": 30},
        "glass": [2.1, 2.3],
        "depth": [0.1, 0.12],
    },
    "structure": {"lattice": {"line": 0.3}, "layers": [LAYER], "substrate": "$glass"},
    "solver": {"orders": [3, 0]},
}
POINTS = {"wavelength": [0.6, 0.62, 0.65], "theta_deg": 10}


def sweep_of(path, **tables):
    return run(TABLES | tables, path), fr.load(path)


def test_a_map_over_parameters_matches_exact_spectra_from_fewer_solves(tmp_path):
    summary, modelled = sweep_of(tmp_path / "map.h5", map=POINTS | {"over": ["depth", "width"], "tol": 1e-3})
    exact = sweep_of(tmp_path / "exact.h5", spectrum=POINTS)[1]
    assert modelled.sizes == {"glass": 2, "width": 30, "depth": 2, "wavelength": 3} and summary.solves < summary.points
    order = [list(exact.sizes).index(name) for name in modelled.sizes]
    assert modelled["reflectance_p"] == pytest.approx(exact["reflectance_p"].transpose(order), abs=1e-3)


def test_the_light_line_follows_a_cover_that_the_model_spans(tmp_path):
    tables = {
        "parameters": {"eps": [1.0, 1.1, 1.2]},
        "structure": {"lattice": {"line": 0.1}, "layers": [], "cover": "$eps"},
    }
    tables["structure"]["substrate"], kx = 4, 2 * np.pi * np.sqrt([0.9, 1.05])
    with pytest.warns(AccuracyWarning, match="1 failed"):
        sweep = sweep_of(tmp_path / "map.h5", **tables, map={"wavelength": 1, "kx": list(kx), "over": ["eps"]})[1]
    above, below = np.sqrt(1.1 - 1.05), np.sqrt(4 - 1.05)
    assert np.isnan(sweep["reflectance_s"][0, 1])
    assert sweep["reflectance_s"][1, 1] == pytest.approx(((above - below) / (above + below)) ** 2, abs=1e-5)


@pytest.mark.parametrize(("over", "cause"), [(["wdth"], "not swept.*width"), (["glass"], "real numbers"), (3, "over")])
def test_what_a_model_cannot_span_is_refused(over, cause):
    parameters = TABLES["parameters"] | {"glass": [2.1, "2.3+0.1j"]}
    with pytest.raises(InputError, match=cause):
        Job(TABLES | {"parameters": parameters, "map": POINTS | {"over": over}})


def test_the_commands_show_a_model_and_its_spectrum_along_their_parameters(tmp_path):
    def film(depth):
        return fr.Stack(fr.Lattice.line(0.1), [fr.Layer(depth, 4.0)])

    model = fr.fit_model(fr.Solver(film(0.1), (0, 0)), stack=film, parameters={"depth": (0.1, 0.2)}, wavelength=0.8)
    spectrum = model.spectrum(wavelength=0.8, parameters={"depth": [0.1, 0.15, 0.2]})
    assert fr.plot.spectrum(spectrum).get_xlabel() == "depth"
    for name, result in (("model", model), ("spectrum", spectrum)):
        result.save(path := tmp_path / f"{name}.h5")
        outputs = [CliRunner().invoke(app, [command, str(path)]) for command in ("info", "export", "plot")]
        assert [each.exit_code for each in outputs] == [0, 0, 0] and "depth" in outputs[0].output
        rows = list(csv.DictReader(path.with_suffix(".csv").read_text("utf-8").splitlines()))
        # A quarter wave and a half wave of n = 2.
        found = [[float(row[key]) for key in ("depth", "reflectance_s")] for row in (rows[0], rows[-1])]
        assert np.array(found) == pytest.approx(np.array([[0.1, 0.36], [0.2, 0]]), abs=1e-5)
