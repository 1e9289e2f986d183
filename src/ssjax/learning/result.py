"""What `fit` returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssjax.backend.checks import concrete
from ssjax.backend.eager import array_module
from ssjax.core.attributes import WithAttributes
from ssjax.core.series import Series
from ssjax.learning.estimates import count_learned, learned_entries
from ssjax.learning.summary import Summary, summarize
from ssjax.models.counts import linear_part
from ssjax.models.display import show
from ssjax.models.parametric import built


class FitData(NamedTuple):
    """The series that a model was fitted to, stacked, and padded with missing rows."""

    ys: Float[Array, "series time p"]
    dts: Float[Array, "series time"] | None
    inputs: Float[Array, "series time k"] | None
    key: PRNGKeyArray | None


class _FitFields(NamedTuple):
    model: Any
    """The model, with the learned values."""
    method: Any
    """The method, with any of its settings that were marked `Free` learned too."""
    log_likelihood: Float[Array, ""]
    """At those values, without any prior."""
    converged: Bool[Array, ""]
    """Whether the loss is finite, its gradient is within the tolerance, and no larger noise or
    lengthscale does better. For a method that draws, it is the mean gradient of the last 60 steps,
    which is also allowed three of its own standard errors."""
    steps: Int[Array, ""]
    """How many steps the optimizer took."""
    history: Float[Array, " steps"]
    """The objective at each step. Under `jit` it is padded with NaN to `max_steps`."""
    standard_errors: Any
    """A copy of the model with each parameter's standard error in its place, or None."""
    method_standard_errors: Any = None
    """The same for the method's settings."""


class FitResult(WithAttributes, _FitFields):
    """A fitted model, and how far to trust it."""

    extra_fields = ("data", "log_prior")
    log_prior: Float[Array, ""] | None = None
    """At the learned values, if the fit had a prior. They are then the posterior mode."""
    data: FitData | None = None
    """What `bic` and `summary` read. To save a fit without it, take `fit._replace(data=None)`."""

    @property
    def parameters(self) -> dict[str, Any]:
        """Each learned number by name, such as "level.scale"; for a batch, an array of them."""
        return learned_entries(self.model, self.method, batch_axes=np.ndim(self.converged))

    @property
    def aic(self) -> Float[Array, ""]:
        """`2 k - 2 log_likelihood`, for the k `parameters`."""
        return self._for_each(lambda fit: 2 * count_learned(fit[:2]) - 2 * fit.log_likelihood)

    @property
    def bic(self) -> Float[Array, ""]:
        """`k log(n) - 2 log_likelihood`, for the k `parameters` and the n `observations`."""

        def of_one(fit: FitResult) -> Array:
            penalty = array_module(fit.observations).log(fit.observations)
            return count_learned(fit[:2]) * penalty - 2 * fit.log_likelihood

        return self._for_each(of_one)

    @property
    def observations(self) -> Float[Array, ""]:
        """The rows that the likelihood scores: the observed cells, less the diffuse states of each
        series, over the number of channels."""

        def of_one(fit: FitResult) -> Array:
            if fit.data is None:
                raise ValueError(
                    "This fit holds no `data`, so its number of observations is not known. It was "
                    "saved without them, or spread over several processes."
                )
            xp = array_module(fit.data.ys)
            ys = xp.asarray(fit.data.ys)
            scored = xp.sum(~xp.isnan(ys), axis=(1, 2)) - _diffuse_states(fit.model)
            return xp.maximum(scored, 0).sum().astype(ys.dtype) / ys.shape[-1]

        return self._for_each(of_one)

    def summary(self, *, lags: int | None = None) -> Summary:
        """The estimates with their standard errors, AIC, BIC and tests of the residuals.

        It filters the data once. `lags` is that of `diagnostics`.
        """
        if concrete(self.converged) is None or np.ndim(self.converged):
            raise ValueError(
                "`summary` describes one fit, outside `jit`. Of a batch, pick one series first, as "
                "in `jax.tree.map(lambda x: x[i], fits)`."
            )
        data = self.data
        if data is None or len(data.ys) > 1:
            return summarize(self, series=None, key=None, lags=lags)
        # Rows after the last observation may be a batch's padding, which has no times or inputs.
        length = (
            int(np.flatnonzero(~np.isnan(np.asarray(data.ys[0])).all(axis=1)).max(initial=0)) + 1
        )
        ys, dts, inputs = jax.tree.map(
            lambda x: jax.device_put(np.asarray(x)[0, :length]), data[:3]
        )
        return summarize(
            self, series=Series(ys=ys, dts=dts, inputs=inputs), key=data.key, lags=lags
        )

    def __repr__(self) -> str:
        shown = ("model", "method", "log_likelihood", "converged", "steps")
        lines = [f"    {name}={show(getattr(self, name))}," for name in shown]
        known = concrete(self.log_likelihood)
        if known is not None and not known.ndim:
            lines[2] = f"    log_likelihood={known:.3f},"
        return "\n".join(["FitResult(", *lines, ")"])

    def _for_each(self, function: Callable[["FitResult"], Array]) -> Array:
        """`function` of each fit, if this is a batch of them."""
        for _ in range(jnp.ndim(self.converged)):
            function = eqx.filter_vmap(function)
        return function(self if jnp.ndim(self.converged) else _on_host(self))


def _on_host(fit: FitResult) -> FitResult:
    """With NumPy arrays where they are concrete, so that no arithmetic on them is compiled."""

    def convert(leaf: Any) -> Any:
        known = concrete(leaf) if eqx.is_inexact_array(leaf) else None
        return leaf if known is None else known

    return jax.tree.map(convert, fit)


def _diffuse_states(model: Any) -> int:
    def diffuse_factors(model: Any) -> Any:
        linear = linear_part(built(model))
        return None if linear is None else linear.prior().start

    start = eqx.filter_eval_shape(diffuse_factors, model)
    return 0 if start is None else start.diffuse.shape[1]
