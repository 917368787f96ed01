"""The strong poles of a region that a search has left out, since weak ones crowd there.

A rough polynomial on the real axis passes over the crowd. It still has the poles that shape a spectrum, and the exact
solver then confirms them. Nothing is counted, so the region stays left out.
"""

import contextlib
from dataclasses import replace

import numpy as np

from fastrwa.errors import OutOfRangeError, SolveError
from fastrwa.fmm.ports import Ports
from fastrwa.resonant.poles.corrector import Corrector, Pole, Solvers
from fastrwa.resonant.poles.counting import zeros_in
from fastrwa.resonant.poles.crowds import ripple_depth
from fastrwa.resonant.poles.roots import Unresolved, clusters
from fastrwa.resonant.poles.tiles import RegionFit, TileAtK
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import Budget, Sampler
from fastrwa.surrogate.surrogate import Surrogate, TooLarge

# The polynomial has about the error that the crowd makes on the axis, and is longer at each end by this many depths.
_ACCURACY, _OVERHANG = 1e-3, 1.5
# Above this share of the depth of a metal's ripples it can be finer, as a pole very near to a threshold needs.
_SHALLOW, _SHALLOW_ACCURACY = 0.5, 1e-6
# Its poles are sought this share of the region's size beyond it, and may be wrong by that share of k0.
_MARGIN, _SHIFT = 0.25, 0.01
# Poles within this share of k0 are one, which has as many modes as they have vectors that differ by more than that.
_SAME_POLE, _SAME_VECTOR = 1e-8, 1e-4


class _MatrixAlone(Sampler):
    """Without the determinant, which would show the crowd."""

    def __call__(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().__call__(coordinates)[0], np.zeros(len(coordinates), dtype=complex)


def strong_poles(
    solvers: Solvers, region: Region, ports: Ports, free: np.ndarray, known: list[Pole], budget: Budget
) -> list[Pole]:
    """Those that are not `known`. free: as in `zeros_in`. Raises OutOfSolves."""
    k, (bottom, top) = np.array(region.low[1:]), region.imaginary
    pad, overhang = _MARGIN * max(region.half[0], region.height), _OVERHANG * max(-bottom, top)
    low, high = (
        complex(max(region.low[0] - pad, region.low[0] / 2), bottom - pad),
        complex(region.high[0] + pad, top + pad),
    )
    axis = replace(Region.at(k, complex(max(low.real - overhang, low.real / 2)), high + overhang), imaginary=(0.0, 0.0))
    surrogate = Surrogate(_MatrixAlone(solvers.smooth, axis, ports, budget, determinant=False), axis, False)
    try:
        surrogate.refine(_ACCURACY)
        if -bottom < _SHALLOW * ripple_depth(solvers.smooth.stack, region) < np.inf:
            with contextlib.suppress(TooLarge):  # it keeps the terms that it has
                surrogate.refine(_SHALLOW_ACCURACY)
        fit = RegionFit(solvers.smooth.setup, ports, surrogate, Region.at(k, low, high), _ACCURACY)
        tile = TileAtK(fit.along(k, 0 * k, (0.0, 0.0)))
        guesses = zeros_in(tile, low, high, free)[1]
        corrector = Corrector(tile, solvers.exact, budget, max(_SHIFT, solvers.shift))
        polished = corrector.polish(*guesses, persistent=False) if len(guesses.k0) else []
    except (TooLarge, Unresolved, SolveError, OutOfRangeError):
        return []
    others, distance = np.array([pole.k0 for pole in known]), _SAME_POLE * high.real
    new = [pole for pole in polished if pole and region.holds(pole.k0) and not (abs(others - pole.k0) < distance).any()]
    kept: list[Pole] = []
    for group in clusters(np.array([pole.k0 for pole in new]), distance):
        vectors = np.array([new[index].output / np.linalg.norm(new[index].output) for index in group])
        kept += [new[index] for index in group[: np.linalg.matrix_rank(vectors, _SAME_VECTOR)]]
    return kept
