"""Seeded random structures through every public call: python -m profiling.random_calls

A fault is an error or a warning that is not fastrwa's own, any printed text, or two routes that disagree.
"""

import argparse
import collections
import re
import tempfile
import time

import matplotlib

from tests.random_calls import CALLS, Case, attempt


def report(place: str, refusal: str, fault: str, seen: dict[str, str]) -> None:
    """Messages that differ only in their numbers are printed once."""
    message = f"FAULT {fault}" if fault else refusal
    first = seen.setdefault(re.sub(r"[\d.e+-]*\d", "", message), place)
    if message and first == place:
        print(f"{place}: {message}", flush=True)
    elif fault:
        print(f"{place}: FAULT as at {first}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), metavar=("FIRST", "END"))
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS), metavar="CALL")
    parser.add_argument("--refusals", action="store_true", help="print fastrwa's own errors too")
    options = parser.parse_args()
    matplotlib.use("Agg")
    tally: dict[str, collections.Counter] = {name: collections.Counter() for name in options.calls}
    seen: dict[str, str] = {}
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(*options.seeds):
            case = Case(seed, folder)
            for name in options.calls:
                started = time.process_time()
                refusal, fault = attempt(case, name)
                tally[name].update(refused=bool(refusal), faults=bool(fault), seconds=time.process_time() - started)
                report(f"seed {seed}, {name}", refusal if options.refusals else "", fault, seen)
    print(f"{'call':22}{'refused':>8}{'faults':>8}{'seconds':>9}")
    for name, counts in tally.items():
        print(f"{name:22}{counts['refused']:8}{counts['faults']:8}{counts['seconds']:9.1f}")
    faults, structures = sum(counts["faults"] for counts in tally.values()), len(range(*options.seeds))
    print(f"{faults} faults in {structures * len(tally)} calls on {structures} structures; the target is 0")
    return int(faults > 0)


if __name__ == "__main__":
    raise SystemExit(main())
