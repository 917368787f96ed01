"""A model as the file that include/fastrwa_exported.c reads.

The file is little-endian words of 8 bytes: integers, doubles or text. Four words head it: the magic, the version, the
CRC-32 of all that follows, and the size in bytes. Then come the counts and the arrays, in the order of `_arrays`.
Columns are picked by name, so that the format holds still when the kernels' tables move.
"""

import struct
import zlib

import numpy as np

from fastrwa.errors import InputError
from fastrwa.kernels.surrogate import closure, surroundings
from fastrwa.kernels.surrogate import model as tree
from fastrwa.kernels.surrogate.model import Tables
from fastrwa.kernels.surrogate.ports import ORDER, SHARES
from fastrwa.resonant.model.domain import Domain
from fastrwa.structure.units import from_k0, to_k0

# As in PNG, the magic shows a transfer that changed line endings or lost the eighth bit.
MAGIC, VERSION = b"\x89FRWA\r\n\x1a", 1
_WORD, _HEAD_BYTES = 8, 32
_AXES = ("energy", "wavelength", "frequency")
# The reader keeps a bit for each in one word.
_MOST_COORDINATES = 63


def exported(tables: Tables, domain: Domain, basis: np.ndarray, axis: str) -> bytes:
    """The whole file. basis: the orders that the solver kept. axis: what its spectral values are."""
    if tables.boxes.shape[2] > _MOST_COORDINATES or any("\0" in name for name in domain.parameters):
        raise InputError(f"the parameters {list(domain.parameters)} do not fit a file; give fewer, with plain names")
    names = b"".join(name.encode(errors="replace") + b"\0" for name in domain.parameters)
    names += bytes(-len(names) % _WORD)
    counts, arrays = _counts(tables, basis, axis, len(names) // _WORD), _arrays(tables, domain, basis, axis)
    body = b"".join([_words(counts), names, *map(_words, arrays)])
    size = struct.pack("<Q", _HEAD_BYTES + len(body))
    return b"".join([MAGIC, struct.pack("<QQ", VERSION, zlib.crc32(body, zlib.crc32(size))), size, body])


def _words(array: np.ndarray) -> bytes:
    return array.astype("<f8" if array.dtype.kind == "f" else "<i8", copy=False).tobytes()


def _counts(tables: Tables, basis: np.ndarray, axis: str, name_words: int) -> np.ndarray:
    """As `Counts` in the reader."""
    around = tables.surroundings
    counted = (tables.roots, tables.nodes, tables.frames, tables.tiles, tables.degrees, tables.coefficients)
    return np.array(
        [
            *(_AXES.index(axis), around.angles_in, around.box.shape[1], tables.residuals.shape[1], name_words),
            *(len(basis), *around.curves.shape, len(around.degrees), *map(len, counted)),
            *(*tables.ports.shape[:2], tables.channels.shape[2]),
        ]
    )


def _arrays(tables: Tables, domain: Domain, basis: np.ndarray, axis: str) -> list[np.ndarray]:
    """As `read_arrays` in the reader takes them."""
    around, s = tables.surroundings, surroundings
    ends = domain.ends if axis == domain.axis else np.sort(from_k0(axis, domain.k0_range))
    return [
        to_k0(axis, 1.0),
        np.array([ends, *domain.parameters.values()], dtype=float),
        basis,
        *(around.edges, around.curves, around.box, around.degrees, around.changes),
        tables.roots[:, [tree.CENTRE, tree.HALF, tree.SLACK, tree.AXIS]],
        tables.nodes[:, [tree.CUT, tree.BELOW, tree.ABOVE]],
        tables.cuts,
        tables.frames[:, [s.COS, s.SIN, s.REFERENCE, s.K0_CENTRE, s.K0_SCALE]],
        tables.residuals[..., s.COLUMN].astype(int),
        tables.residuals[..., [*_span(s.WEIGHTS, 2), *_span(s.SMOOTH, s.SMOOTH_TERMS)]],
        *_layouts(tables),
        tables.tiles[:, [tree.PATCH, tree.LAYOUT, tree.TERMS]],
        *(tables.boxes, tables.degrees, tables.coefficients.view(float)),
    ]


def _layouts(tables: Tables) -> list[np.ndarray]:
    """The reader's records Layout, Port and Shares, and the channels."""
    c, count = closure, len(tables.sides)
    sectors = tables.sectors[..., [c.ROWS, c.CLOSED, c.HIDDEN, c.AT]]
    pairs = [*_span(c.SOURCES, 2), *_span(c.FURTHER_AT, 2), *_span(c.FURTHER, 2)]
    sides = tables.sides[:, :2, [c.FIRST, c.LAST, c.SPECULAR, *pairs]]
    ports = (
        tables.ports[..., [c.SIDE, c.IS_LOSSY, c.IS_CLOSED, c.RADIATES]],
        tables.numbers[..., _span(ORDER, 2)].astype(int),
        tables.ports[..., _span(c.TAKES, 4)],
    )
    return [
        np.hstack([tables.sides[:, 0, [c.PORTS, c.WIDTH]], sectors.reshape(count, -1), sides.reshape(count, -1)]),
        np.concatenate(ports, axis=2),
        tables.numbers[..., _span(SHARES, 8)],
        tables.channels,
    ]


def _span(first: int, count: int) -> list[int]:
    return list(range(first, first + count))
