"""The structures and points that are timed, in terms that fastrwa and every peer can take."""

from dataclasses import dataclass, replace

import numpy as np

HC = 2 * np.pi * 0.1973269804  # eV·µm


@dataclass(frozen=True)
class Case:
    """A centred square or stripe in one layer, on optional uniform layers, lit from air. Lengths in µm."""

    title: str
    floor: float  # times faster than the fastest peer, per point
    period: float
    thickness: float
    width: float
    eps_shape: complex
    eps_around: complex
    substrate: complex
    orders: tuple[int, int]
    wavelength_range: tuple[float, float]
    points: int
    peer_points: int = 1  # the peers are timed and checked on fewer points over the same range
    k: tuple[float, float] = (0.0, 0.0)
    theta_deg: float | None = None  # in the xz plane, in place of k
    films: tuple[tuple[float, float], ...] = ()  # (thickness, eps), from the top

    @property
    def lamellar(self) -> bool:
        return self.orders[1] == 0

    @property
    def harmonics(self) -> int:
        return (2 * self.orders[0] + 1) * (2 * self.orders[1] + 1)

    def wavelengths(self) -> np.ndarray:
        return np.linspace(*self.wavelength_range, self.points)

    def peer_wavelengths(self) -> np.ndarray:
        return self.wavelengths()[np.linspace(self.points - 1, 0, self.peer_points).astype(int)]

    def angles(self, wavelength: float) -> tuple[float, float]:
        """Polar angle and azimuth of incidence, in radians."""
        if self.theta_deg is not None:
            return float(np.radians(self.theta_deg)), 0.0
        kx, ky = self.k
        return float(np.arcsin(np.hypot(kx, ky) * wavelength / (2 * np.pi))), float(np.arctan2(ky, kx))

    def direction(self) -> dict[str, float]:
        """The direction as fastrwa's keyword arguments."""
        if self.theta_deg is not None:
            return {"theta_deg": self.theta_deg}
        return {"kx": self.k[0], "ky": self.k[1]}

    def solver(self, factorization: str = "li", threads: int = 1):
        import fastrwa as fr

        if self.lamellar:
            lattice = fr.Lattice.line(self.period)
            shape = fr.Stripe(width=self.width, eps=self.eps_shape)
        else:
            lattice = fr.Lattice.square(self.period)
            shape = fr.Rectangle(size=(self.width, self.width), eps=self.eps_shape)
        layers = [fr.Layer(self.thickness, eps=self.eps_around, shapes=[shape])]
        layers += [fr.Layer(thickness, eps=eps) for thickness, eps in self.films]
        stack = fr.Stack(lattice, layers, cover=1.0, substrate=self.substrate)
        return fr.Solver(stack, orders=self.orders, factorization=factorization, threads=threads)


def efficiencies(spectrum) -> np.ndarray:
    """What a point means here: R for s and p, then T for s and p, along the last axis."""
    parts = [part(pol) for part in (spectrum.reflectance, spectrum.transmittance) for pol in "sp"]
    return np.stack(parts, axis=-1)


# The slab of Gromyko et al., arXiv:2112.05014, from 2.7 to 2.8 eV.
SLAB = Case(
    title="the paper's slab, 121 harmonics, k = (0.1, 1)",
    floor=12,
    period=0.3,
    thickness=0.08,
    width=0.2,
    eps_shape=6.25,
    eps_around=2.25,
    substrate=2.25,
    orders=(5, 5),
    wavelength_range=(HC / 2.8, HC / 2.7),
    points=16,
    k=(0.1, 1.0),
)

_METAL = (0.22 + 6.71j) ** 2
_QUARTER_WAVE_PAIR = tuple((HC / 2.75 / (4 * index), index**2) for index in (2.5, 1.5))

CASES = {
    "slab": SLAB,
    "lossy": replace(SLAB, title="the same with a lossy inclusion", floor=4.5, eps_shape=6.25 + 0.5j),
    "mirror": replace(SLAB, title="the lossless slab at ky = 0", floor=35, k=(0.1, 0.0)),
    "large": replace(SLAB, title="the lossless slab at 441 harmonics", floor=12, orders=(10, 10), points=2),
    "metal": Case(
        title="metallic lamellar grating, 41 harmonics, 1000 points",
        floor=10,
        period=1.0,
        thickness=1.0,
        width=0.5,
        eps_shape=_METAL,
        eps_around=1.0,
        substrate=_METAL,
        orders=(20, 0),
        wavelength_range=(0.8, 1.6),
        points=1000,
        peer_points=40,
        theta_deg=30.0,
    ),
    "bragg": replace(
        SLAB, title="a patterned layer on a 40-layer Bragg mirror", floor=20, films=_QUARTER_WAVE_PAIR * 20
    ),
}

MAP_SIDE = 1000
MAP_TOL = 1e-5
MAP_ENERGY = (2.7, 2.8)
MAP_KX = (0.02, 0.4)
MAP_KY = 1.0


def fit_map_model(threads: int = 1):
    """The model behind the paper's map, from a new solver so that no earlier work is reused."""
    import fastrwa as fr

    return fr.fit_model(SLAB.solver(threads=threads), energy=MAP_ENERGY, kx=MAP_KX, ky=MAP_KY, tol=MAP_TOL)


def map_axes() -> tuple[np.ndarray, np.ndarray]:
    return np.linspace(*MAP_ENERGY, MAP_SIDE), np.linspace(*MAP_KX, MAP_SIDE)


def evaluate_map(model) -> np.ndarray:
    energy, kx = map_axes()
    return model.spectrum(energy=energy[:, None], kx=kx, ky=MAP_KY).transmittance("s")
