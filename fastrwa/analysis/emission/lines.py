"""The inner integral: along lines of a patch, split at every threshold."""

import numpy as np

from fastrwa.analysis.emission.panels import NODES, REACTIVE, TOTAL, WEIGHTS, Samples, integrate_panels
from fastrwa.analysis.emission.surroundings import wave_frames
from fastrwa.analysis.emission.tiles import Along, Tile

# A panel is part of a segment between two thresholds, on which u follows sin(angle). That makes kz analytic.
_PANEL = np.dtype([("line", int), ("u", float, 2), ("angle", float, 2), ("part", float, 2)])
# The range of the angle at an end that is no threshold: nearly linear.
_PLAIN_END = 1e-2
_SAME_PLACE = 1e-12
# An inhibited rate is computed to the tolerance times this, not times itself.
LEAST_RATE = 1e-3
_MOST_ROUNDS, _MOST_PANELS = 24, 20_000
_ROUNDING = 1e-13
# The matrices of the panels that are evaluated together fit in the cache.
_BATCH_BYTES = 2**21


def _thresholds(tile: Tile, energies: np.ndarray, v: np.ndarray) -> np.ndarray:
    """(L, any): the u at which an order opens or closes in a cladding, or NaN."""
    problem, (start, step) = tile.problem, tile.patch.line(v)
    radius = np.repeat((problem.k0 * problem.cladding_index)[:, energies].T, list(map(len, tile.near)), axis=1)
    centres = -(start[:, None] + problem.vectors[np.concatenate(tile.near)]) @ [1, 1j] / (step @ [1, 1j])[:, None]
    with np.errstate(invalid="ignore"):
        chord = np.sqrt((radius / np.hypot(*step.T)[:, None]) ** 2 - centres.imag**2)
    chord[radius == 0] = np.nan
    return np.concatenate([centres.real - chord, centres.real + chord], axis=1)


def _first_panels(tile: Tile, energies: np.ndarray, v: np.ndarray) -> np.ndarray:
    low, high = tile.region.low[1], tile.region.high[1]
    places = _thresholds(tile, energies, v)
    ends = np.sort(np.c_[np.clip(np.nan_to_num(places, nan=low), low, high), np.tile([low, high], (len(v), 1))])
    line, first = np.nonzero(np.diff(ends) > _SAME_PLACE * high)
    panels = np.zeros(len(line), _PANEL)
    panels["line"], panels["u"] = line, ends[line[:, None], first[:, None] + np.arange(2)]
    singular = (abs(places[line, None] - panels["u"][..., None]) <= _SAME_PLACE * high).any(axis=2)
    panels["part"] = panels["angle"] = np.where(singular, np.pi / 2, _PLAIN_END) * [-1, 1]
    # Across a deep stack a wave dies within a sliver beside its threshold, where no node would fall.
    for _ in range(int(np.log(max(tile.problem.depth * tile.problem.light_line.max() / 8, 1)) / np.log(4))):
        for end in range(2):
            panels = _split(panels, abs(panels["part"][:, end]) == np.pi / 2, (0.25, 0.75)[end], keep=True)
    return panels


def _split(panels: np.ndarray, chosen: np.ndarray, share: float = 0.5, keep: bool = False) -> np.ndarray:
    left, right = panels[chosen], panels[chosen]
    left["part"][:, 1] = right["part"][:, 0] = left["part"] @ [1 - share, share]
    return np.concatenate([left, right, panels[~chosen & keep]])


def _evaluate(tile: Tile, along: Along, panels: np.ndarray, energies: np.ndarray, v: np.ndarray) -> np.ndarray:
    """(panels, 6): the five integrals of each, relative to the bulk, and their error."""
    problem, lines = tile.problem, panels["line"]
    energies, v, shape = energies[lines], v[lines, None], (len(panels), len(NODES))
    half, sines = np.diff(panels["part"]) / 2, np.sin(panels["angle"])
    angle, stretch = panels["part"][:, :1] + half * (1 + NODES), np.diff(panels["u"]) / np.diff(sines)
    u, slope = panels["u"][:, :1] + stretch * (np.sin(angle) - sines[:, :1]), stretch * np.cos(angle) * half
    k0, k = problem.k0[energies], tile.patch.place(u, v).reshape(-1, 2)
    measure = slope * tile.patch.jacobian(u, v) / (k0**2 * problem.bulk[energies])[:, None]
    power, ends, waves = problem.emit(along(lines, u), k0.repeat(len(NODES)), k, tile.near, problem.images)

    amplitudes, flux = [], []
    for side, (end, wave) in enumerate(zip(ends, waves, strict=True)):
        kz = end.kz.real.reshape(*shape, -1)
        is_open = problem.transparent[side, energies, None] & (kz[:, len(NODES) // 2] > 0)
        some, cladding = np.flatnonzero(is_open.any(axis=0)), problem.sides[side].cladding
        eps, mu = (of(k0).real[:, None, None] for of in (cladding.eps_at, cladding.mu_at))
        kz, wave = kz[..., some], wave[:, some].reshape(*shape, len(some), 2, wave.shape[-1])
        lateral = ((k @ [1, 1j]).reshape(*shape, 1) + problem.vectors[tile.near[side][some]] @ [1, 1j]) / k0[
            :, None, None
        ]
        # The Cartesian E times kz: s and p turn abruptly at the normal, and E may grow as 1/kz at a threshold.
        frames, scale = wave_frames(lateral), np.divide(kz, eps, out=np.zeros_like(kz), where=kz > 0)[..., None]
        s = np.concatenate([frames[..., 0, :], 0 * scale], axis=-1) * kz[..., None]
        p = np.concatenate([frames[..., 1, :] * kz[..., None], -abs(lateral)[..., None]], axis=-1) * scale
        field = s[..., None] * wave[..., :1, :] + p[..., None] * wave[..., 1:, :]
        amplitudes.append(field.reshape(*kz.shape, 3 * wave.shape[-1]))
        flux.append(np.divide(measure[..., None], mu * kz, out=0 * kz, where=is_open[:, None, some] & (kz > 0)))

    green = 1j * power.reshape(shape)
    offset = np.median(green.real, axis=1)  # the dipole's own near field: large, smooth and of no interest
    samples = Samples(
        (green - offset[:, None]) * measure,
        np.concatenate(amplitudes, axis=2),
        np.concatenate(flux, axis=2),
        np.repeat([0, 1], [part.shape[2] for part in flux]),
        problem.lossless[energies],
        slope * np.linalg.norm(tile.patch.line(v)[1], axis=2) / k0[:, None],
    )
    values, error = integrate_panels(samples)
    values[:, REACTIVE] += offset * (measure @ WEIGHTS)
    return np.c_[values, np.where(error > _ROUNDING * abs(green * measure).max(axis=1), error, 0.0)]


def integrate_lines(tiles: list[Tile], energies: np.ndarray, v: np.ndarray, tol: float) -> np.ndarray:
    """(L, 6): the five integrals over u of the lines (problem.k0[energies], v), and their error."""
    work = []
    for tile in tiles:
        lines = np.flatnonzero(tile.holds(tile.problem.k0[energies], v))
        if len(lines):
            along = tile.along(tile.problem.k0[energies[lines]], v[lines])
            work.append((tile, along, lines, _first_panels(tile, energies[lines], v[lines])))
    settled = np.zeros((len(v), 6))
    for rounds in range(_MOST_ROUNDS, 0, -1):
        found, totals = [], settled[:, TOTAL].copy()
        counts = np.zeros(len(v))
        for tile, along, lines, panels in work:
            size = 2 * sum(map(len, tile.near)) + len(tile.problem.images.moments)
            step = max(8, _BATCH_BYTES // (16 * len(NODES) * size**2))
            batches = (panels[start : start + step] for start in range(0, len(panels), step))
            found.append(np.concatenate([_evaluate(tile, along, b, energies[lines], v[lines]) for b in batches]))
            # A panel that is still far off must not loosen the bound for the rest.
            np.add.at(totals, lines[panels["line"]], np.maximum(found[-1][:, TOTAL] - found[-1][:, -1], 0))
            np.add.at(counts, lines[panels["line"]], 1)
        allowed = tol * (totals + LEAST_RATE) / np.sqrt(1 + counts)
        allowed[(counts > _MOST_PANELS) | (rounds == 1)] = np.inf
        remaining = []
        for (tile, along, lines, panels), values in zip(work, found, strict=True):
            owner = lines[panels["line"]]
            rough = values[:, -1] > allowed[owner]
            np.add.at(settled, owner[~rough], values[~rough])
            if rough.any():
                remaining.append((tile, along, lines, _split(panels, rough)))
        if not (work := remaining):
            break
    return settled
