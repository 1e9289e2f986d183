"""What a particle of `LearningSMC` holds, and the kernel that moves its hyperparameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.backend.trees import take
from ssjax.filters.learning_smc.prior import NoisePrior
from ssjax.filters.learning_smc.simulation_smoother import SimulatedFilter, SimulationRecord
from ssjax.filters.learning_smc.statistics import SufficientStatistics
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling import draws, shrinkage
from ssjax.math.sampling.mixtures import stack_of


class LagBuffer(NamedTuple):
    """What the fixed-lag smoother needs of each row. The axes are particles, and then rows."""

    records: SimulationRecord
    sample: Float[Array, "... n"]
    """A draw from the filtered belief."""
    cov: Float[Array, "... n n"]
    """The filtered covariance, with infinite variances for diffuse states."""

    @staticmethod
    def of_row(filters: SimulatedFilter, records: SimulationRecord) -> "LagBuffer":
        """One row's entry for a stack of particles, without the axis of rows."""
        return LagBuffer(
            records=records,
            sample=filters.belief.mean + filters.error,
            cov=jax.vmap(lambda belief: belief.reported_cov)(filters.belief),
        )

    @property
    def rows(self) -> int:
        """How many rows the buffer holds: one more than the lag."""
        return self.sample.shape[1]

    def with_row(self, row: "LagBuffer") -> "LagBuffer":
        """The buffer with one more row, and without its oldest."""
        return jax.tree.map(
            lambda rows, new: jnp.concatenate([rows[:, 1:], new[:, None]], axis=1), self, row
        )


class Particles(NamedTuple):
    """Every leaf has the particles on its first axis."""

    statistics: SufficientStatistics
    gamma_draws: Float[Array, "size m"]
    """The draws that make the next row's variances. They have no units, which may yet change."""
    filters: SimulatedFilter
    lag_buffer: LagBuffer

    @staticmethod
    def start(
        prior: NoisePrior, belief: Belief, *, size: int, lag: int, channels: int, noises: int
    ) -> "Particles":
        """Identical particles, for the rows before any unit is known."""
        states = belief.mean.size

        def zeros(*shape: int) -> Array:
            return jnp.zeros((size, *shape), belief.mean.dtype)

        statistics = SufficientStatistics.start(prior, size, noises)
        filters = SimulatedFilter(belief=stack_of(belief, size), error=zeros(states))
        records = SimulationRecord(
            simulated=zeros(noises),
            sensitivity=zeros(noises),
            score=zeros(channels),
            gain=zeros(states, channels),
        )
        row = LagBuffer.of_row(filters, records)
        return Particles(
            statistics=statistics,
            gamma_draws=statistics.posterior_shape(prior),
            filters=filters,
            lag_buffer=jax.tree.map(lambda x: jnp.repeat(x[:, None], lag + 1, axis=1), row),
        )

    def variances(self, prior: NoisePrior, units: Float[Array, " m"]) -> Float[Array, "size m"]:
        """Each particle's draw of the noises' variances, for the next row."""
        return self.statistics.posterior_rate(prior, units) / self.gamma_draws


def move_hyperparameters(
    key: PRNGKeyArray,
    statistics: SufficientStatistics,
    particle_weights: Float[Array, " size"],
    ancestors: Int[Array, " size"],
    shrinkage_factor: Float[Array, ""],
) -> SufficientStatistics:
    """The ancestors' statistics, after Beta kernels on a and b and a Dirichlet kernel on shares."""
    # A Beta distribution is a Dirichlet distribution on a fraction and its complement.
    pairs = jnp.stack([statistics.fractions, 1 - statistics.fractions], axis=-1)
    beta = shrinkage.dirichlet_parameters(particle_weights, pairs, shrinkage_factor)
    dirichlet = shrinkage.dirichlet_parameters(
        particle_weights, statistics.shares, shrinkage_factor
    )
    log_pairs, log_shares = draws.log_gamma_arrays(key, beta[ancestors], dirichlet[ancestors])
    return take(statistics, ancestors)._replace(
        fractions=shrinkage.as_shares(log_pairs)[..., 0], shares=shrinkage.as_shares(log_shares)
    )
