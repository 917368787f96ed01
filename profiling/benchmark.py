"""Time fastrwa beside grcwa, meent, fmmax and torcwa, one core each, after checking that they agree.

    pip install -e '.[peers]'
    python -m profiling.benchmark

Exits with 1 if any answers disagree. A missed floor is only reported.
"""

import argparse
import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from profiling import cases
from profiling.cases import CASES, Case, efficiencies
from profiling.measuring import duration, machine, median_of_warm, table, timed, unseen, verdict, worker
from profiling.peers import KNOWN_FAULTS, PEERS, Peer

# The peers' grids carry the exact Fourier coefficients, so sampling adds no error. What is left is their
# rounding: fmmax takes the half-pixel phase of its FFT in single precision, which costs 4e-6 on the metal.
AGREEMENT = 1e-5
REPEATS = 5
# A call this long is repeated less, and not at all by a peer that is clearly behind another.
LONG_CALL_SECONDS = 2.0
LONG_REPEATS = 3
CLEARLY_BEHIND = 1.3
MAP_POINTS_LIMIT = 10
EVALUATION_LIMIT = 1e-6
OURS = "fastrwa"


@dataclass
class Outcome:
    """Seconds per point of every call, by solver, and how far each peer is from fastrwa."""

    calls: dict[str, list[float]] = field(default_factory=dict)
    differences: dict[str, float] = field(default_factory=dict)

    @property
    def agrees(self) -> bool:
        return all(difference <= AGREEMENT for difference in self.differences.values())

    @property
    def fastest_peer(self) -> str | None:
        return min((name for name in self.calls if name != OURS), key=self.seconds, default=None)

    def seconds(self, name: str) -> float:
        return median_of_warm(self.calls[name])

    def lead(self) -> float:
        return self.seconds(self.fastest_peer) / self.seconds(OURS)


# What a worker process keeps between calls.
_prepared: dict[str, Callable] = {}


def _prepare_fastrwa(case: Case, factorization: str = "li") -> Callable:
    solver = case.solver(factorization)
    return lambda wavelengths: efficiencies(solver.spectrum(wavelength=wavelengths, **case.direction()))


def _prepare(case: Case, peer: Peer | None) -> None:
    _prepared["run"] = peer.prepare(case) if peer else _prepare_fastrwa(case)


def _run(wavelengths: np.ndarray) -> tuple[float, np.ndarray]:
    seconds, answers = timed(_prepared["run"], wavelengths)
    return seconds / len(wavelengths), answers


def _our_answers(case: Case) -> dict[str, np.ndarray]:
    return {rule: _prepare_fastrwa(case, rule)(case.peer_wavelengths()) for rule in ("laurent", "li")}


def _time_map() -> tuple[float, float]:
    """The seconds of the fit and of the map."""
    fit, model = timed(cases.fit_map_model)
    return fit, timed(cases.evaluate_map, model)[0]


def _map_figures(times: list[tuple[float, float]]) -> dict[str, float]:
    model, (fits, evaluations) = cases.fit_map_model(), np.transpose(times).tolist()
    transmittance = cases.evaluate_map(model)
    energy, kx = cases.map_axes()
    rows, columns = np.random.default_rng(0).integers(cases.MAP_SIDE, size=(2, 50))
    exact = cases.SLAB.solver().spectrum(energy=energy[rows], kx=kx[columns], ky=cases.MAP_KY)
    return {
        "total": median_of_warm(np.add(fits, evaluations).tolist()),
        "evaluation": median_of_warm(evaluations) / transmittance.size,
        "solves": model.solves,
        "error": np.abs(exact.transmittance("s") - transmittance[rows, columns]).max(),
    }


def check(key: str, peers: list[Peer], workers: dict[str, Callable]) -> Outcome:
    """Prepare every solver and make its first call, which is both the check and the warm-up."""
    case, outcome = CASES[key], Outcome()
    expected = workers[OURS](_our_answers, case)
    workers[OURS](_prepare, case, None)
    outcome.calls[OURS] = [workers[OURS](_run, case.wavelengths())[0]]
    # The peers do not define the power that enters an absorbing substrate alike.
    compared = slice(2) if complex(case.substrate).imag else slice(4)
    for peer in peers:
        workers[peer.name](_prepare, case, peer)
        seconds, answers = workers[peer.name](_run, case.peer_wavelengths())
        outcome.calls[peer.name] = [seconds]
        if (peer.name, key) not in KNOWN_FAULTS:
            outcome.differences[peer.name] = np.abs(answers - expected[peer.factorization])[:, compared].max()
    return outcome


def repeat_in_turn(case: Case, outcome: Outcome, workers: dict[str, Callable], also: Callable) -> None:
    """The solvers take turns, and `also` with them, so that a drift in the machine's speed falls on all alike."""
    names, repeats = list(outcome.calls), REPEATS
    if outcome.fastest_peer:
        best = outcome.seconds(outcome.fastest_peer)
        if best * case.peer_points > LONG_CALL_SECONDS:
            names = [name for name in names if name == OURS or outcome.seconds(name) < CLEARLY_BEHIND * best]
            repeats = LONG_REPEATS
    for repeat in range(1, repeats + 1):
        for name in names:
            wavelengths = case.wavelengths() if name == OURS else case.peer_wavelengths()
            outcome.calls[name].append(workers[name](_run, unseen(wavelengths, repeat))[0])
        also()


def exact_table(outcomes: dict[str, Outcome], names: list[str]) -> str:
    rows = []
    for key, outcome in outcomes.items():
        case = CASES[key]
        times = [duration(outcome.seconds(name)) + "†" * (len(outcome.calls[name]) == 1) for name in names]
        difference = f"{np.max(list(outcome.differences.values())):.0e}" if outcome.differences else "-"
        if not outcome.agrees:
            peer, lead, result = "-", "-", "DISAGREE"
        elif outcome.fastest_peer:
            peer, lead = outcome.fastest_peer, f"{outcome.lead():.1f}"
            result = verdict(outcome.lead() >= case.floor)
        else:
            peer = lead = result = "-"
        rows.append([case.title, *times, difference, peer, lead, f"{case.floor:g}", result])
    return table(["case", *names, "largest difference", "fastest peer", "times faster", "floor", ""], rows)


def map_table(figures: dict[str, float], slab: Outcome) -> str:
    def row(title, seconds, limit):
        if not (slab.fastest_peer and slab.agrees):
            return [title, duration(seconds), "-", f"{limit:g}", "-"]
        points = seconds / slab.seconds(slab.fastest_peer)
        return [title, duration(seconds), f"{points:.3g}", f"{limit:g}", verdict(points <= limit)]

    rows = [
        row(f"fit to {cases.MAP_TOL:g}, map and transmittance", figures["total"], MAP_POINTS_LIMIT),
        row("evaluation alone, per point", figures["evaluation"], EVALUATION_LIMIT),
    ]
    title = f"the paper's map, {cases.MAP_SIDE} × {cases.MAP_SIDE}"
    return (
        table([title, OURS, f"in points of {slab.fastest_peer or 'a peer'}", "at most", ""], rows)
        + f"\n\nThe fit took {figures['solves']} exact solves. At random pixels the map is within "
        f"{figures['error']:.0e} of the exact solver: {verdict(figures['error'] <= cases.MAP_TOL)}."
    )


def notes(outcomes: dict[str, Outcome], peers: list[Peer]) -> list[str]:
    versions = ", ".join(dict.fromkeys(peer.version() for peer in peers)) or "none"
    lines = [
        f"{machine()}. Peers: {versions}.",
        "Times are per point (R and T for s and p), on one core, in double precision, at the same harmonics: "
        "the median of the repeats after a warm-up. † marks a solver that was timed on its first call only.",
        f"Answers must agree to {AGREEMENT:g}: under Li's rule with meent, under Laurent's with the others, "
        "and in R alone on an absorbing substrate. fastrwa is timed with Li's rule. The peers' grids carry "
        "the exact Fourier coefficients, so pixel sampling adds no error.",
    ]
    for key, outcome in outcomes.items():
        for name in outcome.calls:
            if fault := KNOWN_FAULTS.get((name, key)):
                lines.append(f"{name} is timed but not checked on '{key}': {fault}.")
            elif not outcome.differences.get(name, 0) <= AGREEMENT:
                lines.append(f"{name} DISAGREES with fastrwa on '{key}' by {outcome.differences[name]:.1e}.")
    return lines


def draw(outcomes: dict[str, Outcome], names: list[str], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1.4 + 0.75 * len(outcomes)), layout="constrained")
    axes = figure.subplots()
    rows = np.arange(len(outcomes))
    for name, marker in zip(names, "o^sDvP", strict=False):
        times = [1e3 * outcome.seconds(name) for outcome in outcomes.values()]
        axes.plot(times, rows, marker, label=name, markersize=9 if name == OURS else 6, alpha=0.85)
    for row, outcome in enumerate(outcomes.values()):
        if outcome.fastest_peer and outcome.agrees:
            ends = 1e3 * outcome.seconds(OURS), 1e3 * outcome.seconds(outcome.fastest_peer)
            axes.plot(ends, [row, row], color="0.7", zorder=0)
            axes.text(np.sqrt(np.prod(ends)), row - 0.08, f"{outcome.lead():.1f}×", ha="center", va="bottom")
    axes.set_yticks(rows, [CASES[key].title.replace(", ", ",\n", 1) for key in outcomes])
    axes.set(xscale="log", xlabel="time per point on one core (ms)", ylim=(len(outcomes) - 0.5, -0.6))
    axes.grid(axis="x", color="0.9")
    figure.legend(loc="outside upper center", ncols=len(names), frameon=False)
    figure.savefig(path, dpi=130)


def parse_arguments() -> argparse.Namespace:
    keys, packages = [*CASES, "map"], list(dict.fromkeys(peer.package for peer in PEERS))
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=keys, default=keys, help="'map' also runs 'slab'")
    parser.add_argument("--peers", nargs="*", choices=packages, default=packages)
    parser.add_argument("--out", type=Path, default=Path("build/benchmark"), help="default: %(default)s")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with_map = "map" in arguments.cases
    keys = [key for key in CASES if key in arguments.cases or (with_map and key == "slab")]
    asked = [peer for peer in PEERS if peer.package in arguments.peers]
    peers = [peer for peer in asked if not peer.missing_package()]
    names = [OURS, *(peer.name for peer in peers)]

    outcomes = {}
    with contextlib.ExitStack() as stack:
        workers = {name: stack.enter_context(worker()) for name in names}
        map_times = []

        def time_map():
            if with_map and key == "slab":
                map_times.append(workers[OURS](_time_map))

        for key in keys:
            print(f"{key}: checking", end="", file=sys.stderr, flush=True)
            outcome = outcomes[key] = check(key, peers, workers)
            print(", timing" if outcome.agrees else ", the answers disagree", file=sys.stderr)
            time_map()
            if outcome.agrees:
                repeat_in_turn(CASES[key], outcome, workers, time_map)
            if with_map and key == "slab":
                figures = workers[OURS](_map_figures, map_times)

    remarks = notes(outcomes, peers)
    for peer in asked:
        if peer not in peers:
            remarks.append(f"{peer.name} was skipped: {peer.missing_package()} is not installed.")
    sections = [exact_table(outcomes, names), *([map_table(figures, outcomes["slab"])] if with_map else [])]
    report = "\n\n".join([*sections, "\n".join(f"- {line}" for line in remarks)]) + "\n"
    print(report)
    (arguments.out / "benchmark.md").write_text(report, encoding="utf-8")
    draw(outcomes, names, arguments.out / "benchmark.png")
    print(f"Wrote benchmark.md and benchmark.png in {arguments.out}", file=sys.stderr)
    map_agrees = not with_map or figures["error"] <= cases.MAP_TOL
    return 0 if map_agrees and all(outcome.agrees for outcome in outcomes.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
