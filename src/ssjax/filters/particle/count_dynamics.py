"""One row of a model of counts, as functions of all the particles at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.filters.particle.dynamics import LinearDynamics, States, draw_around
from ssjax.math.counts.laws import CountLaw
from ssjax.math.sampling.quantiles import WeightedDraws


class CountDynamics(NamedTuple):
    """It has the methods of `GeneralDynamics`."""

    signal: LinearDynamics
    law: CountLaw
    noise_key: PRNGKeyArray | None = None
    """For the signal's own noise, of which each particle gets one draw. None leaves it out."""

    def move(self, key: PRNGKeyArray, parameters: None, states: States) -> States:
        """A draw of each particle's state at this row."""
        return self.signal.move(key, None, states)

    def look_ahead(self, key: PRNGKeyArray, parameters: None, states: States) -> States:
        """Each particle's expected state at this row."""
        return self.signal.look_ahead(key, None, states)

    def log_densities(
        self, parameters: None, states: States, y: Float[Array, " p"]
    ) -> Float[Array, " size"]:
        """The log probability of the observed counts under each particle."""
        return jnp.sum(self.law.log_probability(y, self._signals(self.noise_key, states)), axis=1)

    def observe(
        self, parameters: None, states: States
    ) -> tuple[Float[Array, "size p"], Float[Array, "size p p"]]:
        """The mean and covariance of the counts under each particle."""
        means, covs = jax.vmap(self.law.moments)(*self.signal.observe(None, states))
        return jnp.where(self.law.is_legal, means, jnp.nan), covs

    def draw_counts(
        self, key: PRNGKeyArray, states: States, log_weights: Float[Array, " size"]
    ) -> WeightedDraws:
        """A draw of the counts under each particle."""
        noise_key, count_key = jax.random.split(key)
        counts = self.law.draw(count_key, self._signals(noise_key, states))
        return WeightedDraws(log_weights=log_weights, values=counts)

    def _signals(self, key: PRNGKeyArray | None, states: States) -> Float[Array, "size p"]:
        means, _ = self.signal.observe(None, states)
        return means if key is None else draw_around(key, means, self.signal.emission.cov)
