"""What is too large is refused with its cause, before it is built."""

import tracemalloc

import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.kernels.backend import memory

LINE = fr.Lattice.line(0.5)
UNIFORM = [fr.Layer(0.1, 4.0), fr.Layer(0.13, 2.0)]
PATTERNED = [fr.Layer(0.1, shapes=[fr.Stripe(0.2, eps=12.0)]), fr.Layer(0.13, 2.0)]


def absorbed(layers, orders=None):
    spectrum = fr.Solver(fr.Stack(LINE, layers), orders).spectrum(wavelength=np.linspace(0.7, 1.6, 41), theta_deg=10)
    return np.abs(spectrum.absorptance("p")).max()


@pytest.mark.filterwarnings("error")
def test_lossless_repeats_conserve_power_up_to_their_limits():
    assert absorbed([fr.Repeat(UNIFORM, 10**9)]) < 1e-6
    assert absorbed([fr.Repeat(PATTERNED, 10**6)], (15, 0)) < 2e-7


def test_many_copies_of_a_pattern_warn_of_their_rounding():
    with pytest.warns(AccuracyWarning, match="100,000,000 copies .* may reach 2e-05"):
        assert absorbed([fr.Repeat(PATTERNED, 10**8)], (15, 0)) < 2e-5


@pytest.mark.parametrize("counts", [[10**12], [10**18], [10**400], [10**5, 10**5]], ids=range(4))
def test_more_copies_than_rounding_allows_are_refused(counts):
    layers = UNIFORM
    for count in counts:
        layers = [fr.Repeat(layers, count)]
    with pytest.raises(InputError, match=r"copies of a layer, and the limit is 1e\+09"):
        absorbed(layers)


@pytest.mark.parametrize(("branches", "cause"), [(1, "nested 101 deep"), (2, "lists 1,048,576 layers")])
def test_endless_nesting_is_refused(branches, cause):
    item = UNIFORM[0]
    with pytest.raises(InputError, match=cause):
        for _ in range(2000):
            item = fr.Repeat([item] * branches, 1)


def test_the_deepest_nesting_solves_and_saves(tmp_path):
    item = UNIFORM[0]
    for _ in range(100):
        item = fr.Repeat([item], 1)
    fr.Solver(fr.Stack(LINE, [item])).spectrum(wavelength=0.4).save(tmp_path / "deep.h5")
    assert fr.load(tmp_path / "deep.h5").transmittance("s") == pytest.approx(1)  # a half-wave film


def test_a_huge_image_or_grid_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(memory, "_installed", lambda: 4 * 10**9)
    solver, many = fr.Solver(fr.Stack(LINE, UNIFORM)), np.linspace(1, 2, 10**5)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="10,000 x 10,000 pixels"):
            fr.Pixels(np.broadcast_to(2.0, (10_000, 10_000)))
        with pytest.raises(InputError, match="10,000 x 10,000 pixels"):
            fr.Pixels([[2.0] * 10_000] * 10_000)
        for points in ({"wavelength": many[:, None], "theta_deg": many}, {"energy": np.broadcast_to(1.0, 10**10)}):
            with pytest.raises(InputError, match="10,000,000,000 points.* 320 GB of memory, and this machine has 4 GB"):
                solver.spectrum(**points)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_endless_lists_of_layers_and_of_field_points_are_refused():
    many = np.linspace(0, 1, 10**6)
    with pytest.raises(InputError, match="slices would list 1,000,000,000 layers"):
        fr.slice_surface([(0, 0), (0.4, 0.2)], period=0.5, slices=10**9, below=2.25)
    with pytest.raises(InputError, match="flat_layers would list 2,000,000,000 layers"):
        len(fr.Stack(LINE, [fr.Repeat(UNIFORM, 10**9)]).flat_layers)
    with pytest.raises(InputError, match="1,000,000,000,000 points.* 96 TB"):
        fr.Solver(fr.Stack(LINE, UNIFORM)).fields("s", wavelength=1.0).at(many[:, None], 0, many)
