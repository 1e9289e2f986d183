"""The state-space form of one channel's structure, and the filter that follows it for months."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.results import Step
from ssjax.detection.model.interventions import Vector
from ssjax.detection.model.structure import Structure
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief, Emission, Transition
from ssjax.math.linalg import diagonal_matrix
from ssjax.models.base import Index, LinearModel, Shocks, TimeDelta
from ssjax.models.components.base import elapsed

GATE = 4.0
"""A residual of more standard deviations than this is not learned from."""

_RUN_THAT_IS_A_SHIFT = 3
_BIAS_ROWS = 64
_BIAS_THAT_IS_A_SHIFT = 0.65
# The least drift that a level and a slope are given, relative to the forecast variance. No
# training period can rule out so little, and a filter without it would stop learning.
_LEAST_DRIFT = np.array([1e-5, 1e-12])


class ChannelModel(LinearModel):
    """A `Structure` as a model for irregular times. The states are level, slope and AR(1) term."""

    noise: Float[Array, ""]
    shock_variances: Float[Array, "3"]
    persistence: Float[Array, ""]
    spacing: Float[Array, ""]
    """The time between the observations that the structure was fitted to."""
    initial_mean: Float[Array, "3"]
    initial_variances: Float[Array, "3"]
    name: str = eqx.field(static=True, default="channel")

    @staticmethod
    def of(structure: Structure, values: Vector, positions: Vector) -> "ChannelModel":
        """The model for a series that starts with these observed values."""
        noise, level, slope, transient, persistence, trending = structure
        variance = structure.spread**2
        spacing = max(float(np.median(np.diff(positions))), 1) if values.size > 1 else 1
        drift = np.median(np.diff(values[:32])) if trending and values.size > 1 else 0
        start = np.median(values[:5] - drift * np.arange(values[:5].size)) if values.size else 0
        parts = (
            noise,
            [*np.maximum([level, slope], _LEAST_DRIFT * variance), transient],
            persistence,
            spacing,
            [start, drift, 0],
            [100 * variance, trending * variance, transient / (1 - persistence**2)],
        )
        return ChannelModel(*(np.array(part, float) for part in parts))  # pyright: ignore

    def louder(self, factor: Float[Array, ""]) -> "ChannelModel":
        """The model with every variance multiplied by `factor`."""
        variances = self.noise * factor, self.shock_variances * factor
        return eqx.tree_at(lambda model: (model.noise, model.shock_variances), self, variances)

    @property
    def state_size(self) -> int:
        return 3

    @property
    def shock_names(self) -> tuple[str, ...]:
        return ("level", "slope", "transient")

    def build_prior(self) -> Belief:
        return Belief(self.initial_mean, diagonal_matrix(self.initial_variances))

    def _steps(self, dt: TimeDelta) -> Float[Array, ""]:
        """Rows that share a time are still separate readings, so noise counts a step at least."""
        return jnp.maximum(elapsed(dt), 1) / self.spacing

    def _decay(self, dt: TimeDelta) -> Float[Array, ""]:
        sign = jnp.where(self.persistence < 0, jnp.cos(np.pi * self._steps(dt)), 1)
        return sign * jnp.abs(self.persistence) ** self._steps(dt)

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        matrix = jnp.array([[1, elapsed(dt) / self.spacing, 0], [0, 1, 0], [0, 0, self._decay(dt)]])
        cov = diagonal_matrix(self.build_shocks(index, dt).variances)
        return Transition(matrix, jnp.zeros(3, self.dtype), cov)

    def build_shocks(self, index: Index, dt: TimeDelta) -> Shocks:
        steps, renewal = self._steps(dt), (1 - self._decay(dt) ** 2) / (1 - self.persistence**2)
        variances = self.shock_variances * jnp.stack([steps, steps, renewal])
        return Shocks(jnp.eye(3, dtype=self.dtype), variances)

    def build_emission(self, index: Index) -> Emission:
        matrix = jnp.array([[1, 0, 1]], self.dtype)
        return Emission(matrix, jnp.zeros(1, self.dtype), self.noise.reshape(1, 1), True)


class FollowerState(NamedTuple):
    """A Gaussian, and how its recent residuals have leaned."""

    belief: Belief
    run: Float[Array, ""]
    """The signed count of rows in succession that were beyond the gate on one side."""
    bias: Float[Array, ""]
    """A moving average of the standardised residuals."""
    clock: Clock


class Follower(CompiledMethod[FollowerState]):
    """A gated Kalman filter for a `ChannelModel` that cannot be locked out.

    It skips outliers. When they keep coming on one side, or the residuals lean one way for long,
    it concludes that the series has moved, and widens its belief enough to move with it.
    """

    def initial_state(self, model: ChannelModel, key: PRNGKeyArray | None) -> FollowerState:
        zero = jnp.zeros((), model.dtype)
        return FollowerState(model.prior(), zero, zero, Clock.start(model.dtype))

    def advance(
        self, model: ChannelModel, state: FollowerState, y: Float[Array, "1"], dt: TimeDelta
    ) -> tuple[FollowerState, Step]:
        emission = model.emission_at(state.clock.row)
        belief = gaussian.predict(state.belief, model.transition_at(state.clock.row, dt))
        expected = gaussian.observe(belief, emission)
        seen, variance = ~jnp.isnan(y[0]), expected.cov[0, 0]
        residual = jnp.where(seen, y[0] - expected.mean[0], 0) / jnp.sqrt(variance)

        side = jnp.where(jnp.abs(residual) > GATE, jnp.sign(residual), 0)
        run = jnp.where(seen, jnp.where(side * state.run > 0, state.run, 0) + side, state.run)
        bias = state.bias + seen * (jnp.clip(residual, -GATE, GATE) - state.bias) / _BIAS_ROWS
        jumped, leaning = jnp.abs(run) >= _RUN_THAT_IS_A_SHIFT, abs(bias) > _BIAS_THAT_IS_A_SHIFT
        doubt = jnp.stack([jumped * residual**2 + leaning, leaning / _BIAS_ROWS**2, 0 * bias])
        belief = belief._replace(cov=belief.cov + diagonal_matrix(variance * doubt))

        skipped = (side != 0) & ~jumped
        belief, innovation = gaussian.update(belief, emission, jnp.where(skipped, jnp.nan, y))
        state = FollowerState(belief, ~jumped * run, ~leaning * bias, state.clock.tick(dt))
        forecast = expected.mean, expected.cov
        return state, Step(belief.mean, belief.cov, *forecast, innovation.log_density)
