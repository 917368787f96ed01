"""A few of the seeded structures of `random_calls.py`; profiling/random_calls.py runs more."""

import inspect
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fastrwa as fr
from tests import random_calls
from tests.random_calls import CALLS, Case, attempt


@pytest.mark.parametrize("seed", [137])  # a grating with a repeat, under conical incidence: no call refuses it
def test_a_random_structure_meets_only_our_own_errors_and_nothing_is_printed(seed, tmp_path):
    plt.switch_backend("Agg")
    case = Case(seed, tmp_path)
    outcomes = {name: attempt(case, name) for name in CALLS}
    assert not {name: outcome.fault for name, outcome in outcomes.items() if outcome.fault}
    assert sum(not outcome.refusal for outcome in outcomes.values()) > len(CALLS) / 2


def test_every_public_call_that_takes_a_solver_is_tried():
    source = Path(random_calls.__file__).read_text(encoding="utf-8")
    functions = [value for name in fr.__all__ if inspect.isfunction(value := getattr(fr, name))]
    names = [each.__name__ for each in functions if {"solver", "source"} & set(inspect.signature(each).parameters)]
    assert len(names) > 10 and not [name for name in names if name not in source]


@pytest.mark.parametrize(
    ("call", "fault"),
    [(lambda _: print("hello"), "printed"), (lambda _: np.log(np.zeros(1)), "divide"), (lambda _: [][0], "IndexError")],
)
def test_text_foreign_warnings_and_foreign_errors_count_as_faults(call, fault, tmp_path, monkeypatch):
    monkeypatch.setitem(CALLS, "faulty", call)
    assert fault in attempt(Case(0, tmp_path), "faulty").fault
