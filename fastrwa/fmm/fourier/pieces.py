"""A layer as numbered pieces, each of one permittivity and one permeability."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastrwa.structure import Layer, Material, Pixels
from fastrwa.structure.palette import Palette, palette_of
from fastrwa.structure.tensors import UPRIGHT

# Up to this contrast, rounding leaves the inverse of a Toeplitz matrix as symmetric as its pattern.
_MILD_CONTRAST = 20
_NO_IMAGE = np.empty((0, 0))


@functools.lru_cache(maxsize=256)
def _are_mild(palette: Palette) -> bool:
    values = np.array([[material.eps_at(1.0), material.mu_at(1.0)] for material in palette.materials])
    return bool(values.real.min() > abs(values).max() / _MILD_CONTRAST)


@functools.lru_cache(maxsize=256)
def _constant_eps(palette: Palette) -> NDArray[Any]:
    return np.array([[[material.eps_at(1.0) for material in palette.listed]]])


@functools.lru_cache(maxsize=256)
def _markers(palette: Palette) -> NDArray[np.float64]:
    return np.array([[float(material == each) for material in palette.listed] for each in palette.materials])


class Pieces:
    """Piece 0 is the background and piece 1 + i is `shapes[i]`; then come the pixels, row by row.

    An image fills the cell, so `shapes` holds only those that are listed after it. `materials` are the distinct ones.
    `filled_with` holds that of each piece before the pixels.
    """

    def __init__(self, layer: Layer) -> None:
        self.shapes: tuple[Any, ...] = tuple(layer.shapes)
        self.pixels: Any = None
        for i, shape in enumerate(layer.shapes):
            if isinstance(shape, Pixels):
                self.pixels, self.shapes = shape, tuple(layer.shapes[i + 1 :])
        self.first_pixel, self.palette = 1 + len(self.shapes), layer.palette
        self.image, self._filling = _NO_IMAGE, None
        if self.pixels:
            self.image, self._filling = self.pixels.image, None if self.pixels.fill is None else self.pixels.material
            visible = [layer.material, *(shape.material for shape in self.shapes)]
            self.palette = palette_of([*visible, self._filling or layer.material])
        self.filled_with, self.materials = self.palette.listed[: self.first_pixel], self.palette.materials
        self.is_isotropic = self.palette.is_isotropic

    def eps(self, k0: NDArray[Any]) -> NDArray[Any]:
        """(C, F, P). C is 1 for isotropic pieces; 5 for xx, xy, yx, yy, zz if z is a principal axis of all; else 9."""
        if len(k0) == 1 and self.is_isotropic and not (self.pixels or self.palette.is_dispersive):
            return _constant_eps(self.palette)
        count = max(len(material.permittivity) for material in self.materials)
        if count == 1:
            return self._values(lambda material: material.eps_at(k0)[None], self.image.ravel())
        return self._tensors(lambda material: material.eps_matrix(k0), count, self.image.ravel())

    def mu(self, k0: NDArray[Any]) -> NDArray[Any]:
        """(C, F, P), as `eps`."""
        count = max(len(m.permeability) if isinstance(m.permeability, tuple) else 1 for m in self.materials)
        if count == 1:
            return self._values(lambda material: material.mu_at(k0)[None], 1.0)
        return self._tensors(lambda material: material.mu_matrix(k0), count, 1.0)

    def _tensors(self, of: Callable[[Material], NDArray[Any]], count: int, numeric_pixels: Any) -> NDArray[Any]:
        kept = list(UPRIGHT if count == 5 else range(9))
        pixels = np.eye(3).ravel()[kept, None, None] * numeric_pixels
        return self._values(lambda material: of(material).reshape(-1, 9).T[kept], pixels)

    def second_material(self) -> NDArray[np.bool_] | None:
        """(P,): which pieces are not the background, if the layer has just two materials, both isotropic."""
        is_binary = self.pixels is None or (self._filling is not None and np.isin(self.image, (0, 1)).all())
        if not (is_binary and self.is_isotropic and len(self.materials) == 2):
            return None
        marked = self.markers()[1] == 1
        return marked if marked.any() else None

    def dielectric_twin(self) -> NDArray[Any] | None:
        """(1, 1, P): a mild, unrelated permittivity for each material, where that has the layer's symmetry.

        None for a layer that is mild and constant as it is, and for one with tensors or an array of eps.
        """
        if not self.is_isotropic or (self.pixels is not None and self._filling is None):
            return None
        if not self.palette.is_dispersive and _are_mild(self.palette):
            return None
        return self._values(lambda material: np.array([[(2 + self.materials.index(material)) ** 0.7]]), 0.0)

    @property
    def image_scale(self) -> float:
        """The root mean square of an image of ε. Against it, a faint pattern weighs little beside a shape's edge."""
        return float(np.sqrt(np.mean(np.abs(self.image) ** 2)))

    def markers(self) -> NDArray[np.float64]:
        """(K, P): real values that jump, by about 1, wherever two pieces differ at some frequency."""
        if self.pixels is None:
            return _markers(self.palette)
        if self._filling is not None:
            return self._values(lambda material: np.array([[material == m] for m in self.materials]), 0.0)[:, 0].real
        image = (self.image.ravel() - self.image.flat[0]) / self.image_scale
        grey = np.zeros((2, self.first_pixel + image.size))
        grey[:, self.first_pixel :] = np.array([image.real, image.imag])
        shapes = np.zeros((len(self.materials), grey.shape[1]))
        shapes[[self.materials.index(m) for m in self.filled_with[1:]], range(1, self.first_pixel)] = 1
        return np.concatenate([grey, shapes])

    def telling_markers(self) -> NDArray[np.float64]:
        """The same, but only one of two that add up to 1 and so have the same edges."""
        markers = self.markers()
        return markers[1:] if len(markers) == 2 else markers

    def _values(self, of: Callable[[Material], NDArray[Any]], numeric_pixels: Any) -> NDArray[Any]:
        known = {material: of(material) for material in self.materials}
        values = np.empty((*known[self.materials[0]].shape, self.first_pixel), dtype=complex)
        for piece, material in enumerate(self.filled_with):
            values[..., piece] = known[material]
        if not self.pixels:
            return values
        if self._filling is None:
            pixels = np.broadcast_to(numeric_pixels, (*values.shape[:2], self.image.size))
        else:
            pixels = values[..., :1] + (known[self._filling][..., None] - values[..., :1]) * self.image.ravel()
        return np.concatenate([values, pixels], axis=-1)
