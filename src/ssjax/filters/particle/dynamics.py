"""One row of a model, as functions of all the particles at once."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.sampling import draws
from ssjax.models.angles import nearest_turn, on_one_turn
from ssjax.models.general import GeneralModel, When
from ssjax.models.nonlinear import NoisyMap

States: TypeAlias = Float[Array, "size n"]


class GeneralDynamics(NamedTuple):
    """A row of a `GeneralModel`. `parameters` always has the particles on its first axis."""

    model: GeneralModel
    when: When

    def move(self, key: PRNGKeyArray, parameters: PyTree, states: States) -> States:
        """A draw of each particle's state at this row: from `initial` if it is the first."""

        def one_particle(key: PRNGKeyArray, parameters: PyTree, state: Float[Array, " n"]) -> Array:
            first = _as_state("initial", self.model.initial(key, parameters), state)
            later = self.model.transition(key, parameters, state, self.when)
            return jnp.where(self.when.row == 0, first, _as_state("transition", later, state))

        keys = draws.threefry_keys(key, states.shape[0])
        return jax.vmap(one_particle)(keys, parameters, states)

    def look_ahead(self, key: PRNGKeyArray, parameters: PyTree, states: States) -> States:
        """Each particle's expected state at this row, or a draw if the model gives no mean."""
        transition_mean = self.model.transition_mean
        if transition_mean is None:
            return self.move(key, parameters, states)

        def one_particle(parameters: PyTree, state: Float[Array, " n"]) -> Array:
            return _as_state(
                "transition_mean", transition_mean(parameters, state, self.when), state
            )

        return jax.vmap(one_particle)(parameters, states)

    def log_transition_densities(
        self, states: States, later: Float[Array, "paths n"]
    ) -> Float[Array, "paths size"]:
        """From each particle to each later state, under the model's own parameters."""
        density = self.model.transition_log_density
        assert density is not None

        def one_pair(state: Float[Array, " n"], later: Float[Array, " n"]) -> Float[Array, ""]:
            value = jnp.asarray(
                density(self.model.parameters, state, later, self.when), state.dtype
            )
            if value.size != 1:
                raise ValueError(
                    f"`transition_log_density` must return one number, not shape {value.shape}."
                )
            return value.reshape(())

        return jax.vmap(jax.vmap(one_pair, (0, None)), (None, 0))(states, later)

    def log_densities(
        self, parameters: PyTree, states: States, y: Float[Array, " p"]
    ) -> Float[Array, " size"]:
        """The observation's log density under each particle; zero for a missing row."""
        missing = jnp.all(jnp.isnan(y))
        # A NaN would reach the gradient even from the branch that is not taken.
        y = jnp.where(missing, 1, y)

        def one_particle(parameters: PyTree, state: Float[Array, " n"]) -> Array:
            return self.model.log_density(parameters, state, y, self.when)

        logs = jax.vmap(one_particle)(parameters, states)
        if jnp.size(logs) != states.shape[0]:
            raise ValueError(
                f"`log_density` must return one number, but returns shape {jnp.shape(logs)[1:]}. "
                "Sum it over the channels."
            )
        return jnp.where(missing, 0, logs.reshape(-1).astype(states.dtype))

    def observe(
        self, parameters: PyTree, states: States
    ) -> tuple[Float[Array, "size p"], Float[Array, "size p p"]]:
        """The mean and covariance of the observation under each particle."""
        p = self.model.channels
        moments = self.model.observation_moments
        if moments is None:
            unknown = jnp.full((states.shape[0], p, p), jnp.nan, states.dtype)
            return unknown[:, 0], unknown

        def one_particle(parameters: PyTree, state: Float[Array, " n"]) -> tuple[Array, Array]:
            mean, cov = moments(parameters, state, self.when)
            mean = jnp.asarray(mean, state.dtype)
            cov = jnp.asarray(cov, state.dtype)
            if mean.size != p or cov.size != p * p:
                raise ValueError(
                    f"`observation_moments` must return shapes ({p},) and ({p}, {p}), but returns "
                    f"{mean.shape} and {cov.shape}."
                )
            return mean.reshape(p), cov.reshape(p, p)

        return jax.vmap(one_particle)(parameters, states)


class LinearDynamics(NamedTuple):
    """A row of a linear-Gaussian model, with the methods of `GeneralDynamics`."""

    transition: Transition
    emission: Emission

    def move(self, key: PRNGKeyArray, parameters: None, states: States) -> States:
        """A draw of each particle's state at this row."""
        return draw_around(key, self.look_ahead(key, None, states), self.transition.cov)

    def look_ahead(self, key: PRNGKeyArray | None, parameters: None, states: States) -> States:
        """Each particle's expected state at this row."""
        return linalg.matmul(states, self.transition.matrix.T) + self.transition.offset

    def log_densities(
        self, parameters: None, states: States, y: Float[Array, " p"]
    ) -> Float[Array, " size"]:
        """The log density of the observed cells under each particle."""
        no_uncertainty = jnp.zeros_like(self.transition.cov)

        def one_particle(state: Float[Array, " n"]) -> Float[Array, ""]:
            belief = Belief(mean=state, cov=no_uncertainty)
            _, innovation = gaussian.update(belief, self.emission, y)
            return innovation.log_density

        return jax.vmap(one_particle)(states)

    def observe(
        self, parameters: None, states: States
    ) -> tuple[Float[Array, "size p"], Float[Array, "size p p"]]:
        """The mean and covariance of the observation under each particle."""
        means = linalg.matmul(states, self.emission.matrix.T) + self.emission.offset
        return means, jnp.broadcast_to(self.emission.cov, (*means.shape, means.shape[1]))


class NonlinearDynamics(NamedTuple):
    """A row of a `Nonlinear` model, with the methods of `GeneralDynamics`."""

    transition: NoisyMap
    emission: NoisyMap
    state_angles: tuple[int, ...]
    observation_angles: tuple[int, ...]

    def move(self, key: PRNGKeyArray, parameters: None, states: States) -> States:
        """A draw of each particle's state at this row."""
        moved = draw_around(key, self.look_ahead(key, None, states), self.transition.cov)
        return on_one_turn(moved, self.state_angles)

    def look_ahead(self, key: PRNGKeyArray | None, parameters: None, states: States) -> States:
        """Each particle's expected state at this row."""
        return jax.vmap(self.transition.function)(states)

    def log_densities(
        self, parameters: None, states: States, y: Float[Array, " p"]
    ) -> Float[Array, " size"]:
        """The log density of the observed cells under each particle."""
        # Given the particle, its signal is a known state that is observed directly.
        cov = self.emission.cov
        direct = Emission(matrix=jnp.eye(len(y), dtype=y.dtype), offset=jnp.zeros_like(y), cov=cov)

        def one_particle(state: Float[Array, " n"]) -> Float[Array, ""]:
            signal = nearest_turn(self.emission.function(state), y, self.observation_angles)
            _, innovation = gaussian.update(Belief(mean=signal, cov=jnp.zeros_like(cov)), direct, y)
            return innovation.log_density

        return jax.vmap(one_particle)(states)

    def observe(
        self, parameters: None, states: States
    ) -> tuple[Float[Array, "size p"], Float[Array, "size p p"]]:
        """The mean and covariance of the observation under each particle."""
        means = on_one_turn(jax.vmap(self.emission.function)(states), self.observation_angles)
        return means, jnp.broadcast_to(self.emission.cov, (*means.shape, means.shape[1]))


def draw_around(key: PRNGKeyArray, means: States, cov: Float[Array, "n n"]) -> States:
    """A Gaussian draw about each mean."""
    normals = draws.normal(key, means.shape, means.dtype)
    return means + linalg.matmul(normals, linalg.psd_factor(cov).T)


def _as_state(name: str, value: ArrayLike, like: Float[Array, " n"]) -> Float[Array, " n"]:
    """What a model's function returned, checked to be a state."""
    value = jnp.atleast_1d(jnp.asarray(value, like.dtype))
    if value.shape != like.shape:
        raise ValueError(
            f"`{name}` must return a state of shape {like.shape}, but returns shape {value.shape}."
        )
    return value
