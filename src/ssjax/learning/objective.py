"""The loss that a fit minimises, over one series or several."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssjax.backend.checks import concrete
from ssjax.backend.fusion import fusion_barrier
from ssjax.backend.jaxprs import varying_outputs
from ssjax.backend.trees import take
from ssjax.core.method import Method, as_method, cast_inputs, run
from ssjax.core.plan import Plan
from ssjax.core.results import ForwardPass
from ssjax.core.scan import Record
from ssjax.core.series import Series
from ssjax.learning.coordinates import Coordinates, Params
from ssjax.models.base import LinearModel, Model
from ssjax.models.parameters import unwrap

NOTHING_TO_FIT = "`ys` has no observed value, so there is nothing to fit."


def is_all_missing(data: Series) -> bool:
    """Whether every cell is known to be missing, which is never so of traced data."""
    ys = concrete(data.ys)
    return ys is not None and bool(np.isnan(ys).all())


class FitProblem(eqx.Module):
    """A starting model and method, and the series that they are to be fitted to."""

    model: Model
    method: Method
    data: Series
    """The series, stacked along a leading axis."""
    log_prior: Callable[[Any], ArrayLike] | None = eqx.field(default=None, kw_only=True)
    """A function of the model, which is added to the method's objective."""

    @property
    def observed_cells(self) -> Float[Array, ""]:
        """The number of observed cells, or one if there are none."""
        ys = self.data.ys
        return jnp.maximum(jnp.sum(~jnp.isnan(ys)), 1).astype(ys.dtype)

    @property
    def coordinates(self) -> Coordinates:
        """Coordinates for the pair (model, method)."""
        ys = self.data.ys
        # Each channel is centred, or channels with far-apart means would inflate the unit.
        centred = ys - jnp.nanmean(ys, axis=(0, 1))
        spread = jnp.nanstd(centred)
        unit = jnp.where(spread > 0, spread, 1)
        spreads = jnp.nanstd(centred, axis=(0, 1))
        return Coordinates(
            (self.model, self.method), unit, channel_units=jnp.where(spreads > 0, spreads, unit)
        )

    def is_stochastic(self, key: PRNGKeyArray | None) -> bool:
        """Whether the method draws random numbers, as it declares or its state shows."""
        declared = as_method(self.method).stochastic
        if declared is not None:
            return declared
        if key is None:
            return False
        state = eqx.filter_eval_shape(_initial_method_state, self, key)
        return any(_could_be_key(leaf) for leaf in jax.tree.leaves(state))

    def loss(self, params: Params, key: PRNGKeyArray | None) -> Float[Array, ""]:
        """Minus the objective for each observed cell; infinite where the filter fails."""
        # The barrier keeps XLA from fusing the optimizer's loop with the filter's.
        model, method = self.coordinates.tree(fusion_barrier(params))
        objective, _ = self.totals(model, method, key)
        return self.as_loss(objective, model)

    def as_loss(self, objective: Float[Array, ""], model: Model) -> Float[Array, ""]:
        """The loss that goes with a total of the objective at this model."""
        if self.log_prior is not None:
            objective = objective + self.log_prior_of(model)
        loss = -objective / self.observed_cells
        return jnp.where(jnp.isnan(loss), jnp.inf, loss)

    def log_prior_of(self, model: Model) -> Float[Array, ""]:
        """The caller's log prior, which sees the model without its marks; zero if there is none."""
        value = 0 if self.log_prior is None else self.log_prior(unwrap(model))
        if jnp.ndim(value):
            raise ValueError(
                f"`log_prior` must return one number, but returns shape {jnp.shape(value)}. Sum "
                "it over the parameters."
            )
        return jnp.asarray(value, self.data.ys.dtype)

    def has_fixed_matrices(self, params: Params) -> bool:
        """Whether the model is linear, and learns nothing in A, in C or in its diffuse part."""
        coordinates = self.coordinates

        def matrices(params: Params) -> PyTree:
            model, method = coordinates.tree(params)
            model, _ = cast_inputs(model, method, take(self.data, 0))
            if not isinstance(model, LinearModel):
                return params
            row = jnp.ones((), jnp.int32)
            dt = take(self.data.dts, (0, 0))
            return (
                model.transition_at(row, dt).matrix,
                model.emission_at(row).matrix,
                model.prior().start,
            )

        return not any(jax.tree.leaves(varying_outputs(matrices, params)))

    def provisional_total(
        self, model: Model, method: Method, plan: Plan, *, fixed_matrices: bool
    ) -> tuple[Float[Array, ""], Bool[Array, ""]] | None:
        """`Method.provisional_objective` over all series. A lone one follows the `plan`."""

        def of_one(series: Series) -> tuple[Array, Array] | None:
            own_model, own_method = cast_inputs(model, method, series)
            return own_method.provisional_objective(
                own_model, series, fixed_matrices=fixed_matrices
            )

        if len(self.data.ys) == 1:
            return of_one(take(self.data, 0)._replace(plan=plan))
        each = jax.vmap(of_one)(self.data)
        if each is None:
            return None
        log_likelihoods, reliable = each
        return jnp.sum(log_likelihoods), jnp.all(reliable)

    def totals(
        self, model: Model, method: Method, key: PRNGKeyArray | None
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The method's objective, NaN on failure, and the log-likelihood, over all series."""
        forward = self.forward_passes(model, method, key, record=None)
        objective = jnp.sum(jnp.where(forward.ok, forward.objective, jnp.nan))
        return objective, jnp.sum(forward.log_likelihood)

    def objective_by_row(self, params: Params, key: PRNGKeyArray | None) -> Float[Array, " rows"]:
        """The objective's term at every row of every series."""
        model, method = self.coordinates.tree(params)
        model, method = cast_inputs(model, method, self.data)
        forward = self.forward_passes(
            model, method, key, record=lambda _, step: method.objective(step)
        )
        return forward.records.reshape(-1)

    def forward_passes(
        self, model: Model, method: Method, key: PRNGKeyArray | None, record: Record
    ) -> ForwardPass:
        """The pass over each series, without its last state, stacked if there are several."""

        def forward_pass(series: Series, key: PRNGKeyArray | None) -> ForwardPass:
            return run(model, method, series, key=key, record=record)._replace(state=None)

        count = len(self.data.ys)
        if count == 1:
            return forward_pass(take(self.data, 0), key)
        keys = None if key is None else jax.random.split(key, count)
        return jax.vmap(forward_pass)(self.data, keys)


def _initial_method_state(problem: FitProblem, key: PRNGKeyArray) -> PyTree:
    model, method = cast_inputs(problem.model, problem.method, problem.data)
    return method.init(model, key=key)


def _could_be_key(leaf: PyTree) -> bool:
    """Whether `leaf` is a typed random key, or has the dtype of an old-style one."""
    if not hasattr(leaf, "dtype"):
        return False
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) or leaf.dtype == jnp.uint32
