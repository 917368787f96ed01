"""The claddings and the lattice at a model's points, and the coordinates of those points.

Points are the columns of one array. A model's coordinates are k0, two for the direction, its structural parameters,
and last the residuals: how far each table of a material lies from the smooth function that replaced it in the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from fastrwa.kernels.backend.compile import kernel, step
from fastrwa.kernels.backend.uncounted import inner_step

# The rows of an array of points. AZIMUTH is exp(i·phi). MEDIA is ε and μ of the cover, then of the substrate, each as
# two reals. LATTICE is b1 and b2. The coordinates follow.
K0, KX, KY, AZIMUTH, MEDIA, LATTICE, COORDINATES = 0, 1, 2, 3, 5, 13, 17
SURROUNDING = COORDINATES - MEDIA
# The entries of Scene.frame: the direction of the first k coordinate, the admittance of the reference ports, and the
# centre and the inverse half-width of the patch's k0.
COS, SIN, REFERENCE, K0_CENTRE, K0_SCALE, FRAME = range(6)
# The columns of Scene.residuals. The coordinate is WEIGHTS · (Re, Im) of the table at the curves' COLUMN, less SMOOTH:
# a Chebyshev series in k0, over (k0/centre)². SLOPES say how MEDIA change with it.
SMOOTH_TERMS = 8
COLUMN, WEIGHTS, SLOPES, SMOOTH, RESIDUAL = 0, 1, 3, 11, 11 + SMOOTH_TERMS


class Surroundings(NamedTuple):
    """What lies around the layers, as a function of k0 plus a function of the parameters."""

    angles_in: int  # the side in which the direction's coordinates are cosines, or -1 if they are k
    edges: np.ndarray  # (pieces + 1,), in k0
    curves: np.ndarray  # (pieces, terms, columns): Chebyshev series of MEDIA, LATTICE and then each table
    box: np.ndarray  # (2, parameters): centres and half-widths
    degrees: np.ndarray  # (terms, parameters); no terms if the parameters change the layers alone
    changes: np.ndarray  # (terms, SURROUNDING): the Chebyshev series that is added to the curves


class Scene(NamedTuple):
    """What the tiles of one patch share."""

    surroundings: Surroundings
    frame: np.ndarray
    residuals: np.ndarray  # (residual coordinates, RESIDUAL)


@inner_step
def are_constant(surroundings: Surroundings) -> bool:
    """If so, the points' rows from MEDIA to COORDINATES are left unset, and curves[0, 0] holds them."""
    return surroundings.curves.shape[0] == 1 and surroundings.curves.shape[1] == 1 and len(surroundings.degrees) == 0


@inner_step
def _curves_at(surroundings: Surroundings, k0: float, out: np.ndarray) -> None:
    edges, curves = surroundings.edges, surroundings.curves
    piece, span = 0, len(curves)
    while span > 1:
        piece += (span // 2) * (k0 >= edges[piece + span // 2])
        span -= span // 2
    x = (2.0 * k0 - edges[piece] - edges[piece + 1]) / (edges[piece + 1] - edges[piece] + 1e-300)
    x = min(max(x, -1.0), 1.0)
    for j in range(len(out)):
        out[j] = curves[piece, 0, j]
    before, now = 1.0, x
    for term in range(1, curves.shape[1]):
        for j in range(len(out)):
            out[j] += now * curves[piece, term, j]
        before, now = now, 2.0 * x * now - before


@inner_step
def _add_changes(surroundings: Surroundings, points: np.ndarray, i: int) -> None:
    box, degrees, changes = surroundings.box, surroundings.degrees, surroundings.changes
    for term in range(len(degrees)):
        weight = 1.0
        for d in range(degrees.shape[1]):
            x = (points[COORDINATES + 3 + d, i] - box[0, d]) / (box[1, d] + 1e-300)
            before, now = x, 1.0
            for _ in range(degrees[term, d]):
                before, now = now, 2.0 * x * now - before
            weight *= now
        for j in range(SURROUNDING):
            points[MEDIA + j, i] += weight * changes[term, j]


@kernel
def surround(surroundings: Surroundings, points: np.ndarray, count: int) -> None:
    """Fill the claddings and the lattice of points whose k0 and parameters are set."""
    if not are_constant(surroundings):
        _surround(surroundings, points, count, np.empty(SURROUNDING))


@inner_step
def _surround(surroundings: Surroundings, points: np.ndarray, count: int, values: np.ndarray) -> None:
    known = np.nan
    for i in range(count):
        if points[K0, i] != known:
            known = points[K0, i]
            _curves_at(surroundings, known, values)
        for j in range(SURROUNDING):
            points[MEDIA + j, i] = values[j]
        _add_changes(surroundings, points, i)


@inner_step
def surrounding(surroundings: Surroundings, points: np.ndarray, row: int, i: int) -> float:
    """A point's value in a row from MEDIA to COORDINATES."""
    return surroundings.curves[0, 0, row - MEDIA] if are_constant(surroundings) else points[row, i]


@inner_step
def kz_squared(surroundings: Surroundings, points: np.ndarray, i: int, side: int, m: float, n: float) -> complex:
    """Of the order (m, n) on one side."""
    s, at = surroundings, MEDIA + 4 * side
    eps = complex(surrounding(s, points, at, i), surrounding(s, points, at + 1, i))
    mu = complex(surrounding(s, points, at + 2, i), surrounding(s, points, at + 3, i))
    x = points[KX, i] + m * surrounding(s, points, LATTICE, i) + n * surrounding(s, points, LATTICE + 2, i)
    y = points[KY, i] + m * surrounding(s, points, LATTICE + 1, i) + n * surrounding(s, points, LATTICE + 3, i)
    return eps * mu * (points[K0, i] * points[K0, i]) - (x * x + y * y)


@inner_step
def is_lit(surroundings: Surroundings, points: np.ndarray, i: int, side: int) -> bool:
    """Whether a plane wave can come from that side."""
    square = kz_squared(surroundings, points, i, side, 0.0, 0.0)
    return square.imag == 0.0 and square.real > 0.0


@inner_step
def wavenumber(surroundings: Surroundings, points: np.ndarray, i: int) -> float:
    """What the direction's coordinates are multiplied by, to give k."""
    if surroundings.angles_in < 0:
        return 1.0
    at = MEDIA + 4 * surroundings.angles_in
    eps, mu = surrounding(surroundings, points, at, i), surrounding(surroundings, points, at + 2, i)
    return points[K0, i] * math.sqrt(eps * mu)


@step
def set_residuals(scene: Scene, points: np.ndarray, order: np.ndarray, as_given: bool) -> None:
    """Fill the residual coordinates of some points. as_given: keep those, and move the claddings to agree."""
    room = np.empty(scene.surroundings.curves.shape[2]), np.empty(len(scene.residuals))
    _set_residuals(scene, points, order, as_given, room)


@inner_step
def _set_residuals(scene: Scene, points: np.ndarray, order: np.ndarray, as_given: bool, room: tuple) -> None:
    (surroundings, frame, residuals), (values, true) = scene, room
    first, known = COORDINATES + 3 + surroundings.box.shape[1], np.nan
    for i in order:
        if points[K0, i] != known:
            known = points[K0, i]
            _curves_at(surroundings, known, values)
            x = (known - frame[K0_CENTRE]) * frame[K0_SCALE]
            for r in range(len(residuals)):
                smooth, before, now, column = 0.0, x, 1.0, int(residuals[r, COLUMN])
                for term in range(SMOOTH_TERMS):
                    smooth += now * residuals[r, SMOOTH + term]
                    before, now = now, 2.0 * x * now - before
                table = residuals[r, WEIGHTS] * values[column] + residuals[r, WEIGHTS + 1] * values[column + 1]
                true[r] = table - smooth * (frame[K0_CENTRE] / known) ** 2
        for r in range(len(residuals)):
            for j in range(LATTICE - MEDIA if as_given else 0):
                points[MEDIA + j, i] += residuals[r, SLOPES + j] * (points[first + r, i] - true[r])
            if not as_given:
                points[first + r, i] = true[r]


@kernel
def place(scene: Scene, box: np.ndarray, x: np.ndarray, as_given: bool) -> np.ndarray:
    """The points at x (P, n) in a box (centres and half-widths), where each coordinate runs from -1 to 1.

    as_given: x holds the residuals too, whatever the tables' are at its k0.
    """
    count, surroundings = len(x), scene.surroundings
    points = np.zeros((COORDINATES + box.shape[1], count))
    for i in range(count):
        for d in range(x.shape[1]):
            points[COORDINATES + d, i] = box[0, d] + box[1, d] * x[i, d]
        points[K0, i], points[AZIMUTH, i] = points[COORDINATES, i], 1.0
    surround(surroundings, points, count)
    if len(scene.residuals):
        set_residuals(scene, points, np.arange(count), as_given)
    _set_k(surroundings, scene.frame, points)
    return points


@inner_step
def _set_k(surroundings: Surroundings, frame: np.ndarray, points: np.ndarray) -> None:
    for i in range(points.shape[1]):
        scale = wavenumber(surroundings, points, i)
        a, b = scale * points[COORDINATES + 1, i], scale * points[COORDINATES + 2, i]
        points[KX, i], points[KY, i] = a * frame[COS] - b * frame[SIN], a * frame[SIN] + b * frame[COS]
