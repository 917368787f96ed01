"""A uniform, isotropic layer, in closed form."""

import numpy as np

from fastrwa.fmm.basis import PlaneWaves
from fastrwa.fmm.scattering import ScatteringMatrix, Waves
from fastrwa.fmm.slabs import Slab
from fastrwa.structure import Material


def damped_cosine_and_sine(square: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """exp(iφ)·cos φ, exp(iφ)·sin φ/√square, and φ = depth·√square with Im φ >= 0.

    The cosine and the sine are even in the root, so its sign is free. This one keeps both bounded.
    """
    phase = depth * np.sqrt(square)
    phase = np.where(phase.imag < 0, -phase, phase)
    change = np.expm1(2j * phase)
    return 1 + change / 2, depth * np.divide(change, 2j * phase, out=np.ones_like(change), where=phase != 0), phase


class UniformMedium:
    """`eps` and `mu` are (P, 1). P and Q of the layer equation are the diagonals `p` and `q` (18)."""

    def __init__(self, basis: PlaneWaves, material: Material) -> None:
        self.basis = basis
        self.eps, self.mu = material.eps_at(basis.k0[:, None]), material.mu_at(basis.k0[:, None])
        # The response that goes with each channel's z component: ε for p, and μ for s.
        self.response = np.where(basis.is_p, self.eps, self.mu)
        self.square = self.eps * self.mu - basis.lateral**2

    @property
    def p(self) -> np.ndarray:
        return np.where(self.basis.is_p, self.square * (1 / self.eps), self.mu)

    @property
    def q(self) -> np.ndarray:
        return np.where(self.basis.is_p, self.eps, self.square * (1 / self.mu))

    def with_normal(self, e: np.ndarray, h: np.ndarray) -> np.ndarray:
        """The result of `Slab.fields`, from e and h (9)."""
        curl = np.where(self.basis.is_p[:, None], -h, e)
        return np.array([e, h, (self.basis.lateral / self.response)[..., None] * curl])


class UniformLayer(Slab):
    def __init__(self, medium: UniformMedium, thickness: float | np.ndarray, determinant: bool = False) -> None:
        self.medium, self.thickness = medium, thickness
        admittance = medium.basis.scale**2
        self._p, self._q = (0.5j * part[..., None] for part in (medium.p * admittance, medium.q / admittance))
        r, denominator, phase = (part[..., 0] for part in self._across(np.reshape(thickness, (-1, 1, 1))))
        self.phase = phase
        log_det = (np.log(denominator) - 1j * phase).sum(axis=1) if determinant else None
        self.matrix = ScatteringMatrix.mirrored(r, np.exp(1j * phase) / denominator, log_det)

    def _across(self, thickness: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(P, n, Z) three times: r, then d and φ in t = exp(iφ)/d (18). They are smooth where kz vanishes."""
        depth = self.medium.basis.k0[:, None, None] * thickness
        cosine, sine, phase = damped_cosine_and_sine(self.medium.square[..., None], depth)
        denominator = cosine - (self._p + self._q) * sine
        return (self._q - self._p) * sine / denominator, denominator, phase

    def fields(self, entering: Waves, copy: np.ndarray, depth: np.ndarray) -> np.ndarray:
        parts = (self._across(depth), self._across(self.thickness - depth))
        (r_above, t_above), (r_below, t_below) = ((r, np.exp(1j * phase) / d) for r, d, phase in parts)
        rising = t_below * entering.up[..., copy]
        down = (t_above * entering.down[..., copy] + r_above * rising) / (1 - r_above * r_below)
        return self.medium.with_normal(*self.medium.basis.to_fields(Waves(down, rising + r_below * down)))
