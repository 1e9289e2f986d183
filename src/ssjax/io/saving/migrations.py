"""Rewriting a file of an earlier format as one of the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

FORMAT_VERSION = 2


class Contents(NamedTuple):
    """All that a file holds."""

    header: dict[str, Any]
    """The trees `value` and `notes`, as `tree.encode` writes them."""
    arrays: dict[str, np.ndarray]
    """The arrays that the trees refer to, by name."""


def _from_format_1(contents: Contents) -> Contents:
    """Format 2 has other names for some classes and fields, which `names.py` translates."""
    return contents


MIGRATIONS: dict[int, Callable[[Contents], Contents]] = {1: _from_format_1}
"""For each earlier version, the function that rewrites its contents as the next version's."""


def migrate(contents: Contents) -> Contents:
    """The contents of a file of any earlier format, in the present one."""
    for version in range(contents.header["version"], FORMAT_VERSION):
        contents = MIGRATIONS[version](contents)
    return contents
