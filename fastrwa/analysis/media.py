"""What an integral over the zone must know of the media at each frequency, and the simplest solver that serves it."""

from collections.abc import Iterable, Sequence

import numpy as np

from fastrwa.errors import InputError
from fastrwa.exact.solver import Solver
from fastrwa.structure import Lattice, Layer, Material, Sheet, Stack, Stripe
from fastrwa.structure.dispersion import Dispersion, Oscillators, Samples, Table
from fastrwa.structure.sections import distinct, essential, is_patterned
from fastrwa.structure.stack import Item
from fastrwa.structure.units import HBAR_C

# A tensor typed as lossless is Hermitian only to rounding.
_ROUNDING = 1e-12


def is_hermitian(matrices: np.ndarray) -> np.ndarray:
    """(F,) of tensors (F, n, n). Any loss on the diagonal counts, however small."""
    noise = _ROUNDING * np.abs(matrices).max(axis=(1, 2), keepdims=True) * ~np.eye(matrices.shape[1], dtype=bool)
    return (np.abs(matrices - matrices.conj().mT) <= noise).all(axis=(1, 2))


def is_lossless(material: Material, k0: np.ndarray) -> np.ndarray:
    """(F,) at real k0 (F,), as are the functions that follow."""
    if material.is_perfect_conductor:
        return np.full(len(k0), True)
    return is_hermitian(material.eps_matrix(k0)) & is_hermitian(material.mu_matrix(k0))


def is_dielectric(eps: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """Whether tensors (F, 3, 3) are lossless and positive."""
    return np.all([is_hermitian(m) & (np.linalg.eigvalsh(m)[:, 0] > 0) for m in (eps, mu)], axis=0)


def is_transparent(material: Material, k0: np.ndarray) -> np.ndarray:
    if material.is_perfect_conductor:
        return np.full(len(k0), False)
    return is_dielectric(material.eps_matrix(k0), material.mu_matrix(k0))


def are_lossless(items: Sequence[Item], k0: np.ndarray) -> np.ndarray:
    sheets = {item.conductivity for item in distinct(items) if isinstance(item, Sheet) and not item.is_perfect}
    found = [is_lossless(m, k0) for m in materials_of(items)] + [is_hermitian(1j * c.matrix(k0)) for c in sheets]
    return np.all([np.full(len(k0), True), *found], axis=0)


def materials_of(items: Sequence[Item]) -> list[Material]:
    return list(dict.fromkeys(m for item in distinct(items) if isinstance(item, Layer) for m in item.materials))


def densest_index(materials: Iterable[Material], k0: np.ndarray) -> np.ndarray:
    """The largest refractive index of any of them. A metal has none."""
    squares = [np.zeros(len(k0))]
    for material in materials:
        if not material.is_perfect_conductor:
            product = material.eps_matrix(k0) @ material.mu_matrix(k0)
            squares.append(np.linalg.eigvalsh(product + product.conj().mT)[:, -1] / 2)
    return np.sqrt(np.max(squares, axis=0))


def landmarks(leaf: Dispersion) -> np.ndarray:
    """The k0 that a scan must not step over: a table's rows, and the flanks of an oscillator's line."""
    if isinstance(leaf, Table):
        return 2 * np.pi / np.concatenate([[], *(p.wavelength for p in (leaf.n, leaf.k) if isinstance(p, Samples))])
    if not isinstance(leaf, Oscillators):
        return np.empty(0)
    _, resonance, damping = np.reshape(leaf.terms, (-1, 3)).T[:, :, None]
    return (resonance + damping * np.sinh(np.linspace(-6, 6, 50))).ravel() / HBAR_C


def require_passive(stack: Stack, what: str) -> None:
    conductivities = (sheet.conductivity for sheet in stack.sheets if not sheet.is_perfect)
    for each in (*stack.materials, *conductivities):
        if each.has_gain:
            raise InputError(
                f"{each!r} has gain, and {what} is defined for passive media only; "
                "with exp(-iωt), as here, loss is Im eps > 0 and Re σ > 0"
            )


def require_outgoing_claddings(stack: Stack, k0: np.ndarray) -> None:
    """In a half-space of negative index, the standard sheet is not the outgoing one."""
    for side, material in (("cover", stack.cover_material), ("substrate", stack.substrate_material)):
        if material.is_isotropic and material.is_magnetic:
            if (np.angle(material.eps_at(k0) + 0j) + np.angle(material.mu_at(k0) + 0j) > np.pi).any():
                raise InputError(f"the {side} has a negative index, which is not supported; model it as a thick Layer")


def is_flat(stack: Stack) -> bool:
    return not any(map(is_patterned, distinct(essential(stack.layers))))


def simplest_solver(solver: Solver) -> Solver:
    """A solver for the same stack that truncates no direction along which the stack is uniform.

    With no pattern it has one harmonic, which serves at any k. Stripes on a rectangular lattice go onto a line.
    """
    stack, items = solver.stack, essential(solver.stack.layers)
    a1, a2 = stack.lattice.a1, stack.lattice.a2
    if is_flat(stack):
        return solver.with_truncation((0, 0)).with_stack(
            Stack(Lattice.square(1.0), items, stack.cover, stack.substrate)
        )
    shapes = [shape for item in distinct(items) for shape in (*item.shapes, *getattr(item, "holes", ()))]
    if a2 is None or a1[1] or a2[0] or not all(isinstance(shape, Stripe) for shape in shapes):
        return solver
    line = Stack(Lattice.line(abs(a1[0])), items, stack.cover, stack.substrate)
    return solver.with_truncation((int(solver.setup.basis[:, 0].max()), 0)).with_stack(line)


def other_truncations(solver: Solver, share: float) -> list[Solver]:
    """A solver with about that share of the orders along each axis, if there is one, and a solver with more."""
    if solver.harmonics == 1:
        return [solver.with_truncation((1, 0 if solver.stack.lattice.is_line else 1))]
    if solver.orders:
        (nx, fewer_x, more_x), (ny, fewer_y, more_y) = ((n, int(n * share), int(n / share + 1)) for n in solver.orders)
        return [solver.with_truncation(n) for n in ((fewer_x, fewer_y), (nx and more_x, ny and more_y))]
    share = share if solver.stack.lattice.is_line else share**2
    counts = (max(1, int(solver.harmonics * share)), int(solver.harmonics / share) + 8)
    return [solver.with_truncation(harmonics=count) for count in counts]
