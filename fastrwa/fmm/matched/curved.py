"""Maxwell's equations in the coordinates x(u), written so that they look like those of plane waves.

With F = ∂x/∂u and J = det F, the unknowns are the harmonics of e = Fᵀ·E, whose curl needs no metric. The metric goes
into the materials, and ε is factorized by the normal-vector rule, with A across and L along the edges (35):

    ε in the plane = across† [[J/ε]]⁻¹ across + along† [[J·ε]] along,    εzz = [[J·ε]],
    across = [[A·J·F⁻ᵀ]],    along = [[L·F⁻ᵀ]].

For ε = 1 this is the metric itself. In a basis that makes the metric 1, every uniform medium is a number again, and the
singular vectors of the gradient and of the curl are p and s waves whose lateral wavenumbers are the singular values.
The low orders among them are nearly plane waves. They are set apart and given exactly k + G, so that ports, thresholds
and sheets are untouched. The others are the fine waves, which lie near the edges and decay at once.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastrwa.fmm.basis import Combine
from fastrwa.fmm.fourier.coefficients import Complex, Real
from fastrwa.fmm.fourier.toeplitz import toeplitz
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.matched import series
from fastrwa.fmm.matched.coordinates import Coordinates, determinant
from fastrwa.fmm.matched.outlines import material_regions
from fastrwa.fmm.stack import pattern_of
from fastrwa.structure import Lattice, Layer, Material

X, Y, EZ, HZ = range(4)


class Restriction(NamedTuple):
    """The fields of one symmetry, about an origin and along turned axes; or all fields.

    weights: (4, N), the share of each harmonic in its orbit's unit vector, for x, y, Ez and Hz. leaders: (N,), the
    harmonic after which each one's orbit is named. harmonic: (n,), the leader of each channel, p waves first.
    is_real: the origin is a centre of inversion.
    """

    weights: Real
    leaders: np.ndarray
    harmonic: np.ndarray
    p_count: int
    origin: tuple[float, float] = (0.0, 0.0)
    axis: tuple[float, float] = (1.0, 0.0)
    is_real: bool = False

    @classmethod
    def whole(cls, count: int) -> "Restriction":
        return cls(np.ones((4, count)), np.arange(count), np.tile(np.arange(count), 2), count)


class CurvedSpace:
    """The tables of the metric, and of where each material lies. is_plane_wave: (N,), the orders that are set apart."""

    def __init__(
        self, coordinates: Coordinates, lattice: Lattice, harmonics: Harmonics, is_plane_wave: np.ndarray
    ) -> None:
        self.coordinates, self.harmonics, self.is_plane_wave = coordinates, harmonics, is_plane_wave
        self._lattice, self._reach = lattice, (2 * harmonics.reach[0], 2 * harmonics.reach[1])
        # J has twice the band of the map, so this much of a region's table gives that of the product exactly.
        self._region_reach = self._reach[0] + 2 * coordinates.reach[0], self._reach[1] + 2 * coordinates.reach[1]
        self._grid = series.Grid(2 * np.array(self._region_reach) + 1, coordinates.anchor)
        derivative = coordinates.derivative(self._grid.values(coordinates.slopes))
        self._jacobian = determinant(derivative)
        cofactors = np.array([[derivative[1, 1], -derivative[1, 0]], [-derivative[0, 1], derivative[0, 0]]])
        across, along = np.einsum(
            "aij...,jk...->aik...", projectors(self._grid.values(coordinates.direction)), cofactors
        )
        self.jacobian, self.across, self.along = (
            self._grid.tables(values, self._reach) for values in (self._jacobian, across, along / self._jacobian)
        )
        self._regions: dict[tuple, dict[Material, Complex]] = {}
        # A plane wave in u has the band of the map around its own, stretched, wavenumber.
        self._coarse = series.Grid(np.add(self._region_reach, 1), coordinates.anchor)
        self._shift = self._coarse.values(coordinates.displacement) * coordinates.unit
        self._derivative = coordinates.derivative(self._coarse.values(coordinates.slopes))

    def regions(self, layer: Layer) -> dict[Material, Complex]:
        """The table of J on each material of a layer but its background."""
        key = pattern_of(layer)
        if key not in self._regions:
            self._regions[key] = {
                material: self._grid.tables(
                    self._jacobian * self._grid.values(self.coordinates.region(polygons, self._region_reach)),
                    self._reach,
                )
                for material, polygons in material_regions(layer, self._lattice).items()
            }
        return self._regions[key]

    def plane_waves(self, k: Real, chosen: np.ndarray) -> Complex:
        """(6, N, chosen): the harmonics in u of φ, J·φ and Fij·φ, for φ = exp(i(k + G)·x) and some orders G."""
        orders, reach = self.harmonics.orders, self.harmonics.reach
        phase = np.tensordot(k + self.harmonics.vectors[chosen], self._shift, 1)
        phase += 2 * np.pi * np.tensordot(orders[chosen], self._coarse.points, (1, 2))
        factors = [np.ones(self._coarse.shape), determinant(self._derivative), *np.concatenate(self._derivative)]
        tables = self._coarse.tables(np.array(factors)[:, None] * np.exp(1j * phase), reach)
        return tables[:, :, orders[:, 0] + reach[0], orders[:, 1] + reach[1]].mT


def projectors(direction: Real) -> Real:
    """(2, 2, 2, ...): A and L from q = (cos 2t, sin 2t). A² + L² = 1 for any q, and at |q| = 1 they are projectors."""
    cos, sin = np.tan(np.pi / 8) * direction
    square = cos**2 + sin**2
    even, odd = np.multiply.outer(np.eye(2), 1 - square), 2 * np.array([[cos, sin], [sin, -cos]])
    return np.array([even + odd, even - odd]) / (np.sqrt(2) * (1 + square))


class Subspace:
    """A `CurvedSpace` under a `Restriction`, in bases that make the metric 1. Nothing here depends on k.

    `across` and `along` take a tangential field to x and y parts, each in the basis that makes [[J]] the identity.
    """

    def __init__(self, space: CurvedSpace, restriction: Restriction) -> None:
        from scipy.linalg import block_diag
        from scipy.sparse import csr_array

        self.space, self.restriction = space, restriction
        cos, sin = restriction.axis
        self.turn = np.array([[cos, sin], [-sin, cos]])
        self.phases = np.exp(1j * (space.harmonics.vectors @ restriction.origin))
        self.leaders, self._sums = [], []
        for weights in restriction.weights:
            members = np.flatnonzero(weights)
            leaders, rows = np.unique(restriction.leaders[members], return_inverse=True)
            self.leaders.append(leaders)
            entries = (weights * self.phases)[members], (rows, members)
            self._sums.append(csr_array(entries, shape=(len(leaders), len(weights))))
        self.roots, self.inverse_roots = zip(
            *(_roots(self._between(space.jacobian, c, c)) for c in range(4)), strict=True
        )
        across = block_diag(*self.inverse_roots[:2]) @ self._tangential(space.across)
        along = block_diag(*self.roots[:2]) @ self._tangential(space.along)
        self.metric_root, self.inverse_metric_root = _roots(_adjoint(across) @ across + _adjoint(along) @ along)
        self.across, self.along = across @ self.inverse_metric_root, along @ self.inverse_metric_root
        self._shares: dict[tuple, list[Complex]] = {}

    def restricted(self, component: int, columns: Complex) -> Complex:
        """Columns (N, C) of harmonics, as columns of one component's orbits."""
        result = self._sums[component] @ columns
        return np.ascontiguousarray(result.real) if self.restriction.is_real else result

    def _between(self, table: Complex, rows: int, columns: int) -> Complex:
        return self.restricted(rows, (self._sums[columns].conj() @ toeplitz(table[None], self.space.harmonics)[0].T).T)

    def _tangential(self, tables: Complex) -> Complex:
        turned = np.einsum("ia,jb,ab...->ij...", self.turn, self.turn, tables)
        return np.block([[self._between(turned[i, j], i, j) for j in (X, Y)] for i in (X, Y)])

    def shares(self, layer: Layer) -> list[Complex]:
        """For x, y and Ez, (materials, m, m): [[J on a material]] over [[J]], in the order of `CurvedSpace.regions`."""
        key = pattern_of(layer)
        if key not in self._shares:
            tables = list(self.space.regions(layer).values())
            self._shares[key] = [
                np.reshape([root @ self._between(table, c, c) @ root for table in tables], (len(tables), *root.shape))
                for c, root in enumerate(self.inverse_roots[:3])
            ]
        return self._shares[key]

    def derivative(self, k: Real, along: int, component: int, scalar: int) -> Real:
        """-i·∂/∂u along one turned axis, from the orbits of Ez or Hz to those of x or y."""
        rows, columns = self.leaders[component], self.leaders[scalar]
        wavenumbers = k[along] + self.space.harmonics.vectors[rows] @ self.turn[along]
        return (rows[:, None] == columns) * wavenumbers[:, None]

    @cached_property
    def fine_at_gamma(self) -> list[Complex]:
        """For Ez and Hz, the orthonormal fine waves at k = 0 that are nearest to the harmonics in u."""
        found = []
        for scalar, plane in zip((EZ, HZ), _plane_scalars(self, np.zeros(2))[0], strict=True):
            fine = self.roots[scalar][:, ~self.space.is_plane_wave[self.leaders[scalar]]]
            found.append(_nearest_orthonormal(_without(plane, fine)))
        return found


def _plane_scalars(subspace: Subspace, k: Real) -> tuple[list[Complex], np.ndarray, Complex]:
    """The plane waves of Ez and of Hz as orthonormal columns; the leaders of all plane waves; and Fij·φ for those."""
    restriction, space = subspace.restriction, subspace.space
    chosen = np.flatnonzero(space.is_plane_wave & (restriction.leaders == np.arange(len(restriction.leaders))))
    # A symmetric sum of plane waves is this much larger than the symmetric part of one.
    norms = np.sqrt(np.bincount(restriction.leaders)[chosen])
    waves = space.plane_waves(k @ subspace.turn, chosen) * (norms * subspace.phases[chosen].conj())
    # Cutting a series short commutes with the gradient and the curl. So these, and the tangential waves that are cut
    # likewise, are closed under both, and what is left of the gradient still has no curl.
    ez, hz = (subspace.restricted(c, waves[c - EZ][:, restriction.weights[c, chosen] != 0]) for c in (EZ, HZ))
    scalars = [_nearest_orthonormal(subspace.roots[EZ] @ ez), _nearest_orthonormal(subspace.inverse_roots[HZ] @ hz)]
    return scalars, chosen, waves[2:].reshape(2, 2, *waves.shape[1:])


class CurvedWaves:
    """The p and s waves of a `Subspace` at one k, which is along its turned axes.

    length, direction: (n,) and (2, n), |k + G| and the direction of e for each channel, were it a plane wave.
    A fine wave takes the place of the harmonic that has the same rank in length.
    """

    def __init__(self, subspace: Subspace, k: Real, length: Real, direction: Real) -> None:
        restriction = subspace.restriction
        self.subspace, self.k, self.length = subspace, k, np.array(length)
        self.is_fine = ~subspace.space.is_plane_wave[restriction.harmonic]
        self._kinds = [np.arange(restriction.p_count), np.arange(restriction.p_count, len(length))]
        self._plane, chosen, waves = _plane_scalars(subspace, k)

        waves = waves[..., np.searchsorted(chosen, restriction.harmonic[~self.is_fine])]
        covariant = np.einsum(
            "ic,ia,jb,abnc->jnc", direction[:, ~self.is_fine], subspace.turn, subspace.turn, waves, optimize=True
        )
        plane = np.concatenate([subspace.restricted(c, covariant[c]) for c in (X, Y)])
        plane = _nearest_orthonormal(subspace.metric_root @ plane)
        self.tangential = np.empty((len(length), len(length)), dtype=plane.dtype)
        self.tangential[:, ~self.is_fine] = plane

        gradient = np.concatenate([subspace.derivative(k, X, X, EZ), subspace.derivative(k, Y, Y, EZ)])
        curl = np.concatenate([-subspace.derivative(k, Y, X, HZ), subspace.derivative(k, X, Y, HZ)])
        operators = subspace.metric_root @ gradient, subspace.inverse_metric_root @ curl
        self.normal = []  # Ez of each p wave, and Hz of each s wave
        for scalar, operator, channels, flat in zip((EZ, HZ), operators, self._kinds, self._plane, strict=True):
            operator = _without(plane, _adjoint(_without(flat, subspace.inverse_roots[scalar] @ _adjoint(operator))))
            squares, vectors = (part[..., flat.shape[1] :] for part in np.linalg.eigh(_adjoint(operator) @ operator))
            fine = channels[self.is_fine[channels]]
            fine = fine[np.argsort(length[fine], kind="stable")]
            self.length[fine] = np.sqrt(squares)
            self.tangential[:, fine] = operator @ vectors / self.length[fine]
            normal = np.zeros((len(vectors), len(channels)), dtype=plane.dtype)
            normal[:, fine - channels[:1]] = vectors
            own = subspace.leaders[scalar][subspace.space.is_plane_wave[subspace.leaders[scalar]]]
            columns, known = np.nonzero(restriction.harmonic[channels, None] == own)
            normal[:, columns] = flat[:, known]
            self.normal.append(normal)
        cut = len(subspace.leaders[X])
        self.across, self.along = (
            np.split(part @ self.tangential, [cut]) for part in (subspace.across, subspace.along)
        )
        self._laurent: dict[tuple, Any] = {}
        self.nbytes = 6 * self.tangential.nbytes  # with the matrices of one layer

    def permittivity(self, layer: Layer, k0: Complex) -> tuple[Complex, Complex]:
        """ε between the channels (F, n, n), and the inverse of εzz between the p channels, at the wavenumbers k0."""
        shares, key = self.subspace.shares(layer), pattern_of(layer)
        background = layer.material.eps_at(k0)[:, None]
        values = np.reshape([m.eps_at(k0) for m in self.subspace.space.regions(layer)], (-1, len(k0))).T
        if key not in self._laurent:
            self._laurent[key] = sum(
                _adjoint(along) @ np.concatenate([along[None], share @ along])
                for along, share in zip(self.along, shares, strict=False)
            )
        total = np.tensordot(np.hstack([background, values - background]).astype(complex), self._laurent[key], 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            for across, share in zip(self.across, shares, strict=False):
                total += _inverse_between(across, _mixed(1 / background, 1 / values, share))
            return total, _inverse_between(self.normal[0], _mixed(background, values, shares[EZ]))

    def losses(self, layer: Layer, k0: complex) -> list[tuple[Complex, Complex]]:
        """For each material of the layer, its part of Im ε between all channels, and of Im εzz between p channels."""
        shares, regions = self.subspace.shares(layer), list(self.subspace.space.regions(layer))
        values = np.array([[material.eps_at(np.array(k0)) for material in (layer.material, *regions)]])
        # D across the edges is continuous, and so is what a material's share may multiply.
        densities = [
            np.linalg.solve(_mixed(1 / values[:, :1], 1 / values[:, 1:], share)[0], across)
            for across, share in zip(self.across, shares, strict=False)
        ]
        found: list[tuple[Any, Complex]] = []
        for material in layer.materials:
            inside, eps = (
                np.array([[material == each for each in (layer.material, *regions)]]) * 1.0,
                material.eps_at(np.array(k0)),
            )
            x, y, z = (eps.imag * _mixed(inside[:, :1], inside[:, 1:], share)[0] for share in shares)
            fields = [*self.along, *(density / eps for density in densities)]
            plane = sum(_adjoint(field) @ loss @ field for field, loss in zip(fields, (x, y, x, y), strict=True))
            found.append((plane, _adjoint(self.normal[0]) @ z @ self.normal[0]))
        return found

    def fine_to_harmonics(self) -> Complex:
        """(n, n), unitary: takes the fine waves to a basis that is smooth in k, with one member for each harmonic."""
        subspace, result = self.subspace, np.eye(len(self.length), dtype=self.tangential.dtype)
        for kind, channels in enumerate(self._kinds):
            fine = channels[self.is_fine[channels]]
            rows = fine[np.argsort(subspace.restriction.harmonic[fine])]
            overlap = _adjoint(subspace.fine_at_gamma[kind]) @ self.normal[kind][:, self.is_fine[channels]]
            result[np.ix_(rows, fine)] = _nearest_orthonormal(overlap)
        return result

    def fields(self, tangential: Complex, normal: Complex, position: Real, combine: Combine) -> Complex:
        """(3, 2, ...): the x, y and z components of two fields at the points (S, 2) in µm, with no restriction.

        tangential: (2, n, Z), e and h. normal: (2, N, Z), Ez of the p waves and Hz of the s waves.
        combine: sums amplitudes (C, N, Z) over waves (N, S). The field is put together from its parts across and along
        the edges, as ε is; F⁻ᵀ·e would magnify the ripple of the series where the grid crowds.
        """
        subspace, coordinates = self.subspace, self.subspace.space.coordinates
        u = coordinates.inverse(position / coordinates.unit)
        waves = np.exp(1j * coordinates.unit * ((self.k + subspace.space.harmonics.vectors) @ u.T))
        parts = [part @ tangential for part in (*self.across, *self.along)]
        parts.append(np.array([basis @ field for basis, field in zip(self.normal, normal, strict=True)]))
        values = combine(subspace.inverse_roots[EZ] @ np.concatenate(parts), waves)
        split = projectors(series.at_points(coordinates.direction, u @ coordinates.to_periods).real)
        lateral = np.einsum("aijs,ajf...s->if...s", split, values[:8].reshape(2, 2, 2, *values.shape[1:]))
        return np.array([*lateral, values[8:]])


def _adjoint(matrix: Complex) -> Complex:
    return matrix.conj().T


def _roots(matrix: Complex) -> tuple[Complex, Complex]:
    """The root of a positive matrix, and its inverse."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values)) @ _adjoint(vectors), (vectors / np.sqrt(values)) @ _adjoint(vectors)


def _nearest_orthonormal(columns: Complex) -> Complex:
    """Löwdin's choice, which favours no column and is a smooth function of them."""
    left, _, right = np.linalg.svd(columns, full_matrices=False)
    return left @ right


def _without(orthonormal: Complex, columns: Complex) -> Complex:
    return columns - orthonormal @ (_adjoint(orthonormal) @ columns)


def _mixed(background: Complex, values: Complex, shares: Complex) -> Complex:
    """(F, m, m): the matrix of a function with the value (F, 1) in the background and the values (F, M) elsewhere."""
    return background[:, :, None] * np.eye(shares.shape[1]) + np.tensordot(values - background, shares, 1)


def _inverse_between(columns: Complex, matrices: Complex) -> Complex:
    """(F, n, n): columns† · matrix⁻¹ · columns, with NaN where a matrix is singular."""
    try:
        solved = np.linalg.solve(matrices, columns).astype(complex, copy=False)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full((1, columns.shape[1], columns.shape[1]), np.nan, dtype=complex)
        return np.concatenate([_inverse_between(columns, matrix[None]) for matrix in matrices])
    if np.isrealobj(columns):  # real and imaginary parts side by side make it one real product
        return (columns.T @ solved.view(float)).view(complex)
    return _adjoint(columns) @ solved
