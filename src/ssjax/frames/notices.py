"""Warnings about the data, which point at the caller's own line."""

import inspect
import warnings


def warn_caller(message: str) -> None:
    """Warn from the first frame outside ssjax. Each driver reads its data at a different depth."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ssjax."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
