"""Reading and checking job files."""

import itertools
import pickle
import tomllib
import tracemalloc

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError
from fastrwa.jobs import Job, LimitError, estimate, run
from fastrwa.jobs.chunks import Chunks
from fastrwa.jobs.job import EXAMPLES
from fastrwa.jobs.quantities import Axis, convert
from tests.job_files import FILM, GRATING, changed


def from_text(tmp_path, text, encoding="utf-8"):
    (tmp_path / "job.toml").write_bytes(text.encode(encoding, "surrogateescape"))
    return Job.from_file(tmp_path / "job.toml")


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("300 nm", "µm", 0.3),
        ("0.3um", "µm", 0.3),
        ("0.3\u00a0\u03bcm", "µm", 0.3),
        ("3000 Å", "µm", 0.3),
        ("2700 meV", "eV", 2.7),
        ("\u221230 deg", "degree", -30),
        ("299.792458 THz", "1/µm", 1),
        ("10000 cm^-1", "1/µm", 1),
        ("1e-3 rad/nm", "rad/µm", 1),
    ],
)
def test_a_quantity_is_the_very_number_that_it_names(text, unit, value):
    assert convert(text, unit) == value


def test_a_step_reaches_its_stop_despite_rounding():
    np.testing.assert_allclose(Axis.parse({"start": 0.1, "stop": 0.7, "step": 0.2}).values(), [0.1, 0.3, 0.5, 0.7])
    np.testing.assert_allclose(Axis.parse({"start": 1, "stop": 0, "step": -0.4}).values(), [1, 0.6, 0.2])


def test_chunks_cover_the_grid_once_and_in_order():
    for shape, most in itertools.product([(), (1,), (7,), (3, 5), (4, 1, 6), (2, 3, 4)], [1, 2, 5, 6, 13, 100]):
        chunks, flat = Chunks(shape, most), np.arange(np.prod(shape, dtype=int)).reshape(shape)
        pieces = [np.ravel(flat[chunks.block(chunk)]).tolist() for chunk in range(chunks.count)]
        assert sum(pieces, []) == flat.ravel().tolist() and max(map(len, pieces)) <= most
        assert pieces == [list(chunks.points(chunk)) for chunk in range(chunks.count)]
        assert chunks.edges.tolist() == [piece[0] for piece in pieces] + [flat.size]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (GRATING, "utf-8-sig"),
        (GRATING, "utf-16"),
        (GRATING, "cp1252"),
        (GRATING.replace("\n", "\r\n"), "utf-8"),
        (GRATING.replace("µm", "um"), "ascii"),
        (GRATING.replace(" = ", "\u00a0=\u00a0").replace('"stripe"', "\u201cstripe\u201d"), "utf-8"),
        (GRATING + "# 30\udcb0", "utf-8"),
        (
            GRATING.replace('"0.6 µm"', "0.6")
            .replace("[solver]", "[solver]  # a comment")
            .replace("A grating", "Another title"),
            "ascii",
        ),
    ],
    ids=["bom", "utf16", "cp1252", "crlf", "um", "pasted", "stray byte", "bare"],
)
def test_another_spelling_is_the_same_job(tmp_path, text, encoding):
    job = from_text(tmp_path, text, encoding)
    assert job.digest == Job(tomllib.loads(GRATING)).digest
    assert job._setup.stack.lattice == fr.Lattice.line(0.6)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("thickness", "thicknes", r"structure.layers\[0\]: unknown key 'thicknes'; did you mean 'thickness'"),
        ("[spectrum]", "[spectum]", "unknown key 'spectum'; did you mean 'spectrum'"),
        ("theta_deg", "theta", "spectrum: unknown key 'theta'; did you mean 'theta_deg'"),
        ("count", "cuont", "spectrum.energy: unknown key 'cuont'; did you mean 'count'"),
        ('"stripe"', '"stipe"', r"shapes\[0\]: 'stipe' is unknown; did you mean 'stripe'"),
        ('"$width"', '"$widht"', r"\$widht is not in \[parameters\]; did you mean 'width'"),
        ('"$width"', "0.2", "width is swept but never used"),
        ('"150 nm"', '"150 eV"', r"thickness: '150 eV' does not fit here; give a length"),
        ('"150 nm"', '"0,15 um"', "decimal point"),
        ('"150 nm"', '"-150 nm"', "thickness"),
        ('"150 nm"', "150 nm", "line 12.*goes in quotes"),
        ('"150 nm"', "nan", "not a finite number"),
        ('"150 nm"', "\"__import__('os').getcwd()\"", "is not a number"),
        ('"1500 meV"', '"1500 MeV"', "unknown unit 'MeV'"),
        ('["0 deg", "30 deg"]', "120", "spectrum: theta_deg is 120"),
        ("theta_deg", "wavelength = 1\ntheta_deg", "exactly one of energy, wavelength, frequency"),
        ("theta_deg", "orders = [[9, 0]]\ntheta_deg", r"orders: order \(9, 0\) is not among"),
        ("theta_deg", 'polarizations = ["te"]\ntheta_deg', "polarization 'te' is unknown"),
        ("eps = 4", 'eps = "glas"', "no material 'glas'"),
    ],
)
def test_a_slip_is_reported_with_its_place_and_remedy(tmp_path, right, wrong, message):
    with pytest.raises(InputError, match=f"job.toml: .*{message}"):
        from_text(tmp_path, GRATING.replace(right, wrong))


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("[3, 0]", "[50000, 0]", "100,001 harmonics would take about 10.2 TB"),
        ("[3, 0]", "[1e200, 0]", "harmonics would take"),
        ("count = 11", "count = 1e12", "6,000,000,000,000 points would make a file of 192 TB"),
        ("count = 11", 'step = "1e-300 eV"', "points would make a file"),
        ("count = 11", "count = 1e9", "192 GB, and energy is beyond the limit"),
        ("[parameters]", "chunk_points = 1\n[parameters]\nn = { start = 1, stop = 2, count = 1e7 }", "chunks"),
    ],
)
def test_a_job_beyond_the_limits_is_refused_before_it_allocates(tmp_path, right, wrong, message):
    from_text(tmp_path, GRATING)
    text = GRATING.replace(right, wrong)
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match=message):
            from_text(tmp_path, text.replace("n = 1.5", 'n = "$n"') if "chunks" in message else text)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_more_memory_than_the_machine_has_is_refused_but_can_be_estimated(tmp_path, monkeypatch):
    monkeypatch.setattr("fastrwa.jobs.job.Solver", None)  # which would allocate
    job = from_text(tmp_path, GRATING.replace("[3, 0]", "[5000, 0]"))
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": 10**6, "SC_PAGE_SIZE": 4000}.get)
    with pytest.raises(
        LimitError, match="10,001 harmonics would take about .* GB of memory, and this machine has 4 GB"
    ):
        run(job)
    assert estimate(job).memory_bytes > 16 * 20002**2
    assert [path.name for path in tmp_path.iterdir()] == ["job.toml"]


def test_the_tables_build_the_objects_of_the_same_names(tmp_path):
    (tmp_path / "mask.csv").write_text("1;2,5\n4;1\n")
    text = """
        [parameters]
        total = "1 um"
        [materials]
        metal = { drude = { plasma_energy = "9 eV", damping = "70 meV" } }
        [structure]
        lattice = { rectangular = [1, "800 nm"] }
        substrate = "2.25+0.1j"
        [[structure.layers]]
        thickness = "$total / 4 + 250 nm"
        shapes = [{ type = "circle", radius = 0.2, eps = "metal", center = [0.1, 0] }]
        [[structure.layers]]
        repeat = 3
        layers = [{ thickness = 0.1, eps = { n = 2 } }, { thickness = 0.2 }]
        [[structure.layers]]
        thickness = 0.1
        shapes = [{ type = "pixels", eps = { file = "mask.csv" } }]
        [[structure.layers]]
        thickness = 0.2
        slices = 2
        shapes = [{ type = "rectangle", size = [0.25, 0.25], eps = 2 }]
        bottom_shapes = [{ type = "rectangle", size = [0.75, 0.25], eps = 2 }]
        [solver]
        orders = [1, 1]
        [spectrum]
        wavelength = 1.5
    """
    metal = fr.Material.drude(plasma_energy=9, damping=0.07)
    layers = [
        fr.Layer(0.5, shapes=[fr.Circle(radius=0.2, eps=metal, center=(0.1, 0))]),
        fr.Repeat([fr.Layer(0.1, fr.Material(n=2)), fr.Layer(0.2)], 3),
        fr.Layer(0.1, shapes=[fr.Pixels(eps=[[1, 2.5], [4, 1]])]),
        *(fr.Layer(0.1, shapes=[fr.Rectangle(size=(width, 0.25), eps=2)]) for width in (0.375, 0.625)),
    ]
    job = pickle.loads(pickle.dumps(from_text(tmp_path, text)))
    (tmp_path / "mask.csv").write_text("1;2,5\n4;3\n")
    assert job._solver({}).stack == fr.Stack(fr.Lattice.rectangular(1, 0.8), layers, substrate=2.25 + 0.1j)
    assert from_text(tmp_path, text).digest != job.digest


def test_a_misspelt_name_in_a_sweep_of_materials_is_refused_at_once():
    structure = FILM["structure"] | {"substrate": "$below"}
    tables = changed(FILM, structure=structure, materials={"a": 2, "glass": 3}, parameters={"below": ["a", "glas"]})
    with pytest.raises(InputError, match="did you mean 'glass'"):
        Job(tables)


def test_every_bundled_example_is_a_valid_job():
    kinds = {path.stem: Job.from_file(path).kind for path in EXAMPLES.glob("*.toml")}
    assert kinds == {"demo": "map", "sweep": "spectrum"} | {
        name: name for name in ("spectrum", "map", "poles", "tracks", "bands", "heat")
    }
