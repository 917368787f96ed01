"""What a gradient costs, in forward solves and beside fmmax: `python -m profiling.gradients`.

Times are medians of warm calls at new wavelengths on one core. A forward solve is `Solver.spectrum` of the same
structure with every symmetry disabled, so it is complex and of full size. The solver is built beforehand.
"""

import functools
import importlib.util

import numpy as np

from profiling.cases import CASES
from profiling.measuring import duration, machine, median_of_warm, table, timed, unseen, verdict, worker

SLAB = CASES["lossy"]
WAVELENGTH = np.mean(SLAB.wavelength_range)
MOST_SOLVES, LEAST_LEAD = 4, 3
SYMMETRIES = ("real_arithmetic", "inversion", "mirrors", "polarization_split")
# fmmax broadens the derivative of its eigenvectors, which moves single pixels' entries by up to 1e-3 of the largest.
SAME_GRADIENT = 3e-3
IMAGE = np.random.default_rng(0).uniform(size=(100, 100))
# Title: (pattern, rule, points, through fr.vjp). The first four are the target's own cases.
ROWS = {
    "3 parameters, Li's rule": ("square", "li", 1, False),
    "3 parameters, Laurent's rule": ("square", "laurent", 1, False),
    "10,000 pixels, Li's rule": ("pixels", "li", 1, False),
    "10,000 pixels, Laurent's rule": ("pixels", "laurent", 1, False),
    "10,000 pixels, fr.vjp over 8 points": ("pixels", "li", 8, True),
    "10,000 pixels, normal-vector rule": ("pixels", "normal", 1, False),
    "a disc, normal-vector rule": ("disc", "normal", 1, False),
    "a square on a 40-layer Bragg mirror": ("bragg", "li", 1, False),
    "a deep metal grating, 41 harmonics, conical, 24 points": ("metal", "li", 24, False),
}
BESIDE_FMMAX = {"3 parameters": "square", "10,000 pixels": "pixels"}


def _solver(pattern: str, rule: str):
    import fastrwa as fr

    if pattern == "metal":
        return fr.Solver(CASES["metal"].solver().stack, CASES["metal"].orders, rule, threads=1, disable=SYMMETRIES)
    square = fr.Rectangle((SLAB.width, SLAB.width), eps=SLAB.eps_shape)
    shape = {"pixels": fr.Pixels(SLAB.eps_shape, fill=IMAGE), "disc": fr.Circle(0.1, eps=SLAB.eps_shape)}
    layers = [fr.Layer(SLAB.thickness, SLAB.eps_around, [shape.get(pattern, square)])]
    layers += [fr.Layer(*film) for film in CASES["bragg"].films if pattern == "bragg"]
    stack = fr.Stack(fr.Lattice.square(SLAB.period), layers, substrate=SLAB.substrate)
    return fr.Solver(stack, SLAB.orders, rule, threads=1, disable=SYMMETRIES)


def _gradient(solver, through_vjp: bool, points: dict):
    import fastrwa as fr

    if through_vjp:
        spectrum, pull_back = fr.vjp(solver, **points)
        return pull_back({("transmittance", "s"): 2 * spectrum.transmittance("s")})
    return fr.gradient(solver, "transmittance", "s", **points)


def cost(pattern: str, rule: str, count: int, through_vjp: bool) -> tuple[float, float]:
    """Seconds for the forward solve, and for the value with its gradient. They take turns, to share any noise."""
    solver, seconds = _solver(pattern, rule), []
    wavelengths = np.linspace(1, 1.02, count) * (1.1 if pattern == "metal" else WAVELENGTH)
    for repeat in range(12):
        points = {"wavelength": unseen(wavelengths, repeat), **SLAB.direction()}
        forward = timed(functools.partial(solver.spectrum, **points))[0]
        seconds.append((forward, timed(_gradient, solver, through_vjp, points)[0]))
    return tuple(np.median(seconds[2:], axis=0))


def _own_step(pattern: str, wavelength: float) -> np.ndarray:
    """One step of an optimiser, which builds a new solver too."""
    layer = _gradient(_solver(pattern, "laurent"), False, {"wavelength": wavelength, **SLAB.direction()}).layers[0]
    return np.ravel(layer.shapes[0].fill if pattern == "pixels" else [layer.thickness, *layer.shapes[0].size])


def _fmmax_transmittance(grid, thickness, wavelength):
    import fmmax
    import jax.numpy as jnp

    expansion = importlib.import_module("profiling.peers.with_fmmax")._expansion(SLAB)
    cell, k = fmmax.LatticeVectors(*(SLAB.period * jnp.eye(2))), jnp.array(SLAB.k)
    media = [jnp.atleast_2d(eps).astype(complex) for eps in (1.0, grid, SLAB.substrate)]
    modes = [fmmax.eigensolve_isotropic_media(wavelength, k, cell, e, expansion, fmmax.Formulation.FFT) for e in media]
    s_matrix = fmmax.stack_s_matrix(modes, [jnp.zeros(()), jnp.asarray(thickness), jnp.zeros(())])
    wave = jnp.zeros((2 * SLAB.harmonics, 1), complex).at[:: SLAB.harmonics, 0].set(k)  # for s, H lies along k
    arriving = fmmax.amplitude_poynting_flux(wave, 0 * wave, modes[0])[0].sum()
    return (fmmax.amplitude_poynting_flux(s_matrix.s11 @ wave, 0 * wave, modes[-1])[0].sum() / arriving).real


@functools.cache
def _fmmax_compiled(pattern: str):
    """A function from a wavelength to fmmax's gradient, by jax.jit(jax.value_and_grad(...))."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    orders = np.arange(-2 * SLAB.orders[0], 2 * SLAB.orders[0] + 1)

    def objective(parameters, wavelength):
        # Both patterns become the small grid whose FFT has their exact coefficients, so that the numbers compare.
        if pattern == "pixels":
            centres = (np.arange(len(IMAGE)) + 0.5) / len(IMAGE)
            bands = np.exp(-2j * np.pi * np.outer(orders, centres)) * np.sinc(orders / len(IMAGE))[:, None] / len(IMAGE)
            thickness, coefficients = SLAB.thickness, bands @ parameters @ bands.T
        else:
            x, y = (fill * jnp.sinc(fill * orders) for fill in parameters[1:] / SLAB.period)
            thickness, coefficients = parameters[0], jnp.outer(x, y)
        fill = jnp.fft.ifft2(jnp.fft.ifftshift(coefficients), norm="forward").real
        return _fmmax_transmittance(SLAB.eps_around + (SLAB.eps_shape - SLAB.eps_around) * fill, thickness, wavelength)

    start = jnp.asarray(IMAGE if pattern == "pixels" else [SLAB.thickness, SLAB.width, SLAB.width])
    compiled = jax.jit(jax.value_and_grad(objective))
    return lambda wavelength: np.ravel(compiled(start, wavelength)[1])


def step(pattern: str, repeat: int, with_fmmax: bool) -> tuple[float, np.ndarray]:
    function = _fmmax_compiled(pattern) if with_fmmax else functools.partial(_own_step, pattern)
    return timed(function, unseen(WAVELENGTH, repeat))


def main() -> None:
    print(f"{machine()}; 121 harmonics unless stated\n")
    with worker() as call:
        costs = {title: call(cost, *row) for title, row in ROWS.items()}
    rows = [
        [title, duration(forward), duration(both), f"{both / forward:.2f}", verdict(both <= MOST_SOLVES * forward)]
        for title, (forward, both) in costs.items()
    ]
    print(table(["case", "forward", "value and gradient", "forward solves", f"at most {MOST_SOLVES}"], rows))
    if importlib.util.find_spec("fmmax") is None:
        print('\nfmmax is not installed; pip install ".[peers]" to compare with it')
        return
    rows = []
    with worker() as own, worker() as peer:
        for title, pattern in BESIDE_FMMAX.items():
            turns = [(own(step, pattern, repeat, False), peer(step, pattern, repeat, True)) for repeat in range(10)]
            ours, theirs = (median_of_warm([turn[side][0] for turn in turns]) for side in (0, 1))
            (_, found), (_, expected) = turns[0]
            difference, lead = np.abs(found - expected).max() / np.abs(expected).max(), theirs / ours
            figures = [duration(ours), duration(theirs), f"{lead:.1f}", f"{difference:.0e}"]
            rows.append([title, *figures, verdict(lead >= LEAST_LEAD and difference < SAME_GRADIENT)])
    header = ["Laurent's rule", "fastrwa, with a new solver", "fmmax", "times faster", "relative difference"]
    print("\n" + table([*header, f"at least {LEAST_LEAD}"], rows))


if __name__ == "__main__":
    main()
