"""A value and its derivatives, arranged as the stack is."""

import reprlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastrwa.errors import NotDifferentiableWarning
from fastrwa.results.setup import Result, Setup, stored
from fastrwa.structure.units import HBAR_C, from_k0
from fastrwa.warn import warn_of_accuracy

_BOUND = "the mode does not decay, so its Q is infinite; use the imaginary part of its energy"
# A decay below this fraction of the frequency is the rounding of a bound mode.
_NO_DECAY = 1e-14


class Part:
    """The derivatives for one layer, repeat or shape, under the names of its own parameters."""

    def __init__(self, gradient: "Gradient", path: str) -> None:
        self._gradient, self._path = gradient, path

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._gradient._read(self._path, name)

    def __dir__(self) -> list[str]:
        return self._gradient._children(self._path)

    def __repr__(self) -> str:
        return f"<derivatives for {self._path[:-1]}: {', '.join(self._gradient._children(self._path))}>"


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Gradient(Result):
    """`value`, and its derivatives under the stack's own names: `.layers[0].shapes[0].size`, `.substrate`.

    Each has the shape of the value followed by that of the parameter, and is complex if the value is.
    `.eps` is for the real part of a permittivity and `.eps_imag` for its imaginary part. A derivative that
    does not exist is NaN, and reading it warns with the reason.
    """

    setup: Setup
    _value: np.ndarray
    _names: tuple[str, ...]
    _derivatives: tuple[np.ndarray, ...]
    _reasons: tuple[str, ...] = field(default=())  # for each name, why it is not differentiable, or ""

    @classmethod
    def of(cls, setup: Setup, value: Any, entries: dict[str, np.ndarray], notes: dict[str, str]) -> Any:
        reasons = tuple(notes.get(name, "") for name in entries)
        return cls(setup, np.asarray(value), tuple(entries), tuple(map(np.asarray, entries.values())), reasons)

    @property
    def value(self) -> Any:
        return self._value[()]

    @property
    def not_differentiable(self) -> dict[str, str]:
        """The parameters whose derivative is missing in whole or in part, each with the reason."""
        return {name: reason for name, reason in zip(self._names, self._reasons, strict=True) if reason}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "setup":
            raise AttributeError(name)
        return self._read("", name)

    __iter__ = None  # names index it, so it is no sequence

    def __getitem__(self, name: str) -> Any:
        """A derivative by its whole name, as in `gradient["layers[0].thickness"]`."""
        if name not in self._positions:
            raise KeyError(f"there is no derivative {name!r}; there are {reprlib.repr(self._names)}")
        return self._entry(name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._children("")]

    def __repr__(self) -> str:
        value = f"{self.value:.6g}" if self._value.ndim == 0 else f"values of shape {self._value.shape}"
        return f"<{type(self).__name__} of {value}: {', '.join(self._children(''))}>"

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self._names)}

    def _item(self, path: str) -> Any:
        item: Any = self.setup.stack
        for step in path.split(".")[:-1]:
            name, _, index = step[:-1].partition("[")
            item = getattr(item, name)[int(index)]
        return item

    def _children(self, path: str) -> list[str]:
        rests = (name.removeprefix(path) for name in self._names if name.startswith(path))
        return list(dict.fromkeys(rest.partition("[")[0] for rest in rests))

    def _read(self, path: str, name: str) -> Any:
        if path + name in self._positions:
            return self._entry(path + name)
        if name in ("layers", "shapes", "holes") and hasattr(item := self._item(path), name):
            paths = [f"{path}{name}[{index}]" for index in range(len(getattr(item, name)))]
            return tuple(map(self._entry, paths) if name == "holes" else (Part(self, f"{p}.") for p in paths))
        raise AttributeError(f"there is no derivative {path}{name}; there are {', '.join(self._children(path))}")

    def _entry(self, name: str) -> Any:
        position = self._positions[name]
        if reason := self._reasons[position]:
            warn_of_accuracy(f"{name} is not differentiable: {reason}", NotDifferentiableWarning)
        return self._derivatives[position][()]


@stored
@dataclass(frozen=True, eq=False, repr=False)
class PoleGradient(Gradient):
    """The complex energies of poles in eV, and their derivatives, which include `.kx` and `.ky`.

    `energy`, `frequency`, `wavelength` and `q_factor` are each the `Gradient` of that quantity.
    """

    @property
    def energy(self) -> Gradient:
        return self._chained(self._value, np.ones(len(self._value)))

    @property
    def frequency(self) -> Gradient:
        frequency = from_k0("frequency", self._value / HBAR_C)
        return self._chained(frequency, frequency / self._value)

    @property
    def wavelength(self) -> Gradient:
        wavelength = from_k0("wavelength", self._value / HBAR_C)
        return self._chained(wavelength, -wavelength / self._value)

    @property
    def q_factor(self) -> Gradient:
        energy = self._value
        bound = np.abs(energy.imag) <= _NO_DECAY * energy.real
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.where(bound, np.nan, -0.5j * energy.conj() / energy.imag**2)
            chained = self._chained(energy.real / (0.0 - 2 * energy.imag), slope)
        reasons = tuple(reason or (_BOUND if bound.any() else "") for reason in self._reasons)
        return replace(chained, _derivatives=tuple(part.real for part in chained._derivatives), _reasons=reasons)

    @property
    def group_velocity(self) -> np.ndarray:
        """(poles, 2): Re dω/dk along x and y, as a fraction of the speed of light."""
        return np.stack([self.kx.real, self.ky.real], axis=1) / HBAR_C

    def _chained(self, value: np.ndarray, slope: np.ndarray) -> Gradient:
        derivatives = tuple((part.T * slope).T for part in self._derivatives)
        return Gradient(self.setup, value, self._names, derivatives, self._reasons)
