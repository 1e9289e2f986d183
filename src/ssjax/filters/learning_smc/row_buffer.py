"""The latest rows, which `LearningSMC` keeps to seed its particles and to smooth."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssjax.backend.trees import take
from ssjax.filters.learning_smc.scale_estimator import Units
from ssjax.filters.learning_smc.system import UnitScaleSystem
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief

# During the warm-up, the particles are seeded afresh when a unit moves by this factor.
_RESEED_UNIT_FACTOR = 3.0
# They are also seeded afresh as the rows grow by this factor. A particle's filter keeps the
# variances that it drew for earlier rows, which biases it while the variances are barely known.
_RESEED_GROWTH_FACTOR = 1.25


class RowBuffer(NamedTuple):
    """A fixed number of rows, oldest first. Until that many have passed, the oldest are padding."""

    systems: UnitScaleSystem
    initial_belief: Belief
    """The model's prior, carried to the row before them."""
    warmup_rows: Int[Array, ""]
    """The rows since the data first varied. The count stops one past the end of the warm-up."""
    seeded_units: Float[Array, " m"]
    """The units at the last seeding; zero for those that were not known."""

    @staticmethod
    def start(like: UnitScaleSystem, initial_belief: Belief, rows: int) -> "RowBuffer":
        """The buffer before any row."""
        padding = like.as_padding()
        return RowBuffer(
            systems=jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), padding),
            initial_belief=initial_belief,
            warmup_rows=jnp.zeros((), jnp.int32),
            seeded_units=jnp.zeros_like(like.loadings[0]),
        )

    @property
    def rows(self) -> int:
        """How many rows the buffer holds."""
        return self.systems.y.shape[0]

    def has_new_unit(self, units: Units) -> Bool[Array, ""]:
        """Whether a unit has become known since the last seeding."""
        return jnp.any(units.known & (self.seeded_units == 0))

    def has_grown(self, warmup: int) -> Bool[Array, ""]:
        """Whether the count of rows is in a geometric series that ends with the warm-up."""
        powers = range(int(math.log(warmup, _RESEED_GROWTH_FACTOR)) + 1)
        schedule = [round(warmup / _RESEED_GROWTH_FACTOR**power) for power in powers]
        return jnp.any(self.warmup_rows == jnp.array(schedule))

    def has_moved_unit(self, units: Units) -> Bool[Array, ""]:
        """Whether a unit is now far from what it was at the last seeding."""
        risen = units.values > _RESEED_UNIT_FACTOR * self.seeded_units
        fallen = self.seeded_units > _RESEED_UNIT_FACTOR * units.values
        return jnp.any(units.known & (risen | fallen))

    def with_row(
        self, system: UnitScaleSystem, reference_variances: Float[Array, " m"]
    ) -> "RowBuffer":
        """The buffer with one more row, and without its oldest."""
        oldest_transition = take(self.systems, 0).transition(reference_variances)
        systems = jax.tree.map(
            lambda rows, new: jnp.concatenate([rows[1:], new[None]]), self.systems, system
        )
        initial_belief = gaussian.predict(self.initial_belief, oldest_transition)
        return self._replace(systems=systems, initial_belief=initial_belief)
