"""Giving a format 1 state of `LearningSMC` the scale monitor that format 2 added.

Both sides are frozen, so this module spells out every name and shape. It works on the nodes that
`tree.encode` writes.
"""

import numpy as np

from ssjax.io.saving.format1_detector import Node

# Each field's axes after that of the channels.
_FLOAT_FIELDS = {
    "last_values": (),
    "recent_errors": (20,),
    "recent_sizes": (12,),
    "mean_size": (),
    "sum_of_squares": (),
    "later_mean_size": (),
}
_COUNT_FIELDS = ("error_counts", "later_blocks")


def with_scale_monitor(survey: Node, arrays: dict[str, np.ndarray]) -> Node:
    """The node of a `Survey`, with a monitor that has seen no rows. It adds to `arrays`."""
    # This field has one entry for each channel, after any axes of a batch.
    ((kind, name),) = survey["fields"]["magnitude"].items()
    like = arrays[name]
    zeros = {
        field: np.zeros(like.shape + axes, like.dtype) for field, axes in _FLOAT_FIELDS.items()
    }
    zeros |= {field: np.zeros(like.shape, np.int32) for field in _COUNT_FIELDS}
    arrays |= {f"{name}.monitor.{field}": value for field, value in zeros.items()}
    fields = {field: {kind: f"{name}.monitor.{field}"} for field in zeros}
    monitor = {"class": "ssjax.ScaleMonitor", "fields": fields}
    return survey | {"fields": survey["fields"] | {"monitor": monitor}}
