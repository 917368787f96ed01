"""A dipole in the paper's slab by fmmax, on a uniform grid over the zone, beside `purcell_factor`.

python -m profiling.peers.dipole_with_fmmax
"""

import fmmax
import jax
import jax.numpy as jnp
import numpy as np

import fastrwa as fr
from profiling.measuring import table, verdict

jax.config.update("jax_enable_x64", True)

PERIOD, SIDE, THICKNESS, DEPTH, WAVELENGTH, ORDERS, GRID = 0.3, 0.2, 0.08, 0.03, 0.45, 2, 200
COVER, MATRIX, INCLUSION, SUBSTRATE = 1.0, 2.25, 6.25, 2.25
PIXELS = 384


def _pattern() -> np.ndarray:
    """Pixels whose edges fall on the square's."""
    inside = abs((np.arange(PIXELS) + 0.5) / PIXELS - 0.5) < SIDE / PERIOD / 2
    return MATRIX + (INCLUSION - MATRIX) * np.outer(inside, inside)


def _powers(k, media, orders):
    """(up and down, x and z): the power that leaves a row of dipoles with the Bloch vector k."""
    span = range(-orders, orders + 1)
    expansion = fmmax.Expansion(np.array(sorted(((m, n) for m in span for n in span), key=any)))
    lattice = fmmax.LatticeVectors(u=jnp.array([PERIOD, 0.0]), v=jnp.array([0.0, PERIOD]))
    cover, layer, substrate = (
        fmmax.eigensolve_isotropic_media(
            jnp.asarray(WAVELENGTH),
            k,
            lattice,
            jnp.asarray(np.atleast_2d(eps), complex),
            expansion,
            fmmax.Formulation.FFT,
        )
        for eps in media
    )
    above = fmmax.stack_s_matrix([cover, layer], [jnp.asarray(0.0), jnp.asarray(DEPTH)])
    below = fmmax.stack_s_matrix([layer, substrate], [jnp.asarray(THICKNESS - DEPTH), jnp.asarray(0.0)])
    point = fmmax.dirac_delta_source(jnp.full((1, 2), PERIOD / 2), k, lattice, expansion)
    jx, jy, jz = (point * jnp.array(moment) for moment in ((1, 0), (0, 0), (0, 1)))
    up, *_, down = fmmax.amplitudes_for_source(jx, jy, jz, above, below)
    backward = fmmax.amplitude_poynting_flux(0 * up, up, cover)[1]
    forward = fmmax.amplitude_poynting_flux(down, 0 * down, substrate)[0]
    return jnp.stack([-backward.sum(-2), forward.sum(-2)]).real


def fmmax_emission() -> np.ndarray:
    """(up and down, x and z), relative to the bulk. One quadrant of the zone serves, by symmetry."""
    axis = (np.arange(GRID // 2) + 0.5) * 2 * np.pi / PERIOD / GRID
    at = jax.jit(lambda k: _powers(k, (COVER, _pattern(), SUBSTRATE), ORDERS))
    mean = np.mean([at(jnp.array([x, y])) for x in axis for y in axis], axis=0)
    # A point dipole in the bulk emits k²/3π times as much as a sheet of the same current does per area.
    sheet = _powers(jnp.zeros(2), [INCLUSION] * 3, 0)[:, 0].sum()
    return mean / float(sheet) * 3 * np.pi / (INCLUSION * (2 * np.pi * PERIOD / WAVELENGTH) ** 2)


def main() -> None:
    layer = fr.Layer(THICKNESS, MATRIX, [fr.Rectangle((SIDE, SIDE), eps=INCLUSION)])
    solver = fr.Solver(fr.Stack(fr.Lattice.square(PERIOD), [layer], COVER, SUBSTRATE), ORDERS, "laurent")
    rows = []
    for label, (up, down) in zip("xz", fmmax_emission().T, strict=True):
        own = fr.purcell_factor(
            solver, wavelength=WAVELENGTH, position=(0, 0, DEPTH), orientation=label, tol=1e-4, check_harmonics=False
        )
        for name, ours, theirs in (("total", own.value, up + down), ("up", own.up, up), ("down", own.down, down)):
            gap = abs(ours - theirs) / own.value
            rows.append([label, name, f"{ours:.5f}", f"{theirs:.5f}", f"{gap:.1e}", verdict(gap <= 1e-3)])
    print(table(["dipole", "power", "fastrwa", f"fmmax, {GRID} × {GRID}", "difference", "within 1e-3"], rows))


if __name__ == "__main__":
    main()
