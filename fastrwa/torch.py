"""Spectra and poles for `torch.autograd`. It needs PyTorch, which nothing else in fastrwa imports."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.autodiff.functions import Amplitudes, Frequencies, Function
from fastrwa.autodiff.parameters import require_mapping
from fastrwa.autodiff.results import DifferentiablePoles, DifferentiableSpectrum
from fastrwa.exact.solver import Solver
from fastrwa.results.points import Side, finite_array
from fastrwa.results.poles import Poles

try:
    import torch
except ImportError as error:
    raise ImportError("fastrwa.torch needs PyTorch; pip install torch") from error

__all__ = ["DifferentiablePoles", "DifferentiableSpectrum", "poles", "spectrum"]


def spectrum(
    solver: Solver,
    parameters: Mapping[str, torch.Tensor | ArrayLike],
    *,
    energy: ArrayLike | None = None,
    wavelength: ArrayLike | None = None,
    frequency: ArrayLike | None = None,
    kx: ArrayLike | None = None,
    ky: ArrayLike | None = None,
    theta_deg: ArrayLike | None = None,
    phi_deg: ArrayLike | None = None,
    side: Side = "cover",
    threads: int | None = None,
) -> DifferentiableSpectrum[torch.Tensor]:
    """The spectrum of the solver's stack, with other values for some of its parameters.

    parameters: values under the names of a Gradient, as in {"layers[0].shapes[0].radius": r}. Only they may require
    gradients. The rest is as for `Solver.spectrum`.
    """
    values, spectral, direction = _tensors(parameters), (energy, wavelength, frequency), (kx, ky, theta_deg, phi_deg)
    function = Amplitudes(solver, _shapes(values), spectral, direction, side, threads)
    amplitudes = _apply(function, values)

    def constant(array: np.ndarray) -> torch.Tensor:
        kind = amplitudes.dtype if np.iscomplexobj(array) else amplitudes.dtype.to_real()
        return torch.tensor(array, dtype=kind, device=amplitudes.device)

    return DifferentiableSpectrum(function.incidence, amplitudes, constant)


def poles(
    solver: Solver, parameters: Mapping[str, torch.Tensor | ArrayLike], start: Poles
) -> DifferentiablePoles[torch.Tensor]:
    """Where poles of the solver's stack lie, with other values for some of its parameters.

    start: what `find_poles` returned for this solver, or a selection. Each is followed, and so keeps its place.
    """
    values = _tensors(parameters)
    return DifferentiablePoles(_apply(Frequencies(solver, _shapes(values), start), values))


def _tensors(parameters: Any) -> dict[str, torch.Tensor | np.ndarray]:
    return {name: _tensor(name, value) for name, value in require_mapping(parameters).items()}


def _tensor(name: str, value: Any) -> torch.Tensor | np.ndarray:
    """A list that holds tensors, such as a size (width, 0.2), becomes one. A constant stays with NumPy."""
    if isinstance(value, torch.Tensor):
        return value
    parts = [_tensor(name, part) for part in value] if isinstance(value, list | tuple) else []
    like = next((part for part in parts if isinstance(part, torch.Tensor)), None)
    if like is None:
        return finite_array(f"parameters[{name!r}]", value, "iufc")
    return torch.stack([part if isinstance(part, torch.Tensor) else torch.tensor(part).to(like) for part in parts])


def _shapes(values: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(value.shape) for name, value in values.items()}


def _apply(function: Function, parameters: Mapping[str, torch.Tensor | np.ndarray]) -> torch.Tensor:
    """The result is on the first tensor's device, and in single precision if every tensor is."""
    given = [value for value in parameters.values() if isinstance(value, torch.Tensor)]
    is_single = given and all(value.dtype not in (torch.float64, torch.complex128) for value in given)
    kind, device = torch.complex64 if is_single else torch.complex128, given[0].device if given else None
    like, values = torch.empty(0, dtype=kind, device=device), list(map(torch.as_tensor, parameters.values()))
    if torch.is_grad_enabled() and any(value.requires_grad for value in values):
        return _Linearized.apply(function, like, *values)
    return torch.tensor(function.value([_on_host(value) for value in values])).to(like)


def _on_host(tensor: torch.Tensor) -> np.ndarray:
    """A copy in double precision."""
    kind = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.detach().cpu().to(kind).numpy(force=True).copy()


class _Linearized(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: Function, like: torch.Tensor, *values: torch.Tensor) -> torch.Tensor:
        result, context.pull_back, _ = function.linearized([_on_host(value) for value in values])
        context.likes = [value.new_empty(0) for value in values]
        return torch.tensor(result).to(like)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, weights: torch.Tensor) -> tuple:
        # PyTorch gives dF/dRe + i·dF/dIm of the result.
        derivatives = context.pull_back(_on_host(weights).conj())
        return None, None, *(torch.tensor(each).to(like) for each, like in zip(derivatives, context.likes, strict=True))
