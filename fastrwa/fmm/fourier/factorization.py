"""A layer's permittivity and permeability as matrices between harmonics, and the choice of the rule for them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastrwa.errors import InputError
from fastrwa.fmm.fourier.centred import CentredRules
from fastrwa.fmm.fourier.coefficients import Complex
from fastrwa.fmm.fourier.pieces import Pieces
from fastrwa.fmm.fourier.regions import Regions
from fastrwa.fmm.fourier.rules import Rules
from fastrwa.fmm.fourier.strips import Strips, obstacle_to_strips
from fastrwa.fmm.fourier.two_materials import TwoMaterials
from fastrwa.fmm.harmonics import Harmonics
from fastrwa.fmm.tape import from_blocks, to_blocks
from fastrwa.structure import Lattice, Layer
from fastrwa.structure.cached import cached_property
from fastrwa.structure.stack import check_fit

RULES = ("auto", "laurent", "li", "normal", "matched")

# A large image of a dispersive material takes a few frequencies at a time, in arrays of 4 MB.
_MOST_PIXEL_VALUES = 2**18
# An image with more pixels than this along both axes is a picture: its steps stand for curves, and the harmonics do not
# resolve them. On discs at 4 to 9 orders, Li's rule is better up to 12 pixels, and the normal-vector rule from 32. The
# size alone decides, so that no change of the pixels' values, and no truncation, changes the rule.
_MOST_BLOCKS = 16


def resolve_rule(layer: Layer, lattice: Lattice, harmonics: Harmonics, rule: str) -> str:
    """The rule that a layer gets."""
    return LayerOperators(layer, lattice, harmonics, rule).rule


def _rule_for(rule: str, obstacle: str | None, is_picture: bool) -> str:
    """For "auto": Li's rule where all edges run along x or y and are not the steps of a picture, else "normal"."""
    if not isinstance(rule, str) or rule not in RULES:
        raise InputError(f"factorization {rule!r} is unknown; use one of {', '.join(map(repr, RULES))}")
    if rule == "li" and obstacle:
        raise InputError(f"factorization 'li' needs edges along x and y, but {obstacle}; use 'auto'")
    if rule == "auto":
        return "normal" if obstacle or is_picture else "li"
    return rule


def packed(blocks: Sequence[Complex | None]) -> Complex:
    """(F, blocks, N, N) from what `Rules.blocks` gives."""
    count, size = max([len(block) for block in blocks if block is not None]), blocks[0].shape[-1]  # type: ignore[union-attr]
    whole = np.zeros((count, len(blocks), size, size), dtype=complex)
    for i, block in enumerate(blocks):
        if block is not None:
            whole[:, i] = block
    return whole


@np.errstate(divide="ignore", invalid="ignore")
def matrices_of(rules: Rules, values: Any, rule: str | None = None) -> Complex:
    """(F, blocks, N, N) from the (F, P) values of each component."""
    blocks = rules.blocks(list(values), rule)
    return rules.whole(blocks) if isinstance(rules, CentredRules) else packed(blocks)


class LayerOperators:
    """The geometry of a layer, done once; `eps` and `mu` give its matrices at any frequencies.

    The chain is `pieces` (a value for each piece), `pattern.table` (linear in those values), `rules.blocks`.
    auto_version: as in `Setup`.
    """

    def __init__(
        self, layer: Layer, lattice: Lattice, harmonics: Harmonics, rule: str = "auto", auto_version: int = 2
    ) -> None:
        check_fit(layer, lattice)
        rule = "auto" if rule == "matched" else rule  # which is a choice of coordinates, and not of these matrices
        self.pieces = Pieces(layer)
        obstacle = obstacle_to_strips(self.pieces, lattice)
        is_picture = auto_version > 1 and min(self.pieces.image.shape) > _MOST_BLOCKS
        self.rule, self.is_automatic = _rule_for(rule, obstacle if layer.shapes else None, is_picture), rule == "auto"
        self.palette = palette = layer.palette
        self.materials, self.is_magnetic, self.is_dispersive = (
            palette.materials,
            palette.is_magnetic,
            palette.is_dispersive,
        )
        self._second = self.pieces.second_material() if self.is_dispersive else None
        self.pattern: Any = (Regions if obstacle else Strips)(self.pieces, lattice, harmonics.reach)
        markers = list(self.pieces.telling_markers()[:, None]) if self.rule == "normal" else []
        self.rules = Rules(self.rule, self.pattern, markers, lattice, harmonics)

    def eps(self, k0: Complex, may_be_real: bool = False) -> Complex:
        """(F, 5, N, N) for (F,) wavenumbers: xx, xy, yx, yy and the inverse of zz (8). With a tilted tensor, 9."""
        blocks = self._in_parts(self._eps, np.asarray(k0))
        return blocks if may_be_real else blocks.astype(complex, copy=False)

    def mu(self, k0: Complex) -> Complex:
        return self._in_parts(lambda part: self.blocks(self.pieces.mu(part)), np.asarray(k0)).astype(
            complex, copy=False
        )

    def index_bound(self, k0: Complex) -> float:
        """No mode propagates with a larger effective index. With a metal or a tensor, no bound is known."""
        if not all(material.is_isotropic for material in self.materials):
            return np.inf
        values = np.array([[material.eps_at(k0), material.mu_at(k0)] for material in self.materials])
        largest = np.abs(values).max(axis=(0, 2)).prod()
        return float(np.sqrt(largest)) if (values.real > np.abs(values.imag)).all() else np.inf

    def _eps(self, k0: Complex) -> Complex:
        values = self.pieces.eps(k0)
        return self.blocks(values) if self._second is None else self._blocks_of_two(values[0], self._second)

    def _in_parts(self, blocks: Callable[[Complex], Complex], k0: Complex) -> Complex:
        step = max(1, _MOST_PIXEL_VALUES // max(self.pieces.image.size, 1))
        if len(k0) <= step:
            return blocks(k0)
        return np.concatenate([blocks(k0[start : start + step]) for start in range(0, len(k0), step)])

    def blocks(self, values: Complex) -> Complex:
        """(F, 5 or 9, N, N) from the (1, 5 or 9, F, P) components of each piece."""
        first = values[0, 0, :2].tolist() if values.size else [0]  # which as a rule differ already
        if first[0] == first[-1] and not np.count_nonzero(values != values[..., :1]):
            return matrices_of(self.rules, values, "laurent")
        return matrices_of(self._centred if len(values) == 1 and self._centred else self.rules, values)

    @cached_property
    def _centred(self) -> CentredRules | None:
        if self.rule != "normal" or not self.pattern.is_centred:
            return None
        return CentredRules(self.rule, self.pattern, self.rules.markers, self.rules.lattice, self.rules.harmonics)

    @cached_property
    def _two_materials(self) -> TwoMaterials:
        region = self.rules.convolve(np.array([self._second], dtype=complex))[0]
        if self._centred:
            wholes = (self._centred.whole(to_blocks(matrix)) for matrix in self._centred.directions)
            return TwoMaterials(region, [from_blocks(list(whole.swapaxes(0, 1))) for whole in wholes])
        return TwoMaterials(region, self.rules.directions if self.rule == "normal" else None)

    def _blocks_of_two(self, values: Complex, second: Any) -> Complex:
        """As `blocks`, for (F, P) values that take one value on the pieces `second` and another on the rest."""
        pair = values[:, :1], values[:, second.argmax(), None]
        with np.errstate(divide="ignore", invalid="ignore"):
            inverse = self._two_materials.inverse(*pair)
            if self.rule != "normal":
                return packed([*self.rules.scalar(values, self.rule), inverse])
            return packed([*to_blocks(self._two_materials.normal(*pair)), inverse])
