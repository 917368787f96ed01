"""Which route solves a stack: the compiled one where it can, and otherwise `fmm`."""

from fastrwa.exact.engine import Engine
from fastrwa.exact.general import GeneralEngine, WalledEngine
from fastrwa.fmm.stack import Discretization
from fastrwa.results.setup import Setup

AnyEngine = Engine | GeneralEngine


def discretization_for(setup: Setup) -> Discretization:
    return Discretization(setup)


def compiled_route_declines(discretization: Discretization) -> bool:
    """The kernels take layers with z as a principal axis, between isotropic half-spaces."""
    return bool(discretization.setup.stack.features)


def engine_for(discretization: Discretization, disabled: frozenset[str], swept: tuple[int, ...] = ()) -> AnyEngine:
    """swept: the positions in `stack.layers` whose thickness is given point by point."""
    general = WalledEngine if discretization.setup.stack.substrate_material.is_crystal else GeneralEngine
    if "polynomial" in disabled:
        return general(discretization, "eigenvectors", swept)
    if compiled_route_declines(discretization):
        return general(discretization, "compiled", swept)
    return Engine(discretization, disabled, swept)
