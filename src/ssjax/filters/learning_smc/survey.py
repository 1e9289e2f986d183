"""How the prior takes its units from the first observations, one row at a time.

A pilot Kalman filter runs beside the particles. It starts diffuse and its variances are pure
numbers, so its forecast errors are free of the model's scales and prior, and of any trend or
season that the model describes. Their median size is the unit of a channel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from ssjax.filters.learning_smc.design import Design
from ssjax.filters.learning_smc.prior import NoisePrior
from ssjax.math import linalg
from ssjax.math.gaussian.belief import Belief
from ssjax.models.base import LinearModel, diffuse_belief
from ssjax.models.components.base import Component
from ssjax.models.gp.process import GP

_SAMPLE = 20
_HORIZON = 16
# A pilot that trusts the data forgets an outlier or a break within a few rows.
_PILOT_SHOCK_VARIANCE = 4.0
# Makes the unit about 1 for standard white noise, and for a standard random walk.
_UNITS_IN_A_MEDIAN = 3.0


class Units(NamedTuple):
    """The size against which each of the m noises is measured."""

    values: Float[Array, " m"]
    known: Bool[Array, " m"]
    """False while a value is only a stand-in."""
    sudden: Float[Array, " m"]
    """The size of a noise that would show at once in the data, not only as it builds up."""


class Survey(NamedTuple):
    """What the first rows have said about units."""

    reference: Float[Array, " m"]
    """The model's own variance for each noise."""
    pilot: Belief
    errors: Float[Array, "p sample"]
    """The sizes of each channel's first forecast errors, rising; infinite in the empty slots."""
    magnitude: Float[Array, " p"]
    """The size of each channel's first value that was not zero."""
    effects: Float[Array, "2 p k"]
    """The most that a unit shock moves a channel: in all, and for each row that has passed."""
    sightings: Int[Array, " k"]

    @staticmethod
    def start(model: LinearModel, dtype: DTypeLike) -> "Survey":
        """The survey before any row."""
        n, p, k = model.state_size, model.channels, len(model.shock_names)
        return Survey(
            reference=jnp.zeros(p + k, dtype),
            pilot=diffuse_belief(jnp.zeros(n, dtype), jnp.zeros((n, n), dtype), [True] * n),
            errors=jnp.full((p, _SAMPLE), jnp.inf, dtype),
            magnitude=jnp.zeros(p, dtype),
            effects=jnp.zeros((2, p, k), dtype),
            sightings=jnp.zeros(k, jnp.int32),
        )

    @property
    def begun(self) -> Bool[Array, ""]:
        """Whether the data have shown any variation yet."""
        return jnp.any(jnp.isfinite(self.errors[:, 0]))

    def with_model(self, design: Design, reference: Float[Array, " m"]) -> "Survey":
        """The survey after a row's structure, before its observation."""

        def follow(moved: Array, age: Array) -> tuple[Array, Array]:
            effect = jnp.abs(linalg.matmul(design.emission.matrix, moved))
            effects = jnp.stack([effect, effect / jnp.maximum(age, 1)])
            return linalg.matmul(design.matrix, moved), effects

        ages = jnp.arange(max(_HORIZON, design.offset.size), dtype=design.y.dtype)
        effects = jnp.max(lax.scan(follow, design.shocks, ages)[1], axis=0)
        counted = (self.sightings < _SAMPLE) & jnp.any(effects[0] > 0, axis=0)
        return self._replace(
            reference=reference,
            effects=jnp.where(counted, jnp.maximum(self.effects, effects), self.effects),
            sightings=self.sightings + counted,
        )

    def with_observation(self, design: Design) -> "Survey":
        """The survey after the row's observation too."""
        per_row = linalg.safe_reciprocal(jnp.max(self.effects[1], axis=0))
        variances = jnp.concatenate([jnp.ones_like(design.y), _PILOT_SHOCK_VARIANCE * per_row**2])
        pilot, innovation = design.step(self.pilot, variances)
        size = jnp.where(jnp.isnan(design.y), 0, jnp.abs(design.y))
        real = jnp.abs(innovation.residuals) > linalg.rounding_error(size, 0)
        wanted = real & (innovation.precisions > 0) & jnp.isinf(self.errors[:, -1])
        new = jnp.where(wanted, jnp.abs(innovation.standardized), jnp.inf)[:, None]
        below = jnp.pad(self.errors[:, :-1], ((0, 0), (1, 0)))
        return self._replace(
            pilot=pilot,
            errors=jnp.minimum(self.errors, jnp.maximum(below, new)),
            magnitude=jnp.where(self.magnitude > 0, self.magnitude, size),
        )

    def units(self, prior: NoisePrior) -> Units:
        """The units so far. Until a channel has varied, its size or the model's scale stands in."""
        p = self.magnitude.size
        placeholder = jnp.sqrt(jnp.where(self.reference > 0, self.reference, 1))
        if prior.unit is None:
            count = jnp.sum(jnp.isfinite(self.errors), axis=1)
            middle = jnp.arange(_SAMPLE) == (count[:, None] - 1) // 2
            known = count > 0
            median = jnp.sum(jnp.where(middle, self.errors, 0), axis=1)
            stand_in = jnp.where(self.magnitude > 0, self.magnitude, placeholder[:p])
            channels = jnp.where(known, _UNITS_IN_A_MEDIAN * median, stand_in)
        else:
            known, channels = jnp.ones(p, bool), jnp.broadcast_to(prior.unit, p)
        seen = self.effects[0] > 0
        settled = jnp.any(seen & known[:, None], axis=0)
        usable = seen & (known[:, None] | ~settled)
        sizes = jnp.min(jnp.where(usable, channels[:, None] / self.effects, jnp.inf), axis=1)
        sizes = jnp.where(jnp.any(usable, axis=0), sizes, placeholder[p:])
        values, sudden = (jnp.concatenate([channels, size]) for size in sizes)
        return Units(values, jnp.concatenate([known, settled]), sudden)

    def in_units(self, model: LinearModel, belief: Belief, units: Units) -> Belief:
        """The model's prior, made free of its scales.

        A stationary component derives its prior from its own scale, which is only a placeholder.
        It gets the prior that it would have if its first shock were one unit in size.
        """
        ratios = units.sudden * linalg.safe_reciprocal(jnp.sqrt(self.reference))
        ratios = jnp.where(ratios > 0, ratios, 1)
        factors, first = [], model.channels
        for part in model.components.values():
            derived = isinstance(part, Component | GP) and part.shock_names
            factors.append(jnp.full(part.state_size, ratios[first] if derived else 1, ratios.dtype))
            first += len(part.shock_names)
        factor = jnp.concatenate(factors)
        return belief._replace(cov=belief.cov * linalg.outer(factor, factor))
