import pytest

import fastrwa as fr
from tests.structures import paper_slab

POINTS = {"energy": [2.7, 2.75], "kx": 0.1, "ky": 1.0}


def test_a_profile_accounts_for_each_stage_of_a_point():
    profile, channels = fr.Solver(paper_slab(), 3).profile(**POINTS), 2 * 49
    assert list(profile.seconds) == list(profile.gflops) == ["assembly", "layer", "combination", "claddings"]
    assert all(stage in str(profile) for stage in [*profile.seconds, "GEMM"])
    assert 0 < sum(profile.seconds.values()) <= profile.total_seconds
    assert profile.operations["combination"] == 0  # one layer meets no other
    # An LU factorization of m real unknowns takes 2m³/3 operations.
    assert profile.operations["claddings"] == pytest.approx(2 * (2 * channels) ** 3 / 3, rel=0.2)


def test_a_profile_shows_what_real_arithmetic_saves():
    real, plain = (fr.Solver(paper_slab(), 3, disable=names).profile(**POINTS) for names in ((), "real_arithmetic"))
    assert plain.operations["layer"] == pytest.approx(4 * real.operations["layer"])
