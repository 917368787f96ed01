"""Warnings that point at the user's own line, however deep in fastrwa they arise."""

import inspect
import warnings

from fastrwa.errors import AccuracyWarning


def warn_of_accuracy(message: str, kind: type[AccuracyWarning] = AccuracyWarning) -> None:
    warn(message, kind)


def warn(message: str, kind: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "fastrwa":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
