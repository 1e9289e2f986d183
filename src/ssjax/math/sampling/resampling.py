"""Resampling, shared by the particle methods. Weights are logs and need not be normalised.

Nothing here sorts or scatters, since either would keep XLA from fusing a filter's loop.
"""

import math
from typing import Literal, NamedTuple, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.backend.branching import by_platform

Scheme: TypeAlias = Literal["multinomial", "stratified", "systematic", "residual"]
SCHEMES: tuple[Scheme, ...] = get_args(Scheme)

# Up to this many pairs of a weight and a point, all are compared in place of a binary search.
_LARGEST_DIRECT_SEARCH = 64 * 64


def normalize(log_weights: Float[Array, " k"]) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    """The normalised log-weights, and the log of the weights' sum."""
    peak = lax.stop_gradient(jnp.max(log_weights))
    shifted = log_weights - peak
    log_total = jnp.log(jnp.sum(jnp.exp(shifted)))
    return shifted - log_total, peak + log_total


def log_probabilities(probabilities: Float[Array, "..."]) -> Float[Array, "..."]:
    """Logs that stay finite at zero, so that sums, differences and gradients of them do."""
    impossible = probabilities == 0
    # Sixteen of these can be added without overflow.
    least = float(jnp.finfo(probabilities.dtype).min) / 16
    return jnp.where(impossible, least, jnp.log(jnp.where(impossible, 1, probabilities)))


def effective_sample_size(log_weights: Float[Array, " k"]) -> Float[Array, ""]:
    """`1 / sum(w^2)` for the normalised weights w (Kong, Liu and Wong 1994)."""
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    return jnp.sum(weights) ** 2 / jnp.sum(weights**2)


def running_sum(x: Float[Array, " k"]) -> Float[Array, " k"]:
    """The cumulative sum. On the CPU a plain loop is faster than `jnp.cumsum`, and monotone."""

    def add(total: Array, term: Array) -> tuple[Array, Array]:
        total = total + term
        return total, total

    def sequential(x: Array) -> Array:
        _, totals = lax.scan(add, jnp.zeros_like(x[0]), x)
        return totals

    return lax.platform_dependent(x, cpu=sequential, default=jnp.cumsum)


def inverse_cdf(weights: Float[Array, " k"], points: Float[Array, " m"]) -> Int[Array, " m"]:
    """The index at each point of [0, 1) along the weights. A zero weight is never chosen."""
    bounds = running_sum(weights)
    # Rounding must not carry a point to the total, past the last positive weight.
    largest_point = bounds[-1] * (1 - float(jnp.finfo(weights.dtype).eps))
    points = jnp.minimum(points * bounds[-1], largest_point)
    direct = bounds.size * points.size <= _LARGEST_DIRECT_SEARCH
    found = jnp.searchsorted(bounds, points, "right", method="compare_all" if direct else "scan")
    return jnp.minimum(found, weights.size - 1).astype(jnp.int32)


def resample(
    key: PRNGKeyArray,
    log_weights: Float[Array, " k"],
    scheme: Scheme = "systematic",
    count: int | None = None,
) -> Int[Array, " count"]:
    """Indices whose expected counts are proportional to the weights; k of them by default."""
    count = log_weights.shape[0] if count is None else count
    weights = jnp.exp(lax.stop_gradient(log_weights - jnp.max(log_weights)))
    slots = jnp.arange(count, dtype=weights.dtype)
    uniforms = jax.random.uniform(key, () if scheme == "systematic" else (count,), weights.dtype)
    if scheme == "multinomial":
        return inverse_cdf(weights, uniforms)
    if scheme != "residual":
        # One point in each stratum: at a common offset if systematic, or at its own if stratified.
        return inverse_cdf(weights, (slots + uniforms) / count)
    # Each index gets the whole part of its expected count. The other slots are multinomial.
    expected = weights * (count / jnp.sum(weights))
    copies = jnp.floor(expected)
    total_copies = jnp.sum(copies)
    copied = inverse_cdf(copies, (slots + 0.5) / jnp.maximum(total_copies, 1))
    return jnp.where(slots < total_copies, copied, inverse_cdf(expected - copies, uniforms))


def resample_if_needed(
    key: PRNGKeyArray,
    log_weights: Float[Array, " k"],
    scheme: Scheme = "systematic",
    threshold: Float[Array, ""] | float = 1.0,
) -> tuple[Int[Array, " k"], Float[Array, " k"]]:
    """Resample when the effective sample size is under `threshold * k`; always if that is 1.

    Takes normalised log-weights, and returns the ancestors and their new log-weights. These keep
    the gradient of the old ones (Scibior and Wood 2021), so that differentiating a filter gives
    a consistent estimate of the score.
    """
    size = log_weights.shape[0]
    needed = (effective_sample_size(log_weights) < threshold * size) | (threshold >= 1)
    unchanged = jnp.arange(size, dtype=jnp.int32)
    ancestors = jnp.where(needed, resample(key, log_weights, scheme), unchanged)
    equal_log_weights = keep_gradient(log_weights[ancestors]) - math.log(size)
    return ancestors, jnp.where(needed, equal_log_weights, log_weights)


def keep_gradient(log_weights: Float[Array, " k"]) -> Float[Array, " k"]:
    """Zeros that have the derivatives of `log_weights`, of every order."""
    finite = jnp.where(jnp.isfinite(log_weights), log_weights, 0)
    return finite - lax.stop_gradient(finite)


class _CutSearch(NamedTuple):
    log_cut: Float[Array, ""]
    above: Int[Array, ""]
    """How many candidates are at or above the cut."""
    unfinished: Bool[Array, ""]


def prune(
    uniform: Float[Array, ""], log_weights: Float[Array, " k"], count: int
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """Keep `count` of k candidates without duplicates, by Fearnhead and Clifford (2003).

    Candidates above a cut keep their weights. The others survive with probability weight / cut,
    by systematic sampling, and take the cut as their weight. That is unbiased, with the least
    squared error of any such scheme. The cut is found in logs, so a candidate of weight 1e-400
    can survive. Slots that are left over get log-weight -inf.
    """
    fixed = lax.stop_gradient(log_weights)
    log_cut = by_platform(
        cpu=lambda: cut_by_search(fixed, count), other=lambda: cut_by_sorting(fixed, count)
    )
    survival_probabilities = jnp.exp(jnp.minimum(fixed - log_cut, 0))
    survivors = jnp.round(jnp.sum(survival_probabilities))
    slots = jnp.arange(count, dtype=fixed.dtype)
    chosen = inverse_cdf(survival_probabilities, (slots + uniform) / jnp.maximum(survivors, 1))
    new_log_weights = jnp.maximum(fixed[chosen], log_cut) + keep_gradient(log_weights[chosen])
    return chosen, jnp.where(slots < survivors, new_log_weights, -jnp.inf)


def cut_by_search(log_weights: Float[Array, " k"], count: int) -> Float[Array, ""]:
    """The log of the cut c at which `sum min(w / c, 1)` is `count`, by lowering it in rounds."""

    def lower_cut(search: _CutSearch) -> _CutSearch:
        # The next cut shares the weight below this one evenly among the slots that are left.
        below = jnp.where(log_weights >= search.log_cut, -jnp.inf, log_weights)
        peak = jnp.max(below)
        mass = jnp.sum(jnp.exp(below - peak))
        free_slots = jnp.maximum(count - search.above, 1).astype(mass.dtype)
        lowered = jnp.minimum(peak + jnp.log(mass / free_slots), search.log_cut)
        log_cut = jnp.where(peak > -jnp.inf, lowered, search.log_cut)
        above = jnp.sum(log_weights >= log_cut, dtype=jnp.int32)
        unfinished = (above > search.above) & (above < count)
        return _CutSearch(log_cut=log_cut, above=above, unfinished=unfinished)

    start = _CutSearch(
        log_cut=jnp.asarray(jnp.inf, log_weights.dtype),
        above=jnp.zeros((), jnp.int32),
        unfinished=jnp.asarray(True),
    )
    return lax.while_loop(lambda search: search.unfinished, lower_cut, start).log_cut


def cut_by_sorting(log_weights: Float[Array, " k"], count: int) -> Float[Array, ""]:
    """The same with no data-dependent loop. A sort would keep a CPU from fusing the filter.

    If the j largest are kept whole, the rest share `count - j` slots. The cut is the least such
    share.
    """
    descending = -jnp.sort(-log_weights)
    log_rests = lax.cumlogsumexp(descending, reverse=True)[:count]
    slots = count - jnp.arange(len(log_rests), dtype=log_weights.dtype)
    return jnp.min(jnp.where(log_rests > -jnp.inf, log_rests - jnp.log(slots), jnp.inf))
