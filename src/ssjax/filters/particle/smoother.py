"""Smoothing by backward simulation (Godsill, Doucet and West 2004).

A path steps back to a particle with a probability proportional to the particle's weight, times the
density of the transition from it to where the path is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ssjax.backend.branching import branch_on_cpu
from ssjax.backend.trees import select, take
from ssjax.core.backward import invertible
from ssjax.core.scan_backward import scan_backward
from ssjax.core.series import Series
from ssjax.filters.particle.count_dynamics import CountDynamics
from ssjax.filters.particle.dynamics import (
    GeneralDynamics,
    LinearDynamics,
    NonlinearDynamics,
    States,
)
from ssjax.filters.particle.row import Dynamics, ParticleModel, dynamics_at
from ssjax.math import linalg
from ssjax.math.gaussian import smoothing
from ssjax.math.gaussian.belief import Belief
from ssjax.math.sampling import draws, mixtures
from ssjax.models.angles import nearest_turn
from ssjax.models.counts import linear_part

# A state that moves without noise must match its prediction to within this many rounding errors.
_ROUNDING_MARGIN = 16


class FilteredParticles(NamedTuple):
    """What the forward pass stores of each row."""

    states: States
    log_weights: Float[Array, " size"]
    kalman_belief: Belief | None


class ParticleSmootherInfo(NamedTuple):
    """The particle smoother's own outputs."""

    effective_sample_size: Float[Array, " time"]
    """How many particles each row's smoothed moments rest on."""


def smooth_particles(
    model: ParticleModel,
    series: Series,
    first: Int[Array, ""],
    filtered: FilteredParticles,
    key: PRNGKeyArray,
    paths: int,
) -> tuple[Belief, ParticleSmootherInfo]:
    """The smoothed moments. Each row's use the paths' probabilities, not only their choices."""
    dtype = series.ys.dtype
    state_size = filtered.states.shape[-1]

    def choose(
        key: PRNGKeyArray, states: States, log_weights: Float[Array, "paths size"]
    ) -> tuple[States, tuple[Belief, Array]]:
        weights = jax.nn.softmax(log_weights, axis=1)
        bounds = jnp.cumsum(weights, axis=1)
        points = (1 - draws.uniform(key, (paths, 1), dtype)) * bounds[:, -1:]
        chosen = jnp.argmax((bounds >= points) & (weights > 0), axis=1)
        marginal = jnp.mean(weights, axis=0)
        mean, cov = mixtures.moments(marginal, states)
        return states[chosen], (Belief(mean=mean, cov=cov), 1 / jnp.sum(marginal**2))

    def of_draws(states: States) -> tuple[States, tuple[Belief, Array]]:
        mean, cov = mixtures.moments(jnp.full(paths, 1 / paths, dtype), states)
        return states, (Belief(mean=mean, cov=cov), jnp.asarray(paths, dtype))

    def step(later: States, t: Array, dynamics: Dynamics) -> tuple[States, tuple[Belief, Array]]:
        row = take(filtered, t)
        row_key = jax.random.fold_in(key, t)

        def by_particles() -> tuple[States, tuple[Belief, Array]]:
            log_moves = _log_transition_densities(dynamics, row.states, later)
            return choose(row_key, row.states, row.log_weights + log_moves)

        def by_kalman() -> tuple[States, tuple[Belief, Array]]:
            linear = linear_part(model)
            moves = dynamics.signal if isinstance(dynamics, CountDynamics) else dynamics
            assert linear is not None and row.kalman_belief is not None
            assert isinstance(moves, LinearDynamics)
            transition = invertible(linear, row.kalman_belief, moves.transition)
            normals = draws.normal(row_key, (paths, state_size), dtype)
            return of_draws(smoothing.draw_before(row.kalman_belief, transition, later, normals))

        if row.kalman_belief is None:
            return by_particles()
        return branch_on_cpu(row.kalman_belief.in_diffuse_phase, by_kalman, by_particles)

    end = take(filtered, series.last_row)
    end_key = jax.random.fold_in(key, series.last_row)
    start = choose(end_key, end.states, jnp.tile(end.log_weights, (paths, 1)))
    if end.kalman_belief is not None:
        normals = draws.normal(end_key, (paths, state_size), dtype)
        exact = of_draws(smoothing.draw(end.kalman_belief, normals))
        start = select(end.kalman_belief.in_diffuse_phase, exact, start)
    carry, last = start
    smoothed, sizes = scan_backward(
        model,
        series,
        first,
        step,
        carry=carry,
        last=last,
        read=lambda model, row, dt: dynamics_at(model, row, dt, dtype),
    )
    return _without_gradient(smoothed), ParticleSmootherInfo(effective_sample_size=sizes)


@jax.custom_jvp
def _without_gradient(smoothed: Belief) -> Belief:
    return smoothed


@_without_gradient.defjvp
def _refuse(primals: tuple[Belief], tangents: tuple[Belief]) -> tuple[Belief, Belief]:
    raise TypeError(
        "The particle smoother chooses among particles, so its gradient would be biased. "
        "Differentiate `filter` or `log_likelihood`, or smooth with a method that does not draw."
    )


def _log_transition_densities(
    dynamics: Dynamics, states: States, later: Float[Array, "paths n"]
) -> Float[Array, "paths size"]:
    """From each particle to each later state, up to a term that is the same for all particles."""
    if isinstance(dynamics, GeneralDynamics):
        return dynamics.log_transition_densities(states, later)
    if isinstance(dynamics, CountDynamics):
        dynamics = dynamics.signal
    means = dynamics.look_ahead(None, None, states)
    moves = later[:, None] - means
    if isinstance(dynamics, NonlinearDynamics):
        moves = nearest_turn(moves, jnp.zeros_like(moves), dynamics.state_angles)
    loadings, variances = linalg.ldl(dynamics.transition.cov)
    unmixing = linalg.unit_lower_inverse(loadings)
    shocks = jnp.einsum("ij,abj->abi", unmixing, moves, precision="highest")
    log_densities = -jnp.sum(shocks**2 * linalg.safe_reciprocal(variances), axis=-1) / 2

    # Where there is no noise, only a particle that leads exactly there can be the one before.
    sizes = jnp.maximum(jnp.max(jnp.abs(states), axis=0), jnp.max(jnp.abs(later), axis=0))
    if isinstance(dynamics, LinearDynamics):
        sizes = sizes + linalg.matvec(jnp.abs(dynamics.transition.matrix), sizes)
    rounding = linalg.rounding_error(linalg.matvec(jnp.abs(unmixing), sizes), len(sizes))
    misses = (variances == 0) & (jnp.abs(shocks) > _ROUNDING_MARGIN * rounding)
    return jnp.where(jnp.any(misses, axis=-1), -jnp.inf, log_densities)
