"""Where a fit starts the mean of a stationary process."""

from typing import Any, TypeVar

import equinox as eqx
from jaxtyping import Array, Float

from ssjax.backend.eager import array_module, as_array

Process = TypeVar("Process")


def with_starting_mean(process: Process, of_data: Float[Array, "*p"]) -> Process:
    """`process`, with the data's mean wherever its `mean` is zero and has no mark.

    From a mean that is far off, the likelihood rises fastest towards a unit root, where the mean
    no longer matters and so is not found.
    """
    mean: Any = vars(process)["mean"]
    if not eqx.is_array(mean):
        return process
    xp = array_module(mean, of_data)
    start = xp.where(xp.asarray(mean) == 0, of_data, mean)
    return eqx.tree_at(lambda process: process.mean, process, as_array(start, mean.dtype))
