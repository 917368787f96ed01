"""What fastrwa raises and warns of."""


class InputError(ValueError):
    """An argument that cannot be used. The message names it, its value and the remedy."""


class OutOfRangeError(InputError):
    """A point outside the range of a model or of a material's data."""


class FileFormatError(InputError):
    """A file that is damaged, of another kind, or from a newer release."""


class SolveError(ArithmeticError):
    """Points at which the equations have no finite solution.

    `indices` lists every failed point by its index in the broadcast shape.
    """

    def __init__(self, message: str, indices: tuple[tuple[int, ...], ...] = ()) -> None:
        super().__init__(message)
        self.indices = indices


class AccuracyWarning(UserWarning):
    """A result that is less accurate or less complete than was asked for."""


class NotDifferentiableWarning(AccuracyWarning):
    """A derivative that was read but does not exist, as at touching edges."""


class CostWarning(UserWarning):
    """A fit that expects to cost more than it was allowed, or more than the exact solver would."""


class GainWarning(UserWarning):
    """A material with Im eps < 0, which is usually the other sign convention."""
