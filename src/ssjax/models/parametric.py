"""A model that is a function of parameters of the user's own."""

from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ssjax.models.base import Model
from ssjax.models.constraints import REAL
from ssjax.models.parameters import as_array_tree, parameter, unwrap, with_static_leaves


class Parametric(Model):
    """The model `build(parameters)`, of which `fit` learns the parameters and nothing else.

    Use it to tie parameters together, or to derive matrices from a few physical constants. Every
    driver and method takes it in place of the model that it builds.

    Args:
        build: A JAX function from the parameters to any ssjax model. Define it once: a new one
            means a new compilation. To save the model, first name it with `register`.
        parameters: A pytree of numbers. `fit` moves them over all real values, so take logs of
            positive ones; wrap one in `Fixed` to hold it.
    """

    build: Callable[[Any], Model] = eqx.field(static=True)
    parameters: PyTree = parameter(REAL)
    restricts_observations: bool = eqx.field(static=True, repr=False, default=False)

    def __init__(self, build: Callable[[Any], Model], parameters: PyTree) -> None:
        if not callable(build) or any(map(eqx.is_array, jax.tree.leaves(build))):
            raise TypeError(
                "`build` must be a plain function from the parameters to a model, but got a "
                f"{type(build).__name__}. Put any arrays that it holds in `parameters`."
            )
        self.build = build
        self.parameters = as_array_tree(parameters)
        REAL.check("Parametric.parameters", {"all": self.parameters})
        self.restricts_observations = self.model.restricts_observations  # pyright: ignore[reportIncompatibleMethodOverride]

    @property
    def model(self) -> Any:
        """The model at the present parameters."""
        model = self.build(with_static_leaves(unwrap(self.parameters)))
        if not isinstance(model, Model):
            raise TypeError(f"`build` must return an ssjax model, but returned {model!r}.")
        return built(model)

    @property
    def channels(self) -> int:
        return self.model.channels

    def check_time_deltas(self, dts: np.ndarray) -> None:
        self.model.check_time_deltas(dts)

    def with_inputs(self, inputs: Any) -> Any:
        return self.model.with_inputs(inputs)

    def __getitem__(self, name: str) -> Any:
        return self.model[name]

    def __add__(self, other: Any) -> NoReturn:
        raise TypeError("A `Parametric` is a whole model. Add the other parts inside `build`.")

    __radd__ = __add__


def built(model: Any) -> Any:
    """The model that a `Parametric` stands for. Any other is returned as it is."""
    return model.model if isinstance(model, Parametric) else model
