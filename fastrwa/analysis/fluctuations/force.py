"""The trace whose sum over imaginary frequencies is the Casimir energy, log det(1 - R₁·up·R₂·down) (40)."""

import numpy as np

from fastrwa.analysis.fluctuations.bodies import Bodies
from fastrwa.analysis.fluctuations.integral import Trace, ZoneIntegral, agree
from fastrwa.analysis.quadrature.adaptive import Sums
from fastrwa.fmm.matrices import diagonal_of, product
from fastrwa.surrogate.sampling import Budget

ENERGY, PRESSURE, LATERAL, QUANTITIES = 0, 1, slice(2, 4), 4
# The lateral force is computed to tol of itself, or of this share of the pressure if that is more.
_LEAST_LATERAL = 1e-3
# The logarithm of a determinant near 1 has about this absolute error.
_ROUNDING = 1e-15


class Force(Trace):
    """Its quantities are the logarithm, and minus its derivatives by the separation and by the shifts along x and y.

    is_static: the waves cross the gap as at zero frequency, whatever the frequency at which the bodies are solved.
    """

    def __init__(self, bodies: Bodies, decay: float, budget: Budget, is_static: bool = False) -> None:
        super().__init__(bodies, decay, budget)
        self._is_static = is_static

    def of_batch(self, k0: np.ndarray, k: np.ndarray) -> np.ndarray:
        facing, found = self.bodies.at(k0, k, self.decay, self._is_static), []
        for channels, junction in self.bodies.round_trips(facing, self.decay):
            # How much of each channel's wave comes back to it, on its way down and on its way up.
            down = diagonal_of(junction.trips) - 1
            up = np.einsum("pij,pji->pi", product(junction.below, junction.trips), junction.above)
            pressure = -(facing.kz[:, channels].imag * (down + up).real).sum(axis=1)
            found.append([junction.log_det.real, pressure, *((up - down).imag @ facing.vectors[channels]).T])
        return np.transpose(found, (2, 0, 1))


class ForceAtAnyFrequency(Force):
    """static: the bodies that stand for these at k0 = 0, and the imaginary frequency at which they are solved."""

    def __init__(self, bodies: Bodies, static: tuple[Bodies, float], decay: float, budget: Budget) -> None:
        super().__init__(bodies, decay, budget)
        self._static, self._static_xi = Force(static[0], decay, budget, is_static=True), static[1]

    def __call__(self, k0: np.ndarray, k: np.ndarray) -> np.ndarray:
        self.budget.require(len(k0))
        values, zero = np.empty((len(k0), len(self.bodies.placements.separation), QUANTITIES)), k0 == 0
        if zero.any():
            values[zero] = self._static(np.full(zero.sum(), 1j * self._static_xi), k[zero])
        if not zero.all():
            values[~zero] = super().__call__(k0[~zero], k[~zero])
        return values


def by_quantity(components: np.ndarray) -> np.ndarray:
    """(..., placements, QUANTITIES) of (..., components)."""
    return components.reshape(*components.shape[:-1], -1, QUANTITIES)


def sizes_of(components: np.ndarray) -> np.ndarray:
    """What each error is measured against."""
    sizes = np.abs(by_quantity(components))
    least = _LEAST_LATERAL * sizes[..., PRESSURE]
    sizes[..., LATERAL] = np.maximum(sizes[..., LATERAL].max(axis=-1), least)[..., None]
    return sizes.reshape(components.shape)


class ForceOverZone(ZoneIntegral):
    def reach(self, k0: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum((self.trace.decay / (2 * self.widths[0])) ** 2 - k0.imag**2, 0))

    def least_scale(self, k0: np.ndarray) -> np.ndarray:
        """The width of exp(-2·κ·separation)."""
        return np.sqrt(k0.imag / self.widths[1] + 1 / (2 * self.widths[1]) ** 2)

    def sizes(self, values: np.ndarray) -> np.ndarray:
        return sizes_of(values)

    def is_image(self, values: np.ndarray, images: np.ndarray, turn: np.ndarray) -> np.ndarray | None:
        """A mirror turns the force with k, while time reversal turns k alone."""
        scalars = (ENERGY, PRESSURE)
        if agree(values[..., scalars], images[..., scalars], values[..., scalars]):
            for action in (turn, -turn):
                if agree(values[..., LATERAL] @ action.T, images[..., LATERAL], values[..., [PRESSURE]]):
                    return action
        return None

    def panel_sums(self, samples: np.ndarray, measure: np.ndarray, frequency: np.ndarray, k: np.ndarray) -> Sums:
        samples[..., LATERAL] = samples[..., LATERAL] @ self.on_vectors.T
        series = self.rule.series(samples * measure[..., None, None])
        noise = _ROUNDING * np.outer(measure @ self.rule.weights, [1, *[self.trace.decay / self.widths[0]] * 3])
        error = np.where(self.rule.tail(series)[0] > noise[:, None], self.rule.error(series), 0)
        return Sums(*(part.reshape(len(part), -1) for part in (2 * series[:, 0], error, 0 * error)))
