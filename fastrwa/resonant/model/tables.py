"""A model's patches as the plain arrays that its kernel reads."""

from collections.abc import Sequence

import numpy as np

from fastrwa.kernels.surrogate import closure, surroundings
from fastrwa.kernels.surrogate.model import TILE_COLUMNS, Tables
from fastrwa.kernels.surrogate.ports import PORT_NUMBERS
from fastrwa.resonant.model.patch import Patch, box_of, scene_of
from fastrwa.resonant.model.surroundings import Surroundings
from fastrwa.results.setup import Setup
from fastrwa.surrogate.region import Region

# A point this far outside a region, relative to k0, is inside but for rounding.
_SLACK = 1e-12


def _stacked(arrays: Sequence[np.ndarray], least: tuple[int, ...], kind: type) -> np.ndarray:
    """Along a new first axis, each filled up with zeros to the largest shape among them and `least`."""
    stacked = np.zeros((len(arrays), *np.max([least, *(array.shape for array in arrays)], axis=0)), dtype=kind)
    for padded, array in zip(stacked, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stacked


class _Tree:
    """Cuts that lead to each tile. Tiles come from halving, so one of a box's coordinates always parts them."""

    def __init__(self, boxes: np.ndarray, roots: int) -> None:
        self._centres, self._halves = boxes[:, 0].tolist(), boxes[:, 1].tolist()
        self.nodes, self.cuts = [[0, 0, 0] for _ in range(roots)], [0.0] * roots

    def branch(self, centre: list[float], half: list[float], tiles: list[int]) -> int:
        """The node for a box that holds these tiles, or -1 - tile; one past the last tile stands for none."""
        if len(tiles) <= 1:
            return -1 - (tiles[0] if tiles else len(self._centres))
        parting = [d for d, size in enumerate(half) if all(self._halves[tile][d] < 0.75 * size for tile in tiles)]
        if not parting:
            raise ValueError("the tiles of a model overlap")
        d, node = parting[0], len(self.nodes)
        self.nodes.append([d])
        self.cuts.append(centre[d])
        smaller = [size / 2 if i == d else size for i, size in enumerate(half)]
        for sign in (-1, 1):
            moved = [value + sign * smaller[d] * (i == d) for i, value in enumerate(centre)]
            own = [tile for tile in tiles if (self._centres[tile][d] - centre[d]) * sign > 0]
            self.nodes[node].append(self.branch(moved, smaller, own))
        return node


def tables_of(setup: Setup, around: Surroundings, regions: Sequence[Region], patches: Sequence[Patch]) -> Tables:
    """regions: those of the model's domain. With several, as on a path, each patch is looked for by itself."""
    located, layouts, rows = len(regions[0].low), list[closure.Layout](), []
    coordinates, at_term, at_coefficient = located + max((len(p.residuals) for p in patches), default=0), 0, 0
    for index, patch in enumerate(patches):
        known, first = dict[bytes, int](), at_coefficient
        for roles, terms in zip(patch.tiles.roles, patch.tiles.terms.tolist(), strict=True):
            if (which := known.setdefault(roles.tobytes(), len(layouts))) == len(layouts):
                layouts.append(patch.ports.for_tile(setup.basis, roles).layout)
            rows.append((index, which, terms, at_term, at_coefficient))
            at_term, at_coefficient = (
                at_term + terms,
                at_coefficient + terms * int(layouts[which].sides[0, closure.WIDTH]),
            )
        columns = patch.residuals[:, surroundings.COLUMN]
        if not (
            at_coefficient - first == len(patch.tiles.coefficients)
            and len(patch.region.low) == located == 3 + around.box.shape[1]
            and ((columns >= 0) & (columns + 2 <= around.curves.shape[2])).all()
        ):
            raise ValueError("a patch does not fit its model")

    def widened(arrays: list[np.ndarray], empty: tuple[int, ...], kind: type) -> np.ndarray:
        padded = (np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, coordinates - a.shape[-1])]) for a in arrays)
        return np.concatenate([np.empty((*empty, coordinates)), *padded]).astype(kind)

    tiles, boxes = (
        np.array(rows, np.int64).reshape(-1, TILE_COLUMNS),
        widened([p.tiles.boxes for p in patches], (0, 2), float),
    )
    tops = [patch.region for patch in patches] if len(regions) > 1 else regions
    tree, roots = _Tree(boxes, len(tops)), np.zeros((len(tops), 4, located))
    for index, (root, top) in enumerate(zip(roots, tops, strict=True)):
        root[:2], root[2], root[3, :2] = box_of(top), _SLACK * top.units, top.axis
        own = np.flatnonzero((tiles[:, 0] == index) | (len(regions) == 1)).tolist()
        tree.nodes[index][1:] = [tree.branch(root[0].tolist(), root[1].tolist(), own)] * 2
    scenes = [scene_of(around, patch.region, patch.ports, patch.residuals) for patch in patches]
    coefficients = [np.ascontiguousarray(patch.tiles.coefficients, dtype=complex) for patch in patches]
    return Tables(
        around.arrays,
        roots,
        np.array(tree.nodes, np.int64).reshape(-1, 3),
        np.array(tree.cuts),
        _stacked([scene.frame for scene in scenes], (surroundings.FRAME,), float),
        _stacked([scene.residuals for scene in scenes], (0, surroundings.RESIDUAL), float),
        tiles,
        boxes,
        widened([patch.tiles.degrees for patch in patches], (0,), np.int64),
        coefficients[0] if len(patches) == 1 else np.concatenate([np.empty(0, complex), *coefficients]),
        _stacked([layout.ports for layout in layouts], (0, closure.PORT_COLUMNS), np.int64),
        _stacked([layout.numbers for layout in layouts], (0, PORT_NUMBERS), float),
        _stacked([layout.sectors for layout in layouts], (2, closure.SECTOR_COLUMNS), np.int64),
        _stacked([layout.channels for layout in layouts], (2, 0), np.int64),
        _stacked([layout.sides for layout in layouts], (3, closure.SIDE_COLUMNS), np.int64),
    )
