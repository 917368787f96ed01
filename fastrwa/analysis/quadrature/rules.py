"""Quadrature rules on [-1, 1] that estimate their own error from the decay of a Legendre series."""

import functools

import numpy as np
from numpy.polynomial import legendre

# The decay of a series is judged from at most this many of its last terms.
_TAIL = 8


class Rule:
    """The rule is exact to about twice the degree of its series, so its error is well below the series' last terms.

    credit: the pairs of further terms that the series is trusted to fall over, at its slowest recent decay. A step
    or a kink shows no decay and gets no credit. least_decay: no faster decay from one pair to the next is believed.
    scale: multiplies the estimate.
    """

    def __init__(self, nodes: np.ndarray, credit: float, least_decay: float = 0.0, scale: float = 1.0) -> None:
        self.scale = scale
        self.nodes, self.degree, self._credit, self._least_decay = nodes, len(nodes) - 1, credit, least_decay
        self._to_series = np.linalg.inv(legendre.legvander(nodes, self.degree))
        self.weights = 2 * self._to_series[0]

    def series(self, samples: np.ndarray) -> np.ndarray:
        """The Legendre series (P, degree + 1, ...) through samples (P, nodes, ...). Its integral is twice term 0."""
        return np.moveaxis(np.tensordot(self._to_series, samples, (1, 1)), 0, 1)

    def tail(self, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(P, ...) twice: the size of the last pair of terms, and the slowest recent decay from pair to pair.

        Terms are taken in pairs, so that one cannot vanish by chance.
        """
        sizes = np.abs(series[:, -min(_TAIL, len(self.nodes) // 2 * 2) :])
        pairs = sizes[:, 0::2] + sizes[:, 1::2]
        later, earlier = pairs[:, 1:], pairs[:, :-1]
        decay = np.divide(later, earlier, out=np.ones_like(later), where=later < earlier)
        return pairs[:, -1], np.maximum(decay.max(axis=1), self._least_decay)

    def error(self, series: np.ndarray) -> np.ndarray:
        """(P, ...): an estimate of the error of the integral."""
        last, decay = self.tail(series)
        return self.scale * last * decay**self._credit


def _lobatto_nodes(degree: int) -> np.ndarray:
    return np.concatenate([[-1.0], legendre.legroots(legendre.legder(np.eye(degree + 1)[-1])), [1.0]])


# For integrands that cost little and may do anything. Its nodes include the ends, so no step can hide beside them.
LOBATTO = Rule(_lobatto_nodes(16), credit=2)


@functools.cache
def gauss(count: int, scale: float = 1.0) -> Rule:
    """For integrands that are costly, or undefined on a threshold. It takes half of the credit that theory allows."""
    return Rule(legendre.leggauss(count)[0], credit=min((count + 2) / 4, 3.0), least_decay=0.1, scale=scale)
