"""Filters that carry one Gaussian, and take cheaper steps once their diffuse start is over."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ssjax.backend.branching import all_in_batch
from ssjax.core.compiled import CompiledMethod
from ssjax.core.method import overrides
from ssjax.core.results import ForwardPass, Step
from ssjax.core.scan import Record, SteadySteps, StepFunction, sequential_scan
from ssjax.core.series import Series
from ssjax.models.base import LinearModel, TimeDelta


class GaussianFilter(CompiledMethod[Any]):
    """A filter whose steps hold no data-dependent branch, so that it suits an accelerator.

    A pass chooses between the general and the steady steps once for each block of rows. A single
    call of `step` chooses for its own row.
    """

    @abc.abstractmethod
    def general_step(
        self, model: LinearModel, state: Any, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[Any, Step]:
        """A step that is right for any row."""

    @abc.abstractmethod
    def steady_steps(self, model: LinearModel, state: Any) -> SteadySteps | None:
        """The cheaper steps that most rows can take; None if the general step is as cheap."""

    def advance(
        self, model: LinearModel, state: Any, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[Any, Step]:
        steady = self.steady_steps(model, state)
        if steady is None:
            return self.general_step(model, state, y, dt)

        def steady_step() -> tuple[Any, Step]:
            after, step = steady.step(model, steady.reduce(state), y, dt)
            return steady.restore(after), step

        applies = steady.apply(state, Series(ys=y[None], dts=None if dt is None else dt[None]))
        return lax.cond(
            all_in_batch(applies), steady_step, lambda: self.general_step(model, state, y, dt)
        )

    def forward_pass(
        self, model: LinearModel, series: Series, state: Any, record: Record
    ) -> ForwardPass:
        if overrides(self, GaussianFilter, "step", "advance"):
            return super().forward_pass(model, series, state, record)
        return sequential_scan(
            self.general_step,
            model,
            series,
            state,
            record=record,
            objective=self.objective,
            steady=self.steady_steps(model, state),
        )


def after_diffuse_phase(
    step: StepFunction,
    state: Any,
    lasts: Callable[[Any], Bool[Array, ""]] = lambda state: state.belief.in_diffuse_phase,
) -> SteadySteps | None:
    """`step` on beliefs that have no `start`, from when the diffuse phase no longer `lasts`."""
    if state.belief.start is None:
        return None

    def with_start(reduced: Any, start: Any) -> Any:
        return reduced._replace(belief=reduced.belief._replace(start=start))

    return SteadySteps(
        apply=lambda state, rows: ~lasts(state),
        step=step,
        reduce=lambda full: with_start(full, None),
        restore=lambda reduced: with_start(
            reduced, jax.tree.map(jnp.zeros_like, state.belief.start)
        ),
    )
