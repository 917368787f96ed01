"""The poles of a stack on an anisotropic substrate, whose cuts run straight down from each of its thresholds."""

from typing import Any, NamedTuple

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.crystal import CrystalWaves
from fastrwa.fmm.ports import Ports
from fastrwa.kernels.solver.cladding import COVER
from fastrwa.resonant.poles.corrector import DEGENERATE, Pole, Solvers
from fastrwa.resonant.poles.counting import zeros_in
from fastrwa.resonant.poles.covering import Covered, cover
from fastrwa.resonant.poles.roots import clusters
from fastrwa.resonant.poles.variables import Line, OnSheet, Search, Zero
from fastrwa.results.setup import Setup
from fastrwa.surrogate.half_spaces import ports_for
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget
from fastrwa.surrogate.thresholds import kz_squared

# A residue is the mean over a circle of so many points, whose radius is this share of k0, or of the way to a neighbour.
_CIRCLE = np.exp(2j * np.pi * (np.arange(4) + 0.5) / 4)
_RADIUS, _SHARE_OF_GAP = 1e-7, 1e-2
# A track needs this share of k0 around it, and moves by up to this much for each unit of k, as light in glass does.
_REACH, _SPEED, _SURVEYED = 0.02, 0.65, 16
# A decay below this share of k0 is rounding.
_NO_DECAY = 2e-14


class _Tile(NamedTuple):
    """What `zeros_in` reads of a slice."""

    setup: Setup
    ports: Ports
    k: np.ndarray
    log_determinant: OnSheet

    def squares(self, k0: np.ndarray) -> np.ndarray:
        return kz_squared(self.setup, k0, self.k, self.ports.side, self.ports.harmonic)


def poles_on_crystal(solvers: Solvers, whole: Region, budget: Budget) -> tuple[Ports, Covered]:
    """The cover's ports, and the poles in a region as those see them."""
    k, (bottom, top) = np.array(whole.low[1:]), whole.imaginary
    line = Line.over(complex(whole.low[0], bottom), complex(whole.high[0], top), np.r_[0.0, k], np.eye(3)[0])
    ports = ports_for(solvers.smooth.discretization, whole, lit=(True, True))
    above = ports.side == COVER

    def zeros(logarithm: OnSheet, low: complex, high: complex) -> Any:
        return zeros_in(_Tile(solvers.smooth.setup, ports, k, logarithm), low, high)  # type: ignore[arg-type]

    search = Search(solvers.smooth, solvers.exact, ports, budget, zeros, solvers.shift)

    def poles_in(tile: Line) -> tuple[int, list[Pole]]:
        count, found = search.zeros(tile)
        return count, _with_residues(search, tile, found, above)

    seen = Ports.of(COVER, ports.harmonic[above], int(above.sum()), ports.kind[above], ports.reference[above])
    return seen, cover(line, poles_in, Line.may_be_cut)


def refuse_thresholds(setup: Setup, k0: np.ndarray, path: np.ndarray) -> None:
    """Raise if poles that start at k0 could meet a threshold of a crystal along the path (P, 2)."""
    crystal = setup.stack.substrate_material
    for start in np.unique(k0.real) if crystal.is_crystal else ():
        k = path[np.linspace(0, len(path) - 1, _SURVEYED).astype(int)]
        reach = _REACH * start + _SPEED * np.linalg.norm(k - k[0], axis=1)
        ends = np.maximum(np.r_[start - reach, start + reach], _REACH * start)
        is_open = CrystalWaves(PlaneWaves(ends, np.r_[k, k], setup.vectors), crystal).squares > 0
        if (is_open != is_open[0]).any():
            raise InputError(
                f"the pole at {2 * np.pi / start:.6g} µm could meet a threshold of the anisotropic substrate, across "
                "which it cannot be tracked; take a shorter path, or use band_structure"
            )


def _with_residues(search: Search, tile: Line, zeros: list[Zero], above: np.ndarray) -> list[Pole]:
    """above: which ports are the cover's."""
    k0, poles, seen = np.array([zero.t for zero in zeros]), [], np.ix_(*[np.repeat(above, 2)] * 2)
    for group in clusters(k0, DEGENERATE * tile.high[0]):
        centre = k0[group].mean()
        gap = np.abs(np.delete(k0, group) - centre).min(initial=np.inf)
        steps = min(_RADIUS * abs(centre), _SHARE_OF_GAP * gap) * _CIRCLE
        matrices = search.exact_matrices(tile, centre + steps, search.sheet(tile, centre + steps, zeros[group[0]].kz))
        left, sizes, right = np.linalg.svd(np.nan_to_num((steps[:, None, None] * matrices).mean(axis=0)[seen]))
        for i, (t, kz) in enumerate(zeros[each] for each in group):
            vectors = (left[:, i], sizes[i] * right[i]) if i < len(sizes) else (0 * left[0], 0 * left[0])
            poles.append(Pole(complex(t.real) if abs(t.imag) < _NO_DECAY * t.real else t, kz[above], *vectors))
    return poles
