"""Segments and panels of rays, in variables that smooth thresholds and spread out lines."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

Table = TypeVar("Table", bound=tuple)
# At an end that is no threshold, the cosine starts this far from its turning point, where it is nearly straight.
_PLAIN_END = 1.55
# In asinh((s - centre)/width): a line's core, its shoulders and its wings each get a panel, whatever its Q.
_CUTS = np.array([-np.inf, -4.5, -1.2, 1.2, 4.5, np.inf])
# The wings end this far, in that variable, from the cell's edges. The background beyond has panels of its own.
_BACKGROUND = 2.0
# The centre and the width of a line so broad that its variable is s itself.
_NO_LINE = (0.5, 100.0)


def take(table: Table, rows: Any) -> Table:
    return type(table)(*(column[rows] for column in table))


def joined(*tables: Table) -> Table:
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


class Segments(NamedTuple):
    """Parts of rays. In each, the position is a cosine of s in [0, 1], which turns where an end is a threshold."""

    ray: np.ndarray
    ends: np.ndarray  # (S, 2)
    is_threshold: np.ndarray  # (S, 2)

    @classmethod
    def between(cls, ray: np.ndarray, position: np.ndarray, is_threshold: np.ndarray, same: float) -> "Segments":
        """From each ray's breakpoints, its ends among them. Those closer than `same` are one."""
        order = np.lexsort([position, ray])
        ray, position = ray[order], position[order]
        first: np.ndarray = np.flatnonzero(np.r_[True, (np.diff(ray) > 0) | (np.diff(position) > same)])
        flags, last = np.logical_or.reduceat(is_threshold[order], first), np.r_[first[1:], len(ray)] - 1
        position = np.where(np.r_[np.diff(ray[first]) > 0, True], position[last], position[first])
        pairs = np.flatnonzero(np.diff(ray[first]) == 0)[:, None] + np.arange(2)
        return cls(ray[first][pairs[:, 0]], position[pairs], flags[pairs])

    @classmethod
    def cut(cls, ends: np.ndarray, thresholds: np.ndarray, cuts: np.ndarray, same: float) -> "Segments":
        """Rays with the `ends` (R, 2), cut at their thresholds and at other places. Both are (R, any), or NaN."""
        places = np.concatenate([thresholds, cuts, ends], axis=1)
        ray, column = np.nonzero((places >= ends[:, :1] - same) & (places <= ends[:, 1:] + same))
        position = np.clip(places[ray, column], ends[ray, 0], ends[ray, 1])
        return cls.between(ray, position, column < thresholds.shape[1], same)

    def _cosine(self) -> tuple[np.ndarray, ...]:
        """(S, 1) each: the angle's offset at either end, its range, and the cosine's amplitude."""
        start, stop = np.where(self.is_threshold, 0.0, _PLAIN_END).T[:, :, None]
        return start, stop, np.pi - start - stop, np.diff(self.ends) / (np.cos(start) + np.cos(stop))

    def place(self, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of s (S, n), and their derivatives. Each is measured from the nearer end."""
        (start, stop, angle, amplitude), early = self._cosine(), s < 0.5
        offset, turn = np.where(early, start, stop), angle * np.clip(np.minimum(s, 1 - s), 0, None)
        distance = 2 * amplitude * np.sin(offset + turn / 2) * np.sin(turn / 2)
        position = np.where(early, self.ends[:, :1] + distance, self.ends[:, 1:] - distance)
        return position, amplitude * angle * np.sin(offset + turn)

    def find(self, position: np.ndarray) -> np.ndarray:
        """The inverse of `place`."""
        start, _, angle, amplitude = self._cosine()
        return (np.arccos(np.clip(np.cos(start) - (position - self.ends[:, :1]) / amplitude, -1, 1)) - start) / angle


class Lines(NamedTuple):
    """Sorted by segment and then by centre. Centre and half-width are in s."""

    segment: np.ndarray
    centre: np.ndarray
    width: np.ndarray


class Panels(NamedTuple):
    """Ranges of u, where s = centre + width·sinh(u) in a segment. The first three fields are that segment's."""

    ray: np.ndarray
    ends: np.ndarray
    is_threshold: np.ndarray
    line: np.ndarray  # (P, 2): centre and width
    span: np.ndarray  # (P, 2)

    @classmethod
    def of(cls, segments: Segments, lines: Lines | None = None) -> "Panels":
        """Each line owns the part of its segment that is nearest to it."""
        lines = lines or Lines(np.empty(0, dtype=int), np.empty(0), np.empty(0))
        bare = np.setdiff1d(np.arange(len(segments.ray)), lines.segment)
        segment, centre, width = joined(lines, Lines(bare, *np.outer(_NO_LINE, np.ones(len(bare)))))
        shared, middle = np.diff(segment) == 0, (centre[1:] + centre[:-1]) / 2
        cell = np.column_stack([np.r_[0.0, np.where(shared, middle, 0.0)], np.r_[np.where(shared, middle, 1.0), 1.0]])
        low, high = np.arcsinh((cell - centre[:, None]) / width[:, None]).T[:, :, None]
        left, right = np.minimum(low + _BACKGROUND, _CUTS[2]), np.maximum(high - _BACKGROUND, _CUTS[3])
        cuts = np.sort(np.column_stack([low, np.clip(_CUTS, left, right), high]))
        cuts = np.where(cuts < low + 0.5, low, np.where(cuts > high - 0.5, high, cuts))
        row, column = np.nonzero(np.diff(cuts) > 0)
        span = np.column_stack([cuts[row, column], cuts[row, column + 1]])
        return cls(*take(segments, segment[row]), np.column_stack([centre, width])[row], span)

    @classmethod
    def graded(cls, segments: Segments, scale: np.ndarray, longest: float) -> "Panels":
        """Panels that grow geometrically from a length `scale` (S,) at each segment's start.

        longest: the logarithm of the greatest factor by which distances grow within one panel.
        """
        start, length = segments.ends[:, 0], np.diff(segments.ends)[:, 0]
        width = np.where(scale < length, segments.find((start + scale)[:, None])[:, 0], _NO_LINE[1])
        whole = cls(*segments, np.column_stack([0 * width, width]), np.column_stack([0 * width, np.arcsinh(1 / width)]))
        return whole.divided(np.ceil(np.arcsinh(length / scale) / longest).astype(int))

    def divided(self, counts: np.ndarray) -> "Panels":
        """Each panel in so many equal parts."""
        row = np.repeat(np.arange(len(counts)), counts)
        place = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        span = self.span[row, :1] + (place[:, None] + np.arange(2)) * (np.diff(self.span) / counts[:, None])[row]
        return take(self, row)._replace(span=span)

    def place(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of x in [-1, 1], (n,) or (P, n), and their derivatives."""
        half, width = np.diff(self.span) / 2, self.line[:, 1:]
        u = self.span[:, :1] + half * (1 + x)
        position, slope = Segments(*self[:3]).place(self.line[:, :1] + width * np.sinh(u))
        return position, slope * width * np.cosh(u) * half

    def find(self, position: np.ndarray) -> np.ndarray:
        """The inverse of `place`."""
        u = np.arcsinh((Segments(*self[:3]).find(position) - self.line[:, :1]) / self.line[:, 1:])
        return np.clip(2 * (u - self.span[:, :1]) / np.diff(self.span) - 1, -1, 1)

    def halves(self, share: float = 0.5) -> "Panels":
        """Every panel's first `share`, and then every panel's rest."""
        (low, high), middle = self.span.T, self.span @ [1 - share, share]
        return joined(*(self._replace(span=np.column_stack(ends)) for ends in ((low, middle), (middle, high))))
