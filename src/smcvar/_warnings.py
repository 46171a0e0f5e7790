"""The package's warning, and the one way in which it is given."""

import sys
import warnings


class ReliabilityWarning(UserWarning):
    """Some error bars are not to be trusted. The message names the first, its cause and cure."""


def warn(message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn from the first line outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "smcvar":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
