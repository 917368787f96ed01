"""Small problems that between them use every kernel, with the types that real problems have."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import fastrwa as fr
from fastrwa import embed
from fastrwa.kernels.backend.threads import thread_count


def _slab(eps: complex, *more: fr.Layer | fr.Sheet | fr.Repeat) -> fr.Stack:
    layer = fr.Layer(0.08, 2.25, [fr.Rectangle(size=(0.2, 0.15), eps=eps)])
    return fr.Stack(fr.Lattice.square(0.3), [layer, *more], substrate=2.25)


def _exact(solver: fr.Solver) -> None:
    point = {"energy": 2.0, "kx": 0.1, "ky": 1.0}
    solver.spectrum(energy=[2.0, 2.7], kx=0.1, ky=[[0.0], [1.0]]).transmittance("s")
    solver.s_matrix(energy=2.0 - 0.01j, kx=0.1, ky=1.0)
    solver.fields("s", **point).at(0.0, 0.0, 0.04)  # type: ignore[arg-type]
    fr.gradient(solver, "transmittance", "s", **point)  # type: ignore[arg-type]


def _poles() -> None:
    solver = fr.Solver(_slab(6.25), orders=1)
    poles = fr.find_poles(solver, energy=(2.65, 2.85), kx=0.1, ky=1.0)
    fr.track_poles(solver, poles, kx=[0.1, 0.11])
    fr.pole_gradient(solver, poles)


def _models() -> None:
    solver = fr.Solver(_slab(6.25), orders=1)
    model = fr.fit_model(solver, energy=(2.7, 2.72), kx=(0.1, 0.15), ky=1.0)
    assert isinstance(model, fr.Model)
    model.spectrum(energy=[2.7, 2.71], kx=0.1, ky=1.0).transmission_amplitude("s")
    grid = np.linspace(2.7, 2.72, 300)[:, None], np.linspace(0.1, 0.15, 300)
    model.spectrum(energy=grid[0], kx=grid[1], ky=1.0, threads=2).transmittance("s")
    packed, (energy, kx, ky) = embed.pack(model), np.array([[2.71], [0.1], [1.0]])
    embed.efficiencies(packed, energy, kx, ky)
    embed.efficiencies_at(packed, 2.71, 0.1, 1.0)
    embed.amplitudes(packed, energy, kx, ky, (0, 0))
    embed.CModel(model)


def _on_threads(solvers: list[fr.Solver]) -> None:
    """Enough points for two threads, from the main thread and from another, which has no `prange`."""

    def solve() -> None:
        for solver in solvers:
            solver.spectrum(energy=np.linspace(1.9, 2.0, 3000 if solver.harmonics == 1 else 100), threads=2)

    solve()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(solve).result()


def _solvers() -> None:
    film = fr.Layer(0.1, 4.0)
    disc = fr.Layer(0.05, shapes=[fr.Circle(radius=0.1, eps=4.0, center=(0.03, 0.02))])
    planar, slab = fr.Solver(fr.Stack(fr.Lattice.square(0.3), [film])), fr.Solver(_slab(6.25), orders=1)
    lossy = fr.Layer(0.1, 4.0 + 1j)
    for stack in (
        _slab(6.25, film),
        _slab(6.25, lossy, *slab.stack.layers),
        _slab(-9 + 1j, film, disc),
        _slab(6.25, fr.Repeat([film, disc], 8)),
    ):
        _exact(fr.Solver(stack, orders=1))
    for solver in (planar, slab, fr.Solver(_slab(6.25), orders=1, disable="all")):
        _exact(solver)
    tilted = fr.Layer(0.05, fr.Material.uniaxial(2.25, 2.89, axis=(1, 1, 1)))
    fr.Solver(_slab(6.25, tilted, fr.Layer(100, 2.0, coherent=False)), orders=1).spectrum(energy=[2.0, 2.7])
    for eps in (4.0, 4.0 + 1j):
        slant = fr.slice_profile(0.1, lambda z, eps=eps: fr.Circle(0.1, center=(z, 0.0), eps=eps), slices=8)  # type: ignore[misc]
        centred = [fr.Layer(0.05, 1.0, [fr.Circle(0.1, eps=eps)])]
        slab.spectra([fr.Stack(slab.stack.lattice, layers) for layers in (slant, centred, centred)], energy=2.0)
    _on_threads([planar, slab, slab.with_stack(_slab(6.25 + 1j))])
    slab.spectrum(energy=2.0, thickness={0: [0.1, 0.2]})
    slab.profile(energy=2.0)
    for solver in (planar, slab):
        fr.purcell_factor(solver, energy=1.0, position=(0.0, 0.0, -0.2), tol=1e-2, check_harmonics=False)
    fr.purcell_factor(slab, energy=1.0, position=(0.0, 0.0, 0.04), tol=1e-2, check_harmonics=False)
    facing = _slab(6.25 + 1j, fr.Layer(0.1, 1.0), *_slab(4 + 1j).layers)
    fr.heat_transmission(slab.with_stack(facing), gap=1, energy=0.1, kx=0.1, ky=1.0)


def warm_up(backward: bool = False) -> None:
    """Compile what the cache lacks."""
    with warnings.catch_warnings(action="ignore"):  # so few harmonics are not accurate, and need not be
        for part in (_models, _poles) if backward else (_solvers, _poles, _models):
            part()


def warm_up_on_two_cores() -> None:
    """The same, while a second process starts from the other end. Each finds in the cache what the other has done."""
    if thread_count(None) < 2 or not sys.executable or getattr(sys, "frozen", False):
        warm_up()
        return
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-P", "-c", "from fastrwa.warmup import warm_up; warm_up(backward=True)"]
    quiet = subprocess.DEVNULL  # whatever stops it stops this process too, which then says so
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, stdout=quiet, stderr=quiet) as other:
        try:
            warm_up()
        except BaseException:
            other.kill()
            raise
