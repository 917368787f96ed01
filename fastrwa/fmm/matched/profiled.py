"""A stack in which the slices of a metal profile give way to one slab in the coordinates of `profiles`."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fastrwa.fmm.basis import PlaneWaves, flux
from fastrwa.fmm.cascade import Solution
from fastrwa.fmm.layer import patterned_layer
from fastrwa.fmm.matched.choice import Followed, profiles_in
from fastrwa.fmm.matched.profiles import Face, Samples, Walls
from fastrwa.fmm.matrices import inverse, log_determinant, matmul, product
from fastrwa.fmm.scattering import Junction, ScatteringMatrix, Waves, star
from fastrwa.fmm.slabs import Nothing, Slab, joined
from fastrwa.fmm.stack import Discretization, Place, StackAtPoints, walk
from fastrwa.results.setup import Setup
from fastrwa.structure import Material
from fastrwa.warn import warn_of_accuracy

# On a face of `Walls`, the waves up to this share of the truncation are taken for plane waves. So are those whose
# |k + G|² is within this factor of a threshold, which they truly are only up to the last share.
_PLANE_SHARE, _NEAR_THRESHOLD, _RESOLVED_SHARE = 0.201, 1.5, 0.5


class ProfiledDiscretization(Discretization):
    """Outside its profiles the harmonics are plane waves."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.profiles = profiles_in(setup)

    def at(self, k0: np.ndarray, k: np.ndarray, azimuth: np.ndarray | None = None, **options: Any) -> StackAtPoints:
        swept, profiles = options.get("thickness") or {}, self.profiles
        if any(
            place[0] + i in swept for place, each in profiles.items() if len(place) == 1 for i in range(each.slices)
        ):
            warn_of_accuracy(
                "thickness= changes a slice of a metal profile, which is then solved as a staircase. Efficiencies may "
                "be off by 0.1 in p; make a stack for each depth, and use Solver.spectra"
            )
            profiles = {}
        basis, method = self.basis(k0, k, azimuth), options.get("method", "compiled")
        at = _ProfiledStack(self, basis, swept, method, options.get("determinant", False))
        at.profiles, at.swept = profiles, swept
        return at


class _ProfiledStack(StackAtPoints):
    profiles: dict[Place, Followed]
    swept: dict[int, np.ndarray]

    def slabs(self, items: Sequence[Any] | None = None, around: Sequence[Material] | None = None) -> list[Slab]:
        if items is not None and items is not self.stack.layers:
            return super().slabs(items, around)
        own: dict[Place, Slab] = {}
        for (*outer, first), followed in self.profiles.items():
            own[*outer, first] = ProfileSlab(self.basis, followed, self.determinant)
            own |= {(*outer, first + i): Covered(i) for i in range(1, followed.slices)}

        def slab_of(item: Any, place: Place) -> Slab:
            if items is None and len(place) == 1 and place[0] in self.swept:
                return self._layer(item, self.swept[place[0]])
            return own.get(place) or self.slab(item)

        return walk(self.stack.layers, slab_of)


class Covered(Nothing):
    """A slice whose place is taken by the `ProfileSlab` that stands so many items `before` it."""

    def __init__(self, before: int) -> None:
        super().__init__()
        self.before = before


class ProfileSlab(Slab):
    """It takes the place of so many `slices`."""

    def __init__(self, basis: PlaneWaves, followed: Followed, determinant: bool) -> None:
        self.basis, self.thickness = basis, followed.coordinates.thickness
        self.slices, self.profile, self._around = followed
        self._period, count = 2 * np.pi / basis.vectors[-1, 0] * (len(basis.vectors) // 2), len(basis.vectors)
        # In the plane across the grooves, p and s waves do not mix, and solving them apart costs a quarter.
        is_split = not basis.direction[:, 1, basis.p].any()
        kinds = [(count, 0), (0, count)] if is_split else [(count, count)]
        halves = [PlaneWaves(basis.k0, basis.k, basis.vectors, basis.azimuth, counts) for counts in kinds]
        matrices: list[Any] = [None] * len(halves)
        for parts in zip(*(self._parts(half, determinant) for half in halves), strict=True):
            matrices = [star(m, part.matrix) if m else part.matrix for m, part in zip(matrices, parts, strict=True)]
        self.matrix = _side_by_side(*matrices) if is_split else matrices[0]

    def _parts(self, basis: PlaneWaves, determinant: bool) -> Iterator[Slab]:
        """The steps, between the two faces if the coordinates are not Cartesian there."""
        profile = self.profile
        faces = profile.faces if isinstance(profile, Walls) else []
        matrices = [
            _face_matrix(basis, *each, self._period, determinant) for each in zip(faces, self._around, strict=False)
        ]
        yield from (Slab(0.0, matrix) for matrix in matrices[:1])
        for step, thickness in enumerate(np.diff(profile.planes)):
            blocks = profile.matrices(step, basis.k0)
            yield patterned_layer(basis, blocks, thickness, "series", determinant)
        yield from (Slab(0.0, matrix.upside_down()) for matrix in matrices[1:])

    @functools.cached_property
    def _inside(self) -> tuple[Slab, list[ScatteringMatrix]]:
        """The steps as one slab that can give fields; and the faces, with the steps and the lower face as a third."""
        parts = list(self._parts(self.basis, False))
        steps, faces = joined([part for part in parts if part.thickness]), [p.matrix for p in parts if not p.thickness]
        return steps, faces and [*faces, star(steps.matrix, faces[1])]

    def _harmonics(self, entering: Waves, w: np.ndarray) -> np.ndarray:
        """(6, P, N, W, C): those in u of the u, y and w components of E and H.

        For a `Relief` the w components are those of D and B, since those of E and H vanish with d at the crests.
        """
        steps, faces = self._inside
        if faces:
            down, up = product(faces[0].t_down, entering.down), product(faces[1].t_up, entering.up)
            top = Junction(faces[0].r_bottom, faces[2].r_top).waves(down, product(faces[2].t_up, entering.up)).down
            bottom = Junction(steps.matrix.r_bottom, faces[1].r_top).waves(product(steps.matrix.t_down, top), up).up
            entering = Waves(top, bottom)
        columns, basis = entering.down.shape[2], self.basis
        fields = steps.fields(entering, np.tile(np.arange(columns), len(w)), np.repeat(w, columns))
        if not faces:
            fields[2] = basis.lateral[..., None] * np.where(basis.is_p[:, None], -fields[1], fields[0])
        return basis.cartesian(fields).reshape(6, len(basis.k0), -1, len(w), columns)

    def _densities(self, harmonics: np.ndarray, line: Samples) -> np.ndarray:
        """(6, P, S, C): the x, y and z components times ∂x/∂u, less exp(iku). harmonics: (6, P, N, 1 or S, C)."""
        waves = np.exp(1j * np.outer(self.basis.vectors[:, 0], self._period * line.u))
        values = np.einsum("fpnsc,ns->fpsc", harmonics, waves)
        (a, b, c), (u, y, w) = line.metric[:, :, None], values.reshape(2, 3, *values.shape[1:]).swapaxes(0, 1)
        if isinstance(self.profile, Walls):
            return np.stack([u, a * y, a * w - b * u], axis=1).reshape(values.shape)
        w[0] /= self._eps[:, line.material, None]
        return np.stack([(u - c * w) / (1 + c * c), y, (w + c * u) / (1 + c * c)], axis=1).reshape(values.shape)

    @functools.cached_property
    def _eps(self) -> np.ndarray:
        """(P, the profile's materials)."""
        return np.stack([material.eps_at(self.basis.k0) for material in self.profile.materials], axis=1)

    def fields(self, entering: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """The plane waves of the true field along each line of constant z."""
        basis = self.basis
        found = np.empty((6, len(basis.k0), len(basis.vectors), len(depth)), dtype=complex)
        for i, (column, z) in enumerate(zip(copy.tolist(), depth.tolist(), strict=True)):
            line, own = self.profile.along(z), Waves(*(waves[..., [column]] for waves in entering))
            values = self._densities(self._harmonics(own, line.w if np.ptp(line.w) else line.w[:1]), line)[..., 0]
            bloch = np.exp(1j * self._period * np.outer(basis.k[:, 0], line.u - line.x))
            plane = np.exp(-1j * np.outer(self._period * line.x, basis.vectors[:, 0]))
            found[..., i] = (values * bloch * line.weights) @ plane
        ex, ey, ez, hx, hy, hz = found[:, :, basis.harmonic]
        x, y = basis.direction.swapaxes(0, 1)[..., None]
        return np.array([x * ex + y * ey, x * hy - y * hx, np.where(basis.is_p[:, None], ez, hz)])

    def absorbed(self, entering: Waves) -> np.ndarray:
        """(slices, the profile's materials, P, C): k0·∫ Im ε·|E|² within the depths of each slice."""
        lines = self.profile.lines(self.slices)
        harmonics = self._harmonics(entering, np.array([line.w[0] for line in lines]))
        sums = np.zeros((self.slices, *self._eps.T.shape, harmonics.shape[-1]))
        for i, line in enumerate(lines):
            intensity = (np.abs(self._densities(harmonics[:, :, :, [i]], line)[:3]) ** 2).sum(axis=0)
            within = np.minimum((line.z * self.slices / self.thickness).astype(int), self.slices - 1)
            np.add.at(
                sums, (within, line.material), (intensity * (line.weights / line.metric[0])[:, None]).swapaxes(0, 1)
            )
        return sums * (self.basis.k0.real * self._eps.T.imag)[..., None]


def plane_fluxes(slabs: Sequence[Slab], waves: Solution) -> list[np.ndarray]:
    """`basis.flux` on every plane. Between the slices of a profile it falls by what each absorbs."""
    fluxes = [flux(plane) for plane in waves.planes]
    for i, slab in enumerate(slabs):
        if isinstance(slab, ProfileSlab):
            parts = slab.absorbed(waves.entering(i)).sum(axis=1)
            # What the integrals miss of the whole is shared out in proportion.
            sizes, missed = np.abs(parts).sum(axis=0), fluxes[i] - fluxes[i + 1] - parts.sum(axis=0)
            parts += missed * np.abs(parts) / np.where(sizes, sizes, 1)
            fluxes[i + 1 : i + slab.slices] = fluxes[i] - np.cumsum(parts[:-1], axis=0)
    return fluxes


def _side_by_side(p: ScatteringMatrix, s: ScatteringMatrix) -> ScatteringMatrix:
    zero = np.zeros_like(p.r_top)
    r_top, t_down, t_up, r_bottom = (np.block([[a, zero], [zero, b]]) for a, b in zip(p[:4], s[:4], strict=True))  # type: ignore[list-item]
    return ScatteringMatrix(r_top, t_down, t_up, r_bottom, None if p.log_det is None else p.log_det + s.log_det)


def _face_matrix(basis: PlaneWaves, face: Face, medium: Material, period: float, determinant: bool) -> ScatteringMatrix:
    """From the plane waves of a medium above to the harmonics in u below.

    A fine wave of the face passes for the order of the same rank, with e and h scaled by the root of the ratio of
    their admittances. The medium then reflects it truly.
    """
    count, k0 = len(face.orders), basis.k0[:, None]
    vectors, ranks = np.outer(face.orders, [2 * np.pi / period, 0]), np.abs(basis.harmonic - count // 2) / (count // 2)
    own = PlaneWaves(basis.k0, basis.k, vectors, basis.azimuth, (basis.p.stop, basis.size - basis.p.stop))
    square = medium.eps_at(k0) * medium.mu_at(k0) * k0 * k0
    is_fine = (ranks > _PLANE_SHARE) & ((basis.length**2 - _NEAR_THRESHOLD * square).real > 0)
    if (ranks > _RESOLVED_SHARE)[((basis.length**2 - square).real < 0).any(axis=0)].any():
        warn_of_accuracy(
            f"at some points too many of the {count} harmonics propagate for matched coordinates, so efficiencies may "
            "be off by 0.3; keep three times as many as propagate"
        )
    decays = [np.sqrt(np.where(is_fine, length**2 - square, 1)) for length in (own.length, basis.length)]
    root, direction = np.sqrt(decays[0] / decays[1]), np.where(is_fine[:, None], own.direction, basis.direction)
    bloch = (face.turn * np.exp(1j * period * basis.k[:, :1, None] * face.shifts)) @ face.turn.conj().T
    scalars, densities = ((bloch @ part)[:, basis.harmonic][:, :, basis.harmonic] for part in face[1:3])
    x, y = (basis.direction[:, axis, :, None] * direction[:, axis, None] for axis in (0, 1))
    factor, scale = np.where(basis.is_p, root, 1 / root)[:, None] / basis.scale[:, None], basis.scale[:, :, None]
    e, h = scale * (x * densities + y * scalars) * factor, (x * scalars + y * densities) / (scale * factor)
    same, other = (e + h) / 2, (e - h) / 2
    t_up = inverse(same)
    r_top = -matmul(t_up, other)
    log_det = log_determinant(same) if determinant else None
    return ScatteringMatrix(r_top, same + matmul(other, r_top), t_up, matmul(other, t_up), log_det)
