import numpy as np
import pytest

import fastrwa as fr
from fastrwa.errors import InputError
from fastrwa.fmm.harmonics import select_harmonics

SQUARE, LINE = fr.Lattice.square(0.5), fr.Lattice.line(0.5)


def test_box_of_orders():
    harmonics = select_harmonics(fr.Lattice.rectangular(0.5, 2.0), (2, 1))
    assert len(harmonics) == 15
    assert harmonics.vectors[harmonics.index((-2, 1))] == pytest.approx([-8 * np.pi, np.pi])
    assert (harmonics.orders == -harmonics.orders[::-1]).all()
    assert [len(select_harmonics(lattice, 3)) for lattice in (SQUARE, LINE)] == [49, 7]


@pytest.mark.parametrize(
    ("lattice", "shells"),
    [
        (SQUARE, [1, 5, 9, 13, 21, 25, 29, 37, 45, 49]),  # Gauss's circle problem
        (fr.Lattice((1, 0), (7, 1)), [1, 5, 9, 13, 21, 25, 29, 37, 45, 49]),
        (fr.Lattice.hexagonal(0.7), [1, 7, 13, 19, 31, 37, 43]),
        (fr.Lattice((1, 0), (0.5, 0.866025)), [1, 7, 13, 19, 31, 37, 43]),
        (LINE, range(1, 52, 2)),
    ],
)
def test_a_count_keeps_the_whole_shells_within_it(lattice, shells):
    for count in range(1, 52):
        assert len(select_harmonics(lattice, count=count)) == max(n for n in shells if n <= count)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"orders": 2, "count": 9},
        {"orders": -1},
        {"orders": 2.5},
        {"orders": (1, 1)},
        {"count": 0},
        {"orders": 10**9},
    ],
)
def test_bad_truncation_is_refused(arguments):
    with pytest.raises(InputError):
        select_harmonics(LINE, **arguments)


def test_absent_order_is_named():
    with pytest.raises(InputError, match=r"\(3, 0\)"):
        select_harmonics(SQUARE, 2).index((3, 0))
