"""What poles, tracks and bands have in common: positions, sheets, and the polarization of the far field."""

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from fastrwa.errors import AccuracyWarning, InputError
from fastrwa.kernels.solver.kz import standard_roots
from fastrwa.results.points import Side
from fastrwa.results.polarization import stokes_of
from fastrwa.results.setup import SIDES, Result, Setup, side_index
from fastrwa.results.spectrum import Order
from fastrwa.structure import checks
from fastrwa.structure.units import from_k0

Frame = Literal["sp", "xy"]

# A wave below this share of a mode's amplitudes at the ports is the error of a surrogate, and has no polarization.
_DARK = 1e-9
# |k + G| below this share of k0 is rounding, and points along x.
_NO_DIRECTION = 1e-14
# Between two points of a loop the ellipse's axis may turn by this much. At 90° its direction could not be told.
_MOST_TURN = np.radians(60)
# The ends of a loop meet if they are no farther apart than this many of its longest steps.
_CLOSING_STEPS = 1.5


def standard_kz(setup: Setup, k0: np.ndarray, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
    """(*points, modes, 2 sides, N) on the standard sheet, for k0 (*points, modes) and k (*points). NaN stays NaN."""
    lateral = (kx[..., None] + setup.vectors[:, 0]) ** 2 + (ky[..., None] + setup.vectors[:, 1]) ** 2
    media, is_known = np.full((*k0.shape, 2), complex(np.nan, np.nan)), ~np.isnan(k0)
    media[is_known] = setup.cladding_squares(k0[is_known]).T
    squares = media[..., None] - lateral[..., None, None, :]
    return standard_roots(squares.ravel()).reshape(squares.shape)


@dataclass(frozen=True, eq=False)
class Modes(Result):
    setup: Setup = field(repr=False)
    k0: np.ndarray = field(repr=False)  # complex ω/c in rad/µm

    if TYPE_CHECKING:  # each kind holds or computes these in its own way

        def __getattr__(self, name: str) -> Any: ...

    def _check_kz(self) -> None:
        if self.all_kz.shape != (*self.k0.shape, 2, len(self.setup.basis)):
            raise InputError(f"kz has shape {self.all_kz.shape}, which does not fit poles of shape {self.k0.shape}")

    @property
    def energy(self) -> np.ndarray:
        """In eV; a decaying mode has a negative imaginary part."""
        return from_k0("energy", self.k0)

    @property
    def frequency(self) -> np.ndarray:
        return from_k0("frequency", self.k0)

    @property
    def wavelength(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return from_k0("wavelength", self.k0)

    @property
    def q_factor(self) -> np.ndarray:
        """Re E / (-2 Im E); infinite for a bound mode."""
        with np.errstate(divide="ignore"):
            return self.k0.real / (0.0 - 2 * self.k0.imag)

    def kz(self, order: Order, side: Side) -> np.ndarray:
        """The z wavenumber of an order at each pole, in rad/µm. Its sign tells the sheet."""
        if side_index(side) and self.stack.substrate_material.is_crystal:
            self.stack.refuse("kz in the substrate", "substrate")
        return self.all_kz[..., side_index(side), self.setup.harmonic(order)]

    @property
    def is_flipped(self) -> np.ndarray:
        """(*shape, 2 sides, N): where kz is the other root than on the standard sheet."""
        usual = standard_roots((self.all_kz**2).astype(complex).ravel()).reshape(self.all_kz.shape)
        return (self.all_kz * usual.conj()).real < 0

    @property
    def on_standard_sheet(self) -> np.ndarray:
        return ~self.is_flipped.any(axis=(-2, -1)) & ~np.isnan(self.k0)

    def flipped(self, index: int | tuple[int, ...]) -> list[tuple[str, tuple[int, int]]]:
        """One pole's sheet, as the argument `flipped` of `Solver.s_matrix`."""
        pairs = np.argwhere(self.is_flipped[index]).tolist()
        return [(SIDES[side], tuple(self.setup.basis[harmonic].tolist())) for side, harmonic in pairs]

    def jones(self, order: Order = (0, 0), side: Side = "cover", *, frame: Frame = "sp") -> np.ndarray:
        """(*shape, 2): the unit vector of E in the wave that each mode radiates, with its larger entry positive.

        frame: "sp" gives (s, p). "xy" gives (x, y) as behind a lens, which is smooth through k = 0.
        It is NaN where the order is closed, or where the mode does not radiate into it.
        """
        if frame not in ("sp", "xy"):
            raise InputError(f"frame is {frame!r}; use 'sp' or 'xy'")
        if self.output is None:
            raise InputError("these tracks were saved without their far field; compute them again")
        place, harmonic = side_index(side), self.setup.harmonic(order)
        jones = np.full((*self.k0.shape, 2), complex(np.nan, np.nan))
        try:
            first = self.channels.index(side, order, "s")
        except InputError:  # it is closed everywhere
            return jones
        amplitudes = self.output[..., first : first + 2]
        is_bright = np.linalg.norm(amplitudes, axis=-1) > self._dark_level()
        where = is_bright & ((self.kz(order, side) ** 2).real > 0) & (self.k0.imag != 0)
        eps, mu = self.setup.claddings(self.k0[where])[:, place]
        vectors = amplitudes[where] * np.stack([np.ones_like(eps), np.sqrt(mu / eps)], axis=1)
        if frame == "xy":
            k = np.asarray(self.kx + 1j * self.ky)[..., None] + self.setup.vectors[harmonic] @ [1, 1j]
            lateral = np.broadcast_to(k, self.k0.shape)[where]
            turn = np.exp(1j * np.angle(np.where(np.abs(lateral) > _NO_DIRECTION * np.abs(self.k0[where]), lateral, 1)))
            # A wave that goes up into the cover has its p against k∥.
            across, along = vectors[:, 0], vectors[:, 1] * (1 if place else -1)
            vectors = np.stack([along * turn.real - across * turn.imag, along * turn.imag + across * turn.real], axis=1)
        larger = vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)]
        jones[where] = vectors * (np.abs(larger) / larger / np.linalg.norm(vectors, axis=1))[:, None]
        return jones

    def _dark_level(self) -> np.ndarray | float:
        return _DARK * np.linalg.norm(self.output, axis=-1)

    def stokes(self, order: Order = (0, 0), side: Side = "cover", *, frame: Frame = "sp") -> np.ndarray:
        """(*shape, 4) of `jones`: 1, Ip - Is, I(+45°) - I(-45°), Iright - Ileft. With "xy", x and y replace p and s."""
        jones = self.jones(order, side, frame=frame)[..., :: 1 if frame == "sp" else -1]
        stokes = stokes_of(jones[..., :, None] * jones[..., None, :].conj())
        # (x, y, direction of travel) is left-handed in the cover.
        return stokes * [1, 1, 1, -1] if frame == "xy" and side == "cover" else stokes


@dataclass(frozen=True, eq=False)
class ModesAlongK(Modes):
    """Modes at many k. Their `output` is part of a unit vector over all ports."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.k0.shape

    @property
    def distance(self) -> np.ndarray:
        """(points,): the length of the path in k so far, in rad/µm."""
        if self.kx.ndim != 1:
            raise InputError("a grid has no distance along a path; use kx and ky")
        return np.concatenate([[0.0], np.cumsum(np.hypot(np.diff(self.kx), np.diff(self.ky)))])

    def _dark_level(self) -> np.ndarray | float:
        return _DARK

    def topological_charge(
        self,
        around: tuple[float, float] = (0.0, 0.0),
        *,
        radius: float | None = None,
        order: Order = (0, 0),
        side: Side = "cover",
    ) -> np.ndarray:
        """(modes,): the turns that each mode's polarization ellipse makes as k goes once anticlockwise around a point.

        A path must be a loop around it. On a grid the loop is the least rectangle of points that keeps more than
        `radius` (rad/µm) from it along kx and ky; by default, half a step. The charge of a bound state is whole,
        and that of a circularly polarized point is ±1/2. It is NaN for a mode that does not radiate all along the loop.
        """
        centre = complex(*checks.pair("around", around))
        loop = self._loop(centre, None if radius is None else checks.length("radius", radius))
        k = (self.kx + 1j * self.ky)[loop] - centre
        is_closed = len(k) > 2 and abs(k[-1] - k[0]) <= _CLOSING_STEPS * np.abs(np.diff(k)).max()
        laps = round(np.angle(np.roll(k, -1) * k.conj()).sum() / (2 * np.pi)) if is_closed and k.all() else 0
        if not laps:
            raise InputError(
                f"the path is not a closed loop around {around!r}; give one, such as kx = r·cos φ and ky = r·sin φ "
                "about that point, or use band_structure on a grid"
            )
        stokes = self.stokes(order, side, frame="xy")[loop]
        axes = stokes[..., 1] + 1j * stokes[..., 2]  # their phase is twice the angle of the ellipse
        turns = np.angle(np.roll(axes, -1, axis=0) * axes.conj()) / 2
        charges = np.round(turns.sum(axis=0) / np.pi) / (2 * laps) + 0.0
        if (coarse := np.flatnonzero((np.abs(turns) > _MOST_TURN).any(axis=0) & ~np.isnan(charges))).size:
            warnings.warn(
                f"the polarization of modes {coarse.tolist()} turns by over {np.degrees(_MOST_TURN):.0f}° between two "
                "points, so their charges may be wrong; use more points on the loop, or on a grid a larger radius",
                AccuracyWarning,
                stacklevel=2,
            )
        return charges

    def _loop(self, centre: complex, radius: float | None) -> Any:
        """The index of the loop's points."""
        if radius is not None:
            raise InputError(f"radius is {radius!r}, but it is for a grid; a path is its own loop")
        return slice(None)
