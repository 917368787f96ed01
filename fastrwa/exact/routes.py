"""Which route solves a stack: the compiled one where it can, and otherwise `fmm`."""

from fastrwa.exact.engine import Engine
from fastrwa.exact.general import GeneralEngine, WalledEngine
from fastrwa.exact.matched import CurvedEngine, MatchedEngine, StretchedEngine
from fastrwa.fmm.matched.choice import choose
from fastrwa.fmm.matched.discretization import CurvedDiscretization, MatchedDiscretization, StretchedDiscretization
from fastrwa.fmm.matched.profiled import ProfiledDiscretization
from fastrwa.fmm.stack import Discretization
from fastrwa.results.setup import Setup

AnyEngine = Engine | GeneralEngine | MatchedEngine


def discretization_for(setup: Setup) -> Discretization:
    kinds = {
        "cartesian": Discretization,
        "stretched": StretchedDiscretization,
        "curved": CurvedDiscretization,
        "profiled": ProfiledDiscretization,
    }
    return kinds[choose(setup).coordinates](setup)


def compiled_route_declines(discretization: Discretization) -> bool:
    """The kernels take layers with z as a principal axis, between isotropic half-spaces."""
    return bool(discretization.setup.stack.features) or isinstance(discretization, ProfiledDiscretization)


def engine_for(discretization: Discretization, disabled: frozenset[str], swept: tuple[int, ...] = ()) -> AnyEngine:
    """swept: the positions in `stack.layers` whose thickness is given point by point."""
    if isinstance(discretization, MatchedDiscretization):
        return MatchedEngine(discretization, lambda each: _engine_for(each, disabled, swept))
    return _engine_for(discretization, disabled, swept)


def _engine_for(
    discretization: Discretization, disabled: frozenset[str], swept: tuple[int, ...]
) -> Engine | GeneralEngine:
    general = WalledEngine if discretization.setup.stack.substrate_material.is_crystal else GeneralEngine
    if "polynomial" in disabled:
        return general(discretization, "eigenvectors", swept)
    if compiled_route_declines(discretization):
        return general(discretization, "compiled", swept)
    if isinstance(discretization, StretchedDiscretization):
        return StretchedEngine(discretization, disabled, swept)
    if isinstance(discretization, CurvedDiscretization):
        return CurvedEngine(discretization, disabled, swept)
    return Engine(discretization, disabled, swept)
