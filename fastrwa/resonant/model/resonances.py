"""The poles that a model holds, for any of its structures, with no exact solve and no user's function.

A patch's first level is a series S̃ = N/D between reference ports, which has no threshold. At one direction and one
structure it is a series in k0 alone, and is continued below the real axis. The poles are the zeros of D·det(1 - S̃·Γ),
where Γ is what the claddings return. At a fixed angle k is continued with k0, so a pole's width is that of its line in
a spectrum at that angle.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from fastrwa.errors import InputError, OutOfRangeError
from fastrwa.fmm.cladding import standard_root
from fastrwa.kernels.surrogate import surroundings as kernels
from fastrwa.kernels.surrogate.surroundings import COORDINATES, KX, KY, MEDIA
from fastrwa.resonant.model.channels import DENOMINATOR
from fastrwa.resonant.model.domain import Domain
from fastrwa.resonant.model.patch import Patch, box_of, scene_of
from fastrwa.resonant.model.surroundings import Surroundings
from fastrwa.resonant.poles.roots import Logarithm, Unresolved, aberth, zeros_within
from fastrwa.resonant.poles.search import small_algebra
from fastrwa.results.points import Points
from fastrwa.results.poles import Window
from fastrwa.results.resonances import Resonances
from fastrwa.results.setup import Setup, side_index
from fastrwa.structure import checks
from fastrwa.structure.units import UNITS, from_k0
from fastrwa.surrogate.closure import log_determinant
from fastrwa.surrogate.series import chebyshev_products
from fastrwa.warn import warn_of_accuracy

# A series is continued until the first term that it lacks has grown by this factor, at the corners of its range. Its
# error is then still far too small to make or lose a pole.
_MOST_GROWTH = 1000.0
# The contour passes above the real axis by this share of its depth, and so clears the bound modes.
_HEADROOM = 0.23
# The claddings and k are smooth in k0, and are continued by series through so many nodes. Terms below the second share
# of the first are rounding, which would grow off the axis.
_NODES, _ROUNDING = 14, 1e-14
# A point that misses a patch by this share of its coordinates' units is in it but for rounding.
_SLACK = 1e-12
# Zeros that agree to this share of k0 are the same.
_SAME_ZERO = 1e-7
# A pole is moved to the tables' own values at its real part so many times.
_TABLE_ROUNDS = 3


def trusted_depth(patch: Patch) -> float:
    """How far below the real axis of k0 its series holds: the height of Bernstein's ellipse above its focus."""
    assert patch.whole is not None
    angle = np.arccosh(_MOST_GROWTH) / (patch.whole.degrees[:, 0].max() + 1.0)
    return float(patch.region.half[0] * min(np.sinh(angle) * np.tanh(angle), 1.0))


class _Line:
    """A patch at one direction and one structure, as functions of x, which runs from -1 to 1 along its k0.

    fixed: the other coordinates, scaled likewise, and the residuals.
    """

    def __init__(self, patch: "_PatchPoles", fixed: np.ndarray) -> None:
        self._patch, self._fixed = patch, fixed
        weights = chebyshev_products(fixed[None], patch.degrees[:, 1:])
        self._series = ((patch.by_degree * weights) @ patch.coefficients.view(float)).view(complex)
        x = chebyshev.chebpts1(_NODES)
        points = kernels.place(patch.scene, patch.box, np.column_stack([x, np.tile(fixed, (_NODES, 1))]), True)
        if patch.is_constant:  # the kernel leaves these rows unset
            points[MEDIA:COORDINATES] = patch.scene.surroundings.curves[0, 0, : COORDINATES - MEDIA, None]
        around = np.ascontiguousarray(points[MEDIA:COORDINATES].T).view(complex)
        lateral = (points[KX] + 1j * points[KY])[:, None] + around[:, 4:] @ patch.orders.T
        lateral *= complex(*patch.patch.region.axis).conjugate()
        # Along the axis and across it, and then ε and μ: each for every port.
        values = [lateral.real, lateral.imag, around[:, 2 * patch.side], around[:, 2 * patch.side + 1]]
        series = np.linalg.solve(chebyshev.chebvander(x, _NODES - 1), np.hstack(values))
        self._around = np.where(np.abs(series) > _ROUNDING * np.abs(series).max(), series, 0)

    def _waves(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """(P, ports) each: k + G along and across the axis, ε·k0, μ·k0 and kz²."""
        along, across, eps, mu = np.split(chebyshev.chebvander(x, _NODES - 1) @ self._around, 4, axis=1)
        k0 = self._patch.k0(x)[:, None]
        return along, across, eps * k0, mu * k0, eps * mu * k0**2 - along**2 - across**2

    def thresholds(self, depth: float) -> list[float]:
        """The real parts of the branch points within this depth. Cuts run straight down from them."""
        x = chebyshev.chebpts1(_NODES + 2)
        series = np.linalg.solve(chebyshev.chebvander(x, len(x) - 1), self._waves(x + 0j)[4])
        reach = np.abs(chebyshev.chebvander(1 + 1j * depth, len(x) - 1))[0]
        near = np.abs(series[0]) <= reach[1:] @ np.abs(series[1:])
        trimmed = (chebyshev.chebtrim(each, 100 * _ROUNDING * np.abs(each).max()) for each in series.T[near])
        roots = np.concatenate([[], *map(chebyshev.chebroots, trimmed)])
        return roots.real[np.abs(roots.imag) <= depth].tolist()

    def logarithm(self, x: np.ndarray, sector: int, guide: np.ndarray) -> np.ndarray:
        """Of D·det(1 - S̃·Γ) in a sector. guide: each port's kz at a real point between the same thresholds."""
        patch, (along, across, eps, mu, squares) = self._patch, self._waves(x)
        kz, reference = guide * np.sqrt(squares / guide**2), patch.patch.ports.reference
        for_s, for_p = kz + mu * reference, kz * reference + eps
        # Γ is Γs + (Γp - Γs)·k·kᵀ/k², in which k² cancels.
        of_s, apart = 2 * mu * reference / for_s - 1, -2 * reference / (for_s * for_p)
        entries = chebyshev.chebvander(x, len(self._series) - 1) @ self._series
        places, denominator, waves = patch.sectors[sector]
        k, port = np.stack([across, along], axis=2).reshape(len(x), -1)[:, waves], waves >> 1
        gamma = apart[:, port, None] * k[:, :, None] * k[:, None, :] * (port[:, None] == port)
        gamma += of_s[:, port, None] * np.eye(len(waves))
        loop = entries[:, places] / entries[:, denominator, None, None] @ gamma
        return log_determinant(np.eye(len(waves)) - loop) + np.log(entries[:, denominator])

    def guide(self, x: float) -> np.ndarray:
        return standard_root(self._waves(np.array([x + 0j]))[4][0])

    def hidden(self, sector: int) -> np.ndarray:
        """The zeros of D. One that is also a zero of the whole belongs to a mode that light cannot reach."""
        series = self._series[:, self._patch.sectors[sector][1]]
        return chebyshev.chebroots(chebyshev.chebtrim(series, _ROUNDING * np.abs(series).max()))


class _PatchPoles:
    """What all the lines of one patch share."""

    def __init__(self, patch: Patch, setup: Setup, around: Surroundings) -> None:
        assert patch.whole is not None
        ports, self.patch, self.degrees = patch.ports, patch, patch.whole.degrees.astype(int)
        self.coefficients = np.ascontiguousarray(patch.whole.coefficients, dtype=complex).reshape(len(self.degrees), -1)
        self.by_degree = self.degrees[:, 0] == np.arange(self.degrees[:, 0].max() + 1)[:, None]
        self.scene = scene_of(around, patch.region, ports, patch.residuals)
        self.is_constant = around.curves.shape[:2] == (1, 1) and not len(around.degrees)
        self.box = box_of(patch.region, len(patch.residuals))
        self.side, self.orders = ports.side[: ports.inputs], setup.basis[ports.harmonic[: ports.inputs]]
        _, sector, row, column = ports.for_tile(setup.basis, patch.whole.roles[0])
        # For each sector: where its entries lie, where D does, and the wave that each of its channels is named after.
        self.sectors: list[tuple[np.ndarray, int, np.ndarray]] = []
        for index, each in enumerate(ports.sectors):
            waves = each.waves[each.waves < 2 * ports.inputs]
            own = np.flatnonzero((sector == index) & (row >= 0) & (row < len(waves)))
            places = np.zeros((len(waves), len(waves)), dtype=int)
            places[row[own], column[own]] = own
            self.sectors.append((places, int(np.flatnonzero((sector == index) & (row == DENOMINATOR))[0]), waves))

    def k0(self, x: np.ndarray) -> np.ndarray:
        return self.box[0, 0] + self.box[1, 0] * x

    def poles(self, coordinates: np.ndarray, k0_range: tuple[float, float], depth: float) -> list[complex]:
        """Over a part of its range of k0, at its other coordinates. Raises Unresolved."""
        (centre, half), located = self.box, len(self.patch.region.low)
        fixed = np.zeros(len(centre) - 1)
        np.divide(coordinates - centre[1:located], half[1:located], out=fixed[: located - 1], where=half[1:located] > 0)
        line, (low, high), depth = _Line(self, fixed), (np.array(k0_range) - centre[0]) / half[0], depth / half[0]
        cuts = sorted(x for x in line.thresholds(depth) if low < x < high)
        # The contours keep just off the branch points.
        strips = zip([low, *np.add(cuts, _SAME_ZERO)], [*np.subtract(cuts, _SAME_ZERO), high], strict=True)
        found: list[complex] = []
        for (left, right), sector in itertools.product(strips, range(len(self.sectors))):
            if right <= left:
                continue
            guide, corners = line.guide((left + right) / 2), [left - 1j * depth, right + 1j * _HEADROOM * depth]
            count, zeros = zeros_within(self._logarithm(line, sector, guide), *self.k0(np.array(corners)))
            if len(zeros) != count:
                raise Unresolved
            hidden = self.k0(line.hidden(sector))
            lit = [zero for zero in zeros if not (np.abs(hidden - zero) < _SAME_ZERO * centre[0]).any()]
            found += [self._on_tables(zero, fixed, sector, guide) for zero in lit]
        return found

    def _logarithm(self, line: _Line, sector: int, guide: np.ndarray) -> Logarithm:
        return lambda k0: line.logarithm((k0 - self.box[0, 0]) / self.box[1, 0], sector, guide)

    def _on_tables(self, k0: complex, fixed: np.ndarray, sector: int, guide: np.ndarray) -> complex:
        """A pole of the tables' smooth fits, moved to the tables' own values at its real part."""
        located = len(self.patch.region.low)
        for _ in range(_TABLE_ROUNDS if len(self.patch.residuals) else 0):
            x = np.r_[np.clip((k0.real - self.box[0, 0]) / self.box[1, 0], -1, 1), fixed[: located - 1]]
            residuals = kernels.place(self.scene, self.box, x[None], False)[COORDINATES + located :, 0]
            line = _Line(self, np.r_[x[1:], residuals])
            k0 = complex(aberth(self._logarithm(line, sector, guide), np.array([k0]), 0.01 * self.box[1, 0])[0][0])
        return k0


def _direction(patch: Patch, points: Points, at: tuple[int, ...]) -> np.ndarray | None:
    """A point's two coordinates of direction in a patch, or None if they change along the spectrum."""
    if points.theta_deg is None:
        is_own_kind = patch.region.angles_in < 0
        k = complex(*(np.broadcast_to(each, points.shape)[at] for each in (points.kx, points.ky)))
    else:
        is_own_kind = patch.region.angles_in == side_index(points.side)
        k = np.broadcast_to(np.sin(np.radians(points.theta_deg)) * points.azimuth, points.shape)[at]
    k *= complex(*patch.region.axis).conjugate()
    return np.array([k.real, k.imag]) if is_own_kind or k == 0 else None


def _pieces(
    patches: Sequence[Patch], points: Points, at: tuple[int, ...], k0_range: tuple[float, float], domain: Domain
) -> Iterator[tuple[int, np.ndarray, tuple[float, float]]]:
    """The patches that cover a range at one point: the index of each, the point's coordinates, and its part."""
    values = [np.broadcast_to(each, points.shape)[at] for each in points.parameters.values()]
    low, high = k0_range
    while low < high * (1 - _SLACK):
        for index, patch in enumerate(patches):
            if (direction := _direction(patch, points, at)) is None:
                raise InputError(f"the direction is not given as this model has it, over {domain}; give it so")
            region, coordinates = patch.region, np.r_[direction, values]
            inside = np.abs(coordinates - region.centre[1:]) <= (region.half + _SLACK * region.units)[1:]
            if inside.all() and region.low[0] <= low * (1 + _SLACK) < region.high[0]:
                yield index, coordinates, (low, min(high, region.high[0]))
                low = region.high[0]
                break
        else:
            raise OutOfRangeError(
                f"the spectrum through {points.describe(at)} is not all within the verified part of this model, which "
                f"is over {domain}; narrow the window, or fit a wider model"
            )


def resonances_of(
    setup: Setup,
    domain: Domain,
    around: Surroundings,
    patches: Sequence[Patch],
    points: Points,
    window: Window,
    max_decay: float | None,
) -> Resonances:
    """`Model.resonances`. points: the directions and the parameters, at any spectral value."""
    patches = [patch for patch in patches if patch.verified]
    pieces = {at: list(_pieces(patches, points, at, window.k0_range, domain)) for at in np.ndindex(points.shape)}
    used = {index for each in pieces.values() for index, _, _ in each}
    if any(patches[index].whole is None for index in used):
        raise InputError("this model did not keep the series that holds its poles; use Model.poles")
    # On a wavelength axis a given depth in k0 is the least decay at the shortest wavelength.
    per_k0 = float(from_k0(window.axis, window.k0_range[1])) / window.k0_range[1]
    most = per_k0 * min((trusted_depth(patches[index]) for index in used), default=np.inf)
    decay = min(most, window.max_decay) if max_decay is None else checks.positive("max_decay", max_decay)
    if decay > most:
        raise InputError(
            f"max_decay is {decay:g}, but this model holds only down to {most:.3g} {UNITS[window.axis]}; ask for no "
            "more, or use find_poles, which solves exactly"
        )
    searches = {index: _PatchPoles(patches[index], setup, around) for index in used}
    window, depth, found, lost = replace(window, max_decay=decay), decay / per_k0, {}, []
    with small_algebra():
        for at, each in pieces.items():
            try:
                parts = [searches[index].poles(coordinates, part, depth) for index, coordinates, part in each]
                k0 = np.concatenate([np.empty(0, dtype=complex), *parts])
            except Unresolved:
                k0 = np.empty(0, dtype=complex)
                lost.append(at)
            k0.imag[(k0.imag > 0) & (k0.imag < _SAME_ZERO * k0.real)] = 0  # a bound mode, lifted by the fit's error
            found[at] = np.sort_complex(k0[window.holds(k0)])
    if lost:
        warn_of_accuracy(
            f"a pole lies on the window's edge or on a threshold at {len(lost)} points, first at "
            f"{points.describe(lost[0])}, whose poles are left out; move the window's ends, or change max_decay"
        )
    k0 = np.full((*points.shape, max(map(len, found.values()), default=0)), complex(np.nan, np.nan))
    for at, each in found.items():
        k0[at][: len(each)] = each
    with np.errstate(invalid="ignore"):
        return Resonances(window.axis, from_k0(window.axis, k0), decay)
