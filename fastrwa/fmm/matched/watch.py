"""The warning for a metal pattern that no rule suits, with the size of the error to expect."""

import weakref
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.fmm.matched.choice import (
    choose,
    coordinates_of,
    has_corners,
    has_metal,
    has_no_metal,
    is_metal,
    may_be_metal,
    patterned_layers,
    wants_matching,
)
from fastrwa.fmm.matched.coordinates import SLOPES
from fastrwa.results.setup import Setup
from fastrwa.structure import Material
from fastrwa.warn import warn_of_accuracy

# Above this |ε|, what leaks from the field across a curved edge into the field along it spoils the absorption.
_GOOD_CONDUCTOR = 3000.0
# Below this many harmonics a curved map is off by over 0.05 at a plasmon of a disc.
_FEW_HARMONICS = 140
_COMPARE = "compare truncations with check_convergence"

_candidates: weakref.WeakKeyDictionary[Setup, list[Material]] = weakref.WeakKeyDictionary()


def warn_of_metals(setup: Setup, k0: ArrayLike) -> None:
    """Only the two ends of the range of k0 and its middle are looked at. A rule that was named is never warned of."""
    if has_no_metal(setup.stack.palette):
        return
    if setup not in _candidates:
        is_watched = setup.factorization in ("auto", "matched") and setup.matched is not False and len(setup.basis) > 1
        layers = patterned_layers(setup.stack) if is_watched else ()
        materials = dict.fromkeys(material for layer in layers for material in layer.materials)
        _candidates[setup] = list(filter(may_be_metal, materials))
    if not _candidates[setup] or not np.size(k0):
        return
    probes = np.linspace(np.min(np.real(k0)), np.max(np.real(k0)), 3)
    with np.errstate(all="ignore"):
        eps = np.concatenate([m.eps_matrix(probes)[is_metal(m, probes)].ravel() for m in _candidates[setup]])
    # A semiconductor in the ultraviolet damps the ripples of its own edges, unless Re ε is the larger part.
    size = np.abs(eps if has_metal(setup.stack) else eps[eps.real < -np.abs(eps.imag)]).max(initial=0.0)
    if size and (message := _message(setup, size)):
        warn_of_accuracy(message)


def _message(setup: Setup, size: float) -> str | None:
    """size: the largest |ε| of a metal."""
    coordinates, obstacle = choose(setup)
    if coordinates == "curved":
        return _of_curved_map(setup, size)
    if coordinates != "cartesian" or (not obstacle and wants_matching(setup)):  # the last has no edges
        return None
    remedy = _COMPARE
    if setup.auto_version < 2:
        obstacle, remedy = "this result keeps the rule that it was saved with", "make a new Solver"
    elif not (obstacle := obstacle or choose(replace(setup, matched=True)).obstacle):
        obstacle, remedy = "the material was not expected to be a metal here", "use factorization='matched'"
    error = "0.1 in p" if setup.stack.lattice.is_line else "0.3 near a resonance"
    return (
        f"a metal pattern is solved without matched coordinates, since {obstacle}. Efficiencies may be off by "
        f"{error}; {remedy}"
    )


def _of_curved_map(setup: Setup, size: float) -> str | None:
    if size > _GOOD_CONDUCTOR:
        return (
            f"a pattern with curved or slanted edges has |eps| = {size:.0e}, for which no rule converges well. "
            "Efficiencies may be off by 0.2, and the absorption too high by as much; use a Sheet for a thin film"
        )
    if len(setup.basis) < _FEW_HARMONICS:
        cause, error = f"has only {len(setup.basis)} harmonics, where it needs 200 or more", 0.3
    elif has_corners(patterned_layers(setup.stack)):
        cause, error = "has corners that the grid cannot follow", 0.07
    elif (found := coordinates_of(setup)) and found.slope == SLOPES[-1]:
        cause, error = "has outlines too close for the grid to crowd at each", 0.05
    else:
        return None
    return f"this metal pattern {cause}. Efficiencies may be off by {error} near a resonance; {_COMPARE}"
