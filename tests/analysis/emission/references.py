"""Dipole emission by textbook routes that share no code with the package."""

import numpy as np
from scipy.integrate import quad_vec


def _root(square):
    root = np.sqrt(square + 0j)
    return np.where(root.imag < 0, -root, root)


def _reflection(k0, q, media):
    """(s, p) by Airy's recursion. media: (eps, thickness) from the dipole's own medium to a cladding."""
    kz, r = [_root(eps - q * q) for eps, _ in media], np.zeros(2, complex)
    for i in range(len(media) - 2, -1, -1):
        near, far = (kz[j] / np.array([1, media[j][0]]) for j in (i, i + 1))
        face, echo = (near - far) / (near + far), r * np.exp(2j * k0 * kz[i + 1] * media[i + 1][1])
        r = (face + echo) / (1 + face * echo)
    return r * np.exp(2j * k0 * kz[0] * media[0][1])


def sommerfeld(wavelength, above, below):
    """The Purcell factors (parallel, vertical), on a path that dips below the poles.

    above, below: (eps, thickness) outward, starting with the dipole's medium and its distance to that side.
    """
    k0, eps = 2 * np.pi / wavelength, above[0][0]
    turn = 2 * max(abs(e) for e, _ in above + below) ** 0.5

    def integrand(q):
        (s1, p1), (s2, p2), kz = _reflection(k0, q, above), _reflection(k0, q, below), _root(eps - q * q)
        s, loop = (1 + s1) * (1 + s2) / (1 - s1 * s2) - 1, 1 - p1 * p2
        parallel = 0.75 * (s + kz * kz / eps * ((1 - p1) * (1 - p2) / loop - 1))
        return np.array([parallel, 1.5 * q * q / eps * ((1 + p1) * (1 + p2) / loop - 1)]) * q / kz / eps**0.5

    def dipped(t):
        return integrand(t - 0.3j * np.sin(np.pi * t / turn)) * (1 - 0.3j * np.pi / turn * np.cos(np.pi * t / turn))

    parts = [
        quad_vec(lambda t, f=f: f(t).real, a, b, epsabs=1e-10)[0]
        for f, a, b in ((dipped, 0, turn), (integrand, turn, np.inf))
    ]
    return 1 + sum(parts)


class BruteForce:
    """A dipole in or above one layer with a centred rectangle, by eigenmodes and Laurent's rule on a square lattice."""

    def __init__(self, period, size, thickness, eps, orders):
        """eps: the cover, the layer, the rectangle and the substrate."""
        self.period, self.thickness, self.eps = period, thickness, eps
        m, n = np.mgrid[-orders : orders + 1, -orders : orders + 1].reshape(2, -1)
        self.vectors = 2 * np.pi / period * np.array([m, n])
        fx, fy = np.divide(size, period)
        shape = fx * fy * np.sinc(fx * (m[:, None] - m)) * np.sinc(fy * (n[:, None] - n))
        self.toeplitz, self.inverse = (
            a * np.eye(len(m)) + (b - a) * shape for a, b in (eps[1:3], 1 / np.array(eps[1:3]))
        )

    @staticmethod
    def _modes(eps, kx, ky):
        """Tangential E and (Hy, -Hx) of the downward modes, and their kz."""
        along, across = (np.concatenate([np.diag(a), np.diag(b)]) for a, b in ((kx, ky), (-ky, kx)))
        q = np.kron(np.eye(2), eps) - across @ across.T
        if np.count_nonzero(eps) == len(eps):
            squares, e = np.tile(eps[0, 0] - kx**2 - ky**2, 2), np.eye(len(q))
        else:
            squares, e = np.linalg.eig((np.eye(len(q)) - along @ np.linalg.solve(eps, along.T)) @ q)
        kz = _root(squares)
        kz = np.where(kz.real < -kz.imag, -kz, kz)
        return e, q @ e / kz, kz

    def at(self, k0, k, position, moment):
        """The complex power at one k, and the fluxes up and down. A complex k0 gives the analytic continuation."""
        (kx, ky), count, z = (self.vectors + np.array(k)[:, None]) / k0, len(self.toeplitz), position[2]
        matrices = [self.eps[0] * np.eye(count), self.toeplitz, self.eps[3] * np.eye(count)]
        cover, layer, substrate = (self._modes(eps, kx, ky) for eps in matrices)
        host, depths = (0, [-z, self.thickness]) if z < 0 else (1, [z, self.thickness - z])
        first, size = (cover, layer)[host], 2 * count

        def faces(modes, depth):
            e, h, delay = *modes[:2], np.exp(1j * k0 * modes[2] * depth)
            return np.block([[e, e * delay], [h, -h * delay]]), np.block([[e * delay, e], [h * delay, -h]])

        (top, middle), (again, bottom) = faces(first, depths[0]), faces(layer, depths[1])
        system = np.zeros((6 * size, 6 * size), complex)
        system[: 2 * size, : 3 * size] = np.c_[-np.r_[cover[0], -cover[1]], top]
        system[2 * size : 4 * size, size : 5 * size] = np.c_[-middle, again]
        system[4 * size :, 3 * size :] = np.c_[-bottom, np.r_[substrate[0], substrate[1]]]
        wave = np.exp(-1j * np.array(position[:2]) @ self.vectors)
        vertical, lateral = moment[2] * (self.inverse @ wave if host else wave / self.eps[0]), np.kron(moment[:2], wave)
        jump, right = np.r_[kx * vertical, ky * vertical, -lateral], np.zeros(6 * size, complex)
        right[(0 if z < 0 else 2 * size) :][: 2 * size] = jump
        weights = np.linalg.solve(system, right)
        field = (top @ weights[size : 3 * size] if z < 0 else again @ weights[3 * size : 5 * size]) - jump / 2
        power = np.r_[-lateral.conj(), kx * vertical.conj(), ky * vertical.conj()] @ field
        ends = ((weights[:size], cover), (weights[-size:], substrate))
        return np.array([power, *(np.vdot(modes[0] @ w, modes[1] @ w).real for w, modes in ends)])

    def zone_sum(self, k0, position, moment, host_eps, count, mirrored=False):
        """(total, up, down) on count × count midpoints. mirrored: sum one quadrant, for a dipole with both mirrors."""
        axis = (np.arange(count) + 0.5 - count / 2) * 2 * np.pi / self.period / count
        axis = axis[count // 2 :] if mirrored else axis
        mean = np.mean([self.at(k0, (x, y), position, np.array(moment)) for x in axis for y in axis], axis=0)
        return (mean * 6 * np.pi * k0 / (k0.real**3 * self.period**2)).real / host_eps**0.5


def radiated_by_vertical_dipole(wavelength, above, below):
    """The powers that go up and down, with `above` and `below` as for `sommerfeld`, from a sum along the real axis.

    Steps are halved until the waves change by less than 1 % across each, which follows any line down to 1e-13.
    """
    host = above[0][0]

    def waves(lateral):
        """Hy in either cladding, times the root of its flux."""
        ends = []
        for layers in (above, below):
            outer = np.sqrt(layers[-1][0] - lateral**2 + 0j) / layers[-1][0]
            e, h = outer, np.ones_like(outer)
            for eps, thickness in layers[-2::-1]:
                kz = np.sqrt(eps - lateral**2 + 0j)
                cos, sin = (
                    np.cos(2 * np.pi / wavelength * thickness * kz),
                    np.sin(2 * np.pi / wavelength * thickness * kz),
                )
                e, h = cos * e - 1j * sin * kz / eps * h, cos * h - 1j * sin * eps / kz * e
            ends.append((e, h, np.sqrt(outer.real)))
        (e1, h1, flux1), (e2, h2, flux2) = ends
        return np.array([flux1 * h2, flux2 * h1]) / (e1 * h2 + e2 * h1)

    lateral = np.linspace(1e-3, max(above[-1][0], below[-1][0]) ** 0.5 - 1e-9, 4001)
    for _ in range(30):
        values = waves(lateral)
        rough = (abs(np.diff(values)) > 0.01 * abs(values[:, 1:])).any(axis=0)
        lateral = np.sort(np.concatenate([lateral, (lateral[1:] + lateral[:-1])[rough] / 2]))
    return 3 * np.trapezoid(lateral**3 * abs(waves(lateral)) ** 2, lateral) / host**2.5
