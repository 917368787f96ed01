"""What JAX and PyTorch add to `fr.vjp`: `python -m profiling.wrappers`.

Each step takes new values of the parameters, and so builds a new solver. It returns the gradient of the summed squares
of a transmittance, at 121 harmonics. The ways take turns on one core, and are timed by the processor's time.
"""

import importlib.util
import time

import numpy as np

from profiling.measuring import duration, machine, table, verdict, worker

MOST_ADDED = 0.2
IMAGE = np.random.default_rng(0).uniform(0.1, 0.9, size=(100, 100))
# Title: (the parameter of the shape, its value, wavelengths).
ROWS = {
    "a rectangle, 1 point": ("size", np.array([0.2, 0.18]), 1),
    "10,000 pixels, 1 point": ("fill", IMAGE, 1),
    "10,000 pixels, 4 points": ("fill", IMAGE, 4),
}


def _steps(name: str, start: np.ndarray, count: int) -> dict:
    """For each way, a function from the parameter to the gradient."""
    import fastrwa as fr

    def stack(value):
        shape = fr.Pixels(6.25, fill=value) if name == "fill" else fr.Rectangle(value, eps=6.25)
        return fr.Stack(fr.Lattice.square(0.3), [fr.Layer(0.08, 2.25, [shape])], substrate=2.25)

    solver, path = fr.Solver(stack(start), (5, 5), threads=1), f"layers[0].shapes[0].{name}"
    points = {"energy": np.linspace(2.6, 2.7, count), "kx": 0.1, "ky": 1.0}

    def by_vjp(value):
        spectrum, pull_back = fr.vjp(solver.with_stack(stack(value)), **points)
        return pull_back({("transmittance", "s"): 2 * spectrum.transmittance("s")})[path]

    def loss(wrapper, value):
        return (wrapper.spectrum(solver, {path: value}, **points).transmittance("s") ** 2).sum()

    steps = {"fr.vjp": by_vjp}
    if importlib.util.find_spec("jax"):
        import jax

        jax.config.update("jax_enable_x64", True)
        steps["jax.grad"] = jax.grad(lambda value: loss(fr.jax, value))
        steps["jax.jit of it"] = jax.jit(steps["jax.grad"])
    if importlib.util.find_spec("torch"):
        import torch

        def by_torch(value):
            value = torch.tensor(value, requires_grad=True)
            return torch.autograd.grad(loss(fr.torch, value), value)[0]

        steps["torch.autograd"] = by_torch
    return steps


def cost(name: str, start: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """For each way, the seconds of its warm steps."""
    steps = _steps(name, start, count)
    seconds = {way: [] for way in steps}
    for repeat in range(2 + 12 // count):
        gradients = []
        for way, step in steps.items():
            began = time.process_time()
            gradients.append(np.asarray(step(start * (1 + 1e-4 * repeat))))
            seconds[way].append(time.process_time() - began)
        assert np.abs(np.array(gradients) - gradients[0]).max() < 1e-9 * np.abs(gradients[0]).max()
    return {way: np.array(times[1:]) for way, times in seconds.items()}


def main() -> None:
    print(f"{machine()}\n")
    rows = []
    with worker() as call:
        for title, row in ROWS.items():
            seconds = call(cost, *row)
            own = seconds.pop("fr.vjp")
            for way, times in seconds.items():
                added = np.median(times / own) - 1
                rows.append([title, duration(np.median(own)), way, f"{added:+.0%}", verdict(added <= MOST_ADDED)])
    print(table(["case", "fr.vjp", "way", "added", f"at most {MOST_ADDED:.0%}"], rows))
    if not rows:
        print('\nneither framework is installed; pip install ".[jax]" or ".[torch]"')


if __name__ == "__main__":
    main()
