"""Warnings about the data, which point at the caller's own line."""

import inspect
import warnings

# Equinox stands between a caller and the `__init__` of a model.
_LIBRARY_MODULES = ("ssjax.", "equinox.")


def warn_caller(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn from the first frame outside ssjax. Each driver reads its data at a different depth."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARY_MODULES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
