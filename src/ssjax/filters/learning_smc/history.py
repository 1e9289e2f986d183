"""The latest rows, which `LearningSMC` keeps to seed its particles and to smooth."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ssjax.filters.learning_smc.design import Design
from ssjax.filters.learning_smc.survey import Units
from ssjax.math import gaussian
from ssjax.math.gaussian.belief import Belief

# During the warm-up, the particles are seeded afresh when a unit moves by this factor.
_DRIFT = 3.0
# They are also seeded afresh as the rows grow by this factor. A particle's filter keeps the
# variances that it drew for earlier rows, which biases it while the variances are barely known.
_GROWTH = 1.25


class History(NamedTuple):
    """A fixed number of rows, oldest first. Until that many have passed, the oldest are blank."""

    designs: Design
    origin: Belief
    """The model's prior, carried to the row before them."""
    age: Int[Array, ""]
    """The rows since the data first varied, up to the end of the warm-up."""
    seeded: Float[Array, " m"]
    """The units at the last seeding; zero for those that were not known."""

    @staticmethod
    def start(like: Design, origin: Belief, rows: int) -> "History":
        """The history before any row."""
        designs = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), like.blank())
        seeded = jnp.zeros_like(like.loadings[0])
        return History(designs, origin, jnp.zeros((), jnp.int32), seeded)

    def has_new(self, units: Units) -> Bool[Array, ""]:
        """Whether a unit has become known since the last seeding."""
        return jnp.any(units.known & (self.seeded == 0))

    def has_grown(self, warmup: int) -> Bool[Array, ""]:
        """Whether the age is one of a geometric series that ends with the warm-up."""
        powers = range(int(math.log(warmup, _GROWTH)) + 1)
        return jnp.any(self.age == jnp.array([round(warmup / _GROWTH**k) for k in powers]))

    def has_drifted(self, units: Units) -> Bool[Array, ""]:
        """Whether a unit is now far from what it was at the last seeding."""
        far = (units.values > _DRIFT * self.seeded) | (self.seeded > _DRIFT * units.values)
        return jnp.any(units.known & far)

    def with_row(self, design: Design, reference: Float[Array, " m"]) -> "History":
        """The history with one more row, and without its oldest."""
        oldest: Design = jax.tree.map(lambda x: x[0], self.designs)
        designs = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), self.designs, design)
        origin = gaussian.predict(self.origin, oldest.transition(reference))
        return self._replace(designs=designs, origin=origin)
