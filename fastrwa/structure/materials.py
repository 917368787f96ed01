"""Permittivity and permeability."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastrwa.errors import InputError
from fastrwa.structure import checks
from fastrwa.structure.dispersion import Constant, Dispersion


@dataclass(frozen=True, init=False)
class Material:
    """A medium. `Material(eps)` or `Material(n=...)` is constant; `mu` is its relative permeability."""

    permittivity: tuple[Dispersion, ...]
    permeability: Dispersion
    name: str = field(compare=False)

    def __init__(self, eps: Any = None, *, n: Any = None, mu: Any = 1.0, name: str = "") -> None:
        if (eps is None) == (n is None):
            raise InputError(f"give exactly one of eps= and n=; got eps={eps!r} and n={n!r}")
        if n is not None:
            eps = checks.number("n", n) ** 2
        checks.freeze(
            self,
            permittivity=(Constant(medium("eps", eps)),),  # type: ignore[arg-type]
            permeability=Constant(medium("mu", mu)),  # type: ignore[arg-type]
            name=name,
        )

    @property
    def is_isotropic(self) -> bool:
        return len(self.permittivity) == 1

    @property
    def is_magnetic(self) -> bool:
        return self.permeability != Constant(1.0)

    @property
    def is_dispersive(self) -> bool:
        return not all(isinstance(part, Constant) for part in (*self.permittivity, self.permeability))

    @property
    def is_analytic(self) -> bool:
        return all(part.is_analytic for part in (*self.permittivity, self.permeability))

    def eps_at(self, k0: ArrayLike) -> NDArray[np.complex128]:
        return self.permittivity[0].at(np.asarray(k0))

    def mu_at(self, k0: ArrayLike) -> NDArray[np.complex128]:
        return self.permeability.at(np.asarray(k0))

    def tensor_at(self, k0: ArrayLike) -> NDArray[np.complex128]:
        """(..., 5): xx, xy, yx, yy, zz."""
        return self.eps_at(k0)[..., None] * np.array([1, 0, 0, 1, 1])

    def analytic(self, k0_range: tuple[float, float]) -> "Material":
        return self


def medium(name: str, value: Any) -> complex | Material:
    """A checked permittivity: a number stays a number."""
    if isinstance(value, Material):
        return value
    result = checks.number(name, value, "a number or a Material")
    if result == 0:
        raise InputError(f"{name} is 0, for which the fields are undefined; give a small nonzero value")
    return result


def as_material(value: complex | Material) -> Material:
    return value if isinstance(value, Material) else Material(value)
