"""The part of a patterned layer's loss that lies in one material.

A layer absorbs E†·Γ·E, where Γ is the anti-Hermitian part of its matrix of ε. Where the inverse rule makes that
matrix, A = [[1/ε]]⁻¹, Γ is A†·[[Im ε / |ε|²]]·A: the normal field is rebuilt from D = A·E, which has no jump. That is
linear in Im ε, and so splits by material with nothing left over (31).
"""

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.factorization import LayerOperators
from fastrwa.fmm.tape import invert
from fastrwa.structure import Material


def _shares(operators: LayerOperators) -> np.ndarray:
    """(materials, pieces): how much of each piece is of each material."""
    pieces, materials = operators.pieces, operators.materials
    whole = [materials[0], *(shape.material for shape in pieces.shapes)]
    shares = np.array([[material == each for each in whole] for material in materials], dtype=float)
    image = pieces.image.ravel()
    if pieces.pixels is not None and pieces.pixels.fill is not None:
        pixels = np.array(
            [(m == materials[0]) * (1 - image) + (m == pieces.pixels.material) * image for m in materials]
        )
    else:
        is_plain = [m.is_isotropic and not m.is_dispersive and not m.is_magnetic for m in materials]
        pixels = np.array(
            [plain * (image == (plain and m.eps_at(1.0))) for m, plain in zip(materials, is_plain, strict=True)]
        )
        if not pixels.any(axis=0).all():
            raise InputError("these Pixels have too many permittivities to count as materials; give Pixels(eps, fill=)")
    return np.hstack([shares, pixels])


def loss_matrices(operators: LayerOperators, k0: np.ndarray, magnetic: bool) -> list[dict[tuple[int, int], np.ndarray]]:
    """For each material, the blocks (F, N, N) of its Γ that are not zero, by their row and column among x, y and z.

    The sum is the layer's own Γ if the pieces are isotropic. Of a tensor, what is left beside the components across
    the edges takes Laurent's rule.
    """
    rules, shares = operators.rules, _shares(operators)
    tensors = np.array([(Material.mu_matrix if magnetic else Material.eps_matrix)(m, k0) for m in operators.materials])
    response = np.einsum("mfij,mp->ijfp", tensors, shares)
    found = []
    for tensor, share in zip(tensors, shares, strict=True):
        loss = np.moveaxis(tensor - tensor.conj().mT, 0, -1)[..., None] / 2j * share
        blocks = {}
        if loss.any() and operators.rule == "li":
            for axis in (0, 1):
                (convolve, gather), along = rules.within_strips(axis), response[axis, axis]
                inverse = invert(convolve(1 / along))
                blocks[axis, axis] = gather(
                    inverse.conj().mT @ convolve(loss[axis, axis] / np.abs(along) ** 2) @ inverse
                )
                loss[axis, axis] = 0
        elif loss.any() and operators.rule == "normal":
            mean, mean_loss = (response[0, 0] + response[1, 1]) / 2, (loss[0, 0] + loss[1, 1]) / 2
            inverse = invert(rules.convolve(1 / mean))
            across = inverse.conj().mT @ rules.convolve(mean_loss / np.abs(mean) ** 2) @ inverse
            blocks = dict(zip(np.ndindex(2, 2), rules.normal(across, rules.convolve(mean_loss)), strict=True))
            loss[[0, 1], [0, 1]] -= mean_loss
        for place in np.ndindex(3, 3):
            if loss[place].any():
                blocks[place] = blocks.get(place, 0) + rules.convolve(loss[place])
        found.append(blocks)
    return found
