"""What the command line shows: progress on stderr, and descriptions of results."""

import contextlib
import json
import shutil
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.core import event
from tqdm import tqdm

from fastrwa.jobs.runner import Progress
from fastrwa.jobs.tables import as_sweep
from fastrwa.results.bands import Bands
from fastrwa.results.fields import FieldValues
from fastrwa.results.poles import Poles, Tracks
from fastrwa.results.smatrix import SMatrix
from fastrwa.results.spectrum import Spectrum
from fastrwa.results.sweep import Sweep

_PLAIN = "{desc} [{elapsed}]"
_FIGURES = ("error", "error_per_q", "tol", "converged", "solves", "complete")


class Display(event.Listener):
    """A progress bar on a terminal. Elsewhere, a line for each stage and each tenth of the points."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._depth, self._compiled = shown, 0, 0
        self._said: set[Any] = set()
        self._stage = "starting"
        columns, rows = shutil.get_terminal_size()  # tqdm's own draws nothing on a terminal that reports no size
        size = {"ncols": min(columns - 1, 100), "nrows": rows}
        hidden = not (shown and sys.stderr.isatty())
        self._bar = tqdm(desc=self._stage, disable=hidden, leave=False, bar_format=_PLAIN, unit=" points", **size)

    def _say(self, key: Any, text: str) -> None:
        if self._bar.disable and self._shown and key not in self._said:
            self._said.add(key)
            print(text, file=sys.stderr, flush=True)
        if not self._bar.disable:
            self._bar.set_description_str(text)

    def stage(self, text: str, key: Any = None) -> None:
        self._stage, self._bar.bar_format = text, _PLAIN
        self._say(key or text, text)

    def __call__(self, progress: Progress) -> None:
        done, total, solves = progress
        if solves is not None:
            self.stage(f"fitting the model: {solves} exact solves", ("fit", solves // 100))
        elif self._bar.disable:
            self._say(10 * done // total, f"{done:,} of {total:,} points")
        else:
            if self._bar.total is None:
                self._bar.total = total
                self._bar.n = self._bar.last_print_n = self._bar.initial = done
            self._stage, self._bar.bar_format = "computing", None
            self._bar.set_description_str(self._stage, refresh=False)
            self._bar.update(done - self._bar.n)

    def on_start(self, _: Any) -> None:
        self._depth, self._compiled = self._depth + 1, self._compiled + 1
        self._say(("compile", self._compiled // 25), f"compiling, on first use only: function {self._compiled}")

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth and not self._bar.disable:
            self._bar.set_description_str(self._stage)


@contextlib.contextmanager
def showing(shown: bool | None) -> Iterator[Display]:
    """shown: None for only on a terminal."""
    display = Display(sys.stderr.isatty() if shown is None else shown)
    with display._bar, event.install_listener("numba:compile", display):
        yield display


def _extent(sweep: Sweep, name: str) -> dict[str, Any]:
    dims, unit, read = sweep.coordinates[name]
    count = int(np.prod([sweep.sizes[axis] for axis in dims]))
    ends = [np.asarray(read((index,) * len(dims))).item() for index in (0, -1)] if count else [None, None]
    return {"count": count, "first": ends[0], "last": ends[1], "unit": unit}


def describe(result: Any) -> dict[str, Any]:
    """The facts of a loaded result, without reading a sweep's values."""
    setup, stack = result.setup, result.stack
    facts: dict[str, Any] = {"kind": result.kind if isinstance(result, Sweep) else type(result).__name__}
    facts |= {"title": result.title} if getattr(result, "title", "") else {}
    facts |= {"lattice": repr(stack.lattice), "layers": len(stack.layers), "thickness": stack.thickness}
    facts |= {"harmonics": len(setup.basis), "factorization": setup.factorization}
    facts |= {name: getattr(result, name) for name in _FIGURES if np.isscalar(getattr(result, name, None))}
    facts |= {"complete": bool(result.complete.all())} if isinstance(result, Bands) else {}
    if not isinstance(result, Sweep | Spectrum | SMatrix | Poles | Tracks | Bands | FieldValues):
        return facts | {"description": repr(result)}
    sweep = as_sweep(result)
    facts |= {"axes": {name: _extent(sweep, name) for name in sweep.coordinates}, "variables": list(sweep.variables)}
    return facts | (sweep.tally._asdict() if sweep.tally else {})


def printable(text: str) -> str:
    """Text from a file, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _spoken(value: Any) -> str:
    return f"{value:.9g}" if isinstance(value, float | complex) else str(value)


def as_lines(facts: dict[str, Any]) -> str:
    rows = []
    for name, value in facts.items():
        if name == "axes":
            for axis, (count, first, last, unit) in ((axis, extent.values()) for axis, extent in value.items()):
                ends = _spoken(first) if count == 1 else f"{count:,} values, {_spoken(first)} to {_spoken(last)}"
                rows.append((axis, f"{ends} {unit}"))
        elif name == "messages":
            rows += [("problem", message) for message in value]
        elif value is not None:
            rows.append((name, ", ".join(value) if isinstance(value, list) else _spoken(value)))
    return printable("\n".join(f"{name:<14} {text}".rstrip() for name, text in rows))


def as_json(facts: dict[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    loose = json.dumps(facts, default=lambda value: value.item() if isinstance(value, np.generic) else str(value))
    return json.dumps(json.loads(loose, parse_constant=lambda _: None))
