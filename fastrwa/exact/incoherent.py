"""Spectra and illuminations of a stack of faces, between which the orders carry coherency matrices.

Within an incoherent layer, waves of different orders, or of different numbers of passes, have no fixed phase between
them. What is left of each order is its 2 x 2 coherency ⟨E E†⟩, on which a Jones matrix J acts as J ⊗ J* (30). With
those products for blocks, the faces combine by the same cascade as amplitudes do.

Here waves go "in", away from the side that is lit, or "back". A stack on a crystal, whose transmitted waves need their
own measure of power, comes here as well, as a single face.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.exact.batches import LARGE, FlatPoints, flat_points, points_in_batch
from fastrwa.exact.faces import Face, Placed, may_travel
from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.cascade import Cascade
from fastrwa.fmm.cladding import standard_root
from fastrwa.fmm.crystal import DOWN, UP, CrystalWaves
from fastrwa.fmm.ports import Ports
from fastrwa.fmm.scattering import ScatteringMatrix, Waves
from fastrwa.kernels.backend.threads import equal_parts, run_tasks
from fastrwa.kernels.solver.waves import scale_to_power
from fastrwa.results.incoherent import IncoherentSpectrum
from fastrwa.results.points import Points, beyond_light_line
from fastrwa.results.setup import Setup, side_index
from fastrwa.results.spectrum import Spectrum
from fastrwa.structure import Layer, Material

# Each pass keeps this share of a wave's amplitude. An order that total reflection traps, and that nothing feeds or
# drains, then holds no power, where it would hold 0/0.
_KEPT_IN_A_PASS = 1 - 1e-14
# Rounding may leave a trapped order a negative power, but none as large as this.
_NO_POWER = 1e-2
# The faces' matrices for a batch of points take about this much.
_BATCH_BYTES = 2**26


class Harmonics(NamedTuple):
    """Those that matter at some points. The zeroth comes first."""

    reflected: np.ndarray
    inner: np.ndarray  # in the incoherent layers
    transmitted: np.ndarray


class Faces:
    """faces: from the cover down. slides: the incoherent layers between them."""

    def __init__(self, setup: Setup, faces: Sequence[Face], slides: Sequence[Placed]) -> None:
        self.setup, self.faces, self.slides = setup, faces, slides

    def harmonics(self, points: Points) -> Harmonics:
        setup, zeroth = self.setup, len(self.setup.basis) // 2
        outer = [setup.stack.cover_material, setup.stack.substrate_material][:: 1 - 2 * side_index(points.side)]
        media = [outer[:1], dict.fromkeys(face.media[1] for face in self.faces[:-1]), outer[1:]]
        found: list[set[int]] = [set(), set(), set()]
        for _, k0, k, _, _ in flat_points(points, 2**16) if setup.stack.is_patterned else ():
            for kept, materials in zip(found, media, strict=True):
                for material in materials:
                    kept.update(may_travel(material, k0, k, setup.vectors).tolist())
            if not outer[1].is_lossless(k0 if outer[1].is_dispersive else k0[:1]):
                found[2].update(range(len(setup.basis)))
        return Harmonics(*(np.array([zeroth, *sorted(each - {zeroth})]) for each in found))

    def spectrum(
        self, points: Points, threads: int | None, source: str = "exact"
    ) -> tuple[Spectrum, np.ndarray, np.ndarray]:
        """The spectrum, the points that failed, and the kernels' meter."""
        self.warn_if_thin(points)
        kept, meter = self.harmonics(points), np.zeros((2, 4))
        rows, each = len(kept.reflected) + len(kept.transmitted), (2, 2, 2, 2) if self.slides else (2, 2)
        values = np.empty((rows, int(np.prod(points.shape)), *each), dtype=complex)
        held = 64 * len(self.faces) * (2 * len(kept.inner) + rows) * 2 * len(kept.inner)
        for flat in flat_points(points, max(16, _BATCH_BYTES // held)):
            jones = self._jones(points, flat, kept, threads, meter)
            found = _outgoing(jones, threads) if self.slides else np.hstack(jones[0][:2])
            values[:, flat.where] = found.reshape(len(found), rows, *each).swapaxes(0, 1)
        failed = ~np.isfinite(values).all(axis=(0, *range(2, values.ndim))).reshape(points.shape)
        values, failed = values.reshape(rows, *points.shape, *each), np.asarray(failed)
        if (dark := beyond_light_line(self.setup.stack, points)) is not None:
            values[:, dark], failed[dark] = np.nan, False
        head = self.setup, points, self.setup.basis[kept.reflected], self.setup.basis[kept.transmitted]
        if self.slides:
            return IncoherentSpectrum(*head, source=source, correlations=values), failed, meter
        return Spectrum(*head, np.ascontiguousarray(np.moveaxis(values, (-1, -2), (0, 2))), source), failed, meter

    def illuminations(
        self, points: Points, flat: FlatPoints, kept: Harmonics, incident: np.ndarray, threads: int | None
    ) -> list[np.ndarray]:
        """For each face from the cover down, (2 sides, P, n, columns): coherent waves whose powers add up to its light.

        incident: (2, columns), the s and p amplitudes of the waves that come in. All amplitudes are for unit power.
        """
        side, count, size = side_index(points.side), len(self.setup.basis), len(flat.k0)
        arriving = [[(kept.inner[:1], np.broadcast_to(incident, (size, 1, *incident.shape)))]]
        if self.slides:
            jones = self._jones(points, flat, kept, threads, np.zeros((2, 4)))
            planes = _inner_waves(
                [_correlated(matrix) for matrix in jones], (incident @ incident.conj().T).reshape(4, 1)
            )
            for (inward, back), passes in zip(planes, self._passes(points, flat, kept.inner), strict=True):
                arriving[-1].append((kept.inner, passes[1] @ _root(back)))
                arriving.append([(kept.inner, passes[0] @ _root(inward))])
        lit = []
        for sources in arriving:
            widths = [len(harmonics) * waves.shape[-1] for harmonics, waves in sources]
            columns = np.zeros((2, size, 2 * count, sum(widths)), dtype=complex)
            for end, (harmonics, waves) in enumerate(sources):
                places = sum(widths[:end]) + np.arange(widths[end]).reshape(len(harmonics), 1, -1)
                columns[end ^ side][:, harmonics[:, None, None] + [[count], [0]], places] = waves
            lit.append(columns)
        return lit[:: 1 - 2 * side]

    def log_determinant(self, points: Points, threads: int | None) -> tuple[np.ndarray, np.ndarray]:
        """(P,) twice: a logarithm that dips at every pole of a face, and a label. Only equal labels compare."""
        flat = next(flat_points(points, int(np.prod(points.shape))))
        logarithms, labels = zip(*(face.log_determinant(flat, threads) for face in self.faces), strict=True)
        return np.sum(logarithms, axis=0), np.unique(labels, axis=1, return_inverse=True)[1].ravel()

    def warn_if_thin(self, points: Points) -> None:
        for position, layer in self.slides:
            thickness, wavelength = np.broadcast_arrays(
                points.thickness.get(position, layer.thickness), points.wavelength
            )
            if (thin := thickness < wavelength).any():
                warnings.warn(
                    f"layers[{position}] is incoherent, but at {thickness[thin][0]:g} µm it is thinner than the "
                    f"wavelength, {wavelength[thin][0]:g} µm. No instrument averages such a layer's fringes, and light "
                    "that would tunnel is lost; give its thickness in µm, or make it coherent",
                    AccuracyWarning,
                    stacklevel=5,
                )
                return

    def _jones(
        self, points: Points, flat: FlatPoints, kept: Harmonics, threads: int | None, meter: np.ndarray
    ) -> list[ScatteringMatrix]:
        """Each face's matrix, with the lit side on top. A wave that arrives at it has first to cross its slide."""
        side, passes, matrices = side_index(points.side), self._passes(points, flat, kept.inner), []
        for i, face in enumerate(self.faces[:: 1 - 2 * side]):
            is_first, is_last = i == 0, i == len(self.slides)
            near, far = kept.reflected if is_first else kept.inner, kept.transmitted if is_last else kept.inner
            fed = 1 if is_first else len(near), 0 if is_last else len(far)
            sides, harmonics = np.repeat([side, 1 - side], [len(near), len(far)]), np.concatenate([near, far])
            order = np.argsort(np.r_[np.arange(len(near)) >= fed[0], np.arange(len(far)) >= fed[1]], kind="stable")
            ports = Ports.of(sides[order], harmonics[order], sum(fed))
            matrix, admittance, spent = face.scatter(flat, ports, tuple(points.thickness), threads)
            meter += spent
            specular = np.repeat(ports.harmonic == near[0], 2)
            matrix = scale_to_power(*(np.ascontiguousarray(a) for a in (matrix, admittance, specular)))
            matrix = matrix.take((2 * np.argsort(order)[:, None] + [0, 1]).ravel(), axis=1)
            from_near, from_far = np.split(matrix, [2 * fed[0]], axis=2)
            from_near = from_near if is_first else _after(from_near, passes[i - 1][0])
            from_far = from_far if is_last else _after(from_far, passes[i][1])
            (r_top, t_down), (t_up, r_bottom) = (np.split(m, [2 * len(near)], axis=1) for m in (from_near, from_far))
            if is_last and face.media[1 - side].is_crystal:
                with np.errstate(all="ignore"):
                    unit = _s_first(CrystalWaves(self._basis(flat, far), face.media[1 - side]).unit_power)
                t_down = (unit @ t_down.reshape(len(unit), len(far), 2, -1)).reshape(t_down.shape)
            matrices.append(ScatteringMatrix(r_top, t_down, t_up, r_bottom))
        return matrices

    def _basis(self, flat: FlatPoints, harmonics: np.ndarray) -> PlaneWaves:
        return PlaneWaves(flat.k0, flat.k, self.setup.vectors[harmonics], flat.azimuth)

    def _passes(self, points: Points, flat: FlatPoints, harmonics: np.ndarray) -> list[np.ndarray]:
        """For each slide from the lit side, (in and back, P, orders, 2, 2): the Jones matrix of one pass."""
        swept = {} if flat.thickness is None else dict(zip(points.thickness, flat.thickness.T, strict=True))
        passes, way = [], 1 - 2 * side_index(points.side)
        for position, layer in self.slides:
            assert isinstance(layer, Layer)
            material, depth = layer.material, np.reshape(swept.get(position, layer.thickness), (-1, 1, 1))
            with np.errstate(all="ignore"):
                if material.is_isotropic:
                    _refuse_negative_index(position, material, flat.k0)
                    lateral = ((flat.k[:, None] + self.setup.vectors[harmonics]) ** 2).sum(axis=2, keepdims=True)
                    squares = (material.eps_at(flat.k0) * material.mu_at(flat.k0) * flat.k0**2)[:, None, None] - lateral
                    decay = np.where(squares.real > 0, np.exp(-standard_root(squares).imag * depth), 0.0)
                    both = [decay[..., None] * np.eye(2)] * 2
                else:  # the two waves of an order keep the phase between them, as in a wave plate
                    waves = CrystalWaves(self._basis(flat, harmonics), material)
                    phases = (
                        (each, np.exp(1j * sign * waves.kz[each] * depth)) for each, sign in ((DOWN, 1), (UP, -1))
                    )
                    both = [_s_first(waves.propagator(w, np.where(waves.travelling(w), f, 0))) for w, f in phases]
            passes.append(_KEPT_IN_A_PASS * np.array(both[::way]))
        return passes[::way]


def _refuse_negative_index(position: int, material: Material, k0: np.ndarray) -> None:
    if material.is_magnetic and (np.angle(material.eps_at(k0) + 0j) + np.angle(material.mu_at(k0) + 0j) > np.pi).any():
        raise InputError(
            f"layers[{position}] is incoherent and has a negative index, where the standard sheet is not the outgoing "
            "one; make it coherent, and average with integrate(resolution=)"
        )


def _s_first(matrices: np.ndarray) -> np.ndarray:
    """Jones matrices (..., 2, 2) from the order of `fmm`, p first, to that of ports."""
    return matrices[..., ::-1, ::-1]


def _after(matrix: np.ndarray, passes: np.ndarray) -> np.ndarray:
    """matrix (P, rows, 2·orders) times the block diagonal of passes (P, orders, 2, 2)."""
    if np.isrealobj(passes):  # an isotropic layer only attenuates
        return matrix * np.repeat(passes[:, None, :, 0, 0], 2, axis=2)
    return np.einsum("prgi,pgij->prgj", matrix.reshape(*matrix.shape[:2], -1, 2), passes).reshape(matrix.shape)


def _correlated(jones: ScatteringMatrix) -> ScatteringMatrix:
    """J ⊗ J* for each pair of orders: blocks (P, 2m, 2n) become (P, 4m, 4n)."""
    blocks = []
    for block in jones[:4]:
        points, rows, columns = block.shape
        pairs = block.reshape(points, rows // 2, 2, columns // 2, 2)
        left, right = np.repeat(pairs, 2, axis=4), np.tile(pairs.conj(), 2)
        shape = (points, rows // 2, 2, 2 * columns)
        blocks.append(
            (left.reshape(shape)[:, :, :, None] * right.reshape(shape)[:, :, None]).reshape(
                points, 2 * rows, 2 * columns
            )
        )
    return ScatteringMatrix(*blocks)


def _inner_waves(faces: Sequence[ScatteringMatrix], incident: np.ndarray) -> list[Waves]:
    """The coherencies that leave the faces into each slide, for the incident ones (4, columns)."""
    entering = faces[0].t_down @ incident
    with np.errstate(all="ignore"):
        planes = Cascade(faces[0], faces[1:-1], faces[-1]).solve({0: Waves(entering, np.zeros_like(entering))})
    # A geometric series that diverges has a negative sum. The first and the last column are waves of their own.
    powers = np.hstack([plane.down[:, ::4, [0, -1]] + plane.down[:, 3::4, [0, -1]] for plane in planes]).real
    if (powers < -_NO_POWER).any():
        raise InputError(
            "the gain of this stack exceeds the losses of a round trip in an incoherent layer, so it would lase and "
            "has no spectrum; lower the gain. With exp(-iωt), as here, loss is Im eps > 0"
        )
    return planes


def _without_closed_orders(jones: Sequence[ScatteringMatrix]) -> list[ScatteringMatrix]:
    """The faces' matrices, less the orders that cross no slide at any of their points."""
    arriving = np.any([(face.r_top.any(axis=(0, 1)) | face.t_down.any(axis=(0, 1))) for face in jones[1:]], axis=0)
    arriving |= np.any([(face.r_bottom.any(axis=(0, 1)) | face.t_up.any(axis=(0, 1))) for face in jones[:-1]], axis=0)
    arriving[0], every = True, slice(None)
    inner = np.flatnonzero(np.repeat(arriving[::2] | arriving[1::2], 2))
    ends: Any = itertools.pairwise([every, *[inner] * (len(jones) - 1), every])
    return [
        ScatteringMatrix(r[:, up][..., up], t[:, down][..., up], t_up[:, up][..., down], r_down[:, down][..., down])
        for (r, t, t_up, r_down, _), (up, down) in zip(jones, ends, strict=True)
    ]


def _outgoing(jones: Sequence[ScatteringMatrix], threads: int | None) -> np.ndarray:
    """(P, 4·(reflected and transmitted orders), 4): from the incident coherency to the outgoing ones."""
    points, inner = jones[0].r_bottom.shape[:2]
    result = np.empty((points, 2 * (jones[0].r_top.shape[1] + jones[-1].t_down.shape[1]), 4), dtype=complex)

    def work(part: slice) -> None:
        own = [ScatteringMatrix(*(block[part] for block in matrix[:4])) for matrix in jones]
        faces = [_correlated(matrix) for matrix in _without_closed_orders(own)]
        planes = _inner_waves(faces, np.eye(4))
        result[part] = np.hstack([faces[0].r_top + faces[0].t_up @ planes[0].up, faces[-1].t_down @ planes[-1].down])

    run_tasks(work, equal_parts(points, points_in_batch(2 * inner)), threads, 2 * inner >= LARGE)
    return result


def _root(coherencies: np.ndarray) -> np.ndarray:
    """(P, orders, 2, 2): two waves whose coherencies add up to each of (P, 4·orders, 1)."""
    matrices = coherencies.reshape(len(coherencies), -1, 2, 2)
    finite = np.isfinite(matrices).all(axis=(2, 3), keepdims=True)
    powers, waves = np.linalg.eigh(np.where(finite, matrices, 0))
    return np.where(finite, waves * np.sqrt(np.maximum(powers, 0))[..., None, :], np.nan)
