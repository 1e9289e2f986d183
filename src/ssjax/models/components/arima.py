"""Seasonal autoregressive integrated moving averages."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssjax.backend.checks import require_count
from ssjax.math import linalg, polynomials
from ssjax.math.gaussian.belief import Belief, DiffuseFactors, Transition
from ssjax.math.structured import BlockKind
from ssjax.models.base import Index, TimeDelta
from ssjax.models.components.base import Elapsed
from ssjax.models.components.channels import ChannelComponent, CorrelationLike
from ssjax.models.components.means import with_starting_mean
from ssjax.models.constraints import CORRELATION, MEAN, SCALE, LagPolynomial
from ssjax.models.parameters import (
    ParameterLike,
    array_parameter,
    axis_size,
    checked,
    float_dtype,
    parameter,
)


class ARIMA(ChannelComponent):
    """The seasonal ARIMA process of Box and Jenkins (1970), with the signs of statsmodels and R.

        w = (1 - L)^d (1 - L^s)^D z
        ar(L) seasonal_ar(L^s) (w - mean) = ma(L) seasonal_ma(L^s) e,     e ~ N(0, scale^2)

    where `ar(L) = 1 - sum ar[i] L^(i+1)` and `ma(L) = 1 + sum ma[j] L^(j+1)`. It is a whole model,
    and adds to other components. The start is exact: w is stationary, and the `d + s D` values that
    differencing removes are diffuse. Without gaps the likelihood is therefore that of w. `fit`
    keeps each polynomial stationary or invertible. It has no meaning for irregular times.

    The states are the forecasts of z, the furthest first and z itself last (Akaike 1974). There are
    `max(p + d + s (P + D), q + s Q + 1)` of them, and a step costs the square of that.

    Args:
        order: (p, d, q).
        seasonal: (P, D, Q, s), for a season of s rows.
        ar: p coefficients; zeros by default. Leave a lag out as in `[0.0, Fixed(0.0), 0.0]`.
        ma: q coefficients, likewise.
        seasonal_ar: P coefficients, likewise.
        seasonal_ma: Q coefficients, likewise.
        scale: The standard deviation of the shocks.
        mean: The mean of w, which `fit` learns: a drift, if z is differenced. By default it is
            zero and stays so.
        channels: How many channels have such a process, with the same coefficients and mean.
        correlated: True to correlate the channels' shocks, or their correlation matrix.
        name: The component's name in a sum.
    """

    differences: int = eqx.field(static=True)
    seasonal_differences: int = eqx.field(static=True)
    period: int = eqx.field(static=True)
    """1 if there is no season."""
    ar: Float[Array, " p"] = array_parameter(LagPolynomial(), ndim=1)
    ma: Float[Array, " q"] = array_parameter(LagPolynomial(moving_average=True), ndim=1)
    seasonal_ar: Float[Array, " P"] = array_parameter(LagPolynomial(), ndim=1)
    seasonal_ma: Float[Array, " Q"] = array_parameter(LagPolynomial(moving_average=True), ndim=1)
    mean: Float[Array, ""] | None = parameter(MEAN)
    scale: Float[Array, "*channels"] = parameter(SCALE)
    correlation: Float[Array, "channels channels"] | None = parameter(CORRELATION)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        order: Sequence[int] = (0, 0, 0),
        seasonal: Sequence[int] | None = None,
        *,
        ar: ParameterLike | None = None,
        ma: ParameterLike | None = None,
        seasonal_ar: ParameterLike | None = None,
        seasonal_ma: ParameterLike | None = None,
        scale: ParameterLike = 1.0,
        mean: ParameterLike | None = None,
        channels: int = 1,
        correlated: CorrelationLike = False,
        name: str = "arima",
    ) -> None:
        p, self.differences, q = _orders("order", order, "pdq")
        seasonal = (0, 0, 0, 0) if seasonal is None else seasonal
        seasonal_p, self.seasonal_differences, seasonal_q, s = _orders("seasonal", seasonal, "PDQs")
        has_season = bool(seasonal_p or self.seasonal_differences or seasonal_q)
        if has_season and s < 2:
            raise ValueError(f"The season s of `seasonal` must be at least 2 rows, but got {s}.")
        self.period = s if has_season else 1
        self._set_scales(channels, correlated, scale=scale)
        self.ar = self._coefficients("ar", ar, p)
        self.ma = self._coefficients("ma", ma, q)
        self.seasonal_ar = self._coefficients("seasonal_ar", seasonal_ar, seasonal_p)
        self.seasonal_ma = self._coefficients("seasonal_ma", seasonal_ma, seasonal_q)
        self.mean = None if mean is None else checked(self, "mean", mean, ndim=0)
        self.name = name

    def _coefficients(self, name: str, value: ParameterLike | None, count: int) -> Any:
        if value is None:
            return jnp.asarray(np.zeros(count, float_dtype(self.scale)))
        vector = jax.tree.map(jnp.atleast_1d, checked(self, name, value))
        vector = checked(self, name, vector, ndim=1)
        if axis_size(vector, axis=-1) != count:
            raise ValueError(
                f"`ARIMA.{name}` has {axis_size(vector, axis=-1)} coefficients, but its order is "
                f"{count}. Give one for each lag, with `Fixed(0.0)` for a lag to leave out."
            )
        return vector

    @property
    def order(self) -> tuple[int, int, int]:
        """(p, d, q)."""
        return axis_size(self.ar, axis=-1), self.differences, axis_size(self.ma, axis=-1)

    @property
    def seasonal(self) -> tuple[int, int, int, int]:
        """(P, D, Q, s)."""
        ar_lags = axis_size(self.seasonal_ar, axis=-1)
        ma_lags = axis_size(self.seasonal_ma, axis=-1)
        return ar_lags, self.seasonal_differences, ma_lags, self.period

    def _shown_settings(self) -> dict[str, Any]:
        hidden = dict.fromkeys(("differences", "seasonal_differences", "period"))
        orders = {"order": self.order, "seasonal": self.seasonal if self.period > 1 else None}
        return orders | hidden | super()._shown_settings()

    def _channel_state_names(self) -> tuple[str, ...]:
        ahead = (f"{self.name}.ahead[{steps}]" for steps in range(self._horizon - 1, 0, -1))
        return (*ahead, self.name)

    @property
    def state_size(self) -> int:
        return self.channels * self._horizon

    @property
    def _horizon(self) -> int:
        """How many forecasts, from 0 steps ahead on, determine all later ones."""
        p, d, q = self.order
        seasonal_p, seasonal_d, seasonal_q, s = self.seasonal
        return max(p + d + s * (seasonal_p + seasonal_d), q + s * seasonal_q + 1)

    @property
    def discrete_time(self) -> bool:
        return True

    @property
    def prior_is_time_invariant(self) -> bool:
        return True

    @property
    def predicts_singular_cov(self) -> bool:
        return True

    @property
    def transition_structure(self) -> Sequence[tuple[BlockKind, int]]:
        if self._inherits(ARIMA, "transition_matrix", "build_transition"):
            return self._blocks_of_each_channel(("companion", self._horizon))
        return super().transition_structure

    @property
    def observed_states(self) -> tuple[int, ...] | None:
        if self._inherits(ARIMA, "observation_weights", "build_emission"):
            return self._in_each_channel((self._horizon - 1,))
        return None

    def centred_on(self, means: Float[Array, " p"]) -> Self:
        if self.differences or self.seasonal_differences:
            return self
        return with_starting_mean(self, means.mean())

    def channel_prior(self) -> Belief:
        """The forecasts of z are those of w, summed, plus any solution of `differencing(L) z = 0`.

        Those solutions are the diffuse directions. They depend on no parameter.
        """
        n = self._horizon
        summing = self._summing_matrix()
        cov = linalg.sandwich(self._forecast_matrix(), self.scale**2 * self._stationary_cov())
        mean = jnp.zeros(n, self.dtype)
        if self.mean is not None:
            mean = self.mean * jnp.asarray(summing.sum(axis=1), self.dtype)
        unknown = len(self._differencing()) - 1
        start = DiffuseFactors.of(jnp.asarray(summing[:, :unknown], self.dtype))
        return Belief(mean=mean, cov=cov, start=start if unknown else None)

    def transition_matrix(self, dt: Elapsed) -> Float[Array, "n n"]:
        n = self._horizon
        differencing = jnp.asarray(self._differencing(), self.dtype)
        lags = -polynomials.product(self._ar_polynomial(), differencing)[1:]
        first_row = jnp.pad(lags, (0, n - len(lags)))
        return jnp.vstack([first_row, jnp.eye(n - 1, n, dtype=self.dtype)])

    def build_transition(self, index: Index, dt: TimeDelta) -> Transition:
        transition = super().build_transition(index, dt)
        if self.mean is None or self.channels > 1:
            return transition
        intercept = self.mean * jnp.sum(self._ar_polynomial())
        return transition._replace(offset=jnp.pad(intercept[None], (0, self._horizon - 1)))

    def shock_directions(self, dt: Elapsed) -> Float[Array, "n 1"]:
        """The impulse response: a shock revises the forecast h steps ahead by its term h."""
        ma = self._ma_polynomial()
        return linalg.matvec(self._forecast_matrix()[:, : len(ma)], ma)[:, None]

    def shock_variances(self, dt: Elapsed) -> Float[Array, ""]:
        return self.scale**2

    @property
    def shock_names(self) -> tuple[str, ...]:
        return self._for_each_channel((self.name,))

    def observation_weights(self, index: Index) -> np.ndarray:
        return np.eye(self._horizon)[-1]

    def _ar_polynomial(self) -> Float[Array, " lags"]:
        seasonal = polynomials.lag_polynomial(-self.seasonal_ar, self.period)
        return polynomials.product(seasonal, polynomials.lag_polynomial(-self.ar))

    def _ma_polynomial(self) -> Float[Array, " lags"]:
        seasonal = polynomials.lag_polynomial(self.seasonal_ma, self.period)
        return polynomials.product(seasonal, polynomials.lag_polynomial(self.ma))

    def _differencing(self) -> Float[np.ndarray, " lags"]:
        polynomial = np.ones(1)
        for lag in [1] * self.differences + [self.period] * self.seasonal_differences:
            polynomial = np.pad(polynomial, (0, lag)) - np.pad(polynomial, (lag, 0))
        return polynomial

    def _summing_matrix(self) -> Float[np.ndarray, "n n"]:
        """From forecasts of w, the nearest first, to the states, if all earlier z are zero."""
        matrix = np.eye(self._horizon)
        for lag in [1] * self.differences + [self.period] * self.seasonal_differences:
            for row in range(lag, len(matrix)):
                matrix[row] += matrix[row - lag]
        return matrix[::-1]

    def _forecast_matrix(self) -> Float[Array, "n n"]:
        """From the state of w in the form of Harvey (1989), which `ARMA` has, to the states."""
        n = self._horizon
        summing = jnp.asarray(self._summing_matrix(), self.dtype)
        if not (self.ar.size or self.seasonal_ar.size):
            return summing
        response = polynomials.reciprocal(self._ar_polynomial(), n)
        return linalg.matmul(summing, polynomials.multiplication_matrix(response, n, n))

    def _stationary_cov(self) -> Float[Array, "n n"]:
        """Of the state of w in Harvey's form, under shocks of unit variance."""
        ar = -self._ar_polynomial()[1:]
        ma = self._ma_polynomial()
        size = max(len(ar), len(ma))
        if len(ar):
            first_column = jnp.pad(ar, (0, size - len(ar)))[:, None]
            matrix = jnp.hstack([first_column, jnp.eye(size, size - 1, dtype=self.dtype)])
            direction = jnp.pad(ma, (0, size - len(ma)))
            cov = linalg.stationary_cov(matrix, linalg.outer(direction, direction))
        else:
            # State i holds ma[i + j] times the shock of j rows ago.
            hankel = polynomials.multiplication_matrix(ma[::-1], size, size)[::-1]
            cov = linalg.matmul(hankel, hankel.T)
        return jnp.pad(cov, (0, self._horizon - size))


def _orders(name: str, orders: Any, letters: str) -> list[int]:
    if not isinstance(orders, tuple | list | np.ndarray) or len(orders) != len(letters):
        raise ValueError(f"`{name}` must be ({', '.join(letters)}), but got {orders!r}.")
    pairs = zip(letters, orders, strict=True)
    return [require_count(f"{letter} of {name}", order, minimum=0) for letter, order in pairs]
