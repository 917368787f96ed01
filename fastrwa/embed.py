"""A model inside other compiled code: the user's own @njit functions, and C with or without an interpreter."""

import ctypes
import os
import reprlib
import warnings
from pathlib import Path

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.kernels.surrogate import embedding
from fastrwa.kernels.surrogate.closure import SPECULAR
from fastrwa.kernels.surrogate.embedding import amplitudes, efficiencies, efficiencies_at
from fastrwa.kernels.surrogate.model import Tables
from fastrwa.resonant.model.composite.model import CompositeModel
from fastrwa.resonant.model.exporting import exported
from fastrwa.resonant.model.model import Model, contents
from fastrwa.resonant.model.tables import tables_of
from fastrwa.results.setup import SIDES, side_index
from fastrwa.structure.units import to_k0

__all__ = ["CModel", "amplitudes", "efficiencies", "efficiencies_at", "export", "include_folder", "pack"]
_ABI = 1  # FASTRWA_ABI in the header


def _verified_tables(model: Model, form: str, sides: list[int]) -> Tables:
    """Those of the parts that met `tol`, of which some must be lit from one of the sides."""
    if isinstance(model, CompositeModel):
        model.stack.refuse(form, "incoherent", "substrate")
    if not isinstance(model, Model):
        raise InputError(f"model must be the result of fit_model, not {reprlib.repr(model)}")
    parts = contents(model)
    verified = [patch for patch in parts.patches if patch.verified]
    tables = tables_of(model.setup, parts.surroundings, parts.domain.regions(), verified)
    if not (tables.sides[:, sides, SPECULAR] >= 0).any():
        light, remedy = (f" for light from the {SIDES[sides[0]]}", ", or change side") if len(sides) == 1 else ("", "")
        raise InputError(f"no part of {model} is verified{light}; see Model.refine{remedy}")
    if not model.converged:
        warnings.warn(f"the parts of {model} that missed tol count as outside it", AccuracyWarning, stacklevel=3)
    return tables


def export(model: Model, path: str | os.PathLike[str], *, axis: str = "energy", overwrite: bool = True) -> None:
    """Write the file that fastrwa_exported.c evaluates with no Python, for light from either side.

    axis: as in `pack`. Parts that missed `tol` are left out. The file appears whole or not at all.
    """
    from fastrwa.results.hdf5 import free_path, replacing  # which brings in h5py

    to_k0(axis, 1.0)
    tables, target = _verified_tables(model, "An exported model", [0, 1]), free_path(path, overwrite)
    with replacing(target) as file:
        file.write(exported(tables, contents(model).domain, model.setup.basis, axis))


def pack(model: Model, *, axis: str = "energy", side: str = "cover") -> np.ndarray:
    """The model as one vector, for light from `side`, taking spectral values as "energy", "wavelength" or "frequency".

    Its layout belongs to this release: keep a model with `Model.save`. Parts that missed `tol` are left out.
    """
    factor, near = float(to_k0(axis, 1.0)), side_index(side)
    tables = _verified_tables(model, "A packed model", [near])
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
    """The folder of fastrwa.h and fastrwa_exported.h, with the source of the second and an example of each."""
    return Path(__file__).with_name("include")
