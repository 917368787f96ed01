import numpy as np
import pytest
from scipy import constants

import fastrwa as fr
import fastrwa.jobs
from fastrwa.errors import InputError
from fastrwa.jobs.tables import as_sweep
from fastrwa.plot import sweeps
from tests.analysis.fluctuations.bodies import GOLD, plates

GOLD_PLATES = {
    "materials": {"gold": {"drude": {"plasma_energy": "9 eV", "damping": "35 meV"}}},
    "structure": {"lattice": {"line": 1}, "cover": "gold", "substrate": "gold", "layers": [{"thickness": "1 um"}]},
}


def run(job, path):
    fr.jobs.run(job, path)
    return fr.load(path)


def test_heat_job_sweeps_gaps_and_temperatures(tmp_path):
    heat = {"gap": 0, "temperature": ["300 K", "400 K", "500 K"], "separation": ["100 nm", "1 um"]}
    result = run({**GOLD_PLATES, "heat": heat}, tmp_path / "heat.h5")
    assert result["coefficient"].shape == (3, 2) and result["separation"].tolist() == [0.1, 1.0]
    assert result["coefficient"][0] == pytest.approx([72.610, 0.16575], rel=1e-3)
    assert sweeps.figure(result).axes[0].lines


def test_heat_job_gives_the_flux_for_each_structure(tmp_path):
    structure = {"lattice": {"line": 1}, "cover": "$e", "substrate": "$e", "layers": [{"thickness": 1, "eps": "$e"}]}
    heat = {"gap": 0, "temperature": 300, "lower_temperature": 0}
    result = run({"parameters": {"e": [1, 4]}, "structure": structure, "heat": heat}, tmp_path / "flux.h5")
    assert result["flux"] == pytest.approx(constants.sigma * 300**4 * np.array([1, 4]), rel=1e-3)


def test_casimir_job_matches_califorce(tmp_path):
    job = {**GOLD_PLATES, "casimir": {"gap": 0, "temperature": "300 K"}}
    assert fr.jobs.estimate(job).core_seconds > 0
    assert run(job, tmp_path / "force.h5")["pressure"] == pytest.approx(-9.83229249e-4, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"gap": 3}, "position of the gap"), ({"temperature": -5}, "kelvin"), ({"separation": [0, 1]}, "must not touch")],
)
def test_a_bad_table_is_refused_before_the_run(change, message):
    with pytest.raises(InputError, match=message):
        fr.jobs.Job({**GOLD_PLATES, "casimir": {"gap": 0, "temperature": 300, **change}})


def test_saved_results_become_tables_and_plots():
    solver, sweep = plates(GOLD, 1.0), {"temperature": [[300], [600]], "separation": [0.1, 0.3, 3.0]}
    heat, force = fr.heat_transfer(solver, gap=0, tol=0.1, **sweep), fr.casimir(solver, gap=0, **sweep)
    assert as_sweep(heat).sizes == as_sweep(force).sizes == {"temperature": 2, "separation": 3}
    assert list(as_sweep(heat.spectrum).sizes) == ["temperature", "separation", "energy"]
    assert np.array_equal(as_sweep(force)["pressure"], force.pressure)
    for axes, expected in ((fr.plot.heat_transfer(heat), heat.coefficient), (fr.plot.casimir(force), -force.pressure)):
        assert np.array_equal([line.get_ydata() for line in axes.lines], expected) and axes.get_xscale() == "log"
    assert len(fr.plot.heat_transfer(heat.spectrum).lines) == 6
    with pytest.raises(InputError, match="needs a sweep"):
        fr.plot.casimir(fr.casimir(solver, gap=0, temperature=300))
