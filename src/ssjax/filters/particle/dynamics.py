"""One row of a model, as functions of a whole cloud of particles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.sampling import draws, fast_keys
from ssjax.models.general import GeneralModel, When

States = Float[Array, "size n"]


class GeneralRow(NamedTuple):
    """A row of a `GeneralModel`. `parameters` always has the particles on its first axis."""

    model: GeneralModel
    when: When

    def move(self, key: PRNGKeyArray, parameters: PyTree, states: States) -> States:
        """A draw of each particle's state at this row."""

        def one(key: PRNGKeyArray, parameters: PyTree, state: Array) -> Array:
            first = as_state("initial", self.model.initial(key, parameters), state)
            later = self.model.transition(key, parameters, state, self.when)
            return jnp.where(self.when.row == 0, first, as_state("transition", later, state))

        return jax.vmap(one)(fast_keys.ordinary_keys(key, states.shape[0]), parameters, states)

    def look_ahead(self, key: PRNGKeyArray, parameters: PyTree, states: States) -> States:
        """A typical state at this row for each particle."""
        mean = self.model.transition_mean
        if mean is None:
            return self.move(key, parameters, states)
        return jax.vmap(lambda p, x: as_state("transition_mean", mean(p, x, self.when), x))(
            parameters, states
        )

    def log_densities(self, parameters: PyTree, states: States, y: Array) -> Float[Array, " size"]:
        """The observation's log density under each particle; zero if it is wholly missing."""
        gap = jnp.all(jnp.isnan(y))
        # A NaN would reach the gradient even from the branch that is not taken.
        y = jnp.where(gap, 1, y)
        logs = jax.vmap(lambda p, x: self.model.log_density(p, x, y, self.when))(parameters, states)
        if jnp.size(logs) != states.shape[0]:
            raise ValueError(
                f"`log_density` must return one number, but returns shape {jnp.shape(logs)[1:]}. "
                "Sum it over the channels."
            )
        return jnp.where(gap, 0, logs.reshape(-1).astype(states.dtype))

    def observe(self, parameters: PyTree, states: States) -> tuple[Array, Array]:
        """The mean and covariance of the observation under each particle."""
        size, p, moments = states.shape[0], self.model.channels, self.model.observation_moments
        if moments is None:
            unknown = jnp.full((size, p, p), jnp.nan, states.dtype)
            return unknown[:, 0], unknown

        def one(parameters: PyTree, state: Array) -> tuple[Array, Array]:
            mean, cov = (jnp.asarray(x, state.dtype) for x in moments(parameters, state, self.when))
            if (mean.size, cov.size) != (p, p * p):
                raise ValueError(
                    f"`observation_moments` must return shapes ({p},) and ({p}, {p}), but returns "
                    f"{mean.shape} and {cov.shape}."
                )
            return mean.reshape(p), cov.reshape(p, p)

        return jax.vmap(one)(parameters, states)


class LinearRow(NamedTuple):
    """A row of a linear-Gaussian model, with the methods of `GeneralRow`."""

    transition: Transition
    emission: Emission

    def move(self, key: PRNGKeyArray, parameters: None, states: States) -> States:
        """A draw of each particle's state at this row."""
        return scatter(key, self.look_ahead(key, None, states), self.transition.cov)

    def look_ahead(self, key: PRNGKeyArray, parameters: None, states: States) -> States:
        """Each particle's expected state at this row."""
        return linalg.matmul(states, self.transition.matrix.T) + self.transition.offset

    def log_densities(self, parameters: None, states: States, y: Array) -> Float[Array, " size"]:
        """The log density of the observed cells under each particle."""
        known = jnp.zeros_like(self.transition.cov)
        return jax.vmap(lambda x: gaussian.update(Belief(x, known), self.emission, y)[1])(
            states
        ).log_density

    def observe(self, parameters: None, states: States) -> tuple[Array, Array]:
        """The mean and covariance of the observation under each particle."""
        means = linalg.matmul(states, self.emission.matrix.T) + self.emission.offset
        return means, jnp.broadcast_to(self.emission.cov, (*means.shape, means.shape[1]))


Row = GeneralRow | LinearRow


def scatter(key: PRNGKeyArray, means: States, cov: Float[Array, "n n"]) -> States:
    """A Gaussian draw about each mean."""
    normals = draws.normal(key, means.shape, means.dtype)
    return means + linalg.matmul(normals, linalg.psd_factor(cov).T)


def as_state(name: str, value: Any, like: Float[Array, " n"]) -> Float[Array, " n"]:
    """What a model's function returned, checked to be a state."""
    value = jnp.atleast_1d(jnp.asarray(value, like.dtype))
    if value.shape != like.shape:
        raise ValueError(
            f"`{name}` must return a state of shape {like.shape}, but returns shape {value.shape}."
        )
    return value
