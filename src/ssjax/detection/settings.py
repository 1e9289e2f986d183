"""What a caller may choose: a model, a method and a sensitivity."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ssjax.core.method import Method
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

    def check(self, channels: int) -> None:
        """Raise unless the model and the method suit data with this many channels."""
        model = self.model
        if model is not None and not isinstance(model, Model):
            raise ValueError(f"`model` must be an ssjax model, but got {type(model).__name__}.")
        if model is not None and model.channels != channels:
            raise ValueError(
                f"The model has {model.channels} channels but the data have {channels}."
            )
        method = self.method
        if method is not None and (isinstance(method, type) or not hasattr(method, "step")):
            raise ValueError(f"`method` must be a method such as `ssjax.Kalman()`, not {method!r}.")


def in_float64(tree: Tree) -> Tree:
    """A model or method with NumPy leaves, of which the floating ones are float64."""

    def convert(leaf: Any) -> np.ndarray:
        return np.asarray(leaf, float if eqx.is_inexact_array(leaf) else None)

    return jax.tree.map(convert, unwrap(tree))
