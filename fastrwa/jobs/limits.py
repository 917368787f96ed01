"""The largest job that is taken on, and rough costs. The limits are far above real use: they catch slips."""

from fastrwa.errors import InputError
from fastrwa.kernels.backend.memory import spoken_bytes as spoken_bytes

MOST_HARMONICS = 20_000
MOST_POINTS = 10**11
MOST_AXIS_VALUES = 10**8
MOST_FILE_BYTES = 2 * 10**12
MOST_POINT_BYTES = 10**9
MOST_CHUNKS = 10**7
MOST_SLICES = 10_000
MOST_DEPTH = 220  # of lists and tables: two for each of the deepest repeats, and a material inside
MOST_JOB_BYTES = 64 * 10**6
# Beyond this, the arithmetic of an estimate would overflow before it could be reported.
_ABSURD = 10**60


class LimitError(InputError):
    """A job beyond one of the limits."""


def spoken_count(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"{min(count, _ABSURD):.1e}"


def solve_bytes(harmonics: int) -> int:
    """One thread's matrices: about a dozen complex ones of 2N x 2N, and the Fourier matrices."""
    return 16 * 16 * (2 * harmonics) ** 2


def solve_seconds(harmonics: int, patterned_layers: int) -> float:
    """One exact point on one core, to within a factor of ten. It sizes the chunks, so it must not be measured."""
    return 2e-6 + patterned_layers * (1e-5 + 1e-9 * (2 * harmonics) ** 3)


def spoken_seconds(seconds: float) -> str:
    for unit, size in (("years", 31_557_600), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
