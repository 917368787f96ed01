"""The modes of one layer."""

from dataclasses import dataclass, field

import numpy as np

from fastrwa.errors import InputError
from fastrwa.results.points import Points
from fastrwa.results.setup import Result, Setup, stored


@stored
@dataclass(frozen=True, eq=False)
class LayerModes(Result):
    """The waves exp(i·kz·z) of `stack.layers[layer]` that go toward the substrate.

    Those that propagate come first, by falling Re kz², and then the others, by rising decay.
    Arrays are (*shape of the points, modes). `Solver.mode_fields` gives a mode's profile.
    """

    setup: Setup = field(repr=False)
    points: Points = field(repr=False)
    layer: int
    effective_index: np.ndarray  # kz/k0
    y_share: np.ndarray = field(repr=False)  # of Ey in |Ex|² + |Ey|²: on a line lattice, 1 for TE and 0 for TM
    is_propagating: np.ndarray = field(repr=False)  # whether it turns its phase faster than it decays

    def __post_init__(self) -> None:
        expected = (*self.points.shape, 2 * len(self.setup.basis))
        if not self.effective_index.shape == self.y_share.shape == self.is_propagating.shape == expected:
            raise InputError(f"the modes have shape {self.effective_index.shape}, but the points need {expected}")

    @property
    def kz(self) -> np.ndarray:
        """In rad/µm."""
        return self.effective_index * self.points.k0[..., None]
