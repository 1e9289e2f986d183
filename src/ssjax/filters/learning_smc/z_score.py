"""The z-score proposal for a row's weights.

A surprising cell has a culprit: one of the noises that reach it, or none. Each noise gets the
z-score that it would need to explain the cell alone, and is blamed in proportion to the Student t
density of that score. The culprit's degrees of freedom and weight are drawn given its score, and
the others from the prior. So however large a surprise is, some particles call it an outlier and
some a break, and the next row decides.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.filters.learning_smc.design import Design, Outlook, spread
from ssjax.filters.learning_smc.student_mixture import StudentMixture, pick
from ssjax.filters.learning_smc.survey import Units
from ssjax.math import linalg
from ssjax.math.gaussian import LOG_TWO_PI
from ssjax.math.sampling import draws

# A noise stands trial at the first cell where it has this share of its strongest effect.
_VISIBLE = 0.1
# The share of particles that try a large value of a shock that only later rows can see.
_SCOUTS = 0.03


class Scene(NamedTuple):
    """What all particles share at a row."""

    mixture: StudentMixture
    y: Float[Array, " p"]
    """With NaN also where a cell is spent on a diffuse state."""
    loadings: Float[Array, "p m"]
    suspects: Bool[Array, "p m"]
    scouting: Float[Array, " m"]
    """The chance of proposing a large value of a noise that no cell sees."""
    sudden: Float[Array, " m"]

    @staticmethod
    def of(mixture: StudentMixture, design: Design, unknown: Array, units: Units) -> "Scene":
        """The scene of a row, of which the `unknown` cells see a diffuse state."""
        p, loadings = design.y.size, design.loadings
        y = jnp.where(unknown, jnp.nan, design.y)
        strength = jnp.where(jnp.isnan(y)[:, None], 0, (loadings / units.values[:p, None]) ** 2)
        visible = strength > _VISIBLE * jnp.max(strength, axis=0)
        suspects = visible & (jnp.arange(p)[:, None] == jnp.argmax(visible, axis=0))
        hidden = design.active & ~jnp.any(suspects, axis=0) & (jnp.arange(loadings.shape[1]) >= p)
        hidden = (hidden & jnp.any(~jnp.isnan(y))).astype(y.dtype)
        scouting = _SCOUTS * hidden / jnp.maximum(jnp.sum(hidden), 1)
        return Scene(mixture, y, loadings, suspects, scouting, units.sudden)


class Trial(NamedTuple):
    """The verdict on each cell. Particles are the last axis here, where arithmetic is fastest."""

    blamed: Bool[Array, "p m size"]
    squares: Float[Array, "p m size"]
    offsets: Float[Array, "p m size"]
    """With a noise to blame, the log density of the cell less that of the noise's z-score."""
    innocent: Float[Array, "p size"]
    """The log density of the cell with no culprit."""
    log_ratio: Float[Array, "p size"]
    """The log of the verdict's density over its chance."""
    log_guess: Float[Array, "p size"]
    """The log of the cell's approximate predictive density, up to a constant."""


def try_cells(
    key: PRNGKeyArray, scene: Scene, outlooks: Outlook, variances: Array, shares: Array
) -> Trial:
    """Blame each cell in turn, given the verdicts on those before it."""
    (p, m), loadings = scene.loadings.shape, scene.loadings
    spread_all = jax.vmap(spread, (None, 1), 2)

    def try_cell(carry: tuple[Array, Array], cell: tuple) -> tuple[tuple[Array, Array], Trial]:
        (errors, cov), (index, uniforms) = carry, cell
        error, variance = errors[index], cov[index, index]
        scored = ~jnp.isnan(scene.y[index]) & (variance > 0)
        error, variance = jnp.where(scored, error, 0), jnp.where(scored, variance, 1)
        suspects = scene.suspects[index][:, None]
        own = jnp.where(suspects, variances * loadings[index][:, None] ** 2, variance)
        squares = (error**2 + jnp.maximum(variance - own, 0)) / own
        innocent = -(LOG_TWO_PI + jnp.log(variance) + error**2 / variance) / 2
        offsets = jnp.where(suspects, -jnp.log(own) / 2, -jnp.inf)
        guilty = offsets + scene.mixture.log_density(shares, squares)
        log_guess = _log_sum(innocent, guilty)
        # The more surprising the cell, the more particles go to its unlikely explanations.
        clear = jnp.exp(innocent - log_guess)
        boost = jnp.maximum(0.5 - clear, 0)
        even = suspects / jnp.maximum(jnp.sum(suspects, dtype=own.dtype), 1)
        chances = (1 - boost) * jnp.exp(guilty - log_guess) + boost * even
        verdict = pick(uniforms, [(1 - boost) * clear, *chances])
        blamed = verdict == 1 + jnp.arange(m)[:, None]
        log_density = jnp.where(verdict == 0, innocent, sum(jnp.where(blamed, guilty, 0)))
        chance = jnp.where(verdict == 0, (1 - boost) * clear, sum(jnp.where(blamed, chances, 0)))
        trial = Trial(blamed, squares, offsets, innocent, log_density - jnp.log(chance), log_guess)
        extra = jnp.where(blamed, variances * jnp.maximum(squares - 1, 0), 0)
        cov = cov + spread_all(loadings, extra)
        gain = jnp.where(scored, cov[index] * linalg.safe_reciprocal(cov[index, index]), 0)
        return (errors - gain * error, cov - gain[:, None] * cov[index]), trial

    variances, shares = variances.T, jnp.swapaxes(shares, 0, 1)
    cov = jnp.moveaxis(outlooks.cov, 0, 2) + spread_all(loadings, variances)
    start = (scene.y - outlooks.mean).T, cov
    uniforms = draws.uniform(key, start[0].shape, cov.dtype)
    if p == 1:
        return jax.tree.map(lambda x: x[None], try_cell(start, (0, uniforms[0]))[1])
    return lax.scan(try_cell, start, (jnp.arange(p), uniforms))[1]


def _log_sum(first: Float[Array, "..."], others: Float[Array, "m ..."]) -> Float[Array, "..."]:
    peak = functools.reduce(jnp.maximum, others, first)
    return peak + jnp.log(sum(jnp.exp(others - peak), jnp.exp(first - peak)))


def propose(
    key: PRNGKeyArray,
    scene: Scene,
    trial: Trial,
    variances: Float[Array, "size m"],
    shares: Float[Array, "size m d"],
) -> tuple[Float[Array, "size m"], Float[Array, " size"]]:
    """Each particle's weights, and the log of their prior density over their proposal density."""
    variances, shares = variances.T, jnp.swapaxes(shares, 0, 1)
    uniforms = draws.uniform(key, (3, *variances.shape), variances.dtype)
    scouting = scene.scouting[:, None]
    squares = jnp.sum(jnp.where(scene.suspects[..., None], trial.squares, 0), axis=0)
    squares = jnp.where(scouting > 0, scene.sudden[:, None] ** 2 / variances, squares)
    given = jnp.any(trial.blamed, axis=0) | (uniforms[2] < scouting)
    weights, _ = scene.mixture.draw(uniforms[:2], shares, squares, given)
    fits = (jnp.log(weights) - weights * squares - LOG_TWO_PI) / 2
    # The verdict is an auxiliary variable, whose target is its chance given the weights.
    explained = _log_sum(trial.innocent, jnp.swapaxes(trial.offsets + fits, 0, 1))
    lift = jnp.exp(fits - scene.mixture.log_density(shares, squares))
    scouted = functools.reduce(jnp.multiply, jnp.where(scouting > 0, 1 + scouting * (lift - 1), 1))
    return weights.T, jnp.sum(trial.log_ratio - explained, axis=0) - jnp.log(scouted)
