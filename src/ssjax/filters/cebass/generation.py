"""One step of CE-BASS: propose descendants, keep the best, and report."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.trees import select, take
from ssjax.core.results import Step
from ssjax.filters.cebass import backsampling, candidates, crowding, inflation
from ssjax.filters.cebass.candidates import AnomalyPrior, Fresh, Row
from ssjax.filters.cebass.state import CEBASSInfo, CEBASSState, WeightedParticles
from ssjax.math.sampling import resampling
from ssjax.math.sampling.fast_keys import split_off
from ssjax.math.sampling.mixtures import moments_if_known


def next_generation(
    state: CEBASSState,
    row: Row,
    prior: AnomalyPrior,
    descendants: int,
    horizons: np.ndarray,
    wanted: np.ndarray,
) -> tuple[CEBASSState, Step]:
    """Algorithm 2 of Fisch et al. (2020), which is their algorithm 1 if there is no backlog."""
    count, channels, backlog = state.log_weights.size, row.y.size, state.backlog
    key, fast_key = split_off(state.key)
    noise_key, uniform_key = jax.random.split(fast_key)
    uniforms = jax.random.uniform(uniform_key, (2,), row.y.dtype)
    noise = inflation.draw_noise(noise_key, prior.shape, (prior.scales.size, descendants, count))

    fresh = candidates.propose(state, row, prior, noise)
    groups = [fresh.typical, fresh.anomalous.log_weight.ravel()]
    first_late, late, horizons = sum(group.size for group in groups), None, horizons[1:]
    if backlog is not None:
        backlog = backsampling.extend(backlog, state, row, prior, fresh.now)
        # A gap brings no news, and sampling again there would only add noise to its density.
        news = jnp.any(~jnp.isnan(row.y))
        late = backsampling.propose(backlog, horizons, news & wanted[1:], prior, noise)
        taken = backsampling.share_taken(late, horizons, fresh.now.latest, channels)
        groups = [groups[0] + jnp.log1p(-taken), groups[1], late.proposal.log_weight.ravel()]

    log_weights, log_density = resampling.normalize(jnp.concatenate(groups))
    chosen, log_weights = resampling.prune(uniforms[0], log_weights, count)
    choices = jax.vmap(candidates.choose, (None, None, 0))(fresh, state.trail, chosen)
    if backlog is not None and late is not None:
        indices = jnp.maximum(chosen - first_late, 0)
        earlier = backsampling.choose(backlog, late, horizons, channels, indices)
        # What is diffuse does not depend on the anomalies, so every particle has the same.
        earlier = earlier._replace(belief=earlier.belief._replace(start=choices.belief.start))
        choices = jax.vmap(select)(chosen < first_late, choices, earlier)
        backlog = backsampling.close(backlog, late, prior.log_typical - log_density)

    inherited = take(fresh.now.latest, chosen % count)
    ages = (state.ages + 1) % state.ages.size
    become = jax.vmap(candidates.become_particle, (0, 0, None))
    beliefs, latest, trail = become(choices, inherited, ages)
    log_weights = resampling.normalize(log_weights)[0]
    after = state._replace(
        beliefs=beliefs,
        log_weights=log_weights,
        latest=latest,
        trail=trail,
        ages=ages,
        backlog=backlog,
        key=key,
    )
    step = _report(state, fresh, after, log_density)
    return after._replace(log_weights=crowding.thin(after, uniforms[1])), step


def _report(
    before: CEBASSState, fresh: Fresh, after: CEBASSState, log_density: Float[Array, ""]
) -> Step:
    anomalous = fresh.anomalous.log_weight
    _, predictive = resampling.normalize(jnp.concatenate([fresh.typical, anomalous.ravel()]))
    probability = jnp.minimum(jnp.sum(jnp.exp(anomalous - log_density), axis=(1, 2)), 1)
    oldest = take(after.trail, np.s_[:, jnp.argmax(after.ages)[None]])
    lagged_probability, lagged_size = take(oldest.summary(after.log_weights, probability.size), 0)
    covs = jax.vmap(lambda belief: belief.reported_cov)(after.beliefs)
    mixture = WeightedParticles(jnp.exp(after.log_weights), after.beliefs.mean, covs)
    mean, cov = moments_if_known(*mixture)
    expected, expected_cov = moments_if_known(
        jnp.exp(before.log_weights), fresh.now.expected, fresh.now.expected_cov
    )
    info = CEBASSInfo(probability, fresh.size, lagged_probability, lagged_size, predictive, mixture)
    return Step(mean, cov, expected, expected_cov, log_density, info)
