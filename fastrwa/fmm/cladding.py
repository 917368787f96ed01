"""The cover and the substrate: the branch of kz, and the face between a half-space and the reference waves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.matrices import inverse, log_determinant, product, total
from fastrwa.fmm.scattering import ScatteringMatrix
from fastrwa.fmm.uniform import UniformMedium
from fastrwa.kernels.solver.cladding import COVER
from fastrwa.kernels.solver.kz import standard_roots

Tangential = tuple[np.ndarray, np.ndarray]  # e and h of some waves, as diagonal or full matrices with a column for each


def standard_root(squares: ArrayLike) -> np.ndarray:
    """kz on the standard sheet, Re kz > -Im kz (19): outgoing or decaying at real and at imaginary frequencies."""
    return standard_roots(np.ascontiguousarray(squares, dtype=complex).ravel()).reshape(np.shape(squares))


def root_near(squares: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """The square roots that are nearer to `guide`: how a sheet is followed."""
    roots = np.sqrt(squares + 0j)
    return np.where((roots * guide.conj()).real < 0, -roots, roots)


class Ending(NamedTuple):
    """How the harmonics end on one side, if not all in the cladding on its standard sheet. Each entry is (N,)."""

    flipped: np.ndarray | None = None  # which take the other root
    near: np.ndarray | None = None  # or roughly their kz in rad/µm, which picks the roots
    reference: np.ndarray | None = None  # the admittance that ends each reference port, and 0 for the other harmonics


STANDARD_ENDING = Ending()


class Cladding:
    """A half-space, given by the fields on its face of the waves that leave the stack and of those that come in.

    `matrix` has those waves' amplitudes on the outer side and reference waves on the inner one (21).
    `admittance` (points, n): a wave of unit amplitude carries its real part as flux (22).
    """

    admittance: np.ndarray

    def __init__(
        self, basis: PlaneWaves, side: int, outgoing: Tangential, incoming: Tangential, determinant: bool = False
    ) -> None:
        self.basis, self.side, self.outgoing, self.incoming = basis, side, outgoing, incoming
        # The substrate is a cover upside down.
        (returning, leaving), (entering, echoed) = (
            basis.to_waves(e, h if side == COVER else -h) for e, h in (outgoing, incoming)
        )
        outward = inverse(leaving)
        outside = -product(outward, echoed)
        inward, inside = total(entering, product(returning, outside)), product(returning, outward)
        matrix = ScatteringMatrix(outside, inward, outward, inside, log_determinant(leaving) if determinant else None)
        self.matrix = matrix if side == COVER else matrix.upside_down()

    def fields(self, outgoing: np.ndarray, incoming: np.ndarray, z: np.ndarray) -> np.ndarray:
        """As `Slab.fields`, for the amplitudes (points, n, 1), at z (Z,) from the face."""
        raise NotImplementedError


class IsotropicCladding(Cladding):
    """Its waves have the amplitude of E for s and of H for p (20). `kz` (points, n) is in rad/µm.

    Both are linear in kz, so nothing divides by it and a threshold is an ordinary point. A reference port has the
    amplitude of E for both.
    """

    def __init__(
        self, medium: UniformMedium, side: int, ending: Ending = STANDARD_ENDING, determinant: bool = False
    ) -> None:
        self.medium, basis = medium, medium.basis
        k0, by_h = basis.k0[:, None], basis.is_p
        squares = medium.eps * medium.mu * k0 * k0 - basis.length * basis.length
        self.kz = standard_root(squares) if ending.near is None else root_near(squares, ending.near[basis.harmonic])
        if ending.flipped is not None:
            self.kz = np.where(ending.flipped[basis.harmonic], -self.kz, self.kz)
        self.admittance = self.kz / (k0 * medium.response)
        if ending.reference is not None:
            reference = ending.reference[basis.harmonic]
            self.admittance, by_h = np.where(reference > 0, reference, self.admittance), by_h & (reference == 0)
        down, up = ((np.where(by_h, y, 1), np.where(by_h, 1, y)) for y in (self.admittance, -self.admittance))
        super().__init__(basis, side, *((up, down) if side == COVER else (down, up)), determinant)

    def fields(self, outgoing: np.ndarray, incoming: np.ndarray, z: np.ndarray) -> np.ndarray:
        e = h = np.zeros((*outgoing.shape[:2], len(z)), dtype=complex)
        for amplitudes, (unit_e, unit_h), sign in ((outgoing, self.outgoing, 1), (incoming, self.incoming, -1)):
            # An absent wave may be one that overflows.
            waves = amplitudes * np.exp(1j * sign * np.where(amplitudes != 0, self.kz[..., None], 0) * np.abs(z))
            e, h = e + product(unit_e, waves), h + product(unit_h, waves)
        return self.medium.with_normal(e, h)
