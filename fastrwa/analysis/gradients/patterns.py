"""A patterned layer: its matrices, and the way back from them to its materials, shapes and pixels."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastrwa.analysis.gradients.boundary import Boundary
from fastrwa.analysis.gradients.outlines import Outline, period_matrix
from fastrwa.analysis.gradients.segments import Scene, kinked_parameters
from fastrwa.analysis.gradients.sensitivities import Sensitivity
from fastrwa.analysis.gradients.thin_strips import ThinStrips
from fastrwa.fmm.equations import FourierMatrices
from fastrwa.fmm.fourier.factorization import LayerOperators, packed
from fastrwa.fmm.fourier.rules import Rules
from fastrwa.fmm.tape import Traced, pull_back
from fastrwa.structure import Layer, Material, Pixels
from fastrwa.structure.tensors import UPRIGHT

Entries = dict[str, np.ndarray]
# Where xx, yy and zz lie among a layer's 1, 5 or 9 components.
_DIAGONAL = {1: [0], 5: [0, 3, 4], 9: [0, 4, 8]}
# The slope of a material comes from four points this far around the frequency, relatively: its error is the
# fourth power, and its rounding the inverse.
_RING = 1e-5 * 1j ** np.arange(4)

_TOUCHES = (
    "it moves an edge that touches another, so the two directions give different slopes; "
    "separate the edges, let them overlap, or draw one Polygon"
)
_SLANTS = "it would slant an edge, which Li's rule cannot follow; use factorization='normal'"
_SHARED = (
    "Li's rule keeps edges along x and y, so these numbers hold only for moves of whole edges; "
    "use factorization='normal' to move single vertices"
)
_NEW_EDGES = (
    "the normal-vector rule takes its directions from which regions differ, so the solver jumps slightly when "
    "equal ones part; this slope keeps the directions and holds while they change together"
)


def material_entries(material: Material, eps: np.ndarray, mu: np.ndarray | None) -> Entries:
    """A material's parameters, from the derivatives (components, batch) for ε and for μ."""
    entries = {"eps": _own_components(eps, len(material.permittivity))}
    if material.is_magnetic and mu is not None:
        entries["mu"] = _own_components(
            mu, len(material.permeability) if isinstance(material.permeability, tuple) else 1
        )
    return {name + suffix: unit * by for name, by in entries.items() for suffix, unit in (("", 1), ("_imag", 1j))}


def _own_components(by: np.ndarray, count: int) -> np.ndarray:
    """(batch,), (batch, 5) or (batch, 3, 3) for a material of 1, 5 or 9 entries, from a layer's (components, batch)."""
    if count == 1:
        return by[_DIAGONAL[len(by)]].sum(axis=0)
    return by.T.reshape(-1, 3, 3) if count == 9 else (by[list(UPRIGHT)] if len(by) == 9 else by).T


def frequency_slope(function: Callable[[np.ndarray], np.ndarray], k0: complex, axis: int = 0) -> np.ndarray:
    """The derivative of a function that takes frequencies and returns its values along `axis`."""
    values = np.moveaxis(function(k0 * (1 + _RING)), axis, -1)
    return (values - values[..., :1]) @ (0.25 / (k0 * _RING))


class Trace(NamedTuple):
    """ε, and μ if the layer is magnetic, at some frequencies: the pieces' values and the blocks made of them."""

    k0: np.ndarray
    values: list[list[Traced]]
    blocks: list[list[Traced | None]]
    matrices: FourierMatrices

    @property
    def wanted(self) -> list[list[int]]:
        """The blocks that are not zero."""
        return [[i for i, block in enumerate(blocks) if block is not None] for blocks in self.blocks]


class Pattern:
    """`notes` says which parameters are not differentiable. k0: a frequency at which to tell materials apart."""

    def __init__(self, layer: Layer, exact: LayerOperators, k0: np.ndarray) -> None:
        lattice, harmonics, rule = exact.rules.lattice, exact.rules.harmonics, exact.rule if layer.shapes else "laurent"
        self._layer, self._lattice, self._harmonics, self._pieces = layer, lattice, harmonics, exact.pieces
        self._index_bound = exact.index_bound
        self.is_dispersive = exact.is_dispersive
        self._media = [exact.pieces.eps, exact.pieces.mu] if exact.is_magnetic else [exact.pieces.eps]
        self._first = len(layer.shapes) - len(exact.pieces.shapes)  # earlier shapes lie under an image, or are it
        self.notes: dict[str, str] = {}
        self._undefined: Entries = {}
        shapes = self._survey(exact, np.concatenate([medium(k0)[:, 0] for medium in self._media]))
        self._outlines = [outline for outline, _ in shapes]
        self._geometry = (
            ThinStrips(exact.pattern, shapes) if rule == "li" else Boundary(exact.pattern, shapes, harmonics.reach)
        )
        markers: Any = exact.pieces.markers() if rule == "normal" else []
        self._markers = [Traced(marker[None].astype(complex)) for marker in markers]
        if self._markers:
            self.notes.update(dict.fromkeys(self._parting(exact.is_automatic), _NEW_EDGES))
        self._rules = Rules(rule, self._geometry, self._markers, lattice, harmonics)
        self._constant = None if self.is_dispersive else self._trace(k0)

    def _survey(self, exact: LayerOperators, values: np.ndarray) -> list[Any]:
        """Each visible shape's outline and segments. Notes what is not differentiable."""
        pieces, lattice, shapes = self._pieces, self._lattice, []
        outlines = [Outline(shape, lattice) for shape in pieces.shapes]
        corner = np.array(pieces.pixels.center if pieces.pixels else (0.0, 0.0)) @ period_matrix(lattice) - 0.5
        scene, curves = Scene(pieces, outlines, corner), [shape for shape, _ in getattr(exact.pattern, "curves", ())]
        for index, outline in enumerate(outlines):
            path, segments = f"shapes[{self._first + index}]", scene.segments(index)
            for name, entries in kinked_parameters(outline, segments, values).items():
                self.notes[f"{path}.{name}"], self._undefined[f"{path}.{name}"] = _TOUCHES, entries
                if name == "center" and pieces.pixels:
                    self.notes[f"shapes[{self._first - 1}].center"] = _TOUCHES
            if exact.rule == "li" and hasattr(outline.shape, "angle_deg"):
                self.notes[f"{path}.angle_deg"], self._undefined[f"{path}.angle_deg"] = _SLANTS, np.array(True)
                for name in ["vertices", *(f"holes[{i}]" for i in range(len(outline.rings) - 1))]:
                    self.notes.setdefault(f"{path}.{name}", _SHARED)
            if any(outline.shape is curve for curve in curves):
                # The trapezoid rule is exact to rounding once it has this margin over the phase of the waves.
                phase = 2 * np.hypot(*self._harmonics.vectors.T).max() * np.linalg.norm(outline.shape.axes, 2)
                outline = Outline(outline.shape, lattice, 32 + int(1.5 * phase))
            shapes.append((outline, segments))
        return shapes

    def _parting(self, is_automatic: bool) -> list[str]:
        """The parameters whose change would make the markers jump."""
        pieces, image, own = self._pieces, self._pieces.image, f"shapes[{self._first - 1}]."
        materials = {f"shapes[{self._first + i}].": shape.material for i, shape in enumerate(pieces.shapes)}
        is_numeric = pieces.pixels and pieces.pixels.fill is None
        if not is_numeric:
            materials.update({"": self._layer.material, **({own: pieces.pixels.material} if pieces.pixels else {})})
        uses = Counter(materials.values())
        paths = [path for path, material in materials.items() if uses[material] > 1]
        names = [path + name for path in paths for name in ("eps", "eps_imag", "mu", "mu_imag")]
        # A flat image has no directions, which leaves the slope of Laurent's rule and of Li's. That is where a design
        # starts, so only those who asked for this rule by name are told that it has a slight kink there.
        if pieces.pixels and not pieces.shapes and not is_automatic and (image == image.flat[0]).all():
            names += [own + name for name in (("eps", "eps_imag") if is_numeric else ("fill",))]
        return names

    def at(self, k0: np.ndarray) -> Trace:
        return self._constant or self._trace(k0)

    def _trace(self, k0: np.ndarray) -> Trace:
        values = [[Traced(component) for component in medium(k0)] for medium in self._media]
        blocks = [self._rules.blocks(medium) for medium in values]
        eps, *mu = (packed([block and block.value for block in medium]) for medium in blocks)
        return Trace(k0, values, blocks, FourierMatrices(eps, mu[0] if mu else None, self._index_bound(k0)))

    def derivatives(self, trace: Trace, sensitivity: Sensitivity, summed: bool) -> tuple[Entries, list[np.ndarray]]:
        """Those with respect to the parameters, and to the (C, batch, P) values of ε and μ.

        summed: only the sum over the batch matters, so that it may be taken early.
        """
        seeds = [
            (blocks[i], cotangent.sum(axis=0, keepdims=True) if summed and not self.is_dispersive else cotangent)
            for blocks, medium in zip(trace.blocks, (sensitivity.eps, sensitivity.mu), strict=False)
            for i, cotangent in medium.items()
        ]
        cotangents = pull_back(seeds)
        by_values = [np.array([cotangents[component] for component in medium]) for medium in trace.values]
        parts = self._by_materials(trace, by_values, [cotangents.get(marker, 0) for marker in self._markers])
        for index, (outline, forces) in enumerate(zip(self._outlines, self._geometry.forces(cotangents), strict=True)):
            parts[1 + self._first + index].update(outline.derivatives(*forces))
        paths = ["", *(f"shapes[{i}]." for i in range(len(self._layer.shapes)))]
        entries = {path + name: value for path, part in zip(paths, parts, strict=True) for name, value in part.items()}
        for name, undefined in self._undefined.items():
            entries[name] = np.where(undefined, complex(np.nan, np.nan), entries[name])
        if self._pieces.pixels:
            # Moving the image is moving everything, and then the shapes back.
            shapes = sum(
                entries[f"{path}center"].reshape(len(by_values[0][0]), -1) * self._axes(i)
                for i, path in enumerate(paths[1 + self._first :])
            )
            entries[f"{paths[self._first]}center"] = self._by_shift(seeds) - shapes
        return entries, by_values

    def _axes(self, index: int) -> Any:
        """A stripe's centre is its x."""
        return [1, 0] if np.ndim(self._pieces.shapes[index].center) == 0 else 1

    def by_frequency(self, by_values: list[np.ndarray], k0: complex) -> Any:
        """What the materials' dispersion adds to the derivative with respect to k0."""
        pairs = zip(by_values, self._media, strict=True) if self.is_dispersive else ()
        return sum(np.einsum("cbp,cp->b", by, frequency_slope(medium, k0, 1)) for by, medium in pairs)

    def _by_shift(self, seeds: list[tuple[Traced, np.ndarray]]) -> np.ndarray:
        """(batch, 2), for a shift of the whole pattern, which gives each entry of a block the phase of G - G'."""
        terms = sum(block.value * cotangent for block, cotangent in seeds)
        return -1j * (np.sum(terms, axis=2) - np.sum(terms, axis=1)) @ self._harmonics.vectors

    def _by_materials(self, trace: Trace, by_values: list[np.ndarray], by_markers: list[Any]) -> list[Entries]:
        """The entries of the background and of each shape, but for the outlines of those that can be seen."""
        layer, pieces, first = self._layer, self._pieces, self._pieces.first_pixel

        def entries(material: Material, of: Callable[[np.ndarray], np.ndarray]) -> Entries:
            return material_entries(material, of(by_values[0]), of(by_values[-1]))

        shown = [entries(shape.material, lambda by, i=i: by[..., i]) for i, shape in enumerate(pieces.shapes, 1)]  # type: ignore[misc]
        if not pieces.pixels:
            return [entries(layer.material, lambda by: by[..., 0]), *shown]
        batch, image = by_values[0].shape[1], pieces.image.ravel()
        by_markers = [np.broadcast_to(by, (batch, first + image.size))[:, first:] for by in by_markers]
        if pieces.pixels.fill is None:
            background = entries(layer.material, lambda by: by[..., 0])
            eps = by_values[0][_DIAGONAL[len(by_values[0])], :, first:].sum(axis=0)
            real, imaginary = _through_markers(image, pieces.image_scale, by_markers[:2]) if by_markers else (0, 0)
            own, images = {}, {"eps": eps + real, "eps_imag": 1j * eps + imaginary}
        else:
            background = entries(layer.material, lambda by: by[..., 0] + by[..., first:] @ (1 - image))
            own = entries(pieces.pixels.material, lambda by: by[..., first:] @ image)
            images = {"fill": self._by_fill(trace, by_values, by_markers)}
        shape = _image_shape(pieces.pixels, pieces.image)
        own.update({name: value.reshape(batch, *shape) for name, value in images.items()})
        return [background, *(self._hidden(shape, batch) for shape in layer.shapes[: self._first - 1]), own, *shown]

    def _by_fill(self, trace: Trace, by_values: list[np.ndarray], by_markers: list[np.ndarray]) -> np.ndarray:
        pieces, filling, background = self._pieces, self._pieces.pixels.material, self._layer.material
        total = np.zeros(by_values[0][0, :, pieces.first_pixel :].shape, dtype=complex)
        for by, tensor in zip(by_values, (Material.eps_matrix, Material.mu_matrix), strict=False):
            contrast = (tensor(filling, trace.k0) - tensor(background, trace.k0)).reshape(-1, 9)
            contrast = contrast[:, list(UPRIGHT)] if len(by) == 5 else contrast[:, : len(by)]
            total += np.einsum("cbp,bc->bp", by[..., pieces.first_pixel :], contrast)
        for material, by in zip(pieces.materials, by_markers, strict=False):
            total += ((material == filling) - (material == background)) * by
        return total

    def _hidden(self, shape: Any, batch: int) -> Entries:
        """Zeros, for a shape that lies under an image."""
        zeros = np.zeros((9, batch), dtype=complex)
        if not isinstance(shape, Pixels):
            outline = Outline(shape, self._lattice)
            geometry = outline.derivatives(np.zeros((batch, *outline.points.shape)), zeros[:2].T)
            return {**material_entries(shape.material, zeros, zeros), **geometry}
        image = np.zeros((batch, *_image_shape(shape, shape.image)), dtype=complex)
        if shape.fill is None:
            return {"eps": image, "eps_imag": image, "center": zeros[:2].T}
        return {**material_entries(shape.material, zeros, zeros), "fill": image, "center": zeros[:2].T}


def _image_shape(pixels: Pixels, image: np.ndarray) -> tuple[int, ...]:
    """That of the array which the pixels were given as."""
    return image.shape[: 1 + isinstance((pixels.eps if pixels.fill is None else pixels.fill)[0], tuple)]


def _through_markers(image: np.ndarray, scale: float, by_markers: list[np.ndarray]) -> list[np.ndarray]:
    """What the normal field adds for Re ε and Im ε, whose markers are the image less its first entry, over `scale`."""
    marker = (image - image[0]) / scale
    by_scale = -(by_markers[0] @ marker.real + by_markers[1] @ marker.imag)[:, None] / scale
    parts = [by / scale for by in by_markers]
    for part, own in zip(parts, (image.real, image.imag), strict=True):
        part[:, 0] -= part.sum(axis=1)
        part += by_scale * own / (scale * image.size)
    return parts
