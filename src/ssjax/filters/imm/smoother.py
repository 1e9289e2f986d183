"""Smoothing a model that switches among modes (Kim 1994)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ssjax.backend.trees import take
from ssjax.core.scan_backward import scan_backward
from ssjax.core.series import Series
from ssjax.math.gaussian.belief import Belief, Transition
from ssjax.math.gaussian.smoothing import rts_step
from ssjax.math.sampling.mixtures import collapse
from ssjax.math.sampling.resampling import normalize
from ssjax.models.base import Index, LinearModel, TimeDelta


class ModeBeliefs(NamedTuple):
    """The state given each mode, and the modes' log probabilities."""

    beliefs: Belief
    log_weights: Float[Array, "*time modes"]

    def collapsed(self) -> tuple[Belief, Float[Array, " modes"]]:
        """One Gaussian for the state, and the probabilities."""
        weights = jnp.exp(self.log_weights)
        return collapse(weights, self.beliefs), weights


def kim_smooth(
    model: LinearModel,
    series: Series,
    first: Int[Array, ""],
    filtered: ModeBeliefs,
    log_switching: Float[Array, "modes modes"],
    transitions_at: Callable[[LinearModel, Index, TimeDelta, Belief], Transition],
) -> tuple[Belief, Float[Array, "time modes"]]:
    """The smoothed beliefs and probabilities of the modes.

    Each pair of a mode now and a mode next gets an RTS step. The approximation is that, given the
    next mode, later rows say nothing more of the present one. A step costs modes^2 RTS steps.
    `transitions_at` gives every mode's transition out of these beliefs.
    """

    def step(
        later: ModeBeliefs, t: Array, row: tuple[LinearModel, TimeDelta]
    ) -> tuple[ModeBeliefs, tuple[Belief, Array]]:
        now = take(filtered, t)
        current, dt = row
        transitions = transitions_at(current, first + t + 1, dt, now.beliefs)
        # Entry (k, j) is the log probability of mode j now, given mode k next.
        log_origins, _ = jax.vmap(normalize)(log_switching.T + now.log_weights)
        log_nexts, log_weights = jax.vmap(normalize)(log_origins.T + later.log_weights)

        def of_mode(belief: Belief, log_nexts: Array) -> Belief:
            pairs = jax.vmap(rts_step, (None, 0, 0))(belief, transitions, later.beliefs)
            return collapse(jnp.exp(log_nexts), pairs)

        smoothed = ModeBeliefs(
            beliefs=jax.vmap(of_mode)(now.beliefs, log_nexts), log_weights=normalize(log_weights)[0]
        )
        return smoothed, smoothed.collapsed()

    last = take(filtered, series.last_row)
    last = last._replace(beliefs=jax.vmap(Belief.with_weak_merged)(last.beliefs))
    return scan_backward(
        model,
        series,
        first,
        step,
        carry=last,
        last=last.collapsed(),
        read=lambda model, row, dt: (model, dt),
    )
