"""The nine dispersion formulas of refractiveindex.info, each as eps of the wavelength w in µm."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

Coefficients = Sequence[float]


def _terms(c: Coefficients, size: int = 2) -> Iterator[Coefficients]:
    """Groups of coefficients; an unused one is left out, since its denominator may vanish."""
    padded = [*c, *[0.0] * size]
    return (padded[i : i + size] for i in range(0, len(c), size) if c[i])


def _powers(c: Coefficients, w: Any) -> Any:
    return sum(a * w**p for a, p in _terms(c))


def _sellmeier(c: Coefficients, w: Any) -> Any:
    return 1 + c[0] + sum(b * w**2 / (w**2 - root**2) for b, root in _terms(c[1:]))


def _sellmeier_squared(c: Coefficients, w: Any) -> Any:
    return 1 + c[0] + sum(b * w**2 / (w**2 - square) for b, square in _terms(c[1:]))


def _polynomial(c: Coefficients, w: Any) -> Any:
    return c[0] + _powers(c[1:], w)


def _mixed(c: Coefficients, w: Any) -> Any:
    return c[0] + sum(b * w**p / (w**2 - base**q) for b, p, base, q in _terms(c[1:9], 4)) + _powers(c[9:], w)


def _cauchy(c: Coefficients, w: Any) -> Any:
    return _polynomial(c, w) ** 2


def _gas(c: Coefficients, w: Any) -> Any:
    return (1 + c[0] + sum(b / (pole - w**-2) for b, pole in _terms(c[1:]))) ** 2


def _herzberger(c: Coefficients, w: Any) -> Any:
    pole = 1 / (w**2 - 0.028)
    return (c[0] + c[1] * pole + c[2] * pole**2 + c[3] * w**2 + c[4] * w**4 + c[5] * w**6) ** 2


def _lorentz_lorenz(c: Coefficients, w: Any) -> Any:
    ratio = c[0] + c[1] * w**2 / (w**2 - c[2]) + c[3] * w**2
    return (1 + 2 * ratio) / (1 - ratio)


def _exotic(c: Coefficients, w: Any) -> Any:
    return c[0] + c[1] / (w**2 - c[2]) + c[3] * (w - c[4]) / ((w - c[4]) ** 2 + c[5])


class _Formula(NamedTuple):
    function: Callable[[Coefficients, Any], Any]
    # The counts of coefficients at which a term ends. Terms that are left out are zero.
    ends: Sequence[int] = range(1, 100, 2)

    def accepts(self, coefficients: Coefficients) -> bool:
        """Whether the list does not stop in the middle of a term that is in use."""
        end = max((end for end in self.ends if end <= len(coefficients)), default=0)
        return end > 0 and not any(coefficients[end:])

    def eps(self, coefficients: Coefficients, wavelength: Any) -> Any:
        return self.function([*coefficients, *[0.0] * 6], wavelength) + 0 * wavelength


FORMULAS = {
    1: _Formula(_sellmeier),
    2: _Formula(_sellmeier_squared),
    3: _Formula(_polynomial),
    4: _Formula(_mixed, (1, 5, *range(9, 100, 2))),
    5: _Formula(_cauchy),
    6: _Formula(_gas),
    7: _Formula(_herzberger, range(1, 7)),
    8: _Formula(_lorentz_lorenz, (1, 3, 4)),
    9: _Formula(_exotic, (1, 3, 6)),
}
