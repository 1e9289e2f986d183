"""The CE-BASS method and its settings."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ssjax.backend.checks import concrete, require, require_count, require_key
from ssjax.core.clock import Clock
from ssjax.core.compiled import CompiledMethod
from ssjax.core.method import warn_of_unused_step
from ssjax.core.results import ForwardPass, Step
from ssjax.core.series import Series
from ssjax.filters.cebass import backsampling, crowding, horizons as horizon_sets, windows
from ssjax.filters.cebass.alignment import find_anomalies
from ssjax.filters.cebass.candidates import AnomalyPrior, Row
from ssjax.filters.cebass.generation import next_generation
from ssjax.filters.cebass.smoother import smooth_around
from ssjax.filters.cebass.state import (
    NO_ANOMALY,
    SETTLING_ROWS,
    AnomalyTrail,
    CEBASSState,
    LatestAnomaly,
)
from ssjax.math.gaussian.belief import Belief
from ssjax.math.linalg import safe_reciprocal
from ssjax.math.sampling.mixtures import stack_of
from ssjax.models.base import LinearModel, TimeDelta
from ssjax.models.constraints import POSITIVE
from ssjax.models.parameters import (
    ParameterLike,
    as_floats,
    checked,
    is_per_step,
    parameter,
    unwrap,
)

_DEFAULT_PROBABILITY = 1e-4


class CEBASS(CompiledMethod[CEBASSState]):
    """A particle mixture of Kalman filters that finds outliers and breaks and tells them apart.

    Each row holds at most one anomaly (Fisch, Eckley and Fearnhead 2020): Student t noise added
    to one channel (additive: an outlier) or to one of the model's shocks (innovative: a level
    shift, a trend change). Use it when anomalies are rare and their kind matters; `anomalies`
    gives its verdict on every row. A step costs O(particles * horizons * n^3).

    Settings that may differ by *component* take one value, or one for each channel followed by
    one for each of `model.shock_names`.

    Args:
        particles: How many hypotheses survive each row.
        horizons: After how many rows, its own included, to propose a shock again. Shocks that
            show slowly, like a small trend change, need long ones. Give the longest, a set, or
            a set for each shock; 1 is always included. By default, up to the number of states.
        descendants: How many sizes to draw for each particle, component and horizon.
        lag: How many rows later to report revised anomalies; the longest horizon plus 10.
        probability: The prior probability of an anomaly at a row, by component; 1e-4.
        log_probability: Its log, in place of `probability`, for values too small for a float.
        shape: Half the degrees of freedom of an anomaly's size.
        scale: The scale of that size, by component. By default it is the smallest size that the
            filter can see in its steady state, which makes the components compete fairly.
        keep_particles: Whether `info.particles` holds the mixture at every row.
    """

    stochastic = True

    particles: int = eqx.field(static=True)
    horizons: horizon_sets.Horizons | None = eqx.field(static=True)
    descendants: int = eqx.field(static=True)
    lag: int | None = eqx.field(static=True)
    keep_particles: bool = eqx.field(static=True)
    log_probability: Float[Array, "*components"]
    shape: Float[Array, ""] = parameter(POSITIVE, learned=False)
    scale: Float[Array, "*components"] | None = parameter(POSITIVE, learned=False)

    def __init__(
        self,
        particles: int = 20,
        *,
        horizons: Any = None,
        descendants: int = 1,
        lag: int | None = None,
        probability: Any = None,
        log_probability: ParameterLike | None = None,
        shape: ParameterLike = 2.0,
        scale: ParameterLike | None = None,
        keep_particles: bool = False,
    ) -> None:
        self.particles = require_count("particles", particles)
        self.horizons = horizon_sets.parse(horizons)
        self.descendants = require_count("descendants", descendants)
        self.lag = None if lag is None else require_count("lag", lag, minimum=0)
        self.keep_particles = bool(keep_particles)
        if log_probability is None:
            probability = _DEFAULT_PROBABILITY if probability is None else probability
            require("probability", probability, lambda x: (x >= 0) & (x < 1), "in [0, 1)")
            known = concrete(probability)
            with np.errstate(divide="ignore"):
                log_probability = (
                    jnp.log(as_floats(probability)) if known is None else np.log(known)
                )
        elif probability is not None:
            raise ValueError("Give `probability` or `log_probability`, not both.")
        require("log_probability", log_probability, lambda x: x < 0, "negative")
        self.log_probability = as_floats(log_probability)
        self.shape = checked(self, "shape", shape, ndim=0)
        self.scale = None if scale is None else checked(self, "scale", scale)

    def check_model(self, model: Any) -> None:
        super().check_model(model)
        names = component_names(model)
        log_probability, scale = unwrap((self.log_probability, self.scale))
        for label, value in (("probability", log_probability), ("scale", scale)):
            if value is not None and value.shape not in ((), (len(names),)):
                raise ValueError(
                    f"CEBASS's `{label}` must be one number, or one for each of {names}, but "
                    f"has shape {value.shape}."
                )
        known = concrete(log_probability)
        if known is not None and np.broadcast_to(np.exp(known), len(names)).sum() >= 1:
            raise ValueError(
                f"The anomaly probabilities of the {len(names)} components must sum to less than 1."
            )

    def smoothing_pass(
        self, model: LinearModel, series: Series, *, key: PRNGKeyArray | None, state: Any
    ) -> tuple[Belief, ForwardPass]:
        if state is not None:
            raise ValueError("Smoothing with CEBASS needs the series from its start: drop `state`.")
        warn_of_unused_step(self, CEBASS, "its smoother")
        found, forward = find_anomalies(model, self, series, key, component_names(model))
        return smooth_around(model, series, found.probability, found.size), forward

    def _horizons(self, model: LinearModel) -> tuple[np.ndarray, np.ndarray]:
        return horizon_sets.table(self.horizons, model.state_size, model.shock_names)

    def initial_state(self, model: LinearModel, key: PRNGKeyArray | None) -> CEBASSState:
        key, count, dtype = require_key(key, "CEBASS"), self.particles, model.dtype
        longest = int(self._horizons(model)[0][-1])
        lag = longest + SETTLING_ROWS if self.lag is None else self.lag
        ages = jnp.arange(lag + 1, dtype=jnp.int32)
        beliefs = stack_of(model.prior(), count)
        copies = crowding.copies(count)
        log_weights = jnp.where(jnp.arange(count) < copies, -math.log(copies), -jnp.inf).astype(
            dtype
        )
        zeros = jnp.zeros((count, lag + 1), dtype)
        none = jnp.full_like(zeros, NO_ANOMALY, jnp.int32)
        trail = AnomalyTrail(none, zeros)
        latest = LatestAnomaly(none[:, 0], -none[:, 0], zeros[:, 0], jnp.zeros_like(beliefs.mean))
        backlog = None
        if longest > 1:
            backlog = backsampling.empty_backlog(beliefs, trail, len(model.shock_names), longest)
        gap, clock = jnp.ones((), dtype), Clock.start(dtype)
        return CEBASSState(beliefs, log_weights, latest, trail, ages, backlog, gap, key, clock)

    def _scales(
        self, model: LinearModel, row: Array, gap: TimeDelta
    ) -> Float[Array, " components"]:
        """Each anomaly's prior scale, as a variance; zero where no observation could show it."""
        if self.scale is not None:
            return jnp.broadcast_to(self.scale**2, len(component_names(model)))
        if not any(map(is_per_step, jax.tree.leaves(model, is_leaf=is_per_step))):
            # Any row after the first will do, and a constant one keeps this out of the loop.
            row = jnp.ones((), jnp.int32)
        horizons, wanted = self._horizons(model)
        length = max(horizons[-1], model.state_size)
        additive, innovative = windows.steady_information(
            model.transition_at(row, gap),
            model.emission_at(row),
            model.shocks_at(row, gap).directions,
            length,
        )
        at_horizons = jnp.max(jnp.where(wanted, innovative[horizons - 1], 0), axis=0)
        innovative = jnp.where(at_horizons > 0, at_horizons, innovative[-1])
        return safe_reciprocal(jnp.concatenate([additive, innovative]))

    def advance(
        self, model: LinearModel, state: CEBASSState, y: Float[Array, " p"], dt: TimeDelta
    ) -> tuple[CEBASSState, Step]:
        index, mean_gap = state.clock.row, state.mean_gap
        if dt is not None:
            mean_gap = jnp.where(index > 0, mean_gap + (dt - mean_gap) / jnp.maximum(index, 1), 1)
        scales = self._scales(model, index, None if dt is None else mean_gap)
        log_probability = jnp.broadcast_to(self.log_probability, scales.shape)
        log_typical = jnp.log1p(-jnp.sum(jnp.exp(log_probability)))
        log_each = log_probability - math.log(self.descendants)
        prior = AnomalyPrior(log_typical, log_each, scales, self.shape)
        directions = model.shocks_at(index, dt).directions
        row = Row(model.transition_at(index, dt), directions, model.emission_at(index), y)

        state, step = next_generation(state, row, prior, self.descendants, *self._horizons(model))
        if not self.keep_particles:
            step = step._replace(info=step.info._replace(particles=None))
        return state._replace(mean_gap=mean_gap, clock=state.clock.tick(dt)), step


def component_names(model: LinearModel) -> tuple[str, ...]:
    """The places where an anomaly can occur: each channel, then each shock."""
    if model.channels == 1:
        return ("observation", *model.shock_names)
    return (*(f"observation[{i}]" for i in range(model.channels)), *model.shock_names)
