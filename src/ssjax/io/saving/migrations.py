"""Rewriting a file of an earlier format as one of the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssjax.io.saving.format1_detector import Node, flatten_detector, typed_key
from ssjax.io.saving.format1_learning_smc import with_scale_monitor

FORMAT_VERSION = 2


class Contents(NamedTuple):
    """All that a file holds."""

    header: dict[str, Any]
    """The trees `value` and `notes`, as `tree.encode` writes them."""
    arrays: dict[str, np.ndarray]
    """The arrays that the trees refer to, by name."""


def _from_format_1(contents: Contents) -> Contents:
    """Format 2 has a flat detector and a scale monitor. `names.py` translates the other changes."""
    arrays = dict(contents.arrays)

    def rewrite(instance: Node) -> Node:
        if instance["class"] == "ssjax.StoredKey":
            return typed_key(instance, arrays)
        if instance["class"] == "ssjax.Detector":
            return flatten_detector(instance, arrays)
        if instance["class"] == "ssjax.Survey":
            return with_scale_monitor(instance, arrays)
        return instance

    trees = {name: _map_instances(rewrite, contents.header[name]) for name in ("value", "notes")}
    return Contents(header=contents.header | trees, arrays=arrays)


def _map_instances(rewrite: Callable[[Node], Node], node: Node) -> Node:
    """A tree with `rewrite` applied to the node of every instance of a class, innermost first."""
    match node:
        case {"class": str(name), "fields": dict(fields)}:
            fields = {field: _map_instances(rewrite, item) for field, item in fields.items()}
            return rewrite({"class": name, "fields": fields})
        case {"tuple": list(items)}:
            return {"tuple": [_map_instances(rewrite, item) for item in items]}
        case {"list": list(items)}:
            return {"list": [_map_instances(rewrite, item) for item in items]}
        case {"dict": list(items)}:
            return {"dict": [[key, _map_instances(rewrite, item)] for key, item in items]}
    return node


MIGRATIONS: dict[int, Callable[[Contents], Contents]] = {1: _from_format_1}
"""For each earlier version, the function that rewrites its contents as the next version's."""


def migrate(contents: Contents) -> Contents:
    """The contents of a file of any earlier format, in the present one."""
    for version in range(contents.header["version"], FORMAT_VERSION):
        contents = MIGRATIONS[version](contents)
    return contents
