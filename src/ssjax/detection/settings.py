"""What a caller may choose: a model, a method, a sensitivity and holidays."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ssjax.core.method import Method
from ssjax.detection.arrays import Indices
from ssjax.detection.timeline import Timeline
from ssjax.models.base import Model
from ssjax.models.parameters import unwrap

Tree = TypeVar("Tree")


class DetectorSettings(NamedTuple):
    """The options of one call. A model or a method that is None is chosen automatically."""

    model: Model | None
    method: Method | None
    threshold: float
    """The evidence that makes an event."""
    key: PRNGKeyArray | None
    times_given: bool
    """Whether the times came as `times=`. A user's model is not told those of a pandas index."""
    holidays: Indices
    """In days since 1970."""

    def model_step(self, timeline: Timeline) -> float:
        """A step of the timeline, in the units of time that a model sees."""
        return float(timeline.step) / timeline.ticks_per_unit if self.times_given else 1.0

    def check(self, channels: int) -> None:
        """Raise unless the model and the method suit data with this many channels."""
        model = self.model
        if model is not None and not isinstance(model, Model):
            raise ValueError(f"`model` must be an ssjax model, but got {type(model).__name__}.")
        if model is not None and model.channels != channels:
            raise ValueError(
                f"The model has {model.channels} channels but the data have {channels}."
            )
        if model is not None and self.holidays.size:
            raise ValueError(
                "`holidays` belongs to the automatic model. Give your own `model` a `Regression` "
                "on those days, or mark them as missing."
            )
        method = self.method
        if method is not None and (isinstance(method, type) or not hasattr(method, "step")):
            raise ValueError(f"`method` must be a method such as `ssjax.Kalman()`, not {method!r}.")


def in_float64(tree: Tree) -> Tree:
    """A model or method with NumPy leaves, of which the floating ones are float64."""

    def convert(leaf: Any) -> np.ndarray:
        return np.asarray(leaf, float if eqx.is_inexact_array(leaf) else None)

    return jax.tree.map(convert, unwrap(tree))
