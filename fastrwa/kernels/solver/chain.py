"""The boundary conditions of a stack, solved by pivoted elimination, layer after layer.

The unknowns of a layer are the weights of its n even and n odd solutions. `system` has a row for
each of them and then a row for each source, and these columns:

    n conditions from above | n conditions from below | one for each port: of the cover, inside, of the substrate

In complex arithmetic a source is an incoming wave, and a port's column reads its outgoing wave.
In real arithmetic the ports' waves, which are complex, are left out: e of each port and then u are
the sources, its two columns equate them to the fields, and a small complex system closes the ports last.
"""

import numpy as np

from fastrwa.kernels.backend.compile import routine, step
from fastrwa.kernels.backend.elimination import eliminate, solve_rows
from fastrwa.kernels.backend.products import copy_columns, located, multiply
from fastrwa.kernels.backend.scalars import is_real, narrow, scaled
from fastrwa.kernels.backend.simd import address, combine, moved
from fastrwa.kernels.solver.cladding import COVER, INSIDE, V_E, V_U
from fastrwa.kernels.solver.layer import E_EVEN, E_ODD, U_EVEN, U_ODD

# With more ports than this, as on an absorbing substrate, it is cheaper to solve for the weights and read them last.
_FEW_PORTS = 8


@routine
def _read_face(faces: np.ndarray, side: int, weights: np.ndarray, out: np.ndarray, column: int) -> None:
    """out[solution, column + channel] = weights[0]·e + weights[1]·u on the face toward `side`."""
    size, (target, stride), sign = faces.shape[1], located(out), -1.0 if side == COVER else 1.0
    signed = np.empty((4, size), faces.dtype)
    for part, which, scale in ((E_EVEN, 0, 1.0), (U_EVEN, 1, sign), (E_ODD, 0, sign), (U_ODD, 1, 1.0)):
        combine((address(signed[part]), size, (scale,), (address(weights[which]),)))
    for first, of_e, of_u in ((0, E_EVEN, U_EVEN), (size, E_ODD, U_ODD)):
        e, u, both = address(faces[of_e]), address(faces[of_u]), (address(signed[of_e]), address(signed[of_u]))
        for j in range(size):
            combine(
                (moved(target, (first + j) * stride + column), size, both, (moved(e, j * size), moved(u, j * size)))
            )


@step
def _clear(out: np.ndarray, column: int, count: int) -> None:
    target, stride = located(out)
    for j in range(len(out)):
        combine((moved(target, j * stride + column), count, (), ()))


@routine
def terminate(
    faces: np.ndarray, side: int, ends: np.ndarray, ports: np.ndarray, weights: np.ndarray, system: np.ndarray
) -> None:
    """Write one side's columns: the cladding's conditions on the outermost layer.

    ports: (p, 4), with each port's column among the ports' columns last. weights: (2, n) scratch.
    """
    size = faces.shape[1]
    sources, sign = system[2 * size :], -1.0 if side == COVER else 1.0
    _clear(sources, side * size, size)
    for channel in range(size):
        weights[0, channel] = narrow(-ends[channel, V_U], system)
        weights[1, channel] = narrow(ends[channel, V_E], system)
    for port in range(ports.shape[0]):
        channel, column = ports[port, 1], 2 * size + ports[port, 3]
        if ports[port, 0] == INSIDE and side == COVER:
            _clear(system, column, 1)
        if ports[port, 0] != side:
            continue
        _clear(sources, column, 1)
        of_e = narrow(ends[channel, V_E].conjugate(), system)
        of_u = narrow(ends[channel, V_U].conjugate(), system)
        if is_real(system):
            weights[0, channel], weights[1, channel], of_e, of_u = 1.0, 0.0, 0.0, 1.0
            sources[port, side * size + channel] = sources[len(ports) + port, column] = -1.0
        elif port < sources.shape[0]:
            sources[port, side * size + channel] = -1.0
        out, stride, values = moved(address(system), column), system.shape[1], moved(address(faces), channel)
        for first, e, u, by_e, by_u in (
            (0, E_EVEN, U_EVEN, of_e, sign * of_u),
            (size, E_ODD, U_ODD, sign * of_e, of_u),
        ):
            for j in range(size):
                out[(first + j) * stride] = by_e * values[(e * size + j) * size] + by_u * values[(u * size + j) * size]
    _read_face(faces, side, weights, system, side * size)


@routine
def _add_sources(faces: np.ndarray, gap: np.ndarray, jumps: np.ndarray, column: int, rows: np.ndarray) -> None:
    """Enter sources on a layer's upper face in `rows`, those of its solutions and then those of all sources.

    jumps: (m, 2, n), the steps of e and of u across each. They are the last sources, and `column` follows the last of
    their columns. One reads the field below it as Σ (step of u)·e - (step of e)·u, which is the work done on it.
    """
    (count, _, size), sources = jumps.shape, rows[2 * faces.shape[1] :]
    for j in range(count):
        strength, own = (len(sources) // 2 if is_real(rows) else len(sources)) - count + j, column - count + j
        of_e, of_u = jumps[j, 0], jumps[j, 1]
        for equation in range(2):
            for i in range(size):
                step = gap[equation, 1, 0, i] * of_e[i] + gap[equation, 1, 1, i] * of_u[i]
                sources[strength, (1 + equation) * size + i] = -step
        for first, e, u, sign in ((0, E_EVEN, U_EVEN, 1.0), (size, E_ODD, U_ODD, -1.0)):
            for solution in range(size):
                reading = narrow(0.0j, rows)
                for i in range(size):
                    reading += scaled(of_u[i], faces[e, solution, i]) + scaled(of_e[i], faces[u, solution, i])
                rows[first + solution, own] = sign * reading
        if is_real(rows):
            sources[len(sources) - count + j, own] = 1.0


@routine
def advance(
    near: np.ndarray,
    far: np.ndarray,
    side: int,
    gap: np.ndarray,
    port_columns: tuple[int, int],
    jumps: np.ndarray,
    work: np.ndarray,
    pivots: np.ndarray,
    system: np.ndarray,
) -> complex:
    """Move one side's columns from the layer `near` to the next layer inward, `far`.

    gap: the equations between them. port_columns: this side's first port column, and their number.
    jumps: of any sources on the upper face of `far`, as in `_add_sources`.
    work: (2n + rows of system, 3n + ports). Returns the logarithm of the determinant removed.
    """
    size = near.shape[1]
    first, count = 2 * size + port_columns[0], port_columns[1]
    old, new, sources = work[: 2 * size], work[2 * size :], work[4 * size :]
    for start, width, column in ((side * size, size, 0), (first, count, 3 * size)):
        copy_columns(system, start, width, old, column)
        _clear(new[: 2 * size], column, width)
        copy_columns(system[2 * size :], start, width, sources, column)
    _clear(sources, size, 2 * size)
    for equation in range(2):
        _read_face(near, 1 - side, gap[equation, side], old, (1 + equation) * size)
        _read_face(far, side, gap[equation, 1 - side], new, (1 + equation) * size)
    total = 3 * size + count
    _add_sources(far, gap, jumps, total, new)
    logarithm = eliminate(work, 2 * size, total if is_real(work) else 3 * size, total, pivots)
    copy_columns(new, 2 * size, size, system, side * size)
    copy_columns(new, 3 * size, count, system, first)
    return logarithm


@step
def _part_faces(system: np.ndarray, size: int, total: int) -> int:
    """Turn each leading even and odd solution that do not cross the layer into one for each face. Counts them."""
    origin, stride = located(system)
    for j in range(size):
        even, odd = moved(origin, j * stride), moved(origin, (size + j) * stride)
        for i in range(size):
            if even[i] != -odd[i] or even[size + i] != odd[size + i]:
                return j
        combine((odd, total, (1.0, 1.0), (odd, even)))
        combine((even, total, (1.0, -0.5), (even, odd)))
    return size


@routine
def finish(
    system: np.ndarray,
    ends: np.ndarray,
    ports: np.ndarray,
    small: np.ndarray,
    pivots: np.ndarray,
    matrix: np.ndarray,
) -> complex:
    """Solve the last layer's system and fill matrix (ports, inputs), from a' to b'. Returns log det.

    small: (ports + inputs, 2·ports) complex scratch.
    """
    unknowns, (count, inputs) = 2 * ends.shape[1], matrix.shape
    total = unknowns + count
    apart = 0 if is_real(system) else _part_faces(system, ends.shape[1], total)
    if not is_real(system) and (apart > 0 or count > 2 * inputs + _FEW_PORTS):
        logarithm = solve_rows(system, unknowns, apart, pivots)
        weights, readings = system[unknowns:, :unknowns], system[:unknowns, unknowns:total]
        multiply(-1.0, weights, readings, 1.0, system[unknowns:, unknowns:total])
    else:
        logarithm = eliminate(system, unknowns, total if is_real(system) else unknowns, total, pivots)
    if not is_real(system):
        for j in range(inputs):
            for i in range(count):
                matrix[i, j] = system[unknowns + j, unknowns + ports[i, 3]]
    elif count:
        for j in range(count):
            e, u = ends[ports[j, 0], ports[j, 1], V_E], ends[ports[j, 0], ports[j, 1], V_U]
            of_e, of_u = system[unknowns + j, unknowns:], system[unknowns + count + j, unknowns:]
            for i in range(count):
                small[j, i] = of_e[i] * e + of_u[i] * u
                small[j, count + i] = 1.0 if i == j else 0.0
                if j < inputs:
                    small[count + j, i] = of_u[i] * e.conjugate() - of_e[i] * u.conjugate()
                    small[count + j, count + i] = 0.0
        logarithm += eliminate(small, count, count, 2 * count, pivots)
        for j in range(inputs):
            for i in range(count):
                matrix[i, j] = small[count + j, count + i]
    return logarithm
