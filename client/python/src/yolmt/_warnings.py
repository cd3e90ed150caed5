"""Warnings about calls that work, but probably not as their author thinks."""

import inspect
import warnings


def warn(message: str) -> None:
    """Points at the nearest line outside this package, so that each such line is named once."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)
