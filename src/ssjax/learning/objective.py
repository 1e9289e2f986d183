"""The data of a fit, which may be several series, and the loss over them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.checks import concrete, is_traced
from ssjax.backend.fusion import fusion_barrier
from ssjax.core.method import Method, as_method, cast_inputs, run
from ssjax.core.results import ForwardPass
from ssjax.core.series import Series, prepare
from ssjax.learning.coordinates import Coordinates
from ssjax.models.base import Model


def stack_series(model: Model, ys: Any, times: Any) -> Series:
    """One series or several, checked, with a leading axis over series.

    Several are a (B, T, p) array, or a list of arrays, which are padded with gaps to one length.
    Their `times` are shared, or given for each in the same way.
    """
    listed = _is_list_of_arrays(ys)
    if not listed and np.ndim(ys) != 3:
        ys, times = [ys], [times]
    elif not (_is_list_of_arrays(times) or (times is not None and np.ndim(times) == 2)):
        times = [times] * len(ys)
    if len(times) != len(ys) or not len(ys):
        raise ValueError(f"There are {len(ys)} series in `ys` and {len(times)} in `times`.")
    if not listed and not isinstance(ys, list) and concrete(ys) is None:
        shared = isinstance(times, list) and times[0] is times[-1]
        if shared:
            return jax.vmap(lambda y: prepare(model, y, times[0]))(ys)._replace(end=None)
    found = [prepare(model, y, t) for y, t in zip(ys, times, strict=True)]
    length = max(series.ys.shape[0] for series in found)
    padded = _pad_and_stack([series.ys for series in found], length, np.nan)
    if found[0].dts is None:
        return Series(padded, None, None)
    return Series(padded, _pad_and_stack([series.dts for series in found], length, 1.0), None)


def _is_list_of_arrays(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(len(getattr(item, "shape", ())) > 0 for item in value)


def _pad_and_stack(arrays: Sequence[Any], length: int, fill: float) -> Array:
    xp = jnp if any(map(is_traced, arrays)) else np
    widths = [[(0, length - len(array))] + [(0, 0)] * (array.ndim - 1) for array in arrays]
    padded = [xp.pad(a, w, constant_values=fill) for a, w in zip(arrays, widths, strict=True)]
    return jnp.asarray(xp.stack(padded))


class Problem(eqx.Module):
    """A starting model and method, and the series that they are to be fitted to."""

    model: Model
    method: Method
    data: Series

    @property
    def cells(self) -> Float[Array, ""]:
        """The number of observed cells, or one if there are none."""
        return jnp.maximum(jnp.sum(~jnp.isnan(self.data.ys)), 1).astype(self.data.ys.dtype)

    @property
    def coordinates(self) -> Coordinates:
        """Coordinates for the pair (model, method)."""
        spread = jnp.nanstd(self.data.ys - jnp.nanmean(self.data.ys, axis=(0, 1)))
        return Coordinates((self.model, self.method), jnp.where(spread > 0, spread, 1))

    def totals(
        self, model: Model, method: Method, key: PRNGKeyArray | None
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The method's objective and the log-likelihood, over all series; NaN on failure."""
        done = self._passes(model, method, key, lambda state, step: None)
        return jnp.sum(jnp.where(done.ok, done.objective, jnp.nan)), jnp.sum(done.log_likelihood)

    def terms(
        self, moves: Float[Array, " size"], key: PRNGKeyArray | None
    ) -> Float[Array, " rows"]:
        """The objective's term at every row of every series."""
        model, method = self.coordinates.tree(moves)
        model, method = cast_inputs(model, method, self.data)
        return self._passes(
            model, method, key, lambda _, step: method.objective(step)
        ).records.reshape(-1)

    def is_random(self, key: PRNGKeyArray | None) -> bool:
        """Whether the method draws random numbers, as it declares or its state shows."""
        declared = as_method(self.method).stochastic
        if declared is not None:
            return declared
        if key is None:
            return False
        leaves = jax.tree.leaves(eqx.filter_eval_shape(_first_state, self, key))
        return any(
            jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) or leaf.dtype == jnp.uint32
            for leaf in leaves
            if hasattr(leaf, "dtype")
        )

    def loss(self, moves: Float[Array, " size"], key: PRNGKeyArray | None) -> Float[Array, ""]:
        """Minus the objective for each observed cell; infinite where the filter fails."""
        model, method = self.coordinates.tree(fusion_barrier(moves))
        value = -self.totals(model, method, key)[0] / self.cells
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def _passes(
        self, model: Model, method: Method, key: PRNGKeyArray | None, record: Callable[..., Any]
    ) -> ForwardPass:
        def one(series: Series, key: PRNGKeyArray | None) -> ForwardPass:
            done = run(model, method, series, key=key, record=record)
            return done._replace(state=None)

        count = self.data.ys.shape[0]
        if count == 1:
            return one(jax.tree.map(lambda x: x[0], self.data), key)
        return jax.vmap(one)(self.data, None if key is None else jax.random.split(key, count))


def _first_state(problem: Problem, key: PRNGKeyArray) -> Any:
    model, method = cast_inputs(problem.model, problem.method, problem.data)
    return method.init(model, key=key)
