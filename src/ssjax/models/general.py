"""A state-space model of any form, given as sampling and density functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ssjax.backend.checks import require_count
from ssjax.models.base import Model
from ssjax.models.constraints import REAL
from ssjax.models.parameters import StaticLeaf, as_floats, checked, float_dtype, parameter


class When(NamedTuple):
    """The step that a `GeneralModel`'s function is called for."""

    row: Int[Array, ""]
    dt: Float[Array, ""]
    """The time since the row before; 1 if no times were given."""


class Conjugate(eqx.Module):
    """Parameters whose posterior, given the states, depends on a few statistics (Storvik 2002).

    Args:
        statistics: Their values under the prior, as a pytree of numbers.
        sample: `(key, statistics) -> parameters`.
        update: `(statistics, previous, state, y, when) -> statistics`. At row 0 there was no
            transition, and `previous` is `state`. `y` holds NaN where it is missing.
    """

    sample: Callable[..., PyTree] = eqx.field(static=True)
    update: Callable[..., PyTree] = eqx.field(static=True)
    statistics: PyTree = parameter(REAL, learned=False)

    def __init__(
        self, *, statistics: PyTree, sample: Callable[..., PyTree], update: Callable[..., PyTree]
    ) -> None:
        _require_functions(sample=sample, update=update)
        self.statistics = jax.tree.map(as_floats, statistics)
        self.sample = sample
        self.update = update


class GeneralModel(Model):
    """A model that need be neither linear nor Gaussian, for the general particle filters.

    Each function is written for one particle. A state is a vector of floats, `y` has shape
    (channels,), and `when` has the fields `row` and `dt`. A row that is wholly missing is skipped
    for you. In a row that is partly missing, `y` holds NaN and `log_density` must leave it out.

    Args:
        initial: `(key, parameters) -> state`, a draw of the state at the first observation.
        transition: `(key, parameters, state, when) -> state`, a draw of the next state.
        log_density: `(parameters, state, y, when) -> scalar`, the observation's log density.
        parameters: A pytree of numbers. `fit` moves them over all real values, so take logs of
            positive ones; wrap one in `Fixed` to hold it.
        channels: The number of values in one observation.
        transition_mean: `(parameters, state, when) -> state`, a typical next state, with which
            `Auxiliary` and `LiuWest` look ahead. Without it they use a draw.
        observation_moments: `(parameters, state, when) -> (mean, cov)` of the observation.
            Without it the filters' `expected` and `expected_cov` are NaN.
        transition_log_density: `(parameters, state, next_state, when) -> scalar`, the log density
            of what `transition` draws. `smooth` needs it.
        parameter_prior: `key -> parameters`, a draw from the prior, for `LiuWest`.
        conjugate: The parameters' sufficient statistics, for `Storvik`.
    """

    conjugate: Conjugate | None
    initial: Callable[..., Array] = eqx.field(static=True)
    transition: Callable[..., Array] = eqx.field(static=True)
    log_density: Callable[..., Array] = eqx.field(static=True)
    transition_mean: Callable[..., Array] | None = eqx.field(static=True)
    observation_moments: Callable[..., tuple[Array, Array]] | None = eqx.field(static=True)
    parameter_prior: Callable[..., PyTree] | None = eqx.field(static=True)
    channel_count: int = eqx.field(static=True)
    parameters: PyTree = parameter(REAL)
    dtype_marker: Float[Array, "0"] = parameter(REAL, learned=False)
    """Empty. It carries the filter's dtype into a model that has no parameters."""
    transition_log_density: Callable[..., Array] | None = eqx.field(
        static=True, default=None, kw_only=True
    )

    def __init__(
        self,
        *,
        initial: Callable[..., Array],
        transition: Callable[..., Array],
        log_density: Callable[..., Array],
        parameters: PyTree = None,
        channels: int = 1,
        transition_mean: Callable[..., Array] | None = None,
        observation_moments: Callable[..., tuple[Array, Array]] | None = None,
        transition_log_density: Callable[..., Array] | None = None,
        parameter_prior: Callable[..., PyTree] | None = None,
        conjugate: Conjugate | None = None,
    ) -> None:
        optional = {
            "transition_mean": transition_mean,
            "observation_moments": observation_moments,
            "transition_log_density": transition_log_density,
            "parameter_prior": parameter_prior,
        }
        given = {name: function for name, function in optional.items() if function is not None}
        _require_functions(initial=initial, transition=transition, log_density=log_density, **given)
        if not isinstance(conjugate, Conjugate | None):
            raise TypeError(f"`conjugate` must be an `ssjax.Conjugate`, but got {conjugate!r}.")
        self.parameters = jax.tree.map(
            lambda x: StaticLeaf(value=x) if callable(x) else checked(self, "parameters", x),
            parameters,
        )
        self.conjugate = conjugate
        self.initial = initial
        self.transition = transition
        self.log_density = log_density
        self.transition_mean = transition_mean
        self.observation_moments = observation_moments
        self.transition_log_density = transition_log_density
        self.parameter_prior = parameter_prior
        self.channel_count = require_count("channels", channels)
        self.dtype_marker = jnp.zeros(0, float_dtype((self.parameters, conjugate)))

    @property
    def channels(self) -> int:
        return self.channel_count


def _require_functions(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"`{name}` must be a function, but got {function!r}.")
