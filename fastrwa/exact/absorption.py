"""The power that each item of a stack absorbs, from the flux through its two faces, and each material within one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastrwa.exact.batches import LARGE, FlatPoints, batches, flat_points
from fastrwa.exact.fields.incident import is_grazing
from fastrwa.exact.incoherent import Faces
from fastrwa.exact.mirrored import SectorDiscretization, frame_of, lit_sectors, powers_in_sectors
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.fourier.losses import loss_matrices
from fastrwa.fmm.layer import Method
from fastrwa.fmm.matched.discretization import CurvedDiscretization
from fastrwa.fmm.matched.profiled import Covered, ProfileSlab, plane_fluxes
from fastrwa.fmm.slabs import Slab
from fastrwa.fmm.stack import StackAtPoints
from fastrwa.kernels.backend.threads import equal_parts, run_tasks
from fastrwa.results.points import Points, beyond_light_line
from fastrwa.results.polarization import is_unpolarized, jones_vector
from fastrwa.results.setup import side_index
from fastrwa.structure import Layer

# Gauss's rule on panels across which |E|² turns or decays by at most this exponent is right to some 1e-9.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL_EXPONENT = 4.0
# A sector with less than this share of the incident power has it by rounding.
_NO_POWER = 1e-30
# Temporary arrays hold about this many numbers.
_NUMBERS = 2**20


class Lit(NamedTuple):
    """A face with its waves, in columns whose powers add. positions: of its slabs' items in `stack.layers`."""

    at: StackAtPoints
    slabs: list[Slab]
    waves: Solution
    positions: list[int]


def layer_absorptance(
    faces: Faces, points: Points, polarization: Any, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """(*shape, layers), and the points (*shape) that failed."""
    count = len(faces.setup.stack.layers)
    return _read(faces, points, polarization, threads, "whole", count, lambda lit: _by_layer(faces, lit))


def material_absorptance(
    faces: Faces, position: int, points: Points, polarization: Any, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """(*shape, materials) in the Layer at `position`, and the points (*shape) that failed."""
    layer: Any = faces.setup.stack.layers[position]
    lossy = np.array([not material.is_lossless(np.unique(points.k0)) for material in layer.materials])

    def read(lit: list[Lit]) -> np.ndarray:
        whole = _by_layer(faces, lit)[:, position, None]
        if lossy.sum() < 2:
            return whole * lossy
        face = next(each for each in lit if position in each.positions)
        parts = _by_material(face, face.positions.index(position), layer)
        # What is left is rounding, or, with tensors, of the size of the truncation's error.
        sizes = np.abs(parts).sum(axis=1, keepdims=True)
        return parts + (whole - parts.sum(axis=1, keepdims=True)) * np.abs(parts) / np.where(sizes, sizes, 1)

    return _read(faces, points, polarization, threads, "series" if lossy.sum() > 1 else "whole", len(lossy), read)


def _read(
    faces: Faces,
    points: Points,
    polarization: Any,
    threads: int | None,
    method: Method,
    width: int,
    read: Callable[[list[Lit]], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """(*shape, width): what `read` gives for each batch of points; and the points that failed."""
    faces.warn_if_thin(points)
    incident = np.eye(2) / np.sqrt(2) if is_unpolarized(polarization) else jones_vector(polarization)[:, None]
    side, channels, kept = side_index(points.side), 2 * len(faces.setup.basis), faces.harmonics(points)
    shares = np.zeros((int(np.prod(points.shape)), width))
    columns = 4 * len(kept.inner) * len(faces.faces) if faces.slides else 2
    for flat in flat_points(points, max(16, _NUMBERS // (channels * columns))):
        if method != "series" and (found := _in_sectors(faces, points, flat, incident, threads, read)) is not None:
            shares[flat.where] = found
            continue
        sources, found = faces.illuminations(points, flat, kept, incident, threads), np.zeros((len(flat.k0), width))

        def work(task: tuple[slice, slice], flat: Any = flat, sources: Any = sources, found: Any = found) -> None:
            part, solved = task
            lit, outermost = list[Lit](), list[Any]()
            for face, source in zip(faces.faces, sources, strict=True):
                swept = {own: values[part] for own, values in face.thickness(tuple(points.thickness), flat).items()}
                if method == "series":  # fields are read at one thickness
                    swept = {own: values[0] for own, values in swept.items()}
                place = (flat.k0[solved], flat.k[solved], flat.azimuth[solved])
                with np.errstate(all="ignore"):
                    at = face.discretization.at(*place, thickness=swept, method=method)
                    claddings, slabs = [at.cladding(0), at.cladding(1)], at.slabs()
                    roots = [np.sqrt(cladding.admittance.real[..., None]) for cladding in claddings]
                    incoming = [
                        np.where(root > 0, waves[part] / root, 0) if waves[part].any() or end == side else None
                        for end, (waves, root) in enumerate(zip(source, roots, strict=True))
                    ]
                    lit.append(Lit(at, slabs, at.cascade(claddings, slabs).illuminate(*incoming), face.positions))
                outermost.append(claddings[side])
            with np.errstate(all="ignore"):
                found[part] = np.where(is_grazing(outermost[-side], channels // 4)[:, None], 0, read(lit))

        if method == "series":
            tasks = [(part, part) for part in equal_parts(len(found), 1)]
        else:
            tasks = list(batches(np.column_stack(flat[1:4]), channels, flat.thickness is not None))
        run_tasks(work, tasks, threads, channels >= LARGE)
        shares[flat.where] = found
    shares = shares.reshape(*points.shape, width)
    failed = np.asarray(~np.isfinite(shares).all(axis=-1))
    if (dark := beyond_light_line(faces.setup.stack, points)) is not None:
        shares[dark], failed[dark] = np.nan, False
    return shares, failed


def _in_sectors(
    faces: Faces,
    points: Points,
    flat: FlatPoints,
    incident: np.ndarray,
    threads: int | None,
    read: Callable[[list[Lit]], np.ndarray],
) -> np.ndarray | None:
    """(P, width), from the sectors that the light enters. None unless the compiled route would use a mirror."""
    face, side = faces.faces[0], side_index(points.side)
    swept = face.thickness(tuple(points.thickness), flat)
    if faces.slides or not (frame := frame_of(face.engine(tuple(swept)), flat.k0, flat.k)).mirrors:
        return None
    powers, parts = powers_in_sectors(frame, flat.k, flat.azimuth, side, incident), {}

    def work(task: tuple[int, SectorDiscretization, int, slice, slice]) -> None:
        wave, sector, channel, part, solved = task
        with np.errstate(all="ignore"):
            thickness = {own: values[part] for own, values in swept.items()}
            at = sector.at(flat.k0[solved], flat.k[solved], thickness=thickness, method="whole")
            claddings: list[Any] = [at.cladding(0), at.cladding(1)]
            incoming: list[Any] = [None, None]
            incoming[side] = np.zeros((len(at.basis.k0), at.basis.size, 1), dtype=complex)
            incoming[side][:, channel, 0] = claddings[side].admittance[:, channel].real ** -0.5
            slabs = at.slabs()
            found = read([Lit(at, slabs, at.cascade(claddings, slabs).illuminate(*incoming), face.positions)])
            found = np.where(is_grazing(claddings[side], channel)[:, None], 0, found * powers[wave, part, None])
        parts[wave, part.start] = part, found

    sectors, places = lit_sectors(face.discretization, frame), np.column_stack(flat[1:3])
    tasks = [
        (wave, sector, channel, *batch)
        for wave, (sector, channel) in enumerate(sectors)
        if powers[wave].max() > _NO_POWER
        for batch in batches(places, sector.sector.size, flat.thickness is not None)
    ]
    run_tasks(work, tasks, threads, sectors[0][0].sector.size >= LARGE)
    total = np.zeros((len(flat.k0), next(iter(parts.values()))[1].shape[1]))
    for part, found in parts.values():
        total[part] += found
    return total


def _by_layer(faces: Faces, lit: list[Lit]) -> np.ndarray:
    """(P, items). An incoherent layer lies between the last plane of one face and the first of the next."""
    on_planes = (each.sum(axis=1) for face in lit for each in plane_fluxes(face.slabs, face.waves))
    fluxes = np.array(np.broadcast_arrays(*on_planes))
    owners = lit[0].positions.copy()
    for slide, face in zip(faces.slides, lit[1:], strict=True):
        owners += [slide.position, *face.positions]
    shares = np.zeros((len(faces.setup.stack.layers), fluxes.shape[1]))
    np.add.at(shares, np.array(owners, dtype=int), fluxes[:-1] - fluxes[1:])
    return shares.T


def _by_material(face: Lit, own: int, layer: Layer) -> np.ndarray:
    """(1, materials): k0·∫ (E†·Γ·E + H†·Γ·H) dz over a layer, at one point."""
    before = covered.before if isinstance(covered := face.slabs[own], Covered) else 0
    if isinstance(whole := face.slabs[own - before], ProfileSlab):
        parts = whole.absorbed(face.waves.entering(own - before))[before].sum(axis=2).T
        return parts @ [[each == material for material in layer.materials] for each in whole.profile.materials]
    basis, slab, entering = face.at.basis, face.slabs[own], face.waves.entering(own)
    parts, k0 = np.zeros((1, len(layer.materials))), basis.k0.real
    if not slab.thickness:
        return parts
    if isinstance(discretization := face.at.discretization, CurvedDiscretization):
        losses = [discretization.loss_matrices(layer, basis), []]
    else:
        losses = [loss_matrices(discretization.operators(layer), k0, magnetic) for magnetic in (False, True)]
    index = np.sqrt(max(np.abs(m.eps_matrix(k0)).max() * np.abs(m.mu_matrix(k0)).max() for m in layer.materials))
    depths, weights = _depths(float(slab.thickness), k0[0] * index, np.abs(basis.length).max())
    columns = entering.down.shape[2]
    copy, depths, weights = (
        np.repeat(np.arange(columns), len(depths)),
        np.tile(depths, columns),
        np.tile(weights, columns),
    )
    for part in equal_parts(len(depths), max(1, _NUMBERS // (6 * basis.size))):
        fields = basis.cartesian(slab.fields(entering, copy[part], depths[part]))[:, 0]
        for field, of_materials in zip(np.split(fields, 2), losses, strict=True):
            for material, blocks in enumerate(of_materials):
                for (i, j), block in blocks.items():
                    parts[0, material] += (field[i].conj() * (block[0] @ field[j])).real.sum(axis=0) @ weights[part]
    return k0[0] * parts


def _depths(thickness: float, wavenumber: float, lateral: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights. Panels start at each face with the decay length of the highest harmonic, and double."""
    cuts, longest = [0.0], _PANEL_EXPONENT / (2 * wavenumber)
    while cuts[-1] < thickness / 2:
        cuts.append(cuts[-1] + min(max(cuts[-1], _PANEL_EXPONENT / (2 * (wavenumber + lateral))), longest))
    ends = np.minimum(cuts, thickness / 2)
    halves = np.diff(ends)[:, None] / 2
    depths, weights = (ends[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
    return np.concatenate([depths, thickness - depths]), np.tile(weights, 2)
