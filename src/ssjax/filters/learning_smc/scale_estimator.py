"""How the prior takes its units from the first observations, one row at a time.

A pilot Kalman filter runs beside the particles. It starts diffuse and its variances are pure
numbers, so its forecast errors are free of the model's scales and prior, and of any trend or
season that the model describes. Their median size gives the unit of a channel. A shock's unit is
the smallest size at which it moves some channel by that channel's unit. The later errors go to a
`ScaleMonitor`, and at a restart the latest of them give the units anew.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from ssjax.filters.learning_smc.prior import NoisePrior
from ssjax.filters.learning_smc.scale_monitor import ScaleMonitor
from ssjax.filters.learning_smc.system import UnitScaleSystem
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import LinearModel, diffuse_belief
from ssjax.models.components.base import Component
from ssjax.models.gp.process import GP

# How many forecast errors of a channel, and impulse responses of a shock, set its unit.
_SAMPLE_SIZE = 20
# An impulse response is followed for this many rows, or one for each state if that is more.
_RESPONSE_HORIZON = 16
# A pilot that trusts the data forgets an outlier or a break within a few rows.
_PILOT_SHOCK_VARIANCE = 4.0
# Makes the unit about 1 for standard white noise, and for a standard random walk.
_UNIT_OVER_MEDIAN_ERROR = 3.0

# The two entries on the first axis of `ScaleEstimator.peak_responses`.
_TOTAL = 0
_PER_ROW = 1


class Units(NamedTuple):
    """The size against which each of the m noises is measured."""

    values: Float[Array, " m"]
    known: Bool[Array, " m"]
    """False while a value is only a placeholder."""
    immediate: Float[Array, " m"]
    """The size of a noise that would show at once in the data, not only as it builds up."""


class ScaleEstimator(NamedTuple):
    """What the first rows have said about units."""

    reference_variances: Float[Array, " m"]
    """The model's own variance for each noise; see `unit_scale_system`."""
    pilot: Belief
    sorted_errors: Float[Array, "p sample"]
    """The sizes of each channel's first forecast errors, rising; infinite in the empty slots."""
    first_magnitude: Float[Array, " p"]
    """The size of each channel's first value that was not zero."""
    peak_responses: Float[Array, "2 p k"]
    """The most that a unit shock moves a channel: in total, and per row since the shock."""
    response_counts: Int[Array, " k"]
    """How many rows have contributed to each shock's `peak_responses`."""
    monitor: ScaleMonitor

    @staticmethod
    def start(model: LinearModel, dtype: DTypeLike) -> "ScaleEstimator":
        """The estimator before any row."""
        n = model.state_size
        p = model.channels
        k = len(model.shock_names)
        return ScaleEstimator(
            reference_variances=jnp.zeros(p + k, dtype),
            pilot=diffuse_belief(jnp.zeros(n, dtype), jnp.zeros((n, n), dtype), [True] * n),
            sorted_errors=jnp.full((p, _SAMPLE_SIZE), jnp.inf, dtype),
            first_magnitude=jnp.zeros(p, dtype),
            peak_responses=jnp.zeros((2, p, k), dtype),
            response_counts=jnp.zeros(k, jnp.int32),
            monitor=ScaleMonitor.start(p, _SAMPLE_SIZE, dtype),
        )

    @property
    def data_have_varied(self) -> Bool[Array, ""]:
        """Whether any channel has had a forecast error yet."""
        return jnp.any(jnp.isfinite(self.sorted_errors[:, 0]))

    def with_system(
        self, system: UnitScaleSystem, reference_variances: Float[Array, " m"]
    ) -> "ScaleEstimator":
        """The estimator after a row's system matrices, before its observation."""

        def propagate(
            state_response: Float[Array, "n k"], lag: Float[Array, ""]
        ) -> tuple[Float[Array, "n k"], Float[Array, "2 p k"]]:
            total = jnp.abs(linalg.matmul(system.emission.matrix, state_response))
            per_row = total / jnp.maximum(lag, 1)
            next_response = linalg.matmul(system.transition_matrix, state_response)
            return next_response, jnp.stack([total, per_row])

        horizon = max(_RESPONSE_HORIZON, system.transition_offset.size)
        lags = jnp.arange(horizon, dtype=system.y.dtype)
        _, responses = lax.scan(propagate, system.shock_loadings, lags)
        peaks = jnp.max(responses, axis=0)
        counted = (self.response_counts < _SAMPLE_SIZE) & jnp.any(peaks[_TOTAL] > 0, axis=0)
        peaks = jnp.maximum(self.peak_responses, peaks)
        return self._replace(
            reference_variances=reference_variances,
            peak_responses=jnp.where(counted, peaks, self.peak_responses),
            response_counts=self.response_counts + counted,
        )

    def with_observation(self, system: UnitScaleSystem) -> "ScaleEstimator":
        """The estimator after the row's observation too."""
        # The size of each shock that moves a channel by 1 for each row.
        shock_scales = linalg.safe_reciprocal(jnp.max(self.peak_responses[_PER_ROW], axis=0))
        shock_variances = _PILOT_SHOCK_VARIANCE * shock_scales**2
        variances = jnp.concatenate([jnp.ones_like(system.y), shock_variances])
        pilot, innovation = system.step(self.pilot, variances)

        magnitude = jnp.where(jnp.isnan(system.y), 0, jnp.abs(system.y))
        above_rounding = jnp.abs(innovation.residuals) > linalg.rounding_error(magnitude, 0)
        errors = jnp.where(above_rounding, jnp.abs(innovation.standardized), 0)
        scored = innovation.precisions > 0
        has_room = jnp.isinf(self.sorted_errors[:, -1])
        counted = above_rounding & scored & has_room
        # A constant start is not monitored: the warm-up waits for its end.
        monitored = scored & (self.data_have_varied | jnp.any(counted))
        return self._replace(
            pilot=pilot,
            sorted_errors=_insert_sorted(self.sorted_errors, jnp.where(counted, errors, jnp.inf)),
            first_magnitude=jnp.where(self.first_magnitude > 0, self.first_magnitude, magnitude),
            monitor=self.monitor.with_errors(system.y, errors, monitored),
        )

    def restarted(self) -> "ScaleEstimator":
        """The estimator with the latest errors in place of the first, where they are not tied."""
        recent = self.monitor.recent_errors
        sorted_recent = jnp.sort(jnp.where(recent > 0, recent, jnp.inf), axis=1)
        varying = self.monitor.is_varying[:, None]
        return self._replace(
            sorted_errors=jnp.where(varying, sorted_recent, self.sorted_errors),
            monitor=self.monitor.restarted(),
        )

    def units(self, prior: NoisePrior) -> Units:
        """The units so far. Until a channel has varied, its size or the model's scale stands in."""
        p = self.first_magnitude.size
        model_scales = jnp.sqrt(
            jnp.where(self.reference_variances > 0, self.reference_variances, 1)
        )
        if prior.unit is None:
            channel_units, channel_known = self._channel_units(model_scales[:p])
        else:
            channel_units = jnp.broadcast_to(prior.unit, p)
            channel_known = jnp.ones(p, bool)

        # A shock is measured by the known channels that it moves, or failing those by any.
        moves = self.peak_responses[_TOTAL] > 0
        shock_known = jnp.any(moves & channel_known[:, None], axis=0)
        measures = moves & (channel_known[:, None] | ~shock_known)
        sizes = jnp.where(measures, channel_units[:, None] / self.peak_responses, jnp.inf)
        shock_units = jnp.where(jnp.any(measures, axis=0), jnp.min(sizes, axis=1), model_scales[p:])
        return Units(
            values=jnp.concatenate([channel_units, shock_units[_TOTAL]]),
            known=jnp.concatenate([channel_known, shock_known]),
            immediate=jnp.concatenate([channel_units, shock_units[_PER_ROW]]),
        )

    def _channel_units(
        self, model_scales: Float[Array, " p"]
    ) -> tuple[Float[Array, " p"], Bool[Array, " p"]]:
        """Each channel's unit, and whether it comes from forecast errors."""
        count = jnp.sum(jnp.isfinite(self.sorted_errors), axis=1)
        is_middle = jnp.arange(_SAMPLE_SIZE) == (count[:, None] - 1) // 2
        median = jnp.sum(jnp.where(is_middle, self.sorted_errors, 0), axis=1)
        placeholder = jnp.where(self.first_magnitude > 0, self.first_magnitude, model_scales)
        known = count > 0
        return jnp.where(known, _UNIT_OVER_MEDIAN_ERROR * median, placeholder), known

    def rescale_prior(self, model: LinearModel, belief: Belief, units: Units) -> Belief:
        """The model's prior for the state, made free of the model's scales.

        A stationary component derives its prior from its own scale, which is only a placeholder.
        It gets the prior that it would have if its first shock were one unit in size.
        """
        ratios = units.immediate * linalg.safe_reciprocal(jnp.sqrt(self.reference_variances))
        ratios = jnp.where(ratios > 0, ratios, 1)
        component_factors = []
        first_shock = model.channels
        for component in model.components.values():
            follows_scale = isinstance(component, Component | GP) and component.shock_names
            factor = ratios[first_shock] if follows_scale else 1
            component_factors.append(jnp.full(component.state_size, factor, ratios.dtype))
            first_shock += len(component.shock_names)
        factors = jnp.concatenate(component_factors)
        return belief._replace(cov=belief.cov * linalg.outer(factors, factors))


def _insert_sorted(
    rows: Float[Array, "p sample"], values: Float[Array, " p"]
) -> Float[Array, "p sample"]:
    """Insert a positive value into each rising row, and drop the row's last, without a sort."""
    left_neighbours = jnp.pad(rows[:, :-1], ((0, 0), (1, 0)))
    return jnp.minimum(rows, jnp.maximum(left_neighbours, values[:, None]))
