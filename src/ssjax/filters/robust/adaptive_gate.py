"""A gated Kalman filter that resets its covariance when the series has moved for good."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssjax.backend.checks import require, require_count
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.results import Step
from ssjax.filters.robust.recovery import extend_run
from ssjax.math import gaussian, linalg
from ssjax.math.gaussian.belief import Belief, Emission, with_diffuse_phase
from ssjax.models.base import LinearModel, TimeDelta


class AdaptiveGateState(NamedTuple):
    """A Gaussian, and the recent behaviour of each channel's standardised innovation."""

    belief: Belief
    run: Float[Array, " p"]
    """How many observations in succession were beyond the gate on one side, with its sign."""
    bias: Float[Array, " p"]
    """An exponential moving average of the innovations, clipped at the gate."""
    clock: Clock


class _GateDecision(NamedTuple):
    """What the gate concludes from one row, for each channel."""

    rejected: Bool[Array, " p"]
    level_variance: Float[Array, " p"]
    """To add to the variance of the channel's level; `slope_variance` is for its slope."""
    slope_variance: Float[Array, " p"]
    run: Float[Array, " p"]
    bias: Float[Array, " p"]


class AdaptiveGate(CompiledMethod[AdaptiveGateState]):
    """A gated Kalman filter that recovers from a lasting shift, where a plain gate never would.

    Each channel is judged by its standardised innovation `z = v / sqrt(F)`. A cell with
    `|z| > threshold` is treated as missing. Two signs show that the series has moved, and each
    adds to the predicted covariance before the update:

    - After `patience` such cells in succession on one side, the level's variance grows by `v^2`,
      and the last of them is accepted.
    - When the moving average of z exceeds `bias_limit`, the level's variance grows by `F`, and
      the slope's by `F / bias_rows^2`.

    The log density is that of the Gaussian forecast, so it shows outliers in full.
    """

    threshold: float = eqx.field(static=True, default=4.0)
    patience: int = eqx.field(static=True, default=3)
    bias_rows: int = eqx.field(static=True, default=64)
    """The memory of the moving average."""
    bias_limit: float = eqx.field(static=True, default=0.65)
    level_states: tuple[int, ...] | None = eqx.field(static=True, default=None)
    """For each channel, the state that is its level. By default, all the states that it observes
    share a shift, in proportion to their entries in the observation matrix."""
    slope_states: tuple[int, ...] | None = eqx.field(static=True, default=None)
    """For each channel, the state that is its slope, in its units a row. By default, none."""

    nonsmooth = True

    def __check_init__(self) -> None:
        require("threshold", self.threshold, lambda value: value > 0, "positive")
        require("bias_limit", self.bias_limit, lambda value: value > 0, "positive")
        require_count("patience", self.patience)
        require_count("bias_rows", self.bias_rows)

    def check_model(self, model: Any) -> None:
        super().check_model(model)
        settings = {"level_states": self.level_states, "slope_states": self.slope_states}
        for name, states in settings.items():
            if states is None:
                continue
            if len(states) != model.channels or not set(states) <= set(range(model.state_size)):
                raise ValueError(
                    f"`{name}` must give one of the {model.state_size} states for each of the "
                    f"{model.channels} channels, but got {states}."
                )

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> AdaptiveGateState:
        zeros = jnp.zeros(model.channels, model.dtype)
        clock = Clock.start(model.dtype)
        return AdaptiveGateState(belief=model.prior(), run=zeros, bias=zeros, clock=clock)

    def advance(
        self, model: LinearModel, state: AdaptiveGateState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[AdaptiveGateState, Step]:
        transition = model.transition_at(state.clock.row, dt)
        emission = model.emission_at(state.clock.row)

        def advance(belief: Belief) -> tuple[Belief, tuple[_GateDecision, Step]]:
            predicted = gaussian.predict(belief, transition)
            expected = gaussian.observe(predicted, emission)
            decision = self._decide(state, expected, y)
            inflated = predicted._replace(cov=predicted.cov + self._inflation(decision, emission))
            accepted = jnp.where(decision.rejected, jnp.nan, y)
            filtered, _ = gaussian.update(inflated, emission, accepted)
            _, ungated = gaussian.update(predicted, emission, y)
            step = Step(
                mean=filtered.mean,
                cov=filtered.reported_cov,
                expected=expected.mean,
                expected_cov=expected.reported_cov,
                log_density=ungated.log_density,
            )
            return filtered, (decision, step)

        belief, (decision, step) = with_diffuse_phase(advance, state.belief)
        following = AdaptiveGateState(
            belief=belief, run=decision.run, bias=decision.bias, clock=state.clock.tick(dt)
        )
        return following, step

    def _decide(
        self, state: AdaptiveGateState, expected: Belief, y: Float[Array, " p"]
    ) -> _GateDecision:
        variance = linalg.diagonal(expected.reported_cov)
        # A cell whose forecast is diffuse or exact has no standardised innovation.
        judged = ~jnp.isnan(y) & jnp.isfinite(variance) & (variance > 0)
        variance = jnp.where(judged, variance, 1)
        z = jnp.where(judged, y - expected.mean, 0) / jnp.sqrt(variance)

        side = jnp.where(jnp.abs(z) > self.threshold, jnp.sign(z), 0)
        run = extend_run(state.run, side, judged)
        shifted = jnp.abs(run) >= self.patience

        clipped = jnp.clip(z, -self.threshold, self.threshold)
        bias = state.bias + jnp.where(judged, clipped - state.bias, 0) / self.bias_rows
        biased = jnp.abs(bias) > self.bias_limit

        return _GateDecision(
            rejected=(side != 0) & ~shifted,
            level_variance=variance * (jnp.where(shifted, z, 0) ** 2 + jnp.where(biased, 1, 0)),
            slope_variance=jnp.where(biased, variance / self.bias_rows**2, 0),
            run=jnp.where(shifted, 0, run),
            bias=jnp.where(biased, 0, bias),
        )

    def _inflation(self, decision: _GateDecision, emission: Emission) -> Float[Array, "n n"]:
        """What a decision adds to the state's covariance."""
        loadings = emission.matrix
        unit_vectors = np.eye(loadings.shape[1], dtype=loadings.dtype)
        if self.level_states is not None:
            loadings = loadings * unit_vectors[list(self.level_states)]
        # Row i, `c / (c c')`, is the shortest move of those states that raises channel i by one.
        directions = loadings * linalg.safe_reciprocal(jnp.sum(loadings**2, 1, keepdims=True))
        inflation = linalg.matmul(directions.T * decision.level_variance, directions)
        if self.slope_states is None:
            return inflation
        slopes = jnp.asarray(unit_vectors[list(self.slope_states)])
        return inflation + linalg.diagonal_matrix(linalg.matvec(slopes.T, decision.slope_variance))
