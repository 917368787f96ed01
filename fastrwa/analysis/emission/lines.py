"""The inner integral: along lines of a patch, split at every threshold."""

import numpy as np

from fastrwa.analysis.emission.surroundings import Closure
from fastrwa.analysis.emission.tiles import Along, Tile
from fastrwa.errors import SolveError
from fastrwa.kernels.surrogate.panels import ERROR, NODES, REACTIVE, SIZE, TOTAL, WEIGHTS, Samples, integrate_panels

# A panel is part of a segment between two thresholds, on which u follows sin(angle). That makes kz analytic.
_PANEL = np.dtype([("line", int), ("u", float, 2), ("angle", float, 2), ("part", float, 2)])
# The range of the angle at an end that is no threshold: nearly linear.
_PLAIN_END = 1e-2
_SAME_PLACE = 1e-12
# An inhibited rate is computed to the tolerance times this, not times itself.
LEAST_RATE = 1e-3
_MOST_ROUNDS, _MOST_PANELS = 24, 20_000
_ROUNDING = 1e-13
# Panels are evaluated in batches of about this many (panel, channel, dipole).
_BATCH = 2**13
# (poles, Legendre terms made to vanish) of the fit that is used, and of those that check it.
_FITS = np.array([(6, 7), (5, 7), (4, 6)])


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


def _amplitudes(tile: Tile, closure: Closure, energies: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, ...]:
    """The open channels' amplitudes and fluxes, and their sides, as `Samples` holds them.

    An amplitude is the Cartesian E times kz: s and p turn abruptly at the normal, and E can grow as 1/kz.
    """
    problem, side = tile.problem, np.repeat([0, 1], list(map(len, tile.near)))
    k0, kz = problem.k0[energies], closure.ends.kz.real.reshape(len(energies), SIZE, -1)
    is_open = problem.transparent[side][:, energies].T & (kz[:, SIZE // 2] > 0)
    ports = np.flatnonzero(is_open.any(axis=0))
    side, kz = side[ports], (kz[..., ports] * is_open[:, None, ports]).swapaxes(1, 2)
    media = np.array([(s.cladding.eps_at(k0), s.cladding.mu_at(k0)) for s in problem.around.sides]).real
    eps, mu = np.where(is_open[:, ports], media[side].transpose(1, 2, 0), 1.0)[..., None]
    lateral = (k @ [1, 1j])[:, None] + (problem.vectors[np.concatenate(tile.near)[ports]] @ [1, 1j])[:, None]
    length = abs(lateral)
    cos, sin = (part[:, :, None] / length[:, :, None] for part in (lateral.real, lateral.imag))
    waves = closure.waves(ports).reshape(len(k0), SIZE, len(ports), 2, closure.rest.shape[1]).transpose(3, 0, 2, 4, 1)
    s, p = waves[0] * kz[:, :, None], waves[1] * (kz / eps)[:, :, None]
    across = p * kz[:, :, None]
    fields = [cos * s + sin * across, cos * across - sin * s, p * (length / k0[:, None, None])[:, :, None]]
    flux = np.divide(1, mu * kz, out=np.zeros(kz.shape), where=kz > 0)
    return np.ascontiguousarray(np.concatenate(fields, axis=2)), flux, side


def _evaluate(tile: Tile, along: Along, panels: np.ndarray, energies: np.ndarray, v: np.ndarray) -> np.ndarray:
    """(panels, 7): the five integrals of each, relative to the bulk; their error; and the error of rounding."""
    problem, lines = tile.problem, panels["line"]
    energies, v = energies[lines], v[lines, None]
    half, sines = np.diff(panels["part"]) / 2, np.sin(panels["angle"])
    angle, stretch = panels["part"][:, :1] + half * (1 + NODES), np.diff(panels["u"]) / np.diff(sines)
    u, slope = panels["u"][:, :1] + stretch * (np.sin(angle) - sines[:, :1]), stretch * np.cos(angle) * half
    k0, k = problem.k0[energies], tile.patch.place(u, v)
    measure = slope * tile.patch.jacobian(u, v) / (k0**2 * problem.bulk[energies])[:, None]
    closure = problem.around.close(along(lines, u), k0.repeat(SIZE), k.reshape(-1, 2), tile.near, problem.images)
    green = 1j * np.trace(closure.rest, axis1=1, axis2=2).reshape(u.shape)
    offset = np.median(green.real, axis=1)  # the dipole's own near field: large, smooth and of no interest
    amplitudes, flux, side = _amplitudes(tile, closure, energies, k)
    stride = slope * np.linalg.norm(tile.patch.line(v)[1], axis=2) / k0[:, None]
    samples = Samples(
        (green - offset[:, None]) * measure,
        amplitudes,
        flux * measure[:, None],
        side,
        problem.lossless[energies],
        stride,
    )
    fits = np.empty((len(panels), len(_FITS), 6))
    integrate_panels(samples, _FITS, fits)
    # A narrow panel lies among nearly equal poles, where rounding grows as the inverse square of their distance.
    narrowness = panels["u"][:, 1] / (np.diff(panels["u"]) * half / np.diff(panels["angle"]))[:, 0]
    values = np.c_[fits[:, 0], _ROUNDING * abs(green * measure).max(axis=1) * (1 + (narrowness / 10) ** 2)]
    values[:, ERROR] = np.maximum(abs(fits[:, 1:] - fits[:, :1])[..., :ERROR].max(axis=(1, 2)), values[:, ERROR])
    values[:, REACTIVE] += offset * (measure @ WEIGHTS)
    if not np.isfinite(values).all():
        raise SolveError(
            f"the dipole's power is not finite near k0 = {k0[~np.isfinite(values).all(axis=1)][0]:.12g} rad/µm"
        )
    return values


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
            step = 1 + _BATCH // (sum(map(len, tile.near)) * (2 + len(tile.problem.images.moments)))
            batches = (panels[start : start + step] for start in range(0, len(panels), step))
            found.append(np.concatenate([_evaluate(tile, along, b, energies[lines], v[lines]) for b in batches]))
            # A panel that is still far off must not loosen the bound for the rest.
            np.add.at(totals, lines[panels["line"]], np.maximum(found[-1][:, TOTAL] - found[-1][:, ERROR], 0))
            np.add.at(counts, lines[panels["line"]], 1)
        allowed = tol * (totals + LEAST_RATE) / np.sqrt(1 + counts)
        allowed[(counts > _MOST_PANELS) | (rounds == 1)] = np.inf
        remaining = []
        for (tile, along, lines, panels), values in zip(work, found, strict=True):
            owner = lines[panels["line"]]
            rough = values[:, ERROR] > np.maximum(allowed[owner], values[:, -1])
            np.add.at(settled, owner[~rough], values[~rough, :-1])
            if rough.any():
                remaining.append((tile, along, lines, _split(panels, rough)))
        if not (work := remaining):
            break
    return settled
