"""The transmission of heat between the bodies: the trace that Landauer's formula integrates.

A wave in the gap has the admittance y, and a body returns b = R·a for the waves a that reach it. Then

    it absorbs a†·A·a,  with  A = Herm[(1 + R)† y (1 - R)],
    it emits waves with the correlation  B = Herm[(1 + R) y⁻¹ (1 - R)†],  per unit of thermal energy,

for propagating and evanescent waves alike (38). With D the sum of all crossings, tr(A₂ D B₁ D†) is transmitted (39).
"""

import numpy as np

from fastrwa.analysis.fluctuations.bodies import Bodies, require_transparent
from fastrwa.analysis.fluctuations.integral import Trace, ZoneIntegral, agree
from fastrwa.analysis.media import are_lossless, densest_index, require_outgoing_claddings
from fastrwa.analysis.quadrature.adaptive import Sums
from fastrwa.analysis.quadrature.lattices import Integrand, Lattices, Scales
from fastrwa.analysis.quadrature.over_zone import Circles
from fastrwa.errors import InputError
from fastrwa.fmm.matrices import diagonal_of, product
from fastrwa.kernels.solver.cladding import COVER, SUBSTRATE
from fastrwa.kernels.solver.exchange import Pair, exchange
from fastrwa.structure import Material

_VACUUM = Material(1.0)
# A cladding with more loss than this, as Im n/Re n, has no sharp threshold.
_SHARP_THRESHOLD = 0.3
# From this phase across it, a gap is wide.
_WIDE_GAP = 0.5
# The transmission is a difference of terms of order one, and so has about this absolute error.
_ROUNDING = 1e-15
# A Legendre series whose pairs of terms fall more slowly than this has a pole close to its panel.
_UNRESOLVED = 0.5
# Modes within this factor of the densest light line can be far narrower than their materials' loss suggests. Missing
# them always loses heat, so that these errors add up and count more. Slower polaritons are as broad as that loss.
_PAST_LIGHT_LINE, _HIDDEN_GUIDED, _HIDDEN_POLARITON = 1.5, 2.0, 0.3
# A lattice's points are even up to these multiples of k0, and a strong near field keeps them to the last over the gap.
_EVEN_WITH_POLARITONS, _EVEN_WITHOUT, _NEAR_FIELD_REACH = 10.0, 3.0, 4.0


def parse_half_spaces(bodies: Bodies, half_spaces: object) -> tuple[bool, bool]:
    """Whether each cladding is part of its body. By default it is, unless it is the open space behind some layers."""
    if half_spaces is None:
        upper, lower = (
            not (items and cladding in (_VACUUM, bodies.medium))
            for items, cladding in zip(bodies.items, bodies.claddings, strict=True)
        )
        return upper, lower
    pair = list(half_spaces) if isinstance(half_spaces, list | tuple | np.ndarray) else []
    if len(pair) != 2 or not all(isinstance(entry, bool | np.bool_) for entry in pair):
        raise InputError(f"half_spaces is {half_spaces!r}; give True or False for the cover and for the substrate")
    if not pair[SUBSTRATE] and bodies.claddings[SUBSTRATE].is_crystal:
        raise InputError("half_spaces leaves the substrate out of its body, which needs an isotropic one; give True")
    return bool(pair[0]), bool(pair[1])


def _carried(matrix: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """M†·flux·M for a diagonal flux, which is zero in most channels."""
    rows = np.flatnonzero(flux.any(axis=0))
    return matrix[:, rows].mT.conj() @ product(flux[:, rows], matrix[:, rows])


def _absorption(reflection: np.ndarray, admittance: np.ndarray, escaping: np.ndarray, outer: np.ndarray) -> np.ndarray:
    """Herm[(1 + R)† y (1 - R)], less the flux that escapes into channels with the admittances `outer`."""
    form = product(-1j * admittance.imag, reflection)
    form += form.mT.conj()
    diagonal_of(form)[...] += admittance.real
    for matrix, flux in ((reflection, admittance.real), (escaping, outer.real)):
        if flux.any():
            form -= _carried(matrix, flux)
    return form


class Transmission(Trace):
    """Its quantities are the transmission, and the real and imaginary parts of a Green's function across the gap."""

    is_scattered = False  # each point then takes only its own channels, whose small steps would disturb a ray

    def of_batch(self, k0: np.ndarray, k: np.ndarray) -> np.ndarray:
        facing = self.bodies.at(k0, k, self.decay)
        upper, lower = facing.faces
        absorbed = _absorption(lower.reflection, lower.admittance, lower.outward, lower.outer_admittance)
        # B is the A of the adjoint matrices, with 1/y for y.
        impedances = 1 / upper.admittance, np.nan_to_num(1 / upper.outer_admittance, posinf=0, neginf=0)
        emitted = _absorption(upper.reflection.mT.conj(), impedances[0], upper.inward.mT.conj(), impedances[1])
        # The fields on the two faces for a current in every channel, on the scale of a reflection.
        source = (np.hypot(1, facing.lateral / k0[:, None]) * impedances[0])[..., None]
        source, reading = source + upper.reflection @ source, 1 + lower.reflection.sum(axis=1)
        arrays = upper.reflection, lower.reflection, emitted, absorbed, facing.kz, source[..., 0], reading
        (separation, shift, _), channels = self.bodies.placements, self.bodies.crossing_channels(facing, self.decay)
        if not self.is_scattered:
            channels[:] = channels.max(axis=0)
        values, phases = np.empty((*channels.shape, 3)), np.exp(1j * (shift @ facing.vectors.T))
        exchange(Pair(*map(np.ascontiguousarray, arrays)), np.ascontiguousarray(separation), phases, channels, values)
        values[self._is_dark(k0, k)] = 0  # and not rounding, whose every pole would be followed
        return values

    def _is_dark(self, k0: np.ndarray, k: np.ndarray) -> np.ndarray:
        """(P,): whether one of the bodies can neither absorb nor emit."""
        bodies, (distinct, which), is_dark = self.bodies, np.unique(k0, return_inverse=True), np.full(len(k0), False)
        for side in (COVER, SUBSTRATE):
            is_clear = are_lossless(bodies.items[side], distinct)[which]
            if is_clear.any() and not bodies.finite[side]:
                is_clear &= ~bodies.carry_power(side, k0, bodies.lateral(k)).any(axis=1)
            is_dark |= is_clear
        return is_dark


class TransmissionOverZone(ZoneIntegral):
    def __init__(self, trace: Transmission, tol: float, probes: np.ndarray) -> None:
        # Lines move past the nodes as the frequency changes. A flat stack is too cheap to count on that.
        super().__init__(trace, tol, probes, is_random=not trace.bodies.is_flat)
        if not self.bodies.is_flat:
            # A narrow gap couples more harmonics, and so costs more.
            integrand = Integrand(self._transmission, 1 / self.bodies.placements.separation, self._scales)
            self.lattices = Lattices(self._fans(np.ones(1)), self._measure, integrand)

    def _transmission(self, k0: np.ndarray, k: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        trace = Transmission(self.bodies.placed(wanted), self.trace.decay, self.trace.budget)
        trace.is_scattered = True
        return trace(k0, k)[..., 0]

    def _scales(self, k0: np.ndarray) -> Scales:
        """Past the densest light line, heat goes as (Im r)² of a face in the static limit, out to 1/separation."""
        self.check(k0)
        stack, (narrowest, widest) = self.bodies.stack, self.widths
        lines = _PAST_LIGHT_LINE * k0 * densest_index(stack.materials, k0)
        materials = (each for each in stack.materials if not each.is_perfect_conductor)
        eps = np.hstack([np.diagonal(each.eps_matrix(k0), axis1=1, axis2=2) for each in materials])
        has_polaritons = (eps.real < 0).any(axis=1) | bool(stack.sheets)
        with np.errstate(all="ignore"):
            loss = np.nan_to_num((eps - 1) / (eps + 1)).imag.max(axis=1)
        near_field = np.where(has_polaritons, 1.0, np.minimum(loss / (narrowest * lines), 1.0))
        even = k0 * np.where(has_polaritons, _EVEN_WITH_POLARITONS, _EVEN_WITHOUT)
        fading = np.maximum(near_field * _NEAR_FIELD_REACH / narrowest, lines)
        return Scales(np.minimum(even, np.maximum(k0, 1 / widest)), fading, lines, self.reach(k0))

    def check(self, k0: np.ndarray) -> None:
        require_transparent(self.bodies.medium, k0)
        require_outgoing_claddings(self.bodies.stack, k0)

    def _light_line(self, material: Material, k0: np.ndarray) -> np.ndarray:
        return k0 * np.sqrt(material.eps_at(k0) * material.mu_at(k0) + 0j)

    def reach(self, k0: np.ndarray) -> np.ndarray:
        return np.hypot(self._light_line(self.bodies.medium, k0).real, self.trace.decay / (2 * self.widths[0]))

    def least_scale(self, k0: np.ndarray) -> np.ndarray:
        return k0

    def circles(self, k0: np.ndarray) -> Circles:
        """The light cones of the gap and of the claddings, around every harmonic that comes near the zone."""
        self.check(k0)
        self._guided_below = _PAST_LIGHT_LINE * k0 * densest_index(self.bodies.stack.materials, k0)
        media = dict.fromkeys(m for m in (self.bodies.medium, *self.bodies.claddings) if m.is_isotropic)
        lines = np.transpose([self._light_line(material, k0) for material in media])
        radius = np.where(np.abs(lines.imag) < _SHARP_THRESHOLD * lines.real, lines.real, np.nan)
        if not self.bodies.is_flat and self.bodies.medium not in self.bodies.claddings:
            # The gap's own cone is no threshold. It is an edge only if waves that are evanescent die within the gap.
            radius[radius[:, 0] * self.widths[1] < _WIDE_GAP, 0] = np.nan
        vectors = self.bodies.solver.setup.vectors @ [1, 1j]
        vectors = vectors[np.abs(vectors) <= 2 * np.nan_to_num(radius).max()]
        return Circles(-vectors.repeat(len(media)), np.tile(radius, len(vectors)))

    def is_image(self, values: np.ndarray, images: np.ndarray, turn: np.ndarray) -> np.ndarray | None:
        return turn if agree(values[..., 0], images[..., 0], values[..., 0]) and values[..., 0].any() else None

    def panel_sums(self, samples: np.ndarray, measure: np.ndarray, frequency: np.ndarray, k: np.ndarray) -> Sums:
        """A narrow line can hide between the nodes of the transmission, whose wings fall as 1/distance².

        Those of the Green's function fall as 1/distance, and its residue is at least the line's area. And since no
        channel transmits more than 1, a line whose wings leave a tail t in the series has an area below about √t.
        """
        rule, area = self.rule, (measure @ self.rule.weights)[:, None]
        series = rule.series(samples[..., 0] * measure[..., None])
        rough = rule.tail(series)[0]
        residue, decay = rule.tail(rule.series((samples[..., 1] + 1j * samples[..., 2]) * measure[..., None]))
        is_slow = (np.linalg.norm(k, axis=2).min(axis=1) > self._guided_below[frequency])[:, None]
        # A guided mode's wings can lie under a smooth background, which makes the series of a few nodes look resolved.
        may_hide = (decay > _UNRESOLVED) | ~(is_slow | self.bodies.is_flat)
        hidden = np.where(may_hide, np.minimum(residue, np.sqrt(rough * area) / 2), 0)
        hidden *= np.where(is_slow, _HIDDEN_POLARITON, _HIDDEN_GUIDED)
        error = np.where(rough > _ROUNDING * area, np.maximum(rule.error(series), hidden), 0)
        return Sums(2 * series[:, 0], error, 0 * error)
