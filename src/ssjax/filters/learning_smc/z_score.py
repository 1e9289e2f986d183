"""The z-score proposal for a row's noise weights.

A large forecast error in a cell is attributed to one of the noises that reach the cell, or to
none. Each noise gets the z-score that it would need to explain the cell alone, and is selected in
proportion to the Student t density of that score. The selected noise's degrees of freedom and
weight are drawn given its score, and the others from the prior. So however large an error is, some
particles call it an outlier and some a break, and the next row decides.

Particles are the last axis here, where arithmetic is fastest. Sums over the noises are written
with Python's `sum`, which XLA sees as elementwise additions and not as a reduction.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ssjax.filters.learning_smc.scale_estimator import Units
from ssjax.filters.learning_smc.student_mixture import StudentMixture
from ssjax.filters.learning_smc.system import Predictive, UnitScaleSystem, cov_from_loadings
from ssjax.math import linalg
from ssjax.math.gaussian import LOG_TWO_PI
from ssjax.math.sampling import draws

# A noise is a candidate at the first cell where it has this share of its largest squared effect.
_CANDIDATE_EFFECT_SHARE = 0.1
# The share of particles that try a large value of a shock that only later rows can see.
_HIDDEN_SHOCK_SHARE = 0.03
# The largest share of particles that are divided evenly among a cell's candidates.
_LARGEST_DEFENSIVE_SHARE = 0.5


class ProposalContext(NamedTuple):
    """What the proposals of all particles share at a row."""

    mixture: StudentMixture
    y: Float[Array, " p"]
    """With NaN also where a cell depends on a diffuse state, and so is not scored."""
    loadings: Float[Array, "p m"]
    candidates: Bool[Array, "p m"]
    """The noises to which each cell may be attributed. No noise is a candidate twice."""
    hidden_shock_probabilities: Float[Array, " m"]
    """The probability of proposing a large value of a shock that moves no cell of this row."""
    immediate_units: Float[Array, " m"]
    """The size of that value."""

    @staticmethod
    def of(
        mixture: StudentMixture, system: UnitScaleSystem, diffuse: Bool[Array, " p"], units: Units
    ) -> "ProposalContext":
        """The context of a row, whose `diffuse` cells depend on a diffuse state."""
        loadings = system.loadings
        p, m = loadings.shape
        y = jnp.where(diffuse, jnp.nan, system.y)
        effects = jnp.where(jnp.isnan(y)[:, None], 0, (loadings / units.values[:p, None]) ** 2)
        visible = effects > _CANDIDATE_EFFECT_SHARE * jnp.max(effects, axis=0)
        candidates = visible & (jnp.arange(p)[:, None] == jnp.argmax(visible, axis=0))

        is_shock = jnp.arange(m) >= p
        hidden = is_shock & system.active & ~jnp.any(candidates, axis=0)
        hidden = (hidden & jnp.any(~jnp.isnan(y))).astype(y.dtype)
        probabilities = _HIDDEN_SHOCK_SHARE * hidden / jnp.maximum(jnp.sum(hidden), 1)
        return ProposalContext(
            mixture=mixture,
            y=y,
            loadings=loadings,
            candidates=candidates,
            hidden_shock_probabilities=probabilities,
            immediate_units=units.immediate,
        )


class ProposalDraw(NamedTuple):
    """Each particle's attribution of each cell."""

    selected: Bool[Array, "p m size"]
    """The noise to which the cell is attributed, if any."""
    squared_scores: Float[Array, "p m size"]
    """The squared z-score that each noise would need to explain the cell."""
    log_jacobians: Float[Array, "p m size"]
    """What turns the log density of a z-score into the cell's; -inf for all but the candidates."""
    gaussian_log_density: Float[Array, "p size"]
    """The log density of the cell when it is attributed to no noise."""
    log_ratio: Float[Array, "p size"]
    """The log of the cell's density under the attribution, over the probability of drawing that."""
    log_predictive: Float[Array, "p size"]
    """The log of the cell's approximate predictive density, up to a constant."""


_ErrorsAndCov: TypeAlias = tuple[Float[Array, "p size"], Float[Array, "p p size"]]
"""The forecast errors and their covariance, given the cells so far."""


def attribute_cells(
    uniforms: Float[Array, "p size"],
    context: ProposalContext,
    predictives: Predictive,
    variances: Float[Array, "size m"],
    shares: Float[Array, "size m d"],
) -> ProposalDraw:
    """Attribute each cell in turn, given the attributions of those before it."""
    variances = variances.T
    shares = jnp.swapaxes(shares, 0, 1)

    def added_cov(variances: Float[Array, "m size"]) -> Float[Array, "p p size"]:
        return jax.vmap(cov_from_loadings, in_axes=(None, 1), out_axes=2)(
            context.loadings, variances
        )

    def next_cell(
        carry: _ErrorsAndCov, inputs: tuple[Int[Array, ""] | int, Float[Array, " size"]]
    ) -> tuple[_ErrorsAndCov, ProposalDraw]:
        errors, cov = carry
        cell, cell_uniforms = inputs
        scored = ~jnp.isnan(context.y[cell]) & (cov[cell, cell] > 0)
        error = jnp.where(scored, errors[cell], 0)
        draw = _attribute_cell(
            cell_uniforms,
            context.mixture,
            shares,
            candidates=context.candidates[cell][:, None],
            error=error,
            error_variance=jnp.where(scored, cov[cell, cell], 1),
            contributions=variances * context.loadings[cell][:, None] ** 2,
        )
        # Inflate the selected noise to its z-score, and condition the other cells on this one.
        inflation = variances * jnp.maximum(draw.squared_scores - 1, 0)
        cov = cov + added_cov(jnp.where(draw.selected, inflation, 0))
        gain = jnp.where(scored, cov[cell] * linalg.safe_reciprocal(cov[cell, cell]), 0)
        return (errors - gain * error, cov - gain[:, None] * cov[cell]), draw

    errors = (context.y - predictives.mean).T
    cov = jnp.moveaxis(predictives.cov, 0, 2) + added_cov(variances)
    channels = context.y.size
    if channels == 1:
        _, draw = next_cell((errors, cov), (0, uniforms[0]))
        return jax.tree.map(lambda x: x[None], draw)
    _, draw = lax.scan(next_cell, (errors, cov), (jnp.arange(channels), uniforms))
    return draw


def _attribute_cell(
    uniforms: Float[Array, " size"],
    mixture: StudentMixture,
    shares: Float[Array, "m size d"],
    *,
    candidates: Bool[Array, "m 1"],
    error: Float[Array, " size"],
    error_variance: Float[Array, " size"],
    contributions: Float[Array, "m size"],
) -> ProposalDraw:
    """Attribute one cell, of whose `error_variance` each noise makes its contribution."""
    contributions = jnp.where(candidates, contributions, error_variance)
    # A noise must explain the error less all the rest, whose mean square adds to the error's.
    other_variance = jnp.maximum(error_variance - contributions, 0)
    squared_scores = (error**2 + other_variance) / contributions
    log_jacobians = jnp.where(candidates, -jnp.log(contributions) / 2, -jnp.inf)
    log_student = log_jacobians + mixture.log_density(shares, squared_scores)
    log_gaussian = -(LOG_TWO_PI + jnp.log(error_variance) + error**2 / error_variance) / 2
    log_predictive = _log_sum_exp(log_gaussian, log_student)

    # The less likely the cell is as a Gaussian, the more particles try its unlikely explanations.
    gaussian_posterior = jnp.exp(log_gaussian - log_predictive)
    student_posterior = jnp.exp(log_student - log_predictive)
    defensive_share = jnp.maximum(_LARGEST_DEFENSIVE_SHARE - gaussian_posterior, 0)
    even = candidates / jnp.maximum(jnp.sum(candidates, dtype=error.dtype), 1)
    none_probability = (1 - defensive_share) * gaussian_posterior
    noise_probabilities = (1 - defensive_share) * student_posterior + defensive_share * even

    choice = draws.categorical_from_uniform(uniforms, [none_probability, *noise_probabilities])
    selected = choice == 1 + jnp.arange(candidates.shape[0])[:, None]

    def of_choice(if_none: Float[Array, " size"], by_noise: Float[Array, "m size"]) -> Array:
        return jnp.where(choice == 0, if_none, sum(jnp.where(selected, by_noise, 0)))

    log_probability = jnp.log(of_choice(none_probability, noise_probabilities))
    return ProposalDraw(
        selected=selected,
        squared_scores=squared_scores,
        log_jacobians=log_jacobians,
        gaussian_log_density=log_gaussian,
        log_ratio=of_choice(log_gaussian, log_student) - log_probability,
        log_predictive=log_predictive,
    )


def propose_noise_weights(
    uniforms: Float[Array, "3 m size"],
    context: ProposalContext,
    draw: ProposalDraw,
    variances: Float[Array, "size m"],
    shares: Float[Array, "size m d"],
) -> tuple[Float[Array, "size m"], Float[Array, " size"]]:
    """Each particle's noise weights, and the log of their prior over their proposal density."""
    variances = variances.T
    shares = jnp.swapaxes(shares, 0, 1)
    for_weights = uniforms[:2]
    for_hidden_shocks = uniforms[2]
    hidden_probabilities = context.hidden_shock_probabilities[:, None]
    hidden = hidden_probabilities > 0

    squares = jnp.sum(jnp.where(context.candidates[..., None], draw.squared_scores, 0), axis=0)
    squares = jnp.where(hidden, context.immediate_units[:, None] ** 2 / variances, squares)
    conditional = jnp.any(draw.selected, axis=0) | (for_hidden_shocks < hidden_probabilities)
    noise_weights, _ = context.mixture.draw(for_weights, shares, squares, conditional)

    # The attribution is an auxiliary variable, whose target is its probability given the weights:
    # the cell's density under that attribution, over the sum of those under all.
    log_given_weight = (jnp.log(noise_weights) - noise_weights * squares - LOG_TWO_PI) / 2
    log_by_noise = jnp.swapaxes(draw.log_jacobians + log_given_weight, 0, 1)
    log_total = _log_sum_exp(draw.gaussian_log_density, log_by_noise)
    log_ratio = jnp.sum(draw.log_ratio - log_total, axis=0)

    # A hidden shock's weight comes from the mixture `(1 - q) p(w) + q p(w | z)`, and by Bayes' rule
    # `p(w | z) / p(w) = p(z | w) / p(z)`.
    posterior_over_prior = jnp.exp(log_given_weight - context.mixture.log_density(shares, squares))
    mixture_over_prior = jnp.where(hidden, 1 + hidden_probabilities * (posterior_over_prior - 1), 1)
    return noise_weights.T, log_ratio - jnp.log(functools.reduce(jnp.multiply, mixture_over_prior))


def _log_sum_exp(first: Float[Array, "..."], others: Float[Array, "m ..."]) -> Float[Array, "..."]:
    """`log(exp(first) + sum(exp(others)))`, in elementwise operations."""
    peak = functools.reduce(jnp.maximum, others, first)
    return peak + jnp.log(sum(jnp.exp(others - peak), jnp.exp(first - peak)))
