"""A model inside other compiled code: the user's own @njit functions, and C through a function pointer."""

import ctypes
import reprlib
import warnings
from pathlib import Path

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.kernels.surrogate import embedding
from fastrwa.kernels.surrogate.closure import SPECULAR
from fastrwa.kernels.surrogate.embedding import amplitudes, efficiencies, efficiencies_at
from fastrwa.resonant.model.composite.model import CompositeModel
from fastrwa.resonant.model.model import Model, contents
from fastrwa.resonant.model.tables import tables_of
from fastrwa.results.setup import side_index
from fastrwa.structure.units import to_k0

__all__ = ["CModel", "amplitudes", "efficiencies", "efficiencies_at", "include_folder", "pack"]
_ABI = 1  # FASTRWA_ABI in the header


def pack(model: Model, *, axis: str = "energy", side: str = "cover") -> np.ndarray:
    """The model as one vector, for light from `side`, taking spectral values as "energy", "wavelength" or "frequency".

    Its layout belongs to this release: keep a model with `Model.save`. Parts that missed `tol` are left out.
    """
    if isinstance(model, CompositeModel):
        model.stack.refuse("A packed model", "incoherent", "substrate")
    if not isinstance(model, Model):
        raise InputError(f"model must be the result of fit_model, not {reprlib.repr(model)}")
    factor = float(to_k0(axis, 1.0))
    parts, near = contents(model), side_index(side)
    tables = tables_of(
        model.setup, parts.surroundings, parts.domain.regions(), [p for p in parts.patches if p.verified]
    )
    if model.parameters:
        raise InputError(f"{model} has parameters, which a packed model cannot take")
    if not (tables.sides[:, near, SPECULAR] >= 0).any():
        raise InputError(f"no part of {model} is verified for light from the {side}; see Model.refine, or change side")
    if not model.converged:
        warnings.warn(f"the parts of {model} that missed tol count as outside it", AccuracyWarning, stacklevel=2)
    angles_in, *around = tables.surroundings
    arrays = [np.array(a, ndmin=3).view(float) for a in (*around, *tables[1:], model.setup.basis.astype(np.int64))]
    *starts, size = embedding.HEAD + np.cumsum([0, *(array.size for array in arrays)])
    places = [(start, *array.shape) for start, array in zip(starts, arrays, strict=True)]
    head = [embedding.MARK_VALUE, near, factor, axis == "wavelength", angles_in, *np.ravel(places), size]
    return np.concatenate([head, *(array.ravel() for array in arrays)])


class _Struct(ctypes.Structure):
    _fields_ = [
        ("abi", ctypes.c_int64),
        ("data", ctypes.c_void_p),
        ("size", ctypes.c_int64),
        ("evaluate", ctypes.c_void_p),
    ]


class CModel:
    """Owns a `fastrwa_model` of fastrwa.h, at `address`. Keep it alive for as long as C code uses that.

    ctypes takes the object itself as that pointer. The arguments are those of `pack`.
    """

    def __init__(self, model: Model, *, axis: str = "energy", side: str = "cover") -> None:
        self._packed = pack(model, axis=axis, side=side)
        self._struct = _Struct(_ABI, self._packed.ctypes.data, self._packed.size, embedding.c_function().address)
        self._as_parameter_ = ctypes.c_void_p(self.address)

    @property
    def address(self) -> int:
        return ctypes.addressof(self._struct)


def include_folder() -> Path:
    """The folder of fastrwa.h and example.c."""
    return Path(__file__).with_name("include")
