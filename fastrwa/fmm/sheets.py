"""A conducting sheet: e is continuous across it, and h drops by the current, Z0·σ·e."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.crystal import between_channels, perfect_mirror
from fastrwa.fmm.fourier.currents import Rooftops
from fastrwa.fmm.matrices import inverse, log_determinant, total
from fastrwa.fmm.scattering import ScatteringMatrix
from fastrwa.fmm.slabs import Slab
from fastrwa.structure import Layer, Material, Repeat, Sheet
from fastrwa.structure.stack import flatten
from fastrwa.structure.units import VACUUM_IMPEDANCE

# Added to Z0·σ, so that a sheet which does not conduct in some direction still has a resistivity.
_LEAST_CONDUCTANCE = 1e-14


@dataclass(frozen=True, kw_only=True)
class Embedded(Sheet):
    """A patterned sheet, with the backgrounds of the layers that it touches."""

    above: Material
    below: Material


def uniform_sheet(basis: PlaneWaves, sheet: Sheet, determinant: bool) -> Slab:
    """t = (1 + y)⁻¹ and r = t - 1, where y is Z0·σ over twice the reference admittance (28)."""
    if sheet.is_perfect:
        return Slab(0.0, perfect_mirror(basis, determinant))
    conductance = VACUUM_IMPEDANCE * sheet.conductivity.matrix(basis.k0)
    if len(sheet.conductivity.entries) == 1:
        load = conductance[:, 0, :1] / (2 * basis.scale**2)
    else:
        axes = (basis.direction / basis.scale[:, None]).reshape(-1, 2, 2, len(basis.vectors))
        load = between_channels(np.einsum("piag,pij,pjbg->pgab", axes, conductance / 2, axes))
    ones = np.ones_like(basis.lateral)
    t = inverse(total(ones, load))
    return Slab(0.0, ScatteringMatrix.mirrored(total(-ones, t), t, -log_determinant(t) if determinant else None))


def patterned_sheet(basis: PlaneWaves, item: Embedded, rooftops: Rooftops, determinant: bool) -> Slab:
    """With b the rooftops as reference waves and Z their impedance, r = -b·(2Z + b†b)⁻¹·b† and t = 1 + r (29).

    Z is Ohm's resistance, and the reactance of the harmonics beyond the truncation. The dagger conjugates the
    rooftops' coefficients alone, so all is analytic in k0 and k.
    """
    k0, size = basis.k0, len(rooftops.along)
    (eps_above, mu_above), (eps_below, mu_below) = (_static_response(m, k0) for m in (item.above, item.below))
    capacitive, inductive = 1j / (k0 * (eps_above + eps_below)), -1j * k0 / (1 / mu_above + 1 / mu_below)
    resistivity = np.zeros((len(k0), 2, 2))
    if not item.is_perfect:
        resistivity = inverse(VACUUM_IMPEDANCE * item.conductivity.matrix(k0) + _LEAST_CONDUCTANCE * np.eye(2))
    r, log_det = np.zeros((len(k0), basis.size, basis.size), dtype=complex), np.zeros(len(k0), dtype=complex)
    amplitudes, k = rooftops.amplitudes[basis.harmonic], np.broadcast_to(basis.k, (len(k0), 2))
    directions = np.broadcast_to(basis.direction, (len(k0), 2, basis.size))
    for point in range(len(k0) if size else 0):
        shares = (directions[point] / basis.scale[point]).T @ rooftops.along.T
        driven, driving = shares * amplitudes, (shares * amplitudes.conj()).T
        impedance = capacitive[point] * rooftops.capacitive(k[point]) + inductive[point] * rooftops.inductive
        impedance += rooftops.along @ resistivity[point] @ rooftops.along.T * rooftops.overlaps
        factors, pivots, currents, singular = lapack.zgesv(2 * impedance + driving @ driven, driving)
        r[point] = np.nan if singular else -driven @ currents
        log_det[point] = np.log(factors.diagonal()).sum() + 1j * np.pi * np.count_nonzero(pivots != np.arange(size))
    return Slab(0.0, ScatteringMatrix.mirrored(r, r + np.eye(basis.size), log_det if determinant else None))


def _static_response(material: Material, k0: np.ndarray) -> tuple[np.ndarray, ...]:
    """(P,) twice: the ε and μ that a half-space shows to a field which decays at once."""
    if material.is_perfect_conductor:  # a sheet that lies on it carries no current, whatever is taken here
        return np.ones_like(k0), np.ones_like(k0)
    if material.is_isotropic:
        return material.eps_at(k0), material.mu_at(k0)
    tensors = material.eps_matrix(k0), material.mu_matrix(k0)
    return tuple(np.sqrt((t[:, 0, 0] + t[:, 1, 1]) / 2) * np.sqrt(t[:, 2, 2]) for t in tensors)


def embed(items: Sequence[Any], above: Material, below: Material) -> list[Any]:
    """The items between two media, with each patterned sheet `Embedded`.

    The first and the last copy of a Repeat have other neighbours than the rest, so they are taken apart.
    """
    found = list(items)
    for i, item in enumerate(items):
        if any(isinstance(part, Sheet) and part.is_patterned for part in flatten([item], repeated=False)):
            upper, lower = _nearest(items[:i], -1, above), _nearest(items[i + 1 :], 0, below)
            if isinstance(item, Sheet):
                found[i] = Embedded(item.conductivity, item.shapes, holes=item.holes, above=upper, below=lower)
            elif item.count == 1:
                found[i] = Repeat(embed(item.layers, upper, lower), 1)
            else:
                last, first = _nearest(item.layers, -1, upper), _nearest(item.layers, 0, lower)
                copies = ((upper, first, 1), (last, first, max(item.count - 2, 0)), (last, lower, 1))
                parts = [Repeat(embed(item.layers, top, bottom), times) for top, bottom, times in copies]
                found[i] = Repeat(parts, min(item.count, 1))
    return found


def _nearest(items: Sequence[Any], end: int, beyond: Material) -> Material:
    """The background of the first (0) or last (-1) layer that has a thickness."""
    solid = [item for item in items if item.thickness]
    if not solid:
        return beyond
    item: Layer | Repeat = solid[end]
    return item.material if isinstance(item, Layer) else _nearest(item.layers, end, beyond)
