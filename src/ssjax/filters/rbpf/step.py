"""One step of the RBPF: resample, propose mixing variables, run the Kalman filters, reweight."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.trees import take
from ssjax.core.results import Step
from ssjax.filters.rbpf.bank import KalmanBank, scalings_at
from ssjax.filters.rbpf.proposal import GuideUniforms, guided_proposal
from ssjax.filters.rbpf.state import RBPFState
from ssjax.filters.start.mixture import restart_after_gross_outliers
from ssjax.math.gaussian.belief import Belief, with_diffuse_phase
from ssjax.math.sampling import draws, resampling
from ssjax.math.sampling.mixtures import reported_moments
from ssjax.math.sampling.resampling import Scheme, keep_gradient
from ssjax.models.noise.markov import MixingState
from ssjax.models.noise.sources import Source


class _KernelRandomness(NamedTuple):
    """What one source's kernel needs to move its variables."""

    link_key: PRNGKeyArray
    link_uniforms: Float[Array, "particles count"]
    value_key: PRNGKeyArray


class _RowRandomness(NamedTuple):
    """All the randomness of one step."""

    resampling_key: PRNGKeyArray
    kernels: dict[str, _KernelRandomness]
    guide: GuideUniforms | None
    """None if the proposal is the kernels alone."""


class _Reweighted(NamedTuple):
    """What a step yields beside the beliefs."""

    mixing: dict[str, MixingState]
    log_weights: Float[Array, " particles"]
    step: Step


def rbpf_step(
    state: RBPFState,
    bank: KalmanBank,
    y: Float[Array, " p"],
    *,
    guided: bool,
    scheme: Scheme,
    resample_below: Float[Array, ""],
) -> tuple[RBPFState, Step]:
    """Take in one row. The caller moves the state's clock, and adds the step's `info`."""
    sources = bank.sources
    key, randomness = _draw_row_randomness(state, sources, guided)
    ancestors, log_weights = resampling.resample_if_needed(
        randomness.resampling_key, state.log_weights, scheme, resample_below
    )
    previous = {name: state.mixing[name].value[ancestors] for name in sources}
    drawn = {
        name: _draw_from_kernel(source, previous[name], randomness.kernels[name])
        for name, source in sources.items()
    }

    def advance(beliefs: Belief) -> tuple[Belief, _Reweighted]:
        expected, expected_cov = bank.forecast(beliefs, jnp.exp(log_weights), previous, drawn)
        mixing = drawn
        log_prior = log_weights
        if randomness.guide is not None:
            mixing, log_ratio = guided_proposal(bank, beliefs, y, previous, drawn, randomness.guide)
            log_prior = log_prior + log_ratio
        for name, source in sources.items():
            log_prior = log_prior + _keep_kernel_gradient(source, previous[name], mixing[name])

        beliefs, innovations = bank.update(beliefs, scalings_at(sources, mixing), y)
        log_posterior, log_density = resampling.normalize(log_prior + innovations.log_density)
        mean, cov = reported_moments(jnp.exp(log_posterior), beliefs)
        # A missing row scores exactly zero, but its gradient is part of the telescoping sum.
        log_density = jnp.where(jnp.all(jnp.isnan(y)), keep_gradient(log_density), log_density)
        step = Step(
            mean=mean,
            cov=cov,
            expected=expected,
            expected_cov=expected_cov,
            log_density=log_density,
        )
        return beliefs, _Reweighted(mixing=mixing, log_weights=log_posterior, step=step)

    beliefs, result = with_diffuse_phase(advance, take(state.beliefs, ancestors))
    step = result.step
    start = state.start
    if start is not None:
        start, beliefs, step = restart_after_gross_outliers(
            start,
            bank.ordinary_row(state.clock.row, drawn, y),
            before=state.beliefs,
            log_weights=state.log_weights,
            after=beliefs,
            step=step,
        )
    state = state._replace(
        beliefs=beliefs, mixing=result.mixing, log_weights=result.log_weights, key=key, start=start
    )
    return state, step


def _draw_row_randomness(
    state: RBPFState, sources: dict[str, Source], guided: bool
) -> tuple[PRNGKeyArray, _RowRandomness]:
    """The next step's key, and this step's randomness.

    On the CPU each use of a key is a loop of its own to compile and run, so the key is split once,
    and one call draws the uniforms of every source.
    """
    next_key, resampling_key, uniform_key, *kernel_keys = jax.random.split(
        state.key, 3 + 2 * len(sources)
    )
    if not sources:
        return next_key, _RowRandomness(resampling_key=resampling_key, kernels={}, guide=None)

    # The uniforms have a column for each variable. The layers are for the kernel's link, and then
    # for the guided proposal's choice of source, swap and quantile.
    columns = {}
    width = 0
    for name, source in sources.items():
        columns[name] = slice(width, width + source.count)
        width += source.count
    layers = 4 if guided else 1
    particles = state.log_weights.size
    uniforms = draws.uniform(uniform_key, (layers, particles, width), state.log_weights.dtype)

    kernels = {
        name: _KernelRandomness(
            link_key=kernel_keys[2 * index],
            link_uniforms=uniforms[0, :, columns[name]],
            value_key=kernel_keys[2 * index + 1],
        )
        for index, name in enumerate(sources)
    }
    guide = None
    if guided:
        _, source_choice, swap, quantile = uniforms
        guide = GuideUniforms(
            source_choice=source_choice[:, :1],
            swap={name: swap[:, columns[name]] for name in sources},
            quantile={name: quantile[:, columns[name]] for name in sources},
        )
    return next_key, _RowRandomness(resampling_key=resampling_key, kernels=kernels, guide=guide)


def _draw_from_kernel(
    source: Source, previous: Float[Array, "particles count"], randomness: _KernelRandomness
) -> MixingState:
    link = source.kernel.draw_link(randomness.link_key, randomness.link_uniforms, previous)
    return source.kernel.step(randomness.value_key, link, previous)


def _keep_kernel_gradient(
    source: Source, previous: Float[Array, "particles count"], current: MixingState
) -> Float[Array, " particles"]:
    """Zeros that have the gradient of the kernel's log density, through which tails are learned."""
    kernel = source.kernel
    log_value_density = kernel.given(current.link).log_density(current.value)
    log_value_density = jnp.where(kernel.holds(current.link), 0, log_value_density)
    return keep_gradient(jnp.sum(kernel.log_link(current, previous) + log_value_density, axis=1))
