"""The warning about gain, given once."""

import warnings

from fastrwa.errors import GainWarning

_warned_under: object = None


def warn_of_gain() -> None:
    """Warn, unless that was done already and the user has no filter that says how often.

    Python alone would forget the first warning whenever a library touches the filters, as many do on import.
    """
    global _warned_under
    has_filter = any(text is None and issubclass(GainWarning, kind) for _, text, kind, _, _ in warnings.filters)
    # catch_warnings installs a new list of filters, so each such block hears it afresh.
    if has_filter or _warned_under is not warnings.filters:
        warnings.warn(
            "a material of this stack has gain (Im eps < 0, or k < 0). With exp(-iωt), as here, loss is "
            "Im eps > 0: if you meant loss, take the complex conjugate",
            GainWarning,
            stacklevel=1,
        )
        _warned_under = warnings.filters
