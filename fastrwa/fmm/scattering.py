"""The scattering matrix, and Redheffer's product of two."""

from typing import NamedTuple

import numpy as np

from fastrwa.fmm.matrices import diagonal_of, invert_in_place, is_diagonal, log_determinant, product, total, transposed

_ROUNDING = float(np.finfo(float).eps)


class Waves(NamedTuple):
    """Two waves, each (points, n, columns): those on a plane, or those that enter a slab from above and below."""

    down: np.ndarray
    up: np.ndarray


class ScatteringMatrix(NamedTuple):
    """The waves that leave a slab, from those that enter it (13). Each block is full or diagonal.

          down │   ↑ r_top·down + t_up·up
        ───────↓───│────────────────────────────────
                         the slab
        ───────│───↑────────────────────────────────
               ↓   │ up
          t_down·down + r_bottom·up

    log_det: (points,), the logarithm of the determinant (23), which vanishes at the slab's poles. None if not wanted.
    """

    r_top: np.ndarray
    t_down: np.ndarray
    t_up: np.ndarray
    r_bottom: np.ndarray
    log_det: np.ndarray | None = None

    @classmethod
    def mirrored(cls, r: np.ndarray, t: np.ndarray, log_det: np.ndarray | None = None) -> "ScatteringMatrix":
        """That of a slab which looks the same from both sides."""
        return cls(r, t, t, r, log_det)

    @property
    def is_diagonal(self) -> bool:
        return all(is_diagonal(block) for block in (self.r_top, self.t_down, self.t_up, self.r_bottom))

    def upside_down(self) -> "ScatteringMatrix":
        return ScatteringMatrix(self.r_bottom, self.t_up, self.t_down, self.r_top, self.log_det)

    def oriented(self, adjoint: bool) -> "ScatteringMatrix":
        """Itself, or its transpose, through which adjoint waves pass."""
        if not adjoint:
            return self
        r_top, t_up, t_down, r_bottom = map(transposed, (self.r_top, self.t_down, self.t_up, self.r_bottom))
        return ScatteringMatrix(r_top, t_down, t_up, r_bottom)

    def leaving(self, entering: Waves) -> Waves:
        """The wave that goes down from the lower face, and the one that goes up from the upper face."""
        down, up = entering
        return Waves(
            product(self.t_down, down) + product(self.r_bottom, up), product(self.r_top, down) + product(self.t_up, up)
        )


class Junction:
    """The plane between two mirrors, given by their reflections. `trips` is the sum of all round trips (14)."""

    def __init__(self, above: np.ndarray, below: np.ndarray) -> None:
        self.above, self.below = above, below
        trip, self._log_det = product(above, below), None
        if is_diagonal(trip):  # a grazing wave in one medium returns whole, but nothing feeds it
            self.trips = 1 / np.where(trip == 1, _ROUNDING, 1 - trip)
        else:
            self.trips = np.multiply(trip, -1 + 0j, order="C")
            diagonal_of(self.trips)[...] += 1
            self._log_det = invert_in_place(self.trips)

    @property
    def log_det(self) -> np.ndarray:
        """What the round trips add to the logarithm of the determinant (23)."""
        return -log_determinant(self.trips) if self._log_det is None else self._log_det

    def waves(self, down: np.ndarray, up: np.ndarray, adjoint: bool = False) -> Waves:
        """The waves on the plane, given those that would arrive if neither mirror reflected (14)."""
        if adjoint:
            up = product(transposed(self.trips), up + product(transposed(self.below), down))
            return Waves(down + product(transposed(self.above), up), up)
        down = product(self.trips, down + product(self.above, up))
        return Waves(down, up + product(self.below, down))

    def from_below(self, lower: ScatteringMatrix) -> tuple[np.ndarray, np.ndarray]:
        """For a wave that enters the lower mirror from below: what goes down on this plane, and what is reflected."""
        down = product(self.trips, product(self.above, lower.t_up))
        return down, total(lower.r_bottom, product(lower.t_down, down))


def star(upper: ScatteringMatrix, lower: ScatteringMatrix, junction: Junction | None = None) -> ScatteringMatrix:
    """The matrix of `upper` on `lower` (15). junction: the one between them, if it is known."""
    junction = junction or Junction(upper.r_bottom, lower.r_top)
    log_det = None
    if upper.log_det is not None and lower.log_det is not None:
        log_det = upper.log_det + lower.log_det + junction.log_det
    down = product(junction.trips, upper.t_down)
    r_top = total(upper.r_top, product(upper.t_up, product(lower.r_top, down)))
    t_down = product(lower.t_down, down)
    if upper is lower and upper.r_top is upper.r_bottom:
        return ScatteringMatrix.mirrored(r_top, t_down, log_det)
    down, r_bottom = junction.from_below(lower)
    t_up = product(upper.t_up, total(lower.t_up, product(lower.r_top, down)))
    return ScatteringMatrix(r_top, t_down, t_up, r_bottom, log_det)
