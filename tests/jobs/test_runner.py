"""What a run writes, and what it refuses to touch."""

import tomllib
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
import xarray

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, FileFormatError
from fastrwa.jobs import OutputError, WorkerError, estimate, run
from tests.job_files import FILM, GRATING, changed, contents, film_transmittance, grating_solver

TABLES = tomllib.loads(GRATING) | {"chunk_points": 8}
ENERGY = np.linspace(1.5, 2, 11)


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.h5"


def interrupt(tables, output, after, **options):
    def progress(state):
        if state.done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tables, output, progress=progress, **options)


@pytest.mark.parametrize("chunk_points", [1, 8, 50, 1000])
def test_a_sweep_equals_direct_calls_and_opens_in_xarray(output, chunk_points, capfd):
    summary = run(changed(TABLES, chunk_points=chunk_points), output)
    assert (summary.points, summary.computed, summary.solves, summary.failed) == (66, 66, 66, 0)
    with xarray.open_dataset(output, engine="h5netcdf") as data:
        assert data.transmittance_p.dims == ("width", "energy", "theta_deg")
        assert [data[name].units for name in data.transmittance_p.dims] == ["µm", "eV", "degree"]
        for width in (0.2, 0.3, 0.4):
            exact = grating_solver(width).spectrum(energy=ENERGY[:, None], theta_deg=[0, 30])
            np.testing.assert_allclose(data.transmittance_p.sel(width=width), exact.transmittance("p"), atol=1e-12)
    assert list(output.parent.iterdir()) == [output]
    assert capfd.readouterr() == ("", "")


def test_a_sweep_of_thickness_and_material_follows_airys_formula(output):
    structure = {"lattice": {"line": 1}, "layers": [{"thickness": "$t", "eps": "$film"}]}
    parameters = {"t": {"start": "100 nm", "stop": "400 nm", "count": 4}, "film": ["low", "high"]}
    run(changed(FILM, structure=structure, parameters=parameters, materials={"low": 4, "high": {"n": 3}}), output)
    sweep = fr.load(output)
    assert sweep.sizes == {"film": 2, "frequency": 9, "t": 4} and sweep["film"].tolist() == ["low", "high"]
    index, frequency, thickness = np.ix_([2, 3], np.linspace(0.2, 1, 9), [0.1, 0.2, 0.3, 0.4])
    np.testing.assert_allclose(sweep["transmittance_s"], film_transmittance(frequency, thickness, index), atol=1e-12)
    with xarray.open_dataset(output, engine="h5netcdf") as data:
        assert data.transmittance_s.sel(film="high", frequency=0.2, t=0.1) == pytest.approx(
            film_transmittance(0.2, 0.1)
        )


def test_one_point_with_amplitudes_orders_and_a_jones_pair(output):
    point = {"energy": 2.5, "theta_deg": 20, "phi_deg": 30, "side": "substrate"}
    wanted = {"quantities": ["reflection_amplitude", "transmittance"], "polarizations": ["left"], "analyzers": ["p"]}
    spectrum = point | wanted | {"jones": {"left": [1, "1j"]}, "orders": [-1]}
    run(changed(TABLES, parameters={"width": 0.2}, spectrum=spectrum), output)
    sweep, exact = fr.load(output), grating_solver(0.2).spectrum(**point)
    amplitude = exact.reflection_amplitude((1, 1j), (-1, 0), analyzer="p")
    assert abs(amplitude) > 0.01 and sweep["reflection_amplitude_left_to_p_order_-1_0"] == pytest.approx(amplitude)
    assert sweep["transmittance_left"] == pytest.approx(exact.transmittance((1, 1j)))
    with xarray.open_dataset(output, engine="h5netcdf") as data:
        assert (data.transmittance_left.width, data.transmittance_left.energy) == (0.2, 2.5)


def test_the_poles_of_a_film_follow_its_thickness(output):
    structure = {"lattice": {"line": 0.1}, "layers": [{"thickness": "$t", "eps": 9}]}
    poles = {"frequency": [0.2, 0.8], "max_decay": 0.2}
    run({"structure": structure, "parameters": {"t": [0.25, 0.5]}, "poles": poles}, output)
    sweep = fr.load(output)
    assert sweep["found"].tolist() == [2, 4]  # s and p are degenerate
    expected = (np.array([[1, 1, np.nan, np.nan], [1, 1, 2, 2]]) - 1j * np.log(2) / np.pi) / [[1.5], [3]]
    np.testing.assert_allclose(sweep["frequency"], expected, atol=1e-10)


def test_failed_points_are_recorded_and_the_rest_go_on(output):
    kx = np.array([0, 3.0, 100])  # the light line is at 2π·frequency
    structure = {"lattice": {"line": 1}, "layers": [{"thickness": "$t * 1", "eps": 9}]}
    tables = {"structure": structure, "parameters": {"t": [-1, 0.5]}, "spectrum": FILM["spectrum"] | {"kx": kx}}
    with pytest.warns(AccuracyWarning, match="of 54 points, 39 failed"):
        summary = run(tables | {"chunk_points": 27}, output)
    assert "t = -1: " in summary.messages[0] and "light line" in summary.messages[1]
    values, frequency = fr.load(output)["transmittance_s"], np.linspace(0.2, 1, 9)
    assert np.isnan(values[0]).all()
    np.testing.assert_array_equal(np.isnan(values[1]), kx > 2 * np.pi * frequency[:, None])
    np.testing.assert_allclose(values[1, :, 0], film_transmittance(frequency), atol=1e-12)


def test_points_beyond_a_table_fail_alone(output):
    film = {"thickness": 0.5, "eps": {"table": {"frequency": [0.35, 0.5, 0.75], "n": [3, 3, 3]}}}
    with pytest.warns(AccuracyWarning, match="5 failed"):
        run(changed(FILM, structure={"lattice": {"line": 1}, "layers": [film]}), output)
    frequency = np.linspace(0.2, 1, 9)
    expected = np.where((frequency > 0.35) & (frequency < 0.75), film_transmittance(frequency), np.nan)
    np.testing.assert_allclose(fr.load(output)["transmittance_s"], expected, atol=1e-12)


def test_an_unfinished_run_shows_nan_and_resumes_where_it_stopped(output, tmp_path):
    run(TABLES, tmp_path / "whole.h5")
    whole = contents(tmp_path / "whole.h5")
    interrupt(TABLES, output, after=28)
    with pytest.raises(FileFormatError, match="has not finished"):
        fr.load(output)
    partial = fr.load(f"{output}.partial")
    expected = np.where(np.arange(66).reshape(3, 11, 2) < 28, whole["reflectance_s"], np.nan)
    np.testing.assert_array_equal(partial["reflectance_s"], expected)
    np.testing.assert_array_equal(
        partial.read("reflectance_s", {"width": 1, "energy": slice(1, 9, 2)}), expected[1, 1:9:2]
    )
    assert run(TABLES, output).computed == 66 - 28
    np.testing.assert_equal(contents(output), whole)
    assert run(TABLES, output).computed == 0


def test_values_lost_in_a_power_cut_are_computed_again(output, tmp_path):
    run(TABLES, tmp_path / "whole.h5")
    whole = contents(tmp_path / "whole.h5")
    interrupt(TABLES, output, after=28)
    file = tmp_path / "out.h5.partial" / "result.h5"
    file.write_bytes(file.read_bytes().replace(whole["reflectance_p"][0, 0, 1].tobytes(), bytes(8)))
    assert run(TABLES, output).computed == 66 - 28 + 6
    np.testing.assert_equal(contents(output), whole)


def test_nothing_is_overwritten_or_mixed_unasked(output):
    other = changed(TABLES, solver={"orders": [2, 0]})
    output.write_text("a thesis")
    with pytest.raises(OutputError, match="overwrite"):
        run(TABLES, output)
    interrupt(TABLES, output, after=1, overwrite=True)
    assert output.read_text() == "a thesis"
    output.unlink()
    with pytest.raises(OutputError, match="unfinished run of another job"):
        run(other, output)
    assert run(other, output, overwrite=True).computed == 66
    loaded = fr.load(output)
    with pytest.raises(OutputError, match="does not hold this job's result"):
        run(TABLES, output)
    assert run(TABLES, output, overwrite=True).computed == 66
    with pytest.raises(FileFormatError, match="replaced since it was loaded"):
        loaded["energy"]


def test_a_file_that_appears_during_the_run_is_kept(output):
    with pytest.raises(OutputError, match="appeared"):
        run(FILM, output, progress=lambda _: output.write_text("mine"))
    assert output.read_text() == "mine"
    output.unlink()
    assert run(FILM, output).computed == 0


def test_two_runs_never_write_one_file(output):
    def second_run(_):
        with pytest.raises(OutputError, match="another run is writing"):
            run(FILM, output)

    assert run(FILM, output, progress=second_run).computed == 9


class Losing(ThreadPoolExecutor):
    """Loses chunk 2."""

    def submit(self, function, *arguments):
        if arguments[1] != 2:
            return super().submit(function, *arguments)
        future = Future()
        future.set_exception(ConnectionError("the node is gone"))
        return future


def test_a_lost_chunk_is_left_for_the_next_run_and_the_others_go_on(output, tmp_path):
    run(TABLES, tmp_path / "whole.h5")
    with Losing(2) as executor, pytest.raises(WorkerError, match="the node is gone"):
        run(TABLES, output, executor=executor)
    with ThreadPoolExecutor(2) as executor:
        assert run(TABLES, output, executor=executor).computed == 8
    np.testing.assert_equal(contents(output), contents(tmp_path / "whole.h5"))


def test_the_estimate_of_the_file_is_near_its_size(output):
    tables = changed(FILM, spectrum={"frequency": {"start": 0.2, "stop": 1.0, "count": 50_000}})
    cost = estimate(tables)
    assert not list(output.parent.iterdir()) and cost.points == 50_000 and cost.core_seconds > 0
    assert run(tables, output).output.stat().st_size == pytest.approx(cost.file_bytes, rel=0.03)


FILM_POLES = {"frequency": [0.2, 0.5], "max_decay": 0.2}


def test_tracks_follow_a_parameter(output):
    structure = {"lattice": {"line": 0.1}, "layers": [{"thickness": "$t", "eps": {"n": "$n"}}]}
    parameters = {"t": {"start": "500 nm", "stop": "1 um", "count": 5}, "n": [3, 2.5]}
    run({"structure": structure, "parameters": parameters, "tracks": FILM_POLES | {"along": "t"}}, output)
    sweep, (n, t) = fr.load(output), np.ix_([3, 2.5], np.linspace(0.5, 1, 5))
    expected = (1 - 1j * np.log((n + 1) / (n - 1)) / np.pi) / (2 * n * t)
    np.testing.assert_allclose(sweep["frequency"], np.stack([expected] * 2, axis=-1), atol=1e-9)
    with xarray.open_dataset(output, engine="h5netcdf") as data:
        assert data.q_factor.dims == ("n", "step", "mode") and data.q_factor.t.values.tolist() == t[0].tolist()


def test_tracks_along_a_path_end_on_the_poles_that_are_there(output):
    structure = {"lattice": {"line": 1}, "layers": [{"thickness": 0.5, "eps": 9}]}
    run({"structure": structure, "tracks": FILM_POLES | {"path": [[0, 0], [0.6, 0.8]], "steps": 3}}, output)
    sweep = fr.load(output)
    there = fr.find_poles(fr.Solver(sweep.stack), frequency=(0.2, 0.5), max_decay=0.2, kx=0.6, ky=0.8)
    np.testing.assert_allclose([sweep["kx"], sweep["ky"]], [[0, 0.3, 0.6], [0, 0.4, 0.8]])
    np.testing.assert_allclose(np.sort(sweep["frequency"][-1]), there.frequency, atol=1e-9)


MAP = changed(
    TABLES,
    parameters={"width": [0.2, 0.3]},
    spectrum=None,
    chunk_points=100,
    map={
        "energy": {"start": 1.5, "stop": 1.6, "count": 40},
        "kx": {"start": 0.3, "stop": 0.1, "count": 10},
        "tol": 1e-6,
    },
)


def test_a_map_is_within_tol_and_resumes_without_fitting_again(output, tmp_path):
    with ThreadPoolExecutor(2) as executor:
        summary = run(MAP, tmp_path / "whole.h5", executor=executor)
    assert 0 < summary.error <= 1e-6 and 0 < summary.solves < 400
    for width, values in zip((0.2, 0.3), fr.load(summary.output)["reflectance_p"], strict=True):
        exact = grating_solver(width).spectrum(energy=np.linspace(1.5, 1.6, 40)[:, None], kx=np.linspace(0.3, 0.1, 10))
        np.testing.assert_allclose(values, exact.reflectance("p"), rtol=0, atol=1e-6)
    interrupt(MAP, output, after=500)
    states = []
    run(MAP, output, progress=states.append)
    assert states == [(done, 800, None) for done in (500, 600, 700, 800)]
    np.testing.assert_equal(contents(output), contents(summary.output))


def test_a_map_that_misses_tol_says_so(output):
    with pytest.warns(AccuracyWarning) as caught:
        summary = run(changed(MAP, map=MAP["map"] | {"tol": 1e-12, "max_solves": 30}), output)
    assert summary.failed + summary.inexact == 800 and "max_solves" in str(caught[-1].message)
